import re

import pytest
from pytest import approx
from samples import ROOT, SHIPPED, SIR, TWO_AGES, errors

import compartml
from compartml.proof.claim_details import ClaimRemark
from compartml.report.claim_text import detail_text

MODEL = (
    SIR
    + """parameter omega = 0.05, q = 1, spare = 0, half = beta/2
R -> S at omega*R
I -> R at spare*I
scenario low { beta = 0.05 }
scenario third { gamma = 0.9 }
"""
)


def checked(claim, text=MODEL):
    (found,) = compartml.parse(f"{text}\nclaim {claim}").verify().claims
    return found


@pytest.mark.parametrize(
    ("claim", "holds"),
    [
        ("R0 = 3", True),
        ("R0 = 0.333 in third", True),
        ("R0 = 0.3 in third", True),
        ("R0 = 0.334 in third", False),
        ("R0 = 0.3330 in third", False),
        ("R0 = 3.3e-1 in third", True),
        ("R0 = 0.334 within 1e-3 in third", True),
        ("R0 = 1/3 in third", True),
        ("R0^2 = 9.00", True),
        ("R0 < 1 in low", True),
        ("R0 > 1 in low", False),
        ("sensitivity(gamma) = -1.000", True),
        ("sensitivity(omega) = 0.000", True),
        ("disease_free(S) = 1000", True),
        ("endemic(I) = 222.2", True),
        ("endemic(I) = 222.2 in low", False),
        ("R0 = beta/(gamma + spare)", True),
        ("R0 = 2*half/(spare + gamma)", True),
        # Equal at these values, but another function.
        ("R0 = beta/gamma", False),
        ("R0 = q*beta/(gamma + spare)", False),
        ("R0 = 10*beta", False),
        ("disease_free(S) = N", True),
        ("endemic(S) = N/R0", True),
        ("endemic(R) = 2*endemic(I)*q", False),
        ("sensitivity(gamma) = -gamma/(gamma + spare)", True),
        ("disease_free is unstable", True),
        ("disease_free is locally stable", False),
        ("disease_free is globally stable in low", True),
        ("endemic is globally stable", True),
        ("endemic is unique", True),
        ("endemic is absent", False),
        ("endemic is absent in low", True),
        ("endemic is locally stable in low", False),
        ("bifurcation is forward", True),
        ("bifurcation is backward", False),
    ],
)
def test_claim(claim, holds):
    assert checked(claim).holds is holds


@pytest.mark.parametrize(
    ("factor", "is_one_throughout"),
    [
        ("(if p > 0 then 1 else 2)", False),
        ("(if z > 1 then 1 else 2)", False),
        ("(if p + w > 0 then 1 else 2)", False),
        ("(if above > 0 then 1 else 2)", False),
        ("ceil(p)", False),
        ("(1 + 0^p)", False),
        ("(if z >= 1 then 1 else 2)", True),
        ("(if p + z > 0 then 1 else 2)", True),
        ("(if p > 0 then 1 else 1 + p)", True),
        # It has no value at w = 0, where nothing is claimed.
        ("(1 + mod(p, w)*(1 + z) - mod(p, w) - z*mod(p, w))", True),
    ],
)
def test_a_formula_must_hold_at_the_ends_of_the_ranges(factor, is_one_throughout):
    ranges = "parameter p = 0.5 in 0..1, z = 1.5 in 1..2, w = 3, above = 0.7 in p..1"
    found = checked(f"R0 = beta/gamma*{factor}", SIR + ranges)
    assert (found.holds is True) == is_one_throughout


def test_a_disputed_claim_must_fail():
    wrong = checked('R0 = 1.399 "example 3" disputed "it is 3"')
    assert (wrong.holds, wrong.disputed, wrong.is_as_declared) == (False, True, True)
    assert (wrong.computed, wrong.citation, wrong.reason) == (approx(3), "example 3", "it is 3")
    assert not checked("R0 = 3 disputed").is_as_declared


def test_what_cannot_be_decided_is_not_said_to_hold_or_fail():
    curved = MODEL.replace("beta*S*I/N", "S*(1 - exp(-beta*I/N))")
    assert checked("endemic is globally stable", curved).holds is None
    assert not checked("endemic is unique disputed", curved).is_as_declared
    assert checked("endemic is unique undecided", curved).is_as_declared


def test_the_numerical_error_of_a_periodic_r0_refutes_no_formula():
    # With one infected compartment, R0 is the mean of beta over the period, divided by gamma.
    seasonal = SIR.replace("beta*S*I/N", "beta*(1 + sin(2*pi*t/4)/3)*S*I/N")
    assert checked("R0 = beta/gamma", seasonal).holds is None
    assert checked("R0 = 10*beta", seasonal).holds is False


def test_every_remark_has_words_of_its_own():
    assert len(set(map(detail_text, ClaimRemark))) == len(ClaimRemark)


def test_a_formula_needs_no_values():
    symbolic = SIR.replace("beta = 0.3, gamma = 0.1", "beta, gamma")
    assert checked("R0 = beta/gamma", symbolic).holds is True
    assert checked("R0 = beta*gamma", symbolic).holds is False
    assert checked("R0 = 3", symbolic).holds is None


def test_levels():
    assert checked("disease_free(S[adult]) = pop[adult]", TWO_AGES).holds
    assert checked("sensitivity(contact[adult, adult]) = 0.600", TWO_AGES).holds


def test_values_apply_after_the_scenario_of_a_claim():
    model = compartml.parse(MODEL + "claim R0 = 0.25 in low").with_values(gamma=0.2)
    assert model.verify().ok


@pytest.mark.parametrize(
    ("claim", "code"),
    [
        ("beta = 0.3", "E601"),
        ("R0", "E601"),
        ("endemic is forward", "E601"),
        ("R0 = 3 in lwo", "E201"),
        ("sensitivity(S) = 1", "E203"),
        ("endemic is nice", "E101"),
    ],
)
def test_malformed_claims(claim, code):
    assert [found.code for found in errors(f"{MODEL}claim {claim}")] == [code]


@pytest.mark.parametrize("spec", [name for name in SHIPPED if re.match("dengue_[^s]|zika", name)])
def test_each_papers_claims_are_as_declared_and_as_the_manual_counts_them(spec):
    claims = compartml.load(spec).verify().claims
    assert [claim for claim in claims if not claim.is_as_declared] == []
    counts = [sum(claim.holds is outcome for claim in claims) for outcome in (True, False, None)]
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    assert f"| `{spec}` | {' | '.join(map(str, counts))} |" in page
