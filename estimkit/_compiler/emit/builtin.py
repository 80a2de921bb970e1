"""A routine as a built-in function, whose call costs a tenth of one through ctypes."""

import ctypes
import functools
import struct
from collections.abc import Callable
from typing import Any

from estimkit._compiler.emit.llvm import MachineCode
from estimkit._compiler.native.struct import Routine

_NO_ARGUMENTS = 4  # CPython's METH_NOARGS
# Its `self` is a bytes object, with the addresses of code, its struct and PyLong_FromLongLong.
_CALL = f"""define i64 @routine(i64 %self, i64 %nothing) nounwind {{
  %start = add i64 %self, {bytes.__basicsize__ - 1}
  %at = inttoptr i64 %start to [3 x i64]*
  %words = load [3 x i64], [3 x i64]* %at, align 1
  %code.at = extractvalue [3 x i64] %words, 0
  %struct = extractvalue [3 x i64] %words, 1
  %box.at = extractvalue [3 x i64] %words, 2
  %code = inttoptr i64 %code.at to i64 (i64)*
  %box = inttoptr i64 %box.at to i64 (i64)*
  %status = call i64 %code(i64 %struct)
  %result = call i64 %box(i64 %status)
  ret i64 %result
}}"""


class _Definition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@functools.cache
def _maker() -> Callable[[bytes], Any]:
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    new, code = kind(("PyCFunction_NewEx", ctypes.pythonapi)), MachineCode(_CALL)
    definition = _Definition(b"routine", code.address, _NO_ARGUMENTS, None)
    # A function reads its definition even as it is freed, which may be after this module is.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((code, definition)))
    return lambda words: new(ctypes.addressof(definition), words, None)


def as_builtin(routine: Routine) -> Callable[[], int]:
    """It holds the GIL, so it is for brief routines. The caller keeps the routine alive."""
    box = ctypes.cast(ctypes.pythonapi.PyLong_FromLongLong, ctypes.c_void_p).value
    return _maker()(struct.pack("3Q", routine.code.address, routine.struct.address, box))
