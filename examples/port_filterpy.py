"""Port a filterpy script, check that nothing changed, and then learn the noise that it guessed.

The script tracks a simulated boat from range and bearing with filterpy's unscented filter.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from filterpy.common import Q_discrete_white_noise
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import estimkit as ek

DT = 0.5
RANGE_STD, BEARING_STD = 3.0, 0.01


def fx(x, dt):
    F = np.eye(4)
    F[0, 1] = F[2, 3] = dt
    return F @ x


def hx(x):
    return np.array([math.hypot(x[0], x[2]), math.atan2(x[2], x[0])])


def filterpy_filter():
    """The old script's filter, with its guesses at Q and R."""
    points = MerweScaledSigmaPoints(4, alpha=0.1, beta=2.0, kappa=-1.0)
    ukf = UnscentedKalmanFilter(dim_x=4, dim_z=2, dt=DT, hx=hx, fx=fx, points=points)
    ukf.x, ukf.P = np.array([300.0, 0.0, 100.0, 0.0]), 25 * np.eye(4)
    ukf.Q = Q_discrete_white_noise(2, DT, var=5.0, block_size=2)
    ukf.R = np.diag([1.0, 0.03**2])
    return ukf


def simulate(n_steps):
    """The positions of a weaving boat, and their measurements."""
    t = DT * np.arange(1, n_steps + 1)
    east, north = 300 + 30 * np.sin(t / 15), 100 + 2 * t
    noise = np.random.default_rng(0).normal(0, [RANGE_STD, BEARING_STD], (n_steps, 2))
    return np.c_[east, north], np.c_[np.hypot(east, north), np.arctan2(north, east)] + noise


def port(zs):
    old = filterpy_filter()
    ukf = ek.from_filterpy(old)  # before the old filter runs, since running moves its state
    old_means, _ = old.batch_filter(zs)
    print(
        f"Largest difference from the old script: {np.abs(ukf.predict(zs) - old_means).max():.1e}"
    )
    print(ek.cross_check(ukf, zs))

    tuned = ek.MaximumLikelihood(ukf, Q_structure="scale").fit(zs)
    range_std, bearing_std = np.sqrt(tuned.R_.diagonal())
    print(f"Learned noise: range {range_std:.2f} m (true {RANGE_STD}), ", end="")
    print(f"bearing {bearing_std:.4f} rad (true {BEARING_STD})")
    return {
        "filterpy, guessed noise": old_means,
        "learned noise": tuned.predict(zs),
        "learned noise, smoothed": tuned.smooth(zs).mean,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a shorter track")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
    args = parser.parse_args()

    positions, zs = simulate(80 if args.quick else 400)
    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    for name, means in port(zs).items():
        errors = np.linalg.norm(means[:, [0, 2]] - positions, axis=1)
        print(f"Position RMSE, {name}: {np.sqrt(np.mean(errors**2)):.2f} m")
        ax.plot(DT * np.arange(1, len(zs) + 1), errors, linewidth=1, label=name)
    ax.set(xlabel="time (s)", ylabel="position error (m)", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "port_filterpy.png", dpi=120)


if __name__ == "__main__":
    main()
