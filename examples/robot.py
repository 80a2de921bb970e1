"""Localise a real robot: tune on the first half of its run, and report on the second.

The robot has wheel odometry, and a laser that gives the range and bearing of 17 known landmarks.
Motion capture gives the truth. The recording is by Barfoot's lab at the University of Toronto
(GitHub utiasASRL/aer1513, dataset2.mat, Apache-2.0 licence).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
from sklearn.base import clone

import estimkit as ek

DT = 0.1
N_LANDMARKS = 17


def load(path):
    """The lab's file; X, with the ranges, the bearings and then the odometry; and the truth."""
    lab = scipy.io.loadmat(path, squeeze_me=True)
    laser = np.where(np.tile(lab["r"] == 0, 2), np.nan, np.hstack([lab["r"], lab["b"]]))
    truth = np.column_stack([lab["x_true"], lab["y_true"], lab["th_true"]])
    truth[lab["true_valid"] == 0] = np.nan
    return lab, np.column_stack([laser, lab["v"], lab["om"]]), truth


def drive(x, u, dt):
    speed, turn_rate = u
    return x + dt * np.array([speed * np.cos(x[2]), speed * np.sin(x[2]), turn_rate])


def through_odometry(Q, x):
    """Noise in the speed and the turn rate alone, so that the robot never slips sideways."""
    G = np.array([[np.cos(x[2]), 0], [np.sin(x[2]), 0], [0, 1]])
    return G @ Q @ G.T


def lab_filter(lab, start):
    """An EKF with the lab's variances. After `fit`, it carries on from where those data ended."""
    landmarks, offset = lab["l"], float(lab["d"])

    def laser(x):
        dx = landmarks[:, 0] - x[0] - offset * np.cos(x[2])
        dy = landmarks[:, 1] - x[1] - offset * np.sin(x[2])
        return np.concatenate([np.hypot(dx, dy), np.arctan2(dy, dx) - x[2]])

    bearings = list(range(N_LANDMARKS, 2 * N_LANDMARKS))
    model = ek.Model(
        drive, laser, ["x", "y", "heading"], dt=DT, angle_states=[2], angle_measurements=bearings
    )
    return ek.ExtendedKalmanFilter(
        model,
        Q=DT**2 * np.array([lab["v_var"], lab["v_var"], lab["om_var"]]),
        R=np.repeat([lab["r_var"], lab["b_var"]], N_LANDMARKS),
        x0=start,
        P0=0.01,
        inputs=[2 * N_LANDMARKS, 2 * N_LANDMARKS + 1],
        start="fitted",
    )


def candidates(lab, start):
    ekf = lab_filter(lab, start)
    # Four numbers are free: one for x and y, and one each for heading, ranges and bearings.
    tied = {"Q_structure": [0, 0, 1], "R_structure": [0] * N_LANDMARKS + [1] * N_LANDMARKS}
    no_slip = {"model__noise": through_odometry, "Q": ekf.Q[1:]}
    return {
        "lab, no slip": clone(ekf).set_params(**no_slip),
        "lab": ekf,
        "MaximumLikelihood": ek.MaximumLikelihood(ekf, **tied),
        "AutoTune": ek.AutoTune(ekf, **tied),
        "ScoreSearch": ek.ScoreSearch(ekf, scoring=ek.metrics.neg_state_log_loss, tol=1e-3, **tied),
    }


def position_rmse(estimator, X, truth):
    errors = (estimator.predict(X) - truth)[:, :2]
    return float(np.sqrt(np.nanmean(np.sum(errors**2, axis=1))))


def aligned(truth, means):
    """The truth, after the shift in time and sideways that best fits these estimates; and those."""
    rates = np.gradient(truth, axis=0)
    rates[:, 2] = np.arcsin(np.sin(2 * rates[:, 2])) / 2  # the heading wraps
    left = np.column_stack([-np.sin(truth[:, 2]), np.cos(truth[:, 2]), 0 * truth[:, 2]])
    shifts = np.stack([rates, left], axis=2)
    known = ~np.isnan(shifts).any(axis=(1, 2))
    sizes = np.linalg.lstsq(shifts[known, :2].reshape(-1, 2), (means - truth)[known, :2].ravel())[0]
    return truth + shifts @ sizes, sizes


def draw(fitted, lab, X, truth, path):
    figure, axes = plt.subplot_mosaic(
        [["map", "lab"], ["map", "ScoreSearch"]], figsize=(12, 5), layout="constrained"
    )
    axes["map"].plot(*truth.T[:2], color="black", linewidth=2, label="truth")
    axes["map"].plot(*fitted["ScoreSearch"].predict(X).T[:2], linewidth=0.8, label="ScoreSearch")
    axes["map"].plot(*lab["l"].T, "^", color="tab:green", label="landmarks")
    axes["map"].set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes["map"].legend(loc="upper center", ncols=3, bbox_to_anchor=(0.5, 1.12))
    seconds = DT * np.arange(len(X))
    for name in ("lab", "ScoreSearch"):
        estimates = fitted[name].filter(X)
        band = 200 * estimates.std[:, 0]
        axes[name].fill_between(seconds, -band, band, alpha=0.3, color="tab:orange", linewidth=0)
        axes[name].plot(seconds, 100 * (estimates.mean - truth)[:, 0], linewidth=0.5)
        axes[name].set(title=f"{name}: error in x, and two deviations", ylabel="cm", ylim=(-12, 12))
    axes["ScoreSearch"].set_xlabel("time (s)")
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="robot_in_the_woods.mat")
    parser.add_argument("--quick", action="store_true", help="use one minute of the run")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    lab, X, truth = load(args.recording)
    if args.quick:
        X, truth = X[1000:1600], truth[1000:1600]
    (X_fit, X_test), (y_fit, y_test) = np.array_split(X, 2), np.array_split(truth, 2)

    print(f"Tuned on {len(X_fit)} rows, scored on the next {len(X_test)}. A NEES of 3 is ideal.\n")
    headings = (
        "RMSE (cm)",
        "mean NEES",
        "aligned",
        "Q position",
        "Q heading",
        "R range",
        "R bearing",
    )
    print(f"{'':18}" + "".join(f"{heading:>11}" for heading in headings))
    fitted, shifts = candidates(lab, truth[0]), {}
    for name, estimator in fitted.items():
        estimator.fit(X_fit, y_fit)
        moved, shifts[name] = aligned(y_test, estimator.predict(X_test))
        nees = [np.nanmean(ek.metrics.nees(estimator, X_test, y)) for y in (y_test, moved)]
        variances = np.append(estimator.Q_.diagonal()[[0, -1]], estimator.R_.diagonal()[[0, -1]])
        rmse = 100 * position_rmse(estimator, X_test, y_test)
        print(f"{name:18}{rmse:11.2f}{nees[0]:11.2f}{nees[1]:11.2f}", end="")
        print("".join(f"{v:11.1e}" for v in variances))
    late, aside = shifts["MaximumLikelihood"]
    print(f"\nAligning ML's truth moves it {late:.1f} rows on and {aside:.3f} m left.")
    print(f"\n{fitted['AutoTune'].summary()}")

    print("\nThe lab's variances, diagnosed without the truth")
    print(f"(z0 to z{N_LANDMARKS - 1} are the ranges, and the rest the bearings)\n")
    report = ek.diagnose(fitted["lab"], X_test)
    print(report)

    args.output.mkdir(parents=True, exist_ok=True)
    draw(fitted, lab, X_test, y_test, args.output / "robot.png")
    report.plot([0, N_LANDMARKS]).savefig(args.output / "robot_diagnosis.png", dpi=120)


if __name__ == "__main__":
    main()
