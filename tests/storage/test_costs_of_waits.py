"""No statement on the way of a signal, a vote, a task or a child reads a whole table of waits."""

import re
import sqlite3
from contextlib import closing

import psycopg
import pytest

from tests.storage.busy import task
from tests.storage.test_guards import OTHER
from tests.support.charts import FINAL, chart, on, state
from waystate.log import sqlite
from waystate.log.postgres import pool
from waystate.log.postgres.connection import PostgresSession

# Each with rows of other entities. `n` counts them.
CROWDS = {
    "tasks": "n::text, 't', 'e', 'q', 'g', n, 0, 0, 0, 0, 0, '', NULL, ''",
    "inbox": "'v', n, n::text, 'e'",
    "signal_waits": "n::text, 'e', n",
    "signals": "n::text, n::text, 't', n, 9e18, ''",
    "unborn": "n::text, 0, ''",
    "task_lanes": "n::text, 'q', 't', 'l', n",
}
CROWD = 5000
TABLES = [f"waystate_{name}" for name in CROWDS]


async def define(busy):
    regions = {
        "PAY": task("pay", limit={"name": "bank", "concurrent": 5, "perSecond": 1000}),
        "VOTE": state(approval={"roles": ["boss"]}),
        "SHIP": state(subflow={"model": OTHER["name"], "each": "[1, 2]", "concurrent": 1}),
    }
    arrive = on("signal", "ARRIVE", "DONE", signal={"name": "here", "value": "data.n"})
    ready = on("done", "READY", "AWAY")
    await busy.define(chart(DONE=FINAL), OTHER)
    await busy.define(chart(ALL={"parallel": True, "states": regions, "transitions": [ready]}, AWAY=state(arrive), DONE=FINAL))  # fmt: skip


async def live_a_life(busy, *, is_early):
    await busy.jump(1)
    entity = await busy.another(n=1)
    if is_early:
        await busy.do("signal", name="here", value=1)
    assert await busy.inbox("b", "boss") == [entity]
    await busy.do("approve", entityId=entity, user="b", roles=["boss"])
    await busy.answer(*await busy.take())
    if not is_early:
        await busy.do("signal", name="here", value=1)
    assert await busy.states(entity) == ("DONE",)


async def test_on_sqlite(quick, monkeypatch, tmp_path):
    statements, execute = {}, sqlite._Session.execute

    def noting(session, sql, parameters=()):
        statements[sql] = parameters
        return execute(session, sql, parameters)

    await define(quick)
    monkeypatch.setattr(sqlite._Session, "execute", noting)
    for is_early in (False, True):
        await live_a_life(quick, is_early=is_early)
    with closing(sqlite3.connect(tmp_path / "log.db")) as log:
        plans = (log.execute(f"EXPLAIN QUERY PLAN {sql}", given) for sql, given in statements.items())  # fmt: skip
        steps = "\n".join(step for plan in plans for *_, step in plan)
    assert set(re.findall(r"SEARCH waystate_(\w+)", steps)) >= CROWDS.keys()
    assert set(re.findall(r"SCAN waystate_(\w+)", steps)).isdisjoint(CROWDS)
    assert "(voter=?)" not in steps  # which is all that waits for a role
    assert "waystate_unborn_1 (id=? AND place=?)" in steps


@pytest.mark.parametrize("databases", ["postgres"], indirect=True)
async def test_on_postgres_after_a_burst(busy, database, monkeypatch):
    """Tables of waits are often empty when they are analyzed, and when their plans are made."""
    read, execute = {}, PostgresSession.execute
    so_far = """SELECT coalesce(sum(seq_tup_read + idx_tup_fetch), 0) FROM pg_stat_xact_user_tables
        WHERE relname = ANY(?)"""

    def counting(session, sql, parameters=()):
        [(before,)], rows = execute(session, so_far, [TABLES]), execute(session, sql, parameters)
        read[sql] = max(read.get(sql, 0), execute(session, so_far, [TABLES])[0][0] - before)
        return rows

    await define(busy)
    with psycopg.connect(database, autocommit=True) as admin:
        admin.execute(f"VACUUM ANALYZE {', '.join(TABLES)}")
        for n in range(16):
            await live_a_life(busy, is_early=n % 2)
        for name, row in CROWDS.items():
            admin.execute(f"INSERT INTO waystate_{name} SELECT {row} FROM generate_series(1, {CROWD}) AS n")  # fmt: skip
        monkeypatch.setattr(pool, "_PLANS_LAST_S", 0)  # as if that time had passed
        monkeypatch.setattr(PostgresSession, "execute", counting)
        for _ in ("before", "after"):
            await live_a_life(busy, is_early=False)
            await live_a_life(busy, is_early=True)
            admin.execute(f"ANALYZE {', '.join(TABLES)}")
    assert any(read.values())
    assert [sql for sql, rows in read.items() if rows > CROWD / 10] == []
