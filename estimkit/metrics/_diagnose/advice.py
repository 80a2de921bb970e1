"""From failed checks to plain sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from estimkit.metrics._diagnose.checks import Check
from estimkit.metrics._diagnose.innovations import FEWEST, LAGS, Channel
from estimkit.metrics._diagnose.text import spoken

# By whether the innovations are too large or too small, and by the sign of their memory.
_BY_SCALE = {
    (1, 1): "Try a larger Q, or look for motion or slow sensor errors that the model leaves out.",
    (1, 0): "Try a larger Q and R, or learn them with a tuner.",
    (1, -1): "Try a larger R, or learn Q and R with a tuner.",
    (-1, 1): "Try a smaller R, unless it is large on purpose, to allow for coloured noise.",
    (-1, 0): "Try a smaller Q and R, or learn them with a tuner.",
    (-1, -1): "Try a smaller Q, or learn Q and R with a tuner.",
}
_BY_MEMORY = {
    1: "the error bars are too small. Usually Q is too small beside R, or the noise is coloured "
    "and needs a state of its own.",
    0: "they hold a pattern that the model leaves out, such as an oscillation.",
    -1: "the filter follows the noise. Usually Q is too large beside R.",
}


def side(check: Check | None) -> int:
    """1 above the band, -1 below it, and 0 within it or if the check was not made."""
    return 0 if check is None or check.passed else 1 if check.value > check.high else -1


def _span(values: Sequence[float], form: str = ".3g") -> str:
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def _memory(channel: Channel) -> int:
    """The sign of the correlation at lag 1, or else over all the lags, or 0 if neither is clear."""
    scores = np.nan_to_num(channel.autocorrelation) * np.sqrt(channel.n_observed)
    clear = (s for s in (scores[0], scores.sum() / np.sqrt(len(scores))) if abs(s) > 3)
    return int(np.sign(next(clear, 0)))


def on_channels(channels: dict[str, Channel]) -> Iterator[str]:
    """A sentence for each fault, naming all the channels that have it."""
    found = {name: {c.kind: c for c in channel.checks} for name, channel in channels.items()}

    def failing(kind: str) -> list[str]:
        return [name for name in channels if side(found[name].get(kind))]

    def values(kind: str, names: list[str]) -> list[float]:
        return [found[name][kind].value for name in names]

    groups: dict[tuple[int, int | None], list[str]] = {}
    drifting = []
    for name, channel in channels.items():
        scale = side(found[name]["variance"])
        if scale > 0 and channel.calm_variance is not None:
            scale = max(side(channel.calm_variance), 0)
        memory = _memory(channel) if side(found[name].get("whiteness")) else None
        if scale <= 0 and side(found[name].get("drift")):
            drifting.append(name)
        elif scale or memory is not None:
            groups.setdefault((scale, memory), []).append(name)
    if drifting:
        yield (
            f"The {spoken(drifting)} innovations are correlated in time, so that their averages "
            f"over {LAGS} readings have {_span(values('drift', drifting))} times the variance that "
            f"the filter expects: {_BY_MEMORY[1]}"
        )
    for (scale, memory), names in groups.items():
        claims = []
        if scale:
            ratios = _span(values("variance", names))
            claims.append(f"have {ratios} times the variance that the filter expects")
        if memory is not None:
            lagged = np.nan_to_num([channels[name].autocorrelation for name in names])
            lag = np.abs(lagged).sum(axis=0).argmax()
            sizes = _span(lagged[:, lag].tolist(), "+.2f")
            claims.append(f"are correlated in time ({sizes} at lag {lag + 1})")
        meaning = _BY_MEMORY[memory or 0]
        if scale:
            size = "small" if scale > 0 else "large" if memory is None else "large for one reading"
            meaning = f"the error bars are too {size}. {_BY_SCALE[scale, memory or 0]}"
        yield f"The {spoken(names)} innovations {', and '.join(claims)}: {meaning}"
    if names := failing("bias"):
        yield (
            f"The {spoken(names)} innovations are off centre by "
            f"{_span(values('bias', names), '+.2g')} standard deviations: a sensor or the model is "
            "biased. Calibrate it, or add the offset to the model as a parameter or a state."
        )
    if names := failing("tails"):
        yield (
            f"The {spoken(names)} innovations have heavy tails (kurtosis "
            f"{_span(values('tails', names))}, where 3 is normal): large errors are commoner than "
            'the error bars imply. Try outliers="downweight", or noise that varies with the state.'
        )


def on_outliers(places: list[str], count: int, handled: bool) -> str:
    rows = f"{count} row{'s' * (count != 1)} far outside the band"
    where = spoken(places, total=count)
    if handled:
        return f"The filter set aside {rows}, and so do the checks: {where}."
    return (
        f"There {'is' if count == 1 else 'are'} {rows}: {where}. Look at the data there; mark bad "
        'readings as NaN, or give the filter outliers="gate".'
    )


def on_all_channels(nis: Check, expected: float) -> str:
    return (
        f"Taken together, the innovations have {nis.value / expected:.3g} times the variance that "
        f"the filter expects: the error bars are too {'small' if side(nis) > 0 else 'large'}. "
        "Learn Q and R with a tuner."
    )


def on_coupling(pair: Sequence[str]) -> str:
    return (
        f"The {spoken(pair)} innovations are not correlated with each other as the filter expects. "
        'If these sensors share a noise, learn R with R_structure="full".'
    )


def on_errors(checks: list[Check], expected: float, innovations_pass: bool) -> Iterator[str]:
    *states, joint = checks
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
            hidden = " The innovations cannot show this." * innovations_pass
            yield (
                f"Against the truth, {', and '.join(parts)}: the error bars are too {word}.{hidden}"
                " ScoreSearch can tune the noise against true states."
            )


def on_params(groups: list[tuple[str, ...]]) -> Iterator[str]:
    for group in groups:
        if len(group) == 1:
            yield f"The data say nothing about the parameter {spoken(group)}. Hold it fixed."
        else:
            yield (
                f"The data cannot separate the parameters {spoken(group)}: a change in one can be "
                "undone by the rest. Hold one fixed, or record data that tell them apart."
            )


def on_scarcity(counts: dict[str, int]) -> Iterator[str]:
    if names := [name for name, count in counts.items() if count <= FEWEST]:
        yield f"There are too few measurements of {spoken(names)} to make every check."
