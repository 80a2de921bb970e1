"""Fitting a trend and a season to the Mauna Loa CO2 record, beside statsmodels.

Run it as `python tests/benchmarks/time_series.py`. Each side builds its model and fits it from its
own default start. They must reach the same likelihood and forecast before they are timed.
"""

import warnings

import numpy as np
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents
from timing import HEADER, OURS, Race

import estimkit as ek
from estimkit.models import Seasonal, Trend


def race(title, ppm, period, harmonics):
    def ours():
        kf = ek.KalmanFilter(Trend() + Seasonal(period, harmonics), P0="diffuse")
        return ek.MaximumLikelihood(kf).fit(ppm)

    def theirs():
        season = [{"period": period, "harmonics": harmonics}]
        model = UnobservedComponents(ppm, "lltrend", freq_seasonal=season, use_exact_diffuse=True)
        return model.fit(disp=False, maxiter=500)

    def check(tuned, other, tolerance):
        if hasattr(other, "llf"):
            np.testing.assert_allclose(tuned.log_likelihood_, other.llf, atol=0.01)
            ahead = tuned.forecast(ppm, 24).measurement_mean[:, 0]
            np.testing.assert_allclose(ahead, other.forecast(24), atol=0.01)

    return Race(title, {OURS: ours, "statsmodels": theirs}, {"statsmodels": 10}, check)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="statsmodels")
    monthly = co2.load().data["co2"].resample("MS").mean()
    print(HEADER, *race("CO₂, 526 months, 8 states", monthly, 12, 3).run().lines(), sep="\n")
