import itertools
import threading

from compartml.numerics import budget
from compartml.numerics.budget import Stop, charge, within


def steps_allowed(limit):
    done = []

    def endless():
        while True:
            charge(10)
            done.append(1)

    return within(limit, endless), len(done)


def test_work_stops_at_the_same_step_in_every_thread():
    results = []
    threads = [
        threading.Thread(target=lambda n=n: results.append((n, *steps_allowed(10 * n))))
        for n in (5000, 6000, 7000)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(results) == [(n, Stop.TOO_LARGE, n) for n in (5000, 6000, 7000)]


def test_an_inner_budget_costs_the_outer_one_nothing():
    def work():
        inner = steps_allowed(1000)
        charge(5)
        return inner

    assert within(5, work) == (Stop.TOO_LARGE, 100)
    assert within(4, work) is Stop.TOO_LARGE


def test_time_is_a_last_resort_with_its_own_reason(monkeypatch):
    clock = itertools.count(step=budget.LAST_RESORT_SECONDS / 4)
    monkeypatch.setattr(budget.time, "thread_time", lambda: next(clock))
    assert steps_allowed(1e9) == (Stop.OUT_OF_TIME, 4)


def test_endless_recursion_has_its_own_reason():
    def deeper():
        return deeper()

    assert within(1, deeper) is Stop.TOO_DEEP
