"""Counts the endemic states, as the positive roots of one polynomial or the fixed points of a map.

`steady_states` reduces the equations to P(z) = c0 + c1*z + ... + cn*z^n = 0, where c0 is a positive
multiple of 1 - R0. By Descartes' rule of signs, the number of positive roots is the number of
changes of sign among the coefficients, or less than that by an even number.

If those signs are not known, it is enough that P/A rises with z for some positive A. With
P = A - B that says that B/A, the reproduction number at the force of infection z, falls. It does
whenever the ratios of the coefficients of B to those of A fall with the power of z.

With several groups there are several forces, which solve z = Phi(z). If Phi rises with each force,
and less than in proportion to all together, it has at most one positive fixed point.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal, TypedDict

from compartml.proof.checker.basics import Rejected, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.states import require_nonnegative, require_positive
from compartml.proof.checker.general.steady_states import (
    SteadyStates,
    StoredElimination,
    polynomial_left,
    require_states_in_region,
    steady_states,
)
from compartml.proof.checker.general.stored import StoredRatio, read_ratio
from compartml.symbolic.polynomials import coefficients
from compartml.symbolic.ratios import Ratio

# With more coefficients of unknown sign than this, the table of cases is too long to read.
MOST_UNKNOWN_SIGNS = 3


class RootCount(TypedDict):
    rule: Literal["one_root", "at_most_one_root", "no_root", "descartes"]
    elimination: StoredElimination
    # A, such that P/A rises. None if the signs of the coefficients are enough.
    divisor: StoredRatio | None


class SublinearMap(TypedDict):
    rule: Literal["sublinear_map"]
    elimination: StoredElimination


@dataclass(frozen=True)
class ReducedEquation:
    """Every endemic state is at a positive root of P, and `states` gives it from that root."""

    states: SteadyStates
    polynomial: Ratio
    # From c0 up.
    coefficients: list[Ratio]
    # c0 is this positive ratio times -`threshold.excess`.
    scale: Ratio
    divisor: Ratio | None = None

    @property
    def variable(self) -> int:
        return self.states.variables[0]

    def domain(self, setting: Setting, side: int) -> Domain:
        """The parameter values at which R0 - 1 has this sign."""
        known = setting.above_one if side > 0 else setting.below_one
        if not self.states.sums:
            return known
        # The sums hide how the coefficients depend on R0's formula, but c0 says the same.
        constant = self.coefficients[0]
        return setting.system.domain.assuming(-constant if side > 0 else constant)


@dataclass(frozen=True)
class SignCase:
    """With these signs of c0 to cn, the number of endemic states is one of `counts`.

    A repeated root counts as often as it is repeated. A coefficient that is zero may be given
    either sign, unless it is the first or the last.
    """

    signs: tuple[int, ...]
    counts: list[int]


def reduced_equation(setting: Setting, states: SteadyStates) -> ReducedEquation:
    """Raises Rejected unless one equation is left, whose constant term has the sign of 1 - R0."""
    domain, excess = setting.system.domain, setting.threshold.excess
    if excess is None:
        raise Rejected("no one formula has the sign of R0 - 1")
    poly = polynomial_left(states, domain)
    parts = list(map(Ratio, coefficients(poly, states.variables[0])))
    require(excess, "R0 is 1 for all values")
    scale = -states.written_out(parts[0]) / algebra.ratio_in(excess, states.ring)
    sign = domain.sign(scale)
    if sign is None or not sign.is_strict:
        raise Rejected("the constant term may not have the sign of 1 - R0")
    if sign.direction < 0:
        return ReducedEquation(states, -Ratio(poly), [-part for part in parts], -scale)
    return ReducedEquation(states, Ratio(poly), parts, scale)


def read_equation(setting: Setting, data: RootCount) -> ReducedEquation:
    found = reduced_equation(setting, steady_states(setting.region, data["elimination"]))
    if data["divisor"] is None:
        return found
    return with_divisor(setting, found, read_ratio(data["divisor"], found.states.ring))


def with_divisor(setting: Setting, found: ReducedEquation, divisor: Ratio) -> ReducedEquation:
    """Checks that A is positive from z = 0 on, and that P/A rises."""
    ring, domain = found.states.ring, setting.system.domain
    variable = ring.symbols[found.variable]
    allowed = {
        *setting.system.parameters,
        variable,
        *(ring.symbols[at] for at in found.states.sums),
    }
    require(set(algebra.symbols_in(divisor)) <= allowed, "the certificate is malformed")
    require(domain.allowing_zero([variable]).is_positive(divisor), "a divisor may not be positive")
    # The numerator of the derivative of P/A.
    rise = algebra.derivative(found.polynomial, found.variable) * divisor
    rise -= found.polynomial * algebra.derivative(divisor, found.variable)
    require(
        domain.is_positive(rise), "the reproduction number may rise with the force of infection"
    )
    return ReducedEquation(found.states, found.polynomial, found.coefficients, found.scale, divisor)


def check_one_root(setting: Setting, data: RootCount) -> ReducedEquation:
    found = read_equation(setting, data)
    require_one_root(setting, found)
    return found


def require_one_root(setting: Setting, found: ReducedEquation) -> None:
    """If R0 > 1 there is exactly one endemic state, provided that:

    1. Each positive root gives a state of the region.
    2. The leading coefficient is positive. Since c0 is negative, there is then a positive root.
    3. There is at most one, as below.
    """
    domain = found.domain(setting, 1)
    require(any(map(any, setting.threshold.F)), "R0 is 0 for all values")
    require_states_in_region(setting, found.states, domain)
    require_positive(domain, found.coefficients[-1], "the leading coefficient may not be positive")
    require_at_most_one_root(setting, found)


def check_at_most_one_root(setting: Setting, data: RootCount) -> ReducedEquation:
    found = read_equation(setting, data)
    require_at_most_one_root(setting, found)
    return found


def require_at_most_one_root(setting: Setting, found: ReducedEquation) -> None:
    """There is at most one endemic state for R0 > 1, if P/A rises or if the signs change only once.

    They do if the coefficients after c0 are first not positive and then not negative. One between
    the two runs may have either sign.
    """
    if found.divisor is None and len(found.coefficients) > 2:
        domain = found.domain(setting, 1)
        rest = list(
            itertools.dropwhile(lambda c: domain.is_nonnegative(-c), found.coefficients[1:])
        )
        for coefficient in reversed(rest[1:]):
            require_nonnegative(domain, coefficient, "the coefficients may change sign again")


def check_no_root(setting: Setting, data: RootCount) -> ReducedEquation:
    found = read_equation(setting, data)
    require_no_root(setting, found)
    return found


def require_no_root(setting: Setting, found: ReducedEquation) -> None:
    """There is no endemic state for R0 < 1, if P/A rises or no coefficient is negative."""
    if found.divisor is None:
        domain = found.domain(setting, -1)
        for coefficient in found.coefficients[1:]:
            require_nonnegative(domain, coefficient, "a coefficient may be negative")


def check_cases(setting: Setting, data: RootCount) -> tuple[ReducedEquation, list[SignCase]]:
    found = read_equation(setting, data)
    return found, sign_cases(setting, found)


def sign_cases(setting: Setting, found: ReducedEquation) -> list[SignCase]:
    """The cases of Descartes' rule for R0 > 1 and R0 < 1, if each positive root gives a state.

    There is then a backward bifurcation if c1 < 0 where R0 = 1, and a forward one if c1 > 0. For
    the root that passes through zero there is close to -c0/c1.
    """
    require_states_in_region(setting, found.states, setting.system.domain)
    cases = []
    for first in (-1, 1):
        domain = found.domain(setting, -first)
        options = [_possible_signs(domain, each) for each in found.coefficients[1:]]
        # A leading coefficient that is zero belongs to no case, so it must not pass as positive.
        if not domain.is_nonzero(found.coefficients[-1]):
            options[-1] = [1, -1]
        require(sum(len(each) > 1 for each in options) <= MOST_UNKNOWN_SIGNS, "too many cases")
        for signs in itertools.product([first], *options):
            changes = sum(a != b for a, b in itertools.pairwise(signs))
            cases.append(SignCase(signs, list(range(changes % 2, changes + 1, 2))))
    return cases


def _possible_signs(domain: Domain, coefficient: Ratio) -> list[int]:
    sign = domain.sign(coefficient, wants_strict=False)
    return [1, -1] if sign is None else [sign.direction or 1]


def check_sublinear_map(setting: Setting, data: SublinearMap) -> SteadyStates:
    states = steady_states(setting.region, data["elimination"])
    require_sublinear(setting, states)
    return states


def require_sublinear(setting: Setting, states: SteadyStates) -> None:
    """There is at most one endemic state, if each term t of Phi:

    1. Is positive, and does not fall as any force rises.
    2. Rises less than in proportion: the sum of z_k*dt/dz_k is less than t.

    For of two fixed points, let theta be the least ratio of a force in the first to that in the
    second, and say theta < 1. Then z = Phi(z) >= Phi(theta*z') > theta*z', so it is not the least.
    """
    domain, ring = setting.system.domain, states.ring
    require(
        states.variables == list(states.forces), "the variables are not the forces of infection"
    )
    for terms in states.forces.values():
        for term in map(states.at_state, terms):
            require(domain.is_positive(term), "a force of infection may not be positive")
            slopes = [algebra.derivative(term, at) for at in states.variables]
            require(all(map(domain.is_nonnegative, slopes)), "a force may fall as another rises")
            growth = algebra.dot(slopes, [Ratio(ring.gens[at]) for at in states.variables])
            require(domain.is_positive(term - growth), "a force may rise more than in proportion")
