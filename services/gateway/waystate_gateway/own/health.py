"""Whether this process is serving."""

from msgspec import Struct
from starlette.requests import Request
from starlette.responses import Response

from waystate_gateway.backend import Backend
from waystate_gateway.http.responses import json_response
from waystate_gateway.http.routes import Routes

routes = Routes("Operations", public=True)


class Health(Struct):
    status: str


@routes.add("GET", "/health", returns=Health)
async def health(backend: Backend, _request: Request) -> Response:
    """Answers 200 once requests will be served, and 503 without the database"""
    await backend.log.head()
    return json_response(Health("UP"))
