"""No constructor argument is ignored: another value changes the result, or is refused."""

import numpy as np
import pytest
from sklearn.base import clone
from support.catalogue import NAMES, TUNERS, filters
from support.dense import dense_system
from support.gaussian_cases import BENT, bent_run

import estimkit as ek

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Each argument's other value, and the settings that both runs need for it to have a say.
OTHER = {
    "Q": 0.7,
    "R": 0.7,
    "x0": [0.3, 0.2, 0.1],
    "P0": 0.7,
    "measurements": [1, 0],
    "start": "fitted",
    "iterations": 3,
    "smoother_iterations": 3,
    "fading": 1.1,
    "risk": 0.1,
    "risk_fraction": 0.1,
    "risk_weights": ([1, 0, 2], {"risk": 0.1}),
    "outliers": "gate",
    "outlier_level": (0.5, {"outliers": "gate"}),
    "max_rejections": (1, {"outliers": "gate"}),
    "alpha": 0.5,
    "beta": 1.0,
    "kappa": 1.0,
    "order": 5,
    "interval": 1.2,
    "second_stage": [0],
    "gamma": 8.0,
    "error_weights": ([1, 0, 2], {"gamma": 8.0}),
    "gain": np.zeros((3, 2)),
    "n_particles": 50,
    "resampling": "residual",
    "resample_threshold": 0.9,
    "log_likelihood": lambda residual: -np.abs(residual),
    "smoother_moves": 1,
    "random_state": 1,
    "n_members": 20,
    "inflation": 1.1,
    "square_root": True,
    "prior": [0.2, 0.8],
    "transition": 0.6,
    "floor": 0.3,
    "output": "most_probable",
}
OTHER_FOR_TUNERS = {
    "learn": ["R"],
    "Q_structure": "scale",
    "R_structure": "scale",
    "max_iter": 1,
    "tol": 0.5,
    "accelerate": False,
    "n_lags": 5,
    "horizon": 3,
    "per_series": ["x0"],
    "bounds": {"R": (5.0, 6.0)},
    "priors": {"R": (5.0, 0.1)},
    "Q_method": "myers-tapley",
    "R_method": "myers-tapley",
    "window": 10,
    "forgetting": (0.9, {"method": "sage-husa"}),
    "tradeoff": 0.3,
    "two_point": True,
    "adaptive_P0": True,
    "adaptive_Q": True,
    "scoring": ek.metrics.neg_nis_mismatch,
    "cv": 2,
    "delta": 3,
    "epsilon": 0.9,
    "q_range": (5.0, 6.0),
    "n_candidates": 5,
    "chain": "bank",
    "measurements": [1, 0],
    "start": "fitted",
    "CovarianceMatching.method": "mohamed-schwarz",
    "ScoreSearch.method": "Nelder-Mead",
    "QCompSearch.bounds": {"scale": (50.0, 60.0)},
    "QCompSearch.learn": (["Q", "P0"], {"adaptive_P0": True}),
    "OAE.window": "trailing",
    "OAE.R": (0.7, {"estimator": None}),
}
# These need data or a model of their own, or must not change the result, and have their own tests.
ELSEWHERE = {
    *("model", "estimator", "estimators", "inputs", "time", "series", "n_jobs", "verbose"),
    *("params_P0", "n_restarts"),
}


def assert_matters(estimator, name, other, result):
    value, needs = other if isinstance(other, tuple) and isinstance(other[1], dict) else (other, {})
    try:
        changed = result(clone(estimator).set_params(**needs, **{name: value}))
    except ValueError as error:
        assert type(error) is ValueError
        assert "does not take" in str(error), name
        return
    assert not np.array_equal(changed, result(clone(estimator).set_params(**needs))), name


@pytest.mark.parametrize("name", NAMES)
def test_filters(name):
    noise, Z = bent_run()
    noise["R"], Z[10:13] = noise["R"].diagonal(), Z[10:13] + 2
    linear = name in ("KalmanFilter", "SteadyStateKalmanFilter", "IMM", "MMAE")
    estimator = filters(dense_system().model if linear else BENT, **noise)[name]

    def result(each):
        plain = any(getattr(each, own, None) is not None for own in ("gain", "gamma"))
        return (each.fit(Z).filter(Z) if plain else each.fit(Z).smooth(Z)).mean

    # On a linear model, iterating is exact at the first pass.
    idle = {"iterations", "smoother_iterations"} if name == "KalmanFilter" else set()
    for argument in estimator.get_params(deep=False).keys() - ELSEWHERE - idle:
        if argument == "square_root" and name != "EnsembleKalmanFilter":
            continue  # the same but for rounding: see test_ill_conditioned.py
        assert_matters(estimator, argument, OTHER[argument], result)


@pytest.mark.parametrize("name", TUNERS)
def test_tuners(name):
    s = dense_system(n=2, steps=80)
    tuner = TUNERS[name](ek.KalmanFilter(s.model, Q=0.5, R=0.5, x0=s.x0, P0=1.0))
    for argument in tuner.get_params(deep=False).keys() - ELSEWHERE - {"random_state"}:
        other = OTHER_FOR_TUNERS.get(f"{name}.{argument}") or OTHER_FOR_TUNERS[argument]
        assert_matters(tuner, argument, other, lambda each: each.fit(s.Z).predict(s.Z))
