"""Time and memory from 10⁴ to 10⁷ steps, and over many fits: python tests/benchmarks/growth.py

It needs 3 GB. Memory is the peak beyond the input, as tracemalloc sees it; kernels allocate none.
With --write, the rows go to docs/performance.md.
"""

import gc
import sys
import time
import tracemalloc

import numpy as np
import psutil
import scenarios
from manual import write_table

import estimkit as ek

SIZES = (10**4, 10**5, 10**6, 10**7)


def cost(method, Z):
    """Nanoseconds a step, and megabytes."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        method(Z)
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    method(Z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{1e9 * min(seconds) / Z[..., 0].size:.0f} ns, {peak / 1e6:,.2f} MB"


def growth():
    s = scenarios.radar().simulated(SIZES[-1])
    ekf = s.estimator()
    yield ("| EKF | " + " | ".join(f"{n:,} steps" for n in SIZES) + " |\n|---" + "|--:" * 4 + "|")
    for name in ("score", "predict", "filter", "smooth"):
        yield (
            f"| `{name}` | " + " | ".join(cost(getattr(ekf, name), s.Z[:n]) for n in SIZES) + " |"
        )
    fleet = s.simulated(100, SIZES[-1] // 100).Z
    cells = (cost(ekf.predict, fleet[: n // 100]) for n in SIZES)
    yield (f"| `predict`, in series of 100 | {' | '.join(cells)} |")


def leaks():
    z = np.sin(np.arange(50.0))

    def with_new_parameters(k):
        return ek.Model(scaled, itself, 1, params={"k": k})

    def with_new_code(k):
        return ek.Model(lambda x: k * np.sin(x), itself, 1)

    yield ("| resident memory | after 1,000 fits | 3,000 | 5,000 |\n|---|--:|--:|--:|")
    for model in (with_new_parameters, with_new_code):
        sizes = []
        for count, k in enumerate(np.linspace(0.5, 0.9, 5000), 1):
            ek.ExtendedKalmanFilter(model(k), Q=k, R=1.0, x0=[0.0], P0=1.0).fit(z)
            if count % 2000 == 1000:
                gc.collect()
                sizes.append(f"{psutil.Process().memory_info().rss / 1e6:.1f} MB")
        yield (f"| {model.__name__.replace('_', ' ')} | {' | '.join(sizes)} |")


def scaled(x, k):
    return k * np.sin(x)


def itself(x):
    return x


if __name__ == "__main__":
    for table in (leaks, growth):
        header, *rows = table()
        print(header, *rows, "", sep="\n")
        if "--write" in sys.argv:
            write_table(header.splitlines()[0], rows)
