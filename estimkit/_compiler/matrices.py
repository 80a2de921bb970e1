"""Linear algebra on object arrays, without branches, for the few routines that models call."""

import numpy as np

from estimkit._compiler.graph import select
from estimkit._data.types import Array

_SQUARINGS = 20
_TAYLOR_TERMS = 8


def solve(A: Array, b: Array) -> Array:
    """Gauss-Jordan elimination. Pivoting is a choice between rows, so it needs no branch."""
    n = len(A)
    rows = [list(row) for row in np.hstack([A, b.reshape(n, -1)])]
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(rows[i][j]) > abs(rows[j][j])
            pairs = list(zip(rows[i], rows[j], strict=True))
            rows[j] = [select(swap, low, high) for low, high in pairs]
            rows[i] = [select(swap, high, low) for low, high in pairs]
        rows[j] = [entry / rows[j][j] for entry in rows[j]]
        for i in range(n):
            if i != j:
                rows[i] = [a - rows[i][j] * p for a, p in zip(rows[i], rows[j], strict=True)]
    return np.array(rows, dtype=object)[:, n:].reshape(b.shape)


def expm(A: Array) -> Array:
    """Scaling and squaring of exp(A) - I. Exact to rounding while the norm of A is below 5e4."""
    identity = np.eye(len(A))
    small = A * 2.0**-_SQUARINGS
    excess = small * (1 / _TAYLOR_TERMS)
    for term in range(_TAYLOR_TERMS - 1, 0, -1):
        excess = (small @ excess + small) * (1 / term)
    for _ in range(_SQUARINGS):
        excess = excess @ excess + 2.0 * excess
    return excess + identity
