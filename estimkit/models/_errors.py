"""Errors of real sensors that white noise does not describe. Any model can take them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from estimkit.models._component import Component


@dataclass(eq=False, repr=False)
class SensorError(Component):
    channels: Sequence[str | int] | str | int | None = None
    _: KW_ONLY
    inputs: Sequence[str | int] | str | int | None = None
    shared: bool = False
    std: ArrayLike | None = None


@dataclass(eq=False, repr=False, kw_only=True)
class ConstantError(SensorError):
    value: ArrayLike = 0.0


class Bias(ConstantError):
    """A constant offset: the reading is the true value plus `value`.

    Give it to a model's `with_errors`. Filters estimate it as they run, as a state of their own
    that is left out of `x0`, `P0`, `Q` and the results. After `fit`, `errors_` has the estimate.

    Parameters
    ----------
    channels : name or position, or a list of them, optional
        The measurements that have the error. The default is all of them, unless `inputs` is given.
    inputs : name or position, or a list of them, optional
        The inputs that have the error, instead. The model's functions get the corrected inputs.
    shared : bool, default=False
        Whether they have one error between them, rather than one each.
    std : float or array, optional
        How far from `value` it may be. With 0 it is known, and adds no state. The default is 100
        noise deviations, or for an input the size that shows in the measurements within a step.
    value : float or array, default=0.0
        What is known of it beforehand. An array has an entry for each channel or input, in order.

    See Also
    --------
    Drift : An offset that wanders.

    Examples
    --------
    >>> import estimkit as ek
    >>> from estimkit.models import Bias
    >>> model = ek.LinearModel([[1]], [[1], [1]]).with_errors(Bias(1))
    >>> kf = ek.KalmanFilter(model, Q=1.0, R=0.01).fit([[0.0, 2.0], [1.0, 3.0], [3.0, 5.0]])
    >>> round(kf.errors_[0].value, 2)
    2.0
    """


class Scale(ConstantError):
    """An error of gain: the reading is ``1 + value`` times the true value.

    It takes the arguments of `Bias`. The default `std` is 0.1.

    See Also
    --------
    Bias : An error of offset.

    Examples
    --------
    >>> import estimkit as ek
    >>> model = ek.LinearModel([[1]], [[1], [1]]).with_errors(ek.models.Scale(1))
    >>> kf = ek.KalmanFilter(model, Q=1.0, R=1e-4).fit([[10.0, 10.5], [20.0, 21.0]])
    >>> round(kf.errors_[0].value, 2)
    0.05
    """


class Delay(ConstantError):
    """A reading that is late: it shows the true value of `value` units of time ago.

    It takes the arguments of `Bias`. The default `std` is one step. The state is taken back by
    the model's own step if that names `dt`, and otherwise along a straight line. An input moves
    along the line through its last two values. So the delay must be short beside the motion.

    See Also
    --------
    Bias : An error of offset.

    Examples
    --------
    >>> import estimkit as ek
    >>> late = ek.models.ConstantVelocity(1).with_errors(ek.models.Delay(value=0.5, std=0))
    >>> ek.KalmanFilter(late, Q=0.0, R=0.01).predict([0.0, 2.0, 4.0])[-1].round(2)
    array([5., 2.])
    """


@dataclass(eq=False, repr=False, kw_only=True)
class Drift(SensorError):
    """An offset that wanders and returns: a Gauss-Markov process, exact for any step.

    `channels`, `inputs` and `shared` are as for `Bias`. Tuners learn `std` and `tau` along with
    the model's parameters: one number for all the channels, or one each if it is given as an array.

    Parameters
    ----------
    std : float or array, optional
        Its standard deviation. The default is the channel's noise deviation.
    tau : float or array, optional
        The time over which its correlation falls to 1/e. The default is 20 steps.

    See Also
    --------
    Bias : An offset that stays.

    References
    ----------
    Brown and Hwang, *Introduction to Random Signals and Applied Kalman Filtering*, 2012.

    Examples
    --------
    >>> import estimkit as ek
    >>> model = ek.models.RandomWalk().with_errors(ek.models.Drift(std=2.0, tau=30.0))
    >>> ek.KalmanFilter(model, Q=0.0, R=1e-4).filter([1.0, 1.0]).std.round(1).ravel()
    array([2., 2.])
    """

    tau: ArrayLike | None = None
