"""Quaternions as states and as measurements, against SciPy and a plain multiplicative EKF."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit.models import (
    quaternion_conjugate,
    quaternion_from_rotation,
    quaternion_from_rotvec,
    quaternion_multiply,
    quaternion_rotate,
    quaternion_to_rotation,
    quaternion_to_rotvec,
)

DT, N = 0.1, 120
DIRECTIONS = np.array([[0, 0, 1.0], [0, 0.6, -0.8]])
GYRO = 2.5 * np.sin(np.outer(DT * np.arange(N), [0.5, 0.31, 0.23]) + np.arange(3))
NAMES = ["qw", "qx", "qy", "qz", "bx", "by", "bz"]


def turn(x, u, dt):
    return [*quaternion_multiply(x[:4], quaternion_from_rotvec((u - x[4:]) * dt)), *x[4:]]


def spin(x, u):
    return [*quaternion_multiply(x[:4], [0, *(u - x[4:])]) / 2, 0, 0, 0]


def look(x):
    return np.concatenate([quaternion_rotate(quaternion_conjugate(x[:4]), v) for v in DIRECTIONS])


MODEL = ek.Model(turn, look, NAMES, dt=DT, quaternion_states=[NAMES[:4]])
TRACKED = ek.Model(
    turn, lambda x: [x[4], *x[1:4], x[0]], NAMES, dt=DT,
    quaternion_states=[[0, 1, 2, 3]], quaternion_measurements=[[4, 1, 2, 3]],
)  # fmt: skip
NOISE = {
    "Q": [1e-4, 2e-4, 3e-4, 1e-6, 1e-6, 1e-6],
    "R": 0.05**2,
    "x0": [0.5, 0.5, -0.5, 0.5, 0, 0, 0],
    "P0": [0.01] * 3 + [1e-3] * 3,
}
KINDS = {
    "extended": EKF,
    "iterated": lambda *a, **k: EKF(*a, **k, iterations=2, smoother_iterations=2),
    "gated": lambda *a, **k: EKF(*a, **k, square_root=True, outliers="gate"),
    "unscented": ek.UnscentedKalmanFilter,
    "information": ek.InformationFilter,
    "particle": lambda *a, **k: ek.ParticleFilter(*a, **k, n_particles=1500, random_state=0),
    "ensemble": lambda *a, **k: ek.EnsembleKalmanFilter(*a, **k, n_members=300, random_state=0),
    "root ensemble": lambda *a, **k: ek.EnsembleKalmanFilter(
        *a, **k, n_members=300, square_root=True, random_state=0
    ),
    "MMAE": lambda *a, **k: ek.MMAE([EKF(*a, **k), EKF(*a, **{**k, "R": 0.06**2})]),
}


def run(model=MODEL, **options):
    return EKF(model, **NOISE).sample(N, u=GYRO, random_state=0, **options)


def angles(p, q):
    return (quaternion_to_rotation(p[:, :4]).inv() * quaternion_to_rotation(q[:, :4])).magnitude()


def test_the_helpers_agree_with_scipy():
    a, b = Rotation.random(20, 0), Rotation.random(20, 1)
    p, q, v = quaternion_from_rotation(a), quaternion_from_rotation(b), b.as_rotvec()
    assert_allclose(
        quaternion_to_rotation(quaternion_multiply(p, q)).as_matrix(), (a * b).as_matrix()
    )
    assert_allclose(quaternion_rotate(p, v), a.apply(v))
    assert_allclose(quaternion_rotate(quaternion_conjugate(p[0]), v), a[0].inv().apply(v))
    assert_allclose(quaternion_to_rotvec(-q), v)
    for size in (0.0, 1e-12, 1.0):
        assert_allclose(quaternion_to_rotvec(quaternion_from_rotvec(size * v)), size * v)
    with pytest.raises(ValueError, match="q must have 4 entries"):
        quaternion_conjugate([1, 0, 0])


def cross(v):
    return np.cross(np.eye(3), v)


def test_it_is_the_multiplicative_ekf():
    _, Z = run()
    attitude, bias, P = quaternion_to_rotation(NOISE["x0"][:4]), np.zeros(3), np.diag(NOISE["P0"])
    for z, rate in zip(Z, GYRO, strict=True):
        phi = (rate - bias) * DT
        size, K = np.linalg.norm(phi), cross(phi)
        right = (
            np.eye(3) - (1 - np.cos(size)) / size**2 * K + (size - np.sin(size)) / size**3 * K @ K
        )
        step = Rotation.from_rotvec(phi)
        F = np.block([[step.as_matrix().T, -DT * right], [np.zeros((3, 3)), np.eye(3)]])
        attitude, P = attitude * step, F @ P @ F.T + np.diag(NOISE["Q"])
        seen = attitude.inv().apply(DIRECTIONS)
        H = np.hstack([np.vstack([cross(v) for v in seen]), np.zeros((6, 3))])
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + NOISE["R"] * np.eye(6))
        shift, P = gain @ (z - seen.ravel()), P - gain @ H @ P
        attitude, bias = attitude * Rotation.from_rotvec(shift[:3]), bias + shift[3:]
        reset = np.eye(6)
        reset[:3, :3] = Rotation.from_rotvec(-shift[:3]).as_matrix()
        P = reset @ P @ reset.T
    ekf = EKF(MODEL, **NOISE).fit(Z, u=GYRO)
    found = ekf.filter(Z, u=GYRO)
    assert ekf.backend_ == "compiled"
    assert (quaternion_to_rotation(found.mean[-1, :4]).inv() * attitude).magnitude() < 1e-10
    assert_allclose(found.cov[-1], P, atol=1e-13)


@pytest.mark.parametrize("model", [MODEL, TRACKED], ids=["vectors", "quaternion"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_filter_smoother_and_stream(kind, model):
    states, Z = run(model)
    Z[10:14], Z[30, 1] = np.nan, np.nan
    estimator, reference = KINDS[kind](model, **NOISE), EKF(model, **NOISE)
    slack = 0.05 if kind.split()[-1] in ("particle", "ensemble") else 0.01
    for method in ("smooth", "filter"):
        found, expected = (getattr(each, method)(Z, u=GYRO) for each in (estimator, reference))
        assert (found.mean.shape, found.cov.shape) == ((N, 7), (N, 6, 6))
        assert_allclose(np.linalg.norm(found.mean[:, :4], axis=1), 1)
        assert angles(found.mean, expected.mean).mean() < slack
        assert angles(found.mean, states).mean() < 0.08
    live = estimator.stream()
    for z, rate in zip(Z, GYRO, strict=True):
        live.predict(rate)
        live.update(z)
    assert_allclose(pickle.loads(pickle.dumps(live)).mean, found.mean[-1], atol=1e-9)


@pytest.mark.parametrize("model", [MODEL, TRACKED], ids=["vectors", "quaternion"])
@pytest.mark.parametrize("kind", ["extended", "unscented"])
def test_it_is_consistent_through_large_turns(kind, model):
    states, Z = run(model, n_series=60)
    nees = ek.metrics.nees(KINDS[kind](model, **NOISE), Z, states, u=GYRO)
    assert_allclose(nees.mean() / 6, 1, atol=0.15)


def test_the_sign_of_a_quaternion_does_not_matter():
    states, Z = run(TRACKED)
    ekf, signs = EKF(TRACKED, **NOISE), np.where(np.arange(N) % 3, 1, -1)[:, None]
    flipped = np.column_stack([Z[:, 0], Z[:, 1:] * signs])
    assert_allclose(
        ekf.score(flipped, states[:, :4] * signs, u=GYRO), ekf.score(Z, states[:, :4], u=GYRO)
    )
    assert ekf.score(Z, states[:, :4], u=GYRO) > -0.05


def test_a_continuous_model_is_the_same_filter():
    Z = run()[1]
    expected = EKF(MODEL, **NOISE).smooth(Z, u=GYRO)
    model = ek.Model(spin, look, 7, continuous=True, dt=DT, quaternion_states=[0, 1, 2, 3])
    assert_allclose(EKF(model, **NOISE).smooth(Z, u=GYRO).mean, expected.mean, atol=1e-4)


def test_noise_turns_with_the_body_within_a_long_step():
    model = ek.Model(spin, look, 7, continuous=True, quaternion_states=[0, 1, 2, 3])
    ekf = EKF(model, **{**NOISE, "Q": [1e-2, 0, 0, 0, 0, 0], "P0": 0.0})
    found = ekf.filter(np.full((2, 6), np.nan), u=[[0, 0, np.pi]] * 2, t=[0, 2])
    assert_allclose(found.cov[1, :3, :3], np.diag([1e-2, 1e-2, 0]), atol=1e-6)


@pytest.mark.parametrize("model", [MODEL, TRACKED], ids=["vectors", "quaternion"])
@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.EM, ek.RRR, ek.AutoTune])
def test_tuners_learn_with_no_start(tuner, model):
    states, Z = run(model)
    m = Z.shape[1] - (model is TRACKED)
    tuned = tuner(EKF(model), R_structure=[0] * m, Q_structure=[0, 0, 0, 1, 1, 1]).fit(Z, u=GYRO)
    assert_allclose(tuned.R_, NOISE["R"] * np.eye(m), rtol=0.35)
    assert angles(tuned.predict(Z, u=GYRO), states)[10:].mean() < 0.08


@pytest.mark.parametrize("model", [MODEL, TRACKED], ids=["vectors", "quaternion"])
def test_results_diagnosis_and_saving(model, tmp_path):
    states, Z = run(model)
    Z = pd.DataFrame(Z, columns=list("abcdef")[: Z.shape[1]])
    ekf = EKF(model, **NOISE).fit(Z, u=GYRO)
    found = ekf.smooth(Z, u=GYRO)
    assert list(found.to_frame().columns[7:11]) == ["qx_std", "qy_std", "qz_std", "bx_std"]
    low, high = found.interval()
    truth = states[:, :4] * np.sign((states * found.mean)[:, :4].sum(axis=1))[:, None]
    assert ((low[:, :4] < truth) & (truth < high[:, :4])).mean() > 0.85
    assert_allclose(np.linalg.norm(found.sample(2, random_state=0)[..., :4], axis=2), 1)
    assert ek.diagnose(ekf, Z, states, u=GYRO).ok
    assert ek.check_model(model, x=NOISE["x0"], u=GYRO[0]).ok
    ahead = ekf.forecast(Z, 3, u=GYRO, u_future=GYRO[:3])
    assert ahead.measurement_mean.shape == (3, Z.shape[1]) and len(ahead.to_frame()) == 3
    assert len(ek.plotting.EstimatesDisplay.from_estimates(found, states).axes_) >= 7
    ek.save_settings(ekf, tmp_path / "settings.json")
    loaded = ek.load_settings(tmp_path / "settings.json", EKF(model))
    assert_allclose(loaded.smooth(Z, u=GYRO).mean, found.mean)


@pytest.mark.parametrize(
    ("options", "arguments", "match"),
    [
        ({"quaternion_states": [[0, 1, 2]]}, {}, "four entries of each quaternion"),
        ({"angle_states": [1]}, {}, "'qx' is listed twice"),
        ({}, {"x0": np.zeros(7)}, "quaternion of zeros"),
        ({}, {"Q": np.ones(7)}, "covariance has 6 rows"),
    ],
)
def test_mistakes_are_named(options, arguments, match):
    model = ek.Model(**{**MODEL.get_params(deep=False), **options})
    with pytest.raises(ValueError, match=match):
        EKF(model, **{**NOISE, **arguments}).filter(run()[1], u=GYRO)


@pytest.mark.parametrize("square_root", [False, True])
def test_a_heading_that_nothing_measures_stays_unknown(square_root):
    model = ek.Model(
        lambda x, u, dt: quaternion_multiply(x, quaternion_from_rotvec(u * dt)),
        lambda x: look(x)[:3], 4, dt=DT, quaternion_states=[[0, 1, 2, 3]],
    )  # fmt: skip
    ekf = EKF(
        model, Q=1e-4, R=1e-4, x0=[1, 0, 0, 0], P0=[0.01, 0.01, 0.25], square_root=square_root
    )
    Z = ekf.sample(N, u=GYRO, random_state=0)[1]
    for found in (ekf.filter(Z, u=GYRO), ekf.smooth(Z, u=GYRO)):
        up = quaternion_rotate(quaternion_conjugate(found.mean), [0, 0, 1.0])
        heading = np.einsum("ni,nij,nj->n", up, found.cov, up)
        assert_allclose(heading, 0.25 + 1e-4 * np.arange(1, N + 1), rtol=1e-6)
        assert (np.trace(found.cov, axis1=1, axis2=2) - heading).max() < 2e-4
