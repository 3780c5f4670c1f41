"""Sliding along thresholds, against equations derived by hand and Euler's method in tiny steps."""

import functools
import math
import pickle

import numpy as np
import pytest
from pytest import approx
from samples import simulate
from scipy.integrate import solve_ivp

import compartml
from compartml.codegen.numpy_source import bind
from compartml.solve.sliding.at_instant import effective, run_held
from compartml.solve.sliding.mixture import Mixture

pytestmark = pytest.mark.filterwarnings("error")

WARD = """compartment S = 99990, I = 10, H, D, R
parameter beds = 100
S -> I at 0.3*S*I/1e5
I -> R at 0.09*I
H -> R at 0.1*H
I -> H at if {} then 0.01*I else 0
die: I -> D at if {} then 0.01*I else 0
"""
BEDS = WARD.format("H < beds", "H >= beds")
DOSES = """compartment S = 9990, I = 10, R, V
S -> I at 0.2*S*I/10000
I -> R at 0.1*I
V -> S at 0.005*V
S -> V at """


def in_stages(start, stages, times):
    """Solves each (derivative, function that is zero at its end) in turn."""
    t, y, rows = 0.0, start, []
    for change, ending in stages:
        if ending:
            ending.terminal = True
        options = {"events": ending, "dense_output": True, "rtol": 1e-11, "atol": 1e-11}
        part = solve_ivp(change, (t, times[-1]), y, "DOP853", **options)
        rows += [part.sol(at) for at in times[len(rows) :] if at <= part.t[-1]]
        t, y = part.t[-1], part.y[:, -1]
    return np.array(rows)


@functools.cache
def ward_by_hand(beds):
    def change(is_full, t, y):
        S, I, H, _, _ = y
        new, admitted = 0.3 * S * I / 1e5, 0.1 * beds if is_full else 0.01 * I
        return [-new, new - 0.1 * I, admitted - 0.1 * H, 0.01 * I - admitted, 0.09 * I + 0.1 * H]

    free, full = (functools.partial(change, is_full) for is_full in (False, True))
    stages = [(free, lambda t, y: y[2] - beds), (full, lambda t, y: y[1] - 10 * beds), (free, None)]
    return in_stages([99990, 10, 0, 0, 0], stages, np.arange(0, 151, 10))


def table(run):
    return np.column_stack([run[name] for name in run._definition.compartments])


@pytest.mark.parametrize(
    ("admit", "refuse"),
    [
        ("H < beds", "H >= beds"),
        ("H <= beds", "1 - H/beds < 0"),
        ("max(0, beds - H) > 0", "not H^2 < beds^2"),
        ("floor(H/20) < 5", "ceil(H/50) > 2"),
        ("H != beds", "H == beds"),
        ("H < beds and t < 500", "H > beds or I < 0"),
        ("H/(S + I + H + D + R) < 0.001", "(if H < beds then I else 0) == 0"),
    ],
)
def test_a_ward_stays_full_however_it_is_written(admit, refuse):
    run = simulate(WARD.format(admit, refuse), 150, 10)
    assert table(run) == approx(ward_by_hand(100), rel=2e-6, abs=1e-6)
    assert run["H"][3:11] == approx(100, rel=1e-13)


def test_outputs_read_the_sliding_rates(backend):
    text = BEDS + "let turned_away = if H < beds then 0 else 0.01*I"
    run, expected = simulate(text, 150, 10, backend=backend), ward_by_hand(100)
    excess = np.maximum(0.01 * expected[:, 1] - 10, 0) * np.isclose(expected[:, 2], 100)
    assert run["turned_away"] == approx(excess, rel=1e-5)
    assert run["H >= beds"] == approx(excess / (0.01 * expected[:, 1]), rel=1e-5)
    assert run["incidence(die)"][1:] == approx(np.diff(expected[:, 3]), rel=1e-5, abs=1e-6)
    assert pickle.loads(pickle.dumps(run))["2*turned_away"] == approx(2 * excess, rel=1e-5)


def test_an_ensemble_slides(backend):
    members = compartml.parse(BEDS).ensemble({"beds": [100, 400]}, 150, 10, backend=backend)
    assert members["D"] == approx(np.array([ward_by_hand(b)[:, 3] for b in (100, 400)]), rel=1e-5)


def test_an_exported_module_slides():
    module = {}
    exec(compartml.parse(BEDS).export("python"), module)
    assert module["simulate"](150, 10)[1] == approx(ward_by_hand(100), rel=2e-6, abs=1e-6)


@pytest.mark.parametrize("rate", ["if S > 0 then 200 else 0", "200*(S >= 0)", "200*(S != 0)"])
def test_those_who_return_are_vaccinated_at_once(rate):
    def change(doses, t, y):
        S, I, _, V = y
        new, jabs = 0.2 * S * I / 1e4, doses or 0.005 * V
        return [0.005 * V - new - jabs, new - 0.1 * I, 0.1 * I, jabs - 0.005 * V]

    stages = [
        (functools.partial(change, 200), lambda t, y: y[0]),
        (functools.partial(change, 0), None),
    ]
    run = simulate(DOSES + rate, 200, 10)
    assert table(run) == approx(in_stages([9990, 10, 0, 0], stages, run.t), rel=1e-6, abs=1e-6)
    assert (run["S"][6:] == 0).all()


FILLING = "compartment X, Lost\n-> X at if {0} then 2 else 0\n-> Lost at if {0} then 0 else 2\n"


@pytest.mark.parametrize(
    ("condition", "more", "expected"),
    [
        ("X < 3 + t/2", "", lambda t: np.minimum(2 * t, 3 + t / 2)),
        ("X < t^2/4", "", lambda t: np.where(t < 4, t**2 / 4, 2 * t - 4)),
        (
            "X < 1 + 3*floor(t/4)",
            "",
            lambda t: np.minimum(
                2 * (t % 4) + np.array([0, 1, 4])[(t // 4).astype(int)], 1 + 3 * (t // 4)
            ),
        ),
        ("X < c + t", "parameter c = 0\nwhen t = 5 { c = 2 }", lambda t: t + np.clip(t - 5, 0, 2)),
        ('X < series("cap.csv", "x")', "", lambda t: np.interp(t, [0, 4, 8], [0, 2, 8])),
    ],
)
def test_a_threshold_that_moves(condition, more, expected, tmp_path):
    (tmp_path / "cap.csv").write_text("t,x\n0,0\n4,2\n8,8\n")
    run = compartml.parse(FILLING.format(condition) + more, folder=tmp_path).simulate(10, 0.5)
    assert run["X"] == approx(expected(run.t), abs=1e-6)
    assert run["Lost"] == approx(2 * run.t - expected(run.t), abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "final"),
    [
        ("if X > 5 then 1 else -1", 3),
        ("if X >= 5 then 1 else -1", 7),
        ("if X > 5 then 1 else 0", 5),
        ("if X < 5 then 1 else -1", 5),
        ("3.5 - floor(X)", 4),
    ],
)
def test_a_start_on_the_threshold_follows_the_rate_as_written(rate, final):
    assert simulate(f"compartment X = 5\n-> X at {rate}", 2)["X"][-1] == approx(final)


def test_a_floor_that_passes_a_million_numbers_before_it_slides():
    text = "compartment S = 1e6, V\n-> S at 1e4\nS -> V at if floor(S) > 0 then 2e5 else 0"
    run = simulate(text, 10)
    assert (run["S"][-1], run["V"][-1]) == approx((1, 1.1e6 - 1), rel=1e-9)


def test_events_see_a_sliding_gap_as_zero():
    run = simulate(BEDS + "when H >= beds { R = R }\nwhen H > beds { R = R }", 150)
    assert [line for _, line in run.events] == [8]


def test_a_priority_order():
    """Each group gets what returns to it, and the first that is not yet empty gets the rest."""
    text = """index a = 1..6
        compartment S[a] = 10, V[a]
        let is_first[i in a] = S[i] > 0 and sum(S[j] > 0 for j in a if j < i) == 0
        let doses[i in a] = 9*is_first[i]
        -> S[i] at 1 for i in a
        S[i] -> V[i] at doses[i] for i in a"""
    run = simulate(text, 25, 1)
    total = np.maximum(np.outer(10 + run.t, np.arange(1, 7)) - 9 * run.t[:, None], 0)
    assert run["S"].cumsum(axis=1) == approx(total, abs=1e-7)
    assert run["doses"][[3, 10, 25]] == approx(
        np.array([[1, 1, 7, 0, 0, 0], [1, 1, 1, 1, 5, 0], [1] * 6])
    )


@pytest.mark.parametrize("scenario", [None, "young_first", "none"])
def test_doses_go_to_each_age_in_turn_until_it_is_covered(scenario):
    text = """index age = 1..5
        parameter doses = 30, rank[a in age] = 6 - a
        compartment S[age] = 1000, V[age]
        let wanted[a in age] = V[a] < 800
        let ahead[a in age] = sum(wanted[b] for b in age if rank[b] < rank[a])
        let turn[a in age] = wanted[a] == 1 and ahead[a] == 0
        let rate[a in age] = turn[a]*doses/max(doses, sum(turn[b]*S[b] for b in age))
        S[a] -> V[a] at rate[a] per capita for a in age
        V[a] -> S[a] at 0.001 per capita for a in age
        scenario none { doses = 0 }
        scenario young_first { rank[a in age] = a }"""
    run = compartml.parse(text, scenario).simulate(140, 10)
    total = 0 if scenario == "none" else 3e4 * (1 - np.exp(-0.001 * run.t))
    expected = np.clip(np.subtract.outer(total + 0 * run.t, 800 * np.arange(5)), 0, 800)
    assert run["V"] == approx(expected if scenario else expected[:, ::-1], abs=1e-3)


def test_a_cap_in_each_stratum_and_one_on_the_total():
    text = """index a = 1..5
        compartment H[a]
        let is_open[i in a] = H[i] < i and sum(H[j] for j in a) < 12
        -> H[i] at if is_open[i] then 3 + sin(t) else 0 for i in a
        H[i] -> at H[i]/4 for i in a"""
    H, step = np.zeros(5), 2e-4
    for t in np.arange(0, 4, step):
        H += step * ((3 + math.sin(t)) * ((np.arange(1, 6) > H) & (H.sum() < 12)) - H / 4)
    assert simulate(text, 4)["H"][-1] == approx(H, abs=3e-3)


def test_a_switch_that_acts_through_another_compartment():
    text = """compartment S = 9990, E, I = 10, R
        S -> E at (if I > 200 then 0.05 else 0.4)*S*I/1e4
        E -> I at E/3
        I -> R at 0.2*I"""
    S, E, I, step = 9990, 0, 10, 5e-4
    for _ in range(round(170 / step)):
        new = (0.05 if I > 200 else 0.4) * S * I / 1e4
        S, E, I = S - step * new, E + step * (new - E / 3), I + step * (E / 3 - 0.2 * I)
    run = simulate(text, 170, 10)
    assert table(run)[-1, :3] == approx([S, E, I], rel=1e-3)
    assert table(run)[8:14, 1:3] == approx(np.array([[120, 200]] * 6), rel=1e-9)


def test_what_cannot_be_solved_is_refused_with_its_condition():
    text = """index a = 1..12
        compartment S[a]
        -> S[i] at 1 for i in a
        S[i] -> at (S[i] > 0)*99/max(1, sum(S[j] > 0 for j in a)) for i in a"""
    with pytest.raises(
        compartml.ComputationError, match=r"12 thresholds.*`S\[i\] > 0` in <spec>:4"
    ):
        simulate(text, 1)


def test_a_spiral_into_the_point_where_two_thresholds_meet():
    text = """compartment X = 6, Y = 6
        -> X at (if X > 5 then -1 else 1) + (if Y > 5 then 2 else -2)
        -> Y at (if Y > 5 then -1 else 1) + (if X > 5 then -2 else 2)"""
    assert table(simulate(text, 3))[-1] == approx([5, 5])


def test_the_rates_at_a_state_on_a_threshold():
    values = compartml.parse(
        "compartment S = 1000, V\nS -> V at if V < 500 then 0.1*S else 0\nV -> S at 0.01*V*t"
    )._state.values
    system = bind(values.definition, values)
    state = run_held(system, 1.0, values.initial_state, 100)
    assert state == approx([500, 500], rel=1e-13)
    assert effective(system, 1.0, state).rates(1.0, state) == approx([5, 5])


@pytest.mark.parametrize(
    "function",
    [
        lambda up: [sum(s + 1 for s in up)],
        lambda up: [s in up and not up & set(range(s)) for s in range(8)],
        lambda up: [
            (s in up) != (s % 2 == 0) and all((j in up) == (j % 2 == 0) for j in range(s))
            for s in range(8)
        ],
        lambda up: [sum(s in up and s + 4 in up for s in range(4))],
        lambda up: [1 / (1 + len(up))],
    ],
)
def test_a_mixture_is_the_average_over_all_corners(function):
    shares = np.random.default_rng(1).uniform(size=8)
    corners = [frozenset(s for s in range(8) if n >> s & 1) for n in range(256)]
    weights = [math.prod(p if s in up else 1 - p for s, p in enumerate(shares)) for up in corners]
    mixture = Mixture(lambda up: np.array(function(up), dtype=float), 8)
    found = mixture.weights(shares) @ np.array([function(up) for up in mixture.corners])
    assert found == approx(weights @ np.array([function(up) for up in corners], dtype=float))
