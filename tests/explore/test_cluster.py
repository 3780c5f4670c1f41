"""A scheduler that is lost, or has no workers."""

import pytest
from samples import SIR

from compartml import ComputationError, parse

distributed = pytest.importorskip("distributed")


def local_cluster(workers):
    return distributed.LocalCluster(
        host="127.0.0.1", protocol="tcp", processes=False, n_workers=workers, dashboard_address=None
    )


def test_a_scheduler_with_no_workers_says_so(cli, monkeypatch):
    monkeypatch.setattr("compartml.explore.cluster._SECONDS_BETWEEN_CHECKS", 0.05)
    with local_cluster(0) as cluster:
        line = f"ensemble sir --vary beta=0.2..0.4 --scheduler {cluster.scheduler_address} --wait 0"
        status, out, err = cli(*line.split())
    assert (status, out) == (1, "") and "error: the scheduler has no workers" in err


def test_a_scheduler_that_is_lost_in_mid_run():
    model = parse(SIR)
    with (
        local_cluster(1) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=2) as client,
    ):

        def closing(steps):
            cluster.close()
            return steps

        with pytest.raises(ComputationError, match="scheduler was lost"):
            model.ensemble({"beta": [0.2, 0.3]}, 5, client=client, progress=closing)
