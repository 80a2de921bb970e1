"""Many series in one array may share their gains. A list of the same series never does."""

import numpy as np
import pytest
from support.dense import assert_close, dense_system
from support.gaussian_cases import assert_same

import estimkit as ek
from estimkit._runtime.gaussian import shared_gain


@pytest.fixture
def fleet():
    s = dense_system()
    kf = ek.KalmanFilter(s.model, **s.noise)
    return kf, kf.sample(20, n_series=67, random_state=0).measurements


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({}, True),
        ({"n_jobs": 2}, True),
        ({"x0": np.random.default_rng(0).normal(size=(67, 3))}, True),
        ({"P0": np.arange(1, 68)[:, None, None] * np.eye(3)}, False),
        ({"outliers": "gate", "outlier_level": 0.9}, False),
        ({"x0": None, "P0": None}, None),
        ({"fading": 1.1}, None),
        ({"square_root": True}, None),
    ],
)
def test_an_array_of_series_equals_a_list_of_them(fleet, options, shares, monkeypatch):
    monkeypatch.setattr(shared_gain, "_ROWS_A_THREAD", 100)
    kf, Z = fleet
    together = kf.set_params(**options).filter(Z)
    assert shares in (None, not together.cov.flags.writeable)
    assert_same(together, kf.filter(list(Z)), tolerance=1e-12)
    assert_close(kf.predict(Z), together.mean, 0)


@pytest.mark.parametrize("series", [0, 66])
def test_one_missing_value_gives_its_series_its_own_gains(fleet, series):
    kf, Z = fleet
    Z[series, 11, 1] = np.nan
    assert_same(kf.filter(Z), kf.filter(list(Z)), tolerance=1e-12)


@pytest.mark.parametrize(
    "make", [ek.HInfinityFilter, ek.SteadyStateKalmanFilter, ek.InformationFilter]
)
def test_other_linear_filters(fleet, make):
    kf, Z = fleet
    other = make(**kf.get_params(deep=False))
    if make is ek.HInfinityFilter:
        other.set_params(gamma=5.0)
    assert_same(other.filter(Z), other.filter(list(Z)), tolerance=1e-12)
