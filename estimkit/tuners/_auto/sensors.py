"""What in a log can be checked against what, and how two fits are compared on it."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.derived.probe import evaluate_at
from estimkit.metrics._diagnose import held_out
from estimkit.tuners._auto.fits import Fit, noise_groups

CLEAR = 2.0  # the t statistic of a gain on held-out blocks
_SAMPLES = 50  # rows at which to see how the channels overlap
_OVERLAP = 0.25  # the share of a channel's uncertainty that the others must be able to remove


class Survey:
    """
    Attributes
    ----------
    groups : channels that share a variance.
    sensors : the groups, with those of one channel gathered.
    checked : for each channel, whether other channels say much about what it should read.
    drives : the inputs that move the state.
    masks : the blocks that are held out.
    """

    def __init__(self, fit: Fit) -> None:
        rows = fit.problem.rows
        every = np.arange(rows.n_channels)
        self.groups = noise_groups(fit.task)
        held = np.setdiff1d(every, np.concatenate([every[:0], *self.groups]))
        self.sensors = held_out.sensors_of([*self.groups, *held[:, None]])
        result = fit.problem.run(fit.settings, ("mean", "cov"))
        self.checked = _checked(fit, result["mean"], result["cov"])
        self.drives = _drives(fit, result["mean"])
        length = held_out.block_length(rows, held_out.BLOCKS)
        self.masks = held_out.hidden_blocks(fit.problem, length, self.sensors)
        self._misses: WeakKeyDictionary[Fit, dict[bool, Array]] = WeakKeyDictionary()

    @property
    def can_check(self) -> bool:
        """Whether anything but a channel's own past says what it should read."""
        return bool(self.drives or self.checked.any())

    def misses(self, fit: Fit, helped: bool = False) -> Array:
        """How far each hidden reading is from what the state implies; `helped`, with drifts."""
        known = self._misses.setdefault(fit, {})
        if helped not in known:
            known[helped] = self._measure_misses(fit, helped)
        return known[helped]

    def _measure_misses(self, fit: Fit, helped: bool) -> Array:
        problem, plan = fit.problem, fit.task.plan
        n = len(plan.hidden_names)
        terms = [t for t in plan.lowered.errors.terms if t.drifts and not (helped or t.on_inputs)]
        drifts = [i - n for term in terms for i in term.states]
        keep = ["measurement_mean", *["H", "predicted_mean"] * bool(drifts)]
        misses = np.full(problem.rows.z.shape, np.nan)
        parts = held_out.passes_without(problem, self.masks, fit.settings, keep)
        for mask, part in zip(self.masks, parts, strict=True):
            mean = part["measurement_mean"]
            if drifts:
                H, x = part["H"][:, :, drifts], part["predicted_mean"][:, drifts]
                mean = mean - np.einsum("tij,tj->ti", H, x)
            np.copyto(misses, plan.measurement_space.minus(problem.rows.z, mean), where=mask)
        return misses

    def advantage(self, fit: Fit, rival: Fit, helped: bool = False) -> tuple[float, float]:
        """By what share `fit` misses hidden readings less, and the t statistic of that.

        A channel counts in inverse proportion to its long-run variance: its misses times its width.
        """
        ours, theirs = (np.nan_to_num(self.misses(each, helped)) ** 2 for each in (fit, rival))
        counts = (self.masks[0] | self.masks[1]).sum(axis=0)
        weights = np.zeros(len(counts))
        for group in self.groups or np.arange(len(counts))[:, None]:
            total = min(ours[:, group].sum(), theirs[:, group].sum())
            weights[group] = counts[group].sum() / total if total > 0 else 0.0
        weights /= next((each.widths for each in (fit, rival) if each.is_wide), 1.0)
        gains = (theirs - ours) @ weights
        return float(gains.sum() / max((theirs @ weights).sum(), 1e-300)), held_out.t_statistic(
            gains
        )


def _checked(fit: Fit, mean: Array, cov: Array) -> Array:
    rows = fit.problem.rows
    if rows.n_channels == 1:
        return np.zeros(1, dtype=bool)
    at = np.linspace(rows.n_rows // 10, rows.n_rows - 1, _SAMPLES).astype(int)
    H = evaluate_at(fit.problem, fit.settings, "h", mean)[1][at]
    H = np.nan_to_num(H * ~np.isnan(rows.z).all(axis=0, keepdims=True).T, posinf=0.0, neginf=0.0)
    H[:, :, held_out.places_of_v(fit.problem)] = 0.0
    P = np.where(np.isfinite(cov[at]), cov[at], 0.0)
    shared = H @ P @ H.swapaxes(1, 2)
    std = np.sqrt(held_out.diagonals(shared).clip(1e-300))
    correlation = shared / std[:, :, None] / std[:, None] + 1e-3 * np.eye(rows.n_channels)
    left = 1 / held_out.diagonals(np.linalg.pinv(correlation, hermitian=True))
    # One channel may also measure the rate of another, as a speed does that of a position.
    F = np.nan_to_num(evaluate_at(fit.problem, fit.settings, "f", mean)[1][at])
    changes = H @ F - H
    variances = held_out.diagonals(changes @ P @ changes.swapaxes(1, 2))
    squares = (changes @ P @ H.swapaxes(1, 2) / std[:, None]) ** 2
    shares = (squares / variances.clip(1e-300)[:, :, None]).sum(axis=0)
    is_rate = shares > _OVERLAP * np.maximum((variances > 0).sum(axis=0), 1)[:, None]
    np.fill_diagonal(is_rate, False)
    checked = (np.median(left, axis=0) < 1 - _OVERLAP) | (is_rate | is_rate.T).any(axis=1)
    return checked & (np.median(std, axis=0) > 1e-100)


def _drives(fit: Fit, mean: Array) -> list[int]:
    problem, rows, drives = fit.problem, fit.problem.rows, []
    moved = evaluate_at(problem, fit.settings, "f", mean)[0] if rows.n_inputs else None
    for j in range(rows.n_inputs):
        u = rows.u.copy()
        u[:, j] += 1e-3 * (np.abs(u[:, j]).max() or 1.0)
        other = evaluate_at(
            type(problem)(problem.plan, replace(rows, u=u)), fit.settings, "f", mean
        )
        if not np.array_equal(moved, other[0], equal_nan=True):  # type: ignore[arg-type]
            drives.append(j)
    return drives
