"""Theorems that need weighted totals, floors, exp in a rate, or an irrational or boundary state."""

import json
import math
import random

import pytest
from proof.reach_models import EQUATIONS, proved_globally, rates_at, spec_of
from pytest import approx
from sympy import QQ
from sympy.polys.fields import FracField

from compartml import parse
from compartml.api.analysis import results_of
from compartml.proof.checker import ratios
from compartml.proof.theorems import Theorems


@pytest.mark.parametrize(
    ("name", "about", "state", "given"),
    [
        ("immune cells", "disease_free", {"x": 100, "I": 0, "z": 0}, []),
        ("quarantine", "disease_free", {"S": 1000, "I": 0, "Q": 0}, []),
        ("media", "disease_free", {"S": 1, "I": 0}, []),
        ("saturating log", "disease_free", {"S": 1, "I": 0}, []),
        ("limited treatment", "disease_free", {"S": 1, "I": 0}, []),
        ("saturating treatment", "disease_free", {"S": 1, "I": 0}, []),
        ("logistic host", "disease_free", {"S": 1, "I": 0}, [["S"]]),
        ("logistic host, I/N", "disease_free", {"S": 1, "I": 0}, [["S", "I"]]),
        ("irrational host", "disease_free", {"S": (1 + math.sqrt(5)) / 2, "I": 0}, []),
        ("two strains", "endemic", {"S": 0.5, "I": 0.25, "J": 0}, []),
        ("no immune response", "endemic", {"x": 0.5, "I": 0.25, "z": 0}, []),
    ],
)
def test_the_state_that_attracts_and_its_premises(name, about, state, given):
    _, theorem = proved_globally(name)
    assert (theorem.about, theorem.state, theorem.given) == (about, approx(state), given)


@pytest.mark.parametrize("name", ["water", "SIRS with deaths", "SEIR in proportions"])
def test_an_endemic_state_with_no_simple_function(name):
    model, theorem = proved_globally(name)
    assert theorem.about == "endemic"
    assert max(map(abs, rates_at(EQUATIONS[name], theorem.state).values())) < 1e-12
    model.check_certificate(json.loads(json.dumps(theorem.to_dict())))


def test_a_weighted_total_bounds_the_immune_cells():
    bounded = parse(spec_of(EQUATIONS["immune cells"])).prove().lemmas[1]
    assert bounded.verdict == "proved"


def test_four_patches_each_with_its_own_denominator():
    model = parse("""
        index p = 1..4
        compartment S[p] = 99, E[p], I[p] = 1, R[p]
        -> S[i] at 1 for i in p
        S[i] -> E[i] at 0.1*S[i]*I[i]/(S[i] + E[i] + I[i] + R[i]) for i in p
        E[i] -> I[i] at E[i]/5 for i in p
        I[i] -> R[i] at I[i]/5 for i in p
        I[i] -> at I[i]/50 for i in p
        I[1] -> I[2] at I[1]/100
        S[i], E[i], I[i], R[i] -> at 0.01 per capita for i in p""")
    found = Theorems(results_of(model.analyze())).stability("disease_free", "global", 0)
    assert found.verdict == "proved"


def test_exp_in_a_rate_leaves_the_endemic_state_undecided():
    equations = {name: rate.replace("0.15", "0.9") for name, rate in EQUATIONS["media"].items()}
    proof = parse(spec_of(equations)).prove()
    assert [t.verdict for t in proof.theorems] == ["refuted", "refuted", "unknown", "unknown"]
    assert "not a rational function" in proof.theorems[-1].reason


def test_treatment_that_saturates_is_not_taken_for_its_tangent():
    # R0 = 0.6, but once treatment is overwhelmed the infection stays, near S = 1/3.
    equations = {"S": "1 - S - 3*S*I", "I": "3*S*I - I - min(4*I, 0.01)"}
    assert parse(spec_of(equations)).prove().theorems[1].verdict != "proved"


def test_ratios_agree_with_sympy_coefficient_for_coefficient():
    """A stored certificate matches the numerator and the denominator separately."""
    field, choose = FracField("x,y,z", QQ), random.Random(0)
    x, y, z = field.ring.gens
    parts = [x, y, x + y, 2 * y + 3 * z + 1, 5 - x, x * y + 4, x**2 + 1]

    def sample():
        above, below = (math.prod(choose.sample(parts, 2)) for _ in range(2))
        return field.new(above * QQ(choose.randint(-9, 9), 6), below * choose.randint(1, 9))

    for _ in range(40):
        one, other = sample(), sample()
        assert ratios.total_of([one, other, -one], field.zero) == other
        assert ratios.total_of([one, other], field.zero) == one + other
        assert ratios.less(one, x / 3) == one - field(x) / 3
        assert ratios.partial_derivative(one, 1) == one.diff(field.gens[1])
