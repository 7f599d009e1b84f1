"""Creating, changing and deleting entities."""

import msgspec
from msgspec import Raw
from starlette.requests import Request
from starlette.responses import Response

from waystate.messages import ids
from waystate.messages.commands import MAX_BATCH, Batch, Create, Delete, Update
from waystate.messages.replies import Reply
from waystate.workflow import document
from waystate.workflow.errors import Code, Refused, quote
from waystate_gateway.backend import Backend
from waystate_gateway.cyoda.shapes import Deleted, Transaction
from waystate_gateway.http import requests
from waystate_gateway.http.responses import json_response
from waystate_gateway.http.routes import IDEMPOTENCY_KEY, IF_MATCH, Routes

routes = Routes("Entities")

_EXAMPLE = {"amount": 12}


@routes.add(
    "POST",
    "/entity/{format}/{entityName}/{modelVersion}",
    parameters=[IDEMPOTENCY_KEY],
    example=_EXAMPLE,
    returns=list[Transaction],
)
async def create_entity(backend: Backend, request: Request) -> Response:
    """Create an entity

    An array creates one entity for each element, all or none.
    """
    caller, model = requests.caller(request), requests.model(request)
    command_id = requests.command_id(request)
    data = document.read(await _body(request), "the body")
    if document.is_object(data):
        reply = await backend.execute(
            Create(id=command_id, tenant=caller.tenant, user=caller.user, model=model, data=data)
        )
        return json_response([Transaction(reply.transaction_id, [reply.entity_id])], _etag(reply))
    value = document.loads(data)
    if not (isinstance(value, list) and 0 < len(value) <= MAX_BATCH):
        found = f"{len(value)} elements" if isinstance(value, list) else document.kind_of(value)
        raise Refused(
            Code.BAD_REQUEST,
            f"the body must be a JSON object or an array of 1 to {MAX_BATCH}; found {found}",
        )
    creates = [
        Create(model=model, data=document.read_object(element, f"the body's element {index}"))
        for index, element in enumerate(msgspec.json.decode(data, type=list[Raw]))
    ]
    reply = await backend.execute(
        Batch(id=command_id, tenant=caller.tenant, user=caller.user, commands=list(creates))
    )
    return json_response([Transaction(reply.transaction_id, [r.entity_id for r in reply.results])])


@routes.add(
    "PUT",
    "/entity/{format}/{entityId}",
    parameters=[IDEMPOTENCY_KEY, IF_MATCH],
    example=_EXAMPLE,
    returns=Transaction,
)
async def update_entity(backend: Backend, request: Request) -> Response:
    """Replace an entity's data

    The automated transitions of its state are then tried again.
    """
    return await _update(backend, request, None)


@routes.add(
    "PUT",
    "/entity/{format}/{entityId}/{transition:path}",
    parameters=[IDEMPOTENCY_KEY, IF_MATCH],
    example=_EXAMPLE,
    returns=Transaction,
)
async def transition_entity(backend: Backend, request: Request) -> Response:
    """Replace an entity's data and fire a transition"""
    transition = ids.name_from(request.path_params["transition"], "the transition")
    return await _update(backend, request, transition)


@routes.add("DELETE", "/entity/{entityId}", parameters=[IDEMPOTENCY_KEY, IF_MATCH], returns=Deleted)
async def delete_entity(backend: Backend, request: Request) -> Response:
    """Delete an entity

    No workflow runs, and the audit trail stays.
    """
    caller = requests.caller(request)
    reply = await backend.execute(
        Delete(
            id=requests.command_id(request),
            tenant=caller.tenant,
            user=caller.user,
            entity_id=requests.entity_id(request),
            if_match=requests.if_match(request),
        )
    )
    return json_response(Deleted(reply.entity_id, reply.model, reply.transaction_id))


async def _update(backend: Backend, request: Request, transition: str | None) -> Response:
    caller = requests.caller(request)
    reply = await backend.execute(
        Update(
            id=requests.command_id(request),
            tenant=caller.tenant,
            user=caller.user,
            entity_id=requests.entity_id(request),
            transition=transition,
            if_match=requests.if_match(request),
            data=document.read_object(await _body(request), "the body"),
        )
    )
    return json_response(Transaction(reply.transaction_id, [reply.entity_id]), _etag(reply))


async def _body(request: Request) -> bytes:
    if (found := request.path_params["format"]) != "JSON":
        raise Refused(Code.BAD_REQUEST, f"the format must be JSON, not {quote(found)}")
    return await requests.body(request)


def _etag(reply: Reply) -> dict[str, str]:
    return {"ETag": f'"{reply.transaction_id}"'}
