"""Bizup and Brown, "The over-extended Kalman filter - don't use it!": the usual linearisation of
range rate (OEKF) against one that leaves out the position terms (AEKF).

Units are nautical miles and knots. Headings are in degrees from the y axis, so 0 is radial.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import estimkit as ek
from estimkit.plotting import RMSEDisplay

FILTERS = {
    "position only": (ek.KalmanFilter, None),
    "OEKF": (ek.ExtendedKalmanFilter, "usual"),
    "AEKF": (ek.ExtendedKalmanFilter, "alternative"),
    "combined, usual": (ek.CombinedKalmanFilter, "usual"),
    "combined, alternative": (ek.CombinedKalmanFilter, "alternative"),
}
# Equations 45 and 46. The paper prints P[3, 1] as 0.148, which is not symmetric.
CORRELATED_P = np.array(
    [
        [0.04, 0.0008, 2.09, 0.278],
        [0.0008, 0.001, 0.057, 0.215],
        [2.09, 0.057, 290.0, -8.48],
        [0.278, 0.215, -8.48, 67.0],
    ]
)
CORRELATED_V = (6.75, 0.0004, 5.25)


class Case(NamedTuple):
    """A target believed to be at (0, 50) at 500 knots, and its range-rate innovation."""

    heading: float = 0.0
    P: object = (2, 2, 50, 50)
    V: tuple = (1, 1, 5)
    innovation: float = 20.0


CASES = {
    "example 1": Case(),
    "example 2": Case(90),
    "example 3": Case(30, P=(2, 2, 10, 10)),
    "example 4": Case(75, innovation=50),
    "correlated, 20 knots": Case(90, CORRELATED_P, CORRELATED_V),
    "correlated, 180 knots": Case(90, CORRELATED_P, CORRELATED_V, 180),
}


def make_filter(name, R, dt=None, **settings):
    """One of FILTERS, and how many of the channels x, y and range rate it reads."""
    kind, linearization = FILTERS[name]
    m = 3 if linearization else 2
    sensor = linearization and ek.models.RadarSensor(cartesian=True, linearization=linearization)
    model = ek.models.ConstantVelocity(2, dt=dt, sensor=sensor, noise="piecewise")
    return kind(model, R=R[..., :m, :m], **settings), m


def update(name, case, position=(0, 50), repeats=1):
    """Update the prior with one measurement, `repeats` times, while no time passes."""
    velocity = 500 * np.sin(np.radians([case.heading, 90 - case.heading]))
    estimator, m = make_filter(name, np.diag(case.V), Q=0.0, x0=[0, 50, *velocity], P0=case.P)
    z = [*position, velocity[1] + case.innovation][:m]
    return estimator.filter([z] * repeats, t=np.zeros(repeats))


def bias(case):
    """How far the OEKF's position is from the AEKF's, when the position is measured as expected."""
    return np.hypot(*(update("OEKF", case).mean - update("AEKF", case).mean)[0, :2])


def closed_form_gains(case):
    """Equations 31 to 37, 43 and 44. They assume a range of 1, so ẋ there is ẋ / 50 here."""
    (p11, p22, _, p44), (v11, v22, v33) = case.P, case.V
    a = 500 * np.sin(np.radians(case.heading)) / 50
    alternative = np.zeros((4, 3))
    alternative[[0, 1, 3], [0, 1, 2]] = p11 / (p11 + v11), p22 / (p22 + v22), p44 / (p44 + v33)
    usual, combined = alternative.copy(), alternative.copy()
    usual[::3, ::2] = [[p11 * (p44 + v33), a * p11 * v11], [-a * p11 * p44, p44 * (p11 + v11)]]
    usual[::3, ::2] /= p11 * (p44 + v33 + a**2 * v11) + v11 * (p44 + v33)
    staged = p11 * v11 / (p11 + v11)  # equation 43's p11 is the one that the first stage leaves
    combined[::3, 2] = np.array([a * staged, p44]) / (a**2 * staged + p44 + v33)
    gains = (alternative[:, :2], usual, alternative, combined, alternative)
    return dict(zip(FILTERS, gains, strict=True))


def table_one():
    """The bias before and after each change that Table 1 says will raise it."""
    base = Case(30)
    changes = {
        "p11 doubled": {"P": (4, 2, 50, 50)},
        "p44 halved": {"P": (2, 2, 50, 25)},
        "v11 doubled": {"V": (2, 1, 5)},
        "v33 halved": {"V": (1, 1, 2.5)},
        "innovation doubled": {"innovation": 40},
        "heading 90°": {"heading": 90},
    }
    return bias(base), {name: bias(base._replace(**change)) for name, change in changes.items()}


def show_gains():
    print("Largest difference from the closed-form gains, over examples 1 to 4")
    for name in FILTERS:
        cases = list(CASES.values())[:4]
        worst = max(
            np.abs(update(name, c).gain[0] - closed_form_gains(c)[name]).max() for c in cases
        )
        print(f"  {name:24}{worst:.1e}")


def show_examples(output):
    print("\nPosterior x from a prior at (0, 50) and a measurement at (-1, 50), and the")
    print("largest gap between the OEKF and the AEKF over eight measurements a mile from the prior")
    print(f"{'':24}{'OEKF':>9}{'AEKF':>9}{'combined, usual':>17}{'largest gap':>13}")
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    ring = np.array([(np.sin(a), 50 + np.cos(a)) for a in np.radians(range(0, 360, 45))])
    for ax, (title, case) in zip(axes.flat, CASES.items(), strict=True):
        x = [
            update(name, case, (-1, 50)).mean[0, 0] for name in ("OEKF", "AEKF", "combined, usual")
        ]
        aekf, oekf = (
            np.array([update(name, case, z).mean[0, :2] for z in ring]) for name in ("AEKF", "OEKF")
        )
        gap = np.hypot(*(oekf - aekf).T).max()
        print(f"  {title:22}{x[0]:9.4f}{x[1]:9.4f}{x[2]:17.4f}{gap:13.2f}")
        ax.plot(0, 50, "k*", *ring.T, "k+")
        ax.plot(*aekf.T, "o", fillstyle="none", markersize=9)
        ax.plot(*oekf.T, "o")
        ax.set(title=title, xlabel="x", ylabel="y")
    figure.legend(["prior", "measurements", "AEKF", "OEKF"], loc="outside lower center", ncols=4)
    figure.savefig(output / "range_rate_examples.png")


def show_paradoxes(spacing, output):
    figure, (gains, net, beliefs) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    headings = np.arange(0, 91, 5 * spacing)
    K = np.array([update("OEKF", Case(heading)).gain[0] for heading in headings])
    labels = ["x from x", "x from range rate", "ẏ from range rate"]
    gains.plot(headings, K[:, [0, 0, 3], [0, 2, 2]], label=labels)
    gains.set(title="1. Gains fall off the radial", xlabel="heading", ylabel="OEKF gain")
    print("\nParadox 1: from heading 0 to 90, the gain of")
    for label, gain in (("x on x", K[:, 0, 0]), ("ẏ on range rate", K[:, 3, 2])):
        print(f"  {label} falls from {gain[0]:.2f} to {gain[-1]:.2f}")

    around = np.arange(0, 361, 15 * spacing)
    net.axhspan(0, 1, color="0.93")
    for name in ("OEKF", "AEKF"):
        moved = [-update(name, Case(heading), (-1, 50)).mean[0, 0] for heading in around]
        net.plot(around, moved, label=name)
        print(
            f"Paradox 2: the {name}'s net gain on x runs from {min(moved):.2f} to {max(moved):.2f}."
        )
    net.set(title="2. The net gain leaves [0, 1]", xlabel="heading", ylabel="net gain on x")

    variances = np.geomspace(0.5, 500, 10)
    biases = [bias(Case(30, (2, 2, v, v))) for v in variances]
    beliefs.semilogx(variances, biases, label="OEKF less AEKF")
    beliefs.set(title="3. Certainty adds bias", xlabel="prior velocity variance", ylabel="miles")
    print(f"Paradox 3: as the velocity variance falls from 500 to 0.5, the bias grows from "
          f"{biases[-1]:.2f} to {biases[0]:.2f} miles.")  # fmt: skip
    for ax in (gains, net, beliefs):
        ax.legend()
    figure.savefig(output / "range_rate_paradoxes.png")

    before, after = table_one()
    print(f"\nTable 1: example 1 at heading 30° has a bias of {before:.2f} miles. With")
    for change, value in after.items():
        print(f"  {change:22}{value:.2f}  {'up' if value > before else 'down'}")
    fine = np.arange(45, 91, spacing)
    print(f"  It peaks at heading {fine[np.argmax([bias(Case(h)) for h in fine])]}°.")


def noise_free_errors(name, P, V, repeats=2000):
    """The truth stays at (0, 51, 500, 50), and is measured exactly."""
    means = update(name, Case(90, P, V, innovation=50), (0, 51), repeats).mean
    return np.hypot(means[:, 0], means[:, 1] - 51)


def show_convergence(output):
    print("\nExact measurements: position error after 1, 10 and 100, and how many until under 0.1")
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    priors = {"diagonal": ((2, 2, 10, 10), (1, 1, 5)), "correlated": (CORRELATED_P, CORRELATED_V)}
    for ax, (title, prior) in zip(axes, priors.items(), strict=True):
        for name in ("OEKF", "AEKF"):
            errors = noise_free_errors(name, *prior)
            count = np.flatnonzero(errors >= 0.1).max(initial=-1) + 2
            cells = "".join(f"{v:8.3f}" for v in errors[[0, 9, 99]])
            needed = count if count <= len(errors) else f">{len(errors)}"
            print(f"  {title:12}{name}{cells}{needed:>7}")
            ax.loglog(np.arange(1, len(errors) + 1), errors, label=name)
        ax.set(title=f"{title} prior", xlabel="measurements", ylabel="position error (miles)")
        ax.legend()
    figure.savefig(output / "range_rate_convergence.png")


def track_errors(turn, Q_factor, n_series):
    """Each filter's RMSE at each step, from starts that are off by half a mile and 50 knots."""
    rng = np.random.default_rng(0)
    data = ek.datasets.make_radar_track(
        turn=turn, cartesian=True, n_series=n_series, random_state=rng
    )
    std = np.array([0.5, 0.5, 50, 50])
    start = {"x0": data.x0 + std * rng.standard_normal((n_series, 4)), "P0": std**2}
    errors = {}
    for name in FILTERS:
        estimator, m = make_filter(name, data.R, data.model.dt, Q=Q_factor * data.Q, **start)
        rmse = ek.metrics.rmse_over_time(estimator, data.measurements[..., :m], data.states)
        errors[name] = np.hypot(rmse[:, ::2], rmse[:, 1::2])
    return errors


def show_tracks(n_series, output):
    studies = {
        "straight": track_errors(0.0, 1, n_series),
        "90° turn": track_errors(np.pi / 2, 1, n_series),
        "90° turn, Q for 1 g": track_errors(np.pi / 2, 1e4, n_series),
    }
    print(f"\nRMSE of position (miles) and velocity (knots) over {n_series} runs")
    print(f"{'':24}" + "".join(f"{title:>21}" for title in studies))
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), sharex=True, layout="constrained")
    for name, style in zip(FILTERS, ("-", "-", "-", ":", ":"), strict=True):
        overall = (np.sqrt(np.mean(study[name] ** 2, axis=0)) for study in studies.values())
        print(f"  {name:22}" + "".join(f"{p:13.3f}{v:8.1f}" for p, v in overall))
        for column, (title, study) in zip(axes.T, studies.items(), strict=True):
            display = RMSEDisplay(study[name], ["position (miles)", "velocity (knots)"])
            display.plot(column, name=name, linestyle=style)
            column[0].set(title=title, xlabel="")
            column[0].get_legend().remove()
    figure.legend(handles=list(axes[0, 0].lines), loc="outside lower center", ncols=5)
    figure.savefig(output / "range_rate_tracks.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 runs of 500, fewer headings")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    show_gains()
    show_examples(args.output)
    show_paradoxes(6 if args.quick else 1, args.output)
    show_convergence(args.output)
    show_tracks(10 if args.quick else 500, args.output)


if __name__ == "__main__":
    main()
