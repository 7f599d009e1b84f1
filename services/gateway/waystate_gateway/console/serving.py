"""Serves the console's files. They hold no data, so they need no token."""

import html
from functools import partial
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import Response

from waystate_gateway.backend import Backend
from waystate_gateway.http.routes import Route

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def routes(context_path: str) -> list[Route]:
    async def serve(name: str, _backend: Backend, _request: Request) -> Response:
        text = (folder / name).read_text("utf-8")
        if name == "index.html":
            text = text.replace("{context_path}", html.escape(context_path))
        return Response(text, 200, _HEADERS, _TYPES[name.rpartition(".")[2]])

    folder = files(__package__) / "static"
    names = {f"/console/{file.name}": file.name for file in folder.iterdir()} | {"/": "index.html"}
    return [
        Route(method="GET", path=path, handler=partial(serve, name), public=True)
        for path, name in names.items()
    ]
