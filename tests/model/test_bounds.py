"""Ranges of parameters, and regions of states."""

import numpy as np
import pytest
from samples import SIR, TWO_AGES, errors

import compartml
from compartml.model.transforms.expand import expand
from compartml.model.values import Values

SHARES = """compartment s = 0.99, i = 0.01
parameter beta = 0.3, gamma = 0.1, omega = 0.01
s' = -beta*s*i + omega*(1 - s - i)
i' = beta*s*i - gamma*i
"""


@pytest.mark.parametrize(
    ("declaration", "low", "high"),
    [
        ('p = 0.3 in 0..1 "share"', 0, 1),
        ('p = 0.3 in 0.. "share"', 0, np.inf),
        ("p = 0.3 in ..1, other = 2", -np.inf, 1),
        ("p in -1...5", -1, 0.5),
        ("p = 2 days in 1 day..1 week", 1, 7),
        ("p = 0.3 in gamma..2*gamma", 0.2, 0.4),
        ("top, p = 0.3 in 0..top", 0, np.inf),
        ("p[age] = 1 in [0, 1]..[2, 3]", [0, 1], [2, 3]),
        ("p[a in age] = 1 in 0..pop[a]", [0, 0], [100, 300]),
        ("p[a] = 1 in I0[a] - 10.. for a in age", [0, -10], [np.inf, np.inf]),
        ("x[a] = 1 for a in age, p in gamma..1", 0.2, 1),
        ("p[a in age, b in age] in 0..contact[b, a]", [[0, 0], [0, 0]], [[2, 1], [3, 4]]),
    ],
)
def test_the_ends_of_a_range(declaration, low, high):
    definition = compartml.parse(f"{TWO_AGES}parameter {declaration}")._definition
    assert [end.tolist() for end in Values(definition).bounds("p")] == [low, high]


@pytest.mark.parametrize(
    ("values", "source", "words"),
    [
        ({"p[adult]": 2}, "p[adult] = 2", "p[adult] = 2 is outside its range 0..1"),
        ({"p": [0, -1]}, "p = 0", "p[adult] = -1"),
        ({"top": 0.1}, "top = 0.1", "range 0..0.1"),
        ({"half": 0.75}, "half = 0.75", "p[child] = 1.5"),
    ],
)
def test_a_value_that_is_set_outside_is_blamed(values, source, words):
    model = compartml.parse(TWO_AGES + "parameter top = 1, half = 0.2, p[age] = 2*half in 0..top")
    with pytest.raises(compartml.SpecError) as caught:
        model.with_values(values)
    (found,) = caught.value.diagnostics
    assert (found.code, found.place.source) == ("E306", source)
    assert words in found.message


def test_an_event_that_leaves_the_range_ends_the_run():
    model = compartml.parse("""compartment X = 1
        parameter k = 0.1 in 0..1
        X -> at k*X
        when t = 3 every 2 { k = 2*k }""")
    assert model.simulate(times=[8])["X"][0] == pytest.approx(np.exp(-2.3), rel=1e-6)
    with pytest.raises(compartml.CompartmlError, match=r"k = 1\.6 is outside"):
        model.simulate(10)


def test_the_ends_belong_to_the_range():
    model = compartml.parse(SIR + "parameter p = 1 - 0.9 - 0.1 in 0..1")
    assert model.with_values(p=1).parameters["p"] == 1


def test_the_new_words_are_still_names():
    model = compartml.parse("""index regions = 1..2
        compartment region[regions] = 1, transition = 1
        parameter infection = 0.5, in = 2, for = 1
        region[r] -> at infection per capita for r in regions
        transition' = -in*for*transition
        let total = sum(region[r]*region[region] for r in regions,
            region in regions)""")
    assert model.simulate(times=[2])["total"][0] == pytest.approx(4 * np.exp(-2), rel=1e-6)


def test_regions_are_written_out_for_each_level():
    model = compartml.parse(TWO_AGES + "region 0 <= I[a] <= N[a] for a in age if a == child")
    assert len(expand(model._definition).regions) == 2


def test_a_start_outside_the_region_is_refused_in_any_setting():
    text = SHARES + "region s + i <= 1\n"
    assert "by 0.04" in errors(text + "scenario seeded { i = 0.05 }")[0].message
    with pytest.raises(compartml.SpecError, match="E307"):
        compartml.parse(text).with_values(s=1)


@pytest.mark.parametrize(
    ("text", "is_invariant"),
    [
        (SHARES + "region s + i <= 1", True),
        (SHARES + "region i <= 0.5", False),
        (SHARES + "region s + i <= 1 and i <= 0.7", True),  # i' <= 0 once s <= 1/3.
        (SHARES + "region s + i <= 1 and i <= 0.6", False),
        (SHARES + "region s + i = 1", False),
        (SHARES + "region s >= 0.5", False),
        (SHARES + "region s + i <= 1\nscenario odd { gamma = -0.001 }", False),
        (SIR + "region I <= 1000", True),  # The total is conserved.
        (SIR + "region S + I + R = 1000", True),
        (SIR + "-> S at 10\nS, I, R -> at 0.01 per capita\nregion N <= 1000", True),
        (SIR + "-> S at 10.001\nS, I, R -> at 0.01 per capita\nregion N <= 1000", False),
        (SIR + "-> S at 0.1*N*(1 - N/(1e10/3))\nregion N <= 1e10/3", True),
        (SIR + "-> S at 10*(1 + sin(t))\nS, I, R -> at 0.01 per capita\nregion N <= 1500", False),
        (SIR + "compartment H\nI -> H at if H < 100/3 then I else 0\nregion H <= 100/3", True),
        (TWO_AGES + "region I[a] <= pop[a] for a in age", True),
        (TWO_AGES + "region R[a] <= 200 for a in age", False),
    ],
)
def test_a_region_that_the_flows_leave_is_reported(text, is_invariant):
    codes = [each.code for each in compartml.parse(text).warnings]
    assert codes == ([] if is_invariant else ["W106"])
