"""Some stochastic cases of the SBML Test Suite. benchmarks/dsmts.py runs them all."""

import numpy as np
import pytest
from samples import benchmark, published

pytest.importorskip("libsbml")
statistics = benchmark("dsmts")["statistics"]
# Births and deaths, a volume, a rule, both kinds of event, dimers, and births in batches.
CHOSEN = (1, 11, 19, 29, 30, 33, 37)


@pytest.mark.parametrize("folder", published("dsmts"), ids=["published"])
def test_no_more_points_are_outside_than_the_suite_allows_to_chance(folder, backend):
    z, y, _ = np.hstack([statistics(folder / f"{n:05}", 1000, backend, seed=0) for n in CHOSEN])
    assert (z > 3).sum() <= 3 and (y > 5).sum() <= 6
