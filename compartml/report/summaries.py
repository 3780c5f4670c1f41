"""Rows and labels that the text and the LaTeX of an analysis share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from compartml.analysis import ConservedTotal, Equilibrium, Results
from compartml.notation.formulas import formula_text
from compartml.report.layout import number
from compartml.symbolic.expressions import Formula

_MOST_ROWS, _MOST_ROWS_IN_FULL, _MOST_MEMBERS = 14, 200, 8


def labelled_equilibria(results: Results) -> dict[str, Equilibrium]:
    free = [results.disease_free, *results.other_disease_free]
    kinds = {"disease-free" if results.infected else "state": free, "endemic": results.endemic}
    return {
        f"{kind} {at + 1}" if len(group) > 1 else kind: equilibrium
        for kind, group in kinds.items()
        for at, equilibrium in enumerate(group)
    }


def state_rows(
    results: Results, equilibria: list[Equilibrium], full: bool
) -> Iterator[tuple[str, list[float | None]]]:
    """A row for each state or, if those are many, for the total of each compartment."""
    definition = results.definition
    is_short = definition.size <= (_MOST_ROWS_IN_FULL if full else _MOST_ROWS)
    for compartment in definition.compartments.values():
        names = compartment.entry_names
        if is_short or not compartment.indices:
            yield from ((name, [each.state[name] for each in equilibria]) for name in names)
            continue
        totals = [_sum([each.state[name] for name in names]) for each in equilibria]
        yield f"sum({compartment.name})", totals


def _sum(sizes: list[float | None]) -> float | None:
    """None if any size is missing, as that of a counter is."""
    known = [size for size in sizes if size is not None]
    return sum(known) if len(known) == len(sizes) else None


def stability_text(equilibrium: Equilibrium) -> str:
    return equilibrium.stability if equilibrium.is_equilibrium else "(see notes)"


def defining_equations(formulas: Mapping[Any, Formula]) -> list[str]:
    """Such as "k1 = gamma + mu", for each name or symbol."""
    return [f"{name} = {formula_text(formula)}" for name, formula in formulas.items()]


def parameter_rows(results: Results) -> Iterator[tuple[str, str, float, str]]:
    """The name, value, index and threshold of each parameter that R0 depends on."""
    thresholds = results.thresholds
    for name, index in results.sensitivity.items():
        if not index and name not in thresholds:
            continue
        varied = results.varied_parameters[name]
        threshold = number(thresholds.get(name), 4)
        if varied.is_whole_array and varied.is_scalable:
            # An array is varied as a whole, so its threshold is a factor.
            yield name, "array", index, f"x {threshold}" if name in thresholds else threshold
        else:
            yield name, number(varied.number, 4), index, threshold


def total_text(
    total: ConservedTotal, name: Callable[[str], str] = str, times: str = "*", dots: str = "..."
) -> str:
    """Such as "S + I + R". The other arguments say how a name and the signs are written."""
    terms = []
    for member, weight in total.weights.items():
        sign = "-" if weight < 0 else "+"
        factor = "" if abs(weight) == 1 else f"{abs(weight):.6g}{times}"
        terms.append(f"{sign} {factor}{name(member)}")
    if len(terms) > _MOST_MEMBERS:
        terms = [*terms[:2], f"+ {dots}", terms[-1]]
    return " ".join(terms).removeprefix("+ ")
