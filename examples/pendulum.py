"""Identify a real pendulum from its angle alone, with no noise settings.

    angle'' = a sin(angle) - c angle'        (0 is upright)

The recording is by Kaheman, Fasel, Bramburger, Strom, Kutz and Brunton (arXiv 2205.06231; GitHub
dynamicslab/MultiArm-Pendulum, MIT licence): every tenth sample of their 1 kHz log of a free swing,
as a CSV file with the columns time and angle. Their own fit is a = 64.219 and c = 0.0672.
"""

import argparse
import time
from datetime import timedelta
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

import estimkit as ek

AUTHORS = {"a": 64.219, "c": 0.0672}
DT = 0.01
AHEAD = 100  # rows


def swing(x, a, c):
    angle, rate = x
    return [rate, a * np.sin(angle) - c * rate]


def load(path):
    """The angle every DT seconds, and NaN where a row or a cell is missing."""
    try:
        log = ek.read_log(path, time="time", columns="angle").rename(columns=str.lower)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    seconds = log["time"] - log["time"][0] if "time" in log else log.index - log.index[0]
    steps = np.asarray(seconds / (DT if "time" in log else timedelta(seconds=DT)))
    rows = steps.round().astype(int)
    if not np.allclose(steps, rows, atol=0.01) or (np.diff(rows) < 1).any():
        raise SystemExit(f"The rows of {path} must be a multiple of {DT} s apart.")
    angle = np.full(rows[-1] + 1, np.nan)
    angle[rows] = log["angle"]
    return angle


def identify(angle):
    start = {"a": 50.0, "c": 0.0}
    model = ek.Model(swing, lambda x: x[0], ["angle", "rate"], params=start, continuous=True, dt=DT)
    return ek.RRR(ek.ExtendedKalmanFilter(model)).fit(angle)


def prediction_errors(ekf, angle):
    """The RMS error of the angle one row ahead, and a second ahead from every tenth row."""
    estimates = ekf.filter(angle)
    origins = np.arange(10, len(angle) - AHEAD, 10)
    coasting = clone(ekf).set_params(x0=estimates.mean[origins], P0=0.0)
    ahead = coasting.predict(np.full((len(origins), AHEAD, 1), np.nan))[:, -1, 0]
    errors = estimates.innovation[2:], ahead - angle[origins + AHEAD]
    return [float(np.sqrt(np.nanmean(each**2))) for each in errors]


def with_params(ekf, params):
    return clone(ekf).set_params(model__params=params)


def draw(tuned, angle, test, path):
    figure, (swings, paths) = plt.subplots(2, figsize=(9, 6), layout="constrained")
    seconds = DT * np.arange(len(test))
    swings.plot(seconds, test, ".", color="black", markersize=2, label="test recording")
    forecast = tuned.forecast(test[:AHEAD], len(test) - AHEAD).mean[:, 0]
    swings.plot(seconds[AHEAD:], forecast, linewidth=1, label="forecast from its first second")
    swings.set(xlabel="time (s)", ylabel="angle (rad)")
    swings.legend(loc="upper right", ncols=2)
    rate = tuned.smooth(angle).mean[:, 1]
    paths.plot(angle, rate, linewidth=0.4)
    paths.set(xlabel="angle (rad)", ylabel="smoothed rate (rad/s)")
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recording", type=Path, help="pendulum_fit.csv")
    parser.add_argument(
        "test", type=Path, nargs="?", help="the default is pendulum_test.csv, beside the recording"
    )
    parser.add_argument("--quick", action="store_true", help="use the first 6 s of each file")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    paths = args.recording, args.test or args.recording.with_name("pendulum_test.csv")
    angle, test = (load(path)[: 600 if args.quick else None] for path in paths)

    identify(angle[:600])  # so that the time below leaves out compiling
    began = time.perf_counter()
    tuned = identify(angle)
    seconds = time.perf_counter() - began
    print(f"RRR on {len(angle)} rows: {tuned.n_iter_} passes, {seconds:.2f} s, {tuned.backend_}")
    for name, value in tuned.params_.items():
        error = tuned.params_std_[name]
        print(f"  {name} = {value:.4f} +- {error:.4f}   (the authors': {AUTHORS[name]})")
    print(f"  Q = diag({tuned.Q_[0, 0]:.2g}, {tuned.Q_[1, 1]:.2g}), R = {tuned.R_[0, 0]:.2g}\n")
    report = ek.diagnose(tuned, angle)
    print(report)

    print("\nOn the test file     RMS error (mrad): 0.01 s ahead  1 s ahead  mean NIS")
    for label, params in (("learned", tuned.params_), ("the authors'", AUTHORS)):
        ekf = with_params(tuned.best_estimator_, params)
        near, far = 1000 * np.array(prediction_errors(ekf, test))
        print(f"{label:20}{near:31.4f}{far:11.2f}{ek.diagnose(ekf, test).mean_nis:10.2f}")

    args.output.mkdir(parents=True, exist_ok=True)
    draw(tuned, angle, test, args.output / "pendulum.png")
    report.plot().savefig(args.output / "pendulum_diagnosis.png", dpi=120)


if __name__ == "__main__":
    main()
