"""The Gaussian recursion, wired to a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from estimkit._compiler.native.struct import Routine
from estimkit._data.covariance import as_covariance_array
from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.gaussian import (
    inflation,
    near_singular,
    outliers,
    recursion,
    smoother,
    square_root,
)
from estimkit._kernels.gaussian.link import Review, review
from estimkit._kernels.linalg import cholesky
from estimkit._kernels.status import INFEASIBLE_RISK
from estimkit._kernels.tape import tape
from estimkit._runtime.engine import Backward, Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.gaussian.links import Belief, Joint, PointRule
from estimkit._runtime.wiring import RowValues, Settings, Steps, Wiring
from estimkit.models._lowering.lowered import LoweredModel
from estimkit.models._lowering.maps import LinearMap

_ZERO, _ONE = np.zeros(1, dtype=np.int64), np.ones(1, dtype=np.int64)


@dataclass(frozen=True)
class Options:
    """A Gaussian filter's own arguments, checked."""

    rule: PointRule | None
    square_root: bool
    diffuse: bool
    iterations: int
    smoother_iterations: int
    fading: float
    risk: float
    risk_fraction: float
    risk_weights: Array
    outliers: str | None
    outlier_level: float
    max_rejections: int

    @property
    def inflates(self) -> bool:
        return self.fading != 1 or self.risk > 0 or self.risk_fraction > 0


class GaussianEngine(Engine):
    may_settle = True

    def __init__(self, lowered: LoweredModel, options: Options, clock: Clock) -> None:
        super().__init__(clock)
        self.lowered, self.options = lowered, options
        self.wiring = wiring = Wiring(lowered, clock.now)
        n, m = lowered.n_states, lowered.n_channels
        self.posterior, self.prior, self.before, self.expected = (
            Belief(size, options.square_root, options.diffuse) for size in (n, n, n, m)
        )
        noise = wiring.connect_noise(self.posterior.x, self.prior.x)
        widened = options.inflates or options.outliers is not None
        angles = lowered.angle_states
        self.transition = Joint(
            wiring.f, self.posterior, self.prior, self.before, noise.step_Q, (angles, angles),
            options.rule, shifted=options.smoother_iterations > 1, widened=widened, scores=False,
        )  # fmt: skip
        self.measurement = Joint(
            wiring.h, self.prior, self.expected, self.posterior, noise.R,
            (angles, lowered.angle_measurements), options.rule,
            shifted=max(options.iterations, options.smoother_iterations) > 1,
            widened=False, scores=True,
        )  # fmt: skip
        self.state, self.pending = self.posterior.named(), self.prior.named("predicted_")
        link = self.measurement.link
        self.gaussian = s = recursion.Gaussian(
            now=clock.now,
            z=clock.z,
            noise=noise,
            transition=self.transition.link,
            measurement=link,
            prior=tape(zip(self.pending.values(), self.state.values(), strict=True)),
            innovation=np.zeros(m),
            stands_still=lowered.stands_still,
            iterations=options.iterations,
            P_last=np.zeros((n, n)),
        )
        s.review = review.bind(Review(**self.review_fields()))
        self.predict, self.update = recursion.predict.bind(s), recursion.update.bind(s)
        self.outputs = {
            **self.state,
            **self.pending,
            **self.expected.named("measurement_"),
            "innovation": s.innovation,
            "gain_transposed": link.Kt,
            "nis": link.view("nis"),
            "row_log_likelihood": s.view("log_likelihood"),
            "moved": s.view("moved"),
            "F": s.transition.J,
            "H": link.J,
            "step_Q": noise.step_Q,
            "step_noise": s.transition.noise,
            "R": noise.R,
            "row_noise": link.noise,
        }
        self.pending["moved"] = s.view("moved")
        self.resets = [(s.view("settled"), _ZERO)]
        self._backward: Backward | None = None
        self.screen: outliers.Screen | None = None
        if options.diffuse:
            self.state["fresh"] = s.view("fresh")
        if self.transition.root is not None:
            self.refresh = square_root.factor_state.bind(self.transition.root)
        if widened:
            self._wire_inflation()
        self.wire_update()
        self.invariant = (
            self.may_settle
            and options.rule is None
            and not (widened or options.square_root or options.diffuse)
            and lowered.is_invariant()
        )
        self.shares_gains = (
            self.invariant
            and isinstance(lowered.f, LinearMap)
            and isinstance(lowered.h, LinearMap)
            and not (len(angles) or len(lowered.angle_measurements))
        )

    def wire_update(self) -> None:
        """A hook for filters whose update is not the usual one."""
        self.measurement.allow_conditioning()

    def review_fields(self) -> dict[str, Any]:
        m = self.lowered.n_channels
        link = self.measurement.link
        return {
            "link": link,
            "L": np.zeros((m, m)),
            "floor": np.zeros(m),
            "inverse_pivots": np.zeros(m),
        }

    def new_inflation(self, joint: Joint, **fields: Any) -> inflation.Inflation:
        n = self.lowered.n_states
        return inflation.Inflation(
            link=joint.link,
            zeros=np.zeros(n),
            inverse_pivots=np.zeros(n),
            **{name: np.zeros((n, n)) for name in ("extra", "A", "B", "L")},
            **fields,
        )

    def _wire_inflation(self) -> None:
        options, m = self.options, self.lowered.n_channels
        self.inflation = s = self.new_inflation(
            self.transition,
            fading=options.fading,
            risk=options.risk,
            risk_fraction=options.risk_fraction,
            root_weights=np.sqrt(options.risk_weights),
        )
        if (root := self.transition.root) is None:
            s.widen = inflation.widen.bind(s)
        else:
            root.extra = s.extra
            s.widen = square_root.widen_root.bind(root)
        if options.inflates:
            self.gaussian.inflate = inflation.inflate.bind(s)
        if options.outliers is not None:
            self.screen = screen = outliers.Screen(
                gaussian=self.gaussian,
                inflation=s,
                thresholds=special.chdtri(np.arange(m + 1).clip(1), 1 - options.outlier_level),
                gate=options.outliers == "gate",
                max_rejections=options.max_rejections,
                S=np.zeros((m, m)),
                noise=np.zeros((m, m)),
            )
            self.gaussian.screen = outliers.screen.bind(screen)
            self.state["streak"] = screen.view("streak")
            self.outputs.update(outlier=screen.view("outlier"), boost=screen.view("boost"))

    def load(self, settings: Settings, steps: Steps) -> list[RowValues]:
        tables = self.wiring.load(settings, steps)
        s = self.gaussian
        s.invariant = self.invariant and np.ndim(settings.Q) < 3 and np.ndim(settings.R) < 3
        s.anchored = s.settled = 0
        return tables

    def initial(self, settings: Settings) -> dict[str, Array]:
        values = {"mean": settings.x0, "cov": settings.P0, "streak": _ZERO, "fresh": _ONE}
        if self.options.square_root:
            values["chol_cov"] = lower_factors(settings.P0)
        if self.options.diffuse:
            values["diffuse_cov"] = values["diffuse_factor"] = np.eye(self.lowered.n_states)[None]
        return values

    def backward(self) -> Backward:
        if self._backward is None:
            n, link = self.lowered.n_states, self.transition.link
            self.transition.allow_conditioning()
            s = smoother.Smoother(
                gaussian=self.gaussian,
                x=np.zeros(n),
                x_before=link.x_post,
                Gt=link.Kt,
                P_left=link.P_post,
                **{name: np.zeros((n, n)) for name in ("P", "P_before", "lag_one", "P_filtered")},
            )
            start = self._wire_smoother(s)
            if self.screen is not None:
                s.replay = outliers.replay_boost.bind(self.screen)
            self._backward = Backward(
                start,
                smoother.smooth_step.bind(s),
                filtered=tuple(self.posterior.named()),
                replayed=("moved",) if self.screen is None else ("moved", "boost"),
                outputs={"smoothed_mean": s.x, "smoothed_cov": s.P, "lag_one_cov": s.lag_one},
                first={"mean": s.x_before, "cov": s.P_before},
            )
            if self.before.infinite is not None:
                self._backward.outputs["left_diffuse_cov"] = self.before.infinite
        return self._backward

    def _wire_smoother(self, s: smoother.Smoother) -> Routine:
        """Choose the smoother's routines for the filter's form, and give the one that starts it."""
        n, root, start = len(s.x), self.transition.root, smoother.start_smoothing.bind(s)
        pruning = near_singular.NearSingular(
            link=self.transition.link, share=near_singular.NEGLIGIBLE, P=s.P, direction=np.zeros(n)
        )
        s.prune = near_singular.drop_near_singular.bind(pruning)
        if self.prior.infinite is not None:
            pruning.infinite = self.prior.infinite
        if root is None:
            s.blend = smoother.blend.bind_small(s, 1.5 * n**3)
            return start
        rooted = square_root.RootSmoother(smoother=s, root=root, start=start, chol=np.zeros((n, n)))
        pruning.share, pruning.chol_P = near_singular.NEGLIGIBLE_ROOT, rooted.chol
        s.blend = square_root.blend_root.bind(rooted)
        return square_root.start_root_smoothing.bind(rooted)

    def failure(self, status: int, where: str) -> BaseException:
        if status == INFEASIBLE_RISK:
            return FilterError(
                f"risk={self.options.risk:g} is infeasible at {where}, where it must be below "
                f"{self.inflation.limit:.6g}. Lower it, or give risk_fraction instead."
            )
        return explain(status, where, self.wiring)

    def override_R(self, R: Any) -> Callable[[], None]:
        s, noise = self.gaussian, self.wiring.noise
        matrix = as_covariance_array("R", R, len(noise.R), self.lowered.shape.describe_channels())
        saved = noise.R.copy(), noise.R_function, s.invariant
        noise.R[...] = matrix
        noise.R_function = None  # type: ignore[assignment]
        s.invariant = s.settled = 0

        def restore() -> None:
            noise.R[...], noise.R_function, s.invariant = saved

        return restore


def lower_factors(covariances: Array) -> Array:
    """Cholesky factors of a stack of covariances, some of which may be singular."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        factors = np.zeros_like(covariances)
        with np.errstate(all="ignore"):
            for P, chol in zip(covariances, factors, strict=True):
                cholesky(P, chol)
        return factors
