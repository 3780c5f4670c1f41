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
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np
import sympy
from scipy import sparse

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.dynamics.steady import positive_root
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.formulas.branches import on_branch
from compartml.analysis.formulas.calculus import derivative_of, evaluate
from compartml.analysis.formulas.tidying import tidy
from compartml.analysis.r0.sensitivity import VariedParameter
from compartml.analysis.reasons import Cause, Missing
from compartml.analysis.results import Results
from compartml.codegen.runtime import as_dense
from compartml.expr.derivative import derivative
from compartml.expr.tree import ZERO, Expr, Num, Ref
from compartml.model.definition import Definition
from compartml.numerics import matrices
from compartml.numerics.budget import Stop
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    Reason,
    attempt,
    factored,
    null_space,
    paid,
    size,
)

_MOST_FOR_A_FORMULA, _LONGEST, _STEPS = 7, 60, 2_000_000
# Below this share of the terms that add up to it, a is zero but for rounding.
_ROUNDING = 1e-9
# The relative changes of the parameter at which the branch is looked for.
_OFFSETS = (1e-3, 1e-5, 1e-7, 1e-9)
# Infection is this small where a rate is read just inside positive cases.
_TRACE = 1e-60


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
    if sum(system.part(strain).radius > 1 - 1e-6 for strain in system.strains()) > 1:
        return Missing(Cause.TWO_STRAINS)
    field, state = instant.isolated, found.state + _TRACE * instant.infected
    healthy = np.flatnonzero(found.free & ~instant.empty)
    w = np.zeros(len(state))
    w[system.at] = system.prevalence / system.prevalence.sum()
    w[w < _ROUNDING**1.5] = 0.0
    if len(healthy):
        w[healthy] = _response(critical, field.jacobian(state), w, healthy)
    v = system.reproductive_value / (system.reproductive_value @ w[system.at])

    def curvature(trace: float) -> tuple[float, float]:
        derivatives = as_dense(bent.derivatives(found.state + trace * instant.infected))
        counts = bent.stoichiometry
        total = v @ (counts @ (derivatives @ w))[system.at]
        return float(total), float(v @ (abs(counts) @ (abs(derivatives) @ np.abs(w)))[system.at])

    bent = VectorField(_along(field.definition, w), instant.values, instant.t)
    (a, scale), (further_in, _) = curvature(_TRACE), curvature(_TRACE**0.5)
    if not abs(a - further_in) <= 1e-6 * scale + _TRACE**0.25:
        return Missing(Cause.NOT_SMOOTH)
    if not abs(a) > _ROUNDING * scale + _TRACE**0.25:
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
        if (slope := derivative(let.value, seed)) != ZERO:
            lets[f"along {let.name}"] = replace(let, name=f"along {let.name}", value=slope)
    flows = tuple(replace(flow, rate=derivative(flow.rate, seed)) for flow in model.flows)
    return replace(model, lets=lets, flows=flows)


def _has_branch(beside: Results, a: float, v: np.ndarray, w: np.ndarray) -> bool:
    """Whether, beside R0 = 1, there is an endemic equilibrium where the coefficient a puts it."""
    instant, healthy = beside.instant, beside.free_state.state
    expected = -2 * (beside.growth_rate or 0.0) / a
    if not expected > 0:
        return False
    guess = (healthy + expected * w) * ~instant.counters
    guess[(healthy == 0) & (np.abs(w) < _ROUNDING**1.5 * np.abs(w).max())] = 0.0
    if (guess < 0).any():
        return False
    totals = instant.laws.weights @ instant.values.initial_state
    root = positive_root(instant.isolated, guess, ~instant.counters, instant.laws, totals)
    return root is not None and bool(0.5 < v @ root[instant.infected] / expected < 2)


def _response(
    critical: Results, jacobian: matrices.Matrix, w: np.ndarray, healthy: np.ndarray
) -> np.ndarray:
    """How the healthy compartments shift with a little infection, the totals kept."""
    laws = critical.instant.laws.weights
    laws = laws[np.flatnonzero(abs(laws[:, healthy]).sum(axis=1) > 0)]
    pivots = ConservationLaws(laws[:, healthy]).pivots(critical.free_state.state[healthy])
    kept = 1.0 * ~np.isin(np.arange(len(healthy)), pivots)
    spread = sparse.eye_array(len(healthy), format="csc")[:, pivots]
    matrix = matrices.plus(
        matrices.scaled(matrices.block(jacobian, healthy, healthy), kept), spread @ laws[:, healthy]
    )
    return matrices.solver(matrix)(-kept * (jacobian @ w)[healthy] - spread @ (laws @ w))


def main_threshold(results: Results) -> tuple[VariedParameter, float] | None:
    """The parameter that R0 rises with most, or else falls with, and its value at R0 = 1."""
    varied_parameters, indices = (
        {varied.label: varied for varied in results._responses.varied_parameters},
        results.sensitivity,
    )
    names = [
        name
        for name in results.thresholds
        if varied_parameters[name].is_scalable and not varied_parameters[name].is_whole_array
    ]
    structure = results.structure
    flows = filter(structure.roles.is_infection, structure.model.flows)
    transmits = {name for flow in flows for name in structure.model.inputs(flow.rate)}

    def rank(name: str) -> tuple[bool, float, bool]:
        return (
            indices[name] > 0,
            round(abs(indices[name]), 6),
            varied_parameters[name].name in transmits,
        )

    name = max(names, key=rank, default=None)
    return None if name is None else (varied_parameters[name], results.thresholds[name])


def main_direction(results: Results) -> tuple[str, CentreManifold | Missing] | None:
    """The parameter that R0 answers to most, and the bifurcation in it; None if there is none."""
    if not results.structure.is_written_out or (main := main_threshold(results)) is None:
        return None
    varied, value = main

    @functools.cache
    def nearby(offset: float) -> Results:
        return results.with_values(varied.times(value * (1 + offset) / varied.number))

    return varied.label, centre_manifold(nearby)


def backward_parameter(results: Results) -> str | None:
    """The main parameter, if the bifurcation in it is backward."""
    label, manifold = main_direction(results) or (None, None)
    is_backward = isinstance(manifold, CentreManifold) and manifold.direction == "backward"
    return label if is_backward else None


def backward_condition(
    critical: Results, name: str, manifold: CentreManifold
) -> Formula | Stop | None:
    """An expression, free of the parameter `name`, that has the sign of a. None unless short."""
    formulas = critical.formulas
    value, form = formulas.thresholds.get(name), formulas.free_state
    if (
        value is None
        or form is None
        or None in form.state
        or (~critical.instant.counters).sum() > _MOST_FOR_A_FORMULA
    ):
        return None
    sizes = [size for size in form.state if size is not None]
    found = attempt(_STEPS, lambda: _condition(critical, sympy.Symbol(name), value, sizes))
    if found is Stop.OUT_OF_TIME:
        return found
    if (
        isinstance(found, Reason)
        or not evaluate(found, formulas.algebra.numbers()) * manifold.a > 0
    ):
        return None
    return found


def _condition(
    critical: Results, parameter: Formula, value: Formula, state: list[Formula]
) -> Formula:
    algebra = critical.formulas.algebra
    kept = np.flatnonzero(~critical.instant.counters).tolist()
    symbols, infected = (
        [algebra.states[at] for at in kept],
        [kept.index(at) for at in np.flatnonzero(critical.instant.infected).tolist()],
    )
    changes = [
        algebra.written_out(on_branch(algebra.changes[at], algebra, critical.free_state.state))
        for at in kept
    ]
    sizes = dict(zip(algebra.states, map(algebra.written_out, state), strict=True))

    def at_threshold(formula: Formula) -> Formula:
        return paid(paid(formula).xreplace(sizes)).xreplace({parameter: value})

    def null_vector(matrix: FormulaMatrix) -> list[Formula]:
        basis = null_space(matrix)
        if len(basis) != 1:
            raise NoFormula(Obstacle.REPEATED_ZERO)
        return basis[0]

    derivatives = sympy.Matrix(
        [[derivative_of(change, symbol) for symbol in symbols] for change in changes]
    )
    J = derivatives.applyfunc(at_threshold)
    laws = sympy.Matrix(critical.instant.laws.weights.toarray()[:, kept]).applyfunc(sympy.nsimplify)
    w, v = (
        null_vector(J.col_join(laws) if laws.rows else J),
        null_vector(J.extract(infected, infected).T),
    )
    terms = (
        weight * w[i] * w[j] * at_threshold(derivative_of(derivatives[k, i], symbols[j]))
        for weight, k in zip(v, infected, strict=True)
        for i, j in itertools.product(range(len(kept)), repeat=2)
    )
    numbers = algebra.numbers()
    # The sum of v fixes the sign that v was given.
    a, sign, deciding = factored(sympy.Add(*terms) * sympy.Add(*v)), 1.0, []
    for factor in sympy.Mul.make_args(a):
        base, power = factor.as_base_exp()
        if (
            base.is_Add
            and power.is_odd
            and len({term.as_coeff_Mul()[0] > 0 for term in base.args}) > 1
        ):
            deciding.append(tidy(base))
        else:
            sign *= math.copysign(1, evaluate(factor, numbers))
    condition = sympy.Mul(int(sign), *deciding)
    if size(condition) > _LONGEST:
        raise NoFormula(Obstacle.TOO_LONG)
    return condition
