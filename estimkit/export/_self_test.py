"""A program that replays the first rows of a log on the user's board, and checks the answers."""

import numpy as np

from estimkit._compiler.emit import c
from estimkit.export._replay import Log, first_time
from estimkit.export._routines import Routines

_TEST = """\
/* {name}_self_test() replays {n_rows} rows of a log, and compares x and P with what Python found.
 * It returns 0 if all is well, or else the number of the first row that is not, counting from 1.
 * Define {NAME}_NO_MAIN to call it from a main of your own.
 */
#include "{name}.h"

#include <math.h>

#ifdef __cplusplus
extern "C"
#endif
int {name}_self_test(void);

{tables}

int {name}_self_test(void)
{{
    {name}_state s;
    {name}_init(&s);{time}
    for (int row = 0; row < {n_rows}; row++) {{
        const {real} *u = {u};
        if ({name}_predict(&s, u, {name}_test_dt[row]) != {NAME}_OK) return row + 1;
        if ({name}_update(&s, {name}_test_z + row * {NAME}_N_Z, u) != {NAME}_OK) return row + 1;
        for (int i = 0; i < {NAME}_N_X; i++) {{
            const int at = row * {NAME}_N_X + i;
            {real} error = s.x[i] - {name}_test_x[at];{wrap}
            if (!(fabs{f}(error) <= {name}_test_x_slack[at])) return row + 1;
        }}
        for (int i = 0; i < {NAME}_N_P; i++) {{
            const {real} variance = {name}_test_variance[row * {NAME}_N_P + i];
            const {real} slack = {share} * variance + {name}_test_variance_slack[i];
            if (variance < {infinity} && !(fabs{f}(s.P[i][i] - variance) <= slack)) return row + 1;
        }}
    }}
    return 0;
}}

#ifndef {NAME}_NO_MAIN
int main(void)
{{
    return {name}_self_test() != 0;
}}
#endif
"""


def self_test(routines: Routines, name: str, log: Log, n_rows: int, tolerance: float) -> str:
    """`tolerance` is in deviations. A state that is known exactly may still differ by rounding."""
    subject = routines.subject
    real, space = subject.real, subject.plan.state_space
    n_rows = min(n_rows, int(subject.problem.rows.lengths[0]))  # type: ignore[union-attr]
    z, u, dt, mean, std = (each[:n_rows] for each in log)
    rounding = 64 * np.finfo(np.float32 if real == "float" else np.float64).eps
    spread = space.entry_std(mean, std)
    is_rounded = (spread == 0) | np.isin(np.arange(space.size), space.turns) | (real == "double")
    sizes = np.abs(mean).max(axis=0) + np.isin(np.arange(space.size), space.turns)
    widest = np.where(np.isfinite(std), std, 0.0).max(axis=0)
    tables = {
        "dt": dt,
        "u": u,
        "z": z,
        "x": mean,
        "x_slack": tolerance * spread + is_rounded * rounding * sizes,
        "variance": std**2,
        "variance_slack": (rounding * widest) ** 2,
    }
    texts = [
        f"static const {real} {name}_test_{key}[{values.size}] = {{\n"
        f"{c.listed(values.ravel().tolist(), real)}\n}};"
        for key, values in tables.items()
        if values.size
    ]
    f, t = "f" * (real == "float"), first_time(subject, 0) if routines.reads_time else None
    angles = " || ".join(f"i == {i}" for i in space.angles)
    wrap = f"if ({angles}) error = remainder{f}(error, {c.literal(2 * np.pi, real)});"
    return _TEST.format(
        name=name,
        NAME=name.upper(),
        real=real,
        f=f,
        n_rows=n_rows,
        tables="\n\n".join(texts),
        time="" if t is None else f"\n    s.t = {c.literal(t, real)};",
        u=f"{name}_test_u + row * {name.upper()}_N_U" if u.size else "0",
        wrap=f"\n            {wrap}" if angles else "",
        share=c.literal(2 * tolerance, real),
        infinity=c.literal(np.inf, real),
    )
