"""`explain`, `simulate` and `plan` on a server whose entities wait for all kinds of things."""

import base64
import json
import uuid

import pytest

from tests.e2e.conftest import started
from tests.support.api import Api, eventually, ok
from tests.support.definitions import manual
from tests.support.processes import waystate
from tests.support.tokens import Signer
from tests.support.waiting_definitions import TRIP_DATA, on, trip
from waystate.workflow.values.errors import Refused
from waystate_cli.remote import Remote

SIGNER = Signer("cyoda")
BAG = {
    "name": "bag",
    "initialState": "OPEN",
    "states": {
        "OPEN": {"transitions": [manual("ZIP", "SHUT"), manual("RIP", "TORN")]},
        "SHUT": {"final": True},
        "TORN": {"final": True, "failed": True},
    },
}


@pytest.fixture(scope="module")
async def site(request, tmp_path_factory):
    key = base64.b64encode(SIGNER.pem.encode()).decode()
    env = {"CYODA_IAM_MODE": "jwt", "CYODA_JWT_SIGNING_KEY": key}
    options, folder = ("--retry-policy", "slow=FIXED:2:3600s"), tmp_path_factory.mktemp("waits")
    async with started(request, "embedded", folder, env=env, options=options) as site:
        yield site


class Desk:
    """A tenant of its own, with one trip."""

    def __init__(self, site, api):
        self._site, self.api, self._tenant = site, api, f"t{uuid.uuid4().hex[:8]}"
        self._token = SIGNER.token(self._tenant, ("ROLE_ADMIN", "ROLE_M2M", "airline"), sub="al")
        api.headers["authorization"] = f"Bearer {self._token}"

    async def open(self, flow):
        ok(await self.api.import_workflows("bag", [BAG]))
        self.model = await self.api.new_model(flow)
        self.entity = await self.api.create(self.model, TRIP_DATA)

    async def approve(self, *users):
        for user in users:
            headers = {"authorization": f"Bearer {SIGNER.token(self._tenant, (), sub=user)}"}
            vote = {"type": "approve", "entityId": self.entity}
            ok(await self.api.post("/waystate/commands", json=vote, headers=headers))

    async def take(self):
        poll = {"leaseMs": 3_600_000, "waitMs": 30_000}
        [task] = ok(await self.api.post("/waystate/work", json=poll))["tasks"]
        return task

    async def answer(self, task, **result):
        ok(await self.api.post(f"/waystate/tasks/{task['id']}", json=result))

    async def end_a_bag(self, transition):
        async def open_ones():
            return ok(await self.api.get("/waystate/models/bag/1/entities?state=OPEN"))["items"]

        ok(await self.api.fire((await eventually(open_ones))[0]["meta"]["id"], transition))

    async def wait(self):
        path = f"/waystate/entities/{self.entity}/explanation"
        [wait] = ok(await self.api.get(path))["waits"]
        return wait

    async def comes_to(self, message):
        async def is_said():
            return (await self.wait())["message"] == message

        await eventually(is_said)

    async def plan(self, flow):
        found = ok(await self.api.post(f"/waystate/models/{self.model}/1/plan", json=[flow]))
        stranded = [(one["state"], one["reason"]) for one in found["stranded"]]
        return stranded, [(one["kind"], one["command"]) for one in found["replay"]["steps"]]

    async def said(self, *arguments):
        done = await waystate(*arguments, "--url", self._site.url, "--token", self._token)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


@pytest.fixture
async def desk(site):
    async with Api(site.url) as api:
        yield Desk(site, api)


async def test_a_task_in_each_of_its_stages(desk):
    config = {"retryPolicy": "slow", "limit": {"name": "hotel", "concurrent": 4}}
    await desk.open(trip(BOOKING={"task": {"name": "book", "config": config}}))
    await desk.approve("ann", "bob")
    which, queued = 'the task "book", which is', 'queued for a worker, within the limit "hotel"'
    assert (await desk.wait())["message"] == f"{which} {queued} of 4 at once"
    ok(await desk.api.put("/waystate/limits/hotel", json={"paused": True}))
    assert (await desk.wait())["message"] == f'{which} held by the paused limit "hotel"'
    ok(await desk.api.put("/waystate/limits/hotel", json={"concurrent": 1}))
    assert (await desk.wait())["message"] == f"{which} {queued} of 1 at once"
    task = await desk.take()
    running = {"kind": "task", "state": "BOOKING", "message": f"{which} running"}
    assert await desk.wait() == running | {"taskId": task["id"]}
    await desk.answer(task, error={"message": "busy\0\n", "retryable": True})
    wait, why = await desk.wait(), r'try 1 failed: "busy\u0000\n"'
    assert wait["message"] == f"{which} pausing before try 2; {why}" and wait["due"]


async def test_a_task_says_which_of_its_limits_terms_holds_it(desk):
    limit = {"name": "hotel", "concurrent": 1, "perSecond": 0.001}
    await desk.open(trip(BOOKING={"task": {"name": "book", "config": {"limit": limit}}}))
    await desk.approve("ann", "bob")
    first = await desk.take()
    desk.entity = await desk.api.create(desk.model, TRIP_DATA)
    await desk.approve("ann", "bob")
    held = 'the task "book", which is held by the limit "hotel" of'
    assert (await desk.wait())["message"] == f"{held} 1 at once, as 1 is running"
    await desk.answer(first)
    wait = await desk.wait()
    assert wait["message"] == f"{held} 0.001 a second" and wait["due"]


async def test_a_trip_that_ends_well_is_explained_and_replayed(desk):
    await desk.open(trip())
    await desk.approve("ann")
    said = await desk.said("explain", desk.entity)
    assert 'In REVIEW it waits for 1 more vote of 2, from "bob", or anyone with the role' in said
    assert 'it waits for the timer of "REMIND" (every 2 days), for firing 1 of 2, at ' in said
    await desk.approve("bob")
    await desk.answer(await desk.take())
    await desk.comes_to("2 of its 3 children: 2 started, 0 done, 0 failed")
    await desk.end_a_bag("RIP")
    await desk.comes_to("2 of its 3 children: 3 started, 0 done, 1 failed")
    await desk.end_a_bag("ZIP")
    await desk.comes_to("2 of its 3 children: 3 started, 1 done, 1 failed")
    await desk.end_a_bag("ZIP")
    await desk.api.reaches(desk.entity, "AWAY")
    assert (await desk.wait())["message"].startswith('the signal "landed" with the value "LH1"')
    signal = {"type": "signal", "name": "landed", "value": "LH1", "data": {"gate": 7}}
    ok(await desk.api.post("/waystate/commands", json=signal))
    await desk.api.reaches(desk.entity, "HOME")
    assert await desk.plan(trip()) == ([], [])
    stricter = trip(REVIEW={"approval": {"users": "['ann', 'bob', 'cy']", "need": 3}})
    assert await desk.plan(stricter) == ([], [("path", "approve")])


async def test_undoing_is_explained_and_replayed(desk):
    await desk.open(trip())
    await desk.approve("ann", "bob")
    await desk.answer(await desk.take(), data=TRIP_DATA | {"room": 12})
    await desk.end_a_bag("RIP")
    await desk.end_a_bag("RIP")
    await desk.comes_to(
        'the undoing of "BOOKING", with 1 more step to follow, by the task "unbook", '
        "which is queued for a worker"
    )
    await desk.answer(await desk.take())
    await desk.answer(await desk.take(), error={"message": "no ink"})
    assert (await desk.wait())["message"].startswith(
        'a retry of its undoing, as undoing "APPROVED"'
    )
    retry = {"type": "retry", "entityId": desk.entity}
    ok(await desk.api.post("/waystate/commands", json=retry))
    await desk.answer(await desk.take())
    await desk.api.reaches(desk.entity, "OFF")
    assert await desk.plan(trip()) == ([], [])
    assert await desk.plan(trip(BOOKING={"undo": None})) == ([], [("path", "end of UNDOING")])


async def test_a_plan_counts_those_whose_signal_it_would_break_or_leave_unarmed(desk):
    def flow(*transitions):
        states = {"A": {"transitions": [manual("GO", "B"), *transitions]}, "B": {}}
        return {"name": "flow", "initialState": "A", "states": states}

    first, second = (on("signal", name, "B", signal={"name": name}) for name in "XY")
    await desk.open(flow(first))
    assert await desk.plan(flow(first)) == ([], [])
    assert await desk.plan(flow()) == ([("A", "a wait is broken")], [])
    assert await desk.plan(flow(first, second)) == ([("A", "a wait is not armed")], [])


async def test_the_command_line_plays_outcomes_from_a_stored_entity(desk):
    await desk.open(trip())
    await desk.approve("ann")
    landed = json.dumps({"signal": "landed", "data": {"gate": 7}})

    async def played(*firings):
        fire = (word for one in firings for word in ("--fire", one))
        return await desk.said("simulate", "--model", desk.model, "--entity", desk.entity, *fire)

    said = await played("REMIND", "approve:REVIEW", "end:BOOKING", "end:PACKING", landed)
    assert "bob approves REVIEW: APPROVED → BOOKING" in said
    assert "signal landed: LAND → HOME" in said
    said = await played("approve:REVIEW", "fail:BOOKING")
    assert 'In UNDOING it would wait for the undoing of "APPROVED", its last step' in said
    assert await desk.api.state(desk.entity) == "REVIEW"


def _counting(first):
    """B cannot be entered until `n` is a number."""
    approval = {"approval": {"roles": ["boss"], "need": "data.n + 1"}}
    return {"name": "flow", "initialState": "A", "states": {"A": first, "B": approval}}


async def _with_a_refused_answer(desk):
    await desk.open(_counting({"task": {"name": "count"}, "transitions": [on("done", "GO", "B")]}))
    await desk.answer(await desk.take())


async def test_a_refused_answer_is_explained_and_a_batch_retries_it(desk):
    await _with_a_refused_answer(desk)
    said = await desk.said("explain", desk.entity)
    assert "In A it waits for a retry, as taking a task's answer failed: the expression" in said
    assert f"{desk.entity}, taking a task's answer: the expression" in await desk.said("failed")
    clerk = {"authorization": f"Bearer {SIGNER.token(desk._tenant, (), sub='clerk')}"}
    told = await desk.api.get(f"/waystate/entities/{desk.entity}/explanation", headers=clerk)
    assert "the reason is left out" in ok(told)["waits"][-1]["message"]
    retry = {"type": "retry", "entityId": desk.entity}
    assert (
        "NOT_FAULTED" in (await desk.api.post("/waystate/commands", json=retry, headers=clerk)).text
    )

    patch = {"type": "patch", "entityId": desk.entity, "data": {"n": 1}}
    ok(await desk.api.post("/waystate/commands", json=patch))
    batch = {"model": {"name": desk.model, "version": 1}, "retry": True}
    assert ok(await desk.api.post("/waystate/batches", json=batch))["total"] == 1
    await desk.api.reaches(desk.entity, "B")
    assert ok(await desk.api.get("/waystate/failed"))["items"] == []


async def test_a_migration_that_mends_the_data_lets_a_refused_answer_in(desk):
    await _with_a_refused_answer(desk)
    mend = await desk.api.post(f"/waystate/models/{desk.model}/1/migrate", json={"set": {"n": "1"}})
    assert mend.status_code == 200
    await desk.api.reaches(desk.entity, "B")
    assert ok(await desk.api.get("/waystate/failed"))["items"] == []


async def test_an_early_signal_that_was_refused_is_explained_until_a_good_one_comes(desk):
    signal = {"type": "signal", "name": "count"}
    ok(await desk.api.post("/waystate/commands", json=signal | {"data": {"n": "lots"}}))
    taking = on("signal", "GO", "B", signal={"name": "count"}, set={"n": "response.n"})
    await desk.open(_counting({"transitions": [taking]}))
    waits = ok(await desk.api.get(f"/waystate/entities/{desk.entity}/explanation"))["waits"]
    assert [(one["kind"], one["state"]) for one in waits] == [("signal", "A"), ("retry", "A")]
    assert waits[1]["message"].startswith("a retry, as taking a signal that came early failed: ")
    ok(await desk.api.post("/waystate/commands", json=signal | {"data": {"n": 1}}))
    assert (await desk.wait())["kind"] == "approval"


async def test_a_signal_that_no_workflow_has_is_warned_of(desk):
    await desk.open(trip())
    remote = ("--url", desk._site.url, "--token", desk._token)
    early, misspelt = [
        await waystate("signal", name, "LH1", *remote) for name in ("landed", "lnded")
    ]
    assert (early.stderr, misspelt.returncode) == ("", 0)
    assert 'no workflow has the signal "lnded"; did you mean "landed"?' in misspelt.stderr


async def test_the_command_line_takes_a_key_for_an_id(desk):
    await desk.open(trip())

    async def create(model, data):
        command = {"type": "create", "model": {"name": model, "version": 1}, "key": "K-1"}
        reply = await desk.api.post("/waystate/commands", json=command | {"data": data})
        return ok(reply)["entityId"]

    remote = Remote(desk._site.url, desk._token)
    with pytest.raises(Refused, match="and no entity has that key"):
        remote.entity_id("K-1")
    bag = await create("bag", {})
    assert await desk.said("transition", "K-1", "ZIP") == f"{bag} SHUT\n"
    other = await create(desk.model, TRIP_DATA)
    with pytest.raises(Refused, match=f"several entities .*{other} in {desk.model}/1"):
        remote.entity_id("K-1")


async def test_a_batch_of_a_parent_with_children_checks_its_transition(desk):
    await desk.open(trip(AWAY={"transitions": [manual("EVENT_OF_A_LONG_NAME", "HOME")]}))
    batch = {"model": {"name": desk.model, "version": 1}, "fire": "HOME"}
    refusal = (await desk.api.post("/waystate/batches", json=batch)).json()["detail"]
    assert 'did you mean "EVENT_OF_A_LONG_NAME"?' in refusal
