"""Track GPS fixes that come at irregular times, with a gap in a tunnel. The drive is simulated."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import estimkit as ek

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
output = parser.parse_args().output

# The data: degrees of latitude and longitude on a datetime index, 4 m off, and blank for 25 s.
METRES = 111_195 * np.array([np.cos(np.radians(47.37)), 1.0])  # in a degree east and north
rng = np.random.default_rng(0)
seconds = np.cumsum(rng.uniform(0.3, 2.0, 300))
road = np.column_stack([10 * seconds + 150 * np.sin(seconds / 25), 400 * np.cos(seconds / 40)])
fixes = pd.DataFrame(
    [8.54, 47.37] + (road + rng.normal(0, 4, road.shape)) / METRES,
    index=pd.Timestamp("2024-05-01 08:00", tz="UTC") + pd.to_timedelta(seconds, unit="s"),
    columns=["lon", "lat"],
)
fixes.loc[(seconds > 115) & (seconds < 140)] = np.nan

# The job. The index gives the times, and the labels [0, 0] tie the noise of the two axes.
metres = (fixes - [8.54, 47.37]) * METRES
kf = ek.KalmanFilter(ek.models.ConstantAcceleration())
tuned = ek.MaximumLikelihood(kf, Q_structure=[0, 0], R_structure=[0, 0]).fit(metres)
track = tuned.smooth(metres).to_frame()
print(f"Learned noise of a fix: {np.sqrt(tuned.R_[0, 0]):.2f} m (truly 4)")
print(track[["x", "y", "vx", "vy", "x_std"]].iloc[::50].round(1))

error = np.linalg.norm(track[["x", "y"]] - road, axis=1)
print(
    f"Position RMSE {np.sqrt(np.mean(error**2)):.1f} m, where a fix is {4 * np.sqrt(2):.1f} m off"
)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(metres.lon, metres.lat, ".", color="0.5", label="fixes")
left.plot(track.x, track.y, label="smoothed")
left.set(xlabel="east (m)", ylabel="north (m)")
right.plot(seconds, error, label="error")
right.plot(seconds, np.hypot(track.x_std, track.y_std), label="expected")
right.set(xlabel="time (s)", ylabel="metres", ylim=(0, None))
left.legend()
right.legend()
output.mkdir(parents=True, exist_ok=True)
figure.savefig(output / "gps_track.png", dpi=110)
