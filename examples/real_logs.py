"""Tune a robot mower's filter from its own log, and draw its errors beside those of a guess.

This file also loads four more public logs, for autotune_study.py. Each has a plain model, one guess
at its noise, made before the truth was seen, and a truth that is used only to score. The files are:

mower.mat
    "Plaza 2" of Djugash, Hamner and Roth, Navigating with Ranging Radios (2009), as GitHub
    borglab/gtsam has it (BSD licence).
gnss.npz
    The drive at Potsdamer Platz from the smartLoc data of Reisdorf, Pfeifer, Bressler, Bauer,
    Weissig and Lange (GitHub TUC-ProAut/libRSF, CC BY-SA 4.0), in local east, north and up and
    with the Earth's rotation corrected: t; ranges, a column for each satellite; satellites, all
    east, then all north, then all up; and glonass, variances and truth.
imu_slow_rotation.npz, imu_fast_rotation.npz, imu_fast_translation.npz
    Every fifth row of trials 02, 07 and 16 of BROAD, by Laidig, Caruso, Cereatti and Seel (GitHub
    dlaidig/broad, CC BY 4.0): gyro, averaged over the five; accelerometer, magnetometer, dt,
    quaternion, and counts, which marks the rows that are scored.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.io
from scipy.spatial.transform import Rotation
from sklearn.base import clone

import estimkit as ek


@dataclass
class Log:
    filter: ek.ExtendedKalmanFilter  # with no Q and no R
    guess: dict  # Q and R
    groups: list  # channels of one kind share a label
    Z: np.ndarray
    given: dict  # u and t
    errors: Callable  # from Estimates to the true errors, and their claimed covariances

    def guessed(self):
        return clone(self.filter).set_params(**self.guess)

    def score(self, estimator):
        """The filter's RMSE, and its mean NEES a dimension, which is ideally 1."""
        error, P = self.errors(estimator.filter(self.Z, **self.given))
        nees = np.einsum("ni,ni->n", error, np.linalg.solve(P, error[..., None])[..., 0])
        return np.sqrt((error**2).sum(1).mean()), nees.mean() / error.shape[1]


def position_errors(truth, skip=0):
    return lambda e: ((e.mean[:, :2] - truth)[skip:], e.cov[skip:, :2, :2])


def mower(file):
    """Odometry, and ranges to four radios. Metres."""
    steps, pings, radios, track, path = map(
        scipy.io.loadmat(file).get, ("DR", "TD", "TL", "GT", "DRp")
    )
    lengths = np.diff(steps[:, 0], prepend=track[0, 0])
    odometry = pd.DataFrame(
        {"t": steps[:, 0], "v": steps[:, 1] / lengths, "w": steps[:, 2] / lengths}
    )
    ranges = {
        f"r{i}": np.where(pings[:, 2] == name, pings[:, 3], np.nan)
        for i, name in enumerate(radios[:, 0])
    }
    log = pd.concat([odometry, pd.DataFrame({"t": pings[:, 0], **ranges})]).sort_values(
        "t", kind="stable"
    )
    truth = np.column_stack([np.interp(log.t, track[:, 0], track[:, i]) for i in (1, 2)])

    def f(x, u, dt):
        heading = x[2] + dt * u[1] / 2
        return [
            x[0] + dt * u[0] * np.cos(heading),
            x[1] + dt * u[0] * np.sin(heading),
            x[2] + dt * u[1],
        ]

    def h(x):
        return np.hypot(x[0] - radios[:, 1], x[1] - radios[:, 2])

    ekf = ek.ExtendedKalmanFilter(
        ek.Model(f, h, 3, angle_states=[2]), x0=path[0, 1:], P0=[1, 1, 0.1]
    )
    given = {"t": log.t.to_numpy(), "u": log[["v", "w"]].bfill().fillna(0).to_numpy()}
    guess = {"Q": [0.025, 0.025, 1e-3], "R": 9.0}
    return Log(ekf, guess, [0] * 4, log[list(ranges)].to_numpy(), given, position_errors(truth))


def gnss(d):
    """Pseudoranges to GPS and GLONASS satellites. Metres."""
    n, glonass = len(d["glonass"]), d["glonass"].astype(float)

    def f(x, dt):  # east, north, up, two velocities, the clock and its drift, GLONASS's offset
        return [x[0] + dt * x[3], x[1] + dt * x[4], x[2], x[3], x[4], x[5] + dt * x[6], x[6], x[7]]

    def h(x, u):
        east, north, up = u[:n] - x[0], u[n : 2 * n] - x[1], u[2 * n :] - x[2]
        return np.sqrt(east**2 + north**2 + up**2) + x[5] + glonass * x[7]

    P0 = [1e6, 1e6, 1e6, 100, 100, 1e11, 1e4, 1e4]
    ekf = ek.ExtendedKalmanFilter(ek.Model(f, h, 8), x0=np.zeros(8), P0=P0)
    guess = {"Q": [0, 0, 0.01, 1, 1, 0.1, 0.01, 0], "R": d["variances"]}
    given = {"t": d["t"], "u": d["satellites"]}
    return Log(ekf, guess, [0] * n, d["ranges"], given, position_errors(d["truth"][:, :2], skip=25))


def spin(q):
    """The matrix that takes a small half-turn in the body's axes to the change of q."""
    return np.array(
        [[-q[1], -q[2], -q[3]], [q[0], -q[3], q[2]], [q[3], q[0], -q[1]], [-q[2], q[1], q[0]]]
    )


def imu(d):
    """A hand-held IMU, with a quaternion as four plain states, and a gyro bias. Degrees."""
    Z, counts = np.hstack([d["accelerometer"], d["magnetometer"]]).astype(float), d["counts"]
    truth = Rotation.from_quat(d["quaternion"][counts], scalar_first=True)
    force, field = Z[:500, :3].mean(0), Z[:500, 3:].mean(0)  # at rest
    up = force / np.linalg.norm(force)
    east = np.cross(field, up) / np.linalg.norm(np.cross(field, up))
    axes = np.array([east, np.cross(up, east), up])
    references = axes @ force, axes @ field

    def f(x, u, dt):
        half = dt / 2 * (u - x[4:])
        q = x[:4] + spin(x[:4]) @ half * (1 + half @ half / 3)
        return [*(q / np.linalg.norm(q)), *x[4:]]

    def h(x):
        q = x[:4] / np.linalg.norm(x[:4])
        return np.concatenate(
            [v + 2 * np.cross(q[1:], np.cross(q[1:], v) - q[0] * v) for v in references]
        )

    def noise(Q, x, dt):  # Q holds the densities of the gyro's noise and of its bias's drift
        out = np.zeros((7, 7))
        out[:4, :4] = Q[0, 0] * dt / 4 * spin(x[:4]) @ spin(x[:4]).T
        out[4:, 4:] = Q[1, 1] * dt * np.eye(3)
        return out

    def errors(e):
        q = e.mean[counts, :4] / np.linalg.norm(e.mean[counts, :4], axis=1, keepdims=True)
        turn = Rotation.from_quat(q, scalar_first=True).inv() * truth
        J = np.degrees(2) * spin(q.T).transpose(2, 1, 0)
        return turn.as_rotvec(degrees=True), J @ e.cov[counts, :4, :4] @ J.transpose(0, 2, 1)

    x0 = [*Rotation.from_matrix(axes).as_quat(scalar_first=True), 0, 0, 0]
    ekf = ek.ExtendedKalmanFilter(ek.Model(f, h, 7, dt=float(d["dt"]), noise=noise), x0=x0, P0=1e-4)
    guess = {"Q": [1e-6, 1e-10], "R": [4.0] * 3 + [400.0] * 3}
    return Log(ekf, guess, [0, 0, 0, 1, 1, 1], Z, {"u": d["gyro"].astype(float)}, errors)


def real_logs(folder):
    yield "mower", mower(folder / "mower.mat")
    yield "gnss", gnss(np.load(folder / "gnss.npz"))
    for path in sorted(folder.glob("imu_*.npz")):
        yield path.stem, imu(np.load(path))


def draw(log, fitted, path):
    figure, axes = plt.subplots(
        len(fitted), figsize=(8, 5), sharex=True, sharey=True, layout="constrained"
    )
    seconds = log.given["t"] - log.given["t"][0]
    for ax, (name, estimator) in zip(axes, fitted.items(), strict=True):
        error, P = log.errors(estimator.filter(log.Z, **log.given))
        band = 2 * np.sqrt(P[:, 0, 0])
        ax.fill_between(
            seconds, -band, band, alpha=0.3, color="tab:orange", linewidth=0, label="two deviations"
        )
        ax.plot(seconds, error[:, 0], linewidth=0.8, label="error in x")
        ax.set_title(name, loc="left", fontsize="medium")
        ax.set(ylabel="m", xlim=seconds[[0, -1]])
    axes[-1].set_xlabel("time (s)")
    axes[-1].legend(loc="upper right", ncols=2)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where mower.mat is")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
    args = parser.parse_args()
    log = mower(args.folder / "mower.mat")
    fitted = {"one guess": log.guessed()}
    for tuner in ek.MaximumLikelihood, ek.AutoTune:
        fitted[tuner.__name__] = tuner(log.filter, R_structure=log.groups).fit(log.Z, **log.given)
    print(fitted["AutoTune"].summary(), end="\n\n")
    for name, estimator in fitted.items():
        print("{:18} RMSE {:.2f} m, NEES a dimension {:.1f}".format(name, *log.score(estimator)))
    args.output.mkdir(parents=True, exist_ok=True)
    draw(log, fitted, args.output / "mower.png")


if __name__ == "__main__":
    main()
