import os
import signal

import pytest
from distributed import Client, LocalCluster

import mvt_jax as mvt
from mvt_jax.study import engine
from tests.helpers import assert_same_summary, small_spec


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_summary(monkeypatch, tmp_path):
    spec = small_spec(replicates=1280)
    want = mvt.study.run(spec)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=tmp_path / "scratch") as cluster, Client(cluster) as client:
        first_pids, put, in_flight = set(client.run(os.getpid).values()), engine.MemoryStore.put, []

        def put_then_kill(store, result):
            put(store, result)
            in_flight.append(len(client.futures))
            if len(in_flight) == 3:
                os.kill(min(first_pids), signal.SIGKILL)

        monkeypatch.setattr(engine.MemoryStore, "put", put_then_kill)
        monkeypatch.setattr(engine, "run_block", None)
        assert_same_summary(mvt.study.run(spec, scheduler=client), want)
        assert min(first_pids) not in client.run(os.getpid).values()
        assert (len(in_flight), max(in_flight) <= 8) == (40, True)
        assert_same_summary(mvt.study.run(spec, tmp_path / "out", scheduler=cluster.scheduler_address), want)
