"""Defaults for the sizes and time constants of sensor errors."""

from typing import TYPE_CHECKING

import numpy as np

from estimkit._data.covariance import Covariance
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT
from estimkit._runtime.start.scales import state_variances
from estimkit.models._errors import Delay, Scale

if TYPE_CHECKING:
    from estimkit._runtime.start.starter import Starter

_SCALE = 0.1
_BIAS = 100.0  # noise deviations
_INPUT_DRIFT = 0.01  # of the size that shows within a step
_TAU = 20.0  # steps


def error_defaults(starter: "Starter", Q: Covariance, R: Covariance, x: Array) -> Array:
    """The parameter vector, with a value for each number that the errors leave open."""
    lowered, wiring = starter.lowered, starter.wiring
    params, step = lowered.params.values.copy(), wiring.now[DT]
    if not np.isnan(params).any():
        return params
    channels = starter.row_noise(Q, R, x)[0]
    for term in lowered.errors.terms:
        if not len(term.states):
            continue
        if isinstance(term.error, Scale | Delay):
            std = np.array([_SCALE if isinstance(term.error, Scale) else step])
        elif term.on_inputs:
            F, H = (starter.slope(port, x, hidden=True)[1] for port in (wiring.f, wiring.h))
            shows = state_variances(F, H, channels)[starter.n + term.states]
            std = np.sqrt(np.nan_to_num(shows, nan=1.0)) * (_INPUT_DRIFT if term.drifts else 1.0)
        else:
            std = np.sqrt(channels[term.targets]) * (1.0 if term.drifts else _BIAS)
        for name, default in (("log_std", std), ("log_tau", np.array([_TAU * step]))):
            place = np.unique(term.places.get(name, []))
            if len(place) and np.isnan(params[place]).all():
                logs = np.log(default)
                params[place] = logs if len(place) == len(logs) else np.median(logs)
    wiring.params[: len(params)] = params
    return params
