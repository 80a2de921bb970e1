"""Reading a log from a file."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from estimkit._data.checks import check_choice, check_count, check_flag
from estimkit._data.errors import callers_level
from estimkit._data.files.cells import MISSING


class Options(NamedTuple):
    time: str | None
    columns: list[str]
    text: list[str]
    missing: frozenset[str]
    missing_numbers: list[float]
    decimal: str | None
    dayfirst: bool | None
    date_format: str | None
    sep: str | None
    header: int | bool | None
    encoding: str | None
    sheet: str | int | None

    def refuse(self, kind: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= was given, but it does not apply to {kind}.")


def read_log(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    columns: str | Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    missing: Any = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    sep: str | None = None,
    header: int | bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Read a CSV, TSV, Excel, OpenDocument or Parquet file into a frame that filters take.

    It finds the separator, the header below any title, the spelling of numbers and dates, and the
    time column. What it cannot know, it does not guess: the error names the cell, and the option
    that settles it. It warns of every row that it leaves out, such as a total or a comment.

    Parameters
    ----------
    path : str or path
        Text may be compressed by gzip, bzip2 or xz.
    time : str, optional
        The column of times. Here and below, the case of a name does not matter.
    columns : list of str, optional
        The columns to read, beside the time and `text`. The default is all of them.
    text : list of str, optional
        Columns to keep as text, such as labels that look like numbers.
    missing : str, number or list, optional
        More marks of a missing value, such as -999, beside blanks, "NA" and spreadsheet errors.
    decimal : {".", ","}, optional
        The decimal mark, if the numbers leave it open, as 1,234 does.
    dayfirst : bool, optional
        Whether 03/04/2024 is in April, if the dates leave it open.
    date_format : str, optional
        For the time column: a `strptime` format, "excel" for serial dates, or "s", "ms", "us" or
        "ns" for counts since 1970.
    sep : str, optional
        The separator. " " is any run of spaces.
    header : int or False, optional
        The line with the names of the columns, counted from 1, or False if there is none.
    encoding : str, optional
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0, if several hold tables.

    Returns
    -------
    pandas.DataFrame
        With the rows in the file's order, and numbers as floats. Dates or times of day become the
        index. Times that are plain numbers stay a column: name it in the filter's `time`.

    See Also
    --------
    merge_logs : Joins logs that have their own clocks.

    Examples
    --------
    >>> import pathlib, tempfile, estimkit as ek
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "tank.csv")
    >>> _ = path.write_text("Tank 3\\n\\nDate;Level\\n30.01.2024;1.204,5\\n31.01.2024;n/a\\n")
    >>> ek.read_log(path)["Level"].tolist()
    [1204.5, nan]
    >>> folder.cleanup()
    """
    from estimkit._data.files.columns import to_frame
    from estimkit._data.files.sources import load

    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a str or a Path, not {type(path).__name__}.")
    for name, value in (("time", time), ("date_format", date_format), ("encoding", encoding)):
        if not isinstance(value, str | None):
            raise ValueError(f"{name} must be a string, not {value!r}.")
    if date_format is not None and "%" not in date_format:
        check_choice("A date_format with no %", date_format, ("excel", "s", "ms", "us", "ns"))
    if sep is not None and (not isinstance(sep, str) or len(sep.encode()) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one ASCII character, not {sep!r}.")
    marks = [str(mark).strip() for mark in _listed(missing)]
    options = Options(
        time,
        _listed(columns),
        _listed(text),
        MISSING.union(mark.lower() for mark in marks),
        [float(mark) for mark in marks if mark.removeprefix("-").replace(".", "", 1).isdecimal()],
        check_choice("decimal", decimal, (".", ",", None)),
        None if dayfirst is None else check_flag("dayfirst", dayfirst),
        date_format,
        sep,
        header if header is None or header is False else check_count("header", header),
        encoding,
        sheet,
    )
    try:
        cells = load(path, options)
        frame = to_frame(cells, options)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    for note in cells.notes:
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=callers_level())
    return frame


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)
