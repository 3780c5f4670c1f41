"""The proof of a general theorem, in sentences that a referee can check.

A proof has parts: the region, the ceilings, the disease-free state, the long run, and its own
arguments. A part that an earlier theorem has told is referred to, and not told again.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Callable
from typing import Any, cast

from compartml.numerics.budget import Stop, within
from compartml.proof.checker.general.arguments import KINDS, Shows
from compartml.proof.checker.general.certificate import GeneralCertificate
from compartml.proof.checker.general.counterexamples import Counterexample
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.statements import Question
from compartml.proof.checker.general.theorems import GeneralConclusion
from compartml.proof.general.prover import GeneralFinding
from compartml.report import (
    general_areas,
    general_endemic,
    general_endemic_local,
    general_free_state,
    general_lyapunov,
    general_solutions,
)
from compartml.report.general_counterexample import narrate_counterexample
from compartml.report.general_notation import GeneralNotation
from compartml.report.proof_formulas import ProofLine
from compartml.report.reading_order import in_reading_order

# Tells one argument, by its rule.
NARRATIONS: dict[str, Callable[[Setting, Any, GeneralNotation], list[ProofLine]]] = {
    "extinction": general_free_state.narrate_extinction,
    "lyapunov": general_lyapunov.narrate_lyapunov,
    "areas": general_areas.narrate_areas,
    "existence": general_endemic.narrate_existence,
    "one_root": general_endemic.narrate_one_root,
    "at_most_one_root": general_endemic.narrate_one_root,
    "no_root": general_endemic.narrate_no_root,
    "descartes": general_endemic.narrate_cases,
    "sublinear_map": general_endemic.narrate_sublinear_map,
    "hurwitz": general_endemic_local.narrate_hurwitz,
    "stable_root": general_endemic_local.narrate_stable_root,
    "feedback": general_endemic_local.narrate_feedback,
}
# How one proof refers to another.
_TITLES = {
    ("solutions", "positive"): "positivity",
    ("solutions", "bounded"): "boundedness",
    ("disease_free", "local"): "local stability without disease",
    ("disease_free", "unstable"): "instability",
    ("disease_free", "global"): "global stability without disease",
    ("endemic", "absent"): "absence",
    ("endemic", "exists"): "existence",
    ("endemic", "count"): "the number of endemic states",
    ("endemic", "unique"): "uniqueness",
    ("endemic", "local"): "local stability of the endemic state",
    ("endemic", "global"): "global stability of the endemic state",
}
# The budget for writing one part, which mostly goes on factoring.
_STEPS = 2_000_000


class Narrator:
    """Give it the theorems in the order in which they will be read."""

    def __init__(self) -> None:
        self._notations: dict[str, GeneralNotation] = {}
        # For each part that has been told, its premises and the theorem that told it.
        self._told: dict[str, list[tuple[list[object], Question]]] = {}

    def narration(self, found: GeneralFinding) -> list[ProofLine]:
        certificate, conclusion = found.certificate, found.conclusion
        if certificate is None or conclusion is None:
            return []
        system, key = conclusion.kept.states.system, json.dumps(certificate["premises"])
        if key not in self._notations:
            self._notations[key] = GeneralNotation(system)
        notation, setting = self._notations[key], conclusion.setting
        lines: list[ProofLine] = []
        if found.verdict == "proved":
            lines += self._groundwork(found.question, certificate, conclusion, notation)
        if setting is not None:
            for data in certificate["arguments"]:
                tell = functools.partial(_argument, setting, found.question, data, notation)
                # A counterexample refutes each theorem in a way of its own.
                scope = found.question if found.verdict == "refuted" else None
                told = self._part(found.question, certificate, [key, data, scope], tell)
                lines += told if isinstance(told, list) else [_reference(data, told)]
        if found.verdict == "proved":
            lines += _closing(found.question, certificate)
        return [in_reading_order(line, notation.places()) for line in lines]

    def _groundwork(
        self,
        question: Question,
        certificate: GeneralCertificate,
        conclusion: GeneralConclusion,
        notation: GeneralNotation,
    ) -> list[ProofLine]:
        """The first two parts still hold under further premises; the others may look different."""
        region, ceilings, setting = conclusion.kept, conclusion.ceilings, conclusion.setting
        premises, bounds = certificate["premises"], certificate["region"]
        totals = [total.members for total in region.states.system.totals]
        parts: list[tuple[object, Callable[[], list[ProofLine]]]] = [
            (["region", bounds, totals], lambda: general_solutions.narrate_region(region, notation))
        ]
        if ceilings is not None:
            parts.append(
                (
                    ["ceilings", bounds],
                    lambda: general_solutions.narrate_ceilings(region, ceilings, notation),
                )
            )
        if setting is not None:
            parts.append(
                (
                    ["state", premises, certificate.get("disease_free")],
                    lambda: general_free_state.narrate_threshold(setting, notation),
                )
            )
        if setting is not None and (long_run := setting.long_run) is not None:
            parts.append(
                (
                    ["long run", premises, certificate.get("long_run")],
                    lambda: general_solutions.narrate_long_run(long_run, notation),
                )
            )
        told = [self._part(question, certificate, key, tell) for key, tell in parts]
        return [line for lines in told if isinstance(lines, list) for line in lines]

    def _part(
        self,
        question: Question,
        certificate: GeneralCertificate,
        key: object,
        tell: Callable[[], list[ProofLine]],
    ) -> list[ProofLine] | Question:
        """Its lines, or the theorem that has told it under the same or fewer premises."""
        earlier = self._told.setdefault(json.dumps(key), [])
        for premises, teller in earlier:
            if all(premise in certificate["premises"] for premise in premises):
                return teller
        earlier.append((list(certificate["premises"]), question))
        lines = within(_STEPS, tell)
        if isinstance(lines, Stop):
            return [
                ProofLine("One part of this proof is too long to show. It is in the certificate.")
            ]
        return lines


def _argument(
    setting: Setting, question: Question, data: dict[str, Any], notation: GeneralNotation
) -> list[ProofLine]:
    if data["rule"] == "counterexample":
        return narrate_counterexample(setting, question, cast(Counterexample, data), notation)
    return NARRATIONS[data["rule"]](setting, data, notation)


def _reference(data: dict[str, object], teller: Question) -> ProofLine:
    title = _TITLES[teller.about, teller.scope]
    return ProofLine(f"This uses {KINDS[str(data['rule'])].method}, as in the proof of {title}.")


def _closing(question: Question, certificate: GeneralCertificate) -> list[ProofLine]:
    """The last sentence of a proof, where its parts do not say it themselves."""
    attracts = any(Shows.ATTRACTS in KINDS[str(a["rule"])].shows for a in certificate["arguments"])
    match question.about, question.scope:
        case "disease_free", "global":
            words = "So every solution tends to the disease-free equilibrium, which is also stable."
        case "disease_free", "unstable":
            words = "The Jacobian at that equilibrium then has a positive eigenvalue, as above."
        case "endemic", "local" if attracts:
            words = "So the one endemic equilibrium is stable, and attracts the states near it."
        case "endemic", "unique" if attracts:
            words = "So one endemic equilibrium exists, and it leaves room for no other."
        case _:
            return []
    return [ProofLine(words)]
