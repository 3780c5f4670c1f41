"""Switches at the disease-free state, and the checks that withhold a wrong number."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from samples import SIR, analyze, has_note

import compartml
from compartml.analysis.bifurcation import direction
from compartml.analysis.disease_free import state as disease_free
from compartml.analysis.disease_free.switched_rest import Rest
from compartml.analysis.infection import roles
from compartml.analysis.r0 import responses
from compartml.analysis.r0.next_generation import NextGeneration

CAMPAIGN = """parameter beta = 0.3, gamma = 0.1, target = 500, nu = 5
compartment S = 999, I = 1, R, V
S -> I at beta*S*I/1000
I -> R at gamma per capita
"""
POPULATION = """parameter pop = 1000, beta = 0.3, gamma = 0.1, nu = 1e-3
compartment S = 0.999*pop, I = 0.001*pop, V, R
S -> V at min(nu*pop, S)
S, V -> I at beta*I/pop per capita
I -> R at gamma per capita
"""
LIMITED_TREATMENT = """compartment S = N0, I = 1
parameter N0 = 1.4e9, beta = 0.3
-> S at 0.01*N0
S -> I at beta*S*I/(N0*(1 + 0.01*I))
I -> at 0.1*I + 0.1*I/(1 + 0.1*I)
S, I -> at 0.01 per capita
"""
OPEN = SIR + "parameter b = 10\n-> S at b\nS, I, R -> at 0.01 per capita"


@pytest.mark.parametrize(
    "campaign",
    [
        "S -> V at if V < target then min(nu, S) else 0",
        "S -> V at if V <= target then nu*S/100 else 0\nV -> S at 0.001*V",
        "S -> V at min(nu, max(0, target - V))",
        "S -> V at nu*S/1000\nwhen V >= target { nu = 0 }",
        "compartment Doses = target\nS + Doses -> V at if Doses > 0 then nu else 0",
    ],
    ids=["condition", "with waning", "corners", "event", "stock"],
)
def test_a_vaccination_that_stops_at_its_target_has_stopped(campaign):
    found = analyze(CAMPAIGN + campaign)
    assert (found.disease_free.state["V"], found.r0.value) == approx((500, 1.5), rel=1e-8)
    assert found.disease_free.stability == "unstable"
    assert found.sensitivity["target"] == approx(-1, abs=1e-5)
    assert found.sensitivity["nu"] == approx(0, abs=1e-5)
    assert found.thresholds["target"] == approx(2000 / 3, rel=1e-7)
    assert found.thresholds["beta"] == approx(0.2, rel=1e-7)


def test_a_campaign_that_starts_and_stops_for_ever_has_no_disease_free_state():
    events = "when V > 500 { nu = 0 }\nwhen V < 400 { nu = 5 }"
    found = analyze(CAMPAIGN + f"S -> V at nu*S/100\nV -> S at 0.01*V\n{events}")
    assert found.r0.value is None
    assert "does not come to rest" in found.r0.reason


def test_r0_does_not_depend_on_the_size_of_a_population_that_moves_on():
    found = analyze(POPULATION)
    assert found.r0.value == approx(3)
    assert found.sensitivity["pop"] == approx(0, abs=1e-6)
    assert "pop" not in found.thresholds


def test_the_shares_of_two_vaccines_have_indices():
    found = analyze(
        CAMPAIGN + "compartment W\nparameter a = 1, b = 3\nS -> V at a*S\nS -> W at b*S\n"
        "V -> I at beta*V*I/1000"
    )
    assert found.r0.value == approx(0.75)
    assert (found.sensitivity["a"], found.sensitivity["b"]) == approx((0.75, -0.75), abs=1e-6)


def test_a_threshold_lies_within_the_range_of_its_parameter():
    text = SIR.replace("beta*S", "(1 - u/2)*beta*S") + "parameter u = 0.2"
    assert analyze(text).thresholds["u"] == approx(4 / 3)
    assert "u" not in analyze(text + " in 0..1").thresholds


@pytest.mark.parametrize("size", [1e3, 1.4e9, 1e15])
def test_the_direction_does_not_depend_on_the_scale(size):
    found = compartml.parse(LIMITED_TREATMENT).with_values(N0=size).bifurcate()
    # Twice the coefficient of I^2 at beta = 0.21, where S falls by 21 for each case.
    assert found.a == approx(2 * (0.01 - 0.21 * 0.01 - 0.21 * 21 / size), rel=1e-8)
    assert found.direction == "backward"


def test_no_direction_where_a_rate_is_not_smooth():
    found = compartml.parse(OPEN + "\nI -> R at 0.01*I^1.5").bifurcate()
    assert found.direction is None
    assert has_note(found, "second derivative")


def test_a_state_that_is_not_at_rest_withholds_r0(monkeypatch):
    monkeypatch.setattr(disease_free, "_come_to_rest", lambda _, y, free: Rest(0.7 * y, True))
    found = analyze(OPEN)
    assert found.r0.value is None
    assert "not at rest" in found.r0.reason


def test_an_infected_set_that_refills_withholds_r0(monkeypatch):
    monkeypatch.setattr(
        "compartml.analysis.infection.structure.without_importation", lambda r: r.model
    )
    found = analyze(OPEN.replace("b = 10", "b = 10, a = 1") + "\n-> I at a")
    assert found.r0.value is None
    assert "do not stay empty" in found.r0.reason


def test_a_wrong_radius_withholds_r0(monkeypatch):
    monkeypatch.setattr(NextGeneration, "radius", property(lambda system: 2.5))
    found = analyze(OPEN)
    assert found.r0.value is None
    assert "does not grow or fade as" in found.r0.reason


def test_a_split_that_changes_the_equations_withholds_r0(monkeypatch):
    def short_of_a_flow(network, *_):
        return replace(network.definition, flows=network.definition.flows[1:])

    monkeypatch.setattr(roles, "with_new_infections_apart", short_of_a_flow)
    assert analyze(OPEN).r0.value is None


def test_a_wrong_index_or_threshold_is_withheld(monkeypatch):
    # The quick route forgets that the disease-free state follows the parameters.
    def unmoved(found, given):
        instant = found.instant.changed(given)
        return instant, instant.isolated, found.state

    monkeypatch.setattr(disease_free.DiseaseFree, "moved_to", unmoved)
    found = analyze(OPEN.replace("beta*S*I/N", "beta*S*I/1000"))
    assert set(found.sensitivity) == {"beta", "gamma"}
    assert has_note(found, "index is withheld for b")
    monkeypatch.setattr(responses, "threshold", lambda *_: 0.5)
    found = analyze(OPEN)
    assert found.thresholds == {}
    assert has_note(found, "R0 = 1 is withheld for beta, gamma")


def test_a_direction_that_its_branch_does_not_take_is_withheld(monkeypatch):
    along = direction._along
    monkeypatch.setattr(direction, "_along", lambda model, w: along(model, np.negative(w)))
    found = compartml.parse(LIMITED_TREATMENT).bifurcate()
    assert found.direction is None
    assert has_note(found, "no branch of equilibria was found")
