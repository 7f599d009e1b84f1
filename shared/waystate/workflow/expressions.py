"""CEL expressions: compiled at import, and refused at a run if the data makes them too costly."""

import math
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any, Protocol

from waystate.workflow import operators, paths, times
from waystate.workflow.cel_text import DOCUMENTS, WHOLE, Reads, outline_of
from waystate.workflow.errors import Code, Refused, quote, shorten

VARIABLES = (*DOCUMENTS, "state", "user", "now")

_BUDGET = 20_000_000  # of steps, each a few tens of nanoseconds
_TYPE_NAMES = (
    "int",
    "uint",
    "double",
    "bool",
    "string",
    "bytes",
    "list",
    "map",
    "null_type",
    "type",
)
_FUNCTIONS = {
    *_TYPE_NAMES,
    *("size", "contains", "startsWith", "endsWith", "re2Matches", "timestamp", "duration", "dyn"),
    *("getFullYear", "getMonth", "getDate", "getDayOfMonth", "getDayOfWeek", "getDayOfYear"),
    *("getHours", "getMinutes", "getSeconds", "getMilliseconds"),
}


class Scope(Protocol):
    def variable(self, name: str) -> Any: ...


class NoValue(Exception):
    """The expression has no value for this data, as when it compares null with a number."""


class Expression:
    def __init__(self, source: str) -> None:
        """Raises ValueError."""
        self.source = source
        self._outline = outline = outline_of(source)
        _compile(source)  # so that a syntax error speaks of the text as it was written
        self._program = _compile(outline.text())
        named, called = self._program.variables(), self._program.functions()
        for name in set(named) - {*VARIABLES, *_TYPE_NAMES, *outline.loop_variables}:
            raise ValueError(f"unknown name {quote(name)}; there are {', '.join(VARIABLES)}")
        for name in set(called) - _FUNCTIONS:
            if name[0].isalpha():
                raise ValueError(f"unknown function {quote(name)}")
        self._others = [name for name in named if name in VARIABLES and name not in DOCUMENTS]
        self._functions = {"re2Matches": _matches} if "re2Matches" in called else {}
        self._copied = outline.copied_path()
        self._check_cost(_Sizes(), {})

    @property
    def fields(self) -> set[str]:
        """The top-level fields of the data that it names."""
        return {name for _, name in self._outline.reads if name != WHOLE}

    def holds(self, scope: Scope) -> bool:
        result = self._evaluate(scope)
        if not isinstance(result, bool):
            raise self._failed(f"gives {type(result).__name__}, not true or false")
        return result

    def value(self, scope: Scope) -> Any:
        """As JSON can hold it."""
        if self._copied:  # digit for digit, which a trip through CEL's doubles would not be
            return paths.resolve(self._copied[1:], scope.variable(self._copied[0]))[0]
        try:
            return _as_json(self._evaluate(scope))
        except NoValue as error:
            raise self._failed(f"has no value: {error}") from None

    def _evaluate(self, scope: Scope) -> Any:
        try:
            return self._execute(self._program, scope, as_doubles=False)
        except NoValue as error:
            if not isinstance(error.__cause__, TypeError):
                raise
        # JSON has one kind of number, and CEL will not multiply an int by a double.
        return self._execute(self._program_on_doubles, scope, as_doubles=True)

    @cached_property
    def _program_on_doubles(self) -> Any:
        return _compile(self._outline.text(as_doubles=True))

    def _execute(self, program: Any, scope: Scope, *, as_doubles: bool) -> Any:
        """Only the fields that it names cross into the library, as crossing is the main cost."""
        outline, sizes, weights = self._outline, _Sizes(as_doubles), {}
        variables: dict[str, Any] = {name: scope.variable(name) for name in self._others}
        for read in outline.reads:
            (name, field), before = read, sizes.weight
            source = scope.variable(name)
            if source is None or (name, WHOLE) in outline.reads:
                variables[name] = sizes.plain(source) if field == WHOLE else variables.get(name)
            elif field in source or read not in outline.tested:  # a missing field reads as null
                variables.setdefault(name, {})[field] = sizes.plain(source.get(field))
            else:
                variables.setdefault(name, {})
            weights[read] = sizes.weight - before
        if outline.loop_depth or sizes.weight > 1000:
            self._check_cost(sizes, weights)
        try:
            return program.execute(variables | self._functions)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in the library is no Exception
            cause = f"no field {error}" if isinstance(error, KeyError) else str(error)
            raise NoValue(shorten(cause.partition(". ")[0], 200)) from error

    def _check_cost(self, sizes: "_Sizes", weights: Mapping[tuple[str, str], int]) -> None:
        outline = self._outline

        def weight_of(reads: Reads) -> int:
            return sum(weights.get((name, WHOLE)) or weights.get((name, f), 0) for name, f in reads)

        tokens, cost = len(outline.tokens), sizes.weight + 1
        if outline.loop_depth:
            longest = max(sizes.longest, outline.tokens.count(",")) * (
                1 + outline.tokens.count("+")
            )
            each = sizes.weight if outline.loop_depth > 1 else weight_of(outline.reads_in_loops)
            cost += longest ** max(1, outline.loop_depth - 1) * (each + 1)
            cost += longest**outline.loop_depth
            if "map" in outline.tokens or "filter" in outline.tokens:
                cost += (
                    longest ** (outline.loop_depth + 1) // tokens
                )  # it copies the list as it grows
        if cost * tokens * outline.growth > _BUDGET:
            if not weights:
                raise ValueError("the expression could take too long")
            raise self._failed("could take too long on data of this size")

    def _failed(self, problem: str) -> Refused:
        return Refused(Code.WORKFLOW_FAILED, f"the expression {quote(self.source)} {problem}")


@dataclass(slots=True)
class _Sizes:
    """Converts data for the library, and measures it on the way."""

    as_doubles: bool = False
    weight: int = 0
    longest: int = 0

    def plain(self, value: Any) -> Any:
        self.weight += 1
        if isinstance(value, str):
            self.weight += len(value) // 256
        elif isinstance(value, dict | list):
            self.longest = max(self.longest, len(value))
            if isinstance(value, list):
                return [self.plain(element) for element in value]
            return {key: self.plain(child) for key, child in value.items()}
        elif isinstance(value, Decimal):
            return float(value)
        elif type(value) is int and (self.as_doubles or not -(2**63) <= value < 2**63):
            return float(Decimal(value))
        return value


def _compile(text: str) -> Any:
    import cel  # it takes half a second, which a server without expressions is spared

    try:
        return cel.compile(text)
    except ValueError as error:
        said = (
            str(error).partition("ERROR: <input>:")[2].partition("\n")[0].partition(" expecting")[0]
        )
        raise ValueError(f"the expression is not CEL: {shorten(said or str(error), 200)}") from None


@lru_cache(maxsize=256)
def _pattern(text: str) -> operators.Test:
    return operators.build("MATCHES_PATTERN", text)


def _matches(text: object, pattern: object) -> bool:
    """The same RE2 as conditions have, compiled once."""
    if not (isinstance(text, str) and isinstance(pattern, str)):
        raise ValueError("matches takes strings")
    return _pattern(pattern)(text)


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_json(child) for key, child in sorted(value.items(), key=str)}
    if isinstance(value, list):
        return [_as_json(element) for element in value]
    if isinstance(value, float):
        if not math.isfinite(value):
            raise NoValue(f"{value} is not a number that JSON can hold")
        return Decimal(f"{value:.15g}")  # all that a double is sure of: 3 * 0.1 gives 0.3
    if isinstance(value, datetime):
        return times.to_text(times.of(value))
    if isinstance(value, timedelta):
        return f"{value.total_seconds():g}s"
    if isinstance(value, bytes):
        return b64encode(value).decode()
    if value is None or isinstance(value, str | int):
        return value
    raise NoValue(f"JSON cannot hold a {type(value).__name__}")
