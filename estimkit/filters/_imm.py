"""The interacting multiple-model filter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estimkit._data.checks import as_finite, check_number, listing
from estimkit._data.types import Array
from estimkit._runtime.banks import BankOptions
from estimkit._runtime.engine import Plan
from estimkit.filters._base.bank import BaseBank
from estimkit.filters._base.gaussian import GaussianFilter


@dataclass(eq=False, repr=False)
class IMM(BaseBank):
    """The interacting multiple-model filter of Blom and Bar-Shalom, for a system with modes.

    Before each step every member restarts from a mixture of them all, so a member whose mode
    has just begun starts from a good state. States are matched by name. For a state that
    another member lacks, a member mixes in its own estimate; in the result such a state is
    averaged over the members that have it.

    `filter` and `smooth` give the modes' `probabilities`, of shape (n_steps, n_filters). Like the
    filter, the smoother keeps one Gaussian for each mode. `MaximumLikelihood` and `ScoreSearch`
    learn the members' noise and the `transition`.

    `measurements`, `inputs`, `time`, `series`, `start` and `n_jobs` are as for `KalmanFilter`. Each
    may be given to the members instead.

    Parameters
    ----------
    estimators : list of Gaussian filters
        One for each mode, linear or not, on the same measurements and with the same `dt`. Their
        arguments are ``estimators__0__Q`` and so on.
    transition : array of shape (n_filters, n_filters) or float
        ``transition[i, j]`` is the chance of going from mode i to mode j, so each row sums to
        one. A number is the chance of staying, with the rest shared equally. Like `Q`, it is for
        one step of the models' `dt`, or one unit of time if there are time stamps and no `dt`.
        Longer steps take its powers, with straight lines between them.
    prior : array of shape (n_filters,), optional
        The probabilities one step before the first row, up to a factor. The default is equal.

    Attributes
    ----------
    probabilities_, estimators_, backend_, state_names_, n_features_in_, feature_names_in_
        As for `MMAE`.

    See Also
    --------
    MMAE : For a mode that does not change.

    References
    ----------
    Bar-Shalom, Li and Kirubarajan, *Estimation with Applications to Tracking and Navigation*, 2001.

    Lopez and Danès, "Low-complexity IMM smoothing for jump Markov nonlinear systems", 2017.

    Examples
    --------
    >>> import estimkit as ek
    >>> cruise = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=1e-4, R=0.01)
    >>> boost = ek.KalmanFilter(ek.models.ConstantAcceleration(1), Q=1.0, R=0.01)
    >>> result = ek.IMM([cruise, boost], 0.95).filter([0, 1, 2, 3, 4, 5, 7, 11, 17])
    >>> result.state_names
    ('x', 'vx', 'ax')
    >>> result.probabilities[-5:].argmax(axis=1)
    array([0, 0, 1, 1, 1])
    """

    transition: ArrayLike

    def _options(self, members: Sequence[Plan]) -> BankOptions:
        for i, (given, member) in enumerate(zip(self.estimators, members, strict=True)):
            if not isinstance(given, GaussianFilter):
                raise ValueError(
                    f"IMM mixes means and covariances, so estimators[{i}] must be a Gaussian "
                    f"filter, not {type(given).__name__}. MMAE takes any filter."
                )
            others = {n for j, each in enumerate(members) if j != i for n in each.state_names}
            if others and others.isdisjoint(member.state_names):
                raise ValueError(
                    f"IMM matches states by name, but estimators[{i}] shares none of its own "
                    f"({listing(member.state_names)}) with the others. Name them with states=."
                )
        return BankOptions(self._prior(), transition=self._transition(len(members)))

    def _transition(self, count: int) -> Array:
        matrix = as_finite("transition", self.transition)
        if matrix.ndim == 0:
            stay = check_number("transition", float(matrix), 0, 1)
            matrix = np.where(np.eye(count, dtype=bool), stay, (1 - stay) / max(count - 1, 1))
        if matrix.shape != (count, count):
            raise ValueError(
                f"transition has shape {matrix.shape}, but there are {count} filters. Give a "
                f"matrix of shape ({count}, {count}), or the chance of staying in a mode."
            )
        totals = matrix.sum(axis=1, keepdims=True)
        if matrix.min() < 0 or np.abs(totals - 1).max() > 1e-6:
            raise ValueError(
                "Each row of transition must be probabilities that sum to 1: transition[i, j] is "
                f"the chance of going from mode i to mode j. The sums are {totals.ravel()}."
            )
        return matrix / totals
