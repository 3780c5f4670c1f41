"""The notes under a sweep, a sensitivity analysis and an ensemble."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from compartml.analysis import Missing
from compartml.explore.outcomes import Outcomes
from compartml.explore.ranges import Cut, range_text
from compartml.explore.remarks import (
    Bistable,
    FailedComputation,
    HeldPopulation,
    LeftOut,
    MoreNegatives,
    NoOutcome,
    NotOver,
    Remark,
    StillRising,
)
from compartml.explore.sources import USUAL_SPREAD, Sources
from compartml.explore.unfinished import UnfinishedMembers
from compartml.report.reasons import caveat_text, reason_text
from compartml.report.run_warnings import describe_concerns
from compartml.solve.concerns import TurnsNegative

# The notes name this many members that failed, and count the rest.
_MOST_MEMBERS_LISTED = 5
# The same for the parameters that were varied in one way.
_MOST_NAMES_LISTED = 40
# A smaller percentage of a distribution is not worth its digits.
_LEAST_PERCENTAGE = 0.01

ESTIMATED_QUANTILES = "The quantiles are estimates, from a summary of bounded size."
_NO_OUTCOME = {
    NoOutcome.NEGATIVE_START: "an initial size is below zero",
    NoOutcome.NO_INDEX: "R0 is 0 or has a corner there, or the index could not be confirmed",
    NoOutcome.PERIODIC: "a periodic model has no constant equilibria",
    NoOutcome.SEVERAL_STABLE: "several endemic equilibria are stable",
    NoOutcome.NONE_STABLE: "no equilibrium is known to be stable",
}


def outcome_notes(found: Outcomes) -> list[str]:
    notes = []
    for counted in found.remarks:
        note = f"At {counted.points} of {found.points} points {_clause(counted.first)}"
        # That clause names no time, so it has no details that could vary.
        if counted.varies and not isinstance(counted.first, TurnsNegative):
            note += " (the details are those of the first such point)"
        notes.append(f"{note}.")
    notes += [_not_over_note(each, found.points) for each in found.not_over]
    if found.held_at:
        notes.append(
            f"At some points, such as {_point_text(found.held_at)}, a population has no "
            "disease-free equilibrium, and R0 takes it at its initial size. R0 can jump there."
        )
    return notes + [caveat_text(caveat) for caveat in found.caveats]


def _clause(remark: Remark) -> str:
    match remark:
        case LeftOut(outcome, reason):
            return f"{outcome} is left out: {_reason(reason)}"
        case StillRising(output):
            return f"{output} is still rising at the end of the run"
        case Bistable():
            return "the disease-free state is stable too, so the level depends on the start"
        case HeldPopulation():
            return "R0 takes a population at its initial size"
        case MoreNegatives(count):
            return f"{count} more compartments turn negative"
    (clause,) = describe_concerns([remark], with_times=False)
    return clause


def _reason(reason: NoOutcome | Missing | FailedComputation) -> str:
    if isinstance(reason, Missing):
        return reason_text(reason)
    if isinstance(reason, FailedComputation):
        return reason.message
    return _NO_OUTCOME[reason]


def _point_text(values: Mapping[str, float]) -> str:
    return ", ".join(f"{label} = {value:g}" for label, value in values.items())


def _not_over_note(found: NotOver, points: int) -> str:
    where = _point_text(found.example)
    after = "is still changing" if found.kind == "final" else "is still rising, or rises again"
    return (
        f"At {found.points} of {points} points the epidemic is not over at t = {found.end:g}, for "
        f"example at {where}: {found.output} {after}. A longer run would give another "
        f"{found.kind}({found.output})."
    )


def cut_note(cut: Cut) -> str:
    percentage = 100 * cut.share_left_out
    amount = f"{percentage:.3g}%"
    if percentage < _LEAST_PERCENTAGE:
        amount = f"under {_LEAST_PERCENTAGE}%"
    return (
        f"The distribution of {cut.label} is cut to its range {range_text(cut.low, cut.high)}, "
        f"which leaves out {amount} of it."
    )


def source_notes(sources: Sources) -> list[str]:
    """Says what was varied, when the user did not choose."""
    spread = f"±{USUAL_SPREAD:.0%}"
    openings = [
        (sources.priors, "Drawn from the spec's priors"),
        (sources.ranges, "Varied evenly over the spec's ranges"),
        (sources.near_value, f"Varied by {spread}, for lack of a prior or a range with two ends"),
        (sources.limited, f"Kept inside a range, or below 1 as a share, so not the full {spread}"),
        (sources.arrays, "Scaled as a whole, with one factor on all entries"),
        (
            sources.dependent,
            "These depend on other draws, so each index is for its own random part",
        ),
        (
            sources.set_aside,
            "Not drawn from a prior, because a scenario or a setting gives a value",
        ),
        (sources.zeros, "Not varied, because the value is 0"),
    ]
    return [f"{opening}: {_listed(names)}." for names, opening in openings if names]


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES_LISTED
    return ", ".join(names[:_MOST_NAMES_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def sensitivity_notes(
    found: Outcomes, below_zero: Iterable[str], cuts: Sequence[Cut], method: str
) -> list[str]:
    """`below_zero` names the values that are mostly positive, but negative in some samples."""
    notes = outcome_notes(found)
    notes += [f"Some values of {label} are below zero." for label in below_zero]
    notes += map(cut_note, cuts)
    if method == "prcc":
        notes.append("PRCC measures only effects that run one way; Sobol indices, any.")
    return notes


def member_notes(failures: Mapping[int, str], warnings: Mapping[int, str]) -> list[str]:
    """Each mapping has what there is to say of some members of an ensemble, by their numbers."""
    notes = []
    for verdict, reasons in (("failed", failures), ("needs care", warnings)):
        listed = list(reasons.items())[:_MOST_MEMBERS_LISTED]
        notes += [f"Member {member} {verdict}: {reason}." for member, reason in listed]
        if len(reasons) > len(listed):
            notes.append(f"So do {len(reasons) - len(listed):,} more.")
    if failures:
        notes.append(f"Means and quantiles leave out the {len(failures):,} that failed.")
    return notes


def unfinished_note(found: UnfinishedMembers) -> str:
    return (
        f"The epidemic is not over at t = {found.end:g} in {found.count} of the {found.continued} "
        f"members that were run further: {', '.join(found.outputs)} will still change. For final "
        "sizes, run it for longer."
    )
