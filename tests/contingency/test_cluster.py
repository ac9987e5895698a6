import math
import os
import signal
from contextlib import contextmanager

import pandas as pd
import pytest

import gridrel
from gridrel._core import cluster, progress
from gridrel._core.workers import Workers
from gridrel.grid.study.methods.contingency import state_cache as solver

distributed = pytest.importorskip("distributed")

CONTINGENCY = {"check": "contingency", "effort": 0.01, "max_order": 1}


@pytest.fixture(scope="module")
def client():
    """Two worker processes on the loopback interface."""
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


def assert_studies_equal(actual, expected):
    pd.testing.assert_series_equal(pd.Series(actual.system), pd.Series(expected.system), check_exact=True)
    for name in ("loads", "components"):
        pd.testing.assert_frame_equal(getattr(actual, name), getattr(expected, name), check_exact=True)


@pytest.mark.slow
def test_result_is_independent_of_thread_count():
    assert_studies_equal(*(gridrel.run_study("ieee-rts", workers=count, **CONTINGENCY) for count in (1, 3)))


@pytest.mark.parametrize("check", ["none", "path"])
@pytest.mark.slow
def test_other_checks_run_on_cluster(client, check):
    expected = gridrel.run_study("rbts", check=check)  # First, or each worker would compile the kernels.
    assert_studies_equal(gridrel.run_study("rbts", check=check, scheduler=client.scheduler.address), expected)


@pytest.mark.slow
def test_recovers_from_worker_termination(client, monkeypatch):
    monkeypatch.setattr(solver, "_BATCH_SIZE", 2_000)
    expected, initial_workers, terminated = (
        gridrel.run_study("ieee-rts", **CONTINGENCY),
        set(client.nthreads()),
        [],
    )

    class WorkerTerminator(progress._LogListener):
        @contextmanager
        def task(self, label, total):
            def advance(steps):
                if total > 2 and not terminated:
                    terminated.append(min(initial_workers))
                    os.kill(client.run(os.getpid, workers=terminated)[terminated[0]], signal.SIGTERM)

            yield advance

    with progress.listening(WorkerTerminator()):
        actual = gridrel.run_study("ieee-rts", scheduler=client, **CONTINGENCY)
    assert terminated and terminated[0] not in client.nthreads()
    assert_studies_equal(actual, expected)


@contextmanager
def mock_worker_version(client):
    worker = min(client.nthreads())

    def set_version(version):
        import gridrel

        gridrel.__version__ = version

    client.run(set_version, "0.0.1", workers=[worker])
    try:
        yield worker
    finally:
        client.run(set_version, gridrel.__version__, workers=[worker])


@pytest.mark.slow
def test_rejects_worker_version_mismatch(client):
    with mock_worker_version(client) as worker, pytest.raises(gridrel.InputError) as error:
        gridrel.run_study("rbts", scheduler=client)
    assert f"{worker} has gridrel 0.0.1" in str(error.value)


@pytest.mark.slow
def test_rejects_worker_version_change_after_start(client):
    with (
        Workers(scheduler=client) as workers,
        mock_worker_version(client) as worker,
        pytest.raises(gridrel.InputError, match=worker),
    ):
        workers.map(math.comb, 100_000, range(40_000, 40_020), "Work")


@pytest.mark.slow
def test_reruns_use_cluster(client, monkeypatch):
    study, sent, run = gridrel.run_study("five-bus", scheduler=client), [], cluster.map_on_cluster
    monkeypatch.setattr(
        cluster, "map_on_cluster", lambda *arguments: sent.append(arguments[0]) or run(*arguments)
    )
    assert "rerun" in set(study.reinforcements()["basis"]) and set(sent) == {client}
