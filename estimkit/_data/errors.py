"""The library's own exceptions and warnings."""


class FilterError(ValueError):
    """A filter could not get past a row of the data. The message gives the row and the cause."""


class FallbackWarning(UserWarning):
    """A model function could not be compiled, so it runs through a slower Python callback."""


class ShapeError(ValueError):
    """A model function returned the wrong shape. Running it in Python would not help."""
