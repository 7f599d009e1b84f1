"""The messages of Cyoda's `startStreaming`, for both of its ends."""

from typing import Any

import msgspec
from msgspec import Raw, Struct

from waystate.messages.ids import ROLE_M2M, new_id
from waystate.worker.envelope import payload_of, wrap
from waystate.worker.task import Task
from waystate.workflow import document, times
from waystate.workflow.calls import NO_DATA, Answer, Call
from waystate.workflow.errors import Refused

METHOD = "startStreaming"

JOIN = "CalculationMemberJoinEvent"
GREET = "CalculationMemberGreetEvent"
KEEP_ALIVE = "CalculationMemberKeepAliveEvent"
ACK = "EventAckResponse"
REQUESTS = {
    "processor": "EntityProcessorCalculationRequest",
    "criterion": "EntityCriteriaCalculationRequest",
}
RESPONSES = {
    "processor": "EntityProcessorCalculationResponse",
    "criterion": "EntityCriteriaCalculationResponse",
}

UNREADABLE = (msgspec.DecodeError, RecursionError, UnicodeDecodeError)


class Join(Struct, rename="camel"):
    tags: list[str] | None = None
    joined_legal_entity_id: str | None = None


class _Named(Struct, rename="camel"):
    name: str
    state_from: str = ""


class _Payload(Struct):
    data: Raw = NO_DATA


class Request(Struct, rename="camel"):
    request_id: str
    entity_id: str
    workflow: _Named
    transaction_id: str = ""
    processor_name: str = ""
    criteria_name: str = ""
    transition: _Named | None = None
    parameters: str | None = None
    payload: _Payload | None = None


class _Error(Struct):
    message: str = ""


class _Addressed(Struct, rename="camel"):
    request_id: str


class _Response(Struct):
    success: bool = False  # as in Cyoda, a response that does not say so has failed
    matches: bool | None = None
    payload: _Payload | None = None
    error: _Error | None = None


def request_event(task_id: str, call: Call) -> Any:
    callee, entity = call.callee, call.entity
    role = "processor" if callee.kind == "processor" else "criteria"
    request: dict[str, Any] = {
        "id": task_id,
        "requestId": task_id,
        "success": True,
        "entityId": entity.id,
        f"{role}Id": callee.name,
        f"{role}Name": callee.name,
        "workflow": {"id": call.workflow, "name": call.workflow},
        "transactionId": entity.transaction_id,
    }
    if callee.kind == "criterion":
        request["target"] = "WORKFLOW" if call.transition is None else "TRANSITION"
    if call.transition is not None:
        request["transition"] = {
            "id": call.transition,
            "name": call.transition,
            "stateFrom": entity.state,
            "stateTo": call.target,
        }
    if callee.parameters is not None:
        request["parameters"] = callee.parameters
    if callee.attach_entity:
        meta = {
            "id": entity.id,
            "modelKey": entity.model,
            "state": entity.state,
            "creationDate": times.to_text(entity.created),
            "lastUpdateTime": times.to_text(entity.updated),
            "transactionId": entity.transaction_id,
        }
        request["payload"] = {"type": "JSON", "data": entity.data, "meta": meta}
    caller = {
        "authtype": "service_account" if ROLE_M2M in call.roles else "user",
        "authid": call.user,
        "authclaims": ",".join(call.roles),
    }
    return wrap(REQUESTS[callee.kind], request, caller)


def task_of_request(request: Request) -> Task:
    transition = request.transition
    return Task(
        entity_id=request.entity_id,
        transaction_id=request.transaction_id,
        workflow=request.workflow.name,
        transition=transition.name if transition else None,
        state=transition.state_from if transition else None,
        parameters=request.parameters,
        _data=document.loads(request.payload.data) if request.payload else None,
    )


def task_of_call(call: Call) -> Task:
    """For a function that runs in the engine's process: what the stream would have given it."""
    return Task(
        entity_id=call.entity.id,
        transaction_id=call.entity.transaction_id,
        workflow=call.workflow,
        transition=call.transition,
        state=call.entity.state or None,
        parameters=call.callee.parameters,
        _data=document.loads(call.entity.data),
    )


def response_event(kind: str, request: Request, answer: Answer) -> Any:
    response: dict[str, Any] = {
        "id": new_id(),
        "requestId": request.request_id,
        "entityId": request.entity_id,
        "success": answer.error is None,
    }
    if answer.error:
        response["error"] = {"code": "CLIENT_ERROR", "message": answer.error.message}
    elif kind == "criterion":
        response["matches"] = answer.matches
    elif answer.data != NO_DATA:
        response["payload"] = {"type": "JSON", "data": answer.data}
    return wrap(RESPONSES[kind], response)


def answer_of(event: Any) -> tuple[str, Answer]:
    """The task's id and its answer. Raises one of UNREADABLE if not even the id can be read."""
    payload = payload_of(event)
    task_id = msgspec.json.decode(payload, type=_Addressed).request_id
    try:
        response = msgspec.json.decode(payload, type=_Response)
        if not response.success:
            said = response.error and response.error.message
            return task_id, Answer.failed(said or 'the worker did not answer "success": true')
        if event.type == RESPONSES["criterion"]:
            return task_id, Answer(matches=bool(response.matches))
        if response.payload is None or response.payload.data == NO_DATA:
            return task_id, Answer()
        return task_id, Answer(data=document.read_object(response.payload.data, "its result"))
    except (msgspec.ValidationError, Refused) as error:
        return task_id, Answer.failed(f"the worker's response is malformed: {error}")
