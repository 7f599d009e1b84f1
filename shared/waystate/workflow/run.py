"""The run: one command, one entity, one record.

Each function is a generator. It yields the calls it needs, is sent their answers, and returns the
record. Given the same answers and the same clock it returns the same record.
"""

from __future__ import annotations  # or inner functions evaluate theirs at every call

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from msgspec import Raw
from msgspec.structs import replace

from waystate.workflow.calls import NO_DATA, Answer, Call, Callee
from waystate.workflow.conditions import Facts, evaluate
from waystate.workflow.definition import (
    ASYNC_NEW_TX,
    DEFAULT_WORKFLOW,
    SCHEDULED,
    Criterion,
    Definitions,
    Processor,
    Transition,
)
from waystate.workflow.entity import LOOPBACK, Entity, ModelKey, Timer
from waystate.workflow.errors import Code, Failure, Refused, quote
from waystate.workflow.records import Change, EventType, Move, Record, Refusal, StateMachineEvent
from waystate.workflow.times import Clock

DEFAULT_MAX_STATE_VISITS = 10
MAX_CASCADE_DEPTH = 100

_T = TypeVar("_T")
Steps = Generator[Call, Answer, _T]


@dataclass(frozen=True, slots=True)
class Context:
    tenant: str
    user: str
    command_id: str
    transaction_id: str
    clock: Clock
    max_state_visits: int = DEFAULT_MAX_STATE_VISITS
    roles: tuple[str, ...] = ()


def create(
    context: Context, definitions: Definitions, model: ModelKey, entity_id: str, data: Raw
) -> Steps[Record]:
    now = context.clock()
    unborn = Entity(
        tenant=context.tenant,
        id=entity_id,
        model=model,
        state="",
        version=0,
        transaction_id=context.transaction_id,
        created=now,
        updated=now,
        data=data,
    )
    run = _Run(context, definitions, unborn, data, None)
    return run.record(run.begin())


def update(
    context: Context,
    definitions: Definitions,
    entity: Entity,
    data: Raw,
    transition: str | None,
    if_match: str | None,
) -> Steps[Record]:
    """Without a transition it is a loopback: the data is replaced, and the cascade runs."""
    run = _Run(context, definitions, entity, data, transition)
    return run.record(run.resume(if_match))


def abort(context: Context, entity: Entity, error: Failure) -> Refusal:
    """For a command that is refused before or after its run."""
    event = StateMachineEvent(
        EventType.TRANSITION_ABORTED, context.clock(), entity.state, error.message
    )
    return _refusal(context, 0, error, (event,))


def delete(context: Context, entity: Entity, if_match: str | None) -> Record:
    if stale := _stale(entity, if_match):
        return abort(context, entity, stale.failure)
    gone = replace(
        entity,
        version=entity.version + 1,
        transaction_id=context.transaction_id,
        updated=max(context.clock(), entity.updated + 1),
        timers=(),
        deleted=True,
        data=NO_DATA,
    )
    return Change(
        command_id=context.command_id, user=context.user, source=entity.state, entity=gone
    )


class _Run:
    def __init__(
        self,
        context: Context,
        definitions: Definitions,
        entity: Entity,
        data: Raw,
        requested: str | None,
    ) -> None:
        self._context = context
        self._definitions = definitions
        self._entity = entity
        self._requested = requested
        self._facts = Facts(data, entity.state, entity.created, requested or "")
        self._workflow = DEFAULT_WORKFLOW
        self._chosen = entity.workflow
        self._timers = entity.timers
        self._moves: list[Move] = []
        self._events: list[StateMachineEvent] = []

    def record(self, steps: Steps[None]) -> Steps[Record]:
        context, revision = self._context, self._definitions.revision
        self._note(EventType.START, "State machine started")
        try:
            yield from steps
        except Refused as refused:
            return _refusal(context, revision, refused.failure, tuple(self._events))
        self._note(EventType.FINISH, "State machine finished", {"success": True})
        return Change(
            command_id=context.command_id,
            user=context.user,
            revision=revision,
            source=self._entity.state or None,
            moves=tuple(self._moves),
            events=tuple(self._events),
            entity=self._so_far(self._facts.data),
        )

    def begin(self) -> Steps[None]:
        yield from self._choose_workflow()
        self._facts.state = self._workflow.initial_state
        yield from self._cascade()

    def resume(self, if_match: str | None) -> Steps[None]:
        if stale := _stale(self._entity, if_match):
            self._note(EventType.TRANSITION_ABORTED, str(stale))
            raise stale
        workflow = self._definitions.governing(self._chosen, self._facts.state)
        if workflow is None:
            if self._requested is not None:
                raise self._not_found(self._requested, "was not found", [])
            self._note(EventType.FORCE_SUCCESS, "No workflow has this state")
            return
        self._workflow = workflow
        if self._requested is not None:
            yield from self._fire_by_name(self._requested)
        yield from self._cascade()

    def _choose_workflow(self) -> Steps[None]:
        for workflow in self._definitions.workflows:
            if not workflow.active:
                continue
            self._workflow = workflow
            if workflow.criterion is None or (yield from self._holds(workflow.criterion, None)):
                self._chosen = workflow.name
                self._note(EventType.WORKFLOW_FOUND, f"Workflow {quote(workflow.name)} selected")
                return
            details = f"Workflow {quote(workflow.name)} criterion not matched"
            self._note(EventType.WORKFLOW_SKIP, details)
        self._workflow = DEFAULT_WORKFLOW
        self._note(EventType.WORKFLOW_FOUND, "No workflow matched; using the default workflow")

    def _fire_by_name(self, name: str) -> Steps[None]:
        state = self._workflow.states[self._facts.state]
        transition = state.by_name.get(name)
        if transition is None or transition.disabled:
            why = "is disabled" if transition else "was not found"
            raise self._not_found(name, why, state.available)
        if not (yield from self._is_open(transition)):
            raise Refused(Code.WORKFLOW_FAILED, f"transition {quote(name)} criterion not matched")
        yield from self._fire(transition)

    def _cascade(self) -> Steps[None]:
        visits: dict[str, int] = {}
        limit = self._context.max_state_visits
        for _ in range(MAX_CASCADE_DEPTH):
            state = self._facts.state
            visits[state] = visits.get(state, 0) + 1
            if visits[state] > limit:
                raise self._cancelled(f"state {quote(state)} was visited more than {limit} times")
            for transition in self._workflow.states[state].automated:
                if (yield from self._is_open(transition)):
                    yield from self._fire(transition)
                    break
            else:
                return
        raise self._cancelled(f"the cascade reached its depth limit of {MAX_CASCADE_DEPTH}")

    def _is_open(self, transition: Transition) -> Steps[bool]:
        criterion = transition.criterion
        if criterion is None or (yield from self._holds(criterion, transition)):
            return True
        details = f"Transition {quote(transition.name)} criterion not matched"
        self._note(EventType.TRANSITION_NOT_MATCH_CRITERION, details)
        return False

    def _holds(self, criterion: Criterion, transition: Transition | None) -> Steps[bool]:
        def ask(callee: Callee) -> Steps[bool]:
            answer = yield self._call(callee, transition)
            if answer.error:
                refused = _call_failed(callee, answer.error)
                self._note(EventType.CANCEL, f"State machine aborted: {refused}")
                raise refused
            return answer.matches

        return evaluate(criterion.condition, self._facts, ask)

    def _fire(self, transition: Transition) -> Steps[None]:
        source, target = self._facts.state, transition.next
        if target != source:
            self._timers = ()
        if transition.processors:
            names = ", ".join(quote(processor.name) for processor in transition.processors)
            self._note(EventType.PAUSE_FOR_PROCESSING, f"Paused for processors: {names}")
            for processor in transition.processors:
                yield from self._process(processor, transition)
        details = f"Transition {quote(transition.name)}: {source} → {target}"
        self._note(EventType.TRANSITION_MAKE, details)
        self._moves.append(Move(transition.name, source, target))
        self._facts.state = target

    def _process(self, processor: Processor, transition: Transition) -> Steps[None]:
        if processor.type == SCHEDULED:
            self._arm(processor.config.transition or "", processor.config.delay_ms or 0)
            answer = Answer()
        else:
            answer = yield self._call(processor.callee, transition)
        mode = processor.execution_mode or "SYNC"
        result: dict[str, Any] = {"success": answer.error is None, "mode": mode}
        if answer.error:
            result["error"] = answer.error.message
        details = f"Processor {quote(processor.name)} {'failed' if answer.error else 'completed'}"
        self._note(EventType.STATE_PROCESS_RESULT, details, result)
        if mode == ASYNC_NEW_TX:
            return
        if answer.error:
            details = f"Processor failed for transition {quote(transition.name)}"
            self._note(EventType.STATE_PROCESS_RESULT, details, {"success": False})
            raise _call_failed(processor.callee, answer.error)
        if answer.data != NO_DATA:
            self._facts.replace_data(answer.data)

    def _arm(self, transition: str, delay_ms: int) -> None:
        others = (timer for timer in self._timers if timer.transition != transition)
        self._timers = (*others, Timer(transition, self._context.clock() + delay_ms * 1000))

    def _call(self, callee: Callee, transition: Transition | None) -> Call:
        return Call(
            callee=callee,
            entity=self._so_far(self._facts.data if callee.attach_entity else NO_DATA),
            user=self._context.user,
            roles=self._context.roles,
            workflow=self._workflow.name,
            transition=transition.name if transition else None,
            target=transition.next if transition else None,
        )

    def _so_far(self, data: Raw) -> Entity:
        before, now = self._entity, self._events[-1].time
        return replace(
            before,
            workflow=self._chosen,
            state=self._facts.state,
            version=before.version + 1,
            transaction_id=self._context.transaction_id,
            created=before.created if before.version else now,
            # Engines' clocks differ, and an entity's times must still rise.
            updated=max(now, before.updated + 1) if before.version else now,
            last_transition=self._requested or LOOPBACK,
            timers=self._timers,
            data=data,
        )

    def _note(self, kind: EventType, details: str, data: dict[str, Any] | None = None) -> None:
        now = self._context.clock()
        self._events.append(StateMachineEvent(kind, now, self._facts.state, details, data))

    def _not_found(self, name: str, why: str, available: list[str]) -> Refused:
        problem = f"{quote(name)} {why} in state {quote(self._facts.state)}"
        self._note(EventType.TRANSITION_NOT_FOUND, f"Transition {problem}")
        others = ", ".join(map(quote, available)) or "none"
        return Refused(Code.TRANSITION_NOT_FOUND, f"transition {problem}; available: {others}")

    def _cancelled(self, reason: str) -> Refused:
        last = ", ".join(quote(move.name) for move in self._moves[-4:])
        reason = f"{reason}; the last transitions were {last}"
        self._note(EventType.CANCEL, f"State machine aborted: {reason}")
        return Refused(Code.WORKFLOW_FAILED, f"state machine aborted: {reason}")


def _stale(entity: Entity, if_match: str | None) -> Refused | None:
    if if_match is None or if_match == entity.transaction_id:
        return None
    return Refused(
        Code.CONFLICT,
        f"the entity has changed: expected transaction {quote(if_match)}, "
        f"found {quote(entity.transaction_id)}; read it again",
    )


def _call_failed(callee: Callee, error: Failure) -> Refused:
    return Refused(error.code, f"{callee.kind} {quote(callee.name)} failed: {error.message}")


def _refusal(
    context: Context, revision: int, error: Failure, events: tuple[StateMachineEvent, ...]
) -> Refusal:
    return Refusal(
        command_id=context.command_id,
        user=context.user,
        revision=revision,
        transaction_id=context.transaction_id,
        time=events[-1].time,
        error=error,
        events=events,
    )
