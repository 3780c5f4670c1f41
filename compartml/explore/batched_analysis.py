"""The outcomes `sensitivity(p)` and `endemic(X)` for all points at once; NaN where in doubt."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from compartml import analysis
from compartml.analysis import Points, varied_parameters
from compartml.errors import InputError, suggest
from compartml.explore.remarks import Bistable, Remark
from compartml.explore.wanted import WantedOutcome, single_series
from compartml.expr.tree import Expr, Ref, Var
from compartml.model.spec import Spec
from compartml.model.transforms.members import Members
from compartml.model.values import Values
from compartml.model.varied import given_by
from compartml.solve.outputs import Output, expression_output, read_request
from compartml.solve.solution import Solution
from compartml.syntax.tokens import canonical_name


def sensitivity_indices(
    points: Points, wanted: Mapping[str, WantedOutcome]
) -> dict[str, np.ndarray]:
    found = {}
    for text, outcome in wanted.items():
        values = points.values_at(0)
        used, with_entries = values.definition.driving_inputs, points.structure.is_written_out
        known = {each.label: each for each in varied_parameters(values, used, with_entries)}
        label = outcome.output.replace(" ", "")
        matches = [each for name, each in known.items() if name.replace(" ", "") == label]
        if not matches:
            hint = suggest(label, known, "name a parameter that the model reads")
            raise InputError(f"R0 has no sensitivity index to '{outcome.output}'", hint)
        found[text] = analysis.indices_in_batches(points, matches[0])
    return found


def endemic_levels(
    spec: Spec,
    points: Points,
    wanted: Mapping[str, WantedOutcome],
    remarks: dict[int, list[Remark]],
) -> dict[str, np.ndarray]:
    """As `OnePoint` gives them. What there is to say of a point is added to `remarks`."""
    if not wanted:
        return {}
    rest, found = analysis.equilibria_in_batches(points), {}
    definition = points.values.definition
    infected = [definition.state_names[at] for at in np.flatnonzero(rest.infected)]
    for text, outcome in wanted.items():
        fades = rest.burns_out & (outcome.output in infected)
        has_level = (rest.stable == 1) | ((rest.endemic == 0) & (rest.free_is_stable | fades))
        levels = np.full(len(points), np.nan)
        if has_level.any():
            chosen = np.flatnonzero(has_level)
            state = np.where(rest.counters[:, None], np.nan, rest.state[:, chosen])
            levels[chosen] = _output_at(spec, points, chosen, state, outcome.output)
        found[text] = levels
    is_known = np.any([~np.isnan(levels) for levels in found.values()], axis=0)
    for point in np.flatnonzero(is_known & (rest.stable == 1) & rest.free_is_stable).tolist():
        remarks.setdefault(point, []).append(Bistable())
    return found


def _output_at(
    spec: Spec, points: Points, chosen: np.ndarray, state: np.ndarray, text: str
) -> np.ndarray | float:
    """An output at one state for each chosen point. NaN if it takes more than an expression."""
    definition, request = points.values.definition, read_request(canonical_name(text))
    variables: tuple[Var, ...] = ()
    if request is None:
        expr: Expr = spec.expression(text, "<output>")
    elif not request.measure and request.name in (*definition.compartments, *definition.lets):
        indices = definition.named(request.name).indices
        variables = tuple(Var(f"i{at}", index) for at, index in enumerate(indices))
        expr = Ref(request.name, variables)
    else:
        return np.nan
    reads_parameters = not definition.inputs(expr) <= definition.compartments.keys()
    if reads_parameters and definition.events:
        return np.nan  # An event may have set one of them.
    names, t = [axis.name for axis in points.axes], np.array([points.at or 0.0])
    members = Members(replace(definition, flows=(), events=()), names, len(chosen), [expr])
    values = Values(members.definition, given_by(points.axes, points.rows_at(chosen)))
    at_rest = Solution(values, t, members.with_time(t, state).reshape(1, -1))
    every = (*variables, members.variable)
    whole = expression_output(at_rest, text, members.widened(expr), every).values[0]
    # The points take the place of the times.
    output = Output(text, tuple(v.index for v in variables), np.moveaxis(whole, -1, 0))
    return single_series(request.narrowed(output, text) if request else output)
