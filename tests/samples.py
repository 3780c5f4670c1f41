"""Specs and helpers that several test files use."""

import runpy
from pathlib import Path

import pytest

import compartml

ROOT = Path(__file__).parents[1]
PUBLISHED = ROOT.resolve().parent / "shared" / "data"
SHIPPED = sorted(path.stem for path in (ROOT / "specs").glob("*.cml"))

RATES = "parameter beta = 0.3, gamma = 0.1\n"
# Everything of an SIR model but the infection.
SIR_BASE = f"""compartment S = 999, I = 1, R
{RATES}let N = S + I + R
I -> R at gamma*I
"""
SIR = SIR_BASE + "infect: S -> I at beta*S*I/N\n"

TWO_AGES = """
index age = child, adult
parameter pop[age] = [100, 300]
parameter contact[age, age] = [[2, 3], [1, 4]]
parameter q = 0.1, gamma = 0.2
parameter I0[age] = [10, 0]
compartment S[a in age] = pop[a] - I0[a]
compartment I[a in age] = I0[a]
compartment R[age]
let N[a in age] = S[a] + I[a] + R[a]
let force[a in age] = q*sum(contact[a, b]*I[b]/N[b] for b in age)
infect: S[a] -> I[a] at force[a]*S[a] for a in age
I[a] -> R[a] at gamma per capita for a in age
"""


def published(pattern):
    """Files of the public collections, which are not part of the repository; or one skip."""
    skip = pytest.mark.skip(reason="the published files are absent")
    return sorted(PUBLISHED.glob(pattern)) or [pytest.param(Path("absent"), marks=skip)]


def benchmark(name):
    """What a script in benchmarks/ defines."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        return runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"))


def analyze(text, **options):
    return compartml.parse(text).analyze(**options)


def simulate(text, until, step=None, **options):
    return compartml.parse(text).simulate(until, step, **options)


def errors(text):
    """The diagnostics of a spec that must not compile."""
    try:
        compartml.parse(text)
    except compartml.SpecError as error:
        return error.diagnostics
    raise AssertionError("the spec compiled")


def has_note(analysis, words):
    return any(words in note for note in analysis.notes)


def value_of(formula_text, model):
    """A printed formula, read back as a .cml expression in the model's parameters."""
    return model.simulate(times=[0])[f"0 + {formula_text}"][0]


def ring(ages, patches, extra=""):
    """An SEIR model by age and patch, in which neighbouring patches mix."""
    return f"""
index age = 1..{ages}
index patch = 1..{patches}
parameter q = 0.05, sigma = 0.25, gamma = 0.2
parameter contact[a in age, b in age] = 2/(1 + abs(a - b)) + a/100
parameter mix[p in patch, r in patch] = (if p == r then 0.9
    else if abs(p - r) == 1 or abs(p - r) == {patches - 1} then 0.05 else 0)
compartment S[a in age, p in patch] = 1000 + 10*a - I[a, p], E[age, patch], R[age, patch]
compartment I[a in age, p in patch] = if p == 1 then 1 else 0
let N[a in age, p in patch] = S[a, p] + E[a, p] + I[a, p] + R[a, p]
let force[a in age, p in patch] = q*sum(contact[a, b]*mix[p, r]*I[b, r]/N[b, r]
    for b in age, r in patch)
infect: S[a, p] -> E[a, p] at force[a, p] per capita for a in age, p in patch
E[a, p] -> I[a, p] at sigma per capita for a in age, p in patch
I[a, p] -> R[a, p] at gamma per capita for a in age, p in patch
{extra}
"""
