"""An analysis as plain data. docs/json.md lists the keys."""

from __future__ import annotations

import dataclasses
from typing import Any

from compartml.analysis import EndemicPolynomial, Equilibrium, R0Part, Results
from compartml.notation.expressions import LatexNotation, SpecNotation
from compartml.notation.formulas import formula_latex, formula_text
from compartml.report.analysis_notes import no_formula_text, no_r0_text, notes
from compartml.report.documents import plain
from compartml.report.model_text import equation_lines
from compartml.report.why import why
from compartml.symbolic.expressions import FormulaMatrix

_MOST_IN_A_MATRIX = 100


def _text(formula: Any) -> str | None:
    return None if formula is None else formula_text(formula)


def _texts(formulas: dict[Any, Any]) -> dict[str, str]:
    return {str(name): formula_text(formula) for name, formula in formulas.items()}


def _cells(matrix: FormulaMatrix | None) -> list[list[str]] | None:
    return None if matrix is None else [list(map(formula_text, row)) for row in matrix.tolist()]


def _matrix(results: Results, key: str, formula: FormulaMatrix | None) -> dict[str, Any]:
    numbers = results.matrices_in_numbers.get(key)
    return {
        "formula": _cells(formula),
        "short_formula": _cells(results.formulas.short_matrices.get(key)),
        "value": numbers if numbers is not None and len(numbers) <= _MOST_IN_A_MATRIX else None,
    }


def _equilibrium(equilibrium: Equilibrium) -> dict[str, Any]:
    return {
        "state": equilibrium.state,
        "stability": equilibrium.stability,
        "eigenvalues": [[value.real, value.imag] for value in equilibrium.eigenvalues],
        "is_equilibrium": equilibrium.is_equilibrium,
        "formulas": _texts(equilibrium.formulas),
        "conditions": [f"{formula_text(condition)} = 0" for condition in equilibrium.conditions],
        "jacobian": equilibrium.jacobian if len(equilibrium.state) <= _MOST_IN_A_MATRIX else None,
    }


def _polynomial(results: Results) -> dict[str, Any] | None:
    found = results.endemic_polynomial
    if not isinstance(found, EndemicPolynomial):
        return None
    return {
        "variable": found.variable.name,
        "definition": formula_text(found.definition),
        "coefficients": list(map(formula_text, found.coefficients)),
        "sizes": _texts(found.sizes),
        "short_definition": formula_text(found.short_definition),
        "short_coefficients": list(map(formula_text, found.short_coefficients)),
        "short_sizes": _texts(found.short_sizes),
        "abbreviations": _texts(found.abbreviations),
        "nonzero": found.nonzero,
    }


def _part(part: R0Part) -> dict[str, Any]:
    formulas = {"formula": _text(part.formula), "short_formula": _text(part.short_formula)}
    return vars(part) | formulas


def _r0(results: Results) -> dict[str, Any]:
    r0, entry, definition = results.r0, results.indexed_formula, results.definition
    numbers = (
        "generations_per_cycle",
        "full_cycle",
        "period",
        "time_averaged",
        "time_averaged_full_cycle",
        "at_start",
    )
    return {
        "value": r0.value,
        "formula": _text(r0.published_formula),
        "latex": None if r0.published_formula is None else formula_latex(r0.published_formula),
        "reason": no_r0_text(results),
        "formula_reason": no_formula_text(results),
        "short_formula": _text(r0.short_formula),
        "abbreviations": _texts(r0.abbreviations),
        "formula_in_parts": _text(r0.formula_in_parts),
        "parts": list(map(_part, r0.parts)),
        "indexed": entry and {
            "rows": [variable.name for variable in entry.rows],
            "columns": [variable.name for variable in entry.columns],
            "formula": SpecNotation(definition)(entry.value),
            "latex": LatexNotation(definition)(entry.value),
        },
    } | {name: getattr(r0, name) for name in numbers}  # fmt: skip


def analysis_data(results: Results) -> dict[str, Any]:
    return plain(
        {
            "time_unit": results.definition.time_unit,
            "at": None if results.period else results.t,
            "infected": results.infected,
            "new_infections": results.new_infections,
            "r0": _r0(results),
            "other_contagions": list(map(dataclasses.asdict, results.other_contagions)),
            "growth_rate": results.growth_rate,
            "doubling_time": results.doubling_time,
            "disease_free": _equilibrium(results.disease_free),
            "other_disease_free": list(map(_equilibrium, results.other_disease_free)),
            "endemic": list(map(_equilibrium, results.endemic)),
            "endemic_is_complete": results.endemic_is_complete,
            "endemic_polynomial": _polynomial(results),
            "sensitivity": results.sensitivity,
            "thresholds": results.thresholds,
            "sensitivity_formulas": _texts(results.formulas.sensitivities)
            if results.has_placeholders
            else {},
            "threshold_formulas": _texts(results.formulas.thresholds)
            if results.has_placeholders
            else {},
            "groups": [
                dataclasses.asdict(g) | {"control_effort": g.control_effort} for g in results.groups
            ],
            "invasion": list(map(dataclasses.asdict, results.invasion)),
            "conserved": list(map(dataclasses.asdict, results.conserved)),
            "equations": equation_lines(results.definition),
            "F": _matrix(results, "F", results.F),
            "V": _matrix(results, "V", results.V),
            "next_generation_matrix": _matrix(results, "K", results.formulas.next_generation),
            "jacobian": _cells(results.formulas.jacobian),
            "abbreviations": _texts(results.abbreviations),
            "notes": notes(results),
            "why": why(results),
        }
    )
