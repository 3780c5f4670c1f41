"""What an ensemble or a sensitivity analysis varies if the user does not say.

An ensemble draws from the priors. A sensitivity analysis takes each parameter that the model reads,
in the first of these ways that applies:

1. from its prior;
2. evenly over its range, if that has two ends;
3. evenly within 25% of its value, and inside its range.

A parameter that is written from others follows them, unless it has a prior. In the third way an
array is scaled as a whole, and a share p, which the model also reads as 1 - p, stays below 1.
"""

from __future__ import annotations

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np

from compartml.errors import InputError
from compartml.explore.axes import Axis
from compartml.explore.prior_draws import PriorDraws, is_set
from compartml.explore.sampling import latin_shares
from compartml.explore.sources import USUAL_SPREAD, Sources
from compartml.expr.tree import ONE, Expr, Num, Ref, is_op, split_sum, walk
from compartml.model.definition import Definition
from compartml.model.parts import Prior, Quantity
from compartml.model.priors import EntryPrior, all_entry_priors, entry_priors
from compartml.model.spec import Spec
from compartml.model.values import Values, followers, uses
from compartml.syntax.tokens import canonical_name

# A larger array is scaled as a whole even if it has a range, since each entry takes more samples.
_MOST_ENTRIES = 20


def _unset_priors(spec: Spec, definition: Definition, sources: Sources) -> list[EntryPrior]:
    entries = all_entry_priors(definition)
    set_entries = {name: is_set(spec, definition, name) for name in {e.name for e in entries}}
    kept = [entry for entry in entries if not set_entries[entry.name].flat[entry.position]]
    sources.priors = list(dict.fromkeys(entry.name for entry in kept))
    for entry in entries:
        if set_entries[entry.name].flat[entry.position]:
            sources.set_aside.append(entry.name if set_entries[entry.name].all() else entry.label)
    sources.set_aside = list(dict.fromkeys(sources.set_aside))
    return kept


def sample_of_priors(
    spec: Spec, definition: Definition, members: int, seed: int
) -> tuple[dict[str, np.ndarray], Sources]:
    """Each entry keeps its random numbers in every scenario, so that members can be compared."""
    sources, every = Sources(), [entry.label for entry in all_entry_priors(definition)]
    entries = _unset_priors(spec, definition, sources)
    if not entries:
        cause = (
            "every parameter with a prior is set to a value" if every else "the spec has no priors"
        )
        hint = (
            "for example --vary beta=0.1..0.5, or write `parameter beta = 0.3 ~ normal(0.3, 0.05)`"
        )
        raise InputError(f"nothing is varied, and {cause}", hint)
    shares = dict(zip(every, latin_shares(len(every), members, seed), strict=True))
    labels = [entry.label for entry in entries]
    table = PriorDraws(spec, definition, entries).values_at(np.array([shares[x] for x in labels]))
    return dict(zip(labels, table, strict=True)), sources


class SpecSampling:
    """What `sensitivity` varies, for an outcome such as "peak(rho*I)"."""

    def __init__(self, spec: Spec, definition: Definition, outcome: str) -> None:
        named = [Ref(word) for word in re.findall(r"\w+", canonical_name(outcome))]
        read = set().union(*map(definition.inputs, named))
        self._definition, self._values = definition, Values(definition)
        self.sources = sources = Sources()
        entries = _unset_priors(spec, definition, sources)
        # The arrays that are scaled as a whole, each with its lowest and its highest factor.
        self._scaled: list[tuple[Axis, float, float]] = []
        for name, parameter in definition.parameters.items():
            is_read = followers(definition, {name}) & (definition.driving_inputs | read)
            if is_read and not parameter.prior and not uses(definition, name):
                entries += self._without_prior(parameter)
        self._draws = PriorDraws(spec, definition, entries)
        self.axes = [*self._draws.axes, *(axis for axis, _, _ in self._scaled)]
        sources.dependent = self._draws.dependent
        if not self.axes:
            raise InputError(
                "nothing is varied, and no parameter has a prior, a range or a value other than 0",
                "for example --vary beta=0.1..0.5",
            )

    def values_at(self, shares: np.ndarray) -> np.ndarray:
        """Both arrays have a row for each of `axes`, and a column for each sample."""
        drawn, rest = np.split(shares, [len(self._draws.entries)])
        pairs = zip(self._scaled, rest, strict=True)
        factors = [low + row * (high - low) for (_, low, high), row in pairs]
        return np.array([*(self._draws.values_at(drawn) if len(drawn) else ()), *factors])

    def _without_prior(self, parameter: Quantity) -> list[EntryPrior]:
        name, sources = parameter.name, self.sources
        value, (low, high) = self._values[name], self._values.bounds(name)
        if parameter.low and parameter.high and parameter.size <= _MOST_ENTRIES:
            sources.ranges += [name] if (low < high).any() else []
            entries = self._evenly(parameter, parameter.low, parameter.high)
            return [entry for entry in entries if (low < high).flat[entry.position]]
        if np.isnan(value).any():
            return []
        if not value.any():
            sources.zeros.append(name)
            return []
        if (value <= 1).all() and self._is_read_as_a_share(name):
            high = np.minimum(high, 1.0)
        with np.errstate(all="ignore"):
            factors = np.sort([low / value, high / value], axis=0)[:, value != 0]
        least = max(1 - USUAL_SPREAD, factors[0].max())
        most = min(1 + USUAL_SPREAD, factors[1].min())
        if least >= most:
            return []
        sources.near_value.append(name)
        if (least, most) != (1 - USUAL_SPREAD, 1 + USUAL_SPREAD):
            sources.limited.append(name)
        if parameter.indices:
            sources.arrays.append(name)
            self._scaled.append((Axis(name, name, value, (), False), least, most))
            return []
        ends = sorted(Fraction(float(value) * factor) for factor in (least, most))
        return self._evenly(parameter, *map(Num, ends))

    def _evenly(self, parameter: Quantity, low: Expr, high: Expr) -> list[EntryPrior]:
        # Without a range a prior would be cut to positive values.
        ranged = parameter if parameter.ends else replace(parameter, low=low)
        prior = Prior("uniform", (low, high), parameter.place)
        return list(entry_priors(self._definition, ranged, prior))

    def _is_read_as_a_share(self, name: str) -> bool:
        """Whether a rate, a let or a value subtracts it from 1."""
        definition = self._definition
        quantities = [*definition.parameters.values(), *definition.compartments.values()]
        parts = [flow.rate for flow in definition.flows]
        parts += [let.value for let in definition.lets.values()]
        parts += [assignment.value for each in quantities for assignment in each.assignments]
        for terms in (split_sum(node) for part in parts for node in walk(part) if is_op(node, "+")):
            subtracted = [term.args[0] for term in terms if is_op(term, "neg")]
            if ONE in terms and any(isinstance(x, Ref) and x.name == name for x in subtracted):
                return True
        return False
