"""What the particle and ensemble filters share: seeds, buffers, and outputs made on demand."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.covariance import as_covariance_array
from estimkit._data.limits import memory
from estimkit._data.seeds import as_generator
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._kernels.noise import row_noise
from estimkit._kernels.sampling import cloud as clouds
from estimkit._kernels.sampling import sampler
from estimkit._kernels.sampling.cloud import COV, MEAN, NOTHING, VARIANCE, Cloud
from estimkit._kernels.sampling.draws import RandomSource
from estimkit._kernels.sampling.normal import Normal
from estimkit._kernels.tape import tape
from estimkit._kernels.time.crossing import walk
from estimkit._runtime.engine import Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.model import gaps
from estimkit._runtime.model_plan import ModelPlan
from estimkit._runtime.problem import Pass, Problem
from estimkit._runtime.wiring import RowValues, Settings, Steps, Wiring

_LEVELS = {"mean": MEAN, "innovation": MEAN, "variance": VARIANCE, "cov": COV}
_WORKING_COPIES = 8  # of the points, and of their measurements, that an engine holds


@dataclass(frozen=True)
class SeededSettings(Settings):
    """With the seed fixed here, every pass over the same data draws the same numbers."""

    seed: int = 0
    n_series: int = 1


class OnDemand(Mapping[str, Array]):
    """Outputs, some of which exist, and are kept up to date, only once they have been looked up."""

    def __init__(self, **entries: Array | Callable[[], Array]) -> None:
        self.entries = entries

    def __getitem__(self, name: str) -> Array:
        entry = self.entries[name]
        return entry() if callable(entry) else entry

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


def new_cloud(points: Array, weights: Array, space: Space, unbiased: bool, **fields: Any) -> Cloud:
    count, size = len(points), space.n_dims
    cloud = Cloud(
        points=points,
        weights=weights,
        space=space.code,
        correction=count / (count - 1) if unbiased else 1.0,
        mean=np.zeros(space.size),
        **{name: np.zeros(size) for name in ("innovation", "variance", "offset")},
        **{name: np.zeros((count, size)) for name in ("deviations", "weighted")},
        **fields,
    )
    cloud.centre, cloud.spread = clouds.centre.bind(cloud), clouds.spread_of.bind(cloud)
    return cloud


def demand(cloud: Cloud, part: str) -> Array:
    """The buffer of one of a cloud's summaries, which from now on is computed at each row."""
    if part == "cov" and "cov" not in cloud.__dict__:
        cloud.cov = np.zeros((len(cloud.variance),) * 2)
    cloud.level = max(cloud.level, _LEVELS[part])
    return getattr(cloud, part)


def _new_normal(cov: Array) -> Normal:
    size = cov.shape[1]
    return Normal(
        cov=np.zeros_like(cov),
        L=np.zeros_like(cov),
        observed=np.ones(size),
        stale=1,
        **{name: np.zeros(size) for name in ("floor", "inverse_pivots", "std", "slack")},
    )


def _reads_state(*sources: Any) -> bool:
    reads = [source.function(False).reads() for source in sources if source is not None]
    return any(each is None or any(kind == "x" for kind, _ in each) for each in reads)


class SamplingEngine(Engine):
    """Points that move through the model. A subclass says how a measurement changes them."""

    rows_per_call = 1
    outputs: Any

    def __init__(self, plan: "SamplingPlan", clock: Clock, centred: bool) -> None:
        super().__init__(clock)
        self.lowered = lowered = plan.lowered
        self.compact, self.centred = plan.diagonal_noises(), centred
        self.wiring = wiring = Wiring(lowered, clock.now, self.compact, clock.coarse)
        count, n, m = plan.count, lowered.n_states, lowered.n_channels
        size = lowered.state_space.size
        points, origins = np.tile(lowered.state_space.origin, (2, count, 1))
        images = np.tile(lowered.measurement_space.origin, (count, 1))
        x, P0 = np.zeros(size), np.zeros((1 if "P0" in self.compact else n, n))
        self.even = np.full(count, 1 / count)
        weights, noise = self.even.copy(), wiring.connect_noise(x, x)
        expected = new_cloud(
            images, self.even.copy(), lowered.measurement_space, centred,
            noise=np.zeros_like(noise.R), target=np.zeros(m),
        )  # fmt: skip
        varies = lowered.integrates_noise and lowered.noise_varies and "Q" not in self.compact
        self.sampler = s = sampler.Sampler(
            z=clock.z,
            noise=noise,
            stands_still=lowered.stands_still,
            random=RandomSource(),
            centred=centred,
            x0=np.zeros(size),
            P0=P0,
            f=wiring.f.bind(origins, points),
            h=wiring.h.bind(points, images),
            x=x,
            Q_of_state=_reads_state(lowered.noise, lowered.Q_function)
            or (varies and lowered.n_w > 0),
            R_of_state=_reads_state(lowered.R_function),
            Q_at_mean=varies and not lowered.n_w,
            start=_new_normal(P0),
            process=_new_normal(noise.step_Q),
            sensor=_new_normal(noise.R),
            origins=origins,
            points=points,
            weights=weights,
            draws=np.zeros((count, n)),
            prior=self.cloud_of(points, weights),
            posterior=self.cloud_of(points, weights),
            expected=expected,
        )
        s.move, s.observe = sampler.move.bind(s), sampler.observe.bind(s)
        s.Q_at, s.R_at = sampler.factor_Q.bind(s), row_noise.bind(noise)
        if lowered.gaps_matter:
            self._wire_gaps()
        self.begin = s.populate = sampler.populate.bind(s)
        self.state = {
            "random": s.random.view("position"),
            "fresh": s.view("fresh"),
            "x0": s.x0,
            "P0": P0,
        }
        # A stream works out its last innovation from these, when it is asked.
        self.pending = {
            f"measured_{name}": getattr(expected, name)
            for name in ("points", "weights", "noise", "target")
        }
        self._summaries = {"innovation": (expected, "innovation")}
        self.outputs = OnDemand(
            **self.summaries("", s.posterior),
            **self.summaries("predicted_", s.prior),
            **self.summaries("measurement_", expected),
            innovation=functools.partial(demand, expected, "innovation"),
            row_log_likelihood=s.view("log_likelihood"),
            random=self.state["random"],
        )

    def _wire_gaps(self) -> None:
        s = self.sampler
        s.model_dt, limit = self.lowered.step, gaps.step_limit(self.lowered, len(s.points))
        route = gaps.new_walk(self.wiring, -1, step=s.move, carry=tape([(s.points, s.origins)]))
        if "Q" not in self.compact:
            s.crossed = np.zeros_like(s.x)
            s.cross, s.J = gaps.whole_step(self.wiring, s.x, s.crossed)
            route.limit, route.leap = limit, sampler.leap.bind(s)
        s.move = walk.bind(route)

    def cloud_of(self, points: Array, weights: Array) -> Cloud:
        return new_cloud(points, weights, self.lowered.state_space, self.centred)

    def summaries(self, prefix: str, cloud: Cloud) -> dict[str, Callable[[], Array]]:
        parts = {prefix + part: part for part in ("mean", "variance", "cov")}
        self._summaries.update({name: (cloud, part) for name, part in parts.items()})
        return {name: functools.partial(demand, cloud, part) for name, part in parts.items()}

    def current(self, name: str) -> Array:
        """A copy of an output, for the points as they are now."""
        if name not in self._summaries:
            return self.outputs[name].copy()
        cloud, part = self._summaries[name]
        level, buffer = cloud.level, demand(cloud, part)
        cloud.centre()
        cloud.spread()
        cloud.level = level
        return buffer.copy()

    def forget_demands(self) -> None:
        for cloud, _ in self._summaries.values():
            cloud.level = NOTHING

    def load(self, settings: Settings, steps: Steps) -> list[RowValues]:
        diagonals = {
            name: _diagonal(name, value)
            for name in "QR"
            if name in self.compact and (value := getattr(settings, name)).ndim > 1
        }
        return self.wiring.load(settings.but(**diagonals), steps)

    def initial(self, settings: SeededSettings) -> dict[str, Array]:
        """Each series has numbers of its own, which depend only on the seed and its position."""
        first = settings.first_series
        seeds = np.random.SeedSequence(settings.seed).generate_state(
            first + settings.n_series, np.uint64
        )
        P0 = self.lowered.start_cov(settings.P0, settings.Q, settings.R)
        return {
            "random": seeds[first:].view(np.int64),
            "fresh": np.ones(1, dtype=np.int64),
            "x0": settings.x0,
            "P0": _diagonal("P0", P0) if "P0" in self.compact and P0.ndim == 3 else P0,
        }

    def failure(self, status: int, where: str) -> BaseException:
        return explain(status, where, self.wiring)

    def override_R(self, R: Any) -> Callable[[], None]:
        noise: Any = self.wiring.noise
        self.wiring.require_additive_R()
        compact = "R" in self.compact
        because = self.lowered.shape.describe_channels()
        given = as_covariance_array("R", R, self.lowered.n_channels, because, compact)
        saved = noise.R.copy(), noise.R_function, noise.check_R
        noise.R[...] = _diagonal("R", given) if compact and given.ndim > 1 else given
        noise.R_function = noise.check_R = None

        def restore() -> None:
            noise.R[...], noise.R_function, noise.check_R = saved

        return restore


def _diagonal(name: str, matrix: Array) -> Array:
    diagonal = matrix.diagonal(axis1=-2, axis2=-1)
    if np.count_nonzero(diagonal) < np.count_nonzero(matrix):
        raise ValueError(
            f"This filter holds only the diagonal of {name}, so it cannot take a correlated one. "
            f"Give the filter its own {name} as a full matrix."
        )
    return diagonal.copy()


class SamplingPlan(ModelPlan):
    """`count` is the number of points, and `count_name` the argument that gave it."""

    count: int
    count_name: str
    stored_copies: int  # of the points, that smoothing keeps for each row
    live_outputs = ()

    def diagonal_noises(self) -> tuple[str, ...]:
        """Which of Q, R and P0 are held as vectors."""
        return ()

    def check_size(self) -> None:
        lowered = self.lowered
        self._require_memory(_WORKING_COPIES * (lowered.n_states + lowered.n_channels), "", "")

    def _require_memory(self, numbers_per_point: int, doing: str, advice: str) -> None:
        needed, there = 8 * self.count * numbers_per_point, memory()
        if needed > there:
            raise ValueError(
                f"{self.count_name}={self.count} needs {needed / 2**30:,.0f} GiB{doing}, but this "
                f"machine has {there / 2**30:,.0f} GiB. Lower it{advice}."
            )

    def settings(self, problem: Problem) -> SeededSettings:
        seed = int(as_generator(self.estimator.random_state).integers(2**63))
        plain = super().settings(problem)
        return SeededSettings(**vars(plain), seed=seed, n_series=problem.rows.n_series)

    def smooth(
        self, problem: Problem, settings: Any, keep: Collection[str], lag: int | None, n_jobs: Any
    ) -> Pass:
        n_rows = problem.rows.n_rows
        self._require_memory(
            n_rows * (self.stored_copies * self.lowered.n_states + 2),
            f" to smooth {n_rows:,} rows",
            ", or use stream(lag=...), which keeps only the last rows",
        )
        return super().smooth(problem, settings, keep, lag, n_jobs)

    def check_live_smoothing(self) -> None:
        pass

    def live_output(self, engine: Any, name: str) -> Array:
        return engine.current(name)
