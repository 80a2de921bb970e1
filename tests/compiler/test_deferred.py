import numpy as np
import pytest

import estimkit as ek
from estimkit._compiler.native import stage
from estimkit._kernels.gaussian.covariance import review


def test_a_rare_stage_is_compiled_when_it_is_reached_and_ctrl_c_gets_through(monkeypatch):
    def exact(gain):
        return ek.KalmanFilter(ek.LinearModel([[gain]], [[1.0]]), Q=1.0, R=0.0, x0=[0], P0=1.0)

    def interrupted(*args):
        raise KeyboardInterrupt

    z = np.arange(4.0)
    exact(0.311).predict(z)
    monkeypatch.setattr(review, "_general", None)
    exact(0.312).set_params(R=1.0).predict(z)
    assert not review.is_compiled
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stage, "_compile", interrupted)
        exact(0.313).predict(z)
    np.testing.assert_allclose(exact(0.313).predict(z).ravel(), z)
    assert review.is_compiled
