import itertools

import numba
import numpy as np
import pytest

from estimkit._compiler.native.products import gemm
from estimkit._compiler.native.stage import link_products


@numba.njit
def product(out, A, B, alpha, beta, is_lower=False):
    gemm(out, A, B, alpha, beta, is_lower)


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_products_on_both_sides_of_the_switch_to_blas(orders):
    link_products()
    rng = np.random.default_rng(0)
    for rows, terms, columns in itertools.product([1, 2, 7, 16, 17, 160, 161], repeat=3):
        is_entry = rng.random((rows, terms)) < rng.choice([0.05, 1.0])
        A = np.asarray(rng.normal(size=(rows, terms)) * is_entry, order=orders[0])
        B = np.asarray(rng.normal(size=(terms, columns)), order=orders[1])
        out = np.full((rows, columns), np.nan)
        product(out, A, B, 1.0, 0.0)
        np.testing.assert_allclose(out, A @ B, atol=1e-13)
        product(out, A, B, -0.25, 1.0)
        np.testing.assert_allclose(out, 0.75 * A @ B, atol=1e-13)
        if rows == columns:
            product(out, A, B, 0.25, 1.0, True)
            np.testing.assert_allclose(np.tril(out), np.tril(A @ B), atol=1e-13)
