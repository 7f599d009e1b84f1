import asyncio
import json
import uuid

import pytest

from tests.support.api import ok, refused
from tests.support.definitions import (
    APPROVAL,
    EVERYTHING,
    auto,
    function,
    lifecycle,
    manual,
    simple,
    workflow,
)

EXACT = (
    b'{"big":123456789012345678901234567890,"price":1.10,"tiny":1e-7,"pi":3.14159265358979323846,'
    b'"zero":-0.0,"text":"\\u0000 \\u00e9 \xf0\x9f\x98\x80\xe2\x80\xa8","z":1,"a":[]}'
)


@pytest.fixture
async def model(api):
    return await api.new_model(APPROVAL)


async def test_a_created_entity_is_read_in_its_envelope(api, model):
    response = await api.try_create(model, {"n": 1})
    [transaction] = ok(response)
    [entity] = transaction["entityIds"]
    read = await api.get(f"/entity/{entity}")
    created = read.json()["meta"]["creationDate"]
    assert ok(read) == {
        "type": "ENTITY",
        "data": {"n": 1},
        "meta": {
            "id": entity,
            "modelKey": {"name": model, "version": 1},
            "state": "NEW",
            "creationDate": created,
            "lastUpdateTime": created,
            "transactionId": transaction["transactionId"],
            "transitionForLatestSave": "loopback",
        },
    }
    assert read.headers["ETag"] == response.headers["ETag"] == f'"{transaction["transactionId"]}"'


async def test_data_comes_back_digit_for_digit(api, model):
    [entity] = ok(await api.post(f"/entity/JSON/{model}/1", content=EXACT))[0]["entityIds"]
    assert EXACT in (await api.get(f"/entity/{entity}")).content
    assert EXACT in (await api.get(f"/entity/{model}/1")).content
    assert EXACT in (await api.post(f"/search/direct/{model}/1", json=EVERYTHING)).content


async def test_if_none_match_gives_304_until_the_entity_changes(api, model):
    entity = await api.create(model)
    etag = (await api.get(f"/entity/{entity}")).headers["ETag"]
    await api.fire(entity, "NOPE")
    for known in (etag, f'"other", W/{etag}', "*"):
        response = await api.get(f"/entity/{entity}", headers={"If-None-Match": known})
        assert (response.status_code, response.content, response.headers["ETag"]) == (
            304,
            b"",
            etag,
        )
    ok(await api.fire(entity, "APPROVE"))
    assert ok(await api.get(f"/entity/{entity}", headers={"If-None-Match": etag}))


async def test_of_writers_with_one_etag_one_wins(api, model):
    entity = await api.create(model)
    etag = (await api.get(f"/entity/{entity}")).headers["ETag"]
    responses = await asyncio.gather(
        *(
            api.put(f"/entity/JSON/{entity}", json={"n": n}, headers={"If-Match": form})
            for n, form in enumerate([etag, etag.strip('"')] * 4)
        )
    )
    [winner] = [n for n, response in enumerate(responses) if response.status_code == 200]
    for loser in responses[:winner] + responses[winner + 1 :]:
        refused(loser, 412, "CONFLICT")
    assert (await api.entity(entity))["data"] == {"n": winner}
    refused(await api.delete(f"/entity/{entity}", headers={"If-Match": etag}), 412, "CONFLICT")


async def test_an_update_replaces_the_data_and_cascades(api):
    ready = auto("READY", "B", criterion=simple("$.ready", "EQUALS", True))
    entity = await api.create(await api.new_model(workflow(A=[ready])), {"old": 1})
    written = ok(await api.put(f"/entity/JSON/{entity}", json={"ready": True}))
    read = await api.entity(entity)
    assert written == {"transactionId": read["meta"]["transactionId"], "entityIds": [entity]}
    assert (read["data"], read["meta"]["state"]) == ({"ready": True}, "B")


async def test_a_deleted_entity_is_gone_and_its_audit_stays(api, model):
    entity = await api.create(model)
    deleted = ok(await api.delete(f"/entity/{entity}"))
    assert deleted.keys() == {"id", "modelKey", "transactionId"}
    assert (deleted["id"], deleted["modelKey"]) == (entity, {"name": model, "version": 1})
    for response in (
        await api.get(f"/entity/{entity}"),
        await api.fire(entity, "APPROVE"),
        await api.delete(f"/entity/{entity}"),
        await api.get(f"/audit/entity/{uuid.uuid4()}"),
    ):
        refused(response, 404, "ENTITY_NOT_FOUND")
    assert await api.search(model, EVERYTHING) == []
    changes = await api.audit(entity, eventType="EntityChange")
    assert [change["changeType"] for change in changes] == ["CREATED", "DELETED"]


async def test_a_write_under_one_key_takes_effect_once(api, model):
    def key(name):
        return {"headers": {"Idempotency-Key": f"{model}-{name}"}}

    creates = await asyncio.gather(*(api.try_create(model, {"n": 1}, **key("c")) for _ in range(8)))
    assert len({response.content for response in creates}) == 1
    [entity] = ok(creates[0])[0]["entityIds"]
    assert len(await api.search(model, EVERYTHING)) == 1
    refused(await api.try_create(model, {"n": 2}, **key("c")), 409, "IDEMPOTENCY_CONFLICT")

    too_early = await api.fire(entity, "REOPEN", **key("r"))
    approved = ok(await api.fire(entity, "APPROVE", **key("a")))
    assert ok(await api.fire(entity, "APPROVE", **key("a"))) == approved
    assert (await api.fire(entity, "REOPEN", **key("r"))).content == too_early.content

    deleted = ok(await api.delete(f"/entity/{entity}", **key("d")))
    assert ok(await api.delete(f"/entity/{entity}", **key("d"))) == deleted
    assert len(await api.audit(entity, eventType="EntityChange")) == 3

    url = f"/model/{model}/1/workflow/import"
    ok(await api.post(url, json=workflow(FIRST=[]), **key("i")))
    ok(await api.post(url, json=workflow(SECOND=[])))
    ok(await api.post(url, json=workflow(FIRST=[]), **key("i")))
    assert "SECOND" in (await api.get(f"/model/{model}/1/workflow/export")).text


async def test_a_read_sees_the_write_before_it(api, model):
    async def write_and_read(client):
        entity = await api.create(model)
        for n in range(15):
            mark = f"{client}-{n}"
            ok(await api.put(f"/entity/JSON/{entity}", json={"mark": mark}))
            if n % 2:
                assert (await api.entity(entity))["data"] == {"mark": mark}
            else:
                assert len(await api.search(model, simple("$.mark", "EQUALS", mark))) == 1

    await asyncio.gather(*map(write_and_read, range(6)))


async def test_an_array_creates_all_or_none(api):
    spin = auto("spin", "A", criterion=simple("$.bad", "NOT_NULL"))
    model = await api.new_model(workflow(A=[spin]))
    response = await api.try_create(model, [{"n": 1}, {"bad": 1}])
    assert "commands[1]" in refused(response, 400, "WORKFLOW_FAILED")
    assert await api.search(model, EVERYTHING) == []
    [transaction] = ok(await api.try_create(model, [{"n": 1}, {"n": 2}]))
    read = [await api.entity(entity) for entity in transaction["entityIds"]]
    assert [entity["data"] for entity in read] == [{"n": 1}, {"n": 2}]


async def test_lists_and_searches_page_by_id(api, model):
    ids = ok(await api.try_create(model, [{"n": n} for n in range(450)]))[0]["entityIds"]
    await api.create(await api.new_model(APPROVAL))

    async def page(**params):
        return [e["meta"]["id"] for e in ok(await api.get(f"/entity/{model}/1", params=params))]

    assert await page() == sorted(ids)[:20]
    assert await page(pageSize=220, pageNumber=1) == sorted(ids)[220:440]
    assert await page(pageSize=220, pageNumber=3) == []
    found = await api.search(model, simple("$.n", "GREATER_OR_EQUAL", "190"))
    assert sorted(entity["data"]["n"] for entity in found) == list(range(190, 450))
    assert "modelKey" not in found[0]["meta"]
    assert len(await api.search(model, EVERYTHING, limit=201)) == 201

    ok(await api.fire(ids[7], "APPROVE"))
    for field, value in [("state", "APPROVED"), ("previousTransition", "APPROVE")]:
        [entity] = await api.search(model, lifecycle(field, "EQUALS", value))
        assert entity["meta"]["id"] == ids[7]


async def test_a_search_refuses_what_it_cannot_answer(api, model):
    url = f"/search/direct/{model}/1"
    for condition, named in [
        ({}, '"type" is missing'),
        (simple("$.a", "SIMILAR", 1), "$.operatorType"),
        (function("f"), '"f"'),
    ]:
        assert named in refused(await api.post(url, json=condition), 400, "BAD_REQUEST")


async def test_the_audit_has_each_run_under_its_transaction(api):
    never = auto("NEVER", "X", criterion=simple("$.n", "EQUALS", 0))
    model = await api.new_model(workflow(A=[never, auto("ON", "B")], B=[manual("GO", "C")]))
    [created] = ok(await api.try_create(model, {"n": 1}))
    [entity] = created["entityIds"]
    await api.fire(entity, "NOPE")
    moved = ok(await api.fire(entity, "GO"))

    async def trail(**params):
        return [
            (i.get("eventType") or i["changeType"], i.get("state"))
            for i in await api.audit(entity, **params)
        ]

    assert await trail(transactionId=created["transactionId"]) == [
        ("STATE_MACHINE_START", None),
        ("WORKFLOW_FOUND", None),
        ("TRANSITION_NOT_MATCH_CRITERION", "A"),
        ("TRANSITION_MAKE", "A"),
        ("STATE_MACHINE_FINISH", "B"),
        ("CREATED", None),
    ]
    assert (await trail())[6:8] == [("STATE_MACHINE_START", "B"), ("TRANSITION_NOT_FOUND", "B")]
    finished = f"/audit/entity/{entity}/workflow/{moved['transactionId']}/finished"
    assert ok(await api.get(finished))["state"] == "C"

    everything = await api.audit(entity)
    border = everything[6]["utcTime"]
    assert await api.audit(entity, toUtcTime=border) == everything[:6]
    assert await api.audit(entity, fromUtcTime=border) == everything[6:]
    paged, params = [], {"limit": 5}
    while True:
        page = ok(await api.get(f"/audit/entity/{entity}", params=params))
        paged += page["items"]
        if not page["pagination"]["hasNext"]:
            break
        params["cursor"] = page["pagination"]["nextCursor"]
    assert paged == everything[::-1]


async def test_every_change_is_an_event_in_order(site, api, model):
    [created] = ok(await api.try_create(model, {"n": 1}, headers={"Idempotency-Key": model}))
    [entity] = created["entityIds"]
    await api.fire(entity, "NOPE")
    ok(await api.fire(entity, "APPROVE", {"n": 2}))
    ok(await api.delete(f"/entity/{entity}"))
    first, second, third = await site.events(model, until=lambda events: len(events) == 3)
    assert first == {
        "specversion": "1.0",
        "id": f"{entity}:1",
        "source": "/waystate/default-tenant",
        "type": "waystate.entity.created",
        "subject": entity,
        "time": first["time"],
        "datacontenttype": "application/json",
        "data": {
            "tenant": "default-tenant",
            "model": {"name": model, "version": 1},
            "entityId": entity,
            "version": 1,
            "transactionId": created["transactionId"],
            "commandId": model,
            "from": None,
            "to": "NEW",
            "transitions": [],
            "effects": [],
            "entity": {"n": 1},
        },
    }
    assert second["data"]["transitions"] == [{"name": "APPROVE", "from": "NEW", "to": "APPROVED"}]
    assert [(e["type"], e["data"]["version"], e["data"]["to"]) for e in (second, third)] == [
        ("waystate.entity.updated", 2, "APPROVED"),
        ("waystate.entity.deleted", 3, None),
    ]


async def test_the_event_stream_goes_on_from_a_position(api, model):
    first, second = await api.create(model), await api.create(model)
    stream = api.stream_events(model)
    position, event = await anext(stream)
    await stream.aclose()
    assert json.loads(event)["subject"] == first

    stream = api.stream_events(model, after=position)
    assert json.loads((await anext(stream))[1])["subject"] == second
    await api.create(await api.new_model(APPROVAL))
    third = await api.create(model)
    assert json.loads((await anext(stream))[1])["subject"] == third
    await stream.aclose()


async def test_an_offer_to_upgrade_to_http_2_costs_no_body(api, model):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    for data in ({"n": 1}, {"large": "x" * 300_000}):
        [created] = ok(await api.try_create(model, data, headers=offer))
        assert (
            ok(await api.get(f"/entity/{created['entityIds'][0]}", headers=offer))["data"] == data
        )


async def test_the_api_describes_itself(site, api):
    assert ok(await api.get("/health")) == {"status": "UP"}
    assert "SwaggerUIBundle" in (await api.get(f"{site.url}/docs")).text
    assert "SwaggerUIBundle" in (await api.get(f"{site.url}/docs/swagger-ui-bundle.js")).text
    paths = ok(await api.get(f"{site.url}/openapi.json"))["paths"]
    transition = paths["/api/entity/{format}/{entityId}/{transition}"]["put"]
    assert {"Idempotency-Key", "If-Match"} < {p["name"] for p in transition["parameters"]}
