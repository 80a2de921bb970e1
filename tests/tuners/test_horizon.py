"""Fitting predictions several rows ahead, and free runs."""

import numpy as np
import pytest
from scipy import optimize, signal, stats
from support.physical import DOSE_TIMES, EKF, concentration, drug, drug_logs, lag, lag_log

import estimkit as ek

ML = ek.MaximumLikelihood
Z, U = lag_log(0, 0.5, n=400)


def free_run(a, b, x0=0.0):
    return signal.lfilter([b], [1, -a], U[:, 0], zi=[a * x0])[0]


@pytest.mark.parametrize("x0", [None, [0.0], [6.0]], ids=["unknown", "right", "contradicted"])
def test_simulation_is_least_squares_on_the_free_run(x0):
    tuned = ML(EKF(lag(0.5, 1.0), x0=x0), horizon="simulation").fit(Z, u=U)
    start = [0.8, 0.5] + [0.0] * (x0 != [0.0])
    peer = optimize.least_squares(lambda v: free_run(*v) - Z, start, xtol=1e-12)
    np.testing.assert_allclose(list(tuned.params_.values()), peer.x[:2], rtol=1e-4)
    assert tuned.converged_ and not tuned.Q_.any()
    assert tuned.R_.item() == pytest.approx(np.mean(peer.fun**2), rel=1e-3)
    assert tuned.best_estimator_.x0 == x0
    run = tuned.simulate(u=U, x0=tuned.x0_ if x0 else None)
    np.testing.assert_allclose(run.measurements[:, 0] - Z, peer.fun, atol=1e-2)


def test_simulation_of_several_doses_is_least_squares_on_the_closed_form():
    logs = drug_logs(0)
    tuned = ML(EKF(drug(1, 0.1, 0.15), x0=[1, 0]), horizon="simulation").fit(logs, t=DOSE_TIMES)
    peer = optimize.least_squares(
        lambda v: (concentration(*v) - logs[..., 0]).ravel(), [1, 0.1, 0.1]
    )
    np.testing.assert_allclose(list(tuned.params_.values()), peer.x, rtol=1e-3)


def test_a_horizon_maximises_the_density_of_the_predictions_that_far_ahead():
    def ekf(a, b, Q):
        return EKF(lag(a, b), Q=abs(Q), R=0.02, x0=[0.0], P0=1.0)

    def cost(values):
        ahead = ekf(*values).predict_ahead(Z, 8, u=U)
        std = np.sqrt(ahead.measurement_cov[:, 0, 0])
        return -stats.norm.logpdf(Z, ahead.measurement_mean[:, 0], std).sum()

    tuned = ML(ekf(0.5, 1.0, 1.0), learn=("Q", "params"), horizon=8).fit(Z, u=U)
    found = [*tuned.params_.values(), tuned.Q_.item()]
    assert tuned.log_likelihood_ == pytest.approx(-cost(found))
    assert cost(found) < optimize.minimize(cost, found, method="Nelder-Mead").fun + 1e-4
    one_step = ML(ekf(0.5, 1.0, 1.0), learn=("Q", "params")).fit(Z, u=U)
    assert cost(found) < cost([*one_step.params_.values(), one_step.Q_.item()]) - 1
    assert tuned.params_std_ == pytest.approx(tuned.params_robust_std_)
    low, high = tuned.profile("b")
    assert (high - low) / 2 == pytest.approx(1.96 * tuned.params_std_["b"], rel=0.3)


def test_workers_do_not_change_a_horizon():
    logs, inputs = [Z[:150], Z[150:]], [U[:150], U[150:]]
    one, two = (
        ML(EKF(lag(0.5, 1.0)), horizon=3, n_jobs=n).fit([z[:, None] for z in logs], u=inputs)
        for n in (1, 2)
    )
    assert one.params_ == two.params_


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": "free"}, "simulation"),
        ({"horizon": 1000}, "no series is long enough"),
        ({"horizon": "simulation", "Q_structure": "full"}, "no Q_structure"),
        ({"horizon": "simulation", "learn": "Q"}, "cannot learn Q"),
        ({"per_series": ["c"]}, "per_series must list"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        ML(EKF(lag(0.5, 1.0)), **arguments).fit(Z, u=U)
