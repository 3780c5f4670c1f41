"""Two ways to list equilibria, and how their results are joined.

A small model with rational rates is solved exactly, and its list is then complete. Any other is
searched by Newton's method from many states, which may miss some. Where both are run, the search
is a check: if it finds a state that the exact method did not, the list is not called complete.

Both take a mask `free` of the compartments to solve for. The others are held at zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.log_newton import positive_root
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.equilibria.exact import MOST_UNKNOWNS, Enumeration, enumerate_equilibria
from compartml.analysis.equilibria.meaningful import Bound, MeaningfulStates
from compartml.numerics.budget import Stop, within
from compartml.numerics.tolerances import ROUNDING_SHARE

# The budget of the exact method, which is some seconds' work.
_EXACT_STEPS = 3_000_000
# Each compartment that receives new infections multiplies the degree of the polynomials. With
# more of them the budget would nearly always be spent in vain.
_MOST_KINDS = 4
# Two results of Newton's method that differ by less than this share are one equilibrium.
_SAME_ROOT = 1e-6
# Two exact states are distinct unless they differ only by rounding. Near a fold they are close.
_SAME_EXACT_ROOT = 1e-13
# In comparing states, a compartment below this share of the largest is allowed a larger error.
_SMALL_COMPARTMENT = 1e-8
# The relative error that Newton's method may leave in a conserved total.
_TOTAL_ERROR = 1e-8


@dataclass(frozen=True)
class EquilibriumList:
    """The equilibria that were found, and what is known about any others."""

    states: list[np.ndarray]
    # Whether it is certain that there are no others.
    is_complete: bool
    # Whether there is a whole curve or surface of equilibria, which is not listed.
    has_continuum: bool = False
    # Whether there is none because those who are infected are never replaced.
    burns_out: bool = False
    # Why the exact method gave up, if it was for its budget.
    stop: Stop | None = None
    # Whether a rate jumps, so that a run may come to rest on the jump, where there is no root.
    may_slide: bool = False
    # The bounds that the model implies, beyond which a root was left out.
    bounds: tuple[Bound, ...] = ()
    # A population that may be empty at an endemic state. A rate is 0/0 there, so it is not listed.
    emptied: np.ndarray | None = None


def solve_exactly(
    instant: ModelAtInstant,
    field: VectorField,
    free: np.ndarray,
    laws: ConservationLaws,
    start: np.ndarray,
) -> tuple[Enumeration | None, Stop | None]:
    """Every equilibrium with the conserved totals of `start`, and why the budget ran out if it did.

    Both are None if the method does not apply.
    """
    structure = instant.structure
    if not structure.is_written_out or free.sum() > MOST_UNKNOWNS:
        return None, None
    infections = [flow for flow in structure.model.flows if structure.roles.is_infection(flow)]
    receivers = {name for flow in infections for name in flow.gainers}
    if len(receivers) > _MOST_KINDS and free[instant.infected].any():
        return None, None
    found = within(_EXACT_STEPS, lambda: enumerate_equilibria(field, free, laws, start))
    return (None, found) if isinstance(found, Stop) else (found, None)


def search_from(
    guesses: Iterable[np.ndarray],
    field: VectorField,
    free: np.ndarray,
    laws: ConservationLaws,
    start: np.ndarray,
) -> list[np.ndarray]:
    """The equilibria with the conserved totals of `start` that Newton's method reaches."""
    totals = laws.weights @ start
    roots = []
    for guess in guesses:
        if not (guess * free).any():
            continue
        root = positive_root(field, guess * free, free, laws, totals)
        if root is None:
            continue
        rounding = ROUNDING_SHARE * root.max()
        if np.allclose(laws.weights @ root, totals, rtol=_TOTAL_ERROR, atol=rounding):
            roots.append(root)
    return roots


def is_same(first: np.ndarray, second: np.ndarray, tolerance: float = _SAME_ROOT) -> bool:
    least_error = _SMALL_COMPARTMENT * tolerance * first.max()
    return np.allclose(first, second, rtol=tolerance, atol=least_error)


def joined(
    exact: Enumeration | None, searched: list[np.ndarray], is_wanted: Callable[[np.ndarray], bool]
) -> EquilibriumList:
    """The wanted states of both methods, each once."""
    states: list[np.ndarray] = []

    def is_new(state: np.ndarray, tolerance: float) -> bool:
        return is_wanted(state) and not any(is_same(state, known, tolerance) for known in states)

    is_complete = False
    if exact is not None:
        for state in exact.isolated:
            if is_new(state, _SAME_EXACT_ROOT):
                states.append(state)
        # Each sample is one point of a continuum. If it has a negative size, the continuum may
        # or may not pass through real states.
        samples = [state for state in exact.samples if is_wanted(state)]
        if any((state >= 0).all() for state in samples):
            return EquilibriumList(states, is_complete=False, has_continuum=True)
        is_complete = not samples
    for state in searched:
        if is_new(state, _SAME_ROOT):
            states.append(state)
            is_complete = False
    return EquilibriumList(states, is_complete)


def only_meaningful(found: EquilibriumList, instant: ModelAtInstant) -> EquilibriumList:
    """Without the states that lie outside a `region`, or beyond a bound that the model implies."""
    meaningful = MeaningfulStates(instant)
    states: list[np.ndarray] = []
    bounds: list[Bound] = []
    for state in filter(meaningful.is_in_regions, found.states):
        bound = meaningful.broken_bound(state)
        if bound is None:
            states.append(state)
        elif bound not in bounds:
            bounds.append(bound)
    return replace(found, states=states, bounds=tuple(bounds))
