"""Every tuner around every filter: each pair improves on a bad guess, or says why it cannot."""

import numpy as np
import pytest
from sklearn.base import clone
from support.catalogue import NAMES, SAMPLED, TUNERS, filters

import estimkit as ek

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MODEL = ek.LinearModel([[0.9, 0.3], [-0.2, 0.8]], [[1.0, 0.2], [-0.3, 1.0]])
TRUE = ek.KalmanFilter(MODEL, Q=[0.3, 0.5], R=[1.0, 0.6], x0=[0, 0], P0=1.0)


def is_refused(tuner, name):
    if name in ("IMM", "MMAE"):
        return name == "MMAE" or tuner not in ("MaximumLikelihood", "ScoreSearch")
    if name in SAMPLED:
        return tuner != "ScoreSearch"
    if name in ("CombinedKalmanFilter", "HInfinityFilter"):
        return tuner == "CovarianceMatching"
    return name == "SteadyStateKalmanFilter" and tuner in ("OAE", "CovarianceMatching")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("tuner", TUNERS)
def test_pair(tuner, name):
    states, Z = TRUE.sample(300, random_state=0)
    guess = filters(MODEL, Q=0.003, R=0.8, x0=[0, 0], P0=1.0)[name]
    wrapped = TUNERS[tuner](guess)
    if tuner == "ScoreSearch":
        wrapped.set_params(max_iter=10)
    if tuner == "CovarianceMatching":  # which cannot tell Q from R, and climbs a window at a time
        wrapped.set_params(learn="Q", window=10)
    if is_refused(tuner, name):
        with pytest.raises(ValueError, match=f"{tuner} needs"):
            wrapped.fit(Z, states)
        return
    assert wrapped.fit(Z, states).score(Z, states) > 0.8 * guess.score(Z, states)
    assert type(wrapped.best_estimator_) is type(guess)
    assert np.isfinite(clone(wrapped.best_estimator_).fit(Z).score(Z))


@pytest.mark.parametrize("settings", [{}, {"Q": 0.1, "R": 2.0}, {"x0": [0, 0], "P0": 1.0}])
@pytest.mark.parametrize("tuner", TUNERS)
def test_a_fit_leaves_no_trace_on_the_next(tuner, settings):
    states, Z = TRUE.sample(100, random_state=0)
    plain = ek.KalmanFilter(MODEL, **settings)
    before = clone(plain).fit(Z).predict(Z)
    first, second = (TUNERS[tuner](plain).fit(Z, states).predict(Z) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(clone(plain).fit(Z).predict(Z), before)
