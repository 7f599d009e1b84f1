"""What a load balancer, an orchestrator and Prometheus ask."""

from msgspec import Struct
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.requests import Request
from starlette.responses import Response

from waystate.background import warn_now_and_then
from waystate.log import failed_work, timer_table
from waystate.log.database import Unavailable
from waystate.telemetry import metrics
from waystate.workflow import times
from waystate.workflow.errors import Code, Refused
from waystate_gateway.backend import Backend
from waystate_gateway.http.responses import json_response
from waystate_gateway.http.routes import Routes

routes = Routes("Operations", public=True)
at_the_root = Routes("Operations", public=True)


class Health(Struct):
    status: str


@at_the_root.add("GET", "/livez", returns=Health)
async def liveness(_backend: Backend, _request: Request) -> Response:
    """Answers 200 as long as the process runs"""
    return json_response(Health("UP"))


@routes.add("GET", "/health", returns=Health)
@at_the_root.add("GET", "/readyz", returns=Health)
async def readiness(backend: Backend, _request: Request) -> Response:
    """Answers 200 once requests will be served, and 503 without the database or Kafka"""
    if backend.stopping.is_set():
        raise Refused(Code.UNAVAILABLE, "the server is stopping")
    await backend.log.head()
    await backend.bus.check()
    return json_response(Health("UP"))


@at_the_root.add("GET", "/metrics", returns=str, media_type="text/plain")
async def get_metrics(backend: Backend, _request: Request) -> Response:
    """Get this process's metrics, and those of the store, for Prometheus"""
    try:
        await _measure_the_store(backend)
    except Unavailable as error:
        warn_now_and_then("the store's metrics are stale: %s", error)
    return Response(generate_latest(metrics.REGISTRY), media_type=CONTENT_TYPE_PLAIN_0_0_4)


async def _measure_the_store(backend: Backend) -> None:
    database = backend.log.database
    for follower, lag in (await backend.lags()).items():
        metrics.follower_lag.labels(follower).set(lag)
    for kind, count in (await database.scan(failed_work.counts)).items():
        metrics.failed_work.labels(kind).set(count)
    metrics.timers_armed.set(await database.scan(timer_table.count))
    now, next_try = times.now(), await database.read(timer_table.next_try)
    metrics.timers_late.set(max(0, now - (next_try or now)) / 1e6)
