"""What a reader must know before quoting an analysis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import sympy

from compartml.analysis import Results, backward_parameter
from compartml.notation.flows import route_text
from compartml.notation.formulas import formula_text
from compartml.report.formula_notes import on_formulas, on_lists
from compartml.report.reasons import FATES, reason_text
from compartml.symbolic.expressions import Formula, Obstacle

_MOST_POPULATIONS = 3
# Counting fewer than this share of a class as susceptible again is not worth a note.
_NOTEWORTHY_SHARE = 1e-3


def notes(results: Results) -> list[str]:
    return [
        *_on_time(results),
        *_on_r0(results),
        *on_formulas(results),
        *_on_disease_free(results),
        *_on_start(results),
        *_on_equilibria(results),
        *on_lists(results),
        *_on_parameters(results),
    ]


def listed(names: Iterable[str], most: int = 8) -> str:
    """Such as "A, B and 3 more"."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(distinct[:most])
    return f"{shown} and {len(distinct) - most} more" if len(distinct) > most else shown


def no_r0_text(results: Results) -> str | None:
    missing = results.r0.missing
    return None if missing is None else reason_text(missing)


def no_formula_text(results: Results) -> str | None:
    r0 = results.r0
    if r0.obstacle is not None:
        return r0.obstacle.value
    return "it needs a disease-free size that has no formula" if r0.formula is None else None


def _states(results: Results, positions: np.ndarray) -> str:
    return listed(results.state_names[at] for at in positions)


def _on_time(results: Results) -> Iterator[str]:
    if not results.varies_in_time:
        return
    if results.period:
        yield from _on_period(results)
        return
    if results.no_periodic_r0 and not results.has_placeholders:
        return
    yield (
        "The model changes in time. All results are for the rates held as they are at "
        f"t = {results.t:g}; --at T chooses another instant."
    )
    if results.no_periodic_r0:
        yield f"The periodic R0 is left out, since {reason_text(results.no_periodic_r0)}."
    if results.set_by_events:
        values = results.instant.values
        shown = [n if values[n].ndim else f"{n} = {values[n]:g}" for n in results.set_by_events]
        yield f"By then events have set {listed(shown, 20)}; formulas mean these values."
    definition = results.definition
    assigned = {a.target.name for event in definition.events for a in event.assignments}
    if assigned & definition.compartments.keys() and not results.free_state.event_lines:
        yield "Events that move individuals do not enter R0; the output Rt of a run includes them."


def _on_period(results: Results) -> Iterator[str]:
    period, definition = results.period, results.definition
    assert period is not None
    unit = definition.time_unit
    every = unit.removesuffix("s") if period.length == 1 else f"{period.length:g} {unit}"
    yield (
        f"The rates repeat every {every}. R0 is the periodic one, "
        f"on the periodic disease-free solution, which is shown at t = {period.begins:g}. The "
        "time-averaged number is no threshold."
    )
    yield (
        "A periodic model has no constant equilibria. For these, formulas, groups and "
        "thresholds, hold the rates at one instant with --at T."
    )
    if any(event.calendar for event in definition.events):
        yield (
            "For the periodic R0, a calendar year counts as 365 days and a calendar month as "
            "a twelfth of that."
        )
    if len(period.events) < len(definition.events):
        yield "Events set for particular times after t = 0 are left out of the periodic R0."


def _on_r0(results: Results) -> Iterator[str]:
    r0 = results.r0
    if not results.infected:
        if not results.structure.may_hide_infection:
            yield (
                "No infection was found, so there is no R0. If there is one, name the infected "
                "compartments with `infected ...` or mark its flow `as infection`."
            )
        return
    if results.no_next_generation:
        yield f"There is no R0: {reason_text(results.no_next_generation)}."
        return
    if results.has_placeholders:
        numbers = "Numbers" if r0.value is None else "Some numbers"
        lacking = listed([*results.missing_parameters, *results.unsized], 30)
        yield (
            f"{numbers} are left out, since there is no value for {lacking}. Formulas assume that "
            "the sizes in them are positive."
        )
    if r0.short_formula is not None:
        yield from _on_formula(results)
    elif r0.obstacle is Obstacle.TOO_LONG or not (results.period or results.indexed_formula):
        yield f"The formula for R0 is left out: {no_formula_text(results)}."
    if not results.has_placeholders and r0.value == 0:
        yield (
            "R0 is 0: at the disease-free state a first case infects no one. Larger numbers of "
            "cases still might."
        )


def _on_formula(results: Results) -> Iterator[str]:
    if results.r0.formula is None:
        yield (
            "In the formula, a name that ends in _0 is a disease-free size and one in _start "
            "an initial size."
        )
    if conditions := results.formulas.conditions:
        equations = " and ".join(map(_as_equation, conditions))
        yield f"The formulas hold while {equations}, as at these values."


def _as_equation(zero: Formula) -> str:
    """Writes b - mu as b = mu."""
    subtracted = [-term for term in zero.as_ordered_terms() if term.could_extract_minus_sign()]
    right = sympy.Add(*subtracted)
    return f"{formula_text(zero + right)} = {formula_text(right)}"


def _on_disease_free(results: Results) -> Iterator[str]:
    if flows := results.importing_flows:
        routes = listed(route_text(flow.origin or flow, results.definition) for flow in flows)
        yield (
            f"There is importation ({routes}): infection goes on with nobody infected, so no "
            "disease-free equilibrium exists. R0 is computed without importation, and R0 < 1 does "
            "not mean elimination."
        )
    if results.period:
        return
    found = results.free_state
    if results.next_generation:
        outcome = "R0 is evaluated at its initial population, and is no threshold for the long run."
    else:
        outcome = "The state shown has its initial population."
    for members, fate in found.unsettled[:_MOST_POPULATIONS]:
        healthy = _states(results, members[~results.instant.infected[members]])
        yield (
            f"Without infection the population of {healthy} {FATES[fate]}, so it has no "
            f"disease-free equilibrium with individuals in it. {outcome}"
        )
    if found.event_lines:
        yield (
            f"Even with nobody infected, the event on line {listed(map(str, found.event_lines))} "
            "fires. The disease-free state and all that follows from it, formulas included, are "
            "as that leaves them."
        )
    if found.is_on_a_switch:
        yield (
            "The disease-free state lies on a switch, as at a target that has been reached. The "
            "rates have no derivative there, so it has no eigenvalues."
        )


def _on_start(results: Results) -> Iterator[str]:
    """How the state at which R0 is evaluated depends on the initial one."""
    if results.next_generation is None:
        return
    found, r0 = results.free_state, results.r0
    if r0.at_start is not None and not results.period:
        effective = f"In the initial state the effective number is {r0.at_start:.4g}."
        moved = _counted_elsewhere(results)
        if found.emptied.any():
            emptied = _states(results, np.flatnonzero(found.emptied))
            yield (
                f"Even without infection {emptied} empties, and R0 belongs to that final state. "
                f"{effective}"
            )
        elif found.laws.members[found.counted_in[moved]].any():
            yield (
                f"R0 counts those who start in {_states(results, moved)} as susceptible, in "
                f"{_states(results, found.counted_in[moved])}. {effective}"
            )
    is_continuum = results.disease_free.is_equilibrium and found.is_one_of_many
    if is_continuum and not results.has_placeholders:
        note = "The disease-free state is one of a continuum, picked by the initial sizes."
        if r0.value is not None and r0.value < 1:
            note += " Infection fades near it, but the state does not return."
        yield note
    if results.other_disease_free and not found.unsettled:
        yield (
            "There are several disease-free states. R0 belongs to the first, which is stable "
            "while there is no infection."
        )


def _counted_elsewhere(results: Results) -> np.ndarray:
    """The states whose initial occupants R0 counts in another, where that is worth saying."""
    found, instant = results.free_state, results.instant
    initial = instant.values.initial_state
    is_moved = (found.counted_in >= 0) & (found.counted_in != np.arange(len(initial)))
    is_many = initial > _NOTEWORTHY_SHARE * found.start[found.counted_in]
    # Returning the first cases is no news, unless there was a choice of where to.
    had_choice = instant.at_risk.sum() > len(set(found.counted_in[is_moved]))
    return np.flatnonzero(is_moved & is_many & (~instant.infected | had_choice))


def _on_equilibria(results: Results) -> Iterator[str]:
    if results.is_periodic:
        return
    if not results.infected:
        if not results.has_placeholders and not results.other_free_search.is_complete:
            yield (
                "The equilibria listed are not known to be all; they may form a continuum, or "
                "were found by a search."
            )
        return
    yield from _on_completeness(results)
    if results.importing_flows and not results.has_placeholders:
        for number, state in enumerate(results.endemic_states, start=1):
            if not results.transmits_at(state):
                several = len(results.endemic) > 1
                label = f"endemic equilibrium {number}" if several else "the endemic equilibrium"
                yield f"At {label} nothing is transmitted: all its infected are imported."
    yield from _on_elimination(results)
    if results.has_placeholders:
        return
    states = [each.state for each in (results.disease_free, *results.endemic)]
    if counting := [name for state in states for name, size in state.items() if size is None]:
        yield f"{listed(counting)} only counts and keeps growing, so is left out of the equilibria."
    lacks_eigenvalues = any(
        each.stability == "undecided" and not len(each.eigenvalues) for each in results.endemic
    )
    if lacks_eigenvalues and not results.structure.is_written_out:
        yield (
            "Stability is undecided where the model is too large for all its eigenvalues to be "
            "computed."
        )


def _on_completeness(results: Results) -> Iterator[str]:
    search = results.endemic_search
    if search.has_continuum:
        yield "The endemic equilibria form a continuum, which is not listed."
    elif results.endemic_is_complete:
        return
    elif results.has_placeholders:
        yield (
            "An endemic formula holds where all its sizes are positive. Without values the "
            "list is not known to be complete."
        )
    elif search.emptied is None:
        yield (
            "The endemic equilibria were found by a numerical search, so the list is not known "
            "to be complete."
        )


def _on_elimination(results: Results) -> Iterator[str]:
    r0 = results.r0.value
    if r0 is None:
        return
    has_stable_endemic = any(each.stability == "stable" for each in results.endemic)
    if r0 < 1 and has_stable_endemic and not results.importing_flows:
        yield (
            "A stable endemic equilibrium exists although R0 < 1, so R0 < 1 does not mean "
            "elimination."
        )
    elif name := backward_parameter(results):
        yield (
            f"The bifurcation at R0 = 1 is backward (in {name}), so bringing R0 just below 1 "
            "would not eliminate an established infection. `compartml bifurcate` shows how far "
            "below it must go."
        )


def _on_parameters(results: Results) -> Iterator[str]:
    indices, thresholds = results.index_figures, results.threshold_figures
    if indices.unbalancing:
        yield (
            f"Changing {listed(indices.unbalancing)} alone would unbalance births and deaths; "
            "the index holds the population fixed."
        )
    if indices.breaking_the_cycle:
        yield (
            f"There is no sensitivity index for {listed(indices.breaking_the_cycle)}: a change in "
            "one alone would unbalance births and deaths, and leave no disease-free cycle."
        )
    if indices.at_a_corner:
        yield (
            f"There is no sensitivity index for {listed(indices.at_a_corner)}: R0 has a corner or "
            "a jump there."
        )
    for what, figures in (("sensitivity index", indices), ("value at which R0 = 1", thresholds)):
        if figures.unconfirmed:
            yield (
                f"The {what} is withheld for {listed(figures.unconfirmed)}: a new analysis at the "
                "changed value did not confirm it."
            )
        if figures.not_tried:
            yield (
                f"The model is too large to find the {what} for every parameter, so it is left "
                f"out for {listed(figures.not_tried)}."
            )
