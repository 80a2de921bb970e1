"""Each peer on a scenario, as a function of no arguments that gives the means and covariances.

Whatever a peer lets its users prepare once is prepared outside that function.
"""

import jax
import jax.numpy as jnp
import kalman as fast_kalman
import kalman_py
import numpy as np
import pykalman
import rts_smoother
import simdkalman
from dynamax import linear_gaussian_ssm as lgssm
from dynamax import nonlinear_gaussian_ssm as nlgssm
from filterpy import kalman
from statsmodels.tsa.statespace import kalman_smoother

import estimkit as ek

jax.config.update("jax_enable_x64", True)


def _on_device(function, Z):
    """Compiled whole, mapped over any series, and with the data already on the device."""
    compiled, data = jax.jit(jax.vmap(function) if Z.ndim == 3 else function), jnp.asarray(Z)
    return lambda: jax.block_until_ready(compiled(data))


def _reset(peer, s):
    peer.x, peer.P, peer.Q, peer.R = s.x0.copy(), s.P0.copy(), s.Q, s.R
    return peer


def filterpy_kalman(s):
    peer = _reset(kalman.KalmanFilter(*s.H.T.shape), s)
    peer.F, peer.H = s.F, s.H
    return peer


def filterpy_linear(s, smooth=False):
    peer = filterpy_kalman(s)

    def run():
        means, covs = _reset(peer, s).batch_filter(s.Z)[:2]
        return peer.rts_smoother(means, covs)[:2] if smooth else (means, covs)

    return run


def filterpy_extended(s):
    (f, h), (F, H) = s.functions(np), s.jacobians

    class Peer(kalman.ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.F, self.x = F(self.x), f(self.x)

    peer, gaps = Peer(len(s.x0), len(s.R)), np.isnan(s.Z).any()

    def run():
        means, covs = np.empty((len(s.Z), *s.x0.shape)), np.empty((len(s.Z), *s.P0.shape))
        _reset(peer, s)
        for k, z in enumerate(s.Z):
            peer.predict()
            if (seen := ~np.isnan(z) if gaps else None) is None:
                peer.update(z, H, h)
            else:
                pick = {"args": (seen,), "hx_args": (seen,), "R": s.R[np.ix_(seen, seen)]}
                peer.dim_z = len(pick["R"])
                peer.update(z[seen], lambda x, at: H(x)[at], lambda x, at: h(x)[at], **pick)
            means[k], covs[k] = peer.x, peer.P
        return means, covs

    return run


def filterpy_unscented(s):
    f, h = s.functions(np)
    points = kalman.MerweScaledSigmaPoints(len(s.x0), alpha=1.0, beta=2.0, kappa=0.0)
    peer = kalman.UnscentedKalmanFilter(len(s.x0), len(s.R), 1.0, h, lambda x, dt: f(x), points)
    return lambda: _reset(peer, s).batch_filter(s.Z)


def pykalman_filter(s, **settings):
    x, P = s.first_prior()
    noise = {"transition_covariance": s.Q, "observation_covariance": s.R} | settings
    return pykalman.KalmanFilter(
        s.F, s.H, initial_state_mean=x, initial_state_covariance=P, **noise
    )


def pykalman_linear(s, smooth=False):
    peer = pykalman_filter(s)
    return lambda: (peer.smooth if smooth else peer.filter)(s.Z)


def statsmodels_filter(s):
    m, n = s.H.shape
    matrices = {"design": s.H, "transition": s.F, "state_cov": s.Q, "obs_cov": s.R}
    peer = kalman_smoother.KalmanSmoother(m, n, selection=np.eye(n), **matrices)
    peer.bind(np.ascontiguousarray(s.Z))
    peer.initialize_known(*s.first_prior())
    peer.set_smoother_output(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
    return peer


def statsmodels_linear(s, smooth=False):
    peer = statsmodels_filter(s)

    def run():
        if smooth:
            result = peer.smooth()
            return result.smoothed_state.T, result.smoothed_state_cov.T
        result = peer.filter()
        return result.filtered_state.T, result.filtered_state_cov.T

    return run


def simdkalman_linear(s, smooth=False):
    peer, (x, P) = simdkalman.KalmanFilter(s.F, s.Q, s.H, s.R), s.first_prior()
    Z, which = s.Z if s.Z.ndim == 3 else s.Z[None], "smoothed" if smooth else "filtered"

    def run():
        result = peer.compute(Z, 0, x, P, smoothed=smooth, filtered=not smooth, observations=False)
        states = getattr(result, which).states
        return (states.mean, states.cov) if s.Z.ndim == 3 else (states.mean[0], states.cov[0])

    return run


def _dynamax(function, s, smooth):
    which = "smoothed" if smooth else "filtered"

    def run(Z):
        result = function(Z)
        return getattr(result, f"{which}_means"), getattr(result, f"{which}_covariances")

    return _on_device(run, s.Z)


def dynamax_linear(s, smooth=False):
    arrays = map(jnp.asarray, (*s.first_prior(), s.F, s.Q, s.H, s.R))
    params = lgssm.inference.make_lgssm_params(*arrays)
    function = lgssm.lgssm_smoother if smooth else lgssm.lgssm_filter
    return _dynamax(lambda Z: function(params, Z), s, smooth)


def _dynamax_params(s, kind=None):
    (f, h), (x, P) = s.functions(jnp), map(jnp.asarray, s.first_prior(kind))
    return nlgssm.ParamsNLGSSM(x, P, f, jnp.asarray(s.Q), h, jnp.asarray(s.R))


def dynamax_extended(s, smooth=False):
    params = _dynamax_params(s)
    function = nlgssm.extended_kalman_smoother if smooth else nlgssm.extended_kalman_filter
    return _dynamax(lambda Z: function(params, Z), s, smooth)


def dynamax_unscented(s):
    params, points = _dynamax_params(s, ek.UnscentedKalmanFilter), nlgssm.UKFHyperParams(1.0, 2, 0)
    return _dynamax(lambda Z: nlgssm.unscented_kalman_filter(params, Z, points), s, False)


def _kalman_py(peer, s, smooth, *dt):
    def run(Z):
        result = peer.filter(Z, *dt, backend="jax")
        result = peer.smooth(result) if smooth else result
        return result.means, result.covs

    if s.Z.ndim == 3:
        return _on_device(run, s.Z)
    data = jnp.asarray(s.Z)
    return lambda: jax.block_until_ready(run(data))


def kalman_py_linear(s, smooth=False):
    return _kalman_py(kalman_py.KalmanFilter(s.F, s.H, **s.noise), s, smooth)


def kalman_py_extended(s, smooth=False, kind=kalman_py.ExtendedKalmanFilter):
    f, h = s.functions(jnp)
    return _kalman_py(kind(lambda x, dt: f(x), h, **s.noise), s, smooth, 1.0)


def kalman_py_unscented(s):
    return kalman_py_extended(s, kind=kalman_py.UnscentedKalmanFilter)


def fast_kalman_filter(s):
    """Its `update` predicts too."""
    peer = fast_kalman.LinearKalmanFilter(*s.H.T.shape)
    for name, value in zip("xPFQHR", (s.x0, s.P0, s.F, s.Q, s.H, s.R), strict=True):
        setattr(peer, name, value.ravel().tolist())
    return peer


def rts_smoother_means(s):
    """It gives no variances."""
    columns = np.ascontiguousarray(s.Z[..., 0].T)
    return lambda: rts_smoother.smooth(columns, s.Q.item(), s.R.item()).T[..., None]
