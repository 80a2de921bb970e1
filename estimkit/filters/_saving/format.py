"""The JSON form of a filter's settings: reading it strictly, and writing it atomically.

docs/saving.md describes the format. Every version that has been released must stay readable: to
change the format, raise VERSION and have `read_document` convert the older ones.
"""

import json
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimkit._data.checks import listing
from estimkit._data.prior import spelled, words_in

FORMAT = "estimkit-settings"
VERSION = 2
_LARGEST = 1 << 27  # bytes

Record = dict[str, Any]
Reader = Callable[[Any, str], Any]  # from a JSON value, and where it is, to its checked form


class _Damaged(Exception):
    pass


def _expect(good: bool, where: str, wanted: str) -> None:
    if not good:
        raise _Damaged(f"{where} must be {wanted}")


def _text(value: Any, where: str) -> str:
    _expect(isinstance(value, str), where, "a string")
    return value


def _flag(value: Any, where: str) -> bool:
    _expect(isinstance(value, bool), where, "true or false")
    return value


def _count(value: Any, where: str) -> int:
    _expect(type(value) is int and value >= 0, where, "a whole number")
    return value


def _number(value: Any, where: str) -> float:
    _expect(type(value) in (int, float), where, "a number")
    _expect(abs(value) <= sys.float_info.max, where, "finite")
    return float(value)


def _positive(value: Any, where: str) -> float:
    _expect(_number(value, where) > 0, where, "above 0")
    return float(value)


def _numbers(value: Any, where: str) -> Any:
    """A float, or an array from nested lists."""
    if not isinstance(value, list):
        return _number(value, where)
    entries = [_numbers(each, where) for each in value]
    shapes = {getattr(each, "shape", ()) for each in entries}
    _expect(len(shapes) <= 1, where, "an array whose rows have one length")
    return np.array(entries, dtype=np.float64)


def _or_null(read: Reader) -> Reader:
    return lambda value, where: None if value is None else read(value, where)


def _list_of(read: Reader) -> Reader:
    def read_list(value: Any, where: str) -> tuple[Any, ...]:
        _expect(isinstance(value, list) and len(value) > 0, where, "a list that is not empty")
        return tuple(read(each, f"{where}[{i}]") for i, each in enumerate(value))

    return read_list


def _fields(value: Any, where: str, readers: Mapping[str, Reader]) -> Record:
    _expect(isinstance(value, dict), where, "an object")
    if missing := [name for name in readers if name not in value]:
        raise _Damaged(f"{where} lacks {listing(missing)}")
    if unknown := [name for name in value if name not in readers]:
        raise _Damaged(f"{where} has the unknown entry {listing(unknown)}")
    return {name: read(value[name], f"{where}.{name}") for name, read in readers.items()}


def _covariance(value: Any, where: str) -> Any:
    if isinstance(value, dict):
        scaled = _fields(value, where, {"function": _text, "factor": _number})
        _expect(scaled["factor"] >= 0, f"{where}.factor", "at least 0")
        return scaled
    return _numbers(value, where)


def _prior(value: Any, where: str) -> Any:
    if not words_in(value):
        return _numbers(value, where)
    _numbers(spelled(value, diffuse=0, stationary=0, default=0), where)
    return value


def _params(value: Any, where: str) -> Record:
    _expect(isinstance(value, dict), where, "an object")
    return {name: _param(each, f"{where}.{name}") for name, each in value.items()}


def _param(value: Any, where: str) -> Any:
    if not isinstance(value, dict):
        return _numbers(value, where)
    found = _fields(value, where, {"series": _or_null(_list_of(_column)), "values": _numbers})
    count = len(found["values"]) if np.ndim(found["values"]) else 0
    labels = found["series"] or range(count)
    good = 0 < count == len(labels) == len(set(labels))
    _expect(good, f"{where}.values", "a list with one entry for each series")
    return found


def _start(value: Any, where: str) -> Any:
    is_function = isinstance(value, dict)
    return _fields(value, where, {"function": _text}) if is_function else _numbers(value, where)


def _filter(value: Any, where: str) -> Record:
    return _fields(value, where, _BANK if isinstance(value, dict) and "members" in value else _ONE)


def _column(value: Any, where: str) -> str | int:
    _expect(type(value) in (str, int), where, "a name or a position")
    return value


def _errors(value: Any, where: str) -> tuple[Record, ...]:
    return () if value == [] else _list_of(lambda v, w: _fields(v, w, _ERROR))(value, where)


def _from_version_1(document: Record) -> None:
    """Null stands for what version 1 did not record."""
    waiting = [document.get("filter")]
    while waiting:
        if isinstance(record := waiting.pop(), dict):
            if isinstance(members := record.get("members"), list):
                waiting += members
            else:
                _add_nulls(record, ("noise_arguments", "errors", "hold", "outliers"))
    if isinstance(document.get("data"), dict):
        _add_nulls(document["data"], ("inputs", "dates", "unit", "step"))


def _add_nulls(record: Record, names: tuple[str, ...]) -> None:
    if unknown := [name for name in names if name in record]:
        raise _Damaged(f"version 1 has no entry {listing(unknown)}")
    record.update(dict.fromkeys(names))


_ERROR: dict[str, Reader] = {
    "kind": _text,
    "channels": _or_null(_list_of(_column)),
    "inputs": _or_null(_list_of(_column)),
    "shared": _flag,
    **dict.fromkeys(("value", "std", "tau"), _or_null(_numbers)),
}
_OUTLIERS = {"outliers": _text, "outlier_level": _number, "max_rejections": _count}
_ONE: dict[str, Reader] = {
    "class": _text,
    "states": _list_of(_text),
    "dt": _or_null(_number),
    "noise": _or_null(_text),
    "noise_arguments": _or_null(_text),
    "Q": _or_null(_covariance),
    "R": _or_null(_covariance),
    "x0": _or_null(_start),
    "P0": _or_null(_prior),
    "params": _params,
    "errors": _or_null(_errors),
    "hold": _or_null(_text),
    "outliers": _or_null(lambda value, where: _fields(value, where, _OUTLIERS)),
}
_BANK: dict[str, Reader] = {
    "class": _text,
    "prior": _or_null(_numbers),
    "transition": _or_null(_numbers),
    "members": _list_of(_filter),
}
_DATA: dict[str, Reader] = {
    "n_channels": _count,
    "channels": _or_null(_list_of(_text)),
    "n_inputs": _count,
    "inputs": _or_null(_list_of(_text)),
    "time_stamps": _flag,
    "dates": _or_null(_flag),
    "unit": _or_null(
        lambda value, where: value if isinstance(value, str) else _positive(value, where)
    ),
    "step": _or_null(_positive),
}
_DOCUMENT: dict[str, Reader] = {
    "format": _text,
    "version": _count,
    "written_by": _text,
    "data": lambda value, where: _fields(value, where, _DATA),
    "filter": _filter,
}


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    record: Record = {}
    for name, value in pairs:
        if name in record:
            raise _Damaged(f"{name!r} is given twice")
        record[name] = value
    return record


def read_document(path: Path) -> Record:
    """The file's checked contents, with numbers as floats and arrays, and lists as tuples."""
    with open(path, "rb") as file:
        content = file.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise ValueError(f"{path} is over {_LARGEST >> 20} MB, which is the limit for settings.")
    try:
        try:
            document = json.loads(content.decode("utf-8-sig"), object_pairs_hook=_without_repeats)
        except ValueError as error:
            raise _Damaged(f"it is not complete JSON ({error})") from None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise _Damaged(f'it lacks "format": "{FORMAT}"')
        version = _count(document.get("version"), "version")
        if version > VERSION:
            raise ValueError(
                f"{path} has version {version} of the settings format, and this estimkit reads "
                f"up to version {VERSION}. Upgrade it: the file was written by "
                f"{document.get('written_by', 'a later release')}."
            )
        _expect(version >= 1, "version", "at least 1")
        if version == 1:
            _from_version_1(document)
        checked = _fields(document, "the file", _DOCUMENT)
        count, names = checked["data"]["n_channels"], checked["data"]["channels"]
        _expect(count >= 1, "data.n_channels", "at least 1")
        _expect(names is None or len(names) == count, "data.channels", "one name a channel")
        count, names = checked["data"]["n_inputs"], checked["data"]["inputs"]
        _expect(names is None or len(names) == count, "data.inputs", "one name an input")
        return checked
    except (_Damaged, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
        raise ValueError(
            f"{path} is damaged, or is not from save_settings: {reason.removeprefix('the file.')}."
        ) from None


def _lay_out(value: Any, indent: str = "") -> str:
    """JSON with each row of a matrix on one line. A float's shortest form reads back exactly."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{_lay_out(k)}: {_lay_out(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _lay_out(v, inner) for v in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False, ensure_ascii=False)


def write_document(path: Path, data: Record, record: Record) -> None:
    """Whatever happens, `path` holds either what it held or the whole new file."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"estimkit {sys.modules['estimkit'].__version__}",
        "data": data,
        "filter": record,
    }
    content = (_lay_out(document) + "\n").encode()
    if len(content) > _LARGEST:
        raise ValueError(f"These settings take over {_LARGEST >> 20} MB as JSON. Use pickle.")
    target = path.resolve()  # a link stays a link
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a file, but {path} is a directory or a device.")
    draft = target.with_name(f".estimkit-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
