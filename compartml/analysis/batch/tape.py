"""Records the arithmetic done at one point, the anchor, so that it can be repeated at others.

Each number is a `TapeTerm`, which knows its value at the anchor and how it was computed. What does
not depend on the varied values is worked out at once, and nothing is recorded twice.

The tape also collects the conditions under which another point is like the anchor. One rule gives
most of them: *every varied value, difference and function must have the sign that it has at the
anchor*. If p is 0.3 there, then `1 - p` brings the conditions p > 0 and p < 1. If p is 1 there,
`1 - p` is recorded as zero, on the condition that p = 1. So no rate can vanish, start or turn round
among the points that meet the conditions. A difference must also stand clear of its rounding error.

An *unknown* stands for a size that is not yet settled, as in an equation to be solved. Whatever
reads one is *open*, and brings no conditions.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.codegen.runtime import TINY
from compartml.expr.evaluation import Array

# A difference below the first share of its terms is zero, and one above the second is not. A point
# in between meets the conditions of no anchor.
_ROUNDING, _CLEAR = 1e-13, 1e-8

Operation = Callable[..., Array]


class NotRecordable(Exception):
    """The anchor's analysis cannot be repeated on arrays, so its points are analysed one by one."""


@dataclass(eq=False, slots=True)
class TapeTerm:
    # Its place on the tape. Its arguments come earlier.
    number: int
    operation: Operation | None
    arguments: tuple[TapeTerm, ...]
    # At the anchor.
    value: Array
    # Whether it depends on a varied value.
    varies: bool = False
    # Bit k is set if it reads the unknown number k.
    unknowns: int = 0
    # Whether the conditions so far give it the anchor's sign at every point.
    keeps_sign: bool = False

    @property
    def is_constant(self) -> bool:
        return not (self.varies or self.unknowns)

    @property
    def is_zero(self) -> bool:
        return self.is_constant and self.value == 0


def divide_by_size(above: Array, below: Array) -> Array:
    """For a denominator that may be zero, such as the size of a group. 0/0 is 0."""
    return above / (below + TINY)


def _itself(value: Array) -> Array:
    return value


class Tape:
    def __init__(self) -> None:
        self._count = 0
        self._constants: dict[float, TapeTerm] = {}
        self._known: dict[tuple[object, ...], TapeTerm] = {}
        self._conditions: set[TapeTerm] = set()
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.inputs: list[TapeTerm] = []
        # True at the points that meet every condition.
        self.holds = self.one

    def _new(
        self, operation: Operation | None, arguments: tuple[TapeTerm, ...], value: Array
    ) -> TapeTerm:
        self._count += 1
        term = TapeTerm(self._count, operation, arguments, value)
        for argument in arguments:
            term.varies |= argument.varies
            term.unknowns |= argument.unknowns
        return term

    def constant(self, value: Array) -> TapeTerm:
        number = np.float64(value)
        if number not in self._constants:
            self._constants[number] = self._new(None, (), number)
            self._constants[number].keeps_sign = True
        return self._constants[number]

    def input(self, value: float, has_both_signs: bool) -> TapeTerm:
        """A varied value. One that has both signs among the points need only stay off zero."""
        term = self._new(None, (), np.float64(value))
        term.varies = True
        self.inputs.append(term)
        return self.like_anchor(term, keep_sign=not has_both_signs)

    def unknown(self, number: int, stands_for: TapeTerm) -> TapeTerm:
        """It equals `stands_for`, unless a routine takes it as an input."""
        term = self._new(_itself, (stands_for,), stands_for.value)
        term.varies, term.unknowns = False, 1 << number
        return term

    def apply(self, operation: Operation, *arguments: TapeTerm | float) -> TapeTerm:
        """Any operation on arrays. It brings no condition."""
        terms = tuple(a if isinstance(a, TapeTerm) else self.constant(a) for a in arguments)
        key = (operation, *terms)
        if key not in self._known:
            value = operation(*(term.value for term in terms))
            is_constant = all(term.is_constant for term in terms) and not np.ndim(value)
            new = self.constant(value) if is_constant else self._new(operation, terms, value)
            self._known[key] = new
        return self._known[key]

    def require(self, test: Operation, *arguments: TapeTerm | float) -> None:
        """Adds a condition, such as `require(np.less, x, 1.0)`."""
        condition = self.apply(test, *arguments)
        if not condition.value:
            raise NotRecordable
        if not condition.is_constant and condition not in self._conditions:
            self._conditions.add(condition)
            is_first = self.holds is self.one
            self.holds = (
                condition if is_first else self.apply(np.logical_and, self.holds, condition)
            )

    def like_anchor(self, term: TapeTerm, keep_sign: bool = True) -> TapeTerm:
        """The term, on the condition that it has the anchor's sign; or zero, if it is zero."""
        if term.keeps_sign or term.unknowns:
            return term
        if term.value == 0:
            self.require(np.equal, term, 0.0)
            return self.zero
        if keep_sign:
            self.require(np.greater if term.value > 0 else np.less, term, 0.0)
            term.keeps_sign = True
        else:
            self.require(np.not_equal, term, 0.0)
        return term

    def negative(self, term: TapeTerm) -> TapeTerm:
        if term.operation is np.negative:
            return term.arguments[0]
        result = self.apply(np.negative, term)
        result.keeps_sign |= term.keeps_sign
        return result

    def _joined(self, operation: Operation, terms: Iterable[TapeTerm]) -> TapeTerm:
        """Constants come first and open terms last, so that the least is left to compute."""
        ordered = sorted(terms, key=lambda term: (bool(term.unknowns), term.varies, term.number))
        result = functools.reduce(functools.partial(self.apply, operation), ordered)
        result.keeps_sign |= all(term.keeps_sign for term in ordered)
        return result

    def product(
        self, above: Iterable[TapeTerm], below: Iterable[TapeTerm] = (), sign: int = 1
    ) -> TapeTerm:
        """As everywhere in the language, 0/0 is 0."""
        factor = np.float64(sign)
        upper: list[TapeTerm] = []
        lower: list[TapeTerm] = []
        for side, terms in ((upper, above), (lower, below)):
            for term in terms:
                if term.is_zero and side is upper:
                    return self.zero
                if term.is_constant:
                    factor = factor * term.value if side is upper else factor / term.value
                    continue
                if term.operation is np.negative:
                    factor, term = -factor, term.arguments[0]
                if side is lower and term in upper and not term.unknowns:
                    upper.remove(term)
                else:
                    side.append(term)
        if abs(factor) != 1 or not upper:
            upper.append(self.constant(abs(factor)))
        result = self._joined(np.multiply, upper)
        if lower:
            top, bottom = result, self._joined(np.multiply, lower)
            result = self.apply(divide_by_size if bottom.unknowns else np.divide, top, bottom)
            result.keeps_sign |= top.keeps_sign and bottom.keeps_sign
        return self.negative(result) if factor < 0 else result

    def times(self, *factors: TapeTerm | float) -> TapeTerm:
        return self.product(f if isinstance(f, TapeTerm) else self.constant(f) for f in factors)

    def difference(self, left: TapeTerm, right: TapeTerm) -> TapeTerm:
        return self.total([left, self.negative(right)])

    def total(self, terms: Iterable[TapeTerm]) -> TapeTerm:
        terms = [term for term in terms if not term.is_zero]
        if len(terms) < 2:
            return terms[0] if terms else self.zero
        if any(term.unknowns for term in terms):
            return self._joined(np.add, terms)
        if not all(term.keeps_sign for term in terms):
            size = self._joined(np.add, [self.apply(np.abs, term) for term in terms])
            net = self._joined(np.add, terms)
            return net if self._is_clear(self.apply(np.abs, net), size) else self.zero
        return self._gains_less_losses(terms)

    def _gains_less_losses(self, terms: Sequence[TapeTerm]) -> TapeTerm:
        gains = [term for term in terms if term.value > 0]
        losses = []
        for loss in (self.negative(term) for term in terms if not term.value > 0):
            if loss in gains:
                gains.remove(loss)
            else:
                losses.append(loss)
        gain, loss = (self._joined(np.add, side) if side else self.zero for side in (gains, losses))
        larger, smaller = (gain, loss) if gain.value >= loss.value else (loss, gain)
        net = larger
        if not smaller.is_zero:
            net = self.apply(np.subtract, larger, smaller)
            if not self._is_clear(net, larger):
                return self.zero
            net.keeps_sign = True
        return net if larger is gain else self.negative(net)

    def _is_clear(self, net: TapeTerm, size: TapeTerm) -> bool:
        """Whether `net` is more than the rounding error of terms of this size, at every point."""
        if abs(net.value) <= _ROUNDING * size.value < np.inf:
            noise = self.apply(np.multiply, _ROUNDING, size)
            self.require(np.less_equal, self.apply(np.abs, net), noise)
            return False
        if not net.is_constant:
            self.require(np.greater, net, self.apply(np.multiply, _CLEAR, size))
        return True
