"""Draws values from priors, each given the values that it reads.

Every entry has a *share* between 0 and 1 for each member, and takes the quantile of its prior at
that share. With `mu ~ normal(1, 0.2)` and `b[r] ~ normal(mu, 0.1)`, mu is drawn first. Each
member's b then comes from a normal distribution around its own mu, cut to the range of b.

A scenario or `--set` acts on top of the draw. `beta = beta/2` halves each member's beta, and
`beta = 0.2` leaves nothing of the prior, so beta is then not drawn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartml.errors import InputError
from compartml.explore.axes import Axis
from compartml.explore.ranges import LEAST_SHARE_INSIDE, range_text
from compartml.explore.sampling import SCIPY_DISTRIBUTIONS
from compartml.expr.tree import ONE, Expr, Lookup, Op, Ref, Table
from compartml.model.definition import Definition
from compartml.model.parts import Assignment
from compartml.model.priors import (
    DISTRIBUTIONS,
    EntryPrior,
    in_drawing_order,
    needs_of,
    requirement,
)
from compartml.model.spec import Spec
from compartml.model.transforms.members import Members
from compartml.model.values import Values


@dataclass(frozen=True)
class PriorDraws:
    """The priors of some entries, in one scenario."""

    spec: Spec
    definition: Definition
    entries: Sequence[EntryPrior]

    @property
    def axes(self) -> list[Axis]:
        found = []
        for entry in self.entries:
            marks = np.full(self.definition.parameters[entry.name].shape, np.nan)
            marks.flat[entry.position] = 1.0
            found.append(Axis(entry.label, entry.name, marks, (), False))
        return found

    @property
    def dependent(self) -> list[str]:
        """The entries whose distributions change with the draws of others."""
        return [label for label, needs in needs_of(self.definition, self.entries).items() if needs]

    def values_at(self, shares: np.ndarray) -> np.ndarray:
        """Both arrays have a row for each of `entries`, and a column for each member."""
        count, rows = shares.shape[1], {entry.label: at for at, entry in enumerate(self.entries)}
        names = {entry.name for entry in self.entries}
        members, plain = Members(self.definition, names, count), Values(self.definition)
        shapes = {name: (*self.definition.parameters[name].shape, count) for name in names}
        drawn = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        dependent = set(self.dependent)
        for entry in in_drawing_order(self.definition, self.entries):
            so_far = Values(members.definition, drawn) if entry.label in dependent else plain

            def value_of(expr: Expr, values: Values = so_far) -> np.ndarray:
                is_shared = values is plain
                return values.of(expr if is_shared else members.widened(expr), (members.variable,))

            low = -np.inf if entry.low is None else value_of(entry.low)
            high = np.inf if entry.high is None else value_of(entry.high)
            drawn[entry.name].reshape(-1, count)[entry.position] = _quantiles(
                entry, shares[rows[entry.label]], list(map(value_of, entry.arguments)), (low, high)
            )
        final = Values(self._with_settings(members, drawn))
        return np.array([final[e.name].reshape(-1, count)[e.position] for e in self.entries])

    def _with_settings(self, members: Members, drawn: dict[str, np.ndarray]) -> Definition:
        """The members' model, with the draws in the place of what the declarations give."""
        wide = members.definition
        parameters = dict(wide.parameters)
        for name, draws in drawn.items():
            parameter = parameters[name]
            draw = Lookup(Table(draws), parameter.variables)
            is_drawn = Op("==", (draw, draw))  # An entry that is not drawn is NaN.
            target = Ref(name, parameter.variables)
            put_in = Assignment(target, draw, parameter.place, is_drawn)
            # A parameter with no prior of its own is drawn around its value as it was set.
            settings = settings_of(self.spec, self.definition, name)
            has_prior = self.definition.parameters[name].prior is not None
            declared = len(parameter.assignments) - (len(settings) if has_prior else 0)
            before, after = parameter.assignments[:declared], parameter.assignments[declared:]
            parameters[name] = replace(parameter, assignments=(*before, put_in, *after))
        return replace(wide, parameters=parameters)


def settings_of(spec: Spec, definition: Definition, name: str) -> list[Assignment]:
    """What a scenario or the user has assigned to a parameter, on top of its declaration."""
    declared = spec.definition.parameters[name].assignments
    return [each for each in definition.parameters[name].assignments if each not in declared]


def is_set(spec: Spec, definition: Definition, name: str) -> np.ndarray:
    """Which entries of a parameter have been given a value that leaves nothing of the prior."""
    parameter = definition.parameters[name]
    replacing = [a for a in settings_of(spec, definition, name) if name not in a.names]
    # Evaluating these alone gives 1 in the entries that they name, and NaN elsewhere.
    marks = replace(parameter, assignments=tuple(replace(a, value=ONE) for a in replacing))
    marked = replace(definition, parameters={**definition.parameters, name: marks})
    return ~np.isnan(Values(marked)[name])


def _quantiles(
    entry: EntryPrior,
    shares: np.ndarray,
    arguments: Sequence[np.ndarray],
    ends: tuple[float | np.ndarray, float | np.ndarray],
) -> np.ndarray:
    shares, low, high, *numbers = np.broadcast_arrays(shares, *ends, *arguments)

    def refuse(is_wrong: np.ndarray, trouble: str, hint: str) -> None:
        if is_wrong.any():
            at = int(is_wrong.argmax())
            call = f"{entry.family}({', '.join(f'{number[at]:g}' for number in numbers)})"
            where = "" if is_wrong.all() else f"in member {at}, "
            trouble = trouble.format(range_text(low[at], high[at]))
            raise InputError(f"{where}the prior of {entry.label} is {call}, which {trouble}", hint)

    lacks_value = np.logical_or.reduce(np.isnan([*numbers, low, high]))
    refuse(lacks_value, "lacks a number", "give each parameter that it reads a value or a prior")
    is_valid = DISTRIBUTIONS[entry.family].is_valid(*numbers)
    refuse(~is_valid, "is no distribution", requirement(entry.family))
    whole = SCIPY_DISTRIBUTIONS[entry.family](*numbers)
    first, last = whole.cdf(low), whole.cdf(high)
    refuse(last - first < LEAST_SHARE_INSIDE, "lies outside {}", "change the prior, or the range")
    return np.clip(whole.ppf(first + shares * (last - first)), low, high)
