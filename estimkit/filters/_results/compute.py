"""From a problem to its Estimates: what to compute now, and how to compute the rest later."""

from collections.abc import Sequence

from estimkit._data.limits import require_room
from estimkit._data.types import Array
from estimkit._runtime.derived.posterior import Posterior
from estimkit._runtime.gaussian.shared_gain import filter_with_shared_gain
from estimkit._runtime.problem import Pass, Problem
from estimkit.filters._results.estimates import Estimates


def filtered_means(problem: Problem, n_jobs: int | None) -> Array:
    shared = filter_with_shared_gain(problem, n_jobs)
    return problem.run(keep=("mean",), n_jobs=n_jobs)["mean"] if shared is None else shared.mean


def estimate(
    problem: Problem, eager: Sequence[str], smoothed: bool, lag: int | None, n_jobs: int | None
) -> Estimates:
    """The outputs `eager` are computed now, and each of the others by a new pass if it is read."""
    settings, plan = problem.settings, problem.plan
    with plan.borrow() as engine:
        backward = engine.backward().outputs.keys() if smoothed else set()
        available = backward | engine.outputs.keys() if smoothed else engine.outputs.keys()

        sizes = {name: engine.outputs[name].size for name in eager if name in engine.outputs}

    def run(outputs: list[str]) -> Pass:
        if smoothed and any(name in backward for name in outputs):
            return problem.smooth(settings, outputs, lag, n_jobs)
        return problem.run(settings, outputs, n_jobs)

    def compute(outputs: list[str]) -> dict[str, Array]:
        arrays = {}
        for is_smoothed in (False, True):
            if group := [name for name in outputs if (name in backward) == is_smoothed]:
                result = run(group)
                arrays.update({name: plan.shown(name, result[name]) for name in group})
        return arrays

    shared = None if smoothed else filter_with_shared_gain(problem, n_jobs)
    if shared is None:
        names = [f"smoothed_{name}" if smoothed else name for name in eager]
        require_room(
            problem.rows.n_rows * sum(sizes.values()),
            f"The results for {problem.rows.n_rows:,} rows of {len(plan.state_names):,} states",
            "Use predict, which keeps only the means, or pass fewer rows at a time",
        )
        result = run(names)
        log_likelihood = result.log_likelihood
        arrays = {name: plan.shown(name, result[name]) for name in names}
    else:
        log_likelihood, arrays = shared.log_likelihood, {"mean": shared.mean}
    estimates = Estimates(
        problem.rows,
        plan.state_names,
        float(log_likelihood.sum()),
        smoothed,
        available,
        arrays,
        compute,
        plan.bulky_outputs,
    )

    def with_hidden(name: str) -> Array:
        return arrays[name] if name in arrays and not plan.hidden_names else run([name])[name]

    estimates._turns = plan.state_space.turns
    estimates._measured_turns = plan.measurement_space.turns
    estimates._posterior = Posterior(problem, smoothed, lag, with_hidden)
    if shared is not None:
        vars(estimates)["cov"] = shared.cov
    # A Python function may give other values later, so nothing waits on one.
    return estimates if plan.backend == "compiled" else estimates._complete()
