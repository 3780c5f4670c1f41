"""Tells a proof by a Goh-Volterra function, as papers write it.

With u = S/S* and G(x) = x - 1 - log x, which is positive except at x = 1, an SIR model has

    V = c1 G(u_S) + c2 G(u_I)        -V' = a G(u_S) + a G(1/u_S)

A certificate has terms a (m - 1) in -V'. Each becomes a G(m), since the logarithms that this adds
cancel: the monomials m have the geometric mean 1. The sign of every term is then plain to see.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from compartml.proof.checker.basics import Poly, number
from compartml.proof.checker.certificate import VolterraStep
from compartml.proof.checker.facts import Facts
from compartml.report.proof_formulas import Spelt
from compartml.report.proof_writing import (
    ProofWriter,
    SignedTerm,
    equation,
    power,
    primed,
    product,
    quotient,
    spelt,
    symbol,
)


class ScaledNames:
    """The names V and G, and a name u for each form. One that is `absent` keeps its own name."""

    def __init__(
        self, writer: ProofWriter, forms: Sequence[Poly], absent: Iterable[int] = ()
    ) -> None:
        self._writer = writer
        self.V = symbol(writer.name("V", "W", "U", "Psi"))
        self._G = symbol(writer.name("G", "Phi", "H", "Theta"))
        self.forms = list(map(writer.poly, forms))
        stem = writer.name("u", "v", "w", "r", "p", "eta")
        self.u = []
        for count, (form, written) in enumerate(zip(forms, self.forms, strict=True), start=1):
            label = written if form.is_generator else spelt(str(count))
            latex = f"{symbol(stem).latex}_{{{label.latex}}}"
            self.u.append(Spelt(f"{stem}_{label.text}", latex))
        for at in absent:
            self.u[at] = self.forms[at]

    def monomial(self, powers: Sequence[int]) -> Spelt:
        def side(sign: int) -> Spelt:
            pairs = zip(self.u, powers, strict=True)
            return product(u for u, count in pairs for _ in range(count * sign))

        return quotient(side(1), side(-1))

    def G(self, argument: Spelt) -> Spelt:
        inner = self._G.latex + rf"\!\left({argument.latex}\right)"
        return Spelt(f"{self._G.text}({argument.text})", inner)

    def square(self, powers: Sequence[int]) -> Spelt:
        inner = spelt("{} - 1", self.monomial(powers))
        return power(Spelt(f"({inner.text})", rf"\left({inner.latex}\right)"), 2)

    def tell(
        self, definitions: list[Spelt], function: list[SignedTerm], decline: list[SignedTerm]
    ) -> None:
        writer, x = self._writer, symbol(self._writer.name("x", "y", "z", "s", "xi"))
        writer.say(
            "Measure each size against its value at the equilibrium: {}. Write {}, which is "
            "positive except at {}.",
            definitions,
            spelt("{} = {} - 1 - log({})", self.G(x), x, x),
            spelt("{} = 1", x),
        )
        writer.say(
            "Take the Goh-Volterra function {}. The equations of the model give the identity {}.",
            equation(self.V, function),
            equation(spelt("-{}", primed(self.V)), decline),
        )

    def tell_invariance(self, facts: Facts, conditions: list[Spelt]) -> None:
        self._writer.begin_step()
        if facts.holds_for_solution and facts.has_positive_start:
            why = (
                "It is finite at a positive start. By LaSalle's principle the limit set consists of"
            )
        else:
            why = "It is finite on the limit set, where each orbit therefore runs between"
        self._writer.say(
            f"No term on the right is negative, so {{}} never rises. {why} whole orbits along "
            "which every term is zero: {}.",
            self.V,
            list(dict.fromkeys(conditions)),
        )

    def is_one(self, powers: Sequence[int]) -> Spelt:
        """That a monomial is 1, written the same way for it and for its reciprocal."""
        first = next(count for count in powers if count)
        return spelt("{} = 1", self.monomial([count if first > 0 else -count for count in powers]))


def tell_volterra(writer: ProofWriter, facts: Facts, step: VolterraStep) -> None:
    """The certificate has V in the forms g, with exact levels. A reader gets it in u = g/g*."""
    scaled = ScaledNames(writer, list(map(facts.system.form, step["forms"])))
    levels = list(map(number, step["levels"]))

    def unit(at: int) -> list[int]:
        return [int(at == other) for other in range(len(levels))]

    used = {at for _, at in step["logs"] + step["quadratics"] + step["squares"]}
    used |= {at for _, powers in step["means"] for at, count in enumerate(powers) if count}
    definitions = [
        spelt("{} = {}", scaled.u[at], quotient(scaled.forms[at], writer.number(levels[at])))
        for at in sorted(used)
    ]
    function = [
        writer.term(number(c) * levels[at], [scaled.G(scaled.u[at])]) for c, at in step["logs"]
    ]
    for amount, at in step["quadratics"]:
        function.append(
            writer.term(number(amount) * levels[at] ** 2 / 2, [scaled.square(unit(at))])
        )
    decline = [writer.term(a, [scaled.G(scaled.monomial(powers))]) for a, powers in step["means"]]
    for amount, at in step["squares"]:
        decline.append(writer.term(number(amount) * levels[at] ** 2, [scaled.square(unit(at))]))
    scaled.tell(definitions, function, decline)
    ones = [powers for _, powers in step["means"]] + [unit(at) for _, at in step["squares"]]
    scaled.tell_invariance(facts, list(map(scaled.is_one, ones)))
