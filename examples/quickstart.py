"""Tune a filter on the real Nile series, identify a simulated spring, and draw both."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import estimkit as ek

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
output = parser.parse_args().output

# The Nile's yearly flow (Cobb, 1978). No model and no noise settings: both are learned or implied.
nile = ek.datasets.load_nile()
river = ek.MaximumLikelihood(ek.KalmanFilter()).fit(nile.measurements)
print(f"Nile: R = {river.R_.item():.0f}, Q = {river.Q_.item():.0f}")


# A model is a plain function. Its other arguments are the parameters to find.
def spring(x, k, c, k3):
    position, velocity = x
    return [velocity, -k * position - c * velocity - k3 * position**3]


data = ek.datasets.make_spring(random_state=0)
guess = {"k": 3.0, "c": 0.0, "k3": 0.0}
model = ek.Model(
    spring, lambda x: x, ["position", "velocity"], params=guess, continuous=True, dt=0.1
)
tuned = ek.RRR(ek.ExtendedKalmanFilter(model, x0=[1, 0])).fit(data.measurements)
for name, value in tuned.params_.items():
    print(
        f"Spring: {name} = {value:.2f} +- {tuned.params_std_[name]:.2f} (truly {data.params[name]})"
    )
print(ek.diagnose(tuned, data.measurements))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for axes, fitted, series in ((left, river, nile), (right, tuned, data)):
    smoothed = fitted.smooth(series.measurements)
    mean, reach = smoothed.mean[:, 0], 1.96 * smoothed.std[:, 0]
    measured = np.reshape(series.measurements, (len(mean), -1))[:, 0]
    axes.plot(series.t, measured, ".", color="0.5", label="measured")
    axes.plot(series.t, mean, label="smoothed")
    axes.fill_between(series.t, mean - reach, mean + reach, alpha=0.3, label="95% band")
    axes.legend()
left.set(title="The Nile, with Q and R learned", xlabel="year", ylabel="flow (10⁸ m³)")
right.set(title="A spring, with its constants learned too", xlabel="time (s)", ylabel="position")
output.mkdir(parents=True, exist_ok=True)
figure.savefig(output / "quickstart.png", dpi=110)
print(f"Saved {output / 'quickstart.png'}")
