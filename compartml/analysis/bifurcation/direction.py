"""The direction of the bifurcation at R0 = 1 (Castillo-Chavez and Song 2004).

Near R0 = 1 a measure z of the infection obeys z' = (a/2) z^2 + (growth rate) z, where
a = v . D2f(w, w) and v and w are the left and right null vectors of the Jacobian. If a > 0 the
endemic branch leaves towards R0 < 1, and the bifurcation is backward.

The second derivatives are exact. The sign is then confirmed on the branch itself: just beside
R0 = 1, there must be an equilibrium near z = -2 (growth rate)/a. The method needs a disease-free
equilibrium with a simple zero eigenvalue, and rates that are twice differentiable there.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np
from scipy import sparse

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.dynamics.log_newton import positive_root
from compartml.analysis.dynamics.vector_field import TRACE, VectorField
from compartml.analysis.r0.sensitivity import VariedParameter
from compartml.analysis.reasons import Cause, Missing
from compartml.analysis.results import Results
from compartml.codegen.runtime import as_dense
from compartml.expr.derivative import derivative
from compartml.expr.tree import ZERO, Expr, Num, Ref
from compartml.model.definition import Definition
from compartml.numerics import matrices

# A strain whose own R0 is above this is at its threshold too.
_AT_THRESHOLD = 1 - 1e-6
# Entries of a null vector below this share of the largest are zero but for rounding.
_VECTOR_NOISE = 3e-14
# As shares of the terms that add up to a: below the first a is zero, and by more than the second
# it may not change as the trace of infection is made larger.
_FLAT, _UNSTEADY = 1e-9, 1e-6
# That larger trace, and a figure that is far above what either trace adds to a.
_LARGER_TRACE, _ABOVE_THE_TRACE = 1e-30, 1e-15
# The relative changes of the parameter at which the branch is looked for.
_OFFSETS = (1e-3, 1e-5, 1e-7, 1e-9)
# The branch must be within this factor of where a puts it.
_BRANCH_FACTOR = 2


@dataclass(frozen=True)
class CentreManifold:
    a: float
    direction: Literal["forward", "backward"]


@np.errstate(all="ignore")
def centre_manifold(nearby: Callable[[float], Results]) -> CentreManifold | Missing:
    """`nearby(x)` is the analysis with a parameter changed by the share x from where R0 = 1."""
    critical = nearby(0.0)
    system, found, instant = critical.next_generation, critical.free_state, critical.instant
    if system is None or not critical.disease_free.is_equilibrium:
        return Missing(Cause.NO_EQUILIBRIUM)
    if found.is_on_a_switch:
        return Missing(Cause.ON_A_SWITCH)
    if found.is_one_of_many or found.stability_without_disease != "stable":
        return Missing(Cause.CONTINUUM)
    if sum(system.part(strain).radius > _AT_THRESHOLD for strain in system.strains()) > 1:
        return Missing(Cause.TWO_STRAINS)
    # w is the shape of a little infection, over all states. v weighs the infected ones.
    w = np.zeros(len(found.state))
    w[system.at] = system.prevalence / system.prevalence.sum()
    w[w < _VECTOR_NOISE] = 0.0
    healthy = np.flatnonzero(found.free & ~instant.empty)
    if len(healthy):
        w[healthy] = _shift_of_healthy(critical, w, healthy)
    v = system.reproductive_value / (system.reproductive_value @ w[system.at])
    along_w = VectorField(_along(instant.isolated.definition, w), instant.values, instant.t)

    def coefficient(trace: float) -> tuple[float, float]:
        """a, and the sum of the sizes of its terms, with this much in each infected state."""
        derivatives = as_dense(along_w.derivatives(found.state + trace * instant.infected))
        counts = along_w.stoichiometry[system.at]
        sizes = abs(counts) @ (abs(derivatives) @ np.abs(w))
        return float(v @ (counts @ (derivatives @ w))), float(v @ sizes)

    a, scale = coefficient(TRACE)
    further_in, _ = coefficient(_LARGER_TRACE)
    if not abs(a - further_in) <= _UNSTEADY * scale + _ABOVE_THE_TRACE:
        return Missing(Cause.NOT_SMOOTH)
    if not abs(a) > _FLAT * scale + _ABOVE_THE_TRACE:
        return Missing(Cause.FLAT)
    if not any(_has_branch(nearby(side * x), a, v, w) for x in _OFFSETS for side in (1, -1)):
        return Missing(Cause.NO_BRANCH)
    return CentreManifold(a, "backward" if a > 0 else "forward")


def _along(model: Definition, w: np.ndarray) -> Definition:
    """The written-out model with each rate replaced by its derivative in the direction w."""
    steps = dict(zip(model.compartments, w.tolist(), strict=True))
    lets = dict(model.lets)

    def seed(leaf: Expr) -> Expr:
        if not isinstance(leaf, Ref):
            return ZERO
        if leaf.name in steps:
            return Num(Fraction(steps[leaf.name]))
        return Ref(f"along {leaf.name}") if f"along {leaf.name}" in lets else ZERO

    for let in model.lets.values():
        if (change := derivative(let.value, seed)) != ZERO:
            lets[f"along {let.name}"] = replace(let, name=f"along {let.name}", value=change)
    flows = tuple(replace(flow, rate=derivative(flow.rate, seed)) for flow in model.flows)
    return replace(model, lets=lets, flows=flows)


def _has_branch(beside: Results, a: float, v: np.ndarray, w: np.ndarray) -> bool:
    """Whether, beside R0 = 1, there is an endemic equilibrium where the coefficient a puts it."""
    instant, healthy = beside.instant, beside.free_state.state
    expected = -2 * (beside.growth_rate or 0.0) / a
    if not expected > 0:
        return False
    guess = (healthy + expected * w) * ~instant.counters
    guess[(healthy == 0) & (np.abs(w) < _VECTOR_NOISE * np.abs(w).max())] = 0.0
    if (guess < 0).any():
        return False
    totals = instant.laws.weights @ instant.values.initial_state
    root = positive_root(instant.isolated, guess, ~instant.counters, instant.laws, totals)
    if root is None:
        return False
    return bool(1 / _BRANCH_FACTOR < v @ root[instant.infected] / expected < _BRANCH_FACTOR)


def _shift_of_healthy(critical: Results, w: np.ndarray, healthy: np.ndarray) -> np.ndarray:
    """How the uninfected states shift with the infection w, so that Jacobian @ w = 0.

    Each conserved total replaces one of the equations, and says that it does not shift.
    """
    instant, state = critical.instant, critical.free_state.state
    jacobian = instant.isolated.jacobian(state + TRACE * instant.infected)
    totals = instant.laws.where(abs(instant.laws.weights[:, healthy]).sum(axis=1) > 0).weights
    pivots = ConservationLaws(totals[:, healthy]).pivots(state[healthy])
    kept = np.where(np.isin(np.arange(len(healthy)), pivots), 0.0, 1.0)
    placing = sparse.eye_array(len(healthy), format="csc")[:, pivots]
    equations = matrices.scaled(matrices.block(jacobian, healthy, healthy), kept)
    matrix = matrices.plus(equations, placing @ totals[:, healthy])
    return matrices.solver(matrix)(-kept * (jacobian @ w)[healthy] - placing @ (totals @ w))


def main_threshold(results: Results) -> tuple[VariedParameter, float] | None:
    """The parameter that R0 rises with most, or else falls with, and its value at R0 = 1."""
    parameters, model = results.varied_parameters, results.structure.model
    infections = filter(results.roles.is_infection, model.flows)
    in_infections = {name for flow in infections for name in model.inputs(flow.rate)}

    def rank(parameter: VariedParameter) -> tuple[bool, float, bool]:
        """Among equals, a rate of transmission is preferred."""
        index = results.sensitivity[parameter.label]
        return index > 0, round(abs(index), 6), parameter.name in in_infections

    candidates = [parameters[label] for label in results.thresholds]
    single = [each for each in candidates if each.is_scalable and not each.is_whole_array]
    main = max(single, key=rank, default=None)
    return None if main is None else (main, results.thresholds[main.label])


def main_direction(results: Results) -> tuple[str, CentreManifold | Missing] | None:
    """The parameter that R0 answers to most, and the bifurcation in it; None if there is none."""
    if not results.structure.is_written_out or (main := main_threshold(results)) is None:
        return None
    parameter, value = main

    @functools.cache
    def nearby(offset: float) -> Results:
        return results.with_values(parameter.times(value * (1 + offset) / parameter.number))

    return parameter.label, centre_manifold(nearby)


def backward_parameter(results: Results) -> str | None:
    """The main parameter, if the bifurcation in it is backward."""
    label, manifold = main_direction(results) or (None, None)
    is_backward = isinstance(manifold, CentreManifold) and manifold.direction == "backward"
    return label if is_backward else None
