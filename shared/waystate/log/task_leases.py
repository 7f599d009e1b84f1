"""Gives queued tasks out, for a time and within their limits. A lease that runs out frees its task.

Whatever moves a lane holds the log's lock, as the commits that queue tasks do. A holder names
its lease by an id, so one that comes late cannot touch the lease of the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from waystate.log import task_limits, task_table
from waystate.log.database import LOG_TABLE, Dialect, Session
from waystate.log.event_log import PAGE_BYTES, within_budget
from waystate.log.timer_table import NEVER
from waystate.workflow.records.calls import Answer, Callee, Order

_LANES_AT_ONCE = 50

_Lane = tuple[str, str]  # a gate and a queue

_THIS_LANE = "WHERE gate = ? AND queue = ?"
_READY = f"FROM waystate_tasks {_THIS_LANE} AND ready_at <= ? ORDER BY ready_at LIMIT ?"
_LEASE = f"""UPDATE waystate_tasks SET ready_at = lease.column2, leased_until = lease.column2,
        lease_us = lease.column3, is_taken_later = lease.column4, lease_id = lease.column5
    FROM (VALUES {{rows}}) AS lease WHERE id = lease.column1 AND ready_at + 0 < {NEVER}"""
_HELD = "id = held.column1 AND lease_id = held.column2 AND leased_until + 0 > 0"
_RENEW = f"""UPDATE waystate_tasks SET ready_at = held.column3, leased_until = held.column3
    FROM (VALUES {{rows}}) AS held WHERE {_HELD} AND is_taken_later = 0"""
_GIVE_BACK = f"""UPDATE waystate_tasks SET ready_at = held.column3, leased_until = 0
    FROM (VALUES {{rows}}) AS held WHERE {_HELD}"""

_decode_queue = msgspec.json.Decoder(tuple[str, Callee]).decode


class Queue(NamedTuple):
    id: str
    tenant: str
    type: str  # of its processor
    callee: Callee
    due: int


class Lease(NamedTuple):
    order: Order
    id: int
    has_timed_out: bool  # it was to be answered later, and is only to be failed now

    @property
    def task_id(self) -> str:
        return self.order.call.task_id

    @property
    def timeout(self) -> Answer:
        return Answer.failed(f"it timed out after {self.order.call.callee.later_timeout_ms} ms")


def queues(session: Session, tenant: str | None = None) -> list[Queue]:
    """Those that have tasks to give, now or later. The most overdue is the first."""
    sql = f"""SELECT queue, tenant, body,
            (SELECT min(due) FROM waystate_task_lanes AS lanes WHERE lanes.queue = queues.queue)
        FROM waystate_task_queues AS queues {"" if tenant is None else "WHERE tenant = ?"}"""
    found = (
        Queue(queue, its, *_decode_queue(body), due)
        for queue, its, body, due in session.execute(sql, () if tenant is None else (tenant,))
        if due is not None and due < NEVER
    )
    return sorted(found, key=lambda queue: queue.due)


def take(
    session: Session,
    dialect: Dialect,
    wanted: Sequence[tuple[Queue, int]],
    most: int,
    now: int,
    lease_us: int,
) -> list[Lease]:
    """Up to so many of each queue, and `most` in all."""
    session.execute(dialect.lock(LOG_TABLE))
    due = """SELECT gate, limit_name FROM waystate_task_lanes WHERE queue = ? AND due <= ?
        ORDER BY due LIMIT ?"""
    leases, lanes_left = list[Lease](), _LANES_AT_ONCE
    for queue, room in wanted:
        for gate, limit in session.execute(due, (queue.id, now, lanes_left)):
            if (room := min(room, most - len(leases))) <= 0:
                break
            lane = gate, queue.id
            count, opens_at = _count_ready(session, lane, now, room), now
            if count and limit:
                for (body,) in session.execute(f"SELECT body {_READY}", (*lane, now, 1)):
                    first = task_table.decode_order(body)
                    count, opens_at = task_limits.admit(session, first, count, now, lease_us)
            leases += _leased(session, lane, count, now, lease_us) if count else []
            _move_lane(session, lane, opens_at)
            room, lanes_left = room - count, lanes_left - 1
    return leases


def promise(session: Session, dialect: Dialect, lease: Lease, now: int) -> None:
    """It is to be answered later, unless that answer, or its failure, has come already."""
    session.execute(dialect.lock(LOG_TABLE))
    call = lease.order.call
    held = """SELECT 1 FROM waystate_tasks
        WHERE id = ? AND lease_id = ? AND failures = ? AND leased_until + 0 > 0"""
    if session.execute(held, (call.task_id, lease.id, call.failures)):
        wait_us = call.callee.later_timeout_ms * 1000
        session.insert(_LEASE, [(call.task_id, now + wait_us, wait_us, 1, lease.id)])
        session.apply([task_table.woken(lease.order.gate, now + wait_us)])


def renew(session: Session, leases: Sequence[Lease], until: int) -> None:
    session.insert(_RENEW, [(one.task_id, one.id, until) for one in leases])


def heartbeat(
    session: Session,
    tenant: str,
    task_id: str,
    now: int,
    lease_us: int | None,
    lease_id: int | None = None,
) -> int | None:
    """Until when it is leased now. None if it is cancelled, answered, or its lease has run out.

    It never shortens a lease, as the lane would not know.
    """
    asked = "CAST(?1 AS BIGINT) + coalesce(CAST(?2 AS BIGINT), lease_us)"
    until = f"CASE WHEN {asked} > leased_until THEN {asked} ELSE leased_until END"
    sql = f"""UPDATE waystate_tasks SET ready_at = {until}, leased_until = {until}
        WHERE id = ?3 AND tenant = ?4 AND leased_until + 0 > ?1
        AND lease_id = coalesce(CAST(?5 AS BIGINT), lease_id) RETURNING leased_until"""
    found = session.execute(sql, (now, lease_us, task_id, tenant, lease_id))
    return int(found[0][0]) if found else None


def ids_of(session: Session, dialect: Dialect, task_ids: Sequence[str]) -> dict[str, int]:
    """Of the leases on those of the tasks that have one."""
    sql = f"""SELECT id, lease_id FROM waystate_tasks
        WHERE id {dialect.in_list} AND leased_until + 0 > 0"""
    return dict(session.execute(sql, (dialect.as_list(task_ids),)))


def give_back(session: Session, dialect: Dialect, leases: Sequence[Lease], ready_at: int) -> None:
    """At no cost in retries."""
    session.execute(dialect.lock(LOG_TABLE))
    session.insert(_GIVE_BACK, [(one.task_id, one.id, ready_at) for one in leases])
    session.apply(task_table.woken(one.order.gate, ready_at) for one in leases)


def tidy(session: Session, dialect: Dialect, now: int) -> None:
    session.execute(dialect.lock(LOG_TABLE))
    task_limits.forget_old_paces(session, now)
    lanes = "SELECT 1 FROM waystate_task_lanes WHERE queue = waystate_task_queues.queue"
    session.execute(f"DELETE FROM waystate_task_queues WHERE NOT EXISTS ({lanes})")


def _count_ready(session: Session, lane: _Lane, now: int, most: int) -> int:
    """As many as make a page. Mostly one row tells, and a thread gives up the GIL for each."""
    sized, of_these = f"SELECT id, length(body) AS size {_READY}", (*lane, now, most)
    totals = f"SELECT count(*), coalesce(sum(size), 0) FROM ({sized}) AS ready"
    [(count, size)] = session.execute(totals, of_these)
    return (
        int(count) if size <= PAGE_BYTES else len(within_budget(session.execute(sized, of_these)))
    )


def _leased(session: Session, lane: _Lane, count: int, now: int, lease_us: int) -> list[Lease]:
    sql = f"SELECT body, failures, lease_id, is_taken_later {_READY}"
    leases = []
    for body, failures, last_id, is_taken_later in session.execute(sql, (*lane, now, count)):
        order = task_table.decode_order(body)
        if failures:
            order = replace(order, call=replace(order.call, failures=failures))
        # The lease of a promise that has timed out goes on, until its failure is stored.
        leases.append(Lease(order, last_id + (not is_taken_later), bool(is_taken_later)))
    until = now + lease_us
    rows = [(one.task_id, until, lease_us, int(one.has_timed_out), one.id) for one in leases]
    session.insert(_LEASE, rows)
    return leases


def _move_lane(session: Session, lane: _Lane, opens_at: int) -> None:
    [(soonest,)] = session.execute(f"SELECT min(ready_at) FROM waystate_tasks {_THIS_LANE}", lane)
    if soonest is None:
        session.execute(f"DELETE FROM waystate_task_lanes {_THIS_LANE}", lane)
    else:
        sql = f"UPDATE waystate_task_lanes SET due = ? {_THIS_LANE}"
        session.execute(sql, (max(soonest, opens_at), *lane))
