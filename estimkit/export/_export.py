"""From a filter to C files."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from estimkit._compiler.fuse.values import Unfusable
from estimkit._data.checks import check_count
from estimkit._data.errors import callers_level
from estimkit.export._files import write_files
from estimkit.export._names import check_name
from estimkit.export._replay import Log, Replay, replay
from estimkit.export._routines import Routines
from estimkit.export._self_test import self_test as self_test_text
from estimkit.export._subject import Subject, find_subject
from estimkit.export._text import STATUSES, Text

_REALS = {"float32": "float", "float64": "double"}
_MATTERS = 0.05  # deviations of a state; or of its deviation, as a share
_TOLERANCES = {"float": _MATTERS, "double": 1e-6}  # of the self-test
_TEST_ROWS = 50
_WAY_OUT = (
    "Measure from a nearer origin, so that the states are small beside their deviations; give a "
    'narrower P0; or use dtype="float64".'
)


@dataclass(frozen=True)
class Export:
    """What `export_c` wrote, and how the code did on the log.

    Attributes
    ----------
    files : tuple of Path
        The header, the source and any self-test.
    deviation : float or None
        The furthest that a state strayed from Python's float64 estimate on the log, in that
        estimate's standard deviations. Infinite if the code failed, and None with no log.
    std_error : float or None
        The relative error of a standard deviation: the worst state's, as an RMS over the rows.
    work_bytes : int
        The buffers that a call keeps on the stack. The compiler adds a few hundred bytes.
    """

    files: tuple[Path, ...]
    deviation: float | None
    std_error: float | None
    work_bytes: int

    def __str__(self) -> str:
        text = f"Wrote {', '.join(map(str, self.files))}."
        if self.deviation is None:
            return text
        return f"{text} On the log, it strays by {self.deviation:.2g} standard deviations at most."


def export_c(
    estimator: Any,
    directory: str | os.PathLike[str],
    name: str = "estimator",
    dtype: Any = "float64",
    *,
    X: Any = None,
    u: Any = None,
    t: Any = None,
    self_test: bool | int = False,
) -> Export:
    """Write a filter as one C header and one source file, which need nothing but `<math.h>`.

    The code is printed from the kernels and the traced model that the filter itself runs. What
    cannot be exported is refused with the reason, and then nothing is written.

    Parameters
    ----------
    estimator : a Gaussian filter, or a fitted tuner of one
        It starts from its `x0` and `P0`, or from those that it finds on `X`, or else in `fit`.
    directory : path
        It is made if need be. A file there that `export_c` did not write is never replaced.
    name : str
        Of the files, and the start of every name in them.
    dtype : {"float64", "float32"}
        In float32 the covariance is carried as its Cholesky factor.
    X, u, t : a log, as for `filter`, optional
        The code is run on it, with no C compiler, and compared with Python. A warning says if
        the difference matters.
    self_test : bool or int
        Whether to write `<name>_test.c` too, which replays the first 50 rows of the log, or this
        many, and checks the answers.

    Returns
    -------
    Export

    Examples
    --------
    >>> import tempfile
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(ek.models.ConstantVelocity(1), Q=0.1, R=4.0, x0=[0, 0], P0=10.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     done = ek.export_c(kf, folder, "tracker", "float32", X=[1.0, 2.1, 2.9])
    >>> [file.name for file in done.files], done.deviation < 1e-4
    (['tracker.h', 'tracker.c'], True)
    """
    name, real = check_name(name), _real_of(dtype)
    if not isinstance(directory, str | os.PathLike):
        raise ValueError(f"directory must be a path, not {directory!r}.")
    n_rows = _TEST_ROWS * self_test if isinstance(self_test, bool) else None
    n_rows = check_count("self_test", self_test) if n_rows is None else n_rows
    if X is None and (n_rows or u is not None or t is not None):
        raise ValueError(f"{'self_test needs' if n_rows else 'u and t belong to'} a log. Give X.")

    subject = find_subject(estimator, real, X, u, t)
    try:
        routines = Routines(subject)
    except Unfusable as error:
        raise ValueError(f"This filter cannot be exported as C: {error}.") from None
    text = Text(routines, name)
    texts, found = {f"{name}.h": text.header(), f"{name}.c": text.source()}, None
    if X is None:
        _warn_of_the_last_state(subject)
    else:
        log = Log.of(subject)
        _warn_of(subject, found := replay(routines, log))
        if n_rows:
            texts[f"{name}_test.c"] = self_test_text(routines, name, log, n_rows, _TOLERANCES[real])
    work = text.writer.work
    return Export(
        write_files(Path(directory), texts),
        found and found.deviation,
        found and found.std_error,
        max(size + work.get(f"usual_{name}", 0) for name, size in work.items()),
    )


def _real_of(dtype: Any) -> str:
    try:
        return _REALS[np.dtype(dtype).name]
    except (KeyError, TypeError):
        raise ValueError(f'dtype must be "float32" or "float64", not {dtype!r}.') from None


def _name_of(subject: Subject, dimension: int) -> str:
    return subject.plan.state_names[subject.plan.state_space.entries[dimension]]


def _warn_of(subject: Subject, found: Replay) -> None:
    where = subject.problem.rows.describe_row(found.row)  # type: ignore[union-attr]
    if found.status:
        fault = f"fails at {where}, where {STATUSES[found.status][1]}"
    elif not found.deviation <= _MATTERS:
        fault = (
            f"strays from Python's float64 by {found.deviation:.2g} standard deviations, in "
            f"{_name_of(subject, found.dimension)!r} at {where}"
        )
    elif not found.std_error <= _MATTERS:
        fault = f"gives standard deviations that are off by {found.std_error:.0%}"
    else:
        return
    is_single = subject.real == "float"
    message = f"In float{32 if is_single else 64} the C code {fault}. {_WAY_OUT * is_single}"
    warnings.warn(message.strip(), stacklevel=callers_level())


def _warn_of_the_last_state(subject: Subject) -> None:
    """With no log, all that can be seen is whether float32 could hold where `fit` ended."""
    end, space = vars(subject.estimator).get("_end_"), subject.plan.spec.state_space
    if subject.real == "double" or end is None:
        return
    std = np.sqrt(end.state["cov"].diagonal(axis1=1, axis2=2).clip(0))[:, : space.n_dims]
    steps = np.finfo(np.float32).eps * np.abs(end.state["mean"][:, space.entries])
    shares = (steps / np.where(std > 0, std, np.inf)).max(axis=0)
    if shares.max() > _MATTERS:
        warnings.warn(
            f"In float32, {_name_of(subject, int(shares.argmax()))!r} moves in steps of up to "
            f"{shares.max():.2g} standard deviations. {_WAY_OUT} Give a log as X to measure it.",
            stacklevel=callers_level(),
        )
