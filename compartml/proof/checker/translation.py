"""Turns a spec's rates into rational functions with exact coefficients.

Each constant that is not a short fraction becomes a further variable, with an enclosure of its
value. So `exp(-mu*tau)*S*I` becomes c0*x0*x1, and nothing is rounded. A function such as exp(-m*I)
is replaced by one of its rational limits, as `damping.py` explains. It fails if a rate is not
rational in any other way.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable
from fractions import Fraction
from typing import NamedTuple

from sympy import QQ
from sympy.polys.fields import FracField

from compartml.analysis import ModelAtInstant, at_instant
from compartml.expr.tree import Expr, Num, Op, Ref, is_op, split_product, split_sum
from compartml.model.entries import decimal, entry_expression
from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Poly, Ratio, Rejected, charge_for, cost, number, require
from compartml.proof.checker.constants import Enclosure, enclose, holds
from compartml.proof.checker.damping import NOT_RATIONAL, DampedFunction, damped_function
from compartml.proof.checker.ratios import total_of

# Higher powers of a compartment make every later step too slow.
_HIGHEST_POWER = 8
# Higher powers of a constant are enclosed, since their fractions are long.
_HIGHEST_EXACT_POWER = 99
# Each is one more variable in every polynomial, and starts the translation again.
_MOST_CONSTANTS = 16


class Constant(NamedTuple):
    # The search for a proof works with this value.
    rounded: Fraction
    enclosure: Enclosure


class NeedsRoom(Exception):
    """A new constant was met, so the translation must start again with one more variable."""


class Translator:
    """`names` are the compartments that become variables. It adds to `constants`."""

    def __init__(
        self, instant: ModelAtInstant, names: list[str], constants: dict[Expr, Constant]
    ) -> None:
        self._instant, self._model, self._names = instant, instant.structure.model, names
        self.constants = constants
        variables = [f"x{at}" for at in range(len(names))]
        self.field = FracField(variables + [f"c{at}" for at in range(len(constants))], QQ)
        # Sums of compartments that are taken to be conserved, with their values.
        self.totals: dict[frozenset[Expr], Ratio] = {}
        # Everything that the spec divides by, even if it cancels.
        self.denominators: dict[Poly, None] = {}
        # The argument a of each function that has a damping factor.
        self.damped: dict[Expr, Ratio] = {}
        # The functions whose damping factor is taken as 0. That of the others is taken as 1.
        self._vanishing: Collection[Expr] = ()
        self._lets: dict[tuple[str, Collection[int]], Ratio] = {}

    def corner(self, vanishing: Collection[Expr]) -> Translator:
        """A translator that takes the damping factors of these functions as 0."""
        other = copy.copy(self)
        other._vanishing, other._lets = vanishing, {}
        return other

    def rate(self, expr: Expr, empty: Collection[int] = ()) -> Ratio:
        """With the compartments in `empty` at zero. As in a run 0/0 is 0, and 1/0 is an error."""
        model = self._model
        if not model.uses_state(expr):
            return self.constant(at_instant(expr, self._instant.full))
        if isinstance(expr, Ref) and expr.name in model.compartments:
            require(expr.name in self._names, f"{expr.name} only counts, but is read")
            at = self._names.index(expr.name)
            return self.field.zero if at in empty else self.field.gens[at]
        if isinstance(expr, Ref):
            if (expr.name, empty) not in self._lets:
                self._lets[expr.name, empty] = self.rate(model.body(expr), empty)
            return self._lets[expr.name, empty]
        if function := damped_function(expr, model):
            return self._damped(expr, function, empty)
        if is_op(expr, "+"):
            terms = split_sum(expr)
            if len(set(terms)) == len(terms) and frozenset(terms) in self.totals:
                return self.totals[frozenset(terms)]
            return total_of((self.rate(arg, empty) for arg in expr.args), self.field.zero)
        if is_op(expr, "*", "/", "neg"):
            return self._quotient(expr, empty)
        if is_op(expr, "if") and not model.uses_state(expr.args[0]):
            is_met = holds(self._instant.values, at_instant(expr.args[0], self._instant.full))
            return self.rate(expr.args[1 if is_met else 2], empty)
        if is_op(expr, "^") and not model.uses_state(expr.args[1]):
            low, high = enclose(self._instant.values, at_instant(expr.args[1], self._instant.full))
            is_whole_number = low == high and low.denominator == 1
            if is_whole_number and abs(low) <= _HIGHEST_POWER:
                power = self._product([self.rate(expr.args[0], empty)] * abs(int(low)))
                return power if low >= 0 else self._divided(self.field.one, [power])
        raise Rejected(NOT_RATIONAL)

    def _damped(self, expr: Expr, function: DampedFunction, empty: Collection[int]) -> Ratio:
        cap = enclose(self._instant.values, at_instant(function.cap, self._instant.full))
        require(cap.low > 0, NOT_RATIONAL)
        argument = self.rate(function.argument, empty)
        if not empty:
            self.damped[expr] = argument
        if expr in self._vanishing:
            return self.field.zero
        return argument if function.is_proportional else self.field.one

    def _quotient(self, expr: Expr, empty: Collection[int]) -> Ratio:
        """A product or quotient. As in a run, a factor of zero wins over a division by zero."""
        sign, above, below = split_product(expr)
        factors, is_infinite = [], False
        for factor in above:
            try:
                factors.append(self.rate(factor, empty))
            except ZeroDivisionError:
                is_infinite = True
        if not all(factors):
            return self.field.zero
        if is_infinite:
            raise ZeroDivisionError
        return self._divided(sign * self._product(factors), [self.rate(f, empty) for f in below])

    def _product(self, factors: Iterable[Ratio]) -> Ratio:
        result = self.field.one
        for factor in factors:
            charge(cost(result.numer) * cost(factor.numer))
            charge_for(result, factor)
            result *= factor
        return result

    def _divided(self, top: Ratio, factors: list[Ratio]) -> Ratio:
        if not all(factors):
            raise ZeroDivisionError
        self.denominators |= dict.fromkeys(f.numer for f in factors if not f.numer.is_ground)
        return self._product([top, *(1 / factor for factor in factors)])

    def constant(self, expr: Expr) -> Ratio:
        """An expression of the original spec, at the start."""
        values = self._instant.values
        match expr:
            case Num(value):
                return self.field(number(value))
            case Ref() if (written := entry_expression(values, expr)) is not None:
                return self.constant(written)
            case Op("+", terms):
                return total_of(map(self.constant, terms), self.field.zero)
            case Op("*" | "/" | "neg"):
                sign, above, below = split_product(expr)
                top = sign * self._product(map(self.constant, above))
                return self._divided(top, list(map(self.constant, below))) if top else top
            case Op("^", (base, Num(power))) if (
                power.denominator == 1 and 0 <= power <= _HIGHEST_EXACT_POWER
            ):
                return self._product([self.constant(base)] * int(power))
            case Op("^", (base, Num(power))) if (
                power.denominator == 1 and 0 < -power <= _HIGHEST_EXACT_POWER
            ):
                return self._divided(self.field.one, [self.constant(base)] * int(-power))
            case Op("if", (condition, then, otherwise)):
                return self.constant(then if holds(values, condition) else otherwise)
        return self.enclosed(expr)

    def enclosed(self, expr: Expr) -> Ratio:
        """A constant as a number or, if its decimal is not exact, as a variable of its own."""
        if expr not in self.constants:
            enclosure = enclose(self._instant.values, expr)
            rounded = decimal(float(self._instant.values.of(expr)))
            if enclosure.is_exact and (enclosure.low == rounded or not is_op(expr, "^")):
                return self.field(number(enclosure.low))
            require(
                len(self.constants) < _MOST_CONSTANTS,
                f"exact arithmetic is limited to {_MOST_CONSTANTS} constants that are not rational",
            )
            self.constants[expr] = Constant(rounded, enclosure)
            raise NeedsRoom
        return self.field.gens[len(self._names) + list(self.constants).index(expr)]
