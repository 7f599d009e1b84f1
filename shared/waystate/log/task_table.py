"""The rows of states' tasks, as commands write and read them. `task_leases.py` gives them out.

A queue is the tasks that the same workers can take, and a gate those that share a limit. Each pair
of the two has a lane, which says when it is next worth looking there. So a million tasks behind
one closed gate cost the others nothing.
"""

from typing import NamedTuple

import msgspec

from waystate.log.database import Dialect, Session, Statement
from waystate.log.timer_table import NEVER
from waystate.workflow.records.calls import Answer, Order

BELL = "waystate_tasks"

_encode = msgspec.json.Encoder().encode
decode_order = msgspec.json.Decoder(Order).decode

_INSERT = """INSERT INTO waystate_tasks (id, tenant, entity_id, queue, gate, ready_at, body)
    VALUES {rows}"""
_LANE = "INSERT INTO waystate_task_lanes VALUES {rows} ON CONFLICT DO NOTHING"
_QUEUE = "INSERT INTO waystate_task_queues VALUES {rows} ON CONFLICT DO NOTHING"
_WAKE = """UPDATE waystate_task_lanes SET due = woken.at
    FROM (SELECT column1, min(column2) AS at FROM (VALUES {rows}) AS each GROUP BY 1) AS woken
    WHERE gate = woken.column1 AND due + 0 > woken.at"""
# Another text, so that it comes after the new lanes whatever else is in the commit.
_WAKE_NEW = f"{_WAKE} "
_REQUEUE = """UPDATE waystate_tasks
    SET ready_at = again.column2, failures = again.column3, leased_until = 0, is_taken_later = 0
    FROM (VALUES {rows}) AS again WHERE id = again.column1 AND answer IS NULL"""
_HOLD_BACK = _REQUEUE.replace(" AND answer IS NULL", "")
_OF_THAT_LEASE = f"lease_id = again.column4 AND ready_at + 0 < {NEVER}"
_FAILED = "UPDATE waystate_tasks SET failures = again.column3, last_failure = again.column5"
_RETRY = f"""{_FAILED}, ready_at = again.column2, leased_until = 0, is_taken_later = 0
    FROM (VALUES {{rows}}) AS again WHERE id = again.column1 AND {_OF_THAT_LEASE}"""
_RETRY_AFTER_THE_LEASE = f"""{_FAILED},
    ready_at = CASE WHEN leased_until > again.column2 THEN leased_until ELSE again.column2 END
    FROM (VALUES {{rows}}) AS again WHERE id = again.column1 AND {_OF_THAT_LEASE}"""
_ANSWER = f"""UPDATE waystate_tasks
    SET answer = said.column2, failures = said.column3, ready_at = {NEVER}, leased_until = 0
    FROM (VALUES {{rows}}) AS said WHERE id = said.column1"""
# Inserts a task a second time, which is a Conflict, if it has an answer or is about to get two.
_REQUIRE_NO_ANSWER = """INSERT INTO waystate_tasks SELECT waystate_tasks.* FROM waystate_tasks,
    (SELECT column1, count(*) AS answers FROM (VALUES {rows}) AS each GROUP BY 1) AS said
    WHERE id = said.column1 AND (answer IS NOT NULL OR said.answers > 1)"""
_FORGET_FAILURE = """UPDATE waystate_tasks SET answer = NULL
    WHERE id IN (VALUES {rows}) AND failures > 0"""
_REWRITE = """UPDATE waystate_tasks SET body = anew.column2
    FROM (VALUES {rows}) AS anew WHERE id = anew.column1"""
_HURRY = """UPDATE waystate_tasks SET ready_at = soon.column2 FROM (VALUES {rows}) AS soon
    WHERE id = soon.column1 AND leased_until = 0
    AND ready_at + 0 > soon.column2 AND ready_at + 0 <= soon.column3"""
_REMOVE = "DELETE FROM waystate_tasks WHERE id IN (VALUES {rows})"


class StoredTask(NamedTuple):
    order: Order
    ready_at: int  # NEVER while it is held back, or has its answer
    is_leased: bool
    failures: int
    answer: Answer | None  # that waits for its entity
    lease_id: int  # of the latest lease. They count up from 1
    is_taken_later: bool
    last_failure: str  # its message in quotes, if `failures` counts any


def queued(order: Order, ready_at: int) -> list[Statement]:
    call, body = order.call, _encode(order)
    tenant, described = call.entity.tenant, _encode((order.type, call.callee))
    return [
        (_INSERT, (call.task_id, tenant, call.entity.id, order.queue, order.gate, ready_at, body)),
        (_LANE, (order.gate, order.queue, tenant, order.limit or "", ready_at)),
        (_QUEUE, (order.queue, tenant, described)),
        (_WAKE_NEW, (order.gate, ready_at)),
    ]


def woken(gate: str, at: int) -> Statement:
    return _WAKE, (gate, at)


def released(task_id: str, ready_at: int) -> Statement:
    """One that was held back, unless it has its answer."""
    return _REQUEUE, (task_id, ready_at, 0)


def requeued(
    task: StoredTask, ready_at: int, failures: int, why: str, *, ends_lease: bool = True
) -> Statement:
    """For another try, unless it has been answered, held back or given out again meanwhile."""
    row = task.order.call.task_id, ready_at, failures, task.lease_id, why
    return _RETRY if ends_lease else _RETRY_AFTER_THE_LEASE, row


def rewritten(order: Order) -> Statement:
    return _REWRITE, (order.call.task_id, _encode(order))


def hurried(task_id: str, now: int, unless_after: int) -> Statement:
    return _HURRY, (task_id, now, unless_after)


def held_back(task_id: str) -> list[Statement]:
    """As before its first try. But if it has succeeded, it keeps that answer."""
    return [(_FORGET_FAILURE, (task_id,)), (_HOLD_BACK, (task_id, NEVER, 0))]


def answered(task_id: str, answer: Answer) -> list[Statement]:
    row = task_id, _encode(answer), int(answer.error is not None)
    return [(_REQUIRE_NO_ANSWER, (task_id,)), (_ANSWER, row)]


def removed(task_id: str) -> Statement:
    return _REMOVE, (task_id,)


def find_many(
    session: Session, dialect: Dialect, ids: list[str]
) -> dict[tuple[str, str], StoredTask]:
    """By tenant and id."""
    sql = f"""SELECT tenant, id, body, ready_at, leased_until, failures, answer, lease_id,
        is_taken_later, last_failure FROM waystate_tasks WHERE id {dialect.in_list}"""
    found = {}
    for row in session.execute(sql, (dialect.as_list(ids),)):
        tenant, task_id, body, ready_at, until, failures, answer, lease_id, is_later, why = row
        said = msgspec.json.decode(answer, type=Answer) if answer else None
        found[tenant, task_id] = StoredTask(
            decode_order(body), ready_at, bool(until), failures, said, lease_id, bool(is_later), why
        )
    return found


def counts(session: Session) -> dict[str, int]:
    """By tenant."""
    return dict(session.execute("SELECT tenant, count(*) FROM waystate_tasks GROUP BY tenant"))
