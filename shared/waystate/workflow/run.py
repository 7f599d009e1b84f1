"""The run: one command, one entity, one record.

Each function is a generator. It yields the calls it needs, is sent their answers, and returns the
record. Given the same answers and the same clock it returns the same record.
"""

from typing import NamedTuple

from msgspec import Raw
from msgspec.structs import replace

from waystate.workflow import rules, step
from waystate.workflow.calls import NO_DATA
from waystate.workflow.definition import DEFAULT_WORKFLOW, Definitions, Transition
from waystate.workflow.draft import Context, Draft, Steps
from waystate.workflow.entity import Entity, ModelKey
from waystate.workflow.errors import Code, Failure, Refused, Violation, quote
from waystate.workflow.records import Change, EventType, Move, Record, Refusal, StateMachineEvent

MAX_CASCADE_DEPTH = 100


class Result(NamedTuple):
    record: Record
    writes: tuple[Raw, ...] = ()  # each an array of commands that must commit with the record


def create(
    context: Context,
    definitions: Definitions,
    model: ModelKey,
    entity_id: str,
    data: Raw,
    state: str | None = None,
) -> Steps[Result]:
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
    draft = Draft(context, unborn, data, None)
    return _recorded(draft, definitions, _begin(draft, definitions, state))


def update(
    context: Context,
    definitions: Definitions,
    entity: Entity,
    data: Raw,
    transition: str | None,
    if_match: str | None,
) -> Steps[Result]:
    """Without a transition it is a modify: the data is replaced, and the cascade runs."""
    draft = Draft(context, entity, data, transition)
    return _recorded(draft, definitions, _resume(draft, definitions, if_match))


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


def abort(context: Context, entity: Entity, error: Failure) -> Refusal:
    """For a command that is refused before or after its run."""
    kind = EventType.TRANSITION_ABORTED
    event = StateMachineEvent(kind, context.clock(), entity.state, error.message)
    return _refusal(context, 0, error, [event])


def available(
    context: Context, definitions: Definitions, entity: Entity
) -> Steps[list[Transition]]:
    """Those that the caller may fire and whose criteria hold, the highest priority first."""
    workflow, found = definitions.governing(entity.workflow, entity.state), []
    for transition in workflow.exits[entity.state].enabled if workflow else ():
        draft = Draft(context, entity, entity.data, transition.name)
        draft.workflow = workflow or DEFAULT_WORKFLOW
        draft.note(EventType.START, "")
        if rules.allows(transition.roles, context.roles) and (
            yield from _is_open(draft, transition)
        ):
            found.append(transition)
    return found


def _recorded(draft: Draft, definitions: Definitions, steps: Steps[None]) -> Steps[Result]:
    context = draft.context
    draft.note(EventType.START, "State machine started")
    try:
        try:
            yield from steps
        except step.DryRunEnds:
            draft.facts.state = draft.target or draft.facts.state
        data = draft.facts.data
    except Refused as refused:
        return Result(_refusal(context, definitions.revision, refused.failure, draft.events))
    draft.note(EventType.FINISH, "State machine finished", {"success": True})
    change = Change(
        command_id=context.command_id,
        user=context.user,
        revision=definitions.revision,
        source=draft.before.state or None,
        moves=tuple(draft.moves),
        effects=tuple(draft.effects),
        events=tuple(draft.events),
        entity=draft.entity(data),
    )
    return Result(change, tuple(draft.writes))


def _begin(draft: Draft, definitions: Definitions, asked: str | None) -> Steps[None]:
    yield from _choose_workflow(draft, definitions)
    workflow, field = draft.workflow, draft.workflow.state_field
    if asked is None and field:
        asked = field.look_up(draft.facts.variable("data"))[1]
    if asked is not None and asked not in workflow.starts:
        problem = f"an entity cannot start in {quote(str(asked))}, only in "
        problem += " or ".join(map(quote, workflow.starts))
        raise step.invalid(draft, [Violation(field.name if field else None, problem)])
    draft.step_name, draft.target = workflow.insert.name, asked or workflow.initial_state
    draft.facts.state = draft.target
    state = workflow.states[draft.target]
    requests = [workflow.insert, state.insert] if state.insert else [workflow.insert]
    for request in requests:
        _require_role(draft, request.roles, "creating it")
    yield from step.take(draft, [*requests, state], step.protect(draft, requests, draft.target))
    yield from _cascade(draft)


def _resume(draft: Draft, definitions: Definitions, if_match: str | None) -> Steps[None]:
    if stale := _stale(draft.before, if_match):
        draft.note(EventType.TRANSITION_ABORTED, str(stale))
        raise stale
    workflow = definitions.governing(draft.chosen, draft.facts.state)
    if workflow is None:
        if draft.requested is not None:
            raise _not_found(draft, draft.requested, "was not found", [])
        draft.note(EventType.FORCE_SUCCESS, "No workflow has this state")
        return
    draft.workflow = workflow
    if draft.requested is None or draft.requested == workflow.modify.name:
        yield from _modify(draft)
    else:
        yield from _fire_by_name(draft, draft.requested)
    yield from _cascade(draft)


def _choose_workflow(draft: Draft, definitions: Definitions) -> Steps[None]:
    for workflow in definitions.workflows:
        if not workflow.active:
            continue
        draft.workflow = workflow
        if workflow.criterion is None or (yield from draft.holds(workflow.criterion)):
            draft.chosen = workflow.name
            draft.note(EventType.WORKFLOW_FOUND, f"Workflow {quote(workflow.name)} selected")
            return
        draft.note(EventType.WORKFLOW_SKIP, _not_matched(draft, "Workflow", workflow.name))
    draft.workflow = DEFAULT_WORKFLOW
    draft.note(EventType.WORKFLOW_FOUND, "No workflow matched; using the default workflow")


def _modify(draft: Draft) -> Steps[None]:
    workflow, state = draft.workflow, draft.facts.state
    _require_role(draft, workflow.modify.roles, "modifying it")
    if not workflow.states[state].mutable:
        raise step.invalid(
            draft, [Violation(None, f"it cannot be modified in state {quote(state)}")]
        )
    draft.step_name, draft.target = workflow.modify.name, state
    yield from step.take(draft, [workflow.modify], step.protect(draft, [workflow.modify], state))


def _fire_by_name(draft: Draft, name: str) -> Steps[None]:
    exits = draft.workflow.exits[draft.facts.state]
    transition = exits.by_name.get(name)
    if transition is None or transition.disabled:
        raise _not_found(
            draft, name, "is disabled" if transition else "was not found", exits.enabled
        )
    _require_role(draft, transition.roles, f"transition {quote(name)}")
    violations = step.protect(draft, [transition], transition.next)
    if not (yield from _is_open(draft, transition)):
        raise Refused(Code.WORKFLOW_FAILED, _not_matched(draft, "transition", name))
    yield from _fire(draft, transition, violations)


def _cascade(draft: Draft) -> Steps[None]:
    visits: dict[str, int] = {}
    limit = draft.context.max_state_visits
    for _ in range(MAX_CASCADE_DEPTH):
        state = draft.facts.state
        visits[state] = visits.get(state, 0) + 1
        if visits[state] > limit:
            raise _cancelled(draft, f"state {quote(state)} was visited more than {limit} times")
        for transition in draft.workflow.exits[state].automated:
            if (yield from _is_open(draft, transition)):
                yield from _fire(draft, transition, None)
                break
        else:
            return
    raise _cancelled(draft, f"the cascade reached its depth limit of {MAX_CASCADE_DEPTH}")


def _is_open(draft: Draft, transition: Transition) -> Steps[bool]:
    draft.step_name, draft.target = transition.name, transition.next
    if transition.criterion is None or (yield from draft.holds(transition.criterion)):
        return True
    details = _not_matched(draft, "Transition", transition.name)
    draft.note(EventType.TRANSITION_NOT_MATCH_CRITERION, details)
    return False


def _fire(draft: Draft, transition: Transition, violations: list[Violation] | None) -> Steps[None]:
    source, target = draft.facts.state, transition.next
    if target != source:
        draft.timers = ()
    yield from step.take(draft, [transition, draft.workflow.states[target]], violations)
    draft.note(
        EventType.TRANSITION_MAKE, f"Transition {quote(transition.name)}: {source} → {target}"
    )
    draft.moves.append(Move(transition.name, source, target))
    draft.facts.state = target


def _require_role(draft: Draft, roles: list[str], what: str) -> None:
    if not rules.allows(roles, draft.context.roles):
        problem = f"{what} needs the role {' or '.join(map(quote, roles))}"
        draft.note(EventType.TRANSITION_ABORTED, problem)
        raise Refused(Code.FORBIDDEN, problem)


def _not_matched(draft: Draft, kind: str, name: str) -> str:
    trouble = draft.facts.trouble
    return f"{kind} {quote(name)} criterion not matched{trouble and f': {trouble}'}"


def _not_found(draft: Draft, name: str, why: str, enabled: list[Transition]) -> Refused:
    problem = f"{quote(name)} {why} in state {quote(draft.facts.state)}"
    draft.note(EventType.TRANSITION_NOT_FOUND, f"Transition {problem}")
    others = ", ".join(quote(transition.name) for transition in enabled) or "none"
    return Refused(Code.TRANSITION_NOT_FOUND, f"transition {problem}; available: {others}")


def _cancelled(draft: Draft, reason: str) -> Refused:
    last = ", ".join(quote(move.name) for move in draft.moves[-4:])
    reason = f"{reason}; the last transitions were {last}"
    draft.note(EventType.CANCEL, f"State machine aborted: {reason}")
    return Refused(Code.WORKFLOW_FAILED, f"state machine aborted: {reason}")


def _stale(entity: Entity, if_match: str | None) -> Refused | None:
    if if_match is None or if_match == entity.transaction_id:
        return None
    return Refused(
        Code.CONFLICT,
        f"the entity has changed: expected transaction {quote(if_match)}, "
        f"found {quote(entity.transaction_id)}; read it again",
    )


def _refusal(
    context: Context, revision: int, error: Failure, events: list[StateMachineEvent]
) -> Refusal:
    return Refusal(
        command_id=context.command_id,
        user=context.user,
        revision=revision,
        transaction_id=context.transaction_id,
        time=events[-1].time,
        error=error,
        events=tuple(events),
    )
