"""filterpy's filters that push points through the model."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from estimkit._data.seeds import as_generator
from estimkit._data.types import Array
from estimkit.baseline._peer import Belief, Peer, Start, Update

_GLOBAL_GENERATOR = threading.Lock()


def _about(function: Any, x: Array, residual: Any) -> tuple[Array, Callable[..., Array]]:
    """function(x), and the function as a departure from it, so that angles share a branch."""
    centre = function(x)
    return centre, lambda point, dt=None: residual(function(point), centre)


class UnscentedPeer(Peer):
    def _unscented(self, alpha: float, beta: float, kappa: float) -> Any:
        from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

        points = MerweScaledSigmaPoints(self.n, alpha, beta, kappa)
        return UnscentedKalmanFilter(self.n, self.m, 1.0, None, None, points)

    def _make(self) -> Any:
        own = self.plan.estimator
        self._smoother = self._unscented(own.alpha, own.beta, own.kappa)
        return self._unscented(own.alpha, own.beta, own.kappa)

    def _draw(self) -> Array:
        return self.filter.points_fn.sigma_points(*self.belief)

    def _predict(self) -> None:
        x, peer = self.filter.x, self.filter
        centre, peer.fx = _about(self.model.f, x, self.state_residual)
        peer.Q = self.model.Q(x)
        peer.predict()
        peer.x = centre + peer.x.ravel()

    def _update(self, z: Array, seen: Array, R: Array) -> Update:
        peer, residual = self.filter, self.residual_over(seen)
        centre, peer.hx = _about(lambda x: self.model.h(x)[seen], peer.x, residual)
        peer.sigmas_f, peer.residual_z = self._draw(), residual
        self._absorb(z - centre, R)
        return Update(peer.y.ravel(), peer.S, peer.K)

    def _absorb(self, z: Array, R: Array) -> None:
        self.filter.update(z, R)

    def _smooth_step(self, before: Belief, prior: Belief, later: Belief) -> Belief:
        # One step at a time, since filterpy's smoother uses one Q and one f throughout.
        smoother = self._smoother
        centre, smoother.fx = _about(self.model.f, before.x, self.state_residual)
        smoother.Q = self.model.Q(before.x)
        target = self.state_residual(prior.x, centre) + self.state_residual(later.x, prior.x)
        x, P, _ = smoother.rts_smoother(np.array([before.x, target]), np.array([before.P, later.P]))
        return Belief(x[0], P[0])


class CubaturePeer(UnscentedPeer):
    """The points are drawn again before each update: filterpy's own would leave out Q.

    It has no smoother, but the unscented one with no weight on the centre is the same rule.
    """

    def _make(self) -> Any:
        from filterpy.kalman import CubatureKalmanFilter

        self._smoother = self._unscented(1.0, 0.0, 0.0)
        return CubatureKalmanFilter(self.n, self.m, 1.0, None, None)

    def _draw(self) -> Array:
        from filterpy.kalman import spherical_radial_sigmas

        return spherical_radial_sigmas(*self.belief)

    def _absorb(self, z: Array, R: Array) -> None:
        peer = self.filter
        peer.x, peer.sigmas_h = peer.x[:, None], np.zeros((2 * self.n, len(z)))
        peer.update(z[:, None], R)


class EnsemblePeer(Peer):
    """filterpy draws from NumPy's global generator, which is lent a state and then restored."""

    def _make(self) -> Any:
        from filterpy.kalman import EnsembleKalmanFilter

        seed = as_generator(self.plan.estimator.random_state).integers(2**32)
        self._random_state = np.random.RandomState(seed).get_state()
        with self._own_generator():
            return EnsembleKalmanFilter(
                np.zeros(self.n), np.eye(self.n), self.m, 1.0, self.plan.count, None, None
            )

    @contextlib.contextmanager
    def _own_generator(self) -> Iterator[None]:
        get_state, set_state = np.random.get_state, np.random.set_state
        with _GLOBAL_GENERATOR:
            outer = get_state()
            set_state(self._random_state)
            try:
                yield
            finally:
                self._random_state = get_state()
                set_state(outer)

    def believe(self, belief: Belief) -> None:
        with self._own_generator():
            self.filter.initialize(belief.x.copy(), belief.P.copy())

    def begin(self, series: int, end: Start | None) -> None:
        if end is None:
            super().begin(series, end)
        else:
            members = end("members").copy()
            self.believe(Belief(members.mean(axis=0), np.atleast_2d(np.cov(members.T))))
            self.filter.sigmas = members

    def _predict(self) -> None:
        peer = self.filter
        peer.fx, peer.Q = lambda x, dt: self.model.f(x), self.model.Q(peer.x)
        with self._own_generator():
            peer.predict()

    def _update(self, z: Array, seen: Array, R: Array) -> Update:
        peer = self.filter
        peer.hx, peer._mean_z = lambda x: self.model.h(x)[seen], np.zeros(len(z))
        expected = np.mean([peer.hx(member) for member in peer.sigmas], axis=0)
        with self._own_generator():
            peer.update(z, R)
        return Update(z - expected, peer.S, peer.K)
