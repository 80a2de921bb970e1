"""FilterPyBaseline and cross_check: every filter that filterpy has agrees with it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support.dense import assert_close, batch_posterior, dense_system, random_covariance

import estimkit as ek
from estimkit.baseline._row_model import RowModel

N = 20
S = dense_system(steps=N)
RNG = np.random.default_rng(1)
Z = S.Z.copy()
Z[3, 0] = Z[8, 1] = Z[11] = np.nan
U, B = RNG.normal(size=(N, 2)), RNG.normal(size=(3, 2))
T = np.cumsum(RNG.uniform(0.2, 1.5, N))
T[6] = T[5]
F, H = (M + 0.1 * RNG.normal(size=(N, *M.shape)) for M in (S.F, S.H))
Q, R = (np.array([random_covariance(RNG, n) for _ in range(N)]) for n in (3, 2))
VARYING = {**S.noise, "model": ek.LinearModel(F, H, B), "Q": Q, "R": R}


def field(x, u, t):
    return S.F @ np.sin(x) - 0.3 * x + B @ u * np.cos(t)


CURVED = {
    **S.noise,
    "model": ek.Model(
        field,
        lambda x: S.H @ (x + 0.2 * np.cos(x)),
        3,
        continuous=True,
        hold="linear",
        noise=lambda Q, x, dt: Q * dt * (1 + 0.1 * np.sin(x[0])),
    ),
    "R": lambda x: S.R * (1 + 0.05 * x[1] ** 2),
}
FILTERS = [
    (ek.KalmanFilter, {}, "KalmanFilter"),
    (ek.KalmanFilter, {"fading": 1.05}, "KalmanFilter"),
    (ek.KalmanFilter, {"square_root": True}, "SquareRootKalmanFilter"),
    (ek.ExtendedKalmanFilter, {}, "ExtendedKalmanFilter"),
    (ek.ExtendedKalmanFilter, {"fading": 1.05, "square_root": True}, "KalmanFilter"),
    (ek.ExtendedKalmanFilter, {"square_root": True}, "SquareRootKalmanFilter"),
    (ek.UnscentedKalmanFilter, {}, "UnscentedKalmanFilter"),
    (ek.UnscentedKalmanFilter, {"alpha": 0.3, "beta": 1.0, "kappa": 1.0}, "UnscentedKalmanFilter"),
    (ek.UnscentedKalmanFilter, {"square_root": True}, "UnscentedKalmanFilter"),
    (ek.CubatureKalmanFilter, {}, "CubatureKalmanFilter"),
    (ek.InformationFilter, {}, "InformationFilter"),
    (ek.HInfinityFilter, {"gamma": 8.0, "error_weights": [1, 0.5, 0.1]}, "HInfinityFilter"),
]


def assert_agrees(estimator, X, name=None, **data):
    report = ek.cross_check(estimator, X, **data)
    assert report.largest < 1e-9
    assert report.filterpy_class == (name or report.filterpy_class)
    baseline = ek.FilterPyBaseline(estimator)
    assert baseline.score(X, **data) == pytest.approx(estimator.score(X, **data), rel=1e-9)
    return report


@pytest.mark.parametrize(("kind", "options", "name"), FILTERS)
def test_time_varying_linear_model_with_inputs_and_gaps(kind, options, name):
    estimator = kind(**VARYING, **options)
    report = assert_agrees(estimator, Z, name, u=U)
    assert (report.smoothed_cov is None) == (kind is ek.HInfinityFilter)
    ours, theirs = estimator.filter(Z, u=U), ek.FilterPyBaseline(estimator).filter(Z, u=U)
    for output in ("predicted_mean", "predicted_cov", "innovation", "gain", "std"):
        assert_close(getattr(theirs, output), getattr(ours, output))
    assert_close(theirs.innovation_cov[:3], ours.innovation_cov[:3])


@pytest.mark.parametrize(("kind", "options", "name"), FILTERS[3:])
def test_nonlinear_model_on_irregular_stamps(kind, options, name):
    assert_agrees(kind(**CURVED, **options), Z, name, u=U, t=T)


def test_the_baseline_itself_is_the_batch_posterior():
    result = ek.FilterPyBaseline(ek.KalmanFilter(**VARYING)).smooth(Z, u=U)
    mean, cov, log_likelihood = batch_posterior(F, H, Q, R, S.x0, S.P0, Z, U @ B.T)
    assert_close(result.mean, mean[1:])
    assert_close(result.cov, np.einsum("kikj->kij", cov)[1:])
    assert result.log_likelihood == pytest.approx(log_likelihood, rel=1e-9)


@pytest.mark.parametrize("lag", [0, 1, 4, 50])
def test_fixed_lag(lag):
    ukf = ek.UnscentedKalmanFilter(**CURVED)
    data = {"X": [Z[:12], Z[12:]], "u": [U[:12], U[12:]], "t": [T[:12], T[12:]], "lag": lag}
    ours, theirs = ukf.smooth(**data), ek.FilterPyBaseline(ukf).smooth(**data)
    assert_close(np.vstack(theirs.mean), np.vstack(ours.mean))
    assert_close(np.vstack(theirs.cov), np.vstack(ours.cov))


@pytest.mark.parametrize(("kind", "options", "name"), FILTERS[3:])
def test_angles(kind, options, name):
    model = ek.Model(
        lambda x: [x[0] + x[1], 0.98 * x[1], 0.9 * x[2] + 0.1 * np.sin(x[0])],
        lambda x: [x[2], np.arctan2(np.sin(x[0]), np.cos(x[0]))],
        3,
        angle_states=[0],
        angle_measurements=[1],
    )
    X = 0.05 * Z + np.outer(np.angle(np.exp(1j * (np.pi + 0.7 * np.arange(N)))), [0, 1])
    estimator = kind(model, Q=0.01 * S.Q, R=0.01 * S.R, x0=[2.4, 0.7, 0], P0=0.05, **options)
    assert_agrees(estimator, X)


@pytest.mark.parametrize("gain", [None, 0.2 * np.linalg.pinv(S.H)])
def test_steady_state(gain):
    assert_agrees(ek.SteadyStateKalmanFilter(S.model, **S.noise, gain=gain), Z)


@pytest.mark.parametrize("kind", [ek.KalmanFilter, ek.UnscentedKalmanFilter])
def test_series_that_start_from_their_data_or_continue_a_fit(kind):
    X = np.stack([S.Z, 5 - Z])
    estimator = kind(ek.models.ConstantVelocity(dt=0.5), P0=30.0).fit(X[:, :10])
    assert_agrees(estimator, X[:, 10:])
    assert_agrees(estimator.set_params(start="fitted"), X[:, 10:])


def test_singular_noise_in_square_root_form():
    model = ek.models.ConstantVelocity(noise="piecewise")
    assert_agrees(ek.KalmanFilter(model, Q=1.0, R=1.0, P0=4.0, square_root=True), Z)


def members(base):
    kinds = (ek.ExtendedKalmanFilter, ek.UnscentedKalmanFilter, ek.CubatureKalmanFilter)
    return [k(**{**base, "Q": q * base["Q"]}) for k, q in zip(kinds, (0.3, 1, 3), strict=True)]


TRANSITION = [[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]]


@pytest.mark.parametrize(("base", "t"), [(VARYING, None), (CURVED, T)])
def test_banks(base, t):
    for bank, name in [
        (ek.IMM(members(base), TRANSITION, prior=[1, 2, 3]), "IMMEstimator"),
        (ek.MMAE(members(base), prior=[1, 2, 3]), "MMAEFilterBank"),
    ]:
        assert_agrees(bank, Z, name, u=U, t=t)
        theirs = ek.FilterPyBaseline(bank).filter(Z, u=U, t=t)
        assert_close(theirs.probabilities, bank.filter(Z, u=U, t=t).probabilities)


def test_a_bank_continues_a_fit():
    imm = ek.IMM(members({"model": S.model, **S.noise}), TRANSITION, start="fitted")
    assert_agrees(imm.fit(Z[:10]), Z[10:])


def test_ensemble_agrees_to_sampling_error_and_leaves_the_global_generator_alone():
    enkf = ek.EnsembleKalmanFilter(S.model, **S.noise, n_members=600, random_state=0)
    before = np.random.get_state()[1:3]  # noqa: NPY002
    report = ek.cross_check(enkf, Z[:5])
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002
    # Each covariance has a relative standard error of sqrt(2 / 600).
    assert 1e-3 < report.largest < 4 * np.sqrt(2 * 2 / 600)
    assert report.smoothed_mean is None and "sampling errors" in str(report)
    small = ek.FilterPyBaseline(enkf.set_params(n_members=20, start="fitted")).fit(Z)
    assert np.array_equal(small.predict(Z), small.predict(Z))


def test_a_difference_is_reported_whatever_the_units(monkeypatch):
    true_R = RowModel.R
    monkeypatch.setattr(RowModel, "R", lambda self, x: 1.001 * true_R(self, x))
    reports = []
    for unit in (1.0, 1e-8):
        kf = ek.KalmanFilter(Q=unit**2, R=unit**2, x0=[0.0], P0=unit**2)
        reports.append(ek.cross_check(kf, unit * Z[:, 0]))
    assert 1e-4 < reports[0].cov < 1e-3 and 1e-5 < reports[0].smoothed_mean < 1e-3
    assert reports[1].largest == pytest.approx(reports[0].largest)
    assert reports[1].mean == pytest.approx(reports[0].mean)


def test_a_fitted_tuner_is_checked_as_tuned():
    tuner = ek.MaximumLikelihood(ek.KalmanFilter(P0=10.0))
    with pytest.raises(NotFittedError):
        ek.cross_check(tuner, Z[:, 0])
    assert_agrees(tuner.fit(Z[:, 0]), Z[:, 0])
    assert_close(ek.FilterPyBaseline(tuner).fit_transform(Z[:, 0]), tuner.predict(Z[:, 0]))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ek.GaussHermiteKalmanFilter(), "filterpy has no GaussHermiteKalmanFilter"),
        (ek.ParticleFilter(n_particles=50), "filterpy has no ParticleFilter"),
        (ek.KalmanFilter(outliers="gate"), "filterpy has no outliers='gate'"),
        (ek.KalmanFilter(iterations=2), "filterpy has no iterations=2"),
        (ek.KalmanFilter(risk_fraction=0.1), "filterpy has no risk_fraction"),
        (ek.KalmanFilter(P0="diffuse"), "diffuse"),
        (ek.UnscentedKalmanFilter(fading=1.1), "fading memory"),
        (ek.EnsembleKalmanFilter(inflation=1.1), "inflation"),
        (ek.MMAE([ek.KalmanFilter()] * 2, floor=0.1), "floor"),
        (
            ek.MMAE([ek.KalmanFilter(), ek.KalmanFilter(ek.models.ConstantVelocity())]),
            "same states",
        ),
        (StandardScaler(), "estimator must be one of estimkit's"),
    ],
)
def test_what_filterpy_lacks_is_refused(estimator, message):
    baseline = ek.FilterPyBaseline(estimator)
    with pytest.raises(ValueError, match=message):
        baseline.fit(Z)
    assert not hasattr(baseline, "estimator_")


def test_filterpys_own_failure_gives_the_row():
    ukf = ek.UnscentedKalmanFilter(S.model, **{**S.noise, "P0": 0.0})
    with pytest.raises(ek.FilterError, match="UnscentedKalmanFilter could not get past row 0"):
        ek.cross_check(ukf, Z)


def test_it_takes_a_filters_place_in_a_pipeline_and_a_search():
    X = pd.DataFrame(Z, columns=["a", "b"])
    kf = ek.KalmanFilter(S.model, **S.noise, start="fitted")
    results = []
    for step, name in ((clone(kf), "R"), (ek.FilterPyBaseline(kf), "estimator__R")):
        pipeline = make_pipeline(StandardScaler(), step).set_output(transform="pandas")
        grid = {f"{pipeline.steps[1][0]}__{name}": [0.1, 1.0]}
        search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2)).fit(X, S.states)
        results.append((search.cv_results_["mean_test_score"], pipeline.fit_transform(X)))
    assert_close(results[1][0], results[0][0])
    pd.testing.assert_frame_equal(results[1][1], results[0][1], rtol=1e-9)


def test_filterpy_is_imported_on_first_use():
    code = "import sys, estimkit; sys.exit('filterpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
