"""Running a function on each of many values, on the Dask worker that holds the value."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle

_PATIENCE = 1.0  # seconds between looks for a worker that has died


def _client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        raise ValueError(
            "X holds Dask delayed objects or futures, but no cluster is connected. Install "
            "dask[distributed] and open a dask.distributed.Client, or compute X first."
        ) from None


def make(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    """Futures of `function(*entries)`. Dask makes one again if its worker dies."""
    client = _client()
    from dask import delayed

    task, packed = delayed(_unpack_and_call, pure=False), cloudpickle.dumps(function)
    return client.compute([task(packed, *entries) for entries in zip(*columns, strict=True)])


def _unpack_and_call(packed: bytes, *values: Any) -> Any:
    return cloudpickle.loads(packed)(*values)


def _call_each(packed: bytes, own: bytes, *values: Any) -> list[Any]:
    function = cloudpickle.loads(packed)
    return [function(*pair) for pair in zip(values, cloudpickle.loads(own), strict=True)]


def apply(function: Callable[..., Any], futures: Sequence[Any], own: Sequence[Any]) -> list[Any]:
    """`function(value, entry of own)` for each future's value.

    Each thread of a worker gets one task, which is tied to that worker so that no value moves.
    """
    try:
        return _apply(futures[0].client, cloudpickle.dumps(function), futures, own)
    except CancelledError as cancelled:
        raise RuntimeError(
            "Some of X is no longer on the cluster. Data from Client.scatter die with their "
            "worker: give delayed objects or futures that load each log, which Dask can run again."
        ) from cancelled


def _apply(client: Any, packed: bytes, futures: Sequence[Any], own: Sequence[Any]) -> list[Any]:
    results: dict[int, Any] = {}
    while missing := [i for i in range(len(futures)) if i not in results]:
        tasks = []
        for (worker, _), group in _by_thread(client, futures, missing).items():
            arguments = cloudpickle.dumps([own[i] for i in group]), *(futures[i] for i in group)
            task = client.submit(_call_each, packed, *arguments, workers=[worker], pure=False)
            tasks.append((task, worker, group))
        if not tasks:  # the news of a loss has yet to reach the futures
            time.sleep(0.05)
        for task, worker, group in tasks:
            results.update(zip(group, _unless_lost(client, task, worker), strict=False))
    return [results[i] for i in range(len(futures))]


def _by_thread(client: Any, futures: Sequence[Any], which: list[int]) -> dict[Any, list[int]]:
    for i in which:
        _require(futures[i], i)
    holders, threads = client.who_has([futures[i] for i in which]), client.nthreads()
    holders = {str(key): workers for key, workers in holders.items()}
    groups, counts = defaultdict(list), dict.fromkeys(threads, 0)
    for i in which:
        if alive := [each for each in holders.get(str(futures[i].key), ()) if each in threads]:
            worker = min(alive, key=counts.__getitem__)
            groups[worker, counts[worker] % threads[worker]].append(i)
            counts[worker] += 1
    return groups


def _require(future: Any, i: int) -> None:
    """Wait until the value is there."""
    error = None if future.status == "finished" else future.exception()
    if error is not None:
        error.add_note(f"This is about X[{i}].")
        raise error


def _unless_lost(client: Any, task: Any, worker: str) -> list[Any]:
    """The task's results, or none if its worker has gone."""
    while True:
        try:
            return task.result(_PATIENCE)
        except CancelledError:
            return []
        except TimeoutError:
            if task.status == "error":
                raise
            if worker not in client.nthreads():
                task.cancel()
                return []
