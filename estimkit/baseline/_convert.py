"""From a filter that is set up in filterpy to the same one in estimkit."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from estimkit import filters
from estimkit._data.checks import as_finite, listing
from estimkit._data.types import Array
from estimkit.models import ConstantAcceleration, ConstantVelocity, LinearModel, Model, RandomWalk

Function = Callable[..., Any]

_STEPS = ("predict", "predict_x", "update")


def from_filterpy(
    filter: Any,
    *,
    HJacobian: Function | None = None,
    Hx: Function | None = None,
    residual: Function | None = None,
) -> Any:
    """The estimkit filter with the model, noise and present state of a filterpy filter.

    Filtering rows with it is filterpy's ``predict()`` and then ``update(z)`` on each. A residual
    function that wraps some entries to ±π makes those entries angles.

    Parameters
    ----------
    filter : object from filterpy
        Any of its Kalman filters, `FixedLagSmoother`, `IMMEstimator`, `MMAEFilterBank`, a g-h or
        g-h-k filter, or `FadingMemoryFilter`. It is left unchanged. The last three have no Q or
        R, so their counterpart needs `fit`, which affects only its covariances.
    HJacobian, Hx, residual : callable, optional
        For an `ExtendedKalmanFilter`: what is passed to its `update`. Only `Hx` is needed.

    Returns
    -------
    estimator

    Examples
    --------
    >>> import estimkit as ek
    >>> from filterpy.kalman import KalmanFilter
    >>> old = KalmanFilter(dim_x=1, dim_z=1)
    >>> old.H[0, 0], old.R[0, 0] = 1.0, 2.0
    >>> ek.from_filterpy(old).predict([4.0, 4.0]).ravel()
    array([2., 3.])
    """
    name = _class_name(filter)
    if name == "ExtendedKalmanFilter":
        return _extended(filter, HJacobian, Hx, residual)
    if HJacobian or Hx or residual:
        raise ValueError(f"HJacobian, Hx and residual are for an ExtendedKalmanFilter, not {name}.")
    if name == "HInfinityFilter":
        raise ValueError(
            "filterpy's HInfinityFilter applies F to its gain twice, so no correct filter matches "
            "it. Build an HInfinityFilter with its W as Q, its V as R, the diagonal of its Q as "
            "error_weights, and gamma ** -0.5 as gamma."
        )
    if name not in _CONVERTERS:
        raise ValueError(
            f"filterpy's {name} has no counterpart. from_filterpy takes "
            f"{listing(['ExtendedKalmanFilter', *_CONVERTERS])}."
        )
    return _CONVERTERS[name](filter)


def _class_name(old: Any) -> str:
    for kind in type(old).__mro__:
        if kind.__module__.startswith("filterpy."):
            for step in _STEPS:
                if getattr(type(old), step, None) is not getattr(kind, step, None):
                    raise ValueError(
                        f"{type(old).__name__} overrides {step}, which cannot be converted. Write "
                        "its motion and its sensor as a Model."
                    )
            return kind.__name__
    raise ValueError(f"filter must be one of filterpy's filters, not {type(old).__name__}.")


def _square(name: str, value: Any, size: int) -> Array:
    """A matrix that filterpy multiplies by, for which a number is that times the identity."""
    array = as_finite(name, value)
    return array * np.eye(size) if array.ndim == 0 else np.atleast_2d(array)


def _added(name: str, value: Any, size: int) -> Array:
    """A covariance that filterpy adds, and so broadcasts."""
    array = as_finite(name, value)
    if size > 1 and array.any() and array.shape != (size, size):
        raise ValueError(
            f"{name} has shape {array.shape}, so filterpy adds it to every row of a covariance, "
            f"not to the diagonal. Set it to a matrix of shape ({size}, {size})."
        )
    return array * np.ones((size, size))


def _start(old: Any, n_channels: int, P: Any = None, R: Any = None) -> dict[str, Any]:
    x0 = as_finite("x", old.x).ravel()
    return {
        "Q": _added("Q", old.Q, len(x0)),
        "R": _added("R", old.R, n_channels) if R is None else R,
        "x0": x0,
        "P0": _square("P", old.P if P is None else P, len(x0)),
    }


def _inputs(old: Any) -> Array | None:
    if old.B is None or not np.any(old.B):
        return None
    return _square("B", old.B, old.dim_x).reshape(old.dim_x, -1)


def _matrices(old: Any) -> LinearModel:
    F, H = (_square(name, getattr(old, name), old.dim_x) for name in "FH")
    return LinearModel(F, H, _inputs(old))


def _kalman(old: Any) -> Any:
    square_root = _class_name(old) == "SquareRootKalmanFilter"
    if not square_root and np.any(getattr(old, "M", 0)):
        raise ValueError("M correlates the process and measurement noise, which is not supported.")
    fading = float(getattr(old, "alpha", 1.0))
    return filters.KalmanFilter(
        _matrices(old), **_start(old, old.dim_z), fading=fading, square_root=square_root
    )


def _information(old: Any) -> Any:
    try:
        P = np.linalg.inv(_square("P_inv", old.P_inv, old.dim_x))
        R = np.linalg.inv(_square("R_inv", old.R_inv, old.dim_z))
    except np.linalg.LinAlgError:
        raise ValueError(
            'P_inv or R_inv is singular. For no prior information, use KalmanFilter(P0="diffuse").'
        ) from None
    return filters.InformationFilter(_matrices(old), **_start(old, old.dim_z, P, R))


def _angles(name: str, residual: Function | None, shape: tuple[int, ...]) -> list[int]:
    """The entries that a residual function wraps, found by trying it on both sides of ±π."""
    if residual is None or residual is np.subtract:
        return []
    a = np.linspace(3.0, 3.1, shape[0]).reshape(shape)
    found = np.array([np.ravel(residual(s * a, -s * a)) * s for s in (1, -1)], dtype=np.float64)
    wrapped, plain = (
        np.isclose(found, 2 * a.ravel() - turn).all(axis=0) for turn in (2 * np.pi, 0)
    )
    if not (wrapped | plain).all():
        raise ValueError(
            f"{name} is neither a difference nor a difference of angles in radians, so it cannot "
            "be converted."
        )
    return np.flatnonzero(wrapped).tolist()


def _extended(
    old: Any, HJacobian: Function | None, Hx: Function | None, residual: Function | None
) -> Any:
    if Hx is None:
        raise ValueError(
            "filterpy's ExtendedKalmanFilter does not hold its measurement function. Pass it as "
            "from_filterpy(filter, Hx=...)."
        )
    F, B, shape = _square("F", old.F, old.dim_x), _inputs(old), np.shape(old.x)
    model = Model(
        (lambda x: F @ x) if B is None else (lambda x, u: F @ x + B @ u),
        lambda x: Hx(x.reshape(shape)),
        old.dim_x,
        h_jacobian=HJacobian and (lambda x: HJacobian(x.reshape(shape))),
        angle_measurements=_angles("residual", residual, (old.dim_z, *shape[1:])),
    )
    return filters.ExtendedKalmanFilter(model, **_start(old, old.dim_z))


def _functions(old: Any, dt: float, n_channels: int) -> Model:
    fx, n = old.fx, np.size(old.x)
    angles = {}
    for letter, size in (("x", n), ("z", n_channels)):
        residual = getattr(old, f"residual_{letter}", None)
        angles[letter] = _angles(f"residual_{letter}", residual, (size,))
        if getattr(old, f"{letter}_mean", None) is not None and not angles[letter]:
            raise ValueError(
                f"{letter}_mean_fn can be converted only as a mean of angles, and "
                f"residual_{letter} wraps none."
            )
    if getattr(old, "state_add", np.add) is not np.add:
        add = old.state_add
        if not set(_angles("state_add", lambda a, b: add(a, -b), (n,))) <= set(angles["x"]):
            raise ValueError("state_add wraps a state that residual_x does not.")
    names_dt = list(inspect.signature(fx).parameters)[1:2] == ["dt"]
    return Model(
        fx if names_dt else lambda x, dt: fx(x, dt),
        old.hx,
        n,
        dt=dt,
        angle_states=angles["x"],
        angle_measurements=angles["z"],
    )


def _unscented(old: Any) -> Any:
    points = old.points_fn
    kind = type(points).__name__
    if kind not in ("MerweScaledSigmaPoints", "JulierSigmaPoints"):
        raise ValueError(f"{kind} has no counterpart. Use MerweScaledSigmaPoints.")
    if points.sqrt is not scipy.linalg.cholesky:
        raise ValueError("The points have their own sqrt_method, but estimkit's is Cholesky's.")
    return filters.UnscentedKalmanFilter(
        _functions(old, old._dt, old._dim_z),
        **_start(old, old._dim_z),
        alpha=getattr(points, "alpha", 1.0),
        beta=getattr(points, "beta", 0.0),
        kappa=points.kappa,
    )


def _cubature(old: Any) -> Any:
    model = _functions(old, old._dt, old.dim_z)
    return filters.CubatureKalmanFilter(model, **_start(old, old.dim_z))


def _ensemble(old: Any) -> Any:
    model, R = _functions(old, old.dt, old.dim_z), _square("R", old.R, old.dim_z)
    return filters.EnsembleKalmanFilter(model, **_start(old, old.dim_z, R=R), n_members=old.N)


def _fixed_gain(state: Any, dt: float, g: Any, h: Any = None, k: Any = None) -> Any:
    """`state` is the value and its derivatives, each a number or one for every dimension."""
    levels = np.array(np.broadcast_arrays(*map(np.ravel, state)), dtype=np.float64)
    order, n_dims = levels.shape
    kind = (RandomWalk, ConstantVelocity, ConstantAcceleration)[order - 1]
    terms = list(zip((g, h, k), (1, 1 / dt, 2 / dt**2), strict=True))[:order]
    gain = np.vstack([np.eye(n_dims) * value * factor for value, factor in terms])
    return filters.SteadyStateKalmanFilter(kind(n_dims, dt=dt), gain=gain, x0=levels.ravel())


def _fading_memory(old: Any) -> Any:
    beta, order = old.beta, old.order
    h = (1 - beta) ** 2 * (1.5 * (1 + beta) if order == 2 else 1.0)
    return _fixed_gain(old.x, old.dt, 1 - beta ** (order + 1), h, (1 - beta) ** 3 / 2)


def _imm(old: Any) -> Any:
    members = [from_filterpy(each) for each in old.filters]
    return filters.IMM(members, as_finite("M", old.M), prior=as_finite("mu", old.mu))


def _mmae(old: Any) -> Any:
    members = [from_filterpy(each) for each in old.filters]
    if old.H is not None:
        for member in members:
            member.set_params(model__H=as_finite("H", old.H))
    return filters.MMAE(members, prior=as_finite("p", old.p))


_CONVERTERS: dict[str, Function] = {
    "KalmanFilter": _kalman,
    "SquareRootKalmanFilter": _kalman,
    "FadingKalmanFilter": _kalman,
    "FixedLagSmoother": _kalman,
    "InformationFilter": _information,
    "UnscentedKalmanFilter": _unscented,
    "CubatureKalmanFilter": _cubature,
    "EnsembleKalmanFilter": _ensemble,
    "IMMEstimator": _imm,
    "MMAEFilterBank": _mmae,
    "GHFilter": lambda f: _fixed_gain([f.x, f.dx], f.dt, f.g, f.h),
    "GHKFilter": lambda f: _fixed_gain([f.x, f.dx, f.ddx], f.dt, f.g, f.h, f.k),
    "GHFilterOrder": lambda f: _fixed_gain(f.x, f.dt, f.g, f.h, f.k),
    "FadingMemoryFilter": _fading_memory,
}
