"""The endemic states as the roots of one polynomial, with each compartment in terms of the root.

For SIR with births and mass action, in the force of infection lambda = beta*I:

    S = births/(lambda + mu),   I = births*lambda/((gamma + mu)*(lambda + mu)),   R = gamma*I/mu
    (gamma + mu)*lambda + mu*(gamma + mu) - beta*births = 0

endemic_equations.py sets up the equations, and symbolic/one_unknown.py reduces them. Each force of
infection is tried as the variable, and then each infected compartment. The first is taken for which
the compartments are positive at every positive value, so that each positive root is an endemic
state. With saturating treatment that is I. If there is no such variable, the first that works is
taken, and only the roots at which no compartment is negative count.

There is no polynomial if a rate is not rational, or if no variable makes the equations linear.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.formulas.abbreviations import written_out
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.endemic_equations import EndemicEquations
from compartml.numerics.budget import Stop, Stopped, if_affordable
from compartml.symbolic.expressions import Formula, Generators, NoFormula, Obstacle
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.one_unknown import Reduction, reduced_to
from compartml.symbolic.polynomials import Poly, coefficients, product, unknowns_in
from compartml.symbolic.ratios import Ratio

# How many variables are tried.
_MOST_VARIABLES = 5
# The values of a variable at which the signs of the compartments are looked at.
_TRIAL_VALUES = np.logspace(-12, 12, 9).tolist()
# A sum is zero if it is below this share of its terms. The states come from a numerical search.
_AGREEMENT = 1e-6


@dataclass(frozen=True)
class RawPolynomial:
    # A force of infection or an infected compartment, and the same in terms of the compartments.
    variable: Formula
    definition: Formula
    # The highest power first. The root 0, which is the disease-free state, is divided out.
    coefficients: list[Formula]
    # Each compartment but the counters, as a rational function of the variable.
    sizes: dict[Formula, Formula]
    # The compartments that were divided by, and so taken not to be empty.
    nonzero: list[Formula]
    # What the symbols for sums of parameters, and for populations, stand for.
    sums: dict[Formula, Formula]


def eliminated(
    algebra: Algebra, instant: ModelAtInstant, r0: float | None, steps: float
) -> RawPolynomial:
    """The constant term gets the sign of 1 - `r0`. With None, the leading one is made positive.

    `steps` is the budget for setting up the equations, and again for each variable that is tried.
    """
    system = if_affordable(steps, lambda: EndemicEquations(algebra, instant))
    if system is None:
        raise Stopped(Stop.TOO_LARGE)
    numbers = _numbers(algebra, system.sums)
    generators = Generators([*system.equations, *system.equations.values()])
    position = {leaf: at for at, leaf in enumerate(generators.leaves)}
    equations = {position[s]: generators.ratio(e) for s, e in system.equations.items()}

    def in_terms_of(variable: Formula) -> RawPolynomial | Obstacle:
        reduction = reduced_to(position[variable], equations)
        if reduction is None:
            return Obstacle.NOT_REDUCIBLE
        return _as_formulas(variable, reduction, system, generators)

    outcomes: list[RawPolynomial | Obstacle | None] = []
    for variable in [*system.forces, *system.infected][:_MOST_VARIABLES]:
        outcome = if_affordable(steps, partial(in_terms_of, variable))
        if isinstance(outcome, RawPolynomial) and _is_positive(outcome, numbers):
            outcomes = [outcome]
            break
        outcomes.append(outcome)
        if outcome is None:
            # The other variables would be as slow.
            break
    found = next((each for each in outcomes if isinstance(each, RawPolynomial)), None)
    if found is None:
        raise Stopped(Stop.TOO_LARGE) if None in outcomes else NoFormula(Obstacle.NOT_REDUCIBLE)
    leading, *_, constant = (evaluate(each, numbers) for each in found.coefficients)
    is_reversed = (leading if r0 is None or not constant else constant * (1 - r0)) < 0
    if is_reversed:
        found = replace(found, coefficients=[-each for each in found.coefficients])
    if found.variable not in system.forces:
        return found
    name = {found.variable: _force_name(found.variable, system, algebra)}
    sizes = {compartment: each.xreplace(name) for compartment, each in found.sizes.items()}
    return replace(found, variable=name[found.variable], sizes=sizes)


def _numbers(algebra: Algebra, sums: dict[Formula, Formula]) -> dict[Formula, float]:
    numbers = algebra.numbers()
    return numbers | {symbol: evaluate(written_out(symbol, sums), numbers) for symbol in sums}


def _as_formulas(
    variable: Formula, reduction: Reduction, system: EndemicEquations, generators: Generators
) -> RawPolynomial | Obstacle:
    leaves = generators.leaves
    at = leaves.index(variable)

    def formula(ratio: Ratio) -> Formula:
        return sympy.Mul(*generators.factors(ratio)) if ratio else sympy.S.Zero

    def cannot_be_zero(factor: Poly) -> bool:
        """Whether it is a sum of products of positive things."""
        parts = [written_out(leaves[each], system.sums) for each in unknowns_in(factor)]
        has_minus = any(number < 0 for part in parts for number in part.atoms(sympy.Rational))
        return not has_minus and len({amount > 0 for amount in factor.values()}) == 1

    factors = [f for f in factors_of(reduction.polynomial) if f.degree(at) > 0]
    factors = [factor for factor in factors if not cannot_be_zero(factor)]
    if not factors:
        return Obstacle.NOT_REDUCIBLE
    solved = {leaves[unknown]: formula(ratio) for unknown, ratio in reduction.solved.items()}
    divided = [leaves[each] for each in reduction.nonzero]
    return RawPolynomial(
        variable=variable,
        definition=system.forces.get(variable, variable),
        coefficients=[formula(Ratio(part)) for part in coefficients(product(*factors), at)[::-1]],
        sizes={each: solved.get(each, variable) for each in system.compartments},
        nonzero=[
            each for each in divided if each in system.compartments and [each] != system.infected
        ],
        sums=system.sums,
    )


def _is_positive(found: RawPolynomial, numbers: dict[Formula, float]) -> bool:
    """Whether no compartment is negative at a range of positive values of the variable."""
    return all(
        evaluate(formula, numbers | {found.variable: value}) >= 0
        for formula in found.sizes.values()
        for value in _TRIAL_VALUES
    )


def _force_name(force: Formula, system: EndemicEquations, algebra: Algebra) -> Formula:
    """The name of a let, or lambda, or if there are several forces, lambda_h for that on S_h."""
    suffix = "" if len(system.forces) == 1 else "_" + _what_tells_apart(system.acts_on[force].name)
    return system.let_for(force) or algebra.fresh(f"lambda{suffix}", "lambda", "foi", "force")


def _what_tells_apart(compartment: str) -> str:
    """h for S_h or Sh, 1 for S1, and otherwise the whole name."""
    stem, bracket, levels = compartment.partition("[")
    if len(stem) == 2 or stem[1:2] == "_":
        stem = stem[1:].lstrip("_")
    return stem + bracket + levels


def agrees(found: RawPolynomial, algebra: Algebra, states: list[np.ndarray]) -> bool:
    """Whether the polynomial and the endemic `states` in numbers say the same.

    Each state must be at a root, unless one of `nonzero` is empty there. And at each real root the
    spec's own rates must balance.
    """
    numbers = _numbers(algebra, found.sums)
    amounts = np.array([evaluate(each, numbers) for each in found.coefficients])
    if not np.isfinite(amounts).all() or not amounts.any():
        return False
    for state in states:
        sizes = dict(zip(algebra.states, state.tolist(), strict=True))
        if any(sizes[each] == 0 for each in found.nonzero):
            continue
        value = evaluate(found.definition, numbers | sizes)
        if not _adds_to_zero((amounts * value ** np.arange(len(amounts))[::-1]).tolist()):
            return False
        for compartment, formula in found.sizes.items():
            by_formula = evaluate(formula, numbers | {found.variable: value})
            if not math.isclose(by_formula, sizes[compartment], rel_tol=_AGREEMENT):
                return False
    roots = [float(root.real) for root in np.roots(amounts) if not root.imag]
    return all(_is_at_rest(found, algebra, numbers, root) for root in roots)


def _is_at_rest(
    found: RawPolynomial, algebra: Algebra, numbers: dict[Formula, float], root: float
) -> bool:
    """A root at which a size or a rate is undefined is no state, and passes."""
    sizes = {s: evaluate(f, numbers | {found.variable: root}) for s, f in found.sizes.items()}
    terms: dict[str, list[float]] = {compartment.name: [] for compartment in sizes}
    for flow, rate in zip(algebra.definition.flows, algebra.rates, strict=True):
        for term in sympy.Add.make_args(rate):
            value = evaluate(term, numbers | sizes)
            if not math.isfinite(value):
                return True
            for member, count in flow.changes.items():
                terms.get(member.name, []).append(float(count) * value)
    return all(map(_adds_to_zero, terms.values()))


def _adds_to_zero(terms: list[float]) -> bool:
    return abs(math.fsum(terms)) <= _AGREEMENT * math.fsum(map(abs, terms))
