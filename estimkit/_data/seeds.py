"""From scikit-learn's `random_state` to a NumPy generator."""

from numbers import Integral
from typing import Any

import numpy as np


def as_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    is_seed = isinstance(random_state, Integral) and int(random_state) >= 0
    if not (random_state is None or is_seed or isinstance(random_state, np.random.Generator)):
        raise ValueError(
            f"random_state must be None, an integer of at least 0 or a generator, "
            f"not {random_state!r}."
        )
    return np.random.default_rng(random_state)
