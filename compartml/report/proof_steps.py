"""Tells each step of a global proof in words and formulas.

A step's inequalities refer to what is known before it. So the steps are checked again as they are
told, and each function here gets the `facts` that its step starts from.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker import sublinear
from compartml.proof.checker.basics import Poly, constant_of, number, weighted_sum
from compartml.proof.checker.certificate import (
    BarrierStep,
    ComparisonStep,
    InteriorStep,
    LinearStep,
    LyapunovStep,
    MajorantStep,
    PersistenceStep,
    RepulsionStep,
    Step,
    SublinearStep,
)
from compartml.proof.checker.decay import infected_names, weighted_growth
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.persistence import jacobian_of
from compartml.proof.checker.steps import apply_steps
from compartml.report.proof_cycles import tell_compound, tell_planar
from compartml.report.proof_formulas import Spelt
from compartml.report.proof_identities import (
    Identities,
    derivative_of,
    derivatives_written_out,
    form_of,
)
from compartml.report.proof_scaled_volterra import tell_scaled_volterra
from compartml.report.proof_volterra import tell_volterra
from compartml.report.proof_writing import (
    ProofWriter,
    bracketed,
    equation,
    primed,
    product,
    quotient,
    spelt,
    symbol,
    total,
)

# With more linear equations than this, only their outcome is given.
_MOST_EQUATIONS = 10


def tell_steps(writer: ProofWriter, facts: Facts, steps: Sequence[Step]) -> None:
    """Adds what the steps show to `facts`, but for a step that ends the proof by itself."""
    for step in steps:
        writer.begin_step()
        if step["rule"] == "planar":
            tell_planar(writer, facts, step)
        elif step["rule"] == "compound":
            tell_compound(writer, facts, step)
        elif step["rule"] == "scaled_volterra":
            tell_scaled_volterra(writer, facts, step)
        else:
            known = len(facts.equations) + _tell_step(writer, facts, step)
            apply_steps(facts, [step])
            tell_deductions(writer, facts.equations[known:])


def tell_deductions(writer: ProofWriter, equations: Sequence[Poly]) -> None:
    if equations:
        writer.say(
            "What vanishes along a whole orbit has the derivative zero there. With the equations "
            "of the model, that gives in turn {}.",
            [writer.relation(form, is_equation=True) for form in equations],
        )


def _tell_step(writer: ProofWriter, facts: Facts, step: Step) -> int:
    """Returns the number of equations that the telling has stated."""
    if step["rule"] == "linear":
        _tell_linear(writer, facts, step)
        return len(step["forms"])
    if step["rule"] == "sublinear":
        _tell_sublinear(writer, facts, step)
        return len(step["forms"])
    if step["rule"] == "lyapunov" or step["rule"] == "majorant":
        return _tell_decay(writer, facts, step)
    if step["rule"] == "comparison":
        _tell_comparison(writer, facts, step)
    elif step["rule"] == "barrier":
        _tell_barrier(writer, facts, step)
    elif step["rule"] == "persistence" or step["rule"] == "repulsion":
        _tell_persistence(writer, facts, step)
    elif step["rule"] == "interior":
        _tell_interior(writer, facts, step)
    elif step["rule"] == "volterra":
        tell_volterra(writer, facts, step)
    return 0


def _combination(writer: ProofWriter, amounts: Sequence[str], parts: Sequence[Spelt]) -> Spelt:
    pairs = zip(amounts, parts, strict=True)
    return total(
        [writer.term(amount, [bracketed(part)]) for amount, part in pairs if number(amount)]
    )


def _less(
    left: Spelt, writer: ProofWriter, amounts: Sequence[str], parts: Sequence[Spelt]
) -> Spelt:
    """`left`, less a combination of the parts."""
    pairs = ((number(amount), part) for amount, part in zip(amounts, parts, strict=True))
    terms = [writer.term(-amount, [bracketed(part)]) for amount, part in pairs if amount]
    return total([(False, left), *terms])


def _tell_linear(writer: ProofWriter, facts: Facts, step: LinearStep) -> None:
    forms = list(map(facts.form, step["forms"]))
    limits = [writer.relation(form, is_equation=True) for form in forms]
    outcome = (
        "linear, and every eigenvalue has a negative real part. So the only solution that is "
        "bounded for all time has {}."
    )
    if len(forms) > _MOST_EQUATIONS:
        writer.say(f"The equations that are left are {outcome}", limits)
    else:
        equations = []
        for form, row in zip(forms, step["matrix"], strict=True):
            right = writer.terms(weighted_sum(list(map(number, row)), forms))
            equations.append(equation(derivative_of(writer, facts, form), right))
        writer.say(f"On the limit set {{}}. This is {outcome}", equations, limits)


def _tell_comparison(writer: ProofWriter, facts: Facts, step: ComparisonStep) -> None:
    forms = list(map(facts.form, step["forms"]))
    identities, shown = Identities(writer, facts, facts.bounds), []
    for form, row, proof in zip(forms, step["matrix"], step["proofs"], strict=True):
        left = _less(derivative_of(writer, facts, form), writer, row, list(map(writer.poly, forms)))
        shown += identities.of(left, proof)
    kind = "equation" if len(forms) == 1 else "and cooperative system"
    writer.say(
        f"Next, {{}}, where no term on the right is negative. By comparison with a stable, linear "
        f"{kind}, {{}} on the limit set.",
        shown,
        list(map(writer.relation, forms)),
    )


def _tell_barrier(writer: ProofWriter, facts: Facts, step: BarrierStep) -> None:
    bound = facts.form(step["form"])
    sign = "negative" if bound.LC < 0 else "positive"
    writer.say(
        f"On the limit set {{}}. This derivative is {sign} unless {{}}, so that bound holds there.",
        derivatives_written_out(writer, facts, bound),
        writer.relation(bound),
    )


def _tell_decay(writer: ProofWriter, facts: Facts, step: LyapunovStep | MajorantStep) -> int:
    names = step.get("compartments", infected_names(facts))
    sizes, L = list(map(symbol, names)), symbol(writer.name("L", "W", "Q", "Lambda"))
    function = equation(
        L, [writer.term(w, [x]) for w, x in zip(step["weights"], sizes, strict=True)]
    )
    identities = Identities(writer, facts, facts.bounds)
    if step["rule"] == "lyapunov":
        left = _less(spelt("-{}", primed(L)), writer, [step["rate"]], [L])
        shown = identities.of(left, step["proof"])
        writer.say("Take the Lyapunov function {}. On the limit set {}.", function, shown)
        decay = spelt("{} <= -{}", primed(L), writer.term(step["rate"], [L])[1])
        writer.say("No term on the right is negative there, so {}.", decay)
    else:
        for size, row, proof in zip(sizes, step["matrix"], step["proofs"], strict=True):
            left = spelt("{} - {}", _combination(writer, row, sizes), primed(size))
            writer.say("On the limit set {}.", identities.of(left, proof))
        matrix = [list(map(number, row)) for row in step["matrix"]]
        growth = weighted_growth(list(map(number, step["weights"])), matrix)
        decay = spelt("{} <= {}", primed(L), _combination(writer, list(map(str, growth)), sizes))
        writer.say(
            "No term on the right is negative there. So the Lyapunov function {} has {}.",
            function,
            decay,
        )
    writer.say(
        "Backwards in time a positive {} would grow without bound, which it cannot on a compact "
        "set. So {} on the limit set.",
        L,
        spelt(" = ".join(["{}"] * len(sizes)) + " = 0", *sizes),
    )
    return sum(bool(facts.values[facts.system.names.index(name)]) for name in names)


def _tell_sublinear(writer: ProofWriter, facts: Facts, step: SublinearStep) -> None:
    forms = list(map(facts.form, step["forms"]))
    heads, changes, bounds = sublinear.subsystem(facts, forms)
    variables, definitions = list(writer.sizes), []
    for count, (head, form) in enumerate(zip(heads, forms, strict=True), start=1):
        if not form.is_generator:
            variables[head] = symbol(f"{writer.name('T', 'Z', 'zeta')}{count}")
            definitions.append(spelt("{} = {}", variables[head], writer.poly(form)))
    if definitions:
        writer.say("Write {}.", definitions)
    equations = []
    for head, change in zip(heads, changes, strict=True):
        above, below = (p.quo_ground(change.denom.LC) for p in (change.numer, change.denom))
        right = quotient(writer.poly(above, variables), writer.poly(below, variables))
        equations.append(spelt("{} = {}", primed(variables[head]), right))
    writer.say("These equations read nothing else: {}.", equations)

    h, x = symbol(writer.name("h", "f", "phi")), symbol(writer.name("x", "y", "z", "s", "xi"))
    identities, shown = Identities(writer, facts, bounds, variables), []
    for count, proof in enumerate(step["proofs"][-len(heads) :], start=1):
        shown += identities.of(symbol(f"{writer.name('s', 'sigma', 'omega')}{count}"), proof)
    levels = [form - number(level) for form, level in zip(forms, step["levels"], strict=True)]
    writer.say(
        "Call them {}. No total slows another, and each one leads to the filling of all. They also "
        "saturate, since the entries of {} are {}. Such a cooperative, sublinear system tends to "
        "its positive equilibrium unless it is empty, so {} on the limit set.",
        spelt("{} = {}({})", primed(x), h, x),
        spelt("{}({}) - D{}({})*{}", h, x, h, x, x),
        shown,
        [writer.relation(level, is_equation=True) for level in levels],
    )


def _tell_persistence(
    writer: ProofWriter, facts: Facts, step: PersistenceStep | RepulsionStep
) -> None:
    names = step["compartments"] if step["rule"] == "repulsion" else infected_names(facts)
    group, sizes = list(map(facts.system.names.index, names)), list(map(symbol, names))
    face = facts.copy()
    face.holds_for_solution = False
    face.clear(group)
    apply_steps(face, step["steps"])
    state = list(map(constant_of, face.values))
    others = [
        spelt("{} = {}", size, writer.number(state[at]))
        for at, size in enumerate(writer.sizes)
        if at not in group
    ]
    growth = weighted_growth(list(map(number, step["weights"])), jacobian_of(facts, group, state))
    P = symbol(writer.name("P", "Pi", "Y"))
    writer.say(
        "The set where {} is invariant. The only state of it that can lie in the limit set has {}.",
        spelt(" = ".join(["{}"] * len(sizes)) + " = 0", *sizes),
        others or spelt("{} = 0", sizes[0]),
    )
    writer.say(
        "Near that state {} grows, since to first order {}. By the lemma of Butler and McGehee, {} "
        "on the whole limit set.",
        spelt("{} = {}", P, _combination(writer, step["weights"], sizes)),
        spelt("{} = {}", primed(P), _combination(writer, list(map(str, growth)), sizes)),
        spelt("{} > 0", P),
    )


def _tell_interior(writer: ProofWriter, facts: Facts, step: InteriorStep) -> None:
    def factor(at: int) -> Spelt:
        return bracketed(form_of(writer, facts, facts.bounds[at]))

    never = [factor(push["bound"]) for push in step["pushes"] if not push["by"]]
    forced = [
        spelt(
            "{} = 0 {} {} = 0",
            factor(push["bound"]),
            Spelt("=>", r"\Rightarrow"),
            product(map(factor, push["by"])),
        )
        for push in step["pushes"]
        if push["by"]
    ]
    writer.say(
        "Where a whole orbit touches a face of the region, it has no speed away from that face."
    )
    if never:
        writer.say("That is impossible for {}, which would be rising at zero.", never)
    if forced:
        writer.say("Otherwise whatever feeds that face must vanish too: {}.", forced)
    after = facts.copy()
    apply_steps(after, [step])
    positive = [factor(at) for at, bound in enumerate(facts.bounds) if bound in after.positive]
    writer.say("Infection persists, so on the limit set {} must be positive.", positive)
