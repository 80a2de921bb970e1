"""MaximumLikelihood on the robot's log: python tests/benchmarks/tuning.py robot_in_the_woods.mat

examples/robot.py says where the file is from. To time another version of estimkit on the same fits,
put its checkout first in PYTHONPATH and add --fits-only.
"""

import argparse
import sys
import time
from pathlib import Path

import estimkit as ek

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import robot

FREE = {
    4: {"Q_structure": [0, 0, 1], "R_structure": [0] * 17 + [1] * 17},
    37: {},
}


def seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def gradient(tuner, X):
    """The time of one backward pass, in passes of the filter."""
    from estimkit.filters._base.access import Access
    from estimkit.tuners._optimize.adjoint import noise_slopes

    task = tuner._task(tuner.estimator, Access(tuner.estimator).read_to_fit(X, None, None))
    problem, start = task.problem, task.unknowns.start
    runs = lambda: noise_slopes(task, problem, task.unknowns, start, False), problem.run
    backward, forward = (min(seconds(run) for _ in range(4)) for run in runs)
    return f"{1e3 * backward:.0f} ms, or {backward / forward:.0f} passes"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--fits-only", action="store_true")
    arguments = parser.parse_args()
    lab, X, truth = robot.load(arguments.recording)
    ekf = robot.lab_filter(lab, truth[0]).set_params(start="prior")
    ek.MaximumLikelihood(ekf, **FREE[4]).fit(X[:200])  # loads the kernels
    print("| variances | first fit | again | log-likelihood | a gradient |\n|--:|--:|--:|--:|--:|")
    for count, structures in FREE.items():
        tuner = ek.MaximumLikelihood(ekf, **structures)
        first, again = (seconds(lambda tuner=tuner: tuner.fit(X)) for _ in range(2))
        slope = "" if arguments.fits_only else gradient(tuner, X)
        print(
            f"| {count} | {first:.1f} s | {again:.1f} s | {tuner.log_likelihood_:.4f} | {slope} |"
        )


if __name__ == "__main__":
    main()
