"""Rows and labels that the text and the LaTeX of an analysis share."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from compartml.analysis import ConservedTotal, Equilibrium, Results
from compartml.report.layout import number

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
        sizes = ([each.state[name] for name in names] for each in equilibria)
        yield (
            f"sum({compartment.name})",
            [None if None in s else sum(filter(None, s)) for s in sizes],
        )


def parameter_rows(results: Results) -> Iterator[tuple[str, str, float, str]]:
    """The name, value, index and threshold of each parameter that R0 depends on."""
    varied_parameters, thresholds = (
        results.varied_parameters,
        results.thresholds,
    )
    for name, index in results.sensitivity.items():
        if index or name in thresholds:
            is_factor = (
                varied_parameters[name].is_whole_array and varied_parameters[name].is_scalable
            )
            threshold = "x " * (is_factor and name in thresholds) + number(thresholds.get(name), 4)
            yield (
                name,
                "array" if is_factor else number(varied_parameters[name].number, 4),
                index,
                threshold,
            )


def total_text(
    total: ConservedTotal, name: Callable[[str], str] = str, times: str = "*", dots: str = "..."
) -> str:
    terms = [
        ("- " if weight < 0 else "+ ")
        + f"{abs(weight):.6g}{times}" * (abs(weight) != 1)
        + name(member)
        for member, weight in total.weights.items()
    ]
    shown = terms if len(terms) <= _MOST_MEMBERS else [*terms[:2], f"+ {dots}", terms[-1]]
    return " ".join(shown).removeprefix("+ ")
