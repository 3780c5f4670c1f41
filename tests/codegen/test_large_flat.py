"""Specs that declare many compartments one by one, and so get sparse matrices."""

import cProfile
import pstats

import numpy as np
import pytest
from pytest import approx
from scipy.stats import poisson

from compartml import InputError, parse
from compartml.codegen.numpy_source import bind
from compartml.model.values import Values


def chain(count):
    lines = ["parameter k = 2", "compartment X0 = 1"]
    for at in range(1, count):
        lines += [f"compartment X{at}", f"X{at - 1} -> X{at} at k*X{at - 1}"]
    return "\n".join(lines)


def groups(count, as_equations=False):
    """SIR groups that mix at random, so that their totals follow one SIR model."""
    numbers = range(count // 3)
    lines = ["parameter beta = 0.3, gamma = 0.1"]
    lines.append("let N = " + " + ".join(f"S{at} + I{at} + R{at}" for at in numbers))
    lines.append(f"let force = beta*({' + '.join(f'I{at}' for at in numbers)})/N")
    for at in numbers:
        S, I, R = (f"{name}{at}" for name in "SIR")
        lines.append(f"compartment {S} = {100 + at}, {I} = 1, {R}")
        if as_equations:
            lines += [f"{S}' = -force*{S}", f"{I}' = force*{S} - gamma*{I}", f"{R}' = gamma*{I}"]
        else:
            lines += [f"{S} -> {I} at force*{S}", f"{I} -> {R} at gamma*{I}"]
    return "\n".join(lines)


def equations(count):
    return groups(count, as_equations=True)


def test_a_long_chain_spreads_as_a_poisson_process():
    run = parse(chain(150)).simulate(40)
    found = [run[f"X{at}"][-1] for at in range(149)]
    assert found == approx(poisson.pmf(np.arange(149), 80), abs=1e-8)


def test_the_jacobian_through_shared_totals_matches_differences():
    definition = parse(groups(150))._definition
    system = bind(definition, Values(definition))
    y, direction = np.random.default_rng(1).uniform(1, 2, (2, 150))
    change = system.rhs(0, y + 1e-5 * direction) - system.rhs(0, y - 1e-5 * direction)
    assert system.jacobian(0, y) @ direction == approx(change / 2e-5, rel=1e-6, abs=1e-9)


def test_an_exported_module_runs_them():
    module = {"__name__": "exported"}
    exec(parse(chain(130)).export("python"), module)
    _, states = module["simulate"](10)
    assert states[-1, :129] == approx(poisson.pmf(np.arange(129), 20), abs=1e-8)


def test_r0_is_that_of_one_group():
    assert parse(groups(123)).analyze().r0.value == approx(3)


def test_an_analysis_that_would_take_minutes_is_refused(monkeypatch):
    monkeypatch.setattr("compartml.analysis.infection.network._MOST_COMPARTMENTS", 20)
    monkeypatch.setattr("compartml.analysis.infection.network._MOST_TERMS_IN_ALL", 90)
    with pytest.raises(InputError, match="too large to analyse"):
        parse(groups(30)).analyze()


@pytest.mark.parametrize("shape", [chain, groups, equations])
def test_three_times_the_compartments_take_about_three_times_the_calls(shape):
    def calls(count):
        profile = cProfile.Profile(builtins=False)
        profile.runcall(lambda: parse(shape(count)).simulate(1))
        return pstats.Stats(profile).total_calls

    parse(shape(6)).simulate(1)  # Imports are not to be counted.
    assert calls(378) < 3.1 * calls(126)
