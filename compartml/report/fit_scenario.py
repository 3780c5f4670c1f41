"""Writes the estimates of a fit as a scenario, to paste into the spec."""

from __future__ import annotations

import itertools
from collections.abc import Container, Sequence

from compartml.expr.tree import Lookup, Num
from compartml.fit.estimation import Estimation
from compartml.model.names import quoted
from compartml.model.parts import Assignment


def fitted_scenario(
    fit: Estimation, settings: Sequence[Assignment], parent: str | None, taken: Container[str]
) -> str:
    """The fit was made in `parent`, with `settings` on top. Its name is not `taken`."""
    names = itertools.chain(["fitted"], (f"fitted{number}" for number in itertools.count(2)))
    heading = f"scenario {next(name for name in names if name not in taken)}"
    if parent:
        heading += f" extends {parent if parent.isidentifier() else quoted(parent)}"
    lines = {}
    for setting in settings:
        target, _, text = setting.place.source.partition("=")
        if isinstance(setting.value, Lookup):
            text = repr(setting.value.table.values.tolist())
        elif isinstance(setting.value, Num):
            text = repr(float(setting.value.value))
        lines[target.strip()] = text.strip()
    for at, unknown in enumerate(fit.problem.unknowns):
        # An estimate goes last, so that it overrides a setting of its whole array.
        lines.pop(unknown.label, None)
        lines[unknown.label] = _rounded(fit, at)
    body = "".join(f"  {target} = {text}\n" for target, text in lines.items())
    return f"{heading} {{\n{body}}}\n"


def _rounded(fit: Estimation, at: int) -> str:
    """One estimate to seven digits, unless that would move it past a bound or off its step."""
    unknown = fit.problem.unknowns[at]
    value = float(unknown.value(fit.best.x[at]))
    text = f"{value:.7g}"
    if fit.predictor.smoothness.stepped:
        x = fit.best.x.copy()
        x[at] = unknown.position(float(text))
        if fit.predictor.levels(x) != fit.predictor.levels(fit.best.x):
            return repr(value)
    return text if unknown.low <= float(text) <= unknown.high else repr(value)
