"""What every filter of a single model shares: its arguments, `sample`, and what `fit` resolves."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimkit._data.checks import check_count
from estimkit._data.covariance import ScaledFunction
from estimkit._data.limits import require_room
from estimkit._data.reading.read import Roles, Seen, read_rows
from estimkit._data.rows import Rows
from estimkit._data.seeds import as_generator
from estimkit._data.types import Column
from estimkit._runtime.derived.calibration import estimated_errors
from estimkit._runtime.derived.simulate import simulate_rows
from estimkit._runtime.engine import shape_of
from estimkit._runtime.problem import Pass, Problem
from estimkit.filters._base.estimator import StateEstimator
from estimkit.filters._results.estimates import Sample
from estimkit.models._base import BaseModel


@dataclass(eq=False, repr=False)
class BaseFilter(StateEstimator):
    model: BaseModel | None = None
    _: KW_ONLY
    Q: Any = None
    R: Any = None
    x0: ArrayLike | None = None
    P0: Any = None
    measurements: Column | Sequence[Column] | None = None
    inputs: Column | Sequence[Column] | None = None
    time: Column | None = None
    series: Column | None = None
    start: str = "prior"
    n_jobs: int | None = None

    def _roles(self) -> Roles:
        return Roles(self.measurements, self.inputs, self.time, self.series)

    def _noise(self) -> tuple[Any, Any]:
        """Q and R: as given, or else as `fit` found them."""
        Q, R = self.__dict__.get("_learned_", (None, None))
        return Q if self.Q is None else self.Q, R if self.R is None else self.R

    def _lacks(self) -> str | None:
        return " or ".join(name for name in "QR" if getattr(self, name) is None) or None

    def _fit(self, rows: Rows) -> None:
        if self._lacks():
            problem = self._problem_of(rows)
            self._learned_ = (
                problem.plan.lowered.Q_form.convert(problem.settings.Q),
                problem.settings.R,
            )

    def _describe_fit(self, problem: Problem, result: Pass) -> None:
        settings = problem.settings
        self.Q_, self.R_ = as_shown(settings.Q), as_shown(settings.R)
        self.x0_, self.P0_ = (
            each[0].copy() if len(each) == 1 else each.copy()
            for each in problem.plan.own_start(settings)
        )
        self.errors_ = estimated_errors(problem, settings)
        self._start_ = settings.P0, settings.params  # with those of the sensors' errors
        if unknown := list(problem.plan.prior.diffuse):
            self.P0_[..., unknown, unknown] = np.inf

    def sample(
        self,
        n_steps: int,
        *,
        n_series: int | None = None,
        u: Any = None,
        t: Any = None,
        random_state: Any = None,
    ) -> Sample:
        """Simulate the model, with this filter's Q and R.

        Each run starts from `x0`, spread by `P0` where that was given or is stationary, and draws
        its own sensor errors.

        Parameters
        ----------
        n_steps : int
        n_series : int, optional
            If given, the results have a leading axis of this many runs.
        u, t : arrays, optional
            Inputs and time stamps: one row a step, shared by the runs or given for each.
        random_state : int or numpy generator, optional

        Returns
        -------
        states : array of shape (n_steps, n_states)
        measurements : array of shape (n_steps, n_channels)
        """
        self._require_fit(resume=False)
        if self._continues():
            raise ValueError('sample starts from x0 and P0, so it needs start="prior".')
        runs = () if n_series is None else (check_count("n_series", n_series),)
        count = check_count("n_steps", n_steps) * (runs[0] if runs else 1)
        what, advice = f"A sample of {count:,} rows", "Ask for fewer at a time"
        require_room(6 * count, what, advice)
        known = self._known_shape()
        seen = Seen("the model", 1, None, known and known.input_names)
        rows = read_rows(
            np.zeros((*runs, n_steps, 1)), u, t, None, seen, self._time_unit(), self._hold()
        )
        known = known or shape_of(rows)._replace(n_channels=None)
        plan: Any = self._plan(known._replace(n_inputs=rows.n_inputs, stamped=rows.t is not None))
        require_room(count * (2 * plan.state_space.size + 3 * plan.shape.n_channels), what, advice)
        problem = Problem(
            plan, rows.with_measurements(np.full((rows.n_rows, plan.shape.n_channels), np.nan))
        )
        settings = problem.settings
        x0, P0, n = settings.x0, settings.P0.copy(), len(plan.state_names)
        if self.x0 is None and self._is_fitted():
            x0 = np.pad(np.atleast_2d(self.x0_)[:1], [(0, 0), (0, len(plan.hidden_names))])
        P0[:, list(plan.prior.default)] = 0.0
        settings = settings.but(x0=x0, P0=P0)
        states, measurements = simulate_rows(problem, settings, as_generator(random_state))
        plan.warn_of_fallback()
        return Sample(rows.restore(states[:, :n]), rows.restore(measurements))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = self._lacks() is not None or self.start == "fitted"
        return tags


def as_shown(covariance: Any) -> Any:
    """A copy of a matrix or stack, or the function that the user gave."""
    if isinstance(covariance, ScaledFunction):
        return covariance.function if covariance.factor == 1 else covariance
    return covariance.copy()
