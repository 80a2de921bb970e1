"""How much wider the default prior of a linear model must be, for the data to outweigh it."""

from typing import TYPE_CHECKING

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.start.widths import WIDE
from estimkit._runtime.wiring import Settings

if TYPE_CHECKING:
    from estimkit._runtime.start.starter import Starter
    from estimkit._runtime.start.trials import Head

_UNSEEN = 1e-13  # a singular value this small beside the largest is rounding
_MOST = 1e9  # beyond this factor, not even the square-root form holds the prior and the data
_ROWS = 20_000


def room_for_collinearity(starter: "Starter", settings: Settings) -> Array:
    """Where H changes by row, as in a regression, the first row says little of the states' sizes.

    A factor for each state, so that all the rows together pin down whatever they can see.
    """
    n = starter.space.n_dims
    if (H := _sensor_rows(starter)) is None:
        return np.ones((1, n))
    starter.visit(0)
    noise = np.sqrt(starter.row_noise(settings.Q, settings.R, settings.x0[0, : starter.n])[0])
    std = np.sqrt(settings.P0[0].diagonal()[:n])
    A = np.nan_to_num(H[:, :, :n] / noise[:, None] * std).reshape(-1, n)
    norms = np.linalg.norm(A, axis=0)
    if not (seen := norms > 0).any():
        return np.ones((1, n))
    factors = np.where(seen & (norms < WIDE / 10), WIDE / np.where(seen, norms, 1.0), 1.0)
    shape = np.linalg.svd(A[:, seen] / norms[seen], compute_uv=False)
    rank = np.count_nonzero(shape > _UNSEEN * shape[0])
    weakest = np.linalg.svd((A * factors)[:, seen], compute_uv=False)[rank - 1]
    if weakest < WIDE / 10:
        factors[seen] *= min(WIDE / weakest, _MOST)
    return factors[None]


def _sensor_rows(starter: "Starter") -> Array | None:
    """H at each row, or at as many as is quick; None if it never changes."""
    from estimkit._runtime.derived.probe import evaluate_at  # which needs the plans that need this

    lowered, rows = starter.lowered, starter.rows
    if "H" in lowered.stacks:
        H = lowered.stacks["H"]
    elif lowered.h.is_steady(slope=True) or starter.problem.live:
        return None
    else:
        problem = type(starter.problem)(starter.plan, rows)
        Q, R = (np.eye(size) for size in (lowered.Q_form.size, lowered.R_size))
        blank = starter.settings(
            Q, R, np.zeros((1, starter.n)), np.zeros((1, starter.n, starter.n))
        )
        H = evaluate_at(problem, blank, "h", np.zeros((1, lowered.state_space.size)))[1]
        H[np.isnan(rows.z)] = 0.0
    return H[:: len(H) // _ROWS + 1]


def room_for_evidence(head: "Head", settings: Settings, n: int) -> Array:
    """A factor for each series whose first rows plainly lie outside the prior.

    From a start with no doubt, the innovations are linear in that start's error (de Jong, 1991).
    """
    names = ("F", "H", "gain_transposed", "innovation", "measurement_cov", "moved")
    P0 = settings.P0.copy()
    P0[:, :n, :n] = 0.0
    result = head.run(settings.but(P0=P0), *names)
    F, H, Kt, e, S, moved = (head.by_series(result[name]) for name in names)
    variances = S.diagonal(axis1=2, axis2=3)
    with np.errstate(all="ignore"):
        weights = np.where(np.isnan(e) | ~(variances > 0), 0.0, variances**-0.5)
    F[moved == 0] = np.eye(F.shape[-1])
    shift, A = np.sqrt(settings.P0[:, :, :n]), np.empty((*e.shape, n))
    for k in range(e.shape[1]):
        shift = F[:, k] @ shift
        A[:, k] = H[:, k] @ shift
        shift -= Kt[:, k].swapaxes(1, 2) @ A[:, k]
    A, b = (A * weights[..., None]).reshape(len(e), -1, n), np.nan_to_num(e * weights)
    U, s, _ = np.linalg.svd(A, full_matrices=False)
    evidence = np.abs(b.reshape(len(e), 1, -1) @ U)[:, 0]
    with np.errstate(all="ignore"):
        away = np.where((evidence > 6.0) & (s > _UNSEEN * s[:, :1]), evidence / s, 0.0)
        pull = np.nan_to_num(away / s)  # in deviations of the estimate
    factors = np.maximum(away / 0.1, np.sqrt(pull / 1e-4))
    return np.where((away > 2.0) | (pull > 0.005), factors, 1.0).max(axis=1).clip(1.0, _MOST)
