"""R0 in its parts, and the endemic polynomial, for a terminal and for a typeset document."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import sympy

from compartml.analysis import EndemicPolynomial, Equilibrium, R0Part, Results
from compartml.notation.formulas import formula_latex, formula_text
from compartml.notation.latex import name_latex, number_latex
from compartml.report.blocks import Aligned, Block, Inline, Math, paragraph
from compartml.report.layout import WIDTH, items, number, wrapped
from compartml.symbolic.expressions import Formula

R0 = r"\mathcal{R}_0"
# Beside its parts, R0 is also printed in one piece if it has at most this many characters.
_LONGEST_IN_ONE_PIECE = WIDTH - len("R0 = ")
# A size such as 101/100 is written as a decimal, if it is one with this many digits.
_DIGITS = 12
_DECIMALS = 10**_DIGITS


class Writer:
    """Writes the formulas of one analysis, with sizes after parameters: beta*S_0 and beta*S*I."""

    def __init__(self, results: Results, last: Sequence[Formula] = ()) -> None:
        formulas, parts = results.formulas, [part.name for part in results.r0.parts]
        self._reproduction_numbers = [formulas.r0_symbol, *map(sympy.Symbol, parts)]
        sizes = [*formulas.free_sizes.values(), *formulas.algebra.states]
        self._last = list(dict.fromkeys([*last, *sizes, *self._reproduction_numbers]))
        self._names = {name: r"\mathcal{R}" + name_latex(name).removeprefix("R") for name in parts}
        self._names[formulas.r0_symbol.name] = R0

    def text(self, formula: Formula) -> str:
        if isinstance(formula, sympy.Gt):
            return " > ".join(map(self.text, formula.args))
        if formula.is_Rational and _DECIMALS % formula.q == 0:
            return number(float(formula), _DIGITS)
        rest, threshold = self._threshold_apart(formula)
        if threshold is None:
            return formula_text(formula, self._last)
        return f"{formula_text(rest, self._last)}*({formula_text(threshold, self._last)})"

    def latex(self, formula: Formula) -> str:
        if isinstance(formula, sympy.Gt):
            return " > ".join(map(self.latex, formula.args))
        if formula.is_Rational and _DECIMALS % formula.q == 0:
            return number_latex(float(formula), _DIGITS)
        rest, threshold = self._threshold_apart(formula)
        if threshold is None:
            return formula_latex(formula, self._last, self._names)
        first, second = (formula_latex(each, self._last, self._names) for each in (rest, threshold))
        return rf"{first}\,\left({second}\right)"

    def _threshold_apart(self, formula: Formula) -> tuple[Formula, Formula | None]:
        """k1*k2 and 1 - R0, so that the factor that decides the sign can be written last."""
        if formula.is_Mul and not formula.args[0].is_Number:
            rest, threshold = formula.as_independent(*self._reproduction_numbers, as_Add=False)
            if threshold.is_Add and not rest.is_Add and sympy.fraction(rest)[1] == 1:
                return rest, threshold
        return formula, None

    def holds_r0(self, formula: Formula) -> bool:
        return formula.has(*self._reproduction_numbers)

    def equations(self, formulas: Mapping[Formula, Formula] | Mapping[str, Formula]) -> list[str]:
        return [f"{name} = {self.text(formula)}" for name, formula in formulas.items()]

    def aligned(self, formulas: Mapping[Formula, Formula] | Mapping[str, Formula]) -> Aligned:
        return Aligned([(self.name(str(name)), self.latex(f)) for name, f in formulas.items()])

    def name(self, name: str) -> str:
        return self._names.get(name) or name_latex(name)

    def where(self, meanings: Mapping[Formula, Formula]) -> list[Block]:
        return [paragraph("where"), self.aligned(meanings)] if meanings else []


# R0.


def r0_sides(results: Results) -> list[Formula]:
    """The formulas that R0 is said to equal: in one piece if that is short, and in its parts."""
    r0 = results.r0
    if r0.short_formula is None or r0.formula_in_parts is None:
        return []
    if len(r0.parts) <= 1:
        return [r0.short_formula]
    is_short = len(formula_text(r0.short_formula)) <= _LONGEST_IN_ONE_PIECE
    return [r0.short_formula, r0.formula_in_parts] if is_short else [r0.formula_in_parts]


def _named_parts(results: Results) -> list[R0Part]:
    """A lone part is R0 itself."""
    return results.r0.parts if len(results.r0.parts) > 1 else []


def _is_sum_by_compartment(results: Results) -> bool:
    outline = results.r0.formula_in_parts
    return outline is not None and bool(outline.is_Add)


def _has_strains(results: Results) -> bool:
    return isinstance(results.r0.formula_in_parts, sympy.Max)


def part_lines(results: Results, writer: Writer) -> Iterator[str]:
    for part in _named_parts(results):
        text = writer.text(part.short_formula)
        if part.value is not None and not part.short_formula.is_number:
            text += f" = {number(part.value, 4)}"
        first = f"     {part.name} = "
        origin = f"from {', '.join(part.infectious)} to {', '.join(part.receiving)}"
        if _has_strains(results):
            origin = f"the strain in {', '.join(part.infectious)}"
        if not _is_sum_by_compartment(results) and len(first + text + origin) + 3 <= WIDTH:
            text += f"   {origin}"
        yield from wrapped(text, first, " " * 9)


def part_blocks(results: Results, writer: Writer) -> Iterator[Block]:
    parts = _named_parts(results)
    if not parts:
        return
    rows, meanings = [], list[Inline]()
    for part in parts:
        value = "" if part.value is None else f" = {number_latex(part.value, 4)}"
        rows.append((writer.name(part.name), writer.latex(part.short_formula) + value))
        infectious, receiving = (
            Math(", ".join(map(name_latex, names))) for names in (part.infectious, part.receiving)
        )
        words = " those from " if meanings else " counts the infections from "
        meaning: list[Inline] = [words, infectious, " to ", receiving]
        if _has_strains(results):
            meaning = [" is that of the strain in ", infectious]
        meanings += ["; ", Math(writer.name(part.name)), *meaning]
    yield paragraph("Here ", *meanings[1:], ":")
    yield Aligned(rows)


# The endemic polynomial.


def needs_polynomial(results: Results) -> bool:
    """Whether the numbers and closed forms leave an endemic state without a formula."""
    if not results.infected or results.is_periodic or results.endemic_search.burns_out:
        return False
    if results.has_placeholders:
        return True
    return any(
        size is not None and name not in each.formulas
        for each in results.endemic
        for name, size in each.state.items()
    )


def shown_polynomial(results: Results) -> EndemicPolynomial | None:
    found = results.endemic_polynomial if needs_polynomial(results) else None
    return found if isinstance(found, EndemicPolynomial) else None


def closed_forms(results: Results, equilibrium: Equilibrium) -> dict[str, Formula]:
    """The sizes that are not zero. Beside the polynomial, only those that are easier to read."""
    found = {name: formula for name, formula in equilibrium.formulas.items() if formula != 0}
    is_endemic = any(equilibrium is each for each in results.endemic)
    if is_endemic and found and shown_polynomial(results):
        return {name: formula for name, formula in found.items() if _is_plain(formula)}
    return found


def _is_plain(formula: Formula) -> bool:
    """Whether it has no root, and at most one sum with a minus sign."""
    differences = [
        total
        for total in formula.atoms(sympy.Add)
        if any(term.could_extract_minus_sign() for term in total.args)
    ]
    return len(differences) <= 1 and all(power.exp.is_Integer for power in formula.atoms(sympy.Pow))


def _coefficient_symbols(results: Results, found: EndemicPolynomial) -> list[Formula]:
    """a2, a1 and a0, or another letter if one of those names is in use."""
    count = len(found.coefficients)
    taken = {name_latex(symbol.name) for symbol in found.abbreviations}

    def is_free(name: str) -> bool:
        return results.formulas.algebra.is_free(name) and name_latex(name) not in taken

    letters = (*"acAC", "coefficient")
    letter = next((c for c in letters if all(is_free(f"{c}{n}") for n in range(count))), "term")
    return [sympy.Symbol(f"{letter}{power}") for power in reversed(range(count))]


def _only_root(found: EndemicPolynomial, writer: Writer) -> Formula | None:
    """For degree one: mu*(R0 - 1), and not -mu*(1 - R0)."""
    if len(found.coefficients) != 2:
        return None
    slope, constant = found.short_coefficients
    factors = list(sympy.Mul.make_args(constant))
    for at, factor in enumerate(factors):
        if factor.is_Add and factor.as_coeff_Add()[0] == 1 and writer.holds_r0(factor):
            return sympy.Mul(*factors[:at], -factor, *factors[at + 1 :], 1 / slope)
    return None


def _powers(symbols: list[Formula], variable: Formula) -> list[Formula]:
    return [symbol * variable**power for power, symbol in enumerate(reversed(symbols))][::-1]


def polynomial_lines(results: Results) -> Iterator[str]:
    found = shown_polynomial(results)
    if found is None:
        return
    variable, writer = found.variable, Writer(results, [found.variable])
    symbols = _coefficient_symbols(results, found)
    what = variable.name
    if found.definition != variable:
        what = f"the force of infection {variable} = {writer.text(found.short_definition)}"
    yield from wrapped(f"At an endemic equilibrium, {what} is a positive root of")
    yield f"  {' + '.join(map(writer.text, _powers(symbols, variable)))} = 0"
    for equation in writer.equations(dict(zip(symbols, found.short_coefficients, strict=True))):
        yield from wrapped(equation, "  ", "      ")
    if (root := _only_root(found, writer)) is not None:
        yield from wrapped(f"{variable} = {writer.text(root)}", "  so ", "      ")
    yield from items(writer.equations(found.short_sizes), "  with ")
    yield from items(writer.equations(_new_abbreviations(results, found)), "  where ")
    yield from _provisos(results, found)


def _provisos(results: Results, found: EndemicPolynomial) -> Iterator[str]:
    if _may_be_negative(found):
        yield "A root counts only if it makes no compartment negative."
    if results.structure.model is not results.structure.isolated and not results.importing_flows:
        yield "These formulas leave out importation, which is zero at these values."


def _may_be_negative(found: EndemicPolynomial) -> bool:
    """Whether a size subtracts anything, besides a share from 1."""
    sums = (total for formula in found.sizes.values() for total in formula.atoms(sympy.Add))
    subtracts = any(
        term.could_extract_minus_sign()
        for total in sums
        if total.as_coeff_Add()[0] != 1 or total.has(found.variable)
        for term in total.args
    )
    return subtracts or any(each.could_extract_minus_sign() for each in found.sizes.values())


def _new_abbreviations(results: Results, found: EndemicPolynomial) -> dict[Formula, Formula]:
    known = results.r0.abbreviations
    return {name: meaning for name, meaning in found.abbreviations.items() if name not in known}


def polynomial_blocks(results: Results) -> Iterator[Block]:
    found = shown_polynomial(results)
    if found is None:
        return
    variable, writer = found.variable, Writer(results, [found.variable])
    symbols = _coefficient_symbols(results, found)
    what: list[Inline] = [Math(writer.latex(variable))]
    if found.definition != variable:
        definition = f"{writer.latex(variable)} = {writer.latex(found.short_definition)}"
        what = ["the force of infection ", Math(definition)]
    yield paragraph("At an endemic equilibrium, ", *what, " is a positive root of")
    yield Math(f"{' + '.join(map(writer.latex, _powers(symbols, variable)))} = 0")
    yield paragraph("with the coefficients")
    yield writer.aligned(dict(zip(symbols, found.short_coefficients, strict=True)))
    if (root := _only_root(found, writer)) is not None:
        yield paragraph("The root is")
        yield Math(f"{writer.latex(variable)} = {writer.latex(root)}")
    if found.short_sizes:
        yield paragraph("In terms of the root, the compartments are")
        yield writer.aligned(found.short_sizes)
    yield from writer.where(_new_abbreviations(results, found))
    yield from map(paragraph, _provisos(results, found))
