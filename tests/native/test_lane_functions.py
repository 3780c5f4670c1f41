"""The functions that native code computes in all lanes at once, against numpy and scipy."""

import functools

import numpy as np
import pytest
from pytest import approx
from scipy import stats

pytest.importorskip("llvmlite")

from llvmlite import ir

from compartml.native import elementary
from compartml.native.builder import WHOLE, FunctionBuilder, lanes_of
from compartml.native.compiler import Function
from compartml.native.poisson import poisson
from compartml.native.random import Random

WIDTH = 8


@functools.cache
def compiled(write):
    kinds = [lanes_of(WIDTH).as_pointer(), WHOLE.as_pointer(), WHOLE.as_pointer()]
    code = FunctionBuilder(ir.Module(), "run", kinds, WIDTH)
    data, groups, seeds = code.arguments
    random = Random([seeds + 4 * lane for lane in range(WIDTH)])
    for at in code.loop(groups[0]):
        data[at] = write(random, data[at]) if write is counts else write(data[at])
    return Function(code.finish().module)


def counts(random, mean):
    return poisson(random, mean, mean >= 0)


def applied(write, x):
    data = np.append(x, np.ones(-len(x) % WIDTH))
    seeds = np.random.default_rng(1).integers(2**64, size=4 * WIDTH, dtype=np.uint64)
    compiled(write)(data, np.array([len(data) // WIDTH], dtype=np.int64), seeds)
    return data[: len(x)]


def test_exp_and_log_over_the_whole_range():
    x = np.linspace(-700, 700, 20001)
    assert abs(applied(elementary.exp, x) / np.exp(x) - 1).max() < 1e-15
    assert applied(elementary.log, np.exp(x / 2)) == approx(x / 2, rel=1e-15, abs=3e-16)
    edges = applied(elementary.exp, np.array([0, -np.inf, -800, 710, np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [1, 0, 0, np.inf, np.inf, np.nan])


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_waves(name):
    x = np.concatenate([np.linspace(-1e5, 1e5, 20001), np.arange(-2000, 2000) * np.pi / 2])
    found = applied(getattr(elementary, name), x)
    assert abs(found - getattr(np, name)(x)).max() < 1e-15
    assert abs(found).max() == 1
    assert np.isnan(applied(getattr(elementary, name), np.array([np.nan, np.inf]))).all()


def test_the_rough_functions_keep_their_promises():
    x, power = np.geomspace(1e-140, 1e140, 5001), np.linspace(-2.5, 3.5, 100)
    assert abs(applied(elementary.rough_reciprocal, x) * x - 1).max() < 0.051
    assert abs(applied(elementary.rough_log2, x) - np.log2(x)).max() < 0.06
    assert abs(applied(elementary.rough_exp2, power) / 2**power - 1).max() < 0.02


def test_poisson_counts_have_their_law_whatever_the_other_lanes_hold():
    means = np.array([0.05, 2.5, 9.99, 10, 31.4, 1e3, 1e7, 1e15])
    draws = applied(counts, np.tile(means, 100_000)).reshape(-1, WIDTH)
    for mean, sample in zip(means, draws.T, strict=True):
        law = stats.poisson(mean) if mean < 1e6 else stats.norm(mean - 0.5, np.sqrt(mean))
        edges = np.unique(np.floor(law.ppf(stats.norm.cdf(np.linspace(-3.5, 3.5, 40)))))
        expected = np.diff([0, *law.cdf(edges), 1]) * len(sample)
        seen = np.bincount(edges.searchsorted(sample), minlength=len(expected))
        assert stats.chisquare(seen, expected).pvalue > 1e-3, mean
    assert not applied(counts, np.zeros(WIDTH)).any()
