"""Keeps the form of a formula through pickling and `copy.deepcopy`.

sympy would simplify it on loading, so that 2*(u - 1) came back as 2*u - 2. An object that holds
formulas avoids that with

    def __getstate__(self):
        return as_written(vars(self))
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy

_SIMPLIFIED_ON_LOADING = (sympy.Add, sympy.Mul, sympy.Pow, sympy.Max, sympy.Min, sympy.Rel)


@dataclass(frozen=True)
class _Written:
    """Is loaded as the formula itself."""

    formula: sympy.Basic

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self.formula.func, *as_written(self.formula.args))


def _rebuilt(operation: type[sympy.Expr], *arguments: sympy.Expr) -> sympy.Basic:
    if issubclass(operation, _SIMPLIFIED_ON_LOADING):
        return operation(*arguments, evaluate=False)
    return operation(*arguments)


def as_written(value: Any) -> Any:
    """What to pickle in place of a formula, or of lists, tuples and dicts that hold some."""
    if isinstance(value, sympy.Basic) and value.args:
        return _Written(value)
    if type(value) is dict:
        return {key: as_written(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(as_written, value))
    return value
