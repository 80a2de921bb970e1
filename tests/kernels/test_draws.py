"""The random numbers, and the four ways to resample."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import estimkit as ek
from estimkit._kernels.sampling.draws import RandomSource, random_bits
from estimkit._kernels.sampling.resample import SCHEMES, Resampler, resample


def test_bits_are_splitmix64():
    source = SimpleNamespace(position=np.int64(1234567))
    with np.errstate(over="ignore"):
        bits = [int(random_bits(source)) % 2**64 for _ in range(3)]
    assert bits == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_normals_are_normal_out_into_the_tails_and_uncorrelated():
    pf = ek.ParticleFilter(Q=1, R=1, x0=np.zeros(4), P0=1, n_particles=10**6, random_state=0)
    draws = pf.stream().particles.ravel()
    half = np.append(np.linspace(0.02, 3.5, 175), [3.66, 3.8, 4.0, 4.3, 1e3])
    edges = np.concatenate([-half[::-1], [0], half])
    counts = np.histogram(draws, edges)[0]
    assert stats.chisquare(counts, len(draws) * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3
    for values in (draws, draws**2 - 1):
        assert abs(np.mean(values[1:] * values[:-1])) < 4 * values.var() / np.sqrt(len(draws))


WEIGHTS = np.array([0.0, 0.31, 0.02, 0.0, 0.17, 0.45, 0.05, 0.0])


def copies(scheme, repeats=4000):
    s = Resampler(
        scheme=SCHEMES.index(scheme),
        random=RandomSource(position=1),
        weights=WEIGHTS,
        chosen=np.zeros(8, dtype=np.int64),
        positions=np.zeros(8),
        remainders=np.zeros(8),
    )
    routine, counts = resample.bind(s), []
    for _ in range(repeats):
        routine()
        counts.append(np.bincount(s.chosen, minlength=8))
    return np.array(counts)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_with_the_variance_of_its_scheme(scheme):
    share, counts = 8 * WEIGHTS, copies(scheme)
    rest = share % 1
    ends = np.clip(np.append(0, np.cumsum(share))[:, None] - np.arange(8), 0, 1)
    overlaps = np.diff(ends, axis=0)
    variance = {
        "multinomial": share * (1 - WEIGHTS),
        "residual": rest * (1 - rest / rest.sum()),
        "stratified": np.sum(overlaps * (1 - overlaps), axis=1),
        "systematic": rest * (1 - rest),
    }[scheme]
    assert (np.abs(counts.mean(axis=0) - share) <= 4 * np.sqrt(variance / len(counts))).all()
    np.testing.assert_allclose(counts.var(axis=0), variance, rtol=0.15, atol=1e-12)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial"])
def test_resampling_has_the_distribution_of_filterpys(scheme):
    from filterpy import monte_carlo

    np.random.seed(0)  # noqa: NPY002, since filterpy draws from the global generator
    function = getattr(monte_carlo, f"{scheme}_resample")
    theirs = np.array([np.bincount(function(WEIGHTS), minlength=8) for _ in range(4000)])
    np.testing.assert_allclose(np.cov(copies(scheme).T), np.cov(theirs.T), rtol=0.15, atol=0.05)
