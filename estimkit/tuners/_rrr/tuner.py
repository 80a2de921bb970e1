"""The reference recursive recipe of Ananthasayanam."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from estimkit._data.checks import as_finite, check_choice, check_flag, listing
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._inference.assessment import assess_if_possible
from estimkit.tuners._inference.learner import LikelihoodLearner
from estimkit.tuners._learning.shares import require_linear_in_Q, scales_Q
from estimkit.tuners._learning.task import INFEASIBLE, Sums, Task, total
from estimkit.tuners._optimize.fisher_scoring import FisherScoring
from estimkit.tuners._rrr.audit import Audit, exact_start, scoring_of
from estimkit.tuners._rrr.recipe import COSTS, Recipe, run_pass
from estimkit.tuners._rrr.steps import NoiseSteps, PassStart

_MATCHING = ("mohamed-schwarz", "myers-tapley")
_PLAIN_PASSES = 2  # before any leap, while the parameters find their place
_MAX_FAILURES = 4
_FEWEST_PASSES = 20  # for a second run to be worth starting
_DRIFT = 10.0  # the loss of log-likelihood that shows Q and R to have slid past the answer


class _Iterate(NamedTuple):
    """The noise that a pass ran with, and the parameters and start that it found."""

    settings: Settings
    params_cov: Array
    log_likelihood: float
    costs: list[float]


class _Run(NamedTuple):
    iterates: list[_Iterate]
    converged: bool
    x0_is_known: bool
    shortfall: float = 0.0  # of the log-likelihood, if it is clear

    @property
    def best(self) -> _Iterate:
        if self.converged:
            return self.iterates[-1]
        return max(self.iterates, key=lambda each: each.log_likelihood)


@dataclass(eq=False, repr=False, kw_only=True)
class RRR(LikelihoodLearner):
    """Learn Q, R and a model's parameters by the reference recursive recipe.

    The parameters become extra states. Each pass filters and smooths, takes Q and R from the
    noise samples, and starts the next with the parameters' variances times the number of rows.

    As in the paper, an `x0` that is given and not learned is taken as exact after the first pass,
    unless the data plainly contradict it. Otherwise each series' start is estimated too.

    With "em" or "dsdt", the result is compared with the top of the likelihood. If it is clearly
    lower, the accelerated recipe runs again from that top, and warns if it cannot stay there.

    It also takes the arguments of `MaximumLikelihood`, up to `verbose`. To hold entries of Q at
    zero, give them as zero in the filter's Q, or as False in `Q_structure`.

    Parameters
    ----------
    learn : list of str, default=("Q", "R", "params")
        Also "x0" and single parameters.
    Q_method : {"em", "dsdt", "mohamed-schwarz", "myers-tapley"}, default="em"
        A `noise` function, an f that takes w, or a filter with fading or risk, needs "em".
    R_method : {"em", "mohamed-schwarz", "myers-tapley"}, default="em"
        An h that takes v needs "em".
    params_P0 : float or dict, optional
        The parameters' variances in the first pass. The default follows from the data.
    accelerate : bool, default=True
        Where the methods are "em" or "dsdt", reach the same answer in fewer passes.
    max_iter : int, default=200
        The most passes.
    tol : float, default=1e-3
        Stop when a pass moves no parameter by this many standard errors, and no variance's
        logarithm has a slope this large in the log-likelihood. With Mohamed-Schwarz or
        Myers-Tapley, a variance must instead change by less than this fraction.
    bounds : dict, optional
        As for `MaximumLikelihood`. They hold for the result of each pass.

    Attributes
    ----------
    history_ : dict of arrays
        For each pass: "log_likelihood", "Q", "R", "params", "params_std" and the costs. "J1", "J2"
        and "J3" are the normalised innovation, filtered residue and smoothed residue, and tend to
        the number of channels. "J6", "J7" and "J8" are the same for the EM, DSDT and Myers-Tapley
        samples of the process noise. "J4" is the mean squared distance to the noise-free
        trajectory, infinite if that blows up, and "J5" is J1 plus the mean of ``log det S``.
    best_estimator_, best_params_, Q_, R_, x0_, P0_, params_, params_std_, params_cov_
        As for `MaximumLikelihood`.
    params_robust_std_, params_corr_, n_iter_, converged_
        As for `MaximumLikelihood`.

    See Also
    --------
    MaximumLikelihood : Learns the same by the likelihood.

    References
    ----------
    Ananthasayanam, "A reference recursive recipe for tuning the statistics of the Kalman filter".

    Examples
    --------
    >>> import estimkit as ek
    >>> spring = ek.datasets.make_spring(random_state=0)
    >>> model = spring.model.set_params(params={"k": 3.0, "c": 0.0, "k3": 0.0})
    >>> tuned = ek.RRR(ek.ExtendedKalmanFilter(model, x0=[1, 0])).fit(spring.measurements)
    >>> abs(tuned.params_["k"] - 4) < 3 * tuned.params_std_["k"]
    True
    """

    Q_method: str = "em"
    R_method: str = "em"
    params_P0: float | Mapping[str, Any] | None = None
    accelerate: bool = True
    tol: float = 1e-3
    bounds: Mapping[str, Any] | None = None

    def _task(self, estimator: Any, rows: Rows) -> Task:
        return Task(self, estimator, rows, ("Q", "R", "params", "x0"))

    def _tune(self, estimator: Any, rows: Rows, y: Any) -> dict[str, Any]:
        self._check_limits()
        task = self._task(estimator, rows)
        recipe, unknowns = self._recipe(task), task.unknowns

        def search(problem: GaussianProblem, start: Settings | None) -> tuple[Settings, _Run]:
            if start is None:
                start = task.better_start(problem) if task.plan.Q is None else unknowns.start
            if task.is_bounded:
                start = unknowns.settings(unknowns.inside(start), start)
            if unknowns.drifts:
                start = _with_likeliest_drifts(task, problem, start)
            run = self._audited(task, problem, recipe, start)
            return run.best.settings, run

        settings, run = task.solve(search)
        iterates, converged, best = run.iterates, run.converged, run.best
        self._describe_params(task, settings, best.params_cov.copy())
        costs = dict(zip(COSTS, np.array([each.costs for each in iterates]).T, strict=True))
        self.history_ = task.history(
            [each.settings for each in iterates],
            log_likelihood=[each.log_likelihood for each in iterates],
            **costs,
        )
        if task.unknowns.names:
            self.history_["params_std"] = task.by_name(
                [np.sqrt(each.params_cov.diagonal()) for each in iterates]
            )
        self.n_iter_ = len(iterates)
        vector, fault = unknowns.vector(settings), ""
        scoring = scoring_of(task, task.without(task.set_aside), run.x0_is_known)
        if (found := assess_if_possible(scoring, vector)) is not None:
            fault = self._describe_errors(task, vector, found)
        self._remember(self, task, vector)
        if run.x0_is_known:
            self._job_[0].estimator.P0 = 0.0
        if converged and run.shortfall:
            fault = (
                f"The recipe comes to rest {run.shortfall:.3g} below the highest log-likelihood, "
                "as it can when the model does not fit the data. Use MaximumLikelihood"
            )
        if self.Q_method in _MATCHING and self.R_method in _MATCHING and not converged:
            fault = 'Covariance matching cannot tell Q from R: use "em" for one of them'
        self._conclude(task, settings, converged, "start the parameters nearer", fault)
        return task.arguments(settings)

    def _recipe(self, task: Task) -> Recipe:
        check_choice("Q_method", self.Q_method, ("em", "dsdt", *_MATCHING))
        check_choice("R_method", self.R_method, ("em", *_MATCHING))
        check_flag("accelerate", self.accelerate)
        for name, method in (("Q", self.Q_method), ("R", self.R_method)):
            if method != "em" and name not in task.learn:
                raise ValueError(
                    f'{name}_method={method!r} was given, but learn does not include "{name}".'
                )
        lowered = task.plan.lowered
        if lowered.n_v and self.R_method != "em":
            raise ValueError(
                f'h takes its noise as v, so R_method must be "em", not {self.R_method!r}.'
            )
        by_score = bool(lowered.noise is not None or lowered.n_w or task.plan.options.inflates)
        if by_score and self.Q_method != "em":
            raise ValueError(
                "With a noise function, noise inside f, fading or risk, Q_method must be "
                f'"em", not {self.Q_method!r}.'
            )
        by_score |= self.Q_method == "em" and not scales_Q(task.problem)
        if "Q" in task.learn:
            require_linear_in_Q(self, task.problem, task.unknowns.start)
        structures = {name: s for name, s in task.unknowns.structures.items() if s.size}
        return Recipe(structures, self.Q_method, self.R_method, by_score)

    def _first_variances(self, task: Task) -> Array | None:
        given, unknowns = self.params_P0, task.unknowns
        if given is None:
            return None
        if not unknowns.names or (isinstance(given, Mapping) and set(given) != set(unknowns.names)):
            raise ValueError(
                f"params_P0 must be for the learned parameters: ({listing(unknowns.names)})."
            )
        variances = np.zeros(len(unknowns.params.values))
        for name in unknowns.names:
            value = given[name] if isinstance(given, Mapping) else given
            variances[unknowns.params.positions([name])] = as_finite("params_P0", value).ravel()
        if variances[unknowns.positions].min() <= 0:
            raise ValueError(f"params_P0 must be positive, not {given!r}.")
        return variances[unknowns.positions]

    def _audited(
        self, task: Task, problem: GaussianProblem, recipe: Recipe, start: Settings
    ) -> _Run:
        """The recipe. If it ends far below the likelihood's top, then again from that top."""
        first = self._first_variances(task)
        if self.Q_method in _MATCHING or self.R_method in _MATCHING:
            return self._iterate(task, problem, recipe, start, first)
        may_restart = self.accelerate and self.max_iter >= _FEWEST_PASSES
        try:
            run, failure = self._iterate(task, problem, recipe, start, first), None
        except INFEASIBLE as error:
            if not may_restart:
                raise
            run, failure = _Run([], False, _x0_is_given(task)), error
        if not (run.converged or may_restart):
            return run
        audit = Audit(task, problem, run.x0_is_known, start)
        top = audit.top(run.best.settings if run.iterates else start)
        is_exact = run.x0_is_known
        if is_exact and top is not None and _may_doubt_x0(task):
            # A large Q hides a wrong x0 from the first rows, and the parameters bend to it.
            doubting = Audit(task, problem, False, start)
            if doubting.passes(audit, top):
                audit, top, is_exact = doubting, doubting.top(top), False
        shortfall = audit.shortfall(run.best.settings) if run.iterates else np.inf
        if top is not None and may_restart and (shortfall or not run.converged):
            with contextlib.suppress(*INFEASIBLE):
                again = self._iterate(task, problem, recipe, top, None, is_exact)
                left = audit.shortfall(again.best.settings)
                if left < shortfall or (left == shortfall and again.converged):
                    run, shortfall, failure = again, left, None
        if failure is not None:
            raise failure
        return run._replace(shortfall=shortfall)

    def _iterate(
        self,
        task: Task,
        problem: GaussianProblem,
        recipe: Recipe,
        start: Settings,
        variances: Array | None,
        x0_is_known: bool | None = None,
    ) -> _Run:
        """`x0_is_known` is given for a second run, which starts where it should end."""
        again = x0_is_known is not None
        problem = task.with_parameter_states(problem)
        begin = PassStart(task, problem, start, variances, narrow=again)
        matching = self.Q_method in _MATCHING or self.R_method in _MATCHING
        steps = NoiseSteps(task, self.accelerate and not matching, matching)
        x0_is_known = _x0_is_given(task) if x0_is_known is None else x0_is_known
        if again and x0_is_known:
            begin.state_cov = exact_start(task, start).P0
        may_doubt = _may_doubt_x0(task)
        iterates: list[_Iterate] = []
        noise, failures, done = start, 0, False
        with self._progress() as report:
            while len(iterates) < self.max_iter:
                settings = begin.settings(noise)
                try:
                    sums = task.pooled(run_pass, problem, [settings], recipe)
                    noise, unrest = steps.take(
                        problem, settings, sums, len(iterates) >= _PLAIN_PASSES
                    )
                except INFEASIBLE:
                    # A prior too wide for the linearisation is the usual cause.
                    failures += 1
                    if failures > _MAX_FAILURES or not begin.positions:
                        if iterates:
                            break
                        raise
                    begin.variances = begin.variances / 100
                    begin.narrow(10 if iterates else 1)
                    continue
                params, covariance = begin.pool(sums)
                moved = np.abs(params - begin.params) / np.sqrt(covariance.diagonal() + 1e-300)
                if task.unknowns.learns_x0:
                    moved = np.append(moved, begin.moves_of_x0(sums))
                iterates.append(_record(task, start, settings, sums, params, covariance))
                report(iterates[-1].log_likelihood)
                done = len(iterates) > 1 and max(unrest, moved.max(initial=0)) <= self.tol
                if (
                    x0_is_known
                    and may_doubt
                    and (done or len(iterates) % 10 == 0)
                    and _contradicts_x0(sums)
                ):
                    x0_is_known = done = False
                if done:
                    break
                begin.advance(sums, params, covariance, x0_is_known, start.x0)
        if done and self.Q_method in _MATCHING and self.R_method in _MATCHING:
            values = [each.log_likelihood for each in iterates]
            done = values[-1] > max(values) - _DRIFT
        return _Run(iterates, done, x0_is_known)


def _x0_is_given(task: Task) -> bool:
    return task.plan.x0 is not None and not task.unknowns.learns_x0


def _may_doubt_x0(task: Task) -> bool:
    plan = task.plan
    return plan.x0_function is None and (plan.P0 is None or bool(plan.P0.any()))


def _with_likeliest_drifts(task: Task, problem: GaussianProblem, start: Settings) -> Settings:
    """A drift's size and time constant are not states that a filter could learn."""
    unknowns = task.unknowns
    optimum = FisherScoring(task, problem, unknowns).maximize(unknowns.inside(start), 100, 1e-4)
    return unknowns.settings(optimum.visited[-1])


def _contradicts_x0(sums: Sums) -> bool:
    return bool(special.chdtrc(max(total(sums["early_count"]), 1), total(sums["early_nis"])) < 1e-5)


def _record(
    task: Task, start: Settings, settings: Settings, sums: Sums, params: Array, covariance: Array
) -> _Iterate:
    every = settings.params.copy()
    every[..., task.unknowns.positions] = params
    x0 = (
        task.plan.state_space.mean(sums["first_mean"])[None]
        if task.unknowns.learns_x0
        else start.x0
    )
    if task.unknowns.learns_x0 and task.is_bounded:
        x0 = task.unknowns.settings(task.unknowns.inside(start.but(x0=x0))).x0
    counts = [max(total(sums["n_measured" if i < 5 else "n_moved"]), 1) for i in range(len(COSTS))]
    return _Iterate(
        start.but(Q=settings.Q, R=settings.R, params=every, x0=x0),
        covariance,
        float(total(sums["log_likelihood"])),
        [float(total(sums[cost]) / count) for cost, count in zip(COSTS, counts, strict=True)],
    )
