"""Small physical systems for the identification tests and benchmark: a model, and a log of it."""

import numpy as np
from scipy import signal

import estimkit as ek

EKF = ek.ExtendedKalmanFilter
DOSE_TIMES = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def circuit(R1, R2, tau):
    return ek.Model(
        lambda x, u, R2, tau: (R2 * u[0] - x) / tau,
        lambda x, u, R1: x + R1 * u[0],
        1,
        params={"R1": R1, "R2": R2, "tau": tau},
        continuous=True,
        dt=1.0,
    )


def circuit_log(seed):
    u = np.repeat(np.random.default_rng(seed).uniform(-2, 2, 20), 100)[:, None]
    truth = EKF(circuit(0.02, 0.03, 500.0), Q=0.0, R=1e-6, x0=[0])
    return truth.sample(2000, u=u, random_state=seed).measurements, u


def drug(ka, ke, V):
    return ek.Model(
        lambda x, ka, ke: [-ka * x[0], ka * x[0] - ke * x[1]],
        lambda x, V: x[1] / V,
        2,
        params={"ka": ka, "ke": ke, "V": V},
        continuous=True,
    )


def concentration(ka, ke, V, dose=1.0, t=DOSE_TIMES):
    return dose / V * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def drug_logs(seed):
    return concentration(1.5, 0.08, 0.1)[:, None] + np.random.default_rng(seed).normal(
        0, 1.4, (12, len(DOSE_TIMES), 1)
    )


def lag(a, b):
    return ek.Model(lambda x, u, a, b: a * x + b * u[0], lambda x: x, 1, params={"a": a, "b": b})


def wander(rng, tau, n):
    """Unit variance, with that time constant."""
    keep = np.exp(-1 / tau)
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=n + 300))[300:]


def lag_log(seed, drift, n=2000, noise=0.1):
    """x = 0.9 x + 0.5 u, through a sensor that drifts."""
    rng = np.random.default_rng(seed)
    u = wander(rng, 20, n)
    x = signal.lfilter([0.5], [1, -0.9], u)
    return x + drift * wander(rng, 30, n) + noise * rng.normal(size=n), u[:, None]


def tanks(k1, k2, k3, k4):
    """Two tanks in cascade, each of which overflows at a level of 10."""

    def step(x, u, k1, k2, k3, k4):
        upper, lower = np.sqrt(np.maximum(x, 1e-9))
        change = np.array([k4 * u[0] - k1 * upper, k2 * upper - k3 * lower])
        return np.minimum(x + 4 * change, 10.0)

    return ek.Model(step, lambda x: x[1], 2, params={"k1": k1, "k2": k2, "k3": k3, "k4": k4})


def tanks_log(seed, n=1024):
    u = np.clip(3 + 1.5 * wander(np.random.default_rng(seed), 40, n), 0.3, None)[:, None]
    truth = EKF(tanks(0.05, 0.05, 0.045, 0.04), Q=1e-3, R=0.0025, x0=[5, 5])
    return truth.sample(n, u=u, random_state=seed).measurements, u
