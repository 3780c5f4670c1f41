"""What every result shares: how it shows itself in a notebook, and the files that it came from."""

from __future__ import annotations

import html
from pathlib import Path


class Shown:
    # The spec and the data files, which saving this result must not replace. `Model` sets them.
    _inputs: tuple[Path, ...] = ()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
