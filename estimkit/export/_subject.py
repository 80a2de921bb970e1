"""The filter that is to be exported: an engine that is ready to run, and where it starts."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import listing
from estimkit._data.errors import callers_level
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.gaussian.recursion import step_in_gap
from estimkit._kernels.status import PRECISION
from estimkit._kernels.sweep import DT
from estimkit._kernels.tape import tape
from estimkit._kernels.time.crossing import walk
from estimkit._runtime.engine import Clock
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.model.gaps import new_walk
from estimkit._runtime.precision import has_factors, with_factors
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.timeline import End
from estimkit._runtime.wiring import Settings, Steps
from estimkit.filters._base.access import Access, is_estimator, working_filter
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.filters._steady_state import SteadyStateKalmanFilter
from estimkit.models._base import Shape


@dataclass
class Subject:
    """
    Attributes
    ----------
    plan : for steps of any length, if the model allows those.
    problem, reference : the log, and Python's pass over it; or None.
    end : where `fit` stopped, if the filter goes on from there.
    stamped : whether the filter's data had time stamps.
    """

    estimator: Any
    plan: GaussianPlan
    engine: GaussianEngine
    settings: Settings
    real: str
    end: End | None
    problem: Problem | None
    reference: Pass | None
    stamped: bool

    def start(self, series: int = 0) -> dict[str, Array]:
        """The engine's state before a series."""
        state = self.engine.state
        values = self.engine.initial(self.settings) if self.end is None else self.end.state
        values = with_factors(values, state)
        return {name: values[name][min(series, len(values[name]) - 1)] for name in state}


def find_subject(given: Any, real: str, X: Any, u: Any, t: Any) -> Subject:
    estimator = _gaussian_filter(given)
    access = Access(estimator)
    estimator._require_fit(resumes := estimator._continues())
    problem = None if X is None else access.problem(X, u, t)
    plan = _plan_without_log(estimator) if problem is None else problem.plan
    _refuse_what_c_cannot_hold(plan)
    if problem is None:
        settings, reference = _settings_without_log(estimator, plan), None
        end = estimator._end_ if resumes else None
    else:
        settings, end = problem.settings, problem.end
        reference = problem.run(keep=("mean", "cov"))

    stamped, plan = plan.shape.stamped, _for_any_step(estimator, plan)
    if real == "float" and not (plan.takes_roots or type(estimator) is SteadyStateKalmanFilter):
        raise ValueError(
            f"In float32 the covariance is kept as a factor, which {type(estimator).__name__} "
            'cannot do. Export it with dtype="float64", or use ExtendedKalmanFilter.'
        )
    fitted = vars(estimator).get("_end_")
    needs_roots = (
        real == "float"
        or (fitted is not None and has_factors(fitted.state))
        or (_loses_precision(plan, settings) if reference is None else reference.sturdy)
    )
    engine = _loaded(plan, settings, needs_roots)
    _refuse_what_c_cannot_hold(plan)
    return Subject(estimator, plan, engine, settings, real, end, problem, reference, stamped)


def _gaussian_filter(given: Any) -> Any:
    if not is_estimator(given):
        raise ValueError(f"estimator must be one of estimkit's filters or tuners, not {given!r}.")
    estimator: Any = working_filter(given)
    if not isinstance(estimator, GaussianFilter):
        way_out = "A linear, extended, sigma-point or steady-state filter can."
        if hasattr(estimator, "_with_best"):
            way_out = "Its best_estimator_ can, which keeps the noise that it found."
        raise ValueError(f"{type(estimator).__name__} cannot be exported as C. {way_out}")
    if getattr(estimator.model, "hold", None) == "smooth":
        warnings.warn(
            'hold="smooth" needs the inputs of later rows, so the C code uses hold="linear".',
            stacklevel=callers_level(),
        )
        estimator = copy.copy(estimator)
        estimator.model = copy.copy(estimator.model)
        estimator.model.hold = "linear"
    return estimator


def _plan_without_log(estimator: Any) -> GaussianPlan:
    if (shape := estimator._known_shape()) is not None:
        return Access(estimator).plan(shape)
    model, B = estimator.model, getattr(estimator.model, "B", None)
    n_inputs = 0 if B is None or callable(B) else np.shape(B)[-1] if np.ndim(B) > 1 else 1
    stamped = getattr(model, "continuous", False) or estimator.time is not None
    try:
        return Access(estimator).plan(Shape(None, n_inputs, stamped))
    except ValueError as error:
        error.add_note("export_c learns the sizes of the data from fit, or from a log as X and u.")
        raise


def _settings_without_log(estimator: Any, plan: GaussianPlan) -> Settings:
    """With the start that `fit` found, where the filter was given none."""
    known = copy.copy(estimator)
    if estimator.x0 is None or (plan.x0_function is not None and plan.x0_function.reads_inputs):
        known.x0 = vars(estimator).get("x0_")
    if "_start_" not in vars(estimator) and estimator.P0 is None:  # unfitted, or an old pickle
        known.P0 = vars(estimator).get("P0_")
    if known.x0 is None:
        raise ValueError(
            "The filter finds its start in the data, which the C code cannot do. "
            "Give it numbers as x0, fit it, or give export_c a log as X."
        )
    plan, shape = Access(known).plan(plan.shape), plan.shape
    n_series = max(len(each) for each in (plan.x0, plan.P0) if each is not None)
    z, u = (np.zeros((2 * n_series, size or 0)) for size in (shape.n_channels, shape.n_inputs))
    t = np.tile([0.0, plan.dt or 1.0], n_series) if shape.stamped else None
    blank = Rows(z * np.nan, u, t, 2 * np.arange(n_series + 1))
    settings = Problem(plan, blank, live=True).settings
    P0, params = vars(estimator).get("_start_", (settings.P0, settings.params))
    if P0.shape[1:] != settings.P0.shape[1:] or params.shape != settings.params.shape:
        return settings  # the model has been changed since
    given = plan.lowered.params.values
    settings = settings.but(params=np.where(np.isnan(given), params, given))
    is_found = estimator.P0 is None or bool(plan.prior.default)
    return settings.but(P0=P0) if is_found else settings


def _for_any_step(estimator: Any, plan: GaussianPlan) -> GaussianPlan:
    """The plan for time stamps, unless that would be another filter, or none."""
    try:
        stamped = Access(estimator).plan(plan.shape._replace(stamped=True))
    except ValueError:
        return plan
    names = [[f.names for f in p.lowered.equations.functions.values()] for p in (plan, stamped)]
    return stamped if names[0] == names[1] else plan


def _refuse_what_c_cannot_hold(plan: GaussianPlan) -> None:
    lowered = plan.lowered
    if stacks := [*lowered.stacks, *(k for k in "QR" if np.ndim(getattr(plan, k)) == 3)]:
        name = stacks[0]
        way_out = (
            f"Export the filter with one {name}, and set s.{name} before each row."
            if name in "QR"
            else f"Make {name} a function of u, t or params."
        )
        raise ValueError(f"{name} is a stack of matrices, one for each row of a log. {way_out}")
    if lowered.per_series:
        raise ValueError(
            f"params has {listing(lowered.per_series)} for each series, but the C code is one "
            "filter. Give the model one value, and set s.params for each device."
        )
    plan.build(Clock.of(plan.shape))
    for each in (*lowered.maps, lowered.rate):
        if each is not None and each.fallback:
            raise ValueError(
                f"{each.role} cannot be exported as C: it runs in Python, because {each.fallback}."
            )


def _loaded(plan: GaussianPlan, settings: Settings, roots: bool) -> GaussianEngine:
    engine = plan.build(Clock.of(plan.shape, roots))
    engine.load(settings, Steps(0, lambda: np.array([plan.lowered.step]), quiet=True))
    engine.gaussian.invariant = 0  # Q and R may change
    link, n = engine.transition.link, plan.lowered.n_states
    if has_factors(engine.state):  # only a smoother needs the rest of these
        link.sources, link.joint_L = np.zeros((n, 2 * n)), np.zeros((n, n))
    if engine.crosses and not plan.lowered.steps_repeat:
        _walk_gaps(engine)
    return engine


def _walk_gaps(engine: GaussianEngine) -> None:
    """Only a smoother, or a linear model's leap, needs the steps of a gap composed into one."""
    s, form, link = engine.gaussian, engine.transition, engine.transition.link
    carry = tape(zip(form.image.values(), form.source.values(), strict=True))
    s.cross = walk.bind(new_walk(engine.wiring, -1, step=step_in_gap.bind(s), carry=carry))
    if "rule_J" in vars(link):
        link.J, link.rule_J = link.rule_J, np.zeros((0, 0))
        engine.outputs["F"] = link.J


def _loses_precision(plan: GaussianPlan, settings: Settings) -> bool:
    """Whether plain covariances fail on the first rows, if those are just what they expect."""
    engine, space = _loaded(plan, settings, False), plan.measurement_space
    for name, values in engine.initial(settings).items():
        if name in engine.state:
            engine.state[name][...] = values[0]
    engine.clock.now[DT] = plan.lowered.step
    for _ in range(plan.lowered.n_states + 1):
        engine.clock.z[:] = np.nan
        status = engine.predict() or engine.update()
        if not status:
            with np.errstate(all="ignore"):
                engine.clock.z[:] = space.minus(engine.outputs["measurement_mean"], space.origin)
            status = engine.update()
        if status:
            return status == PRECISION
    return False
