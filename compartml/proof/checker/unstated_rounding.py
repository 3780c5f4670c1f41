"""Decides whether a stored theorem may leave out its premise on rounded constants.

The first release rounded a constant such as exp(-mu*tau) to 17 digits. It said so in a note, and
not in the statement, and its theorems have no list of `premises`. Such a theorem keeps that
meaning: it is about the rounded constants. It is accepted unless rounding visibly matters, that
is, unless it changes a term of the equations or decides on which side of 1 R0 lies.
"""

from __future__ import annotations

from compartml.proof.checker import local
from compartml.proof.checker.basics import Number, Poly, number, require
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.intervals import Interval
from compartml.proof.checker.ratios import partial_derivative
from compartml.proof.checker.rounding import true_coefficients
from compartml.proof.checker.subject import Subject
from compartml.proof.checker.system import ExactSystem

# The disease-free state is that of the rounded equations. A box of this relative radius around it
# leaves room for an error ten thousand times that of the rounding.
_RELATIVE_RADIUS = number("1e-12")


def require_harmless(subject: Subject, about: str, scope: str) -> None:
    """For a theorem whose certificate has passed.

    If it is about an equilibrium, that has been shown to be locally stable with the true constants.
    """
    _require_same_terms(subject.system)
    if scope in ("global", "extinction") and subject.rests_without_disease:
        _require_same_side_of_threshold(subject.system, subject.disease_free, about == "endemic")


def _require_same_terms(system: ExactSystem) -> None:
    """Rounding must not remove a term, as in (exp(1e-20) - 1)*I^2, or settle its sign."""
    for change in [*system.exact_changes, *system.counters.values()]:
        require(
            _keeps_its_signs(system, change.numer) and _keeps_its_signs(system, change.denom),
            "it holds only for rounded constants, and rounding changes a term of the equations",
        )


def _keeps_its_signs(system: ExactSystem, poly: Poly) -> bool:
    rounded = system.rounded_poly(poly)
    coefficients = true_coefficients(system, poly)
    return all(true.sign * rounded.get(powers, 0) > 0 for powers, true in coefficients.items())


def _require_same_side_of_threshold(
    system: ExactSystem, disease_free: list[Number], is_endemic: bool
) -> None:
    """With the true constants, a trace of infection must grow or fade as the theorem implies."""
    box = {
        index: Interval.of(disease_free[index], _RELATIVE_RADIUS * abs(disease_free[index]))
        for index in system.exact.free
    }
    near = EnclosedState(system, disease_free, box, is_exact=False)
    jacobian = []
    for row in system.infected:
        change = system.exact_changes[row]
        jacobian.append([near.value_of(partial_derivative(change, j)) for j in system.infected])
    require(
        local.stability(local.blocks_of(jacobian)) == ("unstable" if is_endemic else "stable"),
        "it holds only for rounded constants, and R0 is within rounding of 1",
    )
