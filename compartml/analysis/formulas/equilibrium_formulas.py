"""Formulas for the disease-free state and for an endemic state whose numbers are known.

For SIR with births and deaths, the disease-free state is S = births/mu, and the endemic one has
S = (gamma + mu)/beta. closed_form.py derives them. Here each compartment's formula is evaluated,
and kept only if it gives the size that was found numerically.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
import sympy

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.formulas.abbreviations import symbols_in
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.branches import on_branch
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.closed_form import ClosedForm, closed_form, staying_empty
from compartml.analysis.formulas.conserved_totals import initial_sizes
from compartml.analysis.formulas.paper_form import PaperForm
from compartml.analysis.formulas.r0_formula import LONGEST_SIZE, numbers_in
from compartml.numerics.tolerances import ROUNDING_SHARE
from compartml.symbolic.expressions import Formula, size

# The relative error allowed between a formula and the size that a numerical search found.
_AGREEMENT = 1e-6


def size_symbols(algebra: Algebra) -> dict[Formula, Formula]:
    """A new symbol for the disease-free size of each compartment: S_0, or S_0[young]."""
    symbols = {}
    for state in algebra.states:
        compartment, bracket, levels = state.name.partition("[")
        symbols[state] = algebra.fresh(
            *(f"{compartment}_{mark}{bracket}{levels}" for mark in ("0", "free"))
        )
    return symbols


def disease_free(algebra: Algebra, found: DiseaseFree) -> ClosedForm:
    """The formulas of the disease-free state `found`."""
    sizes = initial_sizes(algebra)
    # Those who are infected at the start are counted in a healthy compartment instead.
    start = []
    for at in range(len(sizes)):
        counted_here = np.flatnonzero(found.counted_in == at)
        start.append(sympy.Add(*(sizes[other] for other in counted_here)))
    fixed = {int(at): start[at] for at in np.flatnonzero(~found.free)}
    form = closed_form(algebra, found.state, found.free, fixed, found.laws, start)
    return _checked(algebra, form, found.state)


def literal_sizes(
    algebra: Algebra,
    found: DiseaseFree,
    sizes: dict[Formula, Formula],
    symbols: dict[Formula, Formula],
) -> set[Formula]:
    """Those `symbols` whose formula in `sizes` has a population as a bare number, such as 1000."""
    population_names = symbols_in(initial_sizes(algebra))
    population_names |= {name for name, value in algebra.abbreviations.items() if value.is_number}
    set_by_start = itertools.compress(symbols.values(), found.laws.members | ~found.free)
    return {
        symbol
        for symbol in set(set_by_start) & sizes.keys()
        if numbers_in(sizes[symbol]) and population_names.isdisjoint(sizes[symbol].free_symbols)
    }


def empty_without_disease(
    algebra: Algebra, found: DiseaseFree, infected: dict[Formula, Formula]
) -> dict[Formula, Formula]:
    """Zero for each healthy compartment that is empty at `found` whatever the parameters are.

    This much is often known when the whole state has no closed form. `infected` maps the infected
    compartments to zero.
    """
    changes = [on_branch(change, algebra, found.state) for change in algebra.changes]
    is_empty = (found.state == 0) & ~found.instant.infected
    return staying_empty(algebra, changes, is_empty, infected)


def endemic(algebra: Algebra, instant: ModelAtInstant, state: np.ndarray) -> ClosedForm:
    """The formulas of the endemic equilibrium `state`, in the parameters alone, with no lets.

    A counter, such as cumulative cases, never comes to rest and gets no formula.
    """
    form = closed_form(algebra, state, ~instant.counters, {}, instant.laws, initial_sizes(algebra))
    checked = _checked(algebra, form, state)
    formulas, too_long = [], []
    for name, formula, is_counter in zip(
        algebra.states, checked.state, instant.counters, strict=True
    ):
        short = None if is_counter else _written_out_if_short(algebra, formula)
        formulas.append(short)
        if short is None and formula is not None and not is_counter:
            too_long.append(name.name)
    return replace(form, state=formulas, too_long=too_long)


def _written_out_if_short(algebra: Algebra, formula: Formula | None) -> Formula | None:
    if formula is None or size(formula) > LONGEST_SIZE:
        return None
    whole = algebra.written_out(formula)
    return whole if size(whole) <= LONGEST_SIZE else None


def _checked(algebra: Algebra, form: ClosedForm, state: np.ndarray) -> ClosedForm:
    """`form` with positive factors, and None for a formula that does not give its size."""
    numbers, rounding = algebra.numbers(), ROUNDING_SHARE * state.max()
    paper, formulas = PaperForm(algebra, numbers), []
    for found, expected in zip(form.state, state, strict=True):
        formula = None if found is None else paper.with_differences(found)
        agrees = formula is not None and math.isclose(
            evaluate(formula, numbers), expected, rel_tol=_AGREEMENT, abs_tol=rounding
        )
        formulas.append(formula if agrees else None)
    return replace(form, state=formulas)
