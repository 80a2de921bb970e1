"""The arguments and attributes of the tuners that learn a constant Q, R and parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from estimkit._data.checks import check_count, check_number
from estimkit._data.covariance import dense
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.wiring import Settings
from estimkit.filters._base.access import Access
from estimkit.tuners._base import BaseTuner
from estimkit.tuners._fleet.logs import Fleet
from estimkit.tuners._inference.summary import summarize
from estimkit.tuners._learning.bank import BankTask
from estimkit.tuners._learning.comparison import ruling_rows
from estimkit.tuners._learning.screening import constant_channels, name_channels, name_rows, warn
from estimkit.tuners._learning.task import Task

_FACTS = {"Log-likelihood": "log_likelihood_", "AIC": "aic_", "BIC": "bic_", "Score": "best_score_"}


@dataclass(eq=False, repr=False)
class Learner(BaseTuner):
    _: KW_ONLY
    learn: Sequence[str] = ("Q", "R", "params")
    Q_structure: Any = "diagonal"
    R_structure: Any = "diagonal"
    max_iter: int = 200
    tol: float = 1e-8
    n_jobs: int | None = None
    verbose: bool = False

    if TYPE_CHECKING:
        n_iter_: int

    def _check_limits(self) -> None:
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, 0)

    def _conclude(
        self, task: Task, settings: Settings, converged: bool, advice: str, fault: str = ""
    ) -> None:
        """Set `converged_`. `advice` is for a search that stops short; a `fault` overrules it."""
        if fault := _degeneracy(task, settings) or fault:
            self._report_convergence(False, fault)
        elif self.n_iter_ >= self.max_iter:
            self._report_convergence(converged, f"Raise max_iter, or {advice}")
        else:
            self._report_convergence(
                converged, f"It could get no further after iteration {self.n_iter_}: {advice}"
            )

    def _compare_with_start(self, estimator: Any, rows: Rows) -> None:
        super()._compare_with_start(estimator, rows)
        if isinstance(rows, Fleet):
            return
        if {"Q", "R"} & self.best_params_.keys() and getattr(estimator, "outliers", "") is None:
            wild = ruling_rows(Access(self.best_estimator_).problem_of(rows))
            if wild.any():
                warn(
                    f"The noise that was learned comes mostly from {name_rows(rows, wild)}. If "
                    'those are bad readings, blank them or give the filter outliers="gate".'
                )

    def _report_loss(self, loss: str) -> None:
        name = type(self).__name__
        if getattr(self, "bounds", None) or getattr(self, "priors", None):
            warn(f"{name}'s result {loss}. Check that the bounds and priors allow that filter.")
            return
        self.converged_ = False
        warn(
            f"{name}'s result {loss}. Keep that filter, check that Q_structure and R_structure "
            "allow it, or try another tuner.",
            ConvergenceWarning,
        )

    def summary(self) -> str:
        """What was learned, as a table, with notes on what the data leave open.

        Where the tuner gives standard errors, the robust ones are shown too if they differ.
        """
        self._working_filter()
        if "_table_" not in vars(self):
            raise ValueError("This tuner was saved before it kept a summary. Fit it again.")
        facts = {
            "Filter": type(self.best_estimator_).__name__,
            "Measurements": self._table_["n_observed"],
            "Converged": "yes" if self.converged_ else "NO",
            "Iterations": self.n_iter_,
        }
        for name, attribute in _FACTS.items():
            if hasattr(self, attribute):
                facts[name] = f"{getattr(self, attribute):.6g}"
        if getattr(self, "horizon", 1) != 1:
            facts["Horizon"] = getattr(self, "horizon")  # noqa: B009
        notes = [*self._table_.get("notes", ()), *map(repr, getattr(self, "errors_", ()))]
        return summarize(type(self).__name__, facts, self._table_ | {"notes": notes})

    def _progress(self) -> "Progress":
        return Progress(type(self).__name__, self.max_iter if self.verbose else 0)

    def _tabulate(self, task: Task, settings: Settings) -> None:
        self._table_: dict[str, Any] = {
            "names": task.unknowns.labels(),
            "values": task.unknowns.vector(settings),
            "n_observed": task.n_observed,
        }

    def _describe_params(self, task: Task, settings: Settings, covariance: Array | None) -> None:
        unknowns = task.unknowns
        self.params_ = task.params_of(settings)
        self._tabulate(task, settings)
        if covariance is not None:
            std = np.sqrt(covariance.diagonal())
            self.params_std_ = unknowns.learned_params(std)
            self.params_cov_ = covariance
            known = np.where(np.isfinite(std) & (std > 0), std, np.inf)
            self.params_corr_ = np.where(np.eye(len(std)), 0.0, covariance) / np.outer(
                known, known
            ) + np.eye(len(std))


def _degeneracy(task: Task, settings: Settings) -> str:
    """A channel that never changes is the likelier the less noise it is given, without end."""
    rows = task.problem.rows
    flat = constant_channels(rows)
    if isinstance(task, BankTask):
        task, settings = task.members[0], settings[0]  # type: ignore[index]
    if not flat.any() or "R" not in task.unknowns.structures or settings.R.ndim != 2:
        return ""
    flat &= dense(settings.R).diagonal() < 1e-3 * dense(task.guess.R).diagonal()
    if not flat.any():
        return ""
    return (
        f"X is constant in {name_channels(rows, flat)}, so no noise can be learned there, and R "
        "falls toward 0. Leave that out, or give R and hold it with R_structure or learn"
    )


class Progress:
    """A bar on standard error, or with a total of 0 nothing at all."""

    def __init__(self, name: str, total: int) -> None:
        self._bar = tqdm(desc=name, total=total) if total else None

    def __enter__(self) -> "Progress":
        return self

    def __call__(self, value: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{value:.8g}", refresh=False)
            self._bar.update()

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()
