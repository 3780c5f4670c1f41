"""Functions such as exp(-m*I), which are not rational but lie between two rational functions.

Let a be a function of the compartments that is never negative, and is zero without infection. Each
function below is written with a *damping factor* d, which lies between 0 and 1, and tends to 1 as
a tends to zero:

    exp(-a) = d        1 - exp(-a) = a*d        log(1 + a) = a*d
    tanh(a) = a*d      atan(a) = a*d            min(a, c) = a*d, for a constant c > 0

If the equations are linear in each factor, they are at every state a weighted mean of the
*corners*: the rational equations in which each factor is 0 or 1. So an inequality that holds for
every corner holds for the model. The corner in which all are 1 is the model itself wherever there
is no infection, and has the same Jacobian there.

This says nothing about an endemic equilibrium, at which the factors lie strictly between 0 and 1.
"""

from __future__ import annotations

from typing import NamedTuple

from compartml.expr.tree import ONE, Expr, Ref, children, is_op, neg, split_product, split_sum, sub
from compartml.model.definition import Definition
from compartml.numerics.budget import charge
from compartml.proof.checker.basics import require

NOT_RATIONAL = "a rate is not a rational function of the compartments, which exact arithmetic needs"


class DampedFunction(NamedTuple):
    """One of the functions in the table above, whose a is `argument`."""

    argument: Expr
    # Whether the function is a*d, and not d alone.
    is_proportional: bool
    # The c of min(a, c).
    cap: Expr = ONE


def damped_function(expr: Expr, model: Definition) -> DampedFunction | None:
    """Recognises the function by its form alone. The caller checks the signs of a and c."""
    if is_op(expr, "exp"):
        return DampedFunction(neg(expr.args[0]), is_proportional=False)
    if is_op(expr, "log") and len(expr.args) == 1:
        return DampedFunction(sub(expr.args[0], ONE), is_proportional=True)
    if is_op(expr, "tanh", "atan"):
        return DampedFunction(expr.args[0], is_proportional=True)
    if is_op(expr, "min") and len(expr.args) == 2:
        cap, argument = sorted(expr.args, key=model.uses_state)
        return None if model.uses_state(cap) else DampedFunction(argument, True, cap)
    if is_op(expr, "+") and len(terms := split_sum(expr)) == 2 and ONE in terms:
        subtracted = _written_out(neg(terms[1 - terms.index(ONE)]), model)
        if is_op(subtracted, "exp"):
            return DampedFunction(neg(subtracted.args[0]), is_proportional=True)
    return None


def _written_out(expr: Expr, model: Definition) -> Expr:
    """What a name that the spec defines with `let` stands for."""
    while isinstance(expr, Ref) and expr.name in model.lets:
        expr = model.body(expr)
    return expr


def require_linear_in_each(expr: Expr, model: Definition) -> set[Expr]:
    """The damped functions in a rate. None may multiply itself, divide, or be inside a function."""
    charge(5)
    expr = _written_out(expr, model)
    if not model.uses_state(expr):
        return set()
    if function := damped_function(expr, model):
        require(not require_linear_in_each(function.argument, model), NOT_RATIONAL)
        return {expr}
    if is_op(expr, "*", "/", "neg"):
        _, above, below = split_product(expr)
        found = [one for factor in above for one in require_linear_in_each(factor, model)]
        require(len(set(found)) == len(found), NOT_RATIONAL)
        require(not any(require_linear_in_each(factor, model) for factor in below), NOT_RATIONAL)
        return set(found)
    inside = {one for part in children(expr) for one in require_linear_in_each(part, model)}
    require(not inside or is_op(expr, "+", "if"), NOT_RATIONAL)
    return inside
