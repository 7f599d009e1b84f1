import asyncio
import uuid

from tests.support.api import ok, refused
from tests.support.definitions import APPROVAL, auto, simple, workflow


async def view(api, model):
    return ok(await api.get(f"/model/export/SIMPLE_VIEW/{model}/1"))


async def test_a_models_life(api, tag):
    model_id = str(uuid.uuid5(uuid.NAMESPACE_URL, f"{tag}.1"))
    sample = f"/model/import/JSON/SAMPLE_DATA/{tag}/1"
    assert ok(await api.post(sample, json={"n": 1})) == model_id
    ok(await api.post(sample.replace("JSON", "XML"), content=b"<r><n>1.5</n><s>x</s></r>"))
    refused(await api.try_create(tag), 409, "MODEL_NOT_LOCKED")
    refused(await api.put(f"/model/{tag}/1/unlock"), 409, "CONFLICT")
    assert ok(await api.put(f"/model/{tag}/1/lock")) == {
        "success": True,
        "message": f"Model {tag}:1 locked",
        "modelId": model_id,
        "modelKey": {"name": tag, "version": 1},
    }
    assert await view(api, tag) == {
        "currentState": "LOCKED",
        "model": {"$": {".n": "DOUBLE", ".s": "STRING"}},
    }
    [listed] = [one for one in ok(await api.get("/model/")) if one["modelName"] == tag]
    assert (listed["id"], listed["modelVersion"], listed["currentState"]) == (model_id, 1, "LOCKED")

    entity = await api.create(tag, {"n": 2})
    assert await api.state(entity) == "CREATED"
    for response in (
        await api.post(sample, json={}),
        await api.put(f"/model/{tag}/1/lock"),
        await api.put(f"/model/{tag}/1/unlock"),
        await api.delete(f"/model/{tag}/1"),
    ):
        refused(response, 409, "CONFLICT")
    ok(await api.delete(f"/entity/{entity}"))
    ok(await api.put(f"/model/{tag}/1/unlock"))
    ok(await api.delete(f"/model/{tag}/1"))
    assert tag not in (await api.get("/model/")).text
    refused(await api.get(f"/model/export/JSON_SCHEMA/{tag}/1"), 404, "MODEL_NOT_FOUND")
    ok(await api.post(sample, json={"fresh": True}))
    assert (await view(api, tag))["model"] == {"$": {".fresh": "BOOLEAN"}}


async def test_a_violation_names_its_path_and_changes_nothing(api):
    model = await api.locked_model({"lines": [{"qty": 1}]})
    entity, bad = await api.create(model), {"lines": [{"qty": 1}, {"qty": 1.5}]}
    problem = "$.lines[1].qty: expected INTEGER, found DOUBLE"
    assert problem in refused(await api.try_create(model, bad), 400, "BAD_REQUEST")
    assert problem in refused(await api.fire(entity, "UPDATE", bad), 400, "BAD_REQUEST")
    assert problem in (await api.audit(entity))[-1]["details"]
    checked = ok(await api.post(f"/model/validate/{model}/1", json=bad))
    assert not checked["success"] and problem in checked["message"]
    assert ok(await api.post(f"/model/validate/{model}/1", json={}))["success"]


async def test_an_extension_commits_with_its_entity_or_not_at_all(api):
    model = await api.locked_model({}, "STRUCTURAL")
    ok(
        await api.import_workflows(
            model, workflow(A=[auto("SPIN", "A", criterion=simple("$.bad", "NOT_NULL"))])
        )
    )
    refused(await api.try_create(model, [{"good": 1}, {"bad": 1}]), 400, "WORKFLOW_FAILED")
    assert (await view(api, model))["model"] == {"$": {}}
    await asyncio.gather(*(api.create(model, {f"f{n}": n}) for n in range(20)))
    assert (await view(api, model))["model"]["$"] == {f".f{n}": "INTEGER" for n in range(20)}
    refused(await api.try_create(model, {"f1": []}), 400, "POLYMORPHIC_SLOT")


async def test_a_sample_makes_an_open_model_an_ordinary_one(api):
    model = await api.new_model(APPROVAL)
    await api.create(model, {"anything": 1})
    refused(await api.get(f"/model/export/SIMPLE_VIEW/{model}/1"), 404, "MODEL_NOT_FOUND")
    ok(await api.post(f"/model/import/JSON/SAMPLE_DATA/{model}/1", json={"n": 1}))
    ok(await api.put(f"/model/{model}/1/lock"))
    refused(await api.try_create(model, {"anything": 1}), 400, "BAD_REQUEST")
    assert await api.state(await api.create(model, {"n": 1})) == "NEW"


async def test_unique_keys(api, tag):
    ok(await api.post(f"/model/import/JSON/SAMPLE_DATA/{tag}/1", json={"shop": "", "no": 1.5}))
    url = f"/model/{tag}/1/unique-keys"
    refused(
        await api.put(url, json={"uniqueKeys": [{"id": "k", "fields": ["$.x"]}]}),
        400,
        "VALIDATION_FAILED",
    )
    keys = {"uniqueKeys": [{"id": "k", "fields": ["$.shop", "$.no"]}]}
    ok(await api.put(url, json=keys))
    ok(await api.put(f"/model/{tag}/1/lock"))
    refused(await api.put(url, json=keys), 409, "CONFLICT")

    one, two, three = ({"shop": "a", "no": n} for n in (1, 2, 3))
    first, second = await api.create(tag, one), await api.create(tag, two)
    ok(await api.try_create(tag, [{}, {}]))
    refused(await api.try_create(tag, {"shop": "a"}), 422, "INVALID_UNIQUE_KEY")
    for response in (
        await api.try_create(tag, one | {"no": 1.0}),
        await api.try_create(tag, [three, three]),
        await api.fire(second, "UPDATE", one),
    ):
        refused(response, 409, "UNIQUE_VIOLATION")
    ok(await api.fire(first, "UPDATE", one))
    ok(await api.fire(first, "UPDATE", three))
    ok(await api.delete(f"/entity/{second}"))
    ok(await api.try_create(tag, [one, two]))
