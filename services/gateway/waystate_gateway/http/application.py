"""Finds a request's route and its caller, and answers a failure with a problem."""

import re
import time
from collections.abc import Sequence

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import compile_path
from starlette.types import Receive, Scope, Send

from waystate.telemetry import metrics, tracing
from waystate.workflow.errors import Code, Refused, quote
from waystate_gateway.backend import Backend
from waystate_gateway.http.requests import header
from waystate_gateway.http.responses import problem
from waystate_gateway.http.routes import Route
from waystate_gateway.limits import Admission


class Application:
    """In place of Starlette's router and middleware, which took a tenth of a write's time."""

    def __init__(self, backend: Backend, routes: Sequence[Route]) -> None:
        self._backend = backend
        self._by_method: dict[str, list[tuple[re.Pattern[str], Route]]] = {}
        for route in routes:
            pattern, _, _ = compile_path(route.path)
            self._by_method.setdefault(route.method, []).append((pattern, route))
        self._by_method["HEAD"] = self._by_method["GET"]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, began = Request(scope, receive), time.perf_counter()
        try:
            try:
                response = await self._respond(request)
            except Exception as error:
                response = (scope.get("problem") or problem)(request, error)
            series = metrics.request_seconds(scope.get("named", "none"), response.status_code)
            series.observe(time.perf_counter() - began)
            await response(scope, receive, send)
        finally:
            if admission := scope.get("admission"):
                admission.close()

    async def _handle(self, request: Request, route: Route) -> Response:
        backend, scope, tenant = self._backend, request.scope, ""
        scope["problem"], scope["named"] = route.problem, f"{route.method} {route.path}"
        if not route.public:
            scope["caller"] = await backend.authenticator.caller(header(request, b"authorization"))
            tenant = scope["caller"].tenant
        elif route.method == "GET":
            return await route.handler(backend, request)  # a probe, which nothing may keep out
        scope["admission"] = Admission(backend.limits, tenant)
        with tracing.span(scope["named"], "SERVER", header(request, b"traceparent")):
            return await route.handler(backend, request)

    async def _respond(self, request: Request) -> Response:
        method, path = request.scope["method"], request.scope["path"]
        backend = self._backend
        if backend.guard:
            backend.guard.check(header(request, b"host"), header(request, b"origin"))
        for pattern, route in self._by_method.get(method, ()):
            if found := pattern.fullmatch(path):
                request.scope["path_params"] = found.groupdict()
                return await self._handle(request, route)
        allowed = [
            other
            for other, routes in self._by_method.items()
            if any(pattern.fullmatch(path) for pattern, _ in routes)
        ]
        code = Code.METHOD_NOT_ALLOWED if allowed else Code.NOT_FOUND
        response = problem(request, Refused(code, f"there is no {method} {quote(path)}"))
        if allowed:
            response.headers["Allow"] = ", ".join(allowed)
        return response
