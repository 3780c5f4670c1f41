"""The endemic equilibria of many points, and which of them are stable.

The states come from endemic_search.py, and their stability from the eigenvalues of all their
Jacobians at once. A point is in doubt if

- R0 is within 0.01% of 1, a search was stuck close to a root, or an eigenvalue is close to the
  imaginary axis: the point then lies near a bifurcation;
- its states are too many or too few for its R0. A single infection has an odd number of endemic
  states if R0 > 1 or cases are imported, and an even number otherwise. If that fails for a point
  with no endemic polynomial, the search is not trusted at any such point of its group;
- a state lies outside a `region`, or may lie beyond a bound that the model implies;
- a total that is conserved at the anchor is not conserved there.

Nothing is recorded if a rate can jump with the state, since a run may then rest on the jump.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from compartml.analysis.batch.endemic_search import (
    SearchedPoints,
    SupportSearch,
    guesses_by_support,
)
from compartml.analysis.batch.equations import StateFunction
from compartml.analysis.batch.expressions import Dual
from compartml.analysis.batch.newton import BatchNewton
from compartml.analysis.batch.polynomial_guesses import polynomial_guesses
from compartml.analysis.batch.r0 import recorded_r0
from compartml.analysis.batch.recorded import Input, RecordedModel, nodes_behind, written
from compartml.analysis.batch.routine import Routine, as_rows, eigenvalues_of
from compartml.analysis.batch.tape import NotRecordable
from compartml.analysis.equilibria.burnout import burns_out
from compartml.analysis.r0.study import Study
from compartml.expr.tree import Expr, is_op, split_product, split_sum
from compartml.model.transforms.expand import instances

# The rows of the answers. The state follows them: the one stable endemic state if there is one,
# and otherwise the disease-free state.
ENDEMIC, STABLE, FREE_IS_STABLE, BURNS_OUT, STATE = range(5)

# With more states, the dense matrices of all the searches cost more than the ordinary analysis.
_MOST_STATES = 100
# The points are searched in groups of at most this many, whose Jacobians hold about so many
# numbers.
_MOST_POINTS, _MOST_NUMBERS = 1000, 400_000
_NEAR_THRESHOLD = 1e-4
# A real part is clear of zero beyond these shares of the largest eigenvalue, and of its own.
_OF_THE_LARGEST, _OF_ITSELF = 1e-11, 1e-8
# A sum below this share of its terms is rounding error.
_ROUNDING = 1e-13
# A total that no occupied compartment belongs to must be below this share of the largest size.
_TOTAL_ERROR = 1e-8
# A bound is tested at this many states. If the flow leaves at so many of them, the ordinary
# analysis, which tests 200, finds that too.
_STATES_ON_A_BOUND, _FEWEST_CROSSINGS = 24, 4


def _remainders_in(anchor: Study) -> list[Expr]:
    """The differences that could bound the infected, as N - I - R does."""
    model, infected = anchor.structure.model, set(anchor.structure.roles.infected)
    nodes = nodes_behind([flow.rate for flow in model.flows], model)
    sums = dict.fromkeys(node for node in nodes if is_op(node, "+"))
    return [
        node
        for node in (sums if anchor.structure.is_written_out else ())
        if infected & model.inputs(node) and any(split_product(t)[0] < 0 for t in split_sum(node))
    ]


class RecordedEquilibria:
    """The equilibria in the regime of one anchor, which must have an R0."""

    def __init__(self, anchor: Study, inputs: list[Input]) -> None:
        self._anchor, self._instant = anchor, anchor.instant
        full, size = anchor.structure.model, anchor.definition.size
        if size > _MOST_STATES:
            raise NotRecordable
        model = RecordedModel(anchor, inputs)
        tape, (r0, healthy), flows = model.tape, recorded_r0(model), model.flows(full)
        unknowns = {at: tape.unknown(at, tape.zero) for at in range(size)}
        plain = model.at(full, list(map(Dual, unknowns.values())))
        for flow in flows:
            plain(flow.rate)
        if plain.has_jumps:
            raise NotRecordable
        evaluate = model.at(full, [Dual(term, {at: tape.one}) for at, term in unknowns.items()])
        self._rates = StateFunction([evaluate(flow.rate) for flow in flows], unknowns)
        self._counts = np.array([[f.changes.get(at, 0.0) for f in flows] for at in range(size)])
        regions = [
            written(r.excess, at, full) for r in full.regions for at in instances(r.variables)
        ]
        self._excesses = StateFunction(list(map(plain, regions)), unknowns)
        self._remainders = StateFunction(list(map(plain, _remainders_in(anchor))), unknowns)
        functions = (self._rates, self._excesses, self._remainders)
        self._burns_out = burns_out(self._instant)
        self._guesses = [] if self._burns_out else guesses_by_support(anchor)
        self._polynomial = polynomial_guesses(anchor) if self._guesses else None
        at_start = model.at(anchor.definition, list(map(Dual, model.initial_state)), 0.0)
        read = [at_start(ref).value for ref in self._polynomial.reads] if self._polynomial else []
        parts = [[r0], healthy, model.initial_state, read, *(f.coefficients for f in functions)]
        self._ends = np.cumsum([len(part) for part in parts])
        self._routine = Routine(tape.inputs, [*(t for part in parts for t in part), tape.holds])

    def __call__(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a row for each input: the answers, which are NaN in doubt; and R0, which is NaN
        outside the regime.
        """
        count = table.shape[1]
        *parts, holds = np.split(as_rows(self._routine(table), count), self._ends)
        inside = np.flatnonzero(holds[0])
        answers = np.full((STATE + len(self._counts), count), np.nan)
        places = table / np.where(np.ptp(table, axis=1) > 0, np.ptp(table, axis=1), 1.0)[:, None]
        size = min(_MOST_POINTS, _MOST_NUMBERS // self._counts.size + 1)
        for group in np.split(inside, range(size, len(inside), size)):
            answers[:, group] = self._answers(*(part[:, group] for part in (places, *parts)))
        return answers, np.where(holds[0], parts[0][0], np.nan)

    def _answers(
        self,
        places: np.ndarray,
        r0: np.ndarray,
        healthy: np.ndarray,
        start: np.ndarray,
        of_polynomial: np.ndarray,
        coefficients: np.ndarray,
        of_regions: np.ndarray,
        of_remainders: np.ndarray,
    ) -> np.ndarray:
        instant, invades = self._instant, r0[0] > 1
        answers = np.vstack([np.zeros((STATE, len(invades))), healthy])
        is_in_doubt = np.abs(r0[0] - 1) < _NEAR_THRESHOLD
        is_equilibrium = not (instant.importing_flows or self._anchor.free_state.unsettled)
        if self._burns_out:
            answers[BURNS_OUT] = is_equilibrium
            return answers
        if is_equilibrium:
            stability = self._stability(healthy, coefficients)
            answers[FREE_IS_STABLE] = (stability > 0) & ~invades
            is_in_doubt |= (stability == 0) & ~invades
        is_in_doubt |= ~self._conserves(coefficients)
        weights = instant.laws.weights
        roots, has_polynomial = np.empty((0, *healthy.shape)), np.zeros_like(invades)
        if self._polynomial:
            roots, has_polynomial = self._polynomial(of_polynomial)
        suffices = len(self._guesses) == 1 and bool(has_polynomial.all())
        totals, scales = weights @ start, self._scales(healthy)
        points = SearchedPoints(coefficients, totals, healthy, scales, places, roots, suffices)
        for guesses in self._guesses:
            newton = BatchNewton(self._rates, self._counts, instant.laws, guesses[0])
            search = SupportSearch(newton, guesses, points, instant.infected)
            is_in_doubt |= search.is_in_doubt
            for states in search.states:
                misfit = np.abs(weights @ states - points.totals) > _TOTAL_ERROR * states.max(
                    axis=0
                )
                at = np.flatnonzero(~np.isnan(states[0]) & ~misfit.any(axis=0))
                state = states[:, at]
                stability = self._stability(state, coefficients[:, at])
                is_in_doubt[at] |= stability == 0
                is_in_doubt[at] |= self._may_mean_nothing(
                    state,
                    start[:, at],
                    coefficients[:, at],
                    of_regions[:, at],
                    of_remainders[:, at],
                )
                answers[ENDEMIC, at] += 1
                answers[STABLE, at] += stability > 0
                answers[STATE:, at[stability > 0]] = state[:, stability > 0]
        if len(self._guesses) == 1:
            misfits = (answers[ENDEMIC] % 2 == 1) != (invades | bool(instant.importing_flows))
            if (misfits & ~is_in_doubt & ~has_polynomial).any():
                # A search that misses one state here may miss a pair elsewhere, which nothing
                # shows.
                is_in_doubt |= ~has_polynomial
            is_in_doubt |= misfits
        is_in_doubt |= invades & (answers[ENDEMIC] == 0)
        return np.where(is_in_doubt, np.nan, answers)

    def _scales(self, healthy: np.ndarray) -> np.ndarray:
        scales, at_anchor = np.ones_like(healthy), self._anchor.free_state.state
        for members in self._instant.full.populations:
            if at_anchor[members].any():
                scales[members] = healthy[members].sum(axis=0) / at_anchor[members].sum()
        return scales

    def _conserves(self, coefficients: np.ndarray) -> np.ndarray:
        weights: sparse.csr_array = self._instant.laws.weights
        holds = np.ones(coefficients.shape[1], dtype=bool)
        for sample in self._instant.full.samples(2):
            rates = self._rates.values(np.outer(sample, np.ones(len(holds))), coefficients)
            turnover = abs(weights) @ np.abs(self._counts) @ np.abs(rates)
            holds &= (np.abs(weights @ self._counts @ rates) <= _ROUNDING * turnover).all(axis=0)
        return holds

    def _stability(self, states: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """1 if stable, -1 if unstable, and 0 if that is not clear. See dynamics/stability.py."""
        instant = self._instant
        at = np.flatnonzero(~instant.counters & ~instant.empty)
        jacobians = self._counts[at] @ self._rates.derivatives(states, coefficients)[..., at]
        eigenvalues = eigenvalues_of(jacobians)
        by_size = np.take_along_axis(eigenvalues, np.abs(eigenvalues).argsort(axis=1), axis=1)
        # Each conserved total gives an eigenvalue of zero.
        kept = by_size[:, instant.laws.count_on(at) :]
        margin = _OF_THE_LARGEST * np.abs(by_size[:, -1:]) + _OF_ITSELF * np.abs(kept)
        return (kept.real < -margin).all(axis=1).astype(int) - (kept.real > margin).any(axis=1)

    def _may_mean_nothing(
        self,
        state: np.ndarray,
        start: np.ndarray,
        of_rates: np.ndarray,
        of_regions: np.ndarray,
        of_remainders: np.ndarray,
    ) -> np.ndarray:
        """Whether equilibria/meaningful.py could find a bound that the state lies beyond."""
        noise = _ROUNDING * state.max(axis=0)
        is_beyond = (self._excesses.values(state, of_regions) > noise).any(axis=0)
        at_start, at_rest = (self._remainders.values(y, of_remainders) for y in (start, state))
        is_beyond |= ((at_start >= -noise) & (at_rest < 0)).any(axis=0)
        instant = self._instant
        for members in [*instant.full.populations, np.arange(len(state))]:
            counted = members[~instant.counters[members]]
            before, after = (y[counted].sum(axis=0) / (1 + _TOTAL_ERROR) for y in (start, state))
            if instant.infected[members].any() and ((before <= 1) & (after > 1)).any():
                is_beyond |= (before <= 1) & (after > 1) & ~self._rises_past_one(counted, of_rates)
        return is_beyond

    def _rises_past_one(self, members: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Whether their total grows at several states where it is 1, which is then no bound."""
        rising = np.zeros(coefficients.shape[1], dtype=int)
        for sample in self._instant.full.samples(_STATES_ON_A_BOUND):
            sample[members] /= sample[members].sum()
            rates = self._rates.values(np.outer(sample, np.ones(len(rising))), coefficients)
            turnover = np.abs(self._counts[members]).sum(axis=0) @ np.abs(rates)
            rising += self._counts[members].sum(axis=0) @ rates > _TOTAL_ERROR * turnover
        return rising >= _FEWEST_CROSSINGS
