"""Settings files, pickles, frames, forecasts and pictures take every kind of model."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import estimkit as ek
from estimkit import models, plotting

N, AHEAD = 30, 3
DATES = pd.date_range("2024-01-01", periods=N + AHEAD, freq="s")


def turn(x, u, dt):
    return [*models.quaternion_multiply(x[:4], models.quaternion_from_rotvec(u * dt)), *x[4:]]


POSE = ek.Model(
    turn, lambda x: [x[4], x[5], *x[:4]], ["qw", "qx", "qy", "qz", "east", "north"], dt=1.0,
    quaternion_states=[[0, 1, 2, 3]], quaternion_measurements=[[2, 3, 4, 5]],
)  # fmt: skip
POSE_NOISE = {"Q": [1e-4] * 3 + [1, 2], "R": 0.01, "x0": [1, 0, 0, 0, 0, 0], "P0": 0.01}
INNER = ek.Model(lambda x, w: x * np.exp(w), lambda x, v: x * (1 + v), 1, dt=1.0)
BOUNDED = ek.Model(lambda x: x, np.sqrt, 1, dt=1.0, state_bounds={0: (0.01, 2)})
SENSORS = [
    models.Sensor(lambda x: x[4:], name="gps"),
    models.Sensor(lambda x: x[:4], name="camera", quaternions=[[0, 1, 2, 3]]),
]
SENSED = ek.Model(turn, SENSORS, 6, dt=1.0, quaternion_states=[[0, 1, 2, 3]])
PARTS = models.Trend() + models.Seasonal(5, 1) + models.ARMA() + models.Regression()
PARTS_Q = {"seasonal": 0.1, "level": 1.0, "slope": 0.0, "arma": 2.0}
# A model, its noise, its number of inputs, and perhaps the inputs and readings of a body at rest.
CASES = {
    "quaternions": (POSE, POSE_NOISE, 3),
    "noise arguments": (INNER, {"Q": 0.01, "R": 0.02, "x0": [2.0], "P0": 0.1}, 0),
    "sensors": (SENSED, {**POSE_NOISE, "R": {"camera": 0.01, "gps": [1.0, 2.0]}}, 3),
    "parts": (PARTS, {"Q": PARTS_Q, "R": 0.5}, 2),
    "attitude": (models.Attitude(1.0), {}, 3, ([0, 0, 0], [0, 0, 9.8, 0, 20, -40])),
    "inertial": (models.Inertial(1.0, heading=0.0), {}, 6, ([0, 0, 0, 0, 0, 9.8], [3, 4, 0])),
    "bounds": (BOUNDED, {"Q": 0.1, "R": 0.01, "x0": [1.0], "P0": 0.1}, 0),
}


class Run:
    def __init__(self, model, noise, n_inputs, at_rest=None):
        self.model, self.ekf = model, ek.ExtendedKalmanFilter(model, **noise)
        u = np.sin(np.outer(np.arange(N + AHEAD), 0.1 + np.arange(n_inputs)))
        if at_rest:
            u = 0.01 * u + at_rest[0]
        self.u, self.u_future = (u[:N], u[N:]) if n_inputs else (None, None)
        if at_rest:
            self.states, Z = (
                None,
                np.random.default_rng(0).normal(at_rest[1], 0.05, (N, len(at_rest[1]))),
            )
        else:
            self.states, Z = self.ekf.sample(N, u=self.u, random_state=0)
        self.Z = pd.DataFrame(Z, DATES[:N]).add_prefix("c")
        self.Z.iloc[5] = np.nan
        self.ekf.fit(self.Z, u=self.u)

    def frames(self, ekf):
        ahead = ekf.forecast(self.Z, AHEAD, u=self.u, u_future=self.u_future)
        return [
            pickle.loads(pickle.dumps(e)).to_frame() for e in (ekf.smooth(self.Z, u=self.u), ahead)
        ]


@pytest.fixture(params=CASES)
def run(request):
    yield Run(*CASES[request.param])
    plt.close("all")


def test_saved_filters_give_the_same_frames(run, tmp_path):
    ek.save_settings(run.ekf, tmp_path / "settings.json")
    loaded = ek.load_settings(tmp_path / "settings.json", ek.ExtendedKalmanFilter(run.model))
    expected = run.frames(run.ekf)
    assert pd.concat(expected).index.equals(DATES)
    assert all(each.notna().all(axis=None) and each.columns.is_unique for each in expected)
    for other in (loaded, pickle.loads(pickle.dumps(run.ekf))):
        for found, frame in zip(run.frames(other), expected, strict=True):
            assert_frame_equal(found, frame, check_exact=True)


def readings(display):
    return sum(
        len(c.get_offsets())
        for ax in display.axes_
        for c in ax.collections
        if c.get_label() == "measured"
    )


def test_pictures_hold_every_reading(run):
    ekf, Z, u = run.ekf, run.Z, run.u
    count = Z.count().sum()
    display = plotting.EstimatesDisplay.from_estimator(ekf, Z, run.states, u=u)
    assert readings(display) == count
    fan = plotting.ForecastDisplay.from_estimator(ekf, Z, AHEAD, u=u, u_future=run.u_future)
    assert readings(fan) == count and [ax.get_ylabel() for ax in fan.axes_] == list(Z)
    free = plotting.SimulationDisplay.from_estimator(ekf, Z, u=u)
    assert_allclose(np.abs(free.measured), Z.abs(), atol=1e-12)


def test_a_quaternion_is_drawn_with_the_sign_of_its_estimate():
    run = Run(*CASES["quaternions"])
    display = plotting.EstimatesDisplay.from_estimator(run.ekf, run.Z, -run.states, u=run.u)
    assert np.nanmax(np.abs(display.measurements[:, 2:] - display.mean[:, :4])) < 0.2
    assert np.abs(display.truth - display.mean)[:, :4].max() < 0.2
    track = plotting.TrackDisplay.from_estimator(run.ekf, run.Z, u=run.u)
    assert track.state_names == ["east", "north"]
    assert_allclose(track.cov, run.ekf.filter(run.Z, u=run.u).cov[:, 3:, 3:])
    plt.close("all")


def test_settings_say_whether_the_noise_is_an_argument(tmp_path):
    ek.save_settings(Run(*CASES["noise arguments"]).ekf, tmp_path / "settings.json")
    with pytest.raises(ValueError, match="Q is for f's argument w, but the model's is for noise"):
        ek.load_settings(tmp_path / "settings.json", ek.ExtendedKalmanFilter(BOUNDED))


def test_a_tuned_bank_is_saved_whole_and_drawn(tmp_path):
    motion = models.ConstantVelocity(2)
    Z = pd.DataFrame(ek.KalmanFilter(motion, Q=0.1, R=1.0).sample(80, random_state=0)[1])
    bank = ek.IMM([ek.KalmanFilter(motion, Q=Q) for Q in (0.01, 1.0)], 0.9)
    tuned = ek.MaximumLikelihood(bank, tol=1e-2).fit(Z)
    ek.save_settings(tuned, tmp_path / "settings.json")
    for other in (
        ek.load_settings(tmp_path / "settings.json", bank),
        pickle.loads(pickle.dumps(tuned)),
    ):
        assert_frame_equal(other.smooth(Z).to_frame(), tuned.smooth(Z).to_frame())
        assert_frame_equal(other.forecast(Z, 2).to_frame(), tuned.forecast(Z, 2).to_frame())
    assert readings(plotting.EstimatesDisplay.from_estimator(tuned, Z, smooth=True)) == Z.size
    assert plotting.TrackDisplay.from_estimator(tuned, Z).measurements.shape == Z.shape
    assert "log_likelihood" in plotting.ConvergenceDisplay.from_estimator(tuned).lines_
    assert "transition_" in tuned._repr_html_()
    plt.close("all")
