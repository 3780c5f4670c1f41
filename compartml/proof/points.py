"""Turns a numerical equilibrium into an exact one, or into a box that holds one.

The analysis finds S = 333.33333333333337, and a proof needs S = 1000/3. Three candidates are put to
the checker in turn: the nearest simple fractions; the nearest long fractions, after Newton's method
has refined the state to 150 digits; and, for an irrational state, a tiny box around that.

If the Jacobian is singular, as it is at a fold, only simple fractions are found.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import SupportsFloat

import mpmath

from compartml.numerics.budget import charge
from compartml.proof.checker import equilibria
from compartml.proof.checker.basics import Number, Ratio, Rejected, evaluated, number
from compartml.proof.checker.certificate import State
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.ratios import partial_derivative
from compartml.symbolic.polynomials import value_and_size

# A float is trusted to this many digits, and read as a fraction with at most this denominator.
_FLOAT_DIGITS = 13
_SIMPLE_DENOMINATOR = 10**9
# The digits that Newton's method works with.
_WORKING_DIGITS = 160
# The digits of its result that rounding has surely left alone.
_TRUSTED_DIGITS = 150
# A fraction is recognised from twice as many digits as its denominator has, and some to spare.
_LONG_DENOMINATOR = 10**65
# Each step with a fresh Jacobian doubles the digits. Later ones keep it, which is much cheaper.
_NEWTON_STEPS = 12
_FRESH_JACOBIANS = 3
# A box is far wider than the error of its centre, and far narrower than any sign could depend on.
_CENTRE_DIGITS = 100
_RELATIVE_RADIUS = 1e-60
# Krawczyk's test needs only a rough inverse of the Jacobian.
_INVERSE_DIGITS = 30
# In steps of the budget, apart from inverting the Jacobian.
_COST_OF_REFINING = 10_000


def rounded(value: SupportsFloat, digits: int) -> Number:
    """To this many significant digits."""
    return number(f"{float(value):.{digits - 1}e}")


def exact_state(facts: Facts, sizes: Sequence[Number]) -> State:
    """As a certificate holds it. Sizes that the totals fix are worked out from the others."""
    state = {
        name: str(evaluated(value, sizes))
        for name, value in zip(facts.system.names, facts.values, strict=True)
    }
    return {"state": state, "radius": "0"}


def simple_state(facts: Facts, state: Sequence[float]) -> State:
    """The nearest state in simple fractions. It need not be an equilibrium."""
    trusted = (Fraction(f"{size:.{_FLOAT_DIGITS}g}") for size in state)
    return exact_state(facts, [number(x.limit_denominator(_SIMPLE_DENOMINATOR)) for x in trusted])


def exact_equilibrium(facts: Facts, state: Sequence[float]) -> State | None:
    """The equilibrium next to `state` in a form that the checker accepts, or None."""
    for candidate in _candidates(facts, state):
        sizes = list(map(number, candidate["state"].values()))
        # The checker allows for rounded constants, but the search needs its own equations solved.
        if not number(candidate["radius"]) and any(
            evaluated(c.numer, sizes) for c in facts.changes
        ):
            continue
        try:
            equilibria.equilibrium(facts.system, candidate)
        except Rejected:
            continue
        return candidate
    return None


def _candidates(facts: Facts, state: Sequence[float]) -> Iterator[State]:
    yield simple_state(facts, state)

    # mpmath changes the precision of a context as it works, so threads must not share one.
    mp = mpmath.mp.clone()
    mp.dps = _WORKING_DIGITS
    occupied = [at for at in facts.free if state[at]]
    try:
        sizes, inverse = _refined(mp, facts, state, occupied)
    except (ZeroDivisionError, ValueError, IndexError):  # The Jacobian is singular, or empty.
        return

    def text(value: mpmath.mpf, digits: int) -> str:
        return mp.nstr(value, digits, min_fixed=0, max_fixed=0)

    trusted = (Fraction(text(size, _TRUSTED_DIGITS)) for size in sizes)
    yield exact_state(facts, [number(x.limit_denominator(_LONG_DENOMINATOR)) for x in trusted])

    centre = exact_state(facts, [number(text(size, _CENTRE_DIGITS)) for size in sizes])
    radius = rounded(min(state[at] for at in occupied) * _RELATIVE_RADIUS, 1)
    guess = [[text(entry, _INVERSE_DIGITS) for entry in row] for row in inverse]
    yield {"state": centre["state"], "radius": str(radius), "inverse": guess}


def _refined(
    mp: mpmath.MPContext, facts: Facts, state: Sequence[float], occupied: list[int]
) -> tuple[list[mpmath.mpf], list[list[mpmath.mpf]]]:
    """Newton's method on the occupied compartments. Returns all sizes, and the inverse Jacobian."""
    charge(_COST_OF_REFINING + 30 * len(occupied) ** 3)
    jacobian = [[partial_derivative(facts.changes[i], j) for j in occupied] for i in occupied]
    point = {at: mp.mpf(size) for at, size in enumerate(state)}

    def value(ratio: Ratio) -> mpmath.mpf:
        above, _ = value_and_size(ratio.numer, point, mp.mpf)
        below, _ = value_and_size(ratio.denom, point, mp.mpf)
        return above / below

    for iteration in range(_NEWTON_STEPS):
        if iteration < _FRESH_JACOBIANS:
            inverse = mp.matrix([list(map(value, row)) for row in jacobian]) ** -1
        step = inverse * mp.matrix([value(facts.changes[at]) for at in occupied])
        for i, at in enumerate(occupied):
            point[at] -= step[i]
    return list(point.values()), inverse.tolist()
