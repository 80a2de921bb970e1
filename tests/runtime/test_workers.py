"""Results do not depend on how many workers there are, or on where they run."""

import multiprocessing
import os
import threading

import joblib
import numpy as np
import pytest

import estimkit as ek
from estimkit._data.parallel import map_jobs

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def fleet():
    """A filter whose model is lambdas, and logs of unequal lengths."""
    step = 0.1
    model = ek.Model(
        lambda x, k: [x[0] + step * x[1], 0.98 * x[1] - step * k * np.sin(x[0])],
        lambda x: x[0],
        states=2,
        params={"k": 2.0},
    )
    ekf = ek.ExtendedKalmanFilter(model, Q=[0, 1e-3], R=0.01, x0=[1, 0], P0=0.01)
    states, Z = ekf.sample(90, n_series=7, random_state=0)
    return ekf, *([run[: 90 - 8 * i] for i, run in enumerate(each)] for each in (Z, states))


def jobs(ekf, Z, states, n_jobs):
    """One result of each kind of parallel work: series, restarts, candidates, random draws."""
    shared = ek.ExtendedKalmanFilter(**{**ekf.get_params(deep=False), "n_jobs": n_jobs})
    noise = {name: getattr(ekf, name) for name in ("Q", "R", "x0", "P0")}
    particles = ek.ParticleFilter(ekf.model, **noise, n_particles=50, random_state=0, n_jobs=n_jobs)
    yield np.concatenate(shared.smooth(Z).mean)
    yield np.concatenate(particles.predict(Z))
    yield np.concatenate(ek.OAE(shared, n_candidates=3).predict(Z))
    yield ek.metrics.rmse_over_time(shared, Z, states)
    for tuner in (
        ek.MaximumLikelihood(ekf),
        ek.MaximumLikelihood(ekf, n_restarts=2, random_state=0),
        ek.EM(ekf, max_iter=2),
        ek.RRR(ekf, max_iter=3),
        ek.ALS(ekf, n_lags=5, max_iter=2),
        ek.ScoreSearch(ekf, learn="R", max_iter=2),
    ):
        tuner.set_params(n_jobs=n_jobs).fit(Z, states)
        yield np.r_[tuner.Q_.ravel(), tuner.R_.ravel(), tuner.best_estimator_.model.params["k"]]


@pytest.fixture(scope="module")
def alone(fleet):
    return list(jobs(*fleet, None))


def assert_same_as_alone(fleet, alone, n_jobs):
    for i, (got, expected) in enumerate(zip(jobs(*fleet, n_jobs), alone, strict=True)):
        np.testing.assert_array_equal(got, expected, err_msg=f"job {i}")


@pytest.mark.parametrize(("backend", "n_jobs"), [("threading", 2), ("threading", 5), ("loky", 2)])
def test_joblib_backends(fleet, alone, backend, n_jobs):
    with joblib.parallel_config(backend=backend):
        assert_same_as_alone(fleet, alone, n_jobs)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(fleet, alone):
    distributed = pytest.importorskip("distributed")
    ekf, Z, _ = fleet
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):

        def tasks_run():
            return client.run(lambda dask_worker: dask_worker.state.executed_count)

        assert len({os.getpid(), *client.run(os.getpid).values()}) == 3
        assert_same_as_alone(fleet, alone, -1)
        before = tasks_run()
        assert min(before.values()) > 0

        lost, fitted, closed_in_time = next(iter(before)), threading.Event(), []

        def close_a_busy_worker():
            while tasks_run()[lost] < before[lost] + 2 and not fitted.wait(0.01):
                pass
            client.retire_workers([lost], close_workers=True)
            closed_in_time.append(not fitted.is_set())

        closer = threading.Thread(target=close_a_busy_worker)
        closer.start()
        tuner = ek.EM(ekf, accelerate=False, max_iter=40, tol=0, n_jobs=2).fit(Z)
        fitted.set()
        closer.join()
        assert closed_in_time == [True]
        assert lost not in client.nthreads()
    np.testing.assert_array_equal(
        tuner.Q_, ek.EM(ekf, accelerate=False, max_iter=40, tol=0).fit(Z).Q_
    )


def meet(count=2):
    """Jobs that end only if they all run at once; gives the threads that ran them."""
    barrier = threading.Barrier(count, timeout=20)
    return map_jobs(lambda: (barrier.wait(), threading.get_ident())[1], [()] * count, count)


def test_jobs_may_start_jobs_and_leave_no_more_threads_each_time():
    def nested():
        return map_jobs(lambda count: len(set(meet(count))), [(2,), (3,), (2,)], 2)

    before = threading.active_count()
    assert all(nested() == [2, 3, 2] for _ in range(50))
    assert threading.active_count() <= before + 5


def test_the_first_failure_is_raised_and_the_threads_serve_again():
    with pytest.raises(IndexError, match="list"):
        map_jobs(lambda items: items[0], [([1],), ([],), ((),), ([2],)], 2)
    assert len(set(meet())) == 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_process_starts_its_own_threads():
    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0
