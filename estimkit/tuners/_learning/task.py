"""One tuning job: a filter, its data, and what is to be learned."""

import contextlib
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import special
from sklearn.base import clone

from estimkit._data.errors import FilterError
from estimkit._data.parallel import map_jobs, workers
from estimkit._data.prior import spelled, words_in
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.derived.calibration import error_ends, estimated_errors
from estimkit._runtime.engine import shape_of
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings
from estimkit.filters._base.access import Access
from estimkit.filters._base.single import as_shown
from estimkit.models._per_series import PerSeries
from estimkit.tuners._fleet.logs import Fleet, gather, lengths_of, locate, without
from estimkit.tuners._learning.per_series import SeriesUnknowns, read_per_series
from estimkit.tuners._learning.screening import find_spikes
from estimkit.tuners._learning.structure import Structure
from estimkit.tuners._learning.unknowns import Unknowns, read_learn

Result = TypeVar("Result")
Sums = dict[str, Array]

# What a filter, or a user's model, raises at a point that a search should back away from.
INFEASIBLE = (FilterError, ArithmeticError, ValueError)
_OUTLIER_ROUNDS = 10


class Task:
    """
    Attributes
    ----------
    given : the user's filter.
    set_aside : the numbers of the rows that the last search went without.
    problem : the filter on the data, without its outlier handling: see `solve`.
    unknowns : what is learned, with the settings to start from.
    learn : the names in the tuner's `learn`.
    """

    _robust: Problem | None

    def __init__(
        self, tuner: Any, estimator: Any, rows: Rows, allowed: Sequence[str], diffuse: bool = False
    ) -> None:
        """Unless `diffuse`, an exact diffuse start is replaced by the default wide one."""
        self._begin(tuner, estimator, rows)
        changes: dict[str, Any] = {}
        if "diffuse" in words_in(estimator.P0) and not diffuse:
            Access(estimator).plan(shape_of(rows))
            changes["P0"] = spelled(estimator.P0, diffuse=None)
        if getattr(estimator, "outliers", None) is not None:
            self._robust = Access(clone(estimator).set_params(**changes)).problem_of(rows)
            kind = type(estimator)
            changes.update(
                outliers=None, outlier_level=kind.outlier_level, max_rejections=kind.max_rejections
            )
        self.estimator = clone(estimator).set_params(**changes) if changes else estimator
        self.problem: GaussianProblem = Access(self.estimator).problem_of(rows)
        self.plan = plan = self.problem.plan
        self.learn, names = read_learn(tuner, list(plan.spec.params.places), allowed)
        own = read_per_series(tuner, plan.lowered, names)
        if plan.x0_function is not None and "x0" in {*self.learn, *own}:
            raise ValueError("x0 is a function, so learn the parameters that it names, not x0.")
        if parted := [name for name in own if name not in ("x0", *plan.lowered.per_series)]:
            values = plan.spec.params.as_dict(plan.spec.params.values, parted)
            each = {name: np.array([value] * rows.n_series) for name, value in values.items()}
            changes["model__params"] = _with_params(estimator, rows, each, parted)
            self.estimator = clone(estimator).set_params(**changes)
            self.problem = Access(self.estimator).problem_of(rows)
            self.plan = plan = self.problem.plan
        if self._robust:
            spikes = gather(
                rows, lambda log: _flagged(log, find_spikes(log, plan.measurement_space))
            )
            self.set_aside = self._numbers(np.concatenate(spikes))
        if plan.has_stacks and isinstance(rows, Fleet):
            raise ValueError(
                "A per-step stack belongs to one table of rows, not to logs on a cluster. Give it "
                "as a function of u or t."
            )

        # A prior that the user left out is sized from the data, so that it is the same from
        # every starting Q and R.
        tame = Problem(plan, without(rows, self.set_aside)) if self._robust else self.problem
        self.guess = guess = plan.defaults(tame, None, None, plan.P0)
        given = {name: getattr(plan, name) for name in "QR"}
        settings = guess.but(**{name: M for name, M in given.items() if M is not None})
        structures = {
            name: Structure(
                name,
                getattr(tuner, f"{name}_structure", "diagonal"),
                given[name],
                getattr(guess, name),
            )
            for name in "QR"
            if name in self.learn
        }
        if "P0" in self.learn:
            if words := sorted(words_in(estimator.P0) - {"default"}):
                raise ValueError(f'learn has "P0", but the filter has P0="{words[0]}".')
            structures["P0"] = Structure(
                "P0",
                getattr(tuner, "_P0_structure", "diagonal"),
                None if plan.P0 is None else plan.P0[0],
                plan.own_start(guess)[1][0],
            )
        Q_free = structures.get("Q")
        if Q_free and not Q_free.is_variance.all() and plan.lowered.Q_form.kind != "matrix":
            raise ValueError(
                "The model's noise takes Q as a vector, so Q_structure cannot free covariances."
            )
        errors = plan.lowered.errors
        self.learns_errors = bool(errors.terms and self.learn & {"params", "errors"})
        if "errors" in self.learn and not errors.terms:
            raise ValueError('learn has "errors", but the model has none. See with_errors.')
        drifts = errors.learnable if self.learns_errors else ()
        shared, learns_x0 = [name for name in names if name not in own], "x0" in self.learn - {*own}
        self.unknowns = Unknowns(
            settings, structures, errors.params, shared, learns_x0, drifts, plan.spec.state_space
        )
        if plan.x0_function and {*plan.x0_function.function.names} & {*names, *own}:
            self.unknowns.derive_x0 = partial(_derived_x0, plan, rows)
        if own:
            names = [name for name in own if name != "x0"]
            self.unknowns = SeriesUnknowns(self.unknowns, rows.n_series, names, "x0" in own)
        self._bound_drifts()
        self.unknowns.bound(getattr(tuner, "bounds", None))
        self.has_default_prior = plan.P0 is None and "P0" not in self.learn
        self.is_bounded = bool(getattr(tuner, "bounds", None))
        if not self.n_observed:
            raise ValueError("X has no measurements to learn from: every entry is missing.")
        self._require_enough()

    def _begin(self, tuner: Any, estimator: Any, rows: Rows) -> None:
        self.given, self.n_jobs = estimator, getattr(tuner, "n_jobs", None)
        if isinstance(rows, Fleet):
            self.n_jobs = 1  # each pass already uses the whole cluster
        self.n_workers = (
            1 if rows.n_series == 1 and self.n_jobs is None else workers(self.n_jobs)[0]
        )
        self.n_observed, self.n_measured_rows = map(int, np.sum(gather(rows, _counts), axis=0))
        self.lengths = lengths_of(rows)
        self.set_aside = np.zeros(0, dtype=np.int64)
        self._robust = None
        self._shares: tuple[Any, list[Any]] = None, []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shares": (None, [])}

    def _numbers(self, flagged: Array) -> Array:
        """Row numbers, from pairs of a series and a place in it."""
        return (np.cumsum(self.lengths) - self.lengths)[flagged[:, 0]] + flagged[:, 1]

    def _require_enough(self) -> None:
        """Under the default prior, a series' first measurements only place its state."""
        rows, unknowns = self.problem.rows, self.unknowns
        spent = 0
        if self.plan.P0 is None or self.plan.infinite_parts:
            counts = by_series(rows, np.count_nonzero(~np.isnan(rows.z), axis=1))
            spent = int(np.minimum(counts, min(rows.n_channels, unknowns.space.n_dims)).sum())
        if self.n_observed - spent < min(unknowns.size, 1 + rows.n_channels):
            raise ValueError(
                f"X has {rows.n_rows} sample{'s' * (rows.n_rows > 1)} with {self.n_observed} "
                f"measurement{'s' * (self.n_observed > 1)}, too few to find the state and learn "
                f"{unknowns.size} unknowns. Give more rows"
                + (", or transpose X if time runs along them." if rows.n_channels > 2 else ".")
            )

    def _bound_drifts(self) -> None:
        """Beyond these, a drift is white noise, a constant or nothing, and a search would stray."""
        unknowns, rows = self.unknowns, self.problem.rows
        if not unknowns.drifts:
            return
        lengths = np.broadcast_to(self.problem.step_lengths(), rows.n_rows)
        step = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        span = max(*gather(rows, partial(_longest_span, self.plan)), step)
        start = unknowns.vector(unknowns.start)[unknowns.places["errors"]]
        taus = unknowns.params.positions([name for name in unknowns.drifts if "tau" in name])
        is_tau, place = np.isin(unknowns.drift_positions, taus), unknowns.places["errors"]
        unknowns.lower[place] = np.where(is_tau, np.minimum(np.log(step / 2), start), start - 12)
        unknowns.upper[place] = np.where(is_tau, np.maximum(np.log(10 * span), start), start + 12)

    def pooled(
        self,
        statistic: Callable[..., Sums],
        problem: GaussianProblem,
        settings: Sequence[Settings],
        *args: Any,
    ) -> Sums:
        """`statistic(problem, settings, *args)` over shares of the series, one entry a series.

        The entries do not depend on how the series were shared out.
        """
        plan = problem.plan
        if isinstance(rows := problem.rows, Fleet):
            build = getattr(problem, "for_rows", partial(Problem, plan))
            own = [[plan.part_of(each, *span) for each in settings] for span in rows.spans]
            shares = rows.apply(lambda log, part: statistic(build(log), part, *args), own)
        elif self.n_workers == 1:
            return statistic(problem, settings, *args)
        else:
            if self._shares[0] is not problem:  # kept, since a problem learns to run faster
                self._shares = problem, problem.parts(self.n_workers)
            jobs = [
                (part, [plan.part_of(each, first, stop) for each in settings], *args)
                for part, first, stop in self._shares[1]
            ]
            shares = map_jobs(statistic, jobs, self.n_jobs)
        return {name: np.concatenate([share[name] for share in shares]) for name in shares[0]}

    def log_likelihoods(self, problem: GaussianProblem, settings: Sequence[Settings]) -> Array:
        return total(self.series_log_likelihoods(problem, settings))

    def series_log_likelihoods(
        self, problem: GaussianProblem, settings: Sequence[Settings]
    ) -> Array:
        return self.pooled(_log_likelihoods, problem, settings)["log_likelihood"]

    def better_start(self, problem: GaussianProblem) -> Settings:
        """The user's noise, unless the data's own scale is likelier.

        That Q errs on the large side, where a nonlinear filter can lose its way, so smaller ones
        are tried too.
        """
        unknowns = self.unknowns
        starts = [unknowns.start]
        if any(getattr(self.plan, name) is not None for name in unknowns.structures):
            starts.append(unknowns.fallback)
        if "Q" in unknowns.structures and not self.plan.lowered.is_linear():
            starts += [unknowns.fallback.but(Q=unknowns.fallback.Q * 0.01**i) for i in range(1, 5)]
        values = np.full(len(starts), -np.inf)
        for i, start in enumerate(starts):
            with contextlib.suppress(*INFEASIBLE):
                starts[i] = unknowns.settings(unknowns.inside(start))
                values[i] = self.log_likelihoods(problem, [starts[i]])[0] if len(starts) > 1 else 0
        return starts[int(values.argmax())]

    def solve(
        self, search: Callable[[GaussianProblem, Settings | None], tuple[Settings, Result]]
    ) -> tuple[Settings, Result]:
        """`search(problem, start)`, again and again without the outliers if the filter has any.

        A gate makes the likelihood jump, so the rows that it rejects are set aside between
        searches rather than during them.
        """
        settings, result = search(self.without(self.set_aside), None)
        if self._robust is None:
            return settings, result
        tried = [self.set_aside]
        # Under a wide prior, a gate lets anything into a series' first rows.
        places = locate(self.lengths, self.set_aside)[1]
        early_spikes = self.set_aside[places < self.plan.state_space.n_dims]
        for _ in range(_OUTLIER_ROUNDS):
            flags = np.union1d(self._outliers(settings, len(tried) < 4), early_spikes)
            if any(np.array_equal(flags, earlier) for earlier in tried):
                break
            tried.append(flags)
            self.set_aside = flags
            settings, result = search(self.without(flags), settings)
        return settings, result

    def without(self, numbers: Array) -> GaussianProblem:
        """The problem, with these rows blank."""
        if not len(numbers):
            return self.problem
        problem = Problem(self.plan, without(self.problem.rows, numbers))
        problem.settings = self.problem.settings
        return problem

    def with_parameter_states(self, problem: GaussianProblem) -> GaussianProblem:
        """The same rows, for a filter that carries the free parameters after its own states."""
        plan = Access(self.estimator).plan(shape_of(problem.rows), self.unknowns.positions)
        return Problem(plan, problem.rows)

    def _outliers(self, settings: Settings, shrink: bool) -> Array:
        """With `shrink`, first undo what outliers did to the noise, judging by the median row."""
        assert self._robust is not None
        if shrink:
            counts = np.count_nonzero(~np.isnan(self._robust.rows.z), axis=1)
            nis = self._robust.run(settings, ["nis"])["nis"][counts > 0]
            ratio = float(np.median(nis / special.chdtri(counts[counts > 0], 0.5)))
            if 0 < ratio < 0.7:
                learned = self.unknowns.structures.keys() & {"Q", "R"}
                settings = settings.but(
                    **{name: getattr(settings, name) * ratio for name in learned}
                )
        return self._numbers(self.pooled(_rejected, self._robust, [settings])["flagged"])

    def arguments(self, settings: Settings) -> dict[str, Any]:
        """What to set on the user's filter, for the things that were learned."""
        unknowns = self.unknowns
        found = {
            name: as_shown(unknowns.covariance(settings, name)) for name in unknowns.structures
        }
        if "Q" in found and not callable(found["Q"]):
            found["Q"] = self.plan.lowered.Q_form.convert(found["Q"])
        if unknowns.has_params:
            learned, apart = self.params_of(settings), self.plan.lowered.per_series
            found["model__params"] = _with_params(self.given, self.problem.rows, learned, apart)
        if unknowns.frees_x0:
            x0 = settings.x0[:, : unknowns.n_own].copy()
            found["x0"] = x0[0] if len(x0) == 1 else x0
        if self.learns_errors:
            found["model__errors"] = estimated_errors(
                self._robust or self.problem,
                settings,
                lambda problem, own: self.pooled(_error_ends, problem, [own]),
            )
        return found

    def history(self, visited: Sequence[Settings], **columns: Any) -> dict[str, Any]:
        """A tuner's `history_`: one entry an iteration."""
        unknowns = self.unknowns
        history: dict[str, Any] = {name: np.array(values) for name, values in columns.items()}
        for name in "QR":
            structure = unknowns.structures.get(name)
            values = [getattr(each, name) for each in visited]
            if np.ndim(values[0]) in (1, 2):
                history[name] = np.array([np.diag(M) if M.ndim == 1 else M for M in values])
            elif structure is not None:  # the factor on a function or a stack
                history[name] = np.array([structure.thetas(M)[None] for M in values])
        if unknowns.has_params:
            order = unknowns.param_order
            history["params"] = self.by_name([unknowns.vector(each)[order] for each in visited])
        return history

    def params_of(self, settings: Settings) -> dict[str, Any]:
        unknowns = self.unknowns
        return unknowns.learned_params(unknowns.vector(settings)[unknowns.param_order])

    def by_name(self, vectors: Sequence[Array]) -> dict[str, Array]:
        rows = [self.unknowns.learned_params(vector) for vector in vectors]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _with_params(
    estimator: Any, rows: Rows, values: Sums, apart: Collection[str]
) -> dict[str, Any]:
    """The model's params, with these values. Those that are `apart` have a row for each series."""
    params = {**(estimator.model.params or {}), **values}
    for name in values.keys() & apart:
        each = values[name]
        labelled = rows.labels and dict(zip(rows.labels, each.tolist(), strict=True))
        params[name] = PerSeries(labelled or each)
    return params


def _derived_x0(plan: Any, rows: Rows, params: Array) -> Array:
    x0 = plan.x0_function(rows, params)
    return np.hstack([x0, np.zeros((len(x0), len(plan.hidden_names)))])


def _counts(rows: Rows) -> tuple[int, int]:
    seen = ~np.isnan(rows.z)
    return int(seen.sum()), int(seen.any(axis=1).sum())


def _flagged(rows: Rows, flags: Array) -> Array:
    """The series of each flagged row, and its place in that."""
    series, places = locate(rows.lengths, np.flatnonzero(flags))
    return np.column_stack([rows.first_series + series, places])


def _rejected(problem: GaussianProblem, settings: Sequence[Settings]) -> Sums:
    return {"flagged": _flagged(problem.rows, problem.run(settings[0], ["outlier"])["outlier"])}


def _error_ends(problem: GaussianProblem, settings: Sequence[Settings]) -> Sums:
    return error_ends(problem, settings[0])


def _longest_span(plan: Any, rows: Rows) -> float:
    return by_series(rows, np.broadcast_to(Problem(plan, rows).step_lengths(), rows.n_rows)).max()


def total(per_series: Array) -> Array:
    return per_series.sum(axis=0)


def by_series(rows: Rows, per_row: Any) -> Array:
    return np.add.reduceat(per_row, rows.starts[:-1], axis=0)


def _log_likelihoods(problem: GaussianProblem, settings: Sequence[Settings]) -> Sums:
    passes = (
        problem.run_each(settings) if isinstance(problem, Problem) else map(problem.run, settings)
    )
    return {"log_likelihood": np.array([each.log_likelihood for each in passes]).T.copy()}
