import json

import numpy as np
import pytest
from pytest import approx
from samples import SIR
from scipy import stats

import compartml
from compartml import parse
from compartml.explore.global_sensitivity import partial_rank_correlations, sobol_indices


def test_sobol_indices_of_the_ishigami_function():
    def ishigami(x):
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2

    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    joint = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    found = sobol_indices(ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3, 4096, 0)
    for kind, parts in {
        "first_order": [first, second, 0],
        "total": [first + joint, second, joint],
    }.items():
        exact = np.array(parts) / (first + second + joint)
        assert found[kind][:, 0] == approx(exact, abs=0.02)
        assert ((found[kind][:, 1] < exact) & (exact < found[kind][:, 2])).all()


def test_prcc_equals_the_inverse_of_the_rank_correlation_matrix():
    seen = []

    def outcome(x):
        seen.append(np.vstack([x, x[0] ** 3 - x[1] + np.sin(40 * x[2]) / 5]))
        return seen[0][-1]

    found = partial_rank_correlations(outcome, [stats.uniform()] * 3, 300, 0)["prcc"]
    inverse = np.linalg.inv(stats.spearmanr(seen[0], axis=1).statistic)
    assert found[:, 0] == approx(
        -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * inverse.diagonal()[:-1])
    )


def test_sobol_indices_of_a_product():
    model = parse(SIR.replace("beta*S", "beta*c*S") + "parameter c = 1")
    found = model.sensitivity({"c": (0, 2), "beta": (0.2, 0.4)}, method="sobol", samples=64)
    # The squared coefficients of variation are 1/3 and 1/27.
    whole = 1 / 3 + 1 / 27 + 1 / 81
    assert found.indices["c"]["first_order"].value == approx(1 / 3 / whole, abs=0.04)
    assert found.indices["beta"]["total"].value == approx((1 / 27 + 1 / 81) / whole, abs=0.04)


def test_the_command(cli):
    arguments = "--vary I=1..9 --vary gamma=0.05..0.15 --outcome final(S) --samples 40 --plot s.png"
    status, out, _ = cli("sensitivity", "sir", *arguments.split(), "--json")
    indices = json.loads(out)["indices"]
    assert (status, list(indices)) == (0, ["gamma", "I"])
    assert indices["gamma"]["prcc"]["interval"][0] > 0.95


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"gamma": (-0.1, 0.1)}, {"samples": 20}, "does not exist in every sample"),
        ({"I": (1, 2)}, {"samples": 20}, "the same in every sample"),
        ({"beta": (0.1, 0.2)}, {"samples": 100, "method": "sobol"}, "power of 2"),
        ({}, {}, "nothing is varied"),
    ],
)
def test_refusals(vary, options, words):
    with pytest.raises(compartml.CompartmlError, match=words):
        parse(SIR).sensitivity(vary, **options)


def test_sobol_indices_of_a_single_parameter_are_one():
    found = parse(SIR).sensitivity({"beta": (0.2, 0.4)}, method="sobol", samples=64)
    assert [x.value for x in found.indices["beta"].values()] == approx([1, 1], abs=0.05)
