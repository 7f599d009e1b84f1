"""explain, simulate, plan, migrate and revisions, and the figures of a diagram."""

import json
from copy import deepcopy

import pytest

from tests.support.api import ok, refused
from tests.support.definitions import (
    auto,
    expression,
    function,
    group,
    manual,
    processor,
    simple,
    validator,
    workflow,
)

LOAN = workflow(
    NEW=[
        auto("SMALL", "GRANTED", criterion=simple("$.amount", "LESS_THAN", 100)),
        auto("LARGE", "REVIEW", processor("stamp", "in-process")),
    ],
    REVIEW=[
        manual("GRANT", "GRANTED", criterion=group("AND", simple("$.score", "GREATER_THAN", 600), expression("data.amount < 9000 && data.signed == true"))),
        manual("ASK", "GRANTED", criterion=function("is-large", "in-process")),
        manual("DECLINE", "DECLINED", validators=[validator("has(data.why)", "why", "is needed")]),
        auto("LAPSE", "DECLINED", schedule={"delayMs": 10**9, "since": "entry"}),
    ],
)  # fmt: skip


class Loans:
    def __init__(self, api, model):
        self.api, self.model, self.path = api, model, f"/waystate/models/{model}/1"

    async def create(self, *amounts):
        return [await self.api.create(self.model, {"amount": n, "score": 500}) for n in amounts]

    async def plan(self, change):
        change((candidate := deepcopy(LOAN))["states"])
        return ok(await self.api.post(f"{self.path}/plan", json=candidate))

    async def migrate(self, **mapping):
        response = await self.api.post(f"{self.path}/migrate", json=mapping)
        assert response.status_code == 200, response.text
        return [json.loads(line) for line in response.text.splitlines()]


@pytest.fixture
async def loans(api):
    return Loans(api, await api.new_model(LOAN))


async def test_explain_names_the_comparison_and_the_value(api, loans):
    [entity] = await loans.create(5000)
    found = ok(await api.get(f"/waystate/entities/{entity}/explanation"))["transitions"]
    assert {one["name"]: (one["canFire"], [r["message"] for r in one["reasons"]]) for one in found} == {
        "GRANT": (False, ["$.score GREATER_THAN 600 does not hold: $.score is 500", "data.signed == true does not hold: data.signed is null"]),
        "ASK": (None, ['the criterion "is-large" on a worker decides']),
        "DECLINE": (False, ["why: is needed"]),
        "LAPSE": (True, []),
    }  # fmt: skip
    assert found[0]["reasons"][0]["values"] == {"$.score": 500} and found[3]["due"]
    assert len(ok(await api.get(f"/waystate/entities/{entity}/timeline"))["items"]) == 1


async def test_simulate_writes_nothing_and_calls_nobody(api, loans):
    async def simulated(**scenario):
        return ok(await api.post(f"{loans.path}/simulate", json=scenario))

    found = await simulated(data={"amount": 500}, fire=["ASK"])
    assert [move["to"] for move in found["steps"][0]["moves"]] == [found["state"]] == ["REVIEW"]
    assert "is-large" in found["steps"][1]["unknown"] and found["data"] == {"amount": 500}
    found = await simulated(
        data={"amount": 500}, fire=["ASK"], results={"is-large": True, "stamp": {"by": 1}}
    )
    assert (found["state"], found["data"]) == ("GRANTED", {"amount": 500, "by": 1})
    assert ok(await api.get(f"{loans.path}/entities"))["items"] == []
    [entity] = await loans.create(500)
    assert (await simulated(entityId=entity, fire=["LAPSE"]))["state"] == "DECLINED"
    assert (
        "why"
        in (await simulated(entityId=entity, fire=["DECLINE"]))["steps"][0]["error"]["message"]
    )
    assert (await simulated(definition=workflow(X=[auto("GO", "Y")]) | {"name": "flow"}))[
        "state"
    ] == "Y"
    assert await api.state(entity) == "REVIEW"


async def test_plan_says_who_would_go_another_way_and_where(api, loans):
    small, middle, large = await loans.create(50, 150, 5000)
    refused(
        await api.fire(large, "GRANT", {"amount": 5000, "score": 550, "signed": True}),
        400,
        "WORKFLOW_FAILED",
    )
    ok(await api.delete(f"/entity/{small}"))

    def partings(plan):
        return {
            p["entityId"]: (p["kind"], p["command"], p["would"]) for p in plan["replay"]["partings"]
        }

    same = await loans.plan(lambda _: None)
    assert (same["differences"], same["stranded"], partings(same)) == ([], [], {})
    assert (same["replay"]["entities"], same["replay"]["commands"]) == (3, 4)

    plan = await loans.plan(
        lambda states: states["NEW"]["transitions"][0]["criterion"].update(value=200)
    )
    assert partings(plan) == {middle: ("path", "create", "SMALL to GRANTED")}
    assert plan["differences"] == [{"change": "changed", "place": "$.flow.states.NEW.transitions.SMALL.criterion.value", "before": "100", "after": "200"}]  # fmt: skip

    plan = await loans.plan(lambda states: states["REVIEW"]["transitions"][0].pop("criterion"))
    assert partings(plan) == {large: ("path", "GRANT", "GRANT to GRANTED")}

    plan = await loans.plan(lambda states: states["GRANTED"].update(processors=[processor("mail")]))
    assert partings(plan) == {small: ("unknown", "create", 'unknown: the processor "mail" has no recorded result')}  # fmt: skip

    plan = await loans.plan(lambda states: states["GRANTED"].update(set={"granted": "true"}))
    assert partings(plan) == {small: ("data", "create", "the same way, with another $.granted")}

    plan = await loans.plan(
        lambda states: states["REVIEW"]["transitions"][3]["schedule"].update(delayMs=0)
    )
    assert partings(plan) == dict.fromkeys([middle, large], ("path", "LAPSE", "its timer fires"))

    plan = await loans.plan(lambda states: states["NEW"]["transitions"].reverse())
    assert plan["differences"][0]["after"] == '"LARGE, SMALL"'
    assert await api.state(middle) == "REVIEW"


async def test_stranded_entities_are_counted_and_migrated(site, api, loans):
    ids = ok(await api.try_create(loans.model, [{"amount": 500}] * 250))[0]["entityIds"]
    renamed = json.loads(json.dumps(LOAN).replace("REVIEW", "CHECKING"))
    plan = ok(await api.post(f"{loans.path}/plan?entities=10", json=renamed))
    assert [(one["state"], one["count"]) for one in plan["stranded"]] == [("REVIEW", 250)]
    assert plan["replay"]["entities"] == 10
    mapping = {"states": {"REVIEW": "CHECKING"}}
    assert "import it first" in refused(
        await api.post(f"{loans.path}/migrate", json=mapping), 400, "BAD_REQUEST"
    )
    ok(await api.import_workflows(loans.model, renamed))
    assert "stranded" in ok(await api.get(f"/waystate/entities/{ids[0]}/explanation"))["note"]
    swap = {"states": {"NEW": "CHECKING", "CHECKING": "NEW"}}
    assert "two steps" in refused(
        await api.post(f"{loans.path}/migrate", json=swap), 400, "BAD_REQUEST"
    )

    one = {"type": "migrate", "entityId": ids[0], "from": "REVIEW", "to": "CHECKING"}
    ok(await api.post("/waystate/commands", json=one))  # as far as an interrupted one got
    lines = await loans.migrate(**mapping)
    assert len(lines) > 3 and lines[-1] == {"total": 249, "moved": 249, "refused": 0, "done": True}
    assert (await loans.migrate(**mapping))[-1]["moved"] == 0
    events = await site.events(loans.model, until=lambda events: len(events) == 500)
    assert events[-1]["data"]["transitions"] == [
        {"name": "(migration)", "from": "REVIEW", "to": "CHECKING"}
    ]
    assert ok(await api.get(f"/waystate/entities/{ids[1]}/explanation"))["transitions"][3]["due"]
    ok(await api.fire(ids[1], "DECLINE", {"why": "no"}))


async def test_a_migration_can_cascade_and_says_whom_it_left(api, loans):
    _, large = await loans.create(50, 500)
    ok(await api.import_workflows(loans.model, workflow("second", START=[auto("ON", "END")])))
    lines = await loans.migrate(states={"REVIEW": "START"})
    assert 'has no state "START"' in lines[1]["refusals"][large]
    await loans.migrate(states={"REVIEW": "START"}, workflow="second", cascade=True)
    assert await api.state(large) == "END"


async def test_revisions_are_listed_and_rolled_back(api, loans):
    original = ok(await api.get(f"/model/{loans.model}/1/workflow/export"))
    ok(await api.put(f"{loans.path}/indexes", json={"paths": ["$.amount"]}))
    yaml = "importMode: REPLACE\nworkflows: [{name: other, initialState: X, states: {X: {}}}]"
    ok(await api.post(f"/model/{loans.model}/1/workflow/import", content=yaml, headers={"Content-Type": "application/yaml"}))  # fmt: skip
    assert ok(await api.get(f"{loans.path}/revisions/1")) == original
    ok(await api.post(f"{loans.path}/revisions/1/rollback"))
    assert ok(await api.get(f"/model/{loans.model}/1/workflow/export")) == original
    listed = ok(await api.get(f"{loans.path}/revisions"))
    assert [(one["revision"], *one["workflows"]) for one in listed] == [
        (4, "flow"),
        (3, "other"),
        (1, "flow"),
    ]
    refused(await api.post(f"{loans.path}/revisions/9/rollback"), 404, "NOT_FOUND")


async def test_figures_follow_the_entities(api, loans):
    small, asked, _ = await loans.create(50, 500, 600)
    ok(await api.fire(asked, "ASK", {"amount": 500}))
    ok(await api.delete(f"/entity/{small}"))
    found = ok(await api.get(f"{loans.path}/figures"))
    states = {one["state"]: one for one in found["states"]}
    assert {name: (one["count"], one["left"]) for name, one in states.items()} == {"NEW": (0, 3), "REVIEW": (1, 1), "GRANTED": (1, 0)}  # fmt: skip
    assert {one["name"]: one["count"] for one in found["transitions"]} == {
        "SMALL": 1,
        "LARGE": 2,
        "ASK": 1,
    }
    assert states["REVIEW"]["stayedSeconds"] > states["NEW"]["stayedSeconds"] == 0


async def test_entities_and_a_timeline_come_in_pages(api, loans):
    ids = await loans.create(10, 200, 300, 400)
    first = ok(await api.get(f"{loans.path}/entities?where=amount>100&state=REVIEW&limit=2"))
    second = ok(
        await api.get(f"{loans.path}/entities?where=amount>100&limit=2&cursor={first['cursor']}")
    )
    assert [one["meta"]["id"] for one in first["items"] + second["items"]] == ids[:0:-1]
    assert second["cursor"] is None
    refused(await api.get(f"{loans.path}/entities?where=amount"), 400, "BAD_REQUEST")
    await api.fire(ids[0], "NOPE")
    ok(await api.put(f"/entity/JSON/{ids[0]}", json={"amount": 11}))
    first = ok(await api.get(f"/waystate/entities/{ids[0]}/timeline?limit=1"))
    assert [(d["change"], d["place"]) for d in first["items"][0]["differences"]] == [("changed", "$.amount"), ("removed", "$.score")]  # fmt: skip
    second = ok(await api.get(f"/waystate/entities/{ids[0]}/timeline?cursor={first['cursor']}"))
    assert ([one["kind"] for one in second["items"]], second["cursor"]) == (
        ["refused", "created"],
        None,
    )
