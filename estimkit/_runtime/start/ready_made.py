"""The start of a ready-made model that knows its own."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._runtime.start import trials
from estimkit._runtime.start.widths import prior_widths
from estimkit._runtime.wiring import Settings
from estimkit.models._base import Head

if TYPE_CHECKING:
    from estimkit._runtime.start.starter import Starter

_ROWS = 20_000


def head_of(starter: "Starter", series: int) -> Head:
    rows = starter.rows
    steps = np.broadcast_to(starter.problem.step_lengths(), rows.n_rows)
    z, u, steps = (each[rows.span(series)][:_ROWS] for each in (rows.z, rows.u, steps))
    errors = starter.lowered.errors
    return Head(errors.corrected(z, False), errors.corrected(u, True), steps)


def own_guesses(starter: "Starter", x0: Array | None) -> Array:
    """(n_guesses, n_series, n_states)."""
    own, n_series = starter.plan.spec.start, starter.rows.n_series
    if x0 is not None:
        return np.array(np.broadcast_to(x0, (1, n_series, starter.size)))
    guesses = np.stack([own.states(head_of(starter, i)) for i in range(n_series)], axis=1)
    if len(guesses) > 1 and starter.problem.live:
        raise ValueError(
            "A stream has no later rows by which to choose its start. Give the model a heading, "
            "or the filter an x0."
        )
    if own.n_usual:
        guesses[:, :, : own.n_usual] = starter.first_states()[:, : own.n_usual]
    return guesses


def likeliest_start(starter: "Starter", Q: Any, R: Any, guesses: Array, P0: Any) -> Settings:
    own, n = starter.plan.spec.start, starter.plan.spec.start.n_usual
    heads = [head_of(starter, i) for i in range(starter.rows.n_series)]
    usual = prior_widths(starter, Q, R, guesses[0], False)[0][:, :n] if n and P0 is None else 0.0
    starts = []
    for x0 in guesses:
        priors = P0
        if P0 is None:
            priors = np.array([own.prior(head, x) for head, x in zip(heads, x0, strict=True)])
            priors[:, range(n), range(n)] = usual**2
        starts.append(starter.settings(Q, R, x0, priors))
    if len(starts) == 1 or np.isnan(starter.rows.z).all():
        return starts[0]
    head = trials.Head(starter.plan, starter.rows, _ROWS)
    fits = np.full(guesses.shape[:2], -np.inf)
    for fit, start in zip(fits, starts, strict=True):
        with contextlib.suppress(FilterError):
            fit[:] = head.run(start).log_likelihood
    best = [(starts[i], series) for series, i in enumerate(fits.argmax(axis=0))]
    return starts[0].but(
        x0=np.array([start.x0[series] for start, series in best]),
        P0=np.array([start.P0[series % len(start.P0)] for start, series in best]),
    )
