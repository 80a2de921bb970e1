"""The autocovariances of a filter's whitened innovations, and how Q and R would change them.

With the gains held, the filter's error is linear in the noises, so each autocovariance is linear
in the true Q and R. Every row keeps its own matrices: the model may vary or be linearised.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.stacks import accumulate, decorrelate
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Pass
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning.shares import first_noise, row_noise, share_of_Q, step_shares
from estimkit.tuners._learning.statistics import sandwich
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.task import Sums, by_series

_OUTPUTS = ("mean", "innovation", "measurement_cov", "gain_transposed", "F", "H", "moved")


def autocovariances(
    problem: GaussianProblem,
    settings: Sequence[Settings],
    structures: dict[str, Structure],
    n_lags: int,
    late: bool,
) -> Sums:
    """Sums over each series, of shape (n_series, n_lags + 1, n_channels, n_channels, ...).

    "excess" is what the products add up to beyond those of white noise, "response" is the slope
    of their expectation in each θ, and "count" is their number. With `late`, only the second half
    of each series counts.
    """
    rows, n = problem.rows, problem.plan.lowered.n_states
    result = problem.run(settings[0], (*_OUTPUTS, "step_Q", "R"))
    F = np.where(result["moved"][:, None, None] != 0, result["F"], np.eye(n))
    H, K = np.nan_to_num(result["H"]), result["gain_transposed"].swapaxes(1, 2)
    W = _whiteners(result)
    WH, white = W @ H, (W @ np.nan_to_num(result["innovation"])[:, :, None])
    # The predicted error is A times the one before, less G times that row's noise, plus w.
    G = F @ rows.lagged(K, np.zeros(K.shape[1:]))
    A = F - G @ rows.lagged(H, np.zeros(H.shape[1:]))
    A[rows.starts[:-1]] = 0.0

    position = np.arange(rows.n_rows) - np.repeat(rows.starts[:-1], rows.lengths)
    used = W.any(axis=2) & (position >= late * np.repeat(rows.lengths, rows.lengths) // 2)[:, None]
    if problem.plan.P0 is None:
        # The width of the default prior is no belief about the data, so its rows say nothing.
        prior = np.zeros_like(F)
        own = np.arange(n) < problem.plan.lowered.w_at
        prior[rows.starts[:-1]] = sandwich(F[rows.starts[:-1]], settings[0].P0 * np.outer(own, own))
        used &= (sandwich(WH, accumulate(A, prior)).trace(axis1=1, axis2=2) < 0.1)[:, None]

    spreads, crosses = [], []
    for dQ, dR in _shares(problem, settings[0], result, F, structures):
        dP = accumulate(A, dQ + sandwich(G, rows.lagged(dR, np.zeros(dR.shape[1:]))))
        dS = sandwich(H, dP) + dR
        spreads.append(sandwich(W, dS))
        crosses.append((dP @ H.swapaxes(1, 2) - K @ dS) @ W.swapaxes(1, 2))

    m, lags = rows.n_channels, []
    response, carried = np.stack(spreads, axis=-1), np.stack(crosses, axis=-1)
    carried = carried.reshape(rows.n_rows, n, -1)
    earlier, earlier_used = white, used
    for lag in range(n_lags + 1):
        if lag:
            carried = (F if lag == 1 else A) @ np.roll(carried, 1, axis=0)
            response = (WH @ carried).reshape(rows.n_rows, m, m, -1)
            earlier = np.roll(earlier, 1, axis=0)
            earlier_used = np.roll(earlier_used, 1, axis=0) & (position >= lag)[:, None]
        pairs = used[:, :, None] & earlier_used[:, None, :]
        excess = white * earlier.swapaxes(1, 2) - np.eye(m) * (lag == 0)
        terms = (pairs * 1.0, excess * pairs, response * pairs[..., None])
        lags.append([by_series(rows, term) for term in terms])
    stacked = (np.stack(sums, axis=1) for sums in zip(*lags, strict=True))
    sums = dict(zip(("count", "excess", "response"), stacked, strict=True))
    return sums | {"log_likelihood": result.log_likelihood}


def _whiteners(result: Pass) -> Array:
    """W with W S Wᵀ = I over the components that are there, and zeros for the others."""
    S, present = result["measurement_cov"], result["innovation"] * 0.0
    columns = [decorrelate(S, present + unit) for unit in np.eye(S.shape[1])]
    return np.stack([column * np.sqrt(precision) for column, precision in columns], axis=-1)


def _shares(
    problem: GaussianProblem,
    settings: Settings,
    result: Pass,
    F: Array,
    structures: dict[str, Structure],
) -> Iterator[tuple[Array, Array]]:
    """What a unit of each θ adds to each step's and each row's noise."""
    moved = result["moved"][:, None, None] != 0
    no_Q, no_R = np.zeros_like(result["F"]), np.zeros_like(result["R"])
    heads, v, w = problem.rows.starts[:-1], row_noise(problem), first_noise(problem)
    for name, structure in structures.items():
        M = getattr(settings, name)
        if structure.scaled and name == "R" and not problem.plan.lowered.n_v:
            M = np.nan_to_num(result["R"])
        thetas = structure.thetas(getattr(settings, name))
        basis = [M * (1 / theta) for theta in thetas] if structure.scaled else structure.basis()
        if name == "R":
            for B in basis:
                if problem.plan.lowered.n_v:
                    share = no_Q.copy()
                    share[:, v, v] = B
                    yield share, no_R
                else:
                    yield no_Q, no_R + B
            continue
        if structure.scaled:
            whole = share_of_Q(problem, np.nan_to_num(result["step_Q"]))
            shares = [whole / theta for theta in thetas]
        else:
            before = problem.rows.lagged(result["mean"], settings.x0)
            shares = step_shares(problem, settings, before, structure.basis())
        for B, share in zip(basis, shares, strict=True):
            share = share * moved
            if w is not None:  # the first step's w comes with the start
                share[heads] += sandwich(F[heads][:, :, w], B)
            yield share, no_R
