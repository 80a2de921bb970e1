"""Choosing the size of Q where robustness and sensitivity balance."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import check_count, check_flag, check_number
from estimkit._data.covariance import dense
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.filters._base.access import Access
from estimkit.filters._base.single import as_shown
from estimkit.metrics._robustness import measure
from estimkit.tuners._base import BaseTuner
from estimkit.tuners._inference.summary import summarize_noise
from estimkit.tuners._learner import Progress
from estimkit.tuners._learning.shares import first_noise
from estimkit.tuners._qcomp import start as starts
from estimkit.tuners._qcomp.curve import Point, find_crossing, trace_curve, useful_range

_WIDEST = (1e-30, 1e30)


@dataclass(eq=False, repr=False)
class QCompSearch(BaseTuner):
    """Scale a Gaussian filter's Q until its sensitivity J1 equals its robustness J2.

    This is Q_comp of Saha, Ghosh and Goswami, "Robustness and sensitivity metrics for tuning the
    extended Kalman filter"; `metrics.robustness_sensitivity` defines J1 and J2. It needs no true
    states. It is a rule of design rather than an estimate: the metrics depend on the covariances
    and not on the innovations, so for a linear model the measured values do not matter. R must
    be about right, and Q keeps its shape.

    If J1 and J2 do not cross, it warns and gives the scale at which they come closest.

    Parameters
    ----------
    estimator : Gaussian filter, optional
        Its Q is the nominal one. The default is ``KalmanFilter()``.
    tradeoff : float in (-1, 1), default=0.0
        Solve ``(J2 - J1) / (J2 + J1) = tradeoff``. Above 0 is more robust to a wrong model, with
        a larger Q; below 0 is more sensitive, with a smaller one.
    two_point : bool, default=False
        Take x0 and P0 for the search from each series' first two rows, by least squares. For
        measured positions this is two-point differencing. The search then skips those rows.
    adaptive_P0 : bool, default=False
        Search from the paper's P0: the inverse of the mean of ``Fᵀ Hᵀ R⁻¹ H F`` with Q = 0.
    adaptive_Q : bool, default=False
        Scale the paper's nominal Q: the filter's own, plus the mean of ``P⁻ - P⁺``.
    learn : list of str, default=("Q",)
        Add "x0" or "P0" to give `best_estimator_` the ones that those options found.
    bounds : dict, optional
        ``{"scale": (low, high)}``. An end that is None is 1e-30 or 1e30.
    max_iter : int, default=100
        The most passes for finding the crossing. The curve takes about 35 more, and at most 96.
    tol : float, default=1e-6
        The accuracy of the scale, in decades.
    n_jobs : int, optional
        How many series to run at once.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    Q_ : array, stack or callable
        ``scale_ * nominal_Q_``.
    scale_, nominal_Q_
    n_q_, J1_, J2_ : float
        The metrics at `Q_`.
    curve_ : dict of arrays
        "scale", "n_q", "J1" and "J2", at four points a decade.
    scale_range_, n_q_range_, Q_range_ : pairs
        The useful range. Outside it, J1 and J2 are within 1% of where the curve ends, so a
        further change of Q does little.
    search_x0_, search_P0_ : arrays
        Where the search started each series, one step before its first row.
    history_ : dict of arrays
        For each pass towards the crossing: the entries of `curve_`, "Q" (for a stack or a
        function, its scale), "R" if it is a matrix, and "score": minus the miss of `tradeoff`.
    converged_ : bool
        Whether the crossing was found.
    best_estimator_, best_params_, R_, x0_, P0_, n_iter_
        As for `MaximumLikelihood`.

    See Also
    --------
    ScoreSearch : Searches on any score.

    References
    ----------
    Saha, Ghosh and Goswami, "Robustness and sensitivity metrics for tuning the extended Kalman
    filter", 2014.

    Examples
    --------
    >>> import numpy as np, estimkit as ek
    >>> search = ek.QCompSearch(ek.KalmanFilter(Q=1.0, R=8.0)).fit(np.zeros(1000))
    >>> search.Q_.round(1), round(search.J1_, 2), round(search.J2_, 2)
    (array([[4.]]), 0.5, 0.5)
    """

    _: KW_ONLY
    tradeoff: float = 0.0
    two_point: bool = False
    adaptive_P0: bool = False
    adaptive_Q: bool = False
    learn: Sequence[str] = ("Q",)
    bounds: Mapping[str, Any] | None = None
    max_iter: int = 100
    tol: float = 1e-6
    n_jobs: int | None = None
    verbose: bool = False

    def summary(self) -> str:
        """The variances of the tuned Q, as a table."""
        self._working_filter()
        return summarize_noise(self, "Q")

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        tradeoff = check_number("tradeoff", self.tradeoff, -1, 1, "()")
        max_iter = check_count("max_iter", self.max_iter)
        tol = check_number("tol", self.tol, 0, ends="(]")
        limits, learn = self._limits(), self._learned()
        problem, nominal = self._start(Access(estimator).problem_of(rows))
        # A P0 that nobody chose follows Q, as it will in the tuned filter.
        follows = problem.plan.P0 is None and not (self.two_point or self.adaptive_P0)

        def settings_at(power: float) -> Settings:
            settings = nominal.but(Q=10.0**power * nominal.Q)
            if follows:
                settings = settings.but(
                    P0=problem.plan.complete(problem, settings.Q, settings.R).P0
                )
            return settings

        with Progress(type(self).__name__, max_iter + 96 if self.verbose else 0) as report:

            def evaluate(power: float) -> Point:
                point = Point(power, *measure(problem, settings_at(power), self.n_jobs)[:3])
                report(point.balance)
                return point

            tried, reason = find_crossing(evaluate, tradeoff, limits, tol, max_iter)
            # Among points that are as good as each other, the first is nearest the nominal Q.
            best = min(tried, key=lambda point: round(abs(point.balance - tradeoff), 12))
            curve = trace_curve(evaluate, best, limits)

        settings = settings_at(best.power)
        self._describe(nominal, problem.plan.own_start(settings), best, curve)
        self.history_ = _columns(tried)
        self.history_["score"] = -np.abs([point.balance - tradeoff for point in tried])
        shape = dense(nominal.Q) if nominal.Q.ndim == 2 else np.ones((1, 1))
        self.history_["Q"] = np.multiply.outer(self.history_["scale"], shape)
        if nominal.R.ndim == 2:
            self.history_["R"] = np.tile(dense(nominal.R), (len(tried), 1, 1))
        self.n_iter_ = len(tried)
        self._report_convergence(reason is None, reason or "")
        found = {
            "Q": problem.plan.lowered.Q_form.convert(settings.Q),
            "x0": self.search_x0_.copy(),
            "P0": self.search_P0_.copy(),
        }
        return {name: found[name] for name in learn}

    def _limits(self) -> tuple[float, float]:
        bounds = {"scale": (None, None)} if self.bounds is None else self.bounds
        try:
            low, high = (
                float(widest if end is None else end)
                for end, widest in zip(bounds["scale"], _WIDEST, strict=True)
            )
        except (TypeError, ValueError, LookupError):
            low = high = 0.0
        if not 0 < low < high < np.inf or len(bounds) > 1:
            raise ValueError(
                f'bounds must be {{"scale": (low, high)}} with 0 < low < high, not {bounds!r}.'
            )
        return float(np.log10(low)), float(np.log10(high))

    def _learned(self) -> list[str]:
        for name in ("two_point", "adaptive_P0", "adaptive_Q"):
            check_flag(name, getattr(self, name))
        learn: list[Any] = (
            list(self.learn) if isinstance(self.learn, list | tuple | set) else [self.learn]
        )
        allowed = (
            ["Q"] + ["x0"] * int(self.two_point) + ["P0"] * int(self.two_point or self.adaptive_P0)
        )
        if "Q" not in learn or any(name not in allowed for name in learn):
            raise ValueError(
                f'learn must have "Q", and may add "x0" with two_point=True and "P0" with '
                f"two_point=True or adaptive_P0=True, but it is {self.learn!r}."
            )
        return learn

    def _start(self, problem: GaussianProblem) -> tuple[GaussianProblem, Settings]:
        settings = problem.settings
        if problem.plan.diffuse and (self.two_point or self.adaptive_P0 or self.adaptive_Q):
            raise ValueError('two_point, adaptive_P0 and adaptive_Q do not take P0="diffuse".')
        lowered = problem.plan.lowered
        if lowered.n_v or first_noise(problem):
            raise ValueError(
                "J1 and J2 are defined for noise that is added to f and h, but this model takes w "
                "or v as an argument. Use MaximumLikelihood, or give the model a noise function."
            )
        if lowered.hidden_names and (self.two_point or self.adaptive_P0 or self.adaptive_Q):
            raise ValueError(
                "two_point, adaptive_P0 and adaptive_Q need a model without sensor errors to "
                "estimate, and without w."
            )
        if self.two_point:
            problem, settings = starts.two_point_start(problem, settings)
        if self.adaptive_P0:
            settings = settings.but(P0=starts.adaptive_P0(problem, settings, self.n_jobs))
        if self.adaptive_Q:
            if problem.plan.P0 is None and not (self.two_point or self.adaptive_P0):
                raise ValueError(
                    "adaptive_Q=True would take in the whole of the wide default P0. Give the "
                    "filter its P0, or add two_point=True or adaptive_P0=True."
                )
            if callable(settings.Q):
                raise ValueError("adaptive_Q=True needs the filter's Q as numbers, not a function.")
            settings = settings.but(Q=starts.adaptive_Q(problem, settings, self.n_jobs))
        if isinstance(settings.Q, np.ndarray) and not settings.Q.any():
            raise ValueError("The filter's Q is zero, so no scale changes it. Give a nominal Q.")
        return problem, settings

    def _describe(
        self, nominal: Settings, start: tuple[Array, Array], best: Point, curve: list[Point]
    ) -> None:
        self.nominal_Q_ = as_shown(nominal.Q)
        self.scale_, self.n_q_, self.J1_, self.J2_ = 10.0**best.power, best.n_q, best.J1, best.J2
        self.curve_ = _columns(curve)
        ends = useful_range(curve, best)
        self.scale_range_ = tuple(10.0**end.power for end in ends)
        self.n_q_range_ = tuple(end.n_q for end in ends)
        self.Q_range_ = tuple(as_shown(scale * nominal.Q) for scale in self.scale_range_)
        self.search_x0_, self.search_P0_ = (
            each[0].copy() if len(each) == 1 else each.copy() for each in start
        )


def _columns(points: list[Point]) -> dict[str, Array]:
    power, J1, J2, n_q = np.array(points).T
    return {"scale": 10.0**power, "n_q": n_q, "J1": J1, "J2": J2}
