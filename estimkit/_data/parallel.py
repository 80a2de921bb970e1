"""Running independent jobs on joblib's active backend."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from estimkit._data.types import Array

Result = TypeVar("Result")


class _Worker(threading.local):
    callers: tuple[threading.Event, ...] = ()


_WORKER = _Worker()


def workers(n_jobs: int | None) -> tuple[int, bool]:
    """How many jobs can run at once, and whether they are threads of this process."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}.")
    backend, default = get_active_backend(prefer="threads")
    count = backend.effective_n_jobs(n_jobs if n_jobs is not None else default or 1)
    return count, count == 1 or bool(getattr(backend, "supports_sharedmem", False))


def map_jobs(
    function: Callable[..., Result], jobs: Sequence[Sequence[Any]], n_jobs: int | None
) -> list[Result]:
    """[function(*job) for job in jobs]. Kernels release the GIL, so threads are the default."""
    if len(jobs) > 1:
        count, local = workers(n_jobs)
        if not local:
            return Parallel(n_jobs=count)(delayed(function)(*job) for job in jobs)
        if count > 1:
            return _map_threads(function, jobs, count)
    return [function(*job) for job in jobs]


def _map_threads(
    function: Callable[..., Result], jobs: Sequence[Sequence[Any]], count: int
) -> list[Result]:
    """joblib polls its own threads every 10 ms, which is longer than most passes take."""
    abandoned = threading.Event()
    callers = (*_WORKER.callers, abandoned)

    def run(job: Sequence[Any]) -> Result:
        _WORKER.callers = callers
        return function(*job)

    pool = ThreadPoolExecutor(count)
    try:
        results = []
        for future in [pool.submit(contextvars.copy_context().run, run, job) for job in jobs]:
            while not future.done():
                wait([future], 0.2)  # on Windows, Ctrl-C does not end a wait that has no limit
            results.append(future.result())
        return results
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, so a worker asks whether anyone still waits for it."""
    for abandoned in _WORKER.callers:
        if abandoned.is_set():
            raise CancelledError


def split_series(starts: Array, n_parts: int) -> list[tuple[int, int]]:
    """At most n_parts ranges of series, with about the same number of rows in each."""
    cuts = np.searchsorted(starts, np.linspace(0, starts[-1], n_parts + 1))
    return list(pairwise(np.unique(cuts).tolist()))


def is_remote(value: Any) -> bool:
    """Whether it is a Dask delayed object or future. Dask is not imported to find out."""
    return any(
        kind.__name__ in ("Delayed", "Future") and _is_dasks(kind) for kind in type(value).mro()
    )


def _is_dasks(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("dask", "distributed")


def is_fleet(*arguments: Any) -> bool:
    """Whether any of these is, or lists, something that is on a"""
    return any(
        is_remote(each[0] if isinstance(each, list | tuple) and each else each)
        for each in arguments
    )
