"""Fuse a lidar and a radar: with a course's noise settings, and with all of them learned.

The track is simulated, and comes from Udacity's self-driving car course (GitHub
udacity/CarND-Extended-Kalman-Filter-Project, MIT licence). Each line of the file is "L px py t" or
"R range bearing range_rate t", and then the true px, py, vx, vy, yaw and yaw rate. The truth is
used only to score.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

import estimkit as ek

CHANNELS = ("px", "py", "range", "bearing", "range_rate")
COURSE_R = [0.0225, 0.0225, 0.09, 0.0009, 0.09]
# The course gives the acceleration's variance. It leaves the yaw acceleration's to the student.
COURSE_Q = {"EKF": [9.0, 9.0], "UKF": [9.0, 1.0]}
PASS_MARKS = {"EKF": [0.11, 0.11, 0.52, 0.52], "UKF": [0.09, 0.10, 0.40, 0.30]}


def load(path):
    """One column for each channel, NaN where the other sensor spoke; seconds; and the truth."""
    lines = [line.split() for line in Path(path).read_text().splitlines() if line.strip()]
    Z = np.full((len(lines), len(CHANNELS)), np.nan)
    for z, (sensor, *values) in zip(Z, lines, strict=True):
        z[slice(0, 2) if sensor == "L" else slice(2, 5)] = values[:-7]
    stamps = np.array([int(line[-7]) for line in lines])
    return Z, (stamps - stamps[0]) / 1e6, np.array([line[-6:-2] for line in lines], dtype=float)


def turn(x, dt):
    """Constant speed and turn rate. The sinc spares a separate case for going straight."""
    px, py, speed, yaw, rate = x
    chord, midway = speed * dt * np.sinc(rate * dt / (2 * np.pi)), yaw + rate * dt / 2
    return [px + chord * np.cos(midway), py + chord * np.sin(midway), speed, yaw + rate * dt, rate]


def sense(x):
    px, py, speed, yaw, _ = x
    distance = np.hypot(px, py)
    closing = speed * (px * np.cos(yaw) + py * np.sin(yaw)) / distance
    return [px, py, distance, np.arctan2(py, px), closing]


def jolts(Q, x, dt):
    """Q holds the variances of the acceleration and of the yaw acceleration."""
    half = dt**2 / 2
    G = np.array([[half * np.cos(x[3]), 0], [half * np.sin(x[3]), 0], [dt, 0], [0, half], [0, dt]])
    return G @ Q @ G.T


def make_filters(Z):
    """Both start at rest at the first lidar point, and neither has any noise settings."""
    sensors = [ek.models.PositionSensor(), ek.models.RadarSensor()]
    straight = ek.models.ConstantVelocity(2, sensor=sensors, noise="piecewise")
    states = ["px", "py", "speed", "yaw", "yaw_rate"]
    turning = ek.Model(
        turn, sense, states, noise=jolts, angle_states=["yaw"], angle_measurements=[3]
    )
    return {
        "EKF": ek.ExtendedKalmanFilter(straight, x0=[*Z[0, :2], 0, 0], P0=[1, 1, 1000, 1000]),
        "UKF": ek.UnscentedKalmanFilter(turning, x0=[*Z[0, :2], 0, 0, 0], P0=1.0),
    }


def fit_all(Z, t):
    fitted = {}
    for name, blank in make_filters(Z).items():
        fitted[name, "course"] = clone(blank).set_params(Q=COURSE_Q[name], R=COURSE_R).fit(Z, t=t)
        fitted[name, "learned"] = ek.MaximumLikelihood(blank).fit(Z, t=t)
    return fitted


def track(estimator, Z, t):
    """px, py, vx and vy."""
    mean = estimator.predict(Z, t=t)
    if mean.shape[1] == 4:
        return mean
    px, py, speed, yaw, _ = mean.T
    return np.column_stack([px, py, speed * np.cos(yaw), speed * np.sin(yaw)])


def rmse(estimator, Z, t, truth):
    return np.sqrt(np.mean((track(estimator, Z, t) - truth) ** 2, axis=0))


def draw(fitted, Z, t, truth, path):
    figure, (plane, speeds) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    plane.plot(Z[:, 0], Z[:, 1], ".", color="gray", markersize=3, label="lidar")
    radar = Z[:, 2] * np.cos(Z[:, 3]), Z[:, 2] * np.sin(Z[:, 3])
    plane.plot(*radar, "+", color="tab:purple", markersize=3, label="radar")
    plane.plot(*track(fitted["UKF", "learned"], Z, t).T[:2], color="tab:red", label="UKF, learned")
    plane.set(xlabel="px (m)", ylabel="py (m)", aspect="equal")
    plane.legend()
    for key, estimator in fitted.items():
        errors = (track(estimator, Z, t) - truth)[:, 2:]
        speeds.plot(t, np.hypot(*errors.T), linewidth=0.8, label=", ".join(key))
    speeds.set(xlabel="time (s)", ylabel="velocity error (m/s)", ylim=(0, 2))
    speeds.legend()
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="lidar_radar.txt")
    parser.add_argument("--quick", action="store_true", help="use the first 200 rows")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
    args = parser.parse_args()
    Z, t, truth = (each[: 200 if args.quick else None] for each in load(args.recording))
    fitted = fit_all(Z, t)

    def show(label, values, form, tail=""):
        print(f"{label:16}" + "".join(format(value, form) for value in values) + tail)

    show("RMSE", ("px", "py", "vx", "vy"), ">8")
    for name, marks in PASS_MARKS.items():
        show(f"{name}, pass mark", marks, "8.2f")
        for noise in ("course", "learned"):
            errors = rmse(fitted[name, noise], Z, t, truth)
            show(
                f"{name}, {noise}",
                errors,
                "8.3f",
                "  pass" if (errors <= marks).all() else "  fail",
            )
    print()
    show("Variances", ("Q[0]", "Q[1]", *CHANNELS, "diagnosis"), ">13")
    for key, each in fitted.items():
        verdict = "consistent" if ek.diagnose(each, Z, t=t).consistent else "inconsistent"
        show(", ".join(key), [*each.Q_.diagonal(), *each.R_.diagonal()], "13.3g", f"{verdict:>13}")

    args.output.mkdir(parents=True, exist_ok=True)
    draw(fitted, Z, t, truth, args.output / "sensor_fusion.png")


if __name__ == "__main__":
    main()
