from samples import benchmark
from scipy import stats


def test_intervals_hold_the_truth_about_as_often_as_they_say():
    counts = benchmark("intervals")["hits"]("normal", 30, 1)
    assert min(counts.values()) >= stats.binom(30, 0.95).ppf(0.005)
    assert sum(counts.values()) < 30 * len(counts)
