"""What a routine returns. `_runtime.failures` turns each into a message."""

OK = 0  # and 1 is a Python callback that raised
SUSPECT = 2  # an update that needs a second look; never leaves the kernels
BAD_TRANSITION = 3
BAD_MEASUREMENT = 4
BAD_Q = 5
BAD_NOISE = 6
BAD_R = 7
SINGULAR = 8
PRECISION = 9
OVERFLOW = 10
INFEASIBLE_RISK = 11
INFEASIBLE_GAMMA = 12
NO_INFORMATION_FORM = 13
NO_LIKELY_PARTICLE = 14
BAD_LIKELIHOOD = 15
TOO_MANY_STEPS = 16
