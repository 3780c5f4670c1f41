"""Differentiates an expression, by the usual rules. Sums over an index stay sums.

The derivative is taken along a direction: the caller says how fast each name, and time, changes.
For example, if S changes by dS and nothing else moves, `beta*S*I` changes by `beta*I*dS`.

A jump is ignored: the derivative of `floor(x)` is 0, and that of `if c then a else b` is the
derivative of the branch in force. A caller for which jumps matter must look for them itself.
The rule for each function is in its row of `functions.py`. An unknown node raises.
"""

from __future__ import annotations

from collections.abc import Callable

from compartml.expr.functions import ChangeOf, required_function
from compartml.expr.tree import (
    COMPARISONS,
    LOGIC,
    ONE,
    TIME,
    ZERO,
    Choice,
    Expr,
    Lookup,
    Num,
    Op,
    Ref,
    Series,
    Sum,
    UnknownExpression,
    Var,
    add,
    choose,
    mul,
    product,
    split_product,
    sub,
    summed,
)

# Conditions, constants, and what the solver holds fixed during a step (see codegen/program.py).
_LOCALLY_CONSTANT = {*COMPARISONS, *LOGIC, "pi", "held", "latch", "cell", "crossed", "due"}


def derivative(expr: Expr, seed: Callable[[Expr], Expr]) -> Expr:
    """The derivative along a direction: `seed` gives that of each name and of time."""

    def change_of(node: Expr) -> Expr:
        return derivative(node, seed)

    match expr:
        case Ref() | Op("t"):
            return seed(expr)
        case Num() | Var() | Lookup():
            return ZERO
        case Series():
            return ZERO if expr.stepwise else mul(Op("series'", (expr,)), seed(TIME))
        case Sum(variables, body):
            return summed(variables, change_of(body))
        case Choice(position, options):
            derivatives = tuple(map(change_of, options))
            return Choice(position, derivatives) if set(derivatives) != {ZERO} else ZERO
        case Op("+", terms):
            return add(*map(change_of, terms))
        case Op("*" | "/" | "neg"):
            return _product_rule(expr, change_of)
        case Op("^", (base, power)):
            return _power_rule(base, power, change_of)
        case Op("if", (condition, then, otherwise)):
            return choose(condition, change_of(then), change_of(otherwise))
        case Op(op) if op in _LOCALLY_CONSTANT:
            return ZERO
        case Op():
            return required_function(expr).derivative(expr, change_of)
    raise UnknownExpression(expr)


def partial(expr: Expr, variable: Expr) -> Expr:
    """The derivative by one reference, with every other held fixed."""
    return derivative(expr, lambda leaf: ONE if leaf == variable else ZERO)


def _product_rule(expr: Expr, change_of: ChangeOf) -> Expr:
    sign, above, below = split_product(expr)
    terms = []
    for at, factor in enumerate(above):
        others = above[:at] + above[at + 1 :]
        terms.append(mul(product(others, below, sign), change_of(factor)))
    for factor in below:
        terms.append(mul(product(above, [*below, factor], -sign), change_of(factor)))
    return add(*terms)


def _power_rule(base: Expr, power: Expr, change_of: ChangeOf) -> Expr:
    one_less = Num(power.value - 1) if isinstance(power, Num) else sub(power, ONE)
    lowered: Expr = Op("^", (base, one_less))
    if one_less == ZERO:
        lowered = ONE
    elif one_less == ONE:
        lowered = base
    by_base = mul(power, lowered, change_of(base))
    by_power = mul(Op("^", (base, power)), Op("log", (base,)), change_of(power))
    return add(by_base, by_power)
