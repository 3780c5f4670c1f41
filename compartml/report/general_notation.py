"""The ratios of a general proof as formulas for a reader, and the symbols that the proof adds."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import sympy

from compartml.numerics.budget import if_affordable
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.stored import positive_multiple
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.general.bounds import by_compartments
from compartml.report.proof_formulas import ProofLine
from compartml.symbolic.expressions import Formula
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import Monomial, Poly
from compartml.symbolic.ratios import Ratio

# A polynomial that takes longer than this to factor is shown as it is.
_STEPS_TO_FACTOR = 200_000


def equation(left: Formula, right: Formula | int) -> Formula:
    return sympy.Eq(left, right, evaluate=False)


def at_most(left: Formula | int, right: Formula | int) -> Formula:
    return sympy.Le(left, right, evaluate=False)


def at_least(left: Formula | int, right: Formula | int) -> Formula:
    return sympy.Ge(left, right, evaluate=False)


def above(left: Formula | int, right: Formula | int) -> Formula:
    return sympy.Gt(left, right, evaluate=False)


def as_matrix(rows: list[list[Formula]]) -> Formula:
    """One with a single entry is just that entry."""
    return rows[0][0] if len(rows) == len(rows[0]) == 1 else sympy.ImmutableMatrix(rows)


def _look_alike(name: str) -> str:
    """The other spelling that is typeset in the same way: k_5 for k5, and theta for θ."""
    letter = unicodedata.name(name[0], "").removeprefix("GREEK SMALL LETTER ")
    if " " not in letter and letter:
        name = letter.lower().replace("lamda", "lambda") + name[1:]
    return re.sub(r"(?<=[A-Za-z])(\d+)", r"_\1", name)


class GeneralNotation:
    """One for each proof. It hands out no name of the spec, and none with two meanings."""

    def __init__(self, system: GeneralSystem, also_taken: Iterable[Formula] = ()) -> None:
        self.system = system
        self._taken = {symbol.name for symbol in (*system.taken_symbols, *also_taken)}
        self._taken |= set(map(_look_alike, self._taken))
        self._symbols: dict[str, Formula] = {}
        # For each symbol such as S_0 or S', its compartment and its mark.
        self._marks: dict[Formula, tuple[int, str]] = {}
        # The name of each sum of parameters that has one, and the names that are in use.
        self._abbreviations: dict[Formula, Formula] = {}
        self._to_abbreviate: set[Formula] = set()
        self._undefined: dict[Formula, Formula] = {}
        self._named: dict[Poly | Formula, Formula] = {}
        self._mentioned: set[str] = set()
        self._defined: set[Formula] = set()
        # The disease-free state, once its symbols have been introduced.
        self.free_state: Sequence[Ratio] = ()
        for name, body in system.equations.lets.items():
            is_constant = body.free_symbols.isdisjoint(system.equations.states)
            if is_constant and system.fixed(body) == body and body.is_Add:
                self._abbreviations.setdefault(body, name)

    def symbol(self, wanted: str, *alternatives: str) -> Formula:
        """The first of these names that is free. Asked again, it gives the same symbol."""
        if wanted not in self._symbols:
            stem, bracket, levels = wanted.partition("[")
            marked = (f"{stem}_{count}{bracket}{levels}" for count in itertools.count(1))
            names = itertools.chain([wanted], alternatives, marked)
            name = next(name for name in names if name not in self._taken)
            self._taken.add(name)
            self._symbols[wanted] = sympy.Symbol(name)
        return self._symbols[wanted]

    def symbol_for(self, meaning: Poly | Formula, stem: str) -> Formula:
        """A name for a polynomial, such as D_1. Asked again, it gives the same symbol."""
        if meaning not in self._named:
            names = (f"{stem}_{count}" for count in itertools.count(1))
            self._named[meaning] = self.symbol(next(n for n in names if n not in self._taken))
        return self._named[meaning]

    def numbered(self, count: int, *stems: str, first: int) -> list[Formula]:
        """Such as c_0, c_1 and c_2, with the first of the stems for which all of them are free."""
        numbers = range(first, first + count)
        options = [[f"{stem}_{number}" for number in numbers] for stem in stems]
        of_others = self._taken - self._symbols.keys()
        return list(map(self.symbol, next(filter(of_others.isdisjoint, options), options[0])))

    def is_first_mention(self, subject: str) -> bool:
        """Whether a step that several proofs share has yet to be told. It then counts as told."""
        is_first = subject not in self._mentioned
        self._mentioned.add(subject)
        return is_first

    def fresh(self, *names: str) -> Formula:
        """The first of these names that is free, as a symbol that has had no other use."""
        numbered = (f"{names[0]}_{count}" for count in itertools.count(1))
        name = next(name for name in itertools.chain(names, numbered) if name not in self._taken)
        self._taken.add(name)
        return sympy.Symbol(name)

    def fresh_numbered(self, count: int, *stems: str) -> list[Formula]:
        """Such as c_1 and c_2, with the first of the stems for which none has had another use."""
        options = [[f"{stem}_{number + 1}" for number in range(count)] for stem in stems]
        return list(map(self.fresh, next(filter(self._taken.isdisjoint, options), options[0])))

    def starred(self, symbol: Formula) -> Formula:
        """Its value at the endemic state, as S_star. LaTeX sets that with a raised star."""
        if symbol in self.system.symbols:
            return self.marked(self.system.symbols.index(symbol), "star")
        stem, bracket, levels = symbol.name.partition("[")
        return self.symbol(f"{stem}_star{bracket}{levels}")

    def marked(self, at: int, mark: str) -> Formula:
        """A compartment with a subscript, such as S_0 for its disease-free size."""
        stem, bracket, levels = self.system.names[at].partition("[")
        symbol = self.symbol(f"{stem}_{mark}{bracket}{levels}")
        self._marks[symbol] = at, mark
        return symbol

    def reserve(self, symbols: Iterable[Formula]) -> None:
        self._taken.update(symbol.name for symbol in symbols)

    def free_size(self, at: int) -> Formula:
        return self.marked(at, "0")

    def gap(self, at: int) -> Formula:
        """By how much a compartment is below its disease-free size."""
        return self.free_size(at) - self.system.symbols[at]

    def level(self, form: Ratio, level: Ratio) -> Formula:
        """The level of a form, as S_0 if that is the one part of it that is not zero there."""
        members = self.system.compartments_in(form)
        occupied = [at for at, size in enumerate(self.free_state) if size and at in members]
        if len(occupied) == 1 and level == self.free_state[occupied[0]]:
            return self.free_size(occupied[0])
        return self.formula(level)

    def rate_of(self, form: Ratio) -> Formula:
        """The derivative of a form, as in S' + I'."""
        primed = {}
        for at in self.system.compartments_in(form):
            stem, bracket, levels = self.system.names[at].partition("[")
            primed[self.system.symbols[at]] = sympy.Symbol(f"{stem}'{bracket}{levels}")
            self._marks[primed[self.system.symbols[at]]] = at, "'"
        return self.sum(form).xreplace(primed)

    def change(self, states: StateSet, form: Ratio) -> Formula:
        """The equation for the derivative of a form. A rate with a denominator keeps its own."""
        system, terms = self.system, states.derivative_terms(form)
        apart = [t for t in terms if any(system.compartments_in(Ratio(f)) for f in t.below)]
        rest = algebra.total((term for term in terms if term not in apart), system.ring)
        return equation(self.rate_of(form), sympy.Add(self.sum(rest), *map(self.formula, apart)))

    def sum(self, ratio: Ratio) -> Formula:
        """Term by term, as the right side of an equation is written, if it is a polynomial."""
        system = self.system
        if any(system.compartments_in(Ratio(factor)) for factor in ratio.below):
            return self.formula(ratio)
        terms = by_compartments(system, algebra.ratio_in(ratio, system.ring)).items()
        return sympy.Add(
            *(
                self.formula(coefficient) * sympy.Mul(*map(sympy.Pow, system.symbols, powers))
                for powers, coefficient in terms
            )
        )

    def abbreviate(self, ratio: Ratio) -> None:
        """From now on each sum of parameters among its factors is written k_1, k_2 and so on."""
        for factor, _ in algebra.factors(ratio)[1] if ratio else ():
            written = positive_multiple(factor, self.system.domain).as_expr()
            is_constant = written.free_symbols <= set(self.system.parameters)
            if len(factor) > 1 and is_constant:
                self._to_abbreviate.add(written)

    def definitions(self) -> list[ProofLine]:
        """A line for the abbreviations that formulas have used since the last call, if any."""
        formulas = [equation(name, body) for name, body in self._undefined.items()]
        self._defined |= self._undefined.keys()
        self._undefined = {}
        return [ProofLine("Write", sorted(formulas, key=str))] if formulas else []

    def formula(self, ratio: Ratio) -> Formula:
        """In factors, each positive if it can be. The ratio may be in a ring with more symbols."""
        if not ratio:
            return sympy.S.Zero
        found = if_affordable(_STEPS_TO_FACTOR, lambda: factor_list(ratio.above))
        amount, factors = found or (ratio.above.LC, [(ratio.above.monic(), 1)])
        parts = []
        for factor, power in (*factors, *((f, -count) for f, count in ratio.below.items())):
            shown = positive_multiple(factor, self.system.domain)
            # A factor of either sign can take up a minus, as S0 - S does.
            is_mixed = len(self.system.domain.samples.signs(shown)) == 2
            if is_mixed and amount / shown.LC**power < 0 and power % 2:
                shown = -shown
            amount /= shown.LC**power
            parts.append(self._sum(shown) ** power)
        number = sympy.Rational(amount.numerator, amount.denominator)
        return _scaled(number, sympy.Mul(*parts))

    def matrix(self, rows: algebra.RatioMatrix) -> Formula:
        return as_matrix([[self.formula(entry) for entry in row] for row in rows])

    def places(self) -> dict[Formula, int]:
        """The order in which compartments, and the symbols made from them, are to be read."""
        found = {symbol: 10 * at + 5 for at, symbol in enumerate(self.system.equations.states)}
        for symbol, (at, mark) in self._marks.items():
            # S_0 stands before S, as in S_0 - S, and any other after it.
            found[symbol] = found[self.system.symbols[at]] + (-1 if mark == "0" else 1)
        return found

    def _sum(self, poly: Poly) -> Formula:
        """With its terms gathered by their compartments, as in (gamma + mu)*I + delta*R."""
        system, ring = self.system, poly.ring
        is_parameter = [symbol in system.parameters for symbol in ring.symbols]
        groups: dict[Monomial, Poly] = {}
        for monomial, amount in poly.items():
            own = tuple(p if kept else 0 for p, kept in zip(monomial, is_parameter, strict=True))
            rest = tuple(a - b for a, b in zip(monomial, own, strict=True))
            groups.setdefault(rest, ring.zero.new({}))[own] = amount
        if len(groups) == 1:
            return self._abbreviated(poly.as_expr())
        terms = []
        for rest, coefficient in groups.items():
            sizes = ring.one.mul_monom(rest).as_expr()
            terms.append(self.formula(Ratio(coefficient)) * sizes)
        return sympy.Add(*terms)

    def _abbreviated(self, written: Formula) -> Formula:
        # A sum is numbered when it is first used, so that the numbers have no gaps.
        if written in self._to_abbreviate and written not in self._abbreviations:
            self._abbreviations[written] = self.symbol_for(written, "k")
        name = self._abbreviations.get(written)
        if name is None:
            return written.xreplace(self.system.constants)
        if name not in self._defined:
            self._undefined[name] = written.xreplace(self.system.constants)
        return name


def _scaled(number: Formula, formula: Formula) -> Formula:
    """sympy would multiply a number into a sum, and turn -(a + b) into -a - b."""
    if number == 1 or not formula.is_Add:
        return number * formula
    return sympy.Mul(number, formula, evaluate=False)
