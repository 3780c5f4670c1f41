"""LaSalle's principle for a Goh-Volterra function.

V is a positive combination of terms g - g* log g and (g - g*)^2/2, for affine forms g and levels
g*. For an SIR model with births, V = S - S* log S + I - I* log I, and -V' is a multiple of
(S/S* - 1) + (S*/S - 1). The two monomials have the geometric mean 1, so V' <= 0, with equality
only where S = S*.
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
    total_of,
)
from compartml.proof.checker.certificate import VolterraStep
from compartml.proof.checker.facts import Facts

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
    logs, quadratics, means, squares = (
        step["logs"], step["quadratics"], step["means"], step["squares"]
    )  # fmt: skip
    amounts = [number(part[0]) for part in (*logs, *quadratics, *means, *squares)]
    require(min(amounts) > 0 and min(levels) > 0, "a coefficient is not positive")
    if facts.holds_for_solution:  # V then keeps each form under a logarithm away from zero.
        require(
            all(direction(forms[at]) in facts.strict for _, at in logs),
            "a solution may stay where a logarithm is infinite",
        )
        facts.positive += [direction(forms[at]) for _, at in logs]
    needed = {at for _, at in logs} | {
        at for _, powers in means for at, power in enumerate(powers) if power
    }
    require(all(facts.is_positive(forms[at]) for at in needed), "a form may vanish")
    gaps = [form - level for form, level in zip(forms, levels, strict=True)]
    terms = [
        *(facts.derivative(forms[at]) * gaps[at] * number(c) / forms[at] for c, at in logs),
        *(facts.derivative(forms[at]) * gaps[at] * number(c) for c, at in quadratics),
        *((_monomial(facts, forms, levels, powers) - 1) * number(a) for a, powers in means),
        *(facts.ratio(gaps[at] ** 2) * number(d) for d, at in squares),
    ]
    require(
        not total_of(terms, facts.system.field.zero), "the derivative of V is not the given sum"
    )
    require(
        not any(sum(number(a) * powers[at] for a, powers in means) for at in range(len(forms))),
        "the geometric mean is not 1",
    )
    charge(len(means) * len(forms) ** 2)
    rows = DomainMatrix.from_list([p for _, p in means], QQ).rref()[0].to_list() if means else []
    for row in rows:
        whole = [int(power * math.lcm(*(int(p.denominator) for p in row))) for power in row]
        facts.zeros.append((_monomial(facts, forms, levels, whole) - 1).numer)
    facts.zeros += [gaps[at] for _, at in squares]
    facts.minima += [gaps[at] for _, at in (*logs, *quadratics)]
    facts.use_equations_of(forms)
    facts.holds_for_solution = False
