"""What a reader must know before quoting a fit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import stats

from compartml.analysis.caveats import r0_caveats
from compartml.errors import ComputationError
from compartml.files.cells import listing
from compartml.fit.estimation import Estimation
from compartml.fit.likelihood import Series
from compartml.fit.predictor import measured_flows
from compartml.graph import reachable, successors
from compartml.model.definition import Definition
from compartml.solve.solution import solve

# Below this share of its information, a combination of unknowns is as good as free.
_FLAT = 1e-7
_RIDGE = 0.98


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
    on_r0 = r0_caveats(fit.study) if fit.study else [f"There is no R0: {fit.no_r0}."]
    return [*itertools.chain(*parts), *on_r0]


def _on_search(fit: Estimation) -> Iterator[str]:
    unknowns = fit.problem.unknowns
    if not fit.ends:
        yield (
            "The search did not converge, so these are not the most likely values and have no "
            "intervals. Try narrower bounds, more starts, or fewer estimates."
        )
    for label, bound in on_bounds(fit).items():
        yield (
            f"{label} ends on its bound {bound:g}: the data would take it further."
            if np.isfinite(bound)
            else f"{label} grows without bound: the value shown is where the search stops."
        )
    groups = confounded(fit)
    for *others, last in groups:
        yield (
            f"The data cannot tell {', '.join(others)} and {last} apart: other combinations fit as "
            "well. Fix one of them, or observe another series."
        )
    for unknown in itertools.compress(unknowns, _is_unfelt(fit)):
        yield f"The data say nothing of {unknown.label}: at this fit no observation depends on it."
    if fit.ends and fit.rivals and not groups and not _is_unfelt(fit).any():
        pairs = zip(unknowns, fit.rivals[0].x, strict=True)
        shown = listing(f"{unknown.label} = {unknown.value(at):.4g}" for unknown, at in pairs)
        yield f"Another start led to values that fit about as well, within the intervals: {shown}."
    if fit.agreeing < 2 < len(fit.optima):
        yield "No two starts led to this optimum, so a better one may exist. Try more starts."
    if not fit.predictor.has_equations:
        yield (
            "The estimates move the time of a switch or an event, so gradients are differences, "
            "and the likelihood may have corners and more than one peak."
        )


def _on_intervals(fit: Estimation) -> Iterator[str]:
    labels = [*(unknown.label for unknown in fit.problem.unknowns), "R0"]
    for label, pair in zip(labels, fit.ends, strict=False):
        for kind, text in (
            ("open", "The data set no {} limit to {}: its interval ends where the bounds do."),
            ("lost", "The search found no {} limit to {}."),
        ):
            sides = [
                side for side, end in zip(("lower", "upper"), pair, strict=True) if end.kind == kind
            ]
            yield from [text.format(" or ".join(sides), label)] * bool(sides)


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
        if _is_cumulative(series, problem.values.definition):
            cumulative.append(series.label)
        elif _are_correlated(z):
            yield (
                f"The residuals of {series.label} run in stretches of one sign: the model misses "
                "something, and the intervals are too narrow."
            )
        is_wide = left > 0 and stats.chi2.sf(z @ z, left) < 1e-3 and z @ z > 2 * left
        if is_wide and not problem.estimates_spread(series):
            remedy = "negative_binomial" if series.family.counts else "an estimated deviation"
            yield (
                f"{series.label} has {z @ z / left:.2g} times the variance that its distribution "
                f"allows, so the intervals are too narrow. Try {remedy}."
            )
    if cumulative:
        yield (
            f"Errors carry over in cumulative counts ({listing(cumulative)}), but the likelihood "
            "takes them as independent, so the intervals are too narrow. Prefer incidence."
        )
    if measured_flows(problem.observations, "incidence") and _are_uneven(problem.data.times):
        yield "The rows are unevenly spaced. Each incidence covers the time since the row before."


def _is_cumulative(series: Series, definition: Definition) -> bool:
    """Whether it reads a flow's total, or only compartments that nothing leaves."""
    read = definition.inputs(series.observation.arguments[0])
    sizes, losers = (
        read & definition.compartments.keys(),
        {n for f in definition.flows for n in f.losers},
    )
    is_tally = bool(sizes) and losers.isdisjoint(sizes)
    return is_tally or bool(measured_flows([series.observation], "cumulative"))


def _are_correlated(z: np.ndarray) -> bool:
    """By the correlation of neighbours, at a level of 0.1%. An exact fit has no errors to test."""
    return bool(z @ z > 0.1 * len(z) and z[1:] @ z[:-1] / (z @ z) > 3.1 / np.sqrt(len(z)))


def _are_uneven(times: Sequence[float] | np.ndarray) -> bool:
    """Beyond the lengths of months."""
    gaps = np.diff(times)
    return bool(len(gaps) and gaps.max() > 1.2 * gaps.min())
