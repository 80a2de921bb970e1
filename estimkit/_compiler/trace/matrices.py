"""Linear algebra on object arrays, without branches, for the few routines that models call."""

from typing import Any

import numpy as np

from estimkit._compiler.trace.graph import apply, divide, opaque, require, select
from estimkit._data.types import Array

_SQUARINGS = 20
_TAYLOR_TERMS = 8
_TAYLOR_REACH = 0.05  # the norm up to which that many terms are exact to rounding


def _eliminate(A: Array, b: Array) -> tuple[Array, Any]:
    """Gauss-Jordan elimination. Pivoting is a choice between rows, so it needs no branch."""
    n = len(A)
    rows = [list(row) for row in np.hstack([A, b.reshape(n, -1)])]
    product: Any = 1.0
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(opaque(rows[i][j])) > abs(opaque(rows[j][j]))
            pairs = list(zip(rows[i], rows[j], strict=True))
            rows[j] = [select(swap, low, high) for low, high in pairs]
            rows[i] = [select(swap, high, low) for low, high in pairs]
            product = select(swap, -product, product)
        product = select(product == 0.0, 0.0, product * rows[j][j])
        rows[j] = [divide(entry, rows[j][j]) for entry in rows[j]]
        for i in range(n):
            if i != j:
                rows[i] = [a - rows[i][j] * p for a, p in zip(rows[i], rows[j], strict=True)]
    return np.array(rows, dtype=object)[:, n:].reshape(b.shape), product


def solve(A: Array, b: Array) -> Array:
    return _eliminate(A, b)[0]


def inverse(A: Array) -> Array:
    return solve(A, np.eye(len(A)))


def determinant(A: Array) -> Any:
    return _eliminate(A, np.zeros(len(A)))[1]


def cholesky(A: Array) -> Array:
    """The lower factor, from the lower triangle."""
    L = np.full(A.shape, 0.0, dtype=object)
    for j in range(len(A)):
        column = A[j:, j] - L[j:, :j] @ L[j, :j]
        require(opaque(column[0]) > 0.0)
        L[j, j] = root = apply("sqrt", column[0])
        L[j + 1 :, j] = [divide(entry, root) for entry in column[1:]]
    return L


def solve_lower(L: Array, b: Array) -> Array:
    x = np.array(b, dtype=object).reshape(len(L), -1)
    for i in range(len(L)):
        x[i] = [divide(entry, L[i, i]) for entry in x[i] - L[i, :i] @ x[:i]]
    return x.reshape(b.shape)


def expm(A: Array, squarings: int = _SQUARINGS) -> Array:
    """Scaling and squaring of exp(A) - I. Exact to rounding while the norm of A is below 5e4."""
    small = A * 2.0**-squarings
    excess = small * (1 / _TAYLOR_TERMS)
    for term in range(_TAYLOR_TERMS - 1, 0, -1):
        excess = (small @ excess + small) * (1 / term)
    for _ in range(squarings):
        excess = excess @ excess + 2.0 * excess
    return excess + np.eye(A.shape[-1])


def expm_stack(A: Array) -> Array:
    """For a stack of numbers, of any norms. SciPy takes a stack one matrix at a time, in Python."""
    norms = np.abs(A).sum(axis=2).max(axis=1)
    squarings, result = np.maximum(np.frexp(norms / _TAYLOR_REACH)[1], 0), np.empty_like(A)
    with np.errstate(over="ignore", invalid="ignore"):
        for count in np.unique(squarings).tolist():
            result[squarings == count] = expm(A[squarings == count], count)
    return result
