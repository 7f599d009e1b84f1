"""Reading a request. Whatever is wrong with it is refused with its place."""

import re
from dataclasses import dataclass

from starlette.requests import Request

from waystate.messages import ids
from waystate.workflow import document, times
from waystate.workflow.entity import ModelKey
from waystate.workflow.errors import Code, Refused, quote

_DIGITS = re.compile(r"[0-9]{1,18}")


@dataclass(frozen=True, slots=True)
class Caller:
    tenant: str
    user: str


_EVERYONE = Caller(ids.DEFAULT_TENANT, ids.ANONYMOUS)


def caller(_request: Request) -> Caller:
    return _EVERYONE


def header(request: Request, name: bytes) -> str | None:
    """Starlette's own look-up raises and catches an exception for each header that is absent."""
    for key, value in request.scope["headers"]:
        if key == name:
            return str(value, "utf-8", "replace")
    return None


async def body(request: Request) -> bytes:
    """A body that says it is too large is refused unread."""
    if int(header(request, b"content-length") or 0) > document.MAX_BYTES:
        raise document.too_large("the body")
    chunks, size, more = [], 0, True
    while more:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise Refused(Code.BAD_REQUEST, "the body was cut short")
        chunks.append(message["body"])
        size, more = size + len(chunks[-1]), message["more_body"]
        if size > document.MAX_BYTES:
            raise document.too_large("the body")
    return b"".join(chunks)


def command_id(request: Request) -> str:
    key = header(request, b"idempotency-key")
    return ids.new_id() if key is None else ids.name_from(key, "Idempotency-Key")


def if_match(request: Request) -> str | None:
    etag = header(request, b"if-match")
    return None if etag is None else ids.transaction_from_etag(etag, "If-Match")


def entity_id(request: Request) -> str:
    return ids.uuid_from(request.path_params["entityId"], "the entity id")


def model(request: Request) -> ModelKey:
    path = request.path_params
    version = whole_number(path["modelVersion"], "the model version", 0, 2**31 - 1)
    return ids.model_from(ModelKey(path["entityName"], version), "the model name")


def number(request: Request, name: str, default: int, least: int, most: int = 2**31 - 1) -> int:
    text = request.query_params.get(name)
    return default if text is None else whole_number(text, name, least, most)


def whole_number(text: str, place: str, least: int, most: int) -> int:
    if not (_DIGITS.fullmatch(text) and least <= int(text) <= most):
        problem = f"{place} must be a whole number from {least} to {most}, not {quote(text)}"
        raise Refused(Code.BAD_REQUEST, problem)
    return int(text)


def instant(request: Request, name: str) -> int | None:
    text = request.query_params.get(name)
    if text is None:
        return None
    # The plus of a zone arrives as a space unless the client escaped it.
    found = times.from_text(re.sub(r" (?=\d\d:\d\d$)", "+", text) if "T" in text else text)
    if found is None:
        problem = f"{name} must be a time such as 2026-01-31T12:00:00Z, not {quote(text)}"
        raise Refused(Code.BAD_REQUEST, problem)
    return found
