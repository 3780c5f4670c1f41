"""Keeps the form of a formula through pickling and `copy.deepcopy`.

sympy would simplify it on loading, so that 2*(u - 1) came back as 2*u - 2. An object that holds
formulas avoids that with

    def __getstate__(self):
        return as_written(vars(self))
"""

from __future__ import annotations

from dataclasses import dataclass

import sympy

_SIMPLIFIED_ON_LOADING = (sympy.Add, sympy.Mul, sympy.Pow, sympy.Max, sympy.Min, sympy.Rel)


@dataclass(frozen=True)
class _Written:
    """Stands for a formula in a pickle, and is loaded as the formula itself."""

    formula: sympy.Basic

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self.formula.func, *map(_protected, self.formula.args))


def _rebuilt(operation: type[sympy.Expr], *arguments: sympy.Expr) -> sympy.Basic:
    if issubclass(operation, _SIMPLIFIED_ON_LOADING):
        return operation(*arguments, evaluate=False)
    return operation(*arguments)


def as_written(attributes: dict[str, object]) -> dict[str, object]:
    """What to pickle in place of an object's attributes."""
    return {name: _protected(value) for name, value in attributes.items()}


def _protected(value: object) -> object:
    """`value` with each formula wrapped, also inside lists, tuples and dicts."""
    if isinstance(value, sympy.Basic) and value.args:
        return _Written(value)
    if type(value) is dict:
        return {key: _protected(item) for key, item in value.items()}
    if type(value) is list:
        return [_protected(item) for item in value]
    if type(value) is tuple:
        return tuple(_protected(item) for item in value)
    return value
