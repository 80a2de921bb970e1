"""EM's step for a linear model's F and H: regressions on the smoothed states."""

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._kernels.stacks import invert
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Pass
from estimkit._runtime.wiring import Settings
from estimkit.models._linear import LinearModel
from estimkit.tuners._learning.statistics import outer, smoothing_shift
from estimkit.tuners._learning.task import Sums, Task, by_series, total


def check_matrices(task: Task) -> dict[str, Array]:
    """The starting values of those that are learned."""
    d, start, structures = task.plan.spec, task.unknowns.start, task.unknowns.structures
    matrices = {name: getattr(d, name) for name in "FH" if name in task.learn}
    for name, M in matrices.items():
        noise = "Q" if name == "F" else "R"
        if not isinstance(task.estimator.model, LinearModel) or np.ndim(M) != 2:
            raise ValueError(
                f'learn has "{name}", which needs a LinearModel whose {name} is one matrix.'
            )
        if np.ndim(getattr(start, noise)) != 2 or (name == "F" and (d.continuous or d.noise)):
            raise ValueError(
                f"Learning {name} needs a discrete model with one constant {noise} and no "
                "noise function."
            )
        if noise in structures and structures[noise].scaled:
            raise ValueError(f'Learning {name} cannot be combined with {noise}_structure="scale".')
        if task.plan.lowered.errors.terms:
            raise ValueError(f"Learning {name} needs a model without sensor errors.")
        if not (task.plan.state_space.is_flat and task.plan.measurement_space.is_flat):
            raise ValueError(f"Learning {name} needs a model without angles or state_bounds.")
    if "H" in matrices:
        missing = np.isnan(task.problem.rows.z)
        correlated = np.triu(dense(start.R), 1).any() or (
            "R" in structures and not structures["R"].is_diagonal
        )
        if correlated and (missing.any(axis=1) & ~missing.all(axis=1)).any():
            raise ValueError("Learning H from rows that are partly missing needs a diagonal R.")
    return matrices


def regressions(
    problem: GaussianProblem, settings: Settings, smoothed: Pass, names: tuple[str, ...]
) -> Sums:
    """Σ E[noise xᵀ] and Σ E[x xᵀ], whose ratio is the correction to the matrix."""
    rows, sums = problem.rows, {}
    mean, cov = smoothed["smoothed_mean"], smoothed["smoothed_cov"]
    if "F" in names:
        F = problem.plan.spec.F
        before = rows.lagged(mean, smoothed.series["mean"])
        before_cov = rows.lagged(cov, smoothed.series["cov"])
        noise = (
            smoothing_shift(problem, smoothed)
            - (before - rows.lagged(smoothed["mean"], settings.x0)) @ F.T
        )
        lengths = problem.step_lengths() / problem.plan.lowered.step
        weights = (smoothed["moved"] / np.where(lengths > 0, lengths, np.inf))[:, None, None]
        cross = noise[:, :, None] * before[:, None, :] + smoothed["lag_one_cov"] - F @ before_cov
        sums["F_cross"] = by_series(rows, weights * cross)
        sums["F_square"] = by_series(rows, weights * (outer(before) + before_cov))
    if "H" in names:
        H, seen = problem.plan.spec.H, ~np.isnan(rows.z)
        cross = np.nan_to_num(rows.z - mean @ H.T)[:, :, None] * mean[:, None, :] - H @ cov
        square = outer(mean) + cov
        sums["H_cross"] = by_series(rows, cross * seen[:, :, None])
        sums["H_square"] = np.stack(
            [by_series(rows, square * there[:, None, None]) for there in seen.T], axis=1
        )
    return sums


def new_matrices(matrices: dict[str, Array], sums: Sums, settings: Settings) -> dict[str, Array]:
    """The regressions' answers. What they explain is taken out of the noise's sums."""
    result = {}
    for name, M in matrices.items():
        cross, square = total(sums[f"{name}_cross"]), total(sums[f"{name}_square"])
        precision = invert(square.reshape(-1, *square.shape[-2:]))[0]
        correction = (cross[:, None, :] @ precision)[:, 0]
        result[name], explained = M + correction, correction @ cross.T
        if name == "H" and "R_moment" in sums:
            sums["R_moment"][0] -= explained
        elif name == "F" and "Q_slope" in sums:
            Q, count = settings.Q, total(sums["Q_count"])
            sums["Q_moment"] = (count * Q + 2 * Q @ total(sums.pop("Q_slope")) @ Q - explained)[
                None
            ]
    return result
