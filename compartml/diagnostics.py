"""Errors and warnings that point at a place in a spec."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from compartml.errors import InputError

# docs/diagnostics.md explains each code. A code keeps its meaning once released.
CODES = {
    "E101": "syntax error",
    "E102": "unknown character",
    "E103": "unclosed bracket or quote",
    "E104": "past a limit",
    "E201": "unknown name",
    "E202": "declared twice",
    "E203": "wrong kind of name",
    "E204": "circular definition",
    "E205": "wrong function call",
    "E206": "not a constant",
    "E207": "not a condition",
    "E208": "wrong time unit or date",
    "E301": "no compartments",
    "E302": "malformed flow",
    "E303": "equation and flow for one compartment",
    "E304": "malformed event",
    "E305": "unusable value",
    "E401": "wrong subscripts",
    "E402": "unused index variable",
    "E403": "malformed index",
    "E404": "wrong shape",
    "E405": "unreadable data file",
    "E501": "infected set breaks the next-generation assumptions",
    "E601": "malformed claim",
    "E701": "malformed observation",
    "W101": "unused name",
    "W102": "outflow that does not vanish with its source",
    "W103": "file read with an assumption",
}


@dataclass(frozen=True)
class Place:
    """A stretch of one line of source text. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    length: int
    source: str


@dataclass(frozen=True)
class Diagnostic:
    """One error or warning, with its place, cause and remedy."""

    code: str
    message: str
    hint: str
    place: Place

    @property
    def severity(self) -> str:
        return "error" if self.code.startswith("E") else "warning"

    def to_dict(self) -> dict[str, Any]:
        head = {"severity": self.severity, "code": self.code, "message": self.message}
        return head | {"hint": self.hint} | asdict(self.place)

    def __str__(self) -> str:
        place = self.place
        start = max(0, place.column - 100)
        shown = "".join(c if c.isprintable() else " " for c in place.source[start : start + 200])
        marker = " " * (place.column - 1 - start) + "^" * max(1, min(place.length, 100))
        gutter = " " * len(str(place.line))
        return (
            f"{place.file}:{place.line}:{place.column}: "
            f"{self.severity} {self.code}: {self.message}\n"
            f"  {place.line} | {shown}\n"
            f"  {gutter} | {marker}\n"
            f"  hint: {self.hint}"
        )


class SpecError(InputError):
    """A spec has errors. `diagnostics` holds all of them."""

    def __init__(self, diagnostics: Sequence[Diagnostic]) -> None:
        super().__init__("\n\n".join(map(str, diagnostics)))
        self.diagnostics = tuple(diagnostics)

    def __reduce__(self) -> tuple[Any, ...]:
        return SpecError, (self.diagnostics,)


def fault(code: str, place: Place, message: str, hint: str) -> SpecError:
    """The exception that abandons the statement at `place`."""
    return SpecError([Diagnostic(code, message, hint, place)])


class Findings:
    """Collects diagnostics, so that one run reports them all."""

    def __init__(self) -> None:
        self._found: dict[Diagnostic, None] = {}

    def add(self, code: str, place: Place, message: str, hint: str) -> None:
        self._found[Diagnostic(code, message, hint, place)] = None

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Records a SpecError raised in the block and carries on after it."""
        try:
            yield
        except SpecError as error:
            self._found.update(dict.fromkeys(error.diagnostics))

    @property
    def errors(self) -> list[Diagnostic]:
        return [found for found in self.sorted() if found.severity == "error"]

    def sorted(self) -> list[Diagnostic]:
        return sorted(self._found, key=lambda d: (d.place.file, d.place.line, d.place.column))

    def raise_errors(self) -> None:
        if self.errors:
            # A file read in the wrong code page would explain the errors.
            kept = [d for d in self.sorted() if d.severity == "error" or d.code == "W103"]
            raise SpecError(kept)
