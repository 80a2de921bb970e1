"""A tuner's result as a table."""

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
from scipy import special

from estimkit._data.checks import listing

_DIFFERS = 1.3  # the ratio at which the robust error is shown too
_WIDTH = 78


class Summary(str):
    """Text that shows itself, at a prompt and in a notebook, without `print`."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self)}</pre>"


def summarize(title: str, facts: dict[str, Any], table: dict[str, Any]) -> Summary:
    """`table` has "names" and "values", and may have "std", "robust" and the flags of `_notes`."""
    names, values = table["names"], np.asarray(table["values"])
    columns, notes = {"estimate": values}, _notes(table)
    if "std" in table:
        std = columns["std err"] = table["std"]
        robust, free = table["robust"], ~table["held"]
        ratio = np.where(table["is_variance"], _DIFFERS**2, _DIFFERS)  # theirs is the noisier
        differs = ((robust > ratio * std) | (std > ratio * robust)) & free
        if differs.any():
            columns["robust"], std = robust, np.maximum(std, robust)
            notes.insert(
                0,
                f"The robust errors differ for {_some(names, differs)}: the innovations are not "
                "the white Gaussian noise that the model claims. z and the intervals use the "
                "larger error.",
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(table["is_variance"] | ~free, np.nan, values / std)
        half = np.where(free, special.ndtri(0.975) * std, np.nan)
        columns |= {
            "z": z,
            "P>|z|": 2 * special.ndtr(-np.abs(z)),
            "[0.025": np.maximum(values - half, table["lower"]),
            "0.975]": np.minimum(values + half, table["upper"]),
        }
    formats = {"z": ".2f", "P>|z|": ".3f", "std err": ".3g", "robust": ".3g"}
    cells = [["", *names]] + [
        [name, *(_number(v, formats.get(name, ".5g")) for v in column)]
        for name, column in columns.items()
    ]
    widths = [max(map(len, column)) + 2 for column in cells]
    lines = [
        name.ljust(widths[0]) + "".join(map(str.rjust, rest, widths[1:]))
        for name, *rest in zip(*cells, strict=True)
    ]
    width = max(_WIDTH, len(lines[0]))
    half_width = width // 2 - 2
    pairs = [f"{name}: {value!s:>{half_width - len(name) - 2}}" for name, value in facts.items()]
    head = ["    ".join(pairs[i : i + 2]) for i in range(0, len(pairs), 2)]
    rule, notes = "=" * width, [fill(note, width) for note in notes]
    parts = [
        title.center(width),
        rule,
        *head,
        rule,
        lines[0],
        "-" * width,
        *lines[1:],
        rule,
        *notes,
    ]
    return Summary("\n".join(line.rstrip() for line in parts))


def summarize_noise(tuner: Any, roles: str) -> Summary:
    """For a tuner that sets the noise by a rule, and has no errors to give."""
    found = {role: getattr(tuner, f"{role}_") for role in roles}
    entries = {
        f"{role}[{i}, {i}]": value
        for role, M in found.items()
        for i, value in enumerate(M.diagonal() if np.ndim(M) == 2 else ())
    }
    notes = [f"{role} varies by row: see {role}_." for role, M in found.items() if np.ndim(M) != 2]
    facts: dict[str, Any] = {"States": len(tuner.state_names_)}
    if hasattr(tuner, "converged_"):
        facts["Converged"] = "yes" if tuner.converged_ else "NO"
    table = {"names": list(entries), "values": list(entries.values()), "notes": notes}
    return summarize(type(tuner).__name__, facts, table)


def _number(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, ".3g" if abs(value) > 1e6 else form)


def _some(names: Sequence[str], chosen: Any) -> str:
    picked = np.array(names)[chosen].tolist()
    return listing(picked[:8]) + f" and {len(picked) - 8} more" * (len(picked) > 8)


def describe_collapse(names: Sequence[str], collapsed: Any) -> str:
    return (
        f"The standard errors of {_some(names, collapsed)} collapsed: the likelihood has a jump or "
        "a corner at the result, as a model with a limit or a switch can give. They are taken from "
        "longer steps instead, and are rough. Check them with profile."
    )


def _notes(table: dict[str, Any]) -> list[str]:
    names, notes = table["names"], []
    for group in table.get("tangled", ()):
        notes.append(
            f"The data cannot tell {_some(names, group)} apart: only a combination of them is "
            "known. Hold one of them."
            if len(group) > 1
            else f"The data say nothing about {_some(names, group)}."
        )
    if np.any(table.get("collapsed", False)):
        notes.append(describe_collapse(names, table["collapsed"]))
    if np.any(table.get("held", False)):
        notes.append(
            f"At a limit, where only profile gives an interval: {_some(names, table['held'])}."
        )
    return notes + list(table.get("notes", ()))
