"""Writing a response, and the one place where a failure becomes problem+json."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, Literal
from urllib.parse import quote as percent_encode

from msgspec import Struct
from starlette.requests import Request
from starlette.responses import Response

from waystate.log.database import Unavailable
from waystate.messages.ids import new_id
from waystate.workflow import document
from waystate.workflow.errors import Code, Failure, Refused

STATUS = {
    Code.BAD_REQUEST: 400,
    Code.VALIDATION_FAILED: 400,
    Code.WORKFLOW_FAILED: 400,
    Code.NOT_FOUND: 404,
    Code.MODEL_NOT_FOUND: 404,
    Code.WORKFLOW_NOT_FOUND: 404,
    Code.ENTITY_NOT_FOUND: 404,
    Code.TRANSITION_NOT_FOUND: 404,
    Code.METHOD_NOT_ALLOWED: 405,
    Code.ENTITY_EXISTS: 409,
    Code.IDEMPOTENCY_CONFLICT: 409,
    Code.CONFLICT: 412,
    Code.PAYLOAD_TOO_LARGE: 413,
    Code.SERVER_ERROR: 500,
    Code.NO_COMPUTE_MEMBER_FOR_TAG: 503,
    Code.COMPUTE_MEMBER_DISCONNECTED: 503,
    Code.UNAVAILABLE: 503,
    Code.COMMAND_TIMEOUT: 504,
}

logger = logging.getLogger("waystate")
encode = document.dumps


class ProblemProperties(Struct, omit_defaults=True, rename="camel"):
    error_code: Code
    retryable: bool = False


class Problem(Struct, omit_defaults=True):
    type: Literal["about:blank"]
    title: str
    status: int
    detail: str
    instance: str
    properties: ProblemProperties
    ticket: str | None = None


def json_response(content: Any, headers: Mapping[str, str] | None = None) -> Response:
    return Response(encode(content), 200, headers, "application/json")


def header_text(text: str) -> str:
    """Users' text as a header can carry it: printable ASCII, the rest percent-encoded."""
    return percent_encode(text[:400], safe=" !\"#$&'()*+,/:;<=>?@[\\]^`{|}")


def problem(request: Request, error: Exception) -> Response:
    failure = _failure_of(error)
    status = STATUS[failure.code]
    ticket = new_id() if status == 500 else None
    if ticket:
        logger.error(
            "%s %r failed; ticket %s", request.method, _path(request), ticket, exc_info=error
        )
    content = Problem(
        "about:blank",
        HTTPStatus(status).phrase,
        status,
        f"{failure.code}: {failure.message}",
        _path(request),
        ProblemProperties(failure.code, failure.retryable),
        ticket,
    )
    headers = {"Retry-After": "1"} if status == 503 else None
    return Response(encode(content), status, headers, "application/problem+json")


def _failure_of(error: Exception) -> Failure:
    match error:
        case Refused():
            return error.failure
        case Unavailable():
            logger.warning("the database is unavailable: %s", error)
            return Failure.of(Code.UNAVAILABLE, "the database is unavailable")
    return Failure.of(Code.SERVER_ERROR, "the request failed; the server's log has its ticket")


def _path(request: Request) -> str:
    return percent_encode(request.scope["path"])
