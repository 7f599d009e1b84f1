"""What can be told from a CEL expression's text: what it reads, and how much work it can be.

The library has no limit on work and shows no syntax tree, so this goes by the tokens.
"""

import re
from dataclasses import dataclass, field

MAX_LENGTH = 2000
MAX_NESTING = 16
MAX_MACROS = 8

DOCUMENTS = ("data", "old")
WHOLE = "*"  # in place of a field's name: the document is used as a whole

Reads = set[tuple[str, str]]  # of (document, field)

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


@dataclass(slots=True)
class _Macro:
    variable: str
    closes_at: int  # the depth of brackets outside it
    builds: bool
    uses: int = 0


@dataclass(slots=True)
class Outline:
    tokens: list[str]
    reads: Reads = field(default_factory=set)
    reads_in_loops: Reads = field(default_factory=set)
    tested: Reads = field(default_factory=set)  # with has()
    loop_variables: set[str] = field(default_factory=set)
    loop_depth: int = 0
    growth: int = 1  # how many copies of its input the expression can build

    def text(self, *, as_doubles: bool = False) -> str:
        """For the library. With `as_doubles`, whole numbers other than indexes get a point."""

        def written(at: int, token: str) -> str:
            if token == "matches" and self.token_at(at + 1) == "(":
                return "re2Matches"
            is_index = self.token_at(at - 1) == "[" and self.token_at(at + 1) == "]"
            return f"{token}.0" if as_doubles and token.isdecimal() and not is_index else token

        return " ".join(written(at, token) for at, token in enumerate(self.tokens))

    def copied_path(self) -> tuple[str, ...] | None:
        """The names, if the expression is no more than `data.a.b`."""
        names, dots = self.tokens[::2], self.tokens[1::2]
        is_path = (
            len(names) > len(dots) and set(dots) == {"."} and all(map(str.isidentifier, names))
        )
        return tuple(names) if is_path and names[0] in DOCUMENTS else None

    def token_at(self, at: int) -> str:
        return self.tokens[at] if 0 <= at < len(self.tokens) else ""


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
            if token in DOCUMENTS:
                _note_read(outline, at, in_a_loop=bool(loops))
        if depth > MAX_NESTING or macros > MAX_MACROS:
            raise ValueError(
                f"an expression may nest brackets {MAX_NESTING} deep and use {MAX_MACROS} macros"
            )
    return outline


def _note_read(outline: Outline, at: int, *, in_a_loop: bool) -> None:
    token_at = outline.token_at
    names_a_field = token_at(at + 1) == "." and token_at(at + 3) != "("
    read = (token_at(at), token_at(at + 2) if names_a_field else WHOLE)
    outline.reads.add(read)
    if in_a_loop:
        outline.reads_in_loops.add(read)
    if (token_at(at - 2), token_at(at - 1)) == ("has", "("):
        outline.tested.add(read)
