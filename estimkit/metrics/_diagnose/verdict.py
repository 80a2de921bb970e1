"""A verdict on whether a filter's error bars can be trusted."""

from dataclasses import replace
from typing import Any

import numpy as np

from estimkit._data.checks import check_number
from estimkit._data.reading.truth import Truth, read_truth
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._runtime.problem import Pass, Problem
from estimkit.filters._base.access import Access
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.metrics._consistency import _distances
from estimkit.metrics._diagnose import advice as advise
from estimkit.metrics._diagnose import innovations, sizes
from estimkit.metrics._diagnose.checks import Check
from estimkit.metrics._diagnose.params import innermost, inseparable_params
from estimkit.metrics._diagnose.report import Diagnosis, Traces
from estimkit.metrics._diagnose.stepping import other_steppings
from estimkit.metrics._diagnose.truth import LINEAR_OUTPUTS, check_errors, normalised_errors
from estimkit.metrics._runs import final_filter, record

_WIDE = 10.0  # times the usual variance
_MOST_TRACKED = 20  # states; with more, the memory of the errors is measured and not derived
_MIXTURES = {"probabilities", "effective_sample_size"}  # outputs of filters that are not Gaussian


def diagnose(
    estimator: Any, X: Any, y: Any = None, *, u: Any = None, t: Any = None, alpha: float = 0.05
) -> Diagnosis:
    """Run a filter over the data, and say whether its error bars can be trusted.

    If the model and the noise are right, each channel's innovations, over their standard
    deviations, are white and standard normal. They are checked for their variance, bias,
    whiteness, drift, heavy tails and outliers, and the channels together for their NIS and for
    correlations that the filter does not expect. Rows at the start of a series are left out while
    the prior is wide.

    On a long real log every check fails, so the verdict rests on a size: `overconfidence`, which
    is measured by hiding blocks of readings from the filter.

    Parameters
    ----------
    estimator : filter or fitted tuner
        Or a fitted pipeline or search that ends in one. A tuner is also asked whether the data
        separate its parameters.
    X : array or frame of shape (n_steps, n_channels)
        Measurements, in any form that the filter takes. Data that a tuner has not seen are the
        harder test.
    y : array or frame of shape (n_steps, n_states), optional
        True states, as for `score`: some may be left out, and NaN is skipped. They add the NEES.
    u, t : arrays, optional
        Inputs and time stamps, as for `fit`.
    alpha : float, default=0.05
        The chance that a filter that is right fails any check. The checks share it equally.

    Returns
    -------
    Diagnosis
        It prints as a table with advice, has a `plot` method, and holds its numbers.

    Examples
    --------
    >>> import estimkit as ek
    >>> right = ek.KalmanFilter(Q=1.0, R=1.0, x0=[0.0])
    >>> states, Z = right.sample(500, random_state=0)
    >>> ek.diagnose(right, Z, states).ok
    True
    >>> report = ek.diagnose(ek.KalmanFilter(Q=0.1, R=1.0), Z)
    >>> report.overconfident, [check.kind for check in report.failures]
    (True, ['variance', 'whiteness', 'drift', 'nis'])
    """
    alpha = check_number("alpha", alpha, 0, 1, "()")
    worker, X = final_filter(estimator, X)
    problem = Access(worker).problem(X, u, t)
    rows, plan = problem.rows, problem.plan
    truth = None if y is None else read_truth(y, rows, plan.state_names)
    result, normal = _run(problem, truth, Access(worker).n_jobs)

    names = _channel_names(rows)
    scores, discounted = _normalised_innovations(problem, result)
    active = np.flatnonzero(~np.isnan(scores).all(axis=0))
    n_checks = innovations.CHECKS_PER_CHANNEL * len(active) + min(len(active), 2)
    level = alpha / (n_checks + (0 if truth is None else len(truth.columns) + 1))
    set_aside = _set_aside(result, scores, level)
    used = np.where(set_aside.any(axis=1, keepdims=True), np.nan, scores)

    channels, outliers = _check_channels(used, names, rows, level, normal)
    nis, dof = _squares(result["innovation"], result["measurement_cov"], used, rows.z)
    joint = innovations.check_nis(nis[dof > 0], dof[dof > 0], level, normal)
    checks = [check for channel in channels.values() for check in channel.checks]
    factor, tuner = sizes.overconfidence(problem), innermost(estimator)
    data = ", u=u" * (u is not None) + ", t=t" * (t is not None)
    tunable = isinstance(worker, GaussianFilter)
    remedies = advise.Remedies(tunable, type(tuner).__name__, data, sizes.equal_variances(problem))
    advice = [
        *advise.on_noise(channels, joint, dof[dof > 0].mean(), factor, remedies),
        *advise.on_bias(channels, remedies),
        *advise.on_wild_readings(channels, *_places(outliers, rows), remedies),
        *advise.on_rows_set_aside(*_places(set_aside, rows)),
    ]
    if tunable:
        learned = list(getattr(tuner, "params_", ()))
        others = other_steppings(worker, rows, problem.settings, learned)
        advice += advise.on_stepping(others, remedies)
    checks.append(joint)
    if coupling := innovations.check_coupling(used, result["measurement_cov"], level):
        checks.append(coupling[0])
        pair = [names[j] for j in coupling[1]]
        # Any other fault in either channel can cause this one.
        if not coupling[0].passed and all(c.passed for c in checks if c.subject in pair):
            advice.append(advise.on_coupling(pair, coupling[0], rows.n_rows, remedies))

    # The report outlives the call, so it keeps the layout of the data and none of the values.
    layout = replace(rows, z=np.empty((rows.n_rows, 0)), u=np.empty((rows.n_rows, 0)), t=None)
    traces = Traces(layout, scores, nis, dof, outliers | set_aside, discounted)
    if truth is not None:
        errors, nees, nees_dof = _check_truth(problem, result, truth, discounted, level)
        expected = nees_dof[~np.isnan(nees)].mean()
        advice += advise.on_errors(errors, expected, all(c.passed for c in checks), remedies)
        checks += errors
        traces = replace(traces, nees=nees, nees_dof=nees_dof)

    inseparable, counts = inseparable_params(estimator), (~np.isnan(used)).sum(axis=0)
    advice += advise.on_params(inseparable)
    advice += advise.on_scarcity(dict(zip(names, counts.tolist(), strict=True)))
    blank = np.full(innovations.LAGS, np.nan)
    lagged = np.array([channels[c].autocorrelation if c in channels else blank for c in names])
    return Diagnosis(
        tuple(checks),
        advise.ranked(advice),
        alpha,
        names,
        counts,
        lagged,
        tuple(inseparable),
        traces,
        factor,
    )


def _places(mask: Array, rows: Rows) -> tuple[list[str], int]:
    """The first few rows that the mask marks, in the caller's terms, and the number of them all."""
    found = np.flatnonzero(mask.any(axis=1))
    return [rows.describe_row(row) for row in found[:4]], len(found)


def _run(problem: Problem, truth: Truth | None, n_jobs: int | None) -> tuple[Pass, bool]:
    """One pass for everything, since a filter that samples may not repeat itself."""
    with problem.plan.borrow() as engine:
        available = set(engine.outputs)
    keep = ["innovation", "measurement_cov", *available & {"outlier"}]
    if truth is not None:
        keep += ["mean", "cov"]
        if available.issuperset(LINEAR_OUTPUTS) and len(problem.plan.state_names) <= _MOST_TRACKED:
            keep += LINEAR_OUTPUTS
    result = record(problem, keep, "a filter that keeps its covariances", n_jobs=n_jobs)
    return result, not available & _MIXTURES


def _channel_names(rows: Rows) -> tuple[str, ...]:
    names = rows.channel_names or tuple(f"z{j}" for j in range(rows.n_channels))
    return tuple(f"{name}[{j}]" if names.count(name) > 1 else name for j, name in enumerate(names))


def _normalised_innovations(problem: Problem, result: Pass) -> tuple[Array, Array]:
    """NaN where a channel is missing, known exactly or discounted; and the discounted rows."""
    variances = result["measurement_cov"].diagonal(axis1=1, axis2=2)
    seen = ~np.isnan(problem.rows.z) & (variances > 0)
    # A start taken from the first measurements predicts them, whatever the noise.
    copied = problem.end is None and problem.plan.starts_from_data()
    discounted = _under_wide_prior(problem, variances, seen, copied)
    seen &= ~discounted[:, None]
    if not seen.any():
        raise ValueError(
            "X has no measurement to check: each is missing, known exactly, or spent on finding "
            "the starting state. Give more rows."
        )
    scores = np.full(seen.shape, np.nan)
    scores[seen] = result["innovation"][seen] / np.sqrt(variances[seen])
    return scores, discounted


def _under_wide_prior(problem: Problem, variances: Array, seen: Array, first_too: bool) -> Array:
    """The rows where one of a column's first few entries has far more than its usual variance.

    It looks at no innovation, so leaving these rows out does not bend the checks.
    """
    rank, n_states = _count_before(seen, problem.rows), len(problem.plan.state_names)
    wide = seen & (np.isinf(variances) | (first_too & (rank == 0)))
    if problem.end is None:
        for j in np.flatnonzero(seen.any(axis=0)):
            later = variances[seen[:, j] & (rank[:, j] >= n_states), j]
            usual = np.median(later) if len(later) else variances[seen[:, j], j].min()
            wide[:, j] |= (
                seen[:, j] & (rank[:, j] < 2 * n_states) & (variances[:, j] > _WIDE * usual)
            )
    return wide.any(axis=1)


def _count_before(mask: Array, rows: Rows) -> Array:
    """How often the mask is set in the earlier rows of each row's series."""
    before = np.cumsum(mask, axis=0) - mask
    return before - np.repeat(before[rows.starts[:-1]], rows.lengths, axis=0)


def _set_aside(result: Pass, scores: Array, level: float) -> Array:
    """The gross outliers that the filter itself dropped or down-weighted."""
    gross = np.zeros(scores.shape, dtype=bool)
    if "outlier" in result.rows:
        for j in np.flatnonzero(~np.isnan(scores).all(axis=0)):
            seen = np.flatnonzero(~np.isnan(scores[:, j]))
            limit = innovations.outlier_limit(len(seen), level)
            gross[seen, j] = innovations.robust_sizes(scores[seen, j]) > limit
        gross &= result["outlier"].reshape(-1, 1) != 0
    return gross


def _squares(errors: Array, cov: Array, scores: Array, values: Array) -> tuple[Array, Array]:
    """Each row's eᵀ C⁻¹ e over the entries that have a score, and its degrees of freedom."""
    largest = np.fmax.reduce(np.abs(values), axis=0)
    return _distances(np.where(np.isnan(scores), np.nan, errors), cov, largest)[:2]


def _check_channels(
    scores: Array, names: tuple[str, ...], rows: Rows, level: float, normal: bool
) -> tuple[dict[str, innovations.Channel], Array]:
    series = np.repeat(np.arange(rows.n_series), rows.lengths)
    channels, outliers = {}, np.zeros(scores.shape, dtype=bool)
    for j, name in enumerate(names):
        if len(seen := np.flatnonzero(~np.isnan(scores[:, j]))):
            channel = innovations.check_channel(name, scores[seen, j], series[seen], level, normal)
            channels[name] = channel
            outliers[seen[channel.outliers], j] = True
    return channels, outliers


def _check_truth(
    problem: Problem, result: Pass, truth: Truth, discounted: Array, level: float
) -> tuple[list[Check], Array, Array]:
    """The checks, and each row's NEES with its degrees of freedom."""
    plan, space = problem.plan, problem.plan.state_space
    columns, entries = space.dims_of(truth.columns), space.select(truth.columns).entries
    values = truth.values[:, entries]
    cov = result["cov"][:, np.array(columns)[:, None], columns]
    variances = cov.diagonal(axis1=1, axis2=2)
    errors = truth.errors(result["mean"], space)
    scores = normalised_errors(errors, variances, np.fmax.reduce(np.abs(values), axis=0))
    wide = _under_wide_prior(problem, variances, variances > 0, False)
    # Once every state has been narrow, a wide one is the work of a gap and not of the prior.
    wide &= _count_before(~wide, problem.rows) == 0
    scores[discounted | wide | np.isinf(variances).any(axis=1)] = np.nan
    if np.isnan(scores).all():
        raise ValueError(
            "y has no true state to check: those that it holds are known exactly, or are at the "
            "first rows, where the prior is still wide."
        )
    nees, dof = _squares(errors, cov, scores, values)
    names, starts = [plan.state_names[j] for j in space.entries[columns]], problem.rows.starts
    return check_errors(result, scores, nees, dof, columns, names, starts, level), nees, dof
