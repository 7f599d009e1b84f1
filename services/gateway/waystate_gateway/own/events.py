"""The events topic as Server-Sent Events. It is read from the log, so it needs no Kafka."""

import time
from collections.abc import AsyncIterator

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from waystate.log.following import follow
from waystate.messages.events import event_of
from waystate_gateway.backend import Backend
from waystate_gateway.http import requests
from waystate_gateway.http.routes import Parameter, Routes

routes = Routes("Events")

_KEEP_OPEN_S = 15  # proxies close a stream that says nothing


@routes.add(
    "GET",
    "/waystate/events",
    parameters=[
        Parameter("model", "query", "Only the entities of this model."),
        Parameter("Last-Event-ID", "header", "Go on after this position. 0 is the start."),
    ],
    returns=str,
    media_type="text/event-stream",
)
async def stream_events(backend: Backend, request: Request) -> Response:
    """Follow changes as they happen

    Each event is a CloudEvent, and its `id:` a position. Without one the stream starts now.
    """
    last = request.headers.get("last-event-id")
    if last is None:
        position = await backend.log.head()
    else:
        position = requests.whole_number(last, "Last-Event-ID", 0, 10**18 - 1)
    tenant, model = requests.caller(request).tenant, request.query_params.get("model")
    return StreamingResponse(
        _events(backend, tenant, model, position),
        headers={"Cache-Control": "no-cache"},
        media_type="text/event-stream",
    )


async def _events(
    backend: Backend, tenant: str, model: str | None, position: int
) -> AsyncIterator[bytes]:
    spoke_at = time.monotonic()
    async for page in follow(backend.log, position):
        if backend.stopping.is_set():
            return
        events = b"".join(
            b"id: %d\ndata: %s\n\n" % (at, event_of(change))
            for at, change in page.changes
            if change.entity.tenant == tenant and model in (None, change.entity.model.name)
        )
        if events or time.monotonic() - spoke_at > _KEEP_OPEN_S:
            yield events or b":\n\n"
            spoke_at = time.monotonic()
