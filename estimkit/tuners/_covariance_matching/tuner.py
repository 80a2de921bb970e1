"""Learning Q and R online, by matching covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from estimkit._data.checks import check_choice, check_count, check_number
from estimkit._data.rows import Rows
from estimkit._kernels.sweep import DT
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.model.port import Port
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import Wiring
from estimkit.filters._base.access import Access
from estimkit.filters._base.single import as_shown
from estimkit.filters._combined import CombinedKalmanFilter
from estimkit.filters._h_infinity import HInfinityFilter
from estimkit.models._base import Shape
from estimkit.tuners._adaptive import AdaptiveTuner
from estimkit.tuners._covariance_matching.engine import MatchingOptions, MatchingPlan
from estimkit.tuners._learning.comparison import loss_against
from estimkit.tuners._learning.screening import warn
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.unknowns import read_learn

_METHODS = ("myers-tapley", "mohamed-schwarz", "sage-husa")
_ADRIFT = 0.1  # log-likelihood lost for each measurement; the default window's noise loses less


@dataclass(eq=False, repr=False, kw_only=True)
class CovarianceMatching(AdaptiveTuner):
    """Re-estimate Q and R after every row, from the filter's own recent errors.

    It is causal, streams, and follows noise that drifts. With innovation v, correction
    ``d = x⁺ - x⁻`` and residual ``e = v - H d``, each estimate is a mean over recent rows:

    =================  ======================  ===================  ================
    method             Q                       R                    mean
    =================  ======================  ===================  ================
    "myers-tapley"     d dᵀ + P⁺ - F P Fᵀ      v vᵀ - H P⁻ Hᵀ       over `window`
    "mohamed-schwarz"  d dᵀ                    e eᵀ + H P⁺ Hᵀ       over `window`
    "sage-husa"        as Myers and Tapley's   likewise             by `forgetting`
    =================  ======================  ===================  ================

    The estimates stay positive semidefinite: a negative variance is taken by its size, and free
    covariances shrink until they fit. Outliers do not count, nor do rows under a wide prior,
    which are those that bring a variance a fifth below its lowest so far. While a channel's
    innovations follow each other closely, the filter is lagging, which is no fault of the sensor:
    R is then taken from the changes between them.

    All three match only the size of the innovations. That determines R given Q, or as many
    entries of Q as the channels show given R. Learn only one of them if you can. With both, how
    they share the innovations depends on the start, and wanders; `MaximumLikelihood` separates
    them. Mohamed and Schwarz's Q is biased unless the transition leaves P unchanged. `fit` warns
    if the data are plainly less likely with adapting than without.

    Parameters
    ----------
    estimator : Gaussian filter or tuner, default=KalmanFilter()
        Each series starts from its Q and R. A `noise` function must be linear in Q.
    method : {"myers-tapley", "mohamed-schwarz", "sage-husa"}, default="myers-tapley"
    window : int, default=100
        How many rows are averaged. At first the starting value stands for those still to come.
    forgetting : float in (0, 1], default=0.99
        For "sage-husa": each row weighs this much beside the next.
    learn : "Q", "R" or both, default=("Q", "R")
    Q_structure, R_structure : default="diagonal"
        "diagonal", "full", "scale", a boolean mask of free entries, or integer labels that tie
        entries, as for `MaximumLikelihood`.

    Attributes
    ----------
    Q_, R_ : arrays
        The estimates after the last row given to `fit`, averaged over the series. For those
        after each row, see ``filter(X).Q`` and ``filter(X).R``.
    best_estimator_ : filter
        An ordinary filter that holds `Q_` and `R_` constant. The tuner's own methods adapt
        afresh, unless the filter has ``start="fitted"``.
    x0_, P0_, best_params_
        Those of `best_estimator_`.
    backend_, state_names_, n_features_in_, feature_names_in_
        As for `KalmanFilter`.

    See Also
    --------
    OAE : Chooses Q over a window.

    References
    ----------
    Myers and Tapley, "Adaptive sequential estimation with unknown noise statistics", 1976.

    Examples
    --------
    >>> import numpy as np, estimkit as ek
    >>> z = np.random.default_rng(0).normal(size=2000) * np.repeat([1.0, 3.0], 1000)
    >>> tuner = ek.CovarianceMatching(ek.KalmanFilter(Q=1e-4, R=0.1), learn="R", window=500)
    >>> np.sqrt(tuner.filter(z).R[[999, 1999], 0, 0]).round()
    array([1., 3.])
    """

    method: str = "myers-tapley"
    window: int = 100
    forgetting: float = 0.99
    learn: Sequence[str] = ("Q", "R")
    Q_structure: Any = "diagonal"
    R_structure: Any = "diagonal"

    def _start(self) -> Any:
        estimator = super()._start()
        if isinstance(estimator, CombinedKalmanFilter | HInfinityFilter):
            raise ValueError(
                "CovarianceMatching needs one Kalman update a row, whose P is a covariance. Use "
                f"ExtendedKalmanFilter in place of {type(estimator).__name__}."
            )
        return estimator

    def _fit(self, rows: Rows) -> None:
        estimator = self._start()
        Access(estimator).fill_in(rows)
        self._learned_ = {"filter": estimator}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_end_" in state:  # 0.1.0 did not watch for a lag
            ends = self._end_.state
            ends.setdefault("lag", np.zeros((len(ends["mean"]), self._shape_.n_channels or 0, 4)))

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> MatchingPlan:
        check_choice("method", self.method, _METHODS)
        fades = self.method == "sage-husa"
        unused = "window" if fades else "forgetting"
        if getattr(self, unused) != getattr(CovarianceMatching, unused):
            instead = "forgetting" if fades else "window"
            raise ValueError(f"method={self.method!r} takes {instead}, not {unused}.")
        inner = Access(self._start()).plan(shape)
        if inner.lowered.errors.count:
            raise ValueError(
                "CovarianceMatching cannot tell noise from sensor errors that are still being "
                "estimated. Use MaximumLikelihood, or give each error a value and std=0."
            )
        learn = read_learn(self, (), ("Q", "R"))[0]
        if inner.lowered.n_v or (inner.lowered.n_w and "Q" in learn):
            raise ValueError(
                "CovarianceMatching needs noise that is added to f and h, but this model takes w "
                'or v as an argument. Use MaximumLikelihood; or, if only f takes w, learn="R".'
            )
        structures = {role: self._structure(role, inner) for role in "QR" if role in learn}
        structures = {role: each for role, each in structures.items() if each.size}
        if not structures:
            raise ValueError(
                "There is nothing to learn: every entry is held, or given as zero. Give the "
                "filter positive variances to start from."
            )
        if "Q" in structures and inner.lowered.noise is not None:
            _check_noise(inner, structures["Q"])
        options = MatchingOptions(
            residual_form=self.method == "mohamed-schwarz",
            window=0 if fades else check_count("window", self.window),
            forgetting=check_number("forgetting", self.forgetting, 0, 1, "(]"),
            structures=structures,
        )
        return MatchingPlan(inner, options)

    def _structure(self, role: str, inner: GaussianPlan) -> Structure:
        value = getattr(inner, role)
        given = None if getattr(inner.estimator, role) is None else value
        guess = value if np.ndim(value) == 2 else np.eye(1)
        structure = Structure(role, getattr(self, f"{role}_structure"), given, guess)
        if (
            structure.size
            and not (structure.thetas(structure.start) > 0)[structure.is_variance].all()
        ):
            raise ValueError(
                f"{role}_structure frees a variance that is zero in {role}. Give it a positive "
                "value to start from."
            )
        return structure

    def _describe_fit(self, problem: Problem, result: Pass) -> None:
        inner = problem.plan.inner
        found = {"Q": inner.Q, "R": inner.R}
        for role, structure in problem.plan.options.structures.items():
            found[role] = structure.from_thetas(self._end_.state[f"{role}.theta"].mean(axis=0))
        Q = as_shown(inner.lowered.Q_form.convert(found["Q"]))
        self._keep_best(problem.rows, Q=Q, R=as_shown(found["R"]))
        fixed = Problem(inner, problem.rows)
        if loss := loss_against(lambda: fixed, problem, _ADRIFT, self._n_jobs()):
            warn(
                f'CovarianceMatching {loss}. Try learn="R" or learn="Q" alone, a longer memory, '
                "another method, or MaximumLikelihood.",
                ConvergenceWarning,
            )


def _check_noise(plan: GaussianPlan, structure: Structure) -> None:
    """Refuse a noise function that the least squares of the samples cannot invert."""
    lowered = plan.lowered
    function: Any = lowered.noise
    if not structure.is_variance.all() and lowered.Q_form.kind != "matrix":
        raise ValueError(
            "The model's noise takes Q as a vector, so Q_structure cannot free covariances."
        )
    wiring = Wiring(lowered, np.ones(lowered.n_now))
    wiring.now[DT] = lowered.step
    values = lowered.spec.params.values
    wiring.params[: len(values)] = values
    x = np.linspace(0.5, 1.0, lowered.n_states)[None]

    def noise(variances: Any) -> Any:
        wiring.noise.Q[...] = np.diag(variances)
        return np.nan_to_num(Port(function, wiring).evaluate(x))

    a = 1.0 + np.arange(lowered.Q_size)
    low, high = noise(a), noise(3 * a[::-1])
    # A fixed part is allowed for only where the slopes are found by differences.
    middle = noise(a + 3 * a[::-1]) if structure.scaled else 2 * noise((a + 3 * a[::-1]) / 2)
    if np.abs(middle - low - high).max() > 1e-9 * np.abs(middle).max():
        raise ValueError(
            "CovarianceMatching needs the model's noise to be linear in Q. Let Q hold variances, "
            'use learn="R", or use MaximumLikelihood.'
        )
