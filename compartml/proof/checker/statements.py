"""The words of a theorem. They follow from its certificate, so the checker writes them.

A stored theorem is compared with these words, so changing them would reject it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from compartml.proof.checker.certificate import Certificate, Form

_ABOUT_SOLUTIONS = {
    "positive": "No compartment turns negative",
    "bounded": "There is a bounded region that solutions do not leave",
    "extinction": "Infection dies out in every solution",
}
# A global proof is named after the first of these rules that it uses.
_METHODS = {
    "compound": "Li-Muldowney criterion",
    "planar": "Poincaré-Bendixson theorem",
    "volterra": "Goh-Volterra function",
    "scaled_volterra": "Goh-Volterra function",
    "lyapunov": "linear Lyapunov function",
    "majorant": "linear Lyapunov function",
    "sublinear": "monotone dynamics",
    "linear": "linear limit system",
}
# A fraction with a larger denominator is easier to read as a decimal, even a rounded one.
_LARGEST_DENOMINATOR = 10**6


@dataclass
class Premises:
    """What a theorem assumes about the start of a solution, and about the constants."""

    has_positive_start: bool = False
    # Sets of compartments that must not all be empty at the start.
    given: list[list[str]] = field(default_factory=list)
    # Forms that are not negative at the start.
    region: list[Form] = field(default_factory=list)
    rests_on_rounding: bool = False

    def phrases(self, with_bounds: bool = True) -> list[str]:
        """One for each premise. `with_bounds` spells out the inequalities of the region."""
        found = ["positive initial sizes"] if self.has_positive_start else []
        found += [f"some individuals in {' + '.join(names)}" for names in self.given]
        if self.region:
            bounds = f" ({region_text(self.region)})" if with_bounds else ""
            found.append(f"a start inside the invariant region{bounds}")
        if self.rests_on_rounding:
            found.append("irrational constants rounded to 17 digits")
        return found


def premises_of(about: str, scope: str) -> Premises:
    """What this kind of theorem always assumes."""
    return Premises(has_positive_start=(about, scope) == ("endemic", "global"))


def region_text(forms: list[Form]) -> str:
    """The bounds, as in "S + I <= 1, V <= 1".

    A bound that another implies is left out, and two opposite ones are written as one equation.
    """
    needed = [form for form in forms if not any(_implies(other, form) for other in forms)]
    texts = [bound_text(form) for form in needed]
    shown = []
    for position, text in enumerate(texts):
        opposite = " <= ".join(reversed(text.split(" <= ")))
        if opposite not in texts:
            shown.append(text)
        elif opposite not in texts[:position]:
            shown.append(text.replace("<=", "="))
    return ", ".join(shown)


def _implies(tight: Form, loose: Form) -> bool:
    """Whether `loose` is `tight` plus positive terms, as 1 - I is 1 - S - I plus S."""
    added = [Fraction(loose.get(name, 0)) - Fraction(tight.get(name, 0)) for name in tight | loose]
    return min(added) >= 0 and any(added)


def bound_text(form: Mapping[str, str]) -> str:
    """The inequality form >= 0 with positive terms on each side, as in S + I <= 1."""
    amounts = {name: Fraction(amount) for name, amount in form.items()}
    # It is scaled so that its first compartment has the coefficient 1.
    unit = abs(next((a for name, a in amounts.items() if name != "1"), Fraction(1)))

    def side(sign: int) -> str:
        terms = ((name, sign * a / unit) for name, a in amounts.items() if sign * a > 0)
        return " + ".join(_term_text(name, amount) for name, amount in terms) or "0"

    return f"{side(-1)} <= {side(1)}"


def _term_text(name: str, amount: Fraction) -> str:
    text = f"{float(amount):.12g}"
    if Fraction(text) != amount and amount.denominator <= _LARGEST_DENOMINATOR:
        text = str(amount)
    if name == "1":
        return text
    return name if amount == 1 else f"{text}*{name}"


def subject_text(about: str, has_infected: bool, position: int, endemic_count: int) -> str:
    """The name of an equilibrium. Endemic ones are numbered if there are several."""
    if about == "endemic":
        is_only = endemic_count <= 1
        return "The endemic equilibrium" if is_only else f"Endemic equilibrium {position + 1}"
    return "The disease-free equilibrium" if has_infected else "The equilibrium"


def statement(subject: str, scope: str, premises: list[str]) -> str:
    claim = _ABOUT_SOLUTIONS.get(scope) or f"{subject} is {scope}ly asymptotically stable"
    return f"{claim}, given {' and '.join(premises)}." if premises else f"{claim}."


def method(scope: str, verdict: str, certificate: Certificate) -> str:
    """The name of the argument that a certificate holds."""
    if scope in ("positive", "bounded"):
        return "Nagumo's condition" if verdict == "proved" else "a state that leaves"
    if "witness" in certificate:
        return "another equilibrium"
    if "moves" in certificate:
        return "it is no equilibrium"
    rules = {step["rule"] for step in certificate.get("steps", ())}
    return next((name for rule, name in _METHODS.items() if rule in rules), "Routh-Hurwitz")
