"""scikit-learn's own checks on every estimator, and its tools around filters and tuners."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator
from support.catalogue import TUNERS, filters
from support.dense import assert_close

import estimkit as ek

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MEANINGLESS = {
    "check_methods_sample_order_invariance": "rows are in time order",
    "check_methods_subset_invariance": "each row's estimate depends on the other rows",
    "check_fit1d": "1-D input is one channel",
    "check_fit2d_predict1d": "1-D input is one channel",
}


def brief(tuner, *estimator):
    made = tuner(*estimator)
    steps = 1 if tuner is ek.ScoreSearch else 3
    return made.set_params(max_iter=steps) if "max_iter" in made.get_params() else made


ESTIMATORS = {
    **filters(),
    **{name: brief(tuner) for name, tuner in TUNERS.items()},
    "FilterPyBaseline": ek.FilterPyBaseline(),
}
ESTIMATORS["GaussHermiteKalmanFilter"].set_params(order=2)  # the checks have ten channels


def test_none_is_left_out():
    classes = {name: getattr(ek, name) for name in ek.__all__}
    assert set(ESTIMATORS) == {
        name
        for name, each in classes.items()
        if isinstance(each, type) and issubclass(each, BaseEstimator) and hasattr(each, "fit")
    }


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimator_checks(name):
    results = check_estimator(ESTIMATORS[name], expected_failed_checks=MEANINGLESS, on_skip=None)
    assert sum(each["status"] == "passed" for each in results) > 30


@pytest.fixture(scope="module")
def log():
    """A frame with irregular times and an input as columns, and the true states."""
    rng = np.random.default_rng(0)
    t, u = np.cumsum(rng.uniform(0.5, 1.5, 240)), rng.normal(size=240)
    states, z = cart(Q=[0.01, 0.1], R=1.0, x0=[0, 0]).sample(240, u=u, t=t, random_state=0)
    return pd.DataFrame({"push": u, "at": t, "place": z[:, 0]}), states


def cart(**settings):
    model = ek.LinearModel(
        [[0, 1], [0, -0.2]], [[1, 0]], [[0], [1]], states=["x", "v"], continuous=True
    )
    return ek.KalmanFilter(model, inputs="push", time="at", **settings)


WRAPPERS = {"plain": clone, "FilterPyBaseline": ek.FilterPyBaseline, **TUNERS}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_pipeline_with_frames_for_output(log, name):
    X, y = log
    estimator = WRAPPERS[name](cart(Q=0.1, R=2.0))
    pipeline = make_pipeline(
        FunctionTransformer(lambda X: X.assign(place=X.place / 100)), estimator
    )
    in_cm = X.assign(place=100 * X.place)
    frame = pipeline.set_output(transform="pandas").fit(in_cm, y).transform(in_cm)
    assert list(frame) == ["x", "v"]
    assert frame.index.equals(X.index)
    assert_close(frame, clone(estimator).fit(X, y).predict(X), 1e-3)
    assert_close(pipeline.score(in_cm, y), -root_mean_squared_error(y, frame))


@pytest.mark.parametrize("name", WRAPPERS)
def test_cross_validation_continues_from_each_training_fold(log, name):
    X, y = log
    estimator, folds = WRAPPERS[name](cart(Q=0.1, R=2.0, start="fitted")), TimeSeriesSplit(2)
    scores = cross_val_score(
        estimator, X, y, cv=folds, scoring="neg_root_mean_squared_error", error_score="raise"
    )
    for score, (train, test) in zip(scores, folds.split(X), strict=True):
        fitted = clone(estimator).fit(X.iloc[train], y[train])
        assert_close(score, -root_mean_squared_error(y[test], fitted.predict(X.iloc[test])))
        assert -score < 1


def test_a_grid_search_reaches_through_a_tuner_to_the_model():
    data = ek.datasets.make_spring(400, random_state=0)
    tuner = ek.RRR(ek.ExtendedKalmanFilter(data.model, start="fitted"), learn=["Q", "R"])
    search = GridSearchCV(
        tuner,
        {"estimator__model__dt": [0.05, 0.1, 0.2]},
        scoring="neg_root_mean_squared_error",
        cv=TimeSeriesSplit(3),
        error_score="raise",
    )
    assert search.fit(data.measurements, data.states).best_params_ == {"estimator__model__dt": 0.1}
