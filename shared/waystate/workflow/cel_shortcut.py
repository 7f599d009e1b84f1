"""Answers the commonest conditions without the CEL library, in a fraction of its time.

It takes only comparisons and logic, on small values whose types agree. For all else, errors too, it
raises Unsure and the library decides. So the library alone defines what an expression means.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

Shortcut = Callable[[dict[str, Any]], Any]

# These keep its work bounded, as it does not count steps.
_LONGEST_LIST, _LONGEST_TEXT, _MOST_TOKENS = 64, 4096, 100
_EXACT = 2**53  # below it a whole number is the same as an int and as a double

# With these spellings the subset has Python's grammar, and Python's parser can read it.
_SPELLINGS = {"&&": "and", "||": "or", "!": "~", "true": "True", "false": "False", "null": "None"}
_SAME_IN_BOTH = re.compile(
    r"""(?!(?:and|or|not|is|True|False|None)$)[A-Za-z_]\w* | \d+(?:\.\d+)?
      | '[^'\\\n]*' | "[^"\\\n]*" | [=!<>]= | [<>.,()\[\]]""",
    re.VERBOSE | re.ASCII,
)
_ORDERS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_ON_TEXT = {"startsWith": str.startswith, "endsWith": str.endswith, "contains": str.__contains__}
_NUMBERS = (int, float)


class Unsure(Exception):
    pass


def shortcut_for(tokens: Sequence[str]) -> Shortcut | None:
    if len(tokens) > _MOST_TOKENS:
        return None
    if not all(token in _SPELLINGS or _SAME_IN_BOTH.fullmatch(token) for token in tokens):
        return None
    try:
        tree = ast.parse(" ".join(_SPELLINGS.get(token, token) for token in tokens), mode="eval")
        return _compiled(tree.body, in_a_loop=False)
    except (SyntaxError, ValueError, Unsure):
        return None


def _compiled(node: ast.expr, *, in_a_loop: bool) -> Shortcut:
    def part(child: ast.expr) -> Shortcut:
        return _compiled(child, in_a_loop=in_a_loop)

    match node:
        case ast.Constant(constant):
            value = _small(constant)
            return lambda _: value
        case ast.List(elements) if all(isinstance(one, ast.Constant) for one in elements):
            values = [part(one)({}) for one in elements]
            return lambda _: values
        case ast.Name(name):
            return lambda names: _member(names, name)
        case ast.Attribute(owner, name):
            of = part(owner)
            return lambda names: _member(of(names), name)
        case ast.UnaryOp(ast.Invert(), operand):
            holds = part(operand)
            return lambda names: not _boolean(holds(names))
        case ast.BoolOp(logic, operands):
            return _logic([part(one) for one in operands], settled_by=isinstance(logic, ast.Or))
        case ast.Compare(left, [relation], [right]):
            relate, one, other = _relation(relation), part(left), part(right)
            return lambda names: relate(one(names), other(names))
        case ast.Call(ast.Attribute(owner, method), [argument]) if method in _ON_TEXT:
            test, text, piece = _ON_TEXT[method], part(owner), part(argument)
            return lambda names: test(_text(text(names)), _text(piece(names)))
        case ast.Call(ast.Attribute(owner, "all" | "exists" as macro), [ast.Name(name), body]) if (
            not in_a_loop
        ):
            each = _compiled(body, in_a_loop=True)
            return _loop(part(owner), name, each, settled_by=macro == "exists")
    raise Unsure


def _logic(operands: list[Shortcut], *, settled_by: bool) -> Shortcut:
    def holds(names: dict[str, Any]) -> bool:
        for operand in operands:
            if _boolean(operand(names)) is settled_by:
                return settled_by
        return not settled_by

    return holds


def _loop(over: Shortcut, name: str, each: Shortcut, *, settled_by: bool) -> Shortcut:
    def holds(names: dict[str, Any]) -> bool:
        inner = names.copy()
        for element in _list(over(names)):
            inner[name] = element
            if _boolean(each(inner)) is settled_by:
                return settled_by
        return not settled_by

    return holds


def _relation(relation: ast.cmpop) -> Callable[[Any, Any], bool]:
    match relation:
        case ast.Eq():
            return _equal
        case ast.NotEq():
            return lambda one, other: not _equal(one, other)
        case ast.In():
            return lambda one, others: any(_equal(one, _small(other)) for other in _list(others))
    order = _ORDERS[type(relation)]

    def in_order(one: Any, other: Any) -> bool:
        if type(one) in _NUMBERS and type(other) in _NUMBERS:
            return bool(order(one, other))
        return bool(order(_text(one), _text(other)))

    return in_order


def _equal(one: Any, other: Any) -> bool:
    kind = type(one)
    if one is None or other is None:
        return one is other
    if (kind in (str, bool) and kind is type(other)) or (
        kind in _NUMBERS and type(other) in _NUMBERS
    ):
        return bool(one == other)
    raise Unsure


def _member(owner: Any, name: str) -> Any:
    if type(owner) is not dict or name not in owner:
        raise Unsure
    return _small(owner[name])


def _small(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, Decimal):
        return float(value)
    if (kind is str and len(value) > _LONGEST_TEXT) or (kind is int and abs(value) > _EXACT):
        raise Unsure
    return value


def _boolean(value: Any) -> bool:
    if type(value) is not bool:
        raise Unsure
    return value


def _text(value: Any) -> str:
    if type(value) is not str:
        raise Unsure
    return value


def _list(value: Any) -> list[Any]:
    if type(value) is not list or len(value) > _LONGEST_LIST:
        raise Unsure
    return value
