"""Free runs and predictions several rows ahead, with their scorers and display."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek
from estimkit.metrics import neg_prediction_rmse, neg_simulation_rmse
from estimkit.models import Bias

D = dense_system(steps=30)
B = np.array([[1.0, -2.0], [0.5, 0.0], [0.0, 3.0]])
U = np.random.default_rng(0).normal(size=(30, 2))
DRIVEN = ek.LinearModel(D.F, D.H, B=B)
GAPPY = np.where(np.random.default_rng(1).random(D.Z.shape) < 0.2, np.nan, D.Z)


def by_hand(x, inputs):
    states = []
    for u in inputs:
        x = D.F @ x + B @ u
        states.append(x)
    return np.array(states)


def test_a_free_run_needs_no_noise_and_no_fit():
    run = ek.KalmanFilter(DRIVEN).simulate(u=U, x0=D.x0)
    assert_close(run.states, by_hand(D.x0, U))
    assert_close(run.measurements, by_hand(D.x0, U) @ D.H.T)
    assert_close(ek.KalmanFilter(DRIVEN).simulate(u=U).states, by_hand(np.zeros(3), U))
    assert_close(ek.KalmanFilter(D.model, x0=D.x0).simulate(5).states, by_hand(D.x0, 0 * U[:5]))


def test_a_free_run_of_an_ode_is_scipys():
    def swing(x):
        return [x[1], -np.sin(x[0]) - 0.1 * x[1]]

    t = np.sort(np.random.default_rng(0).uniform(0, 10, 50))
    model = ek.Model(swing, lambda x: x[0], 2, continuous=True, substeps=20)
    peer = solve_ivp(lambda _, x: swing(x), t[[0, -1]], [2, 0], t_eval=t, rtol=1e-10, atol=1e-12)
    assert_close(ek.ExtendedKalmanFilter(model).simulate(t=t, x0=[2, 0]).states, peer.y.T, 1e-6)


def test_several_series_have_their_own_starts():
    kf, starts = ek.KalmanFilter(DRIVEN), np.array([D.x0, -2 * D.x0])
    short, long = kf.simulate(u=[U[:7], U], x0=starts).states
    assert_close(short, by_hand(starts[0], U[:7]))
    assert_close(long, by_hand(starts[1], U))
    assert kf.simulate(u=np.stack([U, U]), x0=starts).measurements.shape == (2, 30, 2)


def test_a_log_gives_the_smoothed_start():
    start = batch_posterior(D.F, D.H, D.Q, D.R, D.x0, D.P0, GAPPY)[0][0]
    assert_close(ek.KalmanFilter(D.model, **D.noise).simulate(GAPPY).states, by_hand(start, 0 * U))


def test_inputs_are_matched_by_name_and_a_fitted_end_is_continued():
    frame = pd.DataFrame(np.c_[D.Z, U], columns=list("abpq"))
    kf = ek.KalmanFilter(DRIVEN, **D.noise, inputs=["p", "q"]).fit(frame)
    assert_close(kf.simulate(u=frame[["q", "p"]]).states, by_hand(D.x0, U))
    assert_close(kf.simulate(frame, x0=D.x0).states, by_hand(D.x0, U))
    end = kf.predict(frame)[-1]
    assert_close(kf.set_params(start="fitted").fit(frame).simulate(u=U).states, by_hand(end, U))


def test_a_known_sensor_error_is_simulated_but_is_no_state():
    model = DRIVEN.with_errors(Bias(value=[1.0, 2.0], std=0.1))
    run = ek.KalmanFilter(model).simulate(u=U, x0=D.x0)
    assert_close(run.states, by_hand(D.x0, U))
    assert_close(run.measurements, run.states @ D.H.T + [1, 2])


@pytest.mark.parametrize("steps", [1, 4, 1000])
def test_predictions_ahead_are_the_dense_posterior_of_the_earlier_rows(steps):
    ahead = ek.KalmanFilter(D.model, **D.noise).predict_ahead(GAPPY, steps)
    for row in (2, 4, 17, 29):
        Z = np.where(np.arange(30)[:, None] <= row - steps, GAPPY, np.nan)
        mean, cov, _ = batch_posterior(D.F, D.H, D.Q, D.R, D.x0, D.P0, Z[: row + 1])
        assert_close(ahead.mean[row], mean[-1], 1e-7)
        assert_close(ahead.measurement_cov[row], D.H @ cov[-1, :, -1] @ D.H.T + D.R, 1e-7)


@pytest.mark.parametrize(
    "estimator",
    [
        ek.UnscentedKalmanFilter(DRIVEN, **D.noise, square_root=True),
        ek.KalmanFilter(DRIVEN, Q=D.Q, R=D.R, P0="diffuse"),
        ek.KalmanFilter(DRIVEN.with_errors(Bias()), **D.noise, outliers="gate"),
        ek.IMM([ek.KalmanFilter(DRIVEN, Q=q, R=D.R) for q in (0.1, 3.0)], [[0.9, 0.1], [0.2, 0.8]]),
        ek.CovarianceMatching(ek.KalmanFilter(DRIVEN, **D.noise), window=5),
        ek.MaximumLikelihood(ek.KalmanFilter(DRIVEN, **D.noise), learn="R"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_each_row_is_a_forecast(estimator):
    logs, inputs = [GAPPY[::-1][:20], GAPPY], [U[:20], U]
    ahead = estimator.fit(GAPPY, u=U).predict_ahead(logs, 3, u=inputs)
    forecast = estimator.forecast(GAPPY[:15], 3, u=U[:15], u_future=U[15:18])
    for ours, theirs in zip(ahead, forecast, strict=True):
        assert_close(ours[1][17], theirs[-1], 1e-7)


def test_scorers_skip_what_is_missing_and_serve_in_a_search():
    kf = ek.KalmanFilter(DRIVEN, **D.noise)
    errors = GAPPY - by_hand(D.x0, U) @ D.H.T
    expected = -np.sqrt(np.nanmean(errors**2, axis=0)).mean()
    assert neg_simulation_rmse(kf, GAPPY, u=U, x0=D.x0) == pytest.approx(expected)
    assert neg_prediction_rmse(kf, GAPPY, u=U, steps=30) == pytest.approx(expected)

    z = 0.9 ** np.arange(60) + 1e-3 * np.random.default_rng(0).normal(size=60)
    for scoring in (neg_simulation_rmse, partial(neg_prediction_rmse, steps=5)):
        search = GridSearchCV(
            ek.KalmanFilter(ek.LinearModel([[0.5]], [[1.0]]), Q=1e-6, R=1e-6),
            {"model__F": [[[0.8]], [[0.9]], [[1.0]]]},
            scoring=scoring,
            cv=TimeSeriesSplit(2),
        )
        assert search.fit(z).best_params_ == {"model__F": [[0.9]]}


def test_the_display_draws_the_run_against_the_log():
    kf, Display = ek.KalmanFilter(DRIVEN, **D.noise), ek.plotting.SimulationDisplay
    first = Display.from_estimator(kf, GAPPY, u=U, x0=D.x0)
    second = Display.from_estimator(kf, GAPPY, u=U, steps=2, ax=first.axes_)
    assert_close(first.lines_[1].get_ydata(), by_hand(D.x0, U) @ D.H[1])
    assert_close(second.simulated, kf.predict_ahead(GAPPY, 2, u=U).measurement_mean)
    np.testing.assert_array_equal(first.measured_lines_[0].get_ydata(), GAPPY[:, 0])
    assert len(first.axes_[0].get_legend().get_texts()) == 3
    first.figure_.clear()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda kf: kf.simulate(), "how many rows"),
        (lambda kf: kf.simulate(u=U, n_steps=3), "n_steps is 3"),
        (lambda kf: kf.simulate(u=U, x0=[1.0]), "x0 has shape"),
        (lambda kf: kf.predict_ahead(D.Z, 0, u=U), "steps"),
        (lambda kf: ek.MMAE([kf, kf]).simulate(u=U), "several models"),
        (lambda kf: ek.OAE(kf).predict_ahead(D.Z, 2, u=U), "looks ahead"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(ek.KalmanFilter(DRIVEN, **D.noise))
