"""The proofs that every endemic state is locally stable."""

from __future__ import annotations

from collections import defaultdict

import sympy

from compartml.proof.checker.general.endemic_local import (
    EndemicLocal,
    LocallyStable,
    StableRoot,
    check_endemic_local,
    check_stable_root,
    jacobian,
)
from compartml.proof.checker.general.hurwitz import StableFactor
from compartml.proof.checker.general.setting import Setting
from compartml.report.general_endemic import narrate_one_root
from compartml.report.general_notation import GeneralNotation, as_matrix, equation
from compartml.report.general_steady_states import EndemicNotation, in_powers, narrate_steady_states
from compartml.report.proof_formulas import ProofLine, sentence, spelt
from compartml.symbolic.expressions import Formula, size
from compartml.symbolic.ratios import Ratio

# A Jacobian with more names and numbers than this is not shown.
_LARGEST_JACOBIAN = 200


def narrate_hurwitz(
    setting: Setting, data: EndemicLocal, notation: GeneralNotation
) -> list[ProofLine]:
    return _by_hurwitz(setting, check_endemic_local(setting, data), notation)


def narrate_stable_root(
    setting: Setting, data: StableRoot, notation: GeneralNotation
) -> list[ProofLine]:
    found = check_stable_root(setting, data)
    template = (
        "The polynomial rises through that root. At the root, the determinant of minus the "
        "Jacobian is a positive multiple of that slope, which gives the sign of a constant term "
        "below."
    )
    count = narrate_one_root(setting, data["count"], notation)
    return [*count, ProofLine(template), *_by_hurwitz(setting, found, notation)]


def _by_hurwitz(
    setting: Setting, found: LocallyStable, notation: GeneralNotation
) -> list[ProofLine]:
    written = EndemicNotation(found.states, notation)
    lines, name = narrate_steady_states(written), notation.symbol("J", "J_E")
    rows = [list(map(written.formula, row)) for row in jacobian(found.states)]
    if sum(size(entry) for row in rows for entry in row) <= _LARGEST_JACOBIAN:
        shown = equation(name, as_matrix(rows))
        lines += [*notation.definitions(), sentence("In these terms the Jacobian is {}.", shown)]
    else:
        lines.append(sentence("Write the Jacobian {} in these terms.", name))
    lines += _eigenvalues(setting, found, written)
    return [*lines, ProofLine("So every eigenvalue has a negative real part.")]


def _eigenvalues(
    setting: Setting, found: LocallyStable, written: EndemicNotation
) -> list[ProofLine]:
    """Why those of the matrix that has just been named have negative real parts."""
    lines = []
    if len(found.states.changes) > sum(len(factor.coefficients) for factor in found.factors):
        lines.append(
            ProofLine("The conserved totals are held fixed, which leaves out their zeros.")
        )
    linear = [
        written.formula(-f.coefficients[0]) for f in found.factors if len(f.coefficients) == 1
    ]
    if linear:
        lines.append(
            sentence("It has these negative eigenvalues: {}.", list(dict.fromkeys(linear)))
        )
    for factor in found.factors:
        if len(factor.coefficients) > 1:
            lines += _factor(setting, factor, written)
    return [*written.notation.definitions(), *lines]


def _factor(setting: Setting, factor: StableFactor, written: EndemicNotation) -> list[ProofLine]:
    degree, notation = len(factor.coefficients), written.notation
    names = notation.numbered(degree, "a", "h", "e", first=1)
    polynomial = in_powers([sympy.S.One, *names], written.eigenvalue)
    template = "Its characteristic polynomial has the factor {}, with positive coefficients."
    lines = [sentence(template, polynomial)]
    lines += _positive(setting, dict(zip(names, factor.coefficients, strict=True)), written)
    if factor.is_of_metzler_block:
        words = (
            "Its block has no negative entry off the diagonal, so the root furthest right is real."
        )
        return [*lines, ProofLine(words)] if degree > 2 else lines
    if factor.minors:
        terms = dict(enumerate([sympy.S.One, *names]))
        minors = {}
        for order, value in factor.minors.items():
            rows = [[terms.get(2 * j - i + 1, 0) for j in range(order)] for i in range(order)]
            minors[sympy.Matrix(rows).det()] = value
        template = "The criterion of Lienard and Chipart also needs {} to be positive."
        lines += [sentence(template, list(minors)), *_positive(setting, minors, written)]
    return lines


def _positive(
    setting: Setting, values: dict[Formula, Ratio], written: EndemicNotation
) -> list[ProofLine]:
    """Each with its formula, or with the number of its terms if that is too long."""
    formulas = {name: written.named(name, value) for name, value in values.items()}
    shown = [formula for formula in formulas.values() if formula is not None]
    lines = [sentence("Here {}.", shown)] if shown else []
    for name, value in values.items():
        if formulas[name] is None:
            is_plain = len({amount > 0 for amount in value.above.values()}) == 1
            why = "all positive" if is_plain else "whose sum is positive by what is known above"
            words = f"Multiplied out over a positive denominator, {{}} has {len(value.above)} terms"
            lines.append(sentence(f"{words}, {why}.", name))
    return lines


def narrate_feedback(
    setting: Setting, data: EndemicLocal, notation: GeneralNotation
) -> list[ProofLine]:
    found = check_endemic_local(setting, data)
    written = EndemicNotation(found.states, notation)
    lines = narrate_steady_states(written)
    lines.append(ProofLine("Take the Jacobian with each force of infection held at its value."))
    lines += _eigenvalues(setting, found, written)
    names = {"s": written.eigenvalue, "G": notation.symbol("G", "H", "Gamma")}
    right = spelt("Re <s> >= 0", r"\operatorname{Re} <s> \ge 0", **names)
    template = (
        "Suppose that the model's own Jacobian has an eigenvalue {} with {}. Its eigenvector must "
        "then change some force. Solving the linearised equations gives the proportional change in "
        "each term of a force, as a gain {} times that in one force."
    )
    lines.append(sentence(template, names["s"], right, names["G"]))
    terms: dict[tuple[int, Formula | None], list[Formula]] = defaultdict(list)
    for gain in found.gains:
        terms[gain.source, written.named(names["G"], gain.ratio)].append(written.formula(gain.term))
    gains = []
    for (source, formula), moved in terms.items():
        if formula is None:
            gains.append(
                sentence("From {} to {} it is too long to show.", written.name(source), moved)
            )
        else:
            gains.append(sentence("From {} to {} it is {}.", written.name(source), moved, formula))
    template = (
        "Each gain has no pole with {}, tends to 0 for large {}, and has {} on the imaginary axis, "
        "as the squared sizes of its two sides show. By the maximum principle that holds at the "
        "eigenvalue. The force that changes most in proportion would then change by less than "
        "itself, so there is no such eigenvalue (Krasnoselskii's argument)."
    )
    small = spelt("|<G>| < 1", "|<G>| < 1", **names)
    return [*notation.definitions(), *lines, *gains, sentence(template, right, names["s"], small)]
