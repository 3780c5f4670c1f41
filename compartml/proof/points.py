"""Turns a numerical equilibrium into an exact one, or into a box that holds one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import SupportsFloat

import mpmath

from compartml.numerics.budget import charge
from compartml.proof.checker import equilibria
from compartml.proof.checker.basics import Number, Ratio, Rejected, number
from compartml.proof.checker.certificate import State
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.subspace import partial_derivative
from compartml.symbolic.polynomials import value_and_size

_DIGITS = 160


def rounded(value: SupportsFloat, digits: int) -> Number:
    return number(f"{float(value):.{digits - 1}e}")


def state_data(facts: Facts, sizes: Sequence[Number]) -> State:
    """The compartments that the totals fix are worked out from the others."""
    state = {
        name: str(value(*sizes))
        for name, value in zip(facts.system.names, facts.values, strict=True)
    }
    return {"state": state, "radius": "0"}


def simple_state(facts: Facts, state: Sequence[float]) -> State:
    return state_data(
        facts, [number(Fraction(f"{size:.13g}").limit_denominator(10**9)) for size in state]
    )


def exact_equilibrium(facts: Facts, state: Sequence[float]) -> State | None:
    for candidate in _candidates(facts, state):
        sizes = list(map(number, candidate["state"].values()))
        # The checker allows for rounded constants, but the search needs its own equations solved.
        if not number(candidate["radius"]) and any(c.numer(*sizes) for c in facts.changes):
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
    mp.dps = _DIGITS
    moving = [at for at in facts.free if state[at]]
    charge(10_000 + 30 * len(moving) ** 3)
    derivatives = [[partial_derivative(facts.changes[i], j) for j in moving] for i in moving]
    point = {at: mp.mpf(size) for at, size in enumerate(state)}

    def value(ratio: Ratio) -> mpmath.mpf:
        return (
            value_and_size(ratio.numer, point, mp.mpf)[0]
            / value_and_size(ratio.denom, point, mp.mpf)[0]
        )

    try:
        for iteration in range(12):  # Newton's method; later steps keep the Jacobian.
            if iteration < 3:
                inverse = mp.matrix([list(map(value, row)) for row in derivatives]) ** -1
            step = inverse * mp.matrix([value(facts.changes[at]) for at in moving])
            point |= {at: point[at] - step[i] for i, at in enumerate(moving)}
    except (ZeroDivisionError, ValueError, IndexError):
        return
    close = [Fraction(mp.nstr(size, 150, min_fixed=0, max_fixed=0)) for size in point.values()]
    yield state_data(facts, [number(size.limit_denominator(10**65)) for size in close])
    radius = rounded(min(state[at] for at in moving) * 1e-60, 1)
    centre = [number(mp.nstr(size, 100, min_fixed=0, max_fixed=0)) for size in point.values()]
    guess = [
        [mp.nstr(entry, 30, min_fixed=0, max_fixed=0) for entry in row] for row in inverse.tolist()
    ]
    yield {"state": state_data(facts, centre)["state"], "radius": str(radius), "inverse": guess}
