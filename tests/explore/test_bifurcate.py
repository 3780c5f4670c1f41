import math

import numpy as np
import pytest
import sympy
from pytest import approx
from samples import SIR, has_note, ring

import compartml
from compartml import load, parse

# Arino, McCluskey and van den Driessche 2003.
VACCINATION = """
compartment S = 0.5, I = 0.01, R
parameter beta = 0.4, gamma = 1/21, d = 1/(75*365), nu = 1/31, alpha = 0.9
parameter theta = 1/(5*365), phi = 0.05, sigma = 0.09
let V = 1 - S - I - R
S' = (1 - alpha)*d - d*S - beta*S*I - phi*S + theta*V + nu*R
I' = beta*S*I + sigma*beta*V*I - (d + gamma)*I
R' = gamma*I - (d + nu)*R
"""
SIRS = SIR + "parameter omega = 0.05\nR -> S at omega*R\n"


def test_vaccination_is_backward_with_its_fold():
    found = parse(VACCINATION).bifurcate({"sigma": (0.04, 0.2)})
    fold, crossing = found.points
    assert found.direction == "backward"
    assert (fold.kind, fold.value, fold.r0) == (
        "fold",
        approx(0.089131, abs=5e-7),
        approx(0.831492, abs=5e-7),
    )
    assert (crossing.kind, crossing.r0) == ("transcritical", approx(1))
    (branch,) = [branch for branch in found.branches if branch.kind == "endemic"]
    for cases, stability in zip(branch.states["I"], branch.stability, strict=True):
        if abs(cases - fold.state["I"]) > 1e-4:
            assert stability == ("stable" if cases > fold.state["I"] else "unstable")


def test_vaccination_is_forward_with_more_of_it():
    found = parse(VACCINATION).with_values(phi=0.2).bifurcate({"sigma": (0.04, 0.2)})
    assert found.direction == "forward"
    assert [point.kind for point in found.points] == ["transcritical"]


def test_the_coefficients_and_the_branch_of_sirs():
    found = parse(SIRS).bifurcate({"beta": "0.05..0.5"})
    # With w = (-3, 1, 2), a is the second derivative of beta*S*I/N along w.
    assert (found.direction, found.a, found.b) == ("forward", approx(-6e-4, rel=1e-5), approx(1))
    branch = found.branches[-1]
    assert branch.states["I"] == approx(1000 / 3 * (1 - 0.1 / branch.values), abs=1e-6)
    assert branch.values.max() == approx(0.5)


def test_the_condition_for_reinfection_to_turn_the_branch():
    model = parse(SIRS + "parameter k = 2\nR -> I at k*beta*R*I/N")
    found = model.bifurcate({"beta": (0.02, 0.3)})
    gamma, omega, k = sympy.symbols("gamma omega k")
    assert found.direction == "backward"
    assert sympy.expand(found.condition) == k * gamma - gamma - omega
    assert has_note(model.analyze(), "is backward")
    assert model.with_values(k=1.4).bifurcate().direction == "forward"
    assert not has_note(model.with_values(k=1.4).analyze(), "is backward")


def test_a_hopf_point_of_an_epidemic():
    # The trace at the endemic state vanishes where S* = m/b is midway between A and K.
    found = parse("""
        compartment S = 80, I = 1
        parameter r = 0.1, A = 20, K = 100, b = 0.005, m = 0.4
        S' = r*S*(S/A - 1)*(1 - S/K) - b*S*I
        I' = b*S*I - m*I""").bifurcate({"m": (0.2, 0.6)})
    hopf = found.points[0]
    assert (hopf.kind, hopf.value) == ("hopf", approx(0.3, rel=1e-7))
    assert hopf.period == approx(2 * math.pi / math.sqrt(0.005**2 * 60 * 16))


def test_a_hopf_point_with_no_infection():
    brusselator = """compartment X = 1, Y = 1
        parameter a = 1.5, b = 1
        -> X at a
        X -> at X
        X -> Y at b*X
        Y -> X at X^2*Y as transition"""
    found = parse(brusselator).bifurcate({"b": (1, 5)})
    assert [(p.kind, p.value) for p in found.points] == [("hopf", approx(1 + 1.5**2, rel=1e-7))]
    assert found.direction is None


def test_where_strains_invade_each_other():
    found = load("two_strain").bifurcate({"b1": (0.3, 2)})
    invades = (0.52 - 0.4 * 29 / 45) * 45 / 16
    excludes = 0.52 * (0.9 + 0.4) / (0.32 + 0.4)
    assert [p.value for p in found.points] == approx([0.52, invades, excludes], rel=1e-6)
    assert {p.kind for p in found.points} == {"transcritical"}


def test_the_migration_model_is_backward():
    found = load("dengue_migration", "bistable").bifurcate()
    assert found.direction == "backward"
    assert found.points[-1].value == approx(0.05 / 0.967474085**2)


def test_no_direction_without_a_simple_zero():
    found = parse(SIR).bifurcate({"beta": (0.05, 0.3)})
    assert found.direction is None
    assert "continuum" in found.notes[0]


def test_unstable_parts_are_dashed():
    lines = parse(VACCINATION).bifurcate({"sigma": (0.04, 0.2)}).plot(against_r0=True).axes[0].lines
    dashed = [line for line in lines if line.get_linestyle() == "--"]
    assert sorted((np.min(line.get_xdata()), np.max(line.get_ydata())) for line in dashed) == [
        approx((0.831492, 0.10729), abs=1e-5),
        approx((1, 0)),
    ]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: load("dengue_seasonal").bifurcate(), "periodic"),
        (lambda: parse(ring(4, 20)).bifurcate({"q": (0, 1)}), "too large"),
        (lambda: parse(SIRS).bifurcate({"beta": [0.1, 0.2, 0.3]}), "range"),
        (lambda: parse(SIRS).bifurcate({"beta": (0.3, 0.1)}), "cannot vary"),
        (lambda: parse(SIRS).bifurcate({"betta": (0.1, 0.3)}), "'beta'"),
        (lambda: parse(SIRS.replace(" = 0.05", "")).bifurcate().plot(), "omega"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(compartml.CompartmlError, match=words):
        call()
