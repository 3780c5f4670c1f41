"""How entries, levels and texts are spelt in outputs, messages and specs."""

from __future__ import annotations

import re
from collections.abc import Iterable

from compartml.expr.tree import (
    Var,
)


def entry_name(name: str, levels: Iterable[str]) -> str:
    """An output's name, such as S[child,3]."""
    inside = ",".join(levels)
    return f"{name}[{inside}]" if inside else name


def spelt_level(level: str) -> str:
    """A level as a spec writes it."""
    if re.fullmatch(r"[^\W\d]\w*|-?[0-9]+", level):
        return level
    return quoted(level)


def levels_at(variables: Iterable[Var], positions: Iterable[int]) -> str:
    """Words such as " for a = child", or none if there are no variables."""
    pairs = zip(variables, positions, strict=True)
    levels = ", ".join(f"{variable.name} = {variable.index.levels[at]}" for variable, at in pairs)
    return f" for {levels}" if levels else ""


def quoted(text: str) -> str:
    """A text in double quotes, as a spec writes it."""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
