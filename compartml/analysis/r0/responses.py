"""R0 at other values of the parameters, and the indices and thresholds that come from it.

Each figure is found by the quick route, which follows the disease-free state from where it is. It
is then confirmed by the slow one, a whole new analysis at the changed values, which is what
`analyze --set` would print. A figure on which the two differ is withheld.

Two kinds of index are not confirmed. That of a parameter which is zero is 0 by definition. And a
birth rate that balances a death rate cannot change alone, or the population would never settle: its
index holds the population fixed, which a new analysis would not do, and it gets no threshold.
Thresholds are sought only for parameters that have an index, and only at constant rates.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.lazy import lazy
from compartml.analysis.r0 import sensitivity
from compartml.analysis.r0.sensitivity import VariedParameter
from compartml.analysis.r0.study import Study
from compartml.analysis.r0.threshold import threshold
from compartml.errors import ComputationError
from compartml.model.values import Values
from compartml.numerics import matrices

# The work for one parameter grows with the number of states. So the number of parameters that are
# tried is one of these divided by the number of states, which takes some seconds.
_INDEX_WORK, _THRESHOLD_WORK = 100_000, 3_000
# This many parameters are tried even in the largest model.
_FEWEST_INDICES, _FEWEST_THRESHOLDS = 12, 1
# Each index of a periodic model costs several runs over the period.
_MOST_PERIODIC_INDICES = 60
# How close to 1 the new analysis must find R0 at a threshold.
_THRESHOLD_TOLERANCE = 1e-6
# The signs of the rates are read with this share of the largest size in each infected state.
_FEW_CASES = 1e-9
# Whether a parameter unbalances births and deaths is tried at this multiple of it.
_SLIGHTLY_MORE = 1.001

# From some parameters, R0 as a function of the label of one and a factor on it; NaN where in doubt.
Recorder = Callable[[Study, list[VariedParameter]], Callable[[str, float], float] | None]


@dataclass(frozen=True)
class Figures:
    """A figure for each parameter, and the parameters that need a remark."""

    figures: dict[str, float] = field(default_factory=dict)
    # R0 has no derivative by these.
    at_a_corner: list[str] = field(default_factory=list)
    # The model is too large to do them all.
    not_tried: list[str] = field(default_factory=list)
    # The two routes disagree.
    unconfirmed: list[str] = field(default_factory=list)
    # Births and deaths no longer balance if one of these changes alone.
    unbalancing: list[str] = field(default_factory=list)
    # The same in a periodic model, which then has no disease-free cycle and so no index.
    breaking_the_cycle: list[str] = field(default_factory=list)

    @property
    def left_out(self) -> list[str]:
        return self.at_a_corner + self.not_tried + self.unconfirmed + self.breaking_the_cycle


class Responses:
    """`record` may give a still quicker route for the search for thresholds (batch/indices.py)."""

    def __init__(self, study: Study, record: Recorder | None = None) -> None:
        self._study, self._record = study, record

    def r0_at(self, given: dict[str, np.ndarray], is_checked: bool = True) -> float:
        """R0 at other values by the quick route: NaN if there is none, infinite if cases never end.

        Values very close to the present ones need not be checked for making sense.
        """
        study = self._study
        if is_checked and not _is_in_range(study.instant.values.changed(given)):
            return math.nan
        moved = study.free_state.moved_to(given)
        if moved is None:
            return math.nan
        instant, rates, state = moved
        system = study.system_at(rates, state)
        if is_checked:
            gone_negative = (_rates_with_few_cases(instant, state) < 0) & (self._probe_rates >= 0)
            if (
                system.sign_objection(study.structure.model.state_names)
                or (gone_negative & self._one_way).any()
                or (instant.values.initial_state < 0).any()
            ):
                return math.nan
            if not matrices.is_m_matrix(system.V):
                return math.inf
        elif not isinstance(system.F, np.ndarray):
            # F is not a dense array, so the model is large. With the present left and right
            # eigenvectors, this ratio is R0 to first order, and needs no new eigenvalue.
            assert study.linear is not None
            worth, prevalence = study.linear.reproductive_value, study.linear.prevalence
            return float(worth @ (system.F @ prevalence) / (worth @ (system.V @ prevalence)))
        try:
            return system.radius
        except matrices.Singular:
            return math.nan

    def _r0_afresh(self, given: dict[str, np.ndarray]) -> float:
        try:
            r0 = self._study.varied(given).r0
        except ComputationError:
            return math.nan
        return math.nan if r0 is None else r0

    @lazy
    def _probe_rates(self) -> np.ndarray:
        return _rates_with_few_cases(self._study.instant, self._study.free_state.state)

    @lazy
    def _one_way(self) -> np.ndarray:
        """The rates that are never negative now. Values that turn one negative make no sense."""
        field = self._study.instant.isolated
        return np.all([field.rates(y) >= 0 for y in field.samples(8)], axis=0) & (
            self._probe_rates > 0
        )

    @lazy
    def varied_parameters(self) -> list[VariedParameter]:
        study = self._study
        with_entries = study.structure.is_written_out and not study.cycle
        values = study.free_state.first_instant.values
        return sensitivity.varied_parameters(values, study.definition.driving_inputs, with_entries)

    def _unbalances(self, varied: VariedParameter) -> bool:
        found = self._study.free_state
        return bool(found.unbalanced_by(found.instant.changed(varied.times(_SLIGHTLY_MORE))).any())

    @lazy
    def sensitivities(self) -> Figures:
        study, found = self._study, Figures()
        # Placeholders stand in for parameters that have no value, so their indices mean nothing.
        if not study.r0 or study.has_placeholders:
            return found
        cycle = study.cycle
        response = cycle.nearby_r0 if cycle else functools.partial(self.r0_at, is_checked=False)
        is_costly = bool(cycle) or not study.structure.is_written_out
        most = max(_FEWEST_INDICES, _INDEX_WORK // study.definition.size)
        most = min(most, _MOST_PERIODIC_INDICES) if cycle else most
        found.not_tried.extend(varied.label for varied in self.varied_parameters[most:])
        indices, to_confirm = {}, []
        for varied in self.varied_parameters[:most]:
            unbalances = varied.is_scalable and self._unbalances(varied)
            if cycle and unbalances:
                found.breaking_the_cycle.append(varied.label)
                continue
            index = sensitivity.index(response, varied, study.r0, is_costly)
            if math.isnan(index):
                found.at_a_corner.append(varied.label)
                continue
            indices[varied.label] = index
            if unbalances:
                found.unbalancing.append(varied.label)
            elif varied.is_scalable:
                to_confirm.append((varied, index))
        values = study.instant.values
        found.unconfirmed.extend(
            sensitivity.unconfirmed(self._r0_afresh, to_confirm, study.r0, values, is_costly)
        )
        for label in sorted(indices, key=lambda label: -round(abs(indices[label]), 9)):
            if label not in found.unconfirmed:
                found.figures[label] = indices[label]
        return found

    @lazy
    def thresholds(self) -> Figures:
        """For a whole array the figure is a factor on all its entries."""
        study, found = self._study, Figures()
        if study.r0 is None or study.has_placeholders or study.cycle:
            return found
        by_label = {varied.label: varied for varied in self.varied_parameters}
        wanted = [
            (by_label[label], index)
            for label, index in self.sensitivities.figures.items()
            if (index or not by_label[label].is_scalable) and not self._unbalances(by_label[label])
        ]
        most = max(_FEWEST_THRESHOLDS, _THRESHOLD_WORK // study.definition.size)
        found.not_tried.extend(varied.label for varied, _ in wanted[most:])
        scalable = [varied for varied, _ in wanted[:most] if varied.is_scalable]
        recorded = self._record(study, scalable) if self._record and scalable else None

        def r0_at_factor(varied: VariedParameter, factor: float) -> float:
            given = varied.times(factor)
            if recorded and varied.is_scalable and _is_in_range(study.declared.changed(given)):
                r0 = recorded(varied.label, factor)
                if not math.isnan(r0):
                    return r0
            return self.r0_at(given)

        for varied, index in wanted[:most]:
            factor = threshold(functools.partial(r0_at_factor, varied), varied, study.r0, index)
            if factor is None:
                continue
            if not abs(self._r0_afresh(varied.times(factor)) - 1) < _THRESHOLD_TOLERANCE:
                found.unconfirmed.append(varied.label)
                continue
            # For a parameter that is zero the search adds, and so finds the value itself.
            is_multiple = varied.is_scalable and not varied.is_whole_array
            figure = factor * varied.number if is_multiple else factor
            found.figures[varied.label] = float(f"{figure:.10g}")
        return found


def _rates_with_few_cases(instant: ModelAtInstant, state: np.ndarray) -> np.ndarray:
    """The rates just off a disease-free state, where those of infection have a sign."""
    return instant.isolated.rates(state + _FEW_CASES * state.max() * instant.infected)


def _is_in_range(values: Values) -> bool:
    for name, parameter in values.definition.parameters.items():
        if parameter.ends:
            low, high = values.bounds(name)
            if ((values[name] < low) | (values[name] > high)).any():
                return False
    return True
