import numpy as np
import pytest
from scipy import optimize
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

import estimkit as ek

TRUTH, Z = ek.KalmanFilter(Q=1.0, R=4.0, x0=0.0).sample(300, random_state=0)
START = {"x0": 0.0, "P0": 0.0}


def best_Q(score):
    found = optimize.minimize_scalar(
        lambda log: -score(ek.KalmanFilter(Q=np.exp(log), R=4.0, **START)), bounds=(-4, 4)
    )
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("method", ["L-BFGS-B", "Nelder-Mead"])
@pytest.mark.parametrize("start", [1e-6, 1e4])
def test_minimises_rmse_from_far_starts(method, start):
    kf = ek.KalmanFilter(Q=start, R=4.0, **START)
    tuned = ek.ScoreSearch(kf, learn="Q", method=method).fit(Z, TRUTH)
    Q, score = best_Q(lambda kf: -np.sqrt(np.mean((kf.predict(Z) - TRUTH) ** 2)))
    assert tuned.Q_.item() == pytest.approx(Q, rel=0.02)
    assert tuned.best_score_ == pytest.approx(score, rel=1e-5)


@pytest.mark.parametrize(
    "scoring",
    ["neg_mean_absolute_error", make_scorer(mean_absolute_error, greater_is_better=False)],
)
def test_scikit_learns_scorers_skip_rows_without_truth(scoring):
    sparse = np.where(np.arange(300)[:, None] % 3, np.nan, TRUTH)
    tuned = ek.ScoreSearch(ek.KalmanFilter(R=4.0, **START), learn="Q", scoring=scoring)
    score = best_Q(lambda kf: -np.abs(kf.predict(Z) - TRUTH)[::3].mean())[1]
    assert tuned.fit(Z, sparse).best_score_ == pytest.approx(score, rel=1e-3)


def test_the_scale_that_rmse_cannot_see_comes_from_the_innovations():
    run = ek.ScoreSearch(ek.KalmanFilter(Q=1e3, R=4e3)).fit(Z, TRUTH).filter(Z)
    assert np.mean(run.innovation**2 / run.innovation_cov[:, 0]) == pytest.approx(1, abs=0.01)


def test_state_log_loss_gives_consistent_error_bars():
    tuned = ek.ScoreSearch(scoring=ek.metrics.neg_state_log_loss).fit(Z, TRUTH)
    run = tuned.filter(Z)
    assert np.mean(((run.mean - TRUTH) / run.std) ** 2) == pytest.approx(1, abs=0.01)


def test_without_truth_it_is_maximum_likelihood_for_a_full_covariance_too():
    R = [[1.0, 6.0], [6.0, 100.0]]
    both = ek.KalmanFilter(Q=0.1, R=R, x0=[0, 0]).sample(200, random_state=0).measurements
    kf = ek.KalmanFilter(Q=0.1, x0=[0, 0], P0=1.0)
    ours, ml = (
        tuner(kf, learn="R", R_structure="full").fit(both)
        for tuner in (ek.ScoreSearch, ek.MaximumLikelihood)
    )
    np.testing.assert_allclose(ours.R_, ml.R_, rtol=5e-3)


def test_cv_scores_as_cross_val_score_does():
    kf = ek.KalmanFilter(R=4.0, start="fitted")
    tuned = ek.ScoreSearch(kf, learn="Q", cv=3).fit(Z, TRUTH)
    scores = cross_val_score(tuned.best_estimator_, Z, TRUTH, cv=TimeSeriesSplit(3))
    assert tuned.best_score_ == pytest.approx(scores.mean())


def test_cv_splits_several_series_by_series():
    runs, truths, t = Z.reshape(4, 75, 1), TRUTH.reshape(4, 75, 1), np.arange(75.0) * 2
    tuned = ek.ScoreSearch(ek.KalmanFilter(R=4.0), learn="Q", cv=2).fit(runs, truths, t=t)
    halves = [tuned.score(runs[half], truths[half], t=t) for half in (slice(2), slice(2, 4))]
    assert tuned.best_score_ == pytest.approx(np.mean(halves))


def test_bounds_hold():
    kf = ek.KalmanFilter(R=4.0)
    tuned = ek.ScoreSearch(kf, learn="Q", bounds={"Q": (None, 0.1)}).fit(Z, TRUTH)
    assert tuned.Q_.item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("arguments", "y", "message"),
    [
        ({"scoring": "rmse"}, TRUTH, "get_scorer_names"),
        ({"scoring": "r2"}, None, "needs the true states"),
        ({"scoring": lambda estimator: 0}, TRUTH, r"function of \(estimator, X, y\)"),
        ({"scoring": lambda estimator, X, y: np.nan}, TRUTH, "gives nan at every start"),
        ({"method": "anneal"}, TRUTH, "method"),
        ({}, TRUTH[:10], "y has 10 rows"),
    ],
)
def test_bad_arguments(arguments, y, message):
    with pytest.raises(ValueError, match=message):
        ek.ScoreSearch(**arguments).fit(Z, y)
