"""Why each transition out of an entity's state can fire, or cannot. No worker is asked."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import replace

from waystate.insight.reasons import Reason, Verdict, asks, test
from waystate.insight.waiting import NO_DETAILS, Details, Waiting, signal_named, waits_of
from waystate.workflow.conditions.cel import cel_failures
from waystate.workflow.conditions.cel.cel_failures import ExpressionFailed
from waystate.workflow.conditions.expressions import Expression, NoValue
from waystate.workflow.conditions.tree import (
    Facts,
    leaves,
)
from waystate.workflow.definition.chart import Leg
from waystate.workflow.definition.revision import Definitions, Governed
from waystate.workflow.definition.roles import EVERY_ROLE, allows
from waystate.workflow.definition.steps import Transition
from waystate.workflow.records.calls import NO_DATA
from waystate.workflow.records.entity import Entity, Status
from waystate.workflow.records.outcomes import Refusal
from waystate.workflow.records.waits import Approval
from waystate.workflow.run import memory, runs, stranding
from waystate.workflow.run.context import Context, Extras
from waystate.workflow.run.selection import open_to
from waystate.workflow.run.waits import timers, work
from waystate.workflow.run.waits.mismatches import mismatches
from waystate.workflow.run.writes import interrupts_a_subflow
from waystate.workflow.values import times
from waystate.workflow.values.errors import Refused, counted, quote

Trigger = Literal["manual", "automatic", "timer", "signal"]


class Explained(Struct, rename="camel"):
    name: str
    to: str
    trigger: Trigger
    can_fire: bool | None  # None: it is for a worker to say
    reasons: list[Reason]
    due: str | None
    source: str = field(name="from")


class Explanation(Struct, rename="camel"):
    entity_id: str
    workflow: str | None
    state: str
    status: Status
    note: str | None
    transitions: list[Explained]
    states: tuple[str, ...]
    waits: list[Waiting]


def explain(
    context: Context, definitions: Definitions, entity: Entity, details: Details = NO_DETAILS
) -> Explanation:
    governed, explained = definitions.governing(entity), []
    for leg in governed.legs() if governed else ():
        assert governed is not None
        source, transition = leg
        with cel_failures.gathered() as failures:
            can_fire, reasons = _verdict(context, definitions, governed, entity, leg)
            if transition.schedule and transition.schedule.expression:
                with suppress(Refused):
                    transition.schedule.expression.value(_facts(context, entity, transition.name))
        # Also those that stop nothing, as in an OR or before an error state.
        reasons += map(Reason, _unsaid(failures, reasons))
        timer, to = timers.timer_of(leg, entity.timers), transition.next or source
        due = times.to_text(timer.due) if timer else None
        explained.append(
            Explained(transition.name, to, trigger_of(transition), can_fire, reasons, due, source)
        )
    notes = [_standing(definitions, governed, entity)]
    said = [reason for one in explained for reason in one.reasons]
    notes += _unsaid(list(_other_failures(context, definitions, entity)), said)
    return Explanation(
        entity.id,
        governed.workflow.name if governed else entity.workflow,
        entity.state,
        entity.status,
        "; ".join(filter(None, notes)) or None,
        explained,
        entity.states,
        waits_of(governed, entity, details),
    )


def _standing(definitions: Definitions, governed: Governed | None, entity: Entity) -> str:
    notes = []
    if entity.child:
        notes.append(f"it is waiting for its subflow, entity {entity.child}")
    elif entity.status is Status.COMPLETED:
        notes.append("it has completed as failed" if entity.has_failed else "it has completed")
    elif unfit := runs.unfit(entity):
        notes.append(str(unfit))
    if governed is None:
        notes.append(stranding.told(definitions, entity))
    elif found := list(mismatches(governed, entity)):
        notes.append(f"it is stranded, as {' and '.join(one.message for one in found)}")
        if not entity.pending:
            state = found[0].state if found[0].state in entity.active else entity.state
            notes.append(f"migrating it from {quote(state)} to the same state mends that")
    if governed and (lost := memory.loss(governed.workflow.chart, entity)):
        notes.append(f"it is stranded, as {lost.message}; migrate {quote(lost.state)} to another")
    return "; ".join(notes)


def _unsaid(failures: list[str], reasons: list[Reason]) -> list[str]:
    said = [reason.message for reason in reasons]
    return [one for one in dict.fromkeys(failures) if not any(one in text for text in said)]


def _other_failures(context: Context, definitions: Definitions, entity: Entity) -> Iterator[str]:
    """Of the expressions that belong to no transition, on the entity's data."""
    facts = _facts(context, entity, "")
    facts.state, facts.active, facts.old = "", (), NO_DATA  # as before a create
    for workflow in definitions.workflows:
        if workflow.active and workflow.criterion:
            with cel_failures.gathered() as failures:
                for leaf in leaves(workflow.criterion.condition):
                    if isinstance(leaf, Expression):
                        with suppress(NoValue, ExpressionFailed):
                            leaf.holds(facts)
            yield from (f"in choosing the workflow {quote(workflow.name)}, {f}" for f in failures)
    governed = definitions.governing(entity)
    if governed and not governed.workflow.modify.does_nothing:
        with cel_failures.gathered() as failures:
            _dry_run(context, definitions, entity, None)
        yield from (f"in a modify, {failure}" for failure in failures)


def _facts(context: Context, entity: Entity, transition: str) -> Facts:
    caller = (context.user, context.roles, context.now)
    said = entity.data, entity.state, entity.created, transition, entity.data
    return Facts(*said, *caller, entity, active=entity.active if entity.states else ())


def trigger_of(transition: Transition) -> Trigger:
    if transition.signal:
        return "signal"
    return "timer" if transition.schedule else "manual" if transition.manual else "automatic"


def _verdict(
    context: Context, definitions: Definitions, governed: Governed, entity: Entity, leg: Leg
) -> Verdict:
    source, transition = leg
    if transition.disabled:
        return False, [Reason("it is disabled")]
    if unfit := runs.unfit(entity):
        return False, [Reason(str(unfit))]
    if transition.is_offered and entity.child and not interrupts_a_subflow(governed.workflow, leg):
        return False, [Reason("the entity is waiting for its subflow")]
    if transition.schedule and not timers.timer_of(leg, entity.timers):
        has_fired = timers.timer_of(leg, entity.fired)
        return False, [Reason("its timer has fired" if has_fired else "its timer is not armed")]
    if transition.signal:
        for wait in entity.signals:
            if (wait.state, wait.transition) == (source, transition.name):
                return False, [Reason(f"it waits for {signal_named(governed, wait)}")]
        return False, [Reason("its signal is not awaited")]
    if transition.on and (why := _why_not_yet(governed, entity, source, transition.on)):
        return False, [Reason(why)]
    if not transition.is_offered:
        context = replace(context, roles=(EVERY_ROLE,))
    if transition.criterion and allows(transition.roles, context.roles):
        facts = _facts(context, entity, transition.name)
        holds, reasons = test(transition.criterion.condition, facts, True)
        if not holds:
            return holds, reasons
    if transition.on:
        return True, []
    if transition.is_offered and allows(transition.roles, context.roles):
        named = [one for one in governed.named(transition.name) if one.transition.is_offered]
        if source not in (one.source for one in open_to(governed, named, context.roles)):
            return False, [Reason("a state inside it has a transition of the same name")]
    return _dry_run(context, definitions, entity, transition.name, (source,))


def _why_not_yet(governed: Governed, entity: Entity, state: str, wanted: str) -> str | None:
    chart, ended = governed.workflow.chart, {w.state: w.outcome for w in entity.work if w.outcome}
    outcome = chart.outcome(state, governed.active, ended)
    if outcome == wanted:
        return None
    if wanted == "failed" or outcome:
        return f"{quote(state)} has {'' if outcome == 'failed' else 'not '}failed"
    if chart.states[state].has_work:
        return f"{quote(state)} is not done: {_how_far(entity, state)}"
    inside = (one for one in chart.innermost(governed.active) if state in chart.around(one))
    open_ones = [one for one in inside if not chart.outcome(one, governed.active, ended)]
    where = f": it is still in {' and '.join(map(quote, open_ones))}" if open_ones else ""
    return f"{quote(state)} is not done{where}"


def _how_far(entity: Entity, state: str) -> str:
    wait = next((one for one in entity.all_work if one.state == state), None)
    if isinstance(wait, Approval):
        return f"it has {len(wait.votes):,} of {counted(wait.need, 'vote')}"
    return f"its {work.NAMES[type(wait)]} has not ended" if wait else "its work has not started"


def _dry_run(
    context: Context,
    definitions: Definitions,
    entity: Entity,
    transition: str | None,
    sources: tuple[str, ...] = (),
) -> Verdict:
    context, extras = replace(context, dry_run=True), Extras(by_engine=True, sources=sources)
    steps = runs.update(context, definitions, entity, entity.data, transition, None, extras)
    try:
        call = next(steps)
    except StopIteration as finished:
        if not isinstance(record := finished.value.record, Refusal):
            return True, []
        said = [str(one) for one in record.error.violations] or [record.error.message]
        return False, [Reason(message) for message in said]
    return asks(call.callee) if call.transition == transition else (True, [])
