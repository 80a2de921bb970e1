"""The Kalman filter, and the extended one that linearises a model as it goes."""

from sklearn.base import clone

from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit.filters._base.gaussian import GaussianFilter
from estimkit.models._lowering.lowered import LoweredModel


def require_linear(plan: GaussianPlan, instead: str) -> None:
    """Added states may enter otherwise, and are then linearised."""
    lowered, e = plan.lowered, plan.estimator
    if lowered.errors.terms:
        lowered = LoweredModel(clone(e.model).set_params(errors=()), plan.shape, *e._noise())
    if not plan.lowered.free and not lowered.is_linear():
        raise ValueError(
            f"{type(plan.estimator).__name__} needs a model that is linear in the state, and "
            f"this one is not. Use {instead}."
        )


class KalmanFilter(GaussianFilter):
    """The Kalman filter for a linear model, and its Rauch-Tung-Striebel smoother.

    Each row is a prediction and then an update::

        x⁻ = F x + B u                  P⁻ = F P Fᵀ + Q
        K = P⁻ Hᵀ (H P⁻ Hᵀ + R)⁻¹       x = x⁻ + K (z - H x⁻)

    Every filter takes the arguments from `model` to `n_jobs`, and every Gaussian filter the rest.

    Parameters
    ----------
    model : Model or LinearModel, optional
        The default is a random walk for each channel.
    Q, R : scalar, vector, matrix, per-step stack or callable, optional
        The covariances of the process noise and the measurement noise. A scalar multiplies the
        identity and a vector is the diagonal. A function may name `u`, `t`, `dt`, the state `x`
        and the model's parameters. What is None gets a rough value in `fit`; tuners learn them.
    x0 : array of shape (n_states,) or (n_series, n_states), or callable, optional
        The state one step before the first row. By default each series starts from its own
        first measurements. A function may name the model's parameters, and `u` for a series'
        first inputs, as in ``lambda u, V: [u[0] / V, 0]``. `P0` then defaults to zero.
    P0 : scalar, vector, matrix, one matrix a series, "diffuse" or "stationary", optional
        The covariance of `x0`. The default is a thousand noise deviations wide, or narrower
        where the model is not linear over that range. "diffuse" is the exact limit of an
        infinitely wide prior, for linear models. "stationary" is the covariance at which the
        model settles, and makes the default `x0` its resting state. A vector or a diagonal may
        mix those words, None and variances, as in ``["diffuse", "stationary", 4.0]``.
    measurements, inputs : column name or position, or a list of them, optional
        The columns of X that are measurements (by default, all the others) and inputs.
    time, series : column name or position, optional
        The column of X that holds time stamps, and the one that says which series a row is in.
    start : {"prior", "fitted"}, default="prior"
        With "fitted", new data continue from the end of the data given to `fit`.
    n_jobs : int, optional
        How many series to run at once, on joblib's active backend.
    square_root : bool, default=False
        Carry Cholesky factors, which keeps twice the range of variances exact.
    iterations : int, default=1
        How many times to make each update, linearising at the last result.
    smoother_iterations : int, default=1
        How many times to smooth, linearising along the last smoothed track.
    fading : float, default=1.0
        Fading memory: ``F P Fᵀ`` is multiplied by the square of this, as by filterpy's `alpha`.
    risk : float, default=0.0
        Risk sensitivity μ: each predicted covariance becomes ``(P⁻¹ - 2 μ W)⁻¹``.
    risk_fraction : float in [0, 1), default=0.0
        Instead of `risk`: μ as this fraction of the largest that is feasible at each step.
    risk_weights : array of shape (n_states,), optional
        The diagonal of W. The default is the identity.
    outliers : {None, "gate", "downweight"}, default=None
        Skip a row whose innovation lies beyond the χ² quantile `outlier_level`, or widen its
        noise until it lies on that quantile. `Estimates.outlier` marks these rows.
    outlier_level : float, default=0.999
    max_rejections : int, default=5
        After this many outliers in a row, the next is taken for a real jump in the state.

    Attributes
    ----------
    Q_, R_, x0_, P0_ : arrays
        The values that `fit` ran with.
    errors_ : tuple
        The model's sensor errors, with each constant's `value` and `std` as the data leave them.
    backend_ : {"compiled", "python"}
        Whether the model runs as machine code or through a Python callback.
    state_names_ : tuple of str
    n_features_in_, feature_names_in_
        The columns of X, as in scikit-learn.

    See Also
    --------
    ExtendedKalmanFilter : For a nonlinear model.
    MaximumLikelihood : Learns Q and R.

    References
    ----------
    Kalman, "A new approach to linear filtering and prediction problems", 1960.

    Examples
    --------
    >>> import estimkit as ek
    >>> kf = ek.KalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0)
    >>> kf.filter([4.0, 4.0]).mean.ravel()
    array([2., 3.])
    """

    def _check_plan(self, plan: GaussianPlan) -> None:
        require_linear(plan, "ExtendedKalmanFilter or UnscentedKalmanFilter")


class ExtendedKalmanFilter(GaussianFilter):
    """The Kalman filter on a model's Jacobians, which are derived exactly.

    It takes the arguments of `KalmanFilter`.

    See Also
    --------
    UnscentedKalmanFilter : For a model that bends within the error bars.

    References
    ----------
    Simon, *Optimal State Estimation*, 2006.

    Examples
    --------
    >>> import numpy as np, estimkit as ek
    >>> model = ek.Model(lambda x: x, lambda x: np.exp(x), states=1)
    >>> ekf = ek.ExtendedKalmanFilter(model, Q=0.0, R=1e-4)
    >>> ekf.predict([np.e, np.e]).round(3).ravel()
    array([1., 1.])
    """
