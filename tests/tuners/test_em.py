import numpy as np
import pykalman
import pytest
from support.dense import assert_close, dense_system

import estimkit as ek

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FULL = {"Q_structure": "full", "R_structure": "full"}
PEER_NAMES = {
    "Q": "transition_covariance",
    "R": "observation_covariance",
    "F": "transition_matrices",
    "H": "observation_matrices",
    "x0": "initial_state_mean",
    "P0": "initial_state_covariance",
}


@pytest.mark.parametrize("learn", [("Q", "R"), ("Q", "R", "F", "H", "x0", "P0")])
def test_plain_iterates_are_pykalmans(learn):
    d = dense_system(steps=60)
    start = {"Q": np.eye(3), "R": np.eye(2), "x0": d.x0, "P0": d.P0}
    peer = pykalman.KalmanFilter(d.F, d.H, **{PEER_NAMES[name]: M for name, M in start.items()})
    # pykalman's initial state is at its first row, so it gets an empty row before ours.
    padded = np.ma.masked_invalid(np.vstack([[np.nan, np.nan], d.Z]))
    peer.em(padded, n_iter=4, em_vars=[PEER_NAMES[name] for name in learn])
    tuned = ek.EM(
        ek.KalmanFilter(d.model, **start), learn=learn, accelerate=False, max_iter=4, **FULL
    ).fit(d.Z)
    for name in learn:
        assert_close(getattr(tuned, f"{name}_"), getattr(peer, PEER_NAMES[name]))


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize(
    "arguments",
    [
        FULL,
        {"learn": ("Q", "R", "F", "H", "x0")},
        {"Q_structure": "scale", "R_structure": [0, 0]},
        {"Q_structure": np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], dtype=bool)},
    ],
)
def test_the_likelihood_never_falls(arguments, accelerate):
    d = dense_system(1, steps=80)
    d.Z[np.random.default_rng(0).random(d.Z.shape) < 0.15] = np.nan
    kf = ek.KalmanFilter(d.model, Q=10.0, R=0.01, x0=d.x0, P0=d.P0)
    tuned = ek.EM(kf, accelerate=accelerate, max_iter=12, **arguments).fit(d.Z)
    values = tuned.history_["log_likelihood"]
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0] + 1
    assert tuned.filter(d.Z).log_likelihood == pytest.approx(values[-1])


def test_acceleration_needs_far_fewer_passes_for_the_same_answer():
    nile = ek.datasets.load_nile().measurements
    fast, slow = (ek.EM(accelerate=a, max_iter=2000, tol=1e-8).fit(nile) for a in (True, False))
    assert fast.converged_ and slow.converged_
    assert 3 * fast.n_iter_ < slow.n_iter_ / 4
    assert_close(fast.Q_, slow.Q_, 5e-3)


def test_a_nonlinear_models_parameters_are_those_of_maximum_likelihood():
    spring = ek.datasets.make_spring(random_state=0)
    ekf = ek.ExtendedKalmanFilter(spring.model, x0=spring.x0, P0=1e-4)
    em, ml = (tuner(ekf).fit(spring.measurements) for tuner in (ek.EM, ek.MaximumLikelihood))
    for name, std in ml.params_std_.items():
        assert em.params_[name] == pytest.approx(ml.params_[name], abs=0.05 * std)
        assert em.params_std_[name] == pytest.approx(std, rel=0.05)


def test_matrices_need_a_linear_model():
    ekf = ek.ExtendedKalmanFilter(ek.Model(np.sin, lambda x: x, 1))
    with pytest.raises(ValueError, match="needs a LinearModel"):
        ek.EM(ekf, learn=("Q", "F")).fit(np.arange(10.0))


def test_a_variance_of_zero_is_reached():
    steps = np.diff(np.random.default_rng(1).normal(size=201))
    tuned = ek.EM().fit(steps)
    assert tuned.converged_ and tuned.Q_.item() < 1e-12
