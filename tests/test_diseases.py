"""Ten models of different structure, against formulas and equations written out by hand."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import odeint

import compartml


def opened(name, scenario=None):
    """The analysis, the parameters as attributes, and the initial state."""
    own = Path(__file__).with_name("diseases") / f"{name}.cml"
    model = compartml.load(own if own.exists() else name, scenario)
    assert model.warnings == []
    start = np.concatenate([np.ravel(size) for size in model.initial_sizes.values()])
    return model.analyze(), SimpleNamespace(**model.parameters), start


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def sizes(equilibrium):
    return np.array(list(equilibrium.state.values()))


def settled(rhs, start, until):
    return odeint(lambda y, _: rhs(*y), start, [0, until], rtol=1e-11, atol=1e-13, mxstep=10**6)[-1]


@pytest.mark.parametrize("scenario", [None, "eliminated"])
def test_measles(scenario):
    found, p, _ = opened("measles", scenario)
    per_susceptible = p.beta * p.sigma / ((p.sigma + p.mu) * (p.gamma + p.mu))
    share = 1 / (1 + p.phi / p.mu + p.phi / (p.delta + p.mu))
    assert found.r0.value == approx(per_susceptible * share)
    assert found.disease_free.state["R"] == approx(1e6 * share * p.phi / p.mu)
    expected = [1e6 / per_susceptible] * (scenario is None)
    assert [each.state["S"] for each in found.endemic] == approx(expected)


def test_hiv():
    found, p, start = opened("hiv")
    stay = np.linalg.inv(
        [[p.nu + p.mu, 0, 0], [-p.nu, p.tau + p.alpha + p.mu, -p.rho], [0, -p.tau, p.rho + p.mu]]
    )
    active = p.partners * p.size
    mixing = p.within * np.eye(2) + (1 - p.within) * active[:, None] / active.sum()
    per_partner = np.array([p.b_A, p.b_C, p.b_T]) @ stay[:, 0]
    assert found.r0.value == approx(per_partner * radius(mixing * p.partners))

    def rhs(*y):
        S, A, C, T = np.reshape(y, (4, 2))
        load, N = p.b_A * A + p.b_C * C + p.b_T * T, S + A + C + T
        anyone = p.partners @ load / (p.partners @ N)
        new = S * p.partners * (p.within * load / N + (1 - p.within) * anyone)
        treated = p.tau * C - p.rho * T
        gains = [p.mu * p.size - new, new - p.nu * A, p.nu * A - treated - p.alpha * C, treated]
        return np.ravel(gains) - p.mu * np.array(y)

    assert sizes(*found.endemic) == approx(settled(rhs, start, 2000))


def test_west_nile_with_people_who_draw_bites_away():
    found, p, _ = opened("west_nile")
    hosts, removal = 1000 + p.preference * 5000, p.gamma_B + p.delta_B + p.mu_B
    to_birds = p.bites * p.b * 1000 / hosts * p.kappa / (p.kappa + p.mu_M) / (p.mu_M * (1 - p.q))
    assert found.r0.value**2 == approx(to_birds * p.bites * p.c * 20_000 / hosts / removal)
    assert found.disease_free.state["S_H"] == 5000
    at = SimpleNamespace(**found.endemic[0].state)
    bitten = p.bites * p.b * at.I_M / (at.S_B + at.I_B + at.R_B + p.preference * 5000)
    assert approx(bitten * p.mu_B * 1000 / (bitten + p.mu_B) / removal) == at.I_B
    assert approx(5000 * p.mu_H / (p.mu_H + p.preference * bitten)) == at.S_H


def test_four_serotypes():
    found, p, _ = opened("serotypes")
    alone = p.beta / (p.gamma + p.mu)
    assert found.r0.value == approx(alone.max())
    # One equilibrium for each set of serotypes that is not empty.
    present = [tuple(each.state[f"I[{k}]"] > 0 for k in range(1, 5)) for each in found.endemic]
    assert len(set(present)) == len(present) == 15
    single = [
        each.state["S"]
        for each, kinds in zip(found.endemic, present, strict=True)
        if sum(kinds) == 1
    ]
    assert sorted(single) == approx(sorted(1 / alone))


def test_schistosomiasis_has_a_breakpoint_and_no_threshold():
    found, p, _ = opened("schistosomiasis")
    worms = np.roots([p.b * p.mu_W, p.mu_S * p.mu_W - p.a * p.b, p.mu_S * p.mu_W * p.h])
    assert found.r0.value == 0
    assert [(each.state["W"], each.stability) for each in found.endemic] == [
        (approx(worms.max()), "stable"),
        (approx(worms.min()), "unstable"),
    ]


def test_a_rate_that_is_zero_over_zero_at_the_disease_free_state_gives_no_r0():
    found, _, _ = opened("schistosomiasis", "all_mated")
    assert (found.r0.value, found.disease_free.stability) == (None, "undecided")


@pytest.mark.parametrize("scenario", [None, "screened"])
def test_a_hospital_infection(scenario):
    found, p, start = opened("hospital", scenario)
    assert found.r0.value**2 == approx(p.contacts**2 * p.b_P * p.b_H * 20 / 6 / p.washing / p.mu_C)

    def rhs(C, D):
        admitted = p.arriving * (p.mu_U * (20 - C) + p.mu_C * C)
        colonised = p.contacts * p.b_P * (20 - C) * D / 6
        return admitted + colonised - p.mu_C * C, p.contacts * p.b_H * C * (
            1 - D / 6
        ) - p.washing * D

    assert sizes(*found.endemic)[1::2] == approx(settled(rhs, start[1::2], 1000))
    assert found.disease_free.is_equilibrium == (scenario == "screened")


def test_hepatitis_c_whose_virus_is_used_up():
    found, p, _ = opened("hepatitis_c")
    cells, burst = p.K * (1 - p.d / p.r), (1 - p.drug) * p.p / p.delta
    assert found.r0.value == approx(burst * p.beta * cells / (p.beta * cells + p.c))
    assert found.endemic[0].state["T"] == approx(p.c / (p.beta * (burst - 1)))


def test_rabies():
    found, p, start = opened("rabies")
    assert found.r0.value == approx(p.sigma * p.beta * p.K / ((p.sigma + p.a) * (p.alpha + p.a)))

    def rhs(S, E, I):
        deaths = p.b + (p.a - p.b) * (S + E + I) / p.K
        gains = [S * (p.a - p.beta * I), p.beta * S * I - p.sigma * E, p.sigma * E - p.alpha * I]
        return gains - deaths * np.array([S, E, I])

    assert sizes(*found.endemic) == approx(settled(rhs, start, 400))


def test_ebola():
    found, p, _ = opened("ebola")
    assert found.r0.value == approx(
        p.b_I / p.g_I + p.admitted * p.b_H / p.g_H + p.fatal * p.b_F / p.g_F
    )
    assert (found.endemic, found.endemic_is_complete) == ([], True)


def test_gonorrhoea_whose_resistance_arises_by_treatment():
    found, p, _ = opened("gonorrhoea")
    strains = p.fitness * np.sqrt(np.prod(p.beta[:, None] / (p.clear[:, None] + p.cure), axis=0))
    assert found.r0.value == approx(strains.max())
    both, resistant = found.endemic
    assert both.state["S[women]"] * both.state["S[men]"] == approx(1 / strains[0] ** 2)
    assert resistant.state["S[women]"] * resistant.state["S[men]"] == approx(1 / strains[1] ** 2)
    assert (both.stability, resistant.stability) == ("stable", "unstable")
    assert found.invasion[0].value == approx(strains[0] / strains[1])
