"""Compiling exported code with the system's compiler, and running it on a log."""

import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-Wall", "-Wextra", "-Wdouble-promotion", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]

# Reads rows of (dt, u, z), and writes (status, x, P) after each.
DRIVER = """
#include <stdio.h>
#include <string.h>
#include "kf.h"

int main(void)
{
    double row[1 + KF_N_U + KF_N_Z], out[1 + KF_N_X + KF_N_P * KF_N_P];
    kf_real in[1 + KF_N_U + KF_N_Z];
    kf_state s, before;
    memset(&s, 0x7f, sizeof s);
    kf_init(&s);
    for (int k = 0; fread(row, sizeof row, 1, stdin) == 1; k++) {
        const kf_real *u = KF_N_U > 0 ? in + 1 : NULL, *z = in + 1 + KF_N_U;
        int status = 0;
        for (int i = 0; i < 1 + KF_N_U + KF_N_Z; i++) in[i] = (kf_real)row[i];
        %s
        memcpy(&before, &s, sizeof s);
        if (row[0] != -7) status = kf_predict(&s, u, in[0]);
        if (!status) {
            memcpy(&before, &s, sizeof s);
            status = kf_update(&s, z, k %% 2 || row[0] == -7 ? u : NULL);
        }
        if (status && memcmp(&before, &s, sizeof s)) return 2;
        out[0] = status;
        for (int i = 0; i < KF_N_X; i++) out[1 + i] = (double)s.x[i];
        for (int i = 0; i < KF_N_P * KF_N_P; i++)
            out[1 + KF_N_X + i] = (double)s.P[i / KF_N_P][i %% KF_N_P];
        fwrite(out, sizeof out, 1, stdout);
    }
    fprintf(stderr, "%%d %%d", KF_N_X, KF_N_P);
    return 0;
}
"""
NO_PREDICT = -7.0  # as a dt


def compiler(name="cc"):
    return shutil.which(name) or pytest.skip(f"there is no {name} to compile the exported code")


def build(folder, *files, flags=("-std=c99", "-O0"), name="cc"):
    command = [compiler(name), *flags, *STRICT, *files, "-o", "program", "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return folder / "program"


def run(folder, Z, dt, u=None, each_row="", flags=("-std=c99", "-O0")):
    """The status, mean and covariance after each row, of the filter that is named kf."""
    (folder / "driver.c").write_text(DRIVER % each_row)
    program = build(folder, "kf.c", "driver.c", flags=flags)
    rows = np.column_stack([np.broadcast_to(dt, len(Z)), *([] if u is None else [u]), Z])
    done = subprocess.run([program], input=rows.astype(float).tobytes(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    size, n = map(int, done.stderr.split())
    out = np.frombuffer(done.stdout).reshape(len(Z), -1)
    return out[:, 0], out[:, 1 : 1 + size], out[:, 1 + size :].reshape(-1, n, n)
