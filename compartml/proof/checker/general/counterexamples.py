"""Checks parameter values that refute a theorem about all values.

They must meet the ranges, the spec's `assume` lines, the premises and the condition on R0. What
then goes wrong is a *flaw*. For example, an endemic state at values with R0 < 1 refutes both "there
is no endemic equilibrium" and "the disease-free equilibrium is globally stable".

A model with a constant such as exp(-mu*tau) is refused, since its value is not a fraction.
"""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypedDict

from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra, example
from compartml.proof.checker.general.enclosures import EnclosedEquilibrium
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.statements import Question
from compartml.proof.checker.general.steady_states import (
    StoredElimination,
    polynomial_left,
    steady_states,
)
from compartml.proof.checker.general.stored import read_number
from compartml.symbolic.ratios import Ratio


class Counterexample(TypedDict):
    rule: Literal["counterexample"]
    values: dict[str, str]
    # Endemic states, each size to at least seven digits.
    states: list[dict[str, str]]
    # To show that there is none.
    elimination: StoredElimination | None


class Flaw(enum.Enum):
    R0_BELOW_ONE = enum.auto()
    R0_ABOVE_ONE = enum.auto()
    NO_ENDEMIC_STATE = enum.auto()
    ENDEMIC_STATE = enum.auto()
    SEVERAL_ENDEMIC_STATES = enum.auto()
    UNSTABLE_ENDEMIC_STATE = enum.auto()


# The flaws that refute each statement, the plainest first. If R0 < 1 the disease-free state draws
# in some solutions with positive sizes, so no endemic state attracts them all.
REFUTED_BY: dict[tuple[str, str], list[Flaw]] = {
    ("disease_free", "local"): [Flaw.R0_ABOVE_ONE],
    ("disease_free", "unstable"): [Flaw.R0_BELOW_ONE],
    ("disease_free", "global"): [Flaw.R0_ABOVE_ONE, Flaw.ENDEMIC_STATE],
    ("endemic", "absent"): [Flaw.ENDEMIC_STATE],
    ("endemic", "exists"): [Flaw.NO_ENDEMIC_STATE],
    ("endemic", "unique"): [Flaw.NO_ENDEMIC_STATE, Flaw.SEVERAL_ENDEMIC_STATES],
    ("endemic", "local"): [Flaw.UNSTABLE_ENDEMIC_STATE],
    ("endemic", "global"): [
        Flaw.R0_BELOW_ONE,
        Flaw.UNSTABLE_ENDEMIC_STATE,
        Flaw.SEVERAL_ENDEMIC_STATES,
    ],
}
# The sign of R0 - 1 that each condition asks for. Without one it may be either.
SIDES = {"R0 < 1": -1, "R0 > 1": 1}


@dataclass(frozen=True)
class Refutation:
    flaw: Flaw
    # By the position of each parameter in the system's ring.
    values: Mapping[int, Ratio]
    # The sign of R0 - 1.
    side: int
    states: list[EnclosedEquilibrium]
    # If there is no endemic state, the polynomial that has no positive root.
    polynomial: Ratio | None


def check_counterexample(setting: Setting, question: Question, data: Counterexample) -> Refutation:
    """The theorem is false, if:

    1. The values meet every condition on the parameters, and the condition on R0.
    2. Each state is an equilibrium in the region, with somebody infected.
    3. If an elimination is given, its polynomial has coefficients of one sign at these values.
    4. What these show is one of the flaws that refute the theorem.
    """
    system = setting.system
    require(not system.constants, "a constant of the model has no exact value")
    values = example.read_values(system, data["values"])
    for ratio, relation in system.conditions:
        value = example.value_of(ratio, values)
        holds = {">": value > 0, ">=": value >= 0, "=": value == 0}[relation]
        require(holds, "the values do not meet the ranges and premises")
    side = example.side_of_one(setting.threshold, values)
    require(side and side == SIDES.get(question.when, side), "R0 is on the wrong side of 1")

    states = [_endemic_state(setting, values, state) for state in data["states"]]
    polynomial = None
    if data["elimination"] is not None:
        polynomial = _without_positive_root(setting, values, data["elimination"])
    shown = {
        Flaw.R0_BELOW_ONE: side < 0,
        Flaw.R0_ABOVE_ONE: side > 0,
        Flaw.NO_ENDEMIC_STATE: polynomial is not None,
        Flaw.ENDEMIC_STATE: bool(states),
        Flaw.SEVERAL_ENDEMIC_STATES: len(states) > 1,
        Flaw.UNSTABLE_ENDEMIC_STATE: any(state.is_unstable for state in states),
    }
    for at, state in enumerate(states):
        for other in states[:at]:
            gaps = (state.value_of(size) - other.value_of(size) for size in system.sizes)
            require(any(gap.sign for gap in gaps), "two of the states may be the same")
    flaws = [flaw for flaw in REFUTED_BY.get((question.about, question.scope), ()) if shown[flaw]]
    require(flaws, "the values do not refute the theorem")
    return Refutation(flaws[0], values, side, states, polynomial)


def bounds_to_meet(setting: Setting) -> list[Ratio]:
    """Those of the region and of the spec, but for any that is zero at every equilibrium.

    Such a bound b has b' = -c*b for a positive constant c, as 1 - S - I - R has with births mu.
    """
    system, states = setting.system, setting.region.states
    known = {*system.ring.symbols, *system.fixed_parameters}
    declared = [system.ratio(f) for f in system.equations.regions if f.free_symbols <= known]
    found = []
    for bound in filter(None, map(states.reduced, (*setting.region.bounds, *declared))):
        decay = -states.derivative(bound) / bound
        if system.compartments_in(decay) or not system.domain.is_positive(decay):
            found.append(bound)
    return found


def _endemic_state(
    setting: Setting, values: Mapping[int, Ratio], data: dict[str, str]
) -> EnclosedEquilibrium:
    system = setting.system
    require(data.keys() == set(system.names), "the state has other compartments")
    amounts = (algebra.ratio_of(read_number(data[name]), system.ring) for name in system.names)
    sizes = [amount.above.LC for amount in amounts]
    require(min(sizes) >= 0, "a size is negative")
    require(any(sizes[at] for at in system.infected), "nobody is infected at the state")
    state = EnclosedEquilibrium(system, values, sizes)
    for bound in bounds_to_meet(setting):
        require(state.value_of(bound).low >= 0, "the state may be outside the region")
    return state


def _without_positive_root(
    setting: Setting, values: Mapping[int, Ratio], data: StoredElimination
) -> Ratio:
    states = steady_states(setting.region, data)
    numbers = {at: algebra.ratio_in(value, states.ring) for at, value in values.items()}
    numbers |= {at: algebra.substituted(meaning, numbers) for at, meaning in states.sums.items()}
    polynomial = algebra.substituted(Ratio(polynomial_left(states, setting.system.domain)), numbers)
    signs = {amount > 0 for amount in polynomial.above.values()}
    require(len(signs) == 1, "the polynomial may have a positive root")
    return polynomial
