"""How long the first results take: python tests/benchmarks/startup.py [--write]"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from manual import write_table

QUICKSTART = Path(__file__).parents[2] / "examples" / "quickstart.py"
LATER = """
import time
import numpy as np
import estimkit as ek

def first_result(f, states):
    began = time.perf_counter()
    model = ek.Model(f, lambda x: x[:2], states, continuous=True, dt=0.1)
    ek.ExtendedKalmanFilter(model, Q=0.01, R=0.1).predict(np.ones((100, 2)))
    print(time.perf_counter() - began)

first_result(lambda x: [x[1], -np.sin(x[0])], 2)
first_result(lambda x: [x[2], x[3], -x[2] * np.hypot(x[2], 1), -9.8 - x[3] * np.hypot(x[3], 1)], 4)
"""


def main():
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments):
            environment = {**os.environ, "NUMBA_CACHE_DIR": folder, "MPLBACKEND": "Agg"}
            began = time.perf_counter()
            done = subprocess.run(
                [sys.executable, *arguments], env=environment, capture_output=True, check=True
            )
            return time.perf_counter() - began, done

        cold, first = run(QUICKSTART, "--output", folder)
        warm, _ = run(QUICKSTART, "--output", folder)
        run("-c", LATER)
        later, new = map(float, run("-c", LATER)[1].stdout.split())
    print(f"The first run said: {first.stderr.decode()}\n| | time | target |\n|---|--:|--:|")
    rows = []
    for title, seconds, target in (
        ("the first quickstart, on an empty cache", cold, "7.5 s"),
        ("the quickstart again, imports and plot included", warm, "none"),
        ("a later process, from the end of its imports to an EKF's result", later, "1.5 s"),
        ("then a new model of four states", new, "0.3 s"),
    ):
        rows.append(f"| {title} | {seconds:.2f} s | {target} |")
    print(*rows, sep="\n")
    if "--write" in sys.argv:
        write_table("| | time |", rows)


if __name__ == "__main__":
    main()
