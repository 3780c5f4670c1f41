"""Tells the two criteria that rule out cycles: Dulac's, and that of Li and Muldowney."""

from __future__ import annotations

from compartml.proof.checker.basics import number
from compartml.proof.checker.certificate import CompoundStep, PlanarStep
from compartml.proof.checker.compound import OFF_DIAGONAL
from compartml.proof.checker.facts import Facts
from compartml.report.proof_formulas import Spelt
from compartml.report.proof_identities import Identities, form_of, written_out
from compartml.report.proof_writing import (
    ProofWriter,
    bracketed,
    power,
    primed,
    product,
    quotient,
    spelt,
    symbol,
    total,
)

_UNIQUE = "Exact elimination shows that there is only one equilibrium inside the region."


def _tell_system(writer: ProofWriter, facts: Facts) -> None:
    equations = [
        written_out(writer, primed(writer.sizes[at]), facts.changes[at]) for at in facts.free
    ]
    writer.say("On the limit set the model reduces to {}.", equations)


def tell_planar(writer: ProofWriter, facts: Facts, step: PlanarStep) -> None:
    _tell_system(writer, facts)
    if "factors" not in step:
        writer.say(f"{_UNIQUE} On a line, every orbit inside must tend to it.")
        return
    B, f = symbol(writer.name("B", "D", "psi")), symbol(writer.name("f", "F", "phi"))
    factors = (bracketed(form_of(writer, facts, facts.form(form))) for form in step["factors"])
    left = spelt("-div({}*{})/{}", B, f, B)
    writer.say(
        "Call its right-hand side {}, and take the Dulac function {}. Then {}.",
        f,
        spelt("{} = {}", B, quotient(spelt("1"), product(factors))),
        Identities(writer, facts, facts.bounds).of(left, step["proof"]),
    )
    writer.say(
        f"Every term on the right is positive inside the region, so no orbit is closed. {_UNIQUE} "
        "It is stable, so by the Poincaré-Bendixson theorem it is the whole limit set."
    )


def tell_compound(writer: ProofWriter, facts: Facts, step: CompoundStep) -> None:
    _tell_system(writer, facts)
    P, A, g = (
        writer.name("P", "Pi", "Y"),
        writer.name("A", "B", "M", "Gamma"),
        writer.name("g", "m", "rho"),
    )
    J = symbol(writer.name("J", "Z", "Xi"))
    above, below = (form_of(writer, facts, facts.bounds[step[at]]) for at in ("above", "below"))
    diagonal = [spelt("1") if at == step["alone"] else quotient(above, below) for at in range(3)]
    u = step["alone"] + 1
    v, w = (at for at in (1, 2, 3) if at != u)
    x = writer.name("x", "y", "z", "s", "xi")
    writer.begin_step()
    writer.say(
        "Let {} be the second additive compound of its Jacobian. None of its entries off the "
        "diagonal changes sign in the region. Take {} and {}, with the norm {}.",
        J,
        spelt("{} = diag({}, {}, {})", symbol(P), *diagonal),
        spelt("{} = ({} + {}*{})*{}", symbol(A), primed(symbol(P)), symbol(P), J, _inverse(P)),
        spelt("max(|{}|, |{}| + |{}|)", *(symbol(f"{x}{at}") for at in (u, v, w))),
    )

    def entry(row: int, column: int) -> Spelt:
        return symbol(f"{A}{row}{column}")

    bounds = [
        spelt("{} + |{}|", entry(u, u), entry(u, v)),
        spelt("{} + |{}|", entry(u, u), entry(u, w)),
        spelt("{} + |{}| + |{}| + |{}|", entry(v, v), entry(w, v), entry(v, u), entry(w, u)),
        spelt("{} + |{}| + |{}| + |{}|", entry(w, w), entry(v, w), entry(v, u), entry(w, u)),
    ]
    names = [symbol(f"{g}{count}") for count in range(1, len(bounds) + 1)]
    writer.say(
        "The Lozinskii measure of {} is at most the largest of {}.",
        symbol(A),
        [spelt("{} = {}", *pair) for pair in zip(names, bounds, strict=True)],
    )
    writer.begin_step()
    averaged = [("1", step["above"]), *step.get("averages", [])]
    forms = ((amount, form_of(writer, facts, facts.bounds[at])) for amount, at in averaged)
    allowed = [writer.term(amount, [quotient(primed(form), form)]) for amount, form in forms]
    margin = [writer.term(-number(step["margin"]), [])] if number(step["margin"]) else []
    identities = Identities(writer, facts, facts.bounds)
    for name, proof in zip(names, step["proofs"][len(OFF_DIAGONAL) :], strict=True):
        left = total([*allowed, *margin, (True, name)])
        writer.say("Inside the region {}.", identities.of(left, proof))
    writer.say(
        "Every term on the right is positive there. The mean of {} over time tends to zero, since "
        "it is the derivative of a bounded function. So the measure has a negative mean. "
        f"{_UNIQUE} By the theorem of Li and Muldowney it is the whole limit set.",
        total(allowed),
    )


def _inverse(name: str) -> Spelt:
    return power(symbol(name), -1)
