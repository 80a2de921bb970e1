"""Gaps between time stamps: crossing them in steps of dt, and saying when a model cannot."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from estimkit._compiler.native.struct import Routine
from estimkit._data.errors import callers_level
from estimkit._data.types import Array
from estimkit._kernels.tape import tape
from estimkit._kernels.time import crossing
from estimkit.models._lowering.lowered import LoweredModel

if TYPE_CHECKING:
    from estimkit._runtime.wiring import Wiring

MOST_STEPS = 100_000  # of one state, before the rest of a gap is crossed in one leap
_REPEATED_STEPS = 16  # the same, where the leap is exact


def step_counts(lengths: Array, dt: float) -> Array:
    """`crossing.steps_in`, for each length."""
    return np.maximum(np.floor(lengths / dt + 0.5), 1.0)


def step_limit(lowered: LoweredModel, n_points: int = 1) -> int:
    return _REPEATED_STEPS if lowered.steps_repeat else max(MOST_STEPS // n_points, 1000)


def new_walk(wiring: "Wiring", limit: int, **fields: Any) -> crossing.Walk:
    return crossing.Walk(
        window=wiring.window(), dt=wiring.lowered.step, noise=wiring.noise, limit=limit, **fields
    )


def compose(
    wiring: "Wiring",
    step: Routine,
    ends: Iterable[tuple[Array, Array]],
    J: Array,
    noise: Array | None,
    limit: int,
) -> Routine:
    """`step`, as often as the gap needs, as one step with one J, step_Q and `noise`.

    `ends` pairs each buffer that a step writes with the one that it starts from, the mean first.
    """
    ends, n = list(ends), len(J)
    kept = [(start, np.zeros_like(start)) for _, start in ends]
    s = crossing.Composite(
        route=new_walk(wiring, limit, carry=tape(ends)),
        step=step,
        kept=tape(kept),
        space=wiring.lowered.state_space.code,
        x=ends[0][1],
        value=ends[0][0],
        J=J,
        given=wiring.noise.step_Q,
        shifts=np.zeros((3, n)),
        **{name: np.zeros((n, n)) for name in ("total_J", "total_given", "work")},
    )
    s.__dict__["alive"] = kept
    if noise is not None:
        s.noise, s.total_noise = noise, np.zeros((n, n))
    s.route.step, s.route.leap = crossing.take_step.bind(s), crossing.leap.bind(s)
    s.walk = crossing.walk.bind(s.route)
    return crossing.compose.bind(s)


def whole_step(wiring: "Wiring", x: Array, value: Array) -> tuple[Routine, Array]:
    """A routine from x, which the noise is connected to, to the next row; and its Jacobian."""
    lowered, J = wiring.lowered, np.zeros_like(wiring.f.J)
    f = wiring.f.bind(x, value, jacobian=True)
    step = crossing.linear_step.bind(
        crossing.LinearStep(noise=wiring.noise, f=f, slope=wiring.f.J, J=J)
    )
    if lowered.gaps_matter:
        step = compose(wiring, step, [(value, x)], J, None, step_limit(lowered))
    return step, J


def warn_of_steps(lowered: LoweredModel, lengths: Array) -> bool:
    """If the model cannot follow steps of these lengths; and says whether it did."""
    lengths, dt, message = lengths[lengths > 0], lowered.spec.dt, None
    if not len(lengths):
        return False
    if lowered.gaps_matter and lengths.max() > MOST_STEPS * lowered.step:
        if not lowered.steps_repeat:
            message = (
                f"A gap of {lengths.max():g} is more than {MOST_STEPS:,} steps of dt={dt:g}. The "
                "rest of it is crossed by the model's linearisation, which is approximate. Check "
                "the units of time, or split the series there."
            )
    elif lowered.ignores_stamps:
        ratios = lengths / (dt or np.median(lengths))
        off = np.abs(ratios - (1.0 if dt is None else step_counts(ratios, 1.0)))
        if off.max() > 0.45 or np.mean(off > 0.2) > 0.25:
            steps = "are uneven" if dt is None else f"are not whole multiples of dt={dt:g}"
            message = (
                f"The steps between the time stamps {steps} ({lengths.min():g} to "
                f"{lengths.max():g}), but the model moves the state by fixed steps. "
                + "Give the model its dt, so that gaps are crossed in steps of that; or let its "
                * (dt is None)
                + "Let its " * (dt is not None)
                + "f or F name dt, or use continuous=True."
            )
    if message:
        warnings.warn(message, stacklevel=callers_level())
    return bool(message)


def warn_of_coarse_steps() -> None:
    warnings.warn(
        "The model's substeps are too few: the error of integration is not small beside the "
        "noise. Leave substeps out, so that they are chosen, or raise it.",
        stacklevel=callers_level(),
    )


def warn_of_live_curves() -> None:
    warnings.warn(
        'hold="smooth" needs the inputs of later rows, so a stream uses hold="linear".',
        stacklevel=callers_level(),
    )
