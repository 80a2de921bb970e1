import itertools
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from support.dense import assert_close, dense_system

import estimkit as ek
from estimkit.plotting import ConvergenceDisplay, EstimatesDisplay, RMSEDisplay, RobustnessDisplay

DENSE = dense_system()
KF = ek.KalmanFilter(DENSE.model, **DENSE.noise)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, estimkit; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_band_is_the_chosen_series_interval():
    X, y = [DENSE.Z[:5], DENSE.Z], [DENSE.states[:5, :1], DENSE.states[:, :1]]
    display = EstimatesDisplay.from_estimator(
        KF, X, y, smooth=True, series=1, states=["x2", 0], level=0.9
    )
    smoothed = KF.smooth(DENSE.Z)
    assert_close(display.lines_[0].get_ydata(), smoothed.mean[:, 2])
    corners = display.bands_[0].get_paths()[0].vertices
    edges = np.unique(corners[corners[:, 0] == 7, 1])
    assert_close(
        edges, smoothed.mean[7, 2] + np.array([-1.644854, 1.644854]) * smoothed.std[7, 2], 1e-6
    )
    assert [len(ax.lines) for ax in display.axes_] == [1, 2]
    assert_close(display.axes_[1].lines[1].get_ydata(), DENSE.states[:, 0])


def test_dates_are_kept_and_a_wide_prior_does_not_set_the_limits():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"x": np.arange(30.0)}, pd.date_range("2020-01-01", periods=30, freq="s"))
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=0.01, R=1.0)
    display = EstimatesDisplay.from_estimator(kf, frame)
    assert (display.lines_[0].get_xdata() == frame.index.to_numpy()).all()
    display.figure_.canvas.draw()
    assert 1.3 < display.axes_[1].get_ylim()[1] < 5 < display.std[0, 1]


def test_rmse_displays_share_axes_and_the_bound_is_the_true_filters():
    y, X = KF.sample(15, n_series=20, random_state=0)
    wrong = ek.KalmanFilter(DENSE.model, Q=9.0, R=DENSE.R)
    first = RMSEDisplay.from_estimator(wrong, X, y, bound=KF)
    second = RMSEDisplay.from_estimator(KF, X, y, ax=first.axes_, name="true")
    assert second.figure_ is first.figure_ and len(first.axes_[0].lines) == 3
    assert_close(first.bound_lines_[1].get_ydata(), KF.filter(X[0]).std[:, 1])
    assert_close(second.lines_[1].get_ydata(), np.sqrt(np.mean((KF.predict(X) - y) ** 2, 0))[:, 1])


def test_convergence_draws_what_the_history_has():
    data = ek.datasets.make_spring(random_state=0)
    tuned = ek.RRR(ek.ExtendedKalmanFilter(data.model, x0=data.x0)).fit(data.measurements)
    lines = ConvergenceDisplay.from_estimator(tuned).lines_
    assert list(lines) == ["log_likelihood", "Q", "R", "params", "params_std", "costs", "J4", "J5"]
    assert_close(lines["R"][1].get_ydata(), tuned.history_["R"][:, 1, 1])
    assert [line.get_ydata()[-1] for line in lines["params"]] == list(tuned.params_.values())


def test_the_robustness_curves_cross_at_the_mark():
    search = ek.QCompSearch(KF).fit(DENSE.Z)
    J1, J2, mark = RobustnessDisplay.from_estimator(search).ax_.lines
    for line in (J1, J2):
        assert_close(np.interp(mark.get_xdata()[0], *line.get_data()), search.J1_, 1e-5)
    assert list(ConvergenceDisplay.from_estimator(search, show=["Q", "score"]).lines_) == [
        "Q",
        "score",
    ]


def test_bad_arguments_are_named():
    estimates = KF.filter(DENSE.Z)
    for name, value in {"states": ["speed"], "level": 95, "series": 1, "ax": plt.gca()}.items():
        with pytest.raises(ValueError, match=f"^{name}"):
            EstimatesDisplay.from_estimates(estimates, **{name: value})
    with pytest.raises(NotFittedError):
        RobustnessDisplay.from_estimator(ek.QCompSearch())
    with pytest.raises(ValueError, match="no history_"):
        ConvergenceDisplay.from_estimator(ek.KalmanFilter().fit(DENSE.Z))


def offsets(axes, label):
    return np.vstack([each.get_offsets() for each in axes.collections if each.get_label() == label])


@pytest.mark.parametrize("bank", [False, True])
def test_readings_go_with_the_state_that_they_measure(bank):
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(2), Q=0.1, R=1.0)
    Z = kf.sample(30, random_state=0).measurements
    display = EstimatesDisplay.from_estimator(ek.IMM([kf, kf], 0.9) if bank else kf, Z)
    assert [ax.get_ylabel() for ax in display.axes_] == ["x", "y", "vx", "vy"]
    assert_close(offsets(display.axes_[1], "measured"), np.c_[np.arange(30), Z[:, 1]])
    assert len(display.readings_) == 2


def test_other_channels_get_panels_with_their_signal():
    display = EstimatesDisplay.from_estimator(KF, DENSE.Z, smooth=True)
    assert [ax.get_ylabel() for ax in display.axes_] == ["x0", "x1", "x2", "z0", "z1"]
    assert_close(display.lines_[4].get_ydata(), KF.smooth(DENSE.Z).mean @ DENSE.H[1])
    assert_close(offsets(display.axes_[4], "measured")[:, 1], DENSE.Z[:, 1])
    again = EstimatesDisplay.from_estimator(KF, DENSE.Z, ax=display.axes_)
    assert again.lines_[4].axes is display.axes_[4] and not again.readings_


@pytest.mark.parametrize("name", ["Spend ($) # per unit ($)", "US$ per CA$"])
def test_outliers_dates_and_dollars(name):
    pd = pytest.importorskip("pandas")
    z = np.sin(np.arange(300) / 20)
    z[[100, 200]] = 1.9, -9999.0
    series = pd.Series(z, pd.date_range("2020", periods=300), name=name)
    kf = ek.KalmanFilter(ek.models.RandomWalk(dt="1D"), Q=0.01, R=0.01, outliers="gate")
    (ax,) = EstimatesDisplay.from_estimator(kf, series, name=name).axes_
    (fan,) = ek.plotting.ForecastDisplay.from_estimator(kf, series, 60).axes_
    assert offsets(ax, "outlier")[:, 1].tolist() == [1.9]
    assert len(offsets(ax, "outlier, off the scale")) == 1 and ax.get_ylim()[0] > -3
    for axes in (ax, fan):
        axes.figure.canvas.draw()
        assert axes.get_ylabel() == name and not axes.yaxis.label.get_parse_math()
        boxes = [each.get_window_extent() for each in axes.get_xticklabels()]
        assert len(boxes) > 2 and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_an_ellipse_is_a_contour_of_the_covariance():
    estimates = KF.smooth(DENSE.Z)
    display = ek.plotting.TrackDisplay.from_estimates(estimates, states=["x2", "x0"], level=0.9)
    edge = display.ellipses_[-1].get_patch_transform().transform([[1, 0], [0.6, 0.8], [0, -1]])
    errors, cov = edge - estimates.mean[-1, [2, 0]], estimates.cov[-1][np.ix_([2, 0], [2, 0])]
    assert_close((errors @ np.linalg.inv(cov) * errors).sum(axis=1), [stats.chi2.ppf(0.9, 2)] * 3)


def test_the_fan_is_the_prediction_interval():
    display = ek.plotting.ForecastDisplay.from_estimator(KF, DENSE.Z, 3, levels=[0.5, 0.9])
    corners = display.bands_[1][1].get_paths()[0].vertices
    expected = np.array(KF.forecast(DENSE.Z, 3).measurement_interval(0.9))[:, 2, 1]
    assert_close(np.unique(corners[corners[:, 0] == len(DENSE.Z) + 2, 1]), expected)


def test_reprs_show_small_numbers_and_no_addresses():
    model = ek.Model(lambda x: x, dense_system, 1)
    assert repr(model) == "Model(f=<lambda>, h=dense_system, states=1)"
    tuned = ek.MaximumLikelihood(
        ek.KalmanFilter(Q=3.9e-6, R=lambda t: 1.0), learn="R", R_structure="scale"
    )
    for each in (tuned.fit(DENSE.Z[:, 0]), tuned.best_estimator_):
        shown = each._repr_mimebundle_()
        assert "[[3.9e-06]]" in shown["text/html"] and " at 0x" not in "".join(shown.values())
