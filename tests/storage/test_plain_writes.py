"""The short cuts for a plain write change nothing: an engine without them stores the same."""

import asyncio
import gc
import random
import tracemalloc
from collections import Counter
from contextvars import ContextVar
from itertools import chain, count, starmap

import pytest
from msgspec import Raw

from tests.storage.driver import MODEL
from tests.storage.test_guards import Bench
from tests.support.definitions import (
    auto,
    expression,
    function,
    manual,
    processor,
    simple,
    validator,
    workflow,
)
from waystate.bus.kafka.intake import until_there_is_room
from waystate.log import migrations
from waystate.log.event_log import EventLog
from waystate.log.packing import unpacked
from waystate.log.sqlite import open_sqlite
from waystate.workflow.records.calls import Answer
from waystate.workflow.run import transitions
from waystate_engine import engine, plain_writes

STATES = "ABCD"
IDS = [f"00000000-0000-4000-8000-{number:012}" for number in range(4)]
ON_A_TRANSITION = [
    {"criterion": simple("$.n", "GREATER_THAN", 1)},
    {"criterion": expression("10 / data.n > 3")},
    {"criterion": function("asks")},
    {"validators": [validator("data.n != 2")]},
    {"set": {"seen": "data.n"}},
    {"set": {"when": "now"}},
    {"effects": ["told"]},
    {"processors": [processor("works")]},
    {"processors": [processor("fails")]},
    {"processors": [processor("later", asyncResult=True)]},
    {"undo": processor("undoes")},
]
ON_A_STATE = [
    {"status": "C"},
    {"mutable": False},
    {"effects": ["entered"]},
    {"exit": {"effects": ["left"]}},
    {"task": processor("queued")},
]
ON_A_WORKFLOW = [
    {"read": {"roles": ["HR"]}},
    {"delete": {"roles": ["HR"]}},
    {"faults": True},
    {"stateField": "at"},
    {"excludedFields": ["secret"]},
    {"criterion": simple("$.n", "LESS_THAN", 3)},
    {"insert": {"roles": ["HR"]}},
    {"modify": {"set": {"when": "now", "who": "user.id"}}},
    {"uniqueKeys": [{"id": "n", "fields": ["$.n"]}]},
    {"jsonSchema": {"properties": {"n": {"maximum": 3}}}},
]
ON_A_WRITE = [
    {"key": "k"},
    {"tags": ["t"]},
    {"deferred": True},
    {"dryRun": True},
    {"returnData": True},
    {"via": "app"},
]


def some_of(draw, choices, chance):
    return {k: v for one in choices if draw.random() < chance for k, v in one.items()}


def a_workflow(draw):
    def exits(place):
        def rules():
            return some_of(draw, ON_A_TRANSITION, 0.04)

        guard = some_of(draw, [{"roles": ["HR"]}], 0.2)
        found = [manual("GO", draw.choice(STATES)) | rules() | guard]
        if place + 1 < len(STATES) and draw.random() < 0.4:
            timed = some_of(draw, [{"schedule": {"delayMs": 60_000}}], 0.2)
            found.append(auto("ON", STATES[place + 1]) | ON_A_TRANSITION[0] | rules() | timed)
        return found

    flow = workflow(**{state: exits(place) for place, state in enumerate(STATES)})
    for state in STATES[1:]:
        flow["states"][state] |= some_of(draw, ON_A_STATE, 0.04)
    return flow | some_of(draw, ON_A_WORKFLOW, 0.08)


def a_command(draw):
    data = {"data": {"n": draw.randrange(5)} | some_of(draw, [{"secret": 1}, {"at": "B"}], 0.1)}
    named, go = {"entityId": draw.choice(IDS)}, {"transition": draw.choice(["GO"] * 5 + ["NO"])}
    aside = some_of(draw, [{"ifMatch": "old"}, {"model": MODEL | {"version": 2}}], 0.03)
    kind, fields = draw.choice(
        [
            ("create", {"model": MODEL} | data),
            ("create", {"model": MODEL} | data | named),
            ("create", {"model": MODEL} | data | named | go),
            ("update", data | named | aside),
            *[("update", data | named | go | aside)] * 2,
            *[("transition", named | go | aside)] * 2,
        ]
    )
    caller = {"id": f"c{draw.randrange(200)}", "user": "u", "roles": draw.choice([[], ["HR"]])}
    return kind, fields | caller | some_of(draw, ON_A_WRITE, 0.03)


def a_script(seed):
    draw = random.Random(seed)
    script = [("importWorkflows", {"id": "import", "model": MODEL, "data": a_workflow(draw)})]
    if seed % 3 == 0:
        script += [("importSample", {"id": "sample", "model": MODEL, "data": {"n": 1}})]
        script += [("lockModel", {"id": "lock", "model": MODEL})] * (seed > 0)
    if seed % 6 == 3:
        script += [("setChangeLevel", {"id": "level", "model": MODEL, "changeLevel": "STRUCTURAL"})]
    for name, entity_id in zip(("first", "second", "third"), IDS, strict=False):
        made = {"model": MODEL, "entityId": entity_id, "data": {"n": 1}, "roles": ["HR"]}
        script.append(("create", {"id": name} | made))
    script += [a_command(draw) for _ in range(25)]
    script.append(("delete", {"id": "delete", "entityId": IDS[0], "roles": ["HR"]}))
    script.append(("importWorkflows", {"id": "again", "model": MODEL, "data": a_workflow(draw)}))
    return script + [a_command(draw) for _ in range(10)]


async def all_that_is_in(log):
    database, found = log.database, {}
    for table in migrations.tables_of(migrations.FORMAT_VERSION):
        rows = await database.read(lambda s, t=table: s.execute(f"SELECT * FROM {t}"))
        found[table] = Counter(rows)
    rows = await database.read(lambda s: s.execute("SELECT * FROM waystate_log ORDER BY 1, 2"))
    found["log"] = [(*row[:-1], unpacked(row[-1])) for row in rows]
    assert await log.changes_after(0) == await EventLog(database).changes_after(0)
    return found


async def all_that_comes_of(scripts, folder, monkeypatch):
    numbers, in_step = ContextVar("numbers"), asyncio.Barrier(len(scripts))
    monkeypatch.setattr(engine, "new_id", lambda: f"{IDS[0][:-12]}{next(numbers.get()):08}0000")

    async def play(number, script):
        numbers.set(count(number * 1000 + 1))
        replies = []
        for kind, said in script:
            replies.append(await bench.send(kind, "d", tenant=f"t{number}", **said))
            if said["id"] in ("first", "delete", "again"):
                await in_step.wait()  # any import makes each model's next write go the long way
        return replies

    async with open_sqlite(folder) as (database, views):
        log = await EventLog.open(database)
        bench = Bench(log, views, clock=lambda: 1_800_000_000_000_000)
        bench.said = {"fails": Answer.failed("no"), "asks": Answer(matches=True)}
        async with bench.running(with_projector=True):
            replies = await asyncio.gather(*starmap(play, enumerate(scripts)))
        calls = sorted(bench.asked, key=lambda call: call.entity.tenant)
        return {"replies": list(chain(*replies)), "calls": calls} | await all_that_is_in(log)


async def test_an_engine_without_them_stores_and_answers_the_same(tmp_path, monkeypatch):
    scripts, ways, entry_for = list(map(a_script, range(48))), Counter(), plain_writes.entry_for

    def counted(job, snapshot):
        entry = entry_for(job, snapshot)
        ways["plain" if entry else "handed over" if job.begun else "not begun"] += 1
        return entry

    monkeypatch.setattr(plain_writes, "entry_for", counted)
    short = await all_that_comes_of(scripts, tmp_path / "short", monkeypatch)
    monkeypatch.setattr(plain_writes, "entry_for", lambda *_: None)
    monkeypatch.setattr(transitions, "_take_if_bare", lambda *_: ())
    long = await all_that_comes_of(scripts, tmp_path / "long", monkeypatch)
    for name in long:
        assert short[name] == long[name], name
    assert len(ways) == 3
    assert min(ways.values()) > 200, ways
    assert not [r.error for r in long["replies"] if r.error and r.command_id == "import"]


async def test_of_two_engines_that_write_plainly_at_once_neither_is_lost(databases):
    benches = [Bench(await EventLog.open(databases[0]), databases[1]) for _ in range(2)]
    async with benches[0].running(), benches[1].running():
        entity_id = await benches[0].made(workflow(OPEN=[manual("GO", "OPEN")]))
        replies = await asyncio.gather(
            *(one.send("transition", entityId=entity_id, transition="GO") for one in benches * 10)
        )
    assert sorted(reply.version for reply in replies) == list(range(2, 22))


@pytest.mark.parametrize("waiting", [499, 500])
async def test_an_engine_is_backed_up_while_a_whole_batch_waits(quick, waiting):
    sent = [quick.send("delete", entityId=f"{IDS[0][:-4]}{n:04}") for n in range(waiting)]
    progress = quick.engine.backed_up()
    assert (progress is not None) == (waiting == 500)
    await asyncio.gather(*sent)
    assert quick.engine.backed_up() is None
    assert progress is None or progress.is_set()


async def test_a_reader_gets_its_turn_at_an_engine_that_stays_backed_up(quick):
    sent = [quick.send("delete", entityId=f"{IDS[0][:-4]}{n:04}") for n in range(1500)]
    await until_there_is_room(quick.engine)
    is_still_backed_up = quick.engine.backed_up() is not None
    await asyncio.gather(*sent)
    assert is_still_backed_up


async def test_a_recent_change_does_not_hold_on_to_the_large_record_before_it(quick):
    async def sum_up(*_):
        return Answer(data=Raw(b'{"n":1}'))

    quick.perform = sum_up
    first = auto("SUM", "OPEN") | {"processors": [processor("sums")]}
    await quick.define(workflow(NEW=[first], OPEN=[manual("GO", "OPEN")]))
    made = [await quick.another(upload="x" * 500_000) for _ in range(10)]
    tracemalloc.start()
    try:
        for entity_id in made:
            await quick.do("transition", entityId=entity_id, transition="GO")
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 2_500_000
