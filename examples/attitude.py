"""Find the attitude of a real IMU, with nothing given but the time between rows.

The recordings are trials of BROAD, by Laidig, Caruso, Cereatti and Seel (GitHub dlaidig/broad,
CC BY 4.0): a hand-held IMU, tracked by cameras. Each file is an .npz with `gyro`, `accelerometer`,
`magnetometer`, `dt`, the optical `quaternion` and `position`, and `counts`, the rows to score.
If the package vqf is installed, its filter is scored too.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import estimkit as ek
from estimkit.models import quaternion_to_rotation


def errors_of(quaternions, log):
    """In degrees about the body's axes, on the rows that count."""
    found, true = (
        quaternion_to_rotation(each[log["counts"], :4]) for each in (quaternions, log["quaternion"])
    )
    return (found.inv() * true).as_rotvec(degrees=True)


def rmse(errors):
    return np.sqrt(np.mean(np.sum(errors**2, axis=1)))


def nees(estimates, log):
    """For each dimension, so that 1 is ideal."""
    errors = np.radians(errors_of(estimates.mean, log))[..., None]
    return np.mean(errors * np.linalg.solve(estimates.cov[log["counts"], :3, :3], errors))


def vqf_rmse(log):
    try:
        from vqf import VQF
    except ImportError:
        return "-"
    readings = (np.array(log[name], float, order="C") for name in SENSORS)
    return f"{rmse(errors_of(VQF(float(log['dt'])).updateBatch(*readings)['quat9D'], log)):.2f}"


def draw(ax, name, log, filtered, smoothed):
    t = np.flatnonzero(log["counts"]) * float(log["dt"])
    claimed = np.degrees(np.sqrt(np.trace(filtered.cov[log["counts"], :3, :3], axis1=1, axis2=2)))
    ax.fill_between(t, 0, 2 * claimed, color="0.88", label="twice the filter's own error bar")
    for label, estimates in (("filter", filtered), ("smoother", smoothed)):
        ax.plot(t, np.linalg.norm(errors_of(estimates.mean, log), axis=1), lw=0.5, label=label)
    ax.set(title=name, ylabel="error (°)", ylim=(0, None))


SENSORS = ("gyro", "accelerometer", "magnetometer")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="+", type=Path)
parser.add_argument("--quick", action="store_true", help="use the starting noise, without tuning")
args = parser.parse_args()

figure, axes = plt.subplots(
    len(args.paths), squeeze=False, figsize=(8, 0.6 + 2 * len(args.paths)), layout="constrained"
)
print(f"{'RMSE in degrees':24}{'VQF':>6}{'filter':>8}{'NEES':>6}{'smoother':>10}{'NEES':>6}")
for path, ax in zip(args.paths, axes[:, 0], strict=True):
    log = dict(np.load(path))
    X, gyro = np.hstack([log["accelerometer"], log["magnetometer"]]), log["gyro"]

    ekf = ek.ExtendedKalmanFilter(ek.models.Attitude(dt=float(log["dt"])))
    tuned = (ekf if args.quick else ek.AutoTune(ekf)).fit(X, u=gyro)
    filtered, smoothed = tuned.filter(X, u=gyro), tuned.smooth(X, u=gyro)

    print(
        f"{path.stem:24}{vqf_rmse(log):>6}"
        f"{rmse(errors_of(filtered.mean, log)):8.2f}{nees(filtered, log):6.2f}"
        f"{rmse(errors_of(smoothed.mean, log)):10.2f}{nees(smoothed, log):6.2f}"
    )
    draw(ax, path.stem, log, filtered, smoothed)
ax.set_xlabel("time (s)")
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
figure.savefig("attitude.png", dpi=90)
