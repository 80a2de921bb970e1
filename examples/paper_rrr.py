"""Ananthasayanam, "A reference recursive recipe for tuning the statistics of the Kalman filter":
the spring, mass and damper of section 6, and a simulation of its flight test.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import optimize
from sklearn.base import clone

import estimkit as ek
from estimkit.plotting import ConvergenceDisplay, EstimatesDisplay

COSTS = ("J1", "J2", "J3", "J6", "J7", "J8")


def fit_spring(data, Z, guess, factor=1.0):
    """RRR from the paper's P0 = Q = 0.1 and R = 0.5, each times `factor`. A zero Q stays zero."""
    model = clone(data.model).set_params(params=dict(zip(data.params, guess, strict=True)))
    Q, learn = (0.1 * factor, ("Q", "R", "params")) if data.Q.any() else (0.0, ("R", "params"))
    ekf = ek.ExtendedKalmanFilter(model, Q=Q, R=0.5 * factor, x0=data.x0, P0=0.1 * factor)
    return ek.RRR(ekf, learn=learn, params_P0=0.1 * factor).fit(Z)


def fit_springs(data):
    """Each run from its own guess, within 20% of the truth."""
    guesses = values(data.params) * np.random.default_rng(1).uniform(
        0.8, 1.2, (len(data.states), 3)
    )
    return [fit_spring(data, Z, guess) for Z, guess in zip(data.measurements, guesses, strict=True)]


def values(by_name):
    return np.array(list(by_name.values()))


def summarize(data, fits):
    truth = values(data.params)
    found = np.array([values(fit.params_) for fit in fits])
    std = np.array([values(fit.params_std_) for fit in fits])
    return {
        "truth": truth,
        "mean": found.mean(axis=0),
        "spread": found.std(axis=0, ddof=1),
        "reported": std.mean(axis=0),
        "95% cover": np.mean(np.abs(found - truth) < 1.96 * std, axis=0),
    }


def noise_ratios(data, fits):
    return {
        name: np.mean([getattr(fit, f"{name}_").diagonal() for fit in fits], 0)
        / data[name].diagonal()
        for name in "QR"
    }


def report(title, data, fits):
    converged, passes = sum(f.converged_ for f in fits), np.median([f.n_iter_ for f in fits])
    print(f"{title}: {converged} of {len(fits)} runs converged, in a median of {passes:.0f} passes")
    table = summarize(data, fits)
    print(f"{'':16}" + "".join(f"{heading:>11}" for heading in table))
    for name, row in zip(data.params, np.transpose(list(table.values())), strict=True):
        print(f"  {name:14}" + "".join(f"{v:11.4f}" for v in row[:-1]) + f"{row[-1]:11.2f}")
    for name, ratios in noise_ratios(data, fits).items():
        print(f"  mean {name} over the truth: " + ", ".join(f"{v:.2f}" for v in ratios))
    costs = (f"{J} {np.median([fit.history_[J][-1] for fit in fits]):.2f}" for J in COSTS)
    print("  median costs: " + ", ".join(costs))


def distant_starts(data, fits, factors):
    """For each factor and run, how many standard errors a start from θ = 0 moves the answer."""
    return {
        factor: np.array(
            [
                distance(fit_spring(data, Z, np.zeros(3), factor), values(fit.params_), fit)
                for Z, fit in zip(data.measurements, fits, strict=False)
            ]
        )
        for factor in factors
    }


def distance(fit, other, scale):
    return np.abs((values(fit.params_) - other) / values(scale.params_std_)).max()


def least_squares(data, Z):
    """Output-error estimates and standard errors by SciPy, reweighted until R settles."""

    def residuals(params, std):
        def slope(x):
            return np.array([x[1], -params[0] * x[0] - params[1] * x[1] - params[2] * x[0] ** 3])

        x, dt, track = data.x0, data.model.dt, []
        for _ in Z:
            a = slope(x)
            b = slope(x + dt / 2 * a)
            c = slope(x + dt / 2 * b)
            x = x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))
            track.append(x)
        return ((Z - track) / std).ravel()

    params, std = values(data.params), np.ones(2)
    for _ in range(4):
        result = optimize.least_squares(residuals, params, args=(std,))
        params, std = result.x, std * np.sqrt(np.mean(result.fun.reshape(-1, 2) ** 2, axis=0))
    return params, np.sqrt(np.linalg.inv(result.jac.T @ result.jac).diagonal())


def against_least_squares(n_series):
    """For each run with Q = 0: the gap in standard errors, and the largest misfit of those."""
    data = ek.datasets.make_spring(Q=0, n_series=n_series, random_state=0)
    gaps = []
    for Z, fit in zip(data.measurements, fit_springs(data), strict=True):
        params, std = least_squares(data, Z)
        gaps.append((distance(fit, params, fit), np.abs(values(fit.params_std_) / std - 1).max()))
    return np.transpose(gaps)


def fit_aircraft(data):
    """From the paper's first guess of the parameters, with no Q, R, x0 or P0."""
    ekf = ek.ExtendedKalmanFilter(clone(data.model).set_params(params=data.initial_params))
    return [ek.RRR(ekf).fit(Z, u=data.u) for Z in data.measurements]


def draw(name, data, fit, output):
    panels = ["log_likelihood", "Q", "R", "params", "params_std", "costs"]
    display = ConvergenceDisplay.from_estimator(fit, show=panels)
    display.figure_.savefig(output / f"rrr_{name}_convergence.png")
    display = EstimatesDisplay.from_estimator(
        fit, data.measurements[0], data.states[0], u=data.get("u"), t=data.t, smooth=True
    )
    display.figure_.savefig(output / f"rrr_{name}_states.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 runs instead of 100, fewer plots")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    n_series = 2 if args.quick else 100

    spring = ek.datasets.make_spring(n_series=n_series, random_state=0)
    fits = fit_springs(spring)
    report("Spring", spring, fits)
    draw("spring", spring, fits[0], args.output)

    print("\nFrom θ = 0 and other sizes of P0, Q and R, the answer moves by (standard errors)")
    factors = (1e-3, 1e3) if args.quick else np.logspace(-3, 3, 7)
    for factor, moved in distant_starts(spring, fits, factors).items():
        print(f"  times {factor:<6g} median {np.median(moved):.4f}, most {moved.max():.4f}, "
              f"under 0.01 in {np.sum(moved < 0.01)} of {len(moved)} runs")  # fmt: skip

    gaps, misfits = against_least_squares(n_series)
    print("\nWith Q = 0, against SciPy's least squares")
    print(f"  the gap in standard errors: median {np.median(gaps):.3f}, most {gaps.max():.3f}")
    print(
        f"  standard errors differ by a median {np.median(misfits):.1%}, most {misfits.max():.1%}\n"
    )

    aircraft = ek.datasets.make_aircraft(n_series=n_series, random_state=0)
    fits = fit_aircraft(aircraft)
    report("Aircraft", aircraft, fits)
    if not args.quick:
        draw("aircraft", aircraft, fits[0], args.output)


if __name__ == "__main__":
    main()
