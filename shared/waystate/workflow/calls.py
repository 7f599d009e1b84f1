"""What a run asks of the outside world, and what it gets back."""

from typing import Literal

from msgspec import Raw, Struct

from waystate.workflow.entity import Entity
from waystate.workflow.errors import Code, Failure

NO_DATA = Raw(b"null")

# A function works out a schedule. The engine makes an http call itself.
CalleeKind = Literal["processor", "criterion", "function", "http"]


class Callee(Struct, frozen=True, kw_only=True):
    """A worker's function, as a definition names it."""

    kind: CalleeKind
    name: str
    tags: frozenset[str]
    timeout_ms: int
    attach_entity: bool
    parameters: str | None
    in_process: bool = False
    attach_old: bool = False


class Call(Struct, frozen=True, kw_only=True):
    callee: Callee
    entity: Entity  # as the run has it so far; its data is NO_DATA unless attached
    user: str
    roles: tuple[str, ...]
    workflow: str
    transition: str | None  # None while a workflow is being chosen
    target: str | None
    old_data: Raw = NO_DATA  # before the write; only for a callee that asks for it
    shared: Raw = NO_DATA  # what earlier calls of this run left for the later ones
    request: Raw = NO_DATA  # of an http call


class Answer(Struct, frozen=True, kw_only=True):
    data: Raw = NO_DATA  # a processor's replacement for the entity's data; any other's result
    matches: bool = False
    shared: Raw = NO_DATA
    writes: Raw = NO_DATA  # a processor's commands on other entities, as an array
    error: Failure | None = None

    @staticmethod
    def failed(message: str, code: Code = Code.WORKFLOW_FAILED) -> "Answer":
        return Answer(error=Failure.of(code, message))
