"""Some stochastic cases of the SBML Test Suite. benchmarks/dsmts.py runs them all."""

import pytest
from samples import benchmark, published

pytest.importorskip("libsbml")
statistics = benchmark("dsmts")["statistics"]
# Births and deaths, a volume, a rule, both kinds of event, dimers, and births in batches.
CHOSEN = (1, 11, 19, 29, 30, 33, 37)


@pytest.mark.parametrize(
    "case", [c for n in CHOSEN for c in published(f"dsmts/{n:05}")], ids=lambda path: path.name
)
def test_means_and_variances(case, backend):
    z, y = statistics(case, 1000, backend, seed=0)
    assert z.max() < 3 and y.max() < 5
