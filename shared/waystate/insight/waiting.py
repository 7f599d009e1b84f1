"""What an entity waits for, in words."""

from collections.abc import Mapping, Sequence
from typing import Literal

from msgspec import Struct

from waystate.insight.phrases import listed, rhythm
from waystate.workflow.definition.revision import Governed
from waystate.workflow.records.entity import Entity
from waystate.workflow.records.waits import (
    CONTINUE,
    Approval,
    Child,
    Children,
    Compensation,
    Hold,
    Signal,
    Task,
    Timer,
    Wait,
    Work,
)
from waystate.workflow.run.waits import signals, timers, work
from waystate.workflow.values import times
from waystate.workflow.values.errors import counted, quote

Kind = Literal["timer", "child", "children", "task", "approval", "signal", "undo", "hold", "retry"]

_KINDS: dict[type, Kind] = {
    Children: "children",
    Task: "task",
    Approval: "approval",
    Compensation: "undo",
}
_MOST_USERS_TOLD = 20


class Waiting(Struct, omit_defaults=True, rename="camel"):
    kind: Kind
    state: str
    message: str
    due: str | None = None
    entity_id: str | None = None  # of a child
    task_id: str | None = None


class Queued(Struct, frozen=True, kw_only=True):
    """Where a task stands. Its limit is as the operator has left it."""

    stage: Literal["queued", "running", "pausing", "answered"]
    ready_at: int = 0
    failures: int = 0
    last_failure: str = ""  # in quotes
    tags: Sequence[str] = ()  # which its worker needs
    limit: str | None = None
    concurrent: int | None = None
    per_second: float | None = None
    is_paused: bool = False
    running: int = 0  # under the same limit and key
    next_start: int | None = None  # if the limit's pace allows none before then


class Counted(Struct, frozen=True):
    """The children for a list, so far."""

    started: int
    done: int
    failed: int


class GivenUp(Struct, frozen=True):
    """A timer, or what a signal, an answer or a child leads to, that was refused for good."""

    state: str
    what: str
    why: str


class Details(Struct, frozen=True):
    """What moves on without a change of the entity, by the ids of its waits."""

    tasks: Mapping[str, Queued] = {}
    children: Mapping[str, Counted] = {}
    given_up: Sequence[GivenUp] = ()


NO_DETAILS = Details()


def waits_of(
    governed: Governed | None, entity: Entity, details: Details = NO_DETAILS
) -> list[Waiting]:
    described = (_described(governed, entity, wait, details) for wait in entity.waits)
    return [found for found in described if found] + [
        Waiting("retry", one.state, f"a retry, as {one.what} failed: {one.why}")
        for one in details.given_up
    ]


def signal_named(governed: Governed | None, wait: Signal) -> str:
    leg = signals.leg_of(governed, wait) if governed else None
    value = f" with the value {quote(wait.value)}" if wait.value else ""
    roles = leg.transition.roles if leg else []
    sender = f" from a sender with the role {listed(roles, 'or')}" if roles else ""
    return f"the signal {quote(wait.name)}{value}{sender}"


def _described(
    governed: Governed | None, entity: Entity, wait: Wait, details: Details
) -> Waiting | None:
    match wait:
        case Timer(transition=name) if name != CONTINUE:
            message = f"the timer of {quote(name)}{_repeats(governed, wait)}"
            return Waiting("timer", wait.state or entity.state, message, times.to_text(wait.due))
        case Child(error=error) if error:
            return Waiting("child", wait.state, f"a retry, as {error.message}", None, wait.id)
        case Child(outcome=None):
            return Waiting("child", wait.state, "the end of its subflow", None, wait.id)
        case Work(error=error) if error:
            message = f"a retry of its {work.NAMES[type(wait)]}, as {error.message}"
            return Waiting(_KINDS[type(wait)], wait.state, message)
        case Children(outcome=None):
            return Waiting("children", wait.state, _children(wait, details.children.get(wait.id)))
        case Task(outcome=None):
            message, due = _task(wait.processor, details.tasks.get(wait.id))
            return Waiting("task", wait.state, message, due, task_id=wait.id)
        case Approval(outcome=None):
            return Waiting("approval", wait.state, _votes(governed, wait))
        case Compensation(outcome=None):
            return _undoing(entity, wait, details)
        case Signal():
            return Waiting("signal", wait.state, signal_named(governed, wait))
        case Hold(error=error) if error:
            return Waiting("hold", entity.state, "a retry of the step that has failed")
        case Hold(task=task) if task:
            return Waiting("hold", entity.state, f"the processor {quote(task.processor)}")
        case Hold():
            return Waiting("hold", entity.state, "the rest of a deferred write")
    return None


def _repeats(governed: Governed | None, timer: Timer) -> str:
    for leg in governed.named(timer.transition) if governed else ():
        schedule = leg.transition.schedule
        if schedule and schedule.repeats and timers.timer_of(leg, [timer]):
            most = f" of {schedule.times:,}" if schedule.times else ""
            return f" ({rhythm(schedule)}), for firing {timer.count + 1:,}{most}"
    return ""


def _children(wait: Children, so_far: Counted | None) -> str:
    needed = f"{wait.need:,} of its {wait.total:,} children"
    if wait.need == wait.total:
        needed = "its one child" if wait.total == 1 else f"all its {wait.total:,} children"
    if so_far is None:
        return needed
    return f"{needed}: {so_far.started:,} started, {so_far.done:,} done, {so_far.failed:,} failed"


def _task(processor: str, queued: Queued | None) -> tuple[str, str | None]:
    """With the earliest time of its next try, if a pause or a pace sets one."""
    task = f"the task {quote(processor)}"
    if queued is None:
        return task, None
    if queued.stage == "answered":
        return f"{task}, whose answer has come and could not be taken yet", None
    told, due = _standing(task, queued)
    if queued.failures and queued.last_failure:
        told += f"; try {queued.failures:,} failed: {queued.last_failure}"
    return told, due


def _standing(task: str, queued: Queued) -> tuple[str, str | None]:
    attempt = f"try {queued.failures + 1:,}"
    if queued.stage == "running":
        return f"{task}, which is running{f' in {attempt}' if queued.failures else ''}", None
    if queued.stage == "pausing":
        paused = f" and {_limit(queued)}" if queued.is_paused else ""
        return f"{task}, which is pausing before {attempt}{paused}", times.to_text(queued.ready_at)
    if queued.is_paused:
        return f"{task}, which is {_limit(queued)}", None
    held = f"{task}, which is held by the limit {quote(queued.limit or '')}"
    if queued.concurrent and queued.running >= queued.concurrent:
        running = f"{queued.running:,} {'is' if queued.running == 1 else 'are'} running"
        return f"{held} of {queued.concurrent:,} at once, as {running}", None
    if queued.next_start:
        return f"{held} of {queued.per_second:g} a second", times.to_text(queued.next_start)
    worker = "a worker"
    if queued.tags:
        worker += f" with the tag{'s' * (len(queued.tags) > 1)} {listed(queued.tags)}"
    waits = f"queued for {attempt if queued.failures else worker}"
    return f"{task}, which is {waits}{f', {_limit(queued)}' if queued.limit else ''}", None


def _limit(queued: Queued) -> str:
    name = quote(queued.limit or "")
    if queued.is_paused:
        return f"held by the paused limit {name}"
    terms = [f"{queued.concurrent:,} at once"] if queued.concurrent else []
    terms += [f"{queued.per_second:g} a second"] if queued.per_second else []
    return f"within the limit {name}" + (f" of {' and '.join(terms)}" if terms else "")


def _votes(governed: Governed | None, wait: Approval) -> str:
    def names(users: tuple[str, ...] | list[str], joint: str) -> str:
        return listed(users, joint, _MOST_USERS_TOLD)

    state = governed.workflow.chart.states.get(wait.state) if governed else None
    # A role counts only while the workflow names it.
    roles = [r for r in wait.roles if not (state and state.approval) or r in state.approval.roles]
    barred = {*wait.votes, *wait.excepted}
    unvoted = [user for user in wait.users if user not in barred]
    voters = [names(unvoted, "or")] if unvoted else []
    voters += [f"anyone with the role {listed(roles, 'or')}"] if roles else []
    missing = counted(wait.need - len(wait.votes), "more vote" if wait.votes else "vote")
    said = f"{missing}{f' of {wait.need:,}' if wait.votes else ''}"
    said += f", from {', or '.join(voters)}" if voters else ", which nobody may give"
    said += f", but not from {names(wait.excepted, 'or')}" if wait.excepted else ""
    if wait.votes:
        said += f"; {names(wait.votes, 'and')} {'has' if len(wait.votes) == 1 else 'have'} approved"
    return said


def _undoing(entity: Entity, wait: Compensation, details: Details) -> Waiting:
    running = next((one for one in entity.undos if one.is_running), None)
    if running is None:  # a suspended step has yet to start it
        return Waiting("undo", wait.state, f"the undoing of {counted(len(entity.undos), 'step')}")
    task, due = _task(running.processor, details.tasks.get(running.id))
    left = len(entity.undos) - 1
    then = f"with {counted(left, 'more step')} to follow" if left else "its last step"
    message = f"the undoing of {quote(running.step)}, {then}, by {task}"
    return Waiting("undo", wait.state, message, due, task_id=running.id)
