"""What a reader must know before quoting an analysis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import sympy

from compartml.analysis.bifurcation.direction import backward_parameter
from compartml.analysis.dynamics.timing import varies_in_time
from compartml.analysis.formulas.algebra import Formula
from compartml.analysis.r0.next_generation import infection_rates
from compartml.analysis.results import Results
from compartml.notation.flows import route_text
from compartml.notation.formulas import formula_text
from compartml.report.formula_notes import on_formulas, on_lists


def notes(results: Results) -> list[str]:
    writers = (
        _on_time,
        _on_r0,
        on_formulas,
        _on_disease_free,
        _on_equilibria,
        on_lists,
        _on_parameters,
    )
    return [note for write in writers for note in write(results)]


def listed(names: Iterable[str], most: int = 8) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _compartments(results: Results, members: np.ndarray) -> str:
    return listed(results._names[at] for at in members)


def _on_time(results: Results) -> Iterator[str]:
    study = results._study
    if not varies_in_time(study.declared):
        return
    if study.cycle:
        period = study.cycle.period
        yield (
            f"The rates repeat every {period.length:g} {study.definition.time_unit}. R0 is the "
            "periodic one, on "
            f"the periodic disease-free solution, which is shown at t = {period.begins:g}. The "
            "time-averaged "
            "number is no threshold."
        )
        yield (
            "A periodic model has no constant equilibria. For these, formulas, groups and "
            "thresholds, hold the rates at one instant with --at T."
        )
        if any(event.calendar for event in study.definition.events):
            yield (
                "For the periodic R0, a calendar year counts as 365 days and a calendar month as "
                "a twelfth of that."
            )
        if len(period.events) < len(study.definition.events):
            yield "Events set for particular times after t = 0 are left out of the periodic R0."
        return
    if study.no_cycle_reason and not study.has_placeholders:
        return
    yield (
        "The model changes in time. All results are for the rates held as they are at t = "
        f"{study.t:g}; --at T chooses another instant."
    )
    if study.no_cycle_reason:
        yield f"The periodic R0 is left out, since {study.no_cycle_reason}."
    if study.set_by_events:
        values = study.instant.values
        shown = (
            f"{name} = {values[name]:g}" if not values[name].ndim else name
            for name in study.set_by_events
        )
        yield f"By then events have set {listed(shown, 20)}; formulas mean these values."
    compartments = study.definition.compartments
    if not study.free_state.event_lines and any(
        a.target.name in compartments
        for event in study.definition.events
        for a in event.assignments
    ):
        yield "Events that move individuals do not enter R0; the output Rt of a run includes them."


def _on_r0(results: Results) -> Iterator[str]:
    study, r0 = results._study, results.r0
    if study.linear is None and study.structure.may_hide_infection:
        return
    if study.linear is None:
        yield (
            "No infection was found, so there is no R0. If there is one, name the infected "
            "compartments with `infected ...` or mark its flow `as infection`."
        )
        return
    if study.no_r0_reason:
        yield f"There is no R0: {study.no_r0_reason}."
        return
    if study.has_placeholders:
        yield (
            f"{'Some numbers are' if r0.value is not None else 'Numbers are'} left out, since "
            f"there is no value for {listed([*study.missing, *study.unsized], 30)}. Formulas "
            "assume that the sizes in them are positive."
        )
    if r0.short_formula is None and not study.cycle and results._indexed is None:
        yield f"The formula for R0 is left out: {r0.formula_reason}."
    elif r0.short_formula is not None and r0.formula is None:
        yield (
            "In the formula, a name that ends in _0 is a disease-free size and one in _start "
            "an initial size."
        )
    if r0.short_formula is not None and (conditions := results._formulas.conditions):
        yield (
            f"The formulas hold while {' and '.join(_as_equation(c) for c in conditions)}, as "
            "at these values."
        )
    if study.r0 == 0 and not study.has_placeholders:
        yield (
            "R0 is 0: at the disease-free state a first case infects no one. Larger numbers of "
            "cases still might."
        )


def _as_equation(condition: Formula) -> str:
    subtracted = [-term for term in condition.as_ordered_terms() if term.could_extract_minus_sign()]
    return f"{formula_text(condition + sum(subtracted))} = {formula_text(sympy.Add(*subtracted))}"


def _on_disease_free(results: Results) -> Iterator[str]:
    study, r0 = results._study, results.r0
    found, instant = study.free_state, study.instant
    if instant.importing_flows:
        flows = (study.structure.model.flows[at] for at in instant.importing_flows)
        routes = listed(route_text(flow.origin or flow, study.definition) for flow in flows)
        yield (
            f"There is importation ({routes}): infection goes on with nobody infected, so no "
            "disease-free "
            "equilibrium exists. R0 is computed without importation, and R0 < 1 does not mean "
            "elimination."
        )
    for members, fate in () if study.cycle else found.unsettled[:3]:
        verb = "R0 is evaluated at" if study.system else "The state shown has"
        yield (
            "Without infection the population of "
            f"{_compartments(results, members[~instant.infected[members]])} {fate.value}, so "
            f"it has no disease-free equilibrium with individuals in it. {verb} its initial "
            "population" + (", and is no threshold for the long run." if study.system else ".")
        )
    if found.event_lines and not study.cycle:
        lines = listed(map(str, found.event_lines))
        yield (
            f"Even with nobody infected, the event on line {lines} fires. The disease-free state "
            "and all that follows from it, formulas included, are as that leaves them."
        )
    if found.is_on_a_switch and not study.cycle:
        yield (
            "The disease-free state lies on a switch, as at a target that has been reached. The "
            "rates have no derivative there, so it has no eigenvalues."
        )
    if study.system is None:
        return
    start = instant.values.initial_state
    exposed = instant.exposed
    is_moved = (found.counted_in >= 0) & (found.counted_in != np.arange(len(start)))
    # Returning a few first cases is no news, unless there was a choice of where to.
    is_news = ~instant.infected | (exposed.sum() > len(set(found.counted_in[is_moved])))
    moved = np.flatnonzero(is_moved & is_news & (start > 1e-3 * found.start[found.counted_in]))
    if r0.at_start is not None and not study.cycle:
        effective = f"In the initial state the effective number is {r0.at_start:.4g}."
        if found.emptied.any():
            emptied = _compartments(results, np.flatnonzero(found.emptied))
            yield (
                f"Even without infection {emptied} empties, and R0 belongs to that final state. "
                f"{effective}"
            )
        elif len(moved) and found.laws.members[found.counted_in[moved]].any():
            people, susceptible = (
                _compartments(results, at) for at in (moved, found.counted_in[moved])
            )
            yield (
                f"R0 counts those who start in {people} as susceptible, in {susceptible}. "
                f"{effective}"
            )
    if results.disease_free.is_equilibrium and found.is_one_of_many and not study.has_placeholders:
        fading = (
            " Infection fades near it, but the state does not return."
            if r0.value is not None and r0.value < 1
            else ""
        )
        yield f"The disease-free state is one of a continuum, picked by the initial sizes.{fading}"
    if results.other_disease_free and not found.unsettled:
        yield (
            "There are several disease-free states. R0 belongs to the first, which is stable "
            "while there is no infection."
        )


def _on_equilibria(results: Results) -> Iterator[str]:
    study = results._study
    if results._is_periodic or study.linear is None:
        if (
            not results._is_periodic
            and not study.has_placeholders
            and not results._others.is_complete
        ):
            yield (
                "The equilibria listed are not known to be all; they may form a continuum, or "
                "were found by a search."
            )
        return
    if results._endemic.has_continuum:
        yield "The endemic equilibria form a continuum, which is not listed."
    elif study.has_placeholders and not results.endemic_is_complete:
        yield (
            "An endemic formula holds where all its sizes are positive. Without values the "
            "list is not known to be complete."
        )
    elif not results.endemic_is_complete and results._endemic.emptied is None:
        yield (
            "The endemic equilibria were found by a numerical search, so the list is not known "
            "to be complete."
        )
    field = study.instant.isolated
    infects = infection_rates(field, study.structure.roles)
    for at, state in enumerate(results._endemic_states if study.instant.importing_flows else ()):
        if not field.rates(state)[infects].any() and not study.has_placeholders:
            label = (
                f"endemic equilibrium {at + 1}"
                if len(results.endemic) > 1
                else "the endemic equilibrium"
            )
            yield f"At {label} nothing is transmitted: all its infected are imported."
    r0 = results.r0.value
    if (
        r0 is not None
        and r0 < 1
        and not study.instant.importing_flows
        and any(e.stability == "stable" for e in results.endemic)
    ):
        yield (
            "A stable endemic equilibrium exists although R0 < 1, so R0 < 1 does not mean "
            "elimination."
        )
    elif r0 is not None and (name := backward_parameter(results)):
        yield (
            f"The bifurcation at R0 = 1 is backward (in {name}), so bringing R0 just below 1 "
            "would not eliminate an established infection. `compartml bifurcate` shows how far "
            "below it must go."
        )
    states = [results.disease_free, *results.endemic]
    counting = [name for each in states for name, size in each.state.items() if size is None]
    if counting and not study.has_placeholders:
        yield f"{listed(counting)} only counts and keeps growing, so is left out of the equilibria."
    is_open = any(
        e.is_equilibrium and e.stability == "undecided" and not len(e.eigenvalues)
        for e in results.endemic
    )
    if is_open and not study.structure.is_written_out and not study.has_placeholders:
        yield (
            "Stability is undecided where the model is too large for all its eigenvalues to be "
            "computed."
        )


def _on_parameters(results: Results) -> Iterator[str]:
    indices, thresholds = results._responses.sensitivities, results._responses.thresholds
    if indices.unbalancing:
        yield (
            f"Changing {listed(indices.unbalancing)} alone would unbalance births and deaths; "
            "the index holds the population fixed."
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
