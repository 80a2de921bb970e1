"""Making axes, or taking the caller's. Matplotlib is imported on first use."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from estimkit._data.checks import listing


def panels(ax: Any, count: int, n_columns: int = 1) -> Any:
    """A flat array of `count` axes."""
    if ax is not None:
        axes = np.asarray(ax, dtype=object).ravel()
        if len(axes) != count:
            raise ValueError(f"ax has {len(axes)} axes, but this display draws {count} panels.")
        return axes
    import matplotlib.pyplot as plt

    n_columns = min(n_columns, count)
    n_rows = math.ceil(count / n_columns)
    size = (max(7.0, 4.2 * n_columns), max(4.0, 2.4 * n_rows))
    axes = plt.subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained")[1]
    for spare in axes.ravel()[count:]:
        spare.remove()
    return axes.ravel()[:count]


def choose_states(states: Any, names: Sequence[str]) -> list[int]:
    """Positions in `names`, in the order given."""
    if states is None:
        return list(range(len(names)))
    positions: dict[Any, int] = {key: i for i, name in enumerate(names) for key in (name, i)}
    listed = [states] if isinstance(states, str | Integral) else list(states)
    if not listed or any(state not in positions for state in listed):
        raise ValueError(
            f"states must be among {listing(names)} or their positions, not {states!r}."
        )
    return [positions[state] for state in listed]
