"""Fits with ever-changing settings and models keep a bounded number of objects alive."""

import gc

import numpy as np
import pytest

import estimkit as ek
from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.native.struct import Struct

Z = np.sin(np.arange(10.0))


def alive(kind):
    gc.collect()
    return sum(issubclass(type(each), kind) for each in gc.get_objects())


def fit(k, as_constant):
    f = (lambda x: k * np.sin(x)) if as_constant else (lambda x, gain: gain * np.sin(x))
    model = ek.Model(f, lambda x: x, 1, params=None if as_constant else {"gain": k})
    ek.ExtendedKalmanFilter(model, Q=k, R=1.0, x0=[0.0], P0=1.0).fit(Z)


@pytest.mark.parametrize(("as_constant", "filling"), [(False, 40), (True, 300)])
def test_the_caches_are_bounded(as_constant, filling):
    values = iter(np.linspace(0.5, 0.9, filling + 40))
    for _ in range(filling):
        fit(next(values), as_constant)
    before = alive(Struct), alive(MachineCode)
    for k in values:
        fit(k, as_constant)
    assert alive(Struct) <= before[0]
    assert alive(MachineCode) <= before[1]
