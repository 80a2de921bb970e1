"""The H-infinity, steady-state, information and combined filters, against their definitions."""

import numpy as np
import pytest
from support.dense import assert_close, dense_system
from support.gaussian_cases import BENT, bent_h, bent_run, jacobian

import estimkit as ek


def test_h_infinity_follows_simons_recursion():
    s, gamma, W = dense_system(), 4.0, np.diag([1.0, 0.0, 2.0])
    run = ek.HInfinityFilter(s.model, **s.noise, gamma=gamma, error_weights=W.diagonal()).filter(
        s.Z
    )
    x, P, gain = s.x0, s.P0, s.H.T @ np.linalg.inv(s.R)
    for k, z in enumerate(s.Z):
        x, P = s.F @ x, s.F @ P @ s.F.T + s.Q
        P = P @ np.linalg.inv(np.eye(3) - W @ P / gamma**2 + gain @ s.H @ P)
        x = x + P @ gain @ (z - s.H @ x)
        assert_close(run.mean[k], x)
        assert_close(run.cov[k], P)


def test_h_infinity_keeps_its_bound_where_the_kalman_filter_breaks_it():
    """The worst disturbance is the top singular vector of the map from disturbances to errors."""
    F, N = np.array([[1.0, 1.0], [0.0, 1.0]]), 25
    model = ek.LinearModel(F, [[1.0, 0.0]])
    disturbances = np.eye(2 + 3 * N)
    x, states = disturbances[:, :2], []
    for k in range(N):
        x = x @ F.T + disturbances[:, 2 + 2 * k : 4 + 2 * k]
        states.append(x)
    states = np.stack(states, axis=1)
    Z = states[..., :1] + disturbances[:, -N:, None]

    def worst_gain(gamma):
        hinf = ek.HInfinityFilter(model, Q=1.0, R=1.0, x0=[0, 0], P0=1.0, gamma=gamma)
        return np.linalg.norm((hinf.filter(Z).predicted_mean - states).reshape(len(Z), -1), 2)

    assert worst_gain(3.6) < 3.6 < worst_gain(None)


def test_an_infeasible_gamma_is_refused():
    s = dense_system()
    with pytest.raises(ek.FilterError, match=r"gamma=0.1 cannot be met at row 0"):
        ek.HInfinityFilter(s.model, **s.noise, gamma=0.1).filter(s.Z)


def test_the_steady_state_is_where_the_kalman_filter_ends_up():
    s = dense_system(steps=300)
    steady = ek.SteadyStateKalmanFilter(s.model, Q=s.Q, R=s.R, x0=s.x0).fit(s.Z)
    run, expected = steady.filter(s.Z), ek.KalmanFilter(s.model, **s.noise).filter(s.Z)
    assert_close(steady.gain_, expected.gain[-1])
    assert_close(run.cov[0], expected.cov[-1])
    assert_close(run.mean[200:], expected.mean[200:])


def test_a_gain_of_ones_own_has_its_true_covariance():
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=0.1, R=1.0, x0=[0, 0], P0=1.0)
    states, Z = kf.sample(12, n_series=40_000, random_state=0)
    Z[:, 5:7] = np.nan
    noise = {name: getattr(kf, name) for name in ("Q", "R", "x0", "P0")}
    run = ek.SteadyStateKalmanFilter(kf.model, **noise, gain=[0.3, 0.2]).filter(Z)
    for k in (0, 6, 11):
        assert_close(np.cov((run.mean - states)[:, k].T), run.cov[0, k], 0.03)


def test_no_steady_state():
    blind = ek.LinearModel([[1.0, 1.0], [0.0, 1.0]], [[0.0, 1.0]])
    with pytest.raises(ek.FilterError, match="no steady state"):
        ek.SteadyStateKalmanFilter(blind, Q=1.0, R=1.0, x0=[0, 0]).filter([1.0])


def test_information_is_the_inverse_covariance():
    s = dense_system(n=3, m=7)
    run = ek.InformationFilter(s.model, **s.noise).filter(s.Z)
    assert_close(
        run.information, np.linalg.inv(ek.KalmanFilter(s.model, **s.noise).filter(s.Z).cov)
    )


@pytest.mark.parametrize("second", [0, 1])
def test_the_combined_filter_linearises_its_second_stage_after_the_first(second):
    noise, Z = bent_run()
    noise["R"] = np.array([0.05, 0.02])
    run = ek.CombinedKalmanFilter(BENT, **noise, second_stage=[second]).filter(Z)
    for k, z in enumerate(Z):
        x, P = run.predicted_mean[k], run.predicted_cov[k]
        for i in (1 - second, second):
            H = jacobian(bent_h, x)[i]
            K = P @ H / (H @ P @ H + noise["R"][i])
            x, P = x + K * (z[i] - bent_h(x)[i]), P - np.outer(K, H @ P)
        assert_close(run.mean[k], x)
        assert_close(run.cov[k], P)
