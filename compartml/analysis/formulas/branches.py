"""Replaces each `min`, `max`, `abs` or `if` on the compartments by the side that holds at a state.

Algebra cannot solve an equation with a choice in it, but near a known state only one side of the
choice matters. With S = 990 and K = 2000, beta*min(S, K)*I becomes beta*S*I, on the condition
S <= K. A choice among parameters alone is kept, so that the formula holds on both of its sides.

`paid(formula)` returns the formula, and counts work on it against the limit on algebra.
"""

from __future__ import annotations

import numpy as np
import sympy

from compartml.analysis.formulas.algebra import CHOICES, Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.symbolic.expressions import Formula, paid

# Added to each compartment, so that `if I > 0` is decided as it is when the first cases arrive.
_TRACE = 1e-60


def on_branch(formula: Formula, algebra: Algebra, state: np.ndarray) -> Formula:
    """`formula` as it is near `state`, with no choice on the compartments left in it."""
    return _near(formula, algebra, state)[0]


def branch_conditions(formula: Formula, algebra: Algebra, state: np.ndarray) -> list[Formula]:
    """The conditions on the compartments under which `on_branch` equals `formula`."""
    return _near(formula, algebra, state)[1]


def _near(formula: Formula, algebra: Algebra, state: np.ndarray) -> tuple[Formula, list[Formula]]:
    if not paid(formula, 0.1).has(*CHOICES):
        return formula, []
    numbers = algebra.numbers() | dict(zip(algebra.states, (state + _TRACE).tolist(), strict=True))
    compartments = set(algebra.states)
    conditions: list[Formula] = []

    def resolved(node: Formula) -> Formula:
        if not (paid(node).has(*CHOICES) and node.free_symbols & compartments):
            return node
        if not isinstance(node, CHOICES):
            return node.func(*map(resolved, node.args))
        side, needs = _side(node, numbers)
        conditions.extend(needs)
        return resolved(side)

    return resolved(formula), conditions


def _side(choice: Formula, numbers: dict[Formula, float]) -> tuple[Formula, list[Formula]]:
    """The side of one choice that holds at `numbers`, and the conditions for it to hold."""
    options = choice.args
    if isinstance(choice, sympy.Piecewise):
        at = next(at for at, case in enumerate(options) if evaluate(case.cond, numbers))
        earlier_cases_fail = [~case.cond for case in options[:at]]
        return options[at].expr, [*earlier_cases_fail, options[at].cond]
    if isinstance(choice, sympy.Abs):
        side = options[0] if evaluate(options[0], numbers) >= 0 else -options[0]
        return side, [side >= 0]
    if isinstance(choice, sympy.Min):
        side = min(options, key=lambda option: evaluate(option, numbers))
        return side, [side <= other for other in options if other != side]
    side = max(options, key=lambda option: evaluate(option, numbers))
    return side, [side >= other for other in options if other != side]
