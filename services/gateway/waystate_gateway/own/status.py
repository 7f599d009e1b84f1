"""What is going on in the background: workers, timers, and the log's followers."""

from msgspec import Struct
from starlette.requests import Request
from starlette.responses import Response

from waystate.log import timer_table
from waystate.workflow import times
from waystate_gateway.backend import Backend
from waystate_gateway.http import requests
from waystate_gateway.http.responses import json_response
from waystate_gateway.http.routes import Routes, whole_number
from waystate_gateway.rosters import WorkerShown

routes = Routes("Operations")


class TimerShown(Struct, rename="camel"):
    entity_id: str
    transition: str | None  # None if it takes up a suspended run
    due: str


@routes.add("GET", "/waystate/workers", returns=list[WorkerShown])
async def list_workers(backend: Backend, request: Request) -> Response:
    """List the workers that can take the tenant's tasks"""
    return json_response(backend.rosters.workers_of(requests.caller(request).tenant))


@routes.add(
    "GET",
    "/waystate/timers",
    [whole_number("limit", "Up to 1000.", 100, 1)],
    returns=list[TimerShown],
)
async def list_timers(backend: Backend, request: Request) -> Response:
    """List the timers that fire next"""
    tenant, limit = requests.caller(request).tenant, requests.number(request, "limit", 100, 1, 1000)
    found = await backend.log.database.scan(lambda s: timer_table.soonest(s, tenant, limit))
    return json_response(
        [TimerShown(t.entity_id, t.transition or None, times.to_text(t.due)) for t in found]
    )


@routes.add("GET", "/waystate/lag", returns=dict[str, int])
async def get_lag(backend: Backend, _request: Request) -> Response:
    """Get how many records the projector and the relay have yet to read"""
    return json_response(await backend.lags())
