"""From a kernel's status to an error that says where, why, and what to try."""

from estimkit._compiler.call import RAISED
from estimkit._data.errors import FilterError
from estimkit._kernels import status as codes
from estimkit._runtime.wiring import Wiring

_NOT_A_COVARIANCE = "did not return a finite, symmetric, positive semidefinite matrix at {where}."
_DIVERGED = "The filter has diverged: check the model, and the sizes of Q, R and P0."
_MESSAGES = {
    codes.BAD_TRANSITION: "The prediction overflowed at {where}. " + _DIVERGED,
    codes.BAD_MEASUREMENT: "The predicted measurement overflowed at {where}. " + _DIVERGED,
    codes.OVERFLOW: "The update overflowed at {where}. " + _DIVERGED,
    codes.BAD_Q: "Q " + _NOT_A_COVARIANCE,
    codes.BAD_NOISE: "noise " + _NOT_A_COVARIANCE,
    codes.BAD_R: "R " + _NOT_A_COVARIANCE,
    codes.SINGULAR: (
        "The innovation covariance is singular at {where}, and the measurement differs from the "
        "only value that it allows. Give R a positive diagonal."
    ),
    codes.PRECISION: (
        "The covariance lost its precision at {where}: its variances span more digits than a "
        "float holds. Give a smaller P0, or use a filter that takes square_root=True."
    ),
    codes.NO_INFORMATION_FORM: (
        "The information form cannot invert R or the covariance at {where}. Use a filter with "
        "square_root=True, which needs no inverse."
    ),
    codes.NO_LIKELY_PARTICLE: (
        "Every particle has zero likelihood at {where}. Give R a positive diagonal, or use a "
        "log_likelihood with wider support."
    ),
    codes.TOO_MANY_STEPS: (
        "The step into {where} could not be integrated in 200,000 substeps. Check the units of "
        "time and the model's rates, or split the series at that gap."
    ),
    codes.BAD_LIKELIHOOD: "log_likelihood returned NaN or +infinity at {where}.",
}


def explain(status: int, where: str, wiring: Wiring) -> BaseException:
    """A model's own exception is passed on as it is, with a note of the row."""
    ports = {
        codes.BAD_TRANSITION: wiring.f,
        codes.BAD_MEASUREMENT: wiring.h,
        codes.BAD_Q: wiring.noise_ports.get("Q"),
        codes.BAD_NOISE: wiring.noise_ports.get("noise"),
        codes.BAD_R: wiring.noise_ports.get("R"),
    }
    try:
        if status == RAISED:
            wiring.raise_model_error()
        port = ports.get(status)
        if port is not None and (complaint := port.complaint()):
            return FilterError(f"{complaint} at {where}.")
    except BaseException as error:
        if isinstance(error, Exception):
            error.add_note(f"The model raised this at {where}.")
        return error
    failure = FilterError(_MESSAGES[status].format(where=where))
    vars(failure)["_lost_precision"] = status == codes.PRECISION
    return failure
