"""Several experiments: a start that follows from parameters and doses, and parameters by series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone
from support.catalogue import NAMES, filters
from support.physical import DOSE_TIMES, EKF, concentration

import estimkit as ek
from estimkit.models import PerSeries

ML, T = ek.MaximumLikelihood, DOSE_TIMES
DOSES = np.array([1.0, 2.0, 0.5, 1.5])
U = np.tile(DOSES[:, None, None], (1, len(T), 1))
NOISE = np.random.default_rng(0).normal(0, 0.2, (4, len(T)))
RATES = np.array([0.05, 0.08, 0.12, 0.2])


def dosed(ka=1.0, ke=0.1, V=0.15, **more):
    """The volume appears only in the start."""
    model = ek.Model(
        lambda x, ka, ke: [-ka * x[0], ka * x[0] - ke * x[1]],
        lambda x: x[1],
        2,
        params={"ka": ka, "ke": ke, "V": V},
        continuous=True,
    )
    return EKF(model, x0=lambda u, V: [u[0] / V, 0], Q=0.0, **more)


def curves(ka, ke, V):
    return concentration(ka, np.reshape(ke, (-1, 1)), np.reshape(V, (-1, 1)), DOSES[:, None])


def frame(Z):
    columns = {"z": Z.ravel(), "dose": U.ravel(), "t": np.tile(T, 4)}
    return pd.DataFrame({**columns, "who": np.repeat(list("dbca"), len(T))})


def errors_of(peer):
    return np.sqrt(np.mean(peer.fun**2) * np.linalg.inv(peer.jac.T @ peer.jac).diagonal())


@pytest.mark.parametrize("tuner", [ML, ek.EM, ek.RRR])
def test_a_parameter_of_the_start_is_found_as_least_squares_finds_it(tuner):
    Z = curves(1.5, 0.08, 0.1) + NOISE
    peer = optimize.least_squares(lambda v: (curves(*v) - Z).ravel(), [1, 0.1, 0.15])
    tuned = tuner(dosed()).fit(Z[..., None], u=U, t=T)
    assert np.abs((list(tuned.params_.values()) - peer.x) / errors_of(peer)).max() < 0.15
    assert_allclose(list(tuned.params_std_.values()), errors_of(peer), rtol=0.1)
    assert_allclose(tuned.x0_[:, 0], DOSES / tuned.params_["V"])


def test_that_start_serves_new_doses_streams_samples_and_files(tmp_path):
    ekf = dosed(1.5, 0.08, 0.1, R=0.01).fit(np.full((11, 1), np.nan), u=U[0], t=T)
    expected = concentration(1.5, 0.08, 0.1, 3.0)
    dose = np.r_[3.0, np.zeros(10)]
    assert_allclose(ekf.simulate(u=dose, t=T).measurements[:, 0], expected, atol=1e-3)
    assert_allclose(ekf.simulate(u=U[0], t=T, x0=[30, 0]).measurements[:, 0], expected, atol=1e-3)
    assert_allclose(ekf.sample(11, u=dose, t=T).states[:, 1], expected, atol=1e-3)
    live = pickle.loads(pickle.dumps(ekf)).stream()
    for k in range(3):
        live.predict([dose[k]], t=T[k])
        live.update(1.0)
    assert live.mean[1] == pytest.approx(expected[2], abs=1e-3)
    ek.save_settings(ekf, path := tmp_path / "settings.json")
    loaded = ek.load_settings(path, dosed())
    assert_allclose(loaded.predict(T, u=dose, t=T)[:, 1], expected, atol=1e-3)
    with pytest.raises(ValueError, match="x0 was a function"):
        ek.load_settings(path, dosed().set_params(x0=None))


@pytest.mark.parametrize("horizon", [1, "simulation"])
def test_parameters_by_series_are_found_as_least_squares_finds_them(horizon):
    Z = curves(1.5, RATES, [0.1, 0.12, 0.08, 0.1]) + NOISE
    start = np.repeat([1, 0.1, 0.15], [1, 4, 4])
    peer = optimize.least_squares(lambda v: (curves(v[0], v[1:5], v[5:]) - Z).ravel(), start)
    tuner = ML(dosed(), per_series=["ke", "V"], horizon=horizon, n_jobs=2)
    tuned = tuner.fit(Z[..., None], u=U, t=T)
    assert tuned.converged_
    assert_allclose(np.hstack(list(tuned.params_.values())), peer.x, rtol=1e-3)
    assert_allclose(np.hstack(list(tuned.params_std_.values())), errors_of(peer), rtol=0.01)
    fitted = Z + peer.fun.reshape(Z.shape)
    assert_allclose(tuned.smooth(Z[..., None], u=U, t=T).signal[..., 0], fitted, atol=0.01)
    assert_allclose(tuned.simulate(u=U, t=T).measurements[..., 0], fitted, atol=0.01)
    assert "ke of series 3" in tuned.summary()
    assert ek.diagnose(tuned, Z[..., None], u=U, t=T).ok


def test_labelled_series_keep_their_parameters_in_any_order_and_through_a_file(tmp_path):
    log = frame(curves(1.5, RATES, 0.1) + NOISE)
    ekf = dosed(inputs="dose", time="t", series="who")
    tuned = ML(ekf, per_series="ke").fit(log)
    rates = tuned.best_estimator_.model.params["ke"].values
    assert_allclose([rates[each] for each in "dbca"], RATES, rtol=0.15)
    ek.save_settings(tuned, path := tmp_path / "settings.json")
    some = pd.concat([log[log.who == each] for each in "ad"])
    for each in (tuned, ek.load_settings(path, ekf), pickle.loads(pickle.dumps(tuned))):
        assert_allclose(each.predict(some), tuned.predict(log)[some.index])
    again = ML(tuned.best_estimator_).fit(log)
    assert_allclose(again.params_["ke"], tuned.params_["ke"], rtol=1e-3)
    with pytest.raises(ValueError, match="no value for the series 'new'"):
        tuned.predict(some.assign(who=some.who.replace("a", "new")))
    with pytest.raises(ValueError, match="is for 4 series, but there are 1"):
        tuned.stream().update(1.0, u=[1.0])


def lag(a):
    return ek.LinearModel(
        lambda a: [[a]], lambda a: [[1 + a]], params={"a": a}, noise=lambda Q, a: Q * a**2
    )


@pytest.mark.parametrize("name", sorted({*NAMES} - {"SteadyStateKalmanFilter"}))
def test_every_filter_runs_each_series_with_its_own_parameters(name):
    values, Z = [0.9, 0.3, -0.6], np.random.default_rng(0).normal(size=(3, 60, 1))
    noise = {"Q": 0.5, "R": 1.0, "x0": [0.0], "P0": 1.0}
    together = filters(lag(PerSeries(values)), **noise)[name].smooth(Z).mean
    for i, a in enumerate(values):
        assert_allclose(together[i], filters(lag(a), **noise)[name].smooth(Z).mean[i], atol=1e-9)


@pytest.mark.parametrize("tuner", [ek.OAE, ek.CovarianceMatching])
def test_adaptive_tuners_run_each_series_with_its_own_parameters(tuner):
    values, Z = [0.9, -0.6], np.random.default_rng(0).normal(size=(2, 60, 1))
    noise = {"Q": 0.5, "R": 1.0, "x0": [0.0], "P0": 1.0}
    together = tuner(EKF(lag(PerSeries(values)), **noise)).smooth(Z).mean
    for i, a in enumerate(values):
        assert_allclose(together[i], tuner(EKF(lag(a), **noise)).smooth(Z[i]).mean, atol=1e-9)


def test_long_series_stationary_starts_and_other_tuners():
    values = [0.9, 0.3, -0.6, 0.5]
    kf = ek.KalmanFilter(lag(PerSeries(values)), Q=0.5, R=1.0, P0="stationary")
    Z = kf.sample(3000, n_series=4, random_state=0).measurements
    alone = [clone(kf).set_params(model=lag(a)).filter(z) for a, z in zip(values, Z, strict=True)]
    assert_allclose(kf.filter(Z).cov, [each.cov for each in alone])
    assert_allclose(kf.filter(Z).mean, [each.mean for each in alone], atol=1e-9)
    assert_allclose(kf.forecast(Z, 1).mean[:, 0, 0], values * kf.predict(Z)[:, -1, 0])
    for tuner in (ek.EM, ek.RRR, ek.ALS):
        tuned = tuner(kf, learn=["Q", "R"]).fit(Z[:, :1000])
        assert_allclose([tuned.Q_.item(), tuned.R_.item()], [0.5, 1], rtol=0.2)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ML(dosed(), learn="x0"), "x0 is a function"),
        (ek.EM(dosed(ke=PerSeries(RATES))), "EM cannot learn 'ke'"),
        (ML(ek.IMM([dosed(ke=PerSeries(RATES))] * 2, 0.9)), "IMM cannot learn"),
        (dosed(ke=PerSeries(0.1)), "PerSeries needs a value for each"),
        (dosed(ke=PerSeries(RATES[:2])), "is for 2 series, but there are 4"),
        (dosed().set_params(x0=lambda u, V: [V]), "x0 returned 1 values"),
        (dosed().set_params(x0=lambda u, V, t: [V, t]), "not t or dt"),
        (dosed().set_params(x0=lambda u, V: [V / (u[0] - 2), 0]), "before row 0 of series 1"),
    ],
)
def test_faults(estimator, message):
    with pytest.raises((ValueError, ek.FilterError), match=message):
        estimator.fit(NOISE[..., None], u=U, t=T)
