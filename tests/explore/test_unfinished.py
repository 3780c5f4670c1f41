"""An outcome that is read from a run that is not over comes with a note, and no other does."""

import pytest
from samples import SIR

from compartml import parse

SLOW = """compartment S = 9999999, I = 1, R
parameter beta = 0.15, gamma = 0.1
S -> I at beta*S*I/1e7
I -> R at gamma*I
"""
ENDEMIC = """compartment S = 999, I = 1, Cases
parameter beta = 0.3, gamma = 0.1, season = 0
infect: S -> I + Cases at beta*(1 + season*cos(2*pi*t/365))*S*I/1000
I -> S at gamma*I
"""
# Cases fall to almost none by day 365, and come back once the lockdown ends.
LOCKDOWN = SIR + "parameter lift = 380\nwhen t = 10 { beta = 0.07 }\nwhen t = lift { beta = 0.3 }\n"
NEVER_STARTS = SIR.replace("I = 1,", "I = 0,")


def alarms(result):
    return [note for note in result.notes if "not over" in note]


def test_a_slow_epidemic():
    found = parse(SLOW).sweep({"beta": [0.12, 0.3]}, "final(R)")
    assert found["final(R)"][0] == pytest.approx(7377, abs=1)
    (note,) = alarms(found)
    assert "1 of 2 points" in note and "beta = 0.12" in note
    found = parse(SLOW).sweep({"beta": [0.12, 0.3]}, "final(R)", until=3000)
    assert (found["final(R)"][0], found.notes) == (pytest.approx(3_136_987, abs=2), [])


@pytest.mark.parametrize(
    ("spec", "vary", "outcome", "is_noted"),
    [
        (SLOW, {"beta": [0.105]}, "final(S)", True),
        (SLOW, {"beta": [0.1001]}, "final(R)", True),
        (SLOW, {"beta": [0.12]}, "peak(I)", True),
        (SLOW, {"beta": [0.15]}, "final(R)", True),
        (SLOW, {"beta": [0.15]}, "peak(I)", False),
        (SLOW, {"beta": (0.2, 0.5)}, "final(I)", False),
        (SLOW, {"beta": (0.01, 0.07)}, "final(R)", False),
        (SIR, {"beta": (0.2, 0.5)}, "peak(R)", False),
        (NEVER_STARTS, {"beta": [0.3]}, "final(S)", False),
        (LOCKDOWN, {"lift": [380]}, "final(R)", True),
        (LOCKDOWN, {"lift": [380]}, "final(I)", True),
        (LOCKDOWN, {"lift": [380]}, "peak_time(I)", True),
        (ENDEMIC, {"beta": (0.2, 0.5)}, "final(Cases)", False),
        (ENDEMIC, {"beta": [0.3]}, "final(cumulative(infect))", False),
        (ENDEMIC, {"beta": [0.3]}, "peak(I)", False),
        (ENDEMIC, {"season": [0.3]}, "final(Cases)", False),
        (ENDEMIC, {"beta": [0.11]}, "final(Cases)", True),
    ],
    ids=lambda value: "spec" if isinstance(value, str) and "\n" in value else str(value),
)
def test_which_sweeps_get_a_note(spec, vary, outcome, is_noted):
    assert bool(alarms(parse(spec).sweep(vary, outcome))) == is_noted


@pytest.mark.parametrize(("low", "is_noted"), [(0.12, True), (0.25, False)])
def test_sensitivity_and_ensembles(low, is_noted):
    model, vary = parse(SLOW), {"beta": (low, 0.5)}
    assert bool(alarms(model.sensitivity(vary, "final(R)", samples=40))) == is_noted
    assert bool(alarms(model.ensemble(model.sample(vary, 200)))) == is_noted


def test_an_endemic_ensemble_has_no_note():
    assert parse(ENDEMIC).ensemble({"beta": [0.2, 0.3]}).notes == []
