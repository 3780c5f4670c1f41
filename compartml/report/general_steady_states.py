"""The step that proofs about endemic states share: each compartment in terms of the forces."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import sympy
from sympy.polys.rings import PolyRing

from compartml.notation.formulas import formula_latex, formula_text
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.occupancy import Occupancy
from compartml.proof.checker.general.steady_states import EIGENVALUE, SteadyStates
from compartml.proof.checker.general.stored import positive_multiple
from compartml.proof.checker.general.system import GeneralSystem
from compartml.report.general_notation import GeneralNotation, equation
from compartml.report.proof_formulas import ProofLine, Spelt, sentence
from compartml.symbolic.expressions import Formula, size
from compartml.symbolic.factoring import without_monomial
from compartml.symbolic.polynomials import Poly, coefficients, quotient, unknowns_in
from compartml.symbolic.ratios import Ratio

# A sum with more terms than this is searched for products of exit rates.
_LONG_SUM = 3
# A formula with more names and numbers than this is described, and not shown.
_LONGEST_SHOWN = 130


class EndemicNotation:
    """Writes the ratios of `states`, with a star on each compartment and names for the forces."""

    def __init__(self, states: SteadyStates, notation: GeneralNotation) -> None:
        self.states, self.notation, system = states, notation, notation.system
        self.names = {s: notation.marked(at, "star") for at, s in enumerate(system.symbols)}
        self._lets = dict(_lets_as_ratios(system, states.ring))
        for number, at in enumerate(states.forces, start=1):
            self.names[states.ring.symbols[at]] = self._force_name(at, number)
        self.eigenvalue = self.names[EIGENVALUE] = notation.symbol("s", "z", "xi")
        # The sums of parameters at which the compartments empty, which become k_1, k_2 and so on.
        self._exit_rates: list[Poly] = []
        zeros = dict.fromkeys([*range(len(system.names)), *states.forces], Ratio(states.ring.zero))
        for at, change in enumerate(states.changes):
            slope = algebra.derivative(change, at)
            rate = algebra.substituted(Ratio(slope.above), zeros)
            rate = states.written_out(rate)
            if rate and not slope.below and system.domain.is_positive(-rate):
                notation.abbreviate(rate)
                self._exit_rates += [f for f, _ in algebra.factors(rate)[1] if len(f) > 1]
        # A total that the spec names, such as N, keeps its name.
        self._totals = {
            ratio.above: notation.symbol(f"{name}_star")
            for name, ratio in self._lets.items()
            if name.name.isidentifier() and _is_plain_total(system, ratio)
        }
        # A long denominator that several compartments share is written once.
        below = Counter(factor for value in states.values.values() for factor in value.below)
        shared = [f for f, count in below.items() if count > 1 and len(f) > _LONG_SUM]
        self.denominators = {
            factor: notation.symbol_for(factor, "D")
            for factor in shared
            if not set(unknowns_in(factor)).isdisjoint(states.variables)
        }

    def _force_name(self, at: int, number: int) -> Formula:
        """That of a let with the same meaning, or else lambda."""
        for name, ratio in self._lets.items():
            if ratio == self.states.definition(at):
                return name
        suffix = f"_{number}" if len(self.states.forces) > 1 else ""
        return self.notation.symbol(f"lambda{suffix}", f"phi{suffix}", f"psi{suffix}")

    def name(self, at: int) -> Formula:
        return self.names[self.states.ring.symbols[at]]

    def formula(self, ratio: Ratio) -> Formula:
        """In factors. A long factor is gathered so that the exit rates show in it."""
        if not ratio:
            return sympy.S.Zero
        parts, rest = [], ratio
        for factor, power in algebra.factors(ratio)[1]:
            if name := self.denominators.get(factor) or self._totals.get(factor):
                rest *= Ratio(factor) ** -power
                parts.append(name**power)
            elif len(factor) > _LONG_SUM and factor not in self._exit_rates:
                shown = positive_multiple(factor, self.notation.system.domain)
                # A factor of either sign can take up a minus.
                if power % 2 and rest.above.LC < 0 and self._has_either_sign(shown):
                    shown = -shown
                rest *= Ratio(shown) ** -power
                parts.append(self.gathered(shown) ** power)
        return sympy.Mul(self._short(rest), *parts)

    def _short(self, ratio: Ratio) -> Formula:
        used, symbols = algebra.positions_in(ratio), ratio.above.ring.symbols
        sums = {
            symbols[at]: self.notation.formula(k)
            for at, k in self.states.sums.items()
            if at in used
        }
        return self.notation.formula(ratio).xreplace(self.names | sums)

    def gathered(self, poly: Poly) -> Formula:
        """By the powers of a variable, by sign, or by the parameter that leaves the least."""
        ring = poly.ring
        used = unknowns_in(poly)
        variables = [at for at in used if ring.symbols[at] in self.names]
        if variables:
            chosen = variables[-1]
            parts = [
                part * ring.gens[chosen] ** n for n, part in enumerate(coefficients(poly, chosen))
            ]
        else:
            parts = min((_split(poly, at) for at in used), key=self._length)
            if self._has_either_sign(poly):
                gains = poly.new({monomial: c for monomial, c in poly.items() if c > 0})
                parts = [gains, poly - gains]
            elif self._length(parts) >= len(poly):
                return self._short(Ratio(poly))
        return sympy.Add(*(self.formula(Ratio(part)) for part in parts))

    def _has_either_sign(self, poly: Poly) -> bool:
        return len(self.notation.system.domain.samples.signs(poly)) == 2

    def _length(self, parts: list[Poly]) -> int:
        """The number of terms, once the exit rates are taken out as factors."""
        total = 0
        for part in parts:
            rest = without_monomial(part)[1]
            for rate in self._exit_rates:
                while (divided := quotient(rest, rate)) is not None:
                    rest = divided
            total += len(rest)
        return total

    def named(self, name: Formula, ratio: Ratio) -> Formula | None:
        """name = ratio, or None if that is too long to read."""
        formula = self.formula(ratio)
        return equation(name, formula) if size(formula) <= _LONGEST_SHOWN else None


def _lets_as_ratios(system: GeneralSystem, ring: PolyRing) -> Iterator[tuple[Formula, Ratio]]:
    for name, body in system.equations.lets.items():
        try:
            yield name, algebra.ratio_in(system.ratio(body), ring)
        except Rejected:  # It is not a ratio of polynomials in the model's symbols.
            continue


def _is_plain_total(system: GeneralSystem, ratio: Ratio) -> bool:
    members = system.compartments_in(ratio)
    return len(members) > 1 and ratio == algebra.ratio_in(system.total(members), ratio.above.ring)


def _split(poly: Poly, unknown: int) -> list[Poly]:
    """The terms with an unknown, and those without."""
    with_it = poly.new({monomial: c for monomial, c in poly.items() if monomial[unknown]})
    return [with_it, poly - with_it]


def in_powers(falling: list[Formula], variable: Formula) -> Spelt:
    """The polynomial with these coefficients, from its highest power down."""
    terms = [each * variable**power for power, each in enumerate(reversed(falling))][::-1]
    return Spelt(" + ".join(map(formula_text, terms)), " + ".join(map(formula_latex, terms)))


def narrate_occupancy(found: Occupancy, notation: GeneralNotation) -> list[ProofLine]:
    if not notation.is_first_mention("occupancy"):
        return []
    reason = "since with any of them empty some derivative would not be zero."
    if not found.empty:
        return [ProofLine(f"At an endemic equilibrium every compartment is positive, {reason}")]
    template = "At an endemic equilibrium nobody is in {}. Every other compartment is positive, "
    return [sentence(template + reason, [notation.system.symbols[at] for at in found.empty])]


def _force(written: EndemicNotation, at: int) -> Formula:
    """Over one denominator if its terms share one, and otherwise term by term."""
    terms = written.states.forces[at]
    if all(term.below == terms[0].below for term in terms):
        return written.formula(written.states.definition(at))
    return sympy.Add(*map(written.formula, terms))


def narrate_steady_states(written: EndemicNotation) -> list[ProofLine]:
    """Nothing if the same variables have been used before."""
    states, notation = written.states, written.notation
    if not notation.is_first_mention(f"in terms of {states.variables}"):
        return []
    lines = narrate_occupancy(states.occupancy, notation)
    if states.forces and notation.is_first_mention("forces"):
        forces = [equation(written.name(at), _force(written, at)) for at in states.forces]
        words = "the force of infection is" if len(forces) == 1 else "the forces of infection are"
        lines.append(sentence(f"There {words} {{}}.", forces))
    solved = [
        at for at in (*states.occupancy.occupied, *states.forces) if at not in states.variables
    ]
    sizes = [equation(written.name(at), written.formula(states.values[at])) for at in solved]
    if sizes:
        template = (
            "In terms of {}, and dividing by nothing that can be zero, its equations give {}."
        )
        variables = list(map(written.name, states.variables))
        shared = [equation(name, written.gathered(f)) for f, name in written.denominators.items()]
        lines += [*notation.definitions(), sentence(template, variables, sizes)]
        if shared:
            lines.append(sentence("Here {}.", shared))
    return lines
