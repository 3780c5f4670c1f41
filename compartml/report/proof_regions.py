"""Tells why a region is invariant, and why every solution comes to a bounded set."""

from __future__ import annotations

from compartml.proof.checker.absorption import divisors
from compartml.proof.checker.basics import direction, never_vanishes
from compartml.proof.checker.certificate import Absorption, Growth, InvariantRegion
from compartml.proof.checker.facts import Facts
from compartml.report.proof_identities import Identities, derivatives_written_out, form_of
from compartml.report.proof_writing import ProofWriter, spelt

# A stratified model conserves one total for each group, and a few show the pattern.
_MOST_TOTALS_SHOWN = 4


def tell_region(
    writer: ProofWriter, before: Facts, region: InvariantRegion, with_sizes: bool
) -> None:
    """`with_sizes` adds the faces on which a compartment is empty, as positivity needs."""
    facts, system = before.copy(), before.system
    further = list(map(system.form, region["bounds"]))
    conditions = list(map(writer.relation, further))
    for total, level in list(zip(system.totals, system.levels, strict=True))[:_MOST_TOTALS_SHOWN]:
        conditions.append(writer.relation(total - level, is_equation=True))
    conditions = list(dict.fromkeys(conditions))
    if conditions:
        rest = ", with the other conserved totals" * (len(system.totals) > _MOST_TOTALS_SHOWN)
        writer.say(f"Take the region where no size is negative and {{}}{rest}.", conditions)
    else:
        writer.say("Take the region where no size is negative.")

    for bound in [*facts.values, *map(facts.reduced, further)]:
        facts.add_bound(bound)
    sizes = set(map(direction, facts.values))
    if not with_sizes and sizes.issuperset(facts.bounds):
        writer.say("No solution leaves it, since no compartment falls while it is empty.")
        return
    if not with_sizes:
        writer.say("No compartment falls while it is empty.")
    for at, (bound, proof) in enumerate(zip(facts.bounds, region["faces"], strict=True)):
        if bound in sizes and not with_sizes:
            continue
        if bound in facts.values:
            face = spelt("{} = 0", form_of(writer, facts, bound))
        else:
            face = writer.relation(bound, is_equation=True)
        identities = Identities(writer, facts, [*facts.bounds, -bound])
        writer.say("Where {}, {}.", face, identities.on_face(at, proof))
    writer.say(
        "No factor on the right is negative in the region. So the flow crosses no face outwards, "
        "and by Nagumo's theorem no solution leaves the region."
    )


def tell_absorption(writer: ProofWriter, facts: Facts, absorption: Absorption) -> None:
    writer.begin_step()
    if absorption["bounds"] and absorption["growth"]:
        _tell_growth(writer, facts, absorption["growth"])
    for step in absorption["bounds"]:
        bound = facts.form(step["form"])
        sign = "below a negative" if bound.LC < 0 else "above a positive"
        if "per_capita" in step:
            why = "the population grows in proportion to its size. It does not start empty, so"
        else:
            why = f"this derivative is {sign} constant. So"
        writer.say(
            f"Now {{}}. While {{}}, {why} from some time on {{}}.",
            derivatives_written_out(writer, facts, bound),
            writer.relation(-bound),
            writer.relation(bound),
        )
    below = [writer.poly(divisor) for divisor in divisors(facts) if not never_vanishes(divisor)]
    smooth = ", on which {} cannot come near zero" if below else ""
    writer.say(
        f"Every solution thus ends up in a bounded set{smooth}. Its limit set, the states that it "
        "keeps returning to, is then compact and made of whole orbits.",
        *([below] if below else []),
    )


def _tell_growth(writer: ProofWriter, facts: Facts, growth: Growth) -> None:
    system = facts.system
    total = system.form(growth["total"]) if "total" in growth else system.grand_total
    writer.say(
        "The total {} grows at most exponentially, so solutions exist for all time.",
        writer.poly(total),
    )
