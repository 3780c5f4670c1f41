"""The proofs that an endemic state exists, and of how many there are."""

from __future__ import annotations

import sympy

from compartml.proof.checker.general import algebra, root_counts
from compartml.proof.checker.general.existence import (
    Existence,
    check_existence,
    is_linear_without_infection,
    limit_without_infection,
)
from compartml.proof.checker.general.limits import narrowed, read_step
from compartml.proof.checker.general.root_counts import (
    ReducedEquation,
    RootCount,
    SignCase,
    SublinearMap,
)
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.steady_states import steady_states
from compartml.report.general_notation import GeneralNotation, above, at_least, at_most, equation
from compartml.report.general_solutions import narrate_steps
from compartml.report.general_statements import R0_ABOVE_ONE, R0_BELOW_ONE
from compartml.report.general_steady_states import (
    EndemicNotation,
    in_powers,
    narrate_occupancy,
    narrate_steady_states,
)
from compartml.report.proof_formulas import ProofLine, Spelt, sentence, spelt
from compartml.symbolic.expressions import Formula

_R0_AT_ONE = Spelt("R0 = 1", r"\mathcal{R}_0 = 1")


def narrate_existence(
    setting: Setting, data: Existence, notation: GeneralNotation
) -> list[ProofLine]:
    found = check_existence(setting, data)
    if is_linear_without_infection(setting):
        words = "Without infection the equations are linear, and have no other equilibrium."
        lines = [ProofLine(words)]
    else:
        limit, steps = limit_without_infection(setting), []
        for stored in data["afterwards"]:
            steps.append((limit, read_step(limit, stored)))
            limit = narrowed(*steps[-1])
        lines = [ProofLine("Take an equilibrium with nobody infected. It is its own limit set.")]
        lines += [*narrate_steps(steps, notation), ProofLine("So it is the disease-free one.")]
    names = {
        "K": notation.symbol("K", "D", "Omega"),
        "p": notation.symbol("p", "q", "u"),
        "e": notation.symbol("epsilon", "eta", "zeta"),
        "u": notation.symbol("u", "U", "X"),
        "y": notation.symbol("y", "Y", "Z"),
        "v": notation.symbol("v", "ell", "nu"),
        "r": notation.symbol("r", "rho", "s"),
    }
    template = (
        "The bounds above give a compact convex set {} that no solution leaves, and on which the "
        "rates are smooth. Take a state {} in it with somebody in {}, and write {} for the vector "
        "of those compartments. Add {} to the derivative of the state {}, where {}. Still no "
        "solution leaves the set, so by Brouwer's theorem it holds an equilibrium of the new "
        "equations."
    )
    block = [setting.system.symbols[at] for at in found.transmitting]
    pull = spelt("<e>*(<p> - <u>)", "<e>(<p> - <u>)", **names)
    small = above(names["e"], 0)
    lines.append(
        sentence(template, names["K"], names["p"], block, names["y"], pull, names["u"], small)
    )
    template = (
        "If the model had no endemic equilibrium, these would tend to the disease-free one as {} "
        "tends to 0. The Jacobian of {} is irreducible there, and as {} it has an eigenvalue {} "
        "with a positive left eigenvector {}. That would give {}, so an endemic equilibrium "
        "exists."
    )
    absurd = spelt(
        "0 = <v>*<y>' > (<r> - <e> + o(1))*<v>*<y> >= 0",
        r"0 = <v><y>' > (<r> - <e> + o(1))<v><y> \ge 0",
        **names,
    )
    growth = above(names["r"], 0)
    lines.append(
        sentence(template, names["e"], names["y"], R0_ABOVE_ONE, growth, names["v"], absurd)
    )
    return lines + narrate_occupancy(found.occupancy, notation)


class _Polynomial:
    """The one equation that is left, with a name for each coefficient."""

    def __init__(self, setting: Setting, found: ReducedEquation, notation: GeneralNotation) -> None:
        self._setting, self._found, self._notation = setting, found, notation
        self.written = EndemicNotation(found.states, notation)
        self.variable, self.name = self.written.name(found.variable), notation.symbol("P", "Q", "H")
        self.coefficients = notation.numbered(len(found.coefficients), "c", "b", "q", first=0)

    def lines(self) -> list[ProofLine]:
        found, notation, written = self._found, self._notation, self.written
        lines = narrate_steady_states(written)
        if not notation.is_first_mention(f"polynomial in {found.variable}"):
            template = "The endemic equilibria are roots of {}, as above under the same premises."
            return [sentence(template, self.name)]
        polynomial = in_powers(self.coefficients[::-1], self.variable)
        threshold = notation.symbol("T", "Theta", "W")
        excess = algebra.ratio_in(self._setting.threshold.excess or found.scale, found.states.ring)
        one = algebra.constant(found.states.ring, 1)
        constant = sympy.Mul(written.formula(found.scale), 1 - threshold)
        pairs = zip(self.coefficients[1:], found.coefficients[1:], strict=True)
        others = {name: written.named(name, value) for name, value in pairs}
        shown = [
            equation(self.coefficients[0], constant),
            *(e for e in others.values() if e is not None),
        ]
        meaning = equation(threshold, written.formula(excess + one))
        lines += notation.definitions()
        template = "One equation is left. It says that {} is zero, where {} is {} with {}."
        lines.append(sentence(template, self.name, self.name, polynomial, shown))
        if too_long := [name for name, formula in others.items() if formula is None]:
            lines.append(sentence("The formula of {} is too long to show.", too_long))
        template = "Here {} is above 1 exactly when {}."
        return [*lines, sentence(template, meaning, R0_ABOVE_ONE)]

    def each_root_is_a_state(self) -> ProofLine:
        template = (
            "Any {} makes each of these sizes positive and keeps the state in the region, so each "
            "positive root of {} is one endemic equilibrium."
        )
        return sentence(template, above(self.variable, 0), self.name)

    def rises(self) -> list[ProofLine]:
        if self._found.divisor is None:
            return []
        divisor = self._notation.symbol("A", "B", "D")
        meaning = equation(divisor, self.written.formula(self._found.divisor))
        template = (
            "Take the positive {}. The ratio {} rises with {}, since the numerator of its "
            "derivative has no negative term."
        )
        lines = self._notation.definitions()
        return [*lines, sentence(template, meaning, self.name / divisor, self.variable)]


def narrate_one_root(
    setting: Setting, data: RootCount, notation: GeneralNotation
) -> list[ProofLine]:
    """That there is exactly one, or at most one."""
    found, is_exact = root_counts.read_equation(setting, data), data["rule"] == "one_root"
    polynomial = _Polynomial(setting, found, notation)
    names, lines = polynomial.coefficients, polynomial.lines()
    if is_exact:
        lines.append(polynomial.each_root_is_a_state())
    signs, domain = {0: _signed(names[0], -1)}, found.domain(setting, 1)
    is_by_signs = found.divisor is None and len(names) > 2
    # Of three coefficients, the middle one makes no difference if the last is positive.
    if is_by_signs and (len(names) > 3 or not is_exact):
        for at, value in enumerate(found.coefficients[1:], start=1):
            if sign := domain.sign(value, wants_strict=False):
                signs[at] = (at_most if sign.direction < 0 else at_least)(names[at], 0)
    if is_exact:
        signs[len(names) - 1] = _signed(names[-1], 1)
    count = "exactly" if is_exact else "at most"
    template = f"As {{}}, we have {{}}. So {{}} has {count} one positive root"
    template += ", by Descartes' rule of signs." if is_by_signs else "."
    closing = sentence(template, R0_ABOVE_ONE, list(signs.values()), polynomial.name)
    return [*lines, *polynomial.rises(), closing]


def narrate_no_root(
    setting: Setting, data: RootCount, notation: GeneralNotation
) -> list[ProofLine]:
    found = root_counts.read_equation(setting, data)
    polynomial = _Polynomial(setting, found, notation)
    lines = [*polynomial.lines(), *polynomial.rises()]
    others = ", and no other coefficient is negative" if found.divisor is None else ""
    template = f"As {{}}, we have {{}}{others}. So {{}} has no positive root."
    constant = _signed(polynomial.coefficients[0], 1)
    return [*lines, sentence(template, R0_BELOW_ONE, constant, polynomial.name)]


def _signed(name: Formula, sign: int) -> Formula:
    return (sympy.Gt if sign > 0 else sympy.Lt)(name, 0, evaluate=False)


def narrate_cases(setting: Setting, data: RootCount, notation: GeneralNotation) -> list[ProofLine]:
    found, cases = root_counts.check_cases(setting, data)
    polynomial = _Polynomial(setting, found, notation)
    names = polynomial.coefficients
    lines = [*polynomial.lines(), polynomial.each_root_is_a_state()]
    lines.append(ProofLine("Descartes' rule of signs then gives these cases."))
    for first, when in ((-1, R0_ABOVE_ONE), (1, R0_BELOW_ONE)):
        own = [case for case in cases if case.signs[0] == first]
        if all(case.counts == own[0].counts for case in own):
            own, varying = own[:1], []
        else:
            varying = [at for at in range(len(names)) if len({c.signs[at] for c in own}) > 1]
        for case in own:
            lines.append(_case(when, [_in_case(names, at, case) for at in varying], case, names))
    if any(case.signs[:2] == (1, -1) for case in cases):
        template = (
            "The root that passes through zero at {} is close to {}. So the bifurcation is "
            "backward if {} there, and forward if {}."
        )
        signs = _signed(names[1], -1), _signed(names[1], 1)
        lines.append(sentence(template, _R0_AT_ONE, -names[0] / names[1], *signs))
    return lines


def _in_case(names: list[Formula], at: int, case: SignCase) -> Formula:
    """A coefficient that is zero counts as positive, unless it is the leading one."""
    if case.signs[at] > 0 and at < len(names) - 1:
        return at_least(names[at], 0)
    return _signed(names[at], case.signs[at])


def _case(when: Spelt, signs: list[Formula], case: SignCase, names: list[Formula]) -> ProofLine:
    opening = "If {} and {}, " if signs else "If {}, "
    conditions: list[Spelt | list[Formula]] = [when, signs] if signs else [when]
    if len(names) == 3 and case.counts == [0, 2]:
        discriminant = names[1] ** 2 - 4 * names[0] * names[2]
        words = "there are two if {} is positive, one if it is zero, and none if it is negative."
        return sentence(opening + words, *conditions, discriminant)
    if len(case.counts) == 1:
        words = "there is exactly one." if case.counts[0] else "there is none."
    else:
        words = f"there are {' or '.join(map(str, case.counts))}, counting a double root twice."
    return sentence(opening + words, *conditions)


def narrate_sublinear_map(
    setting: Setting, data: SublinearMap, notation: GeneralNotation
) -> list[ProofLine]:
    written = EndemicNotation(steady_states(setting.region, data["elimination"]), notation)
    names = {
        "z": notation.symbol("z", "Z", "X"),
        "y": notation.symbol("zeta", "Y", "W"),
        "G": notation.symbol("Phi", "Psi", "G"),
        "t": notation.symbol("theta", "vartheta", "tau"),
    }
    template = (
        "With these put into their definitions, the vector {} of the forces solves {}. Each term "
        "of {} is positive and does not fall as a force rises, and {} for {}. Of two solutions {} "
        "and {}, let {} be the least ratio of a force in the first to that in the second. If it "
        "were below 1, then {}, and it would not be the least. The same holds with the two "
        "exchanged, so they are equal."
    )
    formulas: list[Formula | Spelt] = [
        names["z"],
        spelt("<z> = <G>(<z>)", "<z> = <G>(<z>)", **names),
        names["G"],
        spelt("<G>(<t>*<z>) > <t>*<G>(<z>)", "<G>(<t><z>) > <t><G>(<z>)", **names),
        spelt("0 < <t> < 1", "0 < <t> < 1", **names),
        names["z"],
        names["y"],
        names["t"],
        spelt("<z> >= <G>(<t>*<y>) > <t>*<y>", r"<z> \ge <G>(<t><y>) > <t><y>", **names),
    ]
    return [*narrate_steady_states(written), sentence(template, *formulas)]
