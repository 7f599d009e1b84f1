"""States' tasks, approvals and signals through the real doors."""

import asyncio
import json
import threading
import uuid

import pytest

from tests.e2e.conftest import started
from tests.e2e.test_crossings import conforms
from tests.e2e.test_read_guard import ENV, Person
from tests.storage.busy import task
from tests.support.api import eventually, ok, refused
from tests.support.charts import FAILED, FINAL, chart, internal, on, state
from tests.support.definitions import manual, processor
from tests.support.metrics import measured
from tests.support.processes import waystate
from waystate import Worker
from waystate.background import running

ENDS = on("done", "OK", "DONE"), on("failed", "NO", "LOST"), manual("STOP", "STOPPED")


def flow(work):
    return chart(WORK=work, DONE=FINAL, LOST=FAILED, STOPPED=FINAL)


async def poll(api, *tags, **more):
    return ok(await api.post("/waystate/work", json={"tags": tags} | more))["tasks"]


async def test_a_worker_needs_only_http(api, tag):
    model = await api.new_model(flow(task("pay", *ENDS, tags=tag, context="eur")))
    waiting = asyncio.create_task(poll(api, tag, "spare", waitMs=30_000))
    entity = await api.create(model, {"amount": 1})
    [given] = await waiting
    assert given == {"id": given["id"], "name": "pay", "entityId": entity, "model": {"name": model, "version": 1}, "data": {"amount": 1}, "attempt": 1, "leaseId": 1, "parameters": "eur"}  # fmt: skip
    assert await poll(api, tag, waitMs=0) == []
    assert "leasedUntil" in ok(await api.post(f"/waystate/tasks/{given['id']}/heartbeat"))
    answer = {"data": {"amount": 1, "paid": True}}
    assert ok(await api.post(f"/waystate/tasks/{given['id']}", json=answer))["state"] == "DONE"
    assert (await api.entity(entity))["data"] == answer["data"]


async def test_a_lost_lease_goes_to_the_next_worker_and_a_cancelled_task_stops_its_own(api, tag):
    entity = await api.create(await api.new_model(flow(task("pay", *ENDS, tags=tag))))
    assert await poll(api, "another", waitMs=0) == await poll(api, tag, names=["x"], waitMs=0) == []
    [first], [second] = await poll(api, tag, leaseMs=50), await poll(api, tag)
    assert (second["id"], second["attempt"]) == (first["id"], 1)
    ok(await api.put(f"/entity/JSON/{entity}/STOP", json={}))
    refused(await api.post(f"/waystate/tasks/{first['id']}/heartbeat"), 404, "TASK_NOT_FOUND")
    refused(await api.post(f"/waystate/tasks/{first['id']}", json={}), 404, "TASK_NOT_FOUND")


async def test_a_late_worker_can_succeed_but_neither_fail_nor_extend_the_next_lease(api, tag):
    await api.create(await api.new_model(flow(task("pay", *ENDS, tags=tag))))
    [late], [holder] = await poll(api, tag, leaseMs=50), await poll(api, tag)
    path, its = f"/waystate/tasks/{late['id']}", {"leaseId": late["leaseId"]}
    refused(await api.post(path, json=its | {"error": {"message": "no"}}), 404, "TASK_NOT_FOUND")
    refused(await api.post(f"{path}/heartbeat", json=its), 404, "TASK_NOT_FOUND")
    ok(await api.post(f"{path}/heartbeat", json={"leaseId": holder["leaseId"]}))
    assert ok(await api.post(path, json=its))["state"] == "DONE"


async def test_tasks_queue_until_a_worker_comes_and_its_limit_holds_across_engines(site, api, tag):
    limit = {"name": tag, "concurrent": 3}
    model = await api.new_model(
        flow(task("pay", *ENDS, tags=tag, limit=limit, retryPolicy="quick"))
    )
    entities = [await api.create(model, {"n": n}) for n in range(20)]
    worker, live, most, tried, three = Worker(tags=[tag]), set(), [], set(), asyncio.Event()

    @worker.processor("pay")
    async def pay(task):
        if task.id not in tried and task.data["n"] % 5 == 0:
            tried.add(task.id)
            raise RuntimeError("try again")
        live.add(task.id)
        most.append(len(live))
        if len(live) == 3:
            three.set()
        await three.wait()
        await asyncio.sleep(0.01)
        live.remove(task.id)

    assert ok(await api.put(f"/waystate/limits/{tag}", json={"paused": True})) == {"paused": True}
    async with running(*(worker.serve(address) for address in site.dispatchers)):
        [shown] = [one for one in ok(await api.get("/waystate/limits")) if one["name"] == tag]
        assert shown == {"name": tag, "running": 0, "waiting": 20, "override": {"paused": True}}
        ok(await api.delete(f"/waystate/limits/{tag}"))
        for entity in entities:
            await api.reaches(entity, "DONE")
    assert (max(most), len(most), len(tried)) == (3, 20, 4)


@pytest.mark.parametrize("kind", ["async", "blocking"])
async def test_a_python_function_hears_that_it_is_cancelled(site, api, tag, kind):
    worker, began, heard = Worker(tags=[tag]), threading.Event(), threading.Event()

    async def waiting(task):
        began.set()
        await eventually(lambda: task.cancelled)
        heard.set()

    def blocking(task):
        began.set()
        for _ in range(2500):
            if task.cancelled:
                return heard.set()
            heard.wait(0.01)

    worker.processor("pay")(waiting if kind == "async" else blocking)
    entity = await api.create(await api.new_model(flow(task("pay", *ENDS, tags=tag, responseTimeoutMs=600_000))))  # fmt: skip
    async with running(worker.serve(site.dispatchers[0])):
        await eventually(began.is_set)
        ok(await api.put(f"/entity/JSON/{entity}/STOP", json={}))
        await eventually(heard.is_set)


async def test_a_task_runs_in_process_and_may_answer_later(api):
    signing = task("sign", *ENDS)
    signing["task"]["type"] = "internalized"
    stamping = {"task": processor("stamp", type="internalized"), "transitions": [on("done", "ON", "WORK")]}  # fmt: skip
    entity = await api.create(await api.new_model(chart(FIRST=stamping, **flow(signing)["states"])))
    await api.reaches(entity, "WORK")
    ok(await api.post(f"/waystate/tasks/{await api.task_of(entity)}", json={"error": {"message": "no"}}))  # fmt: skip
    read = await api.entity(entity)
    assert (read["meta"]["state"], list(read["data"])) == ("LOST", ["pid"])


async def test_a_signal_from_a_producer_is_kept_and_counted(cluster, tag):
    arrive = on("signal", "ARRIVE", "DONE", signal={"name": tag, "value": "data.n"}, set={"by": "response.by"})  # fmt: skip
    api, command = cluster.api, {"id": tag, "type": "signal", "name": tag, "value": "7", "data": {"by": "desk"}}  # fmt: skip
    assert (await cluster.kafka.ask(command))[0]["kept"]
    assert await measured(cluster, "gateway", "signals_kept") >= 1
    entity = await api.create(await api.new_model(flow(state(arrive))), {"n": 7})
    assert (await api.entity(entity))["data"] == {"n": 7, "by": "desk"}


async def test_asyncapi_describes_votes_signals_and_what_follows(cluster, tag):
    model = await cluster.api.new_model(flow(state(*ENDS, approval={"roles": ["r"], "need": 2})))
    entity = await cluster.api.create(model)
    voter = {"entityId": entity, "user": "a", "roles": ["r"], "via": "shop", "comment": "so"}
    sent = {"approve": voter, "reject": voter | {"state": "WORK"}, "signal": {"name": tag, "value": 7, "keepMs": 1}}  # fmt: skip
    for kind, fields in sent.items():
        command = {"id": uuid.uuid4().hex, "type": kind} | fields
        assert await conforms(cluster, command, kind)
        assert not await conforms(cluster, command | {"misspelt": 1}, kind)
        [reply] = await cluster.kafka.ask(command)
        assert reply["ok"] and await conforms(cluster, reply, "reply")
    newest = (await cluster.api.get(f"/waystate/entities/{entity}/history")).text.splitlines()[0]
    assert '"via":"shop"' in newest and await conforms(cluster, json.loads(newest), "event")


async def test_the_command_line_votes_signals_and_steers_a_limit(embedded, tag):
    async def said(line, *more, code=0):
        done = await waystate(*line.split(), *more, "--url", embedded.url)
        assert done.returncode == code, done.stdout + done.stderr
        return (done.stderr if code else done.stdout).strip()

    review = state(on("done", "ON", "PAY"), ENDS[1], approval={"roles": [tag]})
    arrive = on("signal", "ARRIVE", "DONE", signal={"name": tag, "value": "7"}, set={"by": "response.by"})  # fmt: skip
    paying = task("pay", arrive, tags=tag, limit={"name": tag, "concurrent": 9})
    model = await embedded.api.new_model(chart(REVIEW=review, PAY=paying, DONE=FINAL, LOST=FAILED))
    first, second = await embedded.api.create(model), await embedded.api.create(model)
    boss = f"--as b --role x --role {tag}"
    listed, unfit, alone, unsaid = await asyncio.gather(
        said(f"inbox {boss}"),
        said(f"approve {first} --as clerk", code=1),
        said(f"approve {first} --role {tag}", code=2),
        said("limits --pause", code=2),
    )
    rows = [line.split("\t")[:4] for line in listed.splitlines()[1:]]
    assert rows == [[one, f"{model}/1", "REVIEW", "0 of 1"] for one in (first, second)]
    assert "FORBIDDEN" in unfit and "--role needs --as" in alone and "give the NAME" in unsaid
    votes = said(f"approve {first} {boss}"), said(f"reject {second} {boss} --comment dear")
    assert await asyncio.gather(*votes) == [f"{first} PAY", f"{second} LOST"]
    await said(f"limits {tag} --concurrent 2")
    assert (await said(f"limits {tag} --pause")).endswith(f"{tag}\t0\t1\tpaused, 2 at once")
    resetting, misspelt = await asyncio.gather(said(f"limits {tag} --reset"), waystate("limits", f"{tag}x", "--pause", "--url", embedded.url))  # fmt: skip
    assert resetting.endswith("\tnone")
    assert f'"{tag}x" has no tasks now' in misspelt.stderr and f'"{tag}"' in misspelt.stderr
    signals = said(f"signal {tag} 7", '{"by": "desk"}'), said(f"signal {tag} 8 --keep 5")
    assert await asyncio.gather(*signals) == [f"{first} DONE", "Kept, as nothing waits for it yet."]
    assert "b via anonymous" in await said(f"history {second}")


@pytest.fixture(scope="module")
async def guarded(request, tmp_path_factory):
    async with started(
        request, "local-postgres", tmp_path_factory.mktemp("votes"), env=ENV
    ) as site:
        yield site


async def inbox(person, **params):
    pages = [ok(await person.get("/waystate/inbox", params=params))]
    while cursor := pages[-1]["cursor"]:
        pages.append(ok(await person.get("/waystate/inbox", params=params | {"cursor": cursor})))
    return [item["entityId"] for page in pages for item in page["items"]]


async def test_the_inbox_has_what_the_caller_may_read_and_still_vote_on(guarded):
    terms, tenant = {"roles": ["director"], "except": "[data.by]", "need": 2}, uuid.uuid4().hex
    review = flow(state(*ENDS, approval=terms))
    async with (
        Person(guarded, tenant, "admin", "ROLE_ADMIN") as admin,
        Person(guarded, tenant, "d1", "director") as first,
        Person(guarded, tenant, "d2", "director") as second,
        Person(guarded, "elsewhere", "d1", "director") as stranger,
    ):
        models = [await admin.new_model(review), await admin.new_model(review)]
        hidden = await admin.new_model(review | {"read": {"roles": ["ROLE_ADMIN"]}})
        await admin.create(hidden, {"by": "x"})
        made = [await admin.create(models[n % 2], {"by": f"d{n % 3}"}) for n in range(9)]
        vote = {"type": "approve", "entityId": made[0], "comment": "fine", "user": "d2"}
        ok(await first.post("/waystate/commands", json=vote))
        refused(await first.post("/waystate/commands", json=vote), 409, "ALREADY_VOTED")
        assert await inbox(first, limit=2) == [made[n] for n in (2, 3, 5, 6, 8)]
        assert await inbox(second) == [made[n] for n in (0, 1, 3, 4, 6, 7)]
        assert await inbox(admin) == await inbox(stranger) == []
        item = ok(await second.get("/waystate/inbox"))["items"][0]
        assert item | {"since": ""} == {"entityId": made[0], "model": {"name": models[0], "version": 1}, "state": "WORK", "since": "", "votes": 1, "need": 2}  # fmt: skip
        [noted] = [one["data"] for one in await admin.audit(made[0]) if "fine" in json.dumps(one)]
        assert noted == {"state": "WORK", "user": "d1", "approves": True, "comment": "fine"}


async def test_tasks_are_for_workers_and_limits_for_admins(guarded):
    async with Person(guarded, "t", "clerk") as clerk:
        for method, path in [("POST", "work"), ("POST", f"tasks/{uuid.uuid4()}/heartbeat"), ("GET", "limits"), ("PUT", "limits/a"), ("DELETE", "limits/a")]:  # fmt: skip
            refused(await clerk.request(method, f"/waystate/{path}", json={}), 403, "FORBIDDEN")


async def test_each_kind_of_wait_has_its_metric(guarded, tag):
    async def figures():
        names = "tasks_queued", "approvals_open", "children_unstarted", "signal_waits", "timers_armed", "signals_kept", "task_retries_total"  # fmt: skip
        return [await measured(guarded, "gateway", name) for name in names]

    async with Person(guarded, tag, "admin", "ROLE_ADMIN", "ROLE_M2M") as admin:
        line = await admin.new_model(chart(OPEN={}))
        regions = {
            "PAY": task("pay", retryPolicy="quick"),
            "VOTE": state(approval={"roles": ["a", "b"]}),
            "SHIP": state(subflow={"model": line, "each": "[1, 2, 3]", "concurrent": 1}),
        }
        ways = [on("signal", "GO", "DONE", signal={"name": "go"}), internal("T", schedule={"everyMs": 10**9})]  # fmt: skip
        model = await admin.new_model(flow({"parallel": True, "states": regions, "transitions": ways}))  # fmt: skip
        before = await figures()
        await admin.create(model)
        ok(await admin.post("/waystate/commands", json={"type": "signal", "name": "early"}))
        [given] = await poll(admin)
        ok(await admin.post(f"/waystate/tasks/{given['id']}", json={"error": {"message": "no"}}))
        assert [one["attempt"] for one in await poll(admin)] == [2]
        assert [b - a for a, b in zip(before, await figures(), strict=True)] == [1, 1, 2, 1, 1, 1, 1]  # fmt: skip
