"""Tune a filter on the real Nile series and draw it. Then identify a simulated spring."""

import argparse
from pathlib import Path

import pandas as pd

import estimkit as ek

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path(), help="where the figure goes")
output = parser.parse_args().output

# The Nile's yearly flow (Cobb, 1978). No model and no noise settings: both are learned or implied.
nile = ek.datasets.load_nile()
flow = pd.DataFrame(nile.measurements, nile.t, ["flow"])
river = ek.AutoTune(ek.KalmanFilter()).fit(flow)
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

display = ek.plotting.EstimatesDisplay.from_estimator(river, flow, smooth=True)
ek.plotting.ForecastDisplay.from_forecast(river.forecast(flow, 10), ax=display.axes_, color="C1")
display.figure_.set_size_inches(8, 3)
output.mkdir(parents=True, exist_ok=True)
display.figure_.savefig(output / "quickstart.png", dpi=110)
print(f"Saved {output / 'quickstart.png'}")
