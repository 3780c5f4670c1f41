"""Each note is printed when it is true, and only then."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas
import pytest
from pytest import approx
from scipy import stats

from compartml import InputError, load, parse

DECAY = "start 2031-01-05\ncompartment X = 1000\nparameter k = 0.02\nloss: X -> at k*X\n"
COUNTS = DECAY + "observe y ~ poisson(incidence(loss))"
T = np.arange(1.0, 13)


def notes(fit):
    return " ".join(fit.notes)


def lost(start, end):
    return np.round(1000 * (np.exp(-0.03 * start) - np.exp(-0.03 * end)))


def dates(days):
    return pandas.Timestamp("2031-01-05") + pandas.to_timedelta(days, "D")


def test_weekly_totals_in_a_daily_table_are_refused():
    t = np.arange(1.0, 29)
    data = {"t": t, "y": np.where(t % 7 == 0, lost(t - 7, t), np.nan)}
    with pytest.raises(InputError, match="row 14: 'y' has a value only every 7 rows"):
        parse(COUNTS).fit(data, "k")


def test_empty_weekends_get_a_note_and_one_empty_cell_none():
    t = np.arange(1.0, 36)
    model, y = parse(COUNTS), lost(t - 1, t)
    fit = model.fit({"t": t, "y": np.where(t % 7 < 2, np.nan, y)}, "k", starts=1)
    assert "Check the data: y has empty cells at regular gaps" in repr(fit)
    fit = model.fit({"t": t, "y": np.where(t == 9, np.nan, y)}, "k", starts=1)
    assert "Check the data" not in repr(fit)


def test_an_absent_week_is_named_and_the_remedy_works():
    t = 7 * T
    frame = pandas.DataFrame({"date": dates(t).date, "y": lost(t - 7, t)})
    fit = parse(COUNTS).fit(frame.drop(3), "k", starts=1)
    assert "rows missing between 2031-01-26 and 2031-02-09" in fit.notes[0]
    frame.loc[3, "y"] = np.nan
    fit = parse(COUNTS).fit(frame, "k", starts=1)
    assert (fit.estimates["k"].value, "missing" in notes(fit)) == (approx(0.03, rel=5e-3), False)


@pytest.mark.parametrize("heading", ["week_start_date", "Week commencing", "weekStart", "week of"])
def test_counts_dated_by_the_start_of_their_week_are_refused(heading):
    data = {heading: dates(7 * T), "y": lost(7 * T, 7 * T + 7)}
    with pytest.raises(InputError, match="one period too early"):
        parse(COUNTS).fit(data, "k")
    data["y"] = np.round(1000 * np.exp(-0.21 * T))
    prevalence = parse(DECAY).fit(data, "k", observe="y ~ poisson(X)", starts=1)
    assert prevalence.estimates["k"].value == approx(0.03, rel=5e-3)


def test_counts_of_named_months_get_a_note():
    data = {"month": ["2031-02", "2031-03", "2031-04"], "y": [400, 200, 100]}
    assert "one month too early" in parse(COUNTS).fit(data, "k", starts=1).notes[0]


def test_a_negative_binomial_is_not_told_to_become_one():
    y = stats.nbinom(2, 2 / (2 + 1000 * np.exp(-0.1 * T))).rvs(random_state=0)
    fit = parse(DECAY).fit({"t": T, "y": y}, "k", observe="y ~ negative_binomial(X, 90)", starts=1)
    assert "Try a smaller k" in notes(fit) and "Try negative_binomial" not in notes(fit)


def test_counts_that_rise_and_fall_are_not_called_cumulative():
    model = parse("compartment I = 10\nparameter r = 0.1\n-> I at r*I\nobserve y ~ poisson(I)")
    fit = model.fit({"t": T[:6], "y": [12, 9, 15, 13, 19, 16]}, "r", starts=1)
    assert "running total" not in notes(fit)
    fit = model.fit({"t": T[:6], "y": [11, 12, 14, 15, 17, 19]}, "r", starts=1)
    assert "running total" in notes(fit)


def test_a_parameter_that_observe_uses_is_not_unused(cli):
    Path("m.cml").write_text(DECAY + "parameter rho = 0.5, spare = 1\n")
    Path("y.csv").write_text("t,y\n1,300\n2,290\n")
    status, _, err = cli(
        "fit", "m.cml", "y.csv", "--estimate", "rho", "--observe", "y ~ poisson(rho*X)"
    )
    assert (status, "'rho' is never" in err, "'spare' is never" in err) == (0, False, True)


def test_an_estimated_date_is_shown_as_one():
    t = 7 * T
    y = 1000 * np.exp(-0.02 * t - 0.03 * np.maximum(t - 40, 0))
    model = parse(DECAY + "parameter change = 2031-02-01\nwhen t = change { k = 0.05 }")
    fit = model.fit({"t": t, "y": y}, ["change"], observe="y ~ normal(X, 5)", starts=1)
    assert fit.to_dict()["estimates"]["change"]["date"] == "2031-02-14"
    assert "2031-02-14" in repr(fit) and "Another start" not in notes(fit)


def test_one_start_is_not_called_another():
    """From its start the search ends in the lower peak, and a profile then finds the higher."""
    model = parse("parameter a = 3\ncompartment X\n-> X at 1")
    observe = ["y ~ normal((a - 2)^2, 1)", "z ~ normal(a, 3)"]
    fit = model.fit({"t": [1], "y": [1], "z": [1]}, "a", observe=observe, starts=1)
    assert fit.estimates["a"].value == approx(1, abs=1e-3)
    assert "also came upon" in notes(fit) and "Another start" not in notes(fit)


def test_a_fit_survives_pickling(tmp_path):
    fit = load("boarding_school").fit(
        "boarding_school.csv", ["beta", "gamma"], starts=1, progress=lambda items: items
    )
    copy = pickle.loads(pickle.dumps(fit))
    assert (repr(copy), copy.to_csv()) == (repr(fit), fit.to_csv())
    assert json.dumps(copy.to_dict()) == json.dumps(fit.to_dict())
    assert copy.model.simulate(until=5)["I"] == approx(fit.model.simulate(until=5)["I"])
    assert len(copy.plot().axes) == 2


def test_fits_from_several_threads_agree_with_those_from_one():
    model = parse(COUNTS)

    def fitted(scale):
        return model.fit({"t": T, "y": scale * lost(T - 1, T)}, "k", starts=1).to_dict()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fitted, range(1, 5))) == list(map(fitted, range(1, 5)))
