import numpy as np
import pytest
from support.dense import assert_close, dense_system

import estimkit as ek


def test_recovers_dense_noise_that_is_not_gaussian():
    d, rng = dense_system(5, n=2, m=2), np.random.default_rng(0)
    w, v = (rng.uniform(-1, 1, (6000, 2)) @ np.linalg.cholesky(3 * M).T for M in (d.Q, d.R))
    x, Z = d.x0, []
    for process, measurement in zip(w, v, strict=True):
        x = d.F @ x + process
        Z.append(d.H @ x + measurement)
    kf = ek.KalmanFilter(d.model, R=d.R)
    tuned = ek.ALS(kf, learn="Q", Q_structure="full", n_lags=8).fit(np.array(Z))
    assert tuned.identifiable_ and tuned.n_identifiable_ == 3
    assert_close(tuned.Q_, d.Q, 0.12)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_one_lag_gives_the_closed_form_for_a_local_level():
    """With any steady gain K, c0 = P + R and c1 = P - K c0, where P = (1-K)² P + K² R + Q."""
    Z = ek.KalmanFilter(Q=1.0, R=2.0, x0=0.0).sample(4000, random_state=0).measurements
    P = (1.5 + np.sqrt(1.5**2 + 4 * 1.5 * 1.5)) / 2
    kf = ek.KalmanFilter(Q=1.5, R=1.5, x0=0.0, P0=P - 1.5)
    e, K = kf.filter(Z).innovation[:, 0], P / (P + 1.5)
    c0, c1 = np.mean(e**2), np.mean(e[1:] * e[:-1])
    true_P = c1 + K * c0
    R = c0 - true_P
    history = ek.ALS(kf, n_lags=1, max_iter=2).fit(Z).history_
    assert history["Q"][0].item() == 1.5
    assert history["R"][1].item() == pytest.approx(R, rel=2e-3)
    assert history["Q"][1].item() == pytest.approx(true_P * (1 - (1 - K) ** 2) - K**2 * R, rel=2e-3)


def test_results_stay_positive_semidefinite():
    noise = np.random.default_rng(1).normal(size=(301, 2))
    tuned = ek.ALS(Q_structure="full", R_structure="full").fit(np.diff(noise, axis=0))
    assert -1e-12 < np.linalg.eigvalsh(tuned.Q_)[0] < 1e-3
    assert np.linalg.eigvalsh(tuned.R_)[0] > 1


def test_says_when_the_entries_are_not_identifiable():
    d = dense_system(n=3, m=1, steps=500)
    with pytest.warns(UserWarning, match=r"not identifiable.* 4 combinations of the 7 .*Q\[0, 1\]"):
        tuned = ek.ALS(ek.KalmanFilter(d.model), Q_structure="full").fit(d.Z)
    assert not tuned.identifiable_


@pytest.mark.parametrize(
    ("arguments", "message"), [({"n_lags": 0}, "n_lags"), ({"learn": "params"}, "can learn only")]
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        ek.ALS(**arguments).fit(np.arange(30.0))
