"""Which formulas are given, when they hold, and that neither depends on the load."""

import itertools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import mpmath
import pytest
import sympy
from samples import analyze, has_note

import compartml
from compartml.numerics import budget

OPEN = """
    compartment S = 990, I = 10, R
    parameter beta = 0.3, gamma = 0.1, mu = 0.01, births = 10
    -> S at births
    S, I, R -> at mu per capita
    I -> R at gamma per capita
"""
beta, gamma, mu, births = sympy.symbols("beta gamma mu births")


def formulas(analysis):
    return (
        analysis.r0.formula,
        analysis.r0.short_formula,
        [each.formulas for each in (analysis.disease_free, *analysis.endemic)],
        analysis.jacobian,
        analysis.abbreviations,
        analysis.notes,
    )


def test_groups_that_share_one_force_of_infection_have_a_sum_for_r0():
    groups = range(1, 5)
    spec = "parameter mu = 0.02\nlet force = " + " + ".join(f"c{k}*I{k}" for k in groups)
    for k in groups:
        spec += f"""
            compartment S{k} = 1, I{k} = 0.01, Q{k}
            parameter a{k} = 1.{k}, b{k} = 0.0{k}, c{k} = 0.{k}, g{k} = 0.4, v{k} = 0.1, w{k} = 0.2
            -> S{k} at b{k}
            S{k} -> I{k} at a{k}*force per capita
            I{k} -> Q{k} at g{k} per capita
            S{k} -> Q{k} at v{k} per capita
            Q{k} -> S{k} at w{k} per capita
            S{k}, I{k}, Q{k} -> at mu per capita"""
    expected = 0
    for k in groups:
        a, b, c, g, v, w = (sympy.Symbol(f"{letter}{k}") for letter in "abcgvw")
        expected += a * c * b * (mu + w) / (mu * (mu + v + w) * (g + mu))
    point = {s: at + 2 for at, s in enumerate(sorted(expected.free_symbols, key=str))}
    assert analyze(spec).r0.formula.subs(point) == expected.subs(point)


def test_formulas_reach_a_hundred_states():
    stages = [f"E{k}" for k in range(97)]
    spec = OPEN + f"compartment {', '.join(stages)}\nparameter s = 20\nS -> E0 at beta*S*I\n"
    for stage, following in itertools.pairwise([*stages, "I"]):
        spec += f"{stage} -> {following} at s per capita\n{stage} -> at mu per capita\n"
    s = sympy.Symbol("s")
    assert analyze(spec).r0.formula == beta * births / mu / (gamma + mu) * (s / (s + mu)) ** 97


def test_the_cap_on_exponents_is_named():
    analysis = analyze(OPEN + "parameter q = 0.9999, n = 2000\nS -> I at beta*q^n*S*I/1000")
    assert analysis.r0.value == pytest.approx(0.3 * 0.9999**2000 / 0.11)
    assert "exponent is above 1000" in analysis.r0.formula_reason
    assert has_note(analysis, "left out for the disease-free state, F and V")


def test_a_high_power_is_left_as_it_is():
    analysis = analyze(OPEN + "S -> I at beta*S*I\nI -> R at (beta + gamma + 60*mu)^900*I")
    exit_rate = gamma + mu + (beta + gamma + 60 * mu) ** 900
    assert analysis.r0.formula == beta * births / (mu * exit_rate)


def test_a_power_with_many_decimals():
    analysis = analyze("""
        compartment S = 980, I = 10
        parameter beta = 0.3
        S -> I at beta*S^0.87654321*I
        I -> at I""")
    assert float(analysis.r0.formula / beta) == pytest.approx(990**0.87654321)


def test_running_out_of_time_is_noted(monkeypatch):
    monkeypatch.setattr(budget, "LAST_RESORT_SECONDS", -1.0)
    analysis = compartml.load("seir").analyze()
    assert "processor time" in analysis.r0.formula_reason
    assert not analysis.endemic_is_complete
    assert has_note(analysis, "an endemic equilibrium: the algebra ran out of processor time")
    assert has_note(analysis, "list of equilibria was not finished")


def test_the_side_of_a_minimum_is_stated():
    analysis = analyze(OPEN + "parameter K = 2000\nS -> I at beta*min(S, K)*I/1000")
    assert analysis.r0.formula == beta * births / (1000 * mu * (gamma + mu))
    assert has_note(analysis, "R0 and the disease-free state hold while S <= K")
    assert has_note(analysis, "endemic equilibrium hold while S <= K")


def test_a_capacity_that_the_first_cases_cannot_reach_is_no_condition_on_r0():
    analysis = analyze(
        OPEN + "parameter beds = 50\nS -> I at beta*S*I/1000\nI -> at min(I/50, beds)"
    )
    assert not has_note(analysis, "R0 and the disease-free state hold while")


def test_a_formula_holds_on_both_sides_of_a_choice_between_parameters():
    analysis = analyze("""
        compartment S = 1, A = 0.01, B = 0.01
        parameter a = 2, b = 3, p = 0.1
        S -> A at a*S*A
        S -> B at (if p > 0.5 then b else 0)*S*B
        A, B -> S at 1 per capita""")
    values = dict(zip(sympy.symbols("a b p"), (2, 3, 1), strict=True))
    assert float(analysis.r0.formula.subs(values)) == pytest.approx(3 * 1.02)


def test_literal_initial_sizes_in_r0_are_pointed_out():
    flows = "parameter beta = 0.3, N = 44000\nS -> I at beta*S*I/N\nI -> at I\n"
    assert has_note(analyze(flows + "compartment S = 43994, I = 6"), "comes from the initial state")
    assert not has_note(
        analyze(flows + "compartment S = N - 6, I = 6"), "comes from the initial state"
    )


def test_busy_threads_cost_no_formula():
    done, interval = threading.Event(), sys.getswitchinterval()

    def spin():
        while not done.is_set():
            pass

    sys.setswitchinterval(1e-4)
    with ThreadPoolExecutor(3) as pool:
        try:
            for _ in range(3):
                pool.submit(spin)
            (endemic,) = compartml.load("seir").analyze().endemic
            assert set(endemic.formulas) == {"S", "E", "I", "R"}
        finally:
            done.set()
            sys.setswitchinterval(interval)


def test_threads_share_a_model_and_an_analysis():
    model, precision = compartml.load("two_strain"), mpmath.mp.prec
    expected, shared = formulas(model.analyze()), model.analyze()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(5) as pool:
            found = list(pool.map(formulas, [shared] * 3 + [model.analyze(), model.analyze()]))
    finally:
        sys.setswitchinterval(interval)
    assert found == [expected] * 5
    assert mpmath.mp.prec == precision


def test_the_work_charged_is_the_same_whatever_was_read_or_cached_before(monkeypatch):
    budgets = []

    class Recorded(budget._Budget):
        def __init__(self, *limits):
            super().__init__(*limits)
            budgets.append(self)

    def charged(*first):
        budgets.clear()
        analysis = compartml.load("cholera").analyze()
        for name in first:
            getattr(analysis, name)
        formulas(analysis)
        return sorted(each.steps_left for each in budgets)

    monkeypatch.setattr(budget, "_Budget", Recorded)
    sympy.core.cache.clear_cache()
    cold = charged()
    assert len(cold) > 5
    assert charged("jacobian", "endemic", "next_generation_matrix") == cold


def test_only_some_levels_of_a_compartment_may_be_infectious():
    analysis = analyze("""
        index age = young, old
        compartment S[age] = 99, I[age] = 1
        parameter beta[age] = 0.003
        S[a] -> I[a] at beta[a]*S[a]*I[young] for a in age
        I[a] -> at 0.1*I[a] for a in age""")
    assert analysis.to_dict()["r0"]["value"] == pytest.approx(3, rel=0.011)
