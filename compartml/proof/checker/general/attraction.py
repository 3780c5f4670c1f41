"""That an endemic state is globally stable, by a Lyapunov function and LaSalle's principle.

The conclusion is for R0 > 1, and for any equilibrium x* with infection. It is locally
asymptotically stable, and every solution in the region with positive initial sizes tends to it. So
there is no second such equilibrium. That one exists is not shown here.

V may decrease along every solution, or only on the limit set, where totals such as N have settled.
The argument is the same in both cases:

- On a solution with infection, V is finite and never rises. Its logarithms keep the infection from
  zero, so the solution's limit set lies where V' = 0, and is x* alone.
- Take a solution that is near x* at all past times. The steps of `limits` and `followers` apply to
  it, as they look only backwards from an extreme value. It came from x*, where V = 0, so V is zero
  all along, and the solution is x* itself. An equilibrium that no other solution stays near at all
  past times is asymptotically stable (Zubov's criterion).
- If V decreases only on the limit set, that set has a state with infection because R0 > 1. The
  solution through that state tends to x*. So x* is in the limit set, and being stable is all of it.
"""

from __future__ import annotations

from typing import NamedTuple

from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.followers import Followers, followers
from compartml.proof.checker.general.lyapunov_certificate import Lyapunov, read_function, read_model
from compartml.proof.checker.general.lyapunov_function import (
    Deduction,
    LyapunovFunction,
    check_derivative,
    forms_at_equilibrium,
)
from compartml.proof.checker.general.scaled_model import ScaledModel, check_terms, positive_with
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import require_nonnegative, require_positive
from compartml.proof.checker.general.threshold import blocks_of


class CheckedAttraction(NamedTuple):
    """What the check found on its way, which the narration tells."""

    model: ScaledModel
    function: LyapunovFunction
    transmitting: list[int]
    # The forms that V' = 0 puts at the equilibrium, and the steps that bring the others there.
    at_once: list[int]
    deductions: list[Deduction]
    followers: list[Followers]


def check_lyapunov(setting: Setting, data: Lyapunov) -> None:
    checked_attraction(setting, data)


def checked_attraction(setting: Setting, data: Lyapunov) -> CheckedAttraction:
    """The hypotheses are:

    1. Every solution is bounded, and the rates are smooth around its limit set (`setting.limit`).
       That set holds every equilibrium with infection (`check_equilibria`).
    2. The forms and terms are the model's (`check_terms`).
    3. Every form is positive wherever any one transmitting compartment is.
    4. V has the logarithm of a transmitting compartment, and V' is not positive.
    5. While V' stays at zero, every form is at the equilibrium, and the other compartments follow.
    6. If V serves only on the limit set, infection persists (`check_persistence`).
    """
    model = read_model(setting, data, data["on_limit_set"])
    function = read_function(model.scaled, data)
    transmitting = transmitting_compartments(setting)
    check_equilibria(setting, transmitting)
    check_terms(model)
    check_positivity(model, transmitting)
    has_logarithm = any(model.form_of(at) in function.logarithms for at in transmitting)
    require(has_logarithm, "V does not keep the infection from zero")
    check_derivative(model.scaled, function)
    at_once, deductions = forms_at_equilibrium(model.scaled, function)
    settled = {*at_once, *(form for step in deductions for form in step.settled)}
    require(len(settled) == len(model.forms), "V' may stay at zero away from the equilibrium")
    downstream = followers_of(setting, model)
    if data["on_limit_set"]:
        check_persistence(setting, transmitting)
    return CheckedAttraction(model, function, transmitting, at_once, deductions, downstream)


def transmitting_compartments(setting: Setting) -> list[int]:
    """The infected compartments that lie on a cycle of transmission. They must form one block.

    Any other block of F - V is part of -V, and stable. So this one is unstable if R0 > 1.
    """
    threshold = setting.threshold
    blocks = blocks_of(threshold.net)
    cycles = [block for block in blocks if any(threshold.F[i][j] for i in block for j in block)]
    require(len(cycles) == 1, "there is not exactly one cycle of transmission")
    return [setting.system.infected[at] for at in cycles[0]]


def check_equilibria(setting: Setting, transmitting: list[int]) -> None:
    """An equilibrium with infection has transmission, and each form of `limit.given` positive."""
    system, states = setting.system, setting.region.states
    if len(transmitting) < len(system.infected):
        _check_without_transmission(setting, transmitting)

    def is_occupied(at: int, occupied: set[int]) -> bool:
        """Whether something would change while this compartment is empty."""
        face = states.with_values({at: system.zero})
        domain = face.domain.with_positive(system.symbols[other] for other in occupied)
        return any(domain.is_nonzero(face.changes[other]) for other in (at, *sorted(occupied)))

    for start in transmitting if setting.limit.given else ():
        occupied = {start, *(at for at, size in states.values.items() if size)}
        while more := [
            at for at in states.free if at not in occupied and is_occupied(at, occupied)
        ]:
            occupied.update(more)
        domain = states.domain.with_positive(system.symbols[at] for at in occupied)
        is_present = all(domain.is_positive(states.reduced(form)) for form in setting.limit.given)
        require(is_present, "a population may be absent from an endemic state")


def _check_without_transmission(setting: Setting, transmitting: list[int]) -> None:
    """While nobody transmits, the limit set is the disease-free state alone."""
    threshold = setting.threshold
    face = setting.limit.with_values(dict.fromkeys(transmitting, setting.system.zero))
    failure = "the healthy may not settle at the disease-free state"
    require(all(threshold.state[at] == value for at, value in face.values.items()), failure)
    require(all(threshold.at_state(total.form) == total.level for total in face.totals), failure)
    followers(face, [], face.domain)


def check_positivity(model: ScaledModel, transmitting: list[int]) -> None:
    for at in transmitting:
        positive = positive_with(model, [model.form_of(at)])
        require(len(positive) == len(model.forms), "a compartment may be empty during infection")


def followers_of(setting: Setting, model: ScaledModel) -> list[Followers]:
    """The compartments that are not forms, once every form is at the equilibrium."""
    system, limit = setting.system, setting.limit
    given = [at for at, size in enumerate(system.sizes) if size in model.forms]
    return followers(limit, given, limit.domain.with_positive(system.symbols[at] for at in given))


def check_persistence(setting: Setting, transmitting: list[int]) -> None:
    """If R0 > 1, a solution that starts with infection has some in its limit set, provided that:

    1. A limit set without infection is the disease-free state alone.
    2. The transmitting block of F - V is irreducible for all values. Then it has a positive
       eigenvalue, with a left eigenvector w > 0.
    3. The other compartments never drain the transmitting ones x, while those are empty.

    For near the disease-free state w.x then grows exponentially, so x cannot tend to zero.
    """
    system, threshold = setting.system, setting.threshold
    _check_without_transmission(setting, transmitting)
    block = algebra.submatrix(threshold.net, [system.infected.index(at) for at in transmitting])
    for i, row in enumerate(block):
        for entry in (entry for j, entry in enumerate(row) if entry and i != j):
            require_positive(system.domain, -entry, "a link of transmission may be missing")
    for at in transmitting:
        inflow = algebra.substituted(system.changes[at], dict.fromkeys(transmitting, system.zero))
        require_nonnegative(setting.region.states.domain, inflow, "infection may be drained")
