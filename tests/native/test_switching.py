"""Members whose stops differ run in native lanes, and agree with runs made one by one."""

from unittest import mock

import numpy as np
import pytest
from pytest import approx

from compartml import parse
from compartml.explore.ensemble import Job

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore::compartml.CompartmlWarning")

SIR = """
compartment S = 999, I = 1, R
parameter beta = 0.3 in 0.., K = 100, T = 30, count = 0, due = 1e9
let force = beta*I/(S + I + R)
infect: S -> I at force*S
I -> R at 0.1*I
"""
AGES = """
index age = 1..3
parameter beta = 0.3, K = 100, T = 30, count = 0, cut[age] = 1
parameter c[age, age] = [[2, 0.2, 1], [1, 3, 0], [0, 0.5, 1]]
compartment S[age] = [1000, 2000, 500], I[age] = [1, 0, 2], R[age]
let force[a in age] = cut[a]*beta/2*sum(c[a, b]*I[b]/(S[b] + I[b] + R[b]) for b in age)
infect: S[a] -> I[a] at force[a]*S[a] for a in age
I[a] -> R[a] at (if S[a] < 4*K then 0.2 else 0.1)*I[a] for a in age
when I[a] > K for a in age { cut[a] = 0.4 }
when sum(I[a] for a in age) < 30 and t > 20 { cut = 1 }
"""
MEMBERS = {"beta": [0.22, 0.35, 0.45], "K": [140, 60, 95], "T": [30, 17.3, -4]}


def in_lanes(model, members, until, outputs):
    """The ensemble, and how many of its members were run alone."""
    with mock.patch.object(Job, "_alone", autospec=True, side_effect=Job._alone) as alone:
        runs = model.ensemble(members, until, 1, outputs=outputs, backend="native")
    return runs, alone.call_count


@pytest.mark.parametrize(
    ("text", "left_alone"),
    [
        # The event turns I back at its threshold, and the equality must still fire only once.
        (SIR + "when I == K { beta = 0.05, count = count + 1, due = t + 20 }\n"
         "when t = due { beta = 0.25 }\nwhen I < 20 { S = S + 5 }", 0),
        (SIR + "when t = T every 20 { S = 0.9*S }\n-> I at 5*exp(-(t - T)^2)", 0),
        (AGES, 0),
        # The second member slides along I = 4*K, and the first leaves the range of beta.
        (SIR + "I -> R at if I > 4*K then I else 0\nwhen R > 800 { beta = beta - 0.25 }", 3),
    ],
    ids=["events", "own times", "strata", "given up"],
)  # fmt: skip
def test_lanes_agree_with_single_runs(text, left_alone):
    model, outputs = parse(text), ["I", "force", "incidence(infect)", "count"]
    runs, alone = in_lanes(model, MEMBERS, 110, outputs)
    singly = model.ensemble(MEMBERS, 110, 1, outputs=outputs, backend="numpy", rtol=1e-10)
    assert (alone, runs.warnings, runs.failures) == (left_alone, singly.warnings, singly.failures)
    for name in outputs:
        scale = np.nanmax(singly[name])
        assert runs[name] == approx(singly[name], abs=1e-6 * scale, nan_ok=True), name


def test_a_sawtooth_has_its_closed_form_in_every_lane():
    model = parse("parameter k = 1\ncompartment X = 2\nX -> at k*X\nwhen X < 1 { X = 2 }")
    k = np.linspace(0.01, 0.9, 21)
    runs, alone = in_lanes(model, {"k": k}, 20, ["X"])
    assert alone == 0
    assert runs["X"] == approx(2 * np.exp(-(np.outer(k, runs.t) % np.log(2))), rel=1e-6)


def test_a_single_run_fires_an_equality_once_when_its_event_turns_the_state_back():
    model = parse(SIR + "when I == K { beta = 0.05 }")
    assert len(model.simulate(100, backend="native").events) == 1
