"""From failed checks to plain sentences, each with the size of its fault and code that mends it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit.metrics._diagnose.checks import Check
from estimkit.metrics._diagnose.innovations import FEWEST, LAGS, Channel
from estimkit.metrics._diagnose.stepping import Stepping
from estimkit.metrics._diagnose.text import spoken

FAR_OFF = 2.0  # the factor on the variances from which error bars are called wrong
_MINOR = 0.02  # of the largest cost
_FAR_BETTER = 0.8  # of the squared innovations
_CLEAR = 3.0  # a t statistic
_BY_MEMORY = {
    1: "Either Q is too small beside R, or the sensors' errors last.",
    0: "They hold a pattern that the model leaves out, such as an oscillation or errors that last.",
    -1: "The filter follows the noise: Q is too large beside R.",
}


class Advice(NamedTuple):
    """`cost` is about the log-likelihood that the fault loses at each reading; 0 for a remark."""

    cost: float
    text: str
    code: str = ""


class Remedies(NamedTuple):
    """Lines of code in which `kf` is the filter, and the data have the names of the arguments.

    Attributes
    ----------
    tunable : whether the filter is one that the learning tuners take.
    tuned_by : the class of the tuner that made it, if one did.
    data : the arguments after X and y.
    ties : an R_structure that keeps equal variances equal, if there are any.
    """

    tunable: bool
    tuned_by: str
    data: str
    ties: list[int] | None

    def fit(self, tuner: str, *options: str, truth: bool = False) -> str:
        if self.ties and not any(option.startswith(("R_", "learn")) for option in options):
            options = (*options, f"R_structure={self.ties}")
        call = f"ek.{tuner}({', '.join(['kf', *options])}).fit(X{', y' * truth}{self.data})"
        return f"kf = {call}.best_estimator_" if self.tunable else ""

    def change(self, **arguments: Any) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        return f"kf.set_params({listed})".replace("'", '"') if self.tunable else ""

    @property
    def auto(self) -> str:
        return "" if self.tuned_by == "AutoTune" else self.fit("AutoTune")


def ranked(advice: Iterable[Advice]) -> tuple[str, ...]:
    """The costliest first, without faults that are minor beside it. No code is given twice."""
    ordered, given, lines = sorted(advice, key=lambda each: -each.cost), set(), []
    largest = max((each.cost for each in ordered if np.isfinite(each.cost)), default=0.0)
    for cost, text, code in ordered:
        if not 0 < cost < _MINOR * min(largest, 1.0):
            lines.append(f"{text}\n{code}" if code and code not in given else text)
            given.add(code)
    return tuple(lines)


def side(check: Check | None) -> int:
    """1 above the band, -1 below it, and 0 within it or if the check was not made."""
    return 0 if check is None or check.passed else 1 if check.value > check.high else -1


def _cost(ratio: float) -> float:
    """Of a variance that is this many times the one expected."""
    ratio = float(np.clip(ratio, 1e-300, 1e300))
    return (ratio - 1 - np.log(ratio)) / 2 + 1e-9


def _span(values: Sequence[float], form: str = ".3g") -> str:
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def _check(channel: Channel, kind: str) -> Any:
    return next((check for check in channel.checks if check.kind == kind), None)


def _failing(channels: dict[str, Channel], kind: str) -> dict[str, float]:
    checks = {name: _check(channel, kind) for name, channel in channels.items()}
    return {name: check.value for name, check in checks.items() if side(check)}


def _memory(channel: Channel) -> int:
    """The sign of the correlation at lag 1, or else over all the lags, or 0 if neither is clear."""
    scores = np.nan_to_num(channel.autocorrelation) * np.sqrt(channel.n_observed)
    clear = (s for s in (scores[0], scores.sum() / np.sqrt(len(scores))) if abs(s) > 3)
    return int(np.sign(next(clear, 0)))


def on_noise(
    channels: dict[str, Channel], joint: Check, expected: float, factor: float, remedies: Remedies
) -> Iterator[Advice]:
    """One piece of advice for the size and the memory of all the channels, so that none clash."""
    sizes: dict[int, dict[str, float]] = {1: {}, -1: {}}
    signs, cost, drifting = {}, 0.0, _failing(channels, "drift")
    for name, channel in channels.items():
        check = _check(channel, "variance")
        if side(check) > 0 and channel.calm_variance is not None:
            check = channel.calm_variance if side(channel.calm_variance) > 0 else None
        if side(check):
            sizes[side(check)][name] = check.value
            cost += _cost(check.value) / len(channels)
        if side(_check(channel, "whiteness")):
            signs[name] = _memory(channel)
            squares = np.nansum(channel.autocorrelation**2)
            cost += np.log1p(squares) / 2 / len(channels)
        elif name in drifting and side(check) <= 0:
            signs[name] = 1
            cost += _cost(drifting[name]) / LAGS / len(channels)
    facts = [
        f"The {spoken(list(found))} innovations have {_span(list(found.values()))} times the "
        "variance that the filter expects."
        for found in sizes.values()
        if found
    ]
    direction = bool(sizes[1]) - bool(sizes[-1])
    if side(joint) and not _failing(channels, "variance"):
        facts.append(
            f"Taken together, the innovations have {joint.value / expected:.3g} times the variance "
            "that the filter expects."
        )
        direction, cost = side(joint), cost + _cost(joint.value / expected)
    memory = 0
    if signs:
        lagged = np.nan_to_num([channels[name].autocorrelation for name in signs])
        lag = np.abs(lagged).sum(axis=0).argmax()
        facts.append(
            f"The {spoken(list(signs))} innovations are correlated in time "
            f"({_span(lagged[:, lag].tolist(), '+.2f')} at lag {lag + 1})."
        )
        memory = next(iter(signs.values())) if len(set(signs.values())) == 1 else 0
        direction = (
            1 if drifting.keys() & signs.keys() else direction * (memory != 1 or direction > 0)
        )
    if not facts:
        return
    if np.isfinite(factor):
        direction = int(factor > FAR_OFF) - int(factor < 1 / FAR_OFF)
    if direction:
        facts.append(f"So the error bars are too {'small' if direction > 0 else 'large'}.")
    if signs and remedies.tuned_by == "AutoTune":
        facts.append("AutoTune sizes R for errors that last. Only a better model removes them.")
    elif signs:
        facts.append(_BY_MEMORY[memory])
    learn = remedies.auto if signs else remedies.fit("MaximumLikelihood")
    if learn or not remedies.tunable:
        facts.append(f"Learn Q and R from the data{':' if learn else '.'}")
    yield Advice(cost + 1e-9, " ".join(facts), learn)


def on_bias(channels: dict[str, Channel], remedies: Remedies) -> Iterator[Advice]:
    if found := _failing(channels, "bias"):
        yield Advice(
            sum(value**2 for value in found.values()) / 2 / len(channels),
            f"The {spoken(list(found))} innovations are off centre by "
            f"{_span(list(found.values()), '+.2g')} standard deviations: a sensor or the model is "
            "biased. Calibrate the sensor, or give the model a Bias, as AutoTune does where the "
            "data can tell it from the state.",
            remedies.auto,
        )


def on_wild_readings(
    channels: dict[str, Channel], places: list[str], count: int, remedies: Remedies
) -> Iterator[Advice]:
    facts, cost, tails = [], 0.0, _failing(channels, "tails")
    if tails:
        facts.append(
            f"The {spoken(list(tails))} innovations have heavy tails (kurtosis "
            f"{_span(list(tails.values()))}, where 3 is normal): large errors are commoner than "
            "the error bars imply."
        )
        cost = sum(np.log(value / 3) for value in tails.values()) / 8
    if count:
        facts.append(
            f"There {'is' if count == 1 else 'are'} {_rows(count)}: {spoken(places, total=count)}. "
            "Look at the data there, and mark bad readings as NaN."
        )
        for channel in channels.values():
            if channel.calm_variance is not None:
                ratio = _check(channel, "variance").value / max(channel.calm_variance.value, 1e-300)
                cost += max(ratio - 1, 0.0) / 2
    if facts:
        code = remedies.change(outliers="downweight")
        facts += ["The filter can trust such rows less:"] * bool(code)
        yield Advice(cost / len(channels) + 1e-9, " ".join(facts), code)


def _rows(count: int) -> str:
    return f"{count} row{'s' * (count != 1)} far outside the band"


def on_rows_set_aside(places: list[str], count: int) -> Iterator[Advice]:
    if count:
        where = spoken(places, total=count)
        yield Advice(0.0, f"The filter set aside {_rows(count)}, and so do the checks: {where}.")


def on_coupling(pair: Sequence[str], check: Check, count: int, remedies: Remedies) -> Advice:
    return Advice(
        check.value**2 / 4 / count,
        f"The {spoken(pair)} innovations are not correlated with each other as the filter expects. "
        "If these sensors share a noise, R needs a covariance.",
        remedies.fit("MaximumLikelihood", 'R_structure="full"'),
    )


def on_stepping(found: Sequence[Stepping], remedies: Remedies) -> Iterator[Advice]:
    """It comes first, since whatever was learned has made up for it."""
    if found and found[0].left < _FAR_BETTER and found[0].t > _CLEAR:
        changes, left, _ = found[0]
        ways = [
            f'hold="{value}"' if name == "model__hold" else "finer steps"
            for name, value in changes.items()
        ]
        yield Advice(
            np.inf,
            f"The model fits far better with {' and '.join(ways)}: the innovations keep {left:.2g} "
            "of their variance. Change that, and then tune again:",
            remedies.change(**changes),
        )


def on_errors(
    checks: list[Check], expected: float, innovations_pass: bool, remedies: Remedies
) -> Iterator[Advice]:
    *states, joint = checks
    facts = []
    for direction, word in ((1, "small"), (-1, "large")):
        failed = [check for check in states if side(check) == direction]
        parts = []
        if failed:
            ratios = _span([float(np.sqrt(check.value)) for check in failed])
            names = spoken([str(check.subject) for check in failed])
            parts.append(f"the errors in {names} are {ratios} times their error bars")
        if side(joint) == direction:
            parts.append(f"the mean NEES is {joint.value:.3g} where {expected:.3g} is consistent")
        if parts:
            facts.append(f"Against the truth, {', and '.join(parts)}: those bars are too {word}.")
    if facts:
        facts += ["The innovations cannot show this."] * innovations_pass
        facts.append("ScoreSearch can tune the noise against true states.")
        code = remedies.fit("ScoreSearch", "scoring=ek.metrics.neg_state_log_loss", truth=True)
        worst = max(
            _cost(check.value) for check in [*states, joint._replace(value=joint.value / expected)]
        )
        yield Advice(min(worst, 1e6), " ".join(facts), code)


def on_params(groups: list[tuple[str, ...]]) -> Iterator[Advice]:
    for group in groups:
        if len(group) == 1:
            text = (
                f"The data say nothing about the parameter {spoken(group)}. Leave it out of learn."
            )
        else:
            text = (
                f"The data cannot separate the parameters {spoken(group)}: a change in one can be "
                "undone by the rest. Leave one out of learn, or record data that tell them apart."
            )
        yield Advice(0.0, text)


def on_scarcity(counts: dict[str, int]) -> Iterator[Advice]:
    if names := [name for name, count in counts.items() if count <= FEWEST]:
        yield Advice(0.0, f"There are too few measurements of {spoken(names)} to make every check.")
