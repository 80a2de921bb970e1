"""The Gaussian recursion, wired to a model."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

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
    spaces,
)
from estimkit._kernels.gaussian.covariance import Review, review
from estimkit._kernels.status import INFEASIBLE_RISK
from estimkit._kernels.tape import tape
from estimkit._kernels.time import crossing
from estimkit._kernels.time.implicit import implicit_step
from estimkit._runtime.engine import Backward, Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.gaussian import entries
from estimkit._runtime.gaussian.forms import Belief, CovarianceForm, Form, choose_form
from estimkit._runtime.model import gaps
from estimkit._runtime.wiring import RowValues, Settings, Steps, Wiring
from estimkit.models._lowering.maps import LinearMap

if TYPE_CHECKING:
    from estimkit._runtime.gaussian.plan import GaussianPlan

_MANY_ROWS = 500
_ZERO, _ONE = np.zeros(1, dtype=np.int64), np.ones(1, dtype=np.int64)


class GaussianEngine(Engine):
    may_settle = can_retry = True

    def __init__(self, plan: "GaussianPlan", clock: Clock) -> None:
        super().__init__(clock)
        self.lowered = lowered = plan.lowered
        self.options = options = plan.options
        self.takes_roots, self.prior = plan.takes_roots, plan.prior
        roots = options.square_root or (clock.sturdy and self.takes_roots)
        self.form = choose_form(plan.diffuse, roots)
        self.wiring = Wiring(lowered, clock.now, coarse=clock.coarse)
        self.crosses = lowered.gaps_matter or (lowered.crosses and options.inflates)
        self._backward: Backward | None = None
        self._entries: dict[int, Routine] = {}  # by the size of a group
        self.screen: outliers.Screen | None = None
        widened = options.inflates or options.outliers is not None
        self._wire_links(plan, widened)
        self._wire_recursion()
        if self.crosses:
            self._wire_gaps()
        if plan.diffuse:
            self.state["fresh"] = self.gaussian.view("fresh")
        if widened:
            self._wire_inflation()
        self.wire_update()
        plain = self.form is CovarianceForm and plan.rule is None and not widened
        if type(self) is GaussianEngine and not plan.diffuse and options.outliers is None:
            link = self.measurement.link
            self.outputs.update(decorrelated=link.whitened, precision=link.inverse_pivots)
        self.may_take_entries = (
            type(self) is GaussianEngine
            and self.form is CovarianceForm
            and options.iterations == options.smoother_iterations == 1
            and self.measurement.link.noise is self.wiring.noise.R
            and lowered.R_function is None
            and not lowered.n_v
        )
        self.invariant = self.may_settle and plain and lowered.is_invariant()
        self.shares_gains = (
            self.invariant
            and all(isinstance(each, LinearMap) for each in (lowered.f, lowered.h))
            and all(each.is_flat for each in (plan.state_space, plan.measurement_space))
        )

    def _wire_links(self, plan: "GaussianPlan", widened: bool) -> None:
        form, wiring, options = self.form, self.wiring, self.options
        posterior, prior, before = (Belief(plan.state_space, form) for _ in range(3))
        expected = Belief(plan.measurement_space, form)
        noise = wiring.connect_noise(posterior["mean"], prior["mean"])
        shifted = options.smoother_iterations > 1
        self.transition = form(
            wiring.f,
            (posterior, prior, before),
            noise.step_Q,
            plan.rule,
            shifted,
            widened,
            repeats=self.crosses,
        )
        stays_inside = (
            bool(plan.state_space.bounds) and plan.rule is None and not self.lowered.h.is_linear()
        )
        shifted |= options.iterations > 1 or stays_inside
        self.measurement = form(
            wiring.h, (prior, expected, posterior), noise.R, plan.rule, shifted, scores=True
        )
        if stays_inside:
            link = self.measurement.link
            link.rule = self.measurement.around(spaces.linearize_inside, link.rule)
        self.state, self.pending = dict(posterior), prior.named("predicted_")
        self.refresh = self.transition.refresh

    def _wire_recursion(self) -> None:
        clock, noise, lowered = self.clock, self.wiring.noise, self.lowered
        link = self.measurement.link
        self.gaussian = s = recursion.Gaussian(
            now=clock.now,
            z=clock.z,
            noise=noise,
            transition=self.transition.link,
            measurement=link,
            prior=tape(zip(self.pending.values(), self.state.values(), strict=True)),
            innovation=np.zeros(len(link.S)),
            stands_still=lowered.stands_still,
            iterations=self.options.iterations,
            P_last=np.zeros_like(link.P),
        )
        doubts = Review(**self.review_fields(), strict=self.takes_roots)
        self.wiring.defer(s, "review", review, doubts)
        self.predict, self.update = recursion.predict.bind(s), recursion.update.bind(s)
        if len(lowered.state_space.turns):
            self.update = self.measurement.with_turns(self.update)
        self.outputs = {
            **self.state,
            **self.pending,
            **self.measurement.image.named("measurement_"),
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

    def _wire_gaps(self) -> None:
        s, form = self.gaussian, self.transition
        s.model_dt = self.wiring.gap_dt = self.lowered.step
        s.cross = gaps.compose(
            self.wiring,
            recursion.step_in_gap.bind(s),
            zip(form.image.values(), form.source.values(), strict=True),
            form.link.J,
            None if form.link.noise is form.link.given else form.link.noise,
            gaps.MOST_STEPS if self.options.inflates else gaps.step_limit(self.lowered),
        )

    def wire_update(self) -> None:
        """A hook for filters whose update is not the usual one."""
        self.measurement.allow_conditioning()

    def review_fields(self) -> dict[str, Any]:
        return entries.review_fields(self.measurement.link)

    def new_inflation(self, form: Form, **fields: Any) -> inflation.Inflation:
        n = self.lowered.n_states
        return inflation.Inflation(
            link=form.link,
            Kt=np.zeros_like(form.link.Kt),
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
        s.widen = self.transition.widen(s)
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
        s.invariant = self.invariant and settings.Q.ndim < 3 and settings.R.ndim < 3
        s.anchored = s.settled = s.by_entries = 0
        s.stands_still, self.constant_outputs = self.lowered.stands_still, ()
        self.products_a_row = np.inf
        return tables

    def suit(self, problem: Any, settings: Settings, keep: Collection[str]) -> None:
        s, (m, n) = self.gaussian, self.measurement.known.shape
        cost, noise = self.measurement.products[1], self.wiring.noise
        s.stands_still &= problem.rows.t is not None  # or else no step is of length zero
        if not s.stands_still and "fresh" not in self.state:
            s.moved, self.constant_outputs = 1, ("moved",)
        noise.step_Q[...] = 0.0  # it is out of date
        self.sparse_buffers = (noise.Q, noise.step_Q, noise.R)
        if problem.rows.n_rows >= _MANY_ROWS and (s.invariant or self.may_take_entries):
            seen, size = problem.steps.once("entries", lambda: entries.sparseness(problem.rows, n))
            s.invariant &= seen > 0.97  # or else it would never settle
            if (
                size
                and self.may_take_entries
                and not s.invariant
                and entries.serves(keep, settings.R)
            ):
                self._take_entries(size)
                singly = seen * m * (3 * n * n + 40) + cost * (self.screen is not None)
                cost = singly if size == 1 else np.inf
        self.products_a_row = self.transition.products[0] + cost

    def _take_entries(self, size: int) -> None:
        s = self.gaussian
        if size not in self._entries:
            limits = np.zeros(0) if self.screen is None else self.screen.thresholds
            self._entries[size] = entries.bind_entries(s, limits, size, self.takes_roots)
        s.entries, s.by_entries, self.variant = self._entries[size], 1, size

    def rare_functions(self, problem: Any) -> list[Any]:
        rare: list[Any] = [implicit_step]
        if self.gaussian.by_entries and self.screen is None:
            rare.append(recursion.compare)
        if self.crosses:
            counts = problem.steps.once("counts", lambda: self._most_steps(problem))
            rare += [crossing.leap, *[crossing.compose] * (counts == 1)]
        return rare

    def _most_steps(self, problem: Any) -> int:
        return int(gaps.step_counts(problem.step_lengths(), self.lowered.step).max())

    def initial(self, settings: Settings) -> dict[str, Array]:
        # A first step would change nothing, unless some state has a prior of numbers.
        n_worded = len(self.prior.diffuse + self.prior.stationary)
        fresh = _ONE if n_worded == self.lowered.spec.state_space.n_dims else _ZERO
        P0 = self.lowered.start_cov(settings.P0, settings.Q, settings.R)
        values = {"mean": settings.x0, "cov": P0, "streak": _ZERO, "fresh": fresh}
        return values | self.transition.initial(P0, self.prior.diffuse)

    def backward(self) -> Backward:
        if self._backward is None:
            n, link = self.lowered.n_states, self.transition.link
            self.transition.allow_conditioning()
            s = smoother.Smoother(
                gaussian=self.gaussian,
                x=np.zeros_like(link.x),
                x_before=link.x_post,
                Gt=link.Kt,
                P_left=link.P_post,
                **{name: np.zeros((n, n)) for name in ("P", "P_before", "lag_one", "P_filtered")},
            )
            pruning = near_singular.NearSingular(link=link, P=s.P, direction=np.zeros(n))
            s.prune = near_singular.drop_near_singular.bind(pruning)
            if self.screen is not None:
                s.replay = outliers.replay_boost.bind(self.screen)
            start = self.transition.wire_smoother(s, pruning)
            if len(self.lowered.state_space.turns):
                s.blend = self.transition.around(spaces.turn_and_blend, s.blend)
            self._backward = Backward(
                start,
                smoother.smooth_step.bind(s),
                filtered=tuple(self.transition.source),
                replayed=("moved",) if self.screen is None else ("moved", "boost"),
                outputs={"smoothed_mean": s.x, "smoothed_cov": s.P, "lag_one_cov": s.lag_one},
                first={"mean": s.x_before, "cov": s.P_before},
            )
            if "diffuse_cov" in self.state:
                self._backward.outputs["left_diffuse_cov"] = link.P_post_inf
        return self._backward

    def failure(self, status: int, where: str) -> BaseException:
        if status == INFEASIBLE_RISK:
            return FilterError(
                f"risk={self.options.risk:g} is infeasible at {where}, where it must be below "
                f"{self.inflation.limit:.6g}. Lower it, or give risk_fraction instead."
            )
        return explain(status, where, self.wiring)

    def override_R(self, R: Any) -> Callable[[], None]:
        s, noise = self.gaussian, self.wiring.noise
        self.wiring.require_additive_R()
        matrix = as_covariance_array("R", R, len(noise.R), self.lowered.shape.describe_channels())
        saved = noise.R.copy(), noise.R_function, s.invariant
        noise.R[...] = matrix
        noise.R_function = None  # type: ignore[assignment]
        s.invariant = s.settled = 0

        def restore() -> None:
            noise.R[...], noise.R_function, s.invariant = saved

        return restore
