"""An analysis for a terminal: the answer first, and the matrices only on request."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from compartml.analysis import ConservedTotal, Equilibrium, Results
from compartml.notation.expressions import SpecNotation
from compartml.notation.formulas import formula_text
from compartml.report import layout
from compartml.report.analysis_notes import listed, no_r0_text, notes
from compartml.report.layout import items, number, reproduction_number, table, wrapped
from compartml.report.model_text import equation_lines
from compartml.report.summaries import labelled_equilibria, parameter_rows, state_rows, total_text
from compartml.report.why import on_contagions, why

_SCREEN = 44
_MOST_PARAMETERS, _MOST_GROUPS, _MOST_IN_A_MATRIX = 10, 8, 40
_MOST_EQUILIBRIA, _LABEL = 4, 16


def analysis_text(results: Results, heading: str, full: bool, explains: bool) -> str:
    sections = [
        wrapped(heading),
        list(_answer(results)),
        [line for sentence in on_contagions(results) for line in _indented(sentence)],
        list(_structure(results)),
        layout.side_by_side(_equilibria(results, full), _parameters(results, full)),
        _groups(results, full),
        list(_invasions(results))[: None if full or len(results.invasion) <= _MOST_GROUPS else 0],
    ]
    remarks = [line for note in notes(results) for line in wrapped(note, "  - ")]
    ending = [["Notes", *remarks] if remarks else []]
    if explains:
        ending.append(
            ["Why", *(line for reason in why(results) for line in wrapped(reason, "  - "))]
        )
    written = equation_lines(results.definition)
    extras = {
        "closed forms": _closed_forms(results),
        "equations": iter(
            ["Equations", *(line for e in written for line in wrapped(e, "  ", "      "))]
        ),
    }
    left_out = []
    for name, lines in extras.items():
        room = _SCREEN - 1 - sum(len(section) + 1 for section in sections + ending if section)
        # A closed form is not worked out unless there is room for it.
        extra = list(lines if full else itertools.islice(lines, max(room + 1, 0)))
        if full or len(extra) <= room:
            sections.append(extra)
        else:
            left_out.append(name)
    if full:
        sections += _matrices(results)
    else:
        ending.append(
            [f"--full adds the {', '.join([*left_out, 'matrices'])} and all eigenvalues."]
        )
    blocks = ("\n".join(section) for section in sections + ending if section)
    return layout.printable("\n\n".join(blocks))


def _indented(sentence: str) -> list[str]:
    """The sentences between the first and the last are the items of a list."""
    is_item = sentence.startswith("infected ")
    return wrapped(sentence, "  ", "      ") if is_item else wrapped(sentence)


def _answer(results: Results) -> Iterator[str]:
    r0, definition = results.r0, results.definition
    unit = definition.time_unit
    sides = [] if r0.value is None else [reproduction_number(r0.value)]
    sides += [] if r0.short_formula in (None, 0) else [formula_text(r0.short_formula)]
    if not sides:
        yield from wrapped(f"No R0: {no_r0_text(results)}.")
    for at, side in enumerate(sides):
        yield from wrapped(side, "   = " if at else "R0 = ", "       ")
    if r0.abbreviations:
        yield from items(
            [f"{s} = {formula_text(f)}" for s, f in r0.abbreviations.items()], "     where "
        )
    if r0.short_formula is None and (entry := results.indexed_formula):
        write = SpecNotation(definition)
        variables = ", ".join(variable.name for variable in entry.rows + entry.columns)
        yield from wrapped(
            f"the spectral radius of K[{variables}] = {write(entry.value)}, at the disease-free "
            "state",
            "   = ",
            "       ",
        )
    sentences = []
    if results.free_state.emptied.any() and r0.at_start is not None and not r0.period:
        sentences.append(
            "That is for the long run. At the start the effective number is "
            f"{reproduction_number(r0.at_start)}; see the notes."
        )
    if r0.time_averaged is not None:
        sentences.append(
            "With the rates averaged over time it would be "
            f"{reproduction_number(r0.time_averaged)}."
        )
    if r0.full_cycle and r0.generations_per_cycle > 1:
        averaged = r0.time_averaged_full_cycle
        sentences.append(
            f"Over the full cycle of {r0.generations_per_cycle} generations, "
            f"R0^{r0.generations_per_cycle} = {r0.full_cycle:.6g}"
            + (f" (time-averaged {averaged:.6g})." if averaged else ".")
        )
    if rate := results.growth_rate:
        change, time = ("grow", "doubling") if rate > 0 else ("fade", "halving")
        sentences.append(
            f"A few cases {change} at {number(abs(rate), 4)} per {unit[:-1]}: {time} time "
            f"{number(np.log(2) / abs(rate), 4)} {unit}."
        )
    yield from (line for sentence in sentences for line in wrapped(sentence))


def _structure(results: Results) -> Iterator[str]:
    definition = results.definition
    infected = set(results.infected)
    names = []
    for compartment in definition.compartments.values():
        own = [name for name in compartment.entry_names if name in infected]
        is_whole = compartment.indices and len(own) == compartment.size
        names += (
            [f"{compartment.name}[{', '.join(i.name for i in compartment.indices)}]"]
            if is_whole
            else own
        )
    yield from items(names, "Infected".ljust(_LABEL))
    for at, flow in enumerate(results.new_infections):
        yield from wrapped(flow, ("" if at else "New infections").ljust(_LABEL), " " * (_LABEL + 4))
    # Weighted totals are true but rarely meant; the JSON has them.
    totals = [total for total in results.conserved if set(total.weights.values()) == {1}]
    shown = [_total(total) for total in totals[: 1 if len(totals) > 3 else 3]]
    yield from items(
        shown + [f"and {len(totals) - 1} more totals"] * (len(totals) > 3),
        "Conserved".ljust(_LABEL),
    )


def _total(total: ConservedTotal) -> str:
    return total_text(total) + ("" if total.total is None else f" = {number(total.total, 10)}")


def _equilibria(results: Results, full: bool) -> list[str]:
    labelled = labelled_equilibria(results)
    if results.has_placeholders:
        return []
    first = sorted(
        labelled,
        key=lambda label: (
            labelled[label] is not results.disease_free,
            labelled[label].stability != "stable",
        ),
    )
    hidden = [] if full else first[_MOST_EQUILIBRIA:]
    labelled = {label: each for label, each in labelled.items() if label not in hidden}
    rows = [
        ["Equilibria", *labelled],
        ["", *(e.stability if e.is_equilibrium else "(see notes)" for e in labelled.values())],
    ]
    rows += [
        [f"  {name}", *map(number, sizes)]
        for name, sizes in state_rows(results, list(labelled.values()), full)
    ]
    leading = [
        layout.complex_number(e.eigenvalues[0], 3) if len(e.eigenvalues) else "-"
        for e in labelled.values()
    ]
    rows += [["  top eigenvalue", *leading]] if set(leading) != {"-"} else []
    lines = table(rows, indent="") + [f"  and {len(hidden)} more equilibria"] * bool(hidden)
    if results.infected and not results.is_periodic:
        if results.endemic_is_complete:
            lines.append(f"There is no {'other ' * bool(results.endemic)}endemic equilibrium.")
        elif not results.endemic:
            lines.append("No endemic equilibrium was found.")
    return lines


def _parameters(results: Results, full: bool) -> list[str]:
    if results.has_placeholders:
        indices, thresholds = results.formulas.sensitivities, results.formulas.thresholds
        rows = [
            [
                f"  {name}",
                formula_text(index),
                formula_text(thresholds[name]) if name in thresholds else "-",
            ]
            for name, index in indices.items()
        ]
        return (
            table([["Sensitivity", "index", "R0 = 1 at"], *rows], left=3, indent="") if rows else []
        )
    rows = [
        [f"  {name}", value, f"{index:+.4g}" if index else "0", threshold]
        for name, value, index, threshold in parameter_rows(results)
    ]
    # Single entries of arrays would crowd out the rest.
    shown = (
        rows
        if full or len(rows) <= _MOST_PARAMETERS
        else [row for row in rows if "[" not in row[0]][:_MOST_PARAMETERS]
    )
    grid = [
        row[: 4 if results.thresholds else 3]
        for row in [["Sensitivity", "value", "index", "R0 = 1 at"], *shown]
    ]
    more = [f"  and {len(rows) - len(shown)} more"] * (len(shown) < len(rows))
    return [*table(grid, indent=""), *more] if rows else []


def _closed_forms(results: Results) -> Iterator[str]:
    for label, equilibrium in labelled_equilibria(results).items():
        shown = {name: f for name, f in equilibrium.formulas.items() if f != 0}
        if any(not f.is_number for f in shown.values()) or (shown and results.has_placeholders):
            first = label.capitalize().ljust(_LABEL - 1) + " "
            yield from items([f"{name} = {formula_text(f)}" for name, f in shown.items()], first)
            if equilibrium.conditions and equilibrium is not results.disease_free:
                yield from items(
                    [f"{formula_text(c)} = 0" for c in equilibrium.conditions],
                    " " * _LABEL + "while ",
                )


def _groups(results: Results, full: bool) -> list[str]:
    def percent(share: float | None) -> str:
        return "-" if share is None else f"{share:.1%}"

    groups = results.groups
    if not any(group.index for group in groups) and not full:
        return []
    if not full and len(groups) > _MOST_GROUPS:
        groups = sorted(groups, key=lambda group: -round(group.share_of_transmission or 0, 9))[
            :_MOST_GROUPS
        ]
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
    head = ["Groups", "get infected", "transmit", "type number", "to prevent, alone"]
    more = [f"  and {len(results.groups) - len(groups)} more"] * (len(groups) < len(results.groups))
    return [*table([head, *rows], indent=""), *more] if rows else []


def _invasions(results: Results) -> Iterator[str]:
    for at, each in enumerate(results.invasion):
        outcome = "it can invade" if each.value > 1 else "it cannot invade"
        text = (
            f"{listed(each.invader, 4)} into {listed(each.resident, 4)} (endemic "
            f"{each.equilibrium + 1}): {reproduction_number(each.value)}, {outcome}"
        )
        yield from wrapped(text, ("" if at else "Invasion").ljust(_LABEL))


def _matrices(results: Results) -> list[list[str]]:
    names, infected, numbers = results.state_names, results.infected, results.matrices_in_numbers
    averaged = ", averaged over a period" if results.r0.period else ""
    sections = []
    for title, key, formula in (
        ("F", "F", results.F),
        ("V", "V", results.V),
        ("K = F V^-1", "K", results.formulas.next_generation),
    ):
        sections += [
            _matrix(title, infected, formula),
            _matrix(f"{title}, in numbers{averaged}", infected, numbers.get(key)),
        ]
    sections.append(_matrix("Jacobian", names, results.formulas.jacobian))
    sections.append(_matrix("Jacobian, disease-free", names, results.formulas.free_jacobian))
    sections.append(
        items([f"{s} = {formula_text(f)}" for s, f in results.abbreviations.items()], "where ")
    )
    for label, equilibrium in labelled_equilibria(results).items():
        if len(names) <= _MOST_IN_A_MATRIX:
            sections.append(_matrix(f"Jacobian, {label}, in numbers", names, equilibrium.jacobian))
        sections.append(_eigenvalues(label, equilibrium))
    if len(names) > _MOST_IN_A_MATRIX:
        sections.append(
            [f"Matrices with over {_MOST_IN_A_MATRIX} rows are not printed; Python gives them."]
        )
    return sections


def _eigenvalues(label: str, equilibrium: Equilibrium) -> list[str]:
    values = [
        layout.complex_number(value, 6) for value in equilibrium.eigenvalues if value.imag >= 0
    ]
    return (
        [f"Eigenvalues, {label}", *items(values[:60] + ["..."] * (len(values) > 60), "  ")]
        if values
        else []
    )


def _matrix(title: str, names: list[str], matrix: Any) -> list[str]:
    """As a grid if that fits, else as a list of the entries that are not zero."""
    if matrix is None or len(names) > _MOST_IN_A_MATRIX:
        return []
    write = number if isinstance(matrix, np.ndarray) else formula_text
    cells = [[write(entry) for entry in row] for row in matrix.tolist()]
    grid = table([["", *names], *([name, *row] for name, row in zip(names, cells, strict=True))])
    if max(map(len, grid)) <= layout.WIDTH:
        return [title, *grid]
    entries = (
        (row, column, cells[i][j]) for i, row in enumerate(names) for j, column in enumerate(names)
    )
    return [
        f"{title} (row, column)",
        *(line for r, c, cell in entries if cell != "0" for line in wrapped(cell, f"  {r}, {c}: ")),
    ]
