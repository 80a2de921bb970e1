"""Running independent jobs on joblib's active backend."""

import collections
import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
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
_IDLE: dict[int, list[ThreadPoolExecutor]] = collections.defaultdict(list)  # by number of workers
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE.clear)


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
    """joblib polls its own threads every 10 ms, which is longer than most passes take.

    The caller works too, and its helpers are kept: a new thread takes long to find a free core.
    """
    abandoned, waiting = threading.Event(), collections.deque(range(len(jobs)))
    callers, context = (*_WORKER.callers, abandoned), contextvars.copy_context()
    futures: list[Future[Result]] = [Future() for _ in jobs]

    def work(caught: type[BaseException]) -> None:
        with contextlib.suppress(IndexError):  # no job is left
            while True:
                i = waiting.popleft()
                try:
                    futures[i].set_result(context.copy().run(function, *jobs[i]))
                except caught as error:
                    waiting.clear()
                    futures[i].set_exception(error)

    def help_out() -> None:
        _WORKER.callers = callers
        work(BaseException)

    try:
        pool = _IDLE[count].pop()
    except IndexError:
        pool = ThreadPoolExecutor(count - 1, "estimkit")
    try:
        for _ in range(min(count, len(jobs)) - 1):
            pool.submit(help_out)
        work(Exception)
        results = []
        for future in futures:
            while not future.done():
                wait([future], 0.2)  # on Windows, Ctrl-C does not end a wait that has no limit
            results.append(future.result())
    except BaseException:
        waiting.clear()
        abandoned.set()
        pool.shutdown(wait=False)
        raise
    _IDLE[count].append(pool)
    return results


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
    """Whether any of these is, or lists, something that is on a cluster."""
    return any(
        is_remote(each[0] if isinstance(each, list | tuple) and each else each)
        for each in arguments
    )
