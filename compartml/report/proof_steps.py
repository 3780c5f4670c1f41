"""Tells each step of a global proof in words and formulas."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import sympy

from compartml.proof.checker.certificate import (
    CompoundStep,
    LyapunovStep,
    PersistenceStep,
    PlanarStep,
    Step,
    SublinearStep,
    VolterraStep,
)
from compartml.report.proof_formulas import (
    ProofLine,
    amount,
    as_equation,
    as_inequality,
    form_formula,
    named,
)
from compartml.symbolic.expressions import Formula


def step_lines(step: Step, infected: Sequence[str]) -> list[ProofLine]:
    """`infected` are the names that the weights of a step belong to."""
    if step["rule"] == "linear":
        text = "By a stable linear equation, in the limit"
        return [ProofLine(text, list(map(as_equation, step["forms"])))]
    if step["rule"] == "comparison":
        text = "By comparison with a stable linear equation, in the limit"
        return [ProofLine(text, list(map(as_inequality, step["forms"])))]
    if step["rule"] == "sublinear":
        return [_sublinear_line(step)]
    if step["rule"] == "lyapunov":
        return [_lyapunov_line(step, infected)]
    if step["rule"] == "persistence":
        return [_persistence_line(step, infected)]
    if step["rule"] == "interior":
        return [ProofLine("No compartment comes near zero, since each is fed from elsewhere.")]
    if step["rule"] == "planar":
        return _planar_lines(step)
    if step["rule"] == "volterra":
        return _volterra_lines(step)
    return _compound_lines(step)


def _sublinear_line(step: SublinearStep) -> ProofLine:
    levels = [
        sympy.Eq(form_formula(form), amount(level), evaluate=False)
        for form, level in zip(step["forms"], step["levels"], strict=True)
    ]
    text = "These totals evolve on their own, cooperatively and sublinearly, so they tend to"
    return ProofLine(text, levels)


def _weighted_sum(infected: Sequence[str], weights: Sequence[str]) -> Formula:
    return form_formula(dict(zip(infected, weights, strict=True)))


def _lyapunov_line(step: LyapunovStep, infected: Sequence[str]) -> ProofLine:
    function = named("L", _weighted_sum(infected, step["weights"]))
    decay = sympy.Le(sympy.Symbol("L'"), -amount(step["rate"]) * sympy.Symbol("L"), evaluate=False)
    return ProofLine("There the infected tend to zero, by the Lyapunov function", [function, decay])


def _persistence_line(step: PersistenceStep, infected: Sequence[str]) -> ProofLine:
    return ProofLine(
        "Infection persists: without it all solutions tend to one state, and near that this sum "
        "grows:",
        [_weighted_sum(infected, step["weights"])],
    )


def _planar_lines(step: PlanarStep) -> list[ProofLine]:
    if "factors" not in step:
        return [ProofLine("One dimension is left, with one equilibrium inside.")]
    return [
        ProofLine(
            "Two dimensions are left. There is no closed orbit, since div(B f) < 0 almost "
            "everywhere for the right-hand side f and the Dulac function",
            [named("B", 1 / sympy.Mul(*map(form_formula, step["factors"])))],
        ),
        ProofLine("The equilibrium is the only one inside; apply the Poincaré-Bendixson theorem."),
    ]


def _compound_lines(step: CompoundStep) -> list[ProofLine]:
    above, below = map(form_formula, step["ratio"])
    diagonal = [named(f"p{at + 1}", 1 if at == step["alone"] else above / below) for at in range(3)]
    return [
        ProofLine(
            "Take the second additive compound of the Jacobian, and P = diag(p1, p2, p3) with",
            diagonal,
        ),
        ProofLine(
            "The equilibrium is the only one inside, and in the norm max(|u|, |v| + |w|) the "
            "Lozinskii measure has a mean",
            [sympy.Le(sympy.Symbol("q"), -amount(step["margin"]), evaluate=False)],
        ),
    ]


def _term(weight: Fraction, formula: Formula) -> Formula:
    """A product that sympy leaves as it is written, without multiplying out."""
    return formula if weight == 1 else sympy.Mul(amount(weight), formula, evaluate=False)


def _volterra_lines(step: VolterraStep) -> list[ProofLine]:
    """The certificate has V in the forms g. A reader gets it in u = g/g*, as papers write it."""
    used = {at for _, at in step["logs"] + step["quadratics"] + step["squares"]}
    for _, powers in step["means"]:
        used.update(at for at, power in enumerate(powers) if power)
    u = {at: sympy.Symbol(f"u{count}") for count, at in enumerate(sorted(used), start=1)}
    levels = list(map(Fraction, step["levels"]))

    definitions = []
    for at, symbol in u.items():
        per_level = sympy.Pow(amount(levels[at]), -1, evaluate=False)
        ratio = sympy.Mul(form_formula(step["forms"][at]), per_level, evaluate=False)
        definitions.append(sympy.Eq(symbol, ratio, evaluate=False))

    function = []
    for weight, at in step["logs"]:
        function.append(_term(Fraction(weight) * levels[at], u[at] - 1 - sympy.log(u[at])))
    for weight, at in step["quadratics"]:
        function.append(_term(Fraction(weight) * levels[at] ** 2 / 2, (u[at] - 1) ** 2))

    decline = []
    for weight, powers in step["means"]:
        monomial = sympy.Mul(*(u[at] ** power for at, power in enumerate(powers) if power))
        decline.append(_term(Fraction(weight), monomial - 1))
    for weight, at in step["squares"]:
        decline.append(_term(Fraction(weight) * levels[at] ** 2, (u[at] - 1) ** 2))

    V = named("V", sympy.Add(*function, evaluate=False))
    derivative = sympy.Eq(-sympy.Symbol("V'"), sympy.Add(*decline, evaluate=False), evaluate=False)
    return [
        ProofLine("Measure each size against its equilibrium:", definitions),
        ProofLine("Take the Goh-Volterra function", [V]),
        ProofLine("Along solutions", [derivative]),
        ProofLine(
            "The weighted geometric mean of these monomials is 1, so V never rises, and it is "
            "level only where each is 1. By LaSalle's principle the limit set lies there."
        ),
    ]
