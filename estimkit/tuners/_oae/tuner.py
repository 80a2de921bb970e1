"""Optimization-based adaptive estimation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from estimkit._data.checks import as_finite, check_choice, check_count, check_number
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array, Column
from estimkit._kernels.adaptive.window import CHAINS
from estimkit._runtime.engine import shape_of
from estimkit._runtime.problem import Pass, Problem
from estimkit.filters._base.access import Access
from estimkit.filters._base.single import as_shown
from estimkit.filters._kalman import KalmanFilter
from estimkit.models._base import Shape
from estimkit.tuners._adaptive import AdaptiveTuner
from estimkit.tuners._learning.comparison import loss_against
from estimkit.tuners._learning.screening import warn
from estimkit.tuners._oae.channels import (
    ValuesAndRates,
    acceleration_ranges,
    channel_variances,
    noise_variances,
    warn_of_order,
)
from estimkit.tuners._oae.delay import DelayedProblem
from estimkit.tuners._oae.engine import ChannelsPlan, WindowOptions, WindowPlan

_FACTORS = (1e-3, 1e3)
_SMALLEST = 1e-5  # of the largest q, for the candidate next to zero


@dataclass(eq=False, repr=False, kw_only=True)
class OAE(AdaptiveTuner):
    """Choose the process noise afresh at every row, from a short window of data.

    This is the method of "An optimization approach to adaptive Kalman filtering". The filter is
    run over ``2 delta + 1`` rows with each candidate q. Too large a q makes its estimates ĥ of
    the measurements y oscillate, and too small a one makes them lag. The winner has the least

        ``epsilon |ĥ - K ĥ|² + (1 - epsilon) |K ĥ - K y|²``,

    where K fits a quadratic in time. A row with no measurement keeps the last q.

    **The centred window looks `delta` rows ahead**: the estimate at a row depends on that many
    later ones, and a stream answers that many rows late. The trailing window is causal. With
    either, q is chosen after the row is seen, so the log-likelihood flatters the filter.

    `measurements`, `time`, `series`, `start` and `n_jobs` are as for `KalmanFilter`. Each may be
    given to the estimator instead.

    Parameters
    ----------
    estimator : Gaussian filter or tuner, optional
        Its Q is multiplied by q, and each channel's cost is divided by its variance in R. By
        default each channel has its own constant-velocity filter and its own q, the variance of
        its acceleration, and the states are each channel's value and then its rate.
    delta : int, default=5
    epsilon : float in [0, 1], default=0.5
        A larger one gives smoother estimates, which lag more.
    q_range : (low, high), or one such pair for each channel, optional
        The default is 0.001 to 1000 with an estimator, and follows the data's scale without.
    n_candidates : int, default=16
        They are spaced evenly in log q. If `low` is 0, the second is ``high / 100000``.
    window : {"centered", "trailing"}, default="centered"
        Whether the row that is estimated is in the middle of its window, or at the end.
    chain : {"filter", "winner", "bank", "survivor"}, default="filter"
        How one window leads to the next. With "filter", one filter takes each step with that
        row's winner, and candidates start from its state before the window. With the others,
        which cannot smooth, the estimate is the winner's own, and candidates start from: the
        estimate before the window ("winner"); each its own run from the start of the series
        ("bank"); or the last winner's state after the first row of its window ("survivor").
    R : scalar or vector, optional
        The measurement noise, unless the estimator has it. By default `fit` estimates it from
        the median size of the data's fourth differences.

    Attributes
    ----------
    q_ : array of shape (n_steps, n_channels), or (n_steps, 1) with an estimator
        The winners on the data given to `fit`. For other data, see ``filter(X).q``.
    q_range_ : array of shape (n_channels, 2) or (1, 2)
    best_estimator_ : filter
        An ordinary filter that holds q at its mean. OAE's own methods adapt afresh.
    Q_, R_, best_params_
        Those of `best_estimator_`.
    backend_, state_names_, n_features_in_, feature_names_in_
        As for `KalmanFilter`.

    See Also
    --------
    MMAE : Weighs fixed filters instead.

    References
    ----------
    Karasalo and Hu, "An optimization approach to adaptive Kalman filtering", 2011.

    Examples
    --------
    >>> import estimkit as ek
    >>> data = ek.datasets.make_smooth_trajectory(eta=0.1, noise=0.5, random_state=0)
    >>> oae = ek.OAE().fit(data.measurements)
    >>> oae.state_names_, oae.q_.shape
    (('x0', 'x0_rate'), (150, 1))
    >>> oae.score(data.measurements, data.states) > -0.4
    True
    """

    delta: int = 5
    epsilon: float = 0.5
    q_range: ArrayLike | None = None
    n_candidates: int = 16
    window: str = "centered"
    chain: str = "filter"
    R: Any = None
    measurements: Column | Sequence[Column] | None = None
    time: Column | None = None
    series: Column | None = None
    start: str = "prior"
    n_jobs: int | None = None

    def _given(self) -> Any:
        return self.estimator

    def _lacks(self) -> str | None:
        if self.estimator is None:
            return " or ".join(n for n in ("R", "q_range") if getattr(self, n) is None) or None
        lacks = super()._lacks()
        return lacks if self.R is None else {"R": None, "Q or R": "Q"}.get(lacks or "", lacks)

    def _start(self) -> Any:
        estimator = super()._start()
        if self.R is None or self._learned("filter") is not None:
            return estimator
        if estimator.R is not None:
            raise ValueError("R is given both to OAE and to its estimator. Give it once.")
        return clone(estimator).set_params(R=self.R)

    def _fit(self, rows: Rows) -> None:
        if self.estimator is None:
            R = noise_variances(rows, Space(rows.n_channels)) if self.R is None else self.R
            ranges = acceleration_ranges(rows, channel_variances(R, shape_of(rows)))
            self._learned_ = {"R": R, "q_range": ranges}
            return
        estimator = self._start()
        if estimator.R is None:
            plan = Access(estimator).plan(shape_of(rows))
            if not plan.lowered.n_v:  # which the plan refuses
                estimator.R = noise_variances(rows, plan.measurement_space)
        Access(estimator).fill_in(rows)
        self._learned_ = {"filter": estimator}

    def _ranges(self, count: int) -> Array:
        given = self._learned("q_range", _FACTORS) if self.q_range is None else self.q_range
        ranges = as_finite("q_range", given)
        if ranges.shape in ((2,), (count, 2)):
            low, high = ranges.T
            if np.all((0 <= low) & (low < high)):
                return ranges * np.ones((count, 1))
        each = f", or {count} such pairs" * (count > 1)
        raise ValueError(f"q_range must be (low, high) with 0 <= low < high{each}, not {given!r}.")

    def _options(self, n_filters: int) -> WindowOptions:
        check_choice("window", self.window, ("centered", "trailing"))
        check_choice("chain", self.chain, CHAINS)
        count = check_count("n_candidates", self.n_candidates, 2)
        candidates = [
            np.geomspace(low, high, count)
            if low > 0
            else np.append(0.0, np.geomspace(high, _SMALLEST * high, count - 1)[::-1])
            for low, high in self._ranges(n_filters)
        ]
        return WindowOptions(
            delta=check_count("delta", self.delta),
            centered=self.window == "centered",
            epsilon=check_number("epsilon", self.epsilon, 0, 1),
            chain=self.chain,
            candidates=np.array(candidates),
        )

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> WindowPlan:
        if self.estimator is not None:
            inner = Access(self._start()).plan(shape)
            if len(inner.measurement_space.turns):
                raise ValueError(
                    "OAE fits a curve to each channel, which a measured quaternion does not "
                    "allow. Use CovarianceMatching or MaximumLikelihood."
                )
            if inner.lowered.n_v:
                raise ValueError(
                    "OAE weighs each channel by its R, so it needs noise that is added to h, not "
                    "taken as v. Use MaximumLikelihood, or give R as a function of the state."
                )
            if isinstance(inner.Q, np.ndarray) and not inner.Q.any():
                raise ValueError("OAE multiplies the filter's Q, so Q must not be zero.")
            return WindowPlan(inner, self._options(1))
        R = self._learned("R") if self.R is None else self.R
        shape = shape._replace(n_channels=shape.n_channels or (np.shape(R) or (1,))[-1])
        variances = channel_variances(R, shape)
        one = Access(KalmanFilter(ValuesAndRates())).plan(Shape(1, shape.n_inputs, shape.stamped))
        return ChannelsPlan(one, self._options(len(variances)), shape, variances)  # type: ignore[arg-type]

    def _problem_of(self, rows: Rows, resume: bool = False) -> Problem:
        kind = DelayedProblem if self.window == "centered" else Problem
        return kind(self._plan(shape_of(rows)), rows, self._end_ if resume else None)

    def _describe_fit(self, problem: Problem, result: Pass) -> None:
        plan, rows = problem.plan, problem.rows
        q = problem.run(keep=("q",), n_jobs=self._n_jobs())["q"]
        self.q_, self.q_range_ = rows.restore(q), self._ranges(q.shape[1])
        if self.estimator is not None:
            Q = plan.inner.lowered.Q_form.convert(plan.inner.Q * q.mean())
            self._keep_best(rows, Q=Q, R=as_shown(plan.inner.R))
            fixed = Problem(plan.inner, rows)
            if loss := loss_against(lambda: fixed, problem, n_jobs=self._n_jobs()):
                warn(f"OAE {loss}. Keep that filter, or lower q_range or raise epsilon or delta.")
            return
        self.Q_, self.R_ = np.diag(q.mean(axis=0)), np.diag(plan.R)
        best = self._with_best(KalmanFilter(ValuesAndRates()), Q=self.Q_.copy(), R=self.R_.copy())
        self._unfitted_ = best, rows.detached()

    def score(self, X: Any, y: Any = None, *, u: Any = None, t: Any = None) -> float:
        """As a filter's `score`. It warns if unnamed true states fit another order far better."""
        score = super().score(X, y, u=u, t=t)
        if y is not None and self.estimator is None:
            warn_of_order(self._problem(X, u, t), y)
        return score

    @cached_property
    def best_estimator_(self) -> Any:  # type: ignore[override]
        """One filter of many channels costs far more than many of one, so it waits until asked."""
        if "_unfitted_" not in self.__dict__:
            raise NotFittedError("This OAE is not fitted yet. Call fit first.")
        best, rows = self._unfitted_
        return Access(best).fit(rows)
