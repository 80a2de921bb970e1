"""The annual flow of the Nile."""

import numpy as np
from sklearn.utils import Bunch

from estimkit.models import RandomWalk

_VOLUME = (
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140,
    995, 935, 1110, 994, 1020, 960, 1180, 799, 958, 1140,
    1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840,
    874, 694, 940, 833, 701, 916, 692, 1020, 1050, 969,
    831, 726, 456, 824, 702, 1120, 1100, 832, 764, 821,
    768, 845, 864, 862, 698, 845, 744, 796, 1040, 759,
    781, 865, 845, 944, 984, 897, 822, 1010, 771, 676,
    649, 846, 812, 742, 801, 1040, 860, 874, 848, 890,
    744, 749, 838, 1050, 918, 986, 797, 923, 975, 815,
    1020, 906, 901, 1170, 912, 746, 919, 718, 714, 740,
)  # fmt: skip


def load_nile() -> Bunch:
    """The Nile's flow at Aswan in each year from 1871 to 1970, in 10⁸ m³.

    The figures are in the public domain. They were first analysed by G. W. Cobb, "The problem of
    the Nile", Biometrika 65 (1978), and are taken from statsmodels.

    Returns
    -------
    data : Bunch
        measurements : array of shape (100, 1)
        t : array of shape (100,)
            The years.
        model : RandomWalk
        Q, R : float
            Durbin and Koopman's maximum-likelihood fit of that model.

    Examples
    --------
    >>> import estimkit as ek
    >>> nile = ek.datasets.load_nile()
    >>> ek.KalmanFilter(nile.model, Q=nile.Q, R=nile.R).predict(nile.measurements)[-1].round()
    array([798.])
    """
    return Bunch(
        measurements=np.array(_VOLUME, dtype=np.float64)[:, None],
        t=np.arange(1871.0, 1971.0),
        model=RandomWalk(dt=1.0),
        Q=1469.1,
        R=15099.0,
    )
