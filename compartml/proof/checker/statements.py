"""The words of a theorem. They follow from its certificate, so the checker writes them."""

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
_METHODS = {
    "compound": "Li-Muldowney criterion",
    "planar": "Poincaré-Bendixson theorem",
    "volterra": "Goh-Volterra function",
    "lyapunov": "linear Lyapunov function",
    "sublinear": "monotone dynamics",
    "linear": "linear limit system",
}


@dataclass
class Premises:
    has_positive_start: bool = False
    # Sets of compartments that must not all be empty at the start.
    given: list[list[str]] = field(default_factory=list)
    # Forms that are not negative at the start.
    region: list[Form] = field(default_factory=list)
    rests_on_rounding: bool = False

    def phrases(self, with_bounds: bool = True) -> list[str]:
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
    """A bound that another implies is left out, and two opposite ones are one equation."""

    def implies(tight: Form, loose: Form) -> bool:
        gaps = [
            Fraction(loose.get(name, 0)) - Fraction(tight.get(name, 0)) for name in tight | loose
        ]
        return min(gaps) >= 0 and any(gaps)

    texts = [bound_text(form) for form in forms if not any(implies(f, form) for f in forms)]
    shown = []
    for at, text in enumerate(texts):
        opposite = " <= ".join(reversed(text.split(" <= ")))
        if opposite not in texts[:at]:
            shown.append(text.replace("<=", "=") if opposite in texts else text)
    return ", ".join(shown)


def bound_text(form: Mapping[str, str]) -> str:
    """form >= 0, as in S + I <= 1."""
    amounts = {name: Fraction(amount) for name, amount in form.items()}
    unit = abs(next((a for name, a in amounts.items() if name != "1"), Fraction(1)))

    def side(sign: int) -> str:
        terms = ((name, sign * a / unit) for name, a in amounts.items() if sign * a > 0)
        return " + ".join(_term_text(name, amount) for name, amount in terms) or "0"

    return f"{side(-1)} <= {side(1)}"


def _term_text(name: str, amount: Fraction) -> str:
    decimal = f"{float(amount):.12g}"
    text = decimal if Fraction(decimal) == amount or amount.denominator > 10**6 else str(amount)
    if name == "1":
        return text
    return name if amount == 1 else f"{text}*{name}"


def subject_text(about: str, has_infected: bool, position: int, endemic_count: int) -> str:
    if about == "endemic":
        is_only = endemic_count <= 1
        return "The endemic equilibrium" if is_only else f"Endemic equilibrium {position + 1}"
    return "The disease-free equilibrium" if has_infected else "The equilibrium"


def statement(subject: str, scope: str, premises: list[str]) -> str:
    claim = _ABOUT_SOLUTIONS.get(scope) or f"{subject} is {scope}ly asymptotically stable"
    return f"{claim}, given {' and '.join(premises)}." if premises else f"{claim}."


def method(scope: str, verdict: str, certificate: Certificate) -> str:
    if scope in ("positive", "bounded"):
        return "Nagumo's condition" if verdict == "proved" else "a state that leaves"
    if "witness" in certificate or "moves" in certificate:
        return "another equilibrium" if "witness" in certificate else "it is no equilibrium"
    rules = {step["rule"] for step in certificate.get("steps", ())}
    return next((name for rule, name in _METHODS.items() if rule in rules), "Routh-Hurwitz")
