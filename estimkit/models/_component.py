"""The base of models, sensors and sensor errors."""

from typing import Any

from sklearn.base import BaseEstimator

from estimkit._data.pickling import PicklesFunctions


class Component(PicklesFunctions, BaseEstimator):
    """Has `get_params` and `set_params`, clones and pickles."""

    def _identity(self) -> Any:
        return list(self.__dict__.values())
