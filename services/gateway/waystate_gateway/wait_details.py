"""How far an entity's waits have got, and what has failed, which its own record does not say."""

from typing import Literal

from waystate.auth import Caller
from waystate.insight.waiting import Counted, Details, GivenUp, Queued
from waystate.log import format, signal_table, task_limits, task_table, timer_table
from waystate.log.database import Session
from waystate.log.failed_work import FailedWork
from waystate.log.task_limits import Override
from waystate.log.task_table import StoredTask
from waystate.log.timer_table import NEVER
from waystate.messages.ids import ROLE_ADMIN
from waystate.workflow.definition.discretion import discreet
from waystate.workflow.records.entity import Entity
from waystate.workflow.records.waits import Children, Task
from waystate_gateway.backend import Backend

_MOST_GIVEN_UP = 20


async def details_of(backend: Backend, caller: Caller, entity: Entity) -> Details:
    tenant, now = entity.tenant, backend.clock()
    task_ids = [one.id for one in entity.work if isinstance(one, Task) and not one.outcome]
    task_ids += (one.id for one in entity.undos if one.is_running)
    streams = {
        format.tally_stream(tenant, one.id): one.id
        for one in entity.children
        if isinstance(one, Children)
    }

    def read(session: Session) -> dict[str, Queued]:
        overrides = task_limits.overrides(session, tenant)
        found = task_table.find_many(session, backend.log.database.dialect, task_ids)
        return {
            one: _queued(session, task, overrides.get(task.order.limit or "", Override()), now)
            for (_, one), task in found.items()
        }

    tallies = await backend.log.latest(list(streams)) if streams else {}
    return Details(
        await backend.log.database.read(read) if task_ids else {},
        {streams[name]: Counted(t.started, t.done, t.failed) for name, (_, t) in tallies.items()},
        await _given_up(backend, caller, entity),
    )


async def _given_up(backend: Backend, caller: Caller, entity: Entity) -> list[GivenUp]:
    """An error may quote a signal or another entity, so only an admin is told all of it."""
    database, is_admin = backend.log.database, ROLE_ADMIN in caller.roles

    def read(session: Session) -> list[FailedWork | None]:
        keys = timer_table.given_up(session, database.dialect, entity.tenant, [entity.id])
        newest = sorted(keys, key=lambda key: key.due)[-_MOST_GIVEN_UP:]
        return [timer_table.listing_of(session, key) for key in newest]

    return [
        GivenUp(state, work.what, (work.error if is_admin else discreet(work.error)).message)
        for work in await database.read(read)
        if work and (state := _state_held_up(entity, work))
    ]


def _state_held_up(entity: Entity, work: FailedWork) -> str | None:
    """None if the entity has gone on without it."""
    kind, cause = work.follows_up
    states: list[str | None]
    if kind == "task":
        states = [one.state for one in entity.work if one.id == cause]
        states += (entity.state for one in entity.undos if cause.startswith(one.id))
    elif kind == "kept signal":
        states = [
            one.state
            for one in entity.signals
            if cause.startswith(signal_table.address_of(entity.tenant, one.name, one.value))
        ]
    elif kind == "signal":
        states = [one.state for one in entity.signals]
    else:
        states = [one.state for one in entity.timers if one.transition == work.transition]
        states.append(entity.state)
    return states[0] or entity.state if states else None


def _queued(session: Session, task: StoredTask, override: Override, now: int) -> Queued:
    order = task.order
    concurrent = override.concurrent or order.concurrent
    per_second = override.per_second or order.per_second
    running = task_limits.running_behind(session, order.gate, now)[0] if concurrent else 0
    next_start = task_limits.next_start(session, order.gate) if per_second else None
    return Queued(
        stage=_stage(task, now),
        ready_at=task.ready_at,
        failures=task.failures,
        last_failure=task.last_failure,
        tags=sorted(order.call.callee.tags),
        limit=order.limit,
        concurrent=concurrent,
        per_second=per_second,
        is_paused=override.paused,
        running=running,
        next_start=next_start if next_start and next_start > now else None,
    )


def _stage(task: StoredTask, now: int) -> Literal["queued", "running", "pausing", "answered"]:
    if task.answer:
        return "answered"
    if task.ready_at <= now:  # also once its lease has run out
        return "queued"
    if task.is_leased:
        return "running"
    # One that has not failed lies ahead only by the difference between two machines' clocks.
    return "pausing" if task.failures and task.ready_at < NEVER else "queued"
