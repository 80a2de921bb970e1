"""What `filter`, `smooth` and `sample` give back."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from estimkit._data.checks import check_count, check_number
from estimkit._data.limits import require_room
from estimkit._data.rows import Rows
from estimkit._data.seeds import as_generator
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._runtime.derived.posterior import Posterior

# Each public name, and the engine output behind it.
_FILTERED = {
    "mean": "mean",
    "cov": "cov",
    "predicted_mean": "predicted_mean",
    "predicted_cov": "predicted_cov",
    "innovation": "innovation",
    "innovation_cov": "measurement_cov",
    "gain": "gain_transposed",
    "outlier": "outlier",
    "probabilities": "probabilities",
    "effective_sample_size": "effective_sample_size",
    "particles": "particles",
    "weights": "weights",
    "members": "members",
    "information": "information",
    "q": "q",
    "Q": "adapted_Q",
    "R": "adapted_R",
}
_SMOOTHED = {
    **_FILTERED,
    "mean": "smoothed_mean",
    "cov": "smoothed_cov",
    "lag_one_cov": "lag_one_cov",
    "particles": "smoothed_particles",
    "weights": "smoothed_weights",
    "members": "smoothed_members",
}


class Estimates:
    """A filter's or a smoother's results. Those not yet read may be computed on first use.

    For several series, each attribute is a list or has a leading axis, as X was or had.

    Attributes
    ----------
    mean, std : array of shape (n_steps, n_states)
        A quaternion has four columns in a mean. In `std` and in covariances it has three, in the
        places of its vector part: a turn about the body's axes, in radians.
    cov : array of shape (n_steps, n_states, n_states)
        Read-only where a linear model gives many series the same covariances.
    predicted_mean, predicted_cov
        The state before each row's update.
    innovation : array of shape (n_steps, n_channels)
        The measurement less its prediction; NaN where the measurement is missing.
    innovation_cov : array of shape (n_steps, n_channels, n_channels)
    gain : array of shape (n_steps, n_states, n_channels)
        Zero in the column of a missing measurement.
    signal, signal_std : array of shape (n_steps, n_channels)
        What the sensors would read without their noise: `h` at `mean`, and its error. Banks of
        filters have none.
    log_likelihood : float
        The total over all rows and series.
    outlier : bool array of shape (n_steps,)
        The rows that outlier handling dropped or down-weighted.
    lag_one_cov : array of shape (n_steps, n_states, n_states)
        From `smooth`: the covariance of the state at each row with the state before it.
    probabilities : array of shape (n_steps, n_filters)
        From `IMM` and `MMAE`.
    effective_sample_size : array of shape (n_steps,)
        From `ParticleFilter`.
    particles, weights : arrays of shape (n_steps, n_particles, n_states) and (n_steps, n_particles)
        From `ParticleFilter`.
    members : array of shape (n_steps, n_members, n_states)
        From `EnsembleKalmanFilter`.
    information : array of shape (n_steps, n_states, n_states)
        From `InformationFilter`: the inverse of the filtered covariance.
    q : array of shape (n_steps, n_filters)
        From `OAE`.
    Q, R : arrays with one matrix a row
        From `CovarianceMatching`: the estimates after each row.
    state_names : tuple of str
    """

    _posterior: Posterior | None = None  # it is not pickled
    _turns: Any = ()  # the entries of each quaternion
    _measured_turns: Any = ()

    def __init__(
        self,
        rows: Rows,
        state_names: tuple[str, ...],
        log_likelihood: float,
        smoothed: bool,
        available: Collection[str],
        arrays: dict[str, Array],
        compute: Callable[[list[str]], dict[str, Array]] | None,
        bulky: Collection[str] = (),
    ) -> None:
        self.state_names = state_names
        self.log_likelihood = log_likelihood
        self._rows = rows
        self._sources = _SMOOTHED if smoothed else _FILTERED
        self._available = available
        self._arrays = arrays
        self._compute = compute
        self._bulky = bulky  # outputs that are computed only if they are read

    def _flat(self, output: str) -> Array:
        if output not in self._arrays:
            if self._compute is None:
                raise AttributeError(
                    f"{output!r} was not read before these estimates were pickled."
                )
            self._arrays[output] = self._compute([output])[output]
        return self._arrays[output]

    def _std(self) -> Array:
        variance = self._sources["cov"].replace("cov", "variance")
        if variance in self._available:
            return np.sqrt(self._flat(variance))
        return np.sqrt(self._flat(self._sources["cov"]).diagonal(axis1=1, axis2=2))

    def _space(self) -> Space:
        return Space(len(self.state_names), turns=self._turns)

    def _entry_std(self) -> Array:
        """With a column for each column of the mean, even of a quaternion."""
        if not len(self._turns):
            return self._std()
        return self._space().entry_std(self._flat(self._sources["mean"]), self._std())

    def _signal(self) -> tuple[Array, Array] | None:
        arrays = self._arrays
        if "signal" not in arrays and self._posterior and (found := self._posterior.signal()):
            arrays["signal"], arrays["signal_std"] = found
        return (arrays["signal"], arrays["signal_std"]) if "signal" in arrays else None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        output = self._sources.get(name, "")
        if name == "std":
            values = self._std()
        elif name in ("signal", "signal_std"):
            if self._signal() is None:
                raise AttributeError(f"Estimates from a bank, or from a pickle, have no {name!r}.")
            values = self._arrays[name]
        elif output in self._available:
            values = self._flat(output)
        elif name == "outlier":
            values = np.zeros(self._rows.n_rows)
        else:
            raise AttributeError(f"These estimates have no {name!r}.")
        if name == "gain":
            values = values.swapaxes(1, 2)
        self.__dict__[name] = self._rows.restore(values != 0 if name == "outlier" else values)
        return self.__dict__[name]

    def __dir__(self) -> list[str]:
        names = [name for name, output in self._sources.items() if output in self._available]
        names += ["std", "outlier", "signal", "signal_std", "log_likelihood", "state_names"]
        return sorted({*names, "interval", "sample", "to_frame"})

    def _complete(self) -> "Estimates":
        """Compute all but the bulky outputs now, for when the model may not be there later."""
        wanted = {*self._sources.values(), "variance", "smoothed_variance"}
        missing = wanted.intersection(self._available).difference(self._arrays, self._bulky)
        if self._compute is not None and missing:
            self._arrays.update(self._compute(sorted(missing)))
        return self

    def __getstate__(self) -> dict[str, Any]:
        self._complete()
        cut = {"_available": set(self._available), "_compute": None, "_posterior": None}
        return {**self.__dict__, **cut}

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends, each like `mean`, that hold a state with this probability."""
        mean, reach = self._flat(self._sources["mean"]), half_width(level) * self._entry_std()
        return self._rows.restore(mean - reach), self._rows.restore(mean + reach)

    def sample(self, n_paths: int = 1, *, random_state: Any = None) -> Any:
        """Draw whole paths of the states, given all the data. It needs a Gaussian `smooth`.

        Use them for the error of anything that spans rows, such as a peak or a total.

        Returns
        -------
        array of shape (n_paths, n_steps, n_states)
            For several series, a list or an array with one of these for each.
        """
        count, rows, posterior = check_count("n_paths", n_paths), self._rows, self._posterior
        if posterior is None or posterior.lag is not None or "lag_one_cov" not in self._available:
            raise ValueError(
                "Paths are drawn from the result of a Gaussian filter's smooth, with no lag, and "
                "before it is pickled."
            )
        needed = 2 * count * rows.n_rows * len(self.state_names)
        require_room(needed, f"{count:,} paths", "Ask for fewer at a time")
        paths = rows.restore(posterior.paths(count, as_generator(random_state)))
        if isinstance(paths, list):
            return [each.swapaxes(0, 1) for each in paths]
        return paths.swapaxes(-3, -2)

    def to_frame(self) -> Any:
        """A pandas frame with each state's mean and its `_std`, on the index that X had.

        Several series in an array or a list get an outer index level, "series".
        """
        import pandas as pd

        rows = self._rows
        values = np.hstack([self._flat(self._sources["mean"]), self._std()])
        names = self.state_names
        columns = [*names, *(f"{names[i]}_std" for i in self._space().entries)]
        if rows.form in ("single", "column"):
            return pd.DataFrame(rows.restore(values), rows.indexes[0], columns)
        indexes = rows.indexes if rows.form == "list" else [None] * rows.n_series
        frames = [
            pd.DataFrame(values[rows.span(i)], index, columns) for i, index in enumerate(indexes)
        ]
        return pd.concat(frames, keys=range(rows.n_series), names=["series"])

    def __repr__(self) -> str:
        rows = self._rows
        series = "" if rows.form == "single" else f" in {rows.n_series} series"
        return (
            f"Estimates({rows.n_rows} steps{series}, {len(self.state_names)} states, "
            f"log_likelihood={self.log_likelihood:.6g})"
        )


def half_width(level: float) -> float:
    """Of the central interval that holds this share of a standard normal."""
    return float(special.ndtri(0.5 + check_number("level", level, 0, 1, "()") / 2))


class Sample(NamedTuple):
    """A simulated run: the true states, and their noisy measurements."""

    states: Any
    measurements: Any
