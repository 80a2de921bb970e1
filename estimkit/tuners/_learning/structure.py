"""Which entries of a covariance a tuner may change."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from estimkit._data.covariance import dense
from estimkit._data.errors import FilterError
from estimkit._data.types import Array

_NAMED = ("diagonal", "full", "scale")


class Structure:
    """A covariance as `held + Σ θⱼ basisⱼ`, or with "scale" as `θ given`.

    Attributes
    ----------
    labels : for each entry the number of its θ, or -1 if it is held.
    start : the value to start from, which has the structure.
    fallback : a value with the same held entries, but with free ones sized from the data.
    is_variance : which θ are variances, and so never negative.
    blocks : the labels of each block whose entries are all free and untied.
    """

    def __init__(self, name: str, spec: Any, given: Any, guess: Array) -> None:
        self.name = name
        self.compact = guess.ndim == 1
        self.scaled = isinstance(spec, str) and spec == "scale"
        self.blocks: list[Array] = []
        if self.scaled:
            self._be_scaled(guess if given is None else given, guess)
            return
        if given is not None and (not isinstance(given, np.ndarray) or given.ndim == 3):
            raise ValueError(
                f"{name} is a function or a per-step stack, so only its size can be learned. Use "
                f'{name}_structure="scale", or leave "{name}" out of learn.'
            )
        guess = np.diag(guess) if self.compact else guess
        given = dense(given)
        self.labels = labels = _as_labels(
            f"{name}_structure", spec, guess if given is None else given
        )
        if given is None and name == "R" and (labels.diagonal() < 0).any():
            raise ValueError("R_structure holds some variances fixed, so the filter needs an R.")
        self.size = int(labels.max()) + 1
        named = isinstance(spec, str)
        self.held = np.where((labels >= 0) | named, 0.0, 0.0 if given is None else given)
        self.is_variance = np.isin(np.arange(self.size), labels.diagonal())
        self.is_diagonal = bool(self.is_variance.all()) and not np.triu(self.held, 1).any()
        if not self.is_variance.all():
            self._find_blocks()
        self.fallback = self._widened(self.thetas(guess))
        first = self.thetas(guess if given is None else given)
        first = np.where(self.is_variance & (first == 0), self.thetas(guess), first)
        self.start: Any = self._widened(first)

    def _widened(self, thetas: Array) -> Array:
        """With the free variances raised, if need be, until the matrix is clear of singular."""
        for growth in [] if self.is_diagonal or self.compact else [0, *1e-3 * 4.0 ** np.arange(20)]:
            M = self._assemble(thetas * (1 + growth * self.is_variance))
            if self.is_clear(M, 1e-6):
                return M
        return self._assemble(thetas)

    def _be_scaled(self, given: Any, guess: Array) -> None:
        self.start = self.fallback = given
        self.size = int(not isinstance(given, np.ndarray) or given.any())
        self.is_variance = np.ones(self.size, dtype=bool)
        self.is_diagonal = False
        if self.size and isinstance(given, np.ndarray) and given.ndim < 3:
            ours, wanted = (M if M.ndim == 1 else M.diagonal() for M in (given, guess))
            self.fallback = given * np.median(wanted[ours > 0] / ours[ours > 0])

    def _find_blocks(self) -> None:
        _, component = connected_components((self.labels >= 0) | (self.held != 0), directed=False)
        uses = np.bincount(self.labels[np.tril(self.labels >= 0)])
        for which in np.unique(component):
            members = np.flatnonzero(component == which)
            labels = self.labels[np.ix_(members, members)]
            if len(members) > 1 and (labels >= 0).all() and (uses[labels] == 1).all():
                self.blocks.append(labels)

    def basis(self) -> Array:
        return (self.labels == np.arange(self.size)[:, None, None]).astype(np.float64)

    def thetas(self, M: Any, weights: Array | None = None) -> Array:
        """The mean of each group of tied entries. `weights` has one for each row of M."""
        if self.scaled:
            if isinstance(M, np.ndarray):
                return np.full(self.size, np.abs(M).max() / (np.abs(self.start).max() or 1.0))
            return np.array([M.factor / self.start.factor])
        M = np.diag(M) if M.ndim == 1 else M
        free = self.labels >= 0
        each = np.ones(M.shape) if weights is None else np.minimum.outer(weights, weights) + 1e-100
        labels = self.labels[free]
        return np.bincount(labels, (M * each)[free]) / np.bincount(labels, each[free])

    def _assemble(self, thetas: Array) -> Array:
        M = np.append(thetas, 0.0)[self.labels] + self.held
        return M.diagonal().copy() if self.compact else M

    def from_thetas(self, thetas: Array) -> Any:
        if self.scaled:
            return self.start * float(thetas[0]) if self.size else self.start
        return self._assemble(thetas)

    def matrix(self, thetas: Array) -> Any:
        """The covariance at these θ. A FilterError if it is none."""
        M = self.from_thetas(thetas)
        if not self.scaled and not self.is_diagonal and not self.admits(M):
            raise FilterError(
                f"{self.name} is not positive semidefinite under {self.name}_structure."
            )
        return M

    def admits(self, M: Array) -> bool:
        return bool((M.diagonal() >= 0).all()) and _least_correlation(M) > -1e-12

    def is_clear(self, M: Array, margin: float) -> bool:
        """Whether M's correlations are that far from singular."""
        return _least_correlation(M) > margin

    @property
    def coupled(self) -> Array:
        """The rows that may have a covariance with another."""
        if self.scaled:
            return np.zeros(0, dtype=bool)
        present = (self.labels >= 0) | (self.held != 0)
        return (present & ~np.eye(len(present), dtype=bool)).any(axis=1)

    def project(self, target: Array, weights: Array, current: Array) -> Array:
        """The covariance of this structure that is likeliest for the second moment `target`."""
        thetas = self.thetas(target, weights)
        if self.coupled.sum() != sum(map(len, self.blocks)):
            return self._ascend(target, current)
        thetas = np.where(self.is_variance, np.maximum(thetas, 0.0), thetas)
        for labels in self.blocks:
            std = np.sqrt(thetas[labels.diagonal()])
            eigenvalues, vectors = np.linalg.eigh(_correlation(thetas[labels]))
            thetas[labels] = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T * np.outer(std, std)
        return self._assemble(thetas)

    def _ascend(self, target: Array, M: Array) -> Array:
        """Anderson's (1973) iteration for a linear structure, never lowering the likelihood."""
        live = np.ix_(M.diagonal() > 0, M.diagonal() > 0)
        basis = self.basis()[:, live[0], live[1]]

        def cost(M: Array) -> float:
            try:
                chol = np.linalg.cholesky(M[live])
            except np.linalg.LinAlgError:
                return np.inf
            return (
                2 * np.log(chol.diagonal()).sum() + np.linalg.solve(M[live], target[live]).trace()
            )

        for _ in range(20 if np.isfinite(cost(M)) else 0):
            whitener = np.linalg.inv(np.linalg.cholesky(M[live]))
            design = (whitener @ basis @ whitener.T).reshape(self.size, -1).T
            norms = np.linalg.norm(design, axis=0) + 1e-300
            misfit = (whitener @ (target - M)[live] @ whitener.T).ravel()
            step = np.linalg.lstsq(design / norms, misfit, rcond=None)[0] / norms
            trials = (self._assemble(self.thetas(M) + step / 2**i) for i in range(20))
            better = next((trial for trial in trials if cost(trial) < cost(M)), None)
            if better is None:
                break
            M = better
        return M


def _correlation(M: Array) -> Array:
    std = np.sqrt(np.abs(M.diagonal()))
    inverse = 1 / np.where(std > 0, std, np.inf)
    return M * np.outer(inverse, inverse) + np.diag(std == 0)


def _least_correlation(M: Array) -> float:
    return float(np.linalg.eigvalsh(_correlation(M))[0])


def _as_labels(name: str, spec: Any, start: Array) -> Array:
    size = len(start)
    if isinstance(spec, str) and spec in _NAMED:
        # A variance that is given as zero stays zero.
        alive = start.diagonal() > 0
        spec = alive if spec == "diagonal" else np.outer(alive, alive)
    array = np.asarray(spec)
    if array.dtype.kind not in "biu" or array.shape not in ((size,), (size, size)):
        raise ValueError(
            f'{name} must be "diagonal", "full", "scale", or booleans or integers of shape '
            f"({size},) or ({size}, {size}), not {spec!r}."
        )
    if (array != array.T).any():
        raise ValueError(f"{name} must be symmetric.")
    if array.dtype.kind == "b":
        numbers = np.arange(array.size).reshape(array.shape)
        array = np.where(array, np.maximum(numbers, numbers.T), -1)
    array = array.astype(np.int64)
    if array.ndim == 1:
        array = np.where(np.eye(size, dtype=bool), array, -1)
    off = array[~np.eye(size, dtype=bool)]
    if np.isin(off[off >= 0], array.diagonal()).any():
        raise ValueError(f"{name} ties a variance to a covariance. Label a held entry with -1.")
    return np.where(array >= 0, np.searchsorted(np.unique(array[array >= 0]), array), -1)
