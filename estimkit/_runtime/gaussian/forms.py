"""A link in each form of covariance: its buffers, and its routines."""

from functools import cached_property
from typing import Any

import numpy as np

from estimkit._compiler.native.stage import Stage
from estimkit._compiler.native.struct import Routine
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._kernels.gaussian import covariance, diffuse, inflation, smoother, spaces, square_root
from estimkit._kernels.gaussian.link import correct
from estimkit._kernels.gaussian.near_singular import NEGLIGIBLE, NEGLIGIBLE_ROOT, NearSingular
from estimkit._runtime.gaussian.rules import PointRule, bind_rule
from estimkit._runtime.model.port import Port, repeated
from estimkit._runtime.precision import lower_factors


class Belief(dict[str, Array]):
    """The buffers of one Gaussian: "mean", "cov", and the matrices that its form adds."""

    def __init__(self, space: Space, form: type["Form"]) -> None:
        n = space.n_dims
        super().__init__(mean=np.zeros(space.size))
        self.update({name: np.zeros((n, n)) for name in ("cov", *form.matrices)})
        self.space = space

    def named(self, prefix: str) -> dict[str, Array]:
        return {prefix + name: part for name, part in self.items()}


class Form:
    """A link from `source` to `image`. Conditioning on the image writes to `target`.

    `known` has the entries of J that never change, and NaN elsewhere. With `repeats`, J may be
    the product over several steps.
    """

    link_type: type
    matrices: tuple[str, ...] = ()
    refresh: Routine | None = None  # after something else has changed the source's "cov"

    def __init__(
        self,
        port: Port,
        beliefs: tuple[Belief, Belief, Belief],
        given: Array,
        rule: PointRule | None,
        shifted: bool,
        widened: bool = False,
        scores: bool = False,
        repeats: bool = False,
    ) -> None:
        self.source, self.image, self.target = source, image, target = beliefs
        n, m = source.space.n_dims, image.space.n_dims
        self.link: Any = self.link_type(
            x=source["mean"],
            P=source["cov"],
            state_space=source.space.code,
            space=image.space.code,
            about=np.zeros(source.space.size) if shifted else source["mean"],
            about_P=np.zeros((n, n)) if shifted else source["cov"],
            shifted=shifted,
            value=image["mean"],
            given=given,
            noise=np.zeros((m, m)) if widened or rule is not None else given,
            copies_noise=widened and rule is None,
            S=image["cov"],
            observed=np.ones(m),
            x_post=target["mean"],
            P_post=target["cov"],
            scores=scores,
            offset=np.zeros(n),
            L=np.zeros((m, m)),
            Kt=np.zeros((m, n)),
            **{name: np.zeros(m) for name in ("floor", "inverse_pivots", "residual", "whitened")},
        )
        self.known = bind_rule(port, self.link, rule, None if shifted else source.get("chol_cov"))
        self._n_points = 0 if rule is None else len(rule.unit)
        if repeats:
            self.known = repeated(self.known)
            if rule is None:
                self.link.rule_J, self.link.J = self.link.J, np.zeros((m, n))
        self.link.spread = self._spread(m, n)

    def allow_conditioning(self, condition: Routine | None = None) -> None:
        m, n = self.known.shape
        self.link.condition = condition or self._condition(m, n)
        self.link.correct = correct.bind_small(self.link, m * n + m * m / 2)

    @cached_property
    def products(self) -> tuple[float, float]:
        """About how many multiplications it takes to spread, and to spread and condition."""
        (m, n), entries = self.known.shape, np.count_nonzero(self.known)
        spreading = entries * (n + m / 2) + self._n_points * (n + m) ** 2
        return spreading, spreading + m**3 / 6 + (2 * m + 1.5 * n) * m * n + entries * n

    def _spread(self, m: int, n: int) -> Routine:
        raise NotImplementedError

    def _condition(self, m: int, n: int) -> Routine:
        raise NotImplementedError

    def initial(self, P0: Array, unknown: tuple[int, ...]) -> dict[str, Array]:
        """The form's own `matrices`, before a series. `unknown` lists the diffuse states."""
        return {}

    def around(self, stage: Stage, routine: Routine) -> Routine:
        """One of the stages for quaternions and bounds, around one of this link's routines."""
        chol = self.target.get("chol_cov", np.zeros((0, 0)))
        return stage.bind(spaces.Around(routine=routine, link=self.link, chol=chol))

    def with_turns(self, update: Routine) -> Routine:
        return self.around(spaces.update_and_turn, update)

    def widen(self, s: inflation.Inflation) -> Routine:
        return inflation.widen.bind(s)

    def wire_smoother(self, s: smoother.Smoother, pruning: NearSingular) -> Routine:
        """Choose the smoother's routines, and give the one that starts it."""
        pruning.share = NEGLIGIBLE
        s.blend = smoother.blend.bind_small(s, 1.5 * len(s.P) ** 3)
        return smoother.start_smoothing.bind(s)


class CovarianceForm(Form):
    link_type: type = covariance.CovarianceLink

    def _spread(self, m: int, n: int) -> Routine:
        link = self.link
        link.JP, link.W, link.T = np.zeros((m, n)), np.zeros((m, n)), np.zeros((n, n))
        cost = np.count_nonzero(self.known) * (n + m / 2)
        return covariance.spread.bind_small(link, cost, J=self.known)

    def _condition(self, m: int, n: int) -> Routine:
        cost = m**3 / 6 + 2 * m * m * n + 1.5 * m * n * n + np.count_nonzero(self.known) * n
        return covariance.condition.bind_small(self.link, cost, J=self.known)


class SquareRootForm(Form):
    link_type: type = square_root.RootLink
    matrices: tuple[str, ...] = ("chol_cov",)

    def _spread(self, m: int, n: int) -> Routine:
        link, beliefs = self.link, (self.source, self.image, self.target)
        link.chol_P, link.chol_S, link.chol_post = (each["chol_cov"] for each in beliefs)
        _allow_factors(link, m, n)
        self.refresh = square_root.factor_state.bind(link)
        return square_root.spread_root.bind(link)

    def _condition(self, m: int, n: int) -> Routine:
        return square_root.condition_root.bind(self.link)

    def initial(self, P0: Array, unknown: tuple[int, ...]) -> dict[str, Array]:
        return {"chol_cov": lower_factors(P0)}

    def with_turns(self, update: Routine) -> Routine:
        turned, again = super().with_turns(update), spaces.refactor.bind(self.link)
        return spaces.run_pair.bind(spaces.Pair(first=turned, second=again))

    def widen(self, s: inflation.Inflation) -> Routine:
        self.link.extra = s.extra
        return square_root.widen_root.bind(self.link)

    def wire_smoother(self, s: smoother.Smoother, pruning: NearSingular) -> Routine:
        start, chol = smoother.start_smoothing.bind(s), np.zeros_like(s.P)
        rooted = square_root.RootSmoother(smoother=s, root=self.link, start=start, chol=chol)
        pruning.share, pruning.chol_P = NEGLIGIBLE_ROOT, chol
        s.blend = square_root.blend_root.bind(rooted)
        return square_root.start_root_smoothing.bind(rooted)


class _Diffuse(Form):
    """Goes before the form that holds the finite part of the covariance."""

    link_type: type = diffuse.DiffuseLink

    def _spread(self, m: int, n: int) -> Routine:
        link, beliefs = self.link, (self.source, self.image, self.target)
        link.finite_spread = super()._spread(m, n)
        link.factored = "chol_cov" in self.matrices
        if not link.factored:
            link.chol_P, link.chol_post = np.zeros((2, n, n))
            _allow_factors(link, m, n)
        link.P_inf, link.S_inf, link.P_post_inf = (each["diffuse_cov"] for each in beliefs)
        link.A, link.JA, link.A_post = (each["diffuse_factor"] for each in beliefs)
        if link.scores:
            link.JA = np.zeros((m, n))
        link.infinite = np.zeros((m + n, n))
        return diffuse.spread_diffuse.bind(link)

    def _condition(self, m: int, n: int) -> Routine:
        self.link.finite_condition = super()._condition(m, n)
        return diffuse.condition_diffuse.bind(self.link)

    def initial(self, P0: Array, unknown: tuple[int, ...]) -> dict[str, Array]:
        infinite = np.zeros((1, *self.link.P.shape))
        infinite[0, unknown, unknown] = 1.0
        return super().initial(P0, unknown) | dict.fromkeys(DiffuseForm.matrices, infinite)

    def wire_smoother(self, s: smoother.Smoother, pruning: NearSingular) -> Routine:
        pruning.infinite = self.link.S_inf
        return super().wire_smoother(s, pruning)


class DiffuseForm(_Diffuse, CovarianceForm):
    matrices = ("diffuse_cov", "diffuse_factor")


class DiffuseRootForm(_Diffuse, SquareRootForm):
    matrices = (*DiffuseForm.matrices, "chol_cov")


def choose_form(is_diffuse: bool, roots: bool) -> type[Form]:
    if is_diffuse:
        return DiffuseRootForm if roots else DiffuseForm
    return SquareRootForm if roots else CovarianceForm


def _allow_factors(link: square_root.RootLink, m: int, n: int) -> None:
    link.chol_noise, link.J_chol = np.zeros((m, m)), np.zeros((m, n))
    link.sources, link.joint_L = np.zeros((2, m + n, m + n))
    link.joint_floor, link.joint_pivots = np.zeros((2, m + n))
