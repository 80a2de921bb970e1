"""Choosing and tuning a model for one column."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.calendar import DAY, Unit, read_step
from estimkit._data.types import Array
from estimkit.filters import KalmanFilter
from estimkit.models import ARMA, Seasonal, Sum, Trend
from estimkit.tuners import AutoTune, MaximumLikelihood

_YEAR = 365.2425 * DAY
_MOST_ROWS = 12_000  # that are tuned on
_MOST_STATES = 4e7  # rows times states squared, which sets the time and memory of a smoothing
_MOST_WITH_SWINGS = 8  # states; the search for swings needs many starts, each slow with more
_WILD = 12.0  # a squared innovation; no row counts against a model for more


class Stretches(NamedTuple):
    """Series, or parts of them."""

    z: list[Array]
    t: list[Array]


class Recipe(NamedTuple):
    slope: bool
    seasons: tuple[tuple[float, int], ...] = ()  # each one's period and harmonics
    memory: bool = False

    def __str__(self) -> str:
        words = ["a trend" if self.slope else "a level"]
        words += [f"a season of {period:.5g} steps" for period, _ in self.seasons]
        return " + ".join(words + ["short swings"] * self.memory)

    def model(self) -> Any:
        parts = [Trend(self.slope), *(Seasonal(*each) for each in self.seasons)]
        return Sum(parts + [ARMA(1)] * self.memory, params={})

    def prior(self, data: Stretches) -> list[Any]:
        """No season is far larger than the data's range. A wider start needs slower arithmetic."""
        reach = np.ptp(np.nanquantile(np.concatenate(data.z), [0.01, 0.99]))
        count = sum(2 * count - (2 * count == period) for period, count in self.seasons)
        seasons = [float(reach) ** 2 or None] * count
        return [None] * (1 + self.slope) + seasons + ["stationary"] * self.memory

    @property
    def n_states(self) -> int:
        return 1 + self.slope + self.memory + sum(2 * count for _, count in self.seasons)


class Fit(NamedTuple):
    recipe: Recipe
    tuned: Any
    scores: list[Array]  # each reading's log-likelihood, by series
    notes: list[str]


def sample_of(z: Sequence[Array], t: Sequence[Array]) -> Stretches:
    """All the rows, or if there are many, a few long stretches spread over them."""
    pairs = [(a, b) for a, b in zip(z, t, strict=True) if not np.isnan(a).all()]
    if sum(len(a) for a, _ in pairs) > _MOST_ROWS:
        size = _MOST_ROWS // 3
        pairs = [(a[seen], b[seen]) for a, b in pairs for seen in [~np.isnan(a[:, 0])]]
        pairs = [
            (a[i : i + size], b[i : i + size]) for a, b in pairs for i in range(0, len(a), size)
        ]
        count = max(round(_MOST_ROWS / np.mean([len(a) for a, _ in pairs])), 1)
        pairs = [
            pairs[i] for i in np.unique(((np.arange(count) + 0.5) * len(pairs) / count).astype(int))
        ]
    return Stretches(*map(list, zip(*pairs, strict=True)))


def read_period(text: str, unit: Unit | None) -> float:
    try:
        period = float(text)
    except ValueError:
        if unit is None:
            raise ValueError(f"--period {text} needs dates. Give a number of steps.") from None
        length, own = read_step("--period", text)
        period = round(length * own.seconds / unit.seconds, 9)
    if period and not 2 <= period < np.inf:
        raise ValueError(f"--period must be at least 2 steps, but {text} is {period:g}.")
    return period


def _calendar_periods(unit: Unit | None) -> list[float]:
    if unit is None:
        return []
    if unit.offset is not None:
        return [5.0, 260.89] if unit.name == "B" else [float(round(_YEAR / unit.seconds))]
    return [round(length / unit.seconds, 3) for length in (DAY, 7 * DAY, _YEAR)]


def _strongest_period(data: Stretches) -> float | None:
    """Where the longest stretch's spectrum stands furthest above its surroundings."""
    from scipy import ndimage, signal

    z, t = max(zip(*data, strict=True), key=lambda pair: len(pair[0]))
    seen = ~np.isnan(z[:, 0])
    if not 24 <= t[-1] - t[0] <= 5 * seen.sum():
        return None
    changes = np.diff(np.interp(np.arange(t[0], t[-1]), t[seen], z[seen, 0]))
    changes = changes.clip(*np.quantile(changes, [0.005, 0.995]))
    rates, power = signal.periodogram(changes, window="hann", nfft=16 * len(changes))
    around = np.repeat(ndimage.median_filter(power[::16], 25, mode="mirror"), 16)[: len(power)]
    peaks = signal.find_peaks(power)[0]
    peaks = peaks[(power[peaks] > 20 * around[peaks]) & (rates[peaks] * len(changes) > 2.5)]
    if not len(peaks):
        return None
    # Differencing has raised each frequency's power by 4 sin²(π f).
    period = 1 / rates[peaks[(power[peaks] / np.sin(np.pi * rates[peaks]) ** 2).argmax()]]
    whole = abs(round(period) - period) * len(changes) / period**2 < 0.15
    return float(round(period) if whole else round(period, 3))


def _fit(
    recipe: Recipe, data: Stretches, gate: dict[str, Any], tuner: Any = MaximumLikelihood
) -> Fit:
    kf = KalmanFilter(recipe.model(), P0=recipe.prior(data), **gate)
    # Data with no noise at all, such as a counter, would leave nothing to divide by.
    changes = np.abs(np.concatenate([np.diff(z[~np.isnan(z)]) for z in data.z]))
    floor = (1e-5 * np.median(changes[changes > 0])) ** 2 if changes.any() else 1e-30
    bounds = {"R": (floor, None), **({"ar": (-0.99, 0.99)} if recipe.memory else {})}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tuned = tuner(kf, bounds=bounds, tol=1e-4, max_iter=60).fit(data.z, t=data.t)
        filtered = tuned.filter(data.z, t=data.t)
    scores = []
    for error, cov in zip(filtered.innovation, filtered.innovation_cov, strict=True):
        seen = ~np.isnan(error[:, 0])
        variance = np.maximum(cov[seen, 0, 0], 1e-300)
        with np.errstate(over="ignore"):
            scores.append(
                -0.5 * (np.log(variance) + np.minimum(error[seen, 0] ** 2 / variance, _WILD))
            )
    return Fit(recipe, tuned, scores, list(dict.fromkeys(str(each.message) for each in caught)))


def _better(new: Fit, old: Fit, data: Stretches) -> bool:
    """By BIC, on the readings that come after both have found their states."""
    if new.recipe.memory and new.tuned.R_[0, 0] < 0.1 * old.tuned.R_[0, 0]:
        return False  # the swings are the noise under another name, and nothing would be smoothed
    longest = max((period for fit in (new, old) for period, _ in fit.recipe.seasons), default=0)
    parts = []
    for a, b, z, t in zip(new.scores, old.scores, *data, strict=True):
        first_season = min(np.sum(t[~np.isnan(z[:, 0])] - t[0] < longest), len(a) // 2)
        parts.append((a - b)[max(new.recipe.n_states, old.recipe.n_states, first_season) :])
    gains = np.concatenate(parts)
    sizes = [
        r.slope + len(r.seasons) + 2 * r.memory + r.n_states / 4 for r in (new.recipe, old.recipe)
    ]
    return len(gains) > 0 and gains.sum() > 0.5 * np.log(len(gains)) * (sizes[0] - sizes[1])


def choose(
    data: Stretches, n_rows: int, unit: Unit | None, options: Any, report: Callable[[], Any]
) -> Fit:
    """Start from a level, and keep each further part that predicts the readings better."""
    # Of logs that have no outliers, one in a hundred loses a reading.
    gate = {} if options.keep_outliers else {"outliers": "gate", "outlier_level": 1 - 0.01 / n_rows}
    span, count = max(t[-1] - t[0] for t in data.t), max(np.sum(~np.isnan(z)) for z in data.z)
    room = min(np.sqrt(_MOST_STATES / n_rows), count / 2)

    def with_season(recipe: Recipe, period: float, most: int) -> Recipe:
        harmonics = max(min(int(period / 2), most, int((room - recipe.n_states) / 2)), 1)
        return recipe._replace(seasons=(*recipe.seasons, (period, harmonics)))

    best: Fit

    def attempt(recipe: Recipe) -> None:
        nonlocal best
        if recipe not in tried and recipe.n_states <= max(room, 5) < 2 * count:
            tried.add(recipe)
            try:
                fit = _fit(recipe, data, gate)
            except (ValueError, ArithmeticError):
                return
            best = fit if _better(fit, best, data) else best
            report()

    first = Recipe(options.model == "trend")
    given = None if options.period is None else read_period(options.period, unit)
    first = with_season(first, given, 6) if given else first
    best, tried = _fit(first, data, gate), {first}
    if options.model is None:
        attempt(first._replace(slope=True))
    if given is None:
        periods = [period for period in _calendar_periods(unit) if 2 <= period <= span / 2]
        found = _strongest_period(data)
        if found and not any(
            abs(p / found - round(p / found)) < 0.02 * p / found < 0.13 for p in periods
        ):
            periods.append(found)
        for period in periods:
            before = best.recipe
            # A longer season's harmonics stop short of a shorter one's, which they would repeat.
            most = min([6, *(int(period / p - 0.5) for p, _ in before.seasons if p < period)])
            attempt(with_season(before, period, min(most, 2)))
            if best.recipe != before or period <= 12:
                attempt(with_season(before, period, most))
    if options.model is None:
        attempt(best.recipe._replace(slope=not best.recipe.slope))
        if best.recipe.n_states <= _MOST_WITH_SWINGS:
            attempt(best.recipe._replace(memory=True))
    # The likelihood compares the models. AutoTune then allows for noise that lasts.
    return _fit(best.recipe, data, gate, AutoTune)
