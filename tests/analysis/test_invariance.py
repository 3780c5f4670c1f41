"""R0 and the infected set belong to a model, and not to the way in which it is written.

Each random model is rewritten by sympy. Its R0 is worked out here from F and V in sympy too.
"""

import random
from dataclasses import dataclass, field

import numpy as np
import pytest
import sympy
from pytest import approx

import compartml

SEEDS = range(14)


@dataclass
class Population:
    susceptible: sympy.Symbol
    stages: list
    recovered: sympy.Symbol
    size: sympy.Symbol
    birth_rate: sympy.Expr
    # Deaths from the disease, per individual of the last stage. Births make up for them.
    virulence: sympy.Expr

    @property
    def members(self):
        return [self.susceptible, *self.stages, self.recovered]


@dataclass
class Model:
    """Every population keeps its size, so that each can be rescaled or lose a compartment."""

    draw: random.Random
    values: dict = field(default_factory=dict)
    start: dict = field(default_factory=dict)
    changes: dict = field(default_factory=dict)
    new_infections: dict = field(default_factory=dict)
    populations: list = field(default_factory=list)
    infected: list = field(default_factory=list)

    def parameter(self, low=1, high=40):
        symbol = sympy.Symbol(f"k{len(self.values)}")
        self.values[symbol] = sympy.Rational(self.draw.randint(low, high), 20)
        return symbol

    def flow(self, source, target, rate):
        for name, sign in ((source, -1), (target, 1)):
            if name is not None:
                self.changes[name] = self.changes.get(name, 0) + sign * rate

    def population(self, tag, stages):
        S, R, size = sympy.symbols(f"S{tag} R{tag} N{tag}")
        ill = [sympy.Symbol(f"I{tag}{at}") for at in range(stages)]
        self.values[size] = self.draw.randint(50, 500)
        mu = self.parameter(1, 3)
        alpha = self.parameter(1, 5) if self.draw.random() < 0.5 else 0
        made = Population(S, ill, R, size, mu, alpha)
        self.start |= dict.fromkeys(made.members, 0) | {S: size - 3, ill[0]: 1, R: 2}
        for source, target in zip(ill, [*ill[1:], R], strict=True):
            self.flow(source, target, self.parameter() * source)
        if self.draw.random() < 0.5:
            self.flow(R, S, self.parameter() * R)
        if stages > 1 and self.draw.random() < 0.4:
            self.flow(ill[-1], ill[0], self.parameter() * ill[-1])
        for member in made.members:
            self.flow(member, None, mu * member)
            # What a population in proportions has: the survivors fill the places of the dead.
            self.flow(None, member, alpha * ill[-1] * member / size)
        self.flow(ill[-1], None, alpha * ill[-1])
        self.flow(None, S, mu * size)
        self.populations.append(made)
        return made

    def infect(self, host, source, per):
        spreaders = source.stages[self.draw.randrange(len(source.stages)) :]
        if self.draw.random() < 0.4:
            load = self.parameter() * sum(spreaders)
        else:
            load = sum(self.parameter() * stage for stage in spreaders)
        if self.draw.random() < 0.3:
            load *= 1 - self.parameter(1, 15)
        rate = load * host.susceptible / per
        self.flow(host.susceptible, host.stages[0], rate)
        self.new_infections[host.stages[0]] = self.new_infections.get(host.stages[0], 0) + rate

    def r0(self):
        at_rest = dict.fromkeys(self.changes, 0) | {p.susceptible: p.size for p in self.populations}
        F, whole = (
            sympy.Matrix([rates.get(name, 0) for name in self.infected]).jacobian(self.infected)
            for rates in (self.new_infections, self.changes)
        )
        F, V = (np.array(m.subs(at_rest).subs(self.values), float) for m in (F, F - whole))
        return np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max()


def random_model(seed):
    made = Model(random.Random(seed))
    host = made.population("h", made.draw.randint(1, 3))
    made.infected += host.stages
    vector = made.population("v", made.draw.randint(1, 2)) if made.draw.random() < 0.5 else None
    if vector:
        made.infected += vector.stages
        made.infect(vector, host, host.size)
        made.infect(host, vector, host.size)
    if not vector or made.draw.random() < 0.5:
        made.infect(host, host, host.size)
    if made.draw.random() < 0.3:
        made.infect(made.population("d", 1), vector or host, host.size)
    return made


def in_random_groups(draw, name, change):
    terms = list(sympy.Add.make_args(sympy.expand(change)))
    draw.shuffle(terms)
    cut = draw.randint(0, len(terms))
    return sympy.factor_terms(sympy.Add(*terms[:cut])) + sympy.collect(
        sympy.Add(*terms[cut:]), name
    )


GROUPINGS = {
    "as built": lambda draw, name, change: change,
    "multiplied out": lambda draw, name, change: sympy.expand(change),
    "by its own compartment": lambda draw, name, change: sympy.collect(sympy.expand(change), name),
    "over one denominator": lambda draw, name, change: sympy.factor(change),
    "at random": in_random_groups,
}


def analysis_of(made, changes, start, values, grouping):
    lines = [f"parameter {name} = {value}" for name, value in values.items()]
    lines += [f"compartment {name} = {start[name]}" for name in changes]
    lines += [f"{name}' = {grouping(made.draw, name, rate)}" for name, rate in changes.items()]
    return compartml.parse("\n".join(lines)).analyze()


def assert_unchanged(made, changes=None, start=None, values=None):
    for grouping in GROUPINGS.values():
        found = analysis_of(
            made, changes or made.changes, start or made.start, values or made.values, grouping
        )
        assert set(found.infected) == set(map(str, made.infected))
        assert found.r0.value == approx(made.r0(), rel=1e-9)
        assert found.other_contagions == []


def in_proportions(made, changes):
    sizes = {member: p.size for p in made.populations for member in p.members}
    scaled = {member: member * size for member, size in sizes.items()}
    return (
        {name: sympy.expand(rate.xreplace(scaled) / sizes[name]) for name, rate in changes.items()},
        {name: made.start[name] / sizes[name] for name in changes},
    )


def without(made, pick):
    gone = {pick(p): p.size - sum(p.members) + pick(p) for p in made.populations}
    return {name: rate.xreplace(gone) for name, rate in made.changes.items() if name not in gone}


@pytest.mark.parametrize("seed", SEEDS)
def test_regrouping_the_equations(seed):
    assert_unchanged(random_model(seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_rescaling_to_proportions(seed):
    made = random_model(seed)
    assert_unchanged(made, *in_proportions(made, made.changes))


@pytest.mark.parametrize("seed", SEEDS)
def test_eliminating_a_compartment_through_its_total(seed):
    made = random_model(seed)
    assert_unchanged(made, without(made, lambda p: p.recovered))
    reduced = without(made, lambda p: p.susceptible)
    assert_unchanged(made, *((reduced,) if seed % 2 else in_proportions(made, reduced)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_population_a_million_times_as_large(seed):
    made = random_model(seed)
    larger = {p.size: made.values[p.size] * 10**6 for p in made.populations}
    assert_unchanged(made, values=made.values | larger)
