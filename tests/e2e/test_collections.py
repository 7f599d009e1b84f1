"""Batches, patches, XML, the past, statistics, snapshots and messages."""

import json
import uuid

import psycopg
import pytest

from tests.support.api import eventually, ok, refused
from tests.support.definitions import APPROVAL, EVERYTHING, simple


@pytest.fixture
async def model(api):
    return await api.new_model(APPROVAL)


async def create_all(api, model, *documents):
    return ok(await api.try_create(model, list(documents)))[0]["entityIds"]


async def test_batches_span_models_and_are_atomic(api, model):
    other = await api.locked_model({"n": 1})

    def new(name, n):
        return {"model": {"name": name, "version": 1}, "payload": json.dumps({"n": n})}

    refused(
        await api.post("/entity/JSON", json=[new(model, 1), new(other, "x")]), 400, "BAD_REQUEST"
    )
    assert await api.search(model, EVERYTHING) == []
    first, second = ok(await api.post("/entity/JSON", json=[new(model, 1), new(other, 2)]))[0][
        "entityIds"
    ]

    updates = [
        {"id": first, "payload": '{"n":3}', "transition": "APPROVE"},
        {"id": second, "payload": '{"n":4}'},
    ]
    absent = {"id": str(uuid.uuid4()), "payload": "{}"}
    refused(await api.put("/entity/JSON", json=[*updates, absent]), 404, "ENTITY_NOT_FOUND")
    refused(await api.put("/entity/JSON?transactionWindow=1", json=updates), 400, "BAD_REQUEST")
    assert "$[0].payload" in refused(
        await api.put("/entity/JSON", json=[absent | {"payload": {}}]), 400, "BAD_REQUEST"
    )
    assert await api.state(first) == "NEW"
    ok(await api.put("/entity/JSON", json=updates))
    one, two = await api.entity(first), await api.entity(second)
    assert (one["meta"]["state"], two["data"]) == ("APPROVED", {"n": 4})
    assert one["meta"]["lastUpdateTime"] == two["meta"]["lastUpdateTime"]


async def test_a_delete_by_model_honours_its_condition_and_its_key(api, model):
    await create_all(api, model, *({"n": n} for n in range(300)))
    url, key = f"/entity/{model}/1", {"Idempotency-Key": model}
    refused(await api.request("DELETE", url, json={}), 400, "BAD_REQUEST")
    some = simple("$.n", "GREATER_OR_EQUAL", 2)
    [result] = ok(await api.request("DELETE", url, json=some, headers=key))
    assert result["deleteResult"] == {
        "idToError": {},
        "numberOfEntitites": 298,
        "numberOfEntititesRemoved": 298,
    }
    await api.create(model, {"n": 7})
    assert ok(await api.request("DELETE", url, json=some, headers=key)) == [result]
    assert len(ok(await api.delete(f"{url}?verbose=true"))[0]["ids"]) == 3
    assert ok(await api.get(url)) == []


async def test_a_patch_merges_keeps_digits_and_never_extends(api):
    model = await api.locked_model({"a": {"x": 1, "y": 1}, "price": 1.5}, "STRUCTURAL")
    created = await api.post(f"/entity/JSON/{model}/1", content=b'{"a":{"x":1,"y":2},"price":1.50}')
    url = f"/entity/JSON/{ok(created)[0]['entityIds'][0]}"

    async def patch(path, body, **headers):
        return await api.patch(
            path, json=body, headers={"Content-Type": "application/merge-patch+json"} | headers
        )

    fresh = {"If-Match": created.headers["ETag"]}
    refused(await patch(url, {}), 428, "PRECONDITION_REQUIRED")
    refused(
        await patch(url, {}, **fresh | {"Content-Type": "application/json-patch+json"}),
        415,
        "UNSUPPORTED_MEDIA_TYPE",
    )
    refused(await patch(url, {"new": 1}, **fresh), 400, "BAD_REQUEST")
    ok(await patch(url, {"a": {"x": None, "y": 3}}, **fresh))
    refused(await patch(url, {}, **fresh), 412, "CONFLICT")
    ok(await patch(f"{url}/DELETE", {}, **{"If-Match": "*"}))
    read = await api.get(url.replace("/JSON", ""))
    assert b'"data":{"a":{"y":3},"price":1.50}' in read.content
    assert read.json()["meta"]["state"] == "DELETED"


async def test_xml_bodies(api, model):
    [entity] = ok(await api.post(f"/entity/XML/{model}/1", content=b'<o id="7"><t>a</t></o>'))[0][
        "entityIds"
    ]
    assert (await api.entity(entity))["data"] == {"id": 7, "t": "a"}
    ok(await api.put(f"/entity/XML/{entity}/APPROVE", content=b"<o><t>b</t></o>"))
    assert (await api.entity(entity))["data"] == {"t": "b"}


async def test_the_past_can_be_read_listed_searched_and_counted(api, model):
    entity = await api.create(model, {"n": 1})
    ok(await api.fire(entity, "APPROVE", {"n": 2}))
    ok(await api.delete(f"/entity/{entity}"))
    deleted, approved, created = ok(await api.get(f"/entity/{entity}/changes"))
    assert [(c["changeType"], c["user"]) for c in (deleted, approved, created)] == [
        (kind, "anonymous") for kind in ("DELETED", "UPDATED", "CREATED")
    ]
    for change, n, state, transition in [
        (created, 1, "NEW", "APPROVE"),
        (approved, 2, "APPROVED", "REOPEN"),
    ]:
        then = {"pointInTime": change["timeOfChange"]}
        for params in (then, {"transactionId": change["transactionId"]}):
            assert ok(await api.get(f"/entity/{entity}", params=params))["data"] == {"n": n}
            assert ok(await api.get(f"/entity/{entity}/transitions", params=params)) == [transition]
        assert [e["data"] for e in ok(await api.get(f"/entity/{model}/1", params=then))] == [
            {"n": n}
        ]
        assert len(await api.search(model, simple("$.n", "EQUALS", 2), **then)) == n - 1
        assert (
            ok(await api.get(f"/entity/stats/states/{model}/1", params=then))[0]["state"] == state
        )
        assert len(ok(await api.get(f"/entity/{entity}/changes", params=then))) == n
    for params in (
        {"pointInTime": "2001-01-01T00:00:00Z"},
        {"pointInTime": deleted["timeOfChange"]},
        {"transactionId": deleted["transactionId"]},
    ):
        refused(await api.get(f"/entity/{entity}", params=params), 404, "ENTITY_NOT_FOUND")


async def test_statistics(api, model):
    amounts = [("NL", 0.1), ("NL", 0.2), ("NL", "0.6"), ("FR", 5), (None, "none")]
    ids = await create_all(api, model, *({"country": c, "amount": a} for c, a in amounts))
    ok(
        await api.put(
            "/platform-api/entity/transition",
            params={"entityId": ids[3], "transitionName": "APPROVE"},
        )
    )
    named = {"modelName": model, "modelVersion": 1}
    assert ok(await api.get(f"/entity/stats/{model}/1")) == named | {"count": 5}
    assert named | {"count": 5} in ok(await api.get("/entity/stats"))
    assert named | {"state": "NEW", "count": 4} in ok(await api.get("/entity/stats/states"))
    assert ok(await api.get(f"/entity/stats/states/{model}/1?states=APPROVED,X")) == [
        named | {"state": "APPROVED", "count": 1}
    ]

    ops = ("sum", "avg", "min", "max", "stdev")
    query = {
        "groupBy": ["state", "$.country"],
        "aggregations": [{"op": op, "field": "$.amount", "as": op} for op in ops],
    }
    dutch, french, unknown = ok(await api.post(f"/entity/stats/{model}/1/query", json=query))
    assert dutch == {
        "groupKey": [{"path": "state", "value": "NEW"}, {"path": "$.country", "value": "NL"}],
        "count": 3,
        "aggregations": {
            "sum": 0.9,
            "avg": 0.3,
            "min": 0.1,
            "max": 0.6,
            "stdev": pytest.approx(0.07**0.5),
        },
    }
    assert french["aggregations"] == {"sum": 5, "avg": 5, "min": 5, "max": 5, "stdev": None}
    assert (unknown["groupKey"][1]["value"], unknown["aggregations"]) == (None, dict.fromkeys(ops))
    narrowed = query | {"condition": simple("$.country", "NOT_EQUAL", "NL"), "limit": 1}
    assert ok(await api.post(f"/entity/stats/{model}/1/query", json=narrowed)) == [french]


async def test_a_snapshot_is_sorted_paged_and_unmoved_by_later_writes(api, model):
    ids = await create_all(api, model, *({"n": n} for n in range(6)))
    job = ok(
        await api.post(f"/search/async/{model}/1?sort=n:desc", json=simple("$.n", "NOT_EQUAL", 0))
    )
    ok(await api.fire(ids[3], "APPROVE", {"n": 0}))
    ok(await api.delete(f"/entity/{ids[2]}"))

    async def has_finished():
        status = ok(await api.get(f"/search/async/{job}/status"))
        return "finishTime" in status and status

    status = await eventually(has_finished)
    assert (status["searchJobStatus"], status["entitiesCount"]) == ("SUCCESSFUL", 5)
    page = ok(await api.get(f"/search/async/{job}?pageSize=2&pageNumber=1"))
    assert [entity["data"]["n"] for entity in page["content"]] == [3, 2]
    assert page["page"] == {"number": 1, "size": 2, "totalElements": 5, "totalPages": 3}
    assert ok(await api.get(f"/search/async/{job}?pageNumber=9"))["content"] == []
    assert "SUCCESSFUL" in refused(await api.put(f"/search/async/{job}/cancel"), 400, "BAD_REQUEST")
    refused(await api.get(f"/search/async/{uuid.uuid4()}"), 404, "SEARCH_JOB_NOT_FOUND")


async def test_an_indexed_and_sorted_search_as_one_array(api, model):
    await create_all(api, model, *({"n": n} for n in range(6)))
    url = f"/waystate/models/{model}/1/indexes"
    assert ok(await api.put(url, json={"paths": ["$.n"]}))["paths"] == ["$.n"]

    async def is_built():
        return ok(await api.get(url)) == {"paths": ["$.n"], "building": []}

    await eventually(is_built)
    found = ok(
        await api.post(
            f"/search/{model}/1?sort=n:desc&limit=2", json=simple("$.n", "IN", [1, 2, 4])
        )
    )
    assert [entity["data"]["n"] for entity in found] == [4, 2]


async def test_messages(api):
    body = b'{"payload": {"price": 1.10}, "meta-data": {"source": "test"}}'
    headers = {"Content-Type": "application/json", "X-Correlation-ID": "c-1"}
    first, second = [
        ok(await api.post("/message/new/hello", content=body, headers=headers))[0]["entityIds"][0]
        for _ in range(2)
    ]
    assert (
        ok(await api.get(f"/message/{first}"))
        == ok(await api.get(f"/message/get/{first}"))
        == {
            "header": {
                "subject": "hello",
                "contentType": "application/json",
                "contentLength": len(body),
                "contentEncoding": "UTF-8",
                "correlationId": "c-1",
            },
            "metaData": {
                "values": {"typeReferences": {}},
                "indexedValues": {"typeReferences": {}, "source": "test"},
            },
            "content": '{"price":1.10}',
        }
    )
    assert ok(await api.delete(f"/message/{first}")) == {"entityIds": [first]}
    refused(await api.delete(f"/message/{first}"), 404, "ENTITY_NOT_FOUND")
    assert ok(await api.request("DELETE", "/message", json=[first, second]))[0]["success"]
    refused(await api.get(f"/message/{second}"), 404, "ENTITY_NOT_FOUND")


async def test_postgresqls_planner_learns_of_a_model_as_it_grows(cluster):
    model = await cluster.api.new_model(APPROVAL)
    ok(await cluster.api.try_create(model, [{}] * 1100))
    known = "SELECT 1 FROM pg_stats WHERE attname = 'model' AND most_common_vals::text LIKE %s"
    with psycopg.connect(cluster.database, autocommit=True) as connection:
        await eventually(lambda: connection.execute(known, [f"%{model}%"]).fetchall(), 10)
