"""How wide the default prior is: very, or as far as the model stays near linear."""

from typing import TYPE_CHECKING, Any

import numpy as np

from estimkit._data.covariance import Covariance
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._runtime.start.scales import channel_spread

if TYPE_CHECKING:
    from estimkit._runtime.start.starter import Starter

WIDE = 1000.0  # noise deviations
_WIDTHS = WIDE / 2.0 ** np.arange(10)
_BEND = 0.2
_SHARES = 2.0 ** -np.arange(24)
_STRAY = 0.08
_STEPS = 3
_SPREADS = 3.0


def prior_widths(
    starter: "Starter", Q: Covariance, R: Covariance, x0: Array, from_data: bool
) -> tuple[Array, Array]:
    """Each state's deviation in each series: as its own start allows, and as all nearby do.

    They follow from Q and R, not from later rows, unless those two came `from_data` themselves.
    """
    plan, rows = starter.plan, starter.rows
    linear = starter.large or starter.lowered.is_linear()
    same = (linear or len(x0) == 1) and rows.t is None and not plan.has_stacks
    wide: list[Array] = []
    careful: list[Array] = []
    firsts: dict[Any, int] = {}  # series that start alike get the same widths
    for series in range(1 if same else rows.n_series):
        starter.visit(series)
        x = x0[series if len(x0) > 1 else 0]
        key = tuple(each.tobytes() for each in (x, starter.wiring.now, starter.wiring.params))
        if not plan.has_stacks and (first := firsts.setdefault(key, series)) != series:
            wide.append(wide[first])
            careful.append(careful[first])
            continue
        unit = np.sqrt(starter.noise_scale(Q, R, x))
        reach = WIDE if linear else _reach(starter, x, unit)
        std = unit * np.minimum(reach, plan.widest_prior)
        if not linear and from_data and len(starter.params):
            std = np.where(reach == WIDE, np.minimum(std, _plausible(starter, x)), std)
        # Wider than this, and the sigma points on a circle would pass each other.
        curved = starter.space.is_curved
        std[curved] = np.minimum(std[curved], np.pi / 2 / np.sqrt(len(std) + 2))
        for entry, (low, high) in starter.space.bounds.items():
            dim = starter.space.dims_of([entry])
            std[dim] = np.minimum(std[dim], high - low)
        wide.append(std)
        careful.append(std if linear else _careful(starter, x, std, starter.row_noise(Q, R, x)[0]))
    return np.array(wide), np.array(careful)


def _around(space: Space, x: Array, offsets: Array) -> Array:
    """x, then x plus each offset, then x minus each."""
    steps = np.vstack([0 * offsets[:1], offsets, -offsets])
    return space.plus(x, steps) if len(space.turns) else x + steps


def _widest(widths: Array, straight: Array) -> Array:
    """For each state, the largest width at which it is straight, as it is at all smaller ones."""
    within = np.logical_and.accumulate(straight.reshape(len(widths), -1)[::-1])[::-1]
    within[-1] = True
    return widths[within.argmax(axis=0)]


def _reach(starter: "Starter", x: Array, unit: Array) -> Array:
    """For each state alone, how many units from x both f, and h after it, stay straight."""
    n, wiring = len(unit), starter.wiring
    offsets = (_WIDTHS[:, None, None] * np.diag(unit)).reshape(-1, n)
    straight = np.ones(len(offsets), dtype=bool)
    try:
        with np.errstate(all="ignore"):
            moved = starter.evaluate(wiring.f, _around(starter.space, x, offsets), jacobian=True)
            images = starter.evaluate(wiring.h, moved, jacobian=True)
            for values, space in ((moved, starter.space), (images, starter.plan.measurement_space)):
                up, down = np.split(space.minus(values[1:], values[0]), 2)
                # Each output is weighed by how far the narrowest width moves it.
                scale = np.abs(up[-n:]).max(axis=0) + 1e-300
                bend, change = (np.linalg.norm(v / scale, axis=1) for v in (up + down, up - down))
                straight &= bend <= _BEND * change + 1e-6
    except (ArithmeticError, ValueError):
        straight[:] = False
    return _widest(_WIDTHS, straight)


def _careful(starter: "Starter", x: Array, std: Array, variances: Array) -> Array:
    """First find every bend. Then, from within those, let be the ones that the noise hides."""
    noise = np.sqrt(variances)
    inner = std * _joint_share(starter, x, std, std, 1e-4 * noise)
    return std if (inner == std).all() else std * _joint_share(starter, x, std, inner, noise)


def _joint_share(starter: "Starter", x: Array, std: Array, away: Array, noise: Array) -> Array:
    """The share of each deviation over which the next few measurements follow it in a line.

    This looks from some way `away`, since x may hide a bend: at a speed of zero, no rate
    of turn matters. One place may have a bend by chance, so the kinder of two counts.
    """
    n, wiring, space = len(std), starter.wiring, starter.plan.measurement_space
    offsets = (_SHARES[:, None, None] * np.diag(std)).reshape(-1, n)
    shares = []
    for slant in (np.linspace(0.3, 0.17, n), np.linspace(-0.11, -0.23, n)):
        points = _around(starter.space, starter.space.plus(x, slant * away), offsets)
        changes = []
        try:
            with np.errstate(all="ignore"):
                for _ in range(min(n, _STEPS)):
                    points = starter.evaluate(wiring.f, points, jacobian=True)
                    images = starter.evaluate(wiring.h, points, jacobian=True)
                    changes.append(space.minus(images[1:], images[0]) / noise)
                up, down = np.hstack(changes).reshape(2, len(_SHARES), n, -1)
                line = (up[-1] - down[-1]) / 2 * (_SHARES / _SHARES[-1])[:, None, None]
                stray = np.maximum(*(np.linalg.norm(v, axis=2) for v in (up - line, down + line)))
                bent = stray > _STRAY * np.linalg.norm(line, axis=2) + 1.0
        except (ArithmeticError, ValueError):
            continue
        if np.isfinite(line).all():
            shares.append(_widest(_SHARES, ~bent))
    return np.max(shares, axis=0) if shares else np.ones(n)


def _plausible(starter: "Starter", x: Array) -> Array:
    """The deviations that the data's range allows, for the states that the model could bend in.

    A parameter may hide a bend, as a cubic term of 0 does, until a tuner moves it.
    """
    lowered = starter.lowered
    spread = channel_spread(starter.rows)
    std = _SPREADS * np.sqrt(starter.state_variances_at(x, np.maximum(spread, starter.roughness)))
    reads = [
        each.function(True).reads(slope=True)
        for each in (lowered.f, lowered.h)
        if not each.is_linear()
    ]
    if None in reads:
        return std
    bends = {i for each in reads for source, i in each if source == "x" and i < len(x)}
    return np.where(np.isin(range(len(std)), starter.space.dims_of(sorted(bends))), std, np.inf)
