"""The kernels against the plain filter and smoother that docs/architecture.md shows."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.dense import assert_close, dense_system

import estimkit as ek

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


@pytest.mark.parametrize("square_root", [False, True])
def test_the_kernels_compute_what_the_page_shows(square_root):
    page = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1], page)
    s = dense_system(n=4, m=3)
    Z = np.where(np.random.default_rng(1).random(s.Z.shape) < 0.3, np.nan, s.Z)
    predicted, filtered = page["kalman_filter"](s.F, s.H, s.Q, s.R, s.x0, s.P0, Z)
    smoothed = page["rts_smoother"](s.F, predicted, filtered)
    kf = ek.KalmanFilter(s.model, **s.noise, square_root=square_root)
    for ours, plain in ((kf.filter(Z), filtered), (kf.smooth(Z), smoothed)):
        assert_close(ours.mean, [x for x, _ in plain])
        assert_close(ours.cov, [P for _, P in plain])
