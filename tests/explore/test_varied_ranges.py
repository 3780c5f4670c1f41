"""Sweeps, ensembles and sensitivity keep to the ranges that a spec states."""

import json
from pathlib import Path

import pytest
from samples import SIR_BASE
from scipy import stats

from compartml import CompartmlWarning, InputError, parse

SPEC = (
    SIR_BASE
    + """parameter most = 1, p = 0.3 in 0..most, k = 1
parameter share = k*p in ..1
S -> I at beta*(1 - share)*S*I/N
"""
)


@pytest.mark.parametrize(
    "line",
    [
        "sweep m.cml --vary p=0.5..1.2",
        "sweep m.cml --vary p=0.5,-0.1",
        "sweep m.cml --vary p=0.1,0.9 --vary k=1,2",
        "ensemble m.cml --vary p=0.5..1.0001 --members 5",
        "ensemble m.cml --vary p=0.2..0.6 --vary most=0.3..0.5",
        "ensemble m.cml --vary k=1..9",
        "ensemble m.cml --vary p=normal(9,0.1)",
        "ensemble m.cml --from sets.csv",
        "sensitivity m.cml --vary p=-0.1..0.5",
    ],
)
def test_a_value_outside_is_an_error(line, cli):
    Path("m.cml").write_text(SPEC)
    Path("sets.csv").write_text("beta,p\n0.1,0.5\n0.2,1.5\n0.3,0.2\n")
    status, out, err = cli(*line.split())
    assert (status, out, "outside its range" in err) == (2, "", True), err


def test_the_ends_themselves_are_inside():
    model = parse(SPEC)
    assert model.sweep({"p": (0, 1)}, points=3)["R0"] == pytest.approx([3, 1.5, 0])
    assert model.ensemble(model.sample({"p": (0.1, 1)}, 5), 1).failures == {}
    with pytest.raises(InputError, match=r"member 1 \(p = 1.01\)"):
        model.ensemble({"p": [1, 1.01]})


@pytest.mark.parametrize("given", ["normal(0.9, 0.2)", stats.norm(0.9, 0.2)])
def test_a_distribution_is_cut_and_not_piled_up_at_the_end(given):
    with pytest.warns(CompartmlWarning, match="leaves out 30.9%"):
        drawn = parse(SPEC).sample({"p": given}, 2000)["p"]
    assert stats.kstest(drawn, stats.truncnorm(-4.5, 0.5, 0.9, 0.2).cdf).statistic < 1e-3


@pytest.mark.parametrize("line", ["ensemble --members 20", "sensitivity --samples 12"])
def test_a_cut_is_noted(line, cli):
    Path("m.cml").write_text(SPEC)
    out = cli(*line.split(), "m.cml", "--vary", "p=normal(0.9, 0.2)", "--json")[1]
    assert any("p is cut to its range 0..1" in note for note in json.loads(out)["notes"])
