"""A stage gives NumPy's results, however it is compiled and however wide the vectors are."""

import numpy as np
import pytest
from support.dense import assert_close, random_covariance

from estimkit._compiler.cache import CodeCache
from estimkit._compiler.fuse.alone import Reader
from estimkit._compiler.native import products, stage
from estimkit._kernels.gaussian import covariance, recursion, smoother, square_root
from estimkit._kernels.sweep import forward


def assert_updates(n, m, bind, share=1.0):
    """`share` of the Jacobian is not zero."""
    rng = np.random.default_rng([n, m])
    P, R = random_covariance(rng, n), random_covariance(rng, m)
    J = rng.normal(size=(m, n)) * (rng.random((m, n)) < share)
    shapes = {"P_post T": (n, n), "JP Kt W": (m, n), "S L": (m, m), "floor inverse_pivots": m}
    unset = {
        name: np.full(size, np.nan) for names, size in shapes.items() for name in names.split()
    }
    link = covariance.CovarianceLink(P=P, J=J, noise=R, observed=np.ones(m), scores=True, **unset)
    for each in (covariance.spread, covariance.condition):
        assert bind(each, link, np.where(J == 0, 0.0, np.nan))() == 0
    S = J @ P @ J.T + R
    assert_close(link.S, S)
    assert_close(link.Kt, np.linalg.solve(S, J @ P))
    assert_close(link.P_post, np.linalg.inv(np.linalg.inv(P) + J.T @ np.linalg.solve(R, J)))
    assert np.array_equal(link.P_post, link.P_post.T)
    assert link.log_det == pytest.approx(np.linalg.slogdet(S)[1], abs=1e-10)


SIZES = [(1, 1), (2, 9), (3, 5), (5, 1), (7, 7), (8, 3), (13, 6), (17, 2), (26, 25)]


@pytest.mark.parametrize("width", [2, 4, 8])
@pytest.mark.parametrize("share", [1.0, 0.2])
def test_for_one_size_in_vectors(width, share, monkeypatch):
    def bind(each, link, J):
        routine = each.bind_small(link, 1000, J=J)
        assert routine.code is not each._general
        return routine

    monkeypatch.setattr(products, "widest_lanes", lambda: width)
    monkeypatch.setattr(stage, "_SIZED_CODE", CodeCache(1))
    for n, m in SIZES:
        assert_updates(n, m, bind, share)


def test_for_one_size_written_out():
    for n, m in SIZES[:4]:
        assert_updates(n, m, lambda each, link, J: each.bind_small(link, 0, J=J), 0.6)


def test_for_any_sizes():
    for n, m in [*SIZES, (170, 3)]:
        assert_updates(n, m, lambda each, link, J: each.bind(link), 0.6)


@pytest.mark.parametrize(
    "each",
    [
        forward,
        recursion.predict,
        recursion.update,
        smoother.smooth_step,
        square_root.condition_root,
    ],
)
def test_the_usual_stages_are_read_and_do_not_wait_for_numba(each):
    assert Reader(stage._FORMS).read(each.function).code.body
