"""A gap in time gives what a run of blank rows gives."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit import KalmanFilter as KF
from estimkit import LinearModel as LM
from estimkit import UnscentedKalmanFilter as UKF
from estimkit.models import ConstantVelocity, CoordinatedTurn, Drift

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RAMP = LM([[1, 1], [0, 1]], [[1, 0]], dt=1.0)
A = np.array([[0, 1], [-4, -0.4]])


def swing(x):
    return [x[1], -4 * np.sin(x[0]) - 0.4 * x[1]]


def first(x):
    return x[0]


def euler(x, u, t, dt):
    return [x[0] + dt * x[1], x[1] + dt * (u[0] - np.sin(x[0]) - x[1] + np.cos(t))]


def test_a_stable_model_forgets_over_a_long_step():
    kf = KF(LM([[-1.0]], [[1]], continuous=True), Q=2.0, R=1.0, x0=[0], P0=1.0)
    assert_allclose(kf.filter([nan, nan], t=[0, 100]).cov[1], 1)


def test_noise_on_a_rate_reaches_the_position():
    kf = KF(LM([[0, 1], [0, 0]], [[1, 0]], continuous=True), Q=[0, 1.0], R=1.0, x0=[0, 0], P0=0.0)
    assert_allclose(kf.filter([0, nan], t=[0, 30]).std[1, 0], np.sqrt(30**3 / 3))


@pytest.mark.parametrize("step", [1e-3, 0.3, 7.0])
@pytest.mark.parametrize(
    "model",
    [
        LM(A, [[1, 0]], continuous=True),
        LM(np.stack([A, A]), [[1, 0]], continuous=True),
        LM(lambda k: [[0, 1], [-k, -0.4]], [[1, 0]], continuous=True, params={"k": 4.0}),
        ek.Model(swing, first, 2, continuous=True),
    ],
)
def test_the_noise_of_a_step_is_van_loans(model, step):
    Q = np.array([[0.1, 0.2], [0.2, 3.0]])
    blocks = scipy.linalg.expm(np.block([[-A, Q], [0 * A, A.T]]) * step)
    found = EKF(model, Q=Q, R=1.0, x0=[0, 0], P0=0.0).filter([nan, nan], t=[0, step]).cov[1]
    assert_allclose(found, blocks[2:, 2:].T @ blocks[:2, 2:], rtol=1e-9)


@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.EM])
def test_tuners_learn_the_intensity_of_an_unevenly_sampled_process(tuner):
    rng = np.random.default_rng(0)
    t, x = np.cumsum(rng.exponential(1.0, 3000)), [0.0]
    for gap in np.diff(t):
        x.append(x[-1] * np.exp(-gap) + rng.normal() * np.sqrt(-np.expm1(-2 * gap)))
    kf = KF(LM([[-1.0]], [[1]], continuous=True), Q=1.0, R=0.01)
    tuned = tuner(kf, learn="Q").fit(x + 0.1 * rng.normal(size=3000), t=t)
    assert_allclose(tuned.Q_, 2, rtol=0.08)


def test_a_fixed_step_is_repeated_over_a_gap():
    t, kf = np.array([0, 1, 2, 5, 6, 7.0]), KF(RAMP, Q=1e-6, R=0.01)
    assert_allclose(kf.filter(t, t=t).mean[-1, 1], 1, atol=1e-4)
    ahead = kf.forecast(np.arange(4.0), 1, t=np.arange(4.0), t_future=[13])
    assert_allclose(ahead.mean[0, 0], 13, atol=1e-3)


def test_a_continuous_model_with_a_dt_crosses_in_steps():
    model = ek.Model(lambda x: [x[1], -4 * x[0] - 0.4 * x[1]], first, 2, continuous=True, dt=0.1)
    t = np.r_[1:11, 41:61] * 0.1
    ekf = EKF(model, Q=1e-4, R=0.01, x0=[1, 0], P0=0.01)
    assert_allclose(
        ekf.filter(np.exp(-0.2 * t) * np.cos(1.99 * t), t=t).mean[10, 1], -0.8, atol=0.02
    )


def driven(hold):
    return LM(A, [[1, 0]], [[0], [1]], continuous=True, dt=0.1, hold=hold)


NOISE = {"Q": [1e-3, 0.02], "R": 0.1, "x0": [1, 0], "P0": 0.5}
STEPPED = ek.Model(euler, first, 2, dt=0.1)
SWING = ek.Model(swing, first, 2, continuous=True, dt=0.1)
DAMPED = LM([[1, 0.1], [-0.2, 0.9]], [[1, 0]], dt=0.1)
CASES = {
    "matrices": KF(DAMPED, **NOISE),
    "diffuse": KF(DAMPED, Q=0.1, R=0.1, P0="diffuse"),
    "square root": KF(DAMPED, square_root=True, **NOISE),
    "information": ek.InformationFilter(DAMPED, **NOISE),
    "steady": ek.SteadyStateKalmanFilter(DAMPED, **NOISE),
    "fading": KF(ConstantVelocity(1, dt=0.1), fading=1.02, Q=0.1, R=0.1, x0=[1, 0], P0=0.5),
    "piecewise": KF(ConstantVelocity(1, dt=0.1, noise="piecewise"), Q=1.0, R=0.1),
    "exact": KF(ConstantVelocity(1, dt=0.1), Q=1.0, R=0.1),
    "drift": KF(DAMPED.with_errors(Drift(std=0.5, tau=0.7)), **NOISE),
    **{hold: KF(driven(hold), **NOISE) for hold in ("current", "previous", "linear")},
    "extended": EKF(STEPPED, **NOISE),
    "unscented": UKF(STEPPED, **NOISE),
    "integrated": EKF(SWING, **NOISE),
    "integrated points": ek.CubatureKalmanFilter(SWING, square_root=True, **NOISE),
    "Q of the state": EKF(STEPPED, **{**NOISE, "Q": lambda x: 0.01 * (1 + x**2)}),
    "no dt": KF(LM(A, [[1, 0]], continuous=True), **NOISE),
    "no dt, nonlinear": EKF(ek.Model(swing, first, 2, continuous=True), **NOISE),
    "MMAE": ek.MMAE([KF(DAMPED, **NOISE), KF(DAMPED, **{**NOISE, "Q": 0.5})]),
    "IMM": ek.IMM(
        [KF(DAMPED, **NOISE), KF(DAMPED, **{**NOISE, "Q": 0.5})], [[0.9, 0.1], [0.2, 0.8]]
    ),
}


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1, 1, 2, 3, 7, 40]), min_size=3, max_size=6))
def test_a_gap_equals_blank_rows(name, gaps):
    estimator, kept = CASES[name], np.cumsum([0, 1, *gaps])
    rows, rng = np.arange(kept[-1] + 1), np.random.default_rng(0)
    z = np.where(np.isin(rows, kept), rng.normal(0, 0.3, len(rows)), nan)
    given = rng.normal(size=len(kept))
    u = {
        "previous": given[np.searchsorted(kept, rows, side="right") - 1],
        "linear": np.interp(rows, kept, given),
    }.get(name, given[np.searchsorted(kept, rows)])
    model = getattr(estimator, "model", None)
    has_inputs = model is STEPPED or getattr(model, "B", None) is not None
    blank = {"t": 0.1 * rows, "u": u if has_inputs else None}
    gapped = {"t": 0.1 * kept, "u": given if has_inputs else None}
    close = {"atol": 1e-2 if name == "no dt, nonlinear" else 1e-7}
    for method in ("filter", "smooth"):
        expected = getattr(estimator, method)(z, **blank)
        found = getattr(estimator, method)(z[kept], **gapped)
        assert_allclose(found.mean, expected.mean[kept], **close)
        assert_allclose(found.cov, expected.cov[kept], **close)
        assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=close["atol"], **close)
    live = estimator.stream()
    for row, value in zip(kept, given, strict=True):
        live.predict([value] if has_inputs else None, t=0.1 * row)
        live.update(z[row])
    assert_allclose(live.mean, expected.mean[-1], atol=max(close["atol"], 1e-5))


def test_an_iterated_smoother_follows_the_model_through_a_gap():
    ekf = EKF(SWING, smoother_iterations=4, **{**NOISE, "Q": 1e-6})
    z = ekf.sample(40, random_state=0)[1][:, 0]
    z[5:25] = nan
    kept, t = ~np.isnan(z), 0.1 * np.arange(40)
    assert_allclose(ekf.smooth(z[kept], t=t[kept]).mean, ekf.smooth(z).mean[kept], atol=1e-3)


def test_jitter_does_not_change_the_count_of_steps():
    t = np.array([0, 1, 2, 5, 6, 9, 10.0])
    jittered = t + np.random.default_rng(0).uniform(-0.08, 0.08, 7)
    assert_allclose(KF(RAMP, Q=1e-6, R=0.01).filter(t, t=jittered).mean[-1], [10, 1], atol=1e-3)


def test_a_stack_of_Q_is_added_once_to_its_row():
    Q = np.stack([0 * np.eye(2), np.eye(2)])
    for gap in (3, 300):
        found = KF(RAMP, Q=Q, R=1.0, x0=[0, 1], P0=0.0).filter([nan, nan], t=[0, gap])
        assert_allclose(found.cov[1], np.eye(2))
        assert_allclose(found.mean[1], [gap + 1, 1])


SAMPLERS = [
    lambda model, **noise: ek.ParticleFilter(model, n_particles=3000, random_state=0, **noise),
    lambda model, **noise: ek.EnsembleKalmanFilter(model, n_members=3000, random_state=0, **noise),
]


@pytest.mark.parametrize("gap", [0.5, 4.0, 1e11])
@pytest.mark.parametrize("model", [DAMPED, LM(A, [[1, 0]], continuous=True)])
def test_samplers_and_sample_cross_gaps(model, gap):
    t, z = [0, gap], [nan, nan]
    exact = KF(model, **NOISE).filter(z, t=t)
    states = KF(model, **NOISE).sample(2, n_series=3000, t=t, random_state=0)[0][:, 1]
    found = [(states.mean(axis=0), states.std(axis=0))]
    for make in SAMPLERS:
        result = make(model, **NOISE).smooth(z, t=t)
        found.append((result.mean[1], result.std[1]))
    for mean, std in found:
        assert_allclose((mean - exact.mean[1]) / exact.std[1], 0, atol=0.08)
        assert_allclose(std, exact.std[1], rtol=0.06)


def test_a_huge_gap_ends_at_the_stationary_state():
    found = KF(DAMPED, **NOISE).filter([1, nan], t=[0, 1e14])
    stationary = scipy.linalg.solve_discrete_lyapunov(np.array(DAMPED.F), np.diag(NOISE["Q"]))
    assert_allclose(found.cov[1], stationary, rtol=1e-9)
    with pytest.warns(UserWarning, match="crossed by the model's linearisation"):
        assert_allclose(EKF(SWING, **NOISE).filter([1, nan], t=[0, 1e12]).mean[1], 0, atol=1e-9)
    free = EKF(ek.Model(swing, first, 2, continuous=True), **NOISE).filter([1, nan], t=[0, 1e9])
    assert_allclose(
        free.cov[1], scipy.linalg.solve_continuous_lyapunov(A, -np.diag(NOISE["Q"])), 1e-3
    )


def test_learning_from_gaps_equals_learning_from_blank_rows():
    kf = KF(DAMPED, **NOISE)
    z = kf.sample(600, random_state=0)[1][:, 0]
    z[1:-1][np.random.default_rng(0).random(598) < 0.5] = nan
    kept, t = ~np.isnan(z), 0.1 * np.arange(600)
    tuner = ek.MaximumLikelihood(kf, Q_structure="scale")
    assert_allclose(tuner.fit(z[kept], t=t[kept]).Q_.copy(), tuner.fit(z).Q_, rtol=1e-2)


@pytest.mark.parametrize(
    ("model", "t", "match"),
    [
        (LM([[1, 1], [0, 1]], [[1, 0]]), [0, 1, 2, 5, 6], "uneven"),
        (ek.Model(lambda x: [x[0] + x[1], x[1]], first, 2), [0, 1, 2, 5, 6], "uneven"),
        (RAMP, [0, 0.25, 0.5, 0.75, 1], "not whole multiples of dt=1"),
    ],
)
def test_a_model_that_cannot_follow_the_stamps_warns(model, t, match):
    ekf = EKF(model, Q=0.1, R=0.1)
    with pytest.warns(UserWarning, match=match):
        ekf.filter(np.arange(5.0), t=t)
    live = ekf.stream()
    with pytest.warns(UserWarning, match=match):
        for when in t:
            live.predict(t=when)
            live.update(1.0)


@pytest.mark.parametrize(
    "model", [None, ConstantVelocity(2), CoordinatedTurn(), ek.Model(lambda x: x, lambda x: x, 2)]
)
def test_a_model_that_can_follow_them_is_silent(model):
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(
            EKF(model, Q=0.1, R=0.1).predict(np.ones((4, 2)), t=[0, 1, 5, 5.5])
        ).all()
