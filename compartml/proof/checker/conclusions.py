"""Works out what a certificate shows: which equilibrium it is about, and under which premises.

A kind of theorem is named by three words. `about` is "disease_free", "endemic" or "solutions".
`scope` is "local" or "global" for an equilibrium, and "positive", "bounded" or "extinction" for
all solutions. `verdict` is "proved" or "refuted".

A global proof is checked in four stages: the region is invariant, solutions enter a bounded set,
each step narrows their limit set, and what is left is the equilibrium.
"""

from __future__ import annotations

from dataclasses import dataclass

from compartml.proof.checker import absorption, equilibria, local, refutations, region, statements
from compartml.proof.checker.basics import (
    Rejected,
    constant_of,
    direction,
    evaluated,
    number,
    require,
)
from compartml.proof.checker.certificate import Certificate, State
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.statements import Premises
from compartml.proof.checker.steps import NEED_A_POSITIVE_START, apply_steps
from compartml.proof.checker.subject import Subject, is_within, names_of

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
class Conclusion:
    # What the statement may call the equilibrium. The first is its name in the analysis.
    names: list[str]
    premises: Premises
    # The equilibrium, or None for a theorem about all solutions.
    state: dict[str, float] | None


def conclude(
    subject: Subject, about: str, scope: str, verdict: str, certificate: Certificate
) -> Conclusion:
    """Raises Rejected unless the certificate shows a theorem of this kind."""
    kinds = ("disease_free", "endemic") if scope in ("local", "global") else ("solutions",)
    require(about in kinds and (scope, verdict) in _PARTS, "unknown kind of theorem")
    require(
        set(certificate) in _PARTS[scope, verdict], "the certificate is for another kind of theorem"
    )
    try:
        if about == "solutions":
            return Conclusion([""], _about_solutions(subject, scope, certificate), None)
        if "moves" in certificate:
            return _about_absence(subject, about, certificate)
        return _about_equilibrium(subject, about, scope, verdict, certificate)
    except (LookupError, ValueError, ArithmeticError) as error:
        raise Rejected(f"the certificate is malformed ({type(error).__name__})") from None


def _about_solutions(subject: Subject, scope: str, certificate: Certificate) -> Premises:
    if "falls" in certificate:
        refutations.require_escape(subject, certificate["witness"], certificate["falls"])
        return Premises()
    if scope == "bounded":
        return _check_bounded_region(subject, certificate)
    if scope == "positive":
        facts = _enter_own_region(subject, certificate)
        region.require_counters_rise(facts, certificate["region"])
    else:
        facts = _limit_set(subject, certificate, has_positive_start=False)
        infected = (facts.values[at] for at in facts.system.infected)
        require(not any(infected), "infection is not shown to end")
    return _premises(facts, certificate, has_positive_start=False)


def _check_bounded_region(subject: Subject, certificate: Certificate) -> Premises:
    """Any invariant and bounded region will do, if it holds the start or the disease-free state."""
    facts = Facts(subject.system)
    region.enter_region(facts, certificate["region"])
    region.require_bounded(facts)
    states = (subject.disease_free, subject.system.start)
    bounds = list(map(subject.system.form, certificate["region"]["bounds"]))
    require(
        any(all(evaluated(bound, state) >= 0 for bound in bounds) for state in states),
        "the region holds neither the start nor the disease-free state",
    )
    return Premises(rests_on_rounding=facts.rests_on_rounding)


def _enter_own_region(subject: Subject, certificate: Certificate) -> Facts:
    """The region must be the model's own, or "global" could mean near the equilibrium only."""
    facts = Facts(subject.system)
    own = {direction(facts.reduced(bound)) for bound in subject.own_bounds}
    for form in certificate["region"]["bounds"]:
        require(
            direction(facts.form(form)) in own,
            f"it assumes the bound {statements.bound_text(form)}, which is not the model's",
        )
    region.enter_region(facts, certificate["region"])
    return facts


def _limit_set(
    subject: Subject,
    certificate: Certificate,
    has_positive_start: bool,
    equilibrium: EnclosedState | None = None,
) -> Facts:
    """All that the certificate shows about the limit set of a solution."""
    rules = {step["rule"] for step in certificate["steps"]}
    require(
        has_positive_start or not rules & NEED_A_POSITIVE_START,
        "a step assumes infection at the start",
    )
    facts = _enter_own_region(subject, certificate)
    facts.has_positive_start, facts.equilibrium = has_positive_start, equilibrium
    absorption.absorb(facts, certificate["absorption"])
    apply_steps(facts, certificate["steps"])
    return facts


def _premises(facts: Facts, certificate: Certificate, has_positive_start: bool) -> Premises:
    # Reading and writing a form puts its terms in order, and drops those that are zero.
    bounds = [facts.system.written(facts.system.form(b)) for b in certificate["region"]["bounds"]]
    return Premises(has_positive_start, facts.given, bounds, facts.rests_on_rounding)


def _require_kind(point: EnclosedState, about: str) -> None:
    system = point.system
    has_cases = any(point.sign_of(system.ring.gens[at]) != 0 for at in system.infected)
    require(has_cases == (about == "endemic"), "the state is of the other kind")


def _state_in(subject: Subject, certificate: Certificate) -> dict[str, float]:
    sizes = certificate["equilibrium"]["state"]
    return {name: float(number(sizes[name])) for name in subject.system.names}


def _about_absence(subject: Subject, about: str, certificate: Certificate) -> Conclusion:
    """The disease-free equilibrium is not stable, because the model has none."""
    point = equilibria.point_of(subject.system, certificate["equilibrium"])
    _require_kind(point, about)
    require(about == "disease_free", "only a disease-free state can be refuted as absent")
    refutations.require_no_disease_free_equilibrium(subject, point)
    name = statements.subject_text(about, bool(subject.system.infected), 0, len(subject.endemic))
    return Conclusion([name], Premises(), _state_in(subject, certificate))


def _about_equilibrium(
    subject: Subject, about: str, scope: str, verdict: str, certificate: Certificate
) -> Conclusion:
    point = equilibria.equilibrium(subject.system, certificate["equilibrium"])
    _require_kind(point, about)
    premises = statements.premises_of(about, scope)
    if "witness" in certificate:
        refutations.require_other_equilibrium(subject, point, certificate["witness"], about)
    elif verdict == "refuted":
        refutations.require_unstable(subject, point)
    else:
        found = local.stability_at(subject.system.exact, point)
        require(found == "stable", f"the equilibrium is {found}")
        if scope == "global":
            premises = _check_attraction(subject, point, certificate, about)
    return Conclusion(names_of(subject, about, point), premises, _state_in(subject, certificate))


def as_steps_see_it(stable: EnclosedState, data: State) -> EnclosedState | None:
    """The steps use rounded constants. This is the same equilibrium for those, if still stable."""
    if not stable.system.constants:
        return stable
    system = stable.system.with_rounded_constants()
    try:
        point = equilibria.equilibrium(system, data)
    except Rejected:
        return None
    return point if local.stability_at(system.exact, point) == "stable" else None


def _check_attraction(
    subject: Subject, point: EnclosedState, certificate: Certificate, about: str
) -> Premises:
    """Every solution that meets the premises tends to the point, which is locally stable."""
    system = subject.system
    has_positive_start = about == "endemic"
    is_in_region = is_within(point, list(map(system.form, certificate["region"]["bounds"])))
    # A stable equilibrium in the region attracts all starts near it, and some meet the premises.
    attractor = as_steps_see_it(point, certificate["equilibrium"]) if is_in_region else None
    facts = _limit_set(subject, certificate, has_positive_start, attractor)
    if facts.is_settled_inside:
        # Since the point is the limit of some solution, it is the one equilibrium inside.
        require(
            attractor and all(point.sign_of(bound) == 1 for bound in facts.bounds),
            "the equilibrium is not inside the region",
        )
    elif not facts.is_at_equilibrium:
        require(not facts.free, "the limit set is not shown to be one point")
        limit = [constant_of(value) for value in facts.values]
        named = [number(certificate["equilibrium"]["state"][name]) for name in system.names]
        require(limit == named, "the limit is another state")
        require(
            not any(map(facts.reduced, facts.minima)),
            "the Lyapunov function is not least at the limit",
        )
    return _premises(facts, certificate, has_positive_start)
