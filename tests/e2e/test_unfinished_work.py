"""Timers, waiting tasks and subflows, through rebuild, backup, restore, migration and erase."""

import pytest

from tests.e2e.conftest import started
from tests.support.api import ok, refused
from tests.support.definitions import auto, manual, processor, simple, workflow
from tests.support.processes import succeeds, waystate

SIGNED = processor("sign", "in-process", asyncResult=True)
PARENT = workflow(
    NEW=[
        manual("NAP", "ASLEEP"),
        manual("SIGN", "SIGNED", SIGNED),
        manual("DELEGATE", "DELEGATED"),
    ],
    ASLEEP=[auto("WAKE", "AWAKE", schedule={"expression": "timestamp(data.alarm)"})],
    DELEGATED=[auto("BACK", "RETURNED", criterion=simple("$.done", "EQUALS", True))],
)
PARENT["states"]["DELEGATED"]["subflow"] = {"model": "child", "output": {"done": "true"}}
CHILD = workflow(BUSY=[manual("END", "ENDED")])
CHILD["states"]["ENDED"]["status"] = "C"
NEVER = {"alarm": "2100-01-01T00:00:00Z"}


async def unfinished(api):
    """An entity with a timer, one that waits for a task, and one that waits for its child."""
    ok(await api.import_workflows("parent", PARENT))
    ok(await api.import_workflows("child", CHILD))
    entities = [await api.create("parent") for _ in range(3)]
    for entity, transition in zip(entities, ("NAP", "SIGN", "DELEGATE"), strict=True):
        ok(await api.fire(entity, transition, NEVER))
    return entities


async def timers(api):
    return {one["entityId"]: one for one in ok(await api.get("/waystate/timers"))}


@pytest.mark.parametrize("kinds", [("embedded", "cluster"), ("cluster", "embedded")], ids="-".join)
async def test_it_goes_on_after_the_tools(request, tmp_path, kinds):
    for kind in kinds:
        (tmp_path / kind).mkdir()
    async with started(request, kinds[0], tmp_path / kinds[0]) as site:
        sleeper, signer, delegator = await unfinished(site.api)
        erased = await unfinished(site.api)
        erased_task = await site.api.task_of(erased[1])
        for entity in erased[:2]:
            await succeeds("erase", entity, "--yes", *site.store)
        assert "subflow" in (await waystate("erase", erased[2], "--yes", *site.store)).stderr
        await succeeds("rebuild", *site.store)
        armed = await timers(site.api)
        assert set(armed) == {sleeper, signer}
        await succeeds("backup", tmp_path / "backup", *site.store)

    async def restore(copy):
        await succeeds("restore", tmp_path / "backup", *copy.store)

    async with started(request, kinds[1], tmp_path / kinds[1], before=restore) as site:
        api = site.api
        assert (await timers(api))[sleeper] == armed[sleeper]
        refused(await api.post(f"/waystate/tasks/{erased_task}", json={}), 404, "TASK_NOT_FOUND")

        path = "/waystate/models/parent/1/migrate"
        assert signer in (await api.post(path, json={"states": {"NEW": "AWAKE"}})).text  # refused
        ok(await api.post(f"/waystate/tasks/{await api.task_of(signer)}", json={}))
        assert await api.state(signer) == "SIGNED"

        ok(await api.fire(delegator, "END"))
        assert await api.state(delegator) == "RETURNED"

        await api.post(path, json={"states": {"ASLEEP": "DELEGATED"}})
        assert await timers(api) == {}
        ok(await api.fire(sleeper, "END"))
        ok(await api.put(f"/entity/JSON/{sleeper}", json={"alarm": "2000-01-01T00:00:00Z"}))
        one = {"type": "migrate", "entityId": sleeper, "from": "RETURNED", "to": "ASLEEP"}
        ok(await api.post("/waystate/commands", json=one))
        await api.reaches(sleeper, "AWAKE")
        await succeeds("verify", *site.store)
