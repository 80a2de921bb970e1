"""The textbook Kalman filter and smoother in 300-digit arithmetic, where rounding is no issue."""

from decimal import Decimal, localcontext

import numpy as np

exact = np.vectorize(Decimal, otypes=[object])


def inverse(A):
    """Gauss-Jordan, on a covariance made regular by far less than a float can show."""
    identity = exact(np.eye(len(A)))
    M = np.hstack([A + Decimal("1e-90") * identity, identity])
    for j in range(len(A)):
        pivot_row = M[j] / M[j, j]
        M = M - np.outer(M[:, j], pivot_row)
        M[j] = pivot_row
    return M[:, len(A) :]


def exact_run(s, Z):
    """(means, covariances) of the filter, and of the smoother, for a constant system."""
    with localcontext(prec=300):
        F, H, Q, R, x, P = map(exact, (s.F, s.H, s.Q, s.R, s.x0, s.P0))
        predicted, filtered = [], []
        for z in Z:
            x, P = F @ x, F @ P @ F.T + Q
            predicted.append((x, P))
            if (seen := ~np.isnan(z)).any():
                K = P @ H[seen].T @ inverse((H @ P @ H.T + R)[np.ix_(seen, seen)])
                x, P = x + K @ (exact(z[seen]) - H[seen] @ x), P - K @ H[seen] @ P
            filtered.append((x, P))
        smoothed = [filtered[-1]]
        for (x, P), (x_next, P_next) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
            G, (mean, cov) = P @ F.T @ inverse(P_next), smoothed[0]
            smoothed.insert(0, (x + G @ (mean - x_next), P + G @ (cov - P_next) @ G.T))
    return [
        [np.array(each, dtype=float) for each in zip(*run, strict=True)]
        for run in (filtered, smoothed)
    ]


def error_in_deviations(estimates, mean, cov):
    """The largest error in a mean or a covariance, in units of the true standard deviations."""
    std = np.sqrt(np.abs(cov.diagonal(axis1=1, axis2=2))) + 1e-10 * np.abs(mean).max(axis=0)
    return max(
        np.abs((estimates.mean - mean) / std).max(),
        np.abs((estimates.cov - cov) / std[:, None] / std[:, :, None]).max(),
    )
