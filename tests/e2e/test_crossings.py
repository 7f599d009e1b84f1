"""Every way to write, against every way to see."""

import json
import uuid
from contextlib import aclosing
from dataclasses import dataclass

import jsonschema_rs
import pytest

from tests.support import rpc
from tests.support.api import ok
from tests.support.definitions import auto, lifecycle, manual, workflow
from tests.support.flows import Domain, flow, go, state
from waystate import Client, Model

DATA = {"n": 1}
OPEN_TO_SHUT = workflow(OPEN=[manual("CLOSE", "SHUT")])


@dataclass
class Closed:
    """An entity that was created in OPEN, and that one more change took to SHUT."""

    model: str
    id: str
    definition: dict | None = None  # None if it cannot be planned
    transition: str = "CLOSE"


async def opened(api, definition=OPEN_TO_SHUT):
    model = await api.new_model(definition)
    return Closed(model, await api.create(model, DATA), definition)


async def over_http(site):
    entity = await opened(site.api)
    ok(await site.api.fire(entity.id, "CLOSE", DATA))
    return entity


async def by_command(site):
    entity = await opened(site.api)
    command = {"type": "transition", "entityId": entity.id, "transition": "CLOSE"}
    if site.kafka:
        await site.kafka.ask(command)
    else:
        ok(await site.api.post("/waystate/commands", json=command))
    return entity


async def over_grpc(site):
    entity = await opened(site.api)
    payload = {"entityId": entity.id, "transition": "CLOSE"}
    await rpc.call(site.dispatchers[0], "entityManage", "EntityTransitionRequest", payload)
    return entity


async def as_an_instance(site):
    domain = Domain(site.api, f"d{uuid.uuid4().hex[:8]}")
    await domain.publish("flows", "door", flow(state("OPEN", go("CLOSE", "SHUT")), state("SHUT")))
    started = await domain.start("door", DATA, key="front")
    ok(await domain.move("door", "front", "CLOSE"))
    return Closed(f"{domain.name}:door", started["id"])


async def with_the_client(site):
    entity = await opened(site.api)
    async with Client(**(site.client_options if site.kafka else {"url": site.url})) as client:
        await client.of(Model(entity.model)).transition(entity.id, "CLOSE")
    return entity


async def by_a_timer(site):
    entity = await opened(site.api, workflow(OPEN=[auto("CLOSE", "SHUT", schedule={"delayMs": 5})]))
    await site.api.reaches(entity.id, "SHUT")
    return entity


async def by_a_processor(site):
    entity = await opened(site.api)
    request = {"type": "transition", "entityId": entity.id, "transition": "CLOSE"}
    write = {"type": "write", "name": "close it", "config": {"request": request}}
    await site.api.create(await site.api.new_model(workflow(A=[auto("GO", "B", write)])))
    return entity


async def by_a_migration(site):
    entity = await opened(site.api)
    path = f"/waystate/models/{entity.model}/1/migrate"
    (await site.api.post(path, json={"states": {"OPEN": "SHUT"}})).raise_for_status()
    entity.transition = "(migration)"
    return entity


async def conforms(site, message, kind):
    described = ok(await site.api.get(f"{site.url}/asyncapi.json"))
    payload = {"$ref": f"#/components/messages/{kind}/payload"}
    return jsonschema_rs.Draft7Validator(described | payload).is_valid(message)


@pytest.mark.parametrize(
    "write",
    [
        over_http,
        by_command,
        over_grpc,
        as_an_instance,
        with_the_client,
        by_a_timer,
        by_a_processor,
        by_a_migration,
    ],
)
async def test_a_write_is_seen_everywhere(site, api, write):
    entity = await write(site)
    move = {"name": entity.transition, "from": "OPEN", "to": "SHUT"}
    of_the_model = f"/waystate/models/{entity.model}/1"

    [found] = await api.search(entity.model, lifecycle("state", "EQUALS", "SHUT"))
    assert (found["meta"]["id"], found["data"]) == (entity.id, DATA)
    transaction = found["meta"]["transactionId"]

    created, closed = await site.events(entity.model, until=lambda events: len(events) == 2)
    assert (closed["data"]["transitions"], closed["data"]["transactionId"]) == ([move], transaction)
    assert await conforms(site, closed, "event")
    async with aclosing(api.stream_events(entity.model)) as stream:
        assert [json.loads((await anext(stream))[1]) for _ in range(2)] == [created, closed]

    audited = await api.audit(entity.id, eventType="EntityChange")
    assert [one["transactionId"] for one in audited] == [created["data"]["transactionId"], transaction]  # fmt: skip
    for event in (created, closed):
        then = {"pointInTime": event["time"]}
        was = ok(await api.get(f"/entity/{entity.id}", params=then))["meta"]
        assert was["state"] == event["data"]["to"]
        assert await api.search(entity.model, lifecycle("state", "EQUALS", was["state"]), **then)

    newest, _ = ok(await api.get(f"/waystate/entities/{entity.id}/timeline"))["items"]
    assert newest["transitions"] == [move]
    figures = ok(await api.get(f"{of_the_model}/figures"))
    assert {one["state"]: one["count"] for one in figures["states"]} == {"OPEN": 0, "SHUT": 1}

    if entity.definition:
        replay = ok(await api.post(f"{of_the_model}/plan", json=entity.definition))["replay"]
        assert (replay["entities"], replay["partings"]) == (1, [])


async def test_asyncapi_describes_commands_replies_and_dead_letters(cluster, tag):
    model = {"name": await cluster.api.new_model(OPEN_TO_SHUT), "version": 1}
    create = {"type": "create", "model": model, "data": DATA}
    batch, misspelt = {"id": tag, "type": "batch", "commands": [create]}, create | {"dta": tag}
    assert await conforms(cluster, batch, "batch")
    assert not await conforms(cluster, create, "create")  # it has no id
    assert not await conforms(cluster, misspelt | {"id": "c"}, "create")
    for reply in await cluster.kafka.ask(batch, create, misspelt):
        assert await conforms(cluster, reply, "reply")
    [letter] = await cluster.kafka.first(
        1, cluster.kafka.dead_letters, lambda letter: tag in letter.get("value", "")
    )
    assert await conforms(cluster, letter, "deadLetter")
