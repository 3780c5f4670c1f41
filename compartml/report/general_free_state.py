"""The parts of a general proof that are about the disease-free state."""

from __future__ import annotations

import sympy

from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.extinction import Extinction, shortfalls, without_infection
from compartml.proof.checker.general.limits import narrowed, read_step
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.threshold import (
    has_positive_column_sums,
    hurwitz_conditions,
    is_cooperative,
)
from compartml.report.general_notation import GeneralNotation, equation
from compartml.report.general_solutions import narrate_steps
from compartml.report.general_statements import R0_ABOVE_ONE, R0_BELOW_ONE
from compartml.report.proof_formulas import ProofLine, sentence, spelt
from compartml.symbolic.expressions import Formula
from compartml.symbolic.ratios import Ratio


def _matrix_names(notation: GeneralNotation) -> dict[str, Formula]:
    return {"F": notation.symbol("F", "F_new"), "V": notation.symbol("V", "V_out")}


def narrate_threshold(setting: Setting, notation: GeneralNotation) -> list[ProofLine]:
    system, threshold, names = setting.system, setting.threshold, _matrix_names(notation)
    occupied = [at for at, size in enumerate(threshold.state) if size]
    sizes = [
        equation(notation.free_size(at), notation.formula(threshold.state[at])) for at in occupied
    ]
    lines = notation.definitions()
    if sizes:
        lines.append(
            sentence("The disease-free equilibrium has {}, and any other size zero.", sizes)
        )
    else:
        lines.append(ProofLine("At the disease-free equilibrium every compartment is zero."))
    notation.free_state = threshold.state

    infected = [system.symbols[at] for at in system.infected]
    F, V = (notation.matrix(rows) for rows in (threshold.F, threshold.V))
    matrices = [equation(names["F"], F), equation(names["V"], V)]
    lines += notation.definitions()
    lines.append(
        sentence("There the new infections and the transitions of {} give {}.", infected, matrices)
    )
    template = (
        "{} has no negative entry and {} is a non-singular M-matrix. So every eigenvalue of {} "
        "has a negative real part if {}, and one is positive if {} (van den Driessche and Watmough "
        "2002)."
    )
    difference = spelt("<F> - <V>", "<F> - <V>", **names)
    lines.append(sentence(template, *names.values(), difference, R0_BELOW_ONE, R0_ABOVE_ONE))
    return lines + _other_eigenvalues(setting, notation)


def _other_eigenvalues(setting: Setting, notation: GeneralNotation) -> list[ProofLine]:
    system, blocks = setting.system, setting.threshold.healthy_blocks
    held = ", with the constant totals held fixed" if system.totals else ""
    if not blocks:
        return [ProofLine(f"The Jacobian has no other eigenvalue{held}.")]
    lines = [ProofLine(f"The Jacobian is block triangular{held}.")]
    alone = [notation.formula(block[0][0]) for _, block in blocks if len(block) == 1]
    if alone:
        lines.append(sentence("Its other blocks give these negative eigenvalues: {}.", alone))
    for members, block in blocks:
        if len(block) == 1:
            continue
        negated = [[-entry for entry in row] for row in block]
        if is_cooperative(system.domain, block) and has_positive_column_sums(
            system.domain, negated
        ):
            positives = [
                algebra.total(column, system.ring) for column in zip(*negated, strict=True)
            ]
            why = "minus an M-matrix, with the positive column sums"
        elif is_cooperative(system.domain, block):
            positives, why = algebra.pivots(negated), "minus an M-matrix, with the positive pivots"
        else:
            positives, why = (
                hurwitz_conditions(negated),
                "stable by Routh and Hurwitz, through the positive",
            )
        names = [system.symbols[at] for at in members]
        template = "The block of {} is {}. It is " + why + " {}."
        lines.append(
            sentence(
                template, names, notation.matrix(block), list(map(notation.formula, positives))
            )
        )
    return [*notation.definitions(), *lines]


def narrate_extinction(
    setting: Setting, data: Extinction, notation: GeneralNotation
) -> list[ProofLine]:
    system = setting.system
    infected = [system.symbols[at] for at in system.infected]
    names = _matrix_names(notation) | {
        "x": infected[0] if len(infected) == 1 else notation.symbol("x", "y", "z", "X"),
        "f": notation.symbol("f", "g", "h"),
        "w": notation.symbol("w", "omega", "nu"),
        "L": notation.symbol("L", "Q", "U"),
    }
    entries = [_shortfall(setting, each, notation) for each in shortfalls(setting).values()]
    split = spelt("<x>' = (<F> - <V>)*<x> - <f>", "<x>' = (<F> - <V>)<x> - <f>", **names)
    vector = equation(names["f"], sympy.ImmutableMatrix(entries))
    lines = notation.definitions()
    if len(infected) == 1:
        return lines + _one_infected(names, entries[0]) + _afterwards(setting, data, notation)
    template = (
        "Write {} for the vector of {}. On the limit set {} with {}, and no entry of that is "
        "negative."
    )
    lines.append(sentence(template, names["x"], infected, split, vector))
    weights = spelt("<w>*(<V> - <F>) = (1, ..., 1)", r"<w>(<V> - <F>) = (1, \dots, 1)", **names)
    function = spelt("<L> = <w>*<x>", "<L> = <w><x>", **names)
    slope = spelt("<L>' = -sum(<x>) - <w>*<f>", r"<L>' = -\sum_i <x>_i - <w><f>", **names)
    template = (
        "As {}, the row {} with {} is positive. The Lyapunov function {} then has {}. Where it is "
        "largest on the limit set its derivative is zero, so nobody is infected on that set."
    )
    lines.append(sentence(template, R0_BELOW_ONE, names["w"], weights, function, slope))
    return lines + _afterwards(setting, data, notation)


def _one_infected(names: dict[str, Formula], shortfall: Formula) -> list[ProofLine]:
    """With one infected compartment, that is itself the Lyapunov function."""
    split = spelt("<x>' = (<F> - <V>)*<x> - <f>", "<x>' = (<F> - <V>)<x> - <f>", **names)
    below = spelt("<F> < <V>", "<F> < <V>", **names)
    template = (
        "On the limit set {}, where {} is not negative. As {} means {}, the Lyapunov function {} "
        "falls wherever it is positive. So it is zero on that set."
    )
    remainder = equation(names["f"], shortfall)
    return [sentence(template, split, remainder, R0_BELOW_ONE, below, names["x"])]


def _afterwards(setting: Setting, data: Extinction, notation: GeneralNotation) -> list[ProofLine]:
    limit, steps = without_infection(setting), []
    for stored in data["afterwards"]:
        steps.append((limit, read_step(limit, stored)))
        limit = narrowed(*steps[-1])
    return narrate_steps(steps, notation)


def _shortfall(setting: Setting, shortfall: Ratio, notation: GeneralNotation) -> Formula:
    """Written in the gaps S_0 - S where that shows its sign, as in beta*I*(S_0 - S)."""
    system, state, limit = setting.system, setting.threshold.state, setting.limit
    bounded = [
        at
        for at in system.compartments_in(shortfall)
        if state[at] and limit.domain.is_nonnegative(state[at] - system.sizes[at])
    ]
    in_denominator = {
        at for factor in shortfall.below for at in system.compartments_in(Ratio(factor))
    }
    if not bounded or system.domain.allowing_zero(system.symbols).is_nonnegative(shortfall):
        return notation.formula(shortfall)
    # Each of these sizes now stands for its gap.
    gaps = {at: state[at] - system.sizes[at] for at in bounded}
    in_gaps = algebra.substituted(Ratio(shortfall.above), gaps)
    below = Ratio(system.ring.one, shortfall.below)
    if in_denominator.isdisjoint(bounded):
        in_gaps, below = in_gaps * below, system.one
    back = {system.symbols[at]: notation.gap(at) for at in bounded}
    return notation.formula(in_gaps).xreplace(back) * notation.formula(below)
