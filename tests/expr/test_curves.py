"""interpolate, spline, round and sign in whole models, against numpy, scipy and closed forms."""

import numpy as np
import pytest
from pytest import approx
from samples import errors
from scipy import optimize, special
from scipy.interpolate import CubicSpline, make_interp_spline

import compartml
from compartml import parse
from compartml.numerics.special import PiecewiseCurve

both_curves = pytest.mark.parametrize("curve", ["interpolate", "spline"])


@pytest.fixture(params=["numpy", "native"])
def backend(request):
    if request.param == "native":
        pytest.importorskip("llvmlite")
    return request.param


def reference(curve, knots, values):
    if curve == "spline":
        return CubicSpline(knots, values, bc_type="natural")
    return make_interp_spline(knots, values, k=1)


def area(curve, knots, values, times):
    """The integral from the first knot, with the last value kept beyond the last."""
    inside = reference(curve, knots, values).antiderivative()
    beyond = np.maximum(times - knots[-1], 0) * values[-1]
    return inside(np.minimum(times, knots[-1])) - inside(knots[0]) + beyond


def declared(knots, values):
    return (
        f"index k = 1..{len(knots)}\nparameter knots[k] = {np.asarray(knots).tolist()}\n"
        f"parameter v[k] = {np.asarray(values).tolist()}\n"
    )


@both_curves
@pytest.mark.parametrize("count", [2, 3, 100])
def test_one_curve_for_each_entry(curve, count):
    random = np.random.default_rng(count)
    knots, values = np.cumsum(random.uniform(0.1, 2, (count, 4)), axis=0), random.random((count, 4))
    x = random.uniform(-1, knots.max() + 1, (50, 1))
    found = PiecewiseCurve(list(knots), list(values), curve == "spline")
    for at in range(4):
        expected, inside = reference(curve, knots[:, at], values[:, at]), x[:, 0].copy()
        inside = np.clip(inside, knots[0, at], knots[-1, at])
        assert found(x)[:, at] == approx(expected(inside), abs=1e-12)
        assert found(x, 1)[:, at] == approx(expected(inside, 1) * (inside == x[:, 0]), abs=1e-11)


@both_curves
def test_a_hundred_knots(curve, backend):
    knots, values = np.arange(100.0) * 3, np.random.default_rng(0).uniform(1, 2, 100)
    model = parse(declared(knots, values) + f"compartment Y\nY' = {curve}(t, knots, v)")
    run = model.simulate(320, 10, backend=backend)
    assert run["Y"] == approx(area(curve, knots, values, run["t"]), rel=1e-6)


@pytest.mark.parametrize("x", ["t", "X"])
def test_a_narrow_peak_is_not_stepped_over(x, backend):
    peak = f"interpolate({x}, [0, 200, 200.01, 200.02, 400], [0, 0, 100, 0, 0])"
    run = parse(f"compartment X, Y\nX' = 1\nY' = {peak}").simulate(365, 365, backend=backend)
    assert run["Y"][-1] == approx(1, rel=1e-5)


@both_curves
def test_an_ensemble_over_values_and_knots(curve, backend):
    spec = (
        f"parameter a = 1, T = 4\ncompartment Y\nY' = {curve}(t, [0, T, T + 0.1, 9], [1, a, 2, 1])"
    )
    a, ends = np.linspace(1.9, 2.1, 40), np.linspace(2, 6, 40)
    found = parse(spec).ensemble({"a": a, "T": ends}, 10, 10, backend=backend)["Y"][:, -1]
    expected = [
        area(curve, [0, end, end + 0.1, 9], [1, height, 2, 1], 10)
        for height, end in zip(a, ends, strict=True)
    ]
    assert found == approx(expected, rel=1e-6)


@both_curves
def test_stochastic_arrivals(curve, backend):
    knots, values = [0, 3, 5, 9], [5, 20, 10, 8]
    model = parse(f"compartment Y\n-> Y at {curve}(t, {knots}, {values})")
    counts = model.simulate_stochastic(10, 10, runs=60, seed=1, backend=backend)["Y"][:, -1]
    mean = area(curve, knots, values, 10)
    assert counts.mean() == approx(mean, abs=4 * np.sqrt(mean / 60))


@both_curves
def test_rows_of_an_array_and_initial_sizes(curve):
    spec = f"""
    index age = young, old
    index week = 0..2
    parameter v[age, week] = [[1, 3, 2], [5, 4, 6]]
    let knots[w in week] = 7*w
    compartment Y[a in age] = {curve}(3, knots, v[a, week])
    Y[a]' = {curve}(t, knots, v[a, week]) for a in age
    """
    expected = [
        reference(curve, [0, 7, 14], row)(3) + area(curve, [0, 7, 14], row, 20)
        for row in ([1, 3, 2], [5, 4, 6])
    ]
    assert parse(spec).simulate(20, 20)["Y"][-1] == approx(expected, rel=1e-7)


@both_curves
def test_estimated_values_and_their_errors(curve):
    """The model is linear in the values, so least squares gives the answer."""
    knots, times = [0, 4, 7, 12], np.arange(1.0, 15)
    design = np.transpose([area(curve, knots, unit, times) for unit in np.eye(4)])
    y = design @ [2, 5, 3, 4] + np.random.default_rng(0).normal(0, 0.2, len(times))
    spec = declared(knots, [3, 3, 3, 3]) + f"compartment Y\nY' = {curve}(t, knots, v)"
    fit = parse(spec).fit({"t": times, "y": y}, "v", observe="y ~ normal(Y, 0.2)", starts=1)
    found = list(fit.estimates.values())
    assert [each.value for each in found] == approx(np.linalg.lstsq(design, y)[0], rel=1e-4)
    half_widths = 1.96 * 0.2 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert [np.ptp(each.interval) / 2 for each in found] == approx(half_widths, rel=0.02)


@both_curves
@pytest.mark.parametrize("is_observed_directly", [False, True])
def test_an_estimated_knot(curve, is_observed_directly):
    times, text = np.arange(1.0, 11), f"{curve}(t, [0, T, 10], [1, 5, 2])"
    y = area(curve, [0, 4.3, 10], [1, 5, 2], times)
    spec, mean = f"parameter T = 5.5\ncompartment Y\nY' = {text}", "Y"
    if is_observed_directly:
        y = reference(curve, [0, 4.3, 10], [1, 5, 2])(times)
        spec, mean = "parameter T = 5.5\ncompartment Y\nY' = 1", text
    observe = f"y ~ normal({mean}, 0.1)"
    fit = parse(spec).fit({"t": times, "y": y}, {"T": (1, 9)}, observe=observe, starts=1)
    assert fit.estimates["T"].value == approx(4.3, rel=1e-4)


SIS = """
parameter gamma = 0.1, warmth = 22
compartment S = 0.99, I = 0.01
I -> S at gamma*I
S -> I at {}*S*I
"""


@both_curves
def test_r0_and_its_formula(curve):
    knots, values = [10, 20, 25, 35], [0.1, 0.4, 0.5, 0.2]
    model = parse(declared(knots, values) + SIS.format(f"{curve}(warmth, knots, v)"))
    assert model.analyze().r0.value == approx(reference(curve, knots, values)(22) / 0.1)
    listed = parse(SIS.format(f"{curve}(warmth, {knots}, {values})"))
    formula = listed.analyze().r0.formula
    at_30 = {
        symbol: {"warmth": 30, "gamma": 0.1}.get(symbol.name, 1) for symbol in formula.free_symbols
    }
    assert float(formula.subs(at_30)) == approx(reference(curve, knots, values)(30) / 0.1)


@both_curves
@pytest.mark.parametrize("strata", [0, 2, 60])
def test_a_force_of_infection_through_the_origin(curve, strata):
    knots, values = [0, 10, 100], [0, 0.03, 0.1]
    spec = f"compartment S = 99, I = 1\nS -> I at {curve}(I, knots, w)*S\nI -> S at 0.1*I"
    if strata:
        spec = f"""index age = 1..{strata}
        compartment S[age] = 99, I[age] = 1
        S[a] -> I[a] at {curve}(I[a], knots, w)*S[a] for a in age
        I[a] -> S[a] at 0.1*I[a] for a in age"""
    derived = "let u[i in k] = v[i]\nparameter w[i in k] = u[i]\n"
    r0 = parse(declared(knots, values) + derived + spec).analyze().r0
    assert r0.value == approx(reference(curve, knots, values)(0, 1) * 100 / 0.1)


@both_curves
def test_a_seasonal_curve_is_periodic(curve):
    knots, values = [0, 100, 200, 365], [0.2, 0.4, 0.1, 0.2]
    analysis = parse(SIS.format(f"{curve}(mod(t, 365), {knots}, {values})")).analyze()
    assert analysis.r0.value == approx(area(curve, knots, values, 365) / 365 / 0.1, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "contact"),
    [
        ("interpolate(I, [0, 1], [0.4, 0.1])", lambda i: 0.4 - 0.3 * i),
        ("spline(I, [0, 0.3, 1], [0.4, 0.2, 0.1])",
         reference("spline", [0, 0.3, 1], [0.4, 0.2, 0.1])),
        ("0.4*(1 - erf(I))", lambda i: 0.4 * (1 - special.erf(i))),
        ("0.4*log10(10 - 5*I)", lambda i: 0.4 * np.log10(10 - 5 * i)),
        ("0.1*round(3.7 + I/2)", lambda i: 0.4),
    ],
)  # fmt: skip
def test_contact_that_depends_on_prevalence(text, contact):
    analysis = parse(SIS.format(text)).analyze()
    endemic = optimize.brentq(lambda i: contact(i) * (1 - i) - 0.1, 0, 1)
    assert analysis.r0.value == approx(4)
    assert [each.state["I"] for each in analysis.endemic] == approx([endemic])


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("sign(3 - Y)", lambda t: np.minimum(t, 3)),
        ("1 - 2*round(Y/6)", lambda t: np.minimum(t, 3)),
        ("sign(3 - t)", lambda t: np.minimum(t, 6 - t)),
        ("round(t/6)", lambda t: np.maximum(t - 3, 0)),
    ],
)
def test_the_solver_stops_at_jumps_and_slides_along_them(rate, expected, backend):
    run = parse(f"compartment Y\nY' = {rate}").simulate(5, 0.5, backend=backend)
    assert run["Y"] == approx(expected(run["t"]), abs=1e-7)


@both_curves
def test_sbml_follows_changed_knots(curve, tmp_path):
    pytest.importorskip("libsbml")
    knots, values = np.arange(5.0), np.random.default_rng(0).uniform(1, 2, 5)
    path = tmp_path / "curve.xml"
    spec = declared(knots, values) + f"compartment Y\nY' = {curve}(t, knots, v)"
    path.write_text(parse(spec).export("sbml"), encoding="utf-8")
    run = parse(compartml.import_sbml(path)).with_values(knots_3=2.5).simulate(14, 1)
    knots[2] = 2.5
    assert run["Y"] == approx(area(curve, knots, values, run["t"]), rel=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("spline(t, [0, 2, 2], v)", "knot 3 is 2 and the one before it is 2"),
        ("interpolate(t, v, knots)", "knot 3 is 4 and the one before it is 5"),
        ("interpolate(t, [0, 1, 2 + Y], v)", "depends on time or on a compartment"),
        ("interpolate(t, [0, 1], v)", "2 knot(s), but 3 value(s)"),
        ("spline(t, [0], [1])", "at least two knots"),
        ("spline(t, knots, Y)", "an array of numbers belongs here"),
        ("spline(t, knots, v[1])", "an array of numbers belongs here"),
        ("spline(knots, t, v)", "an array of numbers belongs here"),
        ("spline(t, knots)", "given 2 argument(s)"),
    ],
)
def test_mistakes(call, words):
    (error,) = errors(declared([0, 1, 2], [3, 5, 4]) + f"compartment Y\nY' = {call}")
    assert (words in error.message, error.place.line) == (True, 5)


def test_knots_that_are_set_out_of_order(backend):
    model = parse("parameter T = 1\ncompartment Y\nY' = interpolate(t, [0, T, 2], [1, 2, 3])")
    with pytest.raises(compartml.InputError, match="knots must increase"):
        model.with_values(T=3)
    with pytest.raises(compartml.InputError, match="knots must increase"):
        model.ensemble({"T": [1, 3]}, 5, backend=backend)
