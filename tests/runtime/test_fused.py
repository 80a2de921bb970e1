"""Fused passes against the engine's own, which other tests hold to independent results."""

import numpy as np
import pytest
from sklearn.base import clone
from support.dense import batch_posterior, dense_system

import estimkit as ek
from estimkit._compiler.fuse.routine import Fused
from estimkit._runtime import fused
from estimkit._runtime.gaussian.innovations import decorrelated
from estimkit.filters._base.access import Access
from estimkit.models import ConstantVelocity, Drift, Scale

KNOTS = np.linspace(-4, 4, 9)
START = {"Q": [[0.02, 0.01], [0.01, 0.03]], "R": [0.1, 0.2], "x0": [0.1, 0.0], "P0": 0.5}


def swing(x, u, dt):
    return [x[0] + dt * x[1], 0.9 * x[1] - dt * np.sin(x[0]) + 0.1 * u[0]]


def sense(x):
    return [x[0], np.interp(x[1], KNOTS, np.tanh(KNOTS)) + (0.2 * x[0] if x[0] > 0 else 0.0)]


SWING = ek.Model(swing, sense, 2, dt=0.1, angle_states=[0], angle_measurements=[0])
FLOW = ek.Model(lambda x, u: [x[1], u[0] - 9 * np.sin(x[0])], sense, 2, continuous=True)
LINEAR = ek.LinearModel([[0.9, 0.2], [-0.1, 0.8]], [[1, 0.5], [0, 1]], B=[[0.1], [0.3]], dt=0.1)
FILTERS = {
    "extended": ek.ExtendedKalmanFilter(SWING, **START),
    "iterated": ek.ExtendedKalmanFilter(SWING, iterations=3, fading=1.02, **START),
    "unscented": ek.UnscentedKalmanFilter(SWING, outliers="downweight", **START),
    "root": ek.ExtendedKalmanFilter(SWING, square_root=True, outliers="gate", **START),
    "continuous": ek.ExtendedKalmanFilter(FLOW, **START),
    "gaps": ek.KalmanFilter(LINEAR, **START),
    "errors": ek.KalmanFilter(LINEAR.with_errors(Drift(channels=[0], std=1, tau=2)), **START),
}


@pytest.fixture
def runs(monkeypatch):
    """Fuses every pass, and lists the lanes of those that ran to their end."""
    found, drive = [], fused._drive

    def watched(lane, frame, *args):
        drive(lane, frame, *args)
        found.append(frame.words.shape[1])

    monkeypatch.setattr(fused, "_drive", watched)
    monkeypatch.setattr(fused, "LEAST_ROWS", 1)
    monkeypatch.setattr(fused, "PAYING_ROWS", 0)
    return found


def by_engine(function):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fused, "LEAST_ROWS", np.inf)
        return function()


def logs(lengths):
    rng = np.random.default_rng(0)
    Z = [0.5 * rng.normal(size=(n, 2)) for n in lengths]
    for z in Z:
        z[rng.random(z.shape) < 0.2] = np.nan
        z[15:23, 1] += 9.0
    t = [np.cumsum(rng.choice([0.1, 0.1, 0.0, 0.3], n)) for n in lengths]
    return Z, {"u": [rng.normal(size=(n, 1)) for n in lengths], "t": t}


def assert_same(found, expected):
    for name in ("mean", "cov"):
        pair = (np.concatenate(getattr(each, name)) for each in (found, expected))
        np.testing.assert_allclose(*pair, rtol=1e-10, atol=1e-12)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)


@pytest.mark.parametrize("name", FILTERS)
def test_smoothing_series_of_unequal_lengths_in_lanes(name, runs):
    Z, given = logs([40, 1, 33, 2, 37, 45, 30, 41, 38, 35, 44])
    expected = by_engine(lambda: FILTERS[name].smooth(Z, **given))
    assert_same(FILTERS[name].smooth(Z, **given), expected)
    assert runs == [fused.widest_lanes()] * 2


@pytest.mark.parametrize("name", ["extended", "unscented", "continuous", "gaps"])
def test_series_of_one_length_go_in_step(name, runs):
    Z, given = logs([30] * 11)
    kf = clone(FILTERS[name]).set_params(x0=np.linspace([0, 0], [1, -1], 11))
    assert_same(kf.smooth(Z, **given), by_engine(lambda: kf.smooth(Z, **given)))
    assert len(runs) >= 2 and min(runs) >= fused.widest_lanes()


@pytest.mark.parametrize("noise", [{"R": [0.0, 0.1]}, {"Q": 1e-120, "R": 1e-120, "P0": 1e-120}])
def test_exact_sensors_and_extreme_scales_are_fused_at_the_second_try(noise, runs):
    Z, given = logs([30] * 4)
    given["t"] = None
    kf = clone(FILTERS["gaps"]).set_params(**noise)
    assert_same(kf.filter(Z, **given), by_engine(lambda: kf.filter(Z, **given)))
    assert len(runs) == 1


def _turning():
    def f(x, u, w):
        turn = ek.models.quaternion_from_rotvec(0.1 * np.array([u[0], x[4], 0.3]) + w[:3])
        return [*ek.models.quaternion_multiply(x[:4], turn), 0.9 * x[4] * np.exp(w[3]) + 0.02]

    def h(x):
        return ek.models.quaternion_rotate(x[:4], [0.0, 0.0, 1.0])[:2] + x[4]

    return ek.Model(f, h, 5, dt=0.1, quaternion_states=[0, 1, 2, 3], state_bounds={4: (0.1, 0.5)})


def test_quaternions_bounds_and_inner_noise(runs):
    Z, given = logs([30] * 4)
    given["t"] = None
    ekf = ek.ExtendedKalmanFilter(_turning(), Q=[0.01] * 4, R=0.3, x0=[1, 0, 0, 0, 0.2], P0=0.1)
    assert_same(ekf.smooth(Z, **given), by_engine(lambda: ekf.smooth(Z, **given)))
    assert len(runs) == 2


@pytest.mark.parametrize("width", [1, 2, 4])
def test_the_width_of_the_lanes_changes_nothing(width, runs, monkeypatch):
    monkeypatch.setattr(fused, "widest_lanes", lambda: width)
    (Z, given), kf = logs([2500, 2400, 2600, 2500]), FILTERS["extended"]
    assert_same(kf.filter(Z, **given), by_engine(lambda: kf.filter(Z, **given)))
    assert runs == [width]


def test_settings_share_lanes_and_one_compilation(runs, monkeypatch):
    Z, given = logs([60])
    problem = Access(FILTERS["extended"]).problem(Z, **given)
    problem.run(keep=("decorrelated", "precision"))
    monkeypatch.setattr(Fused, "__init__", None)
    base = problem.settings
    trials = [base.but(Q=base.Q * k, R=base.R / k, x0=base.x0 + k / 9) for k in range(1, 12)]
    expected = by_engine(lambda: list(decorrelated(problem, trials)))
    for found, each in zip(decorrelated(problem, trials), expected, strict=True):
        for a, b in zip(found, each, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)
    assert fused.widest_lanes() in runs or fused.widest_lanes() < 3


def test_a_failure_is_explained_by_the_engine(runs):
    model = ek.Model(lambda x: x, lambda x, t: np.sqrt(30.5 - t) * x, 1)
    with pytest.raises(ek.FilterError, match=r"h returned NaN.* row 31 of series 0"):
        ek.ExtendedKalmanFilter(model, Q=1.0, R=1.0, x0=[1.0], P0=1.0).filter(np.ones((8, 40, 1)))


def test_a_branch_that_was_left_out_falls_to_the_engine(runs):
    """An exact sensor needs the whole update, which a pass by entries does not expect."""
    Z = np.random.default_rng(0).normal(size=(600, 12))
    Z[Z > -0.5] = np.nan
    kf = ek.KalmanFilter(ek.LinearModel([[1.0]], np.ones((12, 1))), Q=1.0, x0=[0], P0=1.0)
    found = kf.set_params(R=[0.0] + [1.0] * 11).smooth(Z)
    exact = ~np.isnan(Z[:, 0])
    np.testing.assert_allclose(found.mean[exact, 0], Z[exact, 0], atol=1e-12)
    assert found.log_likelihood == by_engine(lambda: kf.filter(Z)).log_likelihood
    assert not runs


@pytest.mark.filterwarnings("ignore::estimkit.FallbackWarning")
def test_a_function_in_python_is_not_fused(runs):
    model = ek.Model(lambda x: 0.5 * x, lambda x: float(np.format_float_positional(x[0])), 1)
    ek.ExtendedKalmanFilter(model, Q=0.1, R=1.0, x0=[0.0], P0=0.1).filter(np.zeros(5))
    assert not runs


def test_only_a_long_pass_is_compiled_and_it_always_gives_the_same_bits(monkeypatch):
    calls, drive = [], fused._drive
    monkeypatch.setattr(fused, "_drive", lambda *args: calls.append(drive(*args)))
    kf = ek.KalmanFilter(ConstantVelocity(1), Q=0.1, R=1.0, x0=[0, 0], P0=1.0)
    z = np.random.default_rng(0).normal(size=10_000)
    short = kf.predict(z[:3000])
    assert not calls
    assert np.array_equal(kf.predict(z), kf.predict(z)) and len(calls) == 2
    assert np.array_equal(kf.predict(z[:3000]), short)


@pytest.mark.parametrize("options", [{}, {"outliers": "gate"}, {"outliers": "downweight"}])
def test_an_update_by_observed_entries_is_the_whole_update(options):
    rng = np.random.default_rng(0)
    posts = 5 * rng.normal(size=(2, 7))

    def laser(x):
        dx, dy = posts[0] - x[0], posts[1] - x[1]
        return np.concatenate([np.hypot(dx, dy), np.arctan2(dy, dx) - x[2]])

    model = ek.Model(lambda x: 0.99 * x, laser, 3, angle_measurements=range(7, 14))
    model = model.with_errors(Scale(channels=range(7), shared=True))
    kf = ek.ExtendedKalmanFilter(model, Q=0.001, R=rng.uniform(0.01, 0.1, 14), x0=[0, 0, 0], P0=0.1)
    Z = kf.sample(600, random_state=0).measurements
    Z[rng.random(Z.shape) < 0.7] = np.nan
    Z[100:110] += 2.0
    problem = Access(kf.set_params(**options)).problem(Z)
    names = ["mean", "cov", "innovation", "nis", "row_log_likelihood", "H"]
    found = problem.run(keep=names)
    with problem.plan.borrow() as engine:
        assert engine.gaussian.by_entries
    expected = problem.run(keep=[*names, "measurement_cov"])
    assert not engine.gaussian.by_entries
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("n", "m", "seen", "size"), [(12, 30, 0.12, 4), (20, 30, 0.6, 6)])
@pytest.mark.parametrize("exact", [False, True])
def test_an_update_by_groups_of_entries_is_the_batch_posterior(n, m, seen, size, exact):
    s, rng = dense_system(n=n, m=m, steps=500), np.random.default_rng(0)
    R = np.diag(rng.uniform(0.1, 1, m) * (np.arange(m) >= exact))
    Z = np.where(rng.random(s.Z.shape) < seen, s.Z, np.nan)
    problem = Access(ek.KalmanFilter(s.model, **s.noise | {"R": R})).problem(Z)
    found = problem.run(keep=["mean", "cov", "row_log_likelihood"])
    with problem.plan.borrow() as engine:
        assert engine.gaussian.by_entries and engine.variant == size
    means, covariances, log_likelihood = batch_posterior(s.F, s.H, s.Q, R, s.x0, s.P0, Z[:20])
    np.testing.assert_allclose(found["mean"][19], means[20], atol=1e-9)
    np.testing.assert_allclose(found["cov"][19], covariances[20, :, 20], atol=1e-9)
    assert found["row_log_likelihood"][:20].sum() == pytest.approx(log_likelihood, rel=1e-10)


def test_functions_that_are_written_out_agree_with_numpy(runs):
    def h(x, u):
        return [x[0] + np.log(abs(u[0])), np.hypot(u[0], u[1]), np.arctan2(u[0], u[1])]

    rng = np.random.default_rng(0)
    u = rng.normal(size=(8, 500, 2)) * 10.0 ** rng.choice([0, 0, 0, 2, 150, 300, -160], (8, 500, 2))
    u[0, :4] = [[1, 0], [-1, 0], [5e-324, -0.0], [1 + 1e-9, -1]]
    ekf = ek.ExtendedKalmanFilter(ek.Model(lambda x: x, h, 1), Q=0.0, R=1.0, x0=[0], P0=0.0)
    found = Access(ekf).problem(np.full((8, 500, 3), np.nan), u=u).run(keep=["measurement_mean"])
    expected = np.transpose(h([0.0], u.reshape(-1, 2).T))
    np.testing.assert_allclose(found["measurement_mean"], expected, rtol=1e-15, atol=1e-300)
    assert runs
