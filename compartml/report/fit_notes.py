"""What a reader must know before quoting a fit, in sentences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from compartml.analysis import Missing
from compartml.errors import CompartmlError, ComputationError
from compartml.files.cells import listing, quote
from compartml.fit.estimation import Estimation, IntervalMethod, StartsEmpty
from compartml.fit.identifiability import confounded, has_no_effect, on_bounds
from compartml.fit.periods import REMEDY_FOR_TOTALS, EmptyCells, NamedPeriods, PeriodDoubt
from compartml.fit.profiles import EndKind
from compartml.fit.residuals import (
    CorrelatedResiduals,
    Overdispersed,
    ResidualDoubt,
    RunningTotal,
)
from compartml.report.reasons import caveat_text, reason_text
from compartml.report.run_warnings import describe_concerns

_MOST_GAPS_LISTED = 3
_FOR_MORE_VARIANCE = {
    "poisson": "negative_binomial",
    "binomial": "negative_binomial, or normal with an estimated deviation",
    "negative_binomial": "a smaller k, or estimate it",
    "normal": "an estimated deviation",
    "lognormal": "an estimated deviation",
}
_ON_ENDS = {
    EndKind.OPEN: (
        "The data set no {side} limit to {label}: its interval goes as far as the bounds allow."
    ),
    EndKind.BLOCKED: (
        "The {side} limit of {label} is not from the data: the model cannot be run beyond it."
    ),
    EndKind.LOST: "The search found no {side} limit to {label}.",
}
_ON_RIVALS = {
    IntervalMethod.NONE: "",
    IntervalMethod.QUADRATIC: ", which quadratic intervals take no account of",
    IntervalMethod.PROFILE: ", within the intervals",
}
_ON_QUADRATIC_ENDS = {
    EndKind.WITHHELD: (
        "There is no quadratic interval for {labels}: that needs an estimate which the data fix "
        "well, away from its bounds. Use profile intervals."
    ),
    EndKind.ROUGH: (
        "The quadratic interval is unreliable for {labels}, since the log-likelihood is far from a "
        "parabola at its end. Use profile intervals."
    ),
    EndKind.OPEN: "For {labels}, the quadratic interval is cut off by the bounds.",
}


def fit_notes(fit: Estimation, doubts: Sequence[ResidualDoubt]) -> list[str]:
    notes = [*_on_confirmation(fit), *_on_optimum(fit), *_on_smoothness(fit), *_on_intervals(fit)]
    notes += _on_run(fit)
    notes += map(_on_residuals, doubts)
    if fit.study:
        notes += map(caveat_text, fit.study.caveats)
    else:
        notes.append(f"There is no R0: {no_r0_text(fit.no_r0)}.")
    return notes


def no_r0_text(reason: Missing | StartsEmpty | CompartmlError | None) -> str | None:
    match reason:
        case Missing():
            return reason_text(reason)
        case StartsEmpty():
            return "a population starts empty"
        case CompartmlError():
            return reason.message
    return None


def period_note(doubt: PeriodDoubt) -> str:
    match doubt:
        case NamedPeriods(first, period):
            return (
                f"{quote(first)} is read as the first day of that {period}, and its count is taken "
                f"to end there. If it is the count of that {period}, every count is one {period} "
                f"too early: date each row by the first day of the next {period}, in a column "
                'called "date".'
            )
        case EmptyCells(label, are_regular, row):
            return (
                f"{label} has empty cells at {'regular' if are_regular else 'many'} gaps, first "
                f"before row {row}. Each value is taken to cover only the time since the row "
                "before, even if that row is empty. The estimates are wrong if it covers the gap "
                f"too: {REMEDY_FOR_TOTALS}."
            )
    if not doubt.gaps:
        return "The rows are unevenly spaced. Each incidence covers the time since the row before."
    between = listing((f"{before} and {after}" for before, after in doubt.gaps), _MOST_GAPS_LISTED)
    return (
        f"The rows are unevenly spaced: there seem to be rows missing between {between}. The count "
        "after a gap is taken to cover the whole gap. If it covers one period only, the estimates "
        "are wrong: add each missing row, with an empty cell for an unknown count, or 0 for none."
    )


def _on_confirmation(fit: Estimation) -> Iterator[str]:
    if not fit.confirmation.agrees:
        cost = fit.confirmation.cost
        found = f"gives {-cost:.2f}" if np.isfinite(cost) else "cannot produce the data"
        yield (
            f"The estimates and intervals are unreliable. The search found a log-likelihood of "
            f"{-fit.best.cost:.2f}, but a more careful run at the same values {found}. Look for "
            "a compartment that falls almost to zero, and add a small importation or background."
        )
    elif fit.is_made_again:
        yield (
            "A careful run did not confirm the optimum that native code found, so the fit was made "
            "again with the numpy back end."
        )


def _on_optimum(fit: Estimation) -> Iterator[str]:
    unknowns = fit.problem.unknowns
    bounds, groups, is_idle = on_bounds(fit), confounded(fit), has_no_effect(fit)
    if not fit.has_converged:
        yield (
            "The search did not converge, so these may not be the most likely values, and they "
            "have no intervals. Try narrower bounds, more starts, or fewer estimates."
        )
    for label, bound in bounds.items():
        if np.isfinite(bound):
            yield f"{label} ends on its bound {bound:g}: the data would take it further."
        else:
            yield (
                f"The fit does not get worse as {label} {'grows' if bound > 0 else 'falls'} "
                "without bound: the value shown is where the search stops."
            )
    for *others, last in groups:
        yield (
            f"The data cannot tell {', '.join(others)} and {last} apart: other combinations fit "
            "about as well. Fix one of them, or observe another series."
        )
    for at in np.flatnonzero(is_idle).tolist():
        label = unknowns[at].label
        if fit.ends and all(end.kind is EndKind.OPEN for end in fit.ends[at]):
            yield f"The data say nothing of {label}: every value within its bounds fits as well."
        else:
            yield (
                f"Near this fit no observation depends on {label}, so the value shown is one of "
                "many that fit as well."
            )
    # Where the fit is level, starts end at different values, and a note above has said why.
    is_level = groups or is_idle.any() or np.isinf(list(bounds.values())).any()
    if fit.has_converged and fit.rivals and not is_level:
        pairs = zip(unknowns, fit.rivals[0].x, strict=True)
        shown = listing(f"{unknown.label} = {unknown.value(at):.4g}" for unknown, at in pairs)
        source = "Another start led to" if len(fit.optima) > 1 else "The search also came upon"
        yield f"{source} values that fit about as well{_ON_RIVALS[fit.method]}: {shown}."
    if len(fit.optima) > 1 and fit.agreeing < 2:
        yield "No two starts led to this optimum, so a better one may exist. Try more starts."


def _on_smoothness(fit: Estimation) -> Iterator[str]:
    smoothness = fit.predictor.smoothness
    if smoothness.moves_a_switch:
        yield (
            "The model has a switch or an event whose time can move with the estimates, so "
            "gradients are differences, and the likelihood may have corners and more than one peak."
        )
    stepped = [each.label for each in fit.problem.unknowns if each.axis.name in smoothness.stepped]
    if stepped:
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
    if fit.method is IntervalMethod.NONE:
        yield (
            "No intervals were asked for. So the curves have no band, and the range of "
            "observations is too narrow, since it takes the estimates to be exact."
        )
    if fit.method is IntervalMethod.QUADRATIC:
        kinds = [(low.kind, high.kind) for low, high in fit.ends]
        for kind, sentence in _ON_QUADRATIC_ENDS.items():
            named = [label for label, pair in zip(labels, kinds, strict=False) if kind in pair]
            if named:
                yield sentence.format(labels=", ".join(named))
        return
    for label, (low, high) in zip(labels, fit.ends, strict=False):
        for kind, sentence in _ON_ENDS.items():
            sides = [side for side, end in (("lower", low), ("upper", high)) if end.kind is kind]
            if sides:
                yield sentence.format(side=" or ".join(sides), label=label)


def _on_run(fit: Estimation) -> list[str]:
    found = fit.confirmation.concerns
    clauses = [found.message] if isinstance(found, ComputationError) else describe_concerns(found)
    return [f"In the fitted model {clause}." for clause in clauses]


def _on_residuals(doubt: ResidualDoubt) -> str:
    match doubt:
        case RunningTotal(label):
            return (
                f"{label} looks like a running total. If it is one, its errors carry over from row "
                "to row, and the intervals are too narrow: prefer incidence."
            )
        case CorrelatedResiduals(label):
            return (
                f"The residuals of {label} run in stretches of one sign: the model misses "
                "something, and the intervals are too narrow."
            )
        case Overdispersed(label, family, ratio):
            return (
                f"{label} has {ratio:,.1f} times the variance that its distribution allows, so the "
                f"intervals are too narrow. Try {_FOR_MORE_VARIANCE[family]}."
            )
    return (
        f"Errors carry over in cumulative counts ({listing(doubt.labels)}), but the likelihood "
        "takes them as independent, so the intervals are too narrow. Prefer incidence."
    )
