"""Filters of every kind that exports, each with a log: (filter, Z, u, t)."""

import math

import numpy as np
from scipy.interpolate import CubicSpline, RegularGridInterpolator

import estimkit as ek
from estimkit import ExtendedKalmanFilter as EKF
from estimkit import models
from estimkit.models import (
    quaternion_conjugate,
    quaternion_from_rotvec,
    quaternion_multiply,
    quaternion_rotate,
)

N = 80
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def stamps(step, gaps=(3, 40)):
    """Uneven, with two rows at one time, and some gaps."""
    steps = step * np.random.default_rng(1).uniform(0.9, 1.1, N)
    steps[7], steps[20 : 20 + 15 * len(gaps) : 15] = 0.0, step * np.array(gaps)
    return np.cumsum(steps)


def waves(count, size=1.0):
    return size * np.sin(np.outer(np.arange(N), np.linspace(0.11, 0.3, count)) + np.arange(count))


def logged(kf, u=None, t=None, wild=0.0):
    Z = kf.sample(N, u=u, t=t, random_state=0)[1]
    Z[[30, *range(50, 58)]] += wild
    Z[3:][np.random.default_rng(2).random(Z[3:].shape) < 0.1] = np.nan
    Z[12] = np.nan
    return kf, Z, u, t


F3 = np.array([[0.9, 0.2, -0.1], [-0.15, 0.8, 0.1], [0.05, -0.2, 0.95]])
H3 = np.array([[1.0, 0.3, -0.2], [0.1, -0.7, 1.0]])
B3 = np.array([[0.5, 0.1], [-0.2, 0.3], [0.0, 1.0]])
DENSE = {"Q": 0.1 * F3 @ F3.T, "R": [[0.5, 0.2], [0.2, 0.4]], "x0": [1, -1, 0.5], "P0": 2.0}


@case
def linear():
    return logged(ek.KalmanFilter(ek.LinearModel(F3, H3, B3, hold="previous"), **DENSE), waves(2))


@case
def linear_with_long_gaps():
    return logged(ek.KalmanFilter(ek.LinearModel(F3, H3, dt=0.5), **DENSE), t=stamps(0.5, (3, 500)))


@case
def continuous_linear():
    model = ek.LinearModel(F3 - np.eye(3), H3, B3, continuous=True, hold="linear")
    return logged(ek.KalmanFilter(model, **DENSE), waves(2), stamps(0.5))


@case
def steady_state():
    model = ek.LinearModel(F3, H3, dt=1.0)
    return logged(ek.SteadyStateKalmanFilter(model, **DENSE | {"P0": None}), t=stamps(1.0))


@case
def diffuse():
    _, Z, u, t = linear()
    model = ek.LinearModel(F3, H3, B3)
    return ek.KalmanFilter(model, **DENSE | {"P0": "diffuse"}), Z, u, t


@case
def default_start():
    model = models.ConstantVelocity(2)
    kf, Z, u, t = logged(
        ek.KalmanFilter(model, Q=0.3, R=2.0, x0=[5, 5, 1, -1]), t=stamps(0.5, (4,))
    )
    return kf.set_params(x0=None), Z, u, t


def radar(kind, **options):
    model = models.CoordinatedTurn(dt=0.5, sensor=models.RadarSensor())
    start = {"x0": [-60, 10, 0, -2, 0], "P0": [4, 4, 1, 1, 1e-3]}
    return kind(model, Q=[0.01, 0.01, 1e-5], R=[0.25, 1e-4, 0.01], **start, **options)


@case
def turning_gated():
    return logged(radar(EKF, outliers="gate"), wild=np.array([30, 0, 0]))


@case
def unscented_downweighted():
    return logged(radar(ek.UnscentedKalmanFilter, outliers="downweight"), wild=np.array([30, 0, 0]))


@case
def cubature_iterated():
    return logged(radar(ek.CubatureKalmanFilter, iterations=2, fading=1.01, square_root=True))


def swing(x, u, t, length, damping):
    return [x[1], -9.81 / length * np.sin(x[0]) - damping * x[1] + u[0] + np.cos(t)]


def pendulum(kind=EKF, **options):
    params = {"length": 0.5, "damping": 0.3}
    model = ek.Model(swing, lambda x: x[0], 2, params=params, continuous=True, **options)
    return kind(model, Q=[1e-5, 1e-3], R=1e-3, x0=[1, 0], P0=0.01)


@case
def continuous_with_dt():
    return logged(pendulum(dt=0.05), waves(1), 3 + stamps(0.05))


@case
def continuous_without_dt():
    return logged(pendulum(ek.UnscentedKalmanFilter, hold="linear"), waves(1), stamps(0.1, (6,)))


@case
def stiff():
    model = ek.Model(
        lambda x, u: [-1e4 * (x[0] - np.sin(x[1])), u[0] - x[1]], lambda x: x, 2,
        continuous=True, dt=0.1,
    )  # fmt: skip
    return logged(EKF(model, Q=1e-3, R=1e-2, x0=[0, 0.5], P0=0.1), waves(1))


CHARGE = np.linspace(0, 1, 11)
VOLTS = CubicSpline(CHARGE, 3.2 + CHARGE - 0.3 * np.exp(-9 * CHARGE))
POLARISED = [-2, 0, 2], [-0.01, 0, 0.03]
OHMS = RegularGridInterpolator((CHARGE, [-9.0, 0, 9]), 0.05 + 0.01 * np.outer(CHARGE, [1, 2, 4]))


@case
def tables_and_bounds():
    model = ek.Model(
        lambda x, u: [x[0] - 0.02 * u[0], 0.9 * x[1] + np.interp(u[0], *POLARISED)],
        lambda x, u: VOLTS(x[0]) - x[1] - OHMS([x[0], u[0]])[0] * u[0],
        ["charge", "polarisation"], state_bounds={"charge": (0.0, 1.0)},
    )  # fmt: skip
    return logged(EKF(model, Q=1e-5, R=1e-4, x0=[0.97, 0], P0=1e-3), -waves(1, 2.0))


def kepler(x):
    E = x[0]
    while abs(miss := E - x[1] * math.sin(E) - x[0]) > 1e-12:
        E -= miss / (1 - x[1] * math.cos(E))
    return [math.cos(E) - x[1], math.sin(E)]


@case
def converging_loop():
    model = ek.Model(lambda x: [x[0] + 0.2, x[1]], kepler, 2, angle_states=[0])
    return logged(EKF(model, Q=[1e-4, 0], R=1e-3, x0=[0.3, 0.4], P0=1e-3))


def drive(x, u, dt):
    return [x[0] + dt * u[0] * np.cos(x[2]), x[1] + dt * u[0] * np.sin(x[2]), x[2] + dt * u[1]]


def odometry(Q, x, dt):
    G = dt * np.array([[np.cos(x[2]), 0], [np.sin(x[2]), 0], [0, 1]])
    return G @ Q @ G.T


@case
def sensor_errors():
    model = ek.Model(
        drive, lambda x: x, 3, noise=odometry, angle_states=[2], angle_measurements=[2]
    )
    model = model.with_errors(
        models.Drift([0, 1], std=0.3, tau=4.0),
        models.Scale(inputs=[0]),
        models.Delay([0, 1], shared=True, std=0.05),
    )
    kf = EKF(model, Q=[0.01, 0.001], R=[0.04, 0.04, 0.01], x0=[0, 0, 3], P0=0.1)
    return logged(kf, 1 + waves(2), stamps(0.2, (2,)))


@case
def noise_inside():
    model = ek.Model(
        lambda x, w: [x[0] + 0.1 * x[1] * (1 + w[0]), 0.98 * x[1] + w[1]],
        lambda x, v: [(5 + x[0]) * (1 + v[0])], 2, dt=1.0,
    )  # fmt: skip
    kf = EKF(model, Q=[0.01, 0.002], R=[1e-3], x0=[0, 1], P0=0.1)
    return logged(kf, t=stamps(1.0, (3,)))


@case
def noise_functions():
    noises = {"Q": lambda x, dt: dt * (1 + x[0] ** 2) * 0.01 * np.eye(3), "R": lambda t: 1 + t / 50}
    return logged(ek.KalmanFilter(ek.LinearModel(F3, H3), **DENSE | noises))


def turn(x, u, dt):
    return [*quaternion_multiply(x[:4], quaternion_from_rotvec((u - x[4:]) * dt)), *x[4:]]


def look(x):
    seen = ([0, 0, 1.0], [0, 0.6, -0.8])
    return np.concatenate([quaternion_rotate(quaternion_conjugate(x[:4]), v) for v in seen])


def attitude(kind, h, **options):
    model = ek.Model(turn, h, 7, dt=0.1, quaternion_states=[[0, 1, 2, 3]], **options)
    start = {"x0": [0.5, 0.5, -0.5, 0.5, 0, 0, 0], "P0": [0.01] * 3 + [1e-3] * 3}
    return kind(model, Q=[1e-4] * 3 + [1e-6] * 3, R=0.05**2, **start)


@case
def quaternion():
    return logged(attitude(EKF, look), waves(3, 2.0), stamps(0.1, (4,)))


@case
def measured_quaternion():
    options = {"quaternion_measurements": [[1, 2, 3, 4]]}
    return logged(attitude(ek.UnscentedKalmanFilter, lambda x: [x[4], *x[:4]], **options), waves(3))


def navigate(x, u):
    """Position, velocity, attitude, and the biases of an accelerometer and a gyro."""
    force = quaternion_rotate(x[6:10], u[:3] - x[10:13]) - [0, 0, 9.81]
    turning = quaternion_multiply(x[6:10], [0, *(u[3:] - x[13:])]) / 2
    return [*x[3:6], *force, *turning, *np.zeros(6)]


@case
def inertial():
    model = ek.Model(
        navigate, lambda x: x[:6], 16, continuous=True, dt=0.05, quaternion_states=[[6, 7, 8, 9]]
    )
    Q, P0 = np.repeat([0, 1e-4, 1e-6, 1e-8, 1e-10], 3), np.repeat([1, 0.1, 0.01, 1e-2, 1e-4], 3)
    kf = EKF(model, Q=Q, R=[1] * 3 + [0.01] * 3, x0=np.eye(16)[6], P0=P0, outliers="gate")
    return logged(kf, waves(6, 0.5) + 9.81 * np.eye(6)[2], stamps(0.05, (4,)))


@case
def h_infinity():
    return logged(ek.HInfinityFilter(ek.LinearModel(F3, H3), **DENSE, gamma=5.0))


@case
def information():
    return logged(ek.InformationFilter(ek.LinearModel(F3, H3), **DENSE))
