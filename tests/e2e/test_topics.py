"""What only an installation on Kafka has: its topics."""

import asyncio
import base64
import json
import uuid

import pytest
from aiokafka import TopicPartition

from tests.support.api import eventually, ok, refused
from tests.support.definitions import APPROVAL, EVERYTHING, auto, processor, workflow
from tests.support.stream import joined
from waystate.background import running


@pytest.fixture
def site(cluster):
    return cluster


@pytest.fixture
async def model(api):
    return await api.new_model(APPROVAL)


def create(model, entity=None, **data):
    command = {"type": "create", "model": {"name": model, "version": 1}, "data": data}
    return command | ({"entityId": entity} if entity else {})


def new_id():
    return str(uuid.uuid4())


async def test_an_entitys_whole_life_in_commands(site, api, tag):
    entity = new_id()
    replies = await site.kafka.ask(
        {"type": "importWorkflows", "model": {"name": tag, "version": 1}, "data": APPROVAL}
    )
    assert replies[0]["ok"] is True
    replies = await site.kafka.ask(
        create(tag, entity, n=1) | {"id": f"{tag}-1"},
        {"id": f"{tag}-2", "type": "transition", "entityId": entity, "transition": "NOPE"},
        {"type": "update", "entityId": entity, "transition": "APPROVE", "data": {"n": 2}},
        {"type": "transition", "entityId": entity.upper(), "transition": "REOPEN"},
        {"type": "update", "entityId": entity, "ifMatch": new_id(), "data": {}},
        create(tag, entity),
        key=entity,
    )
    assert replies[0] == {
        "commandId": f"{tag}-1",
        "ok": True,
        "entityId": entity,
        "state": "NEW",
        "version": 1,
        "transactionId": replies[0]["transactionId"],
    }
    message = replies[1]["error"]["message"]
    assert replies[1] == {
        "commandId": f"{tag}-2",
        "ok": False,
        "error": {"code": "TRANSITION_NOT_FOUND", "message": message, "retryable": False},
    }
    assert [(r["state"], r["version"]) for r in replies[2:4]] == [("APPROVED", 2), ("NEW", 3)]
    assert [r["error"]["code"] for r in replies[4:]] == ["CONFLICT", "ENTITY_EXISTS"]
    assert (await api.entity(entity))["data"] == {"n": 2}
    await site.kafka.ask({"type": "delete", "entityId": entity})
    refused(await api.get(f"/entity/{entity}"), 404, "ENTITY_NOT_FOUND")


async def test_commands_for_one_entity_run_in_the_partitions_order(site, api, model):
    entity = new_id()
    updates = [{"type": "update", "entityId": entity, "data": {"n": n}} for n in range(1, 100)]
    await site.kafka.ask(create(model, entity, n=0), *updates, key=entity)
    events = await site.events(model, until=lambda events: len(events) == 100)
    assert [(e["data"]["version"], e["data"]["entity"]["n"]) for e in events] == [
        (n + 1, n) for n in range(100)
    ]


async def test_engines_that_race_for_an_entity_lose_and_double_nothing(site, api, model):
    entity = await api.create(model)
    same = {"id": new_id(), "type": "update", "entityId": entity, "data": {"same": True}}
    others = [{"type": "update", "entityId": entity, "data": {"n": n}} for n in range(10)]
    replies = await asyncio.gather(*(site.kafka.ask(same, *others, partition=p) for p in range(8)))
    assert len({json.dumps(each[0]) for each in replies}) == 1
    versions = {reply["version"] for each in replies for reply in each}
    assert versions == set(range(2, 83))


async def test_a_batch_is_all_or_nothing(site, api, model):
    first, second = await api.create(model), new_id()
    members = [
        {"type": "transition", "entityId": first, "transition": "APPROVE"},
        create(model, second),
        {"type": "transition", "entityId": second, "transition": "APPROVE"},
    ]
    wrong = {"type": "transition", "entityId": first, "transition": "APPROVE"}
    [reply] = await site.kafka.ask({"type": "batch", "commands": [*members, wrong]})
    assert reply["error"]["message"].startswith("commands[3]: ")
    assert [e["meta"]["state"] for e in await api.search(model, EVERYTHING)] == ["NEW"]

    [reply] = await site.kafka.ask({"type": "batch", "commands": members})
    assert reply["results"] == [
        {"entityId": first, "state": "APPROVED", "version": 2},
        {"entityId": second, "state": "NEW", "version": 1},
        {"entityId": second, "state": "APPROVED", "version": 2},
    ]
    found = await api.search(model, EVERYTHING)
    assert [e["meta"]["transactionId"] for e in found] == [reply["transactionId"]] * 2


async def test_what_cannot_be_read_is_a_dead_letter_and_blocks_nothing(site, api, model, tag):
    kafka, replies = site.kafka, await site.kafka.new_topic()
    good = create(model) | {"id": new_id()}
    bad = [
        (b"{not json", "line 1, column 2"),
        (None, "empty"),
        (b"\x80\x81", "UTF-8"),
        (b"[" * 200_000, "array"),
        (json.dumps(good).encode()[:-1] + b',"data":' + b"[" * 200_000, "over 100 levels"),
        (create(model), "$.id is missing"),
        (good | {"type": "explode"}, "$.type"),
        (good | {"entityId": "17", "replyTo": replies}, "$.entityId must be a UUID"),
        (good | {"ifmatch": "x"}, "ifmatch"),
        (good | {"tenant": "a\0b"}, "$.tenant"),
        (good | {"data": {"a": "x" * 11_000_000}}, "10 MiB"),
        (good | {"replyTo": kafka.commands}, "own topic"),
        (good | {"replyTo": "no such topic"}, "$.replyTo"),
    ]
    await kafka.send(*(message for message, _ in bad), key=tag)
    [reply] = await kafka.ask(good, key=tag)
    assert reply["ok"] is True
    assert len(await api.search(model, EVERYTHING)) == 1

    letters = await kafka.first(len(bad), kafka.dead_letters, lambda letter: letter["key"] == tag)
    letters.sort(key=lambda letter: letter["offset"])
    for letter, (_, named) in zip(letters, bad, strict=True):
        assert named in letter["reason"]
    assert letters[0]["value"] == "{not json"
    assert base64.b64decode(letters[2]["valueBase64"]) == b"\x80\x81"
    [told] = await kafka.first(1, replies)
    assert (told["commandId"], told["error"]["code"]) == (good["id"], "BAD_REQUEST")


async def test_offsets_advance_only_past_finished_commands(site, api, model, tag):
    kafka = site.kafka
    slow = await api.new_model(workflow(A=[auto("GO", "B", processor("p", tag))]))

    async def committed():
        offsets = await (await kafka.admin()).list_consumer_group_offsets(f"{kafka.prefix}.engines")
        return offsets[TopicPartition(kafka.commands, 0)].offset

    async def reaches(offset):
        async def reached():
            return await committed() >= offset

        await eventually(reached)

    async with joined(site.dispatchers[0], tag) as stream:
        messages = [create(name) | {"id": new_id()} for name in (model, slow)]
        _, held = await kafka.send(*messages, partition=0)
        _, request = await stream.receive()
        await kafka.ask(create(model), partition=0)
        await reaches(held.offset)
        await asyncio.sleep(1.2)
        assert await committed() == held.offset
        await stream.answer(request)
        await reaches(held.offset + 2)


async def test_a_tenant_sees_nothing_of_another(site, api, model, tag):
    entity, theirs = new_id(), {"tenant": "acme"}
    [reply] = await site.kafka.ask(create(model) | theirs)
    assert reply["error"]["code"] == "MODEL_NOT_FOUND"
    secret = {"model": {"name": model, "version": 1}, "data": workflow("secret", A=[])}
    await site.kafka.ask({"type": "importWorkflows"} | secret | theirs)
    [reply] = await site.kafka.ask(create(model, entity) | theirs | {"id": tag})
    assert reply["ok"] is True
    [event] = await site.events(model, until=bool)
    assert event["data"]["tenant"] == "acme"

    for path in (f"/entity/{entity}", f"/audit/entity/{entity}"):
        refused(await api.get(path), 404, "ENTITY_NOT_FOUND")
    refused(await api.delete(f"/entity/{entity}"), 404, "ENTITY_NOT_FOUND")
    assert await api.search(model, EVERYTHING) == []
    assert "secret" not in (await api.get(f"/model/{model}/1/workflow/export")).text
    [own] = ok(await api.try_create(model, headers={"Idempotency-Key": tag}))[0]["entityIds"]
    stream = api.stream_events(model)
    assert json.loads((await anext(stream))[1])["subject"] == own
    await stream.aclose()


async def test_a_worker_gets_no_task_of_another_tenant(site, tag):
    theirs = {"tenant": "acme"}
    flow = workflow(A=[auto("GO", "B", processor("p", tag))])
    key = {"name": tag, "version": 1}
    await site.kafka.ask({"type": "importWorkflows", "model": key, "data": flow} | theirs)
    async with joined(site.dispatchers[0], tag) as ours, running(ours.accept_everything()):
        [reply] = await site.kafka.ask(create(tag) | theirs)
    assert reply["error"]["code"] == "NO_COMPUTE_MEMBER_FOR_TAG"
