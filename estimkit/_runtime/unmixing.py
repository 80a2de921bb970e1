"""The IMM's smoother, wired to its bank."""

from typing import TYPE_CHECKING

import numpy as np

from estimkit._kernels.banks import unmixing
from estimkit._kernels.banks.bank import BankSmoother
from estimkit._kernels.banks.mixture import MixturePart
from estimkit._kernels.tape import tape
from estimkit._runtime.engine import Backward
from estimkit._runtime.members import addresses

if TYPE_CHECKING:
    from estimkit._runtime.banks import BankEngine

_ROOM = 256  # steps of a gap


def with_unmixing(
    engine: "BankEngine", plain: Backward, smoother: BankSmoother, inner: list[Backward]
) -> Backward:
    """`plain` steps each member back on its own."""
    count, n = len(inner), len(smoother.at.P)
    modes = []
    for member, dims, each in zip(engine.members, smoother.at.dims, inner, strict=True):
        x, P = each.first["mean"], each.first["cov"]
        modes.append(
            unmixing.Mode(
                member=member,
                dims=dims,
                filtered=MixturePart(x=np.zeros_like(x), P=np.zeros_like(P)),
                smoothed=MixturePart(x=x, P=P),
                **{name: np.zeros_like(P) for name in ("axes", "left", "work")},
                **{name: np.zeros(len(P)) for name in ("step", "pivots")},
            )
        )
    s = unmixing.Unmixing(
        smoother=smoother,
        interaction=engine.interaction,
        step_members=plain.step,
        modes=addresses(modes),
        chances=np.zeros((count, count)),
        shifts=np.zeros((count**2, n)),
        covariances=np.zeros((count**2 * n, n)),
        axis=np.zeros(n),
        spread=np.zeros(n),
    )
    s.__dict__["alive"], step = modes, unmixing.unmix.bind(s)
    if engine.route is None:
        return plain._replace(step=step)
    groups = {
        "states": ([engine.outputs[name] for name in plain.filtered], _ROOM + 1),
        "replayed": ([engine.outputs[name] for name in plain.replayed], 2),
        "results": (plain.outputs.values(), 1),
    }
    kept = {
        name: [(each, np.zeros((slots, *each.shape), each.dtype)) for each in buffers]
        for name, (buffers, slots) in groups.items()
    }
    gap = unmixing.GapSmoother(
        route=engine.route, step_back=step, room=_ROOM, **{k: tape(v) for k, v in kept.items()}
    )
    gap.__dict__["alive"] = kept
    return plain._replace(step=unmixing.smooth_gap.bind(gap))
