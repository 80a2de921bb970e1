"""The base of the Gaussian filters: their shared options, checked and turned into an engine."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimkit._data.checks import as_finite, check_choice, check_count, check_flag, check_number
from estimkit._data.errors import FilterError
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.engine import Clock
from estimkit._runtime.gaussian.engine import GaussianEngine, Options
from estimkit._runtime.gaussian.links import PointRule
from estimkit._runtime.model_plan import ModelPlan
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import RowValues, Settings
from estimkit.filters._base.single import BaseFilter
from estimkit.models._base import Shape


@dataclass(eq=False, repr=False, kw_only=True)
class GaussianFilter(BaseFilter):
    """A subclass gives a rule for pushing a mean and covariance through a function."""

    square_root: bool = False
    iterations: int = 1
    smoother_iterations: int = 1
    fading: float = 1.0
    risk: float = 0.0
    risk_fraction: float = 0.0
    risk_weights: ArrayLike | None = None
    outliers: str | None = None
    outlier_level: float = 0.999
    max_rejections: int = 5

    def _rule(self, n_states: int) -> PointRule | None:
        """Weighted points, or None to use the Jacobian."""
        return None

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> "GaussianPlan":
        return GaussianPlan(self, shape, free)

    def _check_plan(self, plan: "GaussianPlan") -> None:
        """Refuse a model or an option that this filter cannot honour."""

    def _engine(self, plan: "GaussianPlan", clock: Clock) -> GaussianEngine:
        return GaussianEngine(plan.lowered, plan.options, clock)

    def _refuse(self, *names: str) -> None:
        for name in names:
            value, default = getattr(self, name), getattr(GaussianFilter, name)
            if value is not default and not (np.ndim(value) == 0 and value == default):
                raise ValueError(f"{type(self).__name__} does not take {name}={value!r}.")


def check_weights(name: str, weights: Any, n_own: int, n_states: int) -> Array:
    """One weight a state. Parameters that a tuner has made into states get none."""
    given = as_finite(name, 1.0 if weights is None else weights)
    if given.shape not in ((), (n_own,)) or given.min() < 0 or not given.any():
        raise ValueError(f"{name} must be {n_own} numbers, none negative and not all zero.")
    return np.pad(given * np.ones(n_own), (0, n_states - n_own))


class GaussianPlan(ModelPlan):
    extra: Any = None  # a filter's own argument, once its `_check_plan` has checked it

    def __init__(self, estimator: GaussianFilter, shape: Shape, free: Sequence[int]) -> None:
        super().__init__(estimator, shape, free)
        e, n = estimator, self.lowered.n_states
        check_choice("outliers", e.outliers, (None, "gate", "downweight"))
        self.options = options = Options(
            rule=e._rule(n),
            square_root=check_flag("square_root", e.square_root),
            diffuse=isinstance(e.P0, str),
            iterations=check_count("iterations", e.iterations),
            smoother_iterations=check_count("smoother_iterations", e.smoother_iterations),
            fading=check_number("fading", e.fading, 1),
            risk=check_number("risk", e.risk, 0),
            risk_fraction=check_number("risk_fraction", e.risk_fraction, 0, 1, "[)"),
            risk_weights=check_weights("risk_weights", e.risk_weights, len(self.state_names), n),
            outliers=e.outliers,
            outlier_level=check_number("outlier_level", e.outlier_level, 0, 1, "()"),
            max_rejections=check_count("max_rejections", e.max_rejections),
        )
        if options.risk and options.risk_fraction:
            raise ValueError("Give risk or risk_fraction, not both.")
        for name in ("outlier_level", "max_rejections"):
            if e.outliers is None and getattr(e, name) != getattr(GaussianFilter, name):
                raise ValueError(f'{name} needs outliers="gate" or outliers="downweight".')
        if options.diffuse:
            self._check_diffuse()
        estimator._check_plan(self)

    def _check_P0(self, P0: Any, n: int, because: str) -> Array | None:
        if isinstance(P0, str):
            check_choice("P0", P0, ("diffuse",))
            return np.zeros((1, n, n))
        return super()._check_P0(P0, n, because)

    def _check_diffuse(self) -> None:
        options = self.options
        if options.rule is not None or not self.lowered.is_linear():
            raise ValueError(
                'P0="diffuse" needs a linear model, and a filter without sigma points.'
            )
        if (
            options.square_root
            or options.inflates
            or options.outliers
            or options.smoother_iterations > 1
        ):
            raise ValueError(
                'P0="diffuse" cannot be combined with square_root, fading, risk, outliers or '
                "smoother_iterations."
            )
        self.infinite_parts = {
            f"{kind}cov": f"{kind}diffuse_cov" for kind in ("", "predicted_", "measurement_")
        }

    def build(self, clock: Clock) -> GaussianEngine:
        return self.estimator._engine(self, clock)

    def check_live_smoothing(self) -> None:
        if self.options.smoother_iterations > 1 or self.options.diffuse:
            raise ValueError(
                'A stream\'s lag cannot be combined with smoother_iterations or P0="diffuse".'
            )

    def smooth(
        self,
        problem: Problem,
        settings: Settings,
        keep: Collection[str],
        lag: int | None,
        n_jobs: Any,
    ) -> Pass:
        if self.options.smoother_iterations > 1:
            return self._iterate(problem, settings, keep, lag, n_jobs)
        if not self.options.diffuse:
            return problem.smooth_once(settings, keep, lag, n_jobs)
        result = problem.smooth_once(settings, {*keep, "left_diffuse_cov"}, lag, n_jobs)
        _require_determined(result, problem.rows, lag)
        return result

    def _iterate(
        self,
        problem: Problem,
        settings: Settings,
        keep: Collection[str],
        lag: int | None,
        n_jobs: Any,
    ) -> Pass:
        """Smooth again and again, with the model linearised along the last smoothed track."""
        if lag is not None:
            raise ValueError("lag cannot be combined with smoother_iterations.")
        keep = {*keep, "smoothed_mean", "smoothed_cov"}
        result = problem.smooth_once(settings, keep, None, n_jobs)
        for _ in range(self.options.smoother_iterations - 1):
            at = [result[f"smoothed_{name}"] for name in ("mean", "cov")]
            before = [
                problem.rows.lagged(result[f"smoothed_{name}"], result.series[name])
                for name in ("mean", "cov")
            ]

            def anchor(
                engine: GaussianEngine, at: list[Array] = at, before: list[Array] = before
            ) -> list[RowValues]:
                s = engine.gaussian
                s.anchored, s.invariant = 1, 0
                buffers = (
                    s.measurement.about,
                    s.measurement.about_P,
                    s.transition.about,
                    s.transition.about_P,
                )
                return list(zip(buffers, [*at, *before], strict=True))

            result = problem.smooth_once(settings, keep, None, n_jobs, anchor)
        return result


def _require_determined(result: Pass, rows: Rows, lag: int | None) -> None:
    """After a diffuse start, a smoothed state may still be unknown in some direction."""
    unknown = np.asarray(result["diffuse_cov"].any(axis=(1, 2)))[rows.reach(lag)]
    # A singular F may forget a direction before any row has measured it.
    forgotten = np.logical_and(
        result.rows.pop("left_diffuse_cov").any(axis=(1, 2)), result["moved"]
    )
    unknown[:-1] |= forgotten[1:]
    if unknown.any():
        raise FilterError(
            f'With P0="diffuse" the data do not determine the state at '
            f"{rows.describe_row(int(unknown.argmax()))}. Give a finite P0"
            + ("." if lag is None else ", or a longer lag.")
        )
