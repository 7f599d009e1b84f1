"""The short cut for a task's result changes nothing: an engine without it stores the same."""

import asyncio
import json
import random
from collections import Counter
from itertools import count

from tests.storage.busy import Busy, task
from tests.storage.driver import MODEL
from tests.storage.test_plain_writes import (
    IDS,
    ON_A_TRANSITION,
    ON_A_WORKFLOW,
    all_that_is_in,
    some_of,
)
from tests.support.charts import FAILED, FINAL, after, chart, on, parallel, state
from tests.support.definitions import manual
from waystate.log.event_log import EventLog
from waystate.log.sqlite import open_sqlite
from waystate.workflow.records.calls import Answer
from waystate.workflow.values.errors import Code
from waystate_engine import engine, plain_answers
from waystate_engine.backlog import Quota

OF_A_TASK = [{"limit": {"name": "few", "concurrent": 9}}, {"attachEntity": False}, {"undo": "back"}]
OF_AN_ANSWER = [
    {"data": None},
    {"error": {"message": "no", "retryable": False}},
    {"writes": [{"type": "create", "model": MODEL, "data": {"n": 1}}]},
    {"user": "worker"},
    {"via": "app"},
]
ENDINGS = [FINAL, FINAL, state(), {"approval": {"roles": ["HR"]}}, state(after(1000, "ON", "LOST"))]


def a_workflow(draw):
    def done(target):
        return on("done", f"TO_{target}", target) | some_of(draw, ON_A_TRANSITION, 0.06)

    def step(name, *exits):
        timed = [after(60_000, "LATE", "LOST")] * (draw.random() < 0.3)
        return task(name, *exits, *timed, **some_of(draw, OF_A_TASK, 0.1))

    flow = chart(
        FIRST=step("first", done("BOTH"), on("failed", "NO", "LOST")),
        BOTH=parallel(done("LAST"), A=step("a"), B=step("b")),
        LAST=step("last", done("END")),
        END=draw.choice(ENDINGS),
        LOST=FAILED,
    )
    return flow | some_of(draw, ON_A_WORKFLOW, 0.04)


async def replies_to(busy, seed):
    draw, named = random.Random(seed), count()

    def send(kind, **fields):
        return busy.send(kind, "d", tenant=f"t{seed}", id=f"c{next(named)}", **fields)

    assert (await send("importWorkflows", model=MODEL, data=a_workflow(draw))).ok
    made = {"model": MODEL, "data": {"n": 1}, "user": "starter", "roles": ["HR"]}
    replies = [await send("create", **made | some_of(draw, [{"key": "k"}], 0.1))]
    for _ in range(4):
        for call in sorted(await busy.take(), key=lambda call: call.task_id):
            said = {"data": {"n": draw.randrange(5), call.callee.name: True}}
            said = {k: v for k, v in (said | some_of(draw, OF_AN_ANSWER, 0.05)).items() if v}
            for _ in range(1 + (draw.random() < 0.1)):
                replies.append(await send("answer", taskId=call.task_id, **said))
    return replies


async def all_that_comes_of(seeds, folder, monkeypatch):
    numbers, told = count(1), []
    monkeypatch.setattr(engine, "new_id", lambda: f"{IDS[0][:-12]}{next(numbers):08}0000")
    async with open_sqlite(folder) as (database, views):
        busy = Busy(await EventLog.open(database), views, now=1_800_000_000_000_000)
        busy.said = {"fails": Answer.failed("no"), "asks": Answer(matches=True)}
        busy.engine.on_commit.append(lambda writes: told.append((writes.has_tasks, writes.first_due)))  # fmt: skip
        async with busy.running():
            replies = [await replies_to(busy, seed) for seed in seeds]
        found = {"replies": replies, "calls": busy.asked, "told": told}
        return found | await all_that_is_in(busy.log)


async def test_an_engine_without_it_stores_and_answers_the_same(tmp_path, monkeypatch):
    ways, entry_for = Counter(), plain_answers.entry_for

    def counted(job, *more):
        entry = entry_for(job, *more)
        ways["plain" if entry else "handed over" if job.begun else "not begun"] += 1
        return entry

    monkeypatch.setattr(plain_answers, "entry_for", counted)
    short = await all_that_comes_of(range(90), tmp_path / "short", monkeypatch)
    monkeypatch.setattr(plain_answers, "entry_for", lambda *_: None)
    long = await all_that_comes_of(range(90), tmp_path / "long", monkeypatch)
    for name in long:
        assert short[name] == long[name], name
    assert len(ways) == 3
    assert min(ways.values()) > 25, ways


async def test_results_that_come_at_once_for_one_entity_all_count(busy):
    regions = {f"R{n}": task(f"t{n}") for n in range(12)}
    entity = await busy.made(chart(ALL=parallel(on("done", "OK", "DONE"), **regions), DONE=FINAL))
    await asyncio.gather(*(busy.answer(one, **{one.callee.name: 1}) for one in await busy.take()))
    assert await busy.data(entity) == {f"t{n}": 1 for n in range(12)}
    assert (await busy.states(entity), await busy.tables_with_waits()) == (("DONE",), [])


async def test_a_result_that_would_queue_one_task_too_many_is_kept(quick):
    flow = chart(A=task("a", on("done", "ON", "B")), B=task("b", manual("STOP", "A")))
    entity = await quick.made(flow)
    [call] = await quick.take()
    quick.engine._around.backlog.tasks = Quota("queued tasks", 0)
    await quick.send("answer", taskId=call.task_id, data=json.loads(bytes(call.entity.data)))
    [failed] = await quick.failed()
    assert (failed.error.code, await quick.states(entity)) == (Code.TOO_MANY_REQUESTS, ("A",))
