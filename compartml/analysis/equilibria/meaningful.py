"""Whether a state at rest means anything, or only solves the equations.

A model in proportions with s = 1 - i - r can have a root with i + r > 1. A state is left out if it
lies outside a `region` of the spec, or beyond a bound that the model implies.

A bound is looked for in two places. A population's total may be at most 1, and a remainder that a
rate reads, such as N - I - R, may be at least 0. Such a candidate counts only if:

1. it holds at the start, and limits an infected compartment;
2. the flow does not cross it outwards, at many random states on it;
3. a healthy population that starts beyond it comes back. This tells a bound from an Allee
   threshold, beyond which a population lives on. A bound on the infected alone, such as I <= N,
   has no healthy population beyond it, and needs only the first two tests.

These are numerical tests, not a proof. Bounds are looked for only in models of up to 100 states,
whose strata have been written out as separate compartments.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.settling import settle
from compartml.analysis.equilibria.exact import RationalRates
from compartml.analysis.lazy import lazy
from compartml.expr.tree import Expr, is_op, split_product, split_sum, walk
from compartml.model.values import Values
from compartml.numerics.budget import if_affordable
from compartml.symbolic.polynomials import unknowns_in
from compartml.symbolic.real_values import Undecidable

# A state may pass a bound by this share of its terms, through rounding.
_ROUNDING = 1e-9
# The number of random states on a bound at which the direction of the flow is tested.
_SAMPLES = 200
# The budget of algebra for reading one difference. A linear one needs much less than this.
_STEPS_FOR_A_REMAINDER = 20_000
# Each candidate is tested by simulation, which is too slow for a larger model.
_MOST_STATES = 100
# In those random states this share of the compartments is scaled down by this factor, so that the
# edges of the bound are tested too.
_SHARE_NEARLY_EMPTY = 0.3
_NEARLY_EMPTY = 1e-6
# A healthy population is started at these multiples of a bound: just beyond it, and far beyond.
_BEYOND = (1.01, 3.0)
# A large size for a counter, such as cumulative cases, as a multiple of the largest compartment.
_LARGE_COUNT = 1e6


@dataclass(frozen=True, eq=False)
class Bound:
    """The states with weights @ y <= limit."""

    weights: np.ndarray
    limit: float

    def holds(self, y: np.ndarray) -> bool:
        size = np.abs(self.weights) @ np.abs(y) + abs(self.limit)
        return bool(self.weights @ y - self.limit <= _ROUNDING * size)

    def reaching(self, y: np.ndarray, times: float = 1.0) -> np.ndarray | None:
        """`y` with the bounded compartments scaled onto the bound, or onto `times` the bound.

        None if they are empty, or if the other compartments leave them no room.
        """
        is_bounded = self.weights > 0
        held = self.weights @ (y * is_bounded)
        room = self.limit - self.weights @ (y * ~is_bounded)
        if held > 0 and room > 0:
            return np.where(is_bounded, y * times * room / held, y)
        return None


class MeaningfulStates:
    """Tests states against the regions and the implied bounds of one model."""

    def __init__(self, instant: ModelAtInstant) -> None:
        self.instant = instant

    def is_in_regions(self, y: np.ndarray) -> bool:
        """Whether `y` satisfies each `region` line of the spec, but for rounding."""
        if not self.instant.values.definition.regions:
            return True
        # A counter, such as cumulative cases, keeps growing at an equilibrium and has no one size.
        # So a region counts as met if it is met with the counters either at zero or large.
        counted = np.where(self.instant.counters, y + _LARGE_COUNT * max(y.max(), 1.0), y)
        # Two slight changes of the sizes show how far rounding can move a region's excess.
        random = np.random.default_rng(0)
        nudged = [y * (1 + _ROUNDING * random.uniform(-1, 1, len(y))) for _ in range(2)]
        excesses = [self._excesses(state) for state in (y, counted, *nudged)]
        for excess, with_counts, first, second in zip(*excesses, strict=True):
            rounding = np.abs(first - excess) + np.abs(second - excess)
            if not (np.minimum(excess, with_counts) <= rounding).all():
                return False
        return True

    def _excesses(self, y: np.ndarray) -> list[np.ndarray]:
        """How far `y` lies outside each region. It is zero or negative inside."""
        values = self.instant.values
        definition = values.definition
        sizes = {
            name: y[where].reshape(definition.named(name).shape)
            for name, where in definition.slices.items()
        }
        parameters = {name: values[name] for name in definition.parameters}
        at_state = Values(definition, sizes | parameters)
        return [at_state.of(region.excess, region.variables) for region in definition.regions]

    def broken_bound(self, y: np.ndarray) -> Bound | None:
        """A bound that the model implies, and that `y` lies beyond."""
        for bound in self._candidates:
            is_broken = not bound.holds(y) and self._is_never_crossed(bound, y)
            if is_broken and self._is_returned_to(bound):
                return bound
        return None

    @lazy
    def _candidates(self) -> list[Bound]:
        """The possible bounds that hold at the start, and that limit an infected compartment."""
        instant = self.instant
        start = instant.values.initial_state
        if not instant.structure.is_written_out or len(start) > _MOST_STATES:
            return []
        groups = list(instant.full.populations)
        if np.isclose(start.sum(), 1):
            groups.append(np.arange(len(start)))
        bounds = list(self._remainders())
        for members in groups:
            weights = np.zeros(len(start))
            weights[members] = 1.0
            weights[instant.counters] = 0.0
            bounds.append(Bound(weights, 1.0))
        return [
            bound
            for bound in bounds
            if bound.holds(start) and (bound.weights[instant.infected] > 0).any()
        ]

    def _remainders(self) -> Iterator[Bound]:
        """I + R <= N, for each difference such as N - I - R that is linear in the compartments."""
        field = self.instant.full
        model = field.definition
        parts = [flow.rate for flow in model.flows] + [let.value for let in model.lets.values()]
        nodes = (node for part in parts for node in walk(part) if _is_difference(node))
        differences = [node for node in dict.fromkeys(nodes) if model.uses_state(node)]
        if not differences:
            return
        rational = RationalRates(field, np.ones(model.size, dtype=bool), name_totals=False)
        for node in differences:
            try:
                ratio = if_affordable(_STEPS_FOR_A_REMAINDER, partial(rational.ratio, node))
            except (Undecidable, ZeroDivisionError, ValueError):
                continue
            # `above` is the numerator, keyed by the powers of each term; `below` the denominator.
            if not ratio or ratio.below:
                continue
            degree = max(sum(powers) for powers in ratio.above)
            if degree != 1:
                continue
            linear, weights = ratio.above, np.zeros(model.size)
            for at in unknowns_in(linear):
                weights[at] = -float(linear.coeff(linear.ring.gens[at]))
            largest = weights.max()
            if largest > 0:
                yield Bound(weights / largest, float(linear.coeff(1)) / largest)

    def _is_never_crossed(self, bound: Bound, beyond: np.ndarray) -> bool:
        """Whether the flow points inwards, or along the bound, at each of many states on it.

        One of them is made from the state `beyond`, whose other compartments may be far larger
        than the initial ones: a few cells cannot raise the virus above 1, but many can.
        """
        field, random = self.instant.full, np.random.default_rng(0)
        states = [beyond]
        for sample in field.samples(_SAMPLES):
            is_nearly_empty = random.random(len(sample)) < _SHARE_NEARLY_EMPTY
            states.append(np.where(is_nearly_empty, sample * _NEARLY_EMPTY, sample))
        for state in states:
            on_bound = bound.reaching(state)
            if on_bound is not None:
                change, turnover = field.balance(on_bound)
                if not bound.weights @ change <= _ROUNDING * (np.abs(bound.weights) @ turnover):
                    return False
        return True

    def _is_returned_to(self, bound: Bound) -> bool:
        """Whether a healthy population that starts beyond the bound settles within it."""
        instant = self.instant
        healthy = ~instant.infected & ~instant.counters
        # The isolated model has importation switched off, so a healthy population stays healthy.
        for times in _BEYOND:
            beyond = bound.reaching(instant.isolated.samples(1)[0] * healthy, times)
            if beyond is not None and not bound.holds(settle(instant.isolated, beyond, healthy)[0]):
                return False
        return True


def _is_difference(expr: Expr) -> bool:
    return is_op(expr, "+") and any(split_product(term)[0] < 0 for term in split_sum(expr))
