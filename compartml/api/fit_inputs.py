"""Checks what `Model.fit` is given, and reads its data."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from compartml.api.shipped import locate_data
from compartml.api.state import ModelState
from compartml.diagnostics import Diagnostic
from compartml.errors import CompartmlWarning, InputError
from compartml.explore.axes import given_by
from compartml.expr.tree import Var, names_in
from compartml.files.frames import frame_grid
from compartml.files.grid import read_grid
from compartml.files.labels import LabelledAxis
from compartml.files.observed import Observed, Wanted, read_observed
from compartml.files.options import ReadOptions
from compartml.fit.likelihood import series_of
from compartml.fit.problem import Problem
from compartml.fit.unknowns import GivenBounds, read_unknowns
from compartml.model.definition import DAYS_PER_UNIT
from compartml.model.observations import Observation
from compartml.model.spec import Spec
from compartml.model.values import Values, followers, unset_parameters
from compartml.writing import guarding


def read_problem(
    state: ModelState,
    data: object,
    estimate: Mapping[str, GivenBounds] | Sequence[str] | str,
    observe: list[str],
    options: ReadOptions,
) -> tuple[Problem, list[Path]]:
    """Gives what is to be fitted, and the files that were read for it."""
    with guarding() as tables:
        return _problem(state.spec, state.values, data, estimate, observe, options), tables


def _problem(
    spec: Spec,
    values: Values,
    data: object,
    estimate: Mapping[str, GivenBounds] | Sequence[str] | str,
    observe: list[str],
    options: ReadOptions,
) -> Problem:
    observations = spec.observed(observe) if observe else spec.observations
    if not observations:
        raise InputError(
            "the spec does not say what the data measure",
            'add a line such as `observe cases ~ poisson(I)`, or --observe "cases ~ poisson(I)"',
        )
    definition, unknowns = values.definition, read_unknowns(spec, values, estimate)
    read = definition.driving_inputs.union(
        *(definition.inputs(expr) for each in observations for expr in each.arguments)
    )
    filled = values.changed(given_by([each.axis for each in unknowns], np.ones(len(unknowns))))
    for name in unset_parameters(filled):
        if followers(definition, {name}) & read:
            hint = f"estimate it with --estimate {name}, or give it with --set {name}=..."
            raise InputError(f"a fit needs a value for {name}", hint)
    observed = _read_data(spec, data, observations, options)
    problem = Problem(values, observations, unknowns, observed, series_of(observations, observed))
    count = sum(len(series.column.values) for series in problem.series)
    if count < problem.size:
        message = f"{count} observation(s) are too few to estimate {problem.size} values"
        raise InputError(message, "estimate fewer, or give more data")
    return problem


def spec_warnings(state: ModelState, observe: Sequence[str]) -> list[Diagnostic]:
    """The model's warnings, but not that a name is unused if one of `observe` uses it."""
    spec = state.spec
    arguments = [expr for each in spec.observed(observe) for expr in each.arguments]
    used = {name for expr in arguments for name in names_in(expr)} & spec.scope.names.keys()
    places = {spec.scope.names[name].place for name in used}
    return [each for each in state.warnings if each.code != "W101" or each.place not in places]


def _read_data(
    spec: Spec, data: object, observations: Sequence[Observation], options: ReadOptions
) -> Observed:
    warn = functools.partial(warnings.warn, category=CompartmlWarning, stacklevel=2)
    if isinstance(data, str | os.PathLike):
        path = locate_data(Path(data), spec.scope.folder)
        grid = read_grid(path, options, warn, [each.name for each in observations])
    else:
        grid = frame_grid(data, options, warn)
    wanted = [
        Wanted(
            each.name,
            dict(zip(each.columns, each.levels, strict=True)),
            [
                LabelledAxis(slot.index.name, slot.index.levels)
                if isinstance(slot, Var)
                else LabelledAxis("level", [slot])
                for slot in each.slots
            ],
        )
        for each in observations
    ]
    definition = spec.definition
    return read_observed(grid, wanted, definition.start, float(DAYS_PER_UNIT[definition.time_unit]))
