"""How long tuners take on real logs: python tests/benchmarks/tuning.py FOLDER [--against CHECKOUT]

FOLDER has robot_in_the_woods.mat and the five logs. examples/robot.py and examples/real_logs.py say
where they are from. With --against, another checkout of estimkit makes the same fits, in turn with
this one. Each fit has a process of its own, and the kernels are on disk beforehand.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from manual import write_table

import estimkit as ek

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT / "examples"))
import real_logs  # noqa: E402
import robot  # noqa: E402

HEADER = "| fit | first | again |"
ROBOT = {
    "`MaximumLikelihood`, robot, 4 variances": {
        "Q_structure": [0, 0, 1],
        "R_structure": [0] * 17 + [1] * 17,
    },
    "`MaximumLikelihood`, robot, 37 variances": {},
}


def seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def gradient(tuner, X):
    """The time of one backward pass."""
    from estimkit.filters._base.access import Access
    from estimkit.tuners._optimize.adjoint import noise_slopes

    task = tuner._task(tuner.estimator, Access(tuner.estimator).read_to_fit(X, None, None))
    arguments = task, task.problem, task.unknowns, task.unknowns.start, False
    return min(seconds(lambda: noise_slopes(*arguments)) for _ in range(4))


def on_robot(folder, structures, with_gradient):
    lab, X, truth = robot.load(folder / "robot_in_the_woods.mat")
    ekf = robot.lab_filter(lab, truth[0]).set_params(start="prior")
    tuner = ek.MaximumLikelihood(ekf, **structures)
    times = [seconds(lambda: tuner.fit(X)) for _ in range(2)]
    note = f"a gradient takes {1e3 * gradient(tuner, X):.0f} ms" if with_gradient else ""
    return times, tuner.log_likelihood_, note


def on_log(log):
    tuner = ek.AutoTune(log.filter, R_structure=log.groups)
    times = [seconds(lambda: tuner.fit(log.Z, **log.given)) for _ in range(2)]
    return times, log.score(tuner)[0], ""


def fits(folder, is_ours=True):
    """By title, functions that give the two times, the answer and a remark."""
    return {
        **{name: lambda s=s: on_robot(folder, s, is_ours) for name, s in ROBOT.items()},
        **{f"`AutoTune`, {name}": lambda g=g: on_log(g) for name, g in real_logs.real_logs(folder)},
    }


def in_process(checkout, folder, title):
    command = [sys.executable, __file__, folder, "--one", title]
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--write", action="store_true", help="put the rows in docs/performance.md")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    every = fits(arguments.folder, Path(ek.__file__).is_relative_to(ROOT))
    if arguments.one:
        return print(json.dumps(every[arguments.one]()))
    checkouts = [ROOT, arguments.against] if arguments.against else [ROOT]
    print(f"{HEADER} log-likelihood or RMSE | |\n|---|--:|--:|--:|---|")
    rows = []
    for title in every:
        for checkout in checkouts:  # to fill the kernels' cache
            in_process(checkout, arguments.folder, title)
        (times, answer, note), *others = (in_process(c, arguments.folder, title) for c in checkouts)
        for their_times, their_answer, _ in others:
            ratios = " and ".join(f"{r:.1f}×" for r in np.divide(their_times, times))
            note = f"{ratios} the other, whose answer is {their_answer:.10g}; {note}".rstrip("; ")
        rows.append(f"| {title} | {times[0]:.1f} s | {times[1]:.1f} s | {answer:.10g} | {note} |")
        print(rows[-1], flush=True)
    if arguments.write:
        write_table(HEADER, rows)


if __name__ == "__main__":
    main()
