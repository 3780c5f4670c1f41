"""An analysis for a terminal: the answer first, and the matrices only on request."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from compartml.analysis import ConservedTotal, Equilibrium, Group, Results
from compartml.notation.expressions import SpecNotation
from compartml.notation.formulas import formula_text
from compartml.report import layout
from compartml.report.analysis_matrices import matrix_sections
from compartml.report.analysis_notes import listed, no_r0_text, notes
from compartml.report.layout import items, number, reproduction_number, table, wrapped
from compartml.report.model_text import equation_lines
from compartml.report.paper_formulas import (
    Writer,
    closed_forms,
    part_lines,
    polynomial_lines,
    r0_sides,
    shown_polynomial,
)
from compartml.report.summaries import (
    defining_equations,
    labelled_equilibria,
    parameter_rows,
    stability_text,
    state_rows,
    total_text,
)
from compartml.report.why import on_contagions, why

# The lines of one screen. Closed forms and equations are printed only while they fit in it.
_SCREEN = 44
# How many of each are printed without --full.
_MOST_PARAMETERS, _MOST_GROUPS, _MOST_EQUILIBRIA, _MOST_TOTALS = 10, 8, 4, 3
_FEWEST_PARAMETERS = 6
# The width of a label such as "New infections".
_LABEL = 16
# Shares that agree to this many places keep their order in the spec.
_PLACES_OF_A_TIE = 9


def analysis_text(results: Results, heading: str, full: bool, explains: bool) -> str:
    sections = [
        wrapped(heading),
        _r0(results) + _about_r0(results),
        _contagions(results),
        _structure(results),
        _tables(results, full, _MOST_PARAMETERS),
        _groups(results, full),
    ]
    if full or len(results.invasion) <= _MOST_GROUPS:
        sections.append(list(_invasions(results)))
    ending = []
    if remarks := layout.bullets(notes(results)):
        ending.append(["Notes", *remarks])
    if explains:
        ending.append(["Why", *layout.bullets(why(results))])

    if not full:
        # The parts of R0 take their lines from the parameters that matter least.
        excess = sum(len(section) + 1 for section in sections + ending if section) - _SCREEN
        fewer = min(max(excess, 0), len(list(part_lines(results, Writer(results)))))
        sections[4] = _tables(results, full, max(_MOST_PARAMETERS - fewer, _FEWEST_PARAMETERS))

    extras = {"closed forms": _closed_forms(results)}
    if results.has_placeholders:
        # With no numbers, these are the answer, and are printed however long they are.
        sections[4:4] = [list(extras.pop("closed forms")), list(polynomial_lines(results))]
    elif shown_polynomial(results):
        extras["endemic polynomial"] = polynomial_lines(results)
    extras["equations"] = _equations(results)
    if full:
        sections += [list(lines) for lines in extras.values()]
        sections += matrix_sections(results)
    else:
        left_out = []
        for name, lines in extras.items():
            room = _SCREEN - 1 - sum(len(section) + 1 for section in sections + ending if section)
            # The lines are made on demand, so a closed form with no room is not worked out.
            first_lines = list(itertools.islice(lines, max(room + 1, 0)))
            if len(first_lines) <= room:
                sections.append(first_lines)
            else:
                left_out.append(name)
        left_out.append("matrices")
        ending.append([f"--full adds the {', '.join(left_out)} and all eigenvalues."])
    blocks = ["\n".join(section) for section in sections + ending if section]
    return layout.printable("\n\n".join(blocks))


def _tables(results: Results, full: bool, most_parameters: int) -> list[str]:
    parameters = _parameters(results, full, most_parameters)
    return layout.side_by_side(_equilibria(results, full), parameters)


def _contagions(results: Results) -> list[str]:
    lines = []
    for sentence in on_contagions(results):
        is_item_of_a_list = sentence.startswith("infected ")
        lines += wrapped(sentence, "  ", "      ") if is_item_of_a_list else wrapped(sentence)
    return lines


def _r0(results: Results) -> list[str]:
    """The number, and under it the formula."""
    r0, writer = results.r0, Writer(results)
    sides, lines = [], []
    if r0.value is not None:
        sides.append(reproduction_number(r0.value))
    sides += [writer.text(side) for side in r0_sides(results) if side != 0]
    if not sides:
        lines += wrapped(f"No R0: {no_r0_text(results)}.")
    for at, side in enumerate(sides):
        lines += wrapped(side, "   = " if at else "R0 = ", "       ")
    lines += part_lines(results, writer)
    lines += items(writer.equations(r0.abbreviations), "     where ")
    if r0.short_formula is None and (entry := results.indexed_formula):
        variables = ", ".join(variable.name for variable in entry.rows + entry.columns)
        formula = SpecNotation(results.definition)(entry.value)
        text = f"the spectral radius of K[{variables}] = {formula}, at the disease-free state"
        lines += wrapped(text, "   = ", "       ")
    return lines


def _about_r0(results: Results) -> list[str]:
    """Other numbers that a paper might call R0, and the growth rate."""
    r0, unit = results.r0, results.definition.time_unit
    lines = []
    if results.free_state.emptied.any() and r0.at_start is not None and not r0.period:
        lines += wrapped(
            "That is for the long run. At the start the effective number is "
            f"{reproduction_number(r0.at_start)}; see the notes."
        )
    if r0.time_averaged is not None:
        averaged = reproduction_number(r0.time_averaged)
        lines += wrapped(f"With the rates averaged over time it would be {averaged}.")
    if r0.full_cycle and r0.generations_per_cycle > 1:
        steps = r0.generations_per_cycle
        text = f"Over the full cycle of {steps} generations, R0^{steps} = {r0.full_cycle:.6g}"
        if r0.time_averaged_full_cycle:
            text += f" (time-averaged {r0.time_averaged_full_cycle:.6g})"
        lines += wrapped(f"{text}.")
    if rate := results.growth_rate:
        change, time = ("grow", "doubling") if rate > 0 else ("fade", "halving")
        lines += wrapped(
            f"A few cases {change} at {number(abs(rate), 4)} per {unit.removesuffix('s')}: "
            f"{time} time {number(np.log(2) / abs(rate), 4)} {unit}."
        )
    return lines


def _structure(results: Results) -> list[str]:
    lines = items(_infected_names(results), "Infected".ljust(_LABEL))
    for at, flow in enumerate(results.new_infections):
        label = "" if at else "New infections"
        lines += wrapped(flow, label.ljust(_LABEL), " " * (_LABEL + 4))
    # Weighted totals are true but rarely meant; the JSON has them.
    totals = [total for total in results.conserved if set(total.weights.values()) == {1}]
    if len(totals) > _MOST_TOTALS:
        shown = [_total(totals[0]), f"and {len(totals) - 1} more totals"]
    else:
        shown = [_total(total) for total in totals]
    return lines + items(shown, "Conserved".ljust(_LABEL))


def _infected_names(results: Results) -> list[str]:
    """A compartment that is infected in every stratum is named once, as I[age]."""
    infected = set(results.infected)
    names = []
    for compartment in results.definition.compartments.values():
        entries = [name for name in compartment.entry_names if name in infected]
        if compartment.indices and len(entries) == compartment.size:
            indices = ", ".join(index.name for index in compartment.indices)
            names.append(f"{compartment.name}[{indices}]")
        else:
            names += entries
    return names


def _total(total: ConservedTotal) -> str:
    if total.total is None:
        return total_text(total)
    return f"{total_text(total)} = {number(total.total, 10)}"


def _equilibria(results: Results, full: bool) -> list[str]:
    if results.has_placeholders:
        return []
    labelled = labelled_equilibria(results)

    def importance(label: str) -> tuple[bool, bool]:
        """The disease-free state sorts first, and then the stable ones."""
        return labelled[label] is not results.disease_free, labelled[label].stability != "stable"

    hidden = [] if full else sorted(labelled, key=importance)[_MOST_EQUILIBRIA:]
    labels = [label for label in labelled if label not in hidden]
    shown = [labelled[label] for label in labels]
    rows = [["Equilibria", *labels], ["", *map(stability_text, shown)]]
    for name, sizes in state_rows(results, shown, full):
        rows.append([f"  {name}", *map(number, sizes)])
    if any(len(each.eigenvalues) for each in shown):
        rows.append(["  top eigenvalue", *map(_top_eigenvalue, shown)])
    lines = table(rows, indent="")
    if hidden:
        lines.append(f"  and {len(hidden)} more equilibria")
    if results.infected and not results.is_periodic:
        if results.endemic_is_complete and results.endemic:
            lines.append("There is no other endemic equilibrium.")
        elif results.endemic_is_complete:
            lines.append("There is no endemic equilibrium.")
        elif not results.endemic:
            lines.append("No endemic equilibrium was found.")
    return lines


def _top_eigenvalue(equilibrium: Equilibrium) -> str:
    if len(equilibrium.eigenvalues) == 0:
        return "-"
    return layout.complex_number(equilibrium.eigenvalues[0], 3)


def _parameters(results: Results, full: bool, most: int) -> list[str]:
    if results.has_placeholders:
        return _sensitivity_formulas(results)
    rows = [
        [f"  {name}", value, f"{index:+.4g}" if index else "0", threshold]
        for name, value, index, threshold in parameter_rows(results)
    ]
    if not rows:
        return []
    shown = rows
    if not full and len(rows) > most:
        # Single entries of arrays, such as c[young], would crowd out the rest.
        shown = [row for row in rows if "[" not in row[0]][:most]
    grid = [["Sensitivity", "value", "index", "R0 = 1 at"], *shown]
    if not results.thresholds:
        grid = [row[:-1] for row in grid]
    lines = table(grid, indent="")
    if len(shown) < len(rows):
        lines.append(f"  and {len(rows) - len(shown)} more")
    return lines


def _sensitivity_formulas(results: Results) -> list[str]:
    indices, thresholds = results.formulas.sensitivities, results.formulas.thresholds
    if not indices:
        return []
    rows = [["Sensitivity", "index", "R0 = 1 at"]]
    for name, index in indices.items():
        threshold = formula_text(thresholds[name]) if name in thresholds else "-"
        rows.append([f"  {name}", formula_text(index), threshold])
    return table(rows, left=3, indent="")


def _equations(results: Results) -> Iterator[str]:
    yield "Equations"
    for equation in equation_lines(results.definition):
        yield from wrapped(equation, "  ", "      ")


def _closed_forms(results: Results) -> Iterator[str]:
    for label, equilibrium in labelled_equilibria(results).items():
        shown = closed_forms(results, equilibrium)
        if any(not f.is_number for f in shown.values()) or (shown and results.has_placeholders):
            first = label.capitalize().ljust(_LABEL - 1) + " "
            yield from items(defining_equations(shown), first)
            if equilibrium.conditions and equilibrium is not results.disease_free:
                yield from items(
                    [f"{formula_text(c)} = 0" for c in equilibrium.conditions],
                    " " * _LABEL + "while ",
                )


def _groups(results: Results, full: bool) -> list[str]:
    def percent(share: float | None) -> str:
        return "-" if share is None else f"{share:.1%}"

    def transmission(group: Group) -> float:
        return round(group.share_of_transmission or 0, _PLACES_OF_A_TIE)

    groups = results.groups
    if not any(group.index for group in groups) and not full:
        return []
    if not full and len(groups) > _MOST_GROUPS:
        groups = sorted(groups, key=transmission, reverse=True)[:_MOST_GROUPS]
    rows = [
        [
            f"  {group.index} {group.name}" if group.index else f"  {group.name}",
            percent(group.share_of_infections),
            percent(group.share_of_transmission),
            number(group.type_reproduction_number, 4),
            "not enough" if group.control_effort is None else percent(group.control_effort),
        ]
        for group in groups
    ]
    if not rows:
        return []
    head = ["Groups", "get infected", "transmit", "type number", "to prevent, alone"]
    lines = table([head, *rows], indent="")
    if len(groups) < len(results.groups):
        lines.append(f"  and {len(results.groups) - len(groups)} more")
    return lines


def _invasions(results: Results) -> Iterator[str]:
    for at, each in enumerate(results.invasion):
        outcome = "it can invade" if each.value > 1 else "it cannot invade"
        text = (
            f"{listed(each.invader, 4)} into {listed(each.resident, 4)} (endemic "
            f"{each.equilibrium + 1}): {reproduction_number(each.value)}, {outcome}"
        )
        yield from wrapped(text, ("" if at else "Invasion").ljust(_LABEL))
