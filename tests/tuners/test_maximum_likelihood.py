import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek

NILE = ek.datasets.load_nile().measurements


def decay(rate=0.5, gain=1.0):
    return ek.Model(
        lambda x, rate: rate * x, lambda x, gain: gain * x, 1, params={"rate": rate, "gain": gain}
    )


@pytest.fixture(scope="module")
def decaying():
    kf = ek.ExtendedKalmanFilter(decay(0.8), Q=1.0, R=0.5, x0=0.0, P0=1.0)
    return kf.sample(400, random_state=0).measurements


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e8)])
def test_nile_gives_durbin_and_koopmans_fit_in_any_units(scale, offset):
    tuned = ek.MaximumLikelihood(ek.KalmanFilter()).fit(NILE * scale + offset)
    assert tuned.converged_
    assert tuned.R_.item() / scale**2 == pytest.approx(15099, rel=1e-3)
    assert tuned.Q_.item() / scale**2 == pytest.approx(1469.1, rel=1e-3)


def test_optimum_errors_and_criteria_match_statsmodels(decaying):
    kf = ek.ExtendedKalmanFilter(decay(), x0=0.0, P0=0.0)
    tuned = ek.MaximumLikelihood(kf, learn=("Q", "R", "rate")).fit(decaying)

    class Peer(sm.tsa.statespace.MLEModel):
        def update(self, params, **kwargs):
            rate, Q, R = params
            self["design", 0, 0] = self["selection", 0, 0] = 1
            self["transition", 0, 0], self["state_cov", 0, 0], self["obs_cov", 0, 0] = rate, Q, R
            self.ssm.initialize_known(np.zeros(1, dtype=type(Q)), np.array([[Q]]))

    peer = Peer(decaying, k_states=1).fit([0.8, 1, 0.5], disp=0, cov_type="oim", pgtol=1e-9)
    ours = [tuned.params_["rate"], tuned.Q_.item(), tuned.R_.item()]
    errors = [tuned.params_std_["rate"], tuned.Q_std_.item(), tuned.R_std_.item()]
    np.testing.assert_allclose(ours, peer.params, rtol=1e-3)
    np.testing.assert_allclose(errors, peer.bse, rtol=1e-2)
    assert (tuned.log_likelihood_, tuned.aic_, tuned.bic_) == pytest.approx(
        (peer.llf, peer.aic, peer.bic), abs=1e-4
    )
    assert tuned.best_estimator_.model.params["gain"] == 1.0


@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.EM])
def test_optimum_of_the_dense_likelihood_with_missing_components(tuner):
    d = dense_system(3, n=2, m=2, steps=60)
    d.Z[np.random.default_rng(0).random(d.Z.shape) < 0.2] = np.nan

    def cost(logs):
        Q, R = np.diag(np.exp(logs[:2])), np.diag(np.exp(logs[2:]))
        return -batch_posterior(d.F, d.H, Q, R, d.x0, d.P0, d.Z)[2]

    tuned = tuner(ek.KalmanFilter(d.model, x0=d.x0, P0=d.P0), max_iter=1000).fit(d.Z)
    found = np.log(np.r_[tuned.Q_.diagonal(), tuned.R_.diagonal()] + 1e-12)
    assert tuned.log_likelihood_ == pytest.approx(-cost(found), abs=1e-8)
    assert cost(found) < optimize.minimize(cost, np.zeros(4)).fun + 2e-3


def test_a_variance_reaches_zero():
    noise = np.random.default_rng(1).normal(size=201)
    tuned = ek.MaximumLikelihood().fit(np.diff(noise))
    assert tuned.Q_.item() == 0
    assert tuned.R_.item() == pytest.approx(np.diff(noise).var(ddof=1), rel=1e-3)


def test_a_full_covariance_can_become_singular():
    d = dense_system(1, n=2, m=2, steps=300)
    Q = np.outer([1.0, -0.5], [1.0, -0.5])
    Z = ek.KalmanFilter(d.model, Q=Q, R=d.R, x0=d.x0).sample(300, random_state=1).measurements
    kf = ek.KalmanFilter(d.model, R=d.R, x0=d.x0, P0=d.P0)
    tuned = ek.MaximumLikelihood(kf, learn="Q", Q_structure="full").fit(Z)

    def cost(entries):
        L = np.array([[entries[0], 0], [entries[1], entries[2]]])
        return -kf.set_params(Q=L @ L.T).filter(Z).log_likelihood

    assert tuned.log_likelihood_ == pytest.approx(-optimize.minimize(cost, [1, 0, 1]).fun, abs=1e-5)
    assert np.linalg.eigvalsh(tuned.Q_)[0] > -1e-12


def test_the_smoothers_gradient_leads_to_the_same_top_as_differences():
    d = dense_system(2, n=3, m=3, steps=400)
    tuners = [
        ek.MaximumLikelihood(
            kind(d.model, x0=d.x0, P0=d.P0), Q_structure="full", R_structure="full"
        )
        for kind in (ek.KalmanFilter, ek.CubatureKalmanFilter)
    ]
    by_smoother, by_differences = (each.fit(d.Z) for each in tuners)
    assert by_smoother.log_likelihood_ == pytest.approx(by_differences.log_likelihood_, abs=1e-4)


def test_bounds_hold_and_the_rest_is_refitted(decaying):
    kf = ek.ExtendedKalmanFilter(decay(), x0=0.0, P0=1.0)
    learn, bounds = ("Q", "R", "rate"), {"rate": (None, 0.6), "R": (0.7, 2)}
    bounded = ek.MaximumLikelihood(kf, learn=learn, bounds=bounds).fit(decaying)
    assert (bounded.params_["rate"], bounded.R_.item()) == pytest.approx((0.6, 0.7))
    held = ek.MaximumLikelihood(kf.set_params(model=decay(0.6), R=0.7), learn="Q").fit(decaying)
    assert_close(bounded.Q_, held.Q_, 1e-3)


@pytest.mark.parametrize("prior", [(0.5, 0.05), stats.beta(20, 20)])
def test_priors_give_the_posterior_mode(decaying, prior):
    kf = ek.ExtendedKalmanFilter(decay(), Q=1.0, R=0.5, x0=0.0, P0=1.0)
    tuned = ek.MaximumLikelihood(kf, learn="rate", priors={"rate": prior}).fit(decaying)
    density = stats.norm(*prior) if isinstance(prior, tuple) else prior

    def cost(rate):
        return -kf.set_params(model=decay(rate)).filter(decaying).log_likelihood - density.logpdf(
            rate
        )

    mode = optimize.minimize_scalar(cost, bounds=(0.1, 0.9), options={"xatol": 1e-8}).x
    assert tuned.params_["rate"] == pytest.approx(mode, abs=1e-4)


def test_restarts_escape_a_local_top_whatever_the_workers():
    t = np.arange(120) * 0.1
    z = np.sin(5 * t) + 0.1 * np.random.default_rng(0).normal(size=120)
    model = ek.Model(lambda x: x, lambda x, t, w: x + np.sin(w * t), 1, params={"w": 2.0}, dt=0.1)
    kf = ek.ExtendedKalmanFilter(model, Q=0.0, R=0.01, x0=0.0, P0=0.0)
    tuner = ek.MaximumLikelihood(kf, learn="w", bounds={"w": (1, 7)})
    assert abs(tuner.fit(z, t=t).params_["w"] - 5) > 1
    found = tuner.set_params(n_restarts=30, random_state=0).fit(z, t=t).params_["w"]
    assert found == pytest.approx(5, abs=0.02)
    assert tuner.set_params(n_jobs=2).fit(z, t=t).params_["w"] == found


def test_x0_is_the_generalised_least_squares_answer():
    d = dense_system(4, steps=30)
    kf = ek.KalmanFilter(d.model, Q=d.Q, R=d.R, x0=np.zeros(3), P0=0.0)
    tuned = ek.MaximumLikelihood(kf, learn="x0").fit(d.Z)
    mean, cov, _ = batch_posterior(d.F, d.H, d.Q, d.R, np.zeros(3), 1e7 * np.eye(3), d.Z)
    std = np.sqrt(cov[0, :, 0].diagonal())
    assert np.abs((tuned.x0_ - mean[0]) / std).max() < 5e-3
    np.testing.assert_allclose(tuned.x0_std_, std, rtol=5e-3)


def test_parameters_that_the_data_cannot_separate_get_huge_errors(decaying):
    tuned = ek.MaximumLikelihood(ek.ExtendedKalmanFilter(decay(), x0=0.0, P0=0.0)).fit(decaying)
    assert tuned.params_std_["gain"] > 10 * abs(tuned.params_["gain"])
    assert tuned.params_std_["rate"] < 0.1


def test_exact_diffuse_start_matches_statsmodels():
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).fit(
        disp=0, pgtol=1e-10, factr=1
    )
    tuned = ek.MaximumLikelihood(ek.KalmanFilter(P0="diffuse")).fit(NILE)
    np.testing.assert_allclose([tuned.R_.item(), tuned.Q_.item()], peer.params, rtol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"k": (0, 1)}}, "bounds has 'k'"),
        ({"bounds": {"R": (2, 1)}}, "no room"),
        ({"bounds": {"R": 3}}, r"must be \(low, high\)"),
        ({"bounds": [0, 1]}, "bounds must be a dict"),
        ({"bounds": {"R": (0, 1)}, "R_structure": "scale"}, "apply to its variances"),
        ({"priors": {"R": "wide"}}, "priors"),
        ({"n_restarts": -1}, "n_restarts"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        ek.MaximumLikelihood(**arguments).fit(NILE)
