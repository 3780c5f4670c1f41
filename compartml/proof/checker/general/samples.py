"""Random points that meet some conditions, in floating point.

They only save time and suggest values. A polynomial that is negative at one of them cannot be shown
to be positive, so nobody need try. No verdict rests on them.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from compartml.numerics.budget import charge
from compartml.proof.checker.general.rewriting import Condition
from compartml.symbolic.expressions import Formula
from compartml.symbolic.polynomials import Poly, unknowns_in

_POINTS = 96
# Each symbol starts between exp(-_SPREAD) and exp(_SPREAD), and in the first third nearer to 1.
_SPREAD = 4.0
# Points are moved towards each broken condition in turn, for this many rounds.
_ROUNDS = 40
# A difference below this share of the terms' sizes may be rounding.
_ROUNDING = 1e-7
# An equation counts as met within this share, which is far below _ROUNDING.
_MET = 1e-11
# No symbol moves by more than this in its logarithm at once.
_LONGEST_MOVE = 3.0


class Samples:
    """Positive values for any symbols. Those of the conditions meet them; the others are free."""

    def __init__(self, conditions: Sequence[Condition]) -> None:
        self._logs: dict[Formula, np.ndarray] = {}
        self._kept = np.ones(_POINTS, dtype=bool)
        binding = [each for each in conditions if min(each.poly.values()) < 0]
        with np.errstate(all="ignore"):
            for round_number in range(_ROUNDS):
                met = [self._move_towards(each, round_number) for each in binding]
                if np.all(met):
                    break
            for condition in binding:
                self._kept &= self._meets(condition)

    def __len__(self) -> int:
        return int(self._kept.sum())

    def of(self, symbol: Formula) -> np.ndarray:
        """The value of a symbol at each point."""
        return np.exp(self._log(symbol)[self._kept])

    def signs(self, poly: Poly) -> set[int]:
        """Which of 1 and -1 the polynomial clearly takes."""
        with np.errstate(all="ignore"):
            terms = self._terms(poly)[0][:, self._kept]
            value, margin = terms.sum(axis=0), _ROUNDING * np.abs(terms).sum(axis=0)
        return {sign for sign in (1, -1) if (sign * value > margin).any()}

    def _log(self, symbol: Formula) -> np.ndarray:
        if symbol not in self._logs:
            self._logs[symbol] = _random(symbol.name).uniform(-_SPREAD, _SPREAD, _POINTS)
            self._logs[symbol][: _POINTS // 3] /= _SPREAD
        return self._logs[symbol]

    def _terms(self, poly: Poly) -> tuple[np.ndarray, np.ndarray, list[Formula]]:
        """Each term at each point, the powers of the symbols in each term, and those symbols."""
        charge(30 + 2 * len(poly))
        used = unknowns_in(poly)
        symbols = [poly.ring.symbols[at] for at in used]
        powers = np.array(list(poly), dtype=float).reshape(len(poly), poly.ring.ngens)[:, used]
        logs = np.array([self._log(symbol) for symbol in symbols]).reshape(len(used), _POINTS)
        amounts = np.array([float(amount) for amount in poly.values()])
        return amounts[:, None] * np.exp(powers @ logs), powers, symbols

    def _meets(self, condition: Condition) -> np.ndarray:
        terms = self._terms(condition.poly)[0]
        share = terms.sum(axis=0) / np.abs(terms).sum(axis=0)
        return np.abs(share) < _MET if condition.relation == "=" else share > _ROUNDING

    def _move_towards(self, condition: Condition, round_number: int) -> bool:
        """A Newton step on log(gains/losses) where the condition is broken. True if it is not."""
        is_broken = ~self._meets(condition)
        if not is_broken.any():
            return True
        terms, powers, symbols = self._terms(condition.poly)
        gains, losses = np.maximum(terms, 0), np.maximum(-terms, 0)
        gap = np.log(losses.sum(axis=0) / gains.sum(axis=0))
        if condition.relation != "=":
            # Squaring puts many points near the edge, where a sign is most likely to change.
            gap += _random(f"round {round_number}").uniform(0, 1.5, _POINTS) ** 2
        slope = powers.T @ (gains / gains.sum(axis=0) - losses / losses.sum(axis=0))
        move = np.nan_to_num(gap * slope / (slope**2).sum(axis=0))
        move = np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE) * is_broken
        for symbol, change in zip(symbols, move, strict=True):
            self._logs[symbol] = self._logs[symbol] + change
        return False


def _random(name: str) -> np.random.Generator:
    """Seeded by a name, so that no value depends on the order in which symbols are met."""
    return np.random.default_rng(zlib.crc32(name.encode()))
