"""Identify an ODE's parameters, with error bars, from noisy counts of one of two species."""

import numpy as np
from scipy.integrate import solve_ivp

import estimkit as ek


def predation(x, birth, capture, death):
    prey, predators = x
    return [birth * prey - capture * prey * predators, 0.1 * prey * predators - death * predators]


# The data: the prey alone, counted at irregular times.
rng, truth = np.random.default_rng(0), {"birth": 1.1, "capture": 0.4, "death": 0.4}
t = np.concatenate([[0], np.sort(rng.uniform(0, 40, 300))])
solution = solve_ivp(lambda _, x: predation(x, **truth), (0, 40), [10, 2], t_eval=t, rtol=1e-9)
counts = solution.y[0] + rng.normal(0, 0.3, len(t))

# The job. The predators' first count is known, and fixes the units that they are counted in.
guess = {"birth": 0.8, "capture": 0.3, "death": 0.6}
model = ek.Model(
    predation, lambda x: x[0], ["prey", "predators"], params=guess, continuous=True, substeps=4
)
ekf = ek.ExtendedKalmanFilter(model, x0=[10, 2], P0=[1, 0])
tuned = ek.MaximumLikelihood(ekf).fit(counts, t=t)
for name, value in tuned.params_.items():
    print(f"{name:8} {value:.4f} +- {tuned.params_std_[name]:.4f}  (truly {truth[name]})")
print(ek.diagnose(tuned, counts, t=t))
