"""The bootstrap particle filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._compiler.call import Call
from estimkit._compiler.callback import Callback
from estimkit._data.checks import check_choice, check_count, check_number
from estimkit._data.errors import FilterError
from estimkit._data.types import Array
from estimkit._kernels.sampling import particle
from estimkit._kernels.sampling.draws import RandomSource
from estimkit._kernels.sampling.resample import SCHEMES, SYSTEMATIC, Resampler, resample
from estimkit._kernels.status import BAD_LIKELIHOOD
from estimkit._runtime.engine import Backward, Clock
from estimkit._runtime.likelihood import arguments_of, likelihood_map
from estimkit._runtime.sampling import (
    OnDemand,
    SamplingEngine,
    SamplingPlan,
    SeededSettings,
    demand,
)
from estimkit.filters._base.single import BaseFilter
from estimkit.models._base import Shape


@dataclass(eq=False, repr=False, kw_only=True)
class ParticleFilter(BaseFilter):
    """The bootstrap particle filter, for a state whose distribution may have any shape.

    At each row every particle moves through the model with noise of its own, and its log weight
    gains the log-likelihood of the measurement. `smooth` samples whole tracks backwards, at a
    cost in proportion to the number of particles.

    It takes the arguments of `KalmanFilter` from `model` to `n_jobs`, and has its attributes.
    The default `P0` is three noise deviations wide, so that the particles can cover it. Its
    `Estimates` also have `effective_sample_size`, `particles` and `weights`, and no `gain`.

    Parameters
    ----------
    n_particles : int, default=1000
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default="systematic"
    resample_threshold : float in [0, 1], default=0.5
        Resample when the effective sample size, ``1 / sum(weights**2)``, is below this fraction
        of `n_particles`. 0 is never, and 1 is after every measurement.
    log_likelihood : callable, optional
        The log density of a row, in place of the normal one with covariance `R`. It may name
        the state `x`, the row `z`, the `residual` ``z - h(x)`` with angles wrapped, `u`, `t`,
        `dt` and the model's parameters. It returns one number, or one for each channel: those
        of missing channels are then left out. `R` may be omitted. It only adds to
        `innovation_cov` and `forecast`, sizes the default `P0`, and drives `sample`.
    smoother_moves : int, default=10
        How many other ancestors each smoothed track is offered at each row. With 0 the tracks
        are the particles' own ancestries.
    random_state : int or numpy generator, optional
        An integer gives the same results on every call, whatever `n_jobs` is.

    See Also
    --------
    EnsembleKalmanFilter : For many states.

    References
    ----------
    Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state estimation",
    1993.

    Examples
    --------
    One wild measurement barely moves a filter that expects heavy tails:

    >>> import numpy as np, estimkit as ek
    >>> def cauchy(residual):
    ...     return -np.log(np.pi * (1 + residual**2))
    >>> pf = ek.ParticleFilter(Q=0.01, x0=[5.0], P0=0.1, log_likelihood=cauchy, random_state=0)
    >>> pf.predict([5.0, 500.0, 5.0]).round().ravel()
    array([5., 5., 5.])
    """

    n_particles: int = 1000
    resampling: str = "systematic"
    resample_threshold: float = 0.5
    log_likelihood: Callable[..., Any] | None = None
    smoother_moves: int = 10
    random_state: Any = None

    _eager_outputs = ("mean", "variance", "cov")

    def _noise(self) -> tuple[Any, Any]:
        Q, R = super()._noise()
        return Q, 0.0 if self.R is None and self.log_likelihood is not None else R

    def _lacks(self) -> str | None:
        if self.log_likelihood is None:
            return super()._lacks()
        return "Q" if self.Q is None else None

    def _make_plan(self, shape: Shape, free: Sequence[int]) -> "_ParticlePlan":
        return _ParticlePlan(self, shape, free)


class _ParticlePlan(SamplingPlan):
    count_name = "n_particles"
    stored_copies = 1
    widest_prior = 3.0
    bulky_outputs = ("particles", "weights", "smoothed_particles", "smoothed_weights")

    def __init__(self, estimator: ParticleFilter, shape: Shape, free: Sequence[int]) -> None:
        e = estimator
        self.named_elsewhere = arguments_of(e.log_likelihood)
        super().__init__(estimator, shape, free)
        self.count = check_count("n_particles", e.n_particles)
        check_choice("resampling", e.resampling, SCHEMES)
        self.scheme = SCHEMES.index(e.resampling)
        self.threshold = check_number("resample_threshold", e.resample_threshold, 0, 1)
        self.n_moves = check_count("smoother_moves", e.smoother_moves, 0)
        self.check_size()
        self.likelihood = None
        if self.lowered.n_v and e.log_likelihood is None:
            raise ValueError(
                "h takes its noise as v, which gives ParticleFilter no density to weigh by. Give "
                "it log_likelihood, or use EnsembleKalmanFilter."
            )
        if e.log_likelihood is not None:
            self.likelihood = likelihood_map(e.log_likelihood, self.lowered)

    def build(self, clock: Clock) -> "_ParticleEngine":
        return _ParticleEngine(self, clock)

    @property
    def backend(self) -> str:
        return "python" if self.likelihood and self.likelihood.fallback else super().backend

    def warn_of_fallback(self) -> None:
        super().warn_of_fallback()
        if self.likelihood is not None:
            self.likelihood.warn_of_fallback()


class _ParticleEngine(SamplingEngine):
    def __init__(self, plan: _ParticlePlan, clock: Clock) -> None:
        super().__init__(plan, clock, centred=False)
        sampler, count = self.sampler, plan.count
        self.n_moves, self.likelihood = plan.n_moves, plan.likelihood
        self.particles = s = particle.Particles(
            sampler=sampler,
            log_weights=np.zeros(count),
            threshold=plan.threshold * count,
            ancestors=self._indices(),
            log_likelihoods=np.zeros(count),
            residual=np.zeros(len(clock.z)),
        )
        s.resample = self._resampler(plan.scheme, sampler.random, sampler.weights, s.ancestors)
        if self.likelihood is None:
            s.weigh = particle.weigh_normally.bind(s)
        else:
            s.arguments = np.zeros((count, self.likelihood.definition.n_in))
            s.terms = np.zeros((count, self.likelihood.n_out))
            call = Call(x=s.arguments, now=clock.now, params=self.wiring.params, out=s.terms)
            s.likelihood = self.likelihood.function(False).bind(call)
            if isinstance(s.likelihood.code, Callback):
                self.wiring.callbacks.append(s.likelihood.code)
            s.weigh = particle.weigh_by_function.bind(s)
        self.predict, self.update = particle.predict.bind(s), particle.update.bind(s)
        shown = {
            "particles": sampler.points,
            "weights": sampler.weights,
            "effective_sample_size": s.view("effective_size"),
        }
        self.state.update(shown, log_weights=s.log_weights)
        self.pending["ancestors"] = s.ancestors
        self.outputs.entries.update(shown, ancestors=s.ancestors)
        self._backward: Backward | None = None

    def _indices(self) -> Array:
        return np.zeros(len(self.even), dtype=np.int64)

    def _resampler(self, scheme: int, random: RandomSource, weights: Array, chosen: Array) -> Any:
        scratch = {name: np.zeros(len(chosen)) for name in ("positions", "remainders")}
        return resample.bind(
            Resampler(scheme=scheme, random=random, weights=weights, chosen=chosen, **scratch)
        )

    def initial(self, settings: SeededSettings) -> dict[str, Array]:
        return {
            **super().initial(settings),
            "particles": np.zeros((1, *self.sampler.points.shape)),
            "weights": self.even[None],
            "log_weights": np.log(self.even)[None],
            "effective_sample_size": np.array([float(len(self.even))]),
        }

    def backward(self) -> Backward:
        if self._backward is None:
            sampler = self.sampler
            smoothed, earlier = (
                self.cloud_of(np.zeros_like(sampler.points), self.even.copy()) for _ in range(2)
            )
            s = particle.Tracks(
                particles=self.particles,
                n_moves=self.n_moves,
                random=RandomSource(),
                smoothed=smoothed,
                earlier=earlier,
                moved=np.zeros_like(sampler.points),
                gap=np.zeros(self.lowered.n_states),
                **{name: self._indices() for name in ("index", "selected", "pool", "parents")},
            )
            s.select = self._resampler(SYSTEMATIC, s.random, smoothed.weights, s.selected)
            s.propose = self._resampler(SYSTEMATIC, s.random, sampler.weights, s.pool)
            s.f = self.wiring.f.bind(sampler.points, s.moved)
            outputs: Any = OnDemand(
                **self.summaries("smoothed_", smoothed),
                smoothed_particles=smoothed.points,
                smoothed_weights=smoothed.weights,
            )
            self._backward = Backward(
                particle.start_tracks.bind(s),
                particle.extend_tracks.bind(s),
                filtered=("particles", "weights", "random"),
                replayed=("ancestors",),
                outputs=outputs,
                first={part: demand(earlier, part) for part in ("mean", "cov")},
            )
        return self._backward

    def failure(self, status: int, where: str) -> BaseException:
        if status == BAD_LIKELIHOOD and self.particles.terms.shape[1] == 1:
            if np.isnan(self.clock.z).any():
                return FilterError(
                    f"log_likelihood returned NaN or +infinity at {where}, where a channel is "
                    "missing. Return one term for each channel, and those that are missing are "
                    "left out."
                )
        return super().failure(status, where)

    def override_R(self, R: Any) -> Callable[[], None]:
        if self.likelihood is not None:
            raise ValueError("This filter weighs by its log_likelihood, so update takes no R.")
        return super().override_R(R)
