"""Settings as JSON: exact, strict, atomic, and readable for ever."""

import json
import os
import pickle
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from support.dense import dense_system

import estimkit as ek
from estimkit.models import Bias, ConstantAcceleration, ConstantVelocity, Drift

FIXTURES = Path(__file__).parents[1] / "fixtures"
D = dense_system(steps=30)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "settings.json"


def spring(x, u, k, gains):
    return [x[1], -k * x[0] - gains[0] * x[1] + gains[1] * u[0]]


def drifting_R(t):
    return [1 + t, 2.0]


def blank(**changes):
    model = ek.Model(
        spring, lambda x: x, ["position", "velocity"],
        params={"k": 1.0, "gains": [0.0, 0.0]}, continuous=True, dt=0.1,
    )  # fmt: skip
    return ek.ExtendedKalmanFilter(model, R=drifting_R).set_params(**changes)


def blank_bank(kind=lambda members: ek.IMM(members, 0.5)):
    models = ConstantVelocity(1), ConstantAcceleration(1, noise="piecewise")
    return kind([ek.KalmanFilter(model) for model in models])


def test_version_1_of_one_filter():
    loaded = ek.load_settings(FIXTURES / "settings_v1.json", blank())
    assert_array_equal(loaded.Q, [[2e-3, -1e-4], [-1e-4, 1 / 30]])
    assert_array_equal(loaded.R(t=1.0), [1.4, 1.4])
    assert loaded.x0.tobytes() == np.array([1.0, -0.0]).tobytes()
    assert_array_equal(loaded.P0, [0.5, 2.0])
    assert loaded.model.params["k"] == 3.0000000000000004
    assert_array_equal(loaded.model.params["gains"], [0.1 + 0.2, 1 / 3])
    assert loaded.predict(D.Z, u=np.ones(30)).shape == (30, 2)


def test_version_1_of_a_bank():
    loaded = ek.load_settings(FIXTURES / "settings_v1_bank.json", blank_bank())
    assert_array_equal(loaded.transition, [[0.95, 0.05], [0.2, 0.8]])
    assert_array_equal(loaded.prior, [3, 1])
    assert [member.Q for member in loaded.estimators] == [1e-3, 2.5]
    assert [member.R.tolist() for member in loaded.estimators] == [[0.25], [[[0.25]], [[0.5]]]]
    assert loaded.predict([0.0, 1.0], t=[0.0, 0.5]).shape == (2, 3)


def test_version_1_of_a_diffuse_start():
    loaded = ek.load_settings(FIXTURES / "settings_v1_diffuse.json", ek.KalmanFilter(x0=[5.0]))
    assert (loaded.Q, loaded.R, loaded.x0, loaded.P0) == (1469.1, 15099.0, None, "diffuse")


def test_version_2_of_a_mixed_start_and_of_a_noise_argument():
    model = ek.Model(lambda x, w, a: [x[0], a * x[1] + w[0]], np.sum, 2, params={"a": 0.0})
    loaded = ek.load_settings(FIXTURES / "settings_v2_start.json", ek.ExtendedKalmanFilter(model))
    np.testing.assert_allclose(loaded.fit([1.0, 2.0]).P0_, np.diag([9.0, 3 / (1 - 0.5**2)]))


def test_version_2_of_parameters_for_each_series():
    model = ek.Model(lambda x, a: a * x, lambda x: x, 1, params={"a": 0.0})
    ekf = ek.ExtendedKalmanFilter(model, x0=lambda a: [4 * a])
    loaded = ek.load_settings(FIXTURES / "settings_v2_series.json", ekf)
    np.testing.assert_allclose(loaded.predict(np.full((2, 1, 1), np.nan)).ravel(), [1.0, 16.0])


def test_version_2():
    model = ek.LinearModel([[0.9]], [[1], [1]], [[2, -1]], states=["level"], dt="MS")
    loaded = ek.load_settings(FIXTURES / "settings_v2.json", ek.KalmanFilter(model))
    errors = [Bias("b", value=0.5, std=0.1), Drift("a", std=0.2, tau=3.0)]
    expected = ek.KalmanFilter(
        clone(model).set_params(hold="previous", errors=errors),
        Q=0.25, R=[1, 4], outliers="gate", outlier_level=0.99, max_rejections=2,
    )  # fmt: skip
    months = pd.date_range("2024", periods=30, freq="MS")
    X, u = pd.DataFrame(D.Z, months, ["a", "b"]), pd.DataFrame(D.Z**2, months, ["p", "q"])
    assert_array_equal(loaded.predict(X[["b", "a"]], u=u[["q", "p"]]), expected.predict(X, u=u))
    with pytest.raises(ValueError, match="Give it dt='MS'"):
        ek.load_settings(FIXTURES / "settings_v2.json", ek.KalmanFilter(model.set_params(dt=1)))


def decaying():
    return ek.Model(lambda x, a: a * x, lambda x: x, 2, params={"a": 0.5})


def odometry():
    return ek.LinearModel(D.F, D.H, noise=lambda Q, x, dt: Q[0] * np.eye(3) + Q[1] * D.Q)


def cauchy(residual):
    return -np.log(np.pi * (1 + residual**2))


# Each gives a filter to load onto, and what to fit given that filter.
CASES = {
    "given": (lambda: ek.KalmanFilter(D.model), lambda kf: kf.set_params(**D.noise)),
    "found by fit": (ek.KalmanFilter, lambda kf: kf),
    "stack": (ek.KalmanFilter, lambda kf: kf.set_params(R=np.arange(1, 31)[:, None, None] * D.R)),
    "noise function": (lambda: ek.KalmanFilter(odometry(), Q=[1, 1]), ek.MaximumLikelihood),
    "ready-made model": (lambda: ek.KalmanFilter(ConstantVelocity(2)), ek.EM),
    "parameters": (lambda: ek.ExtendedKalmanFilter(decaying()), ek.MaximumLikelihood),
    "start learned": (
        lambda: ek.KalmanFilter(D.model, x0=D.x0, P0=D.P0),
        lambda kf: ek.MaximumLikelihood(kf, learn=["R", "x0"]),
    ),
    "scaled function": (
        lambda: ek.KalmanFilter(R=drifting_R),
        lambda kf: ek.MaximumLikelihood(kf, R_structure="scale"),
    ),
    "own likelihood": (
        lambda: ek.ParticleFilter(log_likelihood=cauchy, n_particles=50, random_state=0),
        lambda pf: pf,
    ),
    "IMM": (
        lambda: ek.IMM([ek.KalmanFilter(), ek.KalmanFilter()], 0.5),
        lambda imm: imm.set_params(transition=0.9, estimators__0__Q=0.01),
    ),
    "nested banks": (
        lambda: ek.MMAE([ek.MMAE([ek.KalmanFilter(), ek.KalmanFilter()]), ek.KalmanFilter()]),
        lambda bank: bank.set_params(prior=[1, 9], estimators__0__estimators__1__R=7.0),
    ),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_loaded_filter_gives_the_same_bits_on_new_data(case, path):
    new, wrap = CASES[case]
    fitted, target = wrap(new()).fit(D.Z), new()
    before = repr(target)
    ek.save_settings(fitted, path)
    loaded, other = ek.load_settings(str(path), target), D.Z[::-1] + 1
    assert_array_equal(loaded.filter(other).mean, fitted.filter(other).mean)
    assert_array_equal(loaded.filter(other).cov, fitted.filter(other).cov)
    assert repr(target) == before

    again = path.with_name("again.json")
    ek.save_settings(ek.load_settings(path, loaded).fit(D.Z), again)
    assert again.read_bytes() == path.read_bytes()


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3))
def test_every_float_is_exact(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("floats") / "settings.json"
    model = ek.LinearModel(lambda unused: [[1.0]], [[1.0]], params={"unused": values})
    ek.save_settings(ek.KalmanFilter(model, Q=1, R=1, x0=[0], P0=1).fit([0.0]), path)
    loaded = ek.load_settings(path, ek.KalmanFilter(model.set_params(params={"unused": [0] * 3})))
    assert loaded.model.params["unused"].tobytes() == np.array(values).tobytes()


def test_another_class_of_filter_keeps_its_own_options(path):
    ek.save_settings(ek.KalmanFilter(D.model, **D.noise, fading=1.1).fit(D.Z), path)
    loaded = ek.load_settings(path, ek.UnscentedKalmanFilter(D.model, Q=5.0, square_root=True))
    assert (type(loaded), loaded.square_root, loaded.fading) == (ek.UnscentedKalmanFilter, True, 1)
    assert_array_equal(loaded.Q, D.Q)


def test_names_that_are_not_ascii(path):
    frame = pd.DataFrame(D.Z, columns=["θ", 'höhe "m"'])
    fitted = ek.KalmanFilter().fit(frame)
    ek.save_settings(fitted, path)
    assert json.loads(path.read_bytes())["filter"]["states"] == list(frame)
    loaded = ek.load_settings(path, ek.KalmanFilter(measurements=list(frame)))
    assert_array_equal(loaded.predict(frame.iloc[:, ::-1]), fitted.predict(frame))


def test_a_Q_that_is_an_intensity_serves_any_step(path):
    ek.save_settings(ek.KalmanFilter(ConstantVelocity(2, dt=0.1), Q=3.0).fit(D.Z), path)
    assert ek.load_settings(path, ek.KalmanFilter(ConstantVelocity(2, dt=0.5))).Q == 3.0
    with pytest.raises(ValueError, match="noise='continuous', but this one has noise='piecewise'"):
        ek.load_settings(path, ek.KalmanFilter(ConstantVelocity(2, noise="piecewise")))


@pytest.mark.parametrize(
    ("name", "target", "message"),
    [
        ("", blank(model__states=["velocity", "position"]), "model's are 'velocity', 'position'"),
        ("", blank(model__params={"k": 1, "gains": [0] * 3}), r"'gains' of shape \(3,\)"),
        ("", blank(model__params={"k": 1}), "but the model's are 'k'. "),
        ("", blank(model__dt=0.2), "for a step of dt=0.1, but the model has dt=0.2"),
        ("", blank(model__noise=lambda Q: Q), "noise=None"),
        ("", blank(R=1.0), "R was a function, 'R'"),
        ("", blank(measurements=["rate", "range"]), "are 'rate', 'range'.*'range', 'rate'"),
        ("", blank(model="spring"), "model must be a Model"),
        ("", blank_bank(), "holds a single filter"),
        ("_bank", blank(), "holds a bank"),
        ("_bank", blank_bank(ek.MMAE), "another kind of bank, IMM"),
        ("_bank", blank_bank(lambda members: ek.IMM(members[:1], 0.5)), "has 2 members"),
        ("_bank", blank_bank(lambda members: ek.IMM(members[::-1], 0.5)), r"In estimators\[0\]"),
        ("_diffuse", ek.ParticleFilter(), 'does not take P0="diffuse"'),
        ("_diffuse", ek.KalmanFilter(ek.LinearModel([[1]], [[1], [1]])), "H has shape"),
    ],
)
def test_a_mismatch_is_named(name, target, message):
    with pytest.raises(ValueError, match=f"does not fit this .*{message}"):
        ek.load_settings(FIXTURES / f"settings_v1{name}.json", target)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3, "more": 0', "version 3 .* Upgrade it.*estimkit 0.1.0"),
        ('"version": 1', '"version": 0', "version must be at least 1"),
        ('"version": 1', '"version": "1"', "version must be a whole number"),
        ("estimkit-settings", "other", "not from save_settings"),
        ("0.002", "NaN", "filter.Q must be finite"),
        ("0.002", "1e999", "filter.Q must be finite"),
        ("0.002", "1" + "0" * 400, "filter.Q must be finite"),
        ("0.002", '"0.002"', "filter.Q must be a number"),
        ("0.002", "true", "filter.Q must be a number"),
        ("0.002", "0.002, 0", "rows have one length"),
        ("0.002", "-0.002", "Q is not positive semidefinite"),
        ("0.002", "[" * 5000, "nested too deeply"),
        ("0.7", "-0.7", "filter.R.factor must be at least 0"),
        ('"x0"', '"X0"', "filter lacks 'x0'"),
        ('"x0"', '"fading": 1.1, "x0"', "unknown entry 'fading'"),
        ('"x0"', '"x0": null, "x0"', "'x0' is given twice"),
        ('"n_channels": 2', '"n_channels": 3', "one name a channel"),
    ],
    ids=lambda value: value[:20],
)
def test_damage_is_named(path, old, new, message):
    text = (FIXTURES / "settings_v1.json").read_text()
    assert text.count(old) == 1
    path.write_text(text.replace(old, new))
    with pytest.raises(ValueError, match=f"settings.json.*{message}"):
        ek.load_settings(path, blank())


def test_a_file_cut_short_or_a_pickle_is_refused(path):
    whole = (FIXTURES / "settings_v1.json").read_bytes().rstrip()
    for content in (*(whole[:i] for i in range(0, len(whole), 7)), pickle.dumps(blank(R=1.0))):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not complete JSON"):
            ek.load_settings(path, blank())


def test_names_in_the_file_are_only_labels(path):
    document = json.loads((FIXTURES / "settings_v1.json").read_text())
    document["filter"]["class"] = document["filter"]["R"]["function"] = "no_such_module.name"
    path.write_text("\ufeff" + json.dumps(document), encoding="utf-8")
    loaded = ek.load_settings(path, blank())
    assert type(loaded) is ek.ExtendedKalmanFilter and loaded.R.function is drifting_R


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    fitted = ek.KalmanFilter().fit(D.Z)
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        ek.save_settings(fitted, path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
def test_replacing_a_file_keeps_its_mode_and_its_links(path):
    path.write_text("old")
    path.chmod(0o640)
    link = path.with_name("link.json")
    link.symlink_to(path)
    ek.save_settings(ek.KalmanFilter(Q=3.0).fit(D.Z), link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640
    assert ek.load_settings(path, ek.KalmanFilter()).Q == 3.0


def test_wrong_arguments(path):
    fitted = ek.KalmanFilter().fit(D.Z)
    for unfitted in (ek.KalmanFilter(Q=1, R=1), ek.EM(), blank_bank()):
        with pytest.raises(NotFittedError):
            ek.save_settings(unfitted, path)
    with pytest.raises(ValueError, match="not Pipeline"):
        ek.save_settings(make_pipeline(fitted), path)
    with pytest.raises(ValueError, match=r"use save_settings\(estimator, path\)"):
        ek.save_settings(path, fitted)
    with pytest.raises(ValueError, match="is a directory"):
        ek.save_settings(fitted, path.parent)
    with pytest.raises(FileNotFoundError, match=r"a\.json"):
        ek.save_settings(fitted, path.parent / "nowhere" / "a.json")
    with pytest.raises(ValueError, match="Q has a negative variance"):
        ek.save_settings(ek.KalmanFilter().fit(D.Z).set_params(Q=-1.0), path)
    with pytest.raises(FileNotFoundError):
        ek.load_settings(path, fitted)
    with pytest.raises(ValueError, match="not EM"):
        ek.load_settings(path, ek.EM())
    with pytest.raises(ValueError, match="must be an instance"):
        ek.load_settings(path, ek.KalmanFilter)
