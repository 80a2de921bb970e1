"""The same filters, run through filterpy."""

from estimkit.baseline._convert import from_filterpy
from estimkit.baseline._cross_check import cross_check
from estimkit.baseline._estimator import FilterPyBaseline

__all__ = ["FilterPyBaseline", "cross_check", "from_filterpy"]
