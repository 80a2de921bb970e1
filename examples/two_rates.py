"""Fuse a fast, biased speedometer with a slow position sensor. The run is simulated."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import estimkit as ek

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
output = parser.parse_args().output

# The data: two logs, each on its own clock, at 20 Hz and about 1 Hz.
rng, fast, slow = np.random.default_rng(0), np.arange(0, 60, 0.05), np.arange(0.12, 60, 0.97)
speed = pd.DataFrame({"t": fast, "wheel": np.cos(fast / 4) + 0.3 + rng.normal(0, 0.1, len(fast))})
place = pd.DataFrame({"t": slow, "beacon": 4 * np.sin(slow / 4) + rng.normal(0, 0.5, len(slow))})

# The job. In one table, a row is blank for the sensor that did not report.
log = pd.concat([speed, place]).sort_values("t")
model = ek.LinearModel(
    F=[[0, 1, 0], [0, 0, 0], [0, 0, 0]],
    H=[[0, 1, 1], [1, 0, 0]],
    states=["position", "speed", "bias"],
    continuous=True,
)
kf = ek.KalmanFilter(model, Q=[0, 1, 0], measurements=["wheel", "beacon"], time="t")
tuned = ek.MaximumLikelihood(kf).fit(log)  # the variances given as zero stay zero
fused = tuned.smooth(log)

wheel, beacon = np.sqrt(tuned.R_.diagonal())
print(f"Learned noise: wheel {wheel:.3f} (truly 0.1), beacon {beacon:.2f} (truly 0.5)")
print(f"Bias {fused.mean[-1, 2]:.3f} +- {fused.std[-1, 2]:.3f} (truly 0.3)")
truth = np.column_stack([4 * np.sin(log.t / 4), np.cos(log.t / 4), np.full(len(log), 0.3)])
print(f"Position RMSE {np.sqrt(np.mean((fused.mean - truth)[:, 0] ** 2)):.3f}")
output.mkdir(parents=True, exist_ok=True)
ek.plotting.EstimatesDisplay.from_estimates(fused, truth).figure_.savefig(output / "two_rates.png")
