"""An expression at the instant that is being analysed, for exact arithmetic and formulas."""

from __future__ import annotations

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.expr.tree import TIME, Expr, Num, Ref, Series, map_children
from compartml.model.entries import decimal
from compartml.numerics.budget import charge


def at_instant(expr: Expr, field: VectorField) -> Expr:
    """`expr` with each let replaced by its definition, and t by the time of `field`.

    `charge` counts the work against the limit on algebra (numerics/budget.py).
    """
    charge(5)
    if expr == TIME:
        return Num(decimal(field.t))
    if isinstance(expr, Series):
        return Num(decimal(expr.at(field.t)))
    if isinstance(expr, Ref) and expr.name in field.definition.lets:
        return at_instant(field.definition.body(expr), field)
    return map_children(expr, lambda child: at_instant(child, field))
