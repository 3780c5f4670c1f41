"""Checks a Lyapunov function for a `ScaledSystem`, and where its derivative can stay at zero.

V is a sum of positive weights times g - g* - g* log(g/g*) or (g - g*)^2/(2 g*), for forms g. With
G(m) = m - 1 - log m, which is positive except at m = 1, the certificate writes

    -V' = sum of A G(m) + sum of B m (u - 1)^2,

for monomials m in the u and positive amounts A and B. For SIR with births, S and I have the weight
1, and -V' = Lambda G(S*/S) + mu S* G(S/S*). Weights and amounts are ratios of polynomials in the
symbols a of `scaled`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartml.proof.checker.basics import Number, common_sign, require
from compartml.proof.checker.general.scaled import (
    Laurent,
    Powers,
    ScaledSystem,
    TermSum,
    collected,
    echelon,
    over,
)
from compartml.symbolic.polynomials import Poly
from compartml.symbolic.ratios import Ratio


class LyapunovFunction(NamedTuple):
    # The weights in V, by form.
    logarithms: dict[int, Ratio]
    quadratics: dict[int, Ratio]
    # The amounts A by monomial, and B by form and monomial.
    means: dict[Powers, Ratio]
    squares: dict[tuple[int, Powers], Ratio]
    # Multiples of the relations, which make the two sides of the identity look alike.
    multiples: dict[tuple[int, Powers], Ratio]


class Deduction(NamedTuple):
    """One step of LaSalle's argument: a sum is zero, and so more forms are at equilibrium."""

    # The form whose derivative is zero, or None for a relation.
    constant_form: int | None
    terms: TermSum
    settled: list[int]


def check_derivative(scaled: ScaledSystem, function: LyapunovFunction) -> None:
    """V' is not positive, if:

    1. Every weight, A and B is positive, and no denominator is zero.
    2. V' + sum of A (m - 1) + sum of B m (u - 1)^2 is zero, given the relations and balances.
    3. The logarithms in the G cancel: sum of A log m = 0.
    """
    logarithms, quadratics, means, squares, multiples = function
    amounts = [*logarithms.values(), *quadratics.values(), *means.values(), *squares.values()]
    require(all(common_sign(a.above) == 1 for a in amounts), "a weight is not positive")
    divisors = {factor for amount in (*amounts, *multiples.values()) for factor in amount.below}
    require(all(common_sign(factor) == 1 for factor in divisors), "a weight may divide by zero")

    one = scaled.ring.one
    parts: list[tuple[Ratio, Laurent]] = [
        *((weight, scaled.of_logarithm(form)) for form, weight in logarithms.items()),
        *((weight, scaled.of_quadratic(form)) for form, weight in quadratics.items()),
        *((amount, collected([(m, one), (scaled.one, -one)])) for m, amount in means.items()),
        *((amount, scaled.square(*key)) for key, amount in squares.items()),
        *((amount, scaled.multiple(*key)) for key, amount in multiples.items()),
    ]
    products = ((m, amount * Ratio(c)) for amount, part in parts for m, c in part.items())
    # Each part is zero where every u is 1, so the constant is right if the other monomials are.
    left = collected((m, product) for m, product in products if any(m))
    require(
        all(scaled.is_zero(coefficient.above) for coefficient in left.values()),
        "the derivative of V is not the given sum",
    )
    # Hypothesis 3 follows from 2. With the u as free variables, every part but the A (m - 1) is a
    # product of two factors that vanish where each u is 1, so its gradient there is zero. Hence so
    # is the gradient of the sum of A (m - 1), which is the sum of A times the powers of m.


def forms_at_equilibrium(
    scaled: ScaledSystem, function: LyapunovFunction
) -> tuple[list[int], list[Deduction]]:
    """The forms with u = 1 wherever V' = 0, and the steps that add more if V' stays at zero.

    Where V' = 0, each m under a G is 1, and so is each u in a square. These are linear equations
    in the log u. A form that stays at its equilibrium has the derivative zero. If such a
    derivative, or a relation, has only two unequal monomials left, it reads c*m1 - c*m2 = 0, and so
    m1 = m2 is one more equation. Every form must be positive.
    """
    equal_to_one = [*function.means, *(scaled.u(form) for form, _ in function.squares)]
    rows = echelon(equal_to_one)
    at_once = settled = _settled(rows)
    deductions: list[Deduction] = []
    while True:
        zero_sums = [(form, scaled.derivatives.get(form, {})) for form in settled]
        for form, terms in (*zero_sums, *((None, relation) for relation in scaled.relations)):
            if found := _equal_monomials(scaled, terms, rows):
                equal_to_one.append(found)
                rows = echelon(equal_to_one)
                now_settled = _settled(rows)
                deductions.append(Deduction(form, terms, sorted({*now_settled} - {*settled})))
                settled = now_settled
                break
        else:
            return at_once, deductions


def _settled(rows: dict[int, list[Number]]) -> list[int]:
    """The forms for which an equation reads log u = 0."""
    return [form for form, row in rows.items() if sum(map(bool, row)) == 1]


def _equal_monomials(
    scaled: ScaledSystem, terms: TermSum, rows: dict[int, list[Number]]
) -> Powers | None:
    """m1/m2, if the equations in `rows` turn the sum into c*m1 - c*m2 with c not zero."""
    classes: dict[tuple[Number | int, ...], tuple[Powers, Poly]] = {}
    for powers, amount in scaled.expanded(terms).items():
        key = _remainder(powers, rows)
        first, so_far = classes.get(key, (powers, scaled.ring.zero))
        classes[key] = first, so_far + amount
    left = [pair for pair in classes.values() if not scaled.is_zero(pair[1])]
    # The two coefficients add up to zero, by the balance of this sum. So one sign is enough.
    if len(left) == 2 and any(scaled.is_never_zero(amount) for _, amount in left):
        return over(left[0][0], left[1][0])
    return None


def _remainder(powers: Iterable[int], rows: dict[int, list[Number]]) -> tuple[Number | int, ...]:
    """The same for two monomials exactly if the equations make them equal."""
    rest: list[Number | int] = list(powers)
    for pivot, row in rows.items():
        if count := rest[pivot]:
            rest = [entry - count * other for entry, other in zip(rest, row, strict=True)]
    return tuple(rest)
