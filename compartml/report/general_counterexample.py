"""The values that refute a general theorem, and what goes wrong at them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy

from compartml.proof.checker.general import example
from compartml.proof.checker.general.counterexamples import (
    Counterexample,
    Flaw,
    Refutation,
    check_counterexample,
)
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.statements import Question
from compartml.proof.checker.general.steady_states import steady_states
from compartml.report.general_notation import GeneralNotation, equation
from compartml.report.general_steady_states import EndemicNotation, narrate_steady_states
from compartml.report.proof_formulas import ProofLine, Spelt, amount, sentence
from compartml.symbolic.expressions import Formula

# Sizes and eigenvalues are shown to this many significant digits.
_DIGITS = 4

_R0_FLAWS = {
    Flaw.R0_BELOW_ONE: "So the disease-free equilibrium attracts the states near it.",
    Flaw.R0_ABOVE_ONE: "So the disease-free equilibrium is unstable.",
}


def narrate_counterexample(
    setting: Setting, question: Question, data: Counterexample, notation: GeneralNotation
) -> list[ProofLine]:
    found = check_counterexample(setting, question, data)
    values = [equation(s, amount(data["values"][s.name])) for s in setting.system.parameters]
    lines = [sentence("Take {}. Then {}.", values, _r0(setting, found))]
    if found.flaw in _R0_FLAWS:
        return [*lines, ProofLine(_R0_FLAWS[found.flaw])]
    if found.polynomial is not None and data["elimination"] is not None:
        written = EndemicNotation(steady_states(setting.region, data["elimination"]), notation)
        left = equation(written.formula(found.polynomial), 0)
        template = "At these values the equation left is {}, which has no positive root."
        return [*lines, *narrate_steady_states(written), sentence(template, left)]
    return lines + list(_states(setting, found))


def _r0(setting: Setting, found: Refutation) -> Spelt:
    """With enough digits to tell it from 1."""
    F, V = (
        np.array(
            [[float(example.value_of(entry, found.values)) for entry in row] for row in matrix]
        )
        for matrix in (setting.threshold.F, setting.threshold.V)
    )
    value = float(np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max())
    texts = (f"{value:.{digits}g}" for digits in range(_DIGITS, 17))
    text = next((each for each in texts if each != "1"), "1")
    side = ">" if found.side > 0 else "<"
    if "e" in text:
        return Spelt(f"R0 {side} 1", rf"\mathcal{{R}}_0 {side} 1")
    return Spelt(f"R0 = {text} {side} 1", rf"\mathcal{{R}}_0 = {text} {side} 1")


def _rounded(value: float) -> Formula:
    return sympy.Float(f"{value:.{_DIGITS}g}")


def _states(setting: Setting, found: Refutation) -> Iterator[ProofLine]:
    for number, state in enumerate(found.states):
        pairs = zip(setting.system.symbols, state.sizes, strict=True)
        sizes = [equation(symbol, _rounded(float(size))) for symbol, size in pairs]
        yield sentence("Another is at {}." if number else "An endemic equilibrium is at {}.", sizes)
        if found.flaw is Flaw.UNSTABLE_ENDEMIC_STATE and state.is_unstable:
            values = np.linalg.eigvals([list(map(float, row)) for row in state.jacobian])
            value = complex(max(values, key=lambda each: each.real))
            real, imaginary = _rounded(value.real), _rounded(abs(value.imag))
            if value.imag:
                template = (
                    "It is unstable: two eigenvalues have the real part {} and the frequency {}."
                )
                yield sentence(template, real, imaginary)
            else:
                yield sentence("It is unstable: it has the eigenvalue {}.", real)
    method = "Krawczyk's test in interval arithmetic confirms each equilibrium"
    if found.flaw is Flaw.UNSTABLE_ENDEMIC_STATE:
        method += ", and the Routh-Hurwitz conditions the instability"
    yield ProofLine(f"{method}. The numbers here are rounded.")
