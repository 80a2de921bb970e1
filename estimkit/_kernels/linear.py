"""A linear model's step or sensor, behind the same Call as a traced function."""

from __future__ import annotations

from estimkit._compiler.call import Call
from estimkit._compiler.native.stage import Stage
from estimkit._kernels.linalg import multiply


@Stage
def apply_linear(call: Call) -> int:
    """out[i] = J x[i] + G now."""
    multiply(call.out, call.x, call.J.T)
    for j in range(len(call.G)):
        drive = 0.0
        for k in range(call.G.shape[1]):
            drive += call.G[j, k] * call.now[k]
        for i in range(len(call.out)):
            call.out[i, j] += drive
    return 0
