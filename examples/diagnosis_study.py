"""How often does `diagnose` cry wolf, and how often does it catch a real fault?

Each run is 500 simulated steps. The faults are a Q ten times too small, an R four times too large,
a bias of one noise deviation in the first channel, and noise in that channel that has the right
variance but a correlation of 0.5 from one row to the next.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal
from sklearn.base import clone

import estimkit as ek

N_STEPS = 500
CASES = ("correct", "Q / 10", "R * 4", "biased", "coloured")


def spring():
    """A damped spring, with its position and velocity measured."""
    model = ek.LinearModel([[0, 1], [-4, -0.4]], np.eye(2), continuous=True, dt=0.1)
    kf = ek.KalmanFilter(model, Q=[0.001, 0.002], R=[0.001, 0.004], x0=[1, 0], P0=0.01)
    return kf, np.zeros((N_STEPS, 2), dtype=bool)


def tracker():
    """A target seen by a lidar and a radar, which take turns."""
    sensors = [ek.models.PositionSensor(), ek.models.RadarSensor()]
    model = ek.models.ConstantVelocity(2, dt=0.05, sensor=sensors)
    R = [0.0225, 0.0225, 0.09, 1e-4, 0.09]
    ekf = ek.ExtendedKalmanFilter(model, Q=0.05, R=R, x0=[20, 5, 1, 0.2], P0=0.1)
    return ekf, (np.arange(N_STEPS) % 2 == 0)[:, None] == (np.arange(5) >= 2)


def level():
    """One sensor on a random walk. Only the truth can tell its bias from the level itself."""
    return ek.KalmanFilter(Q=[0.1], R=[1.0], x0=[0], P0=1.0), np.zeros((N_STEPS, 1), dtype=bool)


def alarm_rates(system, n_runs, names=CASES):
    """For each case, the share of runs that `diagnose` rejects: without the truth, and with it."""
    right, missing = system()
    rng, std = np.random.default_rng(0), np.sqrt(right.R)
    states, clean = (
        clone(right).set_params(R=0 * std).sample(N_STEPS, n_series=n_runs, random_state=rng)
    )
    clean[:, missing] = np.nan
    white = rng.normal(size=clean.shape) * std
    coloured = white.copy()
    seen = ~missing[:, 0]
    before = 0.5 * rng.normal(size=(n_runs, 1)) * std[0]
    coloured[:, seen, 0], _ = signal.lfilter(
        [np.sqrt(0.75)], [1, -0.5], white[:, seen, 0], zi=before
    )
    cases = {
        "correct": (right, white),
        "Q / 10": (clone(right).set_params(Q=np.divide(right.Q, 10)), white),
        "R * 4": (clone(right).set_params(R=np.multiply(right.R, 4)), white),
        "biased": (right, white + std[0] * np.eye(len(std))[0]),
        "coloured": (right, coloured),
    }
    rates = {}
    for name in names:
        estimator, noise = cases[name]
        alarms = [
            [not ek.diagnose(estimator, Z, y).ok for y in (None, truth)]
            for Z, truth in zip(clean + noise, states, strict=True)
        ]
        rates[name] = np.mean(alarms, axis=0)
    return rates


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 runs in place of 500")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
    args = parser.parse_args()
    n_runs = 5 if args.quick else 500

    print(f"Runs that raise an alarm, of {n_runs}\n")
    print(f"{'':24}" + "".join(f"{name:>10}" for name in CASES))
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.4), sharey=True, layout="constrained")
    for system, axes in zip((spring, tracker, level), panels, strict=True):
        rates = np.array(list(alarm_rates(system, n_runs).values())).T
        for i, label in enumerate(("data alone", "with truth")):
            print(f"{system.__name__ + ', ' + label:24}" + "".join(f"{r:10.1%}" for r in rates[i]))
            axes.bar(np.arange(len(CASES)) + 0.4 * i - 0.2, 100 * rates[i], 0.4, label=label)
        axes.set_xticks(range(len(CASES)), CASES)
        axes.set_title(system.__name__)
    panels[0].set_ylabel("runs with an alarm (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "diagnosis_study.png", dpi=120)


if __name__ == "__main__":
    main()
