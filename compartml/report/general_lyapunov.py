"""Tells the proof that the endemic state is globally stable for all parameter values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import sympy

from compartml.proof.checker.general.attraction import CheckedAttraction, checked_attraction
from compartml.proof.checker.general.followers import Followers
from compartml.proof.checker.general.lyapunov_certificate import Lyapunov
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet
from compartml.report.general_lyapunov_formulas import LyapunovFormulas
from compartml.report.general_notation import GeneralNotation, at_least, equation
from compartml.report.general_statements import R0_ABOVE_ONE
from compartml.report.proof_formulas import ProofLine, sentence
from compartml.symbolic.expressions import Formula


def narrate_lyapunov(
    setting: Setting, data: Lyapunov, notation: GeneralNotation
) -> list[ProofLine]:
    story = _LyapunovStory(checked_attraction(setting, data), notation, data["on_limit_set"])
    lines = []
    for line in story.lines():
        lines += [*notation.definitions(), line]
    return lines


def known_on(states: StateSet, notation: GeneralNotation) -> list[Formula]:
    """The sizes and totals that have one value there."""
    formula, symbols = notation.formula, states.system.symbols
    known = [equation(symbols[at], formula(value)) for at, value in states.values.items()]
    return known + [equation(formula(each.form), formula(each.level)) for each in states.totals]


def follower_lines(followers: list[Followers], notation: GeneralNotation) -> Iterator[ProofLine]:
    system, formula = notation.system, notation.formula
    for compartments, changes, total in followers:
        fixed = [equation(formula(total.form), formula(total.level))] if total else []
        if changes:
            rates = (notation.rate_of(system.sizes[at]) for at in compartments)
            yield sentence(
                "With those sizes constant, {} is linear and stable, so its only bounded solution "
                "is the equilibrium.",
                [*map(equation, rates, map(notation.sum, changes)), *fixed],
            )
        else:
            yield sentence("Then {} follows from {}.", system.symbols[compartments[0]], fixed)


class _LyapunovStory:
    def __init__(
        self, checked: CheckedAttraction, notation: GeneralNotation, on_limit_set: bool
    ) -> None:
        self._checked, self._notation, self._on_limit_set = checked, notation, on_limit_set
        self._system = checked.model.states.system
        self._formulas = LyapunovFormulas(checked, notation)
        self._name = notation.fresh("L", "W", "U")

    def lines(self) -> Iterator[ProofLine]:
        yield ProofLine("Global stability follows from a Lyapunov function of Goh-Volterra type.")
        yield from self._equations()
        yield from self._function()
        yield from self._invariant_set()
        yield from follower_lines(self._checked.followers, self._notation)
        yield from self._conclusion()

    def _primed(self, symbol: Formula) -> Formula:
        system = self._system
        if symbol in system.symbols:
            return self._notation.rate_of(system.sizes[system.symbols.index(symbol)])
        return sympy.Symbol(f"{symbol.name}'")

    def _at_equilibrium(self, forms: Sequence[int]) -> list[Formula]:
        sizes, stars = self._formulas.sizes, self._formulas.stars
        return [equation(sizes[at], stars[at]) for at in forms if at in sizes]

    def _equations(self) -> Iterator[ProofLine]:
        formulas, model, formula = self._formulas, self._checked.model, self._notation.formula
        states, derivatives = model.states, model.scaled.derivatives
        known = known_on(states, self._notation)
        bounds = [each for each in model.forms if (each, ">=") in states.conditions]
        known += [at_least(formula(bound), 0) for bound in bounds]
        if self._on_limit_set:
            yield ProofLine("Consider first the solutions that lie in a limit set, where", known)
        if formulas.named_forms:
            yield ProofLine("For short, write", formulas.named_forms)
        changes = [
            equation(self._primed(size), formulas.term_sum(derivatives[at]))
            for at, size in formulas.sizes.items()
            if at in self._with_equation()
        ]
        yield ProofLine("The equations that drive the infection are", changes)
        yield sentence(
            "A size that is never negative can be zero only where its derivative is. By these "
            "equations that is impossible while anybody transmits, so {} stay positive.",
            list(formulas.sizes.values()),
        )
        yield sentence(
            "Let {} be their values at any endemic equilibrium, where each right side is zero.",
            list(formulas.stars.values()),
        )

    def _with_equation(self) -> set[int]:
        """The forms whose derivatives the proof uses."""
        checked, sizes = self._checked, self._system.sizes
        return {
            *(at for at, form in enumerate(checked.model.forms) if form in sizes),
            *checked.function.logarithms,
            *checked.function.quadratics,
            *(step.constant_form for step in checked.deductions if step.constant_form is not None),
        }

    def _function(self) -> Iterator[ProofLine]:
        formulas, name = self._formulas, self._name
        x = self._notation.fresh("x", "s", "u")
        volterra = sympy.Add(x, -1, -sympy.log(x), evaluate=False)
        yield sentence(
            "Let {}, which is positive except at {}, and tends to infinity as {} tends to zero.",
            equation(formulas.G(x), volterra),
            equation(x, 1),
            x,
        )
        if formulas.named_weights:
            yield ProofLine("Take the positive weights", formulas.named_weights)
        function = sympy.Add(*formulas.function_terms(), evaluate=False)
        yield ProofLine("The Lyapunov function is", [equation(name, function)])
        losses = formulas.derivative_terms()
        yield ProofLine(
            "By the equations, and by those of the equilibrium, its derivative is exactly",
            [equation(self._primed(name), sympy.Add(*losses, evaluate=False))],
        )
        if self._checked.function.means:
            yield ProofLine("The logarithms in these terms cancel when they are added.")
        yield ProofLine(
            "Every coefficient is positive, so the function never rises. It therefore stays "
            "finite, which keeps the infection away from zero. By LaSalle's principle, a solution "
            "with infection tends to the largest invariant set on which every term is zero."
        )

    def _invariant_set(self) -> Iterator[ProofLine]:
        checked, formulas = self._checked, self._formulas
        facts = self._at_equilibrium(checked.at_once)
        others = [
            powers
            for powers in checked.function.means
            if any(power and at not in checked.at_once for at, power in enumerate(powers))
        ]
        kept = (
            tuple(0 if at in checked.at_once else n for at, n in enumerate(powers))
            for powers in others
        )
        # m = 1 and 1/m = 1 say the same.
        distinct = dict.fromkeys(max(powers, tuple(-n for n in powers)) for powers in kept)
        for powers in distinct:
            left, right = (tuple(max(sign * n, 0) for n in powers) for sign in (1, -1))
            facts.append(equation(formulas.monomial(left), formulas.monomial(right)))
        yield ProofLine("On that set", facts)
        for step in checked.deductions:
            if step.constant_form is None:
                cause = "Also {}"
                zero = equation(formulas.term_sum(step.terms), 0)
            else:
                cause = "As the set is invariant, {} on it"
                zero = equation(self._primed(formulas.sizes[step.constant_form]), 0)
            if settled := self._at_equilibrium(step.settled):
                yield sentence(f"{cause}, which then gives {{}}.", zero, settled)
            else:
                yield sentence(f"{cause}.", zero)

    def _conclusion(self) -> Iterator[ProofLine]:
        yield ProofLine(
            "So that set is the equilibrium alone. A solution that is near the equilibrium at all "
            "past times must likewise have come from it, so the function is zero along it, and it "
            "is the equilibrium itself. Hence the equilibrium is stable."
        )
        if self._on_limit_set:
            yield sentence(
                "Now take any solution with positive initial sizes. If nobody transmitted in its "
                "limit set, stable linear equations would take it to the disease-free state. But "
                "there the linearised equations of {} are irreducible, and unstable because {}, so "
                "a positive combination of them would grow exponentially.",
                [self._system.symbols[at] for at in self._checked.transmitting],
                R0_ABOVE_ONE,
            )
            yield ProofLine(
                "So the limit set has a state with infection, and with it the equilibrium to "
                "which that state tends. The solution therefore comes as close as we like to a "
                "stable equilibrium, and converges to it."
            )
        yield ProofLine(
            "Every solution with positive initial sizes tends to this equilibrium, so there is no "
            "other endemic one."
        )
