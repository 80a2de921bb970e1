"""`estimkit smooth`: from a file to a table, a plot and a verdict."""

import itertools
import re
import textwrap
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

from estimkit._cli import write
from estimkit._cli.choose import choose, sample_of
from estimkit._cli.log import Log, read
from estimkit._cli.write import Smoothed
from estimkit._data.calendar import DAY
from estimkit._data.limits import require_room
from estimkit._data.types import Array
from estimkit.metrics import diagnose
from estimkit.metrics._diagnose.text import printable
from estimkit.models import Drift


def smooth(options: Any) -> None:
    table, plot = write.destinations(options)
    style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    # The bar appears only once the work has proved long.
    with tqdm(
        total=1.0, delay=2, disable=options.quiet or None, leave=False, miniters=0, bar_format=style
    ) as bar:

        def report(doing: str, share: float) -> None:
            bar.set_description_str(printable(doing), refresh=False)
            bar.update(max(share - bar.n, 0.0))

        log = read(options)
        n_future = options.forecast * (len(log.starts) - 1)
        require_room(40 * n_future * len(log.columns), "--forecast", "Ask for fewer steps")
        results, lines = {}, []
        for i, name in enumerate(log.columns):
            start, share = 0.1 + 0.7 * i / len(log.columns), 0.7 / len(log.columns)

            def advance(name: str = name, end: float = start + share) -> None:
                report(f"Tuning {name}", bar.n + (end - bar.n) / 5)

            report(f"Tuning {name}", start)
            results[name], verdict = _smooth_column(log, name, options, advance)
            lines += ["", *verdict]
        write.everything(
            log, results, table, plot, options, lambda s: report("Writing", 0.8 + 0.2 * s)
        )
    if not options.quiet:
        written = " and ".join(str(path) for path in (table, plot) if path)
        for line in (_overview(log), *lines, "", f"Wrote {written}"):
            print(printable(line))


def _overview(log: Log) -> str:
    step = f"{log.step:g}"
    if log.unit is not None and log.unit.offset is not None:
        count = log.unit.offset.n
        step = "a working day" if log.unit.name == "B" else f"{count} month{'s' * (count > 1)}"
    elif log.unit is not None:
        sizes = {"d": DAY, "h": 3600.0, "min": 60.0}
        word = next((k for k, size in sizes.items() if log.unit.seconds >= size), "s")
        step = f"{log.unit.seconds / sizes.get(word, 1.0):.4g} {word}"
    series = f" in {len(log.starts) - 1} series by {log.series!r}" * bool(log.series)
    return f"{len(log.frame):,} rows{series}, timed by {log.time!r}. A step is {step}."


def _between_jumps(z: Array, outlier: Array, run: int, spans: list[slice]) -> list[slice]:
    """The series, cut where a run of outliers is so long that it is the level that has moved."""
    pieces = []
    for span in spans:
        seen = np.flatnonzero(~np.isnan(z[span, 0]))
        edges = np.flatnonzero(np.diff(outlier[span][seen], prepend=False, append=False))
        firsts = edges[::2][(edges[1::2] - edges[::2] >= run) & (edges[::2] > 0)]
        cuts = [span.start, *(span.start + seen[firsts]), span.stop]
        pieces += [slice(a, b) for a, b in itertools.pairwise(cuts)]
    return pieces


def _smooth_pieces(tuned: Any, z: Array, t: Array, pieces: list[slice]) -> tuple[Array, ...]:
    smoothed = tuned.smooth([z[each] for each in pieces], t=[t[each] for each in pieces])
    mean, std = np.full((2, len(z)), np.nan)
    outlier = np.zeros(len(z), dtype=bool)
    parts = np.array(
        [name != "slope" and not re.search(r"\.(sin|cos)", name) for name in smoothed.state_names],
        float,
    )
    for k, rows in enumerate(pieces):
        mean[rows] = smoothed.mean[k] @ parts
        std[rows] = np.sqrt((smoothed.cov[k] @ parts @ parts).clip(0))
        outlier[rows] = smoothed.outlier[k]
    return mean, std, outlier


def _smooth_column(
    log: Log, name: str, options: Any, advance: Callable[[], None]
) -> tuple[Smoothed, list[str]]:
    values = log.frame[name].to_numpy(np.float64)[:, None]
    # A series with no reading has no level, so it gets no estimates.
    used = [i for i, span in enumerate(log.spans) if not np.isnan(values[span]).all()]
    spans = log.spans
    z, t = ([each[spans[i]] for i in used] for each in (values, log.t))
    sample = sample_of(z, t)
    try:
        fit = choose(sample, len(values), log.unit, options, advance)
        with warnings.catch_warnings(action="ignore"):
            whole, run = [spans[i] for i in used], fit.tuned.best_estimator_.max_rejections
            mean, std, outlier = _smooth_pieces(fit.tuned, values, log.t, whole)
            pieces = _between_jumps(values, outlier, run, whole)
            if len(pieces) > len(used):  # the jumps have swollen the noise that was learned
                sample = sample_of(*([each[rows] for rows in pieces] for each in (values, log.t)))
                fit = choose(sample, len(values), log.unit, options, advance)
                mean, std, outlier = _smooth_pieces(fit.tuned, values, log.t, pieces)
            ahead = options.forecast and fit.tuned.forecast(z, options.forecast, t=t)
            diagnosis = diagnose(fit.tuned, sample.z, t=sample.t)
    except (ValueError, ArithmeticError) as error:
        raise ValueError(f"Column {name!r}: {error}") from None

    future = np.full((2, len(spans), options.forecast), np.nan)
    if ahead:
        future[:, used] = np.array([ahead.measurement_mean, ahead.measurement_std])[..., 0]

    drifts: list[Any] = [each for each in fit.tuned.errors_ if isinstance(each, Drift)]
    noise = float(np.sqrt(fit.tuned.R_[0, 0] + sum(np.sum(np.square(d.std)) for d in drifts)))
    count = int(outlier.sum())
    lines = [
        f"Readings have noise of {noise:.3g}, and the smoothed values errors of about "
        f"{np.nanmedian(std):.3g}. {count:,} outlier{'s' * (count != 1)} set aside."
    ]
    lines += [f"Some of the noise lasts for about {np.max(d.tau):.2g} steps." for d in drifts]
    if jumps := len(pieces) - len(used):
        lines.append(f"It starts afresh after {jumps:,} sudden jump{'s' * (jumps > 1)}.")
    if noise < 0.05 * np.nanmedian(np.abs(np.diff(values[:, 0]))):
        lines.append("No noise could be told from real change, so the readings stay as they are.")
    lines.append(diagnosis._contents()[0])
    if failed := sorted({check.kind for check in diagnosis.failures}):
        lines[-1] += f" Checks that failed: {', '.join(failed)}. Take the error bars as a guide."
    lines += [f"While tuning: {note}" for note in fit.notes]
    wrapped = [part for line in lines for part in textwrap.wrap(line, 98)]
    return Smoothed(mean, std, outlier, *future), [
        f"{name}: {fit.recipe}",
        *(f"  {w}" for w in wrapped),
    ]
