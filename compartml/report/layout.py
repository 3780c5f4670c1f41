"""Numbers, tables and paragraphs for a terminal."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 100
# From here up, a number is shown with an exponent, since its digits would be hard to count.
_LARGEST_WRITTEN_OUT = 1e12


def number(value: float | None, digits: int = 6) -> str:
    """To this many digits, but a count such as 1234567 is written in full."""
    if value is None:
        return "-"
    if 10**digits <= abs(value) + 0.5 < _LARGEST_WRITTEN_OUT:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # Adding 0.0 turns -0 into 0.


def counted(count: int, noun: str) -> str:
    """Such as "1 error" or "2,000 errors"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def reproduction_number(value: float) -> str:
    """Four digits, and more if that many would hide which side of 1 it is on."""
    digits = next((d for d in range(4, 11) if float(f"{value:.{d}g}") != 1), 4)
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def complex_number(value: complex, digits: int = 4) -> str:
    real = number(value.real, digits)
    return f"{real} ± {number(abs(value.imag), digits)}i" if value.imag else real


def table(rows: Sequence[Sequence[str]], left: int = 1, indent: str = "  ") -> list[str]:
    """The first `left` columns are set to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append(indent + "   ".join(cells).rstrip())
    return lines


def wrapped(text: str, first: str = "", rest: str | None = None) -> list[str]:
    """Lines that break at spaces, but not at the no-break spaces inside an item."""
    rest = " " * len(first) if rest is None else rest
    wrapper = textwrap.TextWrapper(
        WIDTH, first, rest, break_long_words=False, break_on_hyphens=False
    )
    lines = wrapper.wrap(text)
    return [line.replace("\u00a0", " ") for line in lines]


def bullets(notes: Iterable[str]) -> list[str]:
    """The lines of a list with a dash before each note."""
    return [line for note in notes for line in wrapped(note, "  - ")]


def items(parts: Sequence[str], first: str) -> list[str]:
    """A list in which an item is broken only if it is longer than a line."""
    kept = (p.replace(" ", "\u00a0") if len(first + p) < WIDTH else p for p in parts)
    return wrapped(", ".join(kept), first)


def side_by_side(left: list[str], right: list[str]) -> list[str]:
    """Two blocks next to each other if they fit, else one below the other."""
    width = max(map(len, left), default=0) + 5
    if not left or not right:
        return [*left, *right]
    if width + max(map(len, right)) > WIDTH:
        return [*left, "", *right]
    return [
        (a.ljust(width) + b).rstrip() for a, b in itertools.zip_longest(left, right, fillvalue="")
    ]


def printable(text: str) -> str:
    """Without control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)
