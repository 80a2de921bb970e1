"""The particle filter against the Kalman limit and a filter on a fine grid."""

import functools

import numpy as np
import pytest
from scipy import stats
from support.dense import assert_close, batch_posterior, dense_system, random_covariance

import estimkit as ek

MOMENTS = ["mean", "cov", "predicted_mean", "predicted_cov"]
SCHEMES = ["systematic", "stratified", "residual", "multinomial"]


def on_grid(grid, prior, transition, likelihood, Z):
    """Filtered and smoothed probabilities of a scalar state, and the log-likelihood."""
    moves = transition(grid[None, :], grid[:, None])
    moves /= moves.sum(axis=1, keepdims=True)
    p, filtered, total = prior / prior.sum(), [], 0.0
    for z in Z:
        p = p @ moves * likelihood(z, grid)
        total += np.log(p.sum())
        p = p / p.sum()
        filtered.append(p)
    smoothed = [p]
    for p in filtered[-2::-1]:
        smoothed.insert(0, p * (moves @ (smoothed[0] / (p @ moves + 1e-300))))
    return np.array(filtered), np.array(smoothed), total


def assert_matches_grid(estimates, grid, probabilities, within):
    mean = probabilities @ grid
    std = np.sqrt(probabilities @ grid**2 - mean**2)
    assert np.abs((estimates.mean[:, 0] - mean) / std).max() < within
    assert np.abs(estimates.std[:, 0] / std - 1).max() < within


@pytest.mark.parametrize("resampling", SCHEMES)
def test_kalman_limit_with_time_varying_matrices_inputs_and_gaps(resampling):
    rng, d = np.random.default_rng(1), dense_system(steps=12)
    F, H = (M + 0.1 * rng.normal(size=(12, *M.shape)) for M in (d.F, d.H))
    Q, R = (np.array([2 * random_covariance(rng, k) for _ in range(12)]) for k in (3, 2))
    B, u = rng.normal(size=(3, 1)), rng.normal(size=(12, 1))
    pf = ek.ParticleFilter(
        ek.LinearModel(F, H, B), Q=Q, R=R, x0=d.x0, P0=d.P0,
        n_particles=30_000, resampling=resampling, random_state=0,
    )  # fmt: skip
    Z = pf.sample(12, u=u, random_state=0).measurements
    Z[0] = Z[4, 0] = Z[7, 1] = np.nan
    mean, cov, log_likelihood = batch_posterior(F, H, Q, R, d.x0, d.P0, Z, u @ B.T)
    smoothed = pf.smooth(Z, u=u)
    assert_close(smoothed.mean, mean[1:], 0.03)
    assert_close(smoothed.cov, np.einsum("kikj->kij", cov)[1:], 0.08)
    assert smoothed.log_likelihood == pytest.approx(log_likelihood, abs=0.6)  # 0.15 over seeds


def test_every_output_tends_to_the_kalman_filters():
    d = dense_system(steps=15)
    d.Z[3, 0] = d.Z[7] = np.nan
    exact = ek.KalmanFilter(d.model, **d.noise).filter(d.Z)
    sampled = ek.ParticleFilter(d.model, **d.noise, n_particles=30_000, random_state=0).filter(d.Z)
    for name in ("std", "innovation", "innovation_cov", *MOMENTS):
        assert_close(getattr(sampled, name), getattr(exact, name), 0.08)
    assert not hasattr(sampled, "gain")


def test_error_falls_as_the_root_of_the_number_of_particles():
    d = dense_system(steps=10)
    exact = ek.KalmanFilter(d.model, **d.noise).predict(d.Z)

    def error(count):
        pf = ek.ParticleFilter(d.model, **d.noise, n_particles=count, random_state=0)
        return np.sqrt(np.mean((pf.predict(np.tile(d.Z, (30, 1, 1))) - exact) ** 2))

    assert 3 < error(400) / error(6400) < 5


@pytest.mark.parametrize("resampling", SCHEMES)
def test_the_likelihood_is_unbiased_even_with_few_particles(resampling):
    noise, Z = {"Q": 1.0, "R": 1.0, "x0": [0.0], "P0": 1.0}, np.array([[0.5], [-1.0], [1.5], [1.0]])
    pf = ek.ParticleFilter(**noise, n_particles=5, resampling=resampling, random_state=0)
    estimates = pf._problem(np.tile(Z, (20_000, 1, 1))).run().log_likelihood
    ratios = np.exp(estimates - ek.KalmanFilter(**noise).filter(Z).log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05


def test_a_posterior_with_two_modes():
    model = ek.Model(lambda x: 0.5 * x + 4 * x / (1 + x**2) + 0.3, lambda x: x**2 / 4, 1)
    pf = ek.ParticleFilter(model, Q=1.0, R=0.5, x0=[0], P0=2.0, n_particles=30_000, random_state=0)
    Z, grid = pf.sample(12, random_state=0).measurements, np.linspace(-10, 10, 601)
    filtered, smoothed, total = on_grid(
        grid,
        stats.norm.pdf(grid, 0, np.sqrt(2)),
        lambda new, old: stats.norm.pdf(new, model.f(old)),
        lambda z, x: stats.norm.pdf(z, model.h(x), np.sqrt(0.5)),
        Z,
    )
    estimates = pf.filter(Z)
    assert_matches_grid(estimates, grid, filtered, 0.08)
    assert_matches_grid(pf.smooth(Z), grid, smoothed, 0.08)
    assert estimates.log_likelihood == pytest.approx(total, abs=0.1)
    negative = filtered @ (grid < 0)
    assert 0.2 < negative[0] < 0.8
    below = np.sum(estimates.weights * (estimates.particles[..., 0] < 0), axis=1)
    np.testing.assert_allclose(below, negative, atol=0.02)


@pytest.mark.parametrize("through", ["Q", "noise"])
def test_noise_that_depends_on_the_state_is_each_particles_own(through):
    def variance(x):
        return 0.1 + 0.3 * x**2 / (1 + 0.1 * x**2)

    noise = None if through == "Q" else lambda Q, x: Q * variance(x)
    model = ek.Model(lambda x: 0.8 * x, lambda x: x, 1, noise=noise)
    pf = ek.ParticleFilter(
        model, Q=variance if through == "Q" else 1.0, R=lambda x: 0.5 + 0.3 * x**2,
        x0=[1], P0=2.0, n_particles=20_000, random_state=0,
    )  # fmt: skip
    Z, grid = pf.sample(8, random_state=0).measurements, np.linspace(-12, 12, 601)
    filtered, smoothed, total = on_grid(
        grid,
        stats.norm.pdf(grid, 1, np.sqrt(2)),
        lambda new, old: stats.norm.pdf(new, 0.8 * old, np.sqrt(variance(old))),
        lambda z, x: stats.norm.pdf(z, x, np.sqrt(0.5 + 0.3 * x**2)),
        Z,
    )
    assert_matches_grid(pf.filter(Z), grid, filtered, 0.06)
    assert_matches_grid(pf.smooth(Z), grid, smoothed, 0.06)
    assert pf.filter(Z).log_likelihood == pytest.approx(total, abs=0.1)


def test_own_likelihood_on_stochastic_volatility():
    def log_likelihood(x, z, scale):
        return -0.5 * (np.log(2 * np.pi * scale**2) + x + (z / scale) ** 2 * np.exp(-x))

    model = ek.Model(lambda x: 0.9 * x, lambda x, scale: 0 * scale * x, 1, params={"scale": 0.7})
    pf = ek.ParticleFilter(
        model, Q=0.3, x0=[0], P0=1.0, log_likelihood=log_likelihood,
        n_particles=20_000, random_state=0,
    )  # fmt: skip
    Z, grid = np.array([0.1, -1.5, 2.0, 0.3, -0.05, 0.6]), np.linspace(-8, 8, 401)
    filtered, smoothed, total = on_grid(
        grid,
        stats.norm.pdf(grid),
        lambda new, old: stats.norm.pdf(new, 0.9 * old, np.sqrt(0.3)),
        lambda z, x: stats.norm.pdf(z, 0, 0.7 * np.exp(x / 2)),
        Z,
    )
    assert_matches_grid(pf.filter(Z), grid, filtered, 0.05)
    assert_matches_grid(pf.smooth(Z), grid, smoothed, 0.05)
    assert pf.fit(Z).score(Z) * len(Z) == pytest.approx(total, abs=0.05)
    assert pf.backend_ == "compiled"


def normal_terms(residual):
    return -0.5 * (residual**2 / [0.5, 2.0] + np.log(2 * np.pi * np.array([0.5, 2.0])))


def test_terms_by_channel_equal_the_built_in_likelihood_when_channels_are_missing():
    d = dense_system(steps=10)
    d.Z[2, 0] = d.Z[5] = np.nan
    make = functools.partial(ek.ParticleFilter, d.model, Q=d.Q, x0=d.x0, P0=d.P0, random_state=0)
    own, built_in = make(log_likelihood=normal_terms).filter(d.Z), make(R=[0.5, 2]).filter(d.Z)
    assert_close(own.mean, built_in.mean)
    assert own.log_likelihood == pytest.approx(built_in.log_likelihood)
    with pytest.raises(ek.FilterError, match="row 2, where a channel is missing"):
        make(log_likelihood=lambda residual: normal_terms(residual).sum()).filter(d.Z)


def test_a_likelihood_that_cannot_be_compiled_runs_in_python():
    def from_scipy(residual):
        return stats.gennorm.logpdf(residual, 2, scale=np.sqrt(2))

    noise, Z = {"Q": 1.0, "x0": [0], "P0": 1.0, "n_particles": 20, "random_state": 0}, [1.0, 2.0]
    with pytest.warns(ek.FallbackWarning, match="log_likelihood runs in Python"):
        pf = ek.ParticleFilter(**noise, log_likelihood=from_scipy).fit(Z)
    assert pf.backend_ == "python"
    assert_close(pf.predict(Z), ek.ParticleFilter(**noise, R=1.0).predict(Z))


@pytest.mark.filterwarnings("ignore::estimkit.FallbackWarning")
def test_a_likelihoods_own_exception_reaches_the_caller():
    def from_table(z):
        return {1.0: -1.0}[float(z[0])]

    pf = ek.ParticleFilter(Q=1.0, x0=[0], P0=1.0, n_particles=5, log_likelihood=from_table)
    with pytest.raises(KeyError, match="row 1"):
        pf.predict([1.0, 2.0])


def test_a_likelihood_with_bounded_support():
    def uniform(residual):
        return np.where(np.abs(residual) < 0.5, 0.0, -np.inf)

    pf = ek.ParticleFilter(Q=0.0, x0=[0], P0=1.0, log_likelihood=uniform, random_state=0)
    pf.set_params(n_particles=20_000)
    exact = stats.truncnorm(0.3, 0.7)
    estimates = pf.filter([0.2, 0.8])
    assert estimates.mean[1, 0] == pytest.approx(exact.mean(), abs=0.01)
    assert estimates.std[1, 0] == pytest.approx(exact.std(), abs=0.01)
    with pytest.raises(ek.FilterError, match="zero likelihood at row 1"):
        pf.filter([0.2, 1.8])


def test_log_weights_survive_a_measurement_a_thousand_deviations_out():
    pf = ek.ParticleFilter(Q=1.0, R=1.0, x0=[0], P0=1.0, random_state=0)
    estimates = pf.filter([0.0, 1000.0, 0.0, 0.0, 0.0, 0.0, 0.0])
    assert -5.1e5 < estimates.log_likelihood < -4.9e5
    assert estimates.effective_sample_size[1] == pytest.approx(1)
    assert abs(estimates.mean[-1, 0]) < 0.3


def test_effective_sample_size_decides_when_to_resample():
    pf = ek.ParticleFilter(Q=0.0, R=1.0, x0=[0], P0=4.0, resample_threshold=0.4, random_state=0)
    estimates = pf.filter(np.linspace(0, 3, 30))
    size = estimates.effective_sample_size
    assert_close(size, 1 / np.sum(estimates.weights**2, axis=1))
    resampled = np.diff(estimates.particles, axis=0).any(axis=(1, 2))
    np.testing.assert_array_equal(resampled, size[:-1] < 400)
    assert 0 < resampled.sum() < 29


def test_moves_keep_the_early_tracks_apart():
    pf = ek.ParticleFilter(Q=1.0, R=1.0, x0=[0], P0=1.0, n_particles=300, random_state=0)
    Z = pf.sample(300, random_state=0).measurements
    moved = pf.smooth(Z).particles[0]
    traced = pf.set_params(smoother_moves=0).smooth(Z).particles[0]
    assert len(np.unique(traced)) < 10 and len(np.unique(moved)) > 80


def test_smoothing_with_a_singular_Q_stays_on_the_models_tracks():
    model, push = ek.LinearModel([[1, 1], [0, 1]], [[1, 0]]), np.array([0.5, 1.0])
    noise = {"Q": np.outer(push, push), "R": 4.0, "x0": [0, 0], "P0": 1.0}
    pf = ek.ParticleFilter(model, **noise, n_particles=30_000, random_state=0)
    Z = pf.sample(8, random_state=0).measurements
    smoothed, exact = pf.smooth(Z), ek.KalmanFilter(model, **noise).smooth(Z)
    assert np.abs((smoothed.mean - exact.mean) / exact.std).max() < 0.1
    assert_close(smoothed.std, exact.std, 0.05)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"n_particles": 0}, "n_particles must be an integer"),
        ({"resampling": "best"}, "resampling must be one of"),
        ({"resample_threshold": 500}, "resample_threshold must be"),
        ({"smoother_moves": -1}, "smoother_moves must be"),
        ({"log_likelihood": "cauchy"}, "log_likelihood must be a function"),
        ({"log_likelihood": lambda x: 0.0}, "must name z or residual"),
        ({"log_likelihood": lambda state, z: 0.0}, "unknown argument 'state'"),
        ({"log_likelihood": lambda z: [0.0, 1.0]}, "returned 2 values"),
        ({"log_likelihood": lambda z: np.log(-z)}, "returned NaN or .infinity at row 0"),
        ({"R": 0.0}, "Give R a positive diagonal"),
    ],
)
def test_refusals(argument, message):
    with pytest.raises((ValueError, ek.FilterError), match=message):
        ek.ParticleFilter(Q=1.0, R=1.0).set_params(**argument).filter([1.0, 2.0])
