"""What AutoTune found, and what it could not check, in plain words."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from estimkit._data.rows import Rows
from estimkit.metrics._diagnose.text import spoken
from estimkit.models._errors import Bias, Delay, Drift
from estimkit.tuners._auto.fits import Fit
from estimkit.tuners._auto.search import Search
from estimkit.tuners._auto.wild import held_channels

_WIDTH = 96
_NOTABLE = 1.5  # of a width


def _named(rows: Rows, targets: Any, on_inputs: bool = False) -> str:
    names = rows.input_names if on_inputs else rows.channel_names
    if names is not None:
        return spoken([repr(names[j]) for j in targets])
    kind = ("input" if on_inputs else "channel") + "s" * (len(targets) > 1)
    if len(targets) > 2 and (np.diff(targets) == 1).all():
        return f"{kind} {targets[0]} to {targets[-1]}"
    return f"{kind} {spoken([str(j) for j in targets])}"


def with_error(value: float, std: float, unit: str = "") -> str:
    """To the digit at which the error begins, or the next if that is a 1."""
    if not 0 < std < np.inf:
        return f"{value:.3g}{unit}" + " (undetermined)" * bool(std)
    digits = max(0, int(np.ceil(-np.log10(std / 2))))
    if digits > 6:
        return f"{value:.3g}{unit} ± {std:.1g}{unit}"
    return f"{value:.{digits}f}{unit} ± {std:.{digits}f}{unit}"


def on_errors(rows: Rows, fit: Fit, errors: Sequence[Any]) -> Iterator[str]:
    """`errors` are the fit's own, as calibrated."""
    for term, error in zip(fit.task.plan.lowered.errors.terms, errors, strict=True):
        if not len(term.states):
            continue
        numbers = np.broadcast_arrays(
            np.atleast_1d(error.tau if term.drifts else error.value), error.std
        )
        parts = np.array_split(term.targets, len(numbers[0]))
        for targets, value, std in zip(parts, *numbers, strict=True):
            who, s = _named(rows, targets, term.on_inputs), "s" * (len(targets) == 1)
            if isinstance(error, Drift):
                yield f"{who} drift{s} by {std:.3g}, with a time constant of {value:.3g}."
            elif isinstance(error, Delay):
                size = with_error(abs(value), std)
                yield f"{who} read{s} {size} {'late' if value > 0 else 'early'}, in units of time."
            else:
                factor, unit = (1, "") if isinstance(error, Bias) else (100, "%")
                size = with_error(factor * abs(value), factor * std, unit)
                yield f"{who} read{s} {size} {'high' if value > 0 else 'low'}."


def findings(search: Search, fit: Fit, arguments: dict[str, Any]) -> list[str]:
    rows = search.rows
    found = list(on_errors(rows, fit, arguments.get("model__errors", ())))
    for name, value in search.changes.items():
        way = f'hold="{value}"' if name == "model__hold" else "steps that it sizes itself"
        caveat = " That needs later rows, so a stream uses a ramp." * (value == "smooth")
        found.append(f"The model fits far better with {way}.{caveat}")
    if count := int(search.wild.sum()):
        remedy = arguments.get("outliers", search.estimator.outliers)
        found.append(
            f"{count} wild reading{'s were' if count > 1 else ' was'} left out of the learning"
            + (f', and the filter has outliers="{remedy}".' if remedy else ".")
        )
    for sensor in search.survey.sensors if fit.is_wide else ():
        width = np.exp(np.log(fit.widths[sensor]).mean()) / search.factor
        if abs(np.log(width)) > np.log(_NOTABLE):
            found.append(
                f"The errors of {_named(rows, sensor)} {'last' if width > 1 else 'cancel'} over "
                f"many readings, so each is weighed as if it had {width:.3g} times its variance."
            )
    if search.factor > 1.11:
        found.append(
            f"The innovations are still correlated, so the error bars are {search.factor**0.5:.2g} "
            "times wider than they would be. Part of that allows for errors too slow to be seen."
        )
    is_plain = search.white and not search.is_complete
    return found or ["Nothing beyond white noise." if is_plain else "No error of the sensors."]


def on_held(rows: Rows) -> list[str]:
    if not len(held := held_channels(rows)):
        return []
    return [
        f"Most readings of {_named(rows, held)} repeat the one before. If the logger held an old "
        "value, the filter takes it for news: make the repeats NaN, and fit again."
    ]


def open_questions(search: Search, n_rows: int) -> list[str]:
    rows = search.rows
    cut = [f"Only the first {rows.n_rows} of {n_rows} rows were searched."] * (rows.n_rows < n_rows)
    if search.is_complete:
        return ["The error bars are the model's own, which allows for errors that last.", *cut]
    survey, doubts = search.survey, []
    if len(alone := np.flatnonzero(~survey.checked & ~np.isnan(rows.z).all(axis=0))):
        doubts.append(
            f"No other sensor overlaps {_named(rows, alone)}, so an offset, a wrong scale, a delay "
            "or a slow drift there may pass for the state."
        )
    if survey.checked.any():
        doubts.append(
            "An error that all the sensors share passes for the state. Where two sensors disagree, "
            "the data may not say which of them is wrong."
        )
    if not search.white and search.factor == 1:
        doubts.append(
            "The innovations are correlated, and nothing tried explains it, so the error bars may "
            "be too narrow. The model may lack a trend, a cycle or an input: see diagnose."
        )
    return doubts + cut


def as_text(heading: str, sections: Mapping[str, Sequence[str]]) -> str:
    blocks = [heading]
    for title, lines in sections.items():
        bullets = [
            textwrap.fill(
                line[0].upper() + line[1:], _WIDTH, initial_indent="- ", subsequent_indent="  "
            )
            for line in lines
        ]
        blocks += ["\n".join([title, *bullets])] * bool(bullets)
    return "\n\n".join(blocks)
