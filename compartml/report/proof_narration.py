"""Tells the argument that a certificate holds, in words and formulas.

Every identity is exact, so that a reader can multiply it out. The checker reads none of this.
"""

from __future__ import annotations

from fractions import Fraction

from compartml.analysis import Results
from compartml.notation.expressions import LatexNotation, SpecNotation
from compartml.proof.checker import absorption, equilibria, region
from compartml.proof.checker.certificate import Certificate, State
from compartml.proof.checker.conclusions import as_steps_see_it
from compartml.proof.checker.statements import region_text
from compartml.proof.prover import Finding, Prover
from compartml.report.proof_formulas import ProofLine, Spelt, state_formulas
from compartml.report.proof_local import general_polynomial_lines, instability_line, local_lines
from compartml.report.proof_regions import tell_absorption, tell_region
from compartml.report.proof_steps import tell_steps
from compartml.report.proof_writing import (
    OwnNames,
    ProofWriter,
    rounded_number,
    spelt,
    with_mathematics,
)


def narration(found: Finding, results: Results, prover: Prover | None) -> list[ProofLine]:
    """For an unknown verdict there is at most the general characteristic polynomial."""
    certificate = found.certificate
    if certificate is None or prover is None:
        return _general_lines(found, results)
    if "moves" in certificate or "witness" in certificate:
        return _counterexample_lines(certificate, prover)
    if "region" in certificate:
        return _solution_lines(found, certificate, prover)
    if found.scope == "global":
        return [ProofLine("It is not even locally stable.")]
    point = certificate["equilibrium"]
    blocks = prover.jacobian_blocks(point)
    lines = [instability_line(blocks)] if found.verdict == "refuted" else []
    names = OwnNames(results.definition)
    return lines + _general_lines(found, results) + local_lines(point, blocks, names)


def _general_lines(found: Finding, results: Results) -> list[ProofLine]:
    if (found.about, found.scope) == ("disease_free", "local"):
        return general_polynomial_lines(results)
    return []


def _counterexample_lines(certificate: Certificate, prover: Prover) -> list[ProofLine]:
    if "moves" in certificate:
        return [
            ProofLine("The model does not rest at", state_formulas(certificate["equilibrium"])),
            ProofLine("Nor has it another disease-free state that is stable, with defined rates."),
        ]
    witness = certificate["witness"]
    if "falls" in certificate:
        text = f"{certificate['falls']} is empty and still falls at"
    elif prover.is_stable(witness):
        text = "Other solutions tend to the stable equilibrium"
    else:
        text = "A solution stays at the equilibrium"
    return [ProofLine(text, state_formulas(witness))]


def _solution_lines(found: Finding, certificate: Certificate, prover: Prover) -> list[ProofLine]:
    """For a theorem about all solutions, or about global stability."""
    system, facts = prover.system, prover.facts.copy()
    writer = ProofWriter(prover.results.definition, system.names)
    _tell_constants(writer, prover)
    if "equilibrium" in certificate:
        _tell_equilibrium(writer, certificate["equilibrium"])
    tell_region(writer, facts, certificate["region"], with_sizes=found.scope == "positive")
    if found.scope == "positive" and system.counters:
        writer.say(f"The counters ({', '.join(system.counters)}) never fall there.")
    if found.scope == "bounded":
        writer.say("Its bounds limit every compartment.")
    if "steps" not in certificate:
        return writer.lines

    region.enter_region(facts, certificate["region"])
    facts.has_positive_start = found.about == "endemic"
    if point := certificate.get("equilibrium"):
        facts.equilibrium = as_steps_see_it(equilibria.equilibrium(system, point), point)
    tell_absorption(writer, facts, certificate["absorption"])
    absorption.absorb(facts, certificate["absorption"])
    tell_steps(writer, facts, certificate["steps"])
    if point:
        writer.begin_step()
        writer.say(
            "So every such solution tends to the equilibrium. That is also locally stable, by the "
            "Routh-Hurwitz conditions, and so it is globally asymptotically stable."
        )
    return writer.lines


def _tell_constants(writer: ProofWriter, prover: Prover) -> None:
    """What stands in the identities for anything that is not rational."""
    system, model = prover.system, prover.results.instant.structure.model
    if system.constants:
        writer.say(
            "The identities below have the irrational constants rounded to 17 digits. Unless the "
            "theorem says otherwise, each has been shown to keep its sign with the true ones."
        )
    if system.damped:
        text, latex = SpecNotation(model), LatexNotation(model)
        writer.say(
            "The rates are linear in {}. A falling exponential lies between 0 and 1, and any other "
            "of these functions between 0 and its tangent at zero. So each identity is given for "
            "the upper limit, and again for the lower one where that differs.",
            [Spelt(text(function), latex(function)) for function in system.damped],
        )


def _tell_equilibrium(writer: ProofWriter, point: State) -> None:
    sizes = [point["state"][size.text] for size in writer.sizes]
    if not Fraction(point["radius"]):
        writer.say_equilibrium(sizes)
        return
    values = [
        spelt("{} ~ {}" if size else "{} = {}", name, rounded_number(size))
        for name, size in zip(writer.stars, map(Fraction, sizes), strict=True)
    ]
    writer.say("Krawczyk's interval test shows that there is an equilibrium with {}.", values)


def typeset_statement(
    statement: str, given: list[list[str]], certificate: Certificate | None
) -> ProofLine:
    """The statement, with the sums and inequalities of its premises as mathematics."""
    formulas = [" + ".join(names) for names in given]
    if certificate and "region" in certificate and certificate["region"]["bounds"]:
        formulas.append(region_text(certificate["region"]["bounds"]))
    return with_mathematics(statement, formulas)


def instability_statement(statement: str, is_absent: bool) -> str:
    """What is true, in place of the refuted statement that an equilibrium is locally stable."""
    if is_absent:
        return "The model has no stable disease-free equilibrium."
    subject, _, _ = statement.partition(" is ")
    return f"{subject} is unstable."
