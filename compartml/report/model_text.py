"""A model's equations, with their indices, and its values."""

from __future__ import annotations

import numpy as np

from compartml.expr.tree import Expr, Ref, add, split_guard, split_sum
from compartml.model.definition import Definition
from compartml.model.parts import Assumption, Quantity, Region
from compartml.model.values import Values
from compartml.notation.expressions import SUM, LatexNotation, SpecNotation
from compartml.notation.flows import equations
from compartml.notation.latex import level_latex, name_latex, number_latex
from compartml.report.blocks import Aligned, Block, Inline, Math, TableBlock, paragraph

# A longer sum is broken, so that an equation fits the page.
_TERMS_PER_LINE = 6
# An index with more levels is shown by its first three and its last.
_MOST_LEVELS_LISTED = 20
# An array larger than a square of this side is shown by its least and greatest value.
_LARGEST_MATRIX = 6


def _lets(definition: Definition) -> list[tuple[Ref, Expr]]:
    read = [flow.rate for flow in definition.flows] + [each.excess for each in definition.regions]
    needed = definition.lets_behind(read)
    return [(Ref(let.name, let.variables), let.value) for let in needed]


def equation_lines(definition: Definition) -> list[str]:
    write = SpecNotation(definition)
    lines = [f"{write(entry)}' = {write(change)}" for entry, change in equations(definition)]
    lines += [f"{write(name)} = {write(value)}" for name, value in _lets(definition)]
    for parameter in (each for each in definition.parameters.values() if each.ends):
        low, high = (write(end, SUM) if end else "" for end in (parameter.low, parameter.high))
        lines.append(f"{write(Ref(parameter.name, parameter.variables))} in {low}..{high}")
    lines += [_prior(each, write) for each in definition.parameters.values() if each.prior]
    lines += [f"assume {_assumption(each, write)}" for each in definition.assumptions]
    return lines + [f"region {_inequality(region, write)}" for region in definition.regions]


def _inequality(region: Region, write: SpecNotation) -> str:
    text = f" {write.relation('<=')} ".join(write(side, SUM) for side in region.sides)
    if condition := split_guard(region.excess)[0]:
        text += write.word("if") + write(condition)
    return text


def _assumption(assumption: Assumption, write: SpecNotation) -> str:
    only_if = write.word("if") + write(assumption.filter) if assumption.filter else ""
    return write(assumption.comparison) + only_if


def _prior(parameter: Quantity, write: SpecNotation) -> str:
    assert parameter.prior
    family, arguments = parameter.prior.family, ", ".join(map(write, parameter.prior.arguments))
    name = write(Ref(parameter.name, parameter.variables))
    if isinstance(write, LatexNotation):
        return rf"{name} \sim \mathrm{{{family}}}\left({arguments}\right)"
    return f"{name} ~ {family}({arguments})"


def _range(parameter: Quantity, write: LatexNotation) -> str:
    name = write(Ref(parameter.name, parameter.variables))
    parts = [write(end, SUM) if end else "" for end in (parameter.low, parameter.high)]
    return r" \le ".join(filter(None, [parts[0], name, parts[1]]))


def equations_block(definition: Definition) -> Aligned:
    write = LatexNotation(definition)
    sides = [
        (rf"\frac{{d{write(entry)}}}{{dt}}", change) for entry, change in equations(definition)
    ]
    rows = []
    for left, expr in sides + [(write(name), value) for name, value in _lets(definition)]:
        terms = split_sum(expr)
        step = len(terms) if all(isinstance(term, Ref) for term in terms) else _TERMS_PER_LINE
        first, *rest = (write(add(*terms[at : at + step])) for at in range(0, len(terms), step))
        rows.append((left, first))
        for line in rest:
            rows.append(("", line if line.startswith("-") else f"+ {line}"))
    return Aligned(rows)


def model_blocks(definition: Definition) -> list[Block]:
    """The equations, then tables of the compartments and parameters with their values."""
    values = Values(definition)
    blocks: list[Block] = [equations_block(definition)]
    for index in definition.indices.values():
        levels = index.levels
        if len(levels) > _MOST_LEVELS_LISTED:
            levels = (*levels[:3], "...", levels[-1])
        blocks.append(paragraph(f"The index {index.name} runs over {', '.join(levels)}."))
    write = LatexNotation(definition)
    for region in definition.regions:
        blocks.append(
            paragraph("The states lie in the region ", Math(_inequality(region, write)), ".")
        )
    for parameter in (each for each in definition.parameters.values() if each.ends):
        blocks.append(paragraph("It is assumed that ", Math(_range(parameter, write)), "."))
    for assumption in definition.assumptions:
        blocks.append(paragraph("It is assumed that ", Math(_assumption(assumption, write)), "."))
    for parameter in (each for each in definition.parameters.values() if each.prior):
        cut = "its range" if parameter.ends else "positive values"
        blocks.append(paragraph("The prior ", Math(_prior(parameter, write)), f" is cut to {cut}."))
    kinds = (
        ("compartment", "initial size", definition.compartments),
        ("parameter", "value", definition.parameters),
    )
    for kind, measure, quantities in kinds:
        rows: list[list[Inline]] = [
            [
                Math(name_latex(q.name, [level_latex(i.name) for i in q.indices])),
                _value(values[q.name]),
                q.description,
            ]
            for q in quantities.values()
        ]
        if rows:
            blocks.append(TableBlock([kind, measure, "meaning"], rows, "lrp"))
    return blocks


def _value(array: np.ndarray) -> Inline:
    if np.isnan(array).any():
        return "not given"
    is_wide = array.ndim > 0 and array.shape[-1] > _LARGEST_MATRIX
    if is_wide or array.ndim > 2 or array.size > _LARGEST_MATRIX**2:
        return f"{array.min():.4g} to {array.max():.4g}"
    rows = r" \\ ".join(" & ".join(map(number_latex, row)) for row in np.atleast_2d(array))
    return Math(rf"\begin{{pmatrix}} {rows} \end{{pmatrix}}" if array.ndim else rows)
