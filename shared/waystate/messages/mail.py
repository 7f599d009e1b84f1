"""What running processes tell each other. None of it is stored, and none of it is public."""

from msgspec import Struct

from waystate.messages.replies import Reply
from waystate.workflow.calls import Answer, Call


class Assignment(Struct, frozen=True, tag=True):
    """An engine asks a dispatcher to give a call to one of its workers."""

    ticket: str  # names this one try
    engine: str
    worker_id: str
    call: Call


class Result(Struct, frozen=True, tag=True):
    ticket: str
    answer: Answer | None  # None: the worker had left before the task came, and never saw it


class WorkerStatus(Struct, frozen=True):
    id: str
    tenant: str
    tags: frozenset[str]
    tasks: dict[str, int]  # unanswered, by the engine that sent them


class Roster(Struct, frozen=True, tag=True):
    """A dispatcher's workers, sent on each change and as a heartbeat."""

    dispatcher: str
    workers: list[WorkerStatus]
    in_process: list[frozenset[str]] = []  # an engine's, by their tags; only for people to see


class Replied(Struct, frozen=True, tag=True):
    ticket: str
    reply: Reply


Mail = Assignment | Result | Roster | Replied

ROSTER_INTERVAL_S = 1.0
