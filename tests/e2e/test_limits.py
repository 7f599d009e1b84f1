"""Overload is refused quickly, and harms no other tenant."""

import asyncio
import base64
import json
import resource
from contextlib import AsyncExitStack

import psutil
import pytest

from tests.e2e.conftest import started
from tests.support.api import Api, eventually, ok, refused
from tests.support.definitions import APPROVAL, EVERYTHING, auto, manual, processor, workflow
from tests.support.stream import joined
from tests.support.tokens import Signer
from waystate import Worker
from waystate.background import running

MIB = 2**20


def too_many(response):
    assert response.headers["Retry-After"] == "1"
    return refused(response, 429, "TOO_MANY_REQUESTS")


async def test_a_tenant_at_its_limits_leaves_another_served(request, tmp_path):
    signer = Signer("cyoda")
    env = {"WAYSTATE_JWT_SIGNING_KEY": base64.b64encode(signer.pem.encode()).decode()}
    options = ("--auth", "jwt", "--max-requests", "20", "--max-subscribers", "2")
    async with (
        started(request, "embedded", tmp_path, options=options, env=env) as site,
        Api(site.url) as other,
        AsyncExitStack() as streams,
    ):
        api, token = site.api, f"Bearer {signer.token('loud')}"
        api.headers["Authorization"] = token
        other.headers["Authorization"] = f"Bearer {signer.token('quiet')}"
        for _ in range(2):
            await streams.enter_async_context(api.stream("GET", "/waystate/events"))
        assert "2 event streams" in too_many(await api.get("/waystate/events"))

        model = await api.new_model(workflow(A=[auto("GO", "B", processor("p"))]))
        async with joined(site.dispatchers[0], metadata=[("authorization", token)]) as stream:
            writes = asyncio.gather(*(api.create(model) for _ in range(20)))
            held = [(await stream.receive())[1] for _ in range(20)]
            assert "20 requests" in too_many(await api.try_create(model))
            await other.create(await other.new_model(APPROVAL))
            ok(await api.get("/health"))
            for asked in held:
                await stream.answer(asked)
            await writes
        ok(await api.get("/model/"))


async def test_the_queue_for_one_entity_is_bounded(embedded, tag):
    api = embedded.api
    model = await api.new_model(workflow(A=[manual("GO", "A", processor("p", tag))]))
    entity = await api.create(model)
    async with joined(embedded.dispatchers[0], tag) as stream:
        first = asyncio.create_task(api.fire(entity, "GO"))
        _, asked = await stream.receive()
        path = f"/entity/JSON/{entity}"
        rest = [asyncio.create_task(api.on_own_connection("PUT", path)) for _ in range(510)]
        await eventually(lambda: sum(write.done() for write in rest) == 11)
        assert "500 commands" in too_many(await api.fire(entity, "GO"))
        await api.create(model)
        await stream.answer(asked)
        ok(await first)
        assert [status for status, _ in await asyncio.gather(*rest)].count(200) == 499


async def test_bodies_under_way_are_bounded(embedded):
    api, writers = embedded.api, []
    model = await api.new_model(APPROVAL)
    head = f"POST /api/entity/JSON/{model}/1 HTTP/1.1\r\nContent-Length: {8 * MIB}\r\n\r\n"
    for _ in range(16):
        _, writer = await asyncio.open_connection(api.base_url.host, api.base_url.port)
        writer.write(head.encode())
        writers.append(writer)
    await api.create(model)
    assert "128 MiB" in too_many(await api.try_create(model, {"a": "x" * MIB}))
    for writer in writers:
        writer.close()
        await writer.wait_closed()
    await api.create(model)
    await api.create(model, {"a": "x" * MIB})


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="it needs Linux's prlimit")
async def test_a_full_disk_refuses_writes_keeps_reads_and_recovers(request, tmp_path):
    async with started(request, "embedded", tmp_path) as site:
        api, server, stored = site.api, psutil.Process(site.processes[0].pid), []
        model = await api.new_model(APPROVAL)
        server.rlimit(resource.RLIMIT_FSIZE, (2 * MIB, resource.RLIM_INFINITY))
        while (response := await api.try_create(model, {"a": "x" * 100_000})).is_success:
            stored += response.json()[0]["entityIds"]
        assert "disk is full" in refused(response, 503, "UNAVAILABLE")
        assert {await api.state(entity) for entity in stored} == {"NEW"}
        server.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        stored.append(await api.create(model))
        assert [found["meta"]["id"] for found in await api.search(model, EVERYTHING)] == stored


async def test_the_largest_entity_passes_through_a_worker_to_the_events(site, api, tag):
    worker, size = Worker(tag), 10 * MIB - len('{"a":""}')
    worker.processor("p")(lambda task: {"a": task.data["a"].upper()})
    steps = processor("p", tag), processor("p", tag, mode="COMMIT_BEFORE_DISPATCH")
    model = await api.new_model(workflow(A=[auto("GO", "B", *steps)]))
    body = json.dumps({"a": "x" * size}, separators=(",", ":"))
    async with running(worker.serve(site.dispatchers[0])):
        [entity] = ok(await api.post(f"/entity/JSON/{model}/1", content=body))[0]["entityIds"]
    *_, event = await site.events(model, until=lambda events: events[-1]["data"]["to"] == "B")
    is_whole = event["data"]["entity"] == (await api.entity(entity))["data"] == {"a": "X" * size}
    assert is_whole
