"""Decides the sign of a ratio for all values of its symbols that meet some conditions.

Every symbol is positive, but for those that are allowed to be zero, such as the compartments. The
ratio is factored, and each factor must show its sign in its coefficients, perhaps after
`rewriting`. With p < 1, the ratio beta*(1 - p)*S/(gamma + mu) is not negative.

An answer of False means "not shown". Polynomials may come from any ring, since symbols are matched
by name.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy

from compartml.numerics.budget import if_affordable
from compartml.proof.checker.basics import common_sign
from compartml.proof.checker.general.algebra import poly_in, ring_of
from compartml.proof.checker.general.rewriting import (
    Condition,
    Relation,
    Rewriting,
    first_rewriting,
    rewritings,
)
from compartml.proof.checker.general.samples import Samples
from compartml.symbolic.expressions import Formula
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import Poly, product, unknowns_in
from compartml.symbolic.ratios import Ratio

# Factoring only shortens the work, so it is skipped if it would take more steps than this.
_STEPS_TO_FACTOR = 100_000


class Sign(NamedTuple):
    """`direction` is 1 or -1, or 0 for zero. If not `is_strict`, the value may also be zero."""

    direction: int
    is_strict: bool


class Domain:
    """The values at which the conditions hold. It never changes; `assuming` gives a smaller one."""

    def __init__(
        self, conditions: Iterable[Condition] = (), may_vanish: Iterable[Formula] = ()
    ) -> None:
        self.conditions, self.may_vanish = tuple(conditions), frozenset(may_vanish)
        self._known: dict[tuple[Poly, bool], Sign | None] = {}

    def assuming(self, ratio: Ratio, relation: Relation = ">") -> Domain:
        """Where also ratio > 0, >= 0 or = 0. It is ignored if its denominator has no known sign."""
        direction = self._direction_below(ratio)
        if direction is None or ratio.above.is_ground:
            return self
        # Factors that cannot be zero say nothing, and would only slow the rewriting.
        number, factors = self._factors(ratio.above)
        poly = ratio.above.ring(direction if number > 0 else -direction)
        for factor, count in factors:
            sign = self._sign(factor, True) if len(factors) > 1 else None
            if sign and sign.is_strict:
                poly *= sign.direction**count
            else:
                poly = product(poly, *[factor] * count)
        if poly.is_ground or Condition(poly, relation) in self.conditions:
            return self
        return Domain((*self.conditions, Condition(poly, relation)), self.may_vanish)

    def allowing_zero(self, symbols: Iterable[Formula]) -> Domain:
        return Domain(self.conditions, self.may_vanish | set(symbols))

    def with_positive(self, symbols: Iterable[Formula]) -> Domain:
        return Domain(self.conditions, self.may_vanish - set(symbols))

    @functools.cached_property
    def samples(self) -> Samples:
        return Samples(self.conditions)

    def is_positive(self, ratio: Ratio) -> bool:
        return self.sign(ratio) == Sign(1, True)

    def is_nonnegative(self, ratio: Ratio) -> bool:
        sign = self.sign(ratio, wants_strict=False)
        return sign is not None and sign.direction >= 0

    def is_nonzero(self, ratio: Ratio) -> bool:
        sign = self.sign(ratio)
        return sign is not None and sign.is_strict

    def sign(self, ratio: Ratio, wants_strict: bool = True) -> Sign | None:
        """None if it is not shown to keep one sign, or if its denominator may be zero."""
        below = self._direction_below(ratio)
        above = None if below is None else self._sign(ratio.above, wants_strict)
        if below is None or above is None:
            return None
        return Sign(above.direction * below, above.is_strict)

    def rewritings(self, poly: Poly) -> Iterator[Rewriting]:
        """Positive multiples of the polynomial, in a ring that also has the slacks.

        Conditions that bring in further compartments are seldom needed, and so are used last.
        """
        conditions, own = self._bearing_on(poly), _symbols(poly)
        near = [each for each in conditions if _symbols(each.poly) & self.may_vanish <= own]
        yield from self._rewritten(poly, near)
        if near != conditions:
            yield from self._rewritten(poly, conditions)

    def _rewritten(self, poly: Poly, conditions: list[Condition]) -> Iterator[Rewriting]:
        polys = [poly, *(condition.poly for condition in conditions)]
        symbols = sorted({symbol for each in polys for symbol in _symbols(each)}, key=str)
        # No name in a spec starts with a space.
        slacks = [sympy.Symbol(f" slack {at}") for at in range(len(conditions))]
        ring = ring_of((*symbols, *slacks))
        moved = [Condition(poly_in(each.poly, ring), each.relation) for each in conditions]
        may_vanish = frozenset(at for at, symbol in enumerate(symbols) if symbol in self.may_vanish)
        return rewritings(first_rewriting(poly_in(poly, ring), moved, may_vanish))

    def _bearing_on(self, poly: Poly) -> list[Condition]:
        """The conditions that share a symbol with it, or with another such condition."""
        symbols, found = _symbols(poly), list[Condition]()
        while more := [c for c in self.conditions if c not in found and symbols & _symbols(c.poly)]:
            found += more
            symbols = symbols.union(*(_symbols(condition.poly) for condition in more))
        return found

    def _direction_below(self, ratio: Ratio) -> int | None:
        direction = 1
        for factor, count in ratio.below.items():
            sign = self._sign(factor, True)
            if sign is None or not sign.is_strict:
                return None
            direction *= sign.direction**count
        return direction

    def _factors(self, poly: Poly) -> tuple[int, list[tuple[Poly, int]]]:
        """The sign of the number in front, and the factors with their multiplicities."""
        found = if_affordable(_STEPS_TO_FACTOR, lambda: factor_list(poly))
        return (1, [(poly, 1)]) if found is None else (1 if found[0] > 0 else -1, found[1])

    def _sign(self, poly: Poly, wants_strict: bool) -> Sign | None:
        if poly.is_ground:
            return Sign(common_sign(poly), bool(poly))
        if (poly, wants_strict) not in self._known:
            self._known[poly, wants_strict] = self._find_sign(poly, wants_strict)
        return self._known[poly, wants_strict]

    def _find_sign(self, poly: Poly, wants_strict: bool) -> Sign | None:
        if direction := common_sign(poly):
            return self._by_rewriting(poly, {direction}, wants_strict)
        seen = self.samples.signs(poly)
        if len(seen) == 2:
            return None
        direction, factors = self._factors(poly)
        if sum(count for _, count in factors) > 1:
            found = self._by_factors(direction, factors, wants_strict)
            if found is not None:
                return found
        return self._by_rewriting(poly, seen or {1, -1}, wants_strict)

    def _by_factors(
        self, direction: int, factors: list[tuple[Poly, int]], wants_strict: bool
    ) -> Sign | None:
        is_strict = True
        for factor, count in factors:
            sign = self._sign(factor, wants_strict)
            if sign is None and count % 2:
                return None
            # A square is not negative, whatever is squared.
            sign = sign or Sign(1, False)
            direction *= sign.direction**count
            is_strict &= sign.is_strict
        return Sign(direction, is_strict)

    def _by_rewriting(self, poly: Poly, directions: set[int], wants_strict: bool) -> Sign | None:
        best = None
        for direction in sorted(directions, reverse=True):
            for found in self.rewritings(poly * direction):
                if not found.poly:
                    return Sign(0, False)
                if common_sign(found.poly) == 1:
                    best = Sign(direction, found.is_positive(found.poly))
                    if best.is_strict or not wants_strict:
                        return best
        return best


def _symbols(poly: Poly) -> set[Formula]:
    return {poly.ring.symbols[at] for at in unknowns_in(poly)}
