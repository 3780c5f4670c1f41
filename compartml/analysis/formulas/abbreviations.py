"""Short names for sums that a formula would otherwise repeat, such as k1 = gamma + mu.

While a formula is worked out, each such sum has a temporary symbol. Only those that are left in
the result get a number, so the numbers have no gaps. If the spec has a `let` that equals the sum,
its name is used. The letter is k, or another if the spec numbers that one itself.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import sympy

from compartml.analysis.formulas.algebra import Algebra
from compartml.graph import reachable
from compartml.symbolic.expressions import Formula, expanded, paid, size

# A sum is worth a name if it has so many names and numbers, and its repetitions have so many.
_SHORTEST_TO_NAME, _WORTH_NAMING = 4, 6


def lets_by_value(algebra: Algebra) -> dict[Formula, Formula]:
    """The symbol of each constant let, by its value multiplied out."""
    original = algebra.field.values.definition
    for name, let in original.lets.items():
        # A let that no flow uses may have been written just to name an exit rate.
        is_unused = name not in algebra.definition.lets
        if is_unused and not let.indices and original.is_constant(let.value):
            algebra.abbreviations.setdefault(sympy.Symbol(name), algebra.at_start(let.value))
    return {expanded(algebra.written_out(symbol)): symbol for symbol in algebra.abbreviations}


def numbered_names(algebra: Algebra, taken: Iterable[Formula] = ()) -> Iterator[Formula]:
    """k1, k2, ..., without those that are `taken`."""
    original = algebra.field.values.definition
    quantities = {**original.compartments, **original.parameters, **original.lets}

    def is_free(letter: str) -> bool:
        is_array = letter in quantities and bool(quantities[letter].indices)
        return not is_array and not any(re.fullmatch(letter + r"_?\d+", n) for n in quantities)

    stems = itertools.chain("kwqgh", ("k" * count for count in itertools.count(2)))
    stem, used = next(filter(is_free, stems)), set(taken)
    symbols = (sympy.Symbol(f"{stem}{number}") for number in itertools.count(1))
    return (symbol for symbol in symbols if symbol not in used)


def repeated_sums(formulas: Iterable[Formula]) -> list[Formula]:
    """The long sums that appear more than once, the inner first."""
    counts: Counter[Formula] = Counter()

    def visit(part: Formula) -> None:
        if part not in counts:
            for arg in part.args:
                visit(arg)
        if part.is_Add:
            counts[part] += 1

    for formula in formulas:
        visit(paid(formula, 0.5))
    long = [total for total in counts if size(total) >= _SHORTEST_TO_NAME]
    return [total for total in long if (counts[total] - 1) * size(total) >= _WORTH_NAMING]


def written_out(formula: Formula, meanings: Mapping[Formula, Formula]) -> Formula:
    """`formula` with each symbol of `meanings` replaced, also where they use each other."""
    while not paid(formula, 0.5).free_symbols.isdisjoint(meanings):
        formula = formula.xreplace(meanings)
    return formula


def needed_by(symbols: set[Formula], meanings: dict[Formula, Formula]) -> dict[Formula, Formula]:
    """The entries of `meanings` that these symbols need, directly or through each other."""
    needed = reachable(
        symbols, lambda symbol: meanings[symbol].free_symbols if symbol in meanings else ()
    )
    return {symbol: formula for symbol, formula in meanings.items() if symbol in needed}


def symbols_in(formulas: Iterable[Formula]) -> set[Formula]:
    return {symbol for formula in formulas for symbol in formula.free_symbols}
