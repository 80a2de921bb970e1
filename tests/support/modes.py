"""Systems that switch between modes."""

import numpy as np

import estimkit as ek

TRANSITION = np.array([[0.97, 0.03], [0.1, 0.9]])
MODEL = ek.LinearModel([[1.0, 1.0], [0.0, 0.98]], [[1.0, 0.0]])
Q = np.array([[0.0, 0.01], [0.0, 2.0]])


def switching(n, seed):
    """The IMM that is right for it, and its states, measurements and modes."""
    rng, x, mode, states, modes = np.random.default_rng(seed), np.zeros(2), 0, [], []
    for _ in range(n):
        mode = int(rng.random() < TRANSITION[mode, 1])
        x = np.array(MODEL.F) @ x + np.sqrt(Q[mode]) * rng.normal(size=2)
        states.append(x)
        modes.append(mode)
    states = np.array(states)
    imm = ek.IMM([ek.KalmanFilter(MODEL, Q=each, R=1.0) for each in Q], TRANSITION)
    return imm, states, states[:, :1] + rng.normal(size=(n, 1)), np.array(modes)


def manoeuvres(seed):
    """Straight legs at 30 m/s between three turns: positions, and readings of them within 10 m."""
    rates = np.repeat([0, 0.1, 0, -0.15, 0, 0.06, 0], [60, 15, 60, 20, 50, 25, 50])
    path = np.cumsum(30 * np.exp(1j * np.cumsum(rates)))
    truth = np.c_[path.real, path.imag]
    return truth, truth + np.random.default_rng(seed).normal(0, 10, truth.shape)
