"""A Gaussian filter, checked: its options, and how it smooths."""

import copy
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.engine import Clock
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.options import CheckedOptions
from estimkit._runtime.gaussian.rules import PointRule
from estimkit._runtime.model_plan import ModelPlan
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import RowValues, Settings
from estimkit.models._base import Shape


class GaussianPlan(ModelPlan):
    tries_starts = takes_diffuse = True

    def __init__(self, estimator: Any, shape: Shape, free: Sequence[int]) -> None:
        super().__init__(estimator, shape, free)
        n = self.lowered.n_states
        self.options = CheckedOptions(estimator, self.spec.state_space.n_dims, n)
        self.rule: PointRule | None = estimator._rule(n)
        self.diffuse = bool(self.prior.diffuse)
        if self.diffuse:
            self._check_diffuse()
        estimator._check_plan(self)

    @cached_property
    def takes_roots(self) -> bool:
        """Whether this filter has a square-root form."""
        rooted = copy.copy(self.estimator)
        rooted.square_root = True
        try:
            rooted._check_plan(self)
        except ValueError:
            return False
        return True

    def _check_diffuse(self) -> None:
        options = self.options
        if self.rule is not None or not self.lowered.is_linear():
            raise ValueError(
                'P0="diffuse" needs a linear model, and a filter without sigma points.'
            )
        if options.inflates or options.outliers or options.smoother_iterations > 1:
            raise ValueError(
                'P0="diffuse" cannot be combined with fading, risk, outliers or '
                "smoother_iterations."
            )
        self.infinite_parts = {
            f"{kind}cov": f"{kind}diffuse_cov" for kind in ("", "predicted_", "measurement_")
        }

    def build(self, clock: Clock) -> GaussianEngine:
        return self.estimator._engine(self, clock)

    def check_live_smoothing(self) -> None:
        if self.options.smoother_iterations > 1 or self.diffuse:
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
        if not self.diffuse:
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


GaussianProblem = Problem[GaussianPlan]
