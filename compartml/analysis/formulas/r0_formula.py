"""R0 as a formula: in its parts, with abbreviations, and in full.

R0 is the spectral radius of F V^-1. Before V is inverted, each sum on its diagonal, which is the
total rate of leaving a compartment, is given a name. This keeps the algebra small, and the result
is the one that papers print. For SEIR with births, in which E infects too:

    outline:  R0_E + R0_I
    parts:    R0_E = beta*births*eta/(k1*mu),  R0_I = beta*births*sigma/(k1*k2*mu)
    short:    beta*births*(eta + sigma/k2)/(k1*mu),  where k1 = mu + sigma and k2 = gamma + mu
    whole:    beta*births*(eta + sigma/(gamma + mu))/(mu*(mu + sigma))

When the whole formula fits a line, no abbreviations are made up. A disease-free size keeps its
name, such as S_0, if its formula is long or is a number from the initial state. Only the whole
formula then shows that number. There is no formula if radius.py finds none, or if it would be too
long to read.
"""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from compartml.analysis.formulas.abbreviations import (
    lets_by_value,
    needed_by,
    numbered_names,
    repeated_sums,
    symbols_in,
    written_out,
)
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.paper_form import PaperForm, sum_of
from compartml.analysis.formulas.radius import inside_roots
from compartml.analysis.formulas.routes import R0Term, split_into_parts
from compartml.analysis.formulas.tidying import has_root
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    expanded,
    paid,
    size,
)

# Lengths are counted in names and numbers, as `size` does.
# The longest formula that is printed for one compartment or one parameter: about two lines.
LONGEST_SIZE = 32
# A disease-free size this short, such as (1 - p)*births/mu, is always written in.
_SHORT_SIZE = 4
# An R0 this short needs no abbreviations.
_FITS_A_LINE = 17
# Longer parts, taken together, are of no use to a reader, nor a longer whole formula to a program.
_LONGEST_PARTS = 300
_LONGEST_WHOLE_R0 = 2000


@dataclass(frozen=True)
class NamedPart:
    # Its name, such as R0_I, and how it was found.
    symbol: Formula
    origin: R0Term
    # With the abbreviations, and with none but the names of sizes that cannot be written in.
    short: Formula
    full: Formula


@dataclass(frozen=True)
class R0Formula:
    # In the spec's parameters alone; None if it needs a disease-free size with no closed form.
    whole: Formula | None
    # As a paper would print it, with what its abbreviations stand for.
    short: Formula
    where: dict[Formula, Formula]
    # R0 in terms of the symbols of its parts.
    outline: Formula
    parts: list[NamedPart]
    # F and V with the same abbreviations.
    F: FormulaMatrix
    V: FormulaMatrix
    # The value of every symbol in these, and of the temporary ones in each part's origin.
    numbers: dict[Formula, float]


def r0_formula(
    F: FormulaMatrix,
    V: FormulaMatrix,
    infected: dict[str, int],
    algebra: Algebra,
    form: PaperForm,
    sizes: dict[Formula, Formula],
    literal: set[Formula],
) -> R0Formula:
    """`sizes` holds the formula of each disease-free size, such as S_0, that has one.

    `infected` has the number of each infected compartment's population, in the order of F.
    The `literal` sizes hold a number from the initial state. `form` has the values of all sizes.
    """
    F, V = _with_sizes(F, V, form, sizes, literal)
    V, made_up = _with_named_exits(V, algebra, form)
    F = F.xreplace({meaning: symbol for symbol, meaning in made_up.items()})
    split = split_into_parts(F, V, infected, form)
    parts = {symbol: part.formula for symbol, part in split.parts.items()}
    if sum(map(size, parts.values())) > _LONGEST_WHOLE_R0:
        raise NoFormula(Obstacle.TOO_LONG)

    def expand(formula: Formula, meanings: dict[Formula, Formula]) -> Formula:
        """With these meanings written in. Only sizes are likely to cancel."""

        def change(part: Formula) -> Formula:
            found = written_out(part, meanings)
            has_sizes = not needed_by(part.free_symbols, meanings).keys().isdisjoint(sizes)
            return form.best(found) if has_sizes else found

        return inside_roots(formula, change)

    meanings = made_up | sizes | algebra.abbreviations
    wholes = {symbol: expand(part, meanings) for symbol, part in parts.items()}
    whole = _assembled(split.outline, wholes)
    # Names of numbers stay, such as N for a population of 1000.
    numbers = {s for s in algebra.abbreviations if algebra.abbreviations[s].is_number} | literal
    general = {symbol: meaning for symbol, meaning in meanings.items() if symbol not in numbers}
    fulls = {symbol: expand(part, general) for symbol, part in parts.items()}

    unnamed = {symbol: expand(part, made_up) for symbol, part in parts.items()}
    if size(_assembled(split.outline, unnamed)) <= _FITS_A_LINE:
        parts = unnamed
    elif any(size(part) > _FITS_A_LINE for part in parts.values()):
        parts, made_up = _with_repeated_sums_named(parts, made_up)
    if sum(map(size, parts.values())) > _LONGEST_PARTS or size(whole) > _LONGEST_WHOLE_R0:
        raise NoFormula(Obstacle.TOO_LONG)

    where = needed_by(symbols_in(parts.values()), made_up | sizes | algebra.abbreviations)
    shown = [symbol for symbol in made_up if symbol in where]
    final = {symbol: made_up[symbol] for symbol in made_up if symbol not in where}
    final |= dict(zip(shown, numbered_names(algebra), strict=False))
    final |= {symbol: algebra.fresh(f"R0_{part.label}") for symbol, part in split.parts.items()}

    def renamed(formula: Formula) -> Formula:
        return inside_roots(formula, lambda part: written_out(part, final))

    declared = algebra.field.values.definition.parameters
    parameters = {symbol for symbol, ref in algebra.parameters.items() if ref.name in declared}
    form.define(made_up | parts)
    form.define({final[symbol]: symbol for symbol in (*shown, *parts)})
    return R0Formula(
        whole=whole if whole.free_symbols <= parameters else None,
        short=renamed(_assembled(split.outline, parts)),
        where={renamed(symbol): renamed(meaning) for symbol, meaning in where.items()},
        outline=renamed(split.outline),
        parts=[NamedPart(final[s], split.parts[s], renamed(parts[s]), fulls[s]) for s in parts],
        F=F.applyfunc(renamed),
        V=V.applyfunc(renamed),
        numbers=form.numbers,
    )


def _with_repeated_sums_named(
    parts: dict[Formula, Formula], made_up: dict[Formula, Formula]
) -> tuple[dict[Formula, Formula], dict[Formula, Formula]]:
    """The parts with more temporary symbols, and `made_up` with the meanings of those."""
    symbols: dict[Formula, Formula] = {}
    made_up = dict(made_up)

    def named(formula: Formula) -> Formula:
        return paid(formula).xreplace(symbols)

    for total in repeated_sums(parts.values()):
        symbol = sympy.Symbol(f"sum {len(made_up):03}")
        made_up[symbol] = named(total)
        symbols[total] = symbol
    return {symbol: inside_roots(part, named) for symbol, part in parts.items()}, made_up


def _assembled(outline: Formula, parts: dict[Formula, Formula]) -> Formula:
    if outline in parts:
        return parts[outline]

    def filled(piece: Formula) -> Formula:
        if piece in parts:
            return parts[piece]
        terms = [term.xreplace(parts) for term in sympy.Add.make_args(piece)]
        # A discriminant keeps its form, a^2 + 4*b*c.
        return sympy.Add(*terms) if piece.has(sympy.Pow) else sum_of(terms)

    return inside_roots(outline, filled)


def numbers_in(formula: Formula | FormulaMatrix) -> set[Formula]:
    """The numbers that it shows, besides 0, 1 and exponents."""
    if isinstance(formula, sympy.Matrix):
        return {number for entry in formula.values() for number in numbers_in(entry)}
    if formula.is_Number:
        return {abs(formula)} - {sympy.S.Zero, sympy.S.One}
    parts = [formula.base] if formula.is_Pow else formula.args
    return {number for part in parts for number in numbers_in(part)}


def _with_sizes(
    F: FormulaMatrix,
    V: FormulaMatrix,
    form: PaperForm,
    sizes: dict[Formula, Formula],
    literal: set[Formula],
) -> tuple[FormulaMatrix, FormulaMatrix]:
    """F and V with the disease-free sizes written in, if that reads better than their names.

    A `literal` size is written in only if its number cancels, as in beta*S/1000 with S = 1000.
    """

    def put(chosen: dict[Formula, Formula]) -> FormulaMatrix:
        return F.col_join(V).applyfunc(lambda entry: form.best(paid(entry).xreplace(chosen)))

    def length(matrix: FormulaMatrix) -> int:
        return max(map(size, matrix.values()), default=0)

    def is_short(formula: Formula) -> bool:
        has_sum = any(not total.as_coeff_Add()[0] for total in formula.atoms(sympy.Add))
        return size(formula) <= _SHORT_SIZE and not has_sum

    best = put({s: f for s, f in sizes.items() if s not in literal and is_short(f)})
    named = {s: f for s, f in sizes.items() if s in best.free_symbols}
    if named and all(size(f) <= LONGEST_SIZE and not has_root(f) for f in named.values()):
        written = put(sizes)
        is_no_longer = length(written) <= length(best) + max(map(size, named.values()))
        before, after = numbers_in(best), numbers_in(written)
        if any(each.is_number for each in named.values()):
            # Two populations of 1000 would cancel too, but only by coincidence.
            hides_nothing = after < before
        else:
            hides_nothing = literal.isdisjoint(named) or after <= before
        if is_no_longer and hides_nothing:
            best = written
    return best[: F.rows, :], best[F.rows :, :]


def _with_named_exits(
    V: FormulaMatrix, algebra: Algebra, form: PaperForm
) -> tuple[FormulaMatrix, dict[Formula, Formula]]:
    """V with a let or a temporary symbol for each sum on its diagonal, and what the latter mean."""
    lets = lets_by_value(algebra)
    named = V.copy()
    symbols: dict[Formula, Formula] = {}
    for at in range(V.rows):
        exit_rate = V[at, at]
        if exit_rate.is_Add:
            symbol = lets.get(expanded(algebra.written_out(exit_rate)))
            if symbol is None:
                symbol = symbols.setdefault(exit_rate, sympy.Symbol(f"sum {len(symbols):03}"))
            named[at, at] = symbol
    made_up = {symbol: exit_rate for exit_rate, symbol in symbols.items()}
    form.numbers |= algebra.numbers()
    form.define(made_up)
    return named, made_up
