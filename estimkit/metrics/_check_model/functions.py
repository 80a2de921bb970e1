"""Calling a model's functions at a few states, to find their faults."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimkit._compiler.call import Definition
from estimkit._compiler.callback import differences
from estimkit._data.checks import as_finite
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array
from estimkit.metrics._diagnose.text import spoken
from estimkit.models._lowering.arguments import as_shape
from estimkit.models._lowering.equations import Equations

_TRIED = "If the states that were tried make no sense for this model, pass typical ones as x."


class Fault(NamedTuple):
    kind: str
    message: str


def _at(x: Array) -> str:
    shown = [f"{value:.4g}" for value in x[:8]] + ["..."] * (len(x) > 8)
    return f"the state [{', '.join(shown)}]"


class Trial:
    """Calls the user's functions in plain Python. `points` shrinks to what they all accept."""

    def __init__(self, equations: Equations, x: ArrayLike | None, u: Array, dt: float) -> None:
        self.equations, self.spec = equations, equations.spec
        self.values = {"u": u, "t": dt, "dt": dt}
        self.given = x is not None
        n = self.spec.n_states
        if x is None:
            rng = np.random.default_rng(0)
            small, large = rng.uniform(0.2, 0.9, (2, n)), rng.uniform(2, 9, (1, n))
            self.points = np.vstack([small, rng.normal(size=(2, n)), -small[:1], large])
        else:
            self.points = np.atleast_2d(as_finite("x", x))
            if self.points.shape[1:] != (n,) or not self.points.size:
                raise ValueError(f"x has shape {np.shape(x)}, but the model has {n} states.")
        H = self.spec.H
        self.n_channels = equations.shape.n_channels or (H.shape[-2] if np.ndim(H) else None)

    def call(self, role: str, x: Array) -> Array:
        function = self.equations.functions[role]
        with np.errstate(all="ignore"):
            result = function((x,) * function.leading, self.values, self.spec.params.values)
        return np.array(as_shape(role, result, *self._expected(role, result)))

    def _expected(self, role: str, result: Array) -> tuple[tuple[int, ...], str]:
        n, shape = self.spec.n_states, self.equations.shape
        states = f"the model has {n} state{'s' * (n != 1)}"
        if role == "B":
            return (n, shape.n_inputs), f"{states} and there are {shape.n_inputs} inputs"
        if role[0] in "fF":
            return (n,) if role == "f" else (n, n), states
        if self.n_channels is None:
            self.n_channels = max(result.size if role == "h" else result.size // n, 1)
        m = self.n_channels
        channels = f"it must have one {'value' if role == 'h' else 'row'} for each of {m} channels"
        return ((m,), channels) if role == "h" else ((m, n), f"{channels}, and {states}")

    def faults(self) -> Iterator[Fault]:
        sound = set()
        for role in self.equations.functions:
            source = role.removesuffix("_jacobian")
            if source != role and source not in sound:
                continue
            fault = self._run(role)
            if fault is None and source != role:
                fault = self._compare(source)
            if fault is None:
                sound.add(role)
            else:
                yield fault

    def _run(self, role: str) -> Fault | None:
        accepted, complaint = [], None
        for x in self.points:
            try:
                first, *others = (self.call(role, x) for _ in range(3))
            except ShapeError as error:
                return Fault("shape", str(error))
            except Exception as error:
                complaint = complaint or f"{role} raised {error!r} at {_at(x)}."
                continue
            if not np.isfinite(first).all():
                complaint = complaint or f"{role} returned NaN or infinity at {_at(x)}."
            elif not all(np.allclose(first, other, rtol=1e-14, atol=0) for other in others):
                return Fault(
                    "random",
                    f"{role} gives different results for the same arguments: it draws random "
                    "numbers, or keeps something between calls. Leave the noise out of it; the "
                    "filter adds Q and R itself.",
                )
            else:
                accepted.append(x)
        if complaint and (self.given or not accepted):
            return Fault("error", complaint if self.given else f"{complaint} {_TRIED}")
        self.points = np.array(accepted)
        return None

    def _compare(self, role: str) -> Fault | None:
        """Against differences, allowing for their error, which two step sizes reveal."""
        wrong, example = False, ""
        for x in self.points:
            given, size = self.call(f"{role}_jacobian", x), np.where(x != 0, np.abs(x), 1.0)
            try:
                fine, coarse = (_slope(lambda x: self.call(role, x), x, k * size) for k in (1, 8))
            except Exception:  # x is at the edge of the function's domain
                continue
            rounding = 1e-9 * np.outer(np.abs(self.call(role, x)), 1 / size)
            off = np.abs(given - fine) > 1e-6 * np.abs(fine) + 4 * np.abs(fine - coarse) + rounding
            if off.any() and not example:
                i, j = np.argwhere(off)[0]
                name = spoken([self.spec.state_names[j]])
                example = (
                    f"At {_at(x)}, entry [{i}, {j}] (by {name}) "
                    f"is {given[i, j]:.6g}, but {role} gives {fine[i, j]:.6g}."
                )
            wrong = wrong | off
        if not (count := np.count_nonzero(wrong)):
            return None
        if role == "f" and self.spec.continuous:
            example += " With continuous=True it is the Jacobian of the derivative, not of a step."
        entries = "entry" if count == 1 else "entries"
        return Fault("jacobian", f"{role}_jacobian is wrong in {count} {entries}. {example}")


def _slope(function: Callable[[Array], Array], x: Array, scale: Array) -> Array:
    nothing = np.zeros(0)
    definition = Definition(lambda x, now, params: function(x), len(x), 0, nothing, nothing)
    return differences(definition, x, nothing, nothing, scale)
