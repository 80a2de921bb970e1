"""Every tuner on the same seven problems, from a Q and an R that are each up to 1000 times off.

A tuner learns from 500 rows, and its filter then runs on 2,000 new ones beside the filter that has
the true noise. The first 20 of those rows, where the start still shows, are not scored.
"""

import argparse
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone

import estimkit as ek

TUNERS = {
    "none": lambda kf: kf,
    "MaximumLikelihood": ek.MaximumLikelihood,
    "EM": ek.EM,
    "RRR": ek.RRR,
    "ALS": ek.ALS,
    "ScoreSearch": ek.ScoreSearch,
    "QCompSearch": ek.QCompSearch,
    "CovarianceMatching": ek.CovarianceMatching,
    "OAE": ek.OAE,
}
SETTLING = 20


def pendulum(x):
    return [x[1], -9.81 * np.sin(x[0]) - 0.3 * x[1]]


def tethered(x):
    return [x[2], x[3], -0.1 * (x[0] - 100) - 0.2 * x[2], -0.1 * (x[1] - 50) - 0.2 * x[3]]


def range_and_bearing(x):
    return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]


def problems():
    """Each problem's filter with the true noise, and what is hard about its data."""
    kf, ekf, velocity = ek.KalmanFilter, ek.ExtendedKalmanFilter, ek.models.ConstantVelocity
    trend = ek.LinearModel([[1, 1], [0, 1]], [[1, 0]])
    F = [[0.8, 0.3, -0.1], [-0.3, 0.7, 0.2], [0.1, -0.2, 0.9]]
    coupled = ek.LinearModel(F, [[1, 0.5, 0], [0, -0.4, 1]])
    swing = ek.Model(pendulum, lambda x: x[0], 2, continuous=True, dt=0.05)
    radar = ek.Model(
        tethered, range_and_bearing, 4, continuous=True, dt=0.5, angle_measurements=[1]
    )
    return {
        "level": (kf(Q=[1.0], R=[10.0], x0=[0]), None),
        "trend": (kf(trend, Q=[0.5, 0.01], R=[2.0], x0=[0, 0]), None),
        "track": (kf(velocity(2, dt=1.0), Q=[0.05, 0.2], R=[4.0, 1.0], x0=np.zeros(4)), None),
        "irregular": (kf(velocity(1), Q=[0.3], R=[1.0], x0=[0, 0]), "times"),
        "gaps": (kf(coupled, Q=[0.5, 0.2, 1.0], R=[0.5, 1.0], x0=np.zeros(3)), "gaps"),
        "pendulum": (ekf(swing, Q=[0, 0.01], R=[0.0025], x0=[1, 0]), None),
        "radar": (ekf(radar, Q=[0, 0, 0.5, 0.5], R=[1.0, 1e-4], x0=[100, 50, 0, 0]), None),
    }


def record(true_filter, hardship, n_steps, rng):
    t = np.cumsum(rng.exponential(1.0, n_steps)) if hardship == "times" else None
    states, Z = true_filter.sample(n_steps, t=t, random_state=rng)
    if hardship == "gaps":
        Z[rng.random(Z.shape) < 0.2] = np.nan
    return Z, states, t


def judge(estimator, Z, states, t):
    """The RMSE, as scikit-learn averages it, and the mean NEES for each state."""
    errors = (estimator.predict(Z, t=t) - states)[SETTLING:]
    nees = ek.metrics.nees(estimator, Z, states, t=t)[SETTLING:]
    return np.sqrt(np.mean(errors**2, axis=0)).mean(), nees.mean() / states.shape[1]


def one_run(number, run, n_train, n_test):
    """For each tuner: whether it converged, its RMSE ratio, its NEES and its seconds."""
    warnings.simplefilter("ignore")
    rng, (truth, hardship) = np.random.default_rng([number, run]), list(problems().values())[number]
    (Z, states, t), test = (record(truth, hardship, n, rng) for n in (n_train, n_test))
    truth = clone(truth).set_params(P0=0.1)
    off = {name: np.multiply(getattr(truth, name), 10 ** rng.uniform(-3, 3)) for name in "QR"}
    best, results = judge(truth, *test)[0], []
    for name, tuner in TUNERS.items():
        estimator, began = tuner(clone(truth).set_params(**off)), time.process_time()
        try:
            estimator.fit(Z, states if name == "ScoreSearch" else None, t=t)
            seconds, (rmse, nees) = time.process_time() - began, judge(estimator, *test)
            results.append([getattr(estimator, "converged_", np.nan), rmse / best, nees, seconds])
        except ek.FilterError:
            results.append([0, np.inf, np.inf, time.process_time() - began])
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run of each problem")
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    n_runs, *sizes = (1, 60, 60) if arguments.quick else (100, 500, 2000)
    names = list(problems())
    jobs = (delayed(one_run)(i, run, *sizes) for i in range(len(names)) for run in range(n_runs))
    results = np.reshape(Parallel(arguments.n_jobs)(jobs), (len(names), n_runs, len(TUNERS), 4))
    converged, ratio, nees, seconds = results.transpose(3, 2, 0, 1)

    print("| tuner | converged | RMSE ratio | within 2% | NEES a state | NEES 0.8–1.25 | time |")
    print("|---" + "|--:" * 6 + "|")
    for i, name in enumerate(TUNERS):
        share = "" if np.isnan(converged[i]).any() else f"{converged[i].mean():.1%}"
        print(
            f"| {name} | {share} | {np.median(ratio[i]):.3f} | {np.mean(ratio[i] <= 1.02):.1%} | "
            f"{np.median(nees[i]):.2f} | {np.mean(np.abs(np.log(nees[i])) < np.log(1.25)):.0%} | "
            f"{1000 * np.median(seconds[i]):.0f} ms |"
        )
    print(f"\n| within 2% | {' | '.join(names)} |\n|---" + "|--:" * len(names) + "|")
    for i, name in enumerate(TUNERS):
        print(f"| {name} | {' | '.join(f'{s:.0%}' for s in np.mean(ratio[i] <= 1.02, axis=1))} |")


if __name__ == "__main__":
    main()
