"""Continuous models are integrated to well within their noise, stiff or not."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def drug(x, ka, ke):
    return [-ka * x[0], ka * x[0] - ke * x[1]]


def robertson(x, k1=0.04, k2=3e7, k3=1e4):
    made, lost = k1 * x[0] - k3 * x[1] * x[2], k2 * x[1] ** 2
    return [-made, made - lost, lost]


def solved(f, x0, t, **options):
    return solve_ivp(f, (t[0], t[-1]), x0, t_eval=t, rtol=1e-10, atol=1e-14, **options).y.T


def drug_filter(**options):
    params = {"ka": 1.0, "ke": 0.1}
    model = ek.Model(drug, lambda x: x[1], 2, params=params, continuous=True, **options)
    return EKF(model, Q=0.0, R=0.25, x0=[10, 0], P0=0.0)


def test_sparse_samples_give_the_true_rates():
    z = 15 / 1.42 * (np.exp(-0.08 * TIMES) - np.exp(-1.5 * TIMES))
    tuned = ek.MaximumLikelihood(drug_filter(), learn="params").fit(z, t=TIMES)
    assert_allclose([tuned.params_["ka"], tuned.params_["ke"]], [1.5, 0.08], rtol=1e-3)


def test_a_count_of_substeps_is_honoured_and_too_few_warn():
    blank, ekf = np.full(11, nan), drug_filter(substeps=1)
    with pytest.warns(UserWarning, match="substeps are too few"):
        found = ekf.filter(blank, t=TIMES).mean[:, 0]
    h = np.diff(TIMES)
    assert_allclose(found[1:], 10 * np.cumprod(1 - h + h**2 / 2 - h**3 / 6 + h**4 / 24))
    live = ekf.stream()
    with pytest.warns(UserWarning, match="substeps are too few"):
        live.predict(t=0.0), live.update(nan), live.predict(t=12.0)
    fine = drug_filter(substeps=200).fit(blank, t=TIMES)
    assert fine.backend_ == "compiled"
    assert_allclose(fine.filter(blank, t=TIMES).mean[:, 0], 10 * np.exp(-TIMES), rtol=1e-4)


@pytest.mark.parametrize("kind", [EKF, ek.UnscentedKalmanFilter])
def test_stiff_kinetics_agree_with_scipy(kind):
    t = np.r_[0, np.logspace(-3, 5, 25)]
    expected = solved(lambda t, x: robertson(x), [1, 0, 0], t, method="LSODA")
    model = ek.Model(robertson, lambda x: x, 3, continuous=True)
    std = np.array([1e-3, 1e-7, 1e-3])
    found = kind(model, Q=0.0, R=std**2, x0=[1, 0, 0], P0=0.0).predict(np.full((26, 3), nan), t=t)
    assert_allclose((found - expected) / std, 0, atol=0.01)


@pytest.mark.parametrize("fast", [0.05, 1e-6])
def test_a_stiff_linear_model_gives_the_exact_filter(fast):
    F, B = np.diag([-1 / fast, -1 / 500]), np.array([[0.02 / fast], [0.03 / 500]])
    u = np.repeat(np.random.default_rng(0).normal(size=10), 20)
    options = {"continuous": True, "dt": 1.0}
    noise = {"Q": 1e-9, "R": 1e-6, "x0": [0, 0], "P0": 1e-4}
    exact = ek.KalmanFilter(ek.LinearModel(F, [[1, 1]], B, **options), **noise)
    z = exact.sample(200, u=u, random_state=0)[1]
    model = ek.Model(lambda x, u: F @ x + B @ u, lambda x: x[0] + x[1], 2, **options)
    found, expected = EKF(model, **noise).smooth(z, u=u), exact.smooth(z, u=u)
    assert_allclose((found.mean - expected.mean) / expected.std, 0, atol=0.02)
    assert_allclose(found.std, expected.std, rtol=0.01)


def test_the_covariance_is_right_while_the_state_is_at_rest():
    F = np.array([[0, 1], [-25, -0.5]])
    noise = {"Q": 0.01, "R": 1.0, "x0": [0, 0], "P0": 1.0}
    model = ek.Model(lambda x: F @ x, lambda x: x[0], 2, continuous=True, dt=1.0)
    exact = ek.KalmanFilter(ek.LinearModel(F, [[1, 0]], continuous=True, dt=1.0), **noise)
    z = np.zeros(10)
    assert_allclose(EKF(model, **noise).filter(z).std, exact.filter(z).std, rtol=0.02)


def test_the_likelihood_has_no_jumps():
    z = 10 * (np.exp(-0.08 * TIMES) - np.exp(-1.5 * TIMES))
    ekf = drug_filter()
    scores = [
        ekf.set_params(model__params={"ka": ka, "ke": 0.08}).score(z, t=TIMES)
        for ka in np.linspace(1.4, 1.41, 40)
    ]
    assert np.abs(np.diff(scores, 3)).max() < 1e-7


def test_a_rate_that_jumps_to_and_fro_is_not_pursued_for_ever():
    model = ek.Model(lambda x: [x[1], -np.sign(x[1])], lambda x: x[0], 2, continuous=True, dt=0.5)
    found = EKF(model, Q=0.0, R=1e-4, x0=[0, 1], P0=0.0).predict(np.full(20, nan))
    assert_allclose(found[-1], [0.5, 0], atol=0.02)


def test_a_substep_is_told_the_whole_dt_and_its_own_time():
    def f(x, u, t, dt):
        return [u[0] / dt, np.cos(5 * t)]

    ekf = EKF(ek.Model(f, lambda x: x, 2, continuous=True), Q=0.0, R=1e-4, x0=[0, 0], P0=0.0)
    found = ekf.predict(np.full((3, 2), nan), u=[0, 2, 3], t=[0, 4, 9])
    assert_allclose(found[-1], [5, np.sin(45) / 5], atol=1e-4)


def sines(t):
    return np.sin(0.4 * t) + np.sin(1.1 * t + 1) + np.sin(2.0 * t + 2)


@pytest.mark.parametrize("as_matrices", [False, True])
def test_a_smooth_hold_recovers_the_parameters(as_matrices):
    t = 0.7 * np.arange(300)
    z = solved(lambda t, x: [x[1], sines(t) - x[0] - 0.1 * x[1]], [0, 0], t)[:, 0]
    options = {"params": {"b": 0.9, "k": 1.1, "c": 0.2}, "continuous": True, "hold": "smooth"}
    model = (
        ek.LinearModel(
            lambda k, c: [[0, 1], [-k, -c]], [[1, 0]], lambda b: [0, b], dt=0.7, **options
        )
        if as_matrices
        else ek.Model(
            lambda x, u, b, k, c: [x[1], b * u[0] - k * x[0] - c * x[1]],
            lambda x: x[0],
            2,
            dt=0.7,
            **options,
        )
    )
    tuner = ek.MaximumLikelihood(EKF(model, Q=0.0, R=1e-4, P0=1.0), learn="params")
    assert_allclose(list(tuner.fit(z, u=sines(t)).params_.values()), [1, 1, 0.1], rtol=5e-3)


def test_a_smooth_hold_follows_a_polynomial_over_uneven_steps_and_gaps():
    t = np.array([0, 1, 2, 4, 5, 8, 9, 10, 12.0]) / 4
    model = ek.LinearModel([[0]], [[1]], [[1]], continuous=True, hold="smooth", dt=0.25)
    kf = ek.KalmanFilter(model, Q=0.0, R=1e-6, x0=[0], P0=0.0)
    assert_allclose(kf.predict(np.full(9, nan), u=5 * t**4, t=t)[:, 0], t**5, atol=1e-4)
    live = kf.stream()
    with pytest.warns(UserWarning, match='a stream uses hold="linear"'):
        live.predict([0.0]), live.update(nan), live.predict([8.0])
    assert_allclose(live.mean, 1)
