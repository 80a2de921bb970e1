"""The arguments and attributes of the tuners that learn a constant Q, R and parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from estimkit._data.checks import check_count, check_number
from estimkit._data.types import Array
from estimkit._runtime.wiring import Settings
from estimkit.tuners._base import BaseTuner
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

    def _check_limits(self) -> None:
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, 0)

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
