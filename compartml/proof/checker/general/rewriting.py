"""Rewrites a polynomial with the help of known conditions, until its coefficients show its sign.

No symbol is negative, so a polynomial with no negative coefficient is not negative. A condition
P - Q >= 0, where P and Q have no negative coefficients, gives one more such symbol: its *slack*
s = P - Q. Where P > 0 the ratio (Q + s)/P is 1, so any term may be multiplied by a power of it.
Clearing the denominator multiplies the whole polynomial by something positive.

For example, p < 1 gives p + s = 1, and 1 - p*q becomes (p + s) - p*q. Then q < 1 gives q + r = 1,
and it becomes (p + s)*(q + r) - p*q = p*r + q*s + r*s, which is positive.

Every rewriting is valid, so the choice among them can only lose a proof, and never make a false
one. It fails on a polynomial that is zero inside the region, such as (x - y)^2 + (x - z)^2.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from compartml.numerics.budget import charge
from compartml.symbolic.polynomials import Monomial, Poly, product, unknowns_in

Relation: TypeAlias = Literal[">", ">=", "="]

# The search gives up after expanding this many rewritings. Most proofs need fewer than five.
_MOST_EXPANDED = 24
# For one side of one condition, this many sets of symbols are tried.
_MOST_COVERS = 3


class Condition(NamedTuple):
    """poly > 0, poly >= 0 or poly = 0."""

    poly: Poly
    relation: Relation


@dataclass(frozen=True)
class Rewriting:
    """A positive multiple of the original polynomial, in its symbols and some slacks."""

    poly: Poly
    # The conditions that have not been used, each with the position of its slack.
    unused: tuple[tuple[Condition, int], ...]
    # The positions of the symbols that may be zero. The others are positive.
    may_vanish: frozenset[int]
    # Polynomials with no negative coefficient that are known to be positive, such as S + I.
    positives: tuple[Poly, ...]

    def is_positive(self, poly: Poly) -> bool:
        """Whether a polynomial with no negative coefficient is positive."""
        return _is_positive(self._supports(poly), [self._supports(p) for p in self.positives])

    def _supports(self, poly: Poly) -> set[frozenset[int]]:
        """For each term, the symbols in it that may be zero."""
        charge(len(poly))
        return {frozenset(at for at in self.may_vanish if monomial[at]) for monomial in poly}

    @property
    def negative_share(self) -> float:
        return sum(amount < 0 for amount in self.poly.values()) / max(len(self.poly), 1)


def _is_positive(terms: set[frozenset[int]], known: list[set[frozenset[int]]]) -> bool:
    """Whether a sum is positive. Each of its terms is given as the symbols in it that may be zero.

    If S + I is known to be positive, then S or I is. So p*S + q*I is positive in either case.
    """
    if frozenset() in terms:
        return True
    symbols = frozenset().union(*terms)
    # A known sum is of no use if one of its terms tells nothing about these symbols.
    useful = [each for each in known if all(term & symbols for term in each)]
    if not useful:
        return False
    first, *others = useful
    charge(len(terms) * len(first))
    cases = ({term - positive for term in terms} for positive in first)
    return all(_is_positive(case, others) for case in cases)


def _sides(poly: Poly) -> tuple[Poly, Poly]:
    """P and Q, with no negative coefficient, such that the polynomial is P - Q."""
    gains = poly.new({monomial: amount for monomial, amount in poly.items() if amount > 0})
    return gains, gains - poly


def first_rewriting(
    poly: Poly, conditions: Sequence[Condition], may_vanish: frozenset[int]
) -> Rewriting:
    """The last symbols of the ring must be free to serve as slacks, one for each condition."""
    slacks = range(poly.ring.ngens - len(conditions), poly.ring.ngens)
    unused = tuple(zip(conditions, slacks, strict=True))
    may_vanish |= {slack for condition, slack in unused if condition.relation == ">="}
    return _with_positives(Rewriting(poly, unused, may_vanish, ()))


def _with_positives(known: Rewriting) -> Rewriting:
    """Notes each side of a condition that must be positive, and drops what has no more to give."""
    positives, unused = list(known.positives), []
    for condition, slack in known.unused:
        gains, losses = _sides(condition.poly)
        if gains and (condition.relation == ">" or known.is_positive(losses)):
            positives.append(gains)
        if losses and condition.relation == "=" and known.is_positive(gains):
            positives.append(losses)
        if gains and losses:
            unused.append((condition, slack))
    return Rewriting(known.poly, tuple(unused), known.may_vanish, tuple(dict.fromkeys(positives)))


def rewritings(first: Rewriting) -> Iterator[Rewriting]:
    """`first` and some of its rewritings. Those with few negative terms are taken further first."""
    yield first
    order = itertools.count()
    waiting = [(0.0, 0, next(order), first)]
    seen = {frozenset(first.poly.items())}
    for _ in range(_MOST_EXPANDED):
        if not waiting:
            return
        for found in _next_rewritings(heapq.heappop(waiting)[-1]):
            key = frozenset(found.poly.items())
            if key not in seen:
                seen.add(key)
                yield found
                # One with no negative term has no more to show.
                if share := found.negative_share:
                    heapq.heappush(waiting, (share, len(found.poly), next(order), found))


def _next_rewritings(known: Rewriting) -> Iterator[Rewriting]:
    ring, used = known.poly.ring, set(unknowns_in(known.poly))
    for place, (condition, slack_at) in enumerate(known.unused):
        if used.isdisjoint(unknowns_in(condition.poly)):
            continue
        gains, losses = _sides(condition.poly)
        slack = ring.zero if condition.relation == "=" else ring.gens[slack_at]
        others = known.unused[:place] + known.unused[place + 1 :]
        # The condition says that losses + slack = gains. Either side can be scaled into the other.
        for side, whole, equal in (
            (losses, losses + slack, gains),
            (gains, gains, losses + slack),
        ):
            for cover in _covers(side, equal, used, known.may_vanish):
                if found := _scaled(known, others, cover, equal, whole):
                    yield found


def _covers(
    side: Poly, other: Poly, used: set[int], may_vanish: frozenset[int]
) -> Iterator[frozenset[int]]:
    """Sets of symbols of which each term of `side` has exactly one, and `other` has none.

    Multiplying those symbols by other/side turns the one side into the other.
    """
    allowed = [at for at in unknowns_in(side) if side.degree(at) == 1 and other.degree(at) <= 0]
    allowed.sort(key=lambda at: (at not in used, at not in may_vanish))

    def extended(uncovered: list[Monomial], candidates: list[int]) -> Iterator[frozenset[int]]:
        if not uncovered:
            yield frozenset()
            return
        for at in candidates:
            if uncovered[0][at]:
                charge(len(uncovered))
                covered = [term for term in uncovered if term[at]]
                apart = [c for c in candidates if not any(term[c] for term in covered)]
                for rest in extended([term for term in uncovered if not term[at]], apart):
                    yield rest | {at}

    found = itertools.islice(extended(sorted(side), allowed), _MOST_COVERS)
    return (cover for cover in found if cover & used)


def _scaled(
    known: Rewriting,
    others: tuple[tuple[Condition, int], ...],
    cover: frozenset[int],
    above: Poly,
    below: Poly,
) -> Rewriting | None:
    """Multiplies each symbol of `cover` by above/below, which is 1. None if `below` may be zero."""
    positives = known.positives
    if known.is_positive(above) or known.is_positive(below):
        positives = (*positives, above, below)
    # If below = c*v for the one symbol v, this is the substitution v = above/c. Then only c,
    # the derivative of `below` by v, is divided by, and v may be zero.
    only = min(cover) if len(cover) == 1 else None
    is_substitution = only is not None and all(monomial[only] for monomial in below)
    if only is not None and is_substitution:
        below = below.diff(only)
    result = Rewriting(known.poly, (), known.may_vanish, positives)
    if not result.is_positive(below):
        return None

    def scaled(poly: Poly) -> Poly:
        by_degree: dict[int, Poly] = {}
        charge(2 * len(poly))
        for monomial, amount in poly.items():
            degree = sum(monomial[at] for at in cover)
            if is_substitution:
                monomial = tuple(0 if at in cover else p for at, p in enumerate(monomial))
            by_degree.setdefault(degree, poly.new({}))[monomial] = amount
        # Horner's rule for the sum of part*above^degree*below^(highest - degree).
        total, scale = poly.ring.zero, poly.ring.one
        for degree in range(max(by_degree, default=0), -1, -1):
            total = product(total, above) + product(by_degree.get(degree, poly.ring.zero), scale)
            if degree:
                scale = product(scale, below)
        return total

    unused = tuple((Condition(scaled(c.poly), c.relation), slack) for c, slack in others)
    return _with_positives(Rewriting(scaled(known.poly), unused, known.may_vanish, positives))
