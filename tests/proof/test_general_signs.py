"""Every general theorem rests on `Domain`, so its signs are compared with plain arithmetic."""

import itertools
import random
from fractions import Fraction

import pytest
import sympy

from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.signs import Domain, Sign

SYMBOLS = p, q, a, S, I = sympy.symbols("p q a S I")
RING = algebra.ring_of(SYMBOLS)


def ratio(formula):
    return algebra.ratio_of(sympy.sympify(formula), RING)


def domain(*conditions):
    found = Domain().allowing_zero([S, I])
    for formula, relation in conditions:
        found = found.assuming(ratio(formula), relation)
    return found


@pytest.mark.parametrize(
    ("formula", "conditions", "sign"),
    [
        (1 - p * q, [(1 - p, ">"), (1 - q, ">")], Sign(1, True)),
        (1 - p * q, [(1 - p, ">")], None),
        (1 - p, [(1 - p, ">=")], Sign(1, False)),
        (a - p, [(a - q, ">"), (q - p, ">=")], Sign(1, True)),
        (p * S + q * I, [], Sign(1, False)),
        (p * S + q * I, [(S + I, ">")], Sign(1, True)),
        (p * S, [(S + I, ">")], Sign(1, False)),
        (S - a, [(a - S - I, ">=")], Sign(-1, False)),
        (p * (S + I) - p * a, [(a - S - I, "=")], Sign(0, False)),
        ((p - q) ** 2, [], Sign(1, False)),
        (p / (p - q), [], None),
        (p / S, [], None),
        (p / (q - p), [(p - q, ">")], Sign(-1, True)),
    ],
)
def test_signs(formula, conditions, sign):
    assert domain(*conditions).sign(ratio(formula)) == sign


def test_no_sign_is_contradicted_on_a_grid_that_includes_the_edges(monkeypatch):
    # The samples would turn most false signs away before the rewriting could go wrong on them.
    monkeypatch.setattr("compartml.proof.checker.general.samples.Samples.signs", lambda *_: set())
    generator, decided = random.Random(1), 0
    values = [Fraction(1, 2), 1, 2]
    grid = list(itertools.product(values, values, values, [0, *values], [0, 1]))
    holds = {">": lambda x: x > 0, ">=": lambda x: x >= 0, "=": lambda x: x == 0}

    def term():
        return sympy.Mul(*generator.choices(SYMBOLS, k=generator.randint(0, 2)))

    for _ in range(120):
        conditions = [
            (term() + generator.randint(0, 1) * term() - term(), generator.choice(list(holds)))
            for _ in range(2)
        ]
        formula = sum(term() * each for each, _ in conditions) + generator.randint(-1, 1) * term()
        sign = domain(*conditions).sign(ratio(formula))
        if sign is None:
            continue
        decided += 1
        evaluate = sympy.lambdify(SYMBOLS, [formula, *(each for each, _ in conditions)], "math")
        for point in grid:
            value, *sides = evaluate(*point)
            if all(holds[r](side) for side, (_, r) in zip(sides, conditions, strict=True)):
                allowed = {sign.direction} if sign.is_strict else {sign.direction, 0}
                assert (value > 0) - (value < 0) in allowed, (formula, conditions, point)
    assert decided > 50
