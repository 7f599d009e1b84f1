import json
import uuid

import pytest

from tests.support.api import ok, refused
from tests.support.definitions import APPROVAL, EVERYTHING, simple

MIB = 1024 * 1024


def nested(depth):
    return b'{"a":' * depth + b"1" + b"}" * depth


@pytest.fixture
async def model(api):
    return await api.new_model(APPROVAL)


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (b'{"a": 1,\n "b": }', "line 2, column 7"),
        (b"", "empty"),
        (nested(101), "over 100 levels deep at line 1, column 501"),
        (b"[" * 1_000_000, "over 100 levels deep"),
        (b'{"a": "\xe9"}', "UTF-8"),
        (b"12", "a number"),
    ],
    ids=["malformed", "empty", "deep", "very deep", "latin-1", "scalar"],
)
async def test_every_route_with_a_body_names_what_is_wrong_with_it(api, model, body, named):
    entity = await api.create(model)
    for method, path in [
        ("POST", f"/entity/JSON/{model}/1"),
        ("PUT", f"/entity/JSON/{entity}"),
        ("PUT", f"/entity/JSON/{entity}/APPROVE"),
        ("POST", f"/search/direct/{model}/1"),
        ("POST", f"/model/{model}/1/workflow/import"),
    ]:
        assert named in refused(await api.request(method, path, content=body), 400, "BAD_REQUEST")


async def test_the_limits_themselves_pass_everywhere(site, api, model):
    largest = b'{"a":"' + b"x" * (10 * MIB - 8) + b'"}'
    for body in (nested(100), largest):
        [entity] = ok(await api.post(f"/entity/JSON/{model}/1", content=body))[0]["entityIds"]
        assert body in (await api.get(f"/entity/{entity}")).content
    assert len(await api.search(model, EVERYTHING)) == 2
    events = await site.events(model, until=lambda events: len(events) == 2)
    assert json.loads(largest) in [event["data"]["entity"] for event in events]


async def test_a_deep_condition_is_refused_and_no_pattern_runs_away(api, model):
    await api.create(model, {"a": "a" * 5000 + "!"})
    url = f"/search/direct/{model}/1"
    deep = b'{"type":"group","operator":"AND","conditions":[' * 10_000 + b"]}" * 10_000
    assert "deep" in refused(await api.post(url, content=deep), 400, "BAD_REQUEST")
    for pattern in (r"(a+)\1", "((a{1000}){1000}){1000}"):
        response = await api.post(url, json=simple("$.a", "MATCHES_PATTERN", pattern))
        assert "RE2" in refused(response, 400, "BAD_REQUEST")
    assert await api.search(model, simple("$.a", "MATCHES_PATTERN", "^(a+)+$")) == []
    assert await api.search(model, simple("$.a", "LIKE", "%a" * 50 + "%b")) == []


async def test_a_body_over_the_limit_is_refused(api, model):
    async def in_chunks():
        for _ in range(11):
            yield b" " * MIB

    for body in (b" " * (10 * MIB + 1), in_chunks()):
        response = await api.post(f"/entity/JSON/{model}/1", content=body)
        assert "10 MiB" in refused(response, 413, "PAYLOAD_TOO_LARGE")


async def test_a_bad_path_query_or_header_is_named(api, model):
    entity = uuid.uuid4()
    for method, path, headers, named in [
        ("GET", "/entity/17", {}, "entity id"),
        ("GET", f"/entity/{model}/one", {}, "model version"),
        ("GET", f"/entity/{model}/99999999999", {}, "model version"),
        ("GET", "/entity/a%00b/1", {}, "model name"),
        ("GET", f"/entity/{model}/1?pageSize=0", {}, "pageSize"),
        ("GET", f"/audit/entity/{entity}?fromUtcTime=noon", {}, "fromUtcTime"),
        ("GET", "/waystate/events", {"Last-Event-ID": "-1"}, "Last-Event-ID"),
        ("POST", f"/entity/CSV/{model}/1", {}, "format"),
        ("PUT", f"/entity/JSON/{entity}/a%00b", {}, "transition"),
        ("PUT", f"/entity/JSON/{entity}", {"If-Match": '""'}, "If-Match"),
        ("DELETE", f"/entity/{entity}", {"Idempotency-Key": "k" * 257}, "Idempotency-Key"),
    ]:
        response = await api.request(method, path, headers=headers, content=b"{}")
        assert named in refused(response, 400, "BAD_REQUEST")
    refused(await api.get("/nothing"), 404, "NOT_FOUND")
    refused(await api.post("/health"), 405, "METHOD_NOT_ALLOWED")
