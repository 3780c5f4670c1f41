"""The expression behind one entry of a parameter or an initial size, and its exact value."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from compartml.expr.tree import (
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Var,
    map_children,
    num,
    split_product,
    substitute,
)
from compartml.model.definition import Definition
from compartml.model.parts import Assignment
from compartml.model.transforms.expand import fold, instances
from compartml.model.values import Values

# Higher powers are rounded, since their fractions are too long to work with.
_HIGHEST_EXACT_POWER = 99


def decimal(value: float) -> Fraction:
    """The shortest decimal that rounds to `value`."""
    return Fraction(repr(float(value)))


def position_of(ref: Ref) -> tuple[int, ...]:
    return tuple(int(at.value) for at in ref.subscripts if isinstance(at, Num))


def entry_expression(values: Values, ref: Ref) -> Expr | None:
    """What the spec writes for this entry. None if it has no value, or was given one since."""
    definition = values.definition
    if ref.name in definition.lets:
        return fold(definition.body(ref), definition)
    quantity = definition.compartments.get(ref.name) or definition.parameters[ref.name]
    given = np.broadcast_to(values.given.get(ref.name, np.nan), quantity.shape)
    if not np.isnan(given[position_of(ref)]):
        return None
    return _after_assignments(values, ref, quantity.assignments)


def _after_assignments(
    values: Values, entry: Ref, assignments: Sequence[Assignment]
) -> Expr | None:
    """What the last of these assignments to cover the entry writes for it."""
    definition = values.definition
    if not assignments:
        return ZERO if entry.name in definition.compartments else None
    *earlier, last = assignments

    def with_earlier_values(expr: Expr) -> Expr:
        """In `beta = 2*beta`, the name on the right means what the earlier assignments gave."""
        if isinstance(expr, Ref) and expr.name == entry.name:
            return _after_assignments(values, expr, earlier) or expr
        return map_children(expr, with_earlier_values)

    pairs = zip(last.target.subscripts, entry.subscripts, strict=True)
    known: dict[Var, Expr] = {own: at for own, at in pairs if isinstance(own, Var)}
    for rest in instances(tuple(v for v in last.variables if v not in known)):
        at = known | rest
        applies = last.condition is None or values.of(substitute(last.condition, at))
        if applies and fold(substitute(last.target, at), definition) == entry:
            return with_earlier_values(fold(substitute(last.value, at), definition))
    return _after_assignments(values, entry, earlier)


def entry_refs(definition: Definition) -> list[Ref]:
    """A reference to each state."""
    return [
        Ref(name, tuple(map(num, positions)))
        for name, compartment in definition.compartments.items()
        for positions in np.ndindex(compartment.shape)
    ]


def exact_value(values: Values, expr: Expr, rounded: list[Expr] | None = None) -> Fraction:
    """A constant as a fraction. The parts that had to be rounded are added to `rounded`."""

    def exact(part: Expr) -> Fraction:
        return exact_value(values, part, rounded)

    match expr:
        case Num(value):
            return value
        case Ref():
            written = entry_expression(values, expr)
            return decimal(float(values.of(expr))) if written is None else exact(written)
        case Op("+", terms):
            return sum(map(exact, terms), Fraction(0))
        case Op("*" | "/" | "neg"):
            sign, above, below = split_product(expr)
            top, bottom = math.prod(map(exact, above)), math.prod(map(exact, below))
            return Fraction(sign * top) / bottom if top else Fraction(0)
        case Op("^", (base, Num(power))) if (
            power.denominator == 1 and abs(power) <= _HIGHEST_EXACT_POWER
        ):
            return exact(base) ** int(power)
        case Op("if", (condition, then, otherwise)):
            return exact(then if values.of(condition) else otherwise)
        case Op("min", args):
            return min(map(exact, args))
        case Op("max", args):
            return max(map(exact, args))
    close = float(values.of(expr))
    if rounded is not None and not close.is_integer():
        rounded.append(expr)
    return decimal(close)
