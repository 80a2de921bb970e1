"""How well AutoTune does, with the same call everywhere and no true states.

real    Five public logs, which real_logs.py describes. Also whether diagnose's factor puts a guess,
        MaximumLikelihood and AutoTune in the order of their true NEES. It needs their folder.
drift   Two simulated position sensors, of which the finer one drifts.
harm    The seven problems of tuner_study.py, whose sensors have white noise and nothing else.
"""

import argparse
import itertools
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone

import estimkit as ek
from estimkit.models import ConstantVelocity, Drift, PositionSensor

TUNERS = ek.MaximumLikelihood, ek.AutoTune
DIFFERS = 3  # the ratio of two filters' NEES from which diagnose must tell them apart


def beside(name):
    return runpy.run_path(str(Path(__file__).with_name(f"{name}.py")))


real_logs = beside("real_logs")["real_logs"]
white = beside("tuner_study")


def on_real_log(log):
    """The RMSE, NEES and diagnose's factor of the guess and each tuner; and AutoTune's seconds."""
    fitted = [log.guessed()]
    for tuner in TUNERS:
        began = time.process_time()
        fitted.append(tuner(log.filter, R_structure=log.groups).fit(log.Z, **log.given))
        seconds = time.process_time() - began
    factors = [ek.diagnose(each, log.Z, **log.given).overconfidence for each in fitted]
    return np.column_stack([[log.score(each) for each in fitted], factors]), seconds


def in_order(figures):
    """For each pair of filters whose NEES differ much, whether diagnose's factors agree."""
    pairs = itertools.permutations(figures, 2)
    return [bool(a[2] > b[2]) for a, b in pairs if a[1] >= DIFFERS * b[1]]


def real(folder):
    print("RMSE / NEES a dimension / diagnose's factor\n")
    print("| log | one guess | MaximumLikelihood | AutoTune | its time |\n|---" + "|--:" * 4 + "|")
    orders = []
    for name, log in real_logs(folder):
        figures, seconds = on_real_log(log)
        cells = ("{:.2f} / {:.1f} / {:.1f}".format(*each) for each in figures)
        print(f"| {name} | {' | '.join(cells)} | {seconds:.0f} s |", flush=True)
        orders += in_order(figures)
    print(f"\nThe factor orders {sum(orders)} of {len(orders)} pairs whose NEES differ much.\n")


def drifting_run(run, n_rows=4000):
    """The position's RMSE and the NEES a state, for the true filter and each tuner."""
    model = ConstantVelocity(1, sensor=[PositionSensor(), PositionSensor()])
    drifting = model.with_errors(Drift(0, std=2.0, tau=15.0))
    truth = ek.KalmanFilter(drifting, Q=1e-3, R=[0.3**2, 3.0**2], x0=[0, 0], P0=1.0)
    states, Z = truth.sample(n_rows, random_state=run)
    figures = []
    for each in truth, *(tuner(ek.KalmanFilter(model)).fit(Z) for tuner in TUNERS):
        errors = (each.predict(Z) - states)[:, 0]
        figures.append([np.sqrt(np.mean(errors**2)), ek.metrics.nees(each, Z, states).mean() / 2])
    return figures


def drift(n_runs, n_jobs):
    rmse, nees = np.transpose(Parallel(n_jobs)(map(delayed(drifting_run), range(n_runs))))
    good = (rmse <= 1.1 * rmse[0]) & (nees >= 0.7) & (nees <= 1.4)
    print(f"| {n_runs} runs | RMSE | NEES a state | within 10%, with NEES 0.7-1.4 |")
    print("|---|--:|--:|--:|")
    rmse, nees = np.median([rmse, nees], axis=2)
    for i, name in enumerate(["the true filter", *(tuner.__name__ for tuner in TUNERS)]):
        print(f"| {name} | {rmse[i]:.2f} | {nees[i]:.2f} | {good[i].mean():.0%} |")
    print()


def white_run(number, run, n_train=500, n_test=2000):
    """Each tuner's RMSE over the true filter's, and whether AutoTune added a term."""
    rng, (truth, hardship) = (
        np.random.default_rng([number, run]),
        [*white["problems"]().values()][number],
    )
    (Z, _, t), test = (white["record"](truth, hardship, n, rng) for n in (n_train, n_test))
    truth = clone(truth).set_params(P0=0.1)
    off = {name: np.multiply(getattr(truth, name), 10 ** rng.uniform(-3, 3)) for name in "QR"}
    with warnings.catch_warnings(action="ignore"):
        fitted = [tuner(clone(truth).set_params(**off)).fit(Z, t=t) for tuner in TUNERS]
    best, *ours = (white["judge"](each, *test)[0] for each in (truth, *fitted))
    return *np.divide(ours, best), bool(fitted[-1].errors_)


def harm(n_runs, n_jobs):
    names = list(white["problems"]())
    jobs = (delayed(white_run)(i, run) for i in range(len(names)) for run in range(n_runs))
    *ratios, added = np.reshape(Parallel(n_jobs)(jobs), (len(names), n_runs, 3)).transpose(2, 0, 1)
    shares = {
        f"{tuner.__name__} within 2%": each <= 1.02
        for tuner, each in zip(TUNERS, ratios, strict=True)
    }
    print(
        f"| {n_runs} runs each | {' | '.join(names)} | all |\n|---"
        + "|--:" * (len(names) + 1)
        + "|"
    )
    for name, each in {**shares, "AutoTune adds no term": added == 0}.items():
        print(
            f"| {name} | {' | '.join(f'{s:.0%}' for s in each.mean(axis=1))} | {each.mean():.1%} |"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?", help="where the real logs are")
    parser.add_argument("--only", choices=["real", "drift", "harm"])
    parser.add_argument("--quick", action="store_true", help="one run of each simulation")
    parser.add_argument("--n-jobs", type=int, default=1)
    args = parser.parse_args()
    if args.only == "real" and args.folder is None:
        parser.error("the real logs need their folder")
    if args.folder and args.only in (None, "real"):
        real(args.folder)
    if args.only in (None, "drift"):
        drift(1 if args.quick else 30, args.n_jobs)
    if args.only in (None, "harm"):
        harm(1 if args.quick else 30, args.n_jobs)


if __name__ == "__main__":
    main()
