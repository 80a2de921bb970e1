"""How models and estimators print, in a terminal and in a notebook."""

import html
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config

_FUNCTION = re.compile(r"<(?:function|bound method) (?:\S*\.)?([^\s.]+) (?:at 0x\w+|of <[^<>]*>)>")


def _described(value: Any) -> str:
    """Numbers to four significant digits, however small."""
    if isinstance(value, dict):
        return "\n".join(f"{name}: {_described(each)}" for name, each in value.items())
    if isinstance(value, float | np.ndarray):
        digits: Any = {"float_kind": "{:.4g}".format}
        return np.array2string(np.asarray(value), 100, formatter=digits, threshold=64)
    return _FUNCTION.sub(r"\1", repr(value))[:700]


def _is_empty(value: Any) -> bool:
    return isinstance(value, dict | tuple | np.ndarray) and not (
        value.size if isinstance(value, np.ndarray) else len(value)
    )


class Readable:
    """Functions show by name. A notebook shows what was learned, in a table."""

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return _FUNCTION.sub(r"\1", super().__repr__(N_CHAR_MAX))  # type: ignore[call-arg]

    @property
    def _repr_html_(self) -> Callable[[], str]:
        if get_config()["display"] != "diagram":
            raise AttributeError("_repr_html_ needs scikit-learn's display to be 'diagram'.")
        return self._as_html

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        rich = {"text/html": self._as_html()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self), **rich}

    def _as_html(self) -> str:
        cell = '<td style="text-align:left"><pre style="margin:0">{}</pre></td>'
        rows = [
            f"<tr>{cell.format(name)}{cell.format(html.escape(_described(value)))}</tr>"
            for name, value in sorted(vars(self).items())
            if name.endswith("_") and not name.startswith(("_", "best_", "history_", "curve_"))
            if not _is_empty(value)
        ]
        table = f"<table>{''.join(rows)}</table>" if rows else ""
        return f"<div><pre>{html.escape(repr(self))}</pre>{table}</div>"
