"""Multiple-model adaptive estimation."""

from collections.abc import Sequence
from dataclasses import dataclass

from estimkit._data.checks import check_choice, check_number
from estimkit._runtime.banks import BankOptions
from estimkit._runtime.engine import Plan
from estimkit.filters._base.bank import BaseBank


@dataclass(eq=False, repr=False, kw_only=True)
class MMAE(BaseBank):
    """A bank of filters that run side by side, each weighed by how well it has predicted.

    One member is taken to be right for the whole series. If the right one changes, give a
    `floor`, or use `IMM`. The bank's states are all of its members', matched by name; a state
    that only some members have is averaged over those.

    `filter` and `smooth` give `probabilities`, of shape (n_steps, n_filters). Those from
    `smooth` take in the later rows too.

    `measurements`, `inputs`, `time`, `series`, `start` and `n_jobs` are as for `KalmanFilter`. Each
    may be given to the members instead.

    Parameters
    ----------
    estimators : list of filters
        Of any kind, on the same measurements and with the same `dt`. Their arguments are
        ``estimators__0__Q`` and so on.
    floor : float in [0, 1 / n_filters), default=0.0
        No probability falls below this, so that a member can come back quickly.
    output : {"weighted", "most_probable"}, default="weighted"
        The mean and covariance of the mixture, or those of the most probable member.
    prior : array of shape (n_filters,), optional
        The probabilities before the first row, up to a factor. The default is equal ones.

    Attributes
    ----------
    probabilities_ : array of shape (n_filters,) or (n_series, n_filters)
        After the last row given to `fit`.
    estimators_ : list of filters
        Clones of the members, each fitted on its own.
    backend_, state_names_, n_features_in_, feature_names_in_
        As for `KalmanFilter`.

    See Also
    --------
    IMM : For modes that switch.

    References
    ----------
    Magill, "Optimal adaptive estimation of sampled stochastic processes", 1965.

    Examples
    --------
    >>> import estimkit as ek
    >>> bank = ek.MMAE([ek.KalmanFilter(Q=q, R=1.0, x0=[0.0], P0=1.0) for q in (0.01, 100.0)])
    >>> bank.filter([0.1, -0.2, 15.0]).probabilities.round(2)
    array([[0.88, 0.12],
           [0.98, 0.02],
           [0.  , 1.  ]])
    """

    floor: float = 0.0
    output: str = "weighted"

    def _options(self, members: Sequence[Plan]) -> BankOptions:
        check_choice("output", self.output, ("weighted", "most_probable"))
        return BankOptions(
            self._prior(),
            floor=check_number("floor", self.floor, 0, 1 / len(members), "[)"),
            most_probable=self.output == "most_probable",
        )
