"""The loops that take filterpy through the rows, forwards and back."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.sweep import DT, INPUTS, T
from estimkit._runtime.problem import Problem
from estimkit.baseline._banks import BankPeer, mixture
from estimkit.baseline._choose import make_peer
from estimkit.baseline._peer import Belief, Peer, Start, Update
from estimkit.baseline._points import EnsemblePeer
from estimkit.filters._results.estimates import Estimates

Track = list[Belief]


class Run:
    """Filters as it is made. `tracks` has the priors and posteriors of the peer and its members."""

    def __init__(self, estimator: Any, problem: Problem) -> None:
        self.problem, self.rows = problem, problem.rows
        self.peer = peer = make_peer(estimator, problem)
        members = peer.members if isinstance(peer, BankPeer) else ()
        self.tracks: dict[Any, tuple[Track, Track]] = {p: ([], []) for p in (peer, *members)}
        self.log_likelihood = 0.0
        self._now = _clock(problem)
        n_rows, m, n = self.rows.n_rows, self.rows.n_channels, len(problem.plan.state_names)
        self._extras = (
            {"probabilities": np.zeros((n_rows, len(members)))}
            if members
            else {
                "innovation": np.full((n_rows, m), np.nan),
                "measurement_cov": np.full((n_rows, m, m), np.nan),
                "gain_transposed": np.zeros((n_rows, m, n)),
            }
        )
        for series, (first, stop) in enumerate(itertools.pairwise(self.rows.starts)):
            with self._at(first):
                peer.begin(series, self._end_of(series))
            for row in range(first, stop):
                with self._at(row):
                    self._step(row)

    def _end_of(self, series: int) -> Start | None:
        end = self.problem.end
        return None if end is None else lambda name: end.state[name][series]

    @contextlib.contextmanager
    def _at(self, row: int) -> Iterator[None]:
        self.peer.move_to(row, self._now[row])
        try:
            with np.errstate(all="ignore"):
                yield
        except np.linalg.LinAlgError as error:
            raise FilterError(
                f"filterpy's {self.peer.name} could not get past {self.rows.describe_row(row)}: "
                f"{error}. It needs finite, positive definite covariances."
            ) from error
        except Exception as error:
            error.add_note(f"This was at {self.rows.describe_row(row)}, under filterpy.")
            raise

    def _note(self, stage: int) -> None:
        for peer, tracks in self.tracks.items():
            x, P = peer.belief
            if not (np.isfinite(x).all() and np.isfinite(P).all()):
                raise np.linalg.LinAlgError("the estimate is NaN or infinite")
            tracks[stage].append(Belief(x, P.copy()))

    def _step(self, row: int) -> None:
        peer, z, extras = self.peer, self.rows.z[row], self._extras
        peer.predict()
        self._note(0)
        seen = np.flatnonzero(~np.isnan(z))
        if isinstance(peer, BankPeer):
            self.log_likelihood += peer.update(z, seen)
            extras["probabilities"][row] = peer.probabilities
        elif len(seen):
            self._record(row, seen, peer.update(z, seen))
        else:
            peer.pass_over()
        self._note(1)

    def _record(self, row: int, seen: Array, update: Update) -> None:
        self.log_likelihood += update.log_likelihood
        self._extras["innovation"][row, seen] = update.y
        self._extras["measurement_cov"][row][np.ix_(seen, seen)] = update.S
        self._extras["gain_transposed"][row, seen] = update.K.T

    def lacks_smoother(self) -> str | None:
        """Why these rows cannot be smoothed, if they cannot."""
        if any(isinstance(peer, EnsemblePeer) for peer in self.tracks):
            return "filterpy has no ensemble smoother."
        if self.peer.name == "IMMEstimator":
            return "filterpy has no smoother for an IMM."
        try:
            with self.problem.plan.borrow() as engine:
                engine.backward()
        except ValueError as error:
            return str(error)
        return None

    def _smooth(self, peer: Peer, reach: Array) -> Track:
        priors, posteriors = self.tracks[peer]
        smoothed = list(posteriors)
        for row in reversed(range(len(reach))):
            if reach[row] > row:
                top = row + 1 if reach[row + 1] == reach[row] else reach[row]
                belief = smoothed[top] if top < reach[row] else posteriors[top]
                for later in range(top, row, -1):
                    with self._at(later):
                        belief = peer.smooth_step(posteriors[later - 1], priors[later], belief)
                smoothed[row] = belief
        return smoothed

    def filtered(self) -> Estimates:
        return self._estimates({}, smoothed=False)

    def smoothed(self, lag: int | None = None) -> Estimates:
        if reason := self.lacks_smoother():
            raise ValueError(reason)
        reach = self.rows.reach(lag)
        if isinstance(self.peer, Peer):
            return self._estimates(_stacked("smoothed_", self._smooth(self.peer, reach)), True)
        weights = self._extras["probabilities"][reach]
        tracks = [self._smooth(member, reach) for member in self.peer.members]
        track = [mixture(beliefs, w) for *beliefs, w in zip(*tracks, weights, strict=True)]
        return self._estimates({**_stacked("smoothed_", track), "probabilities": weights}, True)

    def _estimates(self, arrays: dict[str, Array], smoothed: bool) -> Estimates:
        priors, posteriors = self.tracks[self.peer]
        arrays = {
            **self._extras,
            **_stacked("predicted_", priors),
            **_stacked("", posteriors),
            **arrays,
        }
        names = self.problem.plan.state_names
        return Estimates(self.rows, names, self.log_likelihood, smoothed, set(arrays), arrays, None)


def _stacked(prefix: str, track: Track) -> dict[str, Array]:
    means, covariances = zip(*track, strict=True)
    return {f"{prefix}mean": np.array(means), f"{prefix}cov": np.array(covariances)}


def _clock(problem: Problem) -> Array:
    """(t, dt, the inputs, the previous row's inputs) at every row."""
    rows, first = problem.rows, problem.first
    step = problem.plan.dt or 1.0
    t = np.arange(rows.n_rows) if rows.t is None else rows.t
    elapsed = (t - np.repeat(t[rows.starts[:-1]], rows.lengths)) * (step if rows.t is None else 1)
    now = np.zeros((rows.n_rows, first.shape[1]))
    now[:, T] = elapsed + np.repeat(np.broadcast_to(first[:, T], rows.n_series), rows.lengths)
    now[:, DT] = problem.step_lengths()
    now[:, INPUTS:] = np.hstack([rows.u, rows.lagged(rows.u, first[:, INPUTS + rows.n_inputs :])])
    return now
