"""Building a link's buffers, and choosing its routines."""

from typing import NamedTuple

import numpy as np

from estimkit._compiler.native.struct import Routine
from estimkit._data.types import Array
from estimkit._kernels.gaussian import diffuse, points, square_root
from estimkit._kernels.gaussian import link as links
from estimkit._kernels.gaussian.link import Link
from estimkit._runtime.wiring import Port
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


class Belief:
    """The buffers of one Gaussian: its mean and covariance, and whatever its form adds."""

    def __init__(self, n: int, square_root: bool, diffuse: bool) -> None:
        self.x, self.P = np.zeros(n), np.zeros((n, n))
        self.chol = np.zeros((n, n)) if square_root else None
        self.infinite = np.zeros((n, n)) if diffuse else None
        self.infinite_factor = np.zeros((n, n)) if diffuse else None

    def named(self, prefix: str = "") -> dict[str, Array]:
        parts = {"mean": self.x, "cov": self.P, "chol_cov": self.chol, "diffuse_cov": self.infinite}
        parts["diffuse_factor"] = self.infinite_factor
        return {prefix + name: part for name, part in parts.items() if part is not None}


class Joint:
    """A link from `source` to `image`. Conditioning on the image writes to `target`.

    Attributes
    ----------
    known : the entries of J that never change, and NaN elsewhere.
    root : the struct of the square-root form, if that is the form.
    """

    def __init__(
        self,
        port: Port,
        source: Belief,
        image: Belief,
        target: Belief,
        given: Array,
        angles: tuple[Array, Array],
        rule: PointRule | None,
        shifted: bool,
        widened: bool,
        scores: bool,
    ) -> None:
        n, m = len(source.x), len(image.x)
        self.source, self.image, self.target = source, image, target
        self.link = link = Link(
            x=source.x,
            P=source.P,
            state_angles=angles[0],
            angles=angles[1],
            about=np.zeros(n) if shifted else source.x,
            about_P=np.zeros((n, n)) if shifted else source.P,
            shifted=shifted,
            value=image.x,
            J=port.J if rule is None else np.zeros((m, n)),
            given=given,
            noise=np.zeros((m, m)) if widened or rule is not None else given,
            copies_noise=widened and rule is None,
            S=image.P,
            observed=np.ones(m),
            x_post=target.x,
            P_post=target.P,
            scores=scores,
            offset=np.zeros(n),
            L=np.zeros((m, m)),
            T=np.zeros((n, n)),
            **{name: np.zeros((m, n)) for name in ("JP", "Kt", "W")},
            **{name: np.zeros(m) for name in ("floor", "inverse_pivots", "residual", "whitened")},
        )
        if rule is None:
            link.rule = port.bind(link.about, link.value, jacobian=True, P=link.about_P)
            self.known = port.source.pattern
        else:
            width = _states_read(port, n)
            rule = rule.marginal(width)
            link.rule = _point_rule(port, link, rule, width, None if shifted else source.chol)
            self.known = np.tile(np.where(np.arange(n) < width, np.nan, 0.0), (m, 1))
        self._nonzero = np.count_nonzero(self.known)
        self.root = None if source.chol is None else self._square_root()
        self._diffuse = None if source.infinite is None else self._infinite_part()
        if self.root is None:
            link.spread = links.spread.bind_small(link, self._nonzero * (n + m / 2), J=self.known)
        else:
            link.spread = square_root.spread_root.bind(self.root)
        if self._diffuse is not None:
            self._diffuse.spread, link.spread = (
                link.spread,
                diffuse.spread_diffuse.bind(self._diffuse),
            )

    def allow_conditioning(self, condition: Routine | None = None) -> None:
        link = self.link
        m, n = self.known.shape
        if self.root is not None:
            condition = square_root.condition_root.bind(self.root)
        elif condition is None:
            cost = m**3 / 6 + 2 * m * m * n + 1.5 * m * n * n + self._nonzero * n
            condition = links.condition.bind_small(link, cost, J=self.known)
        if self._diffuse is not None:
            self._diffuse.condition, condition = (
                condition,
                diffuse.condition_diffuse.bind(self._diffuse),
            )
        link.condition = condition
        link.correct = links.correct.bind_small(link, m * n + m * m / 2)

    def _square_root(self) -> square_root.SquareRoot:
        m, n = self.known.shape
        return square_root.SquareRoot(
            link=self.link,
            chol_P=self.source.chol,
            chol_S=self.image.chol,
            chol_post=self.target.chol,
            chol_noise=np.zeros((m, m)),
            J_chol=np.zeros((m, n)),
            sources=np.zeros((m + n, m + n)),
            L=np.zeros((m + n, m + n)),
            floor=np.zeros(m + n),
            inverse_pivots=np.zeros(m + n),
        )

    def _infinite_part(self) -> diffuse.Diffuse:
        m, n = self.known.shape
        return diffuse.Diffuse(
            link=self.link,
            P=self.source.infinite,
            S=self.image.infinite,
            P_post=self.target.infinite,
            A=self.source.infinite_factor,
            JA=np.zeros((m, n)) if self.link.scores else self.image.infinite_factor,
            A_post=self.target.infinite_factor,
            infinite=np.zeros((m + n, n)),
            finite=np.zeros((m + n, m + n)),
            weights=np.zeros(m + n),
        )


def _states_read(port: Port, n: int) -> int:
    """How many of the first states a function needs, as far as its record shows."""
    if isinstance(port.source, LinearMap):
        return int(np.flatnonzero(port.source.pattern.any(axis=0)).max(initial=0)) + 1
    reads = port.source.function(False).reads()
    return n if reads is None else max((i for name, i in reads if name == "x"), default=0) + 1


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
        points=np.zeros((p, n)),
        angles=link.angles,
        value=link.value,
        J=link.J,
        given=link.given,
        noise=link.noise,
        slope_t=np.zeros((n, m)),
        **{name: np.zeros((p, m)) for name in ("images", "deviations", "weighted")},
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
