"""Errors and warnings that point at a place in a spec."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass

from compartml import limits
from compartml.errors import InputError

# Of a long line, a message shows this many characters on each side of the place.
_CONTEXT = 100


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
    """One error or warning, with its place, cause and remedy. `explain` tells of its code."""

    code: str
    message: str
    hint: str
    place: Place

    @property
    def severity(self) -> str:
        """Either "error", which stops the spec from being used, or "warning"."""
        return "error" if self.code.startswith("E") else "warning"

    def to_dict(self) -> dict[str, str | int]:
        """The severity, code, message, hint and place, as `check --json` prints them."""
        head: dict[str, str | int] = {
            "severity": self.severity,
            "code": self.code,
            "message": self.message,
        }
        return head | {"hint": self.hint} | asdict(self.place)

    def __str__(self) -> str:
        place = self.place
        start = max(0, place.column - _CONTEXT)
        excerpt = place.source[start : start + 2 * _CONTEXT]
        shown = "".join(c if c.isprintable() else " " for c in excerpt)
        marker = " " * (place.column - 1 - start) + "^" * max(1, min(place.length, _CONTEXT))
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

    def __reduce__(self) -> tuple[type[SpecError], tuple[tuple[Diagnostic, ...]]]:
        return SpecError, (self.diagnostics,)


class TooManyErrors(SpecError):
    """Ends all checking."""


def fault(code: str, place: Place, message: str, hint: str) -> SpecError:
    """The exception that abandons the statement at `place`."""
    return SpecError([Diagnostic(code, message, hint, place)])


class Findings:
    """Collects diagnostics, so that one run reports them all."""

    def __init__(self) -> None:
        self._found: dict[Diagnostic, None] = {}
        self.error_count = 0

    def add(self, code: str, place: Place, message: str, hint: str) -> None:
        self._record(Diagnostic(code, message, hint, place))

    def _record(self, found: Diagnostic) -> None:
        if found.severity == "error" and found not in self._found:
            self.error_count += 1
        self._found[found] = None
        if self.error_count == limits.ERRORS_SHOWN:
            self.error_count += 1
            message = f"checking stops after {limits.ERRORS_SHOWN} errors"
            self._found[Diagnostic("E104", message, "mend these first", found.place)] = None
            raise TooManyErrors(self.errors)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Records a SpecError raised in the block and carries on after it."""
        try:
            yield
        except TooManyErrors:
            raise
        except SpecError as error:
            for found in error.diagnostics:
                self._record(found)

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
