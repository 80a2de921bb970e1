"""What the tuners of a constant Q and R share: structures, kinds of data, failures and nesting."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from support.dense import assert_close, dense_system

import estimkit as ek

LEARNERS = [ek.MaximumLikelihood, ek.EM, ek.RRR, ek.ALS, ek.ScoreSearch]
each_learner = pytest.mark.parametrize("tuner", LEARNERS)
R3 = np.array([[1.0, 0.5, 0.3], [0.5, 2.0, 0.4], [0.3, 0.4, 1.0]])
WALKS = ek.KalmanFilter(Q=0.2, R=R3, x0=np.zeros(3)).sample(400, random_state=0).measurements


def near_the_top(tuned, X, **extras):
    """Whether the noise is nearly as likely as the likeliest of its structure."""
    arguments = {name: getattr(tuned, name) for name in ("Q_structure", "R_structure")}
    learn = [name for name in tuned.learn if name != "params"]
    top = ek.MaximumLikelihood(tuned.estimator, learn=learn, **arguments).fit(X, **extras)
    slack = 1.0 if isinstance(tuned, ek.ALS) else 0.1
    return tuned.filter(X, **extras).log_likelihood > top.filter(X, **extras).log_likelihood - slack


@each_learner
@pytest.mark.parametrize(
    ("structure", "honoured"),
    [
        ("scale", lambda R: np.allclose(R / R[0, 0], R3)),
        ([True, False, True], lambda R: R[1, 1] == 6 and R[0, 1] == 1.5),
        ([0, 1, 0], lambda R: R[0, 0] == R[2, 2] != R[1, 1]),
        (
            np.array([[0, 3, -1], [3, 1, 3], [-1, 3, 2]]),
            lambda R: R[0, 1] == R[1, 2] != 1.5 and R[0, 2] == 3 * 0.3,
        ),
    ],
    ids=["scale", "mask", "tied", "tied and held"],
)
def test_structures_are_honoured(tuner, structure, honoured):
    kf = ek.KalmanFilter(Q=0.2, R=3 * R3, x0=np.zeros(3), P0=0.0)
    tuned = tuner(kf, learn=("R",), R_structure=structure).fit(WALKS)
    assert honoured(tuned.R_) and tuned.R_[0, 0] != 3
    assert np.array_equal(tuned.Q_, 0.2 * np.eye(3))
    assert near_the_top(tuned, WALKS)


@each_learner
def test_noise_function_irregular_time_gaps_and_several_series(tuner):
    rng, model = np.random.default_rng(0), ek.models.ConstantVelocity(2)
    t = np.cumsum(rng.exponential(1.0, (4, 250)) * (rng.random((4, 250)) > 0.05), axis=1)
    truth = ek.KalmanFilter(model, Q=[0.1, 0.4], R=[1.0, 3.0], x0=np.zeros(4))
    Z = truth.sample(250, n_series=4, t=t, random_state=0).measurements
    Z[rng.random(Z.shape) < 0.2] = np.nan
    tuned = tuner(ek.KalmanFilter(model, x0=np.zeros(4), P0=0.0)).fit(Z, t=t)
    np.testing.assert_allclose(tuned.Q_.diagonal(), [0.1, 0.4], rtol=0.3)
    np.testing.assert_allclose(tuned.R_.diagonal(), [1.0, 3.0], rtol=0.3)
    assert near_the_top(tuned, Z, t=t)
    threaded = clone(tuned).set_params(n_jobs=2).fit(Z, t=t)
    np.testing.assert_allclose(threaded.Q_, tuned.Q_, rtol=1e-5)


@each_learner
@pytest.mark.parametrize("form", ["stack", "function"])
def test_the_scale_of_a_varying_R(tuner, form):
    t = np.arange(600.0)
    shape = (1.5 + np.sin(t / 20))[:, None, None]
    Z = ek.KalmanFilter(Q=0.1, R=5 * shape, x0=0.0).sample(600, random_state=0).measurements
    kf = ek.KalmanFilter(R=shape if form == "stack" else lambda t: 1.5 + np.sin(t / 20))
    tuned = tuner(kf, R_structure="scale").fit(Z, t=t)
    assert tuned.history_["R"][-1].item() == pytest.approx(5, rel=0.2)
    with pytest.raises(ValueError, match='Use R_structure="scale"'):
        tuner(kf).fit(Z, t=t)


@each_learner
def test_a_heading_that_crosses_pi_tunes_like_one_that_does_not(tuner):
    Z = ek.KalmanFilter(Q=1e-3, R=1e-2, x0=0.0).sample(200, random_state=0).measurements
    model = ek.Model(lambda x: x, lambda x: x, 1, angle_states=[0], angle_measurements=[0])
    turned = np.angle(np.exp(1j * (Z - np.median(Z) + np.pi)))
    plain, crossing = (tuner(ek.ExtendedKalmanFilter(model)).fit(each) for each in (Z, turned))
    assert np.ptp(turned) > 6
    assert_close(crossing.Q_, plain.Q_, 1e-2)


@each_learner
@pytest.mark.parametrize("outliers", ["gate", "downweight"])
def test_outlier_handling_keeps_outliers_out_of_the_noise(tuner, outliers):
    rng = np.random.default_rng(0)
    truth, clean = ek.KalmanFilter(Q=0.1, R=1.0, x0=0.0).sample(600, random_state=0)
    dirty = clean + 50 * rng.choice([-1, 0, 1], clean.shape, p=[0.025, 0.95, 0.025])
    kf = ek.KalmanFilter(outliers=outliers, x0=0.0, P0=1.0)
    scoring = {"scoring": ek.metrics.neg_state_log_loss} if tuner is ek.ScoreSearch else {}
    tuned = tuner(kf, **scoring).fit(dirty, truth)
    assert tuned.R_.item() == pytest.approx(1, rel=0.35)
    assert tuned.best_estimator_.outliers == outliers


@each_learner
def test_too_few_iterations_warn_and_give_a_usable_filter(tuner, capsys):
    d = dense_system(steps=200)
    with pytest.warns(ConvergenceWarning, match=tuner.__name__):
        tuned = tuner(
            ek.KalmanFilter(d.model), max_iter=1, verbose=True, Q_structure=[0, 0, 1]
        ).fit(d.Z)
    assert not tuned.converged_ and tuned.n_iter_ == 1
    assert np.isfinite(tuned.score(d.Z))
    assert tuner.__name__ in capsys.readouterr().err


@each_learner
def test_a_looser_tolerance_stops_sooner(tuner):
    tight, loose = (tuner(**tol).fit(WALKS[:, 0]) for tol in ({}, {"tol": 0.3}))
    assert loose.n_iter_ < tight.n_iter_


@each_learner
def test_a_failed_fit_changes_nothing(tuner):
    kf, Z = ek.KalmanFilter(), WALKS[:100, 0].copy()
    Z.flags.writeable = False
    fresh, fitted = tuner(kf), tuner(kf).fit(Z)
    Q = fitted.Q_
    for each in (fresh, fitted):
        with pytest.raises(ValueError, match="missing"):
            each.fit(np.full(10, np.nan))
    assert fitted.Q_ is Q and not hasattr(kf, "Q_")
    with pytest.raises(NotFittedError):
        fresh.predict(Z)


@each_learner
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learn": ("Q", "mass")}, "learn has 'mass'"),
        ({"learn": ()}, "learn must list"),
        ({"learn": "R", "Q_structure": "full"}, "Q_structure was given"),
        ({"Q_structure": "banded"}, "Q_structure must be"),
        ({"R_structure": np.tri(3, dtype=bool)}, "R_structure must be symmetric"),
        ({"R_structure": [True, True, False]}, "needs an R"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"estimator": "kalman"}, "needs a"),
    ],
)
def test_bad_arguments(tuner, arguments, message):
    with pytest.raises(ValueError, match=message):
        tuner(**arguments).fit(WALKS)


@pytest.mark.parametrize("tuner", [ek.EM, ek.RRR, ek.ALS])
def test_a_noise_function_that_is_not_linear_in_Q_is_refused(tuner):
    model = ek.Model(lambda x: x, lambda x: x, 1, noise=lambda Q: Q**2)
    with pytest.raises(ValueError, match="linear in Q"):
        tuner(ek.ExtendedKalmanFilter(model)).fit(WALKS[:, 0])


def test_tuners_nest():
    spring = ek.datasets.make_spring(random_state=0)
    inner = ek.RRR(ek.ExtendedKalmanFilter(spring.model, x0=spring.x0))
    outer = ek.MaximumLikelihood(inner).fit(spring.measurements)
    assert not hasattr(inner, "Q_")
    inner.fit(spring.measurements)
    assert_close(outer.history_["Q"][0], inner.Q_)
    assert outer.history_["params"]["k"][0] == inner.params_["k"]
    assert isinstance(outer.best_estimator_, ek.ExtendedKalmanFilter)
