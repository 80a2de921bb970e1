"""Time-series parts that add up: a trend, seasons, ARMA noise and a regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from estimkit._data.calendar import Step, Unit, is_duration, read_step
from estimkit._data.checks import check_count, check_flag, check_number, listing
from estimkit._data.limits import require_room
from estimkit._data.types import Array
from estimkit.models._base import BaseModel, ModelSpec, Shape, check_errors
from estimkit.models._errors import SensorError
from estimkit.models._linear import LinearModel
from estimkit.models._lowering.sensors import with_sensors
from estimkit.models._sensors import Sensor

_HARMONICS = 12  # the most that a season gets unasked
Values = Mapping[str, Any]


class Block(NamedTuple):
    """One part's states. `F` takes the length of the step, in steps, and the parameters.

    `noises` gives, for each variance in Q, a matrix G such that a step adds that times G Gᵀ.
    """

    states: list[str]
    F: Callable[[Any, Values], Any]
    noises: dict[str, Callable[[Values], Any]]
    H: Array | None  # None for the inputs
    params: Values = MappingProxyType({})
    stationary: bool = False
    swings: bool = False


@dataclass(eq=False, repr=False, kw_only=True)
class Part(BaseModel):
    dt: Step | None = None
    errors: Sequence[SensorError] = ()
    sensor: Sensor | Sequence[Sensor] | None = None

    hold = None  # a missing regressor is refused, not made up

    def _block(self, shape: Shape, seconds: float | None, several: bool) -> Block:
        """`seconds` is the length of a step. `several` says that the sum has others of its kind."""
        raise NotImplementedError

    def _parts(self) -> list["Part"]:
        return [self]

    def _step(self) -> Step | None:
        given = [each.dt for each in (self, *self._parts()) if each.dt is not None]
        if len({read_step("dt", dt) for dt in given}) > 1:
            raise ValueError(f"The parts have different steps: {listing(given)}. Give dt once.")
        return given[0] if given else None

    def _time_unit(self) -> Unit | None:
        return None if (dt := self._step()) is None else read_step("dt", dt)[1]

    def __add__(self, other: "Part") -> "Sum":
        if not isinstance(other, Part):
            return NotImplemented
        groups = [each.parts if _is_plain_sum(each) else [each] for each in (self, other)]
        return Sum([clone(part) for group in groups for part in group])

    def _describe(self, shape: Shape) -> ModelSpec:
        if self.sensor is None:
            return self._describe_sum(shape)
        spec = self._describe_sum(shape._replace(n_channels=None))
        return with_sensors(spec, "sensor", self.sensor, shape)

    def _describe_sum(self, shape: Shape) -> ModelSpec:
        if shape.n_channels not in (None, 1):
            raise ValueError(
                f"Time-series parts describe one channel, but {shape.describe_channels()}. Choose "
                "one with measurements=, or pass them as several series."
            )
        dt = self._step()
        step, unit = (1.0, None) if dt is None else read_step("dt", dt)
        seconds = (
            step * unit.seconds
            if unit and is_duration(dt)
            else shape.seconds and shape.seconds * step
        )
        blocks = self._blocks(shape, seconds, False)
        states = [name for block in blocks for name in block.states]
        if repeated := sorted({name for name in states if states.count(name) > 1}):
            raise ValueError(f"Several parts have the state {repeated[0]!r}. Give each a name=.")
        spec = _as_linear_model(blocks, states, step, shape)._describe(shape)
        owners = [block for block in blocks for _ in block.states]
        return replace(
            spec,
            stationary=tuple(i for i, block in enumerate(owners) if block.stationary),
            swings=tuple(i for i, block in enumerate(owners) if block.swings),
            noise_names=tuple(name for block in blocks for name in block.noises),
        )

    def _blocks(self, shape: Shape, seconds: float | None, several: bool) -> list[Block]:
        blocks = self._own_blocks(shape, seconds, several)
        given: Any = getattr(self, "params", None) or {}
        known = {name: value for block in blocks for name, value in block.params.items()}
        for name, value in given.items():
            if name not in known or np.size(value) != np.size(known[name]):
                wanted = ", ".join(f"{k!r} of length {np.size(v)}" for k, v in known.items())
                raise ValueError(
                    f"params has {name!r}: {value!r}, but the model takes {wanted or 'none'}."
                )
        return [
            block._replace(params={k: np.ravel(given.get(k, v)) for k, v in block.params.items()})
            for block in blocks
        ]

    def _own_blocks(self, shape: Shape, seconds: float | None, several: bool) -> list[Block]:
        return [self._block(shape, seconds, several)]


def _is_plain_sum(part: Any) -> bool:
    return (
        isinstance(part, Sum)
        and part.dt is None
        and not (part.params or part.errors or part.sensor)
    )


def _side_by_side(matrices: list[Any]) -> Array:
    """A block-diagonal matrix, whose entries may be traced."""
    sizes = np.cumsum([0, *map(len, matrices)])
    return np.array(
        [
            [0.0] * before + list(row) + [0.0] * (sizes[-1] - after)
            for M, before, after in zip(matrices, sizes, sizes[1:], strict=False)
            for row in M
        ]
    )


def _as_linear_model(
    blocks: list[Block], states: list[str], step: float, shape: Shape
) -> LinearModel:
    params = {name: value for block in blocks for name, value in block.params.items()}
    names = [name for block in blocks for name in block.noises]

    def F(dt: Any = step, **values: Any) -> Array:
        return _side_by_side(
            [block.F(dt / step if shape.stamped else 1.0, values) for block in blocks]
        )

    def H(u: Array) -> Array:
        return np.array([[h for block in blocks for h in (u if block.H is None else block.H)]])

    def noise(Q: Array, x: Array, dt: Any, **values: Any) -> Array:
        if np.shape(Q) != (max(len(names), 1),):
            raise ValueError(f"Q must be a vector with a variance for each of {listing(names)}.")
        added = []
        for block in blocks:
            total = np.zeros((len(block.states),) * 2)
            for name, loading in block.noises.items():
                G = np.array(loading(values))
                total = total + G @ G.T * (Q[names.index(name)] * dt / step)
            added.append(total)
        return _side_by_side(added)

    return LinearModel(
        F if params or shape.stamped else F(),
        H if any(block.H is None for block in blocks) else H(np.zeros(0)),
        states=states,
        dt=step,
        params=params,
        noise=noise,
    )


@dataclass(eq=False, repr=False)
class Sum(Part):
    """Time-series parts whose values add up to the one measured channel. `+` makes one.

    The filter's `R` is the variance of the irregular noise. Its `Q` is a vector of the parts'
    variances for a step, in their order, or a dict of them by name. A variance of zero stays zero
    in tuning. Each part's value is a state, so it is read and plotted by its name.

    Parameters
    ----------
    parts : list of Trend, Seasonal, ARMA or Regression
    dt : float, str or timedelta, optional
        One step, as for `Model`. Give it here or to any one part. The default is a row; or the
        usual spacing of dates, such as a month or a working day; or 1 if the times are numbers.
    params : dict, optional
        The coefficients of the `ARMA` parts, as tuners set them.
    sensor : Sensor or list of them, optional
        To measure the states otherwise than by their sum.

    References
    ----------
    Durbin and Koopman, *Time Series Analysis by State Space Methods*, 2012.

    Examples
    --------
    >>> import numpy as np, estimkit as ek
    >>> model = ek.models.Trend() + ek.models.Seasonal(4)
    >>> z = 10 + 0.5 * np.arange(16) + np.tile([3, -1, 0, -2], 4)
    >>> kf = ek.KalmanFilter(model, Q=0.0, R=0.01, P0="diffuse")
    >>> kf.smooth(z).to_frame()[["level", "slope", "seasonal"]].iloc[0].round(3).tolist()
    [10.0, 0.5, 3.0]
    """

    parts: Sequence[Part]
    _: KW_ONLY
    params: Values | None = None

    def _parts(self) -> list[Part]:
        given = self.parts if isinstance(self.parts, list | tuple) else ()
        if not given or not all(isinstance(each, Part) for each in given):
            raise ValueError(f"parts must be a list of time-series parts, not {self.parts!r}.")
        return [inner for each in given for inner in dict.fromkeys([each, *each._parts()])]

    def _own_blocks(self, shape: Shape, seconds: float | None, several: bool) -> list[Block]:
        every = self._parts()
        if any(check_errors(each.errors) or each.sensor for each in every):
            raise ValueError("Give sensors and errors to the whole sum, not to one of its parts.")
        kinds = [type(each) for each in every]
        return [
            block
            for each in self.parts
            for block in each._blocks(shape, seconds, several or kinds.count(type(each)) > 1)
        ]


@dataclass(eq=False, repr=False)
class Trend(Part):
    """A level and a slope that both drift. The states, and Q's entries, are "level" and "slope".

    Parameters
    ----------
    slope : bool, default=True
        Without it there is only the level. It is the change in a step.
    dt : float, str or timedelta, optional
        As for `Sum`.

    See Also
    --------
    Sum : What `+` makes of parts.
    """

    slope: bool = True

    def _block(self, shape: Shape, seconds: float | None, several: bool) -> Block:
        if not check_flag("slope", self.slope):
            return Block(["level"], lambda r, p: [[1.0]], {"level": lambda p: [[1.0]]}, np.ones(1))
        noises = {"level": lambda p: [[1.0], [0.0]], "slope": lambda p: [[0.0], [1.0]]}
        return Block(list(noises), lambda r, p: [[1.0, r], [0.0, 1.0]], noises, np.eye(2)[0])


@dataclass(eq=False, repr=False)
class Seasonal(Part):
    """A pattern that repeats, as a sum of harmonics that drift with one variance.

    Its first state, "seasonal", is its value. The others, such as "seasonal.sin1", carry its phase.

    Parameters
    ----------
    period : float, str or timedelta
        In steps, which need not be whole; or a duration, such as "7D" or "365.25D".
    harmonics : int, optional
        Fewer give a smoother pattern. The default is all of them, up to 12.
    name : str, optional
        The default is "seasonal", or if a sum has several, "seasonal_7" and the like.
    dt : float, str or timedelta, optional
        As for `Sum`.

    See Also
    --------
    Sum : What `+` makes of parts.
    """

    period: Step
    harmonics: int | None = None
    _: KW_ONLY
    name: str | None = None

    def _period(self, seconds: float | None) -> float:
        if not is_duration(self.period):
            return check_number("period", self.period, 0, ends="(]")
        if seconds is None:
            raise ValueError(f"period={self.period!r} needs dates, or a dt that is a duration.")
        length, unit = read_step("period", self.period)
        return round(length * unit.seconds / seconds, 9)

    def _block(self, shape: Shape, seconds: float | None, several: bool) -> Block:
        period, name = self._period(seconds), self.name or "seasonal" + f"_{self.period}" * several
        count = max(min(int(period / 2), _HARMONICS), 1)
        count = count if self.harmonics is None else check_count("harmonics", self.harmonics)
        # Plain numbers as times may be closer together than a step.
        if 2 * count > period and not (shape.stamped and seconds is None):
            raise ValueError(
                f"A period of {period:g} steps has {int(period / 2)} harmonics, not {count}."
            )
        # At whole steps, the sine of a period of two steps is always zero.
        n = 2 * count - (2 * count == period)
        require_room(1000 * n * n, f"{count:,} harmonics", "Use fewer")
        speeds = 2 * np.pi * np.arange(1, count + 1) / period
        # The first state is the sum of the cosines, in place of the first of them.
        others = np.outer(np.eye(n)[0], np.arange(n) % 2 == 0) * (np.arange(n) > 0)
        to_sum, from_sum = np.eye(n) + others, np.eye(n) - others

        def F(r: Any, p: Values) -> Array:
            turns = [
                [[np.cos(w * r), np.sin(w * r)], [-np.sin(w * r), np.cos(w * r)]] for w in speeds
            ]
            return to_sum @ _side_by_side(turns)[:n, :n] @ from_sum

        states = [f"{name}.{kind}{j}" for j in range(1, count + 1) for kind in ("cos", "sin")]
        return Block([name, *states[1:n]], F, {name: lambda p: to_sum}, np.eye(n)[0], swings=True)


@dataclass(eq=False, repr=False)
class ARMA(Part):
    """Stationary noise with memory: ``y[k] = Σ ar[i] y[k-1-i] + e[k] + Σ ma[j] e[k-1-j]``.

    Its first state, "arma", is y, and its entry of Q is the variance of e. It starts from its
    stationary distribution, unless the filter has a `P0` of numbers. Alone and with ``R=0`` it is
    the classical ARMA model. Steps that are not whole are interpolated.

    Parameters
    ----------
    p, q : int, default=1 and 0
        The lengths of "ar" and "ma".
    params : dict, optional
        "ar" and "ma", which tuners learn. The default is 0.5 for ``ar[0]``, and else zero.
    name : str, optional
        For the state, and before the parameters' names, as in "cycle_ar".
    dt : float, str or timedelta, optional
        As for `Sum`.

    See Also
    --------
    Sum : What `+` makes of parts.
    """

    p: int = 1
    q: int = 0
    _: KW_ONLY
    params: Values | None = None
    name: str | None = None

    def _block(self, shape: Shape, seconds: float | None, several: bool) -> Block:
        p, q = check_count("p", self.p, 0), check_count("q", self.q, 0)
        n, name = max(p, q + 1), self.name or "arma"
        require_room(1000 * n * n, f"An ARMA of {n:,} states", "Use fewer")
        ar, ma = (f"{self.name}_{kind}" if self.name else kind for kind in ("ar", "ma"))

        def F(r: Any, values: Values) -> Array:
            first = [*values.get(ar, ()), *[0.0] * (n - p)]
            whole = np.array([[first[i], *np.eye(n)[i, : n - 1]] for i in range(n)])
            return whole + (np.eye(n) - whole) * np.maximum(1.0 - r, 0.0)

        def loading(values: Values) -> Any:
            return [[each] for each in (1.0, *values.get(ma, ()), *[0.0] * (n - q - 1))]

        start = {ar: 0.5 * (np.arange(p) == 0), ma: np.zeros(q)}
        states = [name, *(f"{name}.{i}" for i in range(1, n))]
        params = {key: value for key, value in start.items() if len(value)}
        return Block(states, F, {name: loading}, np.eye(n)[0], params, stationary=True)


@dataclass(eq=False, repr=False)
class Regression(Part):
    """A coefficient times each of the inputs `u`. The states are the coefficients.

    They take the names of the inputs. A forecast needs the inputs to come, as `u_future`.

    Parameters
    ----------
    drifts : bool, default=False
        Whether each coefficient is a random walk, with an entry of its own in Q.
    dt : float, str or timedelta, optional
        As for `Sum`.

    See Also
    --------
    Sum : What `+` makes of parts.
    """

    drifts: bool = False

    def _block(self, shape: Shape, seconds: float | None, several: bool) -> Block:
        if not (n := shape.n_inputs):
            raise ValueError(
                "A Regression needs inputs. Pass u=, or name their columns with inputs=."
            )
        states, eye = list(shape.input_names or (f"u{j}" for j in range(n))), np.eye(n)
        noises: Any = {name: lambda p, j=j: eye[:, [j]] for j, name in enumerate(states)}
        return Block(
            states, lambda r, p: eye, noises if check_flag("drifts", self.drifts) else {}, None
        )
