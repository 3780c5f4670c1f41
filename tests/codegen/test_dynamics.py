"""Array code against the equations written out by hand, and Jacobians against differences."""

import numpy as np
import pytest
from pytest import approx
from samples import SHIPPED, ring

import compartml
from compartml.codegen.numpy_source import bind, generate
from compartml.model.transforms.expand import expand
from compartml.model.values import Values

HEAD = """
index a3 = x, y, z
index p4 = 1..4
index dose = 0, 2, 5
parameter c[a3, a3] = [[1, 2, 0], [3, 0, 4], [5, 6, 7]], w[p4] = [1, 2, 3, 4], k = 0.5
parameter m[p in p4, q in p4] = if abs(p - q) == 1 then p/10 else 0
parameter c3[a in a3, b in a3, p in p4] = c[a, b] + p
compartment A[a3, p4] = 1, B[p4, a3] = 1, C[a3] = 1, D = 1
"""
C = np.array([[1, 2, 0], [3, 0, 4], [5, 6, 7.0]])
W = np.arange(1.0, 5)
M = (np.abs(W[:, None] - W) == 1) * W[:, None] / 10
T = 0.7
AP = " for a in a3, p in p4"


def shifted(A):
    return np.vstack([np.zeros((1, 4)), A[:-1]]) - np.vstack([A[:-1], np.zeros((1, 4))])


# Each flow, and the derivative of A that it must give.
CASES = {
    "A[a, p] -> B[p, a] at k*w[p] per capita" + AP: lambda A, B, c, d: -0.5 * W * A,
    "B[p, a] -> A[a, p] at C[a]*B[p, a]/D" + AP: lambda A, B, c, d: (c * B / d).T,
    "A[a, p] -> A[next(a), p] at A[a, p]" + AP: lambda A, B, c, d: shifted(A),
    "A[a, p] -> A[a, mod(p, 4) + 1] at A[a, p]" + AP: lambda A, B, c, d: np.roll(A, 1, 1) - A,
    "A[a, p] -> A[a, q] at m[p, q] per capita" + AP + ", q in p4 if p != q": (
        lambda A, B, c, d: A @ M - A * M.sum(1)
    ),
    "A[a, p] -> A[a, q] at A[a, p]/(1 + A[a, q])" + AP + ", q in p4 if q == p + 1": (
        lambda A, B, c, d: -np.diff(np.pad(A[:, :-1] / (1 + A[:, 1:]), ((0, 0), (1, 1))), axis=1)
    ),
    "-> A[a, p] at sum(c[a, b]*m[p, q]*B[q, b]/C[b] for b in a3, q in p4)" + AP: (
        lambda A, B, c, d: C @ (B / c).T @ M.T
    ),
    "-> A[a, p] at sum(c[b, a]*A[b, p] for b in a3 if b != a)" + AP: (
        lambda A, B, c, d: (C * (1 - np.eye(3))).T @ A
    ),
    "-> A[a, p] at sum(c3[a, b, p]*A[b, p] for b in a3)" + AP: (
        lambda A, B, c, d: C @ A + W * A.sum(0)
    ),
    "-> A[a, p] at sum(c[a, b]^t*A[b, p] for b in a3)" + AP: lambda A, B, c, d: C**T @ A,
    "-> A[a, p] at sum(m[p, q]*(A[a, q] - A[a, p])^2 for q in p4)" + AP: (
        lambda A, B, c, d: (M * (A[:, None, :] - A[:, :, None]) ** 2).sum(2)
    ),
    "-> A[a, p] at sum(C[b] + w[p] for b in a3)*sum(B[q, a] for q in p4)" + AP: (
        lambda A, B, c, d: (c.sum() + 3 * W) * B.sum(0)[:, None]
    ),
    "D -> A[y, p] at D*c[y, z]*max(B[p, x], 1.5, D) for p in p4": (
        lambda A, B, c, d: np.outer([0, 1, 0], 4 * d * np.maximum(B[:, 0], max(1.5, d)))
    ),
    "A[a, p] -> D at c[a, a]*(if A[a, p] > 1.5 then A[a, p] else 2*A[a, p])" + AP: (
        lambda A, B, c, d: -np.diag(C)[:, None] * np.where(A > 1.5, A, 2 * A)
    ),
    "-> A[a, 2] at sum(v*C[a] for v in dose) for a in a3 if a > x": (
        lambda A, B, c, d: np.outer(7 * c * [0, 1, 1], [0, 1, 0, 0])
    ),
    "A[a, p]' = A[previous(a), p] - (if a < z then A[a, p] else 0)" + AP: (
        lambda A, B, c, d: shifted(A)
    ),
    "C[a] -> A[a, p] at sum(c[a, b] for b in a3)*C[a]" + AP: (
        lambda A, B, c, d: np.outer(C.sum(1) * c, np.ones(4))
    ),
}


def system_of(text):
    definition = compartml.parse(text)._definition
    return bind(definition, Values(definition)), definition


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def differences(function, y):
    steps = 1e-6 * np.diag(y)
    return np.array([(function(T, y + h) - function(T, y - h)) / (2 * h.sum()) for h in steps]).T


@pytest.mark.parametrize("flow", CASES)
def test_array_code(flow):
    system, definition = system_of(HEAD + flow)
    y = np.random.default_rng(0).uniform(1, 2, 28)
    change = system.rhs(T, y)
    expected = CASES[flow](y[:12].reshape(3, 4), y[12:24].reshape(4, 3), y[24:27], y[27])
    assert change[:12].reshape(3, 4) == approx(expected)
    assert system.stoichiometry() @ system.rates(T, y) == approx(change)
    assert dense(system.jacobian(T, y)) == approx(differences(system.rhs, y), abs=1e-6)
    written_out = bind(expand(definition), Values(definition))
    assert written_out.rhs(T, y) == approx(change)
    assert written_out.jacobian(T, y) == approx(dense(system.jacobian(T, y)))


@pytest.mark.parametrize(
    "rate",
    [
        "exp(-X*Y) + log(X) + sqrt(X + Y) + sin(X)*cos(Y) + tan(X/5) + tanh(Y)",
        "X^Y + 2^X + X^-1.5 + (X - 3)^2 + abs(X - 5) + mod(3*X, Y)",
        "min(X, Y, 7)*max(X, 2*Y) + floor(X) + ceil(Y)*X",
        "-(X - Y)/(X*Y)/-Y - -X",
    ],
)
def test_the_jacobian_of_each_function(rate):
    system, _ = system_of(f"compartment X = 1, Y = 1\nlet r = {rate}\nX -> 2 Y at -r*Y")
    y = np.array([1.3, 1.7])
    assert system.jacobian(T, y) == approx(differences(system.rhs, y), rel=1e-6)


@pytest.mark.parametrize("spec", SHIPPED)
def test_the_jacobian_of_each_shipped_spec(spec):
    definition = compartml.load(spec)._definition
    system = bind(definition, Values(definition))
    y = np.random.default_rng(0).uniform(1, 2, definition.size)
    assert dense(system.jacobian(T, y)) == approx(differences(system.rhs, y), rel=1e-5, abs=1e-6)


def test_source_does_not_grow_with_the_number_of_levels():
    small, large = (generate(compartml.parse(ring(16, n))._definition)[0] for n in (5, 500))
    assert len(small.splitlines()) == len(large.splitlines())


def test_a_shared_total_does_not_make_the_jacobian_dense():
    system, _ = system_of("""
        index g = 1..5000
        compartment S[g] = 9, I[g] = 1
        S[i] -> I[i] at S[i]*sum(I[j] for j in g)/sum(S[j] + I[j] for j in g) for i in g""")
    jacobian = system.jacobian(0, np.ones(10_000))
    assert jacobian.bordered().nnz < 100_000
    assert (jacobian @ np.repeat([0.0, 1.0], 5000))[0] == approx(-0.25)


def test_names_and_text_cannot_reach_the_code():
    model = compartml.parse(r"""
        model "\"\"\"); raise SystemExit #\\"
        index g = "a'); raise SystemExit #", "b\\"
        compartment y = 1, t_ = 2, np = 3, class = 4, __import__ = 5, β = 6, beta = 7, X[g] = 1
        parameter p = 0.1, rhs = 0.2, TINY = 0.3, None = 0.4, 数 = 0.5
        y, t_, np, class, __import__, β, beta -> at p + rhs + TINY + None per capita
        X[i] -> at 数 per capita for i in g""")
    expected = [*(np.arange(1, 8) / np.e), np.exp(-0.5), np.exp(-0.5)]
    assert model.simulate(1, 1).to_pandas().iloc[-1, 1:].tolist() == approx(expected)
    exported = {}
    exec(model.export("python"), exported)
    assert exported["simulate"](1)[1][-1] == approx(expected)
    assert exported["TITLE"] == '"""); raise SystemExit #\\'
