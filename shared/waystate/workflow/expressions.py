"""CEL expressions: compiled at import, and refused at a run if the data makes them too costly."""

import math
from base64 import b64encode
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any, Protocol

from waystate.workflow import operators, paths, times
from waystate.workflow.cel_shortcut import Unsure, shortcut_for
from waystate.workflow.cel_text import DOCUMENTS, Outline, Part, outline_of
from waystate.workflow.errors import Code, Refused, quote, shorten

VARIABLES = (*DOCUMENTS, "state", "entity", "user", "now")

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
        written = _compile(source)  # so that an error speaks of the text as it was written
        named = written.variables()
        for name in set(named) - {*VARIABLES, *_TYPE_NAMES, *outline.loop_variables}:
            raise ValueError(f"unknown name {quote(name)}; there are {', '.join(VARIABLES)}")
        self._program = _compile(" ".join(outline.rewritten()))
        self._shortcut = shortcut_for(outline.rewritten())
        called = self._program.functions()
        for name in set(called) - _FUNCTIONS:
            if name[0].isalpha():
                raise ValueError(f"unknown function {quote(name)}")
        self._reads = [(read.variable, *read) for read in outline.reads]
        self._read_in_loops = {read.variable for read in outline.reads_in_loops}
        self._others = [name for name in named if name in VARIABLES and name not in DOCUMENTS]
        self._functions = {"re2Matches": _matches} if "re2Matches" in called else {}
        self._copied = outline.copied_path()
        if _cost(outline, 0, 0, 0) > _BUDGET:
            raise ValueError("the expression could take too long")

    @property
    def fields(self) -> set[str]:
        """The top-level fields of the data that it names."""
        return {
            read.field for read in self._outline.reads if read.field and read.document != "response"
        }

    def holds(self, scope: Scope) -> bool:
        variables = self._variables(scope)
        try:
            result = self._shortcut(variables) if self._shortcut else None
        except Unsure:
            result = None
        if type(result) is not bool:
            result = self._evaluate(variables)
        if not isinstance(result, bool):
            raise self._failed(f"gives {type(result).__name__}, not true or false")
        return result

    def value(self, scope: Scope) -> Any:
        """As JSON can hold it."""
        if self._copied:  # digit for digit, which a trip through CEL's doubles would not be
            return paths.resolve(self._copied[1:], scope.variable(self._copied[0]))[0]
        try:
            return _as_json(self._evaluate(self._variables(scope)))
        except NoValue as error:
            raise self._failed(f"has no value: {error}") from None

    def _variables(self, scope: Scope) -> dict[str, Any]:
        variables = {}
        for name in self._others:
            variables[name] = scope.variable(name)
        for variable, document, part, field in self._reads:
            value = scope.variable(document)
            if part is Part.FIELD:
                value = value.get(field) if type(value) is dict else None  # missing reads as null
            elif part is Part.PRESENCE:
                value = type(value) is dict and field in value
            variables[variable] = value
        return variables

    def _evaluate(self, variables: dict[str, Any]) -> Any:
        try:
            return self._execute(self._program, variables, _Sizes())
        except NoValue as error:
            if not isinstance(error.__cause__, TypeError):
                raise
        # JSON has one kind of number, and CEL will not multiply an int by a double.
        return self._execute(self._program_on_doubles, variables, _Sizes(as_doubles=True))

    @cached_property
    def _program_on_doubles(self) -> Any:
        return _compile(" ".join(self._outline.rewritten(as_doubles=True)))

    def _execute(self, program: Any, variables: dict[str, Any], sizes: "_Sizes") -> Any:
        plain: dict[str, Any] = self._functions.copy()
        in_loops = 0
        for name, value in variables.items():
            before, plain[name] = sizes.weight, sizes.plain(value)
            in_loops += sizes.weight - before if name in self._read_in_loops else 0
        if _cost(self._outline, sizes.weight, in_loops, sizes.longest) > _BUDGET:
            raise self._failed("could take too long on data of this size")
        try:
            return program.execute(plain)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in the library is no Exception
            cause = f"no field {error}" if isinstance(error, KeyError) else str(error)
            raise NoValue(shorten(cause.partition(". ")[0], 200)) from error

    def _failed(self, problem: str) -> Refused:
        return Refused(Code.WORKFLOW_FAILED, f"the expression {quote(self.source)} {problem}")


def _cost(outline: Outline, weight: int, weight_in_loops: int, longest: int) -> int:
    """An upper estimate, in steps, from the size of what is read and its longest list."""
    tokens, depth, cost = outline.tokens, outline.loop_depth, weight + 1
    if depth:
        longest = max(longest, tokens.count(",")) * (1 + tokens.count("+"))
        cost += longest ** max(1, depth - 1) * ((weight if depth > 1 else weight_in_loops) + 1)
        cost += longest**depth
        if "map" in tokens or "filter" in tokens:  # they copy their list as it grows
            cost += longest ** (depth + 1) // len(tokens)
    return cost * len(tokens) * outline.growth


@dataclass(slots=True)
class _Sizes:
    """Converts data for the library, and measures it on the way."""

    as_doubles: bool = False
    weight: int = 0
    longest: int = 0

    def plain(self, value: Any) -> Any:
        self.weight += 1
        kind = type(value)
        if kind is str:
            self.weight += len(value) >> 8
        elif kind is int:
            if self.as_doubles or not -(2**63) <= value < 2**63:
                return float(Decimal(value))
        elif isinstance(value, Decimal):
            return float(value)
        elif kind is dict or kind is list:
            if len(value) > self.longest:
                self.longest = len(value)
            if kind is list:
                return list(map(self.plain, value))
            return dict(zip(value, map(self.plain, value.values()), strict=False))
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
        return f"{value.total_seconds():.6f}".rstrip("0").rstrip(".") + "s"
    if isinstance(value, bytes):
        return b64encode(value).decode()
    if value is None or isinstance(value, str | int):
        return value
    raise NoValue(f"JSON cannot hold a {type(value).__name__}")
