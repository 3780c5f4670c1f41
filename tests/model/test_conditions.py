"""A named condition is the same as the condition written in its place."""

import numpy as np
import pytest
from samples import SIR_BASE, TWO_AGES, errors

import compartml

INFECT = "S -> I at beta*S*I/N\n"
PAIRS = [
    (SIR_BASE + "S -> I at (if {} then 0.3 else 0.1)*S*I/N", "c", "t < 50", "t < 50"),
    (SIR_BASE + INFECT + "S -> R at if {} then 90*S else 0", "c", *["20 < t < 20.01"] * 2),
    (SIR_BASE + INFECT + "when {} {{ beta = 0.1 }}", "c", "t = 30", "t = 30"),
    (SIR_BASE + INFECT + "when {} {{ beta = 0.1 }}", "c", "I = 50", "I = 50"),
    (SIR_BASE + INFECT + "when {} every 7 {{ S = 0.9*S }}", "c", "t = 3", "t = 3"),
    (
        SIR_BASE + INFECT + "when not {} and t > 3 {{ beta = 0.1 }}",
        "c",
        "d\nlet d = I < 9",
        "I < 9",
    ),
    (TWO_AGES + "when {} for a in age {{ S[a] = 0 }}", "c[a]", "I[a] > 15", "I[a] > 15"),
    (TWO_AGES + "R[a] -> S[a] at R[a] for a in age if {}", "c[a]", "a == child", "a == child"),
]


@pytest.mark.parametrize(("text", "name", "named", "inline"), PAIRS)
def test_a_run_is_as_with_the_condition_in_place(text, name, named, inline):
    let = f"\nlet {name.replace('[a]', '[a in age]')} = {named}"
    models = [compartml.parse(text.format(name) + let), compartml.parse(text.format(inline))]
    own, other = (model.simulate(80, 20) for model in models)
    for state in models[1]._definition.state_names:
        assert np.array_equal(own[state], other[state])


def test_a_term_time_has_its_periodic_r0():
    """With one infected class, R0 is the mean transmission over the recovery rate."""
    text = "let term = mod(t, 365) < 280\nS -> I at (if term then beta else 0.1)*S*I/N"
    r0 = compartml.parse(SIR_BASE + text).analyze().r0.value
    assert r0 == pytest.approx((280 * 0.3 + 85 * 0.1) / 365 / 0.1, rel=1e-6)


def test_it_is_still_a_number_and_an_output():
    text = "compartment X\nlet early = t < 5\n-> X at 2*early + (if early == 1 then 1 else 0)"
    run = compartml.parse(text).simulate(times=[1, 9])
    assert run["X"] == pytest.approx([3, 15])
    assert run["early"].tolist() == [1, 0]
    assert run["if early then 7 else 8"].tolist() == [7, 8]


def test_an_entry_off_the_end_is_false():
    text = "index k = 1..3\ncompartment X[k]\nlet on[i in k] = i > 0\n"
    text += "X[i]' = if on[next(i)] then 1 else 0 for i in k"
    run = compartml.parse(text).simulate(times=[1])
    assert [run[f"X[{level}]"][0] for level in (1, 2, 3)] == pytest.approx([1, 1, 0])


def test_conditions_that_double_at_each_step_are_refused():
    lets = "".join(f"let c{at + 1} = c{at} or c{at}\n" for at in range(60))
    assert {each.code for each in errors(f"{SIR_BASE}let c0 = t < 1\n{lets}")} == {"E104"}
