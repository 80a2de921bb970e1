"""Navigate with a real IMU between position fixes, and through outages.

The recordings are trials of BROAD, by Laidig, Caruso, Cereatti and Seel (GitHub dlaidig/broad,
CC BY 4.0): a hand-held IMU, tracked by cameras. Each file is an .npz with `gyro`, `accelerometer`,
`magnetometer`, `dt`, the optical `quaternion` and `position`, and `counts`, the rows to score.
The fixes are made from the optical position: one a second, with 5 cm of noise, and none in the
last 5 s of every 30.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import estimkit as ek
from estimkit.models import quaternion_to_rotation

FIX_STD = 0.05


def make_fixes(log):
    """The times, a row for each of the IMU's that is blank between fixes, and the outages."""
    t = np.arange(len(log["gyro"])) * float(log["dt"])
    outage = t % 30 >= 25
    due = (np.diff(np.floor(t), prepend=-1) > 0) & ~outage
    noise = np.random.default_rng(0).normal(0, FIX_STD, (len(t), 3))
    return t, np.where(due[:, None], log["position"] + noise, np.nan), outage


def rms(errors):
    return np.sqrt(np.nanmean(np.sum(errors**2, axis=1)))


def scores(estimates, log, outage):
    rows = log["counts"]
    errors = (estimates.mean[:, :3] - log["position"])[rows]
    weighted = np.linalg.solve(estimates.cov[rows, :3, :3], errors[..., None])[..., 0]
    nees = np.nanmean(errors * weighted)
    found, true = map(quaternion_to_rotation, (estimates.mean[rows, 6:10], log["quaternion"][rows]))
    turn = rms((found.inv() * true).as_rotvec(degrees=True))
    usual, blind = rms(errors[~outage[rows]]), rms(errors[outage[rows]])
    return f"{usual:8.3f}{blind:9.3f}{nees:7.2f}{turn:10.1f}"


def draw(log, t, fixes, outage, filtered, smoothed):
    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
    shown = (t > 72) & (t < 98)
    for i, (ax, name) in enumerate(zip(axes, ("east", "north", "up"), strict=True)):
        mean, band = filtered.mean[shown, i], 2 * filtered.std[shown, i]
        ax.fill_between(t[shown], mean - band, mean + band, alpha=0.2, label="filter ± 2 std")
        ax.plot(t[shown], mean, lw=0.8, label="filter")
        ax.plot(t[shown], smoothed.mean[shown, i], lw=0.8, label="smoother")
        ax.plot(t[shown], log["position"][shown, i], "k", lw=0.6, label="optical")
        ax.plot(t[shown], fixes[shown, i], "ko", ms=3, label="fixes")
        ax.axvspan(*t[shown & outage][[0, -1]], color="0.93", zorder=0, label="outage")
        ax.set_ylabel(f"{name} (m)")
    ax.set_xlabel("time (s)")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    figure.savefig("inertial.png", dpi=90)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="+", type=Path)
parser.add_argument("--quick", action="store_true", help="use the starting noise, without tuning")
args = parser.parse_args()

print(f"{'RMSE in metres':34}{'fixes':>8}{'outages':>9}{'NEES':>7}{'degrees':>10}")
for path in args.paths:
    log = dict(np.load(path))
    t, fixes, outage = make_fixes(log)
    imu = np.hstack([log["gyro"], log["accelerometer"]])

    ekf = ek.ExtendedKalmanFilter(ek.models.Inertial(dt=float(log["dt"])), R=FIX_STD**2)
    tuned = (ekf if args.quick else ek.MaximumLikelihood(ekf, learn="Q")).fit(fixes, u=imu)
    filtered, smoothed = tuned.filter(fixes, u=imu), tuned.smooth(fixes, u=imu)

    for name, estimates in (("filter", filtered), ("smoother", smoothed)):
        print(f"{path.stem:24}{name:10}{scores(estimates, log, outage)}")
draw(log, t, fixes, outage, filtered, smoothed)
