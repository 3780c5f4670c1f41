"""Searches for arguments about endemic states: that one exists, their number, and their stability.

Each search tries the checker's own tests on the ways of solving the equations that
`steady_states` offers. It raises the first failure that a premise might mend, or else the first.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, TypeVar

from compartml.numerics.budget import Stop, if_affordable
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general import root_counts
from compartml.proof.checker.general.endemic_local import (
    EndemicLocal,
    StableRoot,
    check_stable_root,
    locally_stable,
)
from compartml.proof.checker.general.existence import (
    Existence,
    check_existence,
    is_linear_without_infection,
    limit_without_infection,
)
from compartml.proof.checker.general.root_counts import ReducedEquation, RootCount, SublinearMap
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import SignNotShown
from compartml.proof.checker.general.steady_states import require_states_in_region
from compartml.proof.checker.general.stored import stored
from compartml.proof.general.limit_steps import find_settling
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.proof.general.steady_states import MOST_FORCES, CheckedElimination, eliminations_in
from compartml.symbolic.polynomials import coefficients, power, product
from compartml.symbolic.ratios import Ratio

T = TypeVar("T")
Option = TypeVar("Option")

# The budget for one test of local stability.
_STEPS_FOR_STABILITY = 300_000


def _first(options: Iterable[Option], attempt: Callable[[Option], T]) -> T:
    failures: list[Rejected | NoProof] = []
    for option in options:
        try:
            return attempt(option)
        except (Rejected, NoProof) as failure:
            failures.append(failure)
    signs = [failure for failure in failures if isinstance(failure, SignNotShown)]
    raise (signs or failures or [NoProof(NotFound.ENDEMIC_EQUATIONS)])[0]


def find_existence(setting: Setting) -> Existence:
    data: Existence = {"rule": "existence", "afterwards": []}
    if not is_linear_without_infection(setting):
        limit = limit_without_infection(setting)
        data["afterwards"] = find_settling(limit, setting.threshold.state)
    check_existence(setting, data)
    return data


def _reduced_equations(setting: Setting) -> Iterator[tuple[CheckedElimination, ReducedEquation]]:
    """Those whose every positive root is an endemic state if R0 > 1, or else the first."""
    eliminations = eliminations_in(setting.region)
    if len(eliminations.forces) > MOST_FORCES or setting.threshold.excess is None:
        return
    others = []
    for elimination in eliminations.in_one_variable():
        try:
            found = elimination, root_counts.reduced_equation(setting, elimination.states)
            others.append(found)
            require_states_in_region(setting, elimination.states, setting.above_one)
        except Rejected:
            continue
        yield found
        return
    yield from others[:1]


def _divisors(equation: ReducedEquation) -> Iterator[Ratio]:
    """Candidates for A in P = A - B: the denominator of the equation, and P's positive terms."""
    poly = equation.polynomial.above
    for left in equation.states.left:
        varying = (power(f, n) for f, n in left.below.items() if f.degree(equation.variable) > 0)
        denominator = product(poly.ring.one, *varying)
        if coefficients(denominator, equation.variable)[0]:
            yield Ratio(denominator)
    yield Ratio(poly.new({monomial: c for monomial, c in poly.items() if c > 0}))


def _find_count(
    setting: Setting,
    rule: Literal["one_root", "at_most_one_root", "no_root"],
    require_count: Callable[[Setting, ReducedEquation], None],
) -> RootCount:
    elimination, equation = _first(_reduced_equations(setting), lambda found: found)

    def attempt(divisor: Ratio | None) -> RootCount:
        if divisor is None:
            require_count(setting, equation)
            return {"rule": rule, "elimination": elimination.data, "divisor": None}
        require_count(setting, root_counts.with_divisor(setting, equation, divisor))
        return {"rule": rule, "elimination": elimination.data, "divisor": stored(divisor)}

    return _first([None, *_divisors(equation)], attempt)


def find_one_root(setting: Setting) -> RootCount:
    return _find_count(setting, "one_root", root_counts.require_one_root)


def find_at_most_one_root(setting: Setting) -> RootCount:
    return _find_count(setting, "at_most_one_root", root_counts.require_at_most_one_root)


def find_no_root(setting: Setting) -> RootCount:
    return _find_count(setting, "no_root", root_counts.require_no_root)


def find_cases(setting: Setting) -> RootCount:
    elimination, equation = _first(_reduced_equations(setting), lambda found: found)
    root_counts.sign_cases(setting, equation)
    return {"rule": "descartes", "elimination": elimination.data, "divisor": None}


def find_sublinear_map(setting: Setting) -> SublinearMap:
    elimination = eliminations_in(setting.region).in_the_forces()
    if elimination is None:
        raise NoProof(NotFound.ENDEMIC_EQUATIONS)
    root_counts.require_sublinear(setting, elimination.states)
    return {"rule": "sublinear_map", "elimination": elimination.data}


def _find_local(setting: Setting, rule: Literal["hurwitz", "feedback"]) -> EndemicLocal:
    eliminations = eliminations_in(setting.region)
    elimination = eliminations.in_the_forces() or next(eliminations.in_one_variable(), None)
    if elimination is None:
        raise NoProof(NotFound.ENDEMIC_EQUATIONS)
    states = elimination.states
    if not if_affordable(_STEPS_FOR_STABILITY, lambda: locally_stable(setting, states, rule)):
        raise NoProof(Stop.TOO_LARGE)
    return {"rule": rule, "elimination": elimination.data}


def find_hurwitz(setting: Setting) -> EndemicLocal:
    return _find_local(setting, "hurwitz")


def find_stable_root(setting: Setting) -> StableRoot:
    """It adds to `find_hurwitz` only where there may be endemic states for R0 < 1."""
    with contextlib.suppress(Rejected):
        find_no_root(setting)
        raise NoProof(NotFound.NO_ARGUMENT)
    try:
        data: StableRoot = {"rule": "stable_root", "count": find_at_most_one_root(setting)}
    except SignNotShown as failure:  # A premise that only helps the count would not be enough.
        raise Rejected(str(failure)) from None
    if not if_affordable(_STEPS_FOR_STABILITY, lambda: check_stable_root(setting, data)):
        raise NoProof(Stop.TOO_LARGE)
    return data


def find_feedback(setting: Setting) -> EndemicLocal:
    return _find_local(setting, "feedback")
