"""Tells the argument that a certificate holds, in words and formulas.

Long fractions are shown to six digits, so the telling is for readers and the certificate is the
proof. The checker reads none of this.
"""

from __future__ import annotations

from compartml.analysis import Results
from compartml.proof.checker.certificate import Certificate, InvariantRegion
from compartml.proof.prover import Finding, Prover
from compartml.report.proof_formulas import ProofLine, as_equation, as_inequality, state_formulas
from compartml.report.proof_local import general_polynomial_lines, instability_line, local_lines
from compartml.report.proof_steps import step_lines

# A stratified model conserves one total for each group, and a few show the pattern.
_MOST_TOTALS_SHOWN = 4


def narration(found: Finding, results: Results, prover: Prover | None) -> list[ProofLine]:
    """For an unknown verdict there is at most the general characteristic polynomial."""
    certificate = found.certificate
    if certificate is None or prover is None:
        return _general_lines(found, results)
    if "moves" in certificate or "witness" in certificate:
        return _counterexample_lines(certificate, prover)
    if "steps" in certificate:
        return _global_lines(certificate, prover)
    if "region" in certificate:
        return [_region_line(certificate["region"], prover)]
    if found.scope == "global":
        return [ProofLine("It is not even locally stable.")]
    point = certificate["equilibrium"]
    blocks = prover.jacobian_blocks(point)
    lines = [instability_line(blocks)] if found.verdict == "refuted" else []
    return lines + _general_lines(found, results) + local_lines(point, blocks)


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


def _region_line(region: InvariantRegion, prover: Prover) -> ProofLine:
    system = prover.system
    conditions = list(map(as_inequality, region["bounds"]))
    for total in system.totals[:_MOST_TOTALS_SHOWN]:
        conditions.append(as_equation(system.written(total - total(*system.start))))
    text = "The flow points inwards on every face of the region where no size is negative"
    return ProofLine(f"{text} and" if conditions else f"{text}.", conditions)


def _global_lines(certificate: Certificate, prover: Prover) -> list[ProofLine]:
    lines = [_region_line(certificate["region"], prover)]
    if absorbing := certificate["absorption"]["bounds"]:
        bounds = [as_inequality(bound["form"]) for bound in absorbing]
        lines.append(ProofLine("Every solution comes to satisfy", bounds))
    for step in certificate["steps"]:
        lines += step_lines(step, prover.results.infected)
    if "equilibrium" in certificate:
        text = "So the solution tends to the equilibrium, which is locally stable by Routh-Hurwitz."
        lines.append(ProofLine(text))
    return lines
