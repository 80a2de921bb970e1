"""Keeping what a filter has learned as plain numbers, and putting them back on a filter."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from estimkit._data.calendar import DAY, SECOND, Unit, read_step
from estimkit._data.checks import as_finite, check_choice, listing
from estimkit._data.covariance import ScaledFunction, in_order
from estimkit._data.limits import require_room
from estimkit._data.prior import spelled, words_in
from estimkit.filters._base.access import is_tuner
from estimkit.filters._base.bank import BaseBank
from estimkit.filters._base.expectations import Timing, check_size
from estimkit.filters._base.single import BaseFilter, as_shown
from estimkit.filters._saving.format import Record, read_document, write_document
from estimkit.models._base import ModelSpec, Shape, check_errors
from estimkit.models._errors import Bias, Delay, Drift, Scale, SensorError
from estimkit.models._lowering.sensors import columns_of, covariance_by_sensor
from estimkit.models._motion import RandomWalk
from estimkit.models._per_series import PerSeries

_ERRORS = {kind.__name__: kind for kind in (Bias, Scale, Drift, Delay)}
_OUTLIER_OPTIONS = ("outliers", "outlier_level", "max_rejections")


def save_settings(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted filter's or tuner's Q, R, x0, P0, parameters and sensor errors as JSON.

    The numbers are exact, and every later release reads the file. It holds no code: the model's
    functions and the filter's options come from the filter that is given to `load_settings`.

    Parameters
    ----------
    estimator : filter, bank of filters, or tuner
        Of a tuner, `best_estimator_` is saved. An `x0` or `P0` of None stays None, so that each
        new series still starts from its own data. Of a `Q` or `R` that is a function, only the
        factor that a tuner found for it is saved.
    path : str or path
        A file that is already there is replaced in one step, or else left as it was.

    Examples
    --------
    >>> import pathlib, tempfile, estimkit as ek
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "level.json")
    >>> ek.save_settings(ek.KalmanFilter(Q=0.1, R=2.0).fit([1.0, 3.0, 2.0]), path)
    >>> ek.load_settings(path, ek.KalmanFilter())
    KalmanFilter(Q=0.1, R=2.0)
    >>> folder.cleanup()
    """
    path = _as_path(path, "save_settings(estimator, path)")
    if is_tuner(estimator):  # a tuner
        _require_fit(estimator)
        estimator = estimator.best_estimator_
    _require_filter(estimator, "Give the filter or tuner in it, such as its best_estimator_.")
    _require_fit(estimator)
    shape, timing = estimator._shape_, estimator._timing()
    unit = timing.unit
    estimator._plan(shape)  # what would not load is not written
    data = {
        "n_channels": int(shape.n_channels),
        "channels": shape.channel_names,
        "n_inputs": int(shape.n_inputs),
        "inputs": shape.input_names,
        "time_stamps": bool(shape.stamped),
        "dates": timing.dated,
        "unit": unit.name if unit.offset else unit.seconds if timing.dated else None,
        "step": timing.step,
    }
    write_document(path, data, _record_of(estimator, shape))


def load_settings(path: str | os.PathLike[str], estimator: Any) -> Any:
    """A clone of a filter, with the settings that `save_settings` wrote.

    Nothing in the file is imported or executed.

    Parameters
    ----------
    path : str or path
    estimator : filter or bank of filters
        It may be of another class than the one that was saved, but its model must have the same
        states, parameters and meaning of `Q`. It is not changed.

    Returns
    -------
    filter
        With the file's `Q`, `R`, `x0`, `P0` and model parameters as its arguments, so that it
        needs no `fit`. As after `fit`, it matches columns by name, and checks time stamps.

    Raises
    ------
    ValueError
        If the file is damaged, is of a newer version, or does not fit the filter.
    """
    path = _as_path(path, "load_settings(path, estimator)")
    _require_filter(estimator, "Settings are loaded onto the filter that it would wrap.")
    document = read_document(path)
    data = document["data"]
    shape = Shape(
        data["n_channels"], data["n_inputs"], data["time_stamps"], data["channels"], data["inputs"]
    )
    try:
        check_size(estimator, data["n_channels"])
        require_room(100 * shape.n_inputs, "A filter with so many inputs", "Use fewer")
        timing = Timing(data["dates"], data["step"], _unit_from(data["unit"]))
        shape = shape._replace(seconds=timing.unit.seconds if timing.dated else None)
        _check_calendar(estimator._time_unit(anew=True), timing)
        _check_columns(estimator, shape)
        loaded = _with_record(estimator, document["filter"], shape)
        loaded._plan(shape)
    except ValueError as error:
        columns = shape.describe_channels().removeprefix("X has ")
        raise ValueError(
            f"{path} does not fit this {type(estimator).__name__}. {error} (It was saved for "
            f"{columns} and {shape.n_inputs} input{'s' * (shape.n_inputs != 1)}.)"
        ) from error
    loaded._saved_shape_, loaded._timing_ = shape, timing
    return loaded


def _unit_from(saved: str | float | None) -> Unit:
    if isinstance(saved, str):
        return read_step("data.unit", saved)[1]
    return SECOND if saved is None else Unit(saved, daily=saved % DAY == 0)


def _check_calendar(own: Unit | None, saved: Timing) -> None:
    if own is not None and (saved.dated or saved.unit.offset) and own.name != saved.unit.name:
        raise ValueError(
            f"The file counts time in steps of {saved.unit.name!r}, but the model in steps of "
            f"{own.name!r}. Give it dt={saved.unit.name!r}."
        )


def _as_path(path: Any, call: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a str or a Path, not {type(path).__name__}: use {call}.")
    return Path(path)


def _require_filter(estimator: Any, advice: str) -> None:
    if isinstance(estimator, type):
        raise ValueError(f"estimator must be an instance, as in {estimator.__name__}(model).")
    if not isinstance(estimator, BaseFilter | BaseBank):
        raise ValueError(f"estimator must be a filter, not {type(estimator).__name__}. {advice}")


def _require_fit(estimator: Any) -> None:
    if not hasattr(estimator, "state_names_"):
        raise NotFittedError(
            f"This {type(estimator).__name__} is not fitted yet, and the file says which data its "
            "settings are for. Call fit first."
        )


def _describe(estimator: BaseFilter, shape: Shape) -> ModelSpec:
    model = RandomWalk() if estimator.model is None else estimator.model
    if not hasattr(model, "_describe"):
        estimator._plan(shape)  # raises, and says what a model is
    return model._describe(shape)


def _noise_kind(estimator: BaseFilter, spec: ModelSpec) -> str | None:
    """What turns Q into a step's covariance: nothing, a function, or a ready-made model's rule."""
    given = getattr(estimator.model, "noise", None)
    return given if isinstance(given, str) else None if spec.noise is None else "function"


def _noise_arguments(estimator: Any, shape: Shape) -> str:
    """With "w" if Q is the covariance of an argument of f, and "v" if R is that of one of h."""
    lowered = estimator._plan(shape).lowered
    return "w" * bool(lowered.n_w) + "v" * bool(lowered.n_v)


def _record_of(estimator: Any, shape: Shape) -> Record:
    record: Record = {"class": type(estimator).__name__}
    if isinstance(estimator, BaseBank):
        return {
            **record,
            **{name: _plain(getattr(estimator, name, None)) for name in ("prior", "transition")},
            "members": [_record_of(member, shape) for member in estimator._members()],
        }
    d, learned = _describe(estimator, shape), estimator._lacks() or ""
    Q, R = estimator._noise()
    return {
        **record,
        "states": d.state_names,
        "dt": d.dt,
        "noise": _noise_kind(estimator, d),
        "noise_arguments": _noise_arguments(estimator, shape),
        "Q": _plain(Q if "Q" in learned else in_order("Q", estimator.Q, d.noise_names)),
        "R": _plain(R if "R" in learned else covariance_by_sensor(estimator.R, d.sensors)),
        "x0": {"function": x0["function"]} if isinstance(x0 := _plain(estimator.x0), dict) else x0,
        "P0": spelled(estimator.P0) if words_in(estimator.P0) else _plain(estimator.P0),
        "params": d.params.as_dict(d.params.values) | _per_series_records(estimator.model),
        "errors": [_error_record(e) for e in check_errors(getattr(estimator.model, "errors", ()))],
        "hold": getattr(estimator.model, "hold", None),
        "outliers": getattr(estimator, "outliers", None)
        and {name: np.array(getattr(estimator, name)).item() for name in _OUTLIER_OPTIONS},
    }


def _per_series_records(model: Any) -> Record:
    records = {}
    for name, given in (getattr(model, "params", None) or {}).items():
        if isinstance(given, PerSeries):
            labels = None
            if isinstance(given.values, Mapping):
                labels = [k.item() if isinstance(k, np.generic) else k for k in given.values]
                if not all(type(each) in (str, int) for each in labels):
                    raise ValueError(
                        f"A settings file needs the series of params[{name!r}] to be labelled by "
                        "strings or integers."
                    )
            records[name] = {"series": labels, "values": given._table()}
    return records


def _param_from(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    labels, values = saved["series"], saved["values"]
    return PerSeries(values if labels is None else dict(zip(labels, values, strict=True)))


def _error_record(error: SensorError) -> Record:
    record: Record = {"kind": type(error).__name__}
    for name in ("channels", "inputs"):
        given = getattr(error, name)
        listed = [given] if np.isscalar(given) else given
        record[name] = None if given is None else [np.array(each).item() for each in listed]
    numbers = {name: _plain(getattr(error, name, None)) for name in ("value", "std", "tau")}
    return {**record, "shared": bool(error.shared), **numbers}


def _error_from(record: Record) -> SensorError:
    check_choice("An error's kind", record["kind"], tuple(_ERRORS))
    given = {name: value for name, value in record.items() if value is not None and name != "kind"}
    return _ERRORS[record["kind"]]().set_params(**given)


def _plain(value: Any) -> Any:
    """In the form that it was given in, which for a model's `noise` function is its meaning."""
    if callable(value):
        scaled = value if isinstance(value, ScaledFunction) else ScaledFunction(value)
        name = getattr(scaled.function, "__name__", type(scaled.function).__name__)
        return {"function": name, "factor": float(scaled.factor)}
    return None if value is None else as_finite("a setting", value)


def _check_columns(estimator: Any, shape: Shape) -> None:
    named = estimator._roles().measurements
    if named is None or shape.channel_names is None:
        return
    sensors = estimator._layout(shape)[0]
    named = np.array(named, dtype=object).ravel().tolist()
    if (
        all(isinstance(name, str) for name in named)
        and (columns_of(sensors, named) or tuple(named)) != shape.channel_names
    ):
        raise ValueError(f"The filter's measurements are {listing(named)}, in that order.")


def _with_record(estimator: Any, record: Record, shape: Shape) -> Any:
    if ("members" in record) != isinstance(estimator, BaseBank):
        holds = "a bank of filters" if "members" in record else "a single filter"
        raise ValueError(f"The file holds {holds}, {record['class']}.")
    if isinstance(estimator, BaseBank):
        return _bank_with_record(estimator, record, shape)
    spec = _describe(estimator, shape)
    _check_model(estimator, spec, record)
    changes = {name: record[name] for name in ("x0", "P0")}
    if isinstance(record["x0"], dict) and not callable(estimator.x0):
        raise ValueError(
            f"x0 was a function, {record['x0']['function']!r}, which the file does not hold. Give "
            "the filter that function as x0."
        )
    if isinstance(record["x0"], dict):
        del changes["x0"]
    changes.update({name: _covariance(name, record[name], estimator) for name in "QR"})
    if record["params"]:
        changes["model__params"] = {k: _param_from(record["params"][k]) for k in spec.params.places}
    loaded = clone(estimator).set_params(**changes)
    if record["errors"] and loaded.model is None:
        loaded.model = RandomWalk()
    if record["errors"] is not None and loaded.model is not None:
        loaded.model.errors = tuple(map(_error_from, record["errors"]))
    if record["hold"] is not None and getattr(loaded.model, "hold", None):
        loaded.model.hold = record["hold"]
    if record["outliers"] and getattr(loaded, "outliers", "") is None:
        loaded.set_params(**record["outliers"])
    saved, own = record["noise_arguments"] or "", _noise_arguments(loaded, shape)
    for noise, name, function in (("w", "Q", "f"), ("v", "R", "h")):
        if (noise in saved) != (noise in own):
            kinds = [f"noise that is added to {function}", f"{function}'s argument {noise}"]
            raise ValueError(
                f"The file's {name} is for {kinds[noise in saved]}, but the model's is for "
                f"{kinds[noise in own]}."
            )
    return loaded


def _bank_with_record(bank: BaseBank, record: Record, shape: Shape) -> BaseBank:
    given, saved = bank._given(), record["members"]
    if len(given) != len(saved):
        raise ValueError(f"The file has {len(saved)} members, but estimators has {len(given)}.")
    if (record["transition"] is not None) != hasattr(bank, "transition"):
        raise ValueError(f"The file holds another kind of bank, {record['class']}.")
    members = []
    for i, (member, own) in enumerate(zip(given, saved, strict=True)):
        try:
            members.append(_with_record(member, own, shape))
        except ValueError as error:
            raise ValueError(f"In estimators[{i}]: {error}") from error
    changes = {name: record[name] for name in ("prior", "transition") if hasattr(bank, name)}
    return clone(bank).set_params(estimators=members, **changes)


def _check_model(estimator: BaseFilter, d: ModelSpec, record: Record) -> None:
    if d.state_names != record["states"]:
        raise ValueError(
            f"The file's states are {listing(record['states'])}, but the model's are "
            f"{listing(d.state_names)}."
        )
    saved = {name: np.shape(_param_from(value)) for name, value in record["params"].items()}
    own = {name: shape for name, (_, shape) in d.params.places.items()}
    if saved != own:
        raise ValueError(
            f"The file's parameters are {_with_shapes(saved)}, but the model's are "
            f"{_with_shapes(own)}."
        )
    if (noise := _noise_kind(estimator, d)) != record["noise"]:
        raise ValueError(
            f"The file's Q is for a model with noise={record['noise']!r}, but this one has "
            f"noise={noise!r}."
        )
    if noise is None and (d.dt or 1.0) != (record["dt"] or 1.0):
        raise ValueError(
            f"The file's Q is for a step of dt={record['dt']}, but the model has dt={d.dt}. Keep "
            "that dt, and give time stamps for rows at another spacing."
        )


def _with_shapes(shapes: dict[str, tuple[int, ...]]) -> str:
    parts = (repr(name) + f" of shape {shape}" * bool(shape) for name, shape in shapes.items())
    return ", ".join(parts) or "none"


def _covariance(name: str, saved: Any, estimator: BaseFilter) -> Any:
    if not isinstance(saved, dict):
        return saved
    given = getattr(estimator, name)
    if not callable(given):
        raise ValueError(
            f"{name} was a function, {saved['function']!r}, and the file holds only its factor. "
            f"Give the filter that function as {name}."
        )
    function = given.function if isinstance(given, ScaledFunction) else given
    return as_shown(ScaledFunction(function, saved["factor"]))
