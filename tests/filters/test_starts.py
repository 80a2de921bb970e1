"""Stationary starts, and starts that are diffuse in some states only."""

import numpy as np
import pytest
import scipy.linalg
from numpy import inf, nan
from numpy.testing import assert_allclose
from scipy import optimize, stats

import estimkit as ek
from estimkit import KalmanFilter as KF

F = np.array([[0.5, 0.4, -0.1], [-0.3, 0.8, 0.2], [0.1, 0.0, 0.6]])
H = np.array([[1.0, 0.5, -1.0]])
Q = np.array([[1.0, 0.3, 0.0], [0.3, 0.5, 0.1], [0.0, 0.1, 0.2]])
Z = np.random.default_rng(0).normal(size=25).cumsum()
SETTLED = sum((A := np.linalg.matrix_power(F, k)) @ Q @ A.T for k in range(400))
# The first state wanders, and the other two drive it.
DRIVEN = ek.LinearModel(np.vstack([[1.0, 0.2, 0.3], F[1:] * [0, 1, 1]]), H)


@pytest.mark.parametrize(
    "kind", [KF, ek.UnscentedKalmanFilter, ek.InformationFilter, ek.CombinedKalmanFilter]
)
def test_a_stationary_start_is_the_limit_of_a_long_wait(kind):
    model = ek.LinearModel(F, H)
    found = kind(model, Q=Q, R=0.5, P0="stationary").smooth(Z)
    expected = kind(model, Q=Q, R=0.5, x0=np.zeros(3), P0=SETTLED).smooth(Z)
    assert_allclose(found.mean, expected.mean, atol=1e-9)
    assert_allclose(found.cov, expected.cov, atol=1e-9)


def test_samples_streams_and_particles_start_there_too():
    arguments = {"model": ek.LinearModel(F, H), "Q": Q, "R": 0.5, "P0": "stationary"}
    first = KF(**arguments).sample(1, n_series=20_000, random_state=0).states[:, 0]
    assert_allclose(np.cov(first.T), SETTLED, atol=0.08)
    assert_allclose(KF(**arguments).stream().cov, SETTLED)
    for kind, count in ((ek.ParticleFilter, "n_particles"), (ek.EnsembleKalmanFilter, "n_members")):
        found = kind(**arguments, **{count: 10_000}, random_state=0).filter([nan])
        assert_allclose(found.cov[0], SETTLED, atol=0.12)


@pytest.mark.parametrize("t", [None, [0.0, 0.7]])
def test_a_continuous_model_rests_where_each_series_first_input_holds_it(t):
    dt = 0.01 if t is None else None
    model = ek.LinearModel([[-2.0]], [[1.0]], B=[[6.0]], continuous=True, dt=dt)
    kf = KF(model, Q=1.0, R=1.0, P0="stationary")
    u = np.array([[[1.0], [1.0]], [[-2.0], [-2.0]]])
    found = kf.filter(np.full((2, 2, 1), nan), u=u, t=t)
    assert_allclose(found.mean, 3 * u)
    assert_allclose(found.cov, 1 / -np.expm1(-0.04) if t is None else 0.25)


def test_a_nonlinear_model_is_linearised_where_it_rests():
    model = ek.Model(lambda x, w: np.sqrt(2 + x) + 3 * w, lambda x: x, 1)
    fitted = ek.ExtendedKalmanFilter(model, Q=0.01, R=1.0, P0="stationary").fit(Z)
    assert_allclose(fitted.x0_, [2.0])
    assert_allclose(fitted.P0_, [[0.09 / (1 - 1 / 16)]])


def test_the_start_follows_what_a_tuner_tries():
    def misfit(v):
        a, q, mean = v
        cov = scipy.linalg.toeplitz(q / (1 - a * a) * a ** np.arange(25)) + 0.1 * np.eye(25)
        return -stats.multivariate_normal(np.full(25, mean), cov).logpdf(Z)

    best = optimize.minimize(misfit, [0.5, 1, 0], bounds=[(0, 0.99), (0.01, 9), (-9, 9)], tol=1e-12)
    model = ek.Model(
        lambda x, a, mean: mean + a * (x - mean), lambda x: x, 1, params={"a": 0.3, "mean": 0.0}
    )
    ekf = ek.ExtendedKalmanFilter(model, R=0.1, P0="stationary")
    tuned = ek.MaximumLikelihood(ekf, learn=["Q", "params"]).fit(Z)
    assert_allclose([tuned.params_["a"], tuned.Q_.item(), tuned.params_["mean"]], best.x, rtol=5e-3)
    assert_allclose(tuned.log_likelihood_, -best.fun, atol=1e-5)


BLOCK = scipy.linalg.solve_discrete_lyapunov(F[1:, 1:], Q[1:, 1:])
KNOWN = np.array([[2.0, 1.0], [1.0, 3.0]])


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(
    ("P0", "finite", "x0"),
    [
        (["diffuse", "stationary", "stationary"], BLOCK, [0, 0, 0]),
        (["diffuse", 2.0, 3], np.diag([2.0, 3]), [0, 1, -2]),
        (scipy.linalg.block_diag(inf, KNOWN), KNOWN, [0, 1, -2]),
    ],
)
def test_a_partly_diffuse_start_is_the_limit_of_a_wide_one(P0, finite, x0, square_root, tmp_path):
    kf = KF(DRIVEN, Q=Q, R=0.5, x0=x0, P0=P0, square_root=square_root).fit(Z)
    wide = scipy.linalg.block_diag(1e10, finite)
    found, expected = (
        kf.smooth(Z),
        KF(DRIVEN, Q=Q, R=0.5, x0=x0, P0=wide, square_root=True).smooth(Z),
    )
    assert_allclose(found.mean, expected.mean, atol=1e-7)
    assert_allclose(found.cov, expected.cov, atol=1e-7)
    assert_allclose(found.log_likelihood, expected.log_likelihood + np.log(1e10) / 2, atol=1e-6)
    assert_allclose(kf.P0_, scipy.linalg.block_diag(inf, finite))
    ek.save_settings(kf, tmp_path / "settings.json")
    loaded = ek.load_settings(tmp_path / "settings.json", KF(DRIVEN))
    assert_allclose(loaded.smooth(Z).mean, found.mean, atol=1e-9)


def test_a_bank_takes_stationary_members():
    def bank(P0):
        model = ek.LinearModel(F, H)
        return ek.IMM([KF(model, Q=Q, R=R, x0=np.zeros(3), P0=P0) for R in (0.5, 2.0)], 0.9)

    assert_allclose(bank("stationary").predict(Z), bank(SETTLED).predict(Z), atol=1e-9)


def test_none_leaves_a_state_its_default():
    kf = KF(DRIVEN, Q=Q, R=0.5, P0=[None, "stationary", "stationary"], outliers="gate").fit(Z)
    assert kf.P0_[0, 0] > 1e4
    assert_allclose(kf.P0_[1:, 1:], BLOCK)
    assert_allclose(kf.x0_, [Z[0], 0, 0])


@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.EM, ek.RRR, ek.AutoTune])
def test_tuners_take_a_mixed_start(tuner):
    model = ek.LinearModel([[1.0, 0], [0, -0.7]], [[1.0, 1.0]])
    z = KF(model, Q=[0.2, 1.0], R=0.5, x0=[50, 0]).sample(1500, random_state=0).measurements
    tuned = tuner(KF(model, P0=["diffuse", "stationary"])).fit(z)
    assert_allclose([*tuned.Q_.diagonal(), tuned.R_.item()], [0.2, 1.0, 0.5], rtol=0.4)
    assert_allclose(tuned.P0_.diagonal(), [inf, tuned.Q_[1, 1] / 0.51])


@pytest.mark.parametrize(
    ("P0", "message"),
    [
        ("stationary", "disturbance of 'x0' does not die away"),
        (["stationary", 1, 1], "'x1' drives them"),
        (["diffuse", 1], r"shape \(2,\), but the model has 3 states"),
        ([[inf, 1, 0], [1, 1, 0], [0, 0, 1]], "only on its diagonal"),
        (["diffuse", "steady", 1], "P0 must"),
        ("steady", '"diffuse" or "stationary", not'),
    ],
)
def test_mistakes_are_named(P0, message):
    with pytest.raises(ValueError, match=message):
        KF(DRIVEN, Q=Q, R=0.5, P0=P0).filter(Z)
