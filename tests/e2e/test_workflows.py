import asyncio

from tests.support.api import eventually, ok, refused
from tests.support.definitions import (
    APPROVAL,
    auto,
    manual,
    processor,
    simple,
    timer,
    workflow,
)


async def exported(api, model):
    return ok(await api.get(f"/model/{model}/1/workflow/export"))


async def test_an_import_is_answered_and_exported_without_defaults(api, tag):
    sent = workflow(NEW=[manual("GO", "DONE", disabled=False)]) | {"version": "1", "desc": ""}
    response = await api.import_workflows(tag, {"importMode": "MERGE", "workflows": [sent]})
    assert response.content == b'{"success":true}'
    assert await exported(api, tag) == {
        "entityName": tag,
        "modelVersion": 1,
        "workflows": [
            {
                "version": "1",
                "name": "flow",
                "initialState": "NEW",
                "active": True,
                "states": {
                    "NEW": {"transitions": [{"name": "GO", "next": "DONE", "manual": True}]},
                    "DONE": {},
                },
            }
        ],
    }


async def test_each_import_mode_builds_on_what_is_stored(api):
    model = await api.new_model(workflow("a", A=[]), workflow("b", B=[]))
    for mode, name, expected in [
        ("MERGE", "c", [("a", True), ("b", True), ("c", True)]),
        ("ACTIVATE", "a", [("b", False), ("c", False), ("a", True)]),
        ("REPLACE", "d", [("d", True)]),
    ]:
        body = {"importMode": mode, "workflows": [workflow(name, S=[])]}
        ok(await api.import_workflows(model, body))
        found = (await exported(api, model))["workflows"]
        assert [(w["name"], w["active"]) for w in found] == expected


async def test_imports_at_once_all_survive(api, tag):
    names = [f"w{number}" for number in range(12)]
    await asyncio.gather(*(api.import_workflows(tag, workflow(name, S=[])) for name in names))
    assert {w["name"] for w in (await exported(api, tag))["workflows"]} == set(names)


async def test_a_refused_import_stores_nothing(api, tag):
    loop = workflow(A=[auto("on", "B")], B=[auto("back", "A")])
    detail = refused(await api.import_workflows(tag, [APPROVAL, loop]), 400, "VALIDATION_FAILED")
    assert '"A" -> "B" -> "A"' in detail
    refused(await api.get(f"/model/{tag}/1/workflow/export"), 404, "WORKFLOW_NOT_FOUND")
    refused(await api.try_create(tag), 404, "MODEL_NOT_FOUND")


async def test_warnings_come_in_headers_and_stay_text(api, tag):
    response = await api.import_workflows(tag, workflow(A=[], É=[]) | {"x\r\nSet-Cookie: a": 1})
    assert ok(response) == {"success": True}
    assert response.headers.get_list("Waystate-Warning") == [
        '$: unknown key "x\\r\\nSet-Cookie: a" is ignored',
        '$.states.%C3%89: state "%C3%89" is unreachable',
    ]


async def test_a_command_runs_under_the_definition_acknowledged_before_it(api, tag):
    for round in range(15):
        ok(await api.import_workflows(tag, workflow(**{f"S{round}": []})))
        created = await asyncio.gather(*(api.create(tag) for _ in range(4)))
        assert {await api.state(entity) for entity in created} == {f"S{round}"}


async def test_the_criterion_chooses_the_workflow_and_the_default_takes_the_rest(api):
    model = await api.new_model(workflow("big", criterion=simple("$.n", "GREATER_THAN", 9), BIG=[]))
    assert await api.state(await api.create(model, {"n": 10})) == "BIG"
    other = await api.create(model, {"n": 9})
    assert await api.state(other) == "CREATED"
    assert ok(await api.get(f"/entity/{other}/transitions")) == ["UPDATE", "DELETE"]


async def test_transitions_that_cannot_fire_change_nothing(api):
    guarded = manual("GUARDED", "B", criterion=simple("$.ready", "EQUALS", True))
    model = await api.new_model(workflow(A=[manual("OFF", "B", disabled=True), guarded]))
    entity = await api.create(model, {"n": 1})
    before = await api.entity(entity)
    assert ok(await api.get(f"/entity/{entity}/transitions")) == ["GUARDED"]
    assert '"GUARDED"' in refused(await api.fire(entity, "NOPE"), 404, "TRANSITION_NOT_FOUND")
    assert "disabled" in refused(await api.fire(entity, "OFF"), 404, "TRANSITION_NOT_FOUND")
    refused(await api.fire(entity, "GUARDED", {"ready": False}), 400, "WORKFLOW_FAILED")
    assert await api.entity(entity) == before
    ok(await api.fire(entity, "GUARDED", {"ready": True}))
    assert await api.state(entity) == "B"


async def test_a_guarded_loop_is_cut_at_the_visit_limit(api):
    spin = auto("spin", "A", criterion=simple("$.spin", "EQUALS", True))
    model = await api.new_model(workflow(A=[spin]))
    detail = refused(await api.try_create(model, {"spin": True}), 400, "WORKFLOW_FAILED")
    assert "more than 10 times" in detail
    assert ok(await api.get(f"/entity/{model}/1")) == []


async def test_a_scheduled_processor_fires_once_unless_the_state_is_left(api):
    model = await api.new_model(
        workflow(
            NEW=[manual("WAIT", "WAITING", timer("EXPIRE", 1500))],
            WAITING=[manual("EXPIRE", "EXPIRED"), manual("PAY", "PAID")],
            PAID=[manual("EXPIRE", "EXPIRED")],
        )
    )
    paid, forgotten = await api.create(model), await api.create(model)
    ok(await api.fire(paid, "WAIT"))
    ok(await api.fire(paid, "PAY"))
    ok(await api.fire(forgotten, "WAIT", {"kept": 1}))

    async def has_expired():
        return await api.state(forgotten) == "EXPIRED"

    await eventually(has_expired)
    _, armed, fired = await api.audit(forgotten, eventType="EntityChange")
    assert fired["microsTime"] - armed["microsTime"] > 1_490_000
    assert fired["actor"]["id"] == "timer"
    assert (await api.entity(forgotten))["data"] == {"kept": 1}
    assert await api.state(paid) == "PAID"


async def test_an_unknown_processor_type_is_refused(api, tag):
    body = workflow(A=[manual("GO", "B", processor("p", type="LAMBDA"))])
    detail = refused(await api.import_workflows(tag, body), 400, "VALIDATION_FAILED")
    assert "$.states.A.transitions[0].processors[0].type" in detail
