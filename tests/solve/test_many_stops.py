"""Runs with many events, series points or conditions: their values, and how their work grows."""

import cProfile
import pstats

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

from compartml import parse
from compartml.solve.single.short_steps import ShortSteps

DECAY = "compartment X = 100\nparameter k = 0.01\n"


def rates(count):
    return np.round(0.01 + 0.005 * np.sin(np.arange(count)), 5)


def listed_events(count):
    events = (f"when t = {7 * at} {{ k = {k} }}" for at, k in enumerate(rates(count)))
    return DECAY + "X -> at k*X\n" + "\n".join(events)


def repeating_event(count):
    return DECAY + "X -> at k*X\nwhen t = 0 every 7 { k = 0.01 + 0.005*sin(t/7) }"


def rescheduled_event(count):
    event = "when t = due { k = 0.01 + 0.005*sin(t/7), due = due + 7 }"
    return DECAY + f"parameter due = 0\nX -> at k*X\n{event}"


def series(count, kind=', "step"'):
    times = list(range(0, 7 * count, 7))
    return f"compartment X = 100\nX -> at X*series({times}, {rates(count).tolist()}{kind})"


def thresholds(count):
    """The clock C makes each condition on the state come true at a known time."""
    events = (f"when C > {7 * at} {{ k = {k} }}" for at, k in enumerate(rates(count)) if at)
    return DECAY + "compartment C\n-> C at 1\nX -> at k*X\n" + "\n".join(reversed(list(events)))


SHAPES = [listed_events, repeating_event, rescheduled_event, series, thresholds]


@pytest.mark.parametrize("shape", SHAPES)
def test_weekly_changes_give_the_closed_form(shape):
    exact = 0.01 + 0.005 * np.sin(np.arange(40))
    weekly = exact if shape in (repeating_event, rescheduled_event) else rates(40)
    expected = 100 * np.exp(-np.cumsum(np.repeat(weekly, 7)))
    assert parse(shape(40)).simulate(280)["X"][1:] == approx(expected, rel=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_five_times_the_changes_take_about_five_times_the_calls(shape):
    def calls(count):
        profile = cProfile.Profile(builtins=False)
        profile.runcall(lambda: parse(shape(count)).simulate(7 * count))
        return pstats.Stats(profile).total_calls

    parse(shape(3)).simulate(21)  # Imports are not to be counted.
    assert calls(100) < 6 * calls(20)


def test_a_long_series_is_integrated_exactly_between_its_uneven_points():
    random = np.random.default_rng(0)
    times = np.append(0, np.cumsum(random.exponential(0.5, 300))).round(6)
    heights = random.uniform(0, 0.1, 301).round(6)
    model = parse(f"compartment X = 1\nX -> at X*series({times.tolist()}, {heights.tolist()})")
    run = model.simulate(times[-1], 0.37)
    grid = np.union1d(times, run.t)
    rate = np.interp(grid, times, heights)
    areas = np.append(0, np.cumsum(np.diff(grid) * (rate[1:] + rate[:-1]) / 2))
    assert run["X"] == approx(np.exp(-areas[grid.searchsorted(run.t)]), rel=1e-6)


def test_a_model_that_turns_stiff_among_close_stops_leaves_the_short_steps(monkeypatch):
    attempts, attempt = [], ShortSteps._attempt
    monkeypatch.setattr(ShortSteps, "_attempt", lambda *args: attempts.append(1) or attempt(*args))
    model = parse(
        "compartment X = 1\nparameter k = 0.1, aim = 1\nX' = k*(aim - X)\n"
        "when t = 1 every 1 { aim = t }\nwhen t = 30 { k = 1e6 }"
    )
    assert model.simulate(times=[0, 30.5, 59.5])["X"] == approx([1, 30, 59], rel=1e-7)
    assert 0 < len(attempts) < 200


def test_a_pulse_that_starts_from_zero_after_many_stops_is_not_stepped_over():
    model = parse(
        "compartment X, Y\n-> Y at if mod(t, 2) < 1 then 1 else 0\n"
        "-> X at if t > 50.5 then 1e6*(t - 50.5)*exp(-1e3*(t - 50.5)) else 0"
    )
    assert model.simulate(60)["X"][-1] == approx(1, rel=1e-5)


def test_an_event_moves_a_switch_through_a_parameter_that_follows():
    text = (
        "compartment X\nparameter a = 10, end = 2*a\n-> X at if t < end then 1 else 0\n"
        "when t = 5 { a = 15.25 }"
    )
    model = parse(text)
    assert model.with_values(end=12.5).simulate(40)["X"][-1] == approx(12.5)
    assert model.simulate(40)["X"][-1] == approx(30.5)


def test_a_condition_sees_a_flag_and_a_series_change():
    model = parse(
        "compartment X, Y\nparameter flag = 0\n-> X at 1\n"
        'let rain = series([0, 3, 4, 8], [0, 9, 0, 9], "step")\n'
        "when t = 6 { flag = 1 }\nwhen X > 2 and flag > 0 { Y = Y + 1 }\n"
        "when rain > 5 { Y = Y + 10 }\nwhen t = 10 { Y = Y + 100 }"
    )
    run = model.simulate(10)
    assert run.events == [(3, 7), (6, 5), (6, 6), (8, 7), (10, 8)]
    assert run["Y"][-1] == 121


def test_many_like_thresholds_may_be_parameters_and_may_slide():
    names = ", ".join(f"c{at} = {at + 1}" for at in range(25))
    flows = "\n".join(f"-> Y at if 2*X > c{at} then 1 else 0" for at in range(25))
    text = f"compartment X, Y\nparameter {names}\n-> X at if X < 10.25 then 1 else 0\n{flows}"
    run = parse(text).simulate(30)
    assert run["X"][-1] == approx(10.25)
    assert run["Y"][-1] == approx(sum(30 - c / 2 for c in range(1, 21)))


@pytest.mark.parametrize("centre", [50, 0.3, 364.9])
@pytest.mark.parametrize(
    "rate",
    ["1/(1 + u*u)", "1/(1 + u*u)/(1 + u*u)", "Y/(Y*(1 + u*u))", "1/(Y + u*u)", "1/wide"],
)
def test_a_narrow_pulse_of_products_and_quotients_is_found(rate, centre):
    # The fourth power has tails too faint to give the pulse away.
    lets = f"let u = (t - {centre})/0.001\nlet wide = Y + u*u*u*u"
    run = parse(f"compartment X, Y = 1\n{lets}\n-> X at 1000*{rate}\n-> Y at 0").simulate(365)

    def height(angle):
        u = np.tan(angle)
        pulse = eval(rate, {"u": u, "Y": 1, "wide": 1 + u**4})
        return pulse * (1 + u * u)

    expected, _ = quad(height, np.arctan(-centre / 0.001), np.arctan((365 - centre) / 0.001))
    assert run["X"][-1] == approx(expected, rel=1e-5)
