"""What a `Model` holds. The modules of api/ share this record, and so need not import `Model`."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from compartml.diagnostics import Diagnostic
from compartml.model.definition import Definition
from compartml.model.parts import Assignment
from compartml.model.read.checks import run_warnings
from compartml.model.spec import Spec, with_checked
from compartml.model.values import Values, followers, unset_parameters
from compartml.writing import guarding

if TYPE_CHECKING:
    from compartml.api.analysis import Analysis

# A time as the user gives it: a number, a duration such as "2 years", or a date.
Time = float | str

# The models that were run last keep their computed values, so that another run starts at once.
_values_of = functools.lru_cache(maxsize=8)(Values)


def name_list(names: str | Sequence[str] | None) -> list[str]:
    """Reads an argument that takes one name, several, or none."""
    if isinstance(names, str):
        return [names]
    return list(names or ())


@dataclass(frozen=True, eq=False)
class ModelState:
    """A checked spec in one scenario, with the values that were set on top of it."""

    spec: Spec
    definition: Definition
    # The warnings that came up when the spec was read.
    spec_warnings: tuple[Diagnostic, ...]
    # The spec and the data files, which no output may replace.
    inputs: tuple[Path, ...]
    scenario: str | None = None
    # What `with_values` has set on top of the scenario.
    settings: tuple[Assignment, ...] = ()

    @property
    def title(self) -> str:
        stem = Path(self.spec.scope.source.file).stem
        return self.definition.title or stem.replace("<spec>", "Model")

    @property
    def heading(self) -> str:
        """The title with the scenario, to stand above a result."""
        return f"{self.title} (scenario {self.scenario})" if self.scenario else self.title

    @property
    def values(self) -> Values:
        return _values_of(self.definition)

    @property
    def warnings(self) -> list[Diagnostic]:
        """The spec's warnings, and then those that the settings give rise to."""
        known = {(each.code, each.place) for each in self.spec_warnings}
        found = run_warnings(self.definition) if self.settings else []
        added = [each for each in found if (each.code, each.place) not in known]
        return [*self.spec_warnings, *added]

    def numbers(self, names: Sequence[str]) -> dict[str, float | np.ndarray | None]:
        """The value of each name, or None if it rests on a parameter that has no value."""
        values = Values(self.definition)
        lacking = followers(self.definition, set(unset_parameters(values)))
        found: dict[str, float | np.ndarray | None] = {}
        for name in names:
            if name in lacking:
                found[name] = None
            elif values[name].ndim:
                found[name] = values[name].copy()
            else:
                found[name] = float(values[name])
        return found

    def with_values(self, *settings: Mapping[str, object]) -> ModelState:
        """The settings apply in order, and the values are checked once, at the end."""
        with guarding(self.inputs) as inputs:
            assignments = [each for values in settings for each in self.spec.assignments(values)]
            changed = self._assigned(assignments)
        return replace(changed, inputs=tuple(dict.fromkeys(inputs)))

    def with_scenario(self, name: str | None) -> ModelState:
        """In another scenario, without the values that were set."""
        return replace(self, definition=self.spec.in_scenario(name), scenario=name, settings=())

    def moved_to(self, scenario: str | None) -> ModelState:
        """In another scenario, with the same values set on top."""
        return self.with_scenario(scenario)._assigned(self.settings)

    def _assigned(self, assignments: Sequence[Assignment]) -> ModelState:
        definition = with_checked(self.definition, assignments)
        return replace(self, definition=definition, settings=(*self.settings, *assignments))

    def optional_time(self, given: Time | None, label: str) -> float | None:
        """A time in the model's unit. `label` names it in an error."""
        return None if given is None else self.spec.time(self.definition, given, label)

    def output_times(self, until: Time, step: Time | None) -> np.ndarray:
        from compartml.solve.outputs import output_times

        spacing = self.optional_time(step, "the step")
        end = self.spec.time(self.definition, until, "the end time")
        return output_times(end, spacing, self.definition.size)

    def analyze(self, at: Time | None = None) -> Analysis:
        from compartml.api.analysis import Analysis

        instant = self.optional_time(at, "the instant")
        return Analysis(Values(self.definition), instant, self.heading)
