"""A simulated body with an IMU, made with SciPy's rotations alone."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

DT, FIELD, GRAVITY = 0.02, np.array([0, 18.0, -43.0]), np.array([0, 0, 9.80665])
GYRO_BIAS = np.array([0.01, -0.015, 0.008])


class Flight(NamedTuple):
    attitude: Rotation
    position: np.ndarray
    gyro: np.ndarray
    force: np.ndarray
    field: np.ndarray

    @property
    def quaternions(self):
        return self.attitude.as_quat()[:, [3, 0, 1, 2]]

    def degrees_from(self, q):
        return np.degrees((_rotation(q).inv() * self.attitude).magnitude())

    def degrees_of_tilt(self, q):
        ups = [each.inv().apply([0, 0, 1]) for each in (_rotation(q), self.attitude)]
        return np.degrees(np.linalg.norm(np.cross(*ups), axis=1))


def _rotation(q):
    return Rotation.from_quat(q[:, [1, 2, 3, 0]])


def fly(n=2000, rest=8.0, reach=0.1, pace=1.5, seed=0, means=False, noisy=True):
    """Still for `rest` seconds, then turning every way, and shaken by `reach` metres.

    The gyro gives its mean over each step, and so does the accelerometer with `means`.
    """
    rng = np.random.default_rng(seed)
    start, phases = Rotation.random(random_state=seed), rng.uniform(0, 6, (2, 3))
    t = DT * np.arange(n)[:, None]

    def ramp(t):
        return 0.5 * (1 + np.tanh(t - rest - 3)) if rest else 1.0

    def attitude(t):
        return start * Rotation.from_rotvec(ramp(t) * 1.5 * np.sin(t * [0.9, 0.7, 0.5] + phases[0]))

    def position(t):
        return ramp(t) * reach * np.sin(2 * np.pi * pace * t * [1, 0.83, 0.61] + phases[1])

    def force(t, h=1e-4):
        own = (position(t + h) - 2 * position(t) + position(t - h)) / h**2
        return attitude(t).inv().apply(own + GRAVITY)

    within = [t - DT * (i + 0.5) / 4 for i in range(4)]
    turns = [(attitude(s - DT / 8).inv() * attitude(s + DT / 8)).as_rotvec() for s in within]
    return Flight(
        attitude(t),
        position(t),
        sum(turns) / DT + GYRO_BIAS + noisy * rng.normal(0, 0.002, (n, 3)),
        (sum(map(force, within)) / 4 if means else force(t)) + noisy * rng.normal(0, 0.05, (n, 3)),
        attitude(t).inv().apply(FIELD) + noisy * rng.normal(0, 0.5, (n, 3)),
    )
