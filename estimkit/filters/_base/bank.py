"""What MMAE and IMM share: a list of filters, with nested parameters."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from estimkit._data.checks import as_finite
from estimkit._data.rows import Rows
from estimkit._data.types import Array, Column
from estimkit._runtime.banks import BankOptions, BankPlan
from estimkit._runtime.engine import Plan
from estimkit._runtime.problem import Pass, Problem
from estimkit.filters._base.access import is_tuner
from estimkit.filters._base.estimator import StateEstimator
from estimkit.filters._base.members import DrivesFilters
from estimkit.models._base import Shape


@dataclass(eq=False, repr=False)
class BaseBank(DrivesFilters):
    """A subclass checks its own arguments in `_options`."""

    estimators: Sequence[Any]
    _: KW_ONLY
    prior: ArrayLike | None = None
    measurements: Column | Sequence[Column] | None = None
    inputs: Column | Sequence[Column] | None = None
    time: Column | None = None
    series: Column | None = None
    start: str = "prior"
    n_jobs: int | None = None

    def _options(self, members: Sequence[Plan]) -> BankOptions:
        raise NotImplementedError

    def _given(self) -> list[Any]:
        given = self.estimators
        if not isinstance(given, list | tuple) or not given:
            raise ValueError(f"estimators must be a list of filters, not {given!r}.")
        for i, each in enumerate(given):
            if is_tuner(each):
                raise ValueError(
                    f"estimators[{i}] is a tuner, {type(each).__name__}. Fit it, and give its "
                    "best_estimator_."
                )
            if not isinstance(each, StateEstimator):
                raise ValueError(f"estimators[{i}] must be a filter, not {each!r}.")
        return list(given)

    def _members(self) -> list[Any]:
        """The filters as they are now, with what `fit` found for whatever they lack."""
        members = [copy.copy(each) for each in self._given()]
        for member, learned in zip(members, self.__dict__.get("_learned_", ()), strict=False):
            if learned is not None and learned[0] == type(member).__name__:
                member._learned_ = learned[1]
        return members

    def _family(self) -> list[Any]:
        """The bank, and every filter in it."""
        inner = (each._family() if isinstance(each, BaseBank) else [each] for each in self._given())
        return [self, *(each for group in inner for each in group)]

    def _lacks(self) -> str | None:
        lacking = ((i, each._lacks()) for i, each in enumerate(self._given()))
        return next((f"{what} in estimators[{i}]" for i, what in lacking if what), None)

    def _prior(self) -> Array:
        count = len(self.estimators)
        prior = np.ones(count) if self.prior is None else as_finite("prior", self.prior)
        if prior.shape != (count,) or prior.min() < 0 or not prior.any():
            raise ValueError(
                f"prior must be {count} numbers, one for each filter, none negative and not all "
                f"zero; not {self.prior!r}."
            )
        return prior / prior.sum()

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> BankPlan:
        members: list[Plan] = []
        for i, member in enumerate(self._members()):
            try:
                members.append(member._plan(shape))
            except Exception as error:
                error.add_note(f"This is about estimators[{i}].")
                raise
            shape = members[0].shape
        return BankPlan(members, self._options(members))

    def _fit(self, rows: Rows) -> None:
        plan: Any = self._problem_of(rows).plan
        plain = replace(rows, u=np.zeros((rows.n_rows, 0)))
        self.estimators_ = [
            clone(member)._fit_rows(rows if own.takes_inputs else plain)
            for member, own in zip(self._given(), plan.members, strict=True)
        ]
        self._learned_ = [
            (type(each).__name__, each._learned_) if hasattr(each, "_learned_") else None
            for each in self.estimators_
        ]

    def _describe_fit(self, problem: Problem, result: Pass) -> None:
        ends = self._end_.state["probabilities"]
        self.probabilities_ = (ends[0] if problem.rows.form == "single" else ends).copy()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments. With `deep`, also ``estimators__0``, ``estimators__0__Q`` and so on."""
        params = super().get_params(deep=deep)
        if deep and isinstance(self.estimators, list | tuple):
            for i, member in enumerate(self.estimators):
                if isinstance(member, BaseEstimator):
                    params[f"estimators__{i}"] = member
                    inner = member.get_params().items()
                    params.update({f"estimators__{i}__{name}": value for name, value in inner})
        return params

    def set_params(self, **params: Any) -> Self:
        """Set arguments, among them the members' own, by the names that `get_params` gives."""
        nested = {key: params.pop(key) for key in sorted(params) if key.startswith("estimators__")}
        super().set_params(**params)
        changes: dict[int, dict[str, Any]] = {}
        for key, value in nested.items():
            number, _, name = key.removeprefix("estimators__").partition("__")
            if not number.isdecimal() or int(number) >= len(self.estimators):
                raise ValueError(
                    f"Invalid parameter {key!r}: name a filter by its position below "
                    f"{len(self.estimators)}, as in 'estimators__0__Q'."
                )
            if name:
                changes.setdefault(int(number), {})[name] = value
            else:
                self.estimators = list(self.estimators)
                self.estimators[int(number)] = value
        for i, own in changes.items():
            # Members often share one model object, which must not change for them all.
            member = copy.deepcopy(self.estimators[i]).set_params(**own)
            self.estimators = [*self.estimators[:i], member, *self.estimators[i + 1 :]]
        return self
