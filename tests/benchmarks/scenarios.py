"""The systems that the benchmarks run, each with simulated data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import splev, splrep

import estimkit as ek

DT = 0.1


@dataclass
class Scenario:
    """A linear one has F and H. Another has `functions(xp)`, giving f and h for NumPy or JAX."""

    Q: np.ndarray
    R: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    F: Any = None
    H: Any = None
    functions: Any = None
    jacobians: Any = None
    Z: Any = None

    @property
    def noise(self):
        return {"Q": self.Q, "R": self.R, "x0": self.x0, "P0": self.P0}

    def estimator(self, kind=None, **arguments):
        if self.functions is None:
            return ek.KalmanFilter(ek.LinearModel(self.F, self.H), **self.noise, **arguments)
        model = ek.Model(*self.functions(np), len(self.x0))
        return (kind or ek.ExtendedKalmanFilter)(model, **self.noise, **arguments)

    def simulated(self, n_steps, n_series=None):
        self.Z = self.estimator().sample(n_steps, n_series=n_series, random_state=0).measurements
        return self

    def first_prior(self, kind=None):
        """The state at the first row, which is where most peers start."""
        run = self.estimator(kind).filter(self.Z.reshape(-1, len(self.R))[:1])
        return run.predicted_mean[0], run.predicted_cov[0]


def tracking():
    """Constant velocity in the plane, with the position measured."""
    F, H = np.kron([[1, DT], [0, 1]], np.eye(2)), np.eye(2, 4)
    Q = np.kron([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]], np.eye(2))
    return Scenario(Q, 0.25 * np.eye(2), np.array([0.0, 0, 1, 1]), np.eye(4), F, H)


def random_walk():
    return Scenario(np.eye(1), 2 * np.eye(1), np.zeros(1), 1e6 * np.eye(1), np.eye(1), np.eye(1))


def dense(n, m):
    rng = np.random.default_rng(0)
    F, H, A, B = (rng.normal(size=shape) for shape in ((n, n), (m, n), (n, n), (m, m)))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    Q, R = A @ A.T / n + 0.1 * np.eye(n), B @ B.T / m + 0.1 * np.eye(m)
    return Scenario(Q, R, rng.normal(size=n), np.eye(n), F, H)


def dense_nonlinear(n, m):
    """The same with a saturating sensor, so that the covariance never settles."""
    s = dense(n, m)
    F, H = s.F, s.H / np.sqrt(n) / 4

    def functions(xp):
        return lambda x: F @ x, lambda x: 4 * xp.tanh(H @ x)

    jacobians = (lambda x: F, lambda x: 4 * H / np.cosh(H @ x)[:, None] ** 2)
    return Scenario(**s.noise, functions=functions, jacobians=jacobians)


def ring(n, m):
    """Cells in a ring that each feel their neighbours, so that the Jacobians are sparse."""

    def functions(xp):
        def f(x):
            return (
                0.9 * x + 0.05 * xp.roll(x, 1) * xp.roll(x, -1) / (1 + x * x) + 0.04 * xp.roll(x, 2)
            )

        return f, lambda x: 4 * xp.tanh(x[:: n // m] / 4)

    return Scenario(0.1 * np.eye(n), 0.5 * np.eye(m), np.ones(n), np.eye(n), functions=functions)


def oscillators():
    """Two coupled springs, one of them softening. yardstick.c is written for this."""

    def functions(xp):
        def f(x):
            a, b, c, d = x
            pull = 0.01 * c - 0.05 * (a - a * a * a / 6)
            return xp.array([a + 0.05 * b, 0.99 * b + pull, c + 0.05 * d, 0.99 * d - 0.05 * c])

        return f, lambda x: xp.array([x[0] + 0.1 * x[2] * x[2], x[2]])

    return Scenario(0.01 * np.eye(4), 0.1 * np.eye(2), np.zeros(4), np.eye(4), functions=functions)


def landmarks(n_steps):
    """A robot that sees the range and bearing of 17 posts, each for three rows in ten."""
    posts = np.random.default_rng(0).uniform([5, -8], [20, 8], (17, 2)).T

    def functions(xp):
        def f(x):
            return 0.99 * x + 0.01 * xp.array([xp.cos(x[2]), xp.sin(x[2]), 0.0])

        def h(x):
            dx, dy = posts[0] - x[0], posts[1] - x[1]
            return xp.concatenate([xp.hypot(dx, dy), xp.arctan2(dy, dx) - x[2]])

        return f, h

    def F(x):
        return 0.99 * np.eye(3) + 0.01 * np.outer([-np.sin(x[2]), np.cos(x[2]), 0], [0, 0, 1])

    def H(x):
        dx, dy = posts[0] - x[0], posts[1] - x[1]
        r = np.hypot(dx, dy)
        return np.block([[-dx / r, dy / r**2], [-dy / r, -dx / r**2], [0 * r, 0 * r - 1]]).T

    noise = 1e-3 * np.eye(3), 1e-3 * np.eye(34), np.zeros(3), 0.01 * np.eye(3)
    s = Scenario(*noise, functions=functions, jacobians=(F, H)).simulated(n_steps)
    turns = np.arange(n_steps)[:, None] / 200 + np.arange(17) / 17
    s.Z[np.tile(turns % 1 > 0.29, 2)] = np.nan
    return s


def radar():
    """A tethered body with quadratic drag, seen in range and bearing."""

    def functions(xp):
        def f(x):
            px, py, vx, vy = x
            drag = 0.05 * xp.sqrt(vx**2 + vy**2 + 1)
            ax, ay = -0.1 * (px - 100) - drag * vx, -0.1 * (py - 50) - drag * vy
            return xp.array([px + DT * vx, py + DT * vy, vx + DT * ax, vy + DT * ay])

        return f, lambda x: xp.array([xp.sqrt(x[0] ** 2 + x[1] ** 2), xp.arctan2(x[1], x[0])])

    def F(x):
        speed = np.sqrt(x[2:] @ x[2:] + 1)
        J = np.eye(4) + DT * np.eye(4, k=2) - 0.1 * DT * np.eye(4, k=-2)
        J[2:, 2:] -= 0.05 * DT * (speed * np.eye(2) + np.outer(x[2:], x[2:]) / speed)
        return J

    def H(x):
        r = np.hypot(x[0], x[1])
        return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])

    R, x0 = np.diag([0.25, 1e-4]), np.array([100.0, 50, 1, 1])
    return Scenario(tracking().Q, R, x0, np.eye(4), functions=functions, jacobians=(F, H))


def tabulated():
    """The radar with a range calibration that goes through text, which cannot be traced."""
    s, knots = radar(), np.linspace(0, 300, 31)
    f, h = s.functions(np)
    spline = splrep(knots, knots + np.sin(knots / 20))

    def sensor(x):
        distance, bearing = h(x)
        return np.array([splev(float(str(distance)), spline), bearing])

    s.functions = lambda xp: (f, sensor)
    return s
