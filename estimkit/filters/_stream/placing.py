"""Writing a state of the user's choice into a live engine."""

from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._runtime.banks import BankEngine
from estimkit._runtime.engine import Plan
from estimkit._runtime.precision import lower_factors
from estimkit._runtime.sampling import SamplingEngine


def place(plan: Plan, engine: Any, prefix: str, mean: Array, cov: Array | None) -> None:
    """With no `cov`, the spread stays. Hidden states keep their estimates.

    `prefix` is "predicted_" between a prediction and its update.
    """
    if isinstance(engine, SamplingEngine):
        _place_points(plan, engine, mean, cov)
        return
    buffers = {**engine.state, **engine.pending}
    if isinstance(engine, BankEngine):
        cov = plan.shown("cov", buffers[prefix + "cov"]).copy() if cov is None else cov
        for member, own in zip(engine.plan.members, engine.engines, strict=True):
            entries = [plan.state_names.index(name) for name in member.state_names]
            dims = plan.state_space.dims_of(entries)
            place(member, own, prefix, mean[entries], cov[np.ix_(dims, dims)])
    elif not hasattr(getattr(engine, "engine", engine), "gaussian"):
        raise ValueError("This filter runs its recent rows again, so its state cannot be set.")
    buffers[prefix + "mean"][: len(mean)] = mean
    if cov is not None:
        whole = _with_own(buffers[prefix + "cov"], cov)
        for name, buffer in buffers.items():
            if name == prefix + "chol_cov":
                buffer[...] = lower_factors(whole[None])[0]
            elif name.startswith(prefix + "diffuse_"):
                buffer[...] = 0.0


def _with_own(whole: Array, cov: Array) -> Array:
    """In place. The user's states are no longer tied to the hidden ones."""
    n = len(cov)
    whole[:n], whole[:, :n] = 0.0, 0.0
    whole[:n, :n] = cov
    return whole


def _place_points(plan: Plan, engine: SamplingEngine, mean: Array, cov: Array | None) -> None:
    s, space, old = engine.sampler, plan.state_space, engine.current("mean")
    new = np.append(mean, old[len(mean) :])
    if cov is None:
        s.points[...] = space.plus(new, space.minus(s.points, old))
        return
    whole = _with_own(engine.current("cov"), cov)
    if len(s.P0) < len(whole):
        if np.triu(whole, 1)[: len(cov)].any():
            raise ValueError(
                "This filter holds only the diagonal of its start, so cov must be one."
            )
        whole = whole.diagonal()
    s.x0[...], s.P0[...], s.weights[...], s.fresh = new, whole, engine.even, 1
    if "log_weights" in engine.state:
        engine.state["log_weights"][...] = np.log(engine.even)
    s.populate()
