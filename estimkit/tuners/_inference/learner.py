"""The base of the tuners that aim at the likelihood's top, and so can say how sure they are."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimkit._data.checks import check_number, listing
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.tuners._inference.assessment import Assessment
from estimkit.tuners._inference.profile import Profile, profile
from estimkit.tuners._inference.summary import describe_collapse
from estimkit.tuners._learner import Learner
from estimkit.tuners._learning.screening import warn
from estimkit.tuners._learning.task import Task
from estimkit.tuners._optimize.fisher_scoring import FisherScoring

_ASTRAY = 1e5  # times its start, for a parameter


@dataclass(eq=False, repr=False)
class LikelihoodLearner(Learner):
    _takes_fleets = True

    def _task(self, estimator: Any, rows: Rows) -> Task:
        raise NotImplementedError

    def _scoring(self, task: Task, problem: Any) -> FisherScoring:
        return FisherScoring(task, problem, task.unknowns)

    def _describe_errors(self, task: Task, vector: Array, found: Assessment) -> str:
        """After `_describe_params`. Gives the fault that the errors show, if there is one."""
        unknowns, table = task.unknowns, self._table_
        order, labels = unknowns.param_order, table["names"]
        std, robust = np.sqrt(found.covariance.diagonal()), np.sqrt(found.robust.diagonal())
        if found.collapsed.any():
            covariance = found.covariance[np.ix_(order, order)]
            self._describe_params(task, unknowns.settings(vector), covariance)
            warn(describe_collapse(labels, found.collapsed))
        astray = [
            f"{labels[j]} ran away to {vector[j]:.3g}"
            for j, start in zip(order, unknowns.vector(unknowns.start)[order], strict=True)
            if 0 < _ASTRAY * abs(start) < abs(vector[j]) < std[j]
        ]
        if found.by_start.any():
            warn(
                f"The data do not determine {listing(np.array(labels)[found.by_start].tolist())}: "
                "the width of the default start does. Give x0 and P0, with P0=0 if the start is "
                "known, or hold such a parameter by leaving it out of learn."
            )
        std[order] = np.sqrt(self.params_cov_.diagonal())
        self.params_robust_std_ = unknowns.learned_params(robust[order])
        self._table_ = table | {
            "std": std,
            "robust": robust,
            "is_variance": unknowns.is_variance,
            "lower": unknowns.lower,
            "upper": unknowns.upper,
            **{name: getattr(found, name) for name in ("held", "collapsed", "tangled")},
        }
        advice = ", where the data no longer feel it. Give bounds, or a better start"
        return " and ".join(astray) + advice if astray else ""

    def _remember(self, tuner: Any, task: Task, vector: Array, factors: Any = 1.0) -> None:
        """What `profile` needs to set the same task again, in a form that pickles."""
        again = type(tuner)(**tuner.get_params(deep=False))
        again.estimator, again.verbose = copy.deepcopy(task.given), False
        rows = replace(task.problem.rows.detached(), indexes=(None,))
        self._job_ = (
            again,
            rows,
            task.set_aside,
            vector,
            np.broadcast_to(factors, len(vector)).copy(),
        )

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The values of one unknown that the data allow, when all the others are learned again.

        Unlike a standard error, it can be lopsided, and it holds near a bound. It trusts the noise
        model, as `params_std_` does. The tuner keeps a copy of its data for this.

        Parameters
        ----------
        name : str
            A row of `summary`, such as "k", "gains[2]" or "R[0, 0]".
        level : float, default=0.95

        Returns
        -------
        Profile
            ``(low, high)``, with the curve as its `values` and `log_likelihood`.
        """
        self._working_filter()
        if not 0 < check_number("level", level, 0, 1) < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        if "_job_" not in vars(self):
            raise ValueError("This tuner was loaded without its data. Fit it again.")
        tuner, rows, set_aside, vector, factors = self._job_
        labels = self._table_["names"]
        found = [j for j, label in enumerate(labels) if label.split("[")[0] == name]
        found = [labels.index(name)] if name in labels else found
        if len(found) != 1:
            raise ValueError(f"name must be one of {listing(labels[:30])}, not {name!r}.")
        task = tuner._task(tuner.estimator, rows)
        scoring = tuner._scoring(task, task.without(set_aside))
        return profile(scoring, vector, found[0], level, factors[found[0]])
