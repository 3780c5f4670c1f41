"""What must hold of any model, tried on random ones: hosts with stages, vectors, and dead ends."""

import re
from dataclasses import dataclass

import numpy as np
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import approx_fprime

from compartml import parse

seeded = settings(
    max_examples=25,
    derandomize=True,
    phases=[Phase.generate],
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
RATES = st.integers(1, 40).map(lambda tenths: tenths / 20)


@dataclass
class Random:
    """A flow is a source, a target, a rate in Python's syntax, and whether it is an infection."""

    start: dict
    values: dict
    flows: list
    infected: list
    disease_free: dict
    populations: list

    def lines(self):
        return [
            *(f"compartment {name} = {size}" for name, size in self.start.items()),
            *(f"parameter {name} = {value}" for name, value in self.values.items()),
            *(f"{source} -> {target} at {rate}" for source, target, rate, _ in self.flows),
        ]

    def model(self):
        return parse("\n".join(self.lines()))

    def change(self, y, only=lambda is_infection: True):
        known = self.values | dict(zip(self.start, y, strict=True))
        change = dict.fromkeys(["", *self.start], 0.0)
        for source, target, rate, is_infection in self.flows:
            amount = eval(rate, {}, known) * only(is_infection)
            change[source] -= amount
            change[target] += amount
        return np.array([change[name] for name in self.start])

    def linearised(self):
        """F and V, by differences."""
        y = np.array([self.disease_free.get(name, 0.0) for name in self.start])
        at = [list(self.start).index(name) for name in self.infected]
        return (
            sign * approx_fprime(y, self.change, 1e-7, kind.__eq__)[np.ix_(at, at)]
            for sign, kind in ((1, True), (-1, False))
        )


@st.composite
def models(draw):
    made = Random({}, {}, [], [], {}, [])

    def rate():
        made.values[name := f"k{len(made.values)}"] = draw(RATES)
        return name

    def population(tag, stages, has_births):
        ill = [f"I{tag}{at}" for at in range(stages)]
        S, R, size = f"S{tag}", f"R{tag}", draw(st.integers(5, 50))
        members = [S, *ill, R]
        made.start |= dict.fromkeys(members, 0) | {S: size - 2, ill[0]: 1, R: 1}
        made.disease_free[S], total = size, f"({' + '.join(members)})"
        made.flows += [
            (a, b, f"{rate()}*{a}", False) for a, b in zip(ill, [*ill[1:], R], strict=True)
        ]
        if stages > 1 and draw(st.booleans()):
            made.flows.append((ill[-1], ill[0], f"{rate()}*{ill[-1]}", False))
        if draw(st.booleans()):
            made.flows.append((R, S, f"{rate()}*{R}", False))
        if has_births:
            mu, is_constant = rate(), draw(st.booleans())
            made.flows += [(name, "", f"{mu}*{name}/10", False) for name in members]
            made.flows.append(("", S, f"{mu}*{size if is_constant else total}/10", False))
        made.populations.append(members)
        return S, ill, total

    def infect(host, source, per):
        spreaders = source[1][draw(st.integers(0, len(source[1]) - 1)) :]
        load = " + ".join(f"{rate()}*{name}" for name in spreaders)
        made.flows.append((host[0], host[1][0], f"{host[0]}*({load})/{per}", True))

    host = population("h", draw(st.integers(1, 3)), draw(st.booleans()))
    made.infected += host[1]
    vector = population("v", draw(st.integers(1, 2)), True) if draw(st.booleans()) else None
    per = host[2] if draw(st.booleans()) else "20"
    if draw(st.booleans()):
        dead_end = population("d", 1, draw(st.booleans()))
        per = f"({per} + {dead_end[2]}/2)"
        infect(dead_end, vector or host, per)
    if vector:
        made.infected += vector[1]
        infect(vector, host, per)
        infect(host, vector, per)
    if not vector or draw(st.booleans()):
        infect(host, host, per)
    return made


@seeded
@given(models())
def test_r0_is_the_spectral_radius_and_its_formula_holds_at_other_values(made):
    r0 = made.model().analyze().r0
    F, V = made.linearised()
    assert r0.value == approx(np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max(), rel=1e-5)
    assume(r0.formula is not None)
    made.values = {
        name: x * (1 + 0.3 * np.sin(at)) for at, (name, x) in enumerate(made.values.items())
    }
    F, V = made.linearised()
    elsewhere = float(r0.formula.subs({s: made.values[s.name] for s in r0.formula.free_symbols}))
    assert elsewhere == approx(np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max(), rel=1e-5)


@seeded
@given(models())
def test_r0_is_above_one_exactly_when_infection_grows(made):
    analysis, (F, V) = made.model().analyze(), made.linearised()
    growth = np.linalg.eigvals(F - V).real.max()
    assert analysis.growth_rate == approx(growth, abs=1e-5)
    if abs(growth) > 1e-4:
        assert (
            (analysis.r0.value > 1)
            == (growth > 0)
            == (analysis.disease_free.stability == "unstable")
        )


@seeded
@given(models())
def test_each_equilibrium_is_one_and_keeps_each_population(made):
    analysis = made.model().analyze()
    for equilibrium in (analysis.disease_free, *analysis.endemic):
        y = np.array(list(equilibrium.state.values()))
        assert y.min() >= 0 and made.change(y) == approx(0, abs=1e-8)
        for members in made.populations:
            assert sum(map(equilibrium.state.get, members)) == approx(
                sum(map(made.start.get, members))
            )


@seeded
@given(models(), st.randoms(use_true_random=False))
def test_renaming_and_reordering_change_nothing(made, random):
    names, lines = [*made.start, *made.values], made.lines()
    words = ["S", "I", "N", "beta", "lambda", "E", "pi", "time", "source", "γ", "R0", "index"]
    words += [f"x{at}" for at in range(len(names))]
    renamed = dict(zip(names, random.sample(words[: max(12, len(names))], len(names)), strict=True))
    random.shuffle(lines)
    other = parse(re.sub(r"\w+", lambda word: renamed.get(word[0], word[0]), "\n".join(lines)))
    first, second = made.model().analyze(), other.analyze()
    assert second.r0.value == approx(first.r0.value, rel=1e-10)
    assert set(second.infected) == {renamed[name] for name in first.infected}
    assert len(second.endemic) == len(first.endemic)
    for own, twin in zip(
        [first.disease_free, *first.endemic], [second.disease_free, *second.endemic], strict=True
    ):
        assert twin.state == approx({renamed[name]: x for name, x in own.state.items()}, abs=1e-8)
        assert twin.stability == own.stability


@seeded
@given(models())
def test_conserved_totals_hold_in_runs(made):
    model = made.model()
    laws, run = model.analyze().conserved, model.simulate(30)
    drawn = model.simulate_stochastic(2, runs=3, seed=0, backend="numpy")
    closed = [p for p in made.populations if not any(f[0] == p[0] and not f[1] for f in made.flows)]
    assert len(laws) >= len(closed)
    for law in laws:
        assert sum(weight * run[name] for name, weight in law.weights.items()) == approx(law.total)
    for members in closed:
        assert (sum(drawn[name] for name in members) == sum(map(made.start.get, members))).all()
