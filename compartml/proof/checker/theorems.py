"""Derives the theorem that a certificate shows, and rejects one that says anything else."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from compartml.proof.checker import absence, local, region, statements, unstated_rounding
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Rejected,
    constant_of,
    direction,
    number,
    require,
)
from compartml.proof.checker.certificate import Certificate, State, read_certificate
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.local import EnclosedState
from compartml.proof.checker.statements import Premises
from compartml.proof.checker.steps import NEED_A_POSITIVE_START, apply_steps
from compartml.proof.checker.subspace import Subspace
from compartml.proof.checker.system import ExactSystem

# How closely a certificate's state must match the one that the analysis lists under that name.
_SAME_STATE = 1e-6
# A generous limit on the number of endemic states outside the meaningful region.
_MOST_OUTSIDE = 8
# A box around a state on a face straddles it. It counts as on the face if it is this close.
_ON_A_FACE = number("1e-30")
# The parts that a certificate may have, for each scope and verdict.
_PARTS = {
    ("positive", "proved"): [{"region"}],
    ("positive", "refuted"): [{"witness", "falls"}],
    ("bounded", "proved"): [{"region"}],
    ("extinction", "proved"): [{"region", "absorption", "steps"}],
    ("local", "proved"): [{"equilibrium"}],
    ("local", "refuted"): [{"equilibrium"}, {"equilibrium", "moves"}],
    ("global", "proved"): [{"equilibrium", "region", "absorption", "steps"}],
    ("global", "refuted"): [{"equilibrium"}, {"equilibrium", "moves"}, {"equilibrium", "witness"}],
}


@dataclass(frozen=True)
class Subject:
    """A model, with what the words of a theorem refer to. None of it comes from a certificate."""

    system: ExactSystem
    populations: list[Poly]
    # "The disease-free equilibrium", or the state that stands in for it; and the endemic ones.
    healthy: list[Number]
    endemic: list[list[float]]
    # Whether a run rests at `healthy`, if only because it takes 0/0 as 0.
    rests_when_healthy: bool
    # The bounds of the states that mean something, where a witness must lie.
    meaningful: list[Poly]
    # The bounds that "the invariant region" of a statement may have.
    own_bounds: list[Poly]


@dataclass(frozen=True)
class Conclusion:
    # What the statement may call the equilibrium. The first is its name in the analysis.
    names: list[str]
    premises: Premises
    state: dict[str, float] | None


def check_theorem(subject: Subject, theorem: Mapping[str, object]) -> None:
    """Raises Rejected unless the certificate shows just what the theorem says."""
    about, scope, verdict = (str(theorem.get(key)) for key in ("about", "scope", "verdict"))
    require(verdict in ("proved", "refuted"), "the theorem has no verdict to check")
    certificate = read_certificate(theorem.get("certificate"))
    found = conclude(subject, about, scope, verdict, certificate)
    phrases = found.premises.phrases()
    require(theorem.get("given") == found.premises.given, "the theorem has other premises")
    require(theorem.get("premises", phrases) == phrases, "the theorem has other premises")
    wordings = _wordings(found.names, scope, found.premises)
    if "premises" not in theorem and theorem.get("statement") not in wordings:
        unstated = dataclasses.replace(found.premises, rests_on_rounding=False)
        if theorem.get("statement") in _wordings(found.names, scope, unstated):
            _require_harmless_rounding(subject, about, scope)
            wordings = _wordings(found.names, scope, unstated)
    require(theorem.get("statement") in wordings, f'its statement should be "{wordings[0]}"')
    require(_is_same(theorem.get("state"), found.state), "the theorem names another state")
    method = statements.method(scope, verdict, certificate)
    require(theorem.get("method", method) == method, "the theorem names another method")
    require(theorem.get("reason") is None, "the theorem says that its proof failed")


def _wordings(names: list[str], scope: str, premises: Premises) -> list[str]:
    """The region is the model's own, so a statement need not spell out its bounds."""
    return [
        statements.statement(name, scope, premises.phrases(with_bounds))
        for name in names
        for with_bounds in (True, False)
    ]


def _require_harmless_rounding(subject: Subject, about: str, scope: str) -> None:
    """`conclude` has already shown an equilibrium to be locally stable with the true constants."""
    unstated_rounding.require_same_terms(subject.system)
    if scope in ("global", "extinction") and subject.rests_when_healthy:
        unstated_rounding.require_same_side_of_threshold(
            subject.system, subject.healthy, is_endemic=about == "endemic"
        )


def _is_same(stated: object, state: dict[str, float] | None) -> bool:
    if state is None or not isinstance(stated, Mapping) or stated.keys() != state.keys():
        return stated is None and state is None
    return all(
        isinstance(stated[name], int | float) and math.isclose(stated[name], size, rel_tol=1e-9)
        for name, size in state.items()
    )


def conclude(
    subject: Subject, about: str, scope: str, verdict: str, certificate: Certificate
) -> Conclusion:
    """What the certificate shows of this kind of theorem, or Rejected."""
    kinds = ("disease_free", "endemic") if scope in ("local", "global") else ("solutions",)
    require(about in kinds and (scope, verdict) in _PARTS, "unknown kind of theorem")
    require(
        set(certificate) in _PARTS[scope, verdict], "the certificate is for another kind of theorem"
    )
    try:
        if about == "solutions":
            return Conclusion([""], _about_solutions(subject, scope, certificate), None)
        return _about_equilibrium(subject, about, scope, verdict, certificate)
    except (LookupError, ValueError, ArithmeticError) as error:
        raise Rejected(f"the certificate is malformed ({type(error).__name__})") from None


def _enter_own_region(subject: Subject, certificate: Certificate) -> Facts:
    facts = Facts(subject.system)
    own = {direction(facts.reduced(bound)) for bound in subject.own_bounds}
    for form in certificate["region"]["bounds"]:
        require(
            direction(facts.form(form)) in own,
            f"it assumes the bound {statements.bound_text(form)}, which is not the model's",
        )
    region.enter_region(facts, certificate["region"])
    return facts


def _limit_set(subject: Subject, certificate: Certificate, has_positive_start: bool) -> Facts:
    rules = {step["rule"] for step in certificate["steps"]}
    require(
        has_positive_start or not rules & NEED_A_POSITIVE_START,
        "a step assumes infection at the start",
    )
    facts = _enter_own_region(subject, certificate)
    region.absorb(facts, certificate["absorption"])
    apply_steps(facts, certificate["steps"])
    return facts


def _premises(facts: Facts, certificate: Certificate, has_positive_start: bool) -> Premises:
    bounds = [facts.system.written(facts.system.form(b)) for b in certificate["region"]["bounds"]]
    return Premises(has_positive_start, facts.given, bounds, facts.rests_on_rounding)


def _about_solutions(subject: Subject, scope: str, certificate: Certificate) -> Premises:
    if "falls" in certificate:
        _check_escape(subject, certificate["witness"], certificate["falls"])
        return Premises()
    if scope == "bounded":
        facts = Facts(subject.system)
        region.enter_region(facts, certificate["region"])
        region.require_bounded(facts)
        states = (subject.healthy, subject.system.start)
        bounds = list(map(subject.system.form, certificate["region"]["bounds"]))
        require(
            any(all(bound(*state) >= 0 for bound in bounds) for state in states),
            "the region holds neither the start nor the disease-free state",
        )
        return Premises(rests_on_rounding=facts.rests_on_rounding)
    if scope == "positive":
        facts = _enter_own_region(subject, certificate)
        region.require_counters_rise(facts, certificate["region"])
    else:
        facts = _limit_set(subject, certificate, has_positive_start=False)
        infected = (facts.values[at] for at in facts.system.infected)
        require(not any(infected), "infection is not shown to end")
    return _premises(facts, certificate, has_positive_start=False)


def is_within(point: EnclosedState, bounds: Sequence[Poly]) -> bool:
    values = map(point.enclose, bounds)
    return all(value.low >= 0 or value.magnitude < _ON_A_FACE for value in values)


def _require_meaningful(subject: Subject, witness: EnclosedState) -> None:
    require(is_within(witness, subject.meaningful), "the witness is outside the meaningful region")


def _check_escape(subject: Subject, witness: State, falls: str) -> None:
    """A compartment turns negative, if at some state:

    1. No size is negative, and that one is zero. A counter may be zero at any state.
    2. The state is in the meaningful region.
    3. The rates are smooth.
    4. The compartment falls.
    """
    system = subject.system
    point = local.point_of(system, witness)
    signs = dict(zip(system.names, map(point.sign_of, system.ring.gens), strict=True))
    require(
        point.is_exact and set(signs.values()) <= {0, 1} and not signs.get(falls),
        "the witness is not on a face",
    )
    _require_meaningful(subject, point)
    local.require_smooth_at(point)
    changes = dict(zip(system.names, system.exact.changes, strict=True)) | system.counters
    require(point.value_of(changes[falls]).sign < 0, "the compartment does not fall")


def _about_equilibrium(
    subject: Subject, about: str, scope: str, verdict: str, certificate: Certificate
) -> Conclusion:
    system, data = subject.system, certificate["equilibrium"]
    moves = "moves" in certificate
    point = local.point_of(system, data) if moves else local.equilibrium(system, data)
    has_cases = any(point.sign_of(system.ring.gens[at]) != 0 for at in system.infected)
    require(has_cases == (about == "endemic"), "the state is of the other kind")
    sizes = [float(number(data["state"][name])) for name in system.names]
    premises = statements.premises_of(about, scope)
    if moves:
        require(about == "disease_free", "only a disease-free state can be refuted as absent")
        require(point.is_exact and not point.is_at_rest, "the state is at rest")
        absence.require_no_stable_disease_free_state(system, subject.populations)
        require(not subject.rests_when_healthy, "the model has a disease-free equilibrium")
    elif "witness" in certificate:
        _check_witness(subject, point, certificate["witness"], about)
    elif verdict == "refuted":
        found = local.stability(local.factors_at(_meaningful_space(subject, point), point))
        require(found == "unstable", f"the equilibrium is {found} within the meaningful region")
    else:
        found = local.stability(local.factors_at(system.exact, point))
        require(found == "stable", f"the equilibrium is {found}")
        if scope == "global":
            premises = _check_attraction(subject, point, certificate, about)
    names = _names(subject, about, None if moves else point)
    return Conclusion(names, premises, dict(zip(system.names, sizes, strict=True)))


def _names(subject: Subject, about: str, point: EnclosedState | None) -> list[str]:
    """Finds which of the model's equilibria this is. None stands for one that does not exist."""
    has_infected, count = bool(subject.system.infected), len(subject.endemic)
    listed = subject.endemic if about == "endemic" else [list(map(float, subject.healthy))]
    gaps = [_gap(own, point) if point else 0.0 for own in listed]
    is_listed = bool(gaps) and min(gaps) < _SAME_STATE
    position = gaps.index(min(gaps)) if is_listed else 0
    names, is_outside = [], point is not None and not is_within(point, subject.meaningful)
    if is_listed or (is_outside and not count):
        names.append(statements.subject_text(about, has_infected, position, count))
    # A stored theorem may come from a list that also had states outside the meaningful region.
    if about == "endemic" and subject.meaningful and (is_listed or is_outside):
        numbers = range(position, count + _MOST_OUTSIDE)
        names += [statements.subject_text(about, has_infected, at, 2) for at in numbers]
    require(names, "the state is not the one that the statement names")
    return names


def _gap(listed: list[float], point: EnclosedState) -> float:
    """The largest relative difference in any compartment that is not negligible."""
    sizes = [float(point.enclose(size)) for size in point.system.ring.gens]
    pairs = zip(listed, sizes, strict=True)
    return max(abs(a - b) / (a + b + _SAME_STATE * max(sizes) or 1) for a, b in pairs)


def _meaningful_space(subject: Subject, point: EnclosedState) -> Subspace:
    """The subspace that the meaningful states span, since instability across it refutes nothing.

    Within it the region has an interior. The flow keeps the region's cone of directions at the
    point, so by the theorem of Perron and Frobenius the fastest growth is into that cone.
    """
    system, space = subject.system, subject.system.exact.copy()
    bounds = set(map(direction, subject.meaningful))
    flat = [system.ring.gens[at] for at in system.always_empty]
    flat += [b for b in subject.meaningful if direction(-b) in bounds and is_within(point, [b, -b])]
    for form in flat:
        space.equate(space.reduced(system.widened(form)))
    return space if space.is_invariant else system.exact


def _check_witness(subject: Subject, point: EnclosedState, witness: State, about: str) -> None:
    """The point does not attract every solution, if the witness:

    1. Is an equilibrium.
    2. Is another state.
    3. Lies in the meaningful region.
    4. Against an endemic state, has positive sizes or attracts some states that have.
    """
    system = subject.system
    other = local.equilibrium(system, witness)
    require(
        any((point.box[at] - other.box[at]).sign for at in point.box),
        "the witness is the same state",
    )
    _require_meaningful(subject, other)
    if about == "endemic":
        sizes = (g for at, g in enumerate(system.ring.gens) if at not in system.always_empty)
        require(
            all(other.sign_of(size) == 1 for size in sizes)
            or local.stability(local.factors_at(system.exact, other)) == "stable",
            "the witness may attract no positive solution",
        )


def _check_attraction(
    subject: Subject, point: EnclosedState, certificate: Certificate, about: str
) -> Premises:
    """Every solution that meets the premises tends to the point, which is locally stable."""
    system, has_positive_start = subject.system, about == "endemic"
    facts = _limit_set(subject, certificate, has_positive_start)
    if facts.is_settled_inside:
        # Such an equilibrium meets the premises and is its own limit set, so it is the one inside.
        inside = [*system.ring.gens, *facts.bounds]
        require(
            all(point.sign_of(bound) == 1 for bound in inside)
            and is_within(point, list(map(system.form, certificate["region"]["bounds"]))),
            "the equilibrium is not inside the region",
        )
    else:
        require(not facts.free, "the limit set is not shown to be one point")
        limit = [str(constant_of(value)) for value in facts.values]
        named = [str(number(certificate["equilibrium"]["state"][name])) for name in system.names]
        require(limit == named, "the limit is another state")
        require(
            not any(map(facts.reduced, facts.minima)),
            "the Lyapunov function is not least at the limit",
        )
    return _premises(facts, certificate, has_positive_start)
