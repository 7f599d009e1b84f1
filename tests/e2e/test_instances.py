"""The instance API: keys, tags, statuses, reads and filters."""

import asyncio
import json
import uuid

import pytest

from tests.support.api import ok, refused
from tests.support.definitions import lifecycle
from tests.support.flows import Domain, finish, flow, go, problem, ref, state, task
from waystate import Client, Conflict, Key, Model, Worker
from waystate.background import running

PAYMENTS = flow(
    state("pending", go("activate", "active"), go("note", "$self"), go("hold", "held")),
    state("held", go("resume", "pending"), subType=4),
    state("active", go("finish", "done")),
    finish("done"),
)


@pytest.fixture
async def shop(api, tag):
    shop = Domain(api, tag)
    await shop.publish("flows", "pay", PAYMENTS)
    return shop


async def test_an_instance_by_id_and_by_key_with_and_without_the_prefix(site, shop):
    attributes = {"amount": 12, "payer": {"name": "Ada", "city": "Leeds"}, "lines": [1, 2]}
    url = f"{site.url}/{shop.name}/workflows/pay/instances"
    body = {"key": "K 1", "tags": ["a", "b"], "attributes": attributes}
    started = ok(await shop.api.post(f"{url}/start?sync=true", json=body))
    assert (started["status"], started["attributes"]) == ("A", attributes)
    again = await shop.start("pay", {"amount": 1}, key="K 1")
    assert again == started

    change = {"amount": None, "payer": {"city": "York"}, "lines": [3]}
    ok(await shop.move("pay", started["id"], "note", change, tags=["c"], key="ignored"))
    ok(await shop.api.patch(f"{url}/K 1/transitions/activate?sync=true"))
    found = await shop.get("pay", "K 1")
    assert found == await shop.get("pay", started["id"])
    assert found["attributes"] == {
        "amount": 12,
        "payer": {"name": "Ada", "city": "York"},
        "lines": [3],
    }
    assert (found["key"], found["tags"], found["flowVersion"]) == ("K 1", ["c"], "1.0.0")
    history = (await shop.get("pay", "K 1", "transitions"))["transitions"]
    assert [(one["transitionId"], one["toState"]) for one in history] == [
        ("start", "pending"),
        ("note", "pending"),
        ("activate", "active"),
    ]


async def test_it_is_an_entity_like_any_other(site, api, shop):
    model, started = f"{shop.name}:pay", await shop.start("pay", key="K", tags=["vip"])
    await shop.start("pay")
    for condition in (lifecycle("key", "EQUALS", "K"), lifecycle("tags", "EQUALS", "vip")):
        assert [one["meta"]["id"] for one in await api.search(model, condition)] == [started["id"]]
    assert len(await api.search(model, lifecycle("key", "NOT_EQUAL", "K"))) == 1
    async with Client(**(site.client_options if site.kafka else {"url": site.url})) as client:
        payments = client.of(Model(model))
        assert (await payments.create({}, key="K")).id == started["id"]
        await payments.transition(Key("K"), "activate", tags=["late"])
        found = await payments.get(Key("K"))
        assert (found.state, found.key, found.tags) == ("active", "K", ["late"])
        with pytest.raises(Conflict, match='has the key "K"'):
            await payments.update((await payments.create({})).id, {}, key="K")
    [event, *_] = [
        e for e in await site.events(model, lambda seen: len(seen) == 4) if e["subject"] == found.id
    ]
    assert (event["data"]["key"], event["data"]["tags"]) == ("K", ["vip"])
    assert "TRANSITION_MAKE" in [item.get("eventType") for item in await api.audit(found.id)]
    refused(await api.import_workflows(model, []), 409, "CONFLICT")


async def test_a_key_comes_late_and_is_free_again_when_its_instance_is_not_live(shop):
    first, second = await shop.start("pay"), await shop.start("pay")
    assert ok(await shop.move("pay", first["id"], "hold", key="K"))["status"] == "P"
    assert (await shop.get("pay", "K"))["id"] == first["id"]
    ok(await shop.move("pay", second["id"], "activate", key="K"))
    problem(await shop.move("pay", first["id"], "resume"), 409, "Instance:100019")
    assert ok(await shop.move("pay", "K", "finish"))["status"] == "C"
    problem(await shop.move("pay", "K", "finish"), 400, "Instance:100018")
    third = await shop.start("pay", key="K")
    assert third["id"] not in (first["id"], second["id"])
    assert (await shop.get("pay", "K"))["id"] == third["id"]


async def test_a_hundred_racing_starts_make_one_instance(site, shop):
    command = {
        "type": "create",
        "model": {"name": f"{shop.name}:pay", "version": 1},
        "key": "K",
        "data": {},
    }
    if site.kafka:  # on every partition, so on both engines
        asked = (site.kafka.ask(*[command] * 13, partition=n) for n in range(8))
        ids = [reply["entityId"] for replies in await asyncio.gather(*asked) for reply in replies]
    else:
        path = shop.path("pay", "start?sync=true")
        asked = (shop.api.on_own_connection("POST", path, b'{"key": "K"}') for _ in range(104))
        ids = [answer["id"] for _, answer in await asyncio.gather(*asked)]
    assert ids == [item["id"] for item in (await shop.get("pay"))["items"]] * 104


async def test_etags_and_errors(api, shop):
    etag = (await shop.start("pay", key="K"))["eTag"]
    for rest in ((), ("functions/state",), ("functions/data",)):
        response = await api.get(
            shop.path("pay", "K", *rest), headers={"If-None-Match": f'"{etag}"'}
        )
        assert (response.status_code, response.headers["ETag"]) == (304, f'"{etag}"')
    ok(await shop.move("pay", "K", "note", headers={"If-Match": f'"{etag}"'}))
    problem(await shop.move("pay", "K", "note", headers={"If-Match": etag}), 409, "Instance:100002")
    problem(await shop.move("pay", "K", "finish"), 400, "Transition:100020")
    problem(await shop.move("pay", "other", "note"), 404, "Instance:100017")
    problem(await api.get(shop.path("pay", str(uuid.uuid4()))), 404, "Instance:100013")
    problem(await api.post(shop.path("pay", "K", "retry")), 400, "Instance:100027")
    assert (
        'no flow "nope"'
        in problem(await shop.try_start("nope"), 404, "App:MODEL_NOT_FOUND")["detail"]
    )
    assert (
        "`amount`"
        in problem(await shop.try_start("pay", amount=1), 400, "App:BAD_REQUEST")["detail"]
    )


async def test_the_state_function_waits_for_a_change(api, shop):
    etag = (await shop.start("pay", key="K"))["eTag"]
    path = shop.path("pay", "K", "functions/state")
    waiting = asyncio.create_task(
        api.get(path, headers={"If-None-Match": etag, "Prefer": "wait=50"})
    )
    assert (
        await api.get(path, headers={"If-None-Match": etag, "Prefer": "wait=1"})
    ).status_code == 304
    assert not waiting.done()
    ok(await shop.move("pay", "K", "activate"))
    [offered] = ok(await waiting)["transitions"]
    assert (
        ok(await api.patch(f"{api.base_url.copy_with(path=offered['href'])}?sync=true"))["status"]
        == "C"
    )


class Gate:
    """A flow whose one task waits for the test, and fails if the data says so."""

    def __init__(self, site, tag):
        self.worker, self.entered, self.open = Worker([tag]), asyncio.Event(), asyncio.Event()
        self.fails, self.shop, self.address = False, Domain(site.api, tag), site.dispatchers[0]

        @self.worker.processor("charge")
        async def charge(task):
            self.entered.set()
            await self.open.wait()
            if self.fails:
                raise RuntimeError("card declined")
            task.data["by"] = task.user

    async def publish(self):
        shop = self.shop
        await shop.publish("tasks", "charge", {"type": "worker", "config": {"tags": [shop.name]}})
        paying = go("pay", "paid", onExecutionTasks=[task("charge")])
        await shop.publish("flows", "pay", flow(state("new", paying), finish("paid")))
        return shop


async def test_a_deferred_write_is_busy_then_faults_and_is_retried(site, tag):
    gate = Gate(site, tag)
    shop = await gate.publish()
    async with running(gate.worker.serve(gate.address)):
        assert (await shop.start("pay", key="K", sync=False))["status"] == "B"
        await shop.reaches("pay", "K", "new", "A")
        problem(await shop.move("pay", "K", "nope", sync=False), 400, "Transition:100020")
        assert ok(await shop.move("pay", "K", "pay", {"n": 1}, sync=False))["status"] == "B"
        await gate.entered.wait()
        assert (await shop.get("pay", "K", "functions/state"))["transitions"] == []
        assert await shop.where("pay", "K") == ("new", "B")
        problem(await shop.move("pay", "K", "pay"), 409, "Instance:100002")
        gate.fails = True
        gate.open.set()
        assert "card declined" in (await shop.reaches("pay", "K", "new", "F"))["error"]["message"]
        problem(await shop.move("pay", "K", "pay"), 400, "Instance:100018")
        assert ok(await shop.api.post(shop.path("pay", "K", "retry")))["status"] == "F"
        gate.fails = False
        retried = ok(await shop.api.post(shop.path("pay", "K", "retry")))
        assert (retried["status"], retried["attributes"]) == ("C", {"n": 1, "by": "anonymous"})


async def test_writes_by_id_and_by_key_take_turns(embedded, tag):
    gate = Gate(embedded, tag)
    shop = await gate.publish()
    async with running(gate.worker.serve(gate.address)):
        started = await shop.start("pay", key="K")
        by_key = asyncio.create_task(shop.move("pay", "K", "pay"))
        await gate.entered.wait()
        gate.entered.clear()
        by_id = asyncio.create_task(shop.move("pay", started["id"], "pay"))
        await asyncio.wait([by_id], timeout=0.2)
        gate.open.set()
        assert [(await one).status_code for one in (by_key, by_id)] == [200, 400]
        assert not gate.entered.is_set()


async def test_a_deferred_write_is_refused_at_once_if_no_worker_is_needed_to_tell(shop):
    await shop.publish("schemas", "whole", {"schema": {"properties": {"n": {"maximum": 9}}}})
    guarded = go("go", "end", rule={"expression": "data.n > 1"})
    await shop.publish(
        "flows", "f", flow(state("new", guarded), finish("end"), schema=ref("whole"))
    )
    await shop.start("f", {"n": 1}, key="K")
    problem(await shop.move("f", "K", "go", sync=False), 400, "App:WORKFLOW_FAILED")
    problem(await shop.move("f", "K", "go", {"n": 10}, sync=False), 422, "App:900002")
    assert await shop.where("f", "K") == ("new", "A")


async def test_a_deferred_write_and_a_timeout_survive_kill_9(own_site, tag):
    gate = Gate(own_site, tag)
    shop = await gate.publish()
    timeout = {"key": "late", "target": "gone", "timer": {"duration": "PT1S"}}
    await shop.publish("flows", "wait", flow(state("new"), finish("gone"), timeout=timeout))
    async with running(gate.worker.serve(gate.address)):
        await shop.start("pay", key="K")
        ok(await shop.move("pay", "K", "pay", sync=False))
        await gate.entered.wait()
        await shop.start("wait", key="K")
        for engine in own_site.having("engine"):
            engine.kill()
        gate.open.set()
        await own_site.start(own_site.having("engine"))
        await shop.reaches("pay", "K", "paid", "C")
        await shop.reaches("wait", "K", "gone", "C")
    for name in ("pay", "wait"):
        assert len((await shop.get(name, "K", "transitions"))["transitions"]) == 2


async def test_a_schema_checks_what_a_transition_is_sent(shop):
    schema = {
        "required": ["payer"],
        "properties": {"payer": {"properties": {"age": {"minimum": 18}}}},
    }
    await shop.publish("schemas", "payer", {"type": "workflow", "schema": schema})
    checked = flow(
        state("new", go("set", "$self", schema=ref("payer"))), start={"schema": ref("payer")}
    )
    await shop.publish("flows", "checked", checked)
    for sync in (True, False):
        refusal = problem(
            await shop.try_start("checked", {"payer": {"age": 9}}, sync=sync), 422, "App:900002"
        )
        assert list(refusal["errors"]) == ["payer.age"]
    await shop.start("checked", {"payer": {}}, key="K")
    assert problem(await shop.move("checked", "K", "set"), 422, "App:900002")["errors"] == {
        "payer": ["is required"]
    }
    shown = await shop.get("checked", "K", "functions/schema", transitionKey="set")
    assert shown == {"key": "payer", "type": "workflow", "schema": schema}


async def test_filters_sorts_pages_and_groups(api, shop):
    rows = {
        "a": {"n": 5, "city": "Leeds", "status": "x", "p": {"vip": True}},
        "b": {"n": "1000", "city": "York"},
        "c": {"n": 1500.5, "city": "leeds"},
        "d": {"n": "many"},
    }
    for key, attributes in rows.items():
        await shop.start("pay", attributes, key=key)
    for key, transition in (("c", "activate"), ("c", "finish"), ("d", "hold")):
        ok(await shop.move("pay", key, transition))

    def dumped(params):
        return {
            name: json.dumps(one) if isinstance(one, dict) else one for name, one in params.items()
        }

    async def keys(**params):
        return "".join(item["key"] for item in (await shop.get("pay", **dumped(params)))["items"])

    for node, expected in [
        ({}, "dcba"),
        ({"status": {"eq": "Active"}}, "ba"),
        ({"attributes": {"n": {"gt": "999"}}}, "cb"),
        ({"attributes.n": {"eq": 1000}}, "b"),
        ({"attributes": {"n": {"between": [5, 1000]}, "city": {"like": "EE"}}}, "a"),
        ({"attributes": {"p": {"vip": {"eq": "true"}}}}, "a"),
        ({"attributes": {"p.vip": {"isnull": True}}}, "dcb"),
        ({"attributes": {"city": {"ne": "York"}}}, "dca"),
        ({"attributes": {"city": {"nin": ["York"]}}}, "ca"),
        ({"attributes": {"city": {"startswith": "y", "endswith": "K"}}}, "b"),
        ({"or": [{"status": {"eq": "P"}}, {"attributes": {"status": {"eq": "x"}}}]}, "da"),
        ({"not": {"key": {"in": ["a", "b"]}}}, "dc"),
        ({"and": [{"state": {"eq": "pending"}}, {"flow": {"eq": "pay"}}]}, "ba"),
        ({"completedAt": {"gt": "2020-01-01"}}, "c"),
        ({"createdAt": {"lt": "2020-01-01"}}, ""),
        ({"effectiveStateType": {"eq": 3}}, "c"),
        ("status=eq:C", "c"),
        ("attributes=n=between:50,2000", "cb"),
    ]:
        assert await keys(filter=node) == expected, node
    assert await keys(sort={"field": "createdAt"}) == "abcd"
    assert (
        await keys(orderBy={"fields": [{"field": "status", "direction": "desc"}, {"field": "key"}]})
        == "dcab"
    )

    first = await shop.get("pay", pageSize=3)
    second = ok(await api.get(api.base_url.copy_with(raw_path=first["links"]["next"].encode())))
    assert (first["links"]["prev"], second["links"]["next"], len(second["items"])) == ("", "", 1)
    either = '{"or":[{"status":{"eq":"Passive"}},{"status":{"eq":"Busy"}}]}'
    older = await api.get(f"/v1/{shop.name}/workflows/pay/functions/data?filter={either}")
    assert [item["data"] for item in ok(older)["items"]] == [rows["d"]]
    grouping = {"field": "status", "aggregations": {"count": True, "sum": "attributes.n"}}
    groups = (
        await shop.get(
            "pay", **dumped({"filter": {"groupBy": grouping, "filter": {"key": {"ne": "d"}}}})
        )
    )["groups"]
    assert [(row["name"], row["count"], row["sum"]) for row in groups] == [
        ("A", 2, 1005),
        ("C", 1, 1500.5),
    ]
    for node, code in [
        ("{", "invalid_filter"),
        ('{"key": {"near": 1}}', "unsupported_operator"),
        ('{"colour": {"eq": 1}}', "invalid_column"),
        ('{"status": {"eq": "Asleep"}}', "invalid_filter"),
    ]:
        response = await api.get(shop.path("pay"), params={"filter": node})
        assert (response.status_code, response.json()["error"]["code"]) == (400, code)


async def test_a_long_list_comes_newest_first_with_and_without_an_index(api, shop):
    model = f"{shop.name}:pay"
    ids = ok(await api.try_create(model, [{"n": n % 2} for n in range(400)]))[0]["entityIds"]
    for paths in ([], ["$.n"]):
        ok(await api.put(f"/waystate/models/{model}/1/indexes", json={"paths": paths}))
        page = await shop.get("pay", filter="attributes=n=eq:1", pageSize=60, page=2)
        assert [item["id"] for item in page["items"]] == ids[::-2][60:120]
