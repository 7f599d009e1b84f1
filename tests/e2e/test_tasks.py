"""Work that outlives failures: retries, error states, detached processors, the failed list."""

import asyncio
import json
import uuid

import pytest

from tests.e2e.conftest import started
from tests.support.api import eventually, ok, refused
from tests.support.definitions import APPROVAL, auto, manual, processor, simple, workflow
from tests.support.stream import joined
from waystate import Client, NotFound, Worker
from waystate.background import running

CBD = "COMMIT_BEFORE_DISPATCH"
FAILURE = {"success": False, "error": {"message": "out of stock"}}


async def request_of(stream):
    return (await stream.receive())[1]


async def new_entity(api, *processors, **transition):
    flow = workflow(A=[manual("GO", "B", *processors, **transition)], SORRY=[])
    return await api.create(await api.new_model(flow))


async def status_of(api, entity):
    inspected = await api.post("/waystate/commands", json={"type": "inspect", "entityId": entity})
    return ok(inspected)["entity"].get("status", "A")


async def test_a_retry_keeps_the_tasks_id_and_goes_to_another_worker(site, api, tag):
    entity = await new_entity(api, processor("p", tag, retryPolicy="FIXED"))
    async with joined(site.dispatchers[0], tag) as first:
        write = asyncio.create_task(api.fire(entity, "GO"))
        asked = await request_of(first)
        async with joined(site.dispatchers[-1], tag) as second:
            await first.answer(asked, **FAILURE)
            again = await request_of(second)
            await second.answer(again)
            ok(await write)
    assert again["requestId"] == asked["requestId"]
    assert await api.state(entity) == "B"


@pytest.mark.parametrize(
    ("policy", "error", "tries"),
    [
        ("quick", {}, 3),
        ("NONE", {}, 1),
        ("unheard-of", {}, 1),
        ("quick", {"retryable": False}, 1),
    ],
)
async def test_how_often_a_failing_processor_is_tried(site, api, tag, policy, error, tries):
    flow = workflow(A=[auto("GO", "B", processor("p", tag, retryPolicy=policy))])
    imported = await api.import_workflows(tag, flow)
    assert ("Waystate-Warning" in imported.headers) == (policy == "unheard-of")
    async with joined(site.dispatchers[0], tag) as stream:
        write = asyncio.create_task(api.try_create(tag))
        for _ in range(tries):
            await stream.answer(await request_of(stream), success=False, error=error)
        assert ("try 3" in refused(await write, 400, "WORKFLOW_FAILED")) == (tries == 3)


async def test_a_clients_retry_repeats_only_the_call_that_had_no_answer(site, api, tag):
    model = await api.new_model(
        workflow(A=[auto("GO", "B", processor("one", tag), processor("two", tag))])
    )
    key = {"Idempotency-Key": tag}
    async with joined(site.dispatchers[0], tag) as stream:
        write = asyncio.create_task(api.try_create(model, headers=key))
        await stream.answer(await request_of(stream), payload={"data": {"one": 1}})
        unanswered = await request_of(stream)
    refused(await write, 503, "COMPUTE_MEMBER_DISCONNECTED")
    async with joined(site.dispatchers[0], tag) as stream:
        write = asyncio.create_task(api.try_create(model, headers=key))
        await stream.answer(again := await request_of(stream))
        [entity] = ok(await write)[0]["entityIds"]
    assert (again["requestId"], entity) == (unanswered["requestId"], unanswered["entityId"])
    assert (await api.entity(entity))["data"] == {"one": 1}


async def test_an_error_state_is_entered_with_what_earlier_processors_did(site, api, tag):
    steps = processor("one", tag), processor("two", tag, retryPolicy="quick")
    entity = await new_entity(api, *steps, errorState="SORRY")
    async with joined(site.dispatchers[0], tag) as stream:
        write = asyncio.create_task(api.fire(entity, "GO"))
        await stream.answer(await request_of(stream), payload={"data": {"reserved": 7}})
        for _ in range(3):
            await stream.answer(await request_of(stream), **FAILURE)
        ok(await write)
    found = await api.entity(entity)
    assert (found["meta"]["state"], found["data"]) == ("SORRY", {"reserved": 7})
    assert "out of stock" in json.dumps(await api.audit(entity))


@pytest.mark.parametrize("succeeds", [True, False])
async def test_commit_before_dispatch(site, api, tag, succeeds):
    entity = await new_entity(api, processor("one", tag), processor("two", tag, mode=CBD))
    key = {"Idempotency-Key": tag}
    async with joined(site.dispatchers[0], tag) as stream:
        write = asyncio.create_task(api.fire(entity, "GO", headers=key))
        await stream.answer(await request_of(stream), payload={"data": {"one": 1}})
        asked = await request_of(stream)
        interim = await api.entity(entity)
        assert (interim["meta"]["state"], interim["data"]) == ("A", {"one": 1})
        assert not write.done()
        await stream.answer(asked, **({"payload": {"data": {"two": 2}}} if succeeds else FAILURE))
        response = await write
    found = await api.entity(entity)
    if succeeds:
        assert ok(response)["transactionId"] == found["meta"]["transactionId"]
        assert (found["meta"]["state"], found["data"]) == ("B", {"two": 2})
    else:
        assert "out of stock" in refused(response, 400, "WORKFLOW_FAILED")
        assert (found["meta"]["state"], found["data"]) == ("A", {"one": 1})
    assert await status_of(api, entity) == "A"
    assert (await api.fire(entity, "GO", headers=key)).json() == response.json()


async def test_an_async_result_comes_by_task_id(site, api, tag):
    entity = await new_entity(api, processor("p", tag, asyncResult=True))
    worker, tasks = Worker(tag), asyncio.Queue()

    @worker.processor("p")
    async def take(task):
        task.answer_later()
        tasks.put_nowait(task.id)

    async with running(worker.serve(site.dispatchers[0])):
        ok(await api.fire(entity, "GO"))
        task_id = await tasks.get()
        assert "waiting for" in refused(await api.fire(entity, "GO"), 409, "ENTITY_BUSY")
        assert task_id == await api.task_of(entity)
        async with Client(**(site.client_options if site.kafka else {"url": site.url})) as client:
            await client.answer(task_id, {"approved": True})
            found = await api.entity(entity)
            assert (found["meta"]["state"], found["data"]) == ("B", {"approved": True})
            with pytest.raises(NotFound):
                await client.answer(task_id, {})
    refused(await api.post(f"/waystate/tasks/{uuid.uuid4()}", json={}), 404, "TASK_NOT_FOUND")


async def test_an_async_task_outlives_its_workers_connection(site, api, tag):
    entity = await new_entity(api, processor("p", tag, asyncResult=True))
    async with joined(site.dispatchers[0], tag) as silent:
        ok(await api.fire(entity, "GO"))
        asked = await request_of(silent)
    async with joined(site.dispatchers[0], tag) as taker:
        assert (await request_of(taker))["requestId"] == asked["requestId"]
        await taker.answer(asked, later=True)
        async with joined(site.dispatchers[-1], "other") as finisher:
            await finisher.answer(asked, payload={"data": {"done": 1}})
            await api.reaches(entity, "B")


async def test_an_async_task_that_times_out_is_retried_and_then_diverted(site, api, tag):
    slow = processor("p", tag, asyncResult=True, responseTimeoutMs=50, retryPolicy="quick")
    entity = await new_entity(api, slow, errorState="SORRY")
    async with joined(site.dispatchers[0], tag) as stream:
        ok(await api.fire(entity, "GO"))
        assert len({(await request_of(stream))["requestId"] for _ in range(3)}) == 1
        await api.reaches(entity, "SORRY")


async def test_a_fault_is_listed_and_can_be_retried_or_dropped(site, api, tag):
    kept, dropped = [await new_entity(api, processor("p", tag, asyncResult=True)) for _ in "ab"]
    async with joined(site.dispatchers[0], tag) as stream:
        for entity in (kept, dropped):
            ok(await api.fire(entity, "GO", {"n": 1}))
            await stream.answer(await request_of(stream), **FAILURE)
        work, other = await api.failed_work(kept), await api.failed_work(dropped)
        assert (work["kind"], work["transition"]) == ("fault", "GO")
        assert "out of stock" in work["error"]["message"]
        first = ok(await api.get("/waystate/failed?kind=fault&limit=1"))
        second = ok(await api.get(f"/waystate/failed?limit=1&cursor={first['cursor']}"))
        assert {page["items"][0]["id"] for page in (first, second)} == {work["id"], other["id"]}
        ok(await api.post(f"/waystate/failed/{work['id']}/retry"))
        await stream.answer(await request_of(stream))
        await api.reaches(kept, "B")
    ok(await api.delete(f"/waystate/failed/{other['id']}"))
    assert (await api.state(dropped), await status_of(api, dropped)) == ("A", "A")
    for gone in (work, other):
        refused(await api.get(f"/waystate/failed/{gone['id']}"), 404, "NOT_FOUND")


async def test_a_timer_that_fails_is_listed_and_one_that_is_declined_is_not(site, api, tag):
    wanted = simple("$.ring", "EQUALS", True)
    ring = auto("RING", "B", processor("p", tag), schedule={"delayMs": 1}, criterion=wanted)
    model = await api.new_model(workflow(A=[ring]))
    async with joined(site.dispatchers[0], tag) as stream:
        declined, kept, dropped = [await api.create(model, {"ring": n > 0}) for n in range(3)]
        for _ in range(2):
            await stream.answer(await request_of(stream), **FAILURE)
        work, other = await api.failed_work(kept), await api.failed_work(dropped)
        assert (work["kind"], work["transition"], work.get("nextTry")) == ("timer", "RING", None)
        ok(await api.delete(f"/waystate/failed/{other['id']}"))
        ok(await api.post(f"/waystate/failed/{work['id']}/retry"))
        await stream.answer(await request_of(stream))
        await api.reaches(kept, "B")
    listed = (await api.get("/waystate/failed")).text
    assert [entity for entity in (declined, kept, dropped) if entity in listed] == []


async def test_a_dead_letter_can_be_corrected_and_retried(cluster, tag):
    api = cluster.api
    model = {"name": await api.new_model(APPROVAL), "version": 1}
    misspelt = {"id": tag, "type": "create", "model": model, "dta": {}}
    places = [
        f"[{s.partition}] at {s.offset}" for s in await cluster.kafka.send(misspelt, b"{secret")
    ]

    async def letters():
        items = ok(await api.get("/waystate/failed?kind=deadLetter"))["items"]
        found = [one["id"] for place in places for one in items if one["place"].endswith(place)]
        return len(found) == 2 and [f"/waystate/failed/{one}" for one in found]

    readable, unreadable = await eventually(letters)
    assert json.loads(ok(await api.get(readable))["message"]) == misspelt
    assert "secret" not in (await api.get(unreadable)).text
    assert "`dta`" in refused(await api.post(f"{readable}/retry"), 400, "BAD_REQUEST")
    corrected = {"type": "create", "model": model, "data": {}}
    assert ok(await api.post(f"{readable}/retry", json=corrected))["state"] == "NEW"
    ok(await api.delete(unreadable))
    for gone in (readable, unreadable):
        refused(await api.get(gone), 404, "NOT_FOUND")


async def test_after_a_crash_a_recorded_result_is_not_asked_for_again(request, tmp_path):
    calls, worker = [], Worker()
    for name in ("one", "two", "three"):
        worker.processor(name)(lambda task, name=name: calls.append((name, task.entity_id)))
    steps = processor("one"), processor("two"), processor("three", mode=CBD)
    async with started(request, "embedded", tmp_path) as site:
        api, [server] = site.api, site.processes
        model = await api.new_model(workflow(A=[auto("GO", "B", *steps)]))
        # It dies once "one" is recorded, and again at the commit before the dispatch.
        for point in ("after-progress", "after-commit"):
            server.stop()
            await asyncio.to_thread(server.start(WAYSTATE_CRASH_AT=point).wait_until_ready)
            async with running(worker.serve(site.dispatchers[0])):
                with pytest.raises(ConnectionError):
                    await api.on_own_connection(
                        "POST", f"/entity/JSON/{model}/1", headers="Idempotency-Key: k\r\n"
                    )
        server.wait()
        await site.start()
        async with running(worker.serve(site.dispatchers[0])):
            await api.reaches(entity := calls[0][1], "B")
    assert calls == [("one", entity), ("two", entity), ("three", entity)]
