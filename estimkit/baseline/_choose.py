"""Which of filterpy's filters does the work of one of ours, if any does."""

from typing import Any, NoReturn

from estimkit import filters
from estimkit._runtime.problem import Problem
from estimkit.baseline import _linearized as linearized
from estimkit.baseline._banks import BankPeer
from estimkit.baseline._peer import Peer
from estimkit.baseline._points import CubaturePeer, EnsemblePeer, UnscentedPeer
from estimkit.filters._base.gaussian import GaussianFilter

_GAUSSIAN: dict[type, type[Peer]] = {
    filters.KalmanFilter: linearized.KalmanPeer,
    filters.ExtendedKalmanFilter: linearized.ExtendedPeer,
    filters.UnscentedKalmanFilter: UnscentedPeer,
    filters.CubatureKalmanFilter: CubaturePeer,
    filters.InformationFilter: linearized.InformationPeer,
    filters.HInfinityFilter: linearized.HInfinityPeer,
    filters.SteadyStateKalmanFilter: linearized.SteadyPeer,
}
_NOT_IN_FILTERPY = ("iterations", "smoother_iterations", "risk", "risk_fraction", "outliers")


def _refuse(what: str) -> NoReturn:
    raise ValueError(f"filterpy has no {what}, so there is nothing to compare this filter with.")


def make_peer(estimator: Any, problem: Problem) -> Peer | BankPeer:
    if isinstance(estimator, filters.IMM | filters.MMAE):
        return _bank(estimator, problem)
    return _single(estimator, problem.plan, problem.settings, problem)


def _single(estimator: Any, plan: Any, settings: Any, problem: Problem) -> Peer:
    _check_model(plan)
    if isinstance(estimator, filters.EnsembleKalmanFilter):
        _check_ensemble(plan)
        return EnsemblePeer(plan, settings, problem)
    return _gaussian(estimator, plan)(plan, settings, problem)


def _check_model(plan: Any) -> None:
    if not hasattr(plan, "lowered"):
        return
    if plan.hidden_names:
        _refuse("sensor errors" if plan.lowered.errors.count else "noise inside f or h")
    if len(plan.state_space.turns) or len(plan.measurement_space.turns):
        _refuse("quaternions")
    if plan.state_space.bounds:
        _refuse("bounds on states")


def _gaussian(estimator: Any, plan: Any) -> type[Peer]:
    kind = next((_GAUSSIAN[each] for each in type(estimator).__mro__ if each in _GAUSSIAN), None)
    if kind is None:
        _refuse(type(estimator).__name__)
    options = plan.options
    for name in _NOT_IN_FILTERPY:
        if (value := getattr(options, name)) != getattr(GaussianFilter, name):
            _refuse(f"{name}={value!r}")
    if plan.diffuse:
        _refuse('P0="diffuse"')
    if kind is linearized.HInfinityPeer and estimator.gamma is None:
        kind = linearized.KalmanPeer
    plain = kind in (linearized.KalmanPeer, linearized.ExtendedPeer)
    if options.fading != 1:
        if not plain and kind is not linearized.HInfinityPeer:
            _refuse(f"{type(estimator).__name__} with fading memory")
        return linearized.KalmanPeer if plain else kind
    return linearized.SquareRootPeer if plain and options.square_root else kind


def _check_ensemble(plan: Any) -> None:
    if plan.square_root or plan.inflation != 1:
        _refuse("ensemble filter with square_root or inflation")
    if not (plan.state_space.is_flat and plan.measurement_space.is_flat):
        _refuse("ensemble filter for angles")
    if plan.compact:
        _refuse("ensemble filter that avoids square matrices, as this large a model needs")


def _bank(estimator: Any, problem: Problem) -> BankPeer:
    plan, name = problem.plan, type(estimator).__name__
    if plan.options.floor or plan.options.most_probable:
        _refuse(f'{name} with a floor or output="most_probable"')
    if len(plan.members) < 2 or any(m.state_names != plan.state_names for m in plan.members):
        _refuse(f"{name} but for two or more members with the same states")
    if not plan.state_space.is_flat:
        _refuse(f"{name} that mixes angles")
    members = zip(estimator._members(), plan.members, problem.settings, strict=True)
    return BankPeer(plan, [_single(*each, problem) for each in members])
