"""Reads back the ranges and regions that an export wrote as constraints, and notes the others."""

from __future__ import annotations

import libsbml

from compartml.exchange.sbml.document import own_annotation
from compartml.exchange.sbml.draft import Draft
from compartml.exchange.sbml.quantities import Quantities
from compartml.expr.tree import Expr, Op, Ref, is_op


def read_constraints(quantities: Quantities) -> None:
    """Call this once it is settled which names are parameters."""
    draft, left_out = quantities.draft, []
    for constraint in quantities.model.constraints:
        kind = own_annotation(constraint).get("kind")
        is_own = kind is not None and constraint.isSetMath()
        where = f"the constraint on line {constraint.getLine()}"
        condition = quantities.formulas.read(constraint.getMath(), where) if is_own else None
        if kind == "region" and condition and is_op(condition, "<="):
            draft.regions.append(condition)
        elif not (kind == "range" and _add_end(draft, condition)):
            left_out.append(constraint)
    if left_out:
        draft.note(_not_checked(left_out))


def _add_end(draft: Draft, condition: Expr | None) -> bool:
    """Takes `p >= x` or `p <= x` as an end of the range of p. Returns whether it was one."""
    match condition:
        case Op(">=" | "<=" as op, (Ref(name), end)) if name in draft.parameters:
            ends = draft.lows if op == ">=" else draft.highs
            ends[name] = end
            return True
    return False


def _not_checked(constraints: list[libsbml.Constraint]) -> str:
    lines = ", ".join(str(constraint.getLine()) for constraint in constraints)
    return f"Constraints change no value, and are not checked (in the file: line {lines})."
