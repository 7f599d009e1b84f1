"""A run in progress: the entity as it stands so far, the audit trail, and the calls to workers."""

from __future__ import annotations  # or inner functions evaluate theirs at every call

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from msgspec import Raw
from msgspec.structs import replace

from waystate.workflow.calls import NO_DATA, Answer, Call, Callee
from waystate.workflow.conditions import Facts, evaluate
from waystate.workflow.definition import DEFAULT_WORKFLOW, Criterion
from waystate.workflow.entity import LOOPBACK, Entity
from waystate.workflow.errors import Failure, Refused, Violation, quote
from waystate.workflow.records import EventType, Move, StateMachineEvent
from waystate.workflow.times import Clock

DEFAULT_MAX_STATE_VISITS = 10

_T = TypeVar("_T")
Steps = Generator[Call, Answer, _T]


@dataclass(slots=True)
class Context:
    tenant: str
    user: str
    command_id: str
    transaction_id: str
    clock: Clock
    max_state_visits: int = DEFAULT_MAX_STATE_VISITS
    roles: tuple[str, ...] = ()
    dry_run: bool = False
    # What expressions see. It is the same in every try at the command, so that they all agree.
    now: int = 0


class Draft:
    def __init__(self, context: Context, before: Entity, data: Raw, requested: str | None) -> None:
        self.context = context
        self.before = before
        self.requested = requested
        old = before.data if before.version else NO_DATA
        self.facts = Facts(
            data,
            before.state,
            before.created,
            requested or "",
            old,
            context.user,
            context.roles,
            context.now,
        )
        self.workflow = DEFAULT_WORKFLOW
        self.chosen = before.workflow
        self.timers = before.timers
        self.step_name: str | None = None  # with `target`: the step that is being tried
        self.target: str | None = None
        self.moves: list[Move] = []
        self.effects: list[str] = []
        self.events: list[StateMachineEvent] = []
        self.writes: list[Raw] = []  # that processors asked for, on other entities
        self._shared = NO_DATA

    def note(self, kind: EventType, details: str, data: dict[str, Any] | None = None) -> None:
        now = self.context.clock()
        self.events.append(StateMachineEvent(kind, now, self.facts.state, details, data))

    def call(self, callee: Callee) -> Steps[Answer]:
        answer = yield Call(
            callee=callee,
            entity=self.entity(self.facts.data if callee.attach_entity else NO_DATA),
            user=self.context.user,
            roles=self.context.roles,
            workflow=self.workflow.name,
            transition=self.step_name,
            target=self.target,
            old_data=self.facts.old if callee.attach_old else NO_DATA,
            shared=self._shared,
        )
        if answer.shared != NO_DATA:
            self._shared = answer.shared
        return answer

    def holds(self, criterion: Criterion, objections: list[Violation] | None = None) -> Steps[bool]:
        """A function that objects to the data says no, and its reasons go to `objections`."""

        def ask(callee: Callee) -> Steps[bool]:
            answer = yield from self.call(callee)
            if answer.error is None:
                return answer.matches
            if not answer.error.violations:
                refused = call_failed(callee, answer.error)
                self.note(EventType.CANCEL, f"State machine aborted: {refused}")
                raise refused
            if objections is not None:
                objections.extend(answer.error.violations)
            return False

        self.facts.trouble = ""
        return evaluate(criterion.condition, self.facts, ask)

    def entity(self, data: Raw) -> Entity:
        before, now = self.before, self.events[-1].time
        return replace(
            before,
            workflow=self.chosen,
            state=self.facts.state,
            version=before.version + 1,
            transaction_id=self.context.transaction_id,
            created=before.created if before.version else now,
            # Engines' clocks differ, and an entity's times must still rise.
            updated=max(now, before.updated + 1) if before.version else now,
            last_transition=self.requested or LOOPBACK,
            timers=self.timers,
            data=data,
        )


def call_failed(callee: Callee, error: Failure) -> Refused:
    if error.violations:
        return Refused.by(error)
    return Refused.by(error.prefixed(f"{callee.kind} {quote(callee.name)} failed: "))
