"""The `estimkit` command: its arguments, its messages and its exit codes."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from estimkit.metrics._diagnose.text import printable

FAILED, MISUSED, INTERRUPTED = 1, 2, 130

_DESCRIPTION = """\
Smooth the columns of a log. For each, this chooses a model, learns its noise, and prints a
verdict on the error bars. It writes a table and a plot, and never changes FILE."""
_EPILOG = """\
examples:
  estimkit smooth log.csv
  estimkit smooth sales.xlsx --column units --series shop --forecast 12

exit codes: 0 done, 1 the file could not be read, smoothed or written, 2 wrong arguments"""
# The library's messages name its arguments, and these are the command's words for them.
_WORDS = {
    "dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    "decimal=',' or decimal='.'": "--decimal , or --decimal .",
    "name the column in text=": "choose other columns with --column",
    "columns=": "--column=",
    "text=": "--series=",
}
_OPTIONS = re.compile(
    r"\b(time|missing|decimal|date_format|sep|header|encoding|sheet)=(?=([^ .,])?)"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"estimkit: error: {printable(message)}. See {self.prog} --help.\n")


def _checked(convert: Callable[[str], Any], good: Callable[[Any], bool], wanted: str) -> Any:
    def check(text: str) -> Any:
        try:
            if good(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return check


def _parser() -> _Parser:
    parser = _Parser(prog="estimkit", description="Kalman filters that learn their own noise.")
    parser.add_argument("--version", action="version", version=sys.modules["estimkit"].__version__)
    smooth = parser.add_subparsers(dest="command", required=True).add_parser(
        "smooth",
        help="smooth and forecast the columns of a log",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    count = _checked(int, lambda n: n >= 0, "a whole number")
    share = _checked(float, lambda p: 0 < p < 1, "between 0 and 1")
    add = smooth.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, TSV, Excel or Parquet")
    add("-c", "--column", action="append", metavar="NAME", help="repeatable; default: all numbers")
    add("-t", "--time", metavar="NAME", help="the column of times; default: it is found")
    add("-s", "--series", metavar="NAME", help="the column that says which series a row is in")
    add("-f", "--forecast", type=count, default=0, metavar="STEPS", help="add rows past the end")
    add("--model", choices=("level", "trend"), help="default: the one that predicts best")
    add("--period", help="of a season, in steps or as 7D; 0 for none; default: it is found")
    add("--level", type=share, default=0.95, help="the intervals' probability; default: 0.95")
    add("--keep-outliers", action="store_true", help="use wild readings too")
    add("-o", "--output", type=Path, metavar="PATH", help="default: NAME_smoothed.csv, here")
    plot = smooth.add_mutually_exclusive_group().add_argument
    plot("--plot", type=Path, metavar="PATH", help="default: the table's path, with .png")
    plot("--no-plot", action="store_true", help="write no plot")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    reading = smooth.add_argument_group("for a file that leaves them open")
    add, order = reading.add_argument, reading.add_mutually_exclusive_group().add_argument
    order("--dayfirst", action="store_const", const=True, help="03/04/2024 is in April")
    order("--monthfirst", action="store_const", const=False, dest="dayfirst", help="or in March")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--date-format", metavar="FORMAT", help="as for strptime; or excel, s, ms, us or ns")
    add("--missing", action="append", metavar="TEXT", help="a mark of no reading, such as -999")
    add("--sep", metavar="CHAR", type=lambda s: s.replace("\\t", "\t"), help="the separator")
    add("--header", type=count, metavar="LINE", help="the line with the names, or 0 for none")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    return parser


def _say(kind: str, message: Any) -> None:
    text = " ".join(str(message).split())
    for words, own in _WORDS.items():
        text = text.replace(words, own)
    text = _OPTIONS.sub(lambda m: f"--{m[1].replace('_', '-')}{'=' * bool(m[2])}", text)
    print(f"estimkit: {kind}: {printable(text)}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        from estimkit._cli.smooth import smooth

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details, **more: _say("warning", message)
            smooth(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("estimkit: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the files are written, and nobody reads the report
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return FAILED
    except (ValueError, ImportError, MemoryError) as error:
        _say("error", str(error) or "There is not enough memory.")
        return FAILED
    return 0
