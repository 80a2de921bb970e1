"""A program is a value, which can be compared, stored, run and composed."""

import pickle

import numpy as np
import pytest

from estimkit._compiler.program import Program


def scaled(gain, waste=False):
    def run(x, k):
        if waste:
            x[0] * x[1] - 7.0
        return {"y": [gain * x[0] * k[0], x[1] / x[0], 3.0]}

    return Program.trace(run, x=2, k=1)


def test_equal_computations_are_equal_programs():
    assert len({scaled(2.0), scaled(2.0, waste=True), pickle.loads(pickle.dumps(scaled(2.0)))}) == 1
    assert scaled(2.0) != scaled(2.5)
    with pytest.raises(AttributeError):
        scaled(2.0).nodes = ()


def test_programs_run_and_compose():
    inner = scaled(2.0)
    np.testing.assert_array_equal(inner(x=[2.0, 6.0], k=[5.0])["y"], [20.0, 3.0, 3.0])
    twice = Program.trace(lambda x: inner(x=inner(x=x, k=[5.0])["y"], k=x[1:]), x=2)
    np.testing.assert_array_equal(twice(x=[2.0, 6.0])["y"], [240.0, 0.15, 3.0])
    assert inner.reads(inner.output("y")[:1]) == {("x", 0), ("k", 0)}
