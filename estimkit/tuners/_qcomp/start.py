"""The starting values that Saha, Ghosh and Goswami propose for x0, P0 and Q."""

from dataclasses import replace

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._runtime.derived.simulate import simulate_rows
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings
from estimkit.metrics._runs import step_lengths, step_numbers
from estimkit.metrics._track import linearize_at
from estimkit.metrics._whitening import whiten

_NEWTON_STEPS = 50


def _first_two_rows(
    problem: GaussianProblem, settings: Settings
) -> tuple[GaussianProblem, Settings]:
    rows = problem.rows
    if problem.plan.lowered.stacks:  # a model's own stacks fix the number of rows
        return problem, settings
    head = step_numbers(rows) < 2
    stacks = {
        name: rows.per_row(name, M)[head]
        for name in "QR"
        if np.ndim(M := getattr(settings, name)) == 3
    }
    short = replace(
        rows,
        z=rows.z[head],
        u=rows.u[head],
        t=None if rows.t is None else rows.t[head],
        starts=2 * np.arange(rows.n_series + 1),
        form="single" if rows.form == "single" else "array",
        order=None,
        labels=None,
    )
    return Problem(problem.plan, short), settings.but(**stacks)


def two_point_start(
    problem: GaussianProblem, settings: Settings
) -> tuple[GaussianProblem, Settings]:
    """x0 and P0 by least squares on each series' first two rows, which are then left out.

    With measured positions and constant velocity, this is two-point differencing.
    """
    rows, space, n = problem.rows, problem.plan.state_space, settings.P0.shape[1]
    if rows.lengths.min() < 3:
        raise ValueError("two_point=True needs at least 3 rows in each series.")
    short, trial = _first_two_rows(problem, settings)
    pair = short.rows.starts[:-1, None] + np.arange(2)
    z, x0 = (
        short.rows.z[pair.ravel()],
        np.broadcast_to(settings.x0, (rows.n_series, space.size)).copy(),
    )
    for _ in range(_NEWTON_STEPS):
        trial = trial.but(x0=x0)
        try:
            states, expected = simulate_rows(short, trial, None)
        except FilterError:  # the search has run away
            break
        F, H, _, R = (M[pair] for M in linearize_at(short, states, trial))
        noise = whiten(R.reshape(-1, *R.shape[2:]), ~np.isnan(z))
        misfit = problem.plan.measurement_space.minus(z, expected[pair.ravel()])
        reach = np.stack([F[:, 0], F[:, 1] @ F[:, 0]], axis=1)
        design = (noise.W.reshape(R.shape) @ H @ reach).reshape(rows.n_series, -1, n)
        information = whiten(design.swapaxes(1, 2) @ design)
        if information.rank.min() < n:
            break
        P0 = information.inverse()
        slope = np.einsum("sji,sj->si", design, noise.apply(misfit).reshape(rows.n_series, -1))
        x0 = space.plus(x0, np.einsum("sij,sj->si", P0, slope))
        if np.abs(information.apply(slope)).max() < 1e-4:
            rest = np.where(step_numbers(rows)[:, None] < 2, np.nan, rows.z)
            return problem.with_measurements(rest), settings.but(x0=x0, P0=P0)
    raise ValueError(
        "two_point=True needs the first two rows of each series to determine every state, under "
        "an invertible R, and they do not. Give the filter its x0 instead."
    )


def adaptive_P0(problem: GaussianProblem, settings: Settings, n_jobs: int | None) -> Array:
    """Equation 22: the inverse of the mean of Fᵀ Hᵀ R⁻¹ H F, along a pass with Q = 0."""
    result = problem.run(settings.but(Q=0.0 * settings.Q), ("F", "H", "R", "moved"), n_jobs)
    seen, n = ~np.isnan(problem.rows.z), settings.P0.shape[1]
    F = np.where(result["moved"].reshape(-1, 1, 1), result["F"], np.eye(n))
    design = (whiten(result["R"], seen).W @ result["H"] @ F).reshape(-1, n)
    information = whiten((design.T @ design)[None] / max(seen.any(axis=1).sum(), 1))
    if information.rank[0] < n:
        raise ValueError(
            "adaptive_P0=True needs the mean of Fᵀ Hᵀ R⁻¹ H F to be invertible, and it is "
            "singular, as for any constant model with fewer channels than states. Use "
            "two_point=True, or give the filter its P0."
        )
    return information.inverse()


def adaptive_Q(problem: GaussianProblem, settings: Settings, n_jobs: int | None) -> Array:
    """Equation 23: the guess plus the mean of P⁻ - P⁺, for a step of the model's own length."""
    lowered = problem.plan.lowered
    if lowered.noise is not None:
        raise ValueError(
            "adaptive_Q=True gives a covariance of all the states, which a model with a noise "
            "function does not take. Give the model noise=None."
        )
    result = problem.run(settings, ("step_Q", "predicted_cov", "cov", "moved"), n_jobs)
    added = result["step_Q"][result["moved"].ravel() != 0].sum(axis=0)
    gained = (result["predicted_cov"] - result["cov"]).sum(axis=0)
    if not (duration := step_lengths(problem).sum()):
        raise ValueError("adaptive_Q=True needs time to pass, but the time stamps are all equal.")
    return (added + gained) * lowered.step / duration
