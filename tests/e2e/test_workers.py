import asyncio
from contextlib import AsyncExitStack
from decimal import Decimal

import grpc
import pytest

from tests.e2e.test_entities import EXACT
from tests.support.api import eventually, ok, refused
from tests.support.definitions import APPROVAL, auto, function, group, manual, processor, workflow
from tests.support.stream import connected, joined
from waystate import Worker
from waystate.background import running


async def waiting_to_go(api, *processors, data=None):
    """An entity in state A, whose transition GO has these processors."""
    return await api.create(await api.new_model(workflow(A=[manual("GO", "B", *processors)])), data)


async def test_python_functions_process_and_decide(site, api, tag):
    worker, seen = Worker(tags=[tag, "spare"]), []

    @worker.processor("tax")
    def tax(task):
        seen.append(task)
        task.data["tax"] = task.data["net"] * Decimal("0.2")

    @worker.processor("total")
    async def total(task):
        return {"total": task.data["net"] + task.data["tax"]}

    @worker.criterion("is-small")
    def is_small(task):
        return task.data["total"] < 100

    price = auto("PRICE", "B", processor("tax", tag, context="vat"), processor("total", tag))
    small = auto("SMALL", "C", criterion=group("AND", function("is-small", tag)))
    model = await api.new_model(workflow(A=[price], B=[small]))
    async with running(worker.serve(site.dispatchers[-1])):
        cheap, dear = await api.create(model, {"net": 0.1}), await api.create(model, {"net": 90})
    read = await api.entity(cheap)
    assert (read["data"], read["meta"]["state"]) == ({"total": 0.12}, "C")
    assert await api.state(dear) == "B"
    task = seen[0]
    assert (task.entity_id, task.transaction_id) == (cheap, read["meta"]["transactionId"])
    assert (task.workflow, task.transition, task.state) == ("flow", "PRICE", "A")
    assert task.parameters == "vat"


async def test_a_python_worker_keeps_every_digit(site, api, tag):
    worker = Worker(tag)
    worker.processor("p")(lambda task: task.data | {"seen": True})
    entity = await waiting_to_go(api, processor("p", tag))
    async with running(worker.serve(site.dispatchers[0])):
        ok(await api.put(f"/entity/JSON/{entity}/GO", content=EXACT))
    read = (await api.get(f"/entity/{entity}")).content
    assert EXACT.partition(b'"text"')[0] in read
    assert b'"seen":true' in read


@pytest.mark.parametrize("mode", ["SYNC", "ASYNC_SAME_TX"])
async def test_a_failed_processor_leaves_state_and_data(site, api, tag, mode):
    worker = Worker(tag)
    worker.processor("change")(lambda _: {"changed": True})
    worker.processor("fail")(lambda task: task.data["missing"])
    entity = await waiting_to_go(api, processor("change", tag), processor("fail", tag, mode=mode))
    before = await api.entity(entity)
    async with running(worker.serve(site.dispatchers[0])):
        detail = refused(await api.fire(entity, "GO", {"n": 2}), 400, "WORKFLOW_FAILED")
    assert "KeyError: 'missing'" in detail
    assert await api.entity(entity) == before
    assert (await api.audit(entity))[-2]["data"]["error"] == "KeyError: 'missing'"


async def test_async_new_tx_neither_changes_nor_fails_a_transition(site, api, tag):
    worker = Worker(tag)
    worker.processor("change")(lambda _: {"changed": True})
    steps = [processor(name, tag, mode="ASYNC_NEW_TX") for name in ("unknown", "change")]
    entity = await waiting_to_go(api, *steps)
    async with running(worker.serve(site.dispatchers[0])):
        ok(await api.fire(entity, "GO", {"n": 2}))
    read = await api.entity(entity)
    assert (read["data"], read["meta"]["state"]) == ({"n": 2}, "B")


async def test_the_stream_carries_cyodas_messages(site, api, tag):
    go = manual("GO", "B", processor("p", tag, context="c"), criterion=function("c", tag))
    model = await api.new_model(workflow(A=[go]))
    entity = await api.create(model)
    async with joined(site.dispatchers[0], tag) as stream:
        assert stream.greeting["joinedLegalEntityId"] == "default-tenant"
        write = asyncio.create_task(api.fire(entity, "GO", {"n": 1}))
        kind, request = await stream.receive()
        assert (kind, request["criteriaName"]) == ("EntityCriteriaCalculationRequest", "c")
        assert request["target"] == "TRANSITION"
        await stream.answer(request, matches=True)
        kind, request = await stream.receive()
        await stream.answer(request, payload={"data": {"n": 2}})
        transaction = ok(await write)["transactionId"]
    assert kind == "EntityProcessorCalculationRequest"
    payload = request.pop("payload")
    assert request == {
        "id": request["requestId"],
        "requestId": request["requestId"],
        "success": True,
        "entityId": entity,
        "processorId": "p",
        "processorName": "p",
        "workflow": {"id": "flow", "name": "flow"},
        "transition": {"id": "GO", "name": "GO", "stateFrom": "A", "stateTo": "B"},
        "transactionId": transaction,
        "parameters": "c",
    }
    assert (payload["data"], payload["meta"]["modelKey"]["name"]) == ({"n": 1}, model)
    assert (await api.entity(entity))["data"] == {"n": 2}


async def test_a_bad_response_fails_the_task_and_not_the_stream(site, api, tag):
    entity = await waiting_to_go(api, processor("p", tag, attachEntity=False))
    async with joined(site.dispatchers[0], tag) as stream:
        for response, named in [
            ({}, "success"),
            ({"success": False, "error": {"message": "no stock"}}, "no stock"),
            ({"success": "yes"}, "$.success"),
            ({"success": True, "payload": {"data": [1]}}, "must be a JSON object"),
        ]:
            write = asyncio.create_task(api.fire(entity, "GO"))
            _, request = await stream.receive()
            assert "payload" not in request
            await stream.send("EntityProcessorCalculationResponse", "not JSON")
            await stream.send(
                "EntityProcessorCalculationResponse", {"requestId": request["requestId"]} | response
            )
            assert named in refused(await write, 400, "WORKFLOW_FAILED")


async def test_a_stream_starts_with_a_join_to_its_own_tenant(site):
    for kind, payload, status in [
        ("EventAckResponse", {}, "INVALID_ARGUMENT"),
        ("CalculationMemberJoinEvent", {"tags": "a"}, "INVALID_ARGUMENT"),
        ("CalculationMemberJoinEvent", {"joinedLegalEntityId": "other"}, "PERMISSION_DENIED"),
    ]:
        async with connected(site.dispatchers[0]) as stream:
            await stream.send(kind, payload)
            with pytest.raises(grpc.aio.AioRpcError) as ended:
                await stream.receive()
            assert ended.value.code().name == status


async def test_a_worker_needs_all_the_tags_and_a_retry_finds_one(site, api, tag):
    entity = await waiting_to_go(api, processor("p", f"{tag}, gpu"))
    key = {"headers": {"Idempotency-Key": tag}}
    async with joined(site.dispatchers[0], tag) as partly, running(partly.accept_everything()):
        response = await api.fire(entity, "GO", **key)
    assert tag in refused(response, 503, "NO_COMPUTE_MEMBER_FOR_TAG")
    assert response.json()["properties"]["retryable"] is True

    retry = asyncio.create_task(api.fire(entity, "GO", **key))
    await asyncio.sleep(0.3)
    async with joined(site.dispatchers[0], "gpu", tag) as late, running(late.accept_everything()):
        done = ok(await retry)
    assert ok(await api.fire(entity, "GO", **key)) == done


async def test_a_stale_etag_is_refused_before_any_processor(api, tag):
    entity = await waiting_to_go(api, processor("p", tag))
    refused(await api.fire(entity, "GO", headers={"If-Match": "old"}), 412, "CONFLICT")


async def test_a_task_times_out_and_its_late_answer_is_dropped(site, api, tag):
    entity = await waiting_to_go(api, processor("p", tag, responseTimeoutMs=300))
    async with joined(site.dispatchers[0], tag) as stream:
        assert "timed out after 300 ms" in refused(
            await api.fire(entity, "GO"), 400, "WORKFLOW_FAILED"
        )
        await stream.answer((await stream.receive())[1])
        assert await api.state(entity) == "A"


async def test_a_worker_that_leaves_fails_its_task(site, api, tag):
    entity = await waiting_to_go(api, processor("p", tag))
    async with joined(site.dispatchers[0], tag) as stream:
        write = asyncio.create_task(api.fire(entity, "GO"))
        await stream.receive()
    refused(await write, 503, "COMPUTE_MEMBER_DISCONNECTED")
    assert await api.state(entity) == "A"


async def test_a_silent_worker_is_dropped_and_one_that_answers_keep_alives_stays(site, api, tag):
    entity = await waiting_to_go(api, processor("p", tag))
    async with (
        joined(site.dispatchers[0], f"{tag}-alive") as alive,
        joined(site.dispatchers[0], tag, answers_keep_alives=False) as silent,
    ):
        refused(await api.fire(entity, "GO"), 503, "COMPUTE_MEMBER_DISCONNECTED")
        assert await silent.call.code() is grpc.StatusCode.DEADLINE_EXCEEDED
        await eventually(lambda: alive.keep_alives >= 4)
        assert not alive.call.done()


async def test_tasks_go_to_the_least_busy_worker_on_any_dispatcher(site, api, tag):
    model = await api.new_model(workflow(A=[auto("GO", "B", processor("p", tag))]))
    async with AsyncExitStack() as stack:
        busy = await stack.enter_async_context(joined(site.dispatchers[0], tag))
        stuck = [asyncio.create_task(api.create(model)) for _ in range(3)]
        held = [(await busy.receive())[1] for _ in stuck]
        idle = await stack.enter_async_context(joined(site.dispatchers[-1], tag))
        await asyncio.sleep(2)  # every engine has then had a roster with the three tasks
        for _ in range(6):
            write = asyncio.create_task(api.create(model))
            await idle.answer((await idle.receive())[1])
            await write
        for request in held:
            await busy.answer(request)
        assert len(set(await asyncio.gather(*stuck))) == 3


async def test_a_thousand_entities_wait_on_a_slow_worker_while_others_move(site, api, tag):
    worker, waiting, release = Worker(tag), [], asyncio.Event()
    worker.processor("quick")(lambda _: None)

    @worker.processor("slow")
    async def slow(task):
        waiting.append(task.entity_id)
        await release.wait()

    slowly = processor("slow", tag, responseTimeoutMs=120_000)
    model = await api.new_model(workflow(A=[auto("GO", "B", slowly)]))
    async with running(worker.serve(site.dispatchers[0])):
        ok(await api.fire(await waiting_to_go(api, processor("quick", tag)), "GO"))
        path = f"/entity/JSON/{model}/1"
        stuck = asyncio.gather(*(api.on_own_connection("POST", path) for _ in range(1000)))
        await eventually(lambda: len(waiting) == 1000)

        plain = await api.new_model(APPROVAL)
        for _ in range(20):  # enough to reach every partition
            entity = await api.create(plain)
            ok(await api.fire(entity, "APPROVE"))
            assert await api.state(entity) == "APPROVED"
        ok(await api.fire(await waiting_to_go(api, processor("quick", tag)), "GO"))
        assert not stuck.done()
        release.set()
        assert {status for status, _ in await stuck} == {200}


async def test_a_module_runs_in_the_engines_process(site, api):
    stamps = [processor("stamp", "in-process"), processor("stamp", "any", type="internalized")]
    large = auto("LARGE", "B", *stamps, criterion=function("is-large", "in-process"))
    model = await api.new_model(workflow(A=[large]))
    assert await api.state(await api.create(model, {"amount": 100})) == "A"
    data = (await api.entity(await api.create(model, {"amount": 101})))["data"]
    assert data["pid"] in {process.pid for process in site.having("engine")}

    entity = await waiting_to_go(api, processor("absent", type="internalized"))
    assert "--app" in refused(await api.fire(entity, "GO"), 400, "WORKFLOW_FAILED")
