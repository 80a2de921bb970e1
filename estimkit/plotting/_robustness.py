"""The curves of J1 and J2 against the size of Q."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from estimkit._data.types import Array
from estimkit.plotting._axes import panels


@dataclass(eq=False, repr=False)
class RobustnessDisplay:
    """The sensitivity J1 and the robustness J2 against n_q, with the chosen Q and useful range.

    Make one with `from_estimator`.

    Parameters
    ----------
    n_q, J1, J2 : arrays of shape (n_points,)
    chosen : float, optional
        The n_q to mark.
    useful_range : (float, float), optional
        The range of n_q to shade.

    Attributes
    ----------
    figure_, ax_
    lines_ : the lines of J1 and J2

    Examples
    --------
    >>> import estimkit as ek
    >>> search = ek.QCompSearch().fit(ek.datasets.load_nile().measurements)
    >>> display = ek.plotting.RobustnessDisplay.from_estimator(search)
    >>> [line.get_label() for line in display.lines_]
    ['J1, sensitivity', 'J2, robustness']
    """

    n_q: Array
    J1: Array
    J2: Array
    _: KW_ONLY
    chosen: float | None = None
    useful_range: tuple[float, float] | None = None

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on `ax`, or on a new figure. Other arguments go to Matplotlib's `plot`."""
        self.ax_ = ax = panels(ax, 1)[0]
        self.figure_ = ax.figure
        self.lines_ = [
            ax.plot(self.n_q, values, **{"label": label, **line_kwargs})[0]
            for label, values in (("J1, sensitivity", self.J1), ("J2, robustness", self.J2))
        ]
        if self.useful_range is not None:
            ax.axvspan(*self.useful_range, color="0.93", zorder=0, label="useful range")
        if self.chosen is not None:
            ax.axvline(self.chosen, color="k", linestyle=":", label=f"$n_q$ = {self.chosen:.2f}")
        ax.set(xlabel=r"$n_q = \log_{10}\,\mathrm{tr}(H Q H^T)$", ylabel="metric")
        ax.legend(loc="center left")
        return self

    @classmethod
    def from_estimator(cls, search: Any, **plot_kwargs: Any) -> Self:
        """Draw a fitted `QCompSearch`. The other arguments are those of `plot`."""
        check_is_fitted(search)
        if not hasattr(search, "curve_"):
            raise ValueError(f"search must be a QCompSearch, not {type(search).__name__}.")
        n_q, J1, J2 = (search.curve_[name] for name in ("n_q", "J1", "J2"))
        display = cls(n_q, J1, J2, chosen=search.n_q_, useful_range=search.n_q_range_)
        return display.plot(**plot_kwargs)
