"""What a command is decided with, and what the decision is."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from msgspec import Raw

from waystate.log import format
from waystate.log.catalog import Catalog
from waystate.log.event_log import EventLog, Snapshot, Writes
from waystate.messages.ids import new_id
from waystate.messages.replies import Reply
from waystate.worker.task import Sql
from waystate.workflow import document
from waystate.workflow.calls import Answer, Call, Callee
from waystate.workflow.conditions import Condition
from waystate.workflow.definition import Definitions
from waystate.workflow.draft import Context, Steps
from waystate.workflow.entity import Entity, ModelKey, Timer
from waystate.workflow.errors import Code, Refused, quote
from waystate.workflow.exporting import export
from waystate_engine.sql import CallSql, CommandSql

_T = TypeVar("_T")

# A function that changes its own entity from outside would make the command lose for ever.
_MOST_REPEATS = 100


class RunAgain(Exception):
    """The try has had to wait, and starts again: its SQL was rolled back, or its read is stale."""


class Workers(Protocol):
    def runs_here(self, callee: Callee) -> bool: ...

    async def perform(self, call: Call, sql: Sql) -> Answer: ...


# A tenant's entities of a model, as the views have them once they have caught up.
Find = Callable[[str, ModelKey, Condition | None], Awaitable[AsyncGenerator[list[Entity], None]]]


@dataclass(frozen=True, slots=True)
class Surroundings:
    log: EventLog
    catalog: Catalog
    workers: Workers
    find: Find


@dataclass(slots=True)
class Decision:
    reply: Reply
    writes: Writes = field(default_factory=Writes)
    # Streams that it writes and has no lane for, so that other commands may race it for them.
    contested: Sequence[str] = ()


@dataclass(slots=True)
class Attempt:
    """One command's tries. After a lost race it keeps its ids, and the answers that still hold."""

    around: Surroundings
    context: Context
    timer: Timer | None  # the one that sent the command
    streams: Sequence[str]  # that the command names, and so its snapshot has read
    snapshot: Snapshot = field(init=False)
    _ids: dict[int, str] = field(default_factory=dict)
    sql: CommandSql = field(init=False)
    _answers: dict[int, tuple[object, Answer]] = field(default_factory=dict)
    _calls: int = 0
    _repeats: int = 0
    _made_way_for: int = -1

    def begin(self, snapshot: Snapshot) -> None:
        self.snapshot, self.sql, self._calls = snapshot, CommandSql(self.around.log.database), 0
        self.context.now = self.context.now or self.context.clock()

    def lost_a_race(self) -> None:
        self._made_way_for = -1  # the entity may differ now, and with it what the SQL gives

    def new_id(self, index: int) -> str:
        return self._ids.get(index) or self._ids.setdefault(index, new_id())

    async def drive(self, steps: Steps[_T]) -> _T:
        try:
            call = next(steps)
            while True:
                call = steps.send(await self._answer(call))
        except StopIteration as finished:
            result: _T = finished.value
            return result

    async def _answer(self, call: Call) -> Answer:
        entity, at = call.entity, self._calls
        asked = (
            call.callee,
            call.transition,
            entity.id,
            entity.version,
            entity.state,
            entity.data,
            call.shared,
            call.request,
        )
        self._calls += 1
        if at in self._answers and self._answers[at][0] == asked:
            return self._answers[at][1]
        self._repeats += at == 0 and at in self._answers
        if self._repeats > _MOST_REPEATS:
            problem = f"the entity changed during every call of {quote(call.callee.name)}"
            raise Refused(Code.WORKFLOW_FAILED, problem)
        makes_way = self.sql.transaction is not None and not self.around.workers.runs_here(
            call.callee
        )
        if makes_way:
            await self._make_way_for(at, call)
        sql = CallSql(self.sql, self.around.log.database.dialect.name)
        answer = await sql.end(await self.around.workers.perform(call, sql))
        if not sql.was_used:  # SQL is undone between tries, so it has to run again
            self._answers[at] = (asked, answer)
        if makes_way:
            raise RunAgain
        return answer

    async def _make_way_for(self, at: int, call: Call) -> None:
        """No transaction waits for a remote worker: it is rolled back, and made again after."""
        await self.sql.close()
        if at <= self._made_way_for:
            raise Refused(
                Code.WORKFLOW_FAILED,
                f"{quote(call.callee.name)} runs on a worker after SQL that gives other results "
                "each time; call it before the SQL, or run it with --app",
            )
        self._made_way_for = at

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
