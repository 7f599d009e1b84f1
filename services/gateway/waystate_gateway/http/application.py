"""Finds a request's route and its caller, and answers a failure with a problem."""

import asyncio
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
from waystate_gateway.http.responses import Done, problem
from waystate_gateway.http.routes import Route
from waystate_gateway.limits import Admission

# How its path starts, its path's pattern, the route, and its name in metrics and traces.
_Compiled = tuple[str, re.Pattern[str], Route, str]


class Application:
    """In place of Starlette's router and middleware, which took a tenth of a write's time."""

    def __init__(self, backend: Backend, routes: Sequence[Route]) -> None:
        self._backend = backend
        self._by_method: dict[str, list[_Compiled]] = {}
        for route in routes:
            pattern, _, _ = compile_path(route.path)
            compiled = (
                route.path.partition("{")[0],
                pattern,
                route,
                f"{route.method} {route.path}",
            )
            self._by_method.setdefault(route.method, []).append(compiled)
        self._by_method["HEAD"] = self._by_method["GET"]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, began = Request(scope, receive), time.perf_counter()
        respond_at_once = scope.pop("respond_at_once", None)
        scope["header_values"] = dict(reversed(scope["headers"]))
        try:
            try:
                response = await self._respond(request)
            except Exception as error:
                response = (scope.get("problem") or problem)(request, error)
            took = time.perf_counter() - began
            metrics.request_seconds.observe(took, scope.get("named", "none"), response.status_code)
            is_plain = respond_at_once and scope["method"] != "HEAD"
            if not (
                is_plain
                and type(response) is Done
                and respond_at_once(response.head(), response.body)
            ):
                await response(scope, receive, send)
        finally:
            if admission := scope.get("admission"):
                admission.close()

    async def _respond(self, request: Request) -> Response:
        backend, scope, tenant = self._backend, request.scope, ""
        if backend.guard:
            backend.guard.check(header(request, b"host"), header(request, b"origin"))
        if (route := self._route(scope)) is None:
            return self._no_route(request)
        if not route.public:
            scope["caller"] = await backend.authenticator.caller(header(request, b"authorization"))
            tenant = scope["caller"].tenant
        elif route.method == "GET":
            return await route.handler(backend, request)  # a probe, which nothing may keep out
        try:
            scope["admission"] = Admission(backend.limits, tenant)
        except Refused:
            await asyncio.sleep(backend.limits.refusals.pause_s(tenant, time.monotonic()))
            raise
        with tracing.span(scope["named"], "SERVER", header(request, b"traceparent")):
            return await route.handler(backend, request)

    def _route(self, scope: Scope) -> Route | None:
        path = scope["path"]
        for start, pattern, route, name in self._by_method.get(scope["method"], ()):
            if path.startswith(start) and (found := pattern.fullmatch(path)):
                scope["path_params"], scope["problem"], scope["named"] = (
                    found.groupdict(),
                    route.problem,
                    name,
                )
                return route
        return None

    def _no_route(self, request: Request) -> Response:
        method, path = request.scope["method"], request.scope["path"]
        allowed = [
            other
            for other, routes in self._by_method.items()
            if any(pattern.fullmatch(path) for _, pattern, _, _ in routes)
        ]
        code = Code.METHOD_NOT_ALLOWED if allowed else Code.NOT_FOUND
        response = problem(request, Refused(code, f"there is no {method} {quote(path)}"))
        if allowed:
            response.headers["Allow"] = ", ".join(allowed)
        return response
