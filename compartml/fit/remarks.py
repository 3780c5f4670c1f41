"""What a reader must know before quoting a fit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import stats

from compartml.errors import ComputationError
from compartml.files.cells import listing
from compartml.fit.estimation import Estimation
from compartml.fit.likelihood import ObservedSeries
from compartml.fit.predictor import measured_flows
from compartml.graph import reachable, successors
from compartml.model.definition import CLOCK, Definition
from compartml.report.reasons import caveat_text
from compartml.solve.solution import solve

# Below this share of its information, a combination of unknowns is as good as free.
_FLAT = 1e-7
_RIDGE = 0.98
# A running total may fall in this share of its rows, where reports were corrected.
_CORRECTIONS = 0.2
_FOR_MORE_VARIANCE = {
    "poisson": "negative_binomial",
    "binomial": "negative_binomial, or normal with an estimated deviation",
    "negative_binomial": "a smaller k, or estimate it",
    "normal": "an estimated deviation",
    "lognormal": "an estimated deviation",
}


def confounded(fit: Estimation) -> list[list[str]]:
    """The groups of unknowns of which the data fix only a combination."""
    sizes = np.linalg.norm(fit.best.root, axis=0)
    felt = np.flatnonzero(~_is_unfelt(fit))
    _, strengths, directions = np.linalg.svd(fit.best.root[:, felt] / sizes[felt])
    flat = directions[strengths**2 < _FLAT]
    is_tied = np.abs(flat.T @ flat) > 1e-3
    inverse = directions.T / np.maximum(strengths**2, _FLAT) @ directions
    correlation = inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
    is_open = np.array([any(end.kind == "open" for end in pair) for pair in fit.ends])
    if len(is_open):
        is_tied |= (np.abs(correlation) > _RIDGE) & (is_open[felt] | is_open[felt, None])
    links = successors(
        [(a, b) for a, b in itertools.permutations(range(len(felt)), 2) if is_tied[a, b]]
    )
    groups = {tuple(sorted(reachable([at], links))) for at in range(len(felt))}
    labels = [fit.problem.unknowns[at].label for at in felt.tolist()]
    return [[labels[at] for at in group] for group in sorted(groups) if len(group) > 1]


def _is_unfelt(fit: Estimation) -> np.ndarray:
    return np.linalg.norm(fit.best.root, axis=0) < 1e-9


def on_bounds(fit: Estimation) -> dict[str, float]:
    """The bound that each such unknown ends on."""
    held, is_unfelt = fit.search.held(fit.best), _is_unfelt(fit)
    return {
        unknown.label: unknown.bounds[int(side > 0)]
        for unknown, side, unfelt in zip(fit.problem.unknowns, held, is_unfelt, strict=True)
        if side and not unfelt
    }


def remarks(fit: Estimation, residuals: Mapping[str, np.ndarray]) -> list[str]:
    parts = _on_search(fit), _on_intervals(fit), _on_run(fit), _on_data(fit, residuals)
    on_r0 = map(caveat_text, fit.study.caveats) if fit.study else [f"There is no R0: {fit.no_r0}."]
    return [*itertools.chain(*parts), *on_r0]


def _on_search(fit: Estimation) -> Iterator[str]:
    unknowns = fit.problem.unknowns
    if not fit.ends:
        yield (
            "The search did not converge, so these may not be the most likely values, and they "
            "have no intervals. Try narrower bounds, more starts, or fewer estimates."
        )
    for label, bound in on_bounds(fit).items():
        yield (
            f"{label} ends on its bound {bound:g}: the data would take it further."
            if np.isfinite(bound)
            else f"The fit does not get worse as {label} {'grows' if bound > 0 else 'falls'} "
            "without bound: the value shown is where the search stops."
        )
    groups = confounded(fit)
    for *others, last in groups:
        yield (
            f"The data cannot tell {', '.join(others)} and {last} apart: other combinations fit "
            "about as well. Fix one of them, or observe another series."
        )
    for at in np.flatnonzero(_is_unfelt(fit)).tolist():
        label = unknowns[at].label
        if fit.ends and all(end.kind == "open" for end in fit.ends[at]):
            yield f"The data say nothing of {label}: every value within its bounds fits as well."
        else:
            yield (
                f"Near this fit no observation depends on {label}, so the value shown is one of "
                "many that fit as well."
            )
    # Where the fit is level, starts end at different values, and a note above has said why.
    is_level = groups or _is_unfelt(fit).any() or np.isinf(list(on_bounds(fit).values())).any()
    if fit.ends and fit.rivals and not is_level:
        pairs = zip(unknowns, fit.rivals[0].x, strict=True)
        shown = listing(f"{unknown.label} = {unknown.value(at):.4g}" for unknown, at in pairs)
        source = "Another start led to" if len(fit.optima) > 1 else "The search also came upon"
        yield f"{source} values that fit about as well, within the intervals: {shown}."
    if fit.agreeing < 2 <= len(fit.optima):
        yield "No two starts led to this optimum, so a better one may exist. Try more starts."
    smoothness = fit.predictor.smoothness
    if smoothness.moves_a_switch:
        yield (
            "The model has a switch or an event whose time can move with the estimates, so "
            "gradients are differences, and the likelihood may have corners and more than one peak."
        )
    if stepped := [each.label for each in unknowns if each.axis.name in smoothness.stepped]:
        yield (
            f"The likelihood changes in steps with {listing(stepped)}, through rounding or a "
            "condition. The search went from step to step, and an interval may end at one."
        )
    if smoothness.shares_a_step:
        yield (
            "One step function reads several estimates, so the intervals are approximate and may "
            "be too short. Estimate the rounded value itself, or leave the rounding out."
        )
    if smoothness.is_rough:
        yield (
            "An observation or an event rounds or compares a value from the run, so the likelihood "
            "has many small steps, and the estimates and intervals are approximate."
        )


def _on_intervals(fit: Estimation) -> Iterator[str]:
    labels = [*(unknown.label for unknown in fit.problem.unknowns), "R0"]
    for label, pair in zip(labels, fit.ends, strict=False):
        for kind, text in (
            (
                "open",
                "The data set no {} limit to {}: its interval goes as far as the bounds allow.",
            ),
            (
                "blocked",
                "The {} limit of {} is not from the data: the model cannot be run beyond it.",
            ),
            ("lost", "The search found no {} limit to {}."),
        ):
            sides = [
                side for side, end in zip(("lower", "upper"), pair, strict=True) if end.kind == kind
            ]
            if sides:
                yield text.format(" or ".join(sides), label)


def _on_run(fit: Estimation) -> Iterator[str]:
    try:
        told = solve(fit.values, np.unique(fit.likelihood.times)).warnings
    except ComputationError as failure:
        told = [failure.message]
    yield from (f"In the fitted model {line}." for line in told)


def _on_data(fit: Estimation, residuals: Mapping[str, np.ndarray]) -> Iterator[str]:
    problem, cumulative = fit.problem, []
    for series in problem.series:
        z = residuals[series.label]
        left = len(z) - problem.size
        if measured_flows([series.observation], "cumulative") and _is_count(series):
            cumulative.append(series.label)
        elif _is_counter(series, problem.values.definition) and _only_rises(series):
            yield (
                f"{series.label} looks like a running total. If it is one, its errors carry over "
                "from row to row, and the intervals are too narrow: prefer incidence."
            )
        elif _are_correlated(z):
            yield (
                f"The residuals of {series.label} run in stretches of one sign: the model misses "
                "something, and the intervals are too narrow."
            )
        is_wide = left > 0 and stats.chi2.sf(z @ z, left) < 1e-3 and z @ z > 2 * left
        if is_wide and not problem.estimates_spread(series):
            remedy = _FOR_MORE_VARIANCE[series.observation.family]
            yield (
                f"{series.label} has {z @ z / left:,.1f} times the variance that its distribution "
                f"allows, so the intervals are too narrow. Try {remedy}."
            )
    if cumulative:
        yield (
            f"Errors carry over in cumulative counts ({listing(cumulative)}), but the likelihood "
            "takes them as independent, so the intervals are too narrow. Prefer incidence."
        )


def _is_counter(series: ObservedSeries, definition: Definition) -> bool:
    """Whether it reads only compartments that nothing leaves."""
    sizes = definition.inputs(series.observation.arguments[0]) - {CLOCK, *definition.parameters}
    kept = definition.compartments.keys() - {n for flow in definition.flows for n in flow.losers}
    return bool(sizes) and sizes <= kept and _is_count(series)


def _is_count(series: ObservedSeries) -> bool:
    """A binomial is a fresh sample in each row, such as a survey of antibodies."""
    return series.observation.family != "binomial"


def _only_rises(series: ObservedSeries) -> bool:
    changes = np.diff(series.column.values)
    return bool(len(changes) and (changes < 0).mean() <= _CORRECTIONS)


def _are_correlated(z: np.ndarray) -> bool:
    """By the correlation of neighbours, at a level of 0.1%. An exact fit has no errors to test."""
    return bool(z @ z > 0.1 * len(z) and z[1:] @ z[:-1] / (z @ z) > 3.1 / np.sqrt(len(z)))
