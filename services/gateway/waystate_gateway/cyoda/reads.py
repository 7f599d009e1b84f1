"""Getting, listing and searching entities."""

from collections.abc import AsyncIterator

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from waystate.workflow import conditions, document
from waystate.workflow.condition_parser import parse_condition
from waystate.workflow.entity import Entity
from waystate.workflow.errors import Code, Refused, quote
from waystate.workflow.shapes import Malformed
from waystate_gateway.backend import Backend
from waystate_gateway.cyoda.shapes import Envelope, envelope
from waystate_gateway.http import requests
from waystate_gateway.http.responses import encode, json_response
from waystate_gateway.http.routes import Parameter, Routes, whole_number

routes = Routes("Entities")

_MOST_RESULTS = 10_000


@routes.add(
    "GET",
    "/entity/{entityId}",
    parameters=[Parameter("If-None-Match", "header", "Gives 304 if the entity has this ETag.")],
    returns=Envelope,
)
async def get_entity(backend: Backend, request: Request) -> Response:
    """Get an entity

    Its ETag is the id of the transaction that last changed it.
    """
    entity = await _entity(backend, request)
    headers = {"ETag": f'"{entity.transaction_id}"'}
    known = ",".join(request.headers.getlist("if-none-match"))
    if entity.transaction_id in known or known.strip() == "*":
        return Response(status_code=304, headers=headers)
    return json_response(envelope(entity, with_model=True), headers)


@routes.add("GET", "/entity/{entityId}/transitions", returns=list[str])
async def list_transitions(backend: Backend, request: Request) -> Response:
    """List the transitions out of an entity's state

    Disabled ones are left out. Criteria are not evaluated.
    """
    entity = await _entity(backend, request)
    definitions = await backend.catalog.find(entity.tenant, entity.model)
    return json_response(definitions.available_transitions(entity.workflow, entity.state))


@routes.add(
    "GET",
    "/entity/{entityName}/{modelVersion}",
    parameters=[
        whole_number("pageSize", "Entities on a page.", 20, 1),
        whole_number("pageNumber", "The first page is 0.", 0, 0),
    ],
    returns=list[Envelope],
)
async def list_entities(backend: Backend, request: Request) -> Response:
    """List a model's entities, by id"""
    tenant, model = requests.caller(request).tenant, requests.model(request)
    size = requests.number(request, "pageSize", 20, 1)
    skip = size * requests.number(request, "pageNumber", 0, 0)
    _only_the_present(request)
    pages = await backend.queries.entities(tenant, model, limit=size, skip=skip)
    return StreamingResponse(_as_array(pages), media_type="application/json")


@routes.add(
    "POST",
    "/search/direct/{entityName}/{modelVersion}",
    parameters=[whole_number("limit", f"At most {_MOST_RESULTS} are returned.", 1000, 1)],
    example={"type": "simple", "jsonPath": "$.amount", "operatorType": "EQUALS", "value": 12},
    returns=Envelope,
    media_type="application/x-ndjson",
)
async def search_directly(backend: Backend, request: Request) -> Response:
    """Find the entities that match a condition

    One entity on each line, by id.
    """
    tenant, model = requests.caller(request).tenant, requests.model(request)
    limit = min(requests.number(request, "limit", 1000, 1), _MOST_RESULTS)
    _only_the_present(request)
    condition = _condition(await requests.body(request))
    pages = await backend.queries.entities(tenant, model, limit=limit, condition=condition)
    return StreamingResponse(_as_lines(pages), media_type="application/x-ndjson")


async def _entity(backend: Backend, request: Request) -> Entity:
    _only_the_present(request)
    return await backend.queries.entity(
        requests.caller(request).tenant, requests.entity_id(request)
    )


def _only_the_present(request: Request) -> None:
    """To ignore these would pass off today's data as the past's."""
    for name in ("pointInTime", "transactionId"):
        if name in request.query_params:
            raise Refused(
                Code.BAD_REQUEST, f"{name} is not supported; reads give the current state"
            )


def _condition(body: bytes) -> conditions.Condition:
    try:
        condition, _ = parse_condition(document.loads(document.read(body, "the body")))
    except Malformed as fault:
        raise Refused(Code.BAD_REQUEST, f"${fault}") from None
    for function in conditions.functions_in(condition):
        problem = f"a search cannot call the function {quote(function.name)}; only a criterion can"
        raise Refused(Code.BAD_REQUEST, problem)
    return condition


async def _as_lines(pages: AsyncIterator[list[Entity]]) -> AsyncIterator[bytes]:
    async for page in pages:
        yield b"".join(encode(envelope(entity)) + b"\n" for entity in page)


async def _as_array(pages: AsyncIterator[list[Entity]]) -> AsyncIterator[bytes]:
    opening = b"["
    async for page in pages:
        yield opening + b",".join(encode(envelope(entity)) for entity in page)
        opening = b","
    yield b"[]" if opening == b"[" else b"]"
