"""Small in-place matrix helpers. Each runs compiled, and in Python."""

from typing import Any

import numpy as np

from estimkit._compiler.fuse import primitives
from estimkit._compiler.native.products import gemm
from estimkit._compiler.native.rows import add_scaled, are_plain, copy_start
from estimkit._compiler.native.stage import compiled_as, kernel
from estimkit._data.types import Array

# A pivot this small beside the numbers it was computed from is rounding, and counts as zero.
PIVOT_TOLERANCE = 1e-13
LOG_2PI = float(np.log(2 * np.pi))


def select(condition: Any, a: Any, b: Any) -> Any:
    """A choice that needs no branch."""
    return a if condition else b


def is_zero(value: Any) -> bool:
    """Whether work on `value` can be skipped. Where sizes are fixed, only if it is always zero."""
    return value == 0


def multiply(out: Array, A: Array, B: Array) -> None:
    """out = A B. Either may be a transpose."""
    out[...] = A @ B


def add_product(out: Array, A: Array, B: Array, weight: float) -> None:
    """out += weight A B."""
    out[...] = out + A @ B * weight


def add_symmetric(out: Array, A: Array, B: Array, weight: float) -> None:
    """out += weight A B, where the sum is symmetric: its lower triangle is mirrored."""
    add_product(out, A, B, weight)
    mirror(out)


def copy_vector(out: Array, a: Array) -> None:
    for i in range(len(out)):
        out[i] = a[i]


def copy(out: Array, A: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = A[i, j]


def add_multiple(out: Array, a: Array, weight: float) -> None:
    """out += weight a."""
    for i in range(len(out)):
        out[i] += weight * a[i]


def stretch(out: Array, weight: float) -> None:
    for i in range(len(out)):
        out[i] *= weight


def _copy_start(out: Array, a: Array) -> None:
    copy_start(out, a)


def _copy_rows(out: Array, A: Array) -> None:
    if out.shape[1] == A.shape[1]:
        copy_start(out, A)
    else:
        for i in range(len(out)):
            copy_start(out[i], A[i])


def _add_scaled(out: Array, a: Array, weight: float) -> None:
    add_scaled(out, a, weight)


def _add_lower(out: Array, A: Array, B: Array, weight: float) -> None:
    gemm(out, A, B, weight, 1.0, True)
    mirror(out)


def _multiply(out: Array, A: Array, B: Array) -> None:
    gemm(out, A, B, 1.0, 0.0, False)


def _add_product(out: Array, A: Array, B: Array, weight: float) -> None:
    gemm(out, A, B, weight, 1.0, False)


def _compiled_as(function: Any, body: Any, if_plain: Any = None) -> None:
    """`if_plain` is a faster body for when the first two arguments are contiguous."""
    compiled_as(
        function,
        lambda *args: if_plain if if_plain and are_plain(*args[:2]) else body,
        lambda code, *args: code.write_out(
            if_plain if if_plain and code.are_plain(*args[:2]) else body, *args
        ),
    )


compiled_as(select, lambda *args: select, lambda code, *args: code.select(*args))
compiled_as(is_zero, lambda value: is_zero, primitives.is_zero)
compiled_as(stretch, lambda *args: stretch, lambda code, *args: code.stretch(stretch, *args))
_compiled_as(multiply, _multiply)
_compiled_as(add_product, _add_product)
_compiled_as(add_symmetric, _add_lower)
_compiled_as(copy_vector, copy_vector, _copy_start)
_compiled_as(copy, copy, _copy_rows)
_compiled_as(add_multiple, add_multiple, _add_scaled)


@kernel
def scale(out: Array, A: Array, weight: float) -> None:
    """out = weight A."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = weight * A[i, j]


@kernel
def add(out: Array, A: Array, weight: float) -> None:
    """out += weight A."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += weight * A[i, j]


@kernel
def fill(out: Array, diagonal: float) -> None:
    """out = diagonal I."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = diagonal if i == j else 0.0


def mirror(A: Array) -> None:
    """Copy the lower triangle over the upper, so that A is symmetric to the last bit."""
    for i in range(len(A)):
        for j in range(i):
            A[j, i] = A[i, j]


compiled_as(mirror, lambda A: mirror, lambda code, A: code.mirror(mirror, A))


@kernel
def dot(a: Array, b: Array) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@kernel
def trace(A: Array) -> float:
    result = 0.0
    for i in range(len(A)):
        result += A[i, i]
    return result


@kernel
def is_finite(a: Array) -> bool:
    zero = 0.0
    for i in range(len(a)):
        zero += 0.0 * a[i]
    return zero == 0.0


@kernel
def remove_mean(A: Array, weights: Array, mean: Array) -> None:
    """Take the weighted mean of the rows out of A, and leave it in `mean`."""
    for j in range(len(mean)):
        mean[j] = 0.0
    for i in range(len(A)):
        for j in range(len(mean)):
            mean[j] += weights[i] * A[i, j]
    subtract_from_rows(A, mean)


@kernel
def subtract_from_rows(A: Array, v: Array) -> None:
    for i in range(len(A)):
        for j in range(len(v)):
            A[i, j] -= v[j]


@kernel
def heaviest(weights: Array) -> int:
    best = 0
    for i in range(len(weights)):
        if weights[i] > weights[best]:
            best = i
    return best


@kernel
def factor(S: Array, floor: Array, L: Array, inverse_pivots: Array) -> None:
    """S = L D Lᵀ for a covariance that may be singular. L's unit diagonal is not stored.

    A pivot at or below its floor is dropped: its entry of D⁻¹ and its column of L are zero.
    `solve` then applies a generalised inverse, which ignores that variable.
    """
    for i in range(len(S)):
        for j in range(i + 1):
            L[i, j] = S[i, j]
    for j in range(len(S)):
        inverse_pivots[j] = select(L[j, j] > floor[j], 1.0 / L[j, j], 0.0)
        for i in range(j + 1, len(S)):
            L[j, i] = L[i, j]  # the unscaled column, laid along a row for the loop below
            L[i, j] *= inverse_pivots[j]
            weight = L[i, j]
            if not is_zero(weight):
                for k in range(j + 1, i + 1):
                    L[i, k] -= weight * L[j, k]


@kernel
def subtract_row(B: Array, i: int, j: int, weight: float) -> None:
    if not is_zero(weight):
        add_multiple(B[i], B[j], -weight)


@kernel
def back_substitute(L: Array, B: Array) -> None:
    """B = L⁻ᵀ B, for a unit lower triangle."""
    for j in range(len(B) - 1, -1, -1):
        for i in range(j + 1, len(B)):
            subtract_row(B, j, i, L[i, j])


@kernel
def solve(L: Array, inverse_pivots: Array, B: Array) -> None:
    """B = S⁻¹ B, from `factor`."""
    for i in range(len(B)):
        if not is_zero(inverse_pivots[i]):
            for j in range(i):
                subtract_row(B, i, j, L[i, j])
    for i in range(len(B)):
        stretch(B[i], inverse_pivots[i])
    back_substitute(L, B)


@kernel
def whiten(L: Array, inverse_pivots: Array, v: Array, w: Array) -> float:
    """w = L⁻¹ v, from `factor`; gives vᵀ S⁻¹ v."""
    nis = 0.0
    for i in range(len(v)):
        rest = v[i]
        for j in range(i):
            rest -= L[i, j] * w[j]
        w[i] = rest
        nis += rest * rest * inverse_pivots[i]
    return nis


@kernel
def log_determinant(inverse_pivots: Array) -> tuple[float, float]:
    """The log of the product of the pivots that `factor` kept, and their number."""
    product, rank, is_in_range = 1.0, 0.0, True
    for i in range(len(inverse_pivots)):
        kept = inverse_pivots[i] > 0.0
        product *= select(kept, inverse_pivots[i], 1.0)
        rank += select(kept, 1.0, 0.0)
        if i > 0:
            is_in_range &= 1e-290 < product < 1e290
    if not is_in_range:
        return sum_of_logs(inverse_pivots)
    return -np.log(product), rank


@kernel
def sum_of_logs(inverse_pivots: Array) -> tuple[float, float]:
    """The same for pivots of any size."""
    total, rank = 0.0, 0.0
    for i in range(len(inverse_pivots)):
        if not is_zero(inverse_pivots[i]):
            kept = inverse_pivots[i] > 0.0
            total -= np.log(select(kept, inverse_pivots[i], 1.0))
            rank += select(kept, 1.0, 0.0)
    return total, rank


@kernel
def trim(row: Array, length: int, variance: float) -> None:
    """A pivot that is mostly rounding magnifies its column, but no row may exceed its variance."""
    left = max(variance + 1e-8 * variance, 0.0)
    for j in range(length):
        share = row[j] * row[j]
        if share > left:
            row[j] *= np.sqrt(left / share)
        left = max(left - share, 0.0)


@kernel
def leading_cholesky(P: Array, chol: Array, size: int) -> None:
    """`cholesky` of the first `size` rows and columns. Roots come last, so nothing waits."""
    for j in range(size):
        for i in range(j, size):
            rest = P[i, j]
            for k in range(j):
                rest -= chol[i, k] * chol[k, j]
            chol[j, i] = rest  # the unscaled column, laid along a row
        kept = chol[j, j] > 1e-15 * P[j, j] + 1e-300
        inverse = select(kept, 1.0 / chol[j, j], 0.0)
        chol[j, j] = select(kept, chol[j, j], 0.0)
        for i in range(j + 1, size):
            chol[i, j] = chol[j, i] * inverse
    for j in range(size):
        chol[j, j] = np.sqrt(chol[j, j])
        for i in range(j + 1, size):
            chol[i, j] *= chol[j, j]
            chol[j, i] = 0.0
        if chol[j, j] == 0.0:
            trim(chol[j], j, P[j, j])


@kernel
def cholesky(P: Array, chol: Array) -> None:
    """The lower factor of a covariance that may be singular, with a zero column for each null."""
    leading_cholesky(P, chol, len(P))
