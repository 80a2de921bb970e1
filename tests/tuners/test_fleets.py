"""Logs that stay on a Dask cluster, and workers that are killed during a fit."""

import contextlib
import os
import pickle
import signal
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import estimkit as ek
from estimkit.tuners._fleet import logs as fleets

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ML, EKF = ek.MaximumLikelihood, ek.ExtendedKalmanFilter
MODEL = ek.Model(lambda x, u, a: a * x + u[0], lambda x: x, 1, params={"a": 0.8})
U = np.sin(np.arange(400) / 7)[:, None]
TRUTH = EKF(MODEL, Q=0.2, R=0.5, x0=[0], P0=1.0)
RUNS = TRUTH.sample(400, n_series=5, u=U, random_state=0).measurements
LOGS = [run[: 400 - 30 * i] for i, run in enumerate(RUNS)]
INPUTS = [U[: len(log)] for log in LOGS]
START = clone(TRUTH).set_params(Q=1.0, R=1.0, model__params={"a": 0.5})


@contextlib.contextmanager
def own_cluster():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with own_cluster() as client:
        yield client


@pytest.fixture
def doomed():
    """A killed worker does not always come back, so no other test shares its cluster."""
    with own_cluster() as client:
        yield client


@pytest.fixture(autouse=True)
def short_heads(monkeypatch):
    """The client sees 100 rows of each series, as it would of a large fleet."""
    monkeypatch.setattr(fleets, "_ROWS_AT_HAND", 0)


def lazily(values):
    return [
        dask.delayed(np.copy)(each) if isinstance(each, np.ndarray) else dask.delayed(each)
        for each in values
    ]


def assert_same(ours, theirs, rtol=1e-4):
    assert_allclose([ours.Q_, ours.R_], [theirs.Q_, theirs.R_], rtol=rtol)
    assert getattr(ours, "params_", {}) == pytest.approx(getattr(theirs, "params_", {}), rel=rtol)


def test_it_needs_a_cluster_and_a_tuner_that_pools():
    with pytest.raises(ValueError, match="no cluster is connected"):
        ML().fit(lazily(LOGS))
    for tuner in (ek.ScoreSearch(), ek.QCompSearch(), ek.OAE(), ek.KalmanFilter()):
        with pytest.raises(ValueError, match="needs its data in memory"):
            tuner.fit(lazily(LOGS))


@pytest.mark.parametrize(
    "tuner",
    [
        ML(START),
        ML(START, horizon=3),
        ek.EM(START, max_iter=4),
        ek.RRR(START),
        ek.ALS(START),
    ],
    ids=["ML", "horizon", "EM", "RRR", "ALS"],
)
def test_a_fleet_gives_what_the_same_logs_give_in_memory(client, tuner):
    ours, theirs = clone(tuner).fit(lazily(LOGS), u=lazily(INPUTS)), tuner.fit(LOGS, u=INPUTS)
    assert_same(ours, theirs)
    for name in ("log_likelihood_", "bic_", "params_std_", "params_robust_std_"):
        assert getattr(ours, name, 0) == pytest.approx(getattr(theirs, name, 0), rel=1e-3)
    assert_allclose(ours.predict(LOGS[0], u=U), theirs.predict(LOGS[0], u=U), atol=1e-3)


def test_no_log_moves_and_the_client_holds_only_their_heads(client):
    workers = list(client.nthreads())
    futures = [client.scatter(log, workers=[workers[i % 2]]) for i, log in enumerate(RUNS)]
    tuned = ML(START).fit(futures, u=U)
    fleet, moves = tuned._job_[1], client.run(lambda dask_worker: dask_worker.transfer_incoming_log)
    assert fleet.n_rows == 500 and all(
        len(each) == 1 for each in client.who_has(fleet.logs).values()
    )
    assert tuned.profile("a") == pytest.approx(ML(START).fit(RUNS, u=U).profile("a"), rel=1e-4)
    later = client.run(lambda dask_worker: len(dask_worker.transfer_incoming_log))
    assert later == {worker: len(log) for worker, log in moves.items()}
    with pytest.raises(ValueError, match="without its data"):
        pickle.loads(pickle.dumps(tuned)).profile("a")


def test_frames_of_several_series_with_wild_rows_repeats_and_a_bias(client):
    frames = [
        pd.DataFrame({"z": run[:, 0] + 2, "u": U[:, 0], "t": np.arange(400.0), "unit": i})
        for i, run in enumerate(RUNS)
    ]
    frames[1].loc[[0, 50, 333], "z"], frames[4].loc[250, "z"] = 4e6, 15.0
    frames[3] = frames[3].iloc[np.sort(np.r_[0:400, 300:320])]
    model = clone(MODEL).set_params(dt=1.0).with_errors(ek.models.Bias(std=3.0))
    ekf = EKF(model, Q=1.0, R=1.0, inputs="u", time="t", series="unit", outliers="gate")
    with pytest.warns(UserWarning, match="repeats.*series 3"):
        ours = ML(ekf).fit(lazily([pd.concat(frames[:2]), frames[2], pd.concat(frames[3:])]))
    with pytest.warns(UserWarning, match="repeats"):
        theirs = ML(ekf).fit(pd.concat(frames))
    assert_same(ours, theirs, 2e-3)
    assert ours.R_.item() == pytest.approx(0.5, rel=0.2)
    assert ours.errors_[0].value == pytest.approx(theirs.errors_[0].value, rel=1e-3)


def test_faults_name_the_log(client):
    with pytest.raises(ValueError, match=r"X\[0\] and X\[1\] differ in their number of meas"):
        ML().fit(lazily([LOGS[0], np.tile(LOGS[1], 2)]))
    with pytest.raises(ValueError, match=r"(?s)infinite.*about X\[1\]"):
        ML().fit(lazily([LOGS[0], np.inf * LOGS[1]]))
    with pytest.raises(ValueError, match="u has 2 entries, but X has 5"):
        ML(START).fit(lazily(LOGS), u=INPUTS[:2])
    with pytest.raises(ValueError, match='start="prior"'):
        ML(ek.KalmanFilter(start="fitted")).fit(lazily(LOGS))


class Killing:
    """Kills a worker of our own cluster, once it has run a few more tasks."""

    def __init__(self, client):
        client.wait_for_workers(2, timeout=60)
        self.client, self.done, self.in_time = client, threading.Event(), False
        self.worker, self.pid = next(iter(client.run(os.getpid).items()))
        self.thread = threading.Thread(target=self.kill, args=(self.tasks_run() + 12,))

    def tasks_run(self):
        count = self.client.run(lambda dask_worker: dask_worker.state.executed_count)
        return count[self.worker]

    def kill(self, after):
        while self.tasks_run() < after and not self.done.is_set():
            time.sleep(0.005)
        self.in_time = not self.done.is_set()
        os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))

    def __enter__(self):
        self.thread.start()

    def __exit__(self, *error):
        self.done.set()
        self.thread.join()
        assert self.in_time
        while self.worker in self.client.nthreads():
            time.sleep(0.05)


@pytest.mark.parametrize("given", [pytest.param("in memory", marks=pytest.mark.slow), "delayed"])
def test_a_fit_survives_a_killed_worker(doomed, given):
    tuner = ek.EM(START, learn=["Q", "R"], accelerate=False, max_iter=30, tol=0)
    X = LOGS if given == "in memory" else lazily(LOGS)
    with Killing(doomed), joblib.parallel_config(backend="dask"):
        ours = clone(tuner).set_params(n_jobs=2).fit(X, u=INPUTS)
    assert_same(ours, tuner.fit(LOGS, u=INPUTS), 1e-10)


@pytest.mark.slow
def test_scattered_logs_that_die_with_their_worker_are_an_error(doomed):
    killing = Killing(doomed)
    futures = doomed.scatter(LOGS, workers=[killing.worker], hash=False)
    with killing, pytest.raises(RuntimeError, match="no longer on the cluster"):
        ek.EM(START, accelerate=False, max_iter=30, tol=0).fit(futures, u=INPUTS)
