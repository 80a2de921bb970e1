"""Fitting ODEs, beside SciPy: python tests/benchmarks/identification.py [race ...]

The peer is `least_squares` over `solve_ivp`, from the same start. It integrates to a relative
tolerance of 1e-6, and only once for series that share their times and inputs. Before timing, the
two sets of estimates must agree to a fifth of a standard error.
"""

import argparse

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.optimize import least_squares
from timing import HEADER, OURS, Race

import estimkit as ek

PEER = "SciPy"
DOSE_TIMES = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def solved(rate, x0, t, rtol, **options):
    options = {"atol": 1e-3 * rtol, **options}
    return solve_ivp(rate, (t[0], t[-1]), x0, t_eval=t, rtol=rtol, **options).y.T


def race(title, model, x0, run, truth, noise, n_series=None, **given):
    """`run(values, rtol)` gives the noise-free measurements. A vector of noise is known."""
    guess, exact = np.array(list(model.params.values())), run(truth, 1e-10)
    shape = exact.shape if n_series is None else (n_series, *exact.shape)
    Z = exact + noise * np.random.default_rng(0).normal(size=shape)
    ekf = ek.ExtendedKalmanFilter(model, x0=x0, R=noise**2 if np.ndim(noise) else None)
    learn = ["params"] + ["R"] * (not np.ndim(noise))

    def ours():
        tuned = ek.MaximumLikelihood(ekf, learn=learn, horizon="simulation").fit(Z, **given)
        assert tuned.converged_
        return np.array([list(each.values()) for each in (tuned.params_, tuned.params_std_)])

    def theirs():
        def misfit(factors):
            return ((run(guess * factors, 1e-6) - Z) / noise).ravel()

        return [guess * least_squares(misfit, np.ones(len(guess)), diff_step=1e-4).x]

    def check(ours, other, _):
        assert (np.abs(other[0] - ours[0]) < 0.2 * ours[1]).all(), (ours, other)

    return Race(title, {OURS: ours, PEER: theirs}, {PEER: 5}, check)


def absorption(x, ka, ke):
    return [-ka * x[0], ka * x[0] - ke * x[1]]


def drug():
    def run(values, rtol):
        return solved(lambda _, x: absorption(x, *values), [10, 0], DOSE_TIMES, rtol)[:, 1:]

    params = {"ka": 1.0, "ke": 0.1}
    model = ek.Model(absorption, lambda x: x[1], 2, params=params, continuous=True)
    title = "a drug: 12 series of 11 rows"
    return race(title, model, [10, 0], run, [1.5, 0.08], 0.5, 12, t=DOSE_TIMES)


def volume():
    def run(values, rtol):
        states = solved(lambda _, x: absorption(x, *values[:2]), [1, 0], DOSE_TIMES, rtol)
        return states[:, 1:] / values[2]

    params = {"ka": 1.0, "ke": 0.1, "V": 0.15}
    model = ek.Model(absorption, lambda x, V: x[1] / V, 2, params=params, continuous=True)
    title = "the same, with an unknown volume"
    return race(title, model, [1, 0], run, [1.5, 0.08, 0.1], 1.4, 12, t=DOSE_TIMES)


def battery():
    def rate(x, u, R1, R2, tau):
        return [(R1 * u[0] - x[0]) / 0.05, (R2 * u[0] - x[1]) / tau]

    steps = np.random.default_rng(0).uniform(-2, 2, (20, 1))

    def run(values, rtol):
        states = [np.zeros((1, 2))]
        for u in steps:  # the solver starts again at each jump of the input
            stretch = solved(
                lambda _, x, u=u: rate(x, u, *values), states[-1][-1], np.arange(101.0), rtol,
                method="LSODA",
            )  # fmt: skip
            states.append(stretch[1:])
        return np.concatenate(states[1:]).sum(axis=1, keepdims=True)

    params = {"R1": 0.01, "R2": 0.05, "tau": 200.0}
    model = ek.Model(rate, lambda x: x[0] + x[1], 2, params=params, continuous=True, dt=1.0)
    title = "a battery with time constants of 0.05 s and 500 s: 2,000 rows"
    return race(title, model, [0, 0], run, [0.02, 0.03, 500], 1e-3, u=steps.repeat(100, axis=0))


def kinetics():
    def rate(x, k1, k2, k3):
        made, lost = k1 * x[0] - k3 * x[1] * x[2], k2 * x[1] ** 2
        return [-made, made - lost, lost]

    t, noise = np.r_[0, np.logspace(-3, 5, 40)], np.array([1e-3, 1e-7, 1e-3])

    def run(values, rtol):
        options = {"method": "LSODA", "atol": rtol * noise}
        return solved(lambda _, x: rate(x, *values), [1, 0, 0], t, rtol, **options)

    params = {"k1": 0.06, "k2": 2e7, "k3": 1.5e4}
    model = ek.Model(rate, lambda x: x, 3, params=params, continuous=True)
    return race(
        "Robertson's kinetics: 41 rows", model, [1, 0, 0], run, [0.04, 3e7, 1e4], noise, t=t
    )


def oscillator():
    def rate(x, u, b, k, c):
        return [x[1], b * u[0] - k * x[0] - c * x[1]]

    t = 0.7 * np.arange(300)
    u = (np.sin(0.4 * t) + np.sin(1.1 * t + 1) + np.sin(2.0 * t + 2))[:, None]
    u *= 1 - np.exp(-((t[:, None] / 10) ** 4))  # from rest
    curve = make_interp_spline(t, u, 7)

    def run(values, rtol):
        return solved(lambda now, x: rate(x, curve(now), *values), [0, 0], t, rtol)[:, :1]

    params = {"b": 0.9, "k": 1.1, "c": 0.2}
    model = ek.Model(rate, lambda x: x[0], 2, params=params, continuous=True, dt=0.7, hold="smooth")
    return race(
        "an oscillator with a smooth input: 300 rows", model, [0, 0], run, [1, 1, 0.1], 0.05, u=u
    )


def main():
    races = {each.__name__: each for each in (drug, volume, battery, kinetics, oscillator)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", metavar="race", help=", ".join(races))
    print(HEADER)
    for name in parser.parse_args().races or races:
        print(*races[name]().run().lines(), flush=True)


if __name__ == "__main__":
    main()
