"""An application's own SQL in the transaction that stores a transition."""

import asyncio
import random
import sqlite3
import uuid
from contextlib import closing, suppress

import psycopg
import pytest

from tests.e2e.conftest import started
from tests.support.api import eventually, ok, refused
from tests.support.definitions import auto, processor, workflow
from tests.support.processes import ROOT
from waystate import Client, Model, TransitionNotFound, Worker, WorkflowFailed
from waystate.background import running

EXAMPLE = ROOT / "examples/periods"
CLOSE, REOPEN = "EVENT_PERIOD_CLOSED", "EVENT_PERIOD_OPEN"
JANUARY = {"end_date": "2026-01-31"}


class Ledger:
    def __init__(self, site, folder, client):
        self.site, self.folder, self.periods = site, folder, client.of(Model("period"))

    def sql(self, text):
        if self.site.database:
            with psycopg.connect(self.site.database) as connection:
                cursor = connection.execute(text)
                return cursor.fetchall() if cursor.description else []
        with closing(sqlite3.connect(self.site.sqlite_file, isolation_level=None)) as connection:
            return (connection.execute if text.startswith("SELECT") else connection.executescript)(
                text
            ).fetchall()

    def snapshots(self):
        return dict(self.sql("SELECT period, cents FROM snapshots"))

    async def agrees(self, period_id):
        return (await self.periods.state(period_id) == "CLOSED") == (period_id in self.snapshots())

    async def run(self, *statements, then=(), mode="SYNC"):
        steps = [processor("run", "sql", mode=mode), *then]
        model = await self.site.api.new_model(workflow(NEW=[auto("RUN", "DONE", *steps)]))
        return await self.site.api.try_create(model, {"sql": statements})


@pytest.fixture(scope="module", params=["embedded", "cluster"])
async def ledger(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ledger")
    setup = {"app": "tests.support.ledger_app", "env": {"DIE_IN": str(folder)}}
    if request.param == "cluster":
        setup["roles"] = ("gateway dispatcher projector", "engine", "engine")
    async with (
        started(request, request.param, folder, expects_tracebacks=True, **setup) as site,
        Client(site.url, retry_for=90) as client,
    ):
        ledger = Ledger(site, folder, client)
        ledger.sql((EXAMPLE / ("postgres.sql" if site.database else "sqlite.sql")).read_text())
        ledger.sql(
            "INSERT INTO postings VALUES ('2026-01-05', 250, true), ('2026-02-05', 9, false)"
        )
        yield ledger


async def test_closing_takes_a_snapshot_and_reopening_drops_it(ledger):
    periods = ledger.periods
    january, february = (
        await periods.create(JANUARY),
        await periods.create({"end_date": "2026-02-28"}),
    )
    assert await periods.available(february.id) == []
    with pytest.raises(WorkflowFailed, match="criterion not matched"):
        await periods.transition(february.id, CLOSE)
    assert await periods.validate(id=january.id, transition=CLOSE) == []
    assert january.id not in ledger.snapshots()
    await periods.transition(january.id, CLOSE)
    assert ledger.snapshots()[january.id] == 250
    await periods.transition(january.id, REOPEN)
    assert january.id not in ledger.snapshots()


async def test_racing_close_and_reopen(ledger):
    """A transaction goes to any engine, so on the cluster they race in the database."""
    ids = [(await ledger.periods.create(JANUARY)).id for _ in range(2)]
    dice = random.Random(4)

    async def toggle(client):
        with suppress(TransitionNotFound):
            async with client.transaction() as writes:
                writes.transition(Model("period"), dice.choice(ids), dice.choice([CLOSE, REOPEN]))

    async with Client(ledger.site.url) as client:
        for _ in range(8):
            await asyncio.gather(*(toggle(client) for _ in range(8)))
            assert [await ledger.agrees(one) for one in ids] == [True, True]
    assert sum([len(await ledger.periods.history(one)) for one in ids]) > 10


async def test_sql_that_fails_is_undone_and_harms_no_other_command(ledger):
    mine = f"INSERT INTO snapshots VALUES ('{uuid.uuid4()}', 1)"
    before = ledger.snapshots()
    period = await ledger.periods.create(JANUARY)
    failed, _ = await asyncio.gather(
        ledger.run(mine, mine), ledger.periods.transition(period.id, CLOSE)
    )
    assert "unique" in refused(failed, 400, "WORKFLOW_FAILED").lower()
    ok(await ledger.run(mine, mine, mode="ASYNC_NEW_TX"))
    for ending in ("COMMIT", "/* */ commit", "ROLLBACK", "SELECT 1; COMMIT"):
        refused(await ledger.run(mine, ending), 400, "WORKFLOW_FAILED")
    assert ledger.snapshots() == before | {period.id: 250}
    ok(await ledger.run(mine, f"?{mine}"))
    assert len(ledger.snapshots()) == len(before) + 2


async def test_a_function_that_hangs_lets_go_of_the_database(ledger):
    hang = processor("hang", "sql", responseTimeoutMs=200)
    assert "timed out" in refused(await ledger.run(then=[hang]), 400, "WORKFLOW_FAILED")
    assert "hung" not in ledger.snapshots()
    ok(await ledger.run("DELETE FROM snapshots WHERE period = 'hung'"))


async def test_no_transaction_waits_for_a_remote_worker(ledger, tag):
    worker, key, calls = Worker(tags=[tag]), str(uuid.uuid4()), []

    @worker.processor("remote")
    async def remote(task):
        calls.append(await ledger.periods.create(JANUARY))  # on SQLite this needs the write lock

    async with running(worker.serve(ledger.site.dispatchers[0])):
        insert = f"INSERT INTO snapshots VALUES ('{key}', 1)"
        ok(await ledger.run(insert, then=[processor("remote", tag)]))
    assert (len(calls), ledger.snapshots()[key]) == (1, 1)


@pytest.mark.parametrize("moment", ["before", "after"])
async def test_kill_9_at_the_commit(ledger, moment):
    period = await ledger.periods.create(JANUARY)
    engines = ledger.site.having("engine")
    (ledger.folder / moment).touch()
    closing_it = asyncio.create_task(ledger.periods.transition(period.id, CLOSE))
    dead = await eventually(lambda: [engine for engine in engines if engine.has_ended])
    if not ledger.site.database:  # nothing else could have finished the command
        assert (period.id in ledger.snapshots()) == (moment == "after")
    await ledger.site.start(dead)
    assert (await closing_it).version == 2
    assert (await ledger.periods.state(period.id), ledger.snapshots()[period.id]) == ("CLOSED", 250)
