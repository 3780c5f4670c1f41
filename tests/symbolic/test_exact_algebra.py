"""The stepwise algebra, against sympy's own methods and known answers."""

import math
import random

import pytest
import sympy
from pytest import approx

from compartml.numerics.budget import Stop, within
from compartml.symbolic.elimination import nonnegative_solutions
from compartml.symbolic.expressions import characteristic_polynomial, factored, null_space
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import composed, quotient, resultant
from compartml.symbolic.ratios import Ratio
from compartml.symbolic.roots import positive_roots

RING, X, Y, Z = sympy.ring("x y z", sympy.QQ)


def polynomials(seed, count, degree=2):
    draw = random.Random(seed)

    def term():
        amount = sympy.QQ(draw.choice([-3, -1, 1, 2, 5]), draw.choice([1, 1, 2]))
        return math.prod(each ** draw.randint(0, degree) for each in RING.gens) * amount

    return [sum(term() for _ in range(draw.randint(1, 3))) + 7 * X for _ in range(count)]


@pytest.mark.parametrize("seed", range(20))
def test_factors_are_those_of_sympy(seed):
    a, b, c = polynomials(seed, 3, degree=1 + seed % 2)
    poly = a * b * c ** (1 + seed % 3 // 2)
    number, factors = factor_list(poly)
    assert dict(factors) == {f.monic(): count for f, count in poly.factor_list()[1]}
    assert math.prod(f**count for f, count in factors) * number == poly


@pytest.mark.parametrize("seed", range(20))
def test_division_composition_and_resultants(seed):
    a, b = polynomials(seed, 2, degree=2 + seed % 3)
    assert (quotient(a * b, b), quotient(a * b + 1, b)) == (a, None)
    assert composed(a, [(X, b), (Y, X + 1)]) == a.compose([(X, b), (Y, X + 1)])
    found, expected = resultant(a, b, 0), a.resultant(b).set_ring(RING)
    assert found.monic() == expected.monic()


@pytest.mark.parametrize("seed", range(10))
def test_quotients_are_in_sympys_normal_form(seed):
    field = RING.to_field()
    polys = polynomials(seed, 3, degree=1)

    def combined(a, b, c):
        return (a / b - c / (a * b)) * b**2 / (c + a) + a / c

    assert combined(*map(Ratio, polys)).in_field(field) == combined(*map(field, polys))


@pytest.mark.parametrize(
    ("parts", "roots"),
    [
        ([-2, 0, 1], [2**0.5]),
        ([1, 0, 1], []),
        ([1, -(10**9), 1], [1e-9, 1e9]),
        ([10**20 - 2, -2 * 10**20, 10**20], [1 - 2**0.5 * 1e-10, 1 + 2**0.5 * 1e-10]),
        ([1, -3, 0, 1], [2 * math.cos(4 * math.pi / 9), 2 * math.cos(2 * math.pi / 9)]),
    ],
)
def test_positive_roots(parts, roots):
    assert list(map(float, positive_roots(parts, 80))) == approx(roots, rel=1e-14, abs=0)


def test_solutions_of_very_different_sizes():
    _, x, y = sympy.ring("x y", sympy.QQ)
    found = nonnegative_solutions([x**2 + y**2 - 10**24, x**2 * y**2 - 2], frozenset())
    sizes = sorted(float(each.values[0]) for each in found)
    assert sizes == approx([2**0.5 * 1e-12, 1e12], rel=1e-12, abs=0)


def test_a_null_space():
    a, b, c = sympy.symbols("a b c")
    matrix = sympy.Matrix([[-a, b, 0], [a, -b - 1 / c, c], [0, 1 / c, -c]])
    assert null_space(matrix) == [[b * c**2 / a, c**2, 1]]


def test_a_characteristic_polynomial():
    a, b, c, x = sympy.symbols("a b c x")
    matrix = sympy.Matrix([[-a, 0, b, 1], [a, -b - c, 0, 0], [0, c, -a, b], [c, 0, a * b, 0]])
    assert characteristic_polynomial(matrix, x).expand() == matrix.charpoly(x).as_expr().expand()


def test_an_expansion_without_end_is_stopped():
    a, b, c, d = sympy.symbols("a b c d")
    assert within(50_000, lambda: factored((a + b + c + d) ** 900 + 1)) is Stop.TOO_LARGE
