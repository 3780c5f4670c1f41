import numpy as np
import pytest
from pytest import approx
from samples import SIR, TWO_AGES
from scipy.special import lambertw

import compartml
from compartml import load, parse


def test_r0_over_two_parameters_with_the_line_where_it_is_1():
    found = parse(SIR + "parameter unused = 2*beta").sweep(
        {"beta": (0.1, 0.5), "gamma": "0.1..0.4"}, points=11
    )
    beta, gamma = found.parameters.values()
    assert found["R0"] == approx(beta[:, None] / gamma)
    line = found.plot().axes[0].collections[-1].get_paths()[0].vertices
    assert line[:, 0] == approx(line[:, 1], rel=0.03)


def test_outcomes_of_a_run_against_closed_forms():
    outcomes = ["peak(I)", "peak_time(I)", "final(S)", "final(cumulative(infect))"]
    found = parse(SIR).sweep({"beta": [0.2, 0.3, 0.6]}, outcomes, until=2000)
    r0 = np.array([2, 3, 6])
    left = -1000 * lambertw(-0.999 * r0 * np.exp(-r0)).real / r0
    assert found["peak(I)"] == approx(1000 - 1000 / r0 * (1 + np.log(0.999 * r0)))
    assert found["final(S)"] == approx(left)
    assert found["final(cumulative(infect))"] == approx(999 - left)
    assert (np.diff(found["peak_time(I)"]) < 0).all()
    assert found.notes == []


def test_a_peak_that_is_not_reached_is_pointed_out():
    assert "still rising" in parse(SIR).sweep({"beta": [0.3]}, "peak(I)", until=10).notes[0]


def test_the_endemic_level_is_zero_below_the_threshold():
    found = parse(SIR + "R -> S at R/20").sweep(
        {"beta": [0.05, 0.2, 0.3]}, ["endemic(I)", "endemic(I/N)"]
    )
    assert found["endemic(I)"] == approx([0, 500 / 3, 2000 / 9])
    assert found["endemic(I/N)"] == approx([0, 1 / 6, 2 / 9])


def test_bistability_and_missing_numbers_are_explained():
    found = load("dengue_migration", "bistable").sweep({"C_HV": [0.05]}, "endemic(I_H)")
    assert found["endemic(I_H)"] == approx([6.615901643])
    assert "depends on the start" in found.notes[0]
    found = parse(SIR).sweep({"gamma": [0, 0.1]})
    assert found.to_dict()["outcomes"]["R0"] == [None, approx(3)]
    assert "no exit" in found.notes[0]


def test_entries_initial_sizes_and_seasons():
    found = parse(TWO_AGES).sweep({"contact[adult,adult]": [2, 4]})
    assert found["R0"] == approx([(2 + 3**0.5) / 2, 2.5])
    assert parse(SIR.replace("/N", "/1000")).sweep({"S": [499, 999]})["R0"] == approx([1.5, 3])
    seasonal = load("dengue_seasonal").sweep({"amplitude": [0, 0.7]})
    assert seasonal["R0"][0] == approx(0.2 * (0.96 * 72 * 6 / 11) ** 0.5)
    assert seasonal.notes == ["R0 is the periodic one."]


def test_families_of_curves_and_of_trajectories():
    found = parse(SIR).sweep({"beta": (0.1, 0.5), "gamma": [0.1, 0.2]}, points=3, until=50)
    assert [text.get_text() for text in found.plot().axes[0].get_legend().texts] == [
        "gamma = 0.1",
        "gamma = 0.2",
    ]
    assert len(found.plot_trajectories(["I"]).axes[0].lines) == 6


@pytest.mark.parametrize(
    ("vary", "outcome", "words"),
    [
        ({"q": (0, 1)}, "peek(I)", r"peak\(I\)"),
        ({"q": (0, 1)}, "peak(I)", r"sum\(I\)"),
        ({"q": "a..b"}, "R0", "unknown name"),
        ({"pop": (-1, 1)}, "R0", "below zero"),
        ({}, "R0", "one or two"),
    ],
)
def test_refusals(vary, outcome, words):
    with pytest.raises(compartml.InputError, match=words):
        parse(TWO_AGES).sweep(vary, outcome)


def test_two_entries_of_one_array():
    found = parse(TWO_AGES).sweep({"contact[child,adult]": [0], "contact[adult,adult]": [1, 8]})
    assert found["R0"][0] == approx([1, 4])


def test_many_final_sizes_at_once():
    found = parse(SIR).sweep({"beta": (0.2, 0.6)}, ["final(S)", "R0"], points=40, until=2000)
    r0 = found["R0"]
    assert found["final(S)"] == approx(-1000 * lambertw(-0.999 * r0 * np.exp(-r0)).real / r0)


def test_an_r0_that_is_missing_is_an_empty_cell_and_like_reasons_share_a_note():
    found = parse(SIR).sweep({"beta": [0.2, -0.3, -0.4]})
    assert found.to_dict()["outcomes"]["R0"] == [approx(2), None, None]
    assert found.notes == [
        "At 2 of 3 points R0 is left out: the rate at which I causes new cases in I is negative."
    ]


def test_runs_that_fail_at_different_times_share_a_note():
    # X = 1/(1 - k*t) has a pole at t = 1/k.
    model = parse("compartment X = 1\nparameter k = 1\n-> X at k*X^2")
    found = model.sweep({"k": [0.01, 0.5, 0.25]}, "final(X)", until=10)
    assert found["final(X)"] == approx([1 / 0.9, np.nan, np.nan], nan_ok=True)
    assert found.notes[0] == (
        "At 2 of 3 points final(X) is left out: the solution grows without bound near t = 2 "
        "(the details are those of the first such point)."
    )


def test_compartments_that_turn_negative_are_counted_apart_whatever_the_time():
    model = parse("compartment A = 1, B = 5\nparameter k = 1\nA, B -> at k")
    notes = model.sweep({"k": [0.5, 0.6, 2]}, "final(A)", until=3).notes
    assert notes[:2] == ["At 3 of 3 points A turns negative.", "At 1 of 3 points B turns negative."]
