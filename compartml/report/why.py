"""Says in words why each compartment counts as infected, and how the disease-free state arose."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from compartml.analysis import Evidence, OtherContagion, Results, Standing, standings
from compartml.model.definition import Definition
from compartml.report.analysis_notes import listed
from compartml.report.layout import number, reproduction_number
from compartml.report.reasons import FATES

# A size that changed by less than this share of itself has not moved.
_UNMOVED = 1e-9
_MOST_NAMES, _MOST_CONTAGIONS = 30, 12

_STANDINGS = {
    Standing.TRANSMITS: "infected. New infections need it.",
    Standing.LEADS_TO_TRANSMISSION: (
        "infected. It causes no infection itself, but leads to a compartment that does."
    ),
    Standing.ARRIVES_INFECTED: (
        "infected. Only importation fills it, and it leads to a compartment that transmits."
    ),
    Standing.ONLY_DECLARED: (
        "infected, because the spec says so. It leads to no transmission, so R0 is the same."
    ),
    Standing.SUSCEPTIBLE: "not infected. Infection acts on it, and it does not need infection.",
    Standing.OTHER_CONTAGION: (
        "not infected. It reproduces too, but the evidence that it is the disease is weaker."
    ),
    Standing.DOWNSTREAM: (
        "not infected. Only infection fills it, but it leads to no transmission without a new "
        "infection."
    ),
    Standing.PRESENT_WITHOUT_INFECTION: "not infected. It takes no part in the chain of infection.",
}
_EVIDENCE = {
    Evidence.TRANSFER: "by contact with {at_risk}, whose members it takes over",
    Evidence.REMAINDER: "by contact with what is left of a total, as in beta*(1 - i)*i",
    Evidence.CONSUMPTION: "by contact with {at_risk}, which it uses up",
    Evidence.MEETING: "by contact with {at_risk}",
    Evidence.CROWDED: "by growth that slows as it spreads",
    Evidence.INHERITED: "only by being passed on at birth",
}


def _compact(names: Collection[str], definition: Definition) -> list[str]:
    """With a compartment in place of its entries, where they are all there."""
    found = []
    for compartment in definition.compartments.values():
        own = [name for name in compartment.entry_names if name in names]
        is_whole = compartment.name in names or len(own) == compartment.size
        found += [compartment.name] if is_whole else own
    return found


def on_contagions(results: Results) -> Iterator[str]:
    """What to say beside R0, if something else could be the disease. Then a line for each."""
    others, definition = results.other_contagions, results.definition
    if not others:
        return
    if len(results.roles.disease) > 1:
        yield (
            "Several things spread by contact, and R0 is the largest of their numbers. If only one "
            "is the disease, add its line to the spec:"
        )
    else:
        yield (
            "Something else spreads by contact too. If that is the disease, add its line to the "
            "spec:"
        )
    for other in others[:_MOST_CONTAGIONS]:
        names = listed(_compact(other.infected, definition), _MOST_NAMES)
        yield f"infected {names}{_numbers(other, results.has_placeholders)}"
    if len(others) > _MOST_CONTAGIONS:
        yield f"There are {len(others) - _MOST_CONTAGIONS} more."


def _numbers(other: OtherContagion, lacks_values: bool) -> str:
    if lacks_values:
        return ""
    own = "no R0" if other.r0 is None else f"R0 = {reproduction_number(other.r0)}"
    if other.r0_alone is None or (other.r0 is not None and np.isclose(other.r0, other.r0_alone)):
        return f"  # gives {own}"
    alone = reproduction_number(other.r0_alone)
    return f"  # gives {own} with the rest established; on its own it has {alone}"


def why(results: Results) -> list[str]:
    return [*_on_disease(results), *_on_compartments(results), *_on_disease_free(results)]


def _on_disease(results: Results) -> Iterator[str]:
    roles, definition = results.roles, results.definition

    def names(members: Collection[str]) -> str:
        return listed(_compact(members, definition), _MOST_NAMES)

    if not roles.infected:
        yield (
            "No set of compartments stays empty once it is empty and also reproduces by contact "
            "or by inheritance, so nothing counts as infected."
        )
    elif roles.is_declared:
        yield f"The spec's `infected` line names {names(roles.infected)}."
    for contagion in roles.disease[:_MOST_CONTAGIONS]:
        apart = ", apart from what comes in from elsewhere" if contagion.supplies else ""
        routes = (route for route in contagion.routes if route.evidence == contagion.evidence)
        at_risk = {name for route in routes for name in route.at_risk}
        how = _EVIDENCE[contagion.evidence].format(at_risk=names(at_risk))
        yield (
            f"The set {{{names(contagion.members)}}} stays empty once it is empty{apart}. It "
            f"reproduces {how}."
        )


def _on_compartments(results: Results) -> Iterator[str]:
    found = standings(results.roles) if results.roles.infected else {}
    for standing, sentence in _STANDINGS.items():
        if names := {name for name, own in found.items() if own is standing}:
            yield f"{listed(_compact(names, results.definition), _MOST_NAMES)}: {sentence}"


def _on_disease_free(results: Results) -> Iterator[str]:
    if not results.roles.infected:
        return
    found, initial = results.free_state, results.instant.values.initial_state

    def names(positions: np.ndarray) -> str:
        return listed(_compact({results.state_names[at] for at in positions}, results.definition))

    filled = (initial > 0) & (found.counted_in != np.arange(len(initial)))
    moved, dropped = (
        np.flatnonzero(filled & side) for side in (found.counted_in >= 0, found.counted_in < 0)
    )
    steps = ["The search for the disease-free state begins with the initial sizes"]
    if len(moved):
        steps.append(f"with those in {names(moved)} counted in {names(found.counted_in[moved])}")
    if len(dropped):
        steps.append(f"with {names(dropped)} emptied")
    yield ", ".join(steps) + "."
    if results.instant.importing_flows:
        yield "Importation is switched off."
    for members, fate in () if results.period else found.unsettled[:3]:
        healthy = members[~results.instant.infected[members]]
        yield f"The population of {names(healthy)} {FATES[fate]}, so it is kept as it starts."
    if found.was_nudged:
        yield "The first state of rest was unstable even without infection, so it was nudged."
    if results.period:
        yield "From there the model runs with nobody infected until each period repeats the last."
        return
    if found.event_lines:
        yield f"On the way, the event on line {listed(map(str, found.event_lines))} fires."
    if results.has_placeholders:
        yield "From there the model runs to rest with nobody infected, keeping its totals."
        return
    occupied = np.flatnonzero(found.state * ~results.instant.counters)
    sizes = listed(f"{results.state_names[at]} = {number(found.state[at])}" for at in occupied)
    if np.allclose(found.state, found.start, rtol=_UNMOVED, atol=0):
        yield f"That is the state used: {sizes or 'every compartment is empty'}."
    else:
        ending = ", where a switch holds it" if found.is_on_a_switch else ""
        yield (
            "From there the model runs to rest with nobody infected, keeping its totals. It ends "
            f"at {sizes or 'zero'}{ending}."
        )
    if results.next_generation is not None:
        yield (
            "R0 was then confirmed with the model's own rates: the state is at rest, infection "
            "stays absent from it, and a trace of infection grows exactly when R0 > 1."
        )
