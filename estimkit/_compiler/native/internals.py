"""All that we use of Numba beyond its documented interface. pyproject.toml bounds its version."""

from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import populate_array

__all__ = [
    "NO_REFERENCE_COUNTS",
    "AttributeTemplate",
    "Compiler",
    "JITCodeLibrary",
    "cgutils",
    "populate_array",
]

NO_REFERENCE_COUNTS = {"_nrt": False}
