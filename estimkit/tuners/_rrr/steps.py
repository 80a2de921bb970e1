"""How RRR gets from one pass to the next: the P0 rule, and the step in Q and R."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from estimkit._data.types import Array
from estimkit._kernels.stacks import decorrelate, invert
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.wiring import Settings
from estimkit.tuners._learning import statistics
from estimkit.tuners._learning.task import Sums, Task, total
from estimkit.tuners._learning.unknowns import Unknowns
from estimkit.tuners._optimize.newton import newton_step
from estimkit.tuners._optimize.sensitivities import Sensitivities

_WIDEST_LEAP = np.log(10.0)
_NEGLIGIBLE = 1e-8  # a variance, beside the one sized from the data
_LEAST = 1e-24  # the same, for one that the data would take to zero
_PINNED = 1e-4  # of the variance that the data leave
_EXCESS = 1e4  # how far a parameter's prior variance may grow, if the data leave it open


class PassStart:
    """The start of a pass: of each series' state, and of the parameters that follow it.

    Attributes
    ----------
    variances : the recipe's prior on the parameters, which is worth about one row.
    share : the part of that which a series' filter is given. The paper has one series, whose
        estimates soon settle; many short ones would each swing as widely as its first rows do.
    pinned : the parameters that a bound holds. Their prior is too narrow to let them move.
    """

    def __init__(
        self,
        task: Task,
        problem: GaussianProblem,
        start: Settings,
        first: Array | None,
        narrow: bool = False,
    ) -> None:
        unknowns = task.unknowns
        self.n, self.n_own = start.P0.shape[1], unknowns.n_own
        self.hidden = np.arange(self.n - unknowns.n_hidden, self.n)
        self.positions = unknowns.positions
        self.lengths, self.space = task.lengths, task.plan.state_space
        self.x0, self.state_cov = start.x0, start.P0
        self.widest_state = np.maximum(task.guess.P0, start.P0).diagonal(axis1=1, axis2=2)
        self.params = np.atleast_2d(start.params)[0, self.positions]
        self.derive_x0 = unknowns.derive_x0
        self.lower, self.upper = (
            end[unknowns.param_order] for end in (unknowns.lower, unknowns.upper)
        )
        self.variances = np.zeros(len(self.params))
        self.share, self.pinned = 1.0, np.zeros(len(self.params), dtype=bool)
        self.narrow(np.inf if narrow else len(self.lengths) ** 2)
        if self.positions:
            worth = _one_rows_worth(problem, self.settings(unknowns.fallback), self.n)
            self.widest = _EXCESS * np.maximum(worth, self.params**2)
            self.variances = worth if first is None else first

    def narrow(self, factor: float) -> None:
        """Down to what all the rows together leave."""
        self.share = max(self.share / factor, 1 / self.lengths.sum())

    def _prior(self) -> Array:
        return self.variances * np.where(self.pinned, _PINNED / self.lengths.sum(), self.share)

    def settings(self, noise: Settings) -> Settings:
        params = noise.params.copy()
        params[..., self.positions] = self.params
        own = self.x0 if self.derive_x0 is None else self.derive_x0(params)
        count = max(len(own), len(self.state_cov))
        x0 = np.hstack(
            [np.broadcast_to(own, (count, own.shape[1])), np.tile(self.params, (count, 1))]
        )
        P0 = np.array([scipy.linalg.block_diag(P, np.diag(self._prior())) for P in self.state_cov])
        if self.derive_x0 is not None:
            carry = np.tile(np.eye(P0.shape[1]), (len(own), 1, 1))
            carry[:, : self.n, self.n :] = self._slopes_of_x0(self.derive_x0, params, own)
            P0 = statistics.sandwich(carry, P0)
        return noise.but(x0=x0, P0=P0, params=params)

    def _slopes_of_x0(self, derive: Callable[[Array], Array], params: Array, x0: Array) -> Array:
        """So that the start shares the doubt of the parameters that it is made from."""
        columns = []
        for position, value in zip(self.positions, self.params, strict=True):
            moved, step = params.copy(), 1e-7 * (abs(value) or 1.0)
            moved[..., position] += step
            columns.append(self.space.minus(derive(moved), x0) / step)
        return np.stack(columns, axis=-1)

    def pool(self, sums: Sums) -> tuple[Array, Array]:
        """The parameters and their covariance, from all the series and the recipe's prior."""
        estimates, covariances = sums["params"], sums["params_cov"]
        if not self.positions:
            return estimates[0], covariances[0]
        precisions = invert(covariances)[0]
        precision = total(precisions - np.diag(1 / self._prior())) + np.diag(1 / self.variances)
        pull = total((precisions @ (estimates - self.params)[..., None])[..., 0])
        if len(estimates) == 1 and self.share == 1 and not self.pinned.any():
            params, covariance = estimates[0], covariances[0]
        else:
            covariance = invert(precision[None])[0][0]
            params = self.params + covariance @ pull
        if (params < self.lower).any() or (params > self.upper).any():
            room = (end - self.params for end in (self.lower, self.upper))
            params = self.params + newton_step(precision, pull, *room)
            for end in (self.lower, self.upper):
                params = np.where(
                    np.abs(params - end) < 1e-9 * np.sqrt(self.variances), end, params
                )
        return params, covariance

    def moves_of_x0(self, sums: Sums) -> Array:
        """How far a pass has moved the series' mean start, in its standard errors."""
        moves = self.space.minus(sums["first_mean"], self.x0).sum(axis=0)
        errors = np.sqrt(total(sums["first_variance"]) + 1e-300)
        return (np.abs(moves) / errors)[: self.n - len(self.hidden)]

    def advance(
        self, sums: Sums, params: Array, covariance: Array, x0_is_known: bool, given: Array
    ) -> None:
        """P0 = N × P, trimmed to its diagonal."""
        if self.positions:
            self.params, self.pinned = params, (params <= self.lower) | (params >= self.upper)
            self.variances = np.clip(
                self.lengths.sum() * covariance.diagonal(), 1e-20 * self.widest, self.widest
            )
        if x0_is_known:
            self.x0, self.state_cov = given, np.zeros((1, self.n, self.n))
        else:
            variances = np.minimum(
                self.lengths[:, None] * sums["first_variance"], self.widest_state
            )
            variances = np.where(variances > 0, variances, self.widest_state)
            self.x0, self.state_cov = (
                sums["first_mean"].copy(),
                variances[:, :, None] * np.eye(self.n),
            )
        # Sensor errors keep their own prior.
        self.x0 = self.x0 * (np.arange(self.x0.shape[1]) < self.n_own)
        self.state_cov[:, self.hidden, self.hidden] = 1.0


def _one_rows_worth(problem: GaussianProblem, settings: Settings, n: int) -> Array:
    """The variance that a typical row leaves in each parameter: a prior with no units in it."""
    result = problem.run(settings, ("F", "H", "measurement_cov", "innovation"))
    S, seen = result["measurement_cov"], result["innovation"] * 0.0
    information, sensitivity = np.zeros(settings.P0.shape[1] - n), result["F"][:, :, n:]
    for _ in range(n):
        effects = result["H"] @ sensitivity
        for j in np.flatnonzero(information == 0):
            whitened, precision = decorrelate(S, effects[:, :, j] + seen)
            information[j] = (whitened**2 * precision).sum(axis=1).mean()
        sensitivity = result["F"] @ sensitivity
    size = settings.x0[0, -len(information) :] ** 2
    worth = 1 / np.where(information > 0, information, 1 / np.where(size > 0, size, 1.0))
    return np.where(size > 0, np.minimum(worth, size), worth)


class NoiseSteps:
    """The recipe's own step in Q and R, or a longer one toward the same fixed point.

    The recipe's step is the likelihood's slope over the information that the states would give if
    they were known. Dividing by the information that the data do give is Louis's acceleration.
    """

    def __init__(self, task: Task, accelerate: bool, matching: bool) -> None:
        self.unknowns = unknowns = task.unknowns.only("Q", "R")
        self.sensitivities = Sensitivities(task, unknowns) if accelerate and unknowns.size else None
        self.matching, self.length = matching, 1.0
        self.floor = _NEGLIGIBLE * unknowns.vector(unknowns.fallback)
        self.lower = np.maximum(
            unknowns.lower,
            np.where(unknowns.is_variance, self.floor * _LEAST / _NEGLIGIBLE, -np.inf),
        )
        self.reach = np.full(unknowns.size, _WIDEST_LEAP)
        self.last_slope = np.zeros(unknowns.size)

    def take(
        self, problem: GaussianProblem, settings: Settings, sums: Sums, leap: bool
    ) -> tuple[Settings, float]:
        """The next noise, and the most that a variance's own size is still worth in likelihood."""
        unknowns, structures = self.unknowns, self.unknowns.structures
        if not unknowns.size:
            return settings, 0.0
        vector = unknowns.vector(settings)
        changes = {
            name: statistics.maximize(name, s, getattr(settings, name), sums)
            for name, s in structures.items()
        }
        # Myers and Tapley's difference can be negative; no variance falls all the way at once.
        plain = unknowns.vector(settings.but(**changes))
        plain = np.where(unknowns.is_variance, np.maximum(plain, vector / 10), plain)
        plain = unknowns.clip(np.maximum(plain, self.lower))
        if self.matching:
            return self._relaxed(settings, vector, plain)
        slope = np.concatenate(
            [
                statistics.gradient(name, s, getattr(settings, name), sums)
                for name, s in structures.items()
            ]
        )
        held = np.where(slope > 0, vector >= unknowns.upper, vector <= self.lower)
        unrest = _unrest(unknowns, vector, slope * ~held)
        if self.sensitivities is None or not leap:
            return unknowns.settings(plain, settings), unrest

        information = self.sensitivities.measure(problem, vector, settings)[2]
        turned = slope * self.last_slope < 0
        self.reach = np.minimum(self.reach * np.where(turned, 0.5, 1.2), _WIDEST_LEAP)
        self.last_slope = slope
        low = np.where(
            unknowns.is_variance, np.minimum(vector * np.exp(-self.reach), plain), -np.inf
        )
        high = np.where(
            unknowns.is_variance, np.maximum(vector * np.exp(self.reach), plain), np.inf
        )
        # A variance that is on its way to zero has arrived once it no longer matters.
        low = np.where(unknowns.is_variance & (np.abs(slope * vector) < 1e-7), vector, low)
        low, high = np.maximum(low, self.lower), np.minimum(high, unknowns.upper)
        cones = unknowns.cones(vector, np.exp(_WIDEST_LEAP))
        step = newton_step(information, slope, low - vector, high - vector, 0.0, cones)
        try:
            reached = np.clip(vector + step, low, high)
            for end in (self.lower, unknowns.upper):
                reached = np.where(np.isclose(reached, end, 1e-12, 0), end, reached)
            return unknowns.settings(reached, settings), unrest
        except ValueError:
            return unknowns.settings(plain, settings), unrest

    def _relaxed(self, settings: Settings, vector: Array, plain: Array) -> tuple[Settings, float]:
        """Covariance matching can overshoot for ever, so the step shortens when it turns back."""
        unknowns = self.unknowns
        step = np.where(unknowns.is_variance, np.maximum(plain, self.floor), plain) - vector
        change = step / (unknowns.nudges(vector + 1e4 * self.floor).diagonal() + 1e-300)
        self.length = self.length / 2 if change @ self.last_slope < 0 else min(1.2 * self.length, 1)
        self.last_slope = change
        return unknowns.settings(vector + self.length * step, settings), float(np.abs(change).max())


def _unrest(unknowns: Unknowns, vector: Array, slope: Array) -> float:
    """The steepest slope of the log-likelihood in the logarithm of a variance, along any axis."""
    worths = np.abs(slope * vector)
    for name, structure in unknowns.structures.items():
        place = unknowns.places[name]
        for labels in structure.blocks:
            G = slope[place][labels] * (1 + np.eye(len(labels))) / 2
            worths[place][labels] = np.abs(np.linalg.eigvals(G @ vector[place][labels])).max()
    return float(worths.max())
