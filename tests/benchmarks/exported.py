"""Exported C beside C that was written for one model: python tests/benchmarks/exported.py"""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scenarios
from timing import HEADER, OURS, Race
from yardstick import dedicated_c

import estimkit as ek

LOOP = """
#include <string.h>
#include "kf.c"

int filter(long n_steps, const double *Z, double *means, double *covs) {
    kf_state s;
    kf_init(&s);
    for (long k = 0; k < n_steps; k++) {
        if (kf_predict(&s, NULL, KF_DT) || kf_update(&s, Z + k * KF_N_Z, NULL)) return 1;
        memcpy(means + k * KF_N_X, s.x, sizeof s.x);
        memcpy(covs + k * KF_N_P * KF_N_P, s.P, sizeof s.P);
    }
    return 0;
}
"""


def exported_c(s):
    """Built as the dedicated C is."""
    with tempfile.TemporaryDirectory() as folder:
        ek.export_c(s.estimator(), folder, "kf")
        source, built = Path(folder, "loop.c"), Path(folder, "loop.so")
        source.write_text(LOOP)
        options = ["-O3", "-march=native", "-shared", "-fPIC", "-fno-semantic-interposition"]
        subprocess.run([os.environ.get("CC", "cc"), *options, source, "-o", built], check=True)
        function = ctypes.CDLL(str(built)).filter
    function.argtypes = [ctypes.c_long] + [np.ctypeslib.ndpointer(float, flags="C")] * 3
    n = len(s.x0)
    means, covs = np.zeros((len(s.Z), n)), np.zeros((len(s.Z), n, n))

    def run():
        assert function(len(s.Z), s.Z, means, covs) == 0
        return means, covs

    return run


def exported():
    s = scenarios.oscillators()
    s.Z = np.random.default_rng(0).normal(0, 0.5, (10_000, 2))
    both = {OURS: exported_c(s), "dedicated C": dedicated_c(s, 1)}
    yield Race("EKF exported as C", both, {"dedicated C": 0.5})


if __name__ == "__main__":
    print(HEADER, *(line for race in exported() for line in race.run().lines()), sep="\n")
