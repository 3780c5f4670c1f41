"""Reads back an export's ranges, regions, assumptions and priors, and notes other constraints."""

from __future__ import annotations

import libsbml

from compartml.exchange.sbml.document import own_annotation
from compartml.exchange.sbml.draft import NAMESPACE, Draft
from compartml.exchange.sbml.quantities import Quantities
from compartml.expr.tree import Expr, Op, Ref, is_op
from compartml.model.priors import DISTRIBUTIONS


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
        elif kind == "assume" and condition and is_op(condition, "<", "<=", "=="):
            draft.assumptions.append(condition)
        elif not (kind == "range" and _add_end(draft, condition)):
            left_out.append(constraint)
    if left_out:
        draft.note(_not_checked(left_out))


def read_priors(quantities: Quantities) -> None:
    """A prior is an annotation of its parameter, with a <math> element for each argument."""
    draft = quantities.draft
    for parameter in quantities.model.parameters:
        family, name = own_annotation(parameter).get("prior"), quantities.names[parameter.getId()]
        if family is None:
            continue
        own = (part for part in _children(parameter.getAnnotation()) if part.getURI() == NAMESPACE)
        formulas = [
            libsbml.readMathMLFromString(math.toXMLString())
            for part in own
            for math in _children(part)
            if math.isElement()
        ]
        is_whole = family in DISTRIBUTIONS and len(formulas) == len(DISTRIBUTIONS[family].arguments)
        if is_whole and None not in formulas and name in draft.parameters:
            where = f"the prior of {name}"
            draft.priors[name] = family, [quantities.formulas.read(x, where) for x in formulas]
        else:
            draft.note(f"The prior of {name} cannot be read, and is left out.")


def _children(node: libsbml.XMLNode) -> list[libsbml.XMLNode]:
    return [node.getChild(at) for at in range(node.getNumChildren())]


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
