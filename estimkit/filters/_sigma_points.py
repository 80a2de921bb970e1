"""Filters that push weighted points through the model. Each is only a rule for the points."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from estimkit._data.checks import check_count, check_number
from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.gaussian.rules import PointRule
from estimkit.filters._base.gaussian import GaussianFilter

MAX_POINTS = 100_000


def _on_axes(n: int, radii: Array | list[float]) -> Array:
    return np.vstack([sign * radius * np.eye(n) for radius in radii for sign in (1, -1)])


def _centre_and_axes(n: int, radius: float) -> tuple[Array, Array]:
    weights = np.full(2 * n + 1, 0.5 / radius**2)
    weights[0] = 1 - n / radius**2
    return np.vstack([np.zeros(n), _on_axes(n, [radius])]), weights


def _check_size(order: int, n: int, count: int) -> None:
    if count > MAX_POINTS or order > 150:
        raise ValueError(
            f"order={order} on {n} states needs {count:,} points; the limits are {MAX_POINTS:,} "
            "points and order 150. Lower the order, or use CubatureKalmanFilter."
        )


@dataclass(eq=False, repr=False, kw_only=True)
class UnscentedKalmanFilter(GaussianFilter):
    """The unscented filter, on van der Merwe's 2n + 1 scaled sigma points.

    The points are drawn afresh after the process noise is added.

    It also takes the arguments of `KalmanFilter`.

    Parameters
    ----------
    alpha : float, default=1.0
        The points lie ``alpha * sqrt(n + kappa)`` deviations from the mean.
    beta : float, default=2.0
        Extra weight on the centre in the covariance; 2 is best for a Gaussian.
    kappa : float, default=0.0

    See Also
    --------
    CubatureKalmanFilter : Has nothing to set.

    References
    ----------
    Wan and van der Merwe, "The unscented Kalman filter for nonlinear estimation", 2000.

    Examples
    --------
    >>> import estimkit as ek
    >>> model = ek.Model(lambda x: x**2, lambda x: x, states=1)
    >>> ukf = ek.UnscentedKalmanFilter(model, Q=0.0, R=1.0, x0=[0.0], P0=4.0)
    >>> ukf.filter([0.0]).predicted_mean
    array([[4.]])
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def _rule(self, n_states: int) -> PointRule:
        alpha = check_number("alpha", self.alpha, 0, ends="(]")
        kappa = check_number("kappa", self.kappa, -n_states, ends="(]")
        unit, weights = _centre_and_axes(n_states, alpha * math.sqrt(n_states + kappa))
        cov_weights = weights.copy()
        cov_weights[0] += 1 - alpha**2 + check_number("beta", self.beta)
        return PointRule(unit, weights, cov_weights)

    def _check_plan(self, plan: GaussianPlan) -> None:
        # What the linear fit leaves is a covariance, for every function, only if this holds.
        if self.square_root and self.beta + self.alpha**2 * self.kappa / plan.lowered.n_states < 0:
            raise ValueError(
                "square_root=True needs beta + alpha**2 * kappa / n_states to be at least 0."
            )


class CubatureKalmanFilter(GaussianFilter):
    """The cubature filter of Arasaratnam and Haykin: 2n points of equal weight, at ±√n.

    It takes the arguments of `KalmanFilter`.

    See Also
    --------
    CubatureQuadratureKalmanFilter : Uses several radii.

    References
    ----------
    Arasaratnam and Haykin, "Cubature Kalman filters", 2009.

    Examples
    --------
    >>> import estimkit as ek
    >>> ckf = ek.CubatureKalmanFilter(ek.models.CoordinatedTurn(), Q=0.01, R=1.0)
    """

    def _rule(self, n_states: int) -> PointRule:
        weights = np.full(2 * n_states, 0.5 / n_states)
        return PointRule(_on_axes(n_states, [math.sqrt(n_states)]), weights, weights)


@dataclass(eq=False, repr=False, kw_only=True)
class CubatureQuadratureKalmanFilter(GaussianFilter):
    """The cubature quadrature filter of Bhaumik and Swati: cubature points at several radii.

    With the generalised Gauss-Laguerre nodes λ and weights A for ``n / 2 - 1``, the points are
    ``±sqrt(2 λ) eᵢ`` and their weights ``A / (2 n Γ(n / 2))``.

    It also takes the arguments of `KalmanFilter`.

    Parameters
    ----------
    order : int, default=2
        The number of radii. Order 1 is the cubature filter.

    See Also
    --------
    GaussHermiteKalmanFilter : Uses a full grid.

    References
    ----------
    Bhaumik and Swati, "Cubature quadrature Kalman filter", 2013.

    Examples
    --------
    >>> import estimkit as ek
    >>> cqkf = ek.CubatureQuadratureKalmanFilter(ek.models.CoordinatedTurn(), order=4)
    """

    order: int = 2

    def _rule(self, n_states: int) -> PointRule:
        order = check_count("order", self.order)
        _check_size(order, n_states, 2 * n_states * order)
        with np.errstate(over="ignore", invalid="ignore"):
            nodes, radial = special.roots_genlaguerre(order, n_states / 2 - 1)
        if not np.isfinite(radial.sum()):
            raise ValueError(
                f"The quadrature weights overflow for {n_states} states. Use CubatureKalmanFilter."
            )
        weights = np.repeat(radial / radial.sum() / (2 * n_states), 2 * n_states)
        return PointRule(_on_axes(n_states, np.sqrt(2 * nodes)), weights, weights)


@dataclass(eq=False, repr=False, kw_only=True)
class RiskSensitiveCQKF(CubatureQuadratureKalmanFilter):
    """Swati and Bhaumik's risk-sensitive cubature quadrature filter, with their order of 4.

    Give it `risk` (the paper's μ₁) or `risk_fraction`. With neither it is risk-neutral, since no
    one value suits every choice of units. Its arguments are `CubatureQuadratureKalmanFilter`'s.

    See Also
    --------
    HInfinityFilter : Bounds the worst case.

    References
    ----------
    Swati and Bhaumik, "Nonlinear estimation using risk sensitive formulation of cubature quadrature
    Kalman filter".

    Examples
    --------
    >>> import estimkit as ek
    >>> rscqkf = ek.RiskSensitiveCQKF(ek.models.CoordinatedTurn(), risk_fraction=0.05)
    """

    order: int = 4


@dataclass(eq=False, repr=False, kw_only=True)
class GaussHermiteKalmanFilter(GaussianFilter):
    """The filter on a full grid of Gauss-Hermite points, after Ito and Xiong.

    It also takes the arguments of `KalmanFilter`.

    Parameters
    ----------
    order : int, default=3
        Points along each axis; exact for polynomials of degree ``2 * order - 1`` in each state.
        There are ``order ** n_states`` in all, and more than 100,000 are refused.

    See Also
    --------
    CubatureKalmanFilter : For many states.

    References
    ----------
    Ito and Xiong, "Gaussian filters for nonlinear filtering problems", 2000.

    Examples
    --------
    >>> import estimkit as ek
    >>> model = ek.Model(lambda x: x**4, lambda x: x, states=1)
    >>> ghkf = ek.GaussHermiteKalmanFilter(model, Q=0.0, R=1.0, x0=[0.0], P0=1.0)
    >>> ghkf.filter([0.0]).predicted_mean.round(9)
    array([[3.]])
    """

    order: int = 3

    def _rule(self, n_states: int) -> PointRule:
        order = check_count("order", self.order, 2)
        _check_size(order, n_states, order**n_states)
        nodes, weights = special.roots_hermitenorm(order)
        central_first = np.argsort(np.abs(nodes), kind="stable")
        grid = np.array(list(itertools.product(central_first, repeat=n_states)))
        product = (weights / weights.sum())[grid].prod(axis=1)
        return PointRule(nodes[grid], product, product)


@dataclass(eq=False, repr=False, kw_only=True)
class CentralDifferenceKalmanFilter(GaussianFilter):
    """The second-order divided difference filter of Nørgaard, Poulsen and Ravn.

    It also takes the arguments of `KalmanFilter`.

    Parameters
    ----------
    interval : float, default=sqrt(3)
        How many deviations from the mean the differences reach. At least 1.

    See Also
    --------
    UnscentedKalmanFilter : Weighs similar points otherwise.

    References
    ----------
    Nørgaard, Poulsen and Ravn, "New developments in state estimation for nonlinear systems", 2000.

    Examples
    --------
    >>> import estimkit as ek
    >>> model = ek.Model(lambda x: x**2, lambda x: x, states=1)
    >>> cdkf = ek.CentralDifferenceKalmanFilter(model, Q=0.0, R=1.0, x0=[0.0], P0=1.0)
    >>> cdkf.filter([0.0]).predicted_cov.round(9)
    array([[[2.]]])
    """

    interval: float = math.sqrt(3)

    def _rule(self, n_states: int) -> PointRule:
        unit, weights = _centre_and_axes(n_states, check_number("interval", self.interval, 1))
        return PointRule(unit, weights, weights, central=True)
