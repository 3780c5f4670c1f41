"""Each hypothesis of each theorem that the checker applies, broken alone.

Inequalities are proved honestly wherever they are true, so a step fails only for what it breaks.
"""

import pytest
from proof.honest_steps import (
    SIR,
    absorbed,
    absorption,
    at_most,
    before_last_step,
    entered,
    facts_of,
    linear,
    proved,
    rejected,
    settle,
    shown,
)

from compartml import parse
from compartml.api.analysis import results_of
from compartml.proof.argument import Argument
from compartml.proof.checker import equilibria, local, region
from compartml.proof.checker.absorption import absorb
from compartml.proof.checker.basics import number
from compartml.proof.checker.compound import measure_bounds
from compartml.proof.checker.conclusions import conclude
from compartml.proof.checker.facts import require_nonnegative
from compartml.proof.checker.intervals import Interval
from compartml.proof.checker.planar import divergence
from compartml.proof.checker.steps import apply_steps
from compartml.proof.persistence import move_inside, persist
from compartml.proof.points import exact_equilibrium
from compartml.proof.prover import prover_for
from compartml.proof.settling import settle_linear

SIS = "compartment I = 0.5\nI' = {}*I*(1 - I) - I\ninfected I"
SIRS = """compartment S = 0.9, I = 0.1, R
S -> I at 0.8*S*I/(1 + 5*I^2)
I -> R at 0.2*I
R -> S at 0.05*R
"""


# Inequalities


@pytest.mark.parametrize(
    ("proof", "words"),
    [
        ({"sign": 1, "above": [["-1", [0]]], "below": [["1", []]]}, "coefficient is negative"),
        ({"sign": 1, "above": [["1", [0]]], "below": [["1", []]]}, "do not add up"),
        ({"sign": -1, "above": [["1", [0]]], "below": [["1", []]]}, "do not add up"),
        ({"sign": 0, "above": [], "below": []}, "sign is not"),
    ],
)
def test_minus_x_is_not_shown_to_be_positive(proof, words):
    facts = entered("compartment X = 1\nX' = -X")
    with rejected(words):
        require_nonnegative(facts.changes[0], facts.bounds, proof, "x")


# Nagumo's theorem


@pytest.mark.parametrize(
    ("equations", "bounds", "words"),
    [
        ("X' = -X - Y\nY' = -Y", [], "a face of the region"),
        ("X' = 2 - X\nY' = -Y", [at_most("X", 1)], "a face of the region"),
        ("X' = -X/(1 - X)\nY' = -Y", [at_most("X", 1)], "divides by zero on a face"),
        ("X' = -1/X\nY' = -Y", [], "where X is zero"),
        # On X = 0 this is 1, except at the origin, where it is -1.
        ("X' = 2*Y/(X + Y) - 1\nY' = -Y", [], "where X . Y is zero"),
    ],
)
def test_nagumo(equations, bounds, words):
    with rejected(words):
        entered(f"compartment X = 0.5, Y = 0.5\n{equations}", *bounds)


# Solutions exist, and enter a bounded set


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data.update(growth=None), "exist for all time"),
        (lambda data: data["growth"].update(rate="1/2"), "bound on growth"),
        (lambda data: data["bounds"][0].update(speed="0"), "no speed"),
        (lambda data: data["bounds"][0].update(form=at_most("X", "1/2")), "an absorbing bound"),
        (lambda data: data["bounds"].clear(), "not bounded"),
        (lambda data: data["divisors"].clear(), "not shown to stay away from zero"),
        (lambda data: data["divisors"][0].update(least="2"), "not shown to stay away from zero"),
        (lambda data: data["divisors"][0].update(least="0"), "may vanish"),
    ],
)
def test_absorption(change, words):
    facts = entered("compartment X = 1\nX' = 1/(1 + X) - X/2")
    data = absorption(facts)
    absorb(facts.copy(), data)
    change(data)
    with rejected(words):
        absorb(facts, data)


@pytest.mark.parametrize(
    ("equation", "words"),
    # As 0/0 is 0, a run stays at X = 5 in the first, and at X = 0 in the second.
    [("-X*(5 - X)/(5 - X)", "may meet a state"), ("X/X - X", "may stay at zero")],
)
def test_a_denominator_that_cancels_still_counts(equation, words):
    with rejected(words):
        absorbed(f"compartment X = 1\nX' = {equation}")


# Decay


def test_linear():
    apply_steps(absorbed(SIR), [linear([{"S": "1", "I": "1", "1": "-1"}], [["-1"]])])
    with rejected("do not obey"):
        apply_steps(absorbed(SIR), [linear([{"S": "1", "1": "-1"}], [["-1"]])])
    with rejected("not stable"):
        apply_steps(entered("compartment X = 1\nX' = X"), [linear([{"X": "1"}], [["1"]])])


def comparison(facts, forms, matrix):
    z = list(map(facts.form, forms))
    least = [facts.ratio(sum(f * number(a) for f, a in zip(z, r, strict=True))) for r in matrix]
    proofs = [shown(facts.derivative(f) - x, facts.bounds) for f, x in zip(z, least, strict=True)]
    apply_steps(facts, [linear(forms, matrix) | {"rule": "comparison", "proofs": proofs}])


def test_comparison():
    comparison(absorbed(SIR), [at_most("S", 1)], [["-1"]])
    with rejected("a comparison"):
        comparison(absorbed(SIR), [at_most("S", "1/8")], [["-1"]])
    with rejected("not stable"):
        comparison(absorbed("compartment X = 1\nX' = X*(1 - X)"), [{"X": "-1"}], [["1"]])
    # The inequalities hold, yet Y tends to 2.
    facts = absorbed("compartment X = 1, Y = 1\nX' = 1 - X\nY' = 2 - Y")
    with rejected("not cooperative"):
        forms = [at_most("X", 2), at_most("Y", 1)]
        comparison(facts, forms, [["-1", "0"], ["-1", "-1"]])


def lyapunov(facts, weights, rate):
    pairs = zip(facts.system.infected, weights, strict=True)
    L = sum(facts.values[at] * number(weight) for at, weight in pairs)
    proof = shown(-facts.derivative(L) - facts.ratio(L * number(rate)), facts.bounds)
    apply_steps(facts, [{"rule": "lyapunov", "weights": weights, "rate": rate, "proof": proof}])


def test_lyapunov():
    lyapunov(absorbed(SIS.format(0.5), at_most("I", 1)), ["1"], "1/4")
    endemic = absorbed(SIS.format(2), at_most("I", 1))
    with rejected("weight is not positive"):
        lyapunov(endemic.copy(), ["0"], "1")
    with rejected("the Lyapunov function"):
        lyapunov(endemic.copy(), ["1"], "1/4")
    with rejected("rate is not positive"):
        lyapunov(endemic.copy(), ["1"], "-1")


# Sublinear systems

A, B = {"A": "1"}, {"B": "1"}
LARVAE = "compartment A = 1, B = 1\nA' = 2*B - A - A^2\nB' = A - B"


@pytest.mark.parametrize(
    ("equations", "forms", "levels", "words"),
    [
        ("A' = 2*B - A - A^2\nB' = A - B", [A], ["1"], "depend on other"),
        ("A' = 2*B - A - A^2\nB' = A - B", [A, A], ["1", "1"], "overlap"),
        ("A' = A*(1 - A)\nB' = -B", [{"A": "1", "1": "1"}], ["2"], "not a total"),
        ("A' = 2*B - A - A^2\nB' = A - B", [A, B], ["0", "0"], "not inside"),
        ("A' = 2*B - A - A^2\nB' = A - B", [A, B], ["2", "2"], "no equilibrium"),
        # At A = 0 a run has 0/0.
        ("A' = 2*B/(A + B) - A\nB' = A - B", [A, B], ["1", "1"], "may divide by zero"),
        # Two competitors, of which either can win.
        ("A' = A*(3 - A - 2*B)\nB' = B*(3 - B - 2*A)", [A, B], ["1", "1"], "cooperation"),
        # An Allee effect: below 1/2 the population dies out.
        ("A' = A*(2*A - 1)*(1 - A)\nB' = -B", [A], ["1"], "saturation"),
        # From A = 0, B = 1 both tend to zero.
        ("A' = A - A^2*(1 + 1/(1 + B))\nB' = A - 2*B/3", [A, B], ["2/3", "1"], "may stay empty"),
        ("A' = A*(1 - A)\nB' = A - B", [A, B], ["1", "1"], "may stay empty"),
    ],
)
def test_sublinear(equations, forms, levels, words):
    facts = entered(f"compartment A = 1, B = 1\n{equations}")
    with rejected(words):
        settle(facts, forms, levels)


def test_sublinear_needs_saturation():
    # The weights of the conserved total are not simple, so it is left in the equations.
    facts = entered("compartment A = 1, B = 1\nA' = 1009*(B - A)\nB' = 997*(A - B)")
    with rejected("nothing saturates"):
        settle(facts, [A, B], ["1", "1"])


def test_sublinear_needs_the_solution_itself():
    facts = absorbed("compartment A = 1, B = 1\nA' = A*(1 - A - B)\nB' = -B")
    apply_steps(facts, [linear([B], [["-1"]])])
    with rejected("only in the limit"):
        settle(facts, [A], ["1"])


def test_the_premise_of_a_sublinear_step_is_read_from_the_totals_and_not_their_spelling():
    assert settle(entered(LARVAE), [A, B], ["1", "1"]).given == [["A", "B"]]
    facts = absorbed("compartment A = 1, B = 1\nA' = A*(1 - A)\nB' = 1 - B")
    assert settle(facts, [{"A": "1", "B": "0"}], ["1"]).given == [["A"]]


# Persistence

SETTLES = [linear([{"S": "1", "1": "-1"}], [["-1"]])]


@pytest.mark.parametrize(
    ("text", "steps", "weight", "words"),
    [
        (SIR + "S -> I at S/10", SETTLES, "1", "imported"),
        (SIR, [], "1", "not shown to settle"),
        (SIR.replace("4*", "0.5*"), SETTLES, "1", "does not repel"),
        (SIR.replace("4*", "0.5*"), SETTLES, "-1", "weight is not positive"),
    ],
)
def test_persistence(text, steps, weight, words):
    with rejected(words):
        apply_steps(absorbed(text), [{"rule": "persistence", "steps": steps, "weights": [weight]}])


def test_persistence_needs_a_start_with_infection():
    prover, certificate = proved(SIR.replace("4*", "0.5*"))
    certificate["steps"].insert(0, {"rule": "persistence", "steps": SETTLES, "weights": ["1"]})
    with rejected("assumes infection at the start"):
        conclude(prover.subject, "disease_free", "global", "proved", certificate)


@pytest.mark.parametrize(
    ("by", "size", "words"),
    [([], "1", "a push off a face"), ([], "0", "no size"), ([1], "1/2", "persistence is not")],
)
def test_interior(by, size, words):
    facts = absorbed(SIR)
    bound = facts.bounds[1]
    least = facts.ratio(bound ** len(by) * number(size))
    proof = shown(facts.derivative(bound) - least, [*facts.bounds, -bound])
    push = {"bound": 1, "by": by, "size": size, "proof": proof}
    with rejected(words):
        apply_steps(facts, [{"rule": "interior", "pushes": [push]}])


# Goh-Volterra functions


def volterra(**changes):
    """For SIR, whose endemic state is S = 1/4, I = 3/4: -V' = (u - 1) + (1/u - 1), u = 4 S."""
    return {
        "rule": "volterra",
        "forms": [{"S": "1"}, {"I": "1"}],
        "levels": ["1/4", "3/4"],
        "logs": [["1", 0], ["1", 1]],
        "means": [["1", [1, 0]], ["1", [-1, 0]]],
        "quadratics": [],
        "squares": [],
    } | changes


def test_volterra():
    facts = absorbed(SIR)
    apply_steps(facts, [volterra()])
    assert [str(value) for value in facts.values] == ["1/4", "3/4"]
    opposite = volterra(logs=[["-1", 0], ["-1", 1]], means=[["-1", [1, 0]], ["-1", [-1, 0]]])
    with rejected("not positive"):
        apply_steps(absorbed(SIR), [opposite])
    with rejected("not the given sum"):
        apply_steps(absorbed(SIR), [volterra(levels=["1/4", "1/2"])])
    limit = absorbed(SIR)
    comparison(limit, [at_most("S", 1)], [["-1"]])
    with rejected("may touch the boundary"):
        apply_steps(limit, [volterra()])


def test_volterra_needs_a_geometric_mean_of_one():
    # V = X - log X has -V' = X - 1, which has either sign.
    facts = entered("compartment X = 1\nX' = -X")
    step = volterra(forms=[{"X": "1"}], levels=["1"], logs=[["1", 0]], means=[["1", [1]]])
    with rejected("geometric mean"):
        apply_steps(facts, [step])


def test_volterra_needs_positive_monomials():
    # V = (X - 1)^2/2 has -V' = (X - 1)^2/X.
    facts = entered("compartment X = 1\nX' = 1 - X")
    means = [["1", [1]], ["1", [-1]]]
    step = volterra(forms=[{"X": "1"}], levels=["1"], logs=[], quadratics=[["1", 0]], means=means)
    with rejected("may vanish"):
        apply_steps(facts, [step])


def test_volterra_needs_the_solution_to_leave_a_face_under_a_logarithm():
    # X = 1 is a positive start that stays there, with V infinite.
    step = volterra(
        forms=[at_most("X", 1)], levels=["1/2"], logs=[["1", 0]], means=[], squares=[["1", 0]]
    )
    with rejected("logarithm is infinite"):
        apply_steps(
            absorbed("compartment X = 0.3\nX' = (1 - X)*(0.5 - X)", at_most("X", 1)), [step]
        )


def test_a_proof_must_end_where_its_volterra_function_is_least():
    # Z is constant in the limit, so any function of it may be added to V there.
    text = SIR + "compartment Z = 1\nZ' = 1 - Z"
    prover, certificate = proved(text)
    facts = prover.facts.copy()
    region.enter_region(facts, certificate["region"])
    absorb(facts, certificate["absorption"])
    argument = Argument(facts, [])
    settle_linear(argument)
    persist(argument, prover.subject.disease_free)
    move_inside(argument)
    honest = volterra(
        forms=[{"S": "1"}, {"I": "1"}, {"Z": "1"}],
        levels=["1/4", "3/4", "1"],
        means=[["1", [1, 0, 0]], ["1", [-1, 0, 0]]],
        quadratics=[["1", 2]],
    )
    certificate["steps"] = [*argument.steps, honest]
    conclude(prover.subject, "endemic", "global", "proved", certificate)
    honest["levels"][2] = "2"
    with rejected("not least"):
        conclude(prover.subject, "endemic", "global", "proved", certificate)


# One equilibrium inside, and no cycles

REDUCED = ("dengue_vertical_reduced", "endemic")


@pytest.mark.parametrize("text", [SIRS, REDUCED], ids=["planar", "compound"])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda facts: setattr(facts, "has_infection", False), "persistent system"),
        (lambda facts: facts.minima.append(facts.bounds[0]), "persistent system"),
        (lambda facts: facts.zeros.append(facts.bounds[0] ** 2 - 1), "confined to a surface"),
        (lambda facts: facts.positive.remove(facts.bounds[0]), "touch the boundary"),
        (lambda facts: setattr(facts, "is_settled_inside", True), "ends the proof"),
    ],
)
def test_the_limit_set_must_be_inside(text, change, words):
    facts, step = before_last_step(text)
    change(facts)
    with rejected(words):
        apply_steps(facts, [step])


def test_each_criterion_needs_its_dimension():
    (plane, planar), (space, compound) = map(before_last_step, (SIRS, REDUCED))
    with rejected("one or two dimensions"):
        apply_steps(space, [planar])
    with rejected("three dimensions"):
        apply_steps(plane, [compound])


def dulac(facts, factors):
    """With every other hypothesis on the limit set granted."""
    facts.has_infection, facts.positive = True, list(facts.bounds)
    proof = shown(-divergence(facts, list(map(facts.form, factors))), facts.bounds)
    apply_steps(facts, [{"rule": "planar", "factors": factors, "proof": proof}])


@pytest.mark.parametrize(
    ("equations", "factors", "words"),
    [
        # Predators and prey, on closed orbits.
        ("A' = A*(1 - B)\nB' = B*(A - 1)", [A, B], "divergence is zero"),
        ("A' = A*(1 - B)\nB' = B*(A - 1)", [at_most("A", 1)], "not positive inside"),
        # The Brusselator, with its limit cycle.
        ("A' = 1 + A^2*B - 4*A\nB' = 3*A - A^2*B", [], "the divergence"),
        # No cycle, but three equilibria.
        ("A' = A*(1 - A)*(2 - A)*(3 - A)\nB' = 9*B*(1 - B)", None, "unique"),
    ],
)
def test_planar(equations, factors, words):
    facts = entered(f"compartment A = 1, B = 1\n{equations}")
    if factors is None:
        facts.equate(facts.values[1] - 1)
        facts.propagate()
    with rejected(words):
        dulac(facts, factors or [])


def test_compound():
    facts, step = before_last_step(REDUCED)
    with rejected("sign of an entry"):
        apply_steps(facts.copy(), [step | {"signs": [-sign for sign in step["signs"]]}])
    with rejected("ratio"):
        apply_steps(facts.copy(), [step | {"ratio": step["ratio"][::-1]}])
    bounds = measure_bounds(facts, step["alone"], step["above"], step["below"], step["signs"])
    for margin, words in (("-100", "margin"), ("100", "Lozinskii measure")):
        proofs = step["proofs"][:6] + [shown(-b - number(margin), facts.bounds) for b in bounds]
        with rejected(words):
            apply_steps(facts.copy(), [step | {"margin": margin, "proofs": proofs}])


# Equilibria


def exactly(**sizes):
    return {"state": {name: str(size) for name, size in sizes.items()}, "radius": "0"}


@pytest.mark.parametrize(
    ("text", "state", "words"),
    [
        (SIR, exactly(S=1, I=1), "not an equilibrium"),
        (SIS.format(0.5), exactly(I=-1), "negative size"),
        (SIRS, exactly(S=2, I=0, R=0), "lacks the model's totals"),
        ("compartment X = 1\nX' = (1 - X)*(1 - X)/(1 - X)", exactly(X=1), "divides by zero"),
    ],
)
def test_an_exact_equilibrium(text, state, words):
    with rejected(words):
        equilibria.equilibrium(facts_of(text).system, state)


def test_krawczyk():
    facts = facts_of("compartment X = 1, Y\nX' = 2 - X^2 - Y\nY' = -Y")
    box = exact_equilibrium(facts, [2**0.5, 0.0])
    with rejected("not shown to hold"):
        equilibria.equilibrium(facts.system, box | {"state": {"X": "1.4142", "Y": "0"}})
    with rejected("not shown to hold"):
        equilibria.equilibrium(facts.system, box | {"inverse": [["0"]]})
    with rejected("wide"):
        equilibria.equilibrium(
            facts.system, box | {"radius": "1/10", "state": {"X": "1.4", "Y": "0"}}
        )
    with rejected("empty compartment fills"):
        equilibria.equilibrium(
            facts_of("compartment X = 1, Y\nX' = 2 - X^2 - Y\nY' = X - Y").system, box
        )


@pytest.mark.parametrize(
    ("matrix", "verdict"),
    [
        ([[-1, 5], [-5, -1]], "stable"),
        ([[0, 1], [-1, 0]], "undecided"),
        # x^3 + x^2 + x + 2 has positive coefficients, and two roots to the right.
        ([[0, 1, 0], [0, 0, 1], [-2, -1, -1]], "unstable"),
        ([[-1, 2], [2, -1]], "unstable"),
    ],
)
def test_routh_hurwitz(matrix, verdict):
    entries = [[Interval.of(number(entry)) for entry in row] for row in matrix]
    assert local.stability(local.blocks_of(entries)) == verdict


def test_attraction_needs_one_point_and_local_stability():
    prover, certificate = proved(SIR.replace("4*", "0.5*"))
    with rejected("not shown to be one point"):
        conclude(prover.subject, "disease_free", "global", "proved", certificate | {"steps": []})
    with rejected("is unstable"):
        conclude(proved(SIR)[0].subject, "disease_free", "global", "proved", certificate)


@pytest.mark.parametrize(
    ("text", "about", "stable_outside", "words"),
    [
        (
            "compartment S = 1, I = 0.1\n-> S at (1 - S)*(10 - S)*(11 - S)\n-> I at S*I/20\n"
            "region S <= 2",
            "disease_free",
            exactly(S=11, I=0),
            "the limit is another state",
        ),
        (
            "compartment I = 0.1\n-> I at I + I*(1 - 2*I^2)*(10 - I)*(11 - I)\nregion I <= 1",
            "endemic",
            exactly(I=11),
            "the equilibrium is not inside the region",
        ),
    ],
    ids=["one point", "no cycles"],
)
def test_attraction_inside_a_region_says_nothing_of_a_stable_state_outside(
    text, about, stable_outside, words
):
    prover, certificate = proved(text + "\nI -> at I\ninfected I")
    conclude(prover.subject, about, "global", "proved", certificate)
    certificate["equilibrium"] = stable_outside
    with rejected(words):
        conclude(prover.subject, about, "global", "proved", certificate)


def test_the_state_must_be_of_the_kind_that_is_named():
    prover, certificate = proved(SIRS)
    certificate["equilibrium"] = prover.free_point
    with rejected("of the other kind"):
        conclude(prover.subject, "endemic", "global", "proved", certificate)


# Refutations


@pytest.mark.parametrize(
    ("witness", "words"),
    [
        (exactly(I="1/2"), "not an equilibrium"),
        (exactly(I=0), "the same state"),
        (exactly(I=3), "outside the meaningful region"),
    ],
)
def test_another_equilibrium(witness, words):
    # The rate vanishes at I = 3, where both its brackets are negative.
    text = "compartment I = 0.01\nI' = 0.05*(2 - I)*(1 - I)*I*0.9 - 0.09*I - 0.01*I*(3 - I)"
    certificate = {"equilibrium": exactly(I=0), "witness": witness}
    with rejected(words):
        conclude(proved(text)[0].subject, "disease_free", "global", "refuted", certificate)


def test_the_disease_free_state_does_not_refute_the_endemic_one():
    certificate = {"equilibrium": exactly(S="1/4", I="3/4"), "witness": exactly(S=1, I=0)}
    with rejected("may attract no positive solution"):
        conclude(proved(SIR)[0].subject, "endemic", "global", "refuted", certificate)


def test_the_state_without_hosts_is_not_the_disease_free_state():
    text = "compartment S = 1, I = 0.1\nS' = S*(1 - S) - S*I/10\nI' = S*I/10 - I"
    subject = prover_for(results_of(parse(text).analyze())).subject
    with rejected("not the one that the statement names"):
        conclude(subject, "disease_free", "local", "refuted", {"equilibrium": exactly(S=0, I=0)})


@pytest.mark.parametrize(
    ("state", "words"), [(exactly(S=1, I=0), "at rest"), (exactly(S=2, I=0), "not ruled out")]
)
def test_a_state_that_moves(state, words):
    subject = proved(SIR.replace("4*", "0.5*"))[0].subject
    with rejected(words):
        conclude(subject, "disease_free", "local", "refuted", {"equilibrium": state, "moves": True})


@pytest.mark.parametrize(
    ("equations", "witness", "words"),
    [
        ("X' = -X\nY' = -Y", exactly(X=1, Y=1), "not on a face"),
        ("X' = Y - X\nY' = -Y", exactly(X=0, Y=-1), "not on a face"),
        ("X' = Y - X\nY' = -Y", exactly(X=0, Y=1), "does not fall"),
        ("X' = 1 - Y - X\nY' = -Y\nregion Y <= 1", exactly(X=0, Y=2), "meaningful region"),
        ("X' = -X - Y/Y\nY' = -Y", exactly(X=0, Y=0), "divides by zero"),
    ],
)
def test_a_compartment_that_falls(equations, witness, words):
    subject = prover_for(
        results_of(parse(f"compartment X = 1, Y = 1\n{equations}").analyze())
    ).subject
    with rejected(words):
        conclude(subject, "solutions", "positive", "refuted", {"witness": witness, "falls": "X"})


def test_an_empty_region_is_not_a_bounded_one():
    prover = prover_for(results_of(parse("compartment X = 1\nX' = 1 + X").analyze()))
    X = prover.system.ring.gens[0]
    certificate = {"region": prover.regions.invariant([-1 - X]).proof}
    with rejected("holds neither"):
        conclude(prover.subject, "solutions", "bounded", "proved", certificate)
