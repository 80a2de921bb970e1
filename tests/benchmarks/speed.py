"""estimkit beside its peers: python tests/benchmarks/speed.py [race ...] [--all-times] [--write]

It needs the `bench` extra, and a C compiler. Each figure is the best of several turns at the public
call. With two threads, it is the median of pairs of turns.
"""

import argparse
import platform
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from operator import attrgetter

import numpy as np
import peers
import scenarios
import statsmodels.api as sm
import timing
from manual import write_table
from sklearn.exceptions import ConvergenceWarning
from timing import FASTEST, HEADER, OURS, Race, assert_agree, show
from yardstick import dedicated_c

import estimkit as ek

STEPS = 10_000
PACKAGES = "numpy scipy numba filterpy pykalman statsmodels simdkalman dynamax kalman-py jax"
PACKAGES += " fast-kalman rts-smoother"


def ours(s, kind=None, smooth=False, **arguments):
    estimator = s.estimator(kind, **arguments)

    def run():
        result = estimator.smooth(s.Z) if smooth else estimator.filter(s.Z)
        return result.mean, result.cov

    return run


def runs(s, family, names, kind=None, **smooth):
    found = {name: getattr(peers, f"{name.replace('-', '_')}_{family}") for name in names.split()}
    return {OURS: ours(s, kind, **smooth)} | {name: f(s, **smooth) for name, f in found.items()}


EVERY = "filterpy pykalman statsmodels simdkalman dynamax kalman-py"
NONLINEAR = "filterpy dynamax kalman-py"


def linear():
    s = scenarios.tracking().simulated(STEPS)
    yield Race("linear filter", runs(s, "linear", EVERY), {FASTEST: 4})
    yield Race("linear filter and smoother", runs(s, "linear", EVERY, smooth=True), {FASTEST: 4})


def extended():
    s = scenarios.radar().simulated(STEPS)
    yield Race("EKF", runs(s, "extended", NONLINEAR), {FASTEST: 5, "filterpy": 100})
    both = runs(s, "extended", "dynamax kalman-py", smooth=True)
    yield Race("EKF and smoother", both, {FASTEST: 5})


def unscented():
    both = runs(
        scenarios.radar().simulated(STEPS), "unscented", NONLINEAR, ek.UnscentedKalmanFilter
    )
    yield Race("UKF", both, {FASTEST: 4, "filterpy": 200})


def likelihood():
    s = scenarios.tracking().simulated(STEPS)
    kf, peer = s.estimator(), peers.statsmodels_filter(s)
    both = {OURS: lambda: [kf.score(s.Z) * STEPS], "statsmodels": lambda: [peer.loglike()]}
    yield Race("log-likelihood, linear", both, {"statsmodels": 4})


def tuning():
    trend = ek.LinearModel([[1, 1], [0, 1]], [[1, 0]])
    z = ek.KalmanFilter(trend, Q=[0.5, 0.01], R=2.0, x0=[0, 0]).sample(1000, random_state=0)[1]

    def tune():
        tuned = ek.MaximumLikelihood(ek.KalmanFilter(trend)).fit(z)
        return tuned.R_.item(), *tuned.Q_.diagonal()

    def fit():
        return sm.tsa.UnobservedComponents(z, "local linear trend").fit(disp=False).params

    yield Race(
        "`MaximumLikelihood`, local linear trend, 1,000 steps",
        {OURS: tune, "statsmodels": fit},
        {"statsmodels": 5},
        check=lambda a, b, _: assert_agree(a, b, 2e-3),
    )


def em():
    s = scenarios.tracking().simulated(1000)
    start = {"transition_covariance": np.eye(4), "observation_covariance": np.eye(2)}
    kf = s.estimator().set_params(Q=1.0, R=1.0)

    def theirs():
        peer = peers.pykalman_filter(s, **start).em(s.Z, n_iter=50, em_vars=list(start))
        return peer.transition_covariance, peer.observation_covariance

    def likelihood_of(noise):
        Q, R = ((M + M.T) / 2 for M in noise)  # pykalman's drift away from symmetric
        return s.estimator().set_params(Q=Q, R=R).score(s.Z) * len(s.Z)

    def at_least_as_likely(a, b, _):
        assert likelihood_of(a) >= likelihood_of(b)

    tuner = ek.EM(kf, Q_structure="full", R_structure="full")
    reached = tuner.fit(s.Z).history_["log_likelihood"] >= likelihood_of(theirs())
    tuner.set_params(max_iter=max(int(np.flatnonzero(reached)[0]), 1))
    yield Race(
        "`EM`, to the likelihood of pykalman's 50 iterations, 1,000 steps",
        {OURS: lambda: (tuner.fit(s.Z).Q_, tuner.R_), "pykalman": theirs},
        {"pykalman": 300},
        check=at_least_as_likely,
    )


def two_threads(title, s):
    both = {OURS: ours(s, n_jobs=2), "one thread": ours(s)}
    return Race(f"{title}, two threads", both, {"one thread": 1.7}, rounds=41, paired=True)


def batches():
    for family, s, names in (
        ("linear", scenarios.tracking(), "simdkalman dynamax kalman-py"),
        ("extended", scenarios.radar(), "dynamax kalman-py"),
    ):
        title = f"1,000 series of 200 steps, {family}"
        yield Race(title, runs(s.simulated(200, 1000), family, names), {FASTEST: 2})
        yield two_threads(title, s)
    s = scenarios.tracking().simulated(200, 1000)
    s.Z[np.random.default_rng(0).random(s.Z.shape) < 0.05] = np.nan
    yield two_threads("the linear ones with gaps", s)


def threads():
    s = scenarios.radar().simulated(2000, 1000)
    yield two_threads("1,000 series of 2,000 steps, extended", s)
    halves = [scenarios.oscillators() for _ in range(2)]
    for s in halves:
        s.Z = 0.3 * np.random.default_rng(0).normal(size=(500, 200, 2))
    first, second = (dedicated_c(s, 4) for s in halves)
    with ThreadPoolExecutor(1) as helper:

        def together():
            other = helper.submit(second)
            return *first(), *other.result()

        both = {OURS: together, "one thread": lambda: (*first(), *second())}
        title = "for scale, the C in estimkit's place: 1,000 series of 200 steps, two threads"
        yield Race(title, both, {"one thread": None}, rounds=41, paired=True)


def sizes():
    # At 100 states, 10,000 covariances are 800 MB, and some peers keep ten such arrays.
    for n, m, steps, target in ((15, 6, STEPS, 5), (100, 20, 2000, 1)):
        title = f"{n} states, {m} measurements" + f", {steps:,} steps" * (steps != STEPS)
        s = scenarios.dense(n, m).simulated(steps)
        yield Race(f"{title}, linear", runs(s, "linear", EVERY), {FASTEST: min(target, 2)})
        s = scenarios.dense_nonlinear(n, m).simulated(steps)
        yield Race(f"{title}, EKF", runs(s, "extended", NONLINEAR), {FASTEST: target})


def sparse():
    s = scenarios.ring(100, 20).simulated(2000)
    title = "100 states, 20 measurements, 2,000 steps, EKF with sparse Jacobians"
    yield Race(title, runs(s, "extended", "dynamax kalman-py"), {FASTEST: 3})
    s = scenarios.landmarks(STEPS)
    title = "3 states, 34 measurements, 71% missing, EKF"
    yield Race(title, runs(s, "extended", "filterpy"), {"filterpy": None})


def yardstick():
    s, rng = scenarios.oscillators(), np.random.default_rng(0)
    for title, rows, width in (("", (STEPS,), 1), (", 1,000 series of 200 steps", (1000, 200), 4)):
        s.Z = 0.3 * rng.normal(size=(*rows, 2))
        name = "C for this one model" + f", {width} lanes" * (width > 1)
        both = {OURS: ours(s), name: dedicated_c(s, width)}
        yield Race(f"EKF of two springs{title}", both, {name: 1 / 2.5})


def walks():
    s = scenarios.random_walk().simulated(2000, 200)
    s.Z[np.random.default_rng(0).random(s.Z.shape) < 0.1] = np.nan
    kf = s.estimator()
    yield Race(
        "smoothing 200 random walks of 2,000 steps, a tenth missing",
        {OURS: lambda: kf.smooth(s.Z).mean, "rts-smoother": peers.rts_smoother_means(s)},
        {"rts-smoother": 1},
        check=lambda a, b, _: assert_agree([a[:, 50:]], [b[:, 50:]], 1e-7),  # the starts differ
    )


def short():
    both = runs(scenarios.tracking().simulated(100), "linear", "filterpy kalman-py")
    yield Race("a series of 100 steps", both, {"filterpy": 20, "kalman-py": None})


def stream():
    s = scenarios.tracking().simulated(STEPS)
    kf = s.estimator()

    rows = list(s.Z)

    def by_calls(live, read):
        for z in rows:
            live.predict()
            live.update(z)
            mean = read(live)
        return [mean]

    def by_steps():
        live = kf.stream()
        for z in rows:
            mean = live.step(z)
        return [mean]

    def by_fast_kalman():
        live = peers.fast_kalman_filter(s)
        for z in rows:
            live.update(z)
            mean = live.x
        return [mean]

    every = {
        OURS: lambda: by_calls(kf.stream(), attrgetter("mean")),
        "filterpy": lambda: by_calls(peers.filterpy_kalman(s), attrgetter("x")),
        "fast-kalman": by_fast_kalman,
    }
    yield Race("a stream: `predict`, `update` and `mean`", every, {"filterpy": 5, "fast-kalman": 1})
    yield Race(
        "a stream: `step`", {OURS: by_steps, "fast-kalman": by_fast_kalman}, {"fast-kalman": 1}
    )


def callback():
    both = runs(
        scenarios.tabulated().simulated(STEPS), "unscented", "filterpy", ek.UnscentedKalmanFilter
    )
    yield Race("UKF on the Python callback", both, {"filterpy": 1})


RACES = (
    linear,
    extended,
    unscented,
    likelihood,
    tuning,
    em,
    batches,
    threads,
    sizes,
    sparse,
    yardstick,
    walks,
    short,
    stream,
    callback,
)


def main():
    races = {race.__name__: race for race in RACES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", metavar="race", help=", ".join(races))
    parser.add_argument("--all-times", action="store_true", help="list every peer's time too")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; no threads")
    parser.add_argument("--write", action="store_true", help="put the rows in docs/performance.md")
    arguments = parser.parse_args()
    timing.Clock.read = time.process_time if arguments.cpu_time else time.perf_counter
    warnings.simplefilter("ignore", ek.FallbackWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)
    versions = (f"{name} {metadata.version(name)}" for name in PACKAGES.split())
    print(f"Python {platform.python_version()}, {', '.join(versions)}\n\n{HEADER}")
    for name in arguments.races or races:
        for race in races[name]():
            if race.paired and arguments.cpu_time:
                continue
            lines = list(race.run().lines())
            print(*lines, sep="\n", flush=True)
            if arguments.write:
                write_table("| work | estimkit |", lines)
            if arguments.all_times:
                print("   ", ", ".join(f"{name} {show(t)}" for name, t in race.seconds.items()))


if __name__ == "__main__":
    main()
