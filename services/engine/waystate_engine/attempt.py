"""What a command is decided with, and what the decision is."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from msgspec import Raw

from waystate.log import format
from waystate.log.catalog import Catalog
from waystate.log.event_log import EventLog, Snapshot, Writes
from waystate.messages.ids import new_id
from waystate.messages.replies import Reply
from waystate.workflow import document, run
from waystate.workflow.calls import Answer, Call
from waystate.workflow.conditions import Condition
from waystate.workflow.definition import Definitions
from waystate.workflow.entity import Entity, ModelKey, Timer
from waystate.workflow.exporting import export

Perform = Callable[[Call], Awaitable[Answer]]
# A tenant's entities of a model, as the views have them once they have caught up.
Find = Callable[[str, ModelKey, Condition | None], Awaitable[AsyncGenerator[list[Entity], None]]]


@dataclass(frozen=True, slots=True)
class Surroundings:
    log: EventLog
    catalog: Catalog
    perform: Perform
    find: Find


@dataclass(slots=True)
class Decision:
    reply: Reply
    writes: Writes = field(default_factory=Writes)
    extends_a_schema: bool = False


@dataclass(slots=True)
class Attempt:
    """One command's tries. After a lost race it keeps its ids, and the answers that still hold."""

    around: Surroundings
    context: run.Context
    timer: Timer | None  # the one that sent the command
    snapshot: Snapshot = field(init=False)
    _ids: dict[int, str] = field(default_factory=dict)
    _answers: list[tuple[object, Answer]] = field(default_factory=list)
    _calls: int = 0

    def begin(self, snapshot: Snapshot) -> None:
        self.snapshot, self._calls = snapshot, 0

    def new_id(self, index: int) -> str:
        return self._ids.get(index) or self._ids.setdefault(index, new_id())

    async def perform(self, call: Call) -> Answer:
        entity, at = call.entity, self._calls
        asked = (call.callee, call.transition, entity.id, entity.version, entity.state, entity.data)
        if at == len(self._answers) or self._answers[at][0] != asked:
            self._answers[at:] = [(asked, await self.around.perform(call))]
        self._calls += 1
        return self._answers[at][1]

    def accepting(self, **fields: Any) -> Reply:
        context = self.context
        return Reply(
            command_id=context.command_id, ok=True, transaction_id=context.transaction_id, **fields
        )

    def write_model(
        self, writes: Writes, model: ModelKey, after: Definitions, *, extension: bool = False
    ) -> None:
        """`after` still has the revision that it was made from."""
        context = self.context
        record = format.ModelRecord(
            tenant=context.tenant,
            model=model,
            command_id=context.command_id,
            user=context.user,
            transaction_id=context.transaction_id,
            time=context.clock(),
            workflows=Raw(document.dumps([export(workflow) for workflow in after.workflows])),
            structure=after.structure,
            deleted=not after.exists,
            extension=extension,
        )
        stream = format.model_stream(context.tenant, model)
        writes.records.append(format.stored(stream, after.revision + 1, record))
