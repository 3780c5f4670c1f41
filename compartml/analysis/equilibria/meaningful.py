"""Whether a state at rest means anything, or only solves the equations.

A model in proportions with s = 1 - i - r can have a root with i + r > 1. A state is left out if it
lies outside a `region` of the spec, or outside a bound that the model implies. The candidates for
such a bound are a total of at most 1, and any remainder such as N - I - R that a rate reads. One
counts only if it holds at the start, the flow points inwards at many sample states on it, and a
healthy population beyond it returns. The last test tells a bound from an Allee threshold.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.steady import settle
from compartml.analysis.equilibria.exact import RationalRates
from compartml.analysis.lazy import lazy
from compartml.expr.tree import Expr, is_op, split_product, split_sum, walk
from compartml.model.values import Values
from compartml.numerics.budget import if_affordable
from compartml.symbolic.elimination import Undecidable
from compartml.symbolic.polynomials import unknowns_in

# A state may pass a bound by this share of its terms, through rounding.
_ROUNDING = 1e-9
_SAMPLES = 200
# Reading a linear remainder takes far fewer steps.
_STEPS_FOR_A_REMAINDER = 20_000
# Beyond this many states a model is not written out, unless it has no strata.
_MOST_STATES = 100


@dataclass(frozen=True, eq=False)
class Bound:
    """The states with weights @ y <= limit."""

    weights: np.ndarray
    limit: float

    def holds(self, y: np.ndarray) -> bool:
        size = np.abs(self.weights) @ np.abs(y) + abs(self.limit)
        return bool(self.weights @ y - self.limit <= _ROUNDING * size)

    def reaching(self, y: np.ndarray, times: float = 1.0) -> np.ndarray | None:
        """`y` with the bounded compartments scaled to so many times what the bound allows."""
        is_bounded = self.weights > 0
        held, room = self.weights @ (y * is_bounded), self.limit - self.weights @ (y * ~is_bounded)
        return np.where(is_bounded, y * times * room / held, y) if held > 0 and room > 0 else None


class MeaningfulStates:
    def __init__(self, instant: ModelAtInstant) -> None:
        self.instant = instant

    def is_in_regions(self, y: np.ndarray) -> bool:
        """A compartment that only counts has no size at rest, so it may take the one that suits."""
        if not self.instant.values.definition.regions:
            return True
        counters, random = self.instant.counters, np.random.default_rng(0)
        states = [y, y + 1e6 * max(y.max(), 1.0) * counters]
        # What a slight change of the sizes does to a region's excess is within rounding.
        states += [y * (1 + _ROUNDING * random.uniform(-1, 1, len(y))) for _ in range(2)]
        return all(
            (np.minimum(here, counted) <= np.abs(first - here) + np.abs(second - here)).all()
            for here, counted, first, second in zip(*map(self._excesses, states), strict=True)
        )

    def _excesses(self, y: np.ndarray) -> list[np.ndarray]:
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
        broken = (bound for bound in self._candidates if not bound.holds(y))
        return next((b for b in broken if self._is_kept(b) and self._is_returned_to(b)), None)

    @lazy
    def _candidates(self) -> list[Bound]:
        instant = self.instant
        start, kept = instant.values.initial_state, ~instant.counters
        if not instant.structure.is_written_out or len(start) > _MOST_STATES:
            return []
        everyone = np.arange(len(start))
        groups = [*instant.full.populations, *([everyone] if np.isclose(start.sum(), 1) else [])]
        totals = [Bound(1.0 * np.isin(everyone, group) * kept, 1.0) for group in groups]
        return [
            bound
            for bound in (*self._remainders(), *totals)
            if bound.holds(start) and (bound.weights[instant.infected] > 0).any()
        ]

    def _remainders(self) -> Iterator[Bound]:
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
            if ratio and not ratio.below and max(map(sum, ratio.above)) == 1:
                poly, weights = ratio.above, np.zeros(model.size)
                for at in unknowns_in(poly):
                    weights[at] = -float(poly.coeff(poly.ring.gens[at]))
                if (largest := weights.max()) > 0:
                    yield Bound(weights / largest, float(poly.coeff(1)) / largest)

    def _is_kept(self, bound: Bound) -> bool:
        field, random = self.instant.full, np.random.default_rng(0)
        for y in field.samples(_SAMPLES):
            # Near the edges too, where some compartments are almost empty.
            on_it = bound.reaching(y * 1e-6 ** (random.random(len(y)) < 0.3))
            if on_it is not None:
                change, turnover = field.balance(on_it)
                if not bound.weights @ change <= _ROUNDING * (np.abs(bound.weights) @ turnover):
                    return False
        return True

    def _is_returned_to(self, bound: Bound) -> bool:
        instant = self.instant
        healthy = ~instant.infected & ~instant.counters
        for times in (1.01, 3.0):
            beyond = bound.reaching(instant.isolated.samples(1)[0] * healthy, times)
            if beyond is not None and not bound.holds(settle(instant.isolated, beyond, healthy)[0]):
                return False
        return True


def _is_difference(expr: Expr) -> bool:
    return is_op(expr, "+") and any(split_product(term)[0] < 0 for term in split_sum(expr))
