"""The task of tuning an IMM: its members' unknowns side by side, and its transition."""

import contextlib
import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit.filters._base.access import Access
from estimkit.filters._imm import IMM
from estimkit.tuners._learning.per_series import SeriesUnknowns
from estimkit.tuners._learning.task import INFEASIBLE, Task
from estimkit.tuners._learning.unknowns import Unknowns, read_learn

_DECADES = 10.0 ** np.array([-6, -4, -3, -2, -1, 1, 2, 3])


def task_for(tuner: Any, estimator: Any, rows: Rows) -> Task:
    """For a tuner that can learn anything, of any filter."""
    if isinstance(estimator, IMM):
        return BankTask(tuner, estimator, rows)
    return Task(tuner, estimator, rows, ("Q", "R", "params", "x0", "P0"), diffuse=True)


def _identity(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value and (value.function, value.factor)


class BankUnknowns(Unknowns):
    """Each member has its own Q. Members share an R, or a parameter, that they start alike.

    The settings are a tuple: each member's, and then the transition.

    Attributes
    ----------
    indexes : for each member, where its own coordinates lie in the vector.
    """

    def __init__(self, members: Sequence[Task], transition: Array, learns_transition: bool) -> None:
        self.members, self.transition = [each.unknowns for each in members], transition
        self.structures, self.places, self.size = {}, {}, 0
        self.learns_x0, self.n_hidden, self.drifts, self.names = False, 0, (), []
        self.indexes = [np.zeros(each.size, dtype=np.int64) for each in self.members]
        self._labels: list[str] = []
        self._shapes: list[tuple[int, ...]] = []
        for role in "QR":
            self._join_covariances(members, role)
        for group in ("params", "errors"):
            self._join_params(group)
        # The likeliest move of each row is what the others leave.
        self.is_free = (transition > 0) & learns_transition
        self._rest = np.arange(len(transition)), transition.argmax(axis=1)
        self.is_free[self._rest] = False
        labels = [f"transition{each}" for each in np.argwhere(self.is_free).tolist()]
        self.places["transition"] = self._extend(labels)
        self.is_variance, self.may_vanish = np.ones((2, self.size), dtype=bool)
        self.lower, self.upper = np.zeros(self.size), np.ones(self.size)
        for name in ("is_variance", "may_vanish", "lower", "upper"):
            for member, index in zip(self.members, self.indexes, strict=True):
                getattr(self, name)[index] = getattr(member, name)
        self.start, self.fallback = (  # type: ignore[assignment]
            (*(getattr(each, name) for each in self.members), transition)
            for name in ("start", "fallback")
        )

    def _extend(self, labels: Sequence[str]) -> slice:
        self._labels += labels
        self.size += len(labels)
        return slice(self.size - len(labels), self.size)

    def _join(
        self, name: str, owners: dict[int, tuple[Any, Array]]
    ) -> dict[str, tuple[int, slice]]:
        """`owners` has, by member, a key that sharers have in common, and its own coordinates."""
        groups: dict[Any, list[int]] = {}
        for i, (key, _) in owners.items():
            groups.setdefault(key, []).append(i)
        found = {}
        for group in groups.values():
            prefix = f"estimators[{group[0]}]." * (len(groups) > 1)
            own = self.members[group[0]].labels()
            place = self._extend([prefix + own[j] for j in owners[group[0]][1]])
            for i in group:
                self.indexes[i][owners[i][1]] = range(place.start, place.stop)
            found[prefix + name] = group[0], place
        return found

    def _join_covariances(self, members: Sequence[Task], role: str) -> None:
        owners = {}
        for i, (task, each) in enumerate(zip(members, self.members, strict=True)):
            if role in each.structures:
                key = i if role == "Q" else _identity(task.plan.R)
                owners[i] = key, np.flatnonzero(each.entries_of(role))
        for name, (i, place) in self._join(role, owners).items():
            self.structures[name], self.places[name] = self.members[i].structures[role], place

    def _join_params(self, group: str) -> None:
        first = self.size
        lists = [each.names if group == "params" else each.drifts for each in self.members]
        for name in dict.fromkeys(name for names in lists for name in names):
            owners = {}
            for i, each in enumerate(self.members):
                if name in lists[i]:
                    at = each.positions if group == "params" else each.drift_positions
                    own = each.places[group].start + np.flatnonzero(
                        np.isin(at, each.params.positions([name]))
                    )
                    # A drift is the sensor's, though each member sizes its start afresh.
                    start = each.vector(each.start)[own] * (group == "params") + 0.0
                    owners[i] = _identity(start), own
            for label, (i, _) in self._join(name, owners).items():
                if group == "params":
                    self.names.append(label)
                    self._shapes.append(self.members[i].params.places[name][1])
        self.places[group] = slice(first, self.size)

    def vector(self, settings: Any) -> Array:
        vector = np.zeros(self.size)
        for each, index, own in list(zip(self.members, self.indexes, settings, strict=False))[::-1]:
            vector[index] = each.vector(own)
        vector[self.places["transition"]] = settings[-1][self.is_free]
        return vector

    def settings(self, vector: Array, base: Any = None) -> Any:
        transition = self.transition.copy()
        if self.is_free.any():
            transition[self.is_free], transition[self._rest] = vector[self.places["transition"]], 0
            transition[self._rest] = 1 - transition.sum(axis=1)
        if transition.min() < 0:
            raise FilterError("A row of transition sums to more than 1.")
        pairs = zip(self.members, self.indexes, strict=True)
        return (*(each.settings(vector[index]) for each, index in pairs), transition)

    def coordinates_of(self, argument: str, name: str) -> Array:
        """A name stands for its coordinates in every member that has it."""
        if name == "transition" and self.is_free.any():
            return np.arange(self.size)[self.places[name]]
        found = [
            np.append(index, -1)[each.coordinates_of(argument, name)]
            for each, index in zip(self.members, self.indexes, strict=True)
            if name in each.structures or name in each.names
        ]
        if not found:
            raise ValueError(f"{argument} has {name!r}, which no member of the IMM learns.")
        return np.array(found) if len(set(map(len, found))) == 1 else np.concatenate(found)

    def labels(self) -> list[str]:
        return list(self._labels)

    def learned_params(self, values: Array) -> dict[str, Any]:
        parts = np.split(values, np.cumsum([np.prod(each, dtype=int) for each in self._shapes]))
        return {
            name: part.reshape(shape).copy() if shape else float(part[0])
            for name, shape, part in zip(self.names, self._shapes, parts, strict=False)
        }


class BankTask(Task):
    unknowns: BankUnknowns

    def __init__(self, tuner: Any, estimator: IMM, rows: Rows) -> None:
        if getattr(tuner, "per_series", ()):
            raise ValueError("per_series needs a filter of one model, not an IMM.")
        self._begin(tuner, estimator, rows)
        self.estimator, self.problem = estimator, Access(estimator).problem_of(rows)
        self.plan = self.problem.plan
        plan: Any = self.plan
        known = list(
            dict.fromkeys(name for each in plan.members for name in each.spec.params.places)
        )
        self.learn = read_learn(tuner, known, ("Q", "R", "params", "transition"))[0]
        self.members = []
        for i, (member, own) in enumerate(zip(estimator.estimators, plan.members, strict=True)):
            try:
                self.members.append(self._member_task(tuner, member, own, rows))
            except ValueError as error:
                error.add_note(f"This is about estimators[{i}].")
                raise
        learns_transition = bool(self.learn & {"params", "transition"})
        self.unknowns = BankUnknowns(self.members, plan.options.transition, learns_transition)
        self.unknowns.bound(getattr(tuner, "bounds", None))
        self.has_default_prior = False

    def _member_task(self, tuner: Any, member: Any, plan: Any, rows: Rows) -> Task:
        has = {
            "Q",
            "R",
            "params",
            *plan.spec.params.places,
            *["errors"] * bool(plan.lowered.errors.terms),
        }
        own = copy.copy(tuner)
        own.learn, own.bounds = sorted(self.learn & has) or ["params"], None
        rows = rows if plan.takes_inputs else replace(rows, u=np.zeros((rows.n_rows, 0)))
        task = Task(own, member, rows, ("Q", "R", "params"))
        if isinstance(task.unknowns, SeriesUnknowns) and self.learn & has:
            raise ValueError(
                "An IMM cannot learn a parameter that differs by series. Leave it out of learn."
            )
        if not self.learn & has:
            task.unknowns, task.learns_errors = task.unknowns.only(), False
        return task

    def better_start(self, problem: Any) -> Any:
        return self.unknowns.settings(self.surveyed(problem, self.unknowns.start))

    def surveyed(self, problem: Any, start: Any) -> Array:
        """Try each covariance at other powers of ten, which also parts members that start alike."""
        unknowns = self.unknowns
        blocks = [unknowns.entries_of("Q"), unknowns.entries_of("R")]
        for name in [*(k for k, s in unknowns.structures.items() if s.name == "Q"), "transition"]:
            blocks.append(
                np.isin(np.arange(unknowns.size), range(unknowns.size)[unknowns.places[name]])
            )

        def value(vector: Array) -> float:
            with contextlib.suppress(*INFEASIBLE):
                if self._keeps_order(vector):
                    return float(self.log_likelihoods(problem, [unknowns.settings(vector)])[0])
            return -np.inf

        best = unknowns.inside(start)
        highest = value(best)
        for block in 2 * [each for each in blocks if each.any()]:
            trials = [unknowns.clip(np.where(block, factor * best, best)) for factor in _DECADES]
            values = np.array(list(map(value, trials)))
            if values.max() > highest + 1:  # the mildest change that is about as good as any
                good = np.flatnonzero(values > values.max() - 1)
                pick = good[np.abs(np.log(_DECADES[good])).argmin()]
                best, highest = trials[pick], values[pick]
        return best

    def _keeps_order(self, vector: Array) -> bool:
        """Whether members with the same states keep the order of the Q that they were given."""
        unknowns, start = self.unknowns, self.unknowns.vector(self.unknowns.start)
        pairs = zip(unknowns.members, unknowns.indexes, strict=True)
        own = [index[each.entries_of("Q") & each.is_variance] for each, index in pairs]
        for i, j in itertools.combinations(range(len(own)), 2):
            if self.members[i].plan.state_names == self.members[j].plan.state_names:
                calm, agile = sorted((own[i], own[j]), key=lambda each: start[each].sum())
                if len(calm) == len(agile) and vector[calm].sum() > vector[agile].sum():
                    return False
        return True

    def arguments(self, settings: Any) -> dict[str, Any]:
        found = {
            f"estimators__{i}__{name}": value
            for i, member in enumerate(self.members)
            for name, value in member.arguments(settings[i]).items()
        }
        return found | ({"transition": settings[-1].copy()} if self.unknowns.is_free.any() else {})

    def history(self, visited: Sequence[Any], **columns: Any) -> dict[str, Any]:
        history: dict[str, Any] = {name: np.array(values) for name, values in columns.items()}
        history["transition"] = np.array([each[-1] for each in visited])
        for i, member in enumerate(self.members):
            own = member.history([each[i] for each in visited])
            history |= {f"estimators__{i}__{name}": own[name] for name in own.keys() & {"Q", "R"}}
        if self.unknowns.has_params:
            order = self.unknowns.param_order
            history["params"] = self.by_name(
                [self.unknowns.vector(each)[order] for each in visited]
            )
        return history
