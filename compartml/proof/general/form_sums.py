"""Sums of monomials in the forms, with coefficients that depend only on the parameters.

The same derivative can be written in several ways when the forms are related. With s = 1 - x, the
sum a*y - a*x*y is also a*y*s. `shortened` looks for the shortest way, so that the proof does not
depend on how the spec happened to write a rate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeAlias

from compartml.proof.checker.general.scaled import Powers, collected, over, times
from compartml.symbolic.ratios import Ratio

FormSum: TypeAlias = dict[Powers, Ratio]


def single_terms(ratio: Ratio) -> list[Ratio]:
    """The terms of its numerator, each over the denominator."""
    below = Ratio(ratio.above.ring.one, ratio.below)
    return [Ratio(ratio.above.new({m: c})) * below for m, c in sorted(ratio.above.items())]


def shortened(sum_: FormSum, relations: Sequence[FormSum]) -> FormSum:
    """Adds multiples of the relations, which are zero, for as long as that shortens the sum."""
    while True:
        options = (other for relation in relations for other in _rewritten(sum_, relation))
        best = min(options, key=_length, default=sum_)
        if _length(best) >= _length(sum_):
            return sum_
        sum_ = best


def _length(sum_: FormSum) -> tuple[int, int]:
    """Constant terms count last, so mu*N - mu*S is shorter than mu*I + mu*R for a constant N."""
    varying = sum(len(amount.above) for powers, amount in sum_.items() if any(powers))
    return varying, sum(len(amount.above) for amount in sum_.values())


def _rewritten(sum_: FormSum, relation: FormSum) -> Iterator[FormSum]:
    """Each way to cancel one term with a multiple of the relation that also meets another."""
    for powers, amount in sum_.items():
        for own, coefficient in relation.items():
            shift = over(powers, own)
            divides = all(have >= need for have, need in zip(powers, own, strict=True) if need)
            moved = {times(mine, shift): each for mine, each in relation.items()}
            if divides and len(moved.keys() & sum_.keys()) > 1:
                for term in single_terms(amount):
                    factor = -term / coefficient
                    yield collected([*sum_.items(), *((m, c * factor) for m, c in moved.items())])
