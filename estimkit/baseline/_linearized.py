"""filterpy's filters that work on matrices. A nonlinear model gives them its Jacobians."""

import warnings
from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.gaussian.forms import lower_factors
from estimkit.baseline._peer import Belief, Peer, Update


class KalmanPeer(Peer):
    """Whatever F x leaves out of f(x), inputs included, goes in as filterpy's input."""

    def _make(self) -> Any:
        from filterpy.kalman import KalmanFilter

        peer = KalmanFilter(self.n, self.m)
        peer.alpha = self.plan.options.fading
        return peer

    def _set_Q(self, Q: Array) -> None:
        self.filter.Q = Q

    def _predict(self) -> None:
        x, peer = self.filter.x, self.filter
        peer.F, peer.B = self.model.F(x), np.eye(self.n)
        self._set_Q(self.model.Q(x))
        peer.predict(self.model.f(x) - peer.F @ x)

    def _update(self, z: Array, seen: Array, R: Array) -> Update:
        x, P = self.belief
        H, y = self.model.H(x)[seen], self.residual_over(seen)(z, self.model.h(x)[seen])
        self.filter.dim_z, self.filter.H = len(seen), H
        self._absorb(y + H @ x, R)
        return Update(y, H @ P @ H.T + R, self.filter.K)

    def _absorb(self, z: Array, R: Array) -> None:
        self.filter.update(z, R)

    def _smooth_step(self, before: Belief, prior: Belief, later: Belief) -> Belief:
        from filterpy.kalman import rts_smoother

        # filterpy's smoother knows nothing of inputs or fading. So it is given one step, as
        # departures from the filter's own, with the fading counted as noise.
        F = self.model.F(before.x)
        Q = self.model.Q(before.x) + (self.plan.options.fading**2 - 1) * F @ before.P @ F.T
        departures = np.array([np.zeros(self.n), self.state_residual(later.x, prior.x)])
        x, P, *_ = rts_smoother(departures, np.array([before.P, later.P]), [F, F], [Q, Q])
        return Belief(before.x + x[0], P[0])


class ExtendedPeer(KalmanPeer):
    def _make(self) -> Any:
        from filterpy.kalman import ExtendedKalmanFilter

        return ExtendedKalmanFilter(self.n, self.m)

    def _update(self, z: Array, seen: Array, R: Array) -> Update:
        model, peer = self.model, self.filter
        residual = self.residual_over(seen)
        peer.update(z, lambda x: model.H(x)[seen], lambda x: model.h(x)[seen], R, residual=residual)
        return Update(peer.y, peer.S, peer.K)


class SquareRootPeer(KalmanPeer):
    """Factors are set directly, since filterpy's own setters refuse singular matrices."""

    def _make(self) -> Any:
        from filterpy.kalman import SquareRootKalmanFilter

        return SquareRootKalmanFilter(self.n, self.m)

    def believe(self, belief: Belief) -> None:
        self.filter.x, self.filter._P1_2 = belief.x.copy(), lower_factors(belief.P[None])[0]

    def _set_Q(self, Q: Array) -> None:
        self.filter._Q1_2 = lower_factors(Q[None])[0]

    def _absorb(self, z: Array, R: Array) -> None:
        self.filter.M = np.zeros((len(z) + self.n,) * 2)
        self.filter.update(z, lower_factors(R[None])[0])


class InformationPeer(KalmanPeer):
    def _make(self) -> Any:
        from filterpy.kalman import InformationFilter

        # Its own log-likelihood takes the information matrix for the innovation covariance.
        return InformationFilter(self.n, self.m, compute_log_likelihood=False)

    def believe(self, belief: Belief) -> None:
        self.filter.x, self.filter.P_inv = belief.x.copy(), np.linalg.inv(belief.P)

    def _absorb(self, z: Array, R: Array) -> None:
        self.filter.update(z, np.linalg.inv(R))


class HInfinityPeer(KalmanPeer):
    """filterpy's H∞ update is right only for F = I, so its Kalman filter makes the step."""

    name = "HInfinityFilter"

    def _make(self) -> Any:
        from filterpy.hinfinity import HInfinityFilter

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            self._bounded = HInfinityFilter(self.n, self.m, 0, self.plan.estimator.gamma**-2)
        self._bounded.Q = np.diag(self.plan.estimator._error_weights(self.plan))
        return super()._make()

    def pass_over(self) -> None:
        # The error at this row counts towards the bound all the same.
        self.filter.H = np.zeros((1, self.n))
        self._absorb(np.zeros(1), np.eye(1))

    def _absorb(self, z: Array, R: Array) -> None:
        peer, bounded = self.filter, self._bounded
        bounded.x, bounded.P, bounded.H, bounded.V = peer.x, peer.P, peer.H, R
        bounded.update(z)
        np.linalg.cholesky(bounded.P)  # filterpy does not notice a bound that cannot be met
        peer.x, peer.P, peer.K = bounded.x, bounded.P, np.linalg.solve(R, peer.H @ bounded.P).T


class SteadyPeer(KalmanPeer):
    """filterpy's fixed-gain update keeps no covariance, so that is carried here."""

    def _make(self) -> Any:
        self._gain = self.plan.solve(self.settings)[0]
        return super()._make()

    def _update(self, z: Array, seen: Array, R: Array) -> Update:
        self.filter.K = self._gain[:, seen]
        return super()._update(z, seen, R)

    def _absorb(self, z: Array, R: Array) -> None:
        peer = self.filter
        peer.update_steadystate(z)
        kept = np.eye(self.n) - peer.K @ peer.H
        peer.P = kept @ peer.P @ kept.T + peer.K @ R @ peer.K.T
