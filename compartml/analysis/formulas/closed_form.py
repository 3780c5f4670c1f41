"""Formulas for an equilibrium whose numbers are known. The numbers choose among the branches."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import sympy

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.formulas.algebra import CHOICES, Algebra, evaluate, rational, tidy
from compartml.expr.tree import Ref
from compartml.model.entries import entry_refs
from compartml.numerics.budget import charge, if_affordable
from compartml.symbolic.expressions import (
    Formula,
    Generators,
    NoFormula,
    Obstacle,
    paid,
    size,
    together,
)
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import (
    Poly,
    coefficients,
    substituted,
    unknowns_in,
    value_and_size,
    weight,
    whole,
)

# Past these sizes the result would not be worth reading.
_MOST_TERMS, _LONGEST_STEP = 30, 100
# An equation that costs more to factor is left whole.
_STEPS_TO_FACTOR = 60_000
# Added to a state, so that a choice is made as it is with a few individuals in each compartment.
_TRACE = 1e-60


@dataclass(frozen=True)
class ClosedForm:
    # For each compartment its formula, or None.
    state: list[Formula | None]
    # Expressions in the parameters that must stay zero for the formulas to hold.
    conditions: list[Formula]
    # The side of each `min`, `max` or `if` on the compartments that the formulas assume.
    branches: list[Formula] = field(default_factory=list)


def initial_sizes(algebra: Algebra) -> list[Formula]:
    return [algebra.at_start(ref) for ref in entry_refs(algebra.field.values.definition)]


def law_equations(algebra: Algebra, laws: ConservationLaws, start: list[Formula]) -> list[Formula]:
    """Each law as an expression that is zero. A total that is a bare number gets a name."""
    equations = []
    for row in laws.weights.toarray():
        charge(20 * len(row))
        weights = [Fraction(entry).limit_denominator(100) for entry in row]
        if not np.allclose(np.array(weights, dtype=float), row, rtol=1e-9, atol=0):
            raise NoFormula(Obstacle.VARYING_WEIGHTS)
        held, total = (
            sympy.Add(*(rational(w) * x for w, x in zip(weights, side, strict=True)))
            for side in (algebra.states, start)
        )
        equations.append(held - _named_total(algebra, held, total))
    return equations


def _named_total(algebra: Algebra, held: Formula, total: Formula) -> Formula:
    if not total.is_number or total in (0, 1):
        return total
    for name, let in algebra.definition.lets.items():
        if "[" not in name and algebra.definition.uses_state(let.value):
            members = sympy.Add.make_args(algebra.of(Ref(name)))
            if (
                set(members) >= set(sympy.Add.make_args(held))
                and all(m.is_Symbol for m in members)
                and _is_whole(algebra, members, total)
            ):
                algebra.abbreviations[sympy.Symbol(name)] = total
                return sympy.Symbol(name)
    return total


def _is_whole(algebra: Algebra, members: tuple[Formula, ...], total: Formula) -> bool:
    start = dict(zip(algebra.states, algebra.field.values.initial_state, strict=True))
    return math.isclose(
        sum(start.get(member, math.nan) for member in members), float(total), rel_tol=1e-12
    )


def closed_form(
    algebra: Algebra,
    state: np.ndarray,
    free: np.ndarray,
    fixed: dict[int, Formula],
    laws: list[Formula],
) -> ClosedForm:
    """Solves for the compartments in `free`; `fixed` gives formulas for some of the others."""
    symbols = algebra.states
    changes = [local(algebra.written_out(change), algebra, state) for change in algebra.changes]
    known = {symbols[at]: fixed.get(at, sympy.S.Zero) for at in np.flatnonzero(~free).tolist()}
    known |= staying_empty(algebra, changes, free & (state == 0), known)
    unknowns = [symbol for symbol in symbols if symbol not in known]
    equations = [_at(e, known) for e in (*laws, *(changes[symbols.index(s)] for s in unknowns))]
    numbers = algebra.numbers() | dict(zip(symbols, state.tolist(), strict=True))
    solved, conditions = _solve([e for e in equations if e != 0], unknowns, numbers)
    formulas = [(known | solved).get(symbol) for symbol in symbols]
    return ClosedForm(
        [f if f is None or not f.free_symbols & set(symbols) else None for f in formulas],
        conditions,
        [
            branch
            for at in np.flatnonzero(free)
            for branch in branches(algebra.changes[at], algebra, state)
        ],
    )


def staying_empty(
    algebra: Algebra, changes: list[Formula], is_empty: np.ndarray, known: dict[Formula, Formula]
) -> dict[Formula, Formula]:
    """Zero for each empty compartment, unless it is empty only because a parameter is zero."""
    change_of = dict(zip(algebra.states, changes, strict=True))
    empty = {algebra.states[at]: sympy.S.Zero for at in np.flatnonzero(is_empty)}
    while filling := [s for s in empty if _at(change_of[s], known | empty) != 0]:
        empty = {symbol: zero for symbol, zero in empty.items() if symbol not in filling}
    return empty


def _at(formula: Formula, known: dict[Formula, Formula]) -> Formula:
    """Substitutes, with 0/0 as 0."""
    terms = (term.xreplace(known) for term in sympy.Add.make_args(paid(formula, 2)))
    kept = sympy.Add(*(term for term in terms if not term.has(sympy.nan)))
    return kept.replace(lambda node: node.is_Pow and node.base == 0, lambda _: sympy.S.Zero)


def local(formula: Formula, algebra: Algebra, state: np.ndarray) -> Formula:
    """With each choice on the compartments replaced by the branch that holds near `state`."""
    return _chosen(formula, algebra, state)[0]


def branches(formula: Formula, algebra: Algebra, state: np.ndarray) -> list[Formula]:
    """The conditions on the compartments under which `local` equals `formula`."""
    return _chosen(formula, algebra, state)[1]


def _chosen(formula: Formula, algebra: Algebra, state: np.ndarray) -> tuple[Formula, list[Formula]]:
    if not paid(formula, 0.1).has(*CHOICES):
        return formula, []
    numbers = algebra.numbers() | dict(zip(algebra.states, (state + _TRACE).tolist(), strict=True))
    states = set(algebra.states)

    def visit(node: Formula) -> tuple[Formula, list[Formula]]:
        if not (paid(node).has(*CHOICES) and node.free_symbols & states):
            return node, []
        if isinstance(node, sympy.Piecewise):
            at = next(at for at, arg in enumerate(node.args) if evaluate(arg.cond, numbers))
            value = node.args[at].expr
            needs = [*(~arg.cond for arg in node.args[:at]), node.args[at].cond]
        elif isinstance(node, sympy.Abs):
            value = node.args[0] * (1 if evaluate(node.args[0], numbers) >= 0 else -1)
            needs = [value >= 0]
        elif isinstance(node, sympy.Min | sympy.Max):
            is_min = isinstance(node, sympy.Min)
            value = (min if is_min else max)(node.args, key=lambda arg: evaluate(arg, numbers))
            needs = [value <= arg if is_min else value >= arg for arg in node.args if arg != value]
        else:
            parts, inner = zip(*map(visit, node.args), strict=True)
            return node.func(*parts), [need for each in inner for need in each]
        value, further = visit(value)
        return value, needs + further

    return visit(formula)


def _solve(
    equations: list[Formula], unknowns: list[Formula], numbers: dict[Formula, float]
) -> tuple[dict[Formula, Formula], list[Formula]]:
    if not equations:
        return {}, []
    generators = Generators(equations)
    leaves = generators.leaves
    if any(not leaf.is_Symbol and leaf.has(*unknowns) for leaf in leaves):
        return {}, []
    point = {at: evaluate(leaf, numbers) for at, leaf in enumerate(leaves)}
    open_ = {at for at, gen in enumerate(leaves) if gen in unknowns}

    def is_zero(poly: Poly) -> bool:
        value, scale = value_and_size(poly, point, float)
        return abs(value) <= 1e-8 * scale

    def vanishing(poly: Poly) -> Poly:
        factors = if_affordable(_STEPS_TO_FACTOR, lambda: factors_of(poly)) or []
        return next((f for f in factors if is_zero(f) and open_in(f)), poly)

    def open_in(poly: Poly) -> list[int]:
        charge(2 + weight(poly))
        return [at for at in unknowns_in(poly) if at in open_]

    @functools.cache
    def derivative(poly: Poly, at: int) -> Poly | None:
        """Where the equation is linear in an unknown, and can be solved for it at these values."""
        parts = coefficients(poly, at)
        return parts[1] if len(parts) == 2 and not is_zero(parts[1]) else None

    polys = [whole(generators.ratio(equation).above) for equation in equations]
    steps, conditions, is_factored = [], [], False
    while polys := [poly for poly in polys if poly]:
        conditions += [p for p in polys if not open_in(p)]
        polys = [p for p in polys if p not in conditions]
        if max(map(len, polys), default=0) > _MOST_TERMS:
            break
        options = [(p, at) for p in polys for at in open_in(p) if derivative(p, at)]
        simple = [(p, at) for p, at in options if not open_in(derivative(p, at) or p)]
        if not simple and not is_factored:
            polys, is_factored = list(map(vanishing, polys)), True
            continue
        alone = [
            (p, at) for p in polys for at in open_in(p) if open_in(p) == [at] and p.degree(at) == 2
        ]
        if not (options or alone):
            break
        pivot, unknown = min(simple or options or alone, key=lambda option: len(option[0]))
        polys, is_factored = [p for p in polys if p is not pivot], False
        parts = coefficients(pivot, unknown)
        open_.discard(unknown)
        steps.append((leaves[unknown], parts))
        if len(parts) == 2:
            polys = [substituted(p, unknown, *parts) if p.degree(unknown) else p for p in polys]
    factors = {generators.formula(f) for poly in conditions for f in factors_of(poly) if is_zero(f)}
    solved = _back_substituted(
        [(unknown, list(map(generators.formula, parts))) for unknown, parts in steps], numbers
    )
    return solved, sorted((f for f in factors if not f.has(*unknowns)), key=str)


def _back_substituted(
    steps: list[tuple[Formula, list[Formula]]], numbers: dict[Formula, float]
) -> dict[Formula, Formula]:
    solved: dict[Formula, Formula] = {}
    for unknown, parts in reversed(steps):
        if len(parts) == 2:
            formula = paid((-parts[0] / parts[1]).xreplace(solved), 0.3)
            if size(formula) <= _LONGEST_STEP:
                formula = tidy(together(formula))
        else:
            sign = 1 if evaluate(parts[2], numbers) > 0 else -1
            c, b, a = (tidy(sign * part.xreplace(solved)) for part in parts)
            roots = [(-b + side * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for side in (1, -1)]
            formula = min(roots, key=lambda root: abs(evaluate(root, numbers) - numbers[unknown]))
        solved[unknown] = formula
    # A root of a quadratic stayed a symbol in the steps that came after it.
    return {unknown: paid(formula, 0.3).xreplace(solved) for unknown, formula in solved.items()}
