import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.dense import assert_close

from estimkit.datasets import make_piecewise_trajectory, make_smooth_trajectory, make_unicycle


@pytest.mark.parametrize("make", [make_smooth_trajectory, make_piecewise_trajectory, make_unicycle])
def test_seeded_with_the_stated_noise(make):
    data = make(100, noise=0.3, n_series=50, random_state=0)
    m = len(data.R)
    assert data.measurements.shape == (50, 100, m)
    assert_close(make(100, noise=0.3, n_series=50, random_state=0).measurements, data.measurements)
    errors = (data.measurements - data.states[..., :m]).reshape(-1, m)
    np.testing.assert_allclose(errors.var(axis=0), data.R.diagonal(), rtol=0.06)
    assert make(7).measurements.shape == (7, m)
    with pytest.raises(ValueError, match="noise must be"):
        make(noise=-1)


@pytest.mark.parametrize("eta", [0.05, 0.3])
def test_eta_sets_the_rate_of_change(eta):
    waves = make_smooth_trajectory(2000, eta=eta, n_series=20, random_state=0).states[..., 0]
    peaks = 2 * np.pi * np.abs(np.fft.rfft(waves)).argmax(axis=1) / 2000
    assert 0.2 * eta < peaks.min() < peaks.max() < 1.05 * eta
    levels = make_piecewise_trajectory(2000, eta=eta, n_series=20, random_state=0).states[..., 0]
    jumps = (np.diff(levels) != 0).mean(axis=1)
    assert 0.4 * eta < jumps.min() < jumps.max() < 1.6 * eta


def test_the_unicycle_obeys_its_equations():
    def slope(t, x):
        speed = min(abs(np.tan(4 * x[2])), 1)
        return [speed * np.cos(x[2]), speed * np.sin(x[2]), -1.8 / np.sin(x[2] ** 2)]

    data = make_unicycle()
    t, states = data.t[:95], data.states[:95]  # up to the instant turn through zero
    solved = solve_ivp(slope, t[[0, -1]], states[0], t_eval=t, rtol=1e-9, atol=1e-11)
    assert_close(states, solved.y.T, 1e-5)
