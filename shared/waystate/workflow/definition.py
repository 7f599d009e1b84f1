"""The one definition model. Its JSON form is Cyoda's."""

from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from waystate.workflow.calls import Callee
from waystate.workflow.condition_parser import parse_condition
from waystate.workflow.conditions import Condition
from waystate.workflow.errors import quote
from waystate.workflow.shapes import Malformed, Milliseconds, Name, Shape, WorkerConfig
from waystate.workflow.structure import Structure

IN_PROCESS = "internalized"
SCHEDULED = "scheduled"
PROCESSOR_TYPES = ("EXTERNAL", "externalized", "calculator", IN_PROCESS, SCHEDULED)

ASYNC_NEW_TX = "ASYNC_NEW_TX"
EXECUTION_MODES = ("SYNC", "ASYNC_SAME_TX", ASYNC_NEW_TX)


@dataclass(frozen=True, slots=True)
class Criterion:
    source: Any  # as imported, for the export
    condition: Condition
    warnings: list[str]


def _criterion(source: Any) -> Criterion | None:
    return None if source is None else Criterion(source, *parse_condition(source))


def _processor_type(name: str) -> str:
    if name and name not in PROCESSOR_TYPES:
        raise ValueError(f"unknown processor type {quote(name)}; use {', '.join(PROCESSOR_TYPES)}")
    return name or PROCESSOR_TYPES[0]


def _number_as_text(sent: Any) -> Any:
    return str(sent) if isinstance(sent, int | Decimal) and not isinstance(sent, bool) else sent


OptionalCriterion = Annotated[Criterion | None, PlainValidator(_criterion)]


class ProcessorConfig(WorkerConfig):
    delay_ms: Milliseconds | None = None
    transition: Name | None = None


class Processor(Shape):
    type: Annotated[str, AfterValidator(_processor_type)] = PROCESSOR_TYPES[0]
    name: Name
    execution_mode: Annotated[str, Field(max_length=256)] = ""
    config: ProcessorConfig = Field(default_factory=ProcessorConfig)

    @model_validator(mode="after")
    def _a_timer_says_when_and_what(self) -> Self:
        config = self.config
        if self.type == SCHEDULED and (config.delay_ms is None or config.transition is None):
            raise Malformed(".config", 'a scheduled processor needs "delayMs" and "transition"')
        return self

    @cached_property
    def callee(self) -> Callee:
        return self.config.callee("processor", self.name, in_process=self.type == IN_PROCESS)


class Transition(Shape):
    name: Name
    next: Name
    manual: bool = False
    disabled: bool = False
    criterion: OptionalCriterion = None
    processors: list[Processor] = Field(default_factory=list)

    @property
    def automated(self) -> bool:
        return not (self.manual or self.disabled)


class State(Shape):
    transitions: list[Transition] = Field(default_factory=list)

    @cached_property
    def automated(self) -> list[Transition]:
        return [transition for transition in self.transitions if transition.automated]

    @cached_property
    def by_name(self) -> dict[str, Transition]:
        return {transition.name: transition for transition in self.transitions}

    @cached_property
    def available(self) -> list[str]:
        return [transition.name for transition in self.transitions if not transition.disabled]


class Workflow(Shape):
    version: Annotated[str, BeforeValidator(_number_as_text)] = ""
    name: Name
    desc: str = ""
    initial_state: Name
    active: bool = True
    criterion: OptionalCriterion = None
    states: dict[Name, State]


DEFAULT_WORKFLOW = Workflow.model_validate(
    {
        "name": "default",
        "initialState": "NONE",
        "states": {
            "NONE": {"transitions": [{"name": "NEW", "next": "CREATED"}]},
            "CREATED": {
                "transitions": [
                    {"name": "UPDATE", "next": "CREATED", "manual": True},
                    {"name": "DELETE", "next": "DELETED", "manual": True},
                ]
            },
            "DELETED": {},
        },
    }
)


@dataclass(frozen=True, slots=True)
class Definitions:
    """All that is defined for a model at one revision."""

    revision: int
    workflows: tuple[Workflow, ...]  # in the order in which they are tried
    structure: Structure = field(default_factory=Structure)
    exists: bool = True  # false before the first import, and after a delete

    def governing(self, chosen: str | None, state: str) -> Workflow | None:
        """The workflow that an existing entity follows now."""
        if chosen is None:
            return DEFAULT_WORKFLOW
        for workflow in self.workflows:
            if workflow.name == chosen:
                return workflow if state in workflow.states else None
        return next((w for w in self.workflows if w.active and state in w.states), None)

    def available_transitions(self, chosen: str | None, state: str) -> list[str]:
        workflow = self.governing(chosen, state)
        return workflow.states[state].available if workflow else []
