"""Finds weights for a Lyapunov function that serve at every equilibrium of a `ScaledSystem`.

V' is a sum of monomials whose coefficients are linear in the weights. It is not positive if no
monomial but the constant has a positive coefficient (see checker/general/lyapunov_function.py).
At one sample of the equilibrium that is a linear programme. Its solution shows a "pattern": which
parts are used, and which monomials cancel exactly. If the same pattern serves at all the other
samples, its equations are solved again with symbols.

For SEIR the pattern says that u_S*u_I, u_E and u_I cancel, which gives the weights 1, 1 and
beta*S*I*/(sigma*E*). For several groups the equations are Kirchhoff's, and their solution is his
sum over trees. The search fails if some sample has no function, as for SEIRS, or if different
samples need different patterns.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartml.numerics.budget import charge
from compartml.proof.checker.general.algebra import total
from compartml.proof.checker.general.lyapunov_function import LyapunovFunction
from compartml.proof.checker.general.scaled import Powers, ScaledSystem, collected
from compartml.proof.general.balances import Balances, value_at_samples
from compartml.proof.general.lyapunov_parts import FunctionPart
from compartml.symbolic.polynomials import Poly
from compartml.symbolic.ratios import Ratio

Floats = NDArray[np.float64]

# A sum counts as zero if it is this small beside its terms.
_ROUNDING = 1e-7
# For each list of parts, the search starts afresh this often, and then goes on for this many steps.
_STARTS = 6
_STEPS = 6
# A part or monomial that was not in use costs at most 1/this times more in the next programme.
_LEAST_USE = 0.02
# A longer list of parts would make each programme too slow.
_MOST_PARTS = 900
# The programme prefers the parts that make the proof easiest to read.
_COSTS = {"logarithm": 1.0, "quadratic": 3.0, "square": 1.0, "multiple": 1.0}


class _Pattern(NamedTuple):
    # Positions of the parts in use, and of the monomials that cancel.
    used: tuple[int, ...]
    cancelled: tuple[int, ...]
    # How many parts and monomials the proof would have.
    length: int


def lyapunov_functions(
    scaled: ScaledSystem, balances: Balances, parts: list[FunctionPart], infected: set[int]
) -> Iterator[LyapunovFunction]:
    """Each is made of some of the parts, and has a logarithm of some form in `infected`."""
    if balances.samples.size and len(parts) <= _MOST_PARTS:
        programme = _Programme(parts, balances, infected)
        for pattern in programme.patterns():
            if function := _function(scaled, balances, programme, pattern):
                yield function


class _Programme:
    def __init__(self, parts: list[FunctionPart], balances: Balances, infected: set[int]) -> None:
        self.parts = parts
        self.columns = [
            collected((m, balances.reduced(c)) for m, c in part.adds.items() if any(m))
            for part in parts
        ]
        self.monomials = sorted({powers for column in self.columns for powers in column})
        row_of = {powers: at for at, powers in enumerate(self.monomials)}
        entries = [
            (row_of[m], at, c) for at, col in enumerate(self.columns) for m, c in col.items()
        ]
        values = {c: value_at_samples(c, balances.samples) for c in {c for _, _, c in entries}}
        self._places = [row for row, _, _ in entries], [at for _, at, _ in entries]
        self._values = np.array([values[c] for _, _, c in entries])
        # A multiple of a relation may have either sign.
        self._is_signed = np.array([part.kind == "multiple" for part in parts])
        # V = 0 would solve the programme, so the weights of these parts must add up to 1.
        self._anchor = np.array([p.kind == "logarithm" and p.at in infected for p in parts], float)

    def _matrix(self, sample: int) -> Floats:
        matrix = np.zeros((len(self.monomials), len(self.parts)))
        matrix[self._places] = self._values[:, sample]
        return matrix

    def patterns(self) -> Iterator[_Pattern]:
        """Those that serve at every sample.

        A pattern with few parts and monomials is the likeliest to, since its cancellations are no
        accident of one sample. So what one programme made little use of costs more in the next
        (iteratively reweighted least norms). The next is solved where the last pattern failed.
        """
        random, seen = np.random.default_rng(0), set()
        usual = np.array([_COSTS[part.kind] for part in self.parts] + [1.0] * len(self.monomials))
        for start in range(_STARTS if self._values.size else 0):
            # Random costs lead to other corners of the same programme.
            costs = usual * np.exp(random.normal(size=len(usual)) * min(start, 1))
            sample, use, serving, last = start, np.zeros(len(usual)), [], None
            for step in range(_STEPS):
                solved = self._solved(sample, costs / (use + _LEAST_USE))
                if solved is None:
                    return
                pattern, amounts = solved
                use = amounts if step == 0 else (use + amounts) / 2
                failures = self._failures(pattern)
                if failures.size:
                    sample = int(random.choice(failures))
                elif pattern == last:
                    break
                else:
                    serving.append(pattern)
                last = pattern
            shortest = min(serving, key=lambda each: each.length, default=None)
            if shortest is not None and shortest not in seen:
                seen.add(shortest)
                yield shortest

    def _solved(self, sample: int, costs: Floats) -> tuple[_Pattern, Floats] | None:
        """With the size of each part's amount and of each monomial's, as a share of the largest."""
        # Imported late, since it takes longer than most proofs.
        from scipy.optimize import linprog

        charge(1000 + 5 * len(self._values))
        matrix, count = self._matrix(sample), len(self.parts)
        sizes = _largest(matrix, axis=0)
        matrix /= sizes
        matrix /= _largest(matrix, axis=1)
        signed, anchor = self._is_signed, self._anchor / sizes[0]
        both_signs = np.hstack([matrix, -matrix[:, signed]])
        of_parts = np.concatenate([costs[:count], costs[:count][signed]])
        result = linprog(
            of_parts - costs[count:] @ both_signs,
            A_ub=both_signs,
            b_ub=np.zeros(len(matrix)),
            A_eq=[np.concatenate([anchor / anchor.max(), np.zeros(signed.sum())])],
            b_eq=[1],
            method="highs-ds",
        )
        if result.status != 0:
            return None
        amounts = result.x[:count]
        amounts[signed] -= result.x[count:]
        amounts[np.abs(amounts) < _ROUNDING**2 * np.abs(amounts).max()] = 0
        sums, scales = np.abs(matrix @ amounts), np.abs(matrix) @ np.abs(amounts)
        used, is_left = np.flatnonzero(amounts), sums > _ROUNDING * scales
        cancelled = np.flatnonzero((scales > 0) & ~is_left)
        pattern = _Pattern(tuple(used), tuple(cancelled), len(used) + int(is_left.sum()))
        return pattern, np.concatenate([np.abs(amounts), sums]) / np.abs(amounts).max()

    def _failures(self, pattern: _Pattern) -> NDArray[np.intp]:
        """The samples at which the pattern gives some amount or coefficient the wrong sign."""
        used, count = list(pattern.used), self._values.shape[1]
        charge(20 * len(used) * count)
        matrices = np.array([self._matrix(sample)[:, used] for sample in range(count)])
        matrices /= _largest(matrices, axis=1)
        matrices /= _largest(matrices, axis=2)
        # A row of zeros keeps the matrix from being empty.
        equations = np.pad(matrices[:, list(pattern.cancelled)], ((0, 0), (0, 1), (0, 0)))
        amounts = np.linalg.svd(equations)[2][:, -1]
        amounts *= np.sign(amounts @ self._anchor[used])[:, None]
        sums = np.einsum("smp,sp->sm", matrices, amounts)
        scales = np.einsum("smp,sp->sm", np.abs(matrices), np.abs(amounts))
        is_wrong = (sums > _ROUNDING * scales + _ROUNDING**2).any(axis=1)
        return np.flatnonzero(is_wrong | (amounts[:, ~self._is_signed[used]] <= 0).any(axis=1))


def _largest(values: Floats, axis: int) -> Floats:
    """The largest absolute value along an axis, or 1 where all are zero."""
    largest = np.abs(values).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1)


def _function(
    scaled: ScaledSystem, balances: Balances, programme: _Programme, pattern: _Pattern
) -> LyapunovFunction | None:
    """The pattern solved with symbols, or None if some sign cannot be made plain."""
    columns = {at: programme.columns[at] for at in pattern.used}
    equations = [
        {at: Ratio(column[powers]) for at, column in columns.items() if powers in column}
        for powers in (programme.monomials[row] for row in pattern.cancelled)
    ]
    solution = _only_solution(equations, pattern.used, scaled.ring.one)
    if solution is None:
        return None
    amounts = _tidied(solution, balances)
    function = LyapunovFunction({}, {}, {}, {}, {})
    for at, amount in amounts.items():
        kind, place, powers, _ = programme.parts[at]
        if kind == "multiple":
            plain = balances.with_plain_signs(amount, only_below=True)
        else:
            plain = balances.plainly_positive(amount)
        if plain is None:
            return None
        if kind in ("logarithm", "quadratic"):
            (function.logarithms if kind == "logarithm" else function.quadratics)[place] = plain
        else:
            (function.squares if kind == "square" else function.multiples)[place, powers] = plain
    cancelled = {programme.monomials[row] for row in pattern.cancelled}
    left: dict[Powers, Ratio] = collected(
        (powers, -amount * Ratio(entry))
        for at, amount in amounts.items()
        for powers, entry in columns[at].items()
        if powers not in cancelled
    )
    for powers, amount in left.items():
        if (plain := balances.plainly_positive(amount)) is None:
            return None
        function.means[powers] = plain
    return function


def _only_solution(
    equations: list[dict[int, Ratio]], unknowns: tuple[int, ...], one: Poly
) -> dict[int, Ratio] | None:
    """The solution of homogeneous linear equations, if there is just one up to a factor.

    This is Gaussian elimination. Each step takes the pivot that changes the fewest terms.
    """
    steps: list[tuple[int, dict[int, Ratio]]] = []
    while equations := [row for row in equations if row]:
        uses = Counter(at for row in equations for at in row)
        _, place, pivot = min(
            (((len(row) - 1) * (uses[at] - 1) + 1) * len(entry.above) ** 2, place, at)
            for place, row in enumerate(equations)
            for at, entry in row.items()
        )
        row = equations.pop(place)
        inverse = -(row.pop(pivot) ** -1)
        value = {at: entry * inverse for at, entry in row.items()}
        steps.append((pivot, value))
        for other in equations:
            if factor := other.pop(pivot, None):
                for at, entry in value.items():
                    other[at] = other[at] + factor * entry if at in other else factor * entry
                    if not other[at]:
                        del other[at]
    free = set(unknowns) - {pivot for pivot, _ in steps}
    if len(free) != 1:
        return None
    solution = {free.pop(): Ratio(one)}
    for pivot, value in reversed(steps):
        solution[pivot] = total((entry * solution[at] for at, entry in value.items()), one.ring)
    return {at: solution[at] for at in unknowns if solution[at]}


def _tidied(solution: dict[int, Ratio], balances: Balances) -> dict[int, Ratio]:
    """Scaled so that the first weight is 1, or else so that no weight is divided by a sum."""
    first = next(iter(solution.values()))
    scale = first**-1
    sums: Counter[Poly] = Counter()
    for amount in solution.values():
        sums |= Counter({f: count for f, count in (amount * scale).below.items() if len(f) > 1})
    multiplier = Ratio(first.above.ring.one, sums).denominator
    if value_at_samples(multiplier, balances.samples)[0] < 0:
        multiplier = -multiplier
    scale *= Ratio(multiplier)
    return {at: amount * scale for at, amount in solution.items()}
