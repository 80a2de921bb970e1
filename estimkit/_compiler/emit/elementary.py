"""Functions that many rows take, written out: a call would empty the registers, a lane at a time.

Each gives its value, to a few units in the last place, and whether the arguments are so odd that
the library must be asked instead.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from numpy.polynomial import Chebyshev, Polynomial

if TYPE_CHECKING:
    from estimkit._compiler.emit.arithmetic import Arithmetic

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½
_TAN = math.tan(math.pi / 8)


def _f(on: Arithmetic, op: str, *args: str | float) -> str:
    a, b = (each if isinstance(each, str) else on.constant(each) for each in args)
    return on.binary(f"f{op} contract", "f", a, b)


def _series(on: Arithmetic, x: str, coefficients: Sequence[float]) -> str:
    """By two chains, which need not wait for each other."""
    square, chains = _f(on, "mul", x, x), []
    for terms in (coefficients[::2], coefficients[1::2]):
        total = on.constant(terms[-1])
        for term in reversed(terms[:-1]):
            total = _f(on, "add", _f(on, "mul", total, square), term)
        chains.append(total)
    return _f(on, "add", _f(on, "mul", chains[1], x), chains[0])


def _is_outside(on: Arithmetic, x: str, least: int, most: int) -> str:
    """Whether x is not from 2 ** least up to 2 ** most. That includes NaN."""
    above = on.binary(
        "sub", "i", on.convert("bitcast", "f", x, "i"), on.constant((1023 + least) << 52)
    )
    return on.test("icmp uge", "i", above, on.constant((most - least) << 52))


def _log(on: Arithmetic, x: str) -> tuple[str, str]:
    """With x = 2ᵏ m and m near 1, log x = k log 2 + 2 atanh((m - 1) / (m + 1))."""
    c = on.constant
    moved = on.binary("add", "i", on.convert("bitcast", "f", x, "i"), c((1023 << 52) - _ROOT_HALF))
    m = on.binary("add", "i", on.binary("and", "i", moved, c((1 << 52) - 1)), c(_ROOT_HALF))
    m = on.convert("bitcast", "i", m, "f")
    s = _f(on, "div", _f(on, "sub", m, 1.0), _f(on, "add", m, 1.0))
    series = _series(on, _f(on, "mul", s, s), [2 / power for power in range(1, 20, 2)])
    # Few processors convert vectors of integers, so k becomes the last bits of 2⁵² + 1023 + k.
    k = on.binary("or", "i", on.binary("lshr", "i", moved, c(52)), c(1075 << 52))
    k = on.binary("fsub", "f", on.convert("bitcast", "i", k, "f"), c(2.0**52 + 1023))
    value = _f(on, "add", _f(on, "mul", k, math.log(2)), _f(on, "mul", s, series))
    return value, _is_outside(on, x, -1022, 1024)


def _hypot(on: Arithmetic, x: str, y: str) -> tuple[str, str]:
    square = _f(on, "add", _f(on, "mul", x, x), _f(on, "mul", y, y))
    return on.intrinsic("sqrt", square), _is_outside(on, square, -960, 1024)


@functools.cache
def _arctangent_series() -> list[float]:
    """Of (atan(t) / t - 1) / t², in t², up to t = tan(π / 8): Taylor's series, economised."""
    taylor = Polynomial([(-1) ** (k + 1) / (2 * k + 3) for k in range(24)])
    short = taylor.convert([0, _TAN**2], Chebyshev).truncate(11)
    return short.convert(kind=Polynomial).coef.real.tolist()


def _atan2(on: Arithmetic, y: str, x: str) -> tuple[str, str]:
    """The angle is folded into the first eighth of a turn, and measured from its nearer end."""

    def where(a: str, b: str, then: str, otherwise: str) -> str:
        return on.select("f", on.test("fcmp olt", "f", a, b), then, otherwise)

    across, up, zero = on.intrinsic("fabs", x), on.intrinsic("fabs", y), on.constant(0.0)
    short, long = where(across, up, across, up), where(across, up, up, across)
    limit, total = _f(on, "mul", long, _TAN), _f(on, "add", short, long)
    above = where(limit, short, _f(on, "sub", short, long), short)
    t = _f(on, "div", above, where(limit, short, total, long))
    square = _f(on, "mul", t, t)
    rest = _f(on, "mul", _f(on, "mul", t, square), _series(on, square, _arctangent_series()))
    angle = _f(
        on, "add", _f(on, "add", rest, t), where(limit, short, on.constant(math.pi / 4), zero)
    )
    angle = where(across, up, _f(on, "sub", math.pi / 2, angle), angle)
    angle = where(x, zero, _f(on, "sub", math.pi, angle), angle)
    return on.intrinsic("copysign", angle, y), _is_outside(on, total, -960, 1024)


WRITTEN: dict[str, Callable[..., tuple[str, str]]] = {"log": _log, "hypot": _hypot, "atan2": _atan2}
