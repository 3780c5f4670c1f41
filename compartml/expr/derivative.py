"""Derivatives of expressions that keep their indices."""

from __future__ import annotations

from collections.abc import Callable

from compartml.expr.tree import (
    ONE,
    TIME,
    ZERO,
    Choice,
    Expr,
    Num,
    Op,
    Ref,
    Sum,
    add,
    choose,
    div,
    mul,
    neg,
    num,
    product,
    split_product,
    sub,
    summed,
)


def _squared(expr: Expr) -> Expr:
    return Op("^", (expr, num(2)))


_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda x: Op("exp", (x,)),
    "log": lambda x: div(ONE, x),
    "sqrt": lambda x: div(Op("^", (x, Num(-ONE.value / 2))), num(2)),
    "sin": lambda x: Op("cos", (x,)),
    "cos": lambda x: neg(Op("sin", (x,))),
    "tan": lambda x: add(ONE, _squared(Op("tan", (x,)))),
    "atan": lambda x: div(ONE, add(ONE, _squared(x))),
    "tanh": lambda x: sub(ONE, _squared(Op("tanh", (x,)))),
    "abs": lambda x: choose(Op(">=", (x, ZERO)), ONE, num(-1)),
}


def derivative(expr: Expr, seed: Callable[[Expr], Expr]) -> Expr:
    """The derivative along a direction: `seed` gives that of each name and of time."""

    def of(node: Expr) -> Expr:
        return derivative(node, seed)

    if isinstance(expr, Ref) or expr == TIME:
        return seed(expr)
    match expr:
        case Sum(variables, body):
            return summed(variables, of(body))
        case Choice(position, options):
            derivatives = tuple(map(of, options))
            return Choice(position, derivatives) if set(derivatives) != {ZERO} else ZERO
        case Op("+", terms):
            return add(*map(of, terms))
        case Op("*" | "/" | "neg"):
            sign, above, below = split_product(expr)
            rising = (
                mul(product(above[:at] + above[at + 1 :], below, sign), of(factor))
                for at, factor in enumerate(above)
            )
            falling = (mul(product(above, [*below, factor], -sign), of(factor)) for factor in below)
            return add(*rising, *falling)
        case Op("^", (base, power)):
            lowered = Num(power.value - 1) if isinstance(power, Num) else sub(power, ONE)
            rest = ONE if lowered == ZERO else base if lowered == ONE else Op("^", (base, lowered))
            by_power = mul(expr, Op("log", (base,)), of(power))
            return add(mul(power, rest, of(base)), by_power)
        case Op("if", (condition, then, otherwise)):
            return choose(condition, of(then), of(otherwise))
        case Op("min" | "max" as op, (first, *others)):
            other = others[0] if len(others) == 1 else Op(op, tuple(others))
            return choose(Op("<=" if op == "min" else ">=", (first, other)), of(first), of(other))
        case Op("mod", (value, modulus)):
            return sub(of(value), mul(Op("floor", (div(value, modulus),)), of(modulus)))
        case Op(op, (argument,)) if op in _SLOPES:
            return mul(_SLOPES[op](argument), of(argument))
    return ZERO


def partial(expr: Expr, variable: Expr) -> Expr:
    """The derivative by one reference, with every other held fixed."""
    return derivative(expr, lambda leaf: ONE if leaf == variable else ZERO)
