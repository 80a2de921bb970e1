"""Sensor errors as added states.

Each has unit variance, and is scaled by its `std` where it is used. So the start and the noise of
these states are fixed, and all that a tuner learns of them lies in the parameter vector.
"""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from estimkit._data.checks import as_finite, check_flag
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS
from estimkit.models._base import Params, Shape, check_errors
from estimkit.models._errors import Delay, Drift, Scale, SensorError
from estimkit.models._lowering.augment import AddedStates, Bodies
from estimkit.models._spaces import locate


class Term(NamedTuple):
    """One error. Each array has an entry for each of its draws: one if it is shared.

    Attributes
    ----------
    targets : the channels or inputs that have it.
    states : among the added states; empty if it is known exactly.
    places : where "value", "log_std" and "log_tau" lie in the parameter vector.
    """

    error: Any
    on_inputs: bool
    targets: Array
    states: Array
    places: dict[str, Array]

    @property
    def drifts(self) -> bool:
        return isinstance(self.error, Drift)

    def sizes(self, added: Array, params: Array) -> Any:
        """The error on each target."""
        size: Any = 0.0 if self.drifts else params[self.places["value"]]
        if len(self.states):
            size = size + np.exp(params[self.places["log_std"]]) * added[self.states]
        return size * np.ones(len(self.targets))


class ErrorStates(AddedStates):
    """
    Attributes
    ----------
    params : the model's, and then the errors' numbers, with NaN for those that are left open.
    names : of the states.
    learnable : the entries of `params` that describe drifts.
    """

    def __init__(self, errors: Any, own: Params, shape: Shape) -> None:
        self.shape = shape
        self.terms: list[Term] = []
        self.names: list[str] = []
        self.learnable: list[str] = []
        self.params = own
        self.step: float | None = None  # of a discrete model that does not name dt
        for i, error in enumerate(check_errors(errors)):
            self._add(f"errors[{i}]", error)
        self.count = len(self.names)

    def _add(self, label: str, error: Any) -> None:
        kind, on_inputs = type(error).__name__, error.inputs is not None
        targets = _targets(kind, error, self.shape)
        n_draws = 1 if check_flag("shared", error.shared) else len(targets)
        std = _numbers(f"{kind}'s std", error.std, n_draws, low=0.0)
        if error.std is None and not isinstance(error, Drift):
            std = np.resize(std, n_draws)  # each gets a default in its own units
        numbers = {}
        if not isinstance(error, Drift):
            numbers["value"] = _numbers(f"{kind}'s value", error.value, n_draws) * np.ones(n_draws)
        if std.any():
            numbers["log_std"] = np.log(np.maximum(std, 1e-150))
        if isinstance(error, Drift):
            tau = _numbers("Drift's tau", error.tau, n_draws, low=1e-300)
            numbers.update({"log_tau": np.log(tau)} if std.any() else {})
            self.learnable += [f"{label}.{name}" for name in numbers]
        if isinstance(error, Scale) and (numbers["value"] <= -1).any():
            raise ValueError(f"Scale's value must be above -1, not {error.value!r}.")
        self.params = self.params.extended({f"{label}.{k}": v for k, v in numbers.items()})
        places = {
            name: np.resize(self.params.positions([f"{label}.{name}"]), n_draws) for name in numbers
        }
        states = len(self.names) + np.arange(n_draws if std.any() else 0)
        self.terms.append(Term(error, on_inputs, targets, states, places))
        # Banks match states by name, so these say what the error is, not where it is listed.
        where = [targets.tolist()] if n_draws == 1 else [[j] for j in targets.tolist()]
        for each in where[: len(states)]:
            name = f"{kind} of {'input' if on_inputs else 'channel'} {each}"
            self.names.append(name + "'" * sum(other.startswith(name) for other in self.names))

    def _total(self, kinds: Any, on_inputs: bool, added: Array, params: Array) -> list[Any]:
        """For each channel or input, the sum of the errors of these kinds."""
        total: list[Any] = [0.0] * (
            self.shape.n_inputs if on_inputs else self.shape.n_channels or 0
        )
        for term in self.terms:
            if term.on_inputs == on_inputs and kinds(term.error):
                for j, size in zip(term.targets, term.sizes(added, params), strict=True):
                    total[j] = total[j] + size
        return total

    def _parts(self, on_inputs: bool, added: Array, params: Array) -> list[list[Any]]:
        """The offset, the error of gain and the delay of each."""
        kinds = (
            lambda error: not isinstance(error, Scale | Delay),
            lambda error: isinstance(error, Scale),
            lambda error: isinstance(error, Delay),
        )
        return [self._total(kind, on_inputs, added, params) for kind in kinds]

    def corrected(self, values: Array, on_inputs: bool) -> Array:
        """Rows of readings or of inputs, without the offsets and scales that are known."""
        offsets, scales, _ = self._parts(
            on_inputs, np.zeros(self.count), np.nan_to_num(self.params.values)
        )
        return (values - np.array(offsets)) / (1.0 + np.array(scales))

    def targets_of(self, kind: type, on_inputs: bool) -> list[int]:
        chosen = (t for t in self.terms if isinstance(t.error, kind) and t.on_inputs == on_inputs)
        return sorted({int(j) for term in chosen for j in term.targets})

    def arguments(self, added: Array, now: Array, params: Array) -> tuple[Array, Array]:
        """The true inputs, from those that were read."""
        if not any(term.on_inputs for term in self.terms):
            return now, params
        now, p, late = now.copy(), self.shape.n_inputs, self.targets_of(Delay, True)
        offsets, scales, delays = self._parts(True, added, params)
        for j in self.targets_of(SensorError, True):
            shift = -offsets[j]
            if j in late:
                slope = (now[INPUTS + j] - now[INPUTS + p + j]) / (now[DT] + (now[DT] == 0.0))
                shift = shift + delays[j] * slope
            for at in (INPUTS + j, INPUTS + p + j):
                now[at] = (now[at] + shift) / (1.0 + scales[j])
        return now, params

    def advance(self, added: Array, now: Array, params: Array) -> Array:
        added = added.copy()
        for term in self.terms:
            if term.drifts and len(term.states):
                rates = np.exp(-params[term.places["log_tau"]])
                added[term.states] = added[term.states] * np.exp(-rates * now[DT])
        return added

    def measure(self, model: Bodies, x: Array, added: Array, now: Array, params: Array) -> Array:
        offsets, scales, delays = self._parts(False, added, params)
        now, params = self.arguments(added, now, params)
        h = model.functions["h"]
        z = h(x, now, params).copy()
        for j in self.targets_of(Delay, False):
            z[j] = h(self._earlier(model, x, delays[j], now, params), now, params)[j]
        for j in self.targets_of(SensorError, False):
            z[j] = (1.0 + scales[j]) * z[j] + offsets[j]
        return z

    def _earlier(self, model: Bodies, x: Array, delay: Any, now: Array, params: Array) -> Array:
        if "rate" in model.functions:
            return x - model.functions["rate"](x, now, params) * delay
        if self.step is None:
            now = now.copy()
            now[DT] = -delay
            return model.functions["f"](x, now, params)
        moved = model.functions["f"](x, now, params)
        return model.space.plus(x, model.space.minus(moved, x) * (-delay / self.step))

    def gains(self, added: Array, params: Array) -> Array:
        scales = self._parts(False, added, params)[1]
        return np.array([[1.0 + each] for each in scales], dtype=params.dtype)

    def rates(self, params: Array) -> Array:
        """How fast each state forgets: 1 / tau, or 0 for a constant."""
        rates = np.zeros(self.count, dtype=params.dtype)
        for term in self.terms:
            if term.drifts and len(term.states):
                rates[term.states] = np.exp(-params[term.places["log_tau"]])
        return rates

    def described(
        self, params: Array, mean: Array | None = None, variance: Array | None = None
    ) -> tuple[SensorError, ...]:
        """The errors with these numbers. With the states' moments, constants are as estimated."""
        found = []
        for term in self.terms:
            numbers = {}
            if term.drifts:
                for name in ("std", "tau") if len(term.states) else ():
                    numbers[name] = np.exp(params[np.unique(term.places[f"log_{name}"])])
            elif len(term.states) and mean is not None and variance is not None:
                std = np.exp(params[term.places["log_std"]])
                numbers["value"] = params[term.places["value"]] + std * mean[term.states]
                numbers["std"] = std * np.sqrt(variance[term.states])
            plain = {name: float(v[0]) if len(v) == 1 else v for name, v in numbers.items()}
            found.append(clone(term.error).set_params(**plain))
        return tuple(found)


def _targets(kind: str, error: Any, shape: Shape) -> Array:
    if error.inputs is None:
        role, given, size, names = "channels", error.channels, shape.n_channels, shape.channel_names
    elif error.channels is not None:
        raise ValueError(f"Give a {kind} channels or inputs, not both. Use one {kind} for each.")
    elif not shape.n_inputs:
        raise ValueError(f"{kind} is on inputs, but there are none. Pass u=, or name inputs=.")
    else:
        role, given, size, names = "inputs", error.inputs, shape.n_inputs, shape.input_names
    every = range(size or 0)
    targets = locate(f"{kind}'s {role}", every if given is None else given, size or 0, names, False)
    if not len(targets) or len(set(targets)) < len(targets):
        raise ValueError(f"{kind}'s {role} must list at least one, each once, not {given!r}.")
    return targets


def _numbers(name: str, given: Any, count: int, low: float = -np.inf) -> Array:
    """One number or `count` of them. None is one NaN."""
    if given is None and low > -np.inf:
        return np.array([np.nan])
    values = np.atleast_1d(as_finite(name, given))
    if values.shape not in ((1,), (count,)):
        raise ValueError(f"{name} must be one number, or one for each of {count}, not {given!r}.")
    if values.min() < low:
        raise ValueError(f"{name} must be {'positive' if low else 'at least 0'}, not {given!r}.")
    return values
