import pickle
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek


def noise_only(R=1.0, n=1, **options):
    """A filter that is sure of a state of zero, so that its innovations are the data."""
    return ek.KalmanFilter(Q=0.0, R=R, x0=np.zeros(n), P0=0.0, **options)


def white(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def failed(report):
    return {(check.kind, check.subject) for check in report.failures}


def find(report, kind, subject=None):
    return next(c for c in report.checks if (c.kind, c.subject) == (kind, subject))


@pytest.fixture(scope="module")
def dense():
    return dense_system(steps=400)


def test_figures_match_their_definitions_with_missing_components(dense):
    Z, y = dense.Z.copy(), dense.states.copy()
    Z[::3, 0] = Z[::7, 1] = y[::4, 1] = y[10] = np.nan
    kf = ek.KalmanFilter(dense.model, **dense.noise)
    report, run = ek.diagnose(kf, Z, y), kf.filter(Z)

    def squares(errors, covariances):
        return np.array(
            [
                e[k] @ np.linalg.solve(C[np.ix_(k, k)], e[k]) if k.any() else np.nan
                for e, C, k in zip(errors, covariances, ~np.isnan(errors), strict=True)
            ]
        )

    scores = run.innovation / np.sqrt(run.innovation_cov.diagonal(axis1=1, axis2=2))
    assert_close(report.normalized_innovation, scores)
    assert_close(report.nis, squares(run.innovation, run.innovation_cov))
    assert_close(report.nees, squares(run.mean - y, run.cov))
    assert_close(report.mean_nis, np.nanmean(report.nis))
    assert_close(report.mean_nees, np.nanmean(report.nees))
    assert_close([*report.state_nees.values()], np.nanmean(((run.mean - y) / run.std) ** 2, axis=0))
    for j, column in enumerate(scores.T):
        e, name = column[~np.isnan(column)], f"z{j}"
        assert report.n_observed[j] == len(e)
        assert_close(report.variance[j], np.mean(e**2))
        assert_close(report.bias[j], e.mean())
        assert_close(report.kurtosis[j], stats.kurtosis(e, fisher=False))
        assert_close(report.autocorrelation[j], acf(e, adjusted=True, nlags=10)[1:])
        band = stats.chi2.interval(1 - 0.05 / len(report.checks), len(e))
        assert_close(find(report, "variance", name)[3:5], np.array(band) / len(e))
        tails = stats.kurtosistest(e, alternative="greater").pvalue
        assert find(report, "tails", name).p_value == pytest.approx(tails, abs=0.01)
        ljung_box = acorr_ljungbox(e, [10]).lb_stat.iloc[0]
        assert find(report, "whiteness", name).value == pytest.approx(ljung_box, rel=0.25)


@pytest.mark.parametrize("kind", [ek.KalmanFilter, ek.UnscentedKalmanFilter])
def test_nees_band_has_the_variance_of_the_batch_errors(kind):
    d = dense_system(seed=3, steps=12)
    F = d.F + 0.1 * white(12, 3, 3)
    Z, y = d.Z.copy(), d.states.copy()
    Z[4, 0] = Z[7] = y[5, 1] = np.nan
    report = ek.diagnose(kind(ek.LinearModel(F, d.H), **d.noise), Z, y)
    assert not report.discounted.any()

    # The error at row t is unrelated to all the data so far, so its covariance with the error at
    # an earlier row s is that of the two states given the data up to t.
    C = np.zeros((12, 3, 12, 3))
    for t in range(12):
        cov = batch_posterior(F[: t + 1], d.H, d.Q, d.R, d.x0, d.P0, Z[: t + 1])[1]
        C[t, :, : t + 1] = cov[t + 1, :, 1:]
        C[: t + 1, :, t] = cov[1:, :, t + 1]
    for subject, states in (("x1", [1]), (None, [0, 1, 2])):
        known = np.flatnonzero(~np.isnan(y) & np.isin(range(3), states))
        joint = C.reshape(36, 36)[np.ix_(known, known)]
        ratio = np.linalg.solve(joint * (known[:, None] // 3 == known // 3), joint)
        dof = len(known) ** 2 / np.trace(ratio @ ratio)
        band = np.array(stats.chi2.interval(1 - 0.05 / 18, dof)) / dof
        assert_close(find(report, "nees", subject)[3:5], band * len(known) / len({*known // 3}))


def test_p_values_are_uniform_and_agree_with_the_bands():
    reports = [ek.diagnose(noise_only(), z, alpha=0.7) for z in white(150, 200, 1)]
    for kind in ("variance", "bias", "whiteness", "drift", "tails"):
        checks = [find(report, kind, "z0") for report in reports]
        assert stats.kstest([check.p_value for check in checks], "uniform").pvalue > 0.001
        assert all(check.passed == (check.p_value >= 0.1) for check in checks)


def test_errors_that_never_fade_raise_few_false_alarms():
    """With Q = 0, a hundred rows hold about two independent errors."""
    kf = ek.KalmanFilter(Q=0.0, R=1.0, x0=[0.0], P0=1.0)
    runs = zip(*kf.sample(100, n_series=100, random_state=0), strict=True)
    assert sum(not ek.diagnose(kf, Z, y).ok for y, Z in runs) <= 10


@pytest.mark.parametrize(
    ("Z", "kinds", "words"),
    [
        (1.5 * white(500), {"variance", "drift", "nis"}, "error bars are too small"),
        (0.6 * white(500), {"variance", "nis"}, "error bars are too large"),
        (0.3 + 0.95 * white(500), {"bias"}, "biased"),
        (signal.lfilter([0.87], [1, -0.5], white(500)), {"whiteness", "drift"}, "too small"),
        (signal.lfilter([0.87], [1, 0.5], white(500)), {"whiteness"}, "follows the noise"),
        (white(500) * np.tile([0.3, 1.38], 250), {"tails"}, "heavy tails"),
    ],
)
def test_each_fault_is_named(Z, kinds, words):
    report = ek.diagnose(noise_only(), Z)
    assert {kind for kind, _ in failed(report)} - {"outliers"} == kinds
    assert words in report.advice[0]
    assert report.overconfident == ("too small" in words)
    assert not report.ok


def test_slow_noise_is_overconfidence_though_each_innovation_is_small():
    kf = ek.KalmanFilter(Q=0.001, R=1.0, x0=[0.0], P0=0.03)
    y, Z = clone(kf).set_params(R=0.0).sample(3000, random_state=0)
    Z = Z + signal.lfilter([0.35], [1, -0.9], white(3000, seed=1))[:, None]
    report = ek.diagnose(kf, Z)
    assert report.variance[0] < 0.8
    assert report.overconfident
    assert "too large" not in " ".join(report.advice)
    assert ek.diagnose(kf, Z, y).mean_nees > 3


def test_a_noise_that_two_sensors_share():
    R = np.array([[1.0, 0.6], [0.6, 1.0]])
    Z = white(500, 2) @ np.linalg.cholesky(R).T
    assert ek.diagnose(noise_only(R, 2), Z).ok
    report = ek.diagnose(noise_only(1.0, 2), Z)
    assert failed(report) == {("coupling", None)}
    assert "z0 and z1" in report.advice[0]


def test_only_the_truth_shows_the_bias_of_a_lone_sensor():
    kf = ek.KalmanFilter(Q=0.1, R=1.0)
    y, Z = kf.sample(500, random_state=0)
    assert ek.diagnose(kf, Z + 1).ok
    report = ek.diagnose(kf, Z + 1, y)
    assert failed(report) == {("nees", "x0"), ("nees", None)}
    assert "innovations cannot show" in report.advice[0]


def test_outlier_rows_are_in_the_callers_terms():
    Z = white(2, 100, 1)
    Z[1, 30] = 9.0
    assert ek.diagnose(noise_only(), Z[1]).outlier_rows.tolist() == [30]
    assert ek.diagnose(noise_only(), Z).outlier_rows.tolist() == [[1, 30]]
    frame = pd.DataFrame({"run": ["a", "b"] * 100, "z": Z.T.ravel()})
    report = ek.diagnose(noise_only(series="run"), frame)
    assert report.outlier_rows.tolist() == [61]
    assert report.normalized_innovation[61, 0] == 9.0
    assert "row 61 (series 'b')" in report.advice[-1]
    assert "too small" not in " ".join(report.advice)


def test_a_filter_too_sure_of_every_row_has_no_outliers():
    assert not len(ek.diagnose(noise_only(), 10 * white(500)).outlier_rows)


def test_outliers_that_the_filter_gates_are_listed_but_no_fault():
    kf = ek.KalmanFilter(Q=0.1, R=1.0, x0=[0.0], P0=1.0)
    y, Z = kf.sample(500, random_state=0)
    Z[[50, 300]] += 30
    assert not ek.diagnose(kf, Z, y).ok
    report = ek.diagnose(kf.set_params(outliers="gate"), Z, y)
    assert report.ok
    assert report.outlier_rows.tolist() == [50, 300]


@pytest.mark.parametrize("start", [{}, {"P0": "diffuse"}, {"x0": [0, 0], "P0": 1e6}])
def test_many_short_series_under_a_wide_prior(start):
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=0.1, R=1.0, x0=[3.0, 1.0], P0=4.0)
    y, Z = kf.sample(6, n_series=300, random_state=0)
    report = ek.diagnose(kf.set_params(**{"x0": None, "P0": None, **start}), Z, y)
    assert (report.discounted == [True, True, False, False, False, False]).all()
    assert report.ok


def test_lags_do_not_reach_across_series():
    pairs = np.repeat(white(200), 2)[1:-1].reshape(-1, 2, 1)  # each starts as the last one ended
    assert abs(ek.diagnose(noise_only(), list(pairs)).autocorrelation[0, 0]) < 0.2
    assert ek.diagnose(noise_only(), pairs.ravel()).autocorrelation[0, 0] > 0.4


def test_units_do_not_matter(dense):
    unit = np.array([1e-7, 1e6])
    scaled = ek.KalmanFilter(ek.LinearModel(dense.F, dense.H * unit[:, None]), **dense.noise)
    scaled.set_params(R=dense.R * np.outer(unit, unit))
    a = ek.diagnose(ek.KalmanFilter(dense.model, **dense.noise), dense.Z, dense.states)
    b = ek.diagnose(scaled, dense.Z * unit, dense.states)
    assert_close([c[2:] for c in b.checks], [c[2:] for c in a.checks], 1e-7)


def test_angles_inputs_and_time_stamps():
    model = ek.Model(
        lambda x, u, dt: x + u * dt, lambda x: x, 1, angle_states=[0], angle_measurements=[0]
    )
    ekf = ek.ExtendedKalmanFilter(model, Q=0.01, R=0.01, x0=[3.0], P0=0.01)
    u, t = 1 + white(300, 1), np.cumsum(np.random.default_rng(1).choice([0, 0.3, 1], 300))
    y, Z = ekf.sample(300, u=u, t=t, random_state=0)
    assert ek.diagnose(ekf, Z, y + 2 * np.pi, u=u, t=t).ok
    assert not ek.diagnose(ekf, Z, y, u=0 * u, t=t).ok


def test_a_channel_that_never_reports_and_a_state_that_is_certain():
    Z = np.column_stack([white(100), np.full(100, np.nan)])
    report = ek.diagnose(noise_only(n=2), Z, np.ones((100, 2)))
    assert np.isnan(report.variance[1])
    assert report.mean_nees == np.inf
    assert report.overconfident
    assert "too few measurements of z1" in report.advice[-1]


def test_a_mixture_is_not_blamed_for_its_tails():
    rng = np.random.default_rng(0)
    Z = white(2000, seed=1) * rng.choice([1.0, 10.0], 2000, p=[0.95, 0.05])
    imm = ek.IMM([noise_only(1.0), noise_only(100.0)], transition=[[0.95, 0.05]] * 2)
    assert ek.diagnose(imm, Z).ok
    assert ek.diagnose(imm, 2 * Z).overconfident
    assert ("tails", "z0") in failed(ek.diagnose(noise_only(Z.var()), Z))


def test_a_filter_without_a_gain_is_checked_against_the_truth():
    kf = ek.KalmanFilter(Q=0.01, R=1.0, x0=[0.0], P0=0.1)
    bank = ek.MMAE([kf, clone(kf)])
    y, Z = kf.sample(1000, n_series=2, random_state=0)
    measured, derived = (find(ek.diagnose(each, Z, y), "nees") for each in (bank, kf))
    assert measured.value == pytest.approx(derived.value)
    assert 1 < (measured.high - 1) / (derived.high - 1) < 2
    assert ek.diagnose(bank, Z, y + white(*y.shape)).overconfident


@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.RRR])
def test_parameters_that_the_data_cannot_separate(tuner):
    def f(x, u, a, gains):
        return a * x + (gains[0] + gains[1]) * u

    model = ek.Model(f, lambda x: x, 1, params={"a": 0.8, "gains": [1.0, 0.5]})
    ekf, u = ek.ExtendedKalmanFilter(model, Q=0.1, R=0.1, x0=[0.0], P0=0.1), white(300, 1, seed=1)
    Z = ekf.sample(300, u=u, random_state=0).measurements
    report = ek.diagnose(tuner(ekf, learn=["params"]).fit(Z, u=u), Z, u=u)
    assert report.inseparable == (("gains[0]", "gains[1]"),)
    assert report.consistent
    assert not report.ok
    assert ek.diagnose(tuner(ekf, learn=["a"]).fit(Z, u=u), Z, u=u).ok


def test_a_parameter_without_effect_inside_a_pipeline():
    model = ek.Model(lambda x, a, b: a * x + 0 * b, lambda x: x, 1, params={"a": 0.8, "b": 1.0})
    ekf = ek.ExtendedKalmanFilter(model, Q=1.0, R=1.0, x0=[0.0], P0=1.0)
    Z = ekf.sample(300, random_state=0).measurements
    steps = FunctionTransformer(np.log), ek.MaximumLikelihood(ekf, learn=["params"])
    report = ek.diagnose(make_pipeline(*steps).fit(np.exp(Z)), np.exp(Z))
    assert report.consistent
    assert report.inseparable == (("b",),)


def test_column_names_stay_text():
    name = "<img src=x onerror=alert(1)> $\\frac$ & \x1b[2J"
    report = ek.diagnose(noise_only(), pd.DataFrame({name: 3 * white(100)}), white(100))
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.handle_data = text.append
    parser.feed(report._repr_html_())
    assert "img" not in tags
    assert "".join(text).count("<img src=x onerror=alert(1)> $\\frac$ &") >= 3
    assert report.channel_names == (name,)
    assert "\x1b" not in str(report)
    figure = report.plot()
    figure.canvas.draw()
    plt.close(figure)


def test_plot_shows_the_worst_of_many_channels():
    Z = white(100, 8)
    Z[:, 7] *= 3
    report = pickle.loads(pickle.dumps(ek.diagnose(noise_only(n=8), Z)))
    for channels, count in ((None, 6), ("z7", 1)):
        figure = report.plot(channels)
        assert len(figure.axes) == 3 * count + 1
        assert figure.axes[-4].get_ylabel() == "z7"
        assert_close(figure.axes[-4].lines[0].get_ydata(), Z[:, 7])
        plt.close(figure)
    with pytest.raises(ValueError, match="channels has 'range'"):
        report.plot("range")


def test_matplotlib_waits_for_the_first_plot():
    script = "import sys, estimkit; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((ek.models.RandomWalk(), [1.0]), {}, ValueError, "estimator must be a filter"),
        ((ek.RRR(), [1.0]), {}, NotFittedError, "not fitted"),
        ((noise_only(), [1.0]), {"alpha": 5}, ValueError, "alpha must be"),
        ((noise_only(), [np.nan] * 3), {}, ValueError, "no measurement to check"),
        ((ek.KalmanFilter(Q=1, R=1), [1.0]), {}, ValueError, "no measurement to check"),
        ((noise_only(), [1.0, 2.0], [1.0]), {}, ValueError, "y has 1 rows"),
        ((noise_only(), [1.0, 2.0], [0.0, 0.0]), {}, ValueError, "no true state to check"),
    ],
)
def test_bad_input(arguments, options, error, message):
    with pytest.raises(error, match=message):
        ek.diagnose(*arguments, **options)


def test_a_filter_that_lags_does_not_blame_the_sensor():
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=0.1, R=4.0, x0=[0, 0], P0=1.0)
    logs = kf.sample(500, n_series=40, random_state=0).measurements
    slow = ek.KalmanFilter(kf.model, Q=0.001, R=4.0)
    assert sum("Calibrate" in " ".join(ek.diagnose(slow, Z).advice) for Z in logs) <= 2


def test_advice_is_code_that_mends_the_fault():
    X = ek.KalmanFilter(Q=1.0, R=1.0, x0=[0.0]).sample(1000, random_state=0).measurements
    names = {"ek": ek, "X": X, "kf": ek.KalmanFilter(Q=0.01, R=1.0)}
    report = ek.diagnose(names["kf"], X)
    assert report.overconfident
    exec(report.advice[0].partition("\n")[2], names)
    assert ek.diagnose(names["kf"], X).overconfidence == pytest.approx(1, abs=0.2)


def test_sensors_that_are_all_off_for_long_blame_the_estimate():
    """Each channel sees the same error of the state, which has unit variance and lasts."""
    error = signal.lfilter([0.14], [1, -0.99], white(2500, seed=1))[:, None]
    noise, kf = white(2500, 2) * [1, 2], noise_only([1.0, 4.0], 2)
    assert ek.diagnose(kf, noise + error).overconfidence > 5
    assert ek.diagnose(kf, noise + error * [1, 0]).overconfidence < 1.5
