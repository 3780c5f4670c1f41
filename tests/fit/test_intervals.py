from samples import benchmark
from scipy import stats


def test_intervals_hold_the_truth_about_as_often_as_they_say():
    counts = benchmark("intervals")["hits"]("normal", 40, 1)
    assert min(counts.values()) >= stats.binom(40, 0.95).ppf(0.005)
    assert sum(counts.values()) < 40 * len(counts)
