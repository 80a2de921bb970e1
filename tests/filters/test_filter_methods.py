"""forecast, sample, score, start="fitted", and the default start."""

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.metrics import root_mean_squared_error
from support.dense import assert_close, batch_posterior, dense_system
from support.gaussian_cases import BENT, NONLINEAR_FILTERS, bent_run, with_holes

import estimkit as ek


def test_forecast_is_the_posterior_of_rows_not_yet_seen():
    s, rng = dense_system(0, steps=15), np.random.default_rng(0)
    B, u = rng.normal(size=(3, 1)), rng.normal(size=(19, 1))
    kf = ek.KalmanFilter(ek.LinearModel(s.F, s.H, B), **s.noise)
    ahead = kf.forecast(s.Z, 4, u=u[:15], u_future=u[15:])
    Z = np.vstack([s.Z, np.full((4, 2), np.nan)])
    mean, cov, _ = batch_posterior(s.F, s.H, s.Q, s.R, s.x0, s.P0, Z, u @ B.T)
    rows = np.arange(16, 20)
    assert_close(ahead.mean, mean[rows])
    assert_close(ahead.cov, cov[rows, :, rows])
    assert_close(ahead.measurement_mean, mean[rows] @ s.H.T)
    assert_close(ahead.measurement_cov, s.H @ cov[rows, :, rows] @ s.H.T + s.R)


def test_forecast_times_and_several_series():
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=0.0, R=1e-6, x0=[0, 0], P0=1e4)
    t = np.array([0.0, 2.0, 4.0, 9.0])
    assert_close(kf.forecast(3 * t, 2, t=t).mean[:, 0], [33, 39], 1e-6)
    X = np.stack([3 * t, -t])[..., None]
    ahead = kf.forecast(X, 2, t=t, t_future=[10.0, 20.0])
    assert_close(ahead.mean[..., 0], [[30, 60], [-10, -20]], 1e-6)


def test_samples_have_the_models_joint_distribution():
    s, runs = dense_system(1), 40_000
    kf = ek.KalmanFilter(s.model, **s.noise)
    states, Z = kf.sample(3, n_series=runs, random_state=0)
    nothing = np.full((3, 2), np.nan)
    nothing[0, 0] = 0.0  # seen through so much noise that it says nothing
    mean, cov, _ = batch_posterior(s.F, s.H, s.Q, 1e15 * s.R, s.x0, s.P0, nothing)
    noise = (Z - states @ s.H.T).reshape(runs, 6)
    whitened = np.hstack(
        [
            np.linalg.solve(np.linalg.cholesky(C), values.T).T
            for C, values in (
                (cov[1:, :, 1:].reshape(9, 9), (states - mean[1:]).reshape(runs, 9)),
                (np.kron(np.eye(3), s.R), noise),
            )
        ]
    )
    assert np.abs(whitened.mean(axis=0)).max() < 4 / np.sqrt(runs)
    assert np.abs(np.cov(whitened.T) - np.eye(15)).max() < 5 / np.sqrt(runs)
    again, other = (kf.sample(3, n_series=runs, random_state=seed).states for seed in (0, 1))
    assert (again == states).all() and (other != states).all()


def test_score():
    s = dense_system(2)
    kf = ek.KalmanFilter(s.model, **s.noise)
    assert_close(kf.score(s.Z, s.states), -root_mean_squared_error(s.states, kf.predict(s.Z)))
    assert_close(kf.score(s.Z), batch_posterior(s.F, s.H, s.Q, s.R, s.x0, s.P0, s.Z)[2] / 40)


@pytest.mark.parametrize("options", [{}, {"square_root": True}, {"outliers": "gate"}])
@pytest.mark.parametrize("make", [ek.ExtendedKalmanFilter, ek.UnscentedKalmanFilter])
def test_start_fitted_continues_the_run(make, options):
    def f(x, u, t, dt):
        return [x[0] + dt * x[1], x[1] + dt * (u[0] - np.sin(x[0]) + np.cos(t))]

    rng = np.random.default_rng(3)
    Z, u, t = rng.normal(size=30), rng.normal(size=30), rng.uniform(0, 0.2, 30).cumsum()
    Z[17:26] += 40
    model = ek.Model(f, lambda x: x[0], 2, hold="previous")
    whole = make(model, Q=0.1, R=1.0, x0=[0, 0], P0=1.0, **options)
    expected, smoothed = whole.filter(Z, u=u, t=t), whole.smooth(Z, u=u, t=t)
    resumed = whole.set_params(start="fitted").fit(Z[:20], u=u[:20], t=t[:20])
    assert_close(resumed.filter(Z[20:], u=u[20:], t=t[20:]).cov, expected.cov[20:])
    assert_close(resumed.predict(Z[20:], u=u[20:], t=t[20:]), expected.mean[20:])
    assert_close(resumed.smooth(Z[20:], u=u[20:], t=t[20:]).mean, smoothed.mean[20:])
    with pytest.raises(ValueError, match="Time runs backwards"):
        resumed.predict(Z, u=u, t=t)


def test_what_needs_a_fit_says_so():
    with pytest.raises(NotFittedError, match="it has no R"):
        ek.KalmanFilter(Q=1.0).filter([1.0])
    with pytest.raises(NotFittedError, match='start="fitted"'):
        ek.KalmanFilter(Q=1.0, R=1.0, start="fitted").filter([1.0])


@pytest.mark.parametrize("name", NONLINEAR_FILTERS)
@pytest.mark.parametrize("model", [None, ek.models.ConstantVelocity(2)])
def test_the_default_start_follows_a_shift_and_a_change_of_units(name, model):
    Z = with_holes(np.random.default_rng(4).normal(size=(40, 2)).cumsum(axis=0))
    Z[0, 1] = np.nan
    scale, shift = np.array([1e-6, 1e5]), np.array([3e-3, -2e8])
    plain, moved = (NONLINEAR_FILTERS[name](model).fit(X).smooth(X) for X in (Z, Z * scale + shift))
    scales = np.resize(scale, plain.mean.shape[1])
    shifts = np.pad(shift, (0, len(scales) - 2))
    assert_close((moved.mean - shifts) / scales, plain.mean, 1e-8)
    assert_close(moved.std / scales, plain.std, 1e-8)


def test_each_series_starts_from_its_own_first_rows():
    Z = np.random.default_rng(5).normal(size=(20, 2)).cumsum(axis=0)
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(2), Q=0.1, R=1.0)
    first, second = kf.predict([Z, Z + 1e7])
    assert_close(first, kf.predict(Z))
    assert_close(second - [1e7, 1e7, 0, 0], first, 1e-8)
    assert_close(kf.predict(Z[:3]), first[:3])


def test_estimates_do_not_follow_later_changes_to_the_arguments():
    noise, Z = bent_run()
    ekf = ek.ExtendedKalmanFilter(BENT, **noise)
    expected, estimates = ekf.filter(Z).gain, ekf.filter(Z)
    Z += 1.0
    noise["R"] *= 2.0
    assert_close(estimates.gain, expected, 0)
    assert not np.allclose(ekf.filter(Z - 1.0).gain, expected)
