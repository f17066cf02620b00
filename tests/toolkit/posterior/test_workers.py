"""The fits to stretches give one answer, however they are shared."""

import threading

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from graphem_priors import Range
from graphem_toolkit._selection.posterior import averaging


@pytest.fixture
def fit(lab, monkeypatch):
    """Fit a table that is worth threads. Return its edges, and the threads that did it."""
    y, on_stretch = lab.data(6, lab.random_edges(6, 0), 1700), averaging._on_stretch
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)

    def run(**options):
        threads = set()

        def watched(*arguments):
            threads.add(threading.current_thread())
            return on_stretch(*arguments)

        monkeypatch.setattr(averaging, "_on_stretch", watched)
        return lab.fit(y, average=True, noise="state", **options).edges_, threads

    return run


def test_threads_share_the_stretches_unasked_and_change_nothing(fit):
    (shared, threads), (alone, one) = fit(), fit(n_jobs=1)
    pd.testing.assert_frame_equal(shared, alone)
    assert (len(threads), one) == (2, {threading.current_thread()})


class Mine(Range):
    pass


def test_a_users_plugin_and_a_limit_on_threads_keep_the_work_in_one(fit, monkeypatch):
    assert fit(priors=Mine(-1, 1))[1] == {threading.current_thread()}
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert fit()[1] == {threading.current_thread()}


def test_a_dask_cluster_gives_the_same_graph(lab):
    y, options = lab.data(3, {(0, 1, 1): 0.3}, 300), {"average": True, "noise": "state"}
    cluster = LocalCluster(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        shared = lab.fit(y, n_jobs=-1, **options).edges_
    pd.testing.assert_frame_equal(shared, lab.fit(y, **options).edges_)
