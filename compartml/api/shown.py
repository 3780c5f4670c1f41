"""What every result shares: how it shows itself in a notebook, and the files that it came from."""

from __future__ import annotations

import html
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar


class Shown:
    # The spec and the data files, which saving this result must not replace.
    _inputs: tuple[Path, ...] = ()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


Result = TypeVar("Result", bound=Shown)


def with_inputs(result: Result, inputs: Iterable[Path]) -> Result:
    """Tells a result which files it came from, and gives it back."""
    result._inputs = tuple(inputs)
    return result
