import time

from compartml.analysis.budget import within


def spin(seconds):
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass


def test_an_interruption_lost_in_a_finaliser_is_silent_and_comes_again(monkeypatch):
    reports = []
    monkeypatch.setattr("sys.unraisablehook", reports.append)

    class Slow:
        def __del__(self):
            spin(20)

    def work():
        Slow()
        spin(20)
        return "finished"

    assert (within(0.05, work), reports) == (None, [])
