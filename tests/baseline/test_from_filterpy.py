"""A converted filter gives what filterpy's own loop does, wherever filterpy is right."""

import math

import numpy as np
import pytest
from filterpy import gh, kalman
from filterpy.hinfinity import HInfinityFilter
from filterpy.leastsq import LeastSquaresFilter
from filterpy.memory import FadingMemoryFilter
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:filterpy")

S = dense_system(steps=15)
RNG = np.random.default_rng(2)
B, U = RNG.normal(size=(3, 2)), RNG.normal(size=(15, 2))


def configured(old, **changes):
    values = {"x": S.x0, "P": S.P0, "F": S.F, "H": S.H, "Q": S.Q, "R": S.R, **changes}
    for name, value in values.items():
        if value is not None:
            setattr(old, name, np.array(value))
    return old


def loop(old, Z=S.Z, U=None, **arguments):
    means, covariances = [], []
    for k, z in enumerate(Z):
        shape = (-1, *np.shape(old.x)[1:])
        old.predict() if U is None else old.predict(U[k].reshape(shape))
        old.update(z.reshape(shape), **arguments)
        means.append(np.ravel(old.x).copy())
        covariances.append(old.P.copy())
    return np.array(means), np.array(covariances)


def assert_same(result, expected):
    assert_close(result.mean, expected[0])
    assert_close(result.cov, expected[1])


def faded():
    old = configured(kalman.KalmanFilter(3, 2))
    old.alpha = 1.1
    return old


LINEAR = {
    "plain": lambda: configured(kalman.KalmanFilter(3, 2)),
    "columns": lambda: configured(kalman.KalmanFilter(3, 2), x=S.x0[:, None]),
    "scalar P": lambda: configured(kalman.KalmanFilter(3, 2), P=5.0),
    "alpha": faded,
    "fading": lambda: configured(kalman.FadingKalmanFilter(1.1, 3, 2)),
    "square root": lambda: configured(kalman.SquareRootKalmanFilter(3, 2)),
    "information": lambda: configured(
        kalman.InformationFilter(3, 2, compute_log_likelihood=False),
        P=None,
        P_inv=np.linalg.inv(S.P0),
        R_inv=np.linalg.inv(S.R),
    ),
}


@pytest.mark.parametrize("u", [None, U], ids=["free", "driven"])
@pytest.mark.parametrize("name", LINEAR)
def test_linear_filters(name, u):
    old = LINEAR[name]()
    if u is not None:
        old.B = B
    new = ek.from_filterpy(old)
    expected = loop(old, U=u)
    assert_same(new.filter(S.Z, u=u), expected)


def test_rts_smoother():
    old = LINEAR["plain"]()
    new = ek.from_filterpy(old)
    assert_same(new.smooth(S.Z), old.rts_smoother(*loop(old)))


def sensor(x):
    return np.array([math.hypot(x[0] + 9, x[1]), math.atan2(x[1], -9 - x[0])])


def wrapped(a, b):
    y = a - b
    y[1] = (y[1] + np.pi) % (2 * np.pi) - np.pi
    return y


POLAR = np.array([sensor(x) for x in S.states]) + 0.05 * RNG.normal(size=(15, 2))


@pytest.mark.parametrize("with_jacobian", [False, True])
def test_extended_filter_on_column_vectors(with_jacobian):
    def Hx(x):
        return sensor(x[:, 0]).reshape(2, 1)

    def HJacobian(x):
        a, b = x[0, 0] + 9, x[1, 0]
        r = math.hypot(a, b)
        return np.array([[a / r, b / r, 0], [b / r**2, -a / r**2, 0]])

    old = configured(kalman.ExtendedKalmanFilter(3, 2), x=S.x0[:, None], B=B, R=0.01 * S.R)
    given = HJacobian if with_jacobian else None
    new = ek.from_filterpy(old, Hx=Hx, HJacobian=given, residual=wrapped).fit(POLAR, u=U)
    assert new.backend_ == "compiled" and new.model.angle_measurements == [1]
    expected = loop(old, POLAR, U, HJacobian=HJacobian, Hx=Hx, residual=wrapped)
    assert_same(new.filter(POLAR, u=U), expected)


def fx(x, step):
    return x + step * S.F @ np.sin(x)


def hx(x):
    return S.H @ (x + 0.1 * x**2)


@pytest.mark.parametrize(
    "points", [kalman.MerweScaledSigmaPoints(3, 0.1, 2.0, 0.0), kalman.JulierSigmaPoints(3, 1.0)]
)
def test_unscented_filter_and_smoother(points):
    old = configured(kalman.UnscentedKalmanFilter(3, 2, 0.3, hx, fx, points))
    new = ek.from_filterpy(old)
    expected = loop(old)
    assert_same(new.filter(S.Z), expected)
    assert_same(new.smooth(S.Z), old.rts_smoother(*expected))


def test_a_circular_mean_is_close_to_estimkits_mean_on_one_branch():
    def z_mean(sigmas, weights):
        return np.array([weights @ sigmas[:, 0], np.angle(weights @ np.exp(1j * sigmas[:, 1]))])

    points = kalman.JulierSigmaPoints(3, 1.0)
    old = kalman.UnscentedKalmanFilter(
        3, 2, 1.0, sensor, lambda x, dt: S.F @ x, points, z_mean_fn=z_mean, residual_z=wrapped
    )
    new = ek.from_filterpy(configured(old, R=0.01 * S.R))
    assert_close(new.predict(POLAR), loop(old, POLAR)[0], 1e-3)


def test_cubature_filter_is_the_kalman_filter_where_filterpys_is_not():
    old = kalman.CubatureKalmanFilter(3, 2, 1.0, lambda x: S.H @ x, lambda x, dt: S.F @ x)
    new = ek.from_filterpy(configured(old, x=S.x0[:, None]))
    exact = loop(LINEAR["plain"]())
    assert_same(new.filter(S.Z), exact)
    assert np.abs(loop(old)[1] - exact[1]).max() > 0.1


def test_fixed_lag_is_the_batch_posterior_where_filterpys_is_not():
    old = configured(kalman.FixedLagSmoother(3, 2))
    new = ek.from_filterpy(old)
    smoothed, filtered = old.smooth_batch(S.Z, 4)
    exact = batch_posterior(S.F, S.H, S.Q, S.R, S.x0, S.P0, S.Z[:10])[0][7]
    assert_close(new.predict(S.Z), filtered)
    assert_close(new.smooth(S.Z, lag=3).mean[6], exact)
    assert np.abs(smoothed[6] - exact).max() > 0.01


def test_ensemble_filter():
    old = kalman.EnsembleKalmanFilter(
        S.x0, S.P0, 2, 0.5, 5000, lambda x: S.H @ x, lambda x, dt: 2 * dt * S.F @ x
    )
    new = ek.from_filterpy(configured(old)).set_params(random_state=0)
    assert new.n_members == 5000
    assert_close(new.predict(S.Z), loop(LINEAR["plain"]())[0], 0.05)


def bank():
    return [configured(kalman.KalmanFilter(3, 2), Q=q * S.Q) for q in (0.3, 1, 3)]


def test_imm():
    M = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]])
    old = kalman.IMMEstimator(bank(), [0.2, 0.3, 0.5], M)
    result = ek.from_filterpy(old).filter(S.Z)
    assert_same(result, loop(old))
    assert_close(result.probabilities[-1], old.mu)


def test_mmae_has_filterpys_means():
    old = kalman.MMAEFilterBank(bank(), [0.2, 0.3, 0.5], 3, H=0.9 * S.H)
    result = ek.from_filterpy(old).filter(S.Z)
    assert_close(result.mean, loop(old)[0])
    assert_close(result.probabilities[-1], old.p)


@pytest.mark.parametrize(
    ("old", "parts"),
    [
        (gh.GHFilter(1.0, 0.5, 0.3, 0.6, 0.1), ["x", "dx"]),
        (gh.GHFilter(np.array([1.0, 2.0]), np.array([0.5, 0.0]), 0.3, 0.6, 0.1), ["x", "dx"]),
        (gh.GHKFilter(1.0, 0.5, -0.2, 0.3, 0.6, 0.3, 0.02), ["x", "dx", "ddx"]),
        *((gh.GHFilterOrder(1.0, 0.3, order, 0.6, 0.3, 0.02), ["x"]) for order in range(3)),
        *((FadingMemoryFilter(1.0, 0.3, order, 0.7), ["x"]) for order in range(3)),
    ],
)
def test_fixed_gain_filters(old, parts):
    Z = S.Z if len(parts) > 1 and np.ndim(old.x) else S.Z[:, 0]
    new = ek.from_filterpy(old).fit(Z)
    expected = []
    for z in Z:
        old.update(z)
        expected.append(np.hstack([getattr(old, part) for part in parts]))
    assert_close(new.predict(Z), expected)
    assert ek.cross_check(new, Z).largest < 1e-9


class Robot(kalman.ExtendedKalmanFilter):
    def predict_x(self, u=0):
        self.x = np.sin(self.x)


def unscented(points=None, **options):
    return kalman.UnscentedKalmanFilter(
        3, 2, 1.0, hx, fx, points or kalman.JulierSigmaPoints(3), **options
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ek.KalmanFilter(), "must be one of filterpy's"),
        (lambda: LeastSquaresFilter(1.0, 1), "LeastSquaresFilter has no counterpart"),
        (lambda: HInfinityFilter(3, 2, 0, 0.1), "applies F to its gain twice"),
        (lambda: kalman.ExtendedKalmanFilter(3, 2), "Hx="),
        (lambda: Robot(3, 2), "Robot overrides predict_x"),
        (lambda: configured(kalman.KalmanFilter(3, 2), Q=0.1), "adds it to every row"),
        (lambda: configured(kalman.KalmanFilter(3, 2), M=B), "M correlates"),
        (lambda: configured(kalman.InformationFilter(3, 2), P=None, P_inv=0 * S.P0), "diffuse"),
        (lambda: unscented(kalman.SimplexSigmaPoints(3)), "SimplexSigmaPoints"),
        (lambda: unscented(kalman.JulierSigmaPoints(3, sqrt_method=np.sqrt)), "sqrt_method"),
        (lambda: unscented(residual_z=lambda a, b: 2 * (a - b)), "residual_z is neither"),
        (lambda: unscented(x_mean_fn=lambda s, w: s[0]), "x_mean_fn"),
    ],
)
def test_what_has_no_counterpart_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        ek.from_filterpy(make())
