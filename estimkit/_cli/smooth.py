"""`estimkit smooth`: from a file to a table, a plot and a verdict."""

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
from estimkit.metrics import diagnose
from estimkit.metrics._diagnose.text import printable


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
            smoothed = fit.tuned.smooth(z, t=t)
            ahead = options.forecast and fit.tuned.forecast(z, options.forecast, t=t)
            diagnosis = diagnose(fit.tuned, sample.z, t=sample.t)
    except (ValueError, ArithmeticError) as error:
        raise ValueError(f"Column {name!r}: {error}") from None

    mean, std = np.full((2, len(values)), np.nan)
    outlier = np.zeros(len(values), dtype=bool)
    future = np.full((2, len(spans), options.forecast), np.nan)
    for k, i in enumerate(used):
        mean[spans[i]], std[spans[i]] = smoothed.signal[k][:, 0], smoothed.signal_std[k][:, 0]
        outlier[spans[i]] = smoothed.outlier[k]
    if ahead:
        future[:, used] = np.array([ahead.measurement_mean, ahead.measurement_std])[..., 0]

    noise, count = float(np.sqrt(fit.tuned.R_[0, 0])), int(outlier.sum())
    lines = [
        f"Readings have noise of {noise:.3g}, and the smoothed values errors of about "
        f"{np.nanmedian(std):.3g}. {count:,} outlier{'s' * (count != 1)} set aside."
    ]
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
