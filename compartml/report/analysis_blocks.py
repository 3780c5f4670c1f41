"""The sections of an analysis, for a typeset document."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from compartml.analysis import Results
from compartml.notation.expressions import LatexNotation
from compartml.notation.formulas import formula_latex
from compartml.notation.latex import name_latex, number_latex
from compartml.report.analysis_notes import no_r0_text, notes
from compartml.report.blocks import (
    Aligned,
    Block,
    Code,
    Inline,
    Math,
    TableBlock,
    joined,
    paragraph,
    section,
)
from compartml.report.layout import reproduction_number
from compartml.report.model_text import equations_block
from compartml.report.paper_formulas import (
    R0,
    Writer,
    closed_forms,
    part_blocks,
    polynomial_blocks,
    r0_sides,
)
from compartml.report.summaries import (
    labelled_equilibria,
    parameter_rows,
    stability_text,
    state_rows,
    total_text,
)
from compartml.report.why import on_contagions, why
from compartml.symbolic.expressions import Formula, FormulaMatrix, size

# A larger matrix would not fit the page.
_MOST_IN_A_MATRIX = 16
# With more names and numbers across it, a matrix would be shrunk too far to read.
_WIDEST_MATRIX = 60
# Beyond this, and below its inverse, R0 is written with a power of ten.
_LARGEST_PLAIN = 1e4


def analysis_document(results: Results, explains: bool) -> list[Block]:
    definition = results.definition
    blocks: list[Block] = [paragraph(definition.citation)] if definition.citation else []
    blocks += section("Model", [equations_block(definition), *totals(results)])
    blocks += section("Reproduction number", reproduction(results))
    blocks += section("Equilibria", equilibria(results))
    blocks += section("Jacobian", jacobians(results))
    blocks += section("Sensitivity", sensitivity(results))
    blocks += section("Groups", groups(results))
    if explains:
        blocks += section("Why", map(paragraph, why(results)))
    blocks += section("Notes", map(paragraph, notes(results)))
    return blocks


def number(value: float | None, digits: int = 6) -> Inline:
    return "–" if value is None else Math(number_latex(value + 0.0, digits))


def _matrix(
    name: str, matrix: FormulaMatrix | np.ndarray | None, labels: list[str], writer: Writer
) -> list[Block]:
    """A matrix whose formulas would not fit the page is written entry by entry."""
    if matrix is None or matrix.shape[0] > _MOST_IN_A_MATRIX:
        return []
    if isinstance(matrix, np.ndarray):
        cells = [[number_latex(x + 0.0, 4) for x in row] for row in matrix.tolist()]
    else:
        cells = [list(map(writer.latex, row)) for row in matrix.tolist()]
        widths = [max(map(size, column)) + 1 for column in zip(*matrix.tolist(), strict=True)]
        if sum(widths) > _WIDEST_MATRIX:
            return _entries(name, cells, list(map(name_latex, labels)))
    rows = " \\\\\n".join(" & ".join(row) for row in cells)
    return [Math(f"{name} = \\begin{{pmatrix}}\n{rows}\n\\end{{pmatrix}}")]


def _entries(name: str, cells: list[list[str]], labels: list[str]) -> list[Block]:
    """One display for each row, so that a page can end between two."""
    blocks: list[Block] = [paragraph("The entries of ", Math(name), " that are not zero are")]
    for row_label, row in zip(labels, cells, strict=True):
        pairs = zip(labels, row, strict=True)
        entries = [(f"{name}({row_label}, {label})", cell) for label, cell in pairs if cell != "0"]
        if entries:
            blocks.append(Aligned(entries))
    return blocks


def totals(results: Results) -> Iterator[Block]:
    for total in results.conserved[:4]:
        members = Math(total_text(total, name_latex, r"\,", r"\dots"))
        level = [] if total.total is None else [", at ", number(total.total, 10)]
        yield paragraph("The total ", members, " is conserved", *level, ".")


def reproduction(results: Results) -> Iterator[Block]:
    """The answer, then its derivation."""
    r0, definition, writer = results.r0, results.definition, Writer(results)
    sides = list(map(writer.latex, r0_sides(results)))
    if r0.value is not None:
        is_plain = 1 / _LARGEST_PLAIN < r0.value < _LARGEST_PLAIN
        sides.append(reproduction_number(r0.value) if is_plain else number_latex(r0.value, 4))
    if sides:
        yield Math(" = ".join([R0, *sides]))
    else:
        yield paragraph(f"There is no R0: {no_r0_text(results)}.")
    yield from part_blocks(results, writer)
    yield from writer.where(r0.abbreviations)
    yield from map(paragraph, on_contagions(results))
    if entry := results.indexed_formula:
        rows, columns = (
            ",".join(name_latex(v.name) for v in side) for side in (entry.rows, entry.columns)
        )
        yield paragraph("At the disease-free state,")
        yield Math(
            rf"{R0} = \rho(K), \qquad K_{{{rows};\,{columns}}} = "
            rf"{LatexNotation(definition)(entry.value)}"
        )
    if r0.time_averaged is not None:
        yield paragraph(
            "With the rates averaged over time it would be ", number(r0.time_averaged, 4), "."
        )
    if r0.full_cycle and r0.generations_per_cycle > 1:
        power = Math(f"{R0}^{{{r0.generations_per_cycle}}} = {number_latex(r0.full_cycle)}")
        yield paragraph("Over the full cycle, ", power, ".")
    if results.growth_rate is not None:
        unit, time = definition.time_unit, results.doubling_time
        doubling = [", a doubling time of ", number(time, 4), f" {unit}"] if time else []
        yield paragraph(
            "The growth rate is ",
            number(results.growth_rate, 4),
            f" per {unit.removesuffix('s')}",
            *doubling,
            ".",
        )
    yield from _derivation(results, writer)


def _derivation(results: Results, writer: Writer) -> Iterator[Block]:
    """Who is infected, and the matrices F, V and F V^-1."""
    infected, definition = results.infected, results.definition
    if infected:
        names = [Math(name_latex(name)) for name in infected[:_MOST_IN_A_MATRIX]]
        yield paragraph(
            "The infected compartments are ",
            *joined(names),
            ", ..." if len(names) < len(infected) else ".",
        )
        yield paragraph(
            "The new infections are ", *joined(list(map(Code, results.new_infections)), "; "), "."
        )
    shown: set[Formula] = set()
    for name, key in (("F", "F"), ("V", "V"), ("F V^{-1}", "K")):
        formula = results.formulas.short_matrices.get(key)
        # Written out entry by entry, the formulas of a stratified model are too wide to read.
        numbers = results.matrices_in_numbers.get(key)
        if formula is None or (definition.indices and numbers is not None):
            yield from _matrix(name, numbers, infected, writer)
        elif len(infected) <= _MOST_IN_A_MATRIX:
            yield from _matrix(name, formula, infected, writer)
            shown |= formula.free_symbols
    yield from writer.where(_not_yet_defined(results, shown))


def _not_yet_defined(results: Results, symbols: set[Formula]) -> dict[Formula, Formula]:
    """The meanings of these symbols, but for those that stand under R0."""
    meanings = results.meanings_of(symbols).items()
    return {name: meaning for name, meaning in meanings if name not in results.r0.abbreviations}


def equilibria(results: Results) -> Iterator[Block]:
    labelled, writer = labelled_equilibria(results), Writer(results)
    if not results.has_placeholders:
        rows: list[list[Inline]] = [["", *map(stability_text, labelled.values())]]
        for name, sizes in state_rows(results, list(labelled.values()), full=False):
            label = (
                rf"\sum {name_latex(name[4:-1])}" if name.startswith("sum(") else name_latex(name)
            )
            rows.append([Math(label), *map(number, sizes)])
        yield TableBlock(["", *labelled], rows, "l" + "r" * len(labelled))
    for label, equilibrium in labelled.items():
        formulas = closed_forms(results, equilibrium)
        if any(not formula.is_number for formula in formulas.values()):
            conditions = joined(
                [Math(f"{formula_latex(c)} = 0") for c in equilibrium.conditions], " and "
            )
            yield paragraph(
                f"{label.capitalize()}, in closed form",
                *([", while ", *conditions] if conditions else []),
                ":",
            )
            yield writer.aligned(formulas)
        values = [
            Math(
                number_latex(z.real, 4) + (rf" \pm {number_latex(z.imag, 4)}\,i" if z.imag else "")
            )
            for z in equilibrium.eigenvalues
            if z.imag >= 0
        ]
        if values:
            end = ", ..." if len(values) > _MOST_IN_A_MATRIX else "."
            yield paragraph(f"Eigenvalues ({label}): ", *joined(values[:_MOST_IN_A_MATRIX]), end)
    yield from polynomial_blocks(results)


def jacobians(results: Results) -> Iterator[Block]:
    writer, (general, free) = Writer(results), results.formulas.short_jacobians
    names = Math(", ".join(map(name_latex, results.state_names)))
    shown: set[Formula] = set()
    for name, place, matrix in (
        ("J", "at any state", general),
        ("J_0", "at the disease-free state", free),
    ):
        if matrix is not None and matrix.rows <= _MOST_IN_A_MATRIX:
            order: list[Inline] = [] if shown else [", with rows and columns in the order ", names]
            yield paragraph(Math(name), f" is the Jacobian {place}", *order, ".")
            yield from _matrix(name, matrix, results.state_names, writer)
            shown |= matrix.free_symbols
    yield from writer.where(_not_yet_defined(results, shown))
    for label, equilibrium in labelled_equilibria(results).items():
        if len(equilibrium.state) <= _MOST_IN_A_MATRIX:
            yield from _matrix(
                rf"J_{{\text{{{label}}}}}", equilibrium.jacobian, results.state_names, writer
            )


def sensitivity(results: Results) -> Iterator[Block]:
    if results.has_placeholders and (indices := results.formulas.sensitivities):
        yield Aligned(
            [(rf"\Upsilon_{{{name_latex(name)}}}", formula_latex(f)) for name, f in indices.items()]
        )
    elif not results.has_placeholders and (found := list(parameter_rows(results))):
        rows: list[list[Inline]] = [
            [Math(name_latex(name)), _typeset(value), number(index, 4), _typeset(threshold)]
            for name, value, index, threshold in found
        ]
        yield TableBlock(["parameter", "value", "index", "R0 = 1 at"], rows, "lrrr")


def _typeset(cell: str) -> Inline:
    """A cell of the terminal's table, with 3.9e-05 as a power of ten."""
    return number(float(cell)) if re.fullmatch(r"-?[\d.]+e[-+]\d+", cell) else cell


def groups(results: Results) -> Iterator[Block]:
    rows: list[list[Inline]] = [
        [
            f"{group.index} {group.name}" if group.index else Math(name_latex(group.name)),
            *(number(x, 4) for x in (group.share_of_infections, group.share_of_transmission)),
            *(number(x, 4) for x in (group.type_reproduction_number, group.control_effort)),
        ]
        for group in results.groups
    ]
    if rows:
        yield TableBlock(
            ["group", "share infected", "share transmitting", "type number", "share to prevent"],
            rows,
            "lrrrr",
        )
    for each in results.invasion:
        invader, resident = (
            Math(", ".join(map(name_latex, names[:4]))) for names in (each.invader, each.resident)
        )
        yield paragraph(
            "The invasion number of ",
            invader,
            " at the equilibrium of ",
            resident,
            " is ",
            number(each.value, 4),
            ".",
        )
