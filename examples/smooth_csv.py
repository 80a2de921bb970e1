"""Smooth a noisy column of a CSV file, with the noise learned from the column itself.

    python examples/smooth_csv.py log.csv --time when --column level

Times are ISO 8601 dates or plain numbers. They may be irregular, and values may be blank. With no
file, it writes a simulated temperature log and smooths that.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import estimkit as ek


def smooth(path, time, column):
    log = pd.read_csv(path)
    if time in log and not pd.api.types.is_numeric_dtype(log[time]):
        log = pd.read_csv(path, parse_dates=[time], date_format="ISO8601")
    kf = ek.KalmanFilter(ek.models.ConstantVelocity(), measurements=column, time=time)
    tuned = ek.MaximumLikelihood(kf).fit(log)
    estimates = tuned.smooth(log)
    print(f"{len(log)} rows; measurement noise {np.sqrt(tuned.R_[0, 0]):.3g}")
    return log[[time, column]].assign(smoothed=estimates.mean[:, 0], std=estimates.std[:, 0])


def write_log(path, n_rows):
    """A daily cycle, read every few minutes with noise of 0.5, and blank for a while."""
    rng = np.random.default_rng(0)
    minutes = np.cumsum(rng.integers(2, 11, n_rows))
    temperature = 15 - 5 * np.cos(2 * np.pi * minutes / 1440) + rng.normal(0, 0.5, n_rows)
    temperature[n_rows // 2 : n_rows * 6 // 10] = np.nan
    time = pd.Timestamp("2024-05-01") + pd.to_timedelta(minutes, unit="min")
    pd.DataFrame({"time": time, "temperature": temperature.round(2)}).to_csv(path, index=False)
    return path


def draw(table, path):
    time, measured, mean, std = (table[name] for name in table)
    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    ax.plot(time, measured, ".", color="gray", markersize=3, label="measured")
    ax.plot(time, mean, label="smoothed")
    ax.fill_between(time, mean - 1.96 * std, mean + 1.96 * std, alpha=0.3, label="95% interval")
    ax.set(xlabel=time.name, ylabel=measured.name)
    ax.legend()
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", nargs="?", type=Path)
    parser.add_argument("--time", default="time", help="the column of times")
    parser.add_argument("--column", default="temperature", help="the column to smooth")
    parser.add_argument("--quick", action="store_true", help="simulate a shorter log")
    parser.add_argument("--output", type=Path, default=Path(), help="where the results go")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    path = args.csv or write_log(args.output / "temperature.csv", 100 if args.quick else 400)
    table = smooth(path, args.time, args.column)
    print(table.tail().to_string(index=False, float_format="{:.3f}".format))
    table.to_csv(args.output / "smoothed.csv", index=False)
    draw(table, args.output / "smooth_csv.png")


if __name__ == "__main__":
    main()
