"""The ASGI application."""

from collections.abc import Sequence

from starlette import routing
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from waystate_gateway.backend import Backend
from waystate_gateway.cyoda import audit, reads, workflows, writes
from waystate_gateway.http.openapi import documentation
from waystate_gateway.http.responses import problem
from waystate_gateway.http.routes import Route
from waystate_gateway.own import events, health

# The first route that fits a path gets it.
ROUTES = [
    *writes.routes,
    *reads.routes,
    *workflows.routes,
    *audit.routes,
    *events.routes,
    *health.routes,
]


def gateway_app(backend: Backend, context_path: str) -> Starlette:
    return _app(backend, context_path, ROUTES)


def health_app(backend: Backend, context_path: str) -> Starlette:
    """For a process that has other roles only."""
    return _app(backend, context_path, health.routes)


def _app(backend: Backend, context_path: str, routes: Sequence[Route]) -> Starlette:
    def mounted(route: Route) -> routing.Route:
        async def endpoint(request: Request) -> Response:
            try:
                return await route.handler(backend, request)
            except Exception as error:
                return problem(request, error)

        return routing.Route(context_path + route.path, endpoint, methods=[route.method])

    async def no_such_route(request: Request, error: Exception) -> Response:
        return problem(request, error)

    return Starlette(
        routes=[*map(mounted, routes), *documentation(routes, context_path)],
        exception_handlers={HTTPException: no_such_route},
    )
