import uuid
from functools import partial

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from tests.support import rpc
from tests.support.api import eventually
from tests.support.definitions import APPROVAL, simple
from waystate.worker.envelope import SERVICE


@pytest.fixture
def call(site):
    return partial(rpc.call, site.dispatchers[0])


async def test_models(call, tag):
    async def manage(kind, **payload):
        [response] = await call(
            "entityModelManage", f"EntityModel{kind}Request", {"model": model} | payload
        )
        assert (response["_type"], response["success"]) == (f"EntityModel{kind}Response", True)
        return response

    model = {"name": tag, "version": 2}
    model_id = (
        await manage("Import", converter="SAMPLE_DATA", dataFormat="XML", payload="<r n='1'/>")
    )["modelId"]
    assert (await manage("Transition", transition="LOCK"))["state"] == "LOCKED"
    assert (await manage("Export", converter="SIMPLE_VIEW"))["payload"]["model"] == {
        "$": {".n": "INTEGER"}
    }
    assert model | {"id": model_id, "state": "LOCKED"} in (await manage("GetAll"))["models"]
    assert (await manage("Transition", transition="UNLOCK"))["state"] == "UNLOCKED"
    await manage("Delete")
    assert model_id not in [one["id"] for one in (await manage("GetAll"))["models"]]


async def test_entities(call, api):
    model = {"name": await api.new_model(APPROVAL), "version": 1}

    async def write(method, kind, **payload):
        [response] = await call(method, f"Entity{kind}Request", {"dataFormat": "JSON"} | payload)
        assert response["success"], response
        return response.get("transactionInfo", {}).get("entityIds") or response

    async def read(kind, **payload):
        return await call("entitySearchCollection", f"{kind}Request", {"model": model} | payload)

    def numbers(responses):
        return [response["payload"]["data"]["n"] for response in responses]

    [one] = await write("entityManage", "Create", payload={"model": model, "data": {"n": 0}})
    two, three = await write(
        "entityManageCollection", "CreateCollection", payloads=[{"model": model, "data": {}}] * 2
    )
    await write(
        "entityManage", "Update", payload={"entityId": one, "data": {"n": 1}, "transition": None}
    )
    await write(
        "entityManageCollection",
        "UpdateCollection",
        payloads=[{"entityId": e, "data": {"n": 2}} for e in (two, three)],
    )
    await write(
        "entityManage", "Patch", payload={"entityId": three, "patch": {"n": 3}, "ifMatch": "*"}
    )
    await write("entityManage", "Transition", entityId=one, transition="APPROVE")

    for method in ("entitySearch", "entityManage"):  # Cyoda's Java template uses the second
        [got] = await call(method, "EntityGetRequest", {"entityId": one})
        assert (got["_type"], got["payload"]["meta"]["state"]) == ("EntityResponse", "APPROVED")
    changes = [r["changeMeta"] for r in await read("EntityChangesMetadataGet", entityId=one)]
    assert [change["changeType"] for change in changes] == ["UPDATE", "UPDATE", "CREATE"]
    assert numbers(
        await read("EntityGet", entityId=one, pointInTime=changes[-1]["timeOfChange"])
    ) == [0]
    assert numbers(await read("EntityGetAll", pageSize=2, pageNumber=1)) == [3]
    as_java_asks = {"model": model, "pageSize": 2, "pageNumber": 1}
    assert numbers(await call("entityManageCollection", "EntityGetAllRequest", as_java_asks)) == [
        1,
        2,
    ]
    in_milliseconds = changes[0]["timeOfChange"][:-4] + "Z"
    [got] = await read("EntityGet", entityId=one, pointInTime=in_milliseconds)
    assert got["payload"]["meta"]["state"] == "APPROVED"
    assert numbers(await read("EntitySearch", condition=simple("$.n", "LESS_THAN", 3))) == [1, 2]
    assert [r["count"] for r in await read("EntityStatsGet")] == [3]
    assert [
        (r["state"], r["count"]) for r in await read("EntityStatsByStateGet", states=["NEW"])
    ] == [("NEW", 2)]

    [started] = await call(
        "entitySearch",
        "EntitySnapshotSearchRequest",
        {"model": model, "condition": simple("$.n", "NOT_NULL")},
    )
    snapshot = {"snapshotId": started["status"]["snapshotId"]}

    async def has_all():
        [response] = await call("entitySearch", "SnapshotGetStatusRequest", snapshot)
        return response["status"]["entitiesCount"] == 3

    await eventually(has_all)
    assert (await write("entityManage", "Delete", entityId=one))["model"] == model
    assert (await write("entityManageCollection", "DeleteAll", model=model))["entityIds"] == [
        two,
        three,
    ]
    assert numbers(await read("SnapshotGet", **snapshot)) == [1, 2, 3]
    assert (await call("entitySearch", "SnapshotCancelRequest", snapshot))[0]["status"][
        "status"
    ] == "SUCCESSFUL"


async def test_a_refusal_is_a_reply_and_a_malformed_request_is_a_status(call):
    [response] = await call(
        "entityManage",
        "EntityUpdateRequest",
        {"payload": {"entityId": str(uuid.uuid4()), "data": {}}},
    )
    assert (response["success"], response["transactionInfo"]) == (False, {"entityIds": []})
    assert response["error"]["code"] == "CLIENT_ERROR"
    assert response["error"]["message"].startswith("ENTITY_NOT_FOUND: ")
    for kind, payload in [
        ("Nonsense", {}),
        ("EntityGetAllRequest", {}),
        ("EntityGetRequest", {}),
        ("EntityGetRequest", "{"),
    ]:
        with pytest.raises(grpc.aio.AioRpcError) as ended:
            await call("entitySearch", kind, payload)
        assert ended.value.code() is grpc.StatusCode.INVALID_ARGUMENT


async def test_a_write_under_one_key_takes_effect_once(call, api, tag):
    create = {
        "payload": {"model": {"name": await api.new_model(APPROVAL), "version": 1}, "data": {}}
    }
    send = partial(
        call, "entityManage", "EntityCreateRequest", create, metadata=[("idempotency-key", tag)]
    )
    assert await send() == await send()


async def test_reflection_describes_all_six_methods(site):
    async with grpc.aio.insecure_channel(site.dispatchers[0]) as channel:
        asked = [reflection_pb2.ServerReflectionRequest(file_containing_symbol=SERVICE)]
        [answer] = [
            a
            async for a in reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
                iter(asked)
            )
        ]
    file = FileDescriptorProto.FromString(answer.file_descriptor_response.file_descriptor_proto[0])
    assert {method.name for method in file.service[0].method} == {
        "startStreaming", "entityModelManage", "entityManage", "entityManageCollection", "entitySearch", "entitySearchCollection",
    }  # fmt: skip
