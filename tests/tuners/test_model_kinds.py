"""Every tuner on quaternions, bounded states, and noise that f and h take as arguments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit.filters._base.access import Access
from estimkit.models import quaternion_from_rotvec, quaternion_multiply, quaternion_rotate
from estimkit.tuners._learning.task import Task
from estimkit.tuners._optimize.adjoint import noise_slopes

ML = ek.MaximumLikelihood
F, G = np.array([[0.9, 0.2], [-0.2, 0.8]]), np.array([[0.5], [1.0]])
H, D = np.array([[1.0, 0.3], [0.2, 1.0]]), np.array([[2.0, 0.0], [1.0, 0.5]])
U = np.sin(np.outer(np.arange(300) / 10, [0.5, 0.31, 0.23]) + np.arange(3))

pytestmark = pytest.mark.filterwarnings("ignore:.*worse than the filter it started from")


def spin(x, u, gain):
    return [0.9 * x[0] + u[0], *quaternion_multiply(x[1:], quaternion_from_rotvec(0.1 * gain * u))]


def look(x):
    return [x[0], *quaternion_rotate(x[1:], [0, 0, 1.0]), *quaternion_rotate(x[1:], [0.6, 0.8, 0])]


TURNS = {"states": 5, "quaternion_states": [[1, 2, 3, 4]], "params": {"gain": 1.0}}
TURNING = {"Q": [0.1, 1e-3, 1e-3, 1e-3], "R": 0.01, "x0": [0, 0.5, 0.5, -0.5, 0.5], "P0": 0.01}
START, A = {"x0": [1, 0], "P0": 0.01}, {"a": 1.0}
FILTERS = {
    "quaternion": EKF(ek.Model(spin, look, **TURNS), **TURNING),
    "measured quaternion": EKF(
        ek.Model(spin, lambda x: x, quaternion_measurements=[[1, 2, 3, 4]], **TURNS), **TURNING
    ),
    "bounds": EKF(
        ek.Model(
            lambda x, u, a: a * F @ x + u[:2], lambda x: H @ x, 2,
            params=A, state_bounds={0: (-9, 9)},
        ),
        Q=[0.2, 0.1], R=[0.3, 0.2], **START,
    ),
    "w": EKF(
        ek.Model(lambda x, u, w, a: a * F @ x + G @ w + u[:2], lambda x: H @ x, 2, params=A),
        Q=0.3, R=[0.3, 0.2], **START,
    ),
    "v": EKF(
        ek.Model(lambda x, u, a: a * F @ x + u[:2], lambda x, v: H @ x + D @ v, 2, params=A),
        Q=[0.2, 0.1], R=[0.1, 0.8], **START,
    ),
    "continuous w, and v": EKF(
        ek.Model(
            lambda x, u, w, a: a * (F - np.eye(2)) @ x + G @ w + u[:2],
            lambda x, v: H @ x + D @ v, 2, params=A, continuous=True, dt=1.0,
        ),
        Q=0.3, R=[0.1, 0.8], **START,
    ),
}  # fmt: skip


def log_of(kind, n_steps=300, **more):
    return FILTERS[kind].sample(n_steps, u=U[:n_steps], random_state=0, **more)


def in_errors(tuned, top, name):
    """The largest distance of a variance from the likeliest, in standard errors."""
    ours, theirs, std = (
        getattr(*pair).diagonal()
        for pair in ((tuned, f"{name}_"), (top, f"{name}_"), (top, f"{name}_std_"))
    )
    return np.abs((ours - theirs) / std).max()


@pytest.mark.parametrize("structure", ["diagonal", "scale"])
@pytest.mark.parametrize("kind", FILTERS)
def test_the_backward_pass_gives_the_likelihoods_slope(kind, structure):
    ekf = FILTERS[kind]
    if "quaternion" in kind:  # it leaves out terms of the size of an update's turn
        ekf = clone(ekf).set_params(Q=1e-4 * np.array(ekf.Q), R=1e-6, P0=1e-6)
    Z = ekf.sample(6, n_series=3, u=U[:6], random_state=0).measurements
    tuner = ML(learn=["Q", "R"], Q_structure=structure, R_structure=structure)
    task = Task(tuner, ekf, Access(ekf).read_to_fit(Z, U[:6], None), ("Q", "R"))
    unknowns, vector = task.unknowns, task.unknowns.vector(task.unknowns.start)

    def value(point):
        return task.log_likelihoods(task.problem, [unknowns.settings(point)])[0]

    slope = noise_slopes(task, task.problem, unknowns, unknowns.start, False)[0] * vector
    expected = [(value(vector + h) - value(vector - h)) / 2e-5 for h in np.diag(1e-5 * vector)]
    assert_allclose(slope, expected, atol=2e-3 if "quaternion" in kind else 1e-5)


@pytest.mark.parametrize("kind", FILTERS)
def test_learners_agree_with_the_likelihood(kind):
    ekf, Z = FILTERS[kind], log_of(kind).measurements
    top = ML(ekf).fit(Z, u=U)
    assert max(in_errors(ekf.fit(Z, u=U), top, name) for name in "QR") < 3.5
    exact = 0.5 if kind == "bounds" else 0.1  # the smoother of a bounded state is approximate
    for tuner, limit in ((ek.EM(ekf), exact), (ek.RRR(ekf), 0.5), (ek.ALS(ekf), 3.0)):
        assert tuner.fit(Z, u=U).converged_
        assert max(in_errors(tuner, top, name) for name in "QR") < limit, tuner
        for name, value in getattr(tuner, "params_", {}).items():
            assert abs(value - top.params_[name]) < limit * top.params_std_[name]


@pytest.mark.parametrize("structure", ["diagonal", "scale"])
@pytest.mark.parametrize("kind", ["w", "v", "continuous w, and v"])
def test_on_short_series_plain_steps_rest_at_the_top_and_als_is_near(kind, structure):
    """Each series' first w is part of its start."""
    Z = log_of(kind, 3, n_series=400).measurements
    more = {"learn": ["Q", "R"], "Q_structure": structure, "R_structure": structure}
    top = ML(FILTERS[kind], **more).fit(Z, u=U[:3])
    em = ek.EM(top.best_estimator_, accelerate=False, max_iter=3, **more).fit(Z, u=U[:3])
    als = ek.ALS(FILTERS[kind], n_lags=2, **more).fit(Z, u=U[:3])
    for name in "QR":
        assert_allclose(em.history_[name][-1], getattr(top, f"{name}_"), rtol=1e-4)
        assert in_errors(als, top, name) < 2


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR])
def test_a_start_with_a_quaternion_is_learned(tuner):
    ekf = EKF(FILTERS["quaternion"].model, **{**TURNING, "P0": 0.0})
    Z = ekf.sample(8, n_series=30, u=U[:8], random_state=0).measurements

    def start(v):
        return [v[0], *quaternion_multiply(TURNING["x0"][1:], quaternion_from_rotvec(v[1:]))]

    ekf.P0 = 0.01
    peer = optimize.minimize(lambda v: -ekf.set_params(x0=start(v)).score(Z, u=U[:8]), np.zeros(4))
    tuned = tuner(ekf.set_params(x0=start(np.full(4, 0.3))), learn="x0").fit(Z, u=U[:8])
    assert_allclose(tuned.x0_, start(peer.x), atol=0.02 if tuner is ek.RRR else 2e-3)


def test_each_series_has_its_own_attitude_and_its_spread_is_learned():
    ekf = EKF(FILTERS["quaternion"].model, **{**TURNING, "Q": 0.0, "P0": 0.3})
    states, Z = ekf.sample(40, n_series=4, u=U[:40], random_state=0)
    tuned = ML(EKF(ekf.model), horizon="simulation").fit(Z, u=U[:40])
    assert tuned.x0_.shape == (4, 5) and tuned.x0_std_.shape == (4, 4)
    run = tuned.simulate(Z, u=U[:40]).states
    assert np.abs((run[..., 1:] * states[..., 1:]).sum(axis=-1)).min() > 0.999
    ours, theirs = (each(ekf, learn="P0").fit(Z[:, :5], u=U[:5]).P0_ for each in (ek.EM, ML))
    assert ours.shape == theirs.shape == (4, 4)
    with pytest.raises(ValueError, match="x0 that has a quaternion"):
        ML(ekf, learn="x0", bounds={"x0": (0, 1)}).fit(Z, u=U[:40])


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR])
def test_a_learned_start_keeps_within_the_state_bounds(tuner):
    model = ek.Model(lambda x: 0.9 * x + 1, lambda x: x, 1, state_bounds={0: (0, None)})
    z = 10 - 10.8 * 0.9 ** np.arange(1, 30) + np.random.default_rng(0).normal(0, 0.1, 29)
    assert tuner(EKF(model, Q=1e-4, R=0.01, x0=[2], P0=0.1), learn="x0").fit(z).x0_ == 0


REFUSED = {
    ek.QCompSearch: {"w", "v"},
    ek.CovarianceMatching: {"w", "v"},
    ek.OAE: {"v", "measured quaternion"},
}


@pytest.mark.parametrize("tuner", REFUSED)
@pytest.mark.parametrize("kind", FILTERS)
def test_the_other_tuners_track_or_refuse(kind, tuner):
    (states, Z), ekf = log_of(kind), FILTERS[kind]
    if kind.split()[-1] in REFUSED[tuner] or kind in REFUSED[tuner]:
        with pytest.raises(ValueError, match=r"Use .*MaximumLikelihood"):
            tuner(ekf).fit(Z, u=U)
    else:
        assert tuner(ekf).fit(Z, u=U).score(Z, states, u=U) > 1.5 * ekf.score(Z, states, u=U)


def test_options_of_the_other_tuners():
    ekf, Z = FILTERS["quaternion"], log_of("quaternion").measurements
    search = ek.QCompSearch(ekf, two_point=True, adaptive_Q=True, learn=["Q", "x0", "P0"])
    assert abs(search.fit(Z, u=U).x0_[1:] @ TURNING["x0"][1:]) > 0.99
    assert ek.QCompSearch(ekf, adaptive_P0=True).fit(Z, u=U).search_P0_.shape == (4, 4)
    for method in ("dsdt", "myers-tapley"):
        tuned = ek.RRR(ekf, learn="Q", Q_method=method, Q_structure=[0, 1, 1, 1]).fit(Z, u=U)
        assert_allclose(tuned.Q_.diagonal(), TURNING["Q"], rtol=0.5)
    ekf, Z = FILTERS["w"], log_of("w").measurements
    matched = ek.CovarianceMatching(ekf, learn="R", window=300).fit(Z, u=U)
    assert_allclose(matched.R_.diagonal(), ekf.R, rtol=0.3)
    for kind, name in (("w", "Q_method"), ("v", "R_method")):
        with pytest.raises(ValueError, match=f'{name} must be "em"'):
            ek.RRR(FILTERS[kind], **{name: "myers-tapley"}).fit(Z, u=U)
