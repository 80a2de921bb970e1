"""Each call that the manual lists compiles, and gives what Python gives."""

import pytest
from compiler.calls import EXAMPLES, function_of
from compiler.test_tracing import assert_matches_python, step


@pytest.mark.parametrize("expression", EXAMPLES)
def test_compiles_and_matches_python(expression):
    f = function_of(expression)
    backend, values, slopes = step(f)
    assert backend == "compiled"
    assert_matches_python(f, values, slopes)
