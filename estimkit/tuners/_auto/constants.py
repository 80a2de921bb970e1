"""Which Bias, Scale or Delay the innovations point to, from one model that has them all at zero."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from estimkit._data.parallel import map_jobs
from estimkit._data.types import Array
from estimkit._runtime.gaussian.innovations import decorrelated
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.metrics._diagnose import held_out
from estimkit.models._errors import Bias, Delay, Scale
from estimkit.tuners._auto.fits import Fit, typical_step
from estimkit.tuners._auto.sensors import Survey
from estimkit.tuners._learning.task import INFEASIBLE

_LEVEL = 0.02  # the chance of any lead, where there is nothing to find
_NUDGE = 1e-4
_ABSORBED = 1e-3  # the share of its effect that the noise and the parameters must leave
_AS_GOOD = 0.85  # of the best gain: such a lead is preferred if it is simpler
_MOST_CLOCKS = 8  # channels, above which a delay is sought for whole sensors only
_LANES = 8


class Lead(NamedTuple):
    """An error, with a first estimate, and what it would gain in log-likelihood.

    `params` are those of the model with every constant, with this one at its estimate. `shift` is
    the variance by which it would move the states, over the one that they claim.
    """

    error: Any
    gain: float
    params: Array
    shift: float = np.inf

    @property
    def size(self) -> int:
        return np.size(self.error.value)

    @property
    def is_early(self) -> bool:
        return bool(np.mean(self.error.value) < 0) and isinstance(self.error, Delay)


class _Probe(NamedTuple):
    kind: type
    on_inputs: bool
    targets: tuple[int, ...]
    place: int  # in the parameter vector


def every_constant(fit: Fit, survey: Survey) -> list[Any]:
    """Each error that might be told from the state, known to be zero.

    Without another sensor, a scale or a delay only changes the units or the clock of the state.
    """
    takes_errors = not len(fit.task.plan.measurement_space.turns)
    checked = np.flatnonzero(survey.checked & takes_errors).tolist()
    errors: list[Any] = [Bias(std=0)] * takes_errors
    if checked:
        errors.append(Scale(checked, std=0))
    if checked and fit.task.plan.spec.h_jacobian is None:
        clocks = survey.sensors if len(checked) > _MOST_CLOCKS else np.array(checked)[:, None]
        errors += [Delay(each.tolist(), shared=True, std=0) for each in clocks]
    if survey.drives:
        errors += [kind(inputs=survey.drives, std=0) for kind in (Bias, Scale, Delay)]
    return errors


def leads(fit: Fit, n_own: int, survey: Survey, count: int) -> list[Lead]:
    """Up to `count` errors that the data call for, best first.

    After its own `n_own`, the fit's model has those of `every_constant`.
    """
    terms = fit.task.plan.lowered.errors.terms
    taken = {(type(t.error), t.on_inputs, j) for t in terms[:n_own] for j in t.targets}
    probes = []
    for term in terms[n_own:]:
        kind, places = type(term.error), term.places["value"]
        for targets, place in zip(np.split(term.targets, len(places)), places, strict=True):
            if not any((kind, term.on_inputs, j) in taken for j in targets):
                probes.append(_Probe(kind, term.on_inputs, tuple(targets.tolist()), place))
    responses = _Responses(fit, probes)
    judged = [responses.judge(*choice) for choice in _choices(responses.probes, survey)]
    passed = [each for each in judged if each and each[0] * len(judged) < _LEVEL]
    passed.sort(key=lambda each: -each[1].gain)
    found = [lead for _, lead in passed[:_LANES]]

    def simplest(lead: Lead) -> tuple[float, ...]:
        """Two sensors that disagree do not say which is wrong.

        The later one is blamed, since none reads ahead; or else the one that matters less.
        """
        return lead.size, lead.is_early, round(lead.gain / found[0].gain * -50), lead.shift

    near = [lead for lead in found if lead.gain >= _AS_GOOD * found[0].gain]
    ranks = sorted(map(simplest, near))[:count]  # with no shift yet, which takes a pass each
    hopeful = [lead for lead in near if simplest(lead) in ranks]
    return sorted(responses.with_shifts(hopeful), key=simplest)[:count] + responses.with_shifts(
        found[len(near) : count]
    )


def _choices(probes: list[_Probe], survey: Survey) -> Iterator[tuple[list[int], bool]]:
    """Each probe alone; and those of a sensor, or all of a kind, with one error or one each."""
    for kind, on_inputs in dict.fromkeys(probe[:2] for probe in probes):
        every = tuple(i for i, probe in enumerate(probes) if probe[:2] == (kind, on_inputs))
        yield from (([i], True) for i in every)
        sensors = [] if on_inputs else survey.sensors
        sets = [tuple(i for i in every if probes[i].targets[0] in each) for each in sensors]
        for chosen in dict.fromkeys([*sets, every]):
            if len(chosen) > 1 and (kind is not Bias or chosen in sets):  # in one unit
                yield list(chosen), True
            if len(chosen) > 1 and all(len(probes[i].targets) == 1 for i in chosen):
                yield list(chosen), False


class _Responses:
    """How the normalised innovations answer to each probe, summed over stretches of the log."""

    def __init__(self, fit: Fit, probes: list[_Probe]) -> None:
        self.fit, settings, unknowns = fit, fit.settings, fit.task.unknowns
        sizes = np.array([_NUDGE * self._unit(probe) for probe in probes])
        nudged = [
            settings.but(
                params=settings.params + size * (np.arange(len(settings.params)) == p.place)
            )
            for p, size in zip(probes, sizes, strict=True)
        ]
        steps = _NUDGE * np.where(fit.vector != 0, fit.vector, ~unknowns.is_variance)
        for step in np.diag(steps)[steps != 0]:
            with contextlib.suppress(*INFEASIBLE):
                nudged.append(fit.at(fit.vector + step).settings)
        _, values, precisions = fit.innovations
        seen = (precisions > 0) & held_out.settled(fit.problem)[:, None]
        jobs = [(fit.problem, nudged[i : i + _LANES], seen) for i in range(0, len(nudged), _LANES)]
        moved = np.concatenate(map_jobs(_innovations, jobs, fit.task.n_jobs))
        falls = np.nan_to_num(values[seen] - moved).T * np.sqrt(precisions[seen])[:, None]
        falls, others = falls[:, : len(probes)] / sizes, falls[:, len(probes) :]
        plain = np.column_stack([falls, fit.scores[seen]])
        plain = plain.T @ plain
        others = others / (np.linalg.norm(others, axis=0) + 1e-300)
        falls -= others @ np.linalg.lstsq(others.T @ others, others.T @ falls, rcond=1e-8)[0]
        visible = (falls**2).sum(axis=0) > _ABSORBED * plain.diagonal()[:-1]
        self.probes = [probe for probe, shows in zip(probes, visible, strict=True) if shows]
        self.plain = plain[:-1][visible][:, np.append(visible, True)]
        table = np.column_stack([falls[:, visible], fit.scores[seen]])
        self.grams = np.array([part.T @ part for part in np.array_split(table, held_out.STRETCHES)])

    def _unit(self, probe: _Probe) -> float:
        if probe.kind is not Bias:
            return typical_step(self.fit.problem) if probe.kind is Delay else 1.0
        j, u = probe.targets[0], self.fit.problem.rows.u
        size = np.abs(u[:, j]) if probe.on_inputs else 100 * np.sqrt(self.fit.noise[:, j])
        return float(size.mean()) or 1.0

    def judge(self, chosen: list[int], shared: bool) -> tuple[float, Lead] | None:
        """A p-value and a lead, by least squares with errors from the scatter between stretches."""
        spread = np.ones((len(chosen), 1)) if shared else np.eye(len(chosen))
        informations = spread.T @ self.grams[:, chosen][:, :, chosen] @ spread
        scores, d = self.grams[:, chosen, -1] @ spread, spread.shape[1]
        information = informations.sum(axis=0)
        scale = np.outer(*[np.sqrt(information.diagonal())] * 2)
        if not scale.all() or np.linalg.eigvalsh(information / scale)[0] < _ABSORBED:
            return None
        cov = np.linalg.inv(information / scale) / scale
        value = cov @ scores.sum(axis=0)
        # What one stretch alone knows is not checked by the others: it may be the start, or luck.
        leverage = np.einsum("ij,bji->b", cov, informations) / d
        probes = [self.probes[i] for i in chosen]
        kind, on_inputs = probes[0][:2]
        if leverage.max() > 0.5 or (kind is Scale and np.abs(value).max() > 0.5):
            return None
        left = (scores - informations @ value) / (1 - leverage)[:, None]
        scatter = max(float(np.einsum("bi,ij,bj->", left, cov, left)) / d, 1e-12)
        statistic = float(value @ information @ value)
        gain = (statistic - d * scatter * np.log(self.fit.task.n_observed)) / 2
        if gain <= 0:
            return None
        targets = [j for probe in probes for j in probe.targets]
        std = np.sqrt(cov.diagonal() * scatter + value**2 / 4)
        # It is tried with the noise as it stands, so the noise must have no share in its size.
        plain = spread.T @ self.plain[chosen]
        value = np.linalg.solve(plain[:, chosen] @ spread, plain[:, -1])
        error = kind(
            **{"inputs" if on_inputs else "channels": targets},
            shared=shared and len(targets) > 1,
            value=value if d > 1 else float(value[0]),
            std=std if d > 1 else float(std[0]),
        )
        params = self.fit.settings.params.copy()
        params[[probe.place for probe in probes]] += spread @ value
        p_value = float(special.fdtrc(d, held_out.STRETCHES - 1, statistic / d / scatter))
        return p_value, Lead(error, gain, params)

    def with_shifts(self, leads: list[Lead]) -> list[Lead]:
        return [lead._replace(shift=self._shift(lead)) for lead in leads]

    @cached_property
    def _track(self) -> tuple[Array, Array]:
        """The states, and the weight of a step in each."""
        problem = self.fit.problem
        result = problem.run(self.fit.settings, ("mean", "cov"))
        return result["mean"], 2 * held_out.state_weights(held_out.own_variances(problem, result))

    def _shift(self, lead: Lead) -> float:
        problem, settings = self.fit.problem, self.fit.settings.but(params=lead.params)
        try:
            (before, weights), after = self._track, problem.run(settings, ["mean"])["mean"]
        except INFEASIBLE:
            return np.inf
        step = problem.plan.state_space.minus(after, before)[:, : weights.shape[1]]
        return float(np.mean(weights * step**2))


def _innovations(problem: GaussianProblem, settings: list[Settings], seen: Array) -> Array:
    """One row for each of the settings, which is NaN if the filter fails there."""
    try:
        return np.array([each.values[seen] for each in decorrelated(problem, settings)])
    except INFEASIBLE:
        if len(settings) == 1:
            return np.full((1, seen.sum()), np.nan)
        return np.concatenate([_innovations(problem, [each], seen) for each in settings])
