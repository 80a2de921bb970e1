"""Time-series parts, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import estimkit as ek
from estimkit import KalmanFilter as KF
from estimkit.models import ARMA, Regression, Seasonal, Trend

tsa = pytest.importorskip("statsmodels.tsa.api")
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


@pytest.fixture(scope="module")
def co2():
    from statsmodels.datasets import co2

    return co2.load().data["co2"].resample("MS").mean()


def peer_of(z, period=12, harmonics=3, **more):
    season = [{"period": period, "harmonics": harmonics}]
    return tsa.UnobservedComponents(
        z, "lltrend", freq_seasonal=season, use_exact_diffuse=True, **more
    )


@pytest.mark.parametrize("P0", [None, "diffuse"])
def test_the_carbon_dioxide_model_is_tuned_as_statsmodels_tunes_it(co2, P0):
    theirs = peer_of(co2).fit(disp=False, maxiter=500)
    tuned = ek.MaximumLikelihood(KF(Trend() + Seasonal(12, harmonics=3), P0=P0)).fit(co2)
    assert_allclose([tuned.R_.item(), *tuned.Q_.diagonal()], theirs.params, rtol=0.02)
    if P0:
        assert_allclose(tuned.log_likelihood_, theirs.llf, atol=1e-3)
    ahead, expected = tuned.forecast(co2, 24).to_frame(), theirs.get_forecast(24)
    assert ahead.index.equals(expected.predicted_mean.index)
    assert_allclose(ahead["co2_forecast"], expected.predicted_mean, atol=0.005)
    assert_allclose(ahead["co2_forecast_std"], expected.se_mean, rtol=0.005)


def test_every_part_at_once(co2):
    z, u = co2.to_numpy()[:120], np.random.default_rng(0).normal(size=(126, 2))
    peer = peer_of(z, 12.5, 2, autoregressive=2, exog=u[:120], mle_regression=False)
    theirs = peer.smooth([0.03, 0.02, 1e-5, 1e-3, 0.1, 0.6, -0.3])
    model = Trend() + Seasonal(12.5, 2) + ARMA(2, params={"ar": [0.6, -0.3]}) + Regression()
    Q = {"arma": 0.1, "level": 0.02, "slope": 1e-5, "seasonal": 1e-3}
    kf = KF(model, Q=Q, R=0.03, P0="diffuse")
    smoothed = kf.smooth(z, u=u[:120])
    assert_allclose(smoothed.log_likelihood, theirs.llf, atol=1e-6)
    found, later = smoothed.to_frame(), slice(15, None)  # its first rows lose digits
    parts = {"level": theirs.level, "slope": theirs.trend, "arma": theirs.autoregressive}
    for name, part in {**parts, "seasonal": theirs.freq_seasonal[0]}.items():
        assert_allclose(found[name][later], part["smoothed"][later], atol=1e-6)
    assert_allclose(found["level_std"][later] ** 2, theirs.level["smoothed_cov"][later], rtol=1e-5)
    ahead = kf.forecast(z, 6, u=u[:120], u_future=u[120:])
    assert_allclose(ahead.measurement_mean[:, 0], theirs.forecast(6, exog=u[120:]))


def test_an_arma_model_has_its_exact_likelihood():
    truth = KF(ARMA(2, 1, params={"ar": [0.9, -0.4], "ma": [0.5]}), Q=2.0, R=0.0)
    z = truth.sample(200, random_state=0).measurements
    z[[7, 50, 51]] = np.nan
    theirs = tsa.SARIMAX(z, order=(2, 0, 1)).fit(disp=False, pgtol=1e-9, factr=10.0)
    tuned = ek.MaximumLikelihood(KF(ARMA(2, 1), R=0.0), learn=["Q", "params"]).fit(z)
    assert_allclose(tuned.log_likelihood_, theirs.llf, atol=1e-4)
    found = [*tuned.params_["ar"], *tuned.params_["ma"], tuned.Q_.item()]
    assert_allclose(found, theirs.params, atol=2e-3)


@pytest.mark.parametrize("shift", [0.0, 1e7])
def test_the_default_start_does_not_decide_the_parts(co2, shift):
    model, noise = Trend() + Seasonal(12, 3) + ARMA(), {"Q": [0.02, 1e-5, 1e-4, 0.01], "R": 0.03}
    exact, found = (KF(model, **noise, P0=P0).smooth(co2[:60] + shift) for P0 in ("diffuse", None))
    assert np.abs((found.mean - exact.mean) / exact.std).max() < 0.01


def test_the_level_takes_the_first_reading(co2):
    start = KF(Trend() + Seasonal(12, 1) + ARMA()).fit(co2).x0_
    assert_allclose(start, [co2.iloc[0], 0, 0, 0, 0], atol=1e-9)


def test_a_period_may_be_a_duration_and_a_gap_is_blank_rows():
    days = pd.date_range("2024-01-01", periods=60)
    z = pd.Series(np.random.default_rng(0).normal(size=60) + 3.0 * (days.day_of_week == 5), days)
    z.iloc[20:24] = np.nan
    noise = {"Q": [0.1, 0.01, 0.5], "R": 0.5, "P0": "diffuse"}
    rows = KF(Trend(slope=False) + Seasonal(7) + ARMA(), **noise).smooth(z.to_numpy())
    dated = KF(Trend(slope=False) + Seasonal("7D") + ARMA(), **noise).smooth(z.dropna())
    assert_allclose(dated.mean, rows.mean[z.notna()], atol=1e-9)


def test_a_variance_of_zero_stays_zero(co2):
    kf = KF(Trend() + Seasonal(12, 2), Q={"level": 0.0, "slope": 1.0, "seasonal": 0.0})
    learned = ek.MaximumLikelihood(kf).fit(co2[:100]).Q_.diagonal()
    assert learned[0] == learned[2] == 0 < learned[1] < 0.1


@pytest.mark.parametrize(
    ("model", "Q", "message"),
    [
        (Trend(), {"level": 1.0}, "needs each of 'level', 'slope'"),
        (Trend(), [1.0, 1.0, 1.0], "a variance for each of 'level', 'slope'"),
        (ek.models.RandomWalk(), {"x0": 1.0}, "only for time-series parts"),
        (Seasonal(4, 3), 1.0, "has 2 harmonics"),
        (Seasonal("7D"), 1.0, "needs dates"),
        (ARMA() + ARMA(), 1.0, "Give each a name="),
        (ARMA(params={"ar": [1.0]}), 1.0, "'arma' does not die away"),
        (Regression(), 1.0, "needs inputs"),
    ],
)
def test_mistakes_are_named(model, Q, message):
    with pytest.raises(ValueError, match=message):
        KF(model, Q=Q, R=1.0).filter(np.arange(9.0))
