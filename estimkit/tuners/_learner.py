"""The arguments and attributes of the tuners that learn a constant Q, R and parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from estimkit._data.checks import check_count, check_number
from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._runtime.wiring import Settings
from estimkit.tuners._base import BaseTuner
from estimkit.tuners._learning.screening import constant_channels, name_channels, warn
from estimkit.tuners._learning.task import Task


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

    def _progress(self) -> "Progress":
        return Progress(type(self).__name__, self.max_iter if self.verbose else 0)

    def _describe_params(self, task: Task, settings: Settings, covariance: Array | None) -> None:
        unknowns = task.unknowns
        self.params_ = unknowns.learned_params(settings.params[unknowns.positions])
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
