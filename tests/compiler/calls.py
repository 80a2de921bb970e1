"""An example of each call that compiles, as an expression in a state x of three entries."""

# ruff: noqa: E501

import bisect
import cmath
import math

import numpy as np
import scipy.linalg
from scipy import interpolate, special, stats
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

_rng = np.random.default_rng(3)
KNOTS = np.array([-6.0, -2.5, -1.1, -0.2, 0.4, 1.3, 2.2, 6.0])
Y, Y2 = _rng.normal(size=8), _rng.normal(size=(8, 2))
MAP = _rng.normal(size=(8, 6))
NARROW, OTHER = KNOTS / 5, np.array([-7.0, -1.0, 0.1, 0.9, 2.0, 7.0])
_interp1d, _Grid = interpolate.interp1d, interpolate.RegularGridInterpolator

SCOPE = {
    **{"np": np, "math": math, "cmath": cmath, "bisect": bisect, "linalg": scipy.linalg},
    **{"interpolate": interpolate, "special": special, "stats": stats, "distance": distance},
    **{"Rotation": Rotation, "KNOTS": KNOTS, "NARROW": NARROW, "OTHER": OTHER},
    **{"Y": Y, "Y2": Y2, "MAP": MAP, "LIST": Y.tolist(), "ROWS": tuple(map(tuple, Y2.tolist()))},
    "A": _rng.normal(size=(3, 3)),
    "BEACONS": _rng.normal(size=(4, 3)),
    "INTS": np.array([3, 0, 2, 1, 5, 4, 7, 6]),
    "MODES": {0: 1.5, 1: -0.5, -1: 2.0},
    "LAWS": [np.sin, math.cos, lambda a: a * a],
    "MOUNT": Rotation.from_euler("xyz", [0.1, -0.4, 2.0]),
    "NORMAL": stats.norm(0.3, 2.0),
    "POLY": np.poly1d([0.5, -1.0, 2.0]),
    "FITTED": np.polynomial.Polynomial.fit(KNOTS, Y, 3),
    "CHEBYSHEV": np.polynomial.Chebyshev([1.0, 0.3, -0.2, 0.1], domain=[-5, 4]),
    "LINEAR": _interp1d(KNOTS, Y),
    "FILLED": _interp1d(NARROW, Y2.T, bounds_error=False, fill_value=(-1.0, 2.0)),
    "EXTENDED": _interp1d(NARROW[::-1], Y2, axis=0, fill_value="extrapolate"),
    "CUBIC": _interp1d(KNOTS, Y2.T, "cubic"),
    "STEPS": [
        _interp1d(KNOTS, Y, k) for k in ("previous", "next", "nearest", "nearest-up", "zero")
    ],
    "SPLINE": interpolate.CubicSpline(NARROW, Y2.T, axis=1),
    "PERIODIC": interpolate.CubicSpline(NARROW, [*Y[:-1], Y[0]], bc_type="periodic"),
    "PCHIP": interpolate.PchipInterpolator(KNOTS, Y),
    "AKIMA": interpolate.Akima1DInterpolator(KNOTS, Y),
    "BSPLINE": interpolate.make_interp_spline(NARROW, Y2, k=3),
    "SMOOTH": interpolate.UnivariateSpline(NARROW, Y, s=1.0, ext="const"),
    "TCK": interpolate.splrep(KNOTS, Y),
    "SURFACE": interpolate.RectBivariateSpline(NARROW, OTHER, MAP, kx=3, ky=2),
    "GRID": _Grid((KNOTS, OTHER), MAP),
    "OPEN_GRID": _Grid(
        (NARROW[::-1], OTHER), np.dstack([MAP, MAP**2]), bounds_error=False, fill_value=None
    ),
    "FILLED_GRID": _Grid((NARROW, OTHER), MAP, "nearest", False, 0.5),
}

EXAMPLES = """
Y[int(x[0])] * x[1]
Y[int(np.floor(x[0])) % 8] * x + Y2[math.floor(x[1]), 1] + LIST[round(x[2])]
MAP[int(x[0]), int(abs(x[1]))] * x + MAP[int(x[2]), 1:4] + MAP[:3, int(x[0])]
Y[x.astype(int)] * x + Y2[np.rint(x).astype(np.int64), [0, 1, 0]]
MAP[np.array(x, dtype=int)[:, None], np.clip(x[:2], 0, 5).astype(int)] * x[0]
Y[INTS[int(x[0])]] * x[ROWS[int(x[1])][0] > 0 and 1 or 2]
x[int(abs(x[0])) % 3] * np.outer(x, x)[int(x[1] > 0), int(x[2] > 0)]
Y[int(abs(x[0])) : int(abs(x[0])) + 2] @ x[:2]
(2 * Y + 1)[int(x[0])] * np.linspace(0, 1, 9)[int(x[1])] * np.arange(9)[int(x[2])] * x
(1.0, 2.5, 4.0)[int(abs(x[0])) % 3] * [x[0], x[1]][int(x[2] > 0)]
LAWS[int(abs(x[0])) % 3](x[1]) + MODES.get(int(x[2]), 0.25) * x[0] + MODES[int(x[0] > 0)]
np.take(Y, (3 * x).astype(int), mode="clip") * x + np.choose((x > 0).astype(int), [x, x * x])
Y[np.searchsorted(KNOTS, x) - 1] * x + KNOTS.searchsorted(x[0], side="right")
np.searchsorted(KNOTS + x[1], x[0]) * x + Y[bisect.bisect(KNOTS, x[2])]
np.digitize(x, KNOTS) * x + np.digitize(x[0], KNOTS[::-1], right=True)
x[x > 0].sum() + np.sum(x[x < 1] ** 2) + len(x[x > 0]) * x[0] + Y[KNOTS < x[0]].mean()
Y[KNOTS <= x[0]][-1] * Y[np.where(KNOTS > x[1])[0][0]] * x + Y[np.flatnonzero(KNOTS > x[2])].max()
np.append(x[x > 0], [1.0, 2.0, 3.0])[:3] + np.count_nonzero(x > 0) + np.nonzero(KNOTS > x[0])[0][0]
BEACONS[np.argmin(np.linalg.norm(BEACONS - x, axis=1))] * x + x[x.argmax()]
np.sort(x) * np.median(x) + x[np.argsort(x)] + np.sort(np.outer(x, Y[:2]), axis=0)[:, 1]
np.interp(x, NARROW, Y, left=-1.0, right=3.0) + np.interp(x[0], NARROW, Y, period=2.7)
np.interp(x[0], KNOTS + x[1], Y * x[2]) + np.interp(0.3, [-1, 0, 1], x)
LINEAR(x) + LINEAR(x[0]) + FILLED(x)[1] + EXTENDED(x)[:, 0] + CUBIC(x)[0]
sum(step(x) * x for step in STEPS)
interpolate.interp1d(KNOTS, Y, "quadratic")(x) + interpolate.interp1d([-9, 0, 9], x)(x[0])
SPLINE(x) + SPLINE(x, 1) + SPLINE.derivative(2)(x) + PERIODIC(x)
interpolate.CubicSpline(KNOTS, Y * x[0], bc_type="natural")(x[1]) + float(PCHIP(x[2]))
interpolate.PchipInterpolator(KNOTS, Y)(x) + AKIMA(x) + interpolate.Akima1DInterpolator(KNOTS, Y)(x)
BSPLINE(x) + BSPLINE(x, nu=1) + interpolate.BSpline(np.arange(-9.0, 3), Y, 3)(x[0] / 4 - 3)
SMOOTH(x) + interpolate.splev(x, TCK, der=1) + interpolate.UnivariateSpline(KNOTS, Y, s=0)(x)
SURFACE(x[0], x[1]) + SURFACE.ev(x, x[::-1]) + interpolate.RectBivariateSpline(KNOTS, OTHER, MAP)(x[0], 1)
GRID(x[:2]) + GRID((x[2], 0.3)) + GRID([[x[0], x[2]], [x[1], 1.0]]) + OPEN_GRID(x[1:])[0]
FILLED_GRID(x[:2]) * x + interpolate.interpn((KNOTS, OTHER), MAP, x[1:])
interpolate.RegularGridInterpolator([KNOTS], Y)(x)
np.piecewise(x, [x < -1, x > 0.5], [lambda a: -a, np.sin, 0.25])
np.piecewise(x[0], [x[0] < 0, x[0] >= 0], [lambda a: a**2, lambda a: 3 * a])
np.select([x < -1, x < 0.5], [x**2, np.cos(x)], default=x[0])
POLY(x) + POLY(x[0]) + POLY.deriv()(x) + np.polyval(POLY, x) + np.poly1d(x)(0.3) + np.polyval(x, 2)
FITTED(x) + CHEBYSHEV(x[0]) + np.polynomial.polynomial.polyval(x, [1, 2, 3])
np.polynomial.Polynomial(x)(0.4) + np.polynomial.Legendre([1, 2, 3])(x) + np.polynomial.chebyshev.chebval(x, Y)
special.ndtr(x) + stats.norm.cdf(x, 1, scale=2) + stats.norm.pdf(x[0]) + NORMAL.logpdf(x) + NORMAL.sf(x)
stats.norm(x[0], 1 + x[1] ** 2).cdf(0.3) + stats.norm.logpdf(1.0, x)
special.softmax(x) + special.logsumexp(x) + special.log_softmax(300 * x) / 300
special.logsumexp(np.outer(x, x), axis=0, b=[[1], [2], [3]]) + special.softmax(A * x, axis=1)[0]
special.gamma(x * x / 4 + 0.1) + math.gamma(2 + np.sin(x[0])) + special.gammaln(x * x + 1)
special.expit(x) + special.logit(0.5 + x / 20) + special.erf(x) + special.exprel(x) + special.xlogy(x, 2)
distance.cdist([x], BEACONS)[0] + distance.cdist(BEACONS[:, :2], x[None, :2], "sqeuclidean")[:, 0]
distance.pdist(BEACONS * x, "cityblock") + distance.euclidean(x, A[0])
np.linalg.cholesky(A @ A.T + np.outer(x, x)) + linalg.cholesky(np.eye(3) + np.outer(x, x))
linalg.cho_solve(linalg.cho_factor(np.eye(3) + np.outer(x, x)), x) + linalg.solve_triangular(A + 5 * np.eye(3) + x / 9, x)
np.linalg.solve(A + np.diag(9 + x), x) + np.linalg.inv(A + np.diag(9 + x))[0] + np.linalg.det(A * x)
linalg.expm(A * x[0] / 4) + linalg.block_diag(x[1], A[1:, 1:]) + np.linalg.slogdet(A + np.diag(9 + x))[1]
np.linalg.norm(x, 3) + np.linalg.norm(A * x, axis=0, keepdims=True) + np.linalg.norm(x, -np.inf)
Rotation.from_rotvec(x).as_quat() + Rotation.from_rotvec(30 * x, degrees=True).as_quat(canonical=True)
Rotation.from_quat([*x, 0.3]).as_matrix() + Rotation.from_rotvec(x / 1e4).as_matrix()
Rotation.from_quat([*x, -0.3]).as_rotvec() + Rotation.from_mrp(x).as_mrp() + Rotation.from_rotvec(x).magnitude()
Rotation.from_euler("ZYX", x).as_quat() + Rotation.from_euler("z", x[0], degrees=True).as_quat()
sum(Rotation.from_rotvec(x).as_euler(seq) for seq in ("xyz", "ZYX", "zxz", "YXY", "yxz"))
Rotation.from_matrix(Rotation.from_euler("xyz", x).as_matrix()).as_quat()
(MOUNT * Rotation.from_rotvec(x) * MOUNT.inv()).inv().as_quat()
Rotation.from_rotvec(x).apply(BEACONS) + MOUNT.apply(x, inverse=True)
Rotation.from_rotvec(BEACONS * x).apply(x) + (Rotation.from_rotvec(x) ** 0.3).as_rotvec()
np.angle(np.exp(3j * x)) + abs(1 / (1 + 1j * x[0])) + (cmath.exp(1j * x[1]) * complex(x[0], 2)).real
np.max(-abs(x) - 1, initial=0) + np.min(x, where=x > 0, initial=5) + np.sum(x, initial=2.0)
np.outer(x, Y).max(axis=1, keepdims=True) + np.amin(A * x, axis=(0, 1)) + np.ptp(x) + np.maximum.accumulate(x)
((x[0] > 0) + (x[1] > 0)) * x + (x > 0).sum() + np.sum(x > 0) + sum(x > 0) + ((x > 0) + (x > 1))
((float(x[0]) > 0) + (math.sin(x[1]) > 0)) * x + np.mean(x > 0) + np.cumsum(x > 0)
np.array([x[0] > 0, x[1] > 0, 0.0]) + np.array([x[0] > 0, 1.0, x[2] > 0]) + x
(x > 0).astype(float) + (x > -1).astype(float) + np.where(~(x > 0) ^ (x > 1), x, 0) + ~int(x[0])
np.divide(1.0, x, out=np.zeros(3), where=x > 0) + np.logical_xor(x > 0, x[0] > 0)
np.any(x > 1) * x + np.all(A * x > -1, axis=0) + any([x[0] > 0, x[1] > 0]) + all(v > -1 for v in x)
np.nan_to_num(np.sqrt(x), nan=0.5) + np.nansum(np.log(x)) + np.nanmax(np.append(np.sqrt(x), 0.1))
np.clip(x, -0.5, 1) + np.round(x, 1) + np.fix(x) + np.floor(np.log10(abs(x) + 1)) + np.log2(x * x + 1)
np.unwrap(3 * x) + np.linspace(x[0], x[1], 3) + np.sinc(x) + np.logaddexp(x, x[0])
np.vectorize(lambda a: a if a > 0 else a * a)(x) + np.average(x, weights=[1, 2, 3])
np.cross(x, A[0]) + np.einsum("ij,j", A, x) + np.convolve(x, Y)[:3] + np.gradient(x) + np.kron(x, x)[:3]
np.isclose(x, 0, atol=0.5) * x + np.minimum(x, 0) + np.maximum(x, 1) + min(x) + max(x) + abs(x)
""".strip().splitlines()


def function_of(expression):
    """From the state to three mixtures of the expression's entries."""
    raw = eval(f"lambda x: {expression}", dict(SCOPE))
    weights = np.random.default_rng(0).normal(size=(3, 40))

    def f(x):
        entries = np.ravel(raw(x))
        return weights[:, : len(entries)] @ entries

    return f
