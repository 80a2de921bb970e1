"""The likelihood's slope in all the entries of Q and R at once, from one backward pass."""

from collections.abc import Callable, Sequence

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._kernels.gaussian.adjoint import Adjoint, run_backward
from estimkit._runtime.derived.probe import evaluate_at
from estimkit._runtime.gaussian.plan import GaussianPlan, GaussianProblem
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning import statistics
from estimkit.tuners._learning.shares import first_noise, row_noise, scales_Q
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.task import Sums, Task, by_series
from estimkit.tuners._learning.unknowns import Unknowns

_PASSES = 10  # what it costs, apart from the nudges to the states
_LARGEST_TABLES = 6e7  # numbers
_NUDGE = 1e-4  # of a state's deviation
_CHUNK = 5000  # rows, between which Ctrl-C is seen


def pays(problem: GaussianProblem, unknowns: Unknowns) -> bool:
    """Whether it would be faster than differences. Whether it is right is found out by trial."""
    count = int(unknowns.entries_of("Q", "R").sum())
    is_plain = isinstance(problem, Problem) and isinstance(problem.plan, GaussianPlan)
    if count <= _PASSES or not is_plain or problem.plan.infinite_parts or unknowns.start.settles:
        return False
    lowered = problem.plan.lowered
    n, m = lowered.n_states, lowered.n_channels
    bent = int(np.dot((n, m), _bends(problem)))
    fits = problem.rows.n_rows * n * n * bent < _LARGEST_TABLES
    return fits and count > _PASSES + n * bool(bent)


def _bends(problem: GaussianProblem) -> tuple[bool, bool]:
    """Whether F, and whether H, change with the state."""
    lowered = problem.plan.lowered
    turns = bool(len(lowered.state_space.turns) or len(lowered.measurement_space.turns))
    return turns or not lowered.f.is_linear(), turns or not lowered.h.is_linear()


def _is_drawn(problem: GaussianProblem) -> bool:
    """Whether a step's covariance is Q itself, in the states that hold w."""
    return first_noise(problem) is not None and not problem.plan.lowered.gaps_matter


def noise_slopes(
    task: Task, problem: GaussianProblem, unknowns: Unknowns, settings: Settings, sizes: bool
) -> list[Array]:
    """The slope in the coordinates of Q and R.

    With `sizes`, also tr(V⁻¹ ∂V) for each, where V is the covariance of all the measurements.
    """
    structures = {name: s for name, s in unknowns.structures.items() if name in "QR" and s.size}
    sums = task.pooled(_backward, problem, [settings], structures, sizes)
    found = []
    for prefix, factor in (("", 1), ("calm ", -2))[: 1 + sizes]:
        own = {name.removeprefix(prefix): v for name, v in sums.items() if name.startswith(prefix)}
        parts = [
            statistics.gradient(name, s, getattr(settings, name), own)
            for name, s in structures.items()
        ]
        found.append(factor * np.concatenate(parts))
    return found


def _backward(
    problem: GaussianProblem, each: Sequence[Settings], structures: dict[str, Structure], calm: bool
) -> Sums:
    """With `calm`, a second time as if every innovation were zero."""
    settings, rows, lowered = each[0], problem.rows, problem.plan.lowered
    steady_R = isinstance(settings.R, np.ndarray) and settings.R.ndim == 2 and not lowered.n_v
    keep = ["mean", "cov", "predicted_mean", "predicted_cov", "innovation", "moved", "F", "H"]
    keep += ["step_Q"] + ["R"] * (not steady_R)
    result = problem.run(settings, keep)
    P0 = lowered.start_cov(settings.P0, settings.Q, settings.R)
    before = rows.lagged(result["mean"], settings.x0), rows.lagged(result["cov"], P0)
    after = result["predicted_mean"], result["predicted_cov"]
    tables = {
        "P_before": before[1],
        "P_predicted": after[1],
        "F": result["F"],
        "H": result["H"],
        "R": np.asarray(settings.R)[None] if steady_R else result["R"],
    }

    def bend(role: str, belief: tuple[Array, Array]) -> Array:
        return _bend(problem, lambda x: evaluate_at(problem, settings, role, x)[-1], *belief)

    bends = {}
    f_bends, h_bends = _bends(problem)
    if f_bends:
        bends["F_bend"] = bend("f", before)
    if h_bends:
        bends["H_bend"] = bend("h", after)
    if lowered.noise_varies or (f_bends and not (scales_Q(problem) or _is_drawn(problem))):
        bends["Q_bend"] = _bend(
            problem, lambda x: evaluate_at(problem, settings, "QR", x, after[0])[0], *before
        )
    sums = _sweep(problem, settings, structures, result, result["innovation"], tables | bends)
    if calm:
        zeros = _sweep(problem, settings, structures, result, 0 * result["innovation"], tables)
        sums |= {f"calm {name}": values for name, values in zeros.items()}
    return sums


def _bend(
    problem: GaussianProblem, matrices: Callable[[Array], Array], x: Array, P: Array
) -> Array:
    """At each row, the slope of a matrix in each of the states."""
    space, base = problem.plan.state_space, matrices(x)
    steps = _NUDGE * np.sqrt(np.abs(P.diagonal(axis1=1, axis2=2)))
    table = np.empty((len(x), space.n_dims, *base.shape[1:]))
    for i, unit in enumerate(np.eye(space.n_dims)):
        moved = space.plus(x, steps * unit)
        if space.bounds:  # at an upper bound, the other way
            stuck = space.minus(moved, x)[:, i, None] <= 0
            moved = np.where(stuck, space.plus(x, -steps * unit), moved)
        step = space.minus(moved, x)[:, i, None, None]
        with np.errstate(invalid="ignore"):  # a channel may be undefined where it is missing
            np.subtract(matrices(moved), base, out=table[:, i])
            table[:, i] /= np.where(step != 0, step, np.inf)
    return table


def _sweep(
    problem: GaussianProblem,
    settings: Settings,
    structures: dict[str, Structure],
    result: Pass,
    innovation: Array,
    tables: dict[str, Array],
) -> Sums:
    rows, (m, n) = problem.rows, result["H"].shape[1:]
    s = Adjoint(
        moved=result["moved"],
        innovation=innovation,
        Q_bar=np.zeros((rows.n_rows, n * n)),
        seen=np.zeros(m, dtype=np.int64),
        work=np.zeros((12, max(m, n) ** 2)),
        **{name: np.ascontiguousarray(M).reshape(len(M), -1) for name, M in tables.items()},
    )
    R_bar, R_factor_bar = np.zeros((rows.n_series, m, m)), np.zeros(rows.n_series)
    routine, P0_bar = run_backward.bind(s), np.zeros((rows.n_series, n, n))
    for series, (first, stop) in enumerate(zip(rows.starts, rows.starts[1:], strict=False)):
        s.x_bar, s.P_bar, s.R_bar, s.R_factor_bar = np.zeros(n), P0_bar[series], R_bar[series], 0
        for top in range(stop, first, -_CHUNK):
            s.first, s.stop = max(top - _CHUNK, first), top
            routine()
        R_factor_bar[series] = s.R_factor_bar
    scores = s.Q_bar.reshape(-1, n, n)
    if problem.plan.lowered.n_v:
        R_bar = by_series(rows, scores[:, row_noise(problem), row_noise(problem)])
        R_factor_bar = (R_bar * dense(settings.R)).sum(axis=(1, 2))
    sums = {"R_slope": R_factor_bar if "R" in structures and structures["R"].scaled else R_bar}
    if "Q" in structures:
        start = None if (w := first_noise(problem)) is None else P0_bar[:, w, w]
        sums |= statistics.slopes_of_Q(
            problem, settings, result, structures["Q"], scores, start, with_counts=False
        )
    return sums
