"""What can be told from a CEL expression's text: what it reads, and how much work it can be.

The library has no limit on work and shows no syntax tree, so this goes by the tokens.
"""

import re
from dataclasses import dataclass, field
from enum import Enum
from itertools import accumulate, starmap
from typing import NamedTuple

MAX_LENGTH = 2000
MAX_NESTING = 16
MAX_MACROS = 8

DOCUMENTS = ("data", "old", "response")

_TOKEN = re.compile(
    r"""\s+ | //[^\n]*
      | (?P<token> [bB]?[rR](?:\"\"\".*?\"\"\"|'''.*?'''|"[^"\n]*"|'[^'\n]*')
      | [bB]?(?:\"\"\"(?:\\.|[^\\])*?\"\"\"|'''(?:\\.|[^\\])*?'''
              |"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | 0[xX][0-9a-fA-F]+[uU]? | (?:\d*\.\d+|\d+)(?:[eE][-+]?\d+)?[uU]?
      | \w+ | [=!<>]= | && | \|\| | .)
    """,
    re.VERBOSE | re.DOTALL,
)
_MACROS = ("all", "exists", "exists_one", "existsOne", "map", "filter")


class Part(Enum):
    WHOLE = "whole"
    FIELD = "field"
    PRESENCE = "has"


class Read(NamedTuple):
    """`data`, `data.x` or `has(data.x)`. Each becomes a variable of its own for the library, as
    handing it values is the main cost of an evaluation."""

    document: str
    part: Part
    field: str = ""

    @property
    def variable(self) -> str:
        return f"_{self.document}_{self.part.value}_{self.field}"


@dataclass(slots=True)
class _Macro:
    variable: str
    closes_at: int  # the depth of brackets outside it
    builds: bool
    uses: int = 0


@dataclass(slots=True)
class Outline:
    tokens: list[str]
    reads: set[Read] = field(default_factory=set)
    reads_in_loops: set[Read] = field(default_factory=set)
    loop_variables: set[str] = field(default_factory=set)
    loop_depth: int = 0
    growth: int = 1  # how many copies of its input the expression can build
    _replaced: dict[int, str] = field(default_factory=dict)

    def rewritten(self, *, as_doubles: bool = False) -> list[str]:
        """For the library. With `as_doubles`, whole numbers other than indexes get a point."""

        def written(at: int, token: str) -> str:
            if token == "matches" and self.token_at(at + 1) == "(":
                return "re2Matches"
            is_index = self.token_at(at - 1) == "[" and self.token_at(at + 1) == "]"
            if as_doubles and token.isdecimal() and not is_index:
                return f"{token}.0"
            return self._replaced.get(at, token)

        return list(filter(None, starmap(written, enumerate(self.tokens))))

    def copied_path(self) -> tuple[str, ...] | None:
        """The names, if the expression is no more than `data.a.b`."""
        names, dots = self.tokens[::2], self.tokens[1::2]
        is_path = (
            len(names) > len(dots) and set(dots) == {"."} and all(map(str.isidentifier, names))
        )
        return tuple(names) if is_path and names[0] in DOCUMENTS else None

    def token_at(self, at: int) -> str:
        return self.tokens[at] if 0 <= at < len(self.tokens) else ""

    def note_read(self, at: int, *, in_a_loop: bool) -> None:
        before_has, has, bracket, document, dot, name, after = map(
            self.token_at, range(at - 3, at + 4)
        )
        if dot != "." or after == "(":
            read, first, last = Read(document, Part.WHOLE), at, at
        elif (has, bracket, after) == ("has", "(", ")") and before_has != ".":
            read, first, last = Read(document, Part.PRESENCE, name), at - 2, at + 3
        else:
            read, first, last = Read(document, Part.FIELD, name), at, at + 2
        self._replaced |= dict.fromkeys(range(first, last), "") | {last: read.variable}
        self.reads.add(read)
        if in_a_loop:
            self.reads_in_loops.add(read)


def outline_of(source: str) -> Outline:
    """Raises ValueError if the expression is over a limit."""
    if len(source) > MAX_LENGTH:
        raise ValueError(
            f"an expression may have {MAX_LENGTH} characters, and this has {len(source)}"
        )
    outline = Outline([found["token"] for found in _TOKEN.finditer(source) if found["token"]])
    token_at, depth, macros = outline.token_at, 0, 0
    loops: list[_Macro] = []
    for at, token in enumerate(outline.tokens):
        is_member = token_at(at - 1) == "."
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
            if loops and loops[-1].closes_at == depth:
                ended = loops.pop()
                outline.growth *= max(1, ended.uses - 1) if ended.builds else 1
        elif is_member and token in _MACROS and token_at(at + 1) == "(":
            macros += 1
            loops.append(_Macro(token_at(at + 2), depth, token == "map"))
            outline.loop_variables.add(token_at(at + 2))
            outline.loop_depth = max(outline.loop_depth, len(loops))
        elif not is_member:
            for loop in loops:
                loop.uses += token == loop.variable
            if token in DOCUMENTS and all(loop.variable != token for loop in loops):
                outline.note_read(at, in_a_loop=bool(loops))
        if depth > MAX_NESTING or macros > MAX_MACROS:
            raise ValueError(
                f"an expression may nest brackets {MAX_NESTING} deep and use {MAX_MACROS} macros"
            )
    return outline


def operands_of(source: str, sign: str) -> list[str]:
    """The texts that `&&` or `||` joins at the top, or the whole if it does not."""
    tokens = [found for found in _TOKEN.finditer(source) if found["token"]]
    depths = list(accumulate((t[0] in "([{") - (t[0] in ")]}") for t in tokens))
    if tokens[0][0] == "(" and depths.index(0) == len(tokens) - 1:
        return operands_of(source[tokens[1].start() : tokens[-2].end()], sign)
    at_the_top = [token for token, depth in zip(tokens, depths, strict=True) if depth == 0]
    binds_less = ("?", "||") if sign == "&&" else ("?",)
    signs = [token for token in at_the_top if token[0] == sign]
    if any(token[0] in binds_less for token in at_the_top):
        signs = []
    starts = [tokens[0].start(), *(token.end() for token in signs)]
    ends = [*(token.start() for token in signs), tokens[-1].end()]
    return [source[start:end].strip() for start, end in zip(starts, ends, strict=True)]


def paths_in(source: str) -> list[tuple[str, ...]]:
    """Each `data.a.b` or the like that it reads, without a method's name at its end."""
    outline, found = outline_of(source), []
    token_at = outline.token_at
    for at, token in enumerate(outline.tokens):
        is_variable = token in (*DOCUMENTS, "state", "user", "entity") and token_at(at - 1) != "."
        if is_variable and token not in outline.loop_variables:
            end = at
            while token_at(end + 1) == "." and token_at(end + 3) != "(":
                end += 2
            found.append(tuple(outline.tokens[at : end + 1 : 2]))
    return list(dict.fromkeys(found))
