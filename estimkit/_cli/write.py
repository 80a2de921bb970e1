"""The command's table and plot. Each file appears whole or not at all."""

import contextlib
import math
import os
import secrets
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimkit._cli.log import Log
from estimkit._data.calendar import wall_clock, zone_of
from estimkit._data.reading.table import column_values
from estimkit._data.types import Array
from estimkit.filters._results.estimates import half_width
from estimkit.metrics._diagnose.text import printable
from estimkit.plotting import EstimatesDisplay, ForecastDisplay
from estimkit.plotting._axes import as_axis, legend_above

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_PICTURES = (".png", ".svg", ".pdf", ".jpg")
_MOST_PANELS = 12
_BLOCK = 50_000  # rows


class Smoothed(NamedTuple):
    """One column, in the log's order. The forecasts have a row for each series."""

    mean: Array
    std: Array
    outlier: Array
    ahead: Array
    ahead_std: Array


def destinations(options: Any) -> tuple[Path, Path | None]:
    """Checked before any work is done."""
    options.file.stat()
    name, table = f"{options.file.stem}_smoothed.csv", options.output
    table = Path(name) if table is None else table / name if table.is_dir() else table
    plot = None if options.no_plot else options.plot or table.with_suffix(".png")
    for option, path, kinds in (
        ("--output", table, (*_SEPARATORS, ".parquet")),
        ("--plot", plot, _PICTURES),
    ):
        if path is None:
            continue
        if path.exists() and path.samefile(options.file):
            raise ValueError(
                f"{path} is the input, which is never overwritten. Give another {option}."
            )
        if path.suffix.lower() not in kinds:
            raise ValueError(f"{option} must end in one of {', '.join(kinds)}, but it is {path}.")
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise ValueError(
                f"{option} must name a file in a folder that exists, but it is {path}."
            )
    return table, plot


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    target = path.resolve()
    draft = target.with_name(f".estimkit-{secrets.token_hex(8)}{path.suffix.lower()}")
    try:
        yield draft
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def everything(
    log: Log,
    results: dict[str, Smoothed],
    table: Path,
    plot: Path | None,
    options: Any,
    report: Callable[[float], None],
) -> None:
    later = [log.times_after(span, options.forecast) for span in log.spans if options.forecast]
    frame, decimals = _as_frame(log, results, later, half_width(options.level))
    with _draft(table) as draft:
        if draft.suffix == ".parquet":
            frame.to_parquet(draft, index=False)
        else:
            _write_text(draft, frame, decimals, report)
    if plot is not None:
        with _draft(plot) as draft, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|.*constrained_layout")
            _figure(log, results, later, options.level).savefig(draft, dpi=120)


def _as_frame(
    log: Log, results: dict[str, Smoothed], later: list[Any], width: float
) -> tuple[Any, dict[str, int]]:
    """The rows in the file's order, then the forecasts; and the decimals that estimates deserve."""
    back, keys = np.argsort(log.frame.index), [name for name in (log.time, log.series) if name]
    frame = log.frame[keys].iloc[back]
    if later:
        future = {log.time: pd.concat(map(pd.Series, later))}
        if log.series:
            future[log.series] = np.repeat(
                log.frame[log.series].to_numpy()[log.starts[:-1]], len(later[0])
            )
        frame = pd.concat([frame, pd.DataFrame(future)])
    columns, decimals = {name: frame[name].array for name in keys}, {}
    n_future = len(frame) - len(back)

    def add(name: str, values: Array) -> str:
        while name in columns:
            name += "_"
        columns[name] = values
        return name

    for name, result in results.items():
        mean = np.append(result.mean[back], result.ahead)
        std = np.append(result.std[back], result.ahead_std)
        add(name, np.append(log.frame[name].to_numpy()[back], np.full(n_future, np.nan)))
        size = max(np.nanmedian(std), 1e-3 * np.nanstd(np.diff(result.mean)), 1e-300)
        estimates = {
            "smoothed": mean,
            "std": std,
            "lower": mean - width * std,
            "upper": mean + width * std,
        }
        for kind, values in estimates.items():
            decimals[add(f"{name}_{kind}", values)] = 4 - math.floor(math.log10(size))
        add(f"{name}_outlier", np.append(result.outlier[back], np.zeros(n_future, dtype=bool)))
    if later:
        add("forecast", np.arange(len(frame)) >= len(back))
    return pd.DataFrame(columns), decimals


def _as_cell(text: str, separator: str) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads it."""
    text = "'" * text.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) + text
    needs_quotes = any(each in text for each in f'{separator};\t"\r\n')
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


def _speller(column: Any, decimals: int | None, separator: str) -> Callable[[slice], list[str]]:
    """Gives a block of a column as text. pandas' own writer is several times slower."""
    values, kind = column_values(column), column.dtype.kind
    if kind == "M":
        unit: Any = next(
            u for u in ("D", "s", "ms", "us", "ns") if (values.astype(f"M8[{u}]") == values).all()
        )
        zone = "Z" * (zone_of(column) is not None)
        unit = "s" if zone and unit == "D" else unit
        return lambda rows: [
            each.replace("T", " ") + zone
            for each in np.datetime_as_string(values[rows], unit).tolist()
        ]
    if kind == "m":
        return lambda rows: [str(each).removeprefix("0 days ") for each in column.iloc[rows]]
    if kind == "f":
        form = "%r" if decimals is None else f"%.{max(decimals, 0)}f" if decimals < 16 else "%.9g"

        def numbers(rows: slice) -> list[str]:
            block = values[rows].tolist()
            text = (form + "\n") * len(block) % tuple(block)
            return text.replace("nan", "").replace(".0\n", "\n").split("\n")[:-1]

        return numbers
    if kind in "bi":
        return lambda rows: list(map(str, values[rows].astype(np.int64).tolist()))
    cells = {each: _as_cell(each, separator) for each in set(values)}
    return lambda rows: [cells[each] for each in values[rows]]


def _write_text(
    path: Path, frame: Any, decimals: dict[str, int], report: Callable[[float], None]
) -> None:
    separator = _SEPARATORS[path.suffix]
    spellers = [_speller(frame[name], decimals.get(name), separator) for name in frame]
    header = separator.join(_as_cell(name, separator) for name in frame)
    labels = (
        each for name in frame if frame[name].dtype.kind == "O" for each in frame[name].unique()
    )
    # Excel needs the byte-order mark to read anything but ASCII.
    plain = header.isascii() and all(each.isascii() for each in labels)
    with open(path, "x", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        file.write(header + "\n")
        for start in range(0, len(frame), _BLOCK):
            columns = [spell(slice(start, start + _BLOCK)) for spell in spellers]
            file.write("\n".join(map(separator.join, zip(*columns, strict=True))) + "\n")
            report(start / len(frame))


def _figure(log: Log, results: dict[str, Smoothed], later: list[Any], level: float) -> Any:
    from matplotlib.figure import Figure

    def axis(times: Any) -> Array:
        return as_axis(wall_clock(column_values(pd.Index(times)), zone_of(times)))

    spans = log.spans
    every = [(name, i) for i in range(len(spans)) for name in results]
    shown = [(k, i) for k, i in every if not np.isnan(results[k].mean[spans[i].start])][
        :_MOST_PANELS
    ]
    n_columns = 1 + (len(shown) > 4)
    n_rows = math.ceil(len(shown) / n_columns)
    figure = Figure((4 + 5 * n_columns, 1.4 + 2.4 * n_rows), layout="constrained")
    for place, (name, i) in enumerate(shown, 1):
        ax, span, result = figure.add_subplot(n_rows, n_columns, place), spans[i], results[name]
        title = printable(
            f"{name}: {log.frame[log.series].iloc[span.start]}" if log.series else name
        )
        title = title if len(title) <= 36 else f"{title[:35]}…"
        mean, std = result.mean[span, None], result.std[span, None]
        EstimatesDisplay(
            mean,
            std,
            [title],
            time=axis(log.frame[log.time].iloc[span]),
            measurements=log.frame[name].to_numpy(np.float64)[span, None],
            channel_names=[name],
            outliers=result.outlier[span],
            signal=mean,
            signal_std=std,
        ).plot(ax, level=level, name="smoothed")
        if later:
            fan = ForecastDisplay(
                result.ahead[i, :, None], result.ahead_std[i, :, None], [title], axis(later[i])
            )
            fan.plot(ax, levels=[level], color="tab:orange")
        ax.legend_ = None
        if log.frame[log.time].dtype.kind != "M":
            ax.set_xlabel(printable(log.time) + " (s)" * (log.unit is not None), parse_math=False)
    legend_above(*figure.axes, n_columns=5)
    if len(every) > len(shown):
        figure.suptitle(f"{len(shown)} of {len(every)}; the table has them all", fontsize="medium")
    return figure
