"""As test_hypotheses.py, for the steps that handle weights, faces, exp and irrational states."""

import copy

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
from proof.reach_models import EQUATIONS, spec_of

from compartml.proof.checker import equilibria
from compartml.proof.checker.absorption import absorb
from compartml.proof.checker.basics import number, weighted_sum
from compartml.proof.checker.compound import measure_bounds
from compartml.proof.checker.conclusions import conclude
from compartml.proof.checker.steps import apply_steps
from compartml.proof.points import exact_equilibrium


def honest(facts, form, least, bounds):
    """A proof that form' >= least with every damping factor at 1, if that is true."""
    return shown(facts.derivative(form) - facts.ratio(least), bounds)


def reach(name):
    return spec_of(EQUATIONS[name])


# Weighted totals and floors


@pytest.mark.parametrize(
    "total", [{"X": "1"}, {"X": "1", "Y": "-1"}, {"X": "1", "Y": "1", "1": "-9"}]
)
def test_the_total_that_grows_slowly_must_hold_every_compartment(total):
    facts = entered("compartment X = 1, Y = 1\nX' = 1 - X*Y - X\nY' = 1 - Y")
    data = absorption(facts)
    form = facts.form(total)
    proof = honest(facts, -form, -(form + 1) * 10, facts.bounds)
    with rejected("leaves a compartment out"):
        absorb(facts, data | {"growth": {"rate": "10", "total": total, "proof": proof}})


def floor(facts, form, bounds):
    bound = facts.form(form)
    least = (bound - bound.coeff(1)) / 100
    proof = honest(facts, bound, least, [*bounds, -bound])
    return {"form": form, "speed": "1/100", "proof": proof, "per_capita": True}


def test_a_floor_by_regrowth():
    facts = entered("compartment X = 1, Y = 1\nX' = X*(1 - X)\nY' = Y*(3 - X - Y)")
    data, at_all_times = absorption(facts), list(facts.bounds)
    later = facts.copy()
    absorb(later, data)

    def with_floor(form, bounds):
        trial = facts.copy()
        absorb(trial, data | {"bounds": [*data["bounds"], floor(facts, form, bounds)]})
        return trial

    assert with_floor({"X": "1", "1": "-1/2"}, at_all_times).given == [["X"]]
    with rejected("no floor under a population"):
        with_floor({"X": "1"}, at_all_times)
    with rejected("no floor under a population"):
        with_floor({"X": "1", "Y": "-1", "1": "-1"}, at_all_times)
    with rejected("a floor"):
        with_floor({"X": "1", "1": "-2"}, at_all_times)
    with rejected("a floor"):  # Y regrows only once X is at most 2.
        with_floor({"Y": "1", "1": "-1/2"}, later.bounds)


# Barriers and majorants


def barrier(facts, form, rate):
    bound = facts.form(form)
    proof = honest(facts, bound, -bound * number(rate), [*facts.bounds, -bound])
    apply_steps(facts, [{"rule": "barrier", "form": form, "rate": rate, "proof": proof}])


def test_barrier():
    logistic = "compartment X = 1\nX' = X*(1 - X)"
    barrier(absorbed(logistic), at_most("X", 1), "1/2")
    with rejected("a barrier"):
        barrier(absorbed(logistic), at_most("X", "1/2"), "1/2")
    with rejected("rate is not positive"):  # The inequality holds, yet X = 0 is at rest.
        barrier(absorbed(logistic), {"X": "1", "1": "-1"}, "0")


@pytest.mark.parametrize(
    ("names", "matrix", "weights", "words"),
    [
        ("XY", [["-3", "1"], ["1", "-3"]], ["1", "1"], "a majorant"),
        ("XY", [["-1", "2"], ["2", "-1"]], ["-1", "-1"], "weight is not positive"),
        ("XY", [["-1", "2"], ["2", "-1"]], ["1", "1"], "does not decay"),
        ("XX", [["-1", "2"], ["2", "-1"]], ["1", "1"], "not distinct"),
    ],
)
def test_majorant(names, matrix, weights, words):
    facts = entered("compartment X = 1, Y = 1\nX' = 2*Y - X - X^2\nY' = 2*X - Y - Y^2")
    proofs = [
        honest(facts, -size, -weighted_sum(list(map(number, row)), facts.values), facts.bounds)
        for size, row in zip(facts.values, matrix, strict=True)
    ]
    step = {"compartments": list(names), "matrix": matrix, "weights": weights, "proofs": proofs}
    with rejected(words):
        apply_steps(facts, [step | {"rule": "majorant"}])


# A group that persists

Y_DECAYS = [linear([{"Y": "1"}], [["-1"]])]


def repel(facts, steps, weight="1", name="X"):
    step = {"rule": "repulsion", "compartments": [name], "steps": steps, "weights": [weight]}
    apply_steps(facts, [step])
    return facts


@pytest.mark.parametrize(
    ("change", "steps", "weight", "words"),
    [
        ("X*(1 - X) + Y", Y_DECAYS, "1", "fed from outside"),
        ("X*(1 - X)", [], "1", "not shown to settle"),
        ("X*(2*X - 1)*(1 - X)", Y_DECAYS, "1", "does not repel"),
        ("X*(2*X - 1)*(1 - X)", Y_DECAYS, "-1", "weight is not positive"),
    ],
)
def test_repulsion(change, steps, weight, words):
    with rejected(words):
        repel(entered(f"compartment X = 1, Y = 1\nX' = {change}\nY' = -Y"), steps, weight)


def test_repulsion_states_its_premise_and_lets_a_limit_system_settle():
    facts = absorbed("compartment X = 1, Y = 1\nX' = X*(1 - X - Y)\nY' = -Y")
    apply_steps(facts, Y_DECAYS)
    assert settle(repel(facts, []), [{"X": "1"}], ["1"]).given == [["X"]]


def test_repulsion_may_not_follow_a_goh_volterra_function():
    facts = entered("compartment X = 1, Y = 1\nX' = X*(1 - X)\nY' = -Y")
    facts.minima.append(facts.bounds[1])
    with rejected("follows a Goh-Volterra"):
        repel(facts, Y_DECAYS)


def test_repulsion_needs_rational_rates_at_the_state_without_the_group():
    # With exp(-I) taken as 1, X would grow at I = 1. In truth it dies out.
    hosts = (
        "compartment S = 1, I = 1\n-> S at 1 - S\n-> I at 1\nS -> I at 0.5*S*I\n-> S at 0.5*S*I\n"
    )
    facts = facts_of(hosts + "I -> at 1.5*I\ncompartment X = 1\nX' = X*(2*I*exp(-I) - 1 - X)")
    for size in facts.values:
        facts.add_bound(size)
    with rejected("not rational at the state"):
        repel(facts, [linear([{name: "1", "1": "-1"}], [["-1"]]) for name in "SI"])


# Damping factors


@pytest.mark.parametrize(
    "incidence",
    [
        "S*I*exp(I)",
        "S*I*exp(-S)",
        "S*I*exp(-I)*exp(-I)",
        "S*I/exp(-I)",
        "S*I*exp(-I)^2",
        "S*I*exp(-I*exp(-I))",
        "4*S*I\nS -> at S*exp(-I)\n-> S at S",
        "S*I*(2 + min(I, -1))",
        "S*min(I, S)",
        "S*log(2 + I)",
    ],
)
def test_a_function_that_its_corners_do_not_enclose(incidence):
    with rejected("not a rational function"):
        facts_of(SIR.replace("4*S*I", incidence) + "infected I")


def test_an_inequality_must_hold_at_every_corner():
    # With the factor at 1, I' = -I. At I = 1 it is in truth positive.
    facts = facts_of("compartment I = 1\nI' = 2*I - 3*I*exp(-I)\ninfected I")
    facts.add_bound(size := facts.values[0])
    proof = honest(facts, -size, size / 2, facts.bounds)
    step = {"rule": "lyapunov", "weights": ["1"], "rate": "1/2"}
    with rejected("every damping factor"):
        apply_steps(facts.copy(), [step | {"proof": proof}])
    with rejected("do not add up"):
        apply_steps(facts.copy(), [step | {"proof": proof | {"corners": [proof]}}])
    with rejected("needs rational equations"):
        apply_steps(facts.copy(), [linear([{"I": "1"}], [["-1"]])])
    with rejected("needs rational equations"):
        apply_steps(facts.copy(), [{"rule": "planar"}])


def test_the_equilibrium_of_a_corner_is_not_the_models():
    system = facts_of(SIR.replace("4*S*I", "4*S*I*exp(-I)")).system
    with rejected("not a rational function"):
        equilibria.equilibrium(system, {"state": {"S": "1/4", "I": "3/4"}, "radius": "0"})


# Scaled Goh-Volterra functions


def term(kind, of, amount="1", times=None):
    return {"kind": kind, "amount": amount, "of": of, "times": times or [0] * len(of)}


def at_rest(facts, sizes):
    facts.has_positive_start = True
    facts.equilibrium = equilibria.equilibrium(facts.system, exact_equilibrium(facts, sizes))
    return facts


def scaled(facts, terms, means, forms=()):
    step = {"rule": "scaled_volterra", "forms": list(forms), "terms": terms, "means": means}
    apply_steps(facts, [step])
    return facts


S, I, J = [1, 0, 0], [0, 1, 0], [0, 0, 1]
STRAINS = [term("log", S), term("log", I), term("linear", J)]
LEFT_OVER = [S, [-1, 0, 0], J]


def strains(sizes=(0.5, 0.25, 0.0)):
    return at_rest(absorbed(reach("two strains")), sizes)


def test_the_stronger_strain_wins():
    assert scaled(strains(), STRAINS, LEFT_OVER).is_at_equilibrium


def test_the_weaker_strain_does_not():
    terms = [term("log", S), term("linear", I), term("log", J)]
    with rejected("coefficient is not positive"):
        scaled(strains((2 / 3, 0.0, 1 / 6)), terms, [S, [-1, 0, 0], I])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda facts: setattr(facts, "equilibrium", None), "not inside the region"),
        (lambda facts: setattr(facts, "has_positive_start", False), "may vanish"),
        (lambda facts: setattr(facts, "holds_for_solution", False), "may vanish"),
        (lambda facts: facts.strict.clear(), "may vanish"),
        (lambda facts: facts.minima.append(facts.bounds[0]), "follows another"),
    ],
)
def test_what_a_scaled_function_needs_of_the_solution(change, words):
    facts = strains()
    change(facts)
    with rejected(words):
        scaled(facts, STRAINS, LEFT_OVER)


@pytest.mark.parametrize(
    ("terms", "means", "forms", "words"),
    [
        ([], [], [at_most("S", 1)], "may be negative"),
        (STRAINS, LEFT_OVER, [at_most("S", "1/4")], "not positive at the equilibrium"),
        (STRAINS, [*LEFT_OVER, S], [], "not distinct"),
        (STRAINS, [S, [-1, 0, 0]], [], "coefficient is not positive"),
        ([term("log", S), term("linear", J)], LEFT_OVER, [], "not positive|not shown to cancel"),
        ([each | {"amount": "-1"} for each in STRAINS], LEFT_OVER, [], "not positive"),
        ([*STRAINS, term("linear", I)], LEFT_OVER, [], "not least at the equilibrium"),
        ([*STRAINS, term("log", J)], LEFT_OVER, [], "not least at the equilibrium"),
        ([*STRAINS, term("square", J)], LEFT_OVER, [], "does not vanish"),
        ([*STRAINS, term("square", S, times=[0, 0, -1])], LEFT_OVER, [], "may vanish"),
        ([*STRAINS, term("log", [1, 1, 0])], LEFT_OVER, [], "of one variable"),
        ([*STRAINS, term("log", [1, 0])], LEFT_OVER, [], "does not fit"),
    ],
)
def test_what_a_scaled_function_needs_of_its_terms(terms, means, forms, words):
    with rejected(words):
        scaled(strains(), terms, means, forms)


def test_an_absent_compartment_must_not_be_fed():
    # Y is zero at X = 1, but its equation has terms without Y.
    facts = at_rest(
        facts_of("compartment X = 1, Y = 1\nX' = 1 - X\nY' = (1 - X)^2 - Y"), [1.0, 0.0]
    )
    with rejected("fed by the others"):
        scaled(facts, [term("linear", [0, 1])], [[0, 1]])


@pytest.mark.parametrize(
    ("equations", "terms", "means"),
    [
        # Predators and prey: V is constant on every closed orbit.
        ("X' = X*(1 - Y)\nY' = Y*(X - 1)", [term("log", [1, 0]), term("log", [0, 1])], []),
        # V settles X, but Y may end at 1 or at 3.
        ("X' = 1 - X\nY' = (1 - Y)*(2 - Y)*(3 - Y)", [term("log", [1, 0])], [[1, 0], [-1, 0]]),
        # Y is linear, but runs away.
        ("X' = 1 - X\nY' = Y*X - X", [term("log", [1, 0])], [[1, 0], [-1, 0]]),
    ],
)
def test_no_other_orbit_may_keep_v_level(equations, terms, means):
    facts = facts_of(f"compartment X = 1, Y = 1\n{equations}")
    facts.bounds, facts.strict = list(facts.values), list(facts.values)
    with rejected("along another orbit"):
        scaled(at_rest(facts, [1.0, 1.0]), terms, means)


def test_a_strain_with_the_same_r0_is_not_shown_to_die_out():
    facts = at_rest(absorbed(reach("two strains").replace("3*S", "4*S")), (0.5, 0.25, 0.0))
    with rejected("coefficient is not positive"):
        scaled(facts, STRAINS, LEFT_OVER)


def test_no_step_may_follow_a_scaled_function():
    prover, certificate = proved(reach("water"))
    certificate["steps"].append(copy.deepcopy(certificate["steps"][-1]))
    with rejected("ends the proof"):
        conclude(prover.subject, "endemic", "global", "proved", certificate)


# Averages in the criterion of Li and Muldowney


def test_a_measure_with_no_margin_needs_its_average():
    facts, step = before_last_step(reach("SEIR in proportions"))
    assert step["margin"] == "0"
    bounds = measure_bounds(facts, step["alone"], step["above"], step["below"], step["signs"])
    proofs = step["proofs"][:6] + [shown(-bound, facts.bounds) for bound in bounds]
    with rejected("Lozinskii measure"):
        apply_steps(facts.copy(), [step | {"averages": [], "proofs": proofs}])
    with rejected("margin"):
        apply_steps(facts.copy(), [{key: step[key] for key in step.keys() - {"averages"}}])
