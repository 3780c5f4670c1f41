"""That every endemic state is locally asymptotically stable, without solving for it.

`steady_states` gives each compartment in terms of the forces of infection, which stay symbols. With
the forces held fixed the model has a Jacobian M. Let u_k be the derivative of the right side by the
force lambda_k = g_k(x). Then the model's own Jacobian is

    J = M + sum of u_k * lambda_k * grad(g_k)/g_k

in which a transmission rate that is a factor of g_k has cancelled. There are two tests.

*Hurwitz.* The characteristic polynomial of J passes the test of hurwitz.py.

*Feedback*, for larger models. If M is stable and J has an eigenvalue w with Re w >= 0, then the
changes d_k in the forces move the state by z = sum of (w - M)^-1 u_k d_k. Each term t of a force
changes in proportion by grad(t).z/t = T(w)*d_k/lambda_k. If every such *gain* T has |T(w)| < 1, the
force that changes most in proportion would change by less than itself, which cannot be. This is
Krasnoselskii's argument. For SIR, T = k*(w + mu)/((w + k)*(w + lambda + mu)).

With a backward bifurcation there is an unstable endemic state for R0 < 1, so R0 > 1 must be used.
The one equation left is then lambda = Phi(lambda), and `root_counts` shows that Phi' < 1 at its
root. The determinant of -J is a positive multiple of 1 - Phi', which completes Hurwitz's test.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypedDict

from compartml.graph import reachable
from compartml.proof.checker.basics import Rejected, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.algebra import RatioMatrix
from compartml.proof.checker.general.hurwitz import StableFactor, shifted, stable_factors
from compartml.proof.checker.general.root_counts import RootCount, check_at_most_one_root
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.steady_states import (
    EIGENVALUE,
    SteadyStates,
    StoredElimination,
    steady_states,
)
from compartml.symbolic.polynomials import Poly, coefficients, power, product, unknowns_in
from compartml.symbolic.ratios import Ratio


class EndemicLocal(TypedDict):
    rule: Literal["hurwitz", "feedback"]
    elimination: StoredElimination


class StableRoot(TypedDict):
    rule: Literal["stable_root"]
    count: RootCount


@dataclass(frozen=True)
class FeedbackGain:
    """The proportional change in `term` is `ratio` times that in the force at `source`."""

    term: Ratio
    source: int
    ratio: Ratio


@dataclass(frozen=True)
class LocallyStable:
    states: SteadyStates
    # Of the characteristic polynomial of J, or of M if the test is by feedback.
    factors: list[StableFactor]
    gains: list[FeedbackGain]


def check_endemic_local(setting: Setting, data: EndemicLocal) -> LocallyStable:
    return locally_stable(setting, steady_states(setting.region, data["elimination"]), data["rule"])


def check_stable_root(setting: Setting, data: StableRoot) -> LocallyStable:
    """Hurwitz's test for R0 > 1. A polynomial with c0 < 0 and at most one root rises through it."""
    equation = check_at_most_one_root(setting, data["count"])
    states, force = equation.states, equation.variable
    require(force in states.forces, "the variable is not a force of infection")
    variable, returned = states.values[force], states.at_state(states.definition(force))
    is_alike = equation.domain(setting, 1).is_positive((variable - returned) / equation.polynomial)
    require(is_alike, "the polynomial is not a positive multiple of the equation of the force")
    # 1 - Phi' at the root, written so that a factor of Phi cancels.
    slope = (
        algebra.constant(states.ring, 1) - variable * algebra.derivative(returned, force) / returned
    )
    return locally_stable(setting, states, "hurwitz", slope)


def locally_stable(
    setting: Setting, states: SteadyStates, rule: str, positive: Ratio | None = None
) -> LocallyStable:
    """Every endemic state is stable, with the conserved totals held fixed, if either:

    1. Every eigenvalue of J has a negative real part, but for a zero from each conserved total.
    2. The same holds of M, each term of a force is moved by just one force, and its gain has no
       pole with Re w >= 0 and is less than 1 in size on the imaginary axis.
    """
    system, domain = setting.system, _domain_of(setting, states)
    unknown = states.ring.symbols.index(EIGENVALUE)
    # With births mu*N, where N has been replaced by its level, the total returns to that level.
    everywhere = StateSet(system)
    conserved = sum(not everywhere.derivative(total.form) for total in system.totals)
    if rule == "hurwitz":
        factors = stable_factors(jacobian(states), unknown, domain, conserved, positive)
        return LocallyStable(states, factors, [])
    require(rule == "feedback", "the certificate is malformed")
    fixed = _with_fixed_forces(states)
    factors = stable_factors(fixed, unknown, domain, conserved)
    gains = _gains(states, shifted(fixed, unknown))
    for gain in gains:
        require(
            _is_below_one(domain, gain.ratio, unknown, set(states.variables)),
            "a gain may not be less than 1",
        )
    return LocallyStable(states, factors, gains)


def _domain_of(setting: Setting, states: SteadyStates) -> Domain:
    """The parameters and the variables, knowing that each unknown is positive."""
    domain = setting.system.domain
    for value in states.values.values():
        if value and not domain.is_positive(value):
            domain = domain.assuming(value)
    return domain


def _gradient(states: SteadyStates, ratio: Ratio) -> list[Ratio]:
    return [states.at_state(algebra.derivative(ratio, at)) for at in range(len(states.changes))]


def _relative_gradient(states: SteadyStates, ratio: Ratio) -> list[Ratio]:
    inverse = ratio**-1
    slopes = (algebra.derivative(ratio, at) * inverse for at in range(len(states.changes)))
    return list(map(states.at_state, slopes))


def _with_fixed_forces(states: SteadyStates) -> RatioMatrix:
    """M."""
    return [_gradient(states, change) for change in states.changes]


def _push_of(states: SteadyStates, force: int) -> list[Ratio]:
    """u_k * lambda_k."""
    pushes = (states.at_state(algebra.derivative(change, force)) for change in states.changes)
    return [push * states.values[force] for push in pushes]


def jacobian(states: SteadyStates) -> RatioMatrix:
    """J, in terms of the variables."""
    matrix = _with_fixed_forces(states)
    for force in states.forces:
        slopes = _relative_gradient(states, states.definition(force))
        for at, push in enumerate(_push_of(states, force)):
            matrix[at] = [e + push * slope for e, slope in zip(matrix[at], slopes, strict=True)]
    return matrix


def _gains(states: SteadyStates, w_less_m: RatioMatrix) -> list[FeedbackGain]:
    moves = {force: _response(w_less_m, _push_of(states, force)) for force in states.forces}
    gains = []
    for term in (term for terms in states.forces.values() for term in terms):
        slopes = _relative_gradient(states, term)
        found = [
            FeedbackGain(term, force, algebra.dot(slopes, move)) for force, move in moves.items()
        ]
        found = [gain for gain in found if gain.ratio]
        require(len(found) <= 1, "a term of a force of infection is moved by several forces")
        gains += found
    return gains


def _response(w_less_m: RatioMatrix, push: list[Ratio]) -> list[Ratio]:
    """(w - M)^-1 times `push`. Only the compartments that it reaches are solved for."""
    rows = range(len(push))
    pushed = [at for at in rows if push[at]]
    reached = sorted(reachable(pushed, lambda j: [i for i in rows if w_less_m[i][j]]))
    solution = algebra.solved(algebra.submatrix(w_less_m, reached), [push[at] for at in reached])
    if solution is None:
        raise Rejected("a matrix is singular")
    found = dict(zip(reached, solution, strict=True))
    return [found.get(at, push[at]) for at in rows]


def _is_below_one(domain: Domain, gain: Ratio, unknown: int, variables: set[int]) -> bool:
    """Whether |gain| < 1 wherever Re w >= 0.

    Its poles are eigenvalues of M, and it tends to 0 for large w. So unless 0 is a pole, the
    maximum principle leaves only the imaginary axis. There |w + k| >= k, so such a factor of the
    denominator may be replaced by k. That is tried first, since it keeps the algebra short.
    """
    ring = gain.above.ring
    if ring.gens[unknown] in gain.below:
        return False
    on_axis, at_zero = domain.allowing_zero([EIGENVALUE]), {unknown: algebra.constant(ring, 0)}
    poles = [factor for factor in gain.below if factor.degree(unknown) > 0]
    simplified = gain
    for factor in poles:
        if variables.isdisjoint(unknowns_in(factor)):
            growth = _squared_size(factor, unknown) - power(coefficients(factor, unknown)[0], 2)
            if on_axis.is_nonnegative(Ratio(growth)):
                change = Ratio(factor) / algebra.substituted(Ratio(factor), at_zero)
                simplified *= change ** gain.below[factor]
    for each in [gain] if simplified == gain else [simplified, gain]:
        gap = _squared_size(each.denominator, unknown) - _squared_size(each.above, unknown)
        if on_axis.is_positive(Ratio(gap)):
            return True
    return False


def _squared_size(poly: Poly, unknown: int) -> Poly:
    """|poly|^2 at w = i*y, as a polynomial in y^2, for which the same unknown then stands."""
    ring, parts = poly.ring, coefficients(poly, unknown)
    y_squared = ring.gens[unknown]
    real, imaginary = (
        sum((part * (-y_squared) ** n for n, part in enumerate(parts[first::2])), ring.zero)
        for first in (0, 1)
    )
    return power(real, 2) + product(y_squared, imaginary, imaginary)
