"""Writes the exact numbers and polynomials of a proof, in text and in LaTeX, in the order given.

No number is rounded without saying so. A short one is written out, as 0.00833 or 2/3. A long one
gets a name such as k1, whose value follows the sentence that first uses it. Every name that a proof
introduces is first compared with the model's own, so that V may become W.
"""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import SupportsFloat

from compartml.model.definition import Definition
from compartml.notation.latex import name_latex, number_latex
from compartml.proof.checker.basics import Number, Poly, constant_of, direction, number
from compartml.report.proof_formulas import ProofLine, Spelt, sentence

# A term of a sum: whether it is subtracted, and the rest of it.
SignedTerm = tuple[bool, Spelt]

# A number is short if it is a decimal with this many digits, or a fraction with this many in all.
_SHORT_DECIMAL = 7
_SHORT_FRACTION = 8
# A named number is given exactly up to this many digits. A longer one is left to the certificate.
_MOST_DIGITS = 40
# Outside this range of exponents, a decimal is written with a power of ten.
_PLAIN_EXPONENTS = range(-5, 9)
# In LaTeX a sum is broken into rows of about this many characters of its text.
_ROW_WIDTH = 85
# How the signs in a template are typeset.
_TYPESET = {
    "<=": r"\le", ">=": r"\ge", "~": r"\approx", "*": r"\,", "log": r"\log ", "max": r"\max",
    "div": r"\mathrm{div}", "diag": r"\mathrm{diag}",
}  # fmt: skip
_SIGNS = re.compile("|".join(map(re.escape, _TYPESET)))


def spelt(template: str, *parts: Spelt) -> Spelt:
    """A formula from a template such as "{} <= {}", with a part in place of each {}."""
    text = latex = ""
    for plain, part in zip(template.split("{}"), [*parts, Spelt("", "")], strict=True):
        text += plain + part.text
        latex += _SIGNS.sub(lambda sign: _TYPESET[sign[0]], plain) + part.latex
    return Spelt(text, latex)


def symbol(name: str) -> Spelt:
    return Spelt(name, name_latex(name))


def _outside_brackets(part: Spelt) -> str:
    text, count = part.text, 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return text


def is_sum(part: Spelt) -> bool:
    return " " in _outside_brackets(part) or part.text.startswith("-")


def _typeset(text: str) -> Spelt:
    """A sum or a list of inequalities as a statement has it, such as "S + 2*I <= 1, V <= 1"."""
    operand = r"""(?:"[^"]*"|\[[^\]]*\]|[^ *,])+"""

    def latex(found: re.Match[str]) -> str:
        word = found[0]
        is_name = word[0].isalpha() or word[0] == "_"
        return name_latex(word) if is_name else _TYPESET.get(word, word)

    return Spelt(text, re.sub(rf"{operand}|\*", latex, text))


def with_mathematics(text: str, formulas: Sequence[str]) -> ProofLine:
    """A sentence in which these parts, in this order, are to be typeset as mathematics."""
    pieces: list[str | Spelt] = []
    rest = text
    for formula in formulas:
        if found := re.search(rf"(?<=[ (]){re.escape(formula)}(?=[ ).])", rest):
            pieces += [rest[: found.start()], _typeset(formula)]
            rest = rest[found.end() :]
    return ProofLine(text, (), [*pieces, rest])


def bracketed(part: Spelt) -> Spelt:
    """In brackets, unless it is a single name or number, or has them already."""
    is_compound = is_sum(part) or re.search("[*/]", _outside_brackets(part))
    return spelt("({})", part) if is_compound else part


def primed(part: Spelt) -> Spelt:
    part = bracketed(part)
    return Spelt(f"{part.text}'", f"{{{part.latex}}}'" if "^" in part.latex else f"{part.latex}'")


def power(base: Spelt, exponent: int) -> Spelt:
    if exponent == 1:
        return base
    return Spelt(f"{base.text}^{exponent}", f"{{{base.latex}}}^{{{exponent}}}")


def product(factors: Iterable[Spelt]) -> Spelt:
    """Each factor must have its own brackets. One that is repeated becomes a power."""
    listed = [factor for factor in factors if factor.text != "1"]
    powers = [power(factor, listed.count(factor)) for factor in dict.fromkeys(listed)]
    return spelt("*".join(["{}"] * len(powers)) or "1", *powers)


def quotient(above: Spelt, below: Spelt) -> Spelt:
    if below.text == "1":
        return above
    top = bracketed(above) if is_sum(above) else above
    return Spelt(f"{top.text}/{bracketed(below).text}", rf"\frac{{{above.latex}}}{{{below.latex}}}")


def total(terms: Sequence[SignedTerm]) -> Spelt:
    template = "".join(" - {}" if is_subtracted else " + {}" for is_subtracted, _ in terms)
    template = template.removeprefix(" + ") if terms else "0"
    return spelt(re.sub("^ - ", "-", template), *(term for _, term in terms))


def equation(left: Spelt, terms: Sequence[SignedTerm]) -> Spelt:
    """In LaTeX a long sum is broken into rows."""
    rows: list[list[SignedTerm]] = [[]]
    for term in terms:
        if rows[-1] and len(total([*rows[-1], term]).text) > _ROW_WIDTH:
            rows.append([])
        rows[-1].append(term)
    whole = spelt("{} = {}", left, total(terms))
    if len(rows) == 1:
        return whole
    first, *others = (total(row).latex for row in rows)
    later = "".join(rf" \\ &\quad {'' if row.startswith('-') else '+ '}{row}" for row in others)
    is_wide = len(left.text) > _ROW_WIDTH / 4
    start = rf"& {left.latex} \\ &= " if is_wide else f"{left.latex} &= "
    return Spelt(whole.text, rf"\begin{{aligned}} {start}{first}{later} \end{{aligned}}")


def rounded_number(value: SupportsFloat) -> Spelt:
    return Spelt(f"{float(value):.6g}", number_latex(float(value)))


def _short_number(value: Fraction) -> Spelt | None:
    """A number that is not negative, if it can be written exactly in a few digits."""
    decimal = Decimal(f"{float(value):.{_SHORT_DECIMAL - 1}e}").normalize()
    if Fraction(decimal) == value:
        if decimal.adjusted() in _PLAIN_EXPONENTS:
            return spelt(f"{decimal:f}")
        return Spelt(f"{decimal:e}", number_latex(float(value), _SHORT_DECIMAL))
    return _fraction(value) if len(str(value)) <= _SHORT_FRACTION + 1 else None


def _fraction(value: Fraction) -> Spelt:
    if value.denominator == 1:
        return spelt(str(value))
    return Spelt(str(value), rf"\tfrac{{{value.numerator}}}{{{value.denominator}}}")


def _names_of(definition: Definition) -> list[str]:
    return [*definition.compartments, *definition.parameters, *definition.lets]


class OwnNames:
    """Names that differ from the model's, and from each other, even once they are typeset."""

    def __init__(self, definition: Definition) -> None:
        self._taken = {name_latex(name).partition("_")[0] for name in _names_of(definition)}

    def take(self, *preferred: str) -> str:
        """The first that is free. It may be given any subscript."""
        doubled = (preferred[0] * count for count in itertools.count(2))
        options = itertools.chain(preferred, doubled)
        name = next(name for name in options if name_latex(name) not in self._taken)
        self._taken.add(name_latex(name))
        return name


class ProofWriter:
    """Collects the lines of one proof. `compartments` are the variables of its polynomials."""

    def __init__(self, definition: Definition, compartments: Sequence[str]) -> None:
        self.lines: list[ProofLine] = []
        self.sizes = list(map(symbol, compartments))
        self._names = OwnNames(definition)
        self._chosen: dict[tuple[str, ...], str] = {}
        self._constants: dict[Fraction, Spelt] = {}
        self._begins_step = False
        self._counts: dict[str, int] = {}
        # The constants whose values have not been given yet.
        self._undefined: dict[Spelt, Fraction] = {}
        # The names of the sizes at the equilibrium.
        suffix = "_star"
        while any(name.endswith(suffix) for name in _names_of(definition)):
            suffix += "_"
        self.stars = [Spelt(size.text + suffix, f"{size.latex}^{{*}}") for size in self.sizes]

    def name(self, *preferred: str) -> str:
        """A name of the proof's own. The same preferences always give the same name."""
        if preferred not in self._chosen:
            self._chosen[preferred] = self._names.take(*preferred)
        return self._chosen[preferred]

    def numbered(self, *preferred: str) -> Spelt:
        """The next of a family of names, such as c1, c2, c3."""
        stem = self.name(*preferred)
        self._counts[stem] = self._counts.get(stem, 0) + 1
        return symbol(f"{stem}{self._counts[stem]}")

    def begin_step(self) -> None:
        """The next sentence opens a paragraph."""
        self._begins_step = True

    def _add(self, line: ProofLine) -> None:
        self.lines.append(dataclasses.replace(line, begins_step=self._begins_step))
        self._begins_step = False

    def say(self, template: str, *formulas: Spelt | list[Spelt]) -> None:
        """Adds a sentence, and then the values of the constants that it is the first to use."""
        line = sentence(template, *formulas)
        self._add(line)
        words = set(re.findall(r"\w+", line.as_text()))
        new = {name: value for name, value in self._undefined.items() if name.text in words}
        self._undefined = {name: v for name, v in self._undefined.items() if name not in new}
        if new:
            self._give_values("Here {}.", new)

    def _give_values(self, template: str, values: dict[Spelt, Fraction]) -> None:
        shown = []
        for name, value in values.items():
            if short := _short_number(value):
                shown.append(spelt("{} = {}", name, short))
            elif len(str(value)) <= _MOST_DIGITS:
                shown.append(spelt("{} = {} ~ {}", name, spelt(str(value)), rounded_number(value)))
            else:
                shown.append(spelt("{} ~ {}", name, rounded_number(value)))
        if any(len(str(value)) > _MOST_DIGITS for value in values.values()):
            template += " The certificate has the longest fractions in full."
        self._add(sentence(template, shown))

    def say_equilibrium(self, sizes: Iterable[str]) -> None:
        """Gives its exact sizes. A long one then goes by its name, such as S*."""
        values = dict(zip(self.stars, map(Fraction, sizes), strict=True))
        self._give_values("The equilibrium has {}.", values)
        self._constants |= {value: name for name, value in reversed(values.items())}

    def number(self, exact: Number | str) -> Spelt:
        value = Fraction(str(exact))
        if value < 0:
            return spelt("-{}", self.number(str(-value)))
        if short := _short_number(value):
            return short
        if value not in self._constants:
            self._constants[value] = self.numbered("k", "K", "q", "kappa")
            self._undefined[self._constants[value]] = value
        return self._constants[value]

    def term(self, amount: Number | str, factors: Iterable[Spelt]) -> SignedTerm:
        value = Fraction(str(amount))
        return value < 0, product([self.number(str(abs(value))), *factors])

    def terms(self, poly: Poly, variables: Sequence[Spelt] = ()) -> list[SignedTerm]:
        """Gains come before losses, and compartments in the order of the spec."""

        def place(monomial: tuple[int, ...]) -> tuple[bool, int, list[int]]:
            return poly[monomial] < 0, sum(monomial), [-count for count in monomial]

        found = []
        for monomial in sorted(poly, key=place):
            pairs = zip(variables or self.sizes, monomial, strict=True)
            factors = [variable for variable, count in pairs for _ in range(count)]
            found.append(self.term(poly[monomial], factors))
        return found

    def poly(self, poly: Poly, variables: Sequence[Spelt] = ()) -> Spelt:
        return total(self.terms(poly, variables))

    def relation(self, form: Poly, is_equation: bool = False) -> Spelt:
        """form >= 0 or form = 0, with the compartments on the left, as in S + I <= 1."""
        form = direction(form)
        if is_equation and not constant_of(form) and len(form) == 2:  # As in E = 2*I.
            first = form.ring.from_dict({form.LM: number(1)})
            return spelt("{} = {}", self.poly(first), self.poly(first - form * form.LC))
        sign = "=" if is_equation else "<=" if form.LC < 0 else ">="
        form = form * form.LC
        level = constant_of(form)
        return spelt(f"{{}} {sign} {{}}", self.poly(form - level), self.number(-level))
