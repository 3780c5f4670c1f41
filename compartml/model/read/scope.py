"""The names that a spec declares, and what else its expressions need to be read."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from pathlib import Path

from lark import Token

from compartml.diagnostics import Findings, Place, SpecError, fault
from compartml.errors import suggest
from compartml.expr.tree import Expr, Index, Var
from compartml.syntax.nodes import Node
from compartml.syntax.parser import Source

# A longer list in a hint would hide the message.
_NAMES_LISTED = 30


class AlreadyReported(SpecError):
    """Abandons a statement because of a mistake that is reported elsewhere."""

    def __init__(self) -> None:
        super().__init__([])


@dataclass(frozen=True)
class Declared:
    kind: str
    indices: tuple[Index, ...]
    place: Place


@dataclass(frozen=True)
class NamedCondition:
    variables: tuple[Var, ...]
    condition: Expr


@dataclass
class Scope:
    """What the passes know so far. Each adds to it, and reports its mistakes to `findings`."""

    source: Source
    folder: Path
    findings: Findings = field(default_factory=Findings)
    time_unit: str = "days"
    start: datetime.date | None = None
    indices: dict[str, Index] = field(default_factory=dict)
    names: dict[str, Declared] = field(default_factory=dict)
    # Names that a statement tried to declare. One that is missing from `names` had an error
    # there, so calling it unknown would only be noise.
    broken: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)
    # The lets that hold a condition; None for one with an error.
    conditions: dict[str, NamedCondition | None] = field(default_factory=dict)
    # The names that are declared with a date in their value.
    dated: set[str] = field(default_factory=set)
    # The total size of the arrays declared so far.
    entries: int = 0
    # The total size of the named conditions, counted each time that one is written out.
    terms_from_conditions: int = 0

    def fault(self, code: str, node: Node | Token, message: str, hint: str) -> SpecError:
        return fault(code, self.source.place(node), message, hint)

    def declare(self, token: Token, kind: str, indices: tuple[Index, ...] = ()) -> None:
        if token == "t":
            raise self.fault("E202", token, "'t' is time", f"give the {kind} another name")
        if earlier := self.names.get(token):
            message = f"'{token}' is already declared on line {earlier.place.line}"
            raise self.fault("E202", token, message, "remove or rename one of the two")
        self.names[token.value] = Declared(kind, indices, self.source.place(token))

    def find(self, token: Token, *kinds: str) -> Declared:
        """The declaration of a name, which must be of one of these kinds."""
        wanted = " or ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))
        declared = self.names.get(token)
        if declared is None:
            if token in self.broken:
                raise AlreadyReported
            known = [name for name, found in self.names.items() if found.kind in kinds]
            remedy = f"declare it: `{kinds[0]} {token} = ...`"
            if self.source.file.startswith("<value"):
                remedy = "the model has " + ", ".join(known[:_NAMES_LISTED])
            raise self.fault(
                "E201", token, f"unknown name '{token}'", suggest(token, known, remedy)
            )
        self.used.add(token.value)
        if declared.kind not in kinds:
            message = f"'{token}' is declared as {_article(declared.kind)}"
            raise self.fault("E203", token, message, f"{_article(wanted)} belongs here")
        return declared

    def index(self, token: Token) -> Index:
        self.find(token, "index")
        return self.indices[token]


def _article(noun: str) -> str:
    return f"an {noun}" if noun[0] in "aeiou" else f"a {noun}"
