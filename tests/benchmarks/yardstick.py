"""Builds yardstick.c for this processor, and runs it as a peer."""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def dedicated_c(s, width):
    """Its results go to memory that it has used before, which a library's cannot."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), Path(folder, "yardstick.so")
        options = ["-O3", "-march=native", "-shared", "-fPIC", f"-DWIDTH={width}"]
        subprocess.run([os.environ.get("CC", "cc"), *options, source, "-o", built], check=True)
        function = ctypes.CDLL(str(built)).filter
    function.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(float, flags="C")] * 3
    rows = s.Z.shape[:-1]
    means, covs = np.zeros((*rows, 4)), np.zeros((*rows, 4, 4))

    def run():
        function(*(1, *rows)[-2:], s.Z, means, covs)
        return means, covs

    return run
