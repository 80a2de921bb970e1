"""Running independent jobs on joblib's active backend."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from estimkit._data.types import Array

Result = TypeVar("Result")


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
            # joblib polls its own threads every 10 ms, which is longer than most passes take.
            pool = ThreadPoolExecutor(count)
            try:
                return list(pool.map(lambda job: function(*job), jobs))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
    return [function(*job) for job in jobs]


def split_series(starts: Array, n_parts: int) -> list[tuple[int, int]]:
    """At most n_parts ranges of series, with about the same number of rows in each."""
    cuts = np.searchsorted(starts, np.linspace(0, starts[-1], n_parts + 1))
    return list(pairwise(np.unique(cuts).tolist()))
