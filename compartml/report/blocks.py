"""A document as a list of blocks, which can be set as HTML, LaTeX or Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Math:
    """LaTeX from compartml's own printers. In a paragraph it is inline, otherwise displayed."""

    latex: str


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Verdict:
    """A word that stands out; `tone` is "good", "bad" or "open"."""

    text: str
    tone: str


# A plain string is always text, whoever wrote it.
Inline = str | Math | Code | Verdict


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    parts: Sequence[Inline]


@dataclass(frozen=True)
class Aligned:
    """Equations, each a left and a right side. An empty left side continues the one above."""

    rows: Sequence[tuple[str, str]]

    @property
    def latex(self) -> str:
        lines = (f"{left} &= {right}" if left else rf"&\quad {right}" for left, right in self.rows)
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


@dataclass(frozen=True)
class TableBlock:
    head: Sequence[Inline]
    rows: Sequence[Sequence[Inline]]
    # For each column: l to the left, r to the right, p for text that may wrap.
    columns: str


@dataclass(frozen=True)
class Illustration:
    name: str
    figure: Figure
    caption: str


Block = Heading | Paragraph | Math | Aligned | TableBlock | Illustration


def paragraph(*parts: Inline) -> Paragraph:
    return Paragraph(parts)


def joined(parts: Sequence[Inline], separator: str = ", ") -> list[Inline]:
    """The parts with the separator between each two."""
    return [piece for part in parts for piece in (separator, part)][1:]


def section(title: str, blocks: Iterable[Block]) -> list[Block]:
    """Nothing at all if there are no blocks."""
    body = list(blocks)
    return [Heading(title), *body] if body else []
