"""How many tasks may pass a limit's gate: by their definition, or by an operator's override."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from waystate.log.database import LOG_TABLE, Dialect, Session
from waystate.log.timer_table import NEVER
from waystate.workflow.records.calls import Order

# A fast gate may catch up on so long, as nobody asks every millisecond. Its pace allows for that.
_FAST_PER_SECOND, _SLACK_US = 20, 50_000


class Override(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True, rename="camel"):
    """An operator's, in place of what definitions say of a limit."""

    concurrent: Annotated[int, Meta(ge=1, lt=2**31)] | None = None
    per_second: Annotated[float, Meta(ge=1e-6, le=1e6)] | None = None
    paused: bool = False


_decode = msgspec.json.Decoder(Override).decode


def overrides(session: Session, tenant: str) -> dict[str, Override]:
    sql = "SELECT name, body FROM waystate_task_limits WHERE tenant = ?"
    return {name: _decode(body) for name, body in session.execute(sql, (tenant,))}


def override(
    session: Session, dialect: Dialect, tenant: str, name: str, to: Override, now: int
) -> None:
    """An empty one gives the definitions their say again."""
    session.execute(dialect.lock(LOG_TABLE))
    forget = "DELETE FROM waystate_task_limits WHERE tenant = ? AND name = ?"
    session.execute(forget, (tenant, name))
    if to != Override():
        row = tenant, name, msgspec.json.encode(to)
        session.insert("INSERT INTO waystate_task_limits VALUES {rows}", [row])
    its = "tenant = ?1 AND limit_name = ?2"
    for sql in (
        # A slow pace must not outlast its override.
        f"""DELETE FROM waystate_task_paces WHERE next_at - 1000000 > ?3
            AND gate IN (SELECT gate FROM waystate_task_lanes WHERE {its})""",
        f"UPDATE waystate_task_lanes SET due = ?3 WHERE {its}",
    ):
        session.execute(sql, (tenant, name, now))


def loads(session: Session, tenant: str, now: int) -> dict[str, tuple[int, int]]:
    """For each limit, how many tasks are running and how many wait."""
    sql = f"""SELECT limit_name, count(CASE WHEN leased_until > ? THEN 1 END), count(*)
        FROM waystate_task_lanes AS lanes JOIN waystate_tasks USING (gate, queue)
        WHERE lanes.tenant = ? AND limit_name <> '' AND ready_at < {NEVER} GROUP BY limit_name"""
    found = session.execute(sql, (now, tenant))
    return {name: (running, total - running) for name, running, total in found}


def admit(session: Session, order: Order, wanted: int, now: int, lease_us: int) -> tuple[int, int]:
    """How many may pass its gate, and when it opens again at the latest. An answer wakes it too."""
    gate, its = order.gate, (order.call.entity.tenant, order.limit)
    sql = "SELECT body FROM waystate_task_limits WHERE tenant = ? AND name = ?"
    said = next((_decode(body) for (body,) in session.execute(sql, its)), Override())
    if said.paused:
        return 0, NEVER
    allowed, opens_at = wanted, now
    if concurrent := said.concurrent or order.concurrent:
        running, first_end = running_behind(session, gate, now)
        if running + allowed >= concurrent:
            allowed = max(0, concurrent - running)
            opens_at = min(first_end or NEVER, now + lease_us if allowed else NEVER)
    if allowed and (per_second := said.per_second or order.per_second):
        paced, next_at = _pace(session, gate, per_second, allowed, now)
        allowed, opens_at = paced, max(next_at, opens_at if paced == allowed else now)
    return allowed, opens_at


def running_behind(session: Session, gate: str, now: int) -> tuple[int, int | None]:
    """How many tasks workers hold, and when the first of those leases runs out."""
    sql = """SELECT count(*), min(leased_until) FROM waystate_tasks
        WHERE gate = ? AND leased_until > 0 AND leased_until > ?"""
    [(running, first_end)] = session.execute(sql, (gate, now))
    return running, first_end


def next_start(session: Session, gate: str) -> int | None:
    """The earliest that its pace allows. None if no task has passed it lately."""
    stored = session.execute("SELECT next_at FROM waystate_task_paces WHERE gate = ?", (gate,))
    return int(stored[0][0]) if stored else None


def forget_old_paces(session: Session, now: int) -> None:
    session.execute("DELETE FROM waystate_task_paces WHERE next_at < ?", (now - _SLACK_US,))


def _pace(session: Session, gate: str, per_second: float, wanted: int, now: int) -> tuple[int, int]:
    slack = _SLACK_US if per_second > _FAST_PER_SECOND else 0
    gap = max(1, round((1_000_000 + slack) / per_second))
    stored = next_start(session, gate)
    next_at = now if stored is None else max(stored, now - slack)
    allowed = min(wanted, max(0, (now - next_at) // gap + 1))
    sql = """INSERT INTO waystate_task_paces VALUES {rows}
        ON CONFLICT (gate) DO UPDATE SET next_at = excluded.next_at"""
    session.insert(sql, [(gate, next_at := next_at + allowed * gap)])
    return allowed, next_at
