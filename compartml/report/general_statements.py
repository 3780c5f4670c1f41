"""The statement of a general theorem with its formulas kept apart, for a document to typeset."""

from __future__ import annotations

import re

import sympy

from compartml.proof.checker.general import statements
from compartml.proof.checker.general.stored import StoredRatio, read_formula
from compartml.proof.general.prover import GeneralFinding
from compartml.report.proof_formulas import ProofLine, Spelt
from compartml.report.reading_order import in_reading_order
from compartml.symbolic.expressions import Formula

R0_BELOW_ONE = Spelt("R0 < 1", r"\mathcal{R}_0 < 1")
R0_ABOVE_ONE = Spelt("R0 > 1", r"\mathcal{R}_0 > 1")
_RELATIONS = {"<": sympy.Lt, "<=": sympy.Le, "=": sympy.Eq}


def typeset_statement(statement: str, found: GeneralFinding) -> ProofLine:
    """The checker's own words, with each phrase that it wrote from a formula put back."""
    formulas: dict[str, Formula | Spelt] = {s.text: s for s in (R0_BELOW_ONE, R0_ABOVE_ONE)}

    def add(left: StoredRatio, relation: str, right: StoredRatio) -> None:
        text = f"{statements.ratio_text(left)} {relation} {statements.ratio_text(right)}"
        sides = read_formula(left), read_formula(right)
        formulas[text] = _RELATIONS[relation](*sides, evaluate=False)

    for premise in found.premises:
        add(premise["left"], premise["relation"], premise["right"])
    if found.certificate is not None and found.conclusion is not None:
        for form, level in found.certificate["region"]:
            add(form, "<=", level)
        for ceiling in found.certificate.get("ceilings", ()):
            add(ceiling["form"], "<=", ceiling["level"])
            if ceiling["smallest"]:
                rates = ", ".join(map(statements.ratio_text, ceiling["smallest"]))
                least = sympy.Min(*map(read_formula, ceiling["smallest"]), evaluate=False)
                equation = sympy.Eq(sympy.Symbol(str(ceiling["symbol"])), least, evaluate=False)
                formulas[f"{ceiling['symbol']} = min({rates})"] = equation
        for names in found.conclusion.given:
            total = sympy.Add(*map(sympy.Symbol, names))
            formulas[f"{' + '.join(names)} > 0"] = sympy.Gt(total, 0, evaluate=False)
    longest_first = sorted(formulas, key=len, reverse=True)
    parts = re.split(f"({'|'.join(map(re.escape, longest_first))})", statement)
    line = ProofLine(statement, (), [formulas.get(part, part) for part in parts])
    if found.conclusion is None:
        return line
    compartments = found.conclusion.kept.states.system.symbols
    return in_reading_order(line, {symbol: at for at, symbol in enumerate(compartments)})
