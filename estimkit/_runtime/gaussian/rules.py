"""Rules that describe a function near a Gaussian: its Jacobian, or weighted points."""

from typing import NamedTuple

import numpy as np

from estimkit._compiler.native.struct import Routine
from estimkit._data.types import Array
from estimkit._kernels.gaussian import points
from estimkit._kernels.gaussian.link import Link
from estimkit._runtime.model.port import Port
from estimkit.models._lowering.maps import LinearMap


class PointRule(NamedTuple):
    """Points, one a row, and weights that stand for a standard normal."""

    unit: Array
    mean_weights: Array
    cov_weights: Array
    central: bool = False

    def marginal(self, width: int) -> "PointRule":
        """The rule for a function of the first `width` states, with points that coincide merged.

        The factor that spreads the points is lower triangular, so those states see no other axis.
        """
        if width == self.unit.shape[1]:
            return self
        unit = np.where(np.arange(self.unit.shape[1]) < width, self.unit, 0.0) + 0.0
        _, firsts, which = np.unique(unit, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        weights = (np.bincount(which.ravel(), w)[order] for w in self[1:3])
        return PointRule(unit[firsts[order]], next(weights), next(weights), self.central)


def bind_rule(port: Port, link: Link, rule: PointRule | None, chol: Array | None) -> Array:
    """Give the link its rule. The result has the entries of J that never change, and else NaN."""
    if rule is None:
        link.J = port.J
        link.rule = port.bind(link.about, link.value, jacobian=True, P=link.about_P)
        return port.pattern
    m, n = len(link.S), len(link.P)
    width, link.J = _states_read(port, n), np.zeros((m, n))
    link.rule = _point_rule(port, link, rule.marginal(width), width, chol)
    return np.tile(np.where(np.arange(n) < width, np.nan, 0.0), (m, 1))


def _states_read(port: Port, n: int) -> int:
    """How many of the first states a function needs, as far as its record shows."""
    if isinstance(port.source, LinearMap):
        return int(np.flatnonzero(port.source.pattern.any(axis=0)).max(initial=0)) + 1
    reads = port.source.function(False).reads()
    if reads is None or port.reads_all:
        return n
    return max((i for name, i in reads if name == "x"), default=0) + 1


def _point_rule(port: Port, link: Link, rule: PointRule, width: int, chol: Array | None) -> Routine:
    (m, n), p = link.J.shape, len(rule.unit)
    s = points.Points(
        x=link.about,
        P=link.about_P,
        chol_P=np.zeros((n, n)) if chol is None else chol,
        width=width,
        factored=chol is not None,
        unit=np.ascontiguousarray(rule.unit),
        mean_weights=rule.mean_weights,
        cov_weights=rule.cov_weights,
        central=rule.central,
        points=np.zeros((p, len(link.x))),
        images=np.zeros((p, len(link.value))),
        offsets=np.zeros((p, n)),
        step=np.zeros((1, m)),
        state_space=link.state_space,
        space=link.space,
        value=link.value,
        J=link.J,
        given=link.given,
        noise=link.noise,
        slope_t=np.zeros((n, m)),
        **{name: np.zeros((p, m)) for name in ("deviations", "weighted")},
    )
    zeros = np.where(rule.unit == 0, 0.0, np.nan)
    nonzero = np.count_nonzero(rule.unit)
    lower = np.where(np.tri(n) > 0, np.nan, 0.0)
    if chol is None:
        lower[width:] = 0.0
    s.draw = points.draw.bind_small(s, width**3 / 6 + nonzero * n, unit=zeros, chol_P=lower)
    s.evaluate = port.bind(s.points, s.images)
    s.regress = points.regress.bind_small(
        s, m * (2 * nonzero + p * (3 + m / 2) + n * n / 2), unit=zeros
    )
    return points.transform.bind(s)
