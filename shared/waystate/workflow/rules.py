"""The rules of one step that need no worker: roles, protected fields, `set` and the JSON Schema."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec
from msgspec import Raw

from waystate.workflow import document, paths, times
from waystate.workflow.conditions import Facts
from waystate.workflow.errors import Violation, shorten
from waystate.workflow.fields import Assignment, DataField

EVERY_ROLE = "*"  # held by timers, and by everyone while authentication is off

_MAX_FROM_SCHEMA = 50


def allows(roles: Sequence[str], held: Sequence[str]) -> bool:
    return not roles or EVERY_ROLE in held or any(role in held for role in roles)


def protect(facts: Facts, excluded: Iterable[DataField]) -> Iterator[Violation]:
    """Gives each field its stored value back, and objects if the client had sent another."""
    for field in excluded:
        stored = paths.resolve(field.path, facts.variable("old"))[0]
        is_sent, sent = field.look_up(facts.variable("data"))
        if is_sent and not _same(sent, stored):
            yield Violation(field.name, "cannot be set by a client")
        # Also when it is equal, so that 1.5 does not replace 1.50.
        if stored is not None or sent is not None:
            facts.assign(field, stored)


def assign(facts: Facts, assignments: Sequence[Assignment]) -> None:
    """Each expression sees the data as it was before any of them."""
    values = [(field, expression.value(facts)) for field, expression in assignments]
    for field, value in values:
        facts.assign(field, document.loads(document.dumps(value)))


def compile_schema(source: dict[str, Any]) -> Any:
    import jsonschema_rs

    try:
        # A reference to anywhere else would have the server fetch it.
        return jsonschema_rs.validator_for(
            _with_floats(document.dumps(source)), validate_formats=False, offline=True
        )
    except (ValueError, jsonschema_rs.ReferencingError) as error:
        raise ValueError(f"it is not a usable JSON Schema: {_first_line(error)}") from None


def schema_violations(validator: Any, data: Raw) -> Iterator[Violation]:
    errors = validator.iter_errors(_with_floats(data))
    for _, error in zip(range(_MAX_FROM_SCHEMA), errors, strict=False):
        steps = list(error.instance_path)
        missing = getattr(error.kind, "property", None)
        if isinstance(missing, str):
            steps.append(missing)
        message = "is required" if isinstance(missing, str) else _reason(error)
        yield Violation(".".join(map(str, steps)) or None, shorten(message, 300))


def _reason(error: Any) -> str:
    """Of a choice between schemas, such as a number or null, the first one's objection."""
    branches = getattr(error.kind, "context", None)
    return _reason(branches[0][0]) if branches and branches[0] else str(error.message)


_floats = msgspec.json.Decoder(float_hook=float)


def _with_floats(text: bytes | Raw) -> Any:
    return _floats.decode(text)


def _first_line(error: Exception) -> str:
    return shorten(str(error).partition("\n")[0], 300)


def _same(one: Any, other: Any) -> bool:
    """As JSON sees it: Python takes true for 1."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, str) and isinstance(other, str) and "T" in one:
        # A typed client writes a time back in its own spelling.
        return (times.from_text(one) or one) == (times.from_text(other) or other)
    return isinstance(one, bool) == isinstance(other, bool) and bool(one == other)
