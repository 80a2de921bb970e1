"""The base of models, sensors and sensor errors."""

from typing import Any

from sklearn.base import BaseEstimator

from estimkit._data.calendar import SECOND, Unit, is_duration, read_step
from estimkit._data.pickling import PicklesFunctions
from estimkit._data.reprs import Readable

_PLAIN = frozenset({type(None), bool, int, float, str, tuple})


class Component(PicklesFunctions, Readable, BaseEstimator):
    """Has `get_params` and `set_params`, clones and pickles."""

    def _time_unit(self) -> Unit | None:
        """What dates count in. None leaves that to their own spacing."""
        dt = getattr(self, "dt", None)
        return read_step("dt", dt)[1] if is_duration(dt) else SECOND

    def _identity(self) -> Any:
        return [
            v if type(v) in _PLAIN or not is_duration(v) else [repr(v)] for v in vars(self).values()
        ]
