"""The one condition tree, for criteria and for search, and its evaluation in memory."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from msgspec import Raw

from waystate.workflow import document, paths, times
from waystate.workflow.calls import Answer, Call, Callee
from waystate.workflow.entity import Entity
from waystate.workflow.operators import Test


class Lifecycle(StrEnum):
    STATE = "state"
    CREATION_DATE = "creationDate"
    PREVIOUS_TRANSITION = "previousTransition"


@dataclass(frozen=True, slots=True)
class Comparison:
    subject: paths.Path | Lifecycle
    operator: str
    operand: Any
    test: Test = field(compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Group:
    needs_all: bool  # AND; otherwise OR
    conditions: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class Not:
    condition: "Condition"


Condition = Comparison | Group | Not | Callee

Ask = Callable[[Callee], Generator[Call, Answer, bool]]


@dataclass(slots=True)
class Facts:
    """What a condition can see. The data is parsed when one first looks at it."""

    data: Raw
    state: str
    created: int
    previous_transition: str
    _parsed: Any = None

    @staticmethod
    def of(entity: Entity) -> "Facts":
        """As a search sees it."""
        return Facts(entity.data, entity.state, entity.created, entity.last_transition)

    def replace_data(self, data: Raw) -> None:
        self.data, self._parsed = data, None

    def values(self, subject: paths.Path | Lifecycle) -> list[Any]:
        if subject is Lifecycle.STATE:
            return [self.state or None]
        if subject is Lifecycle.CREATION_DATE:
            return [times.to_text(self.created)]
        if subject is Lifecycle.PREVIOUS_TRANSITION:
            return [self.previous_transition]
        if self._parsed is None:
            self._parsed = document.loads(self.data)
        return paths.resolve(subject, self._parsed)


def evaluate(condition: Condition, facts: Facts, ask: Ask) -> Generator[Call, Answer, bool]:
    """Left to right, and a function is asked only while the answer is still open."""
    if isinstance(condition, Comparison):
        return any(map(condition.test, facts.values(condition.subject)))
    if isinstance(condition, Not):
        return not (yield from evaluate(condition.condition, facts, ask))
    if isinstance(condition, Callee):
        return (yield from ask(condition))
    for member in condition.conditions:
        if (yield from evaluate(member, facts, ask)) != condition.needs_all:
            return not condition.needs_all
    return condition.needs_all


def matches(condition: Condition, facts: Facts) -> bool:
    """For a condition without functions."""
    try:
        next(evaluate(condition, facts, _nobody_to_ask))
    except StopIteration as finished:
        return bool(finished.value)
    raise AssertionError("only a function yields")


def functions_in(condition: Condition) -> Iterator[Callee]:
    if isinstance(condition, Callee):
        yield condition
    elif isinstance(condition, Not):
        yield from functions_in(condition.condition)
    elif isinstance(condition, Group):
        for member in condition.conditions:
            yield from functions_in(member)


def _nobody_to_ask(callee: Callee) -> Generator[Call, Answer, bool]:
    raise ValueError(f"the function {callee.name} needs a worker")
