"""Puts the spec's expressions on a tape, with their derivatives by the compartments.

Derivatives are carried along with the values, by the rules for sums and products (forward
differentiation). With S = 1000, I = 0 and beta varied, `beta*S*I/N` gives the value 0, and the
derivative beta by I. The rule for any other function comes from its row in expr/functions.py.

A comparison is decided at the anchor, on the condition that it comes out the same at the other
points. A tie that rounding could break is not recorded. The expressions must have no index
variables left.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from compartml.analysis.batch.tape import NotRecordable, Tape, TapeTerm
from compartml.expr.derivative import partial
from compartml.expr.evaluation import operation
from compartml.expr.functions import Continuity, function_of
from compartml.expr.tree import (
    COMPARISONS,
    LOGIC,
    Expr,
    Num,
    Op,
    Ref,
    Series,
    UnknownExpression,
    split_product,
)

# Whole powers up to this are recorded as products.
_HIGHEST_PRODUCT = 4
# The argument of a function such as floor must be this share of itself away from a jump.
_CLEAR_OF_A_JUMP = 1e-9


@dataclass(frozen=True, slots=True)
class Dual:
    """A value, with its derivative by each state that moves it, keyed by the state's position."""

    value: TapeTerm
    derivatives: dict[int, TapeTerm] = field(default_factory=dict)


def weighted_sum(tape: Tape, parts: Iterable[tuple[TapeTerm, Dual]]) -> Dual:
    parts = list(parts)
    value = tape.total(tape.times(weight, dual.value) for weight, dual in parts)
    return Dual(value, chain_rule(tape, parts))


def chain_rule(tape: Tape, parts: Iterable[tuple[TapeTerm, Dual]]) -> dict[int, TapeTerm]:
    """The derivatives of a result, given each argument with the derivative of the result by it."""
    terms = defaultdict(list)
    for weight, dual in parts:
        for state, derivative in dual.derivatives.items():
            terms[state].append(
                derivative if weight is tape.one else tape.times(weight, derivative)
            )
    totals = {state: tape.total(each) for state, each in terms.items()}
    return {state: total for state, total in totals.items() if not total.is_zero}


def is_whole_power(expr: Expr) -> bool:
    """Whether it is a power such as x^2, which is a product."""
    match expr:
        case Op("^", (_, Num(power))):
            return power.denominator == 1 and 1 <= power <= _HIGHEST_PRODUCT
    return False


def _is_exact(term: TapeTerm) -> bool:
    """Whether it is a constant or a varied value as it was given, with no rounding of ours."""
    return term.operation is None


class Evaluation:
    """Call it with an expression. `lookup` gives the value of each name."""

    def __init__(self, tape: Tape, lookup: Callable[[Ref], Dual], t: float) -> None:
        self._tape, self._lookup, self._t = tape, lookup, t
        # Whether an expression so far can jump as an unknown moves.
        self.has_jumps = False

    def __call__(self, expr: Expr) -> Dual:
        tape = self._tape
        match expr:
            case Num(number):
                return Dual(tape.constant(float(number)))
            case Ref():
                return self._lookup(expr)
            case Series():
                return Dual(tape.constant(expr.at(self._t)))
            case Op("t"):
                return Dual(tape.constant(self._t))
            case Op("+", terms):
                parts = list(map(self, terms))
                total = tape.total(part.value for part in parts)
                return Dual(total, chain_rule(tape, ((tape.one, part) for part in parts)))
            case Op("*" | "/" | "neg"):
                sign, above, below = split_product(expr)
                return self._product(list(map(self, above)), list(map(self, below)), sign)
            case Op("^", (base, Num(power))) if is_whole_power(expr):
                return self._product([self(base)] * int(power), [], 1)
            case Op("held", (inner,)):
                return Dual(self(inner).value)
            case Op("if", (condition, then, otherwise)):
                return self._choice(self(condition).value, then, otherwise)
            case Op(op, (left, right)) if op in COMPARISONS:
                return Dual(self._comparison(expr, self(left).value, self(right).value))
            case Op(op, parts) if op in LOGIC:
                return Dual(tape.apply(operation(expr), *(self(part).value for part in parts)))
            case Op(op, arguments):
                return self._call(op, list(map(self, arguments)))
        raise UnknownExpression(expr)

    def _product(self, above: list[Dual], below: list[Dual], sign: int) -> Dual:
        tape = self._tape
        upper, lower = [each.value for each in above], [each.value for each in below]
        value = tape.product(upper, lower, sign)
        if any(term.is_zero for term in lower):
            # As in generated code, a share of an empty group has no derivative.
            return Dual(value)
        parts = []
        for at, factor in enumerate(above):
            if factor.derivatives:
                parts.append((tape.product(upper[:at] + upper[at + 1 :], lower, sign), factor))
        for factor in below:
            if factor.derivatives:
                parts.append((tape.product([value], [factor.value], -1), factor))
        return Dual(value, chain_rule(tape, (part for part in parts if not part[0].is_zero)))

    def _choice(self, holds: TapeTerm, then: Expr, otherwise: Expr) -> Dual:
        if holds.is_constant:
            return self(then if holds.value else otherwise)
        tape, first, second = self._tape, self(then), self(otherwise)
        derivatives = {
            state: tape.apply(
                np.where, holds, *(side.derivatives.get(state, 0.0) for side in (first, second))
            )
            for state in first.derivatives | second.derivatives
        }
        return Dual(tape.apply(np.where, holds, first.value, second.value), derivatives)

    def _comparison(self, node: Op, left: TapeTerm, right: TapeTerm) -> TapeTerm:
        tape, compare = self._tape, operation(node)
        if left.unknowns or right.unknowns:
            self.has_jumps = True
            return tape.apply(compare, left, right)
        holds = compare(left.value, right.value)
        if _is_exact(left) and _is_exact(right):
            tape.require(np.equal, tape.apply(compare, left, right), float(holds))
        elif left is not right and tape.like_anchor(tape.difference(left, right)).is_zero:
            raise NotRecordable
        return tape.constant(holds)

    def _call(self, name: str, arguments: Sequence[Dual]) -> Dual:
        """The function's own rules are expressions, so its arguments get names for them."""
        tape = self._tape
        names = tuple(Ref(str(at)) for at in range(len(arguments)))
        values = {ref: Dual(each.value) for ref, each in zip(names, arguments, strict=True)}
        call, inner = Op(name, names), Evaluation(tape, values.__getitem__, self._t)
        value = tape.apply(operation(call), *(each.value for each in arguments))
        if value.varies and not value.unknowns:
            tape.require(np.isfinite, value)
            value = tape.like_anchor(value)
        function = function_of(call)
        if function and function.continuity is Continuity.JUMPS:
            if value.unknowns:
                self.has_jumps = True
            elif not all(_is_exact(each.value) for each in arguments):
                if function.breaks_at_whole:
                    self._require_not_whole(inner(function.breaks_at_whole(*names)).value)
                for gap in function.breaks_at_zero(*names) if function.breaks_at_zero else ():
                    if inner(gap).value.is_zero:
                        raise NotRecordable
        parts = [
            (inner(partial(call, ref)).value, argument)
            for ref, argument in zip(names, arguments, strict=True)
            if argument.derivatives
        ]
        return Dual(value, chain_rule(tape, parts))

    def _require_not_whole(self, term: TapeTerm) -> None:
        def is_between_jumps(x: np.ndarray) -> np.ndarray:
            return np.abs(x - np.rint(x)) > _CLEAR_OF_A_JUMP * np.abs(x)

        if not term.is_constant:
            self._tape.require(is_between_jumps, term)
