"""That some parameter values meet a theorem's premises and its condition on R0.

A premise such as `beta = 0` would make any theorem about R0 > 1 true, and empty.
"""

from __future__ import annotations

from collections.abc import Mapping

from compartml.proof.checker.basics import Number, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.stored import read_number
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.checker.general.threshold import Threshold
from compartml.symbolic.ratios import Ratio


def read_values(system: GeneralSystem, data: Mapping[str, str]) -> dict[int, Ratio]:
    """A positive number for each parameter, by its position in the ring."""
    require(
        data.keys() == {s.name for s in system.parameters}, "the values are for other parameters"
    )
    values = {}
    for at, symbol in enumerate(system.parameters, start=len(system.names)):
        values[at] = algebra.ratio_of(read_number(data[symbol.name]), system.ring)
        require(value_of(values[at], {}) > 0, "a value is not positive")
    return values


def value_of(ratio: Ratio, values: Mapping[int, Ratio]) -> Number:
    """Of a ratio that reads no compartment."""
    return algebra.substituted(ratio, values).above.LC


def meets_conditions(system: GeneralSystem, values: Mapping[int, Ratio]) -> bool:
    """Equations are passed over, since fractions seldom meet them."""
    for poly, relation in system.domain.conditions:
        value = value_of(Ratio(algebra.poly_in(poly, system.ring)), values)
        if relation != "=" and (value < 0 or (value == 0 and relation == ">")):
            return False
    return True


def side_of_one(threshold: Threshold, values: Mapping[int, Ratio]) -> int:
    """-1 if R0 < 1 at these values, 1 if R0 > 1, and 0 if it is 1 or the pivots do not tell."""
    net = [[algebra.substituted(entry, values) for entry in row] for row in threshold.net]
    for pivot in algebra.pivots(net):
        if value_of(pivot, {}) <= 0:
            return 1 if pivot else 0
    return -1
