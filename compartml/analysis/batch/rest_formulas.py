"""The state of rest of some compartments as a formula, where their equations can have only one.

Two kinds of equations are solved:

- Linear ones, with any conserved totals, such as S' = b - (mu + v)*S and V' = v*S - mu*V.
- Linear ones beside a single one with crowding, such as larvae A' = b*M*(1 - A/K) - g*A and adults
  M' = g*A - mu*M. The linear ones give M from A. That leaves c0 + c1*A + c2*A^2 = 0, which has at
  most one positive root if c0 >= 0 and c2 < 0. If it has none, the population dies out.

Anything else gives None.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from compartml.analysis.batch.elimination import CONSTANT, Elimination, Row
from compartml.analysis.batch.routine import terms_behind
from compartml.analysis.batch.tape import Tape, TapeTerm

# The coefficient of each product of states. (3, 3) is the square of state 3, and () is 1.
Quadratic = dict[tuple[int, ...], TapeTerm]


def as_quadratics(
    tape: Tape, equations: Mapping[int, TapeTerm], unknowns: Mapping[int, TapeTerm]
) -> dict[int, Quadratic] | None:
    """The equations multiplied out. None unless each is a polynomial of degree 2 or less."""
    known: dict[TapeTerm, Quadratic] = {
        term: {(state,): tape.one} for state, term in unknowns.items()
    }

    def of(term: TapeTerm) -> Quadratic:
        return known[term] if term.unknowns else {(): term}

    for term in terms_behind(equations.values(), known):
        if not term.unknowns or term in known:
            continue
        parts = list(map(of, term.arguments))
        if term.operation is np.add:
            known[term] = _sum(tape, parts)
        elif term.operation is np.negative:
            known[term] = _product(tape, parts[0], {(): tape.constant(-1)})
        elif term.operation is np.multiply:
            known[term] = _product(tape, *parts)
        elif term.operation is np.divide:
            # The tape uses this operation only for a denominator that reads no unknown.
            below = term.arguments[1]
            known[term] = {key: tape.product([c], [below]) for key, c in parts[0].items()}
        else:
            return None
        if any(len(key) > 2 for key in known[term]):
            return None
    return {state: _sum(tape, [of(term)]) for state, term in equations.items()}


def _sum(tape: Tape, parts: Sequence[Quadratic]) -> Quadratic:
    terms = defaultdict(list)
    for part in parts:
        for key, coefficient in part.items():
            terms[key].append(coefficient)
    totals = {key: tape.total(each) for key, each in terms.items()}
    return {key: total for key, total in totals.items() if not total.is_zero}


def _product(tape: Tape, left: Quadratic, right: Quadratic) -> Quadratic:
    pairs = ((a + b, tape.times(x, y)) for a, x in left.items() for b, y in right.items())
    return _sum(tape, [{tuple(sorted(key)): coefficient} for key, coefficient in pairs])


def linear_rows(equations: Mapping[int, Quadratic]) -> dict[int, Row]:
    """Those of the equations that are linear."""
    return {
        state: {key[0] if key else CONSTANT: term for key, term in equation.items()}
        for state, equation in equations.items()
        if all(len(key) < 2 for key in equation)
    }


def rest_formulas(
    tape: Tape, equations: Mapping[int, Quadratic], laws: np.ndarray, start: Sequence[TapeTerm]
) -> dict[int, TapeTerm] | None:
    """`laws` has a row of weights for each conserved total, and a column for every state."""
    rows, elimination = linear_rows(equations), Elimination(tape)
    left = [state for state in equations if state not in rows]
    is_crowded = bool(left)
    if len(left) > 1 or (is_crowded and len(laws)):
        return None
    for state, row in rows.items():
        if elimination.add(row, state).is_zero:
            left.append(state)
    if is_crowded:
        return _with_crowding(tape, equations, elimination, left[0]) if len(left) == 1 else None
    for weights in laws:
        law = {int(at): tape.constant(weights[at]) for at in np.flatnonzero(weights)}
        if _sum(tape, [_product(tape, equations[at], {(): w}) for at, w in law.items()]):
            return None
        total = tape.total(tape.times(weight, start[at]) for at, weight in law.items())
        row = elimination.reduced(law | {CONSTANT: tape.negative(total)})
        if variables := [state for state in row if state != CONSTANT]:
            elimination.add(row, max(variables, key=lambda state: abs(row[state].value)))
    solution = elimination.solution()
    # An equation that gave no variable must follow from the others.
    if len(solution) < len(equations) or any(elimination.reduced(rows[state]) for state in left):
        return None
    return {state: row.get(CONSTANT, tape.zero) for state, row in solution.items()}


def _with_crowding(
    tape: Tape, equations: Mapping[int, Quadratic], elimination: Elimination, crowded: int
) -> dict[int, TapeTerm] | None:
    """`elimination` has solved all equations but that of the state `crowded`."""
    solution = elimination.solution() | {crowded: {crowded: tape.one}}
    if any(tape.like_anchor(c).value < 0 for row in solution.values() for c in row.values()):
        return None
    in_crowded: dict[int, Quadratic] = {
        state: {() if key == CONSTANT else (key,): c for key, c in row.items()}
        for state, row in solution.items()
    }
    parts = []
    for key, coefficient in equations[crowded].items():
        part: Quadratic = {(): coefficient}
        for state in key:
            part = _product(tape, part, in_crowded[state])
        parts.append(part)
    equation = _sum(tape, parts)
    c0, c1, c2 = (tape.like_anchor(equation.get((crowded,) * n, tape.zero)) for n in range(3))
    if c0.value < 0 or c2.value >= 0:
        return None
    if c0.is_zero:
        size = tape.product([c1], [c2], -1) if c1.value > 0 else tape.zero
    else:
        discriminant = tape.total([tape.times(c1, c1), tape.times(-4, c0, c2)])
        root = tape.like_anchor(tape.apply(np.sqrt, discriminant))
        # Of the two forms of the positive root, the one in which nothing cancels.
        if c1.value > 0:
            size = tape.product([tape.total([c1, root])], [tape.times(-2, c2)])
        else:
            size = tape.product([tape.times(2, c0)], [tape.difference(root, c1)])
    return {
        state: tape.total([row.get(CONSTANT, tape.zero), tape.times(row.get(crowded, 0.0), size)])
        for state, row in solution.items()
    }
