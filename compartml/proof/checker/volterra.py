"""LaSalle's principle for a Goh-Volterra function.

V is a positive combination of terms g - g* log g and (g - g*)^2/2, for affine forms g and levels
g*. For an SIR model with births, V = S - S* log S + I - I* log I, and -V' is a multiple of
(S/S* - 1) + (S*/S - 1). The two monomials have the geometric mean 1, so V' <= 0, with equality
only where S = S*. That follows from the inequality of the arithmetic and geometric means.

The identity for V' must hold exactly, so the step needs a rational equilibrium.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Ratio,
    charge_for,
    direction,
    number,
    require,
)
from compartml.proof.checker.certificate import VolterraStep
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.ratios import total_of

# No search comes near this, and far higher powers would take too long to check.
_HIGHEST_POWER = 50


def _monomial(
    facts: Facts, forms: list[Poly], levels: list[Number], powers: Sequence[int]
) -> Ratio:
    """The product of the (g/g*)^power."""
    result = facts.system.field.one
    for form, level, power in zip(forms, levels, powers, strict=True):
        require(abs(power) <= _HIGHEST_POWER, "a power is too high")
        factor = facts.ratio(form.quo_ground(level))
        for _ in range(abs(power)):
            charge_for(result, factor)
            result = result * factor if power > 0 else result / factor
    return result


def volterra(facts: Facts, step: VolterraStep) -> None:
    """On the limit set each monomial is 1 and each square is 0, if:

    1. Every amount and every level is positive.
    2. -V' is a sum of squares, and of terms a (m - 1) for monomials m in the g/g*.
    3. The geometric mean of the monomials, with the weights a, is 1.
    4. The forms in the monomials are positive.
    5. V is finite: either along the solution itself, which must then be off each face that is
       under a logarithm, or on a limit set that is known to be off those faces.
    6. The rest of the proof ends where V is least. In a limit system an orbit could otherwise run
       from one level of V down to another.
    """
    require(facts.holds_for_solution or facts.has_infection, "the limit set may touch the boundary")
    forms, levels = list(map(facts.form, step["forms"])), list(map(number, step["levels"]))
    parts = [*step["logs"], *step["quadratics"], *step["means"], *step["squares"]]
    amounts = [number(amount) for amount, _ in parts]
    require(min(amounts) > 0 and min(levels) > 0, "a coefficient is not positive")
    _require_positive_forms(facts, forms, step)
    _require_derivative(facts, forms, levels, step)
    for at in range(len(forms)):
        mean_power = sum(number(amount) * powers[at] for amount, powers in step["means"])
        require(not mean_power, "the geometric mean is not 1")

    offsets = [form - level for form, level in zip(forms, levels, strict=True)]
    charge(len(step["means"]) * len(forms) ** 2)
    for powers in _simplest_products([powers for _, powers in step["means"]]):
        facts.zeros.append((_monomial(facts, forms, levels, powers) - 1).numer)
    facts.zeros += [offsets[at] for _, at in step["squares"]]
    facts.minima += [offsets[at] for _, at in (*step["logs"], *step["quadratics"])]
    facts.use_equations_of(forms)
    facts.holds_for_solution = False


def _require_positive_forms(facts: Facts, forms: list[Poly], step: VolterraStep) -> None:
    """Hypotheses 4 and 5."""
    under_logarithm = [at for _, at in step["logs"]]
    if facts.holds_for_solution:
        # V starts finite and never rises, so it keeps these forms away from zero.
        kept_positive = [direction(forms[at]) for at in under_logarithm]
        require(
            all(form in facts.strict for form in kept_positive),
            "a solution may stay where a logarithm is infinite",
        )
        facts.positive += kept_positive
    needed = set(under_logarithm)
    for _, powers in step["means"]:
        needed.update(at for at, power in enumerate(powers) if power)
    require(all(facts.is_positive(forms[at]) for at in needed), "a form may vanish")


def _require_derivative(
    facts: Facts, forms: list[Poly], levels: list[Number], step: VolterraStep
) -> None:
    """Hypothesis 2: V', the means and the squares add up to zero."""
    offsets = [form - level for form, level in zip(forms, levels, strict=True)]
    terms = []
    for amount, at in step["logs"]:
        terms.append(facts.derivative(forms[at]) * offsets[at] * number(amount) / forms[at])
    for amount, at in step["quadratics"]:
        terms.append(facts.derivative(forms[at]) * offsets[at] * number(amount))
    for amount, powers in step["means"]:
        terms.append((_monomial(facts, forms, levels, powers) - 1) * number(amount))
    for amount, at in step["squares"]:
        terms.append(facts.ratio(offsets[at] ** 2) * number(amount))
    require(
        not total_of(terms, facts.system.field.zero), "the derivative of V is not the given sum"
    )


def _simplest_products(monomials: list[list[int]]) -> list[list[int]]:
    """Simpler monomials that are all 1 exactly when the given ones are. Each is a list of powers.

    For example, u*v = 1 and u = 1 become u = 1 and v = 1.
    """
    if not monomials:
        return []
    reduced, _ = DomainMatrix.from_list(monomials, QQ).rref()
    found = []
    for row in reduced.to_list():
        scale = math.lcm(*(int(power.denominator) for power in row))
        found.append([int(power * scale) for power in row])
    return found
