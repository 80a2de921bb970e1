"""Saha, Ghosh and Goswami, "Robustness and sensitivity metrics for tuning the extended Kalman
filter": find Q_comp for a ballistic target, then test it by Monte Carlo.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

import estimkit as ek
from estimkit.plotting import RMSEDisplay, RobustnessDisplay

# Tables II and III. The paper prints P0[0, 2] as negative, which is not a covariance.
X0 = 1e5 * np.array([2.336, -0.022, 0.889, -0.004])
P0 = 1e3 * np.array(
    [
        [99.39, -0.56, 22.38, -1.73],
        [-0.56, 0.23, -0.01, 0.04],
        [22.38, -0.01, 9.15, -0.58],
        [-1.73, 0.04, -0.58, 0.09],
    ]
)
NOMINAL_Q = 1e2 * np.array(
    [
        [20.80, 0.06, -0.96, -0.40],
        [0.06, 0.06, -0.12, 0.01],
        [-0.96, -0.12, 6.00, 0.13],
        [-0.40, 0.01, 0.13, 0.04],
    ]
)
SENSITIVE_END, ROBUST_END = -2.18, 5.82  # the paper's n_q at S3 and R3


def find_crossings(data):
    """The search on one run: from the paper's tables, and from its equations 22 and 23."""
    ekf = ek.ExtendedKalmanFilter(data.model, Q=NOMINAL_Q, R=data.R, x0=X0, P0=P0)
    from_guess = clone(ekf).set_params(Q=data.Q)
    return (
        ek.QCompSearch(ekf).fit(data.measurements[0]),
        ek.QCompSearch(from_guess, adaptive_P0=True, adaptive_Q=True).fit(data.measurements[0]),
    )


def five_points(search):
    """(n_q, filter) at the paper's two ends, at the crossing, and half-way between them."""
    levels = np.interp(range(5), [0, 2, 4], [SENSITIVE_END, search.n_q_, ROBUST_END])
    return {
        name: (
            n_q,
            clone(search.best_estimator_).set_params(Q=search.Q_ * 10 ** (n_q - search.n_q_)),
        )
        for name, n_q in zip(("S3", "S2", "C", "R2", "R3"), levels, strict=True)
    }


def print_crossings(tables, equations):
    print(f"{'':16}{'J1 max':>8}{'J2 max':>8}{'n_q':>8}{'height':>8}   useful n_q")
    rows = {"paper": (2.72, 2.91, 2.11, 1.49, SENSITIVE_END, ROBUST_END)}
    for name, s in (("tables II, III", tables), ("eqs. 22, 23", equations)):
        rows[name] = (s.curve_["J1"].max(), s.curve_["J2"].max(), s.n_q_, s.J1_, *s.n_q_range_)
    for name, (*figures, low, high) in rows.items():
        print(f"{name:16}" + "".join(f"{v:8.2f}" for v in figures) + f"   {low:.2f} to {high:.2f}")


def monte_carlo(data, points, truth, output):
    X, y, t = data.measurements, data.states, data.t
    names, axes, rmse, itse = data.model.states, None, {}, {}
    for name, (n_q, ekf) in points.items():
        label = f"{name}, n_q = {n_q:5.2f}"
        display = RMSEDisplay.from_estimator(
            ekf, X, y, t=t, bound=name == "R3" and truth, ax=axes, name=label
        )
        axes, rmse[label], itse[label] = display.axes_, display.rmse, ek.metrics.itse(ekf, X, y)
    for ax in axes:
        ax.set(yscale="log", xlabel="time (s)")
    display.figure_.savefig(output / "qcomp_rmse.png")
    rmse["bound"], itse["bound"] = display.bound, data.model.dt * t @ display.bound**2

    print(f"\n{len(X)} runs{'RMSE over the track':>32}{'RMSE at its end':>32}{'ITSE':>27}")
    print(f"{'':16}" + "".join(f"{name:>{w}}" for w in (8, 8, 10) for name in names))
    for label, curve in rmse.items():
        errors = "".join(f"{v:8.1f}" for v in (*np.sqrt(np.mean(curve**2, axis=0)), *curve[-1]))
        print(f"{label:16}{errors}" + "".join(f"{v:10.2e}" for v in itse[label]))
    values = np.array([itse[label] for label in itse if label != "bound"])
    best = (list(points)[i] for i in values.argmin(axis=0))
    print("Lowest ITSE: " + ", ".join(f"{s} at {p}" for s, p in zip(names, best, strict=True)))

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.semilogy(list(points), values, "o-", label=names)
    ax.set(ylabel="ITSE", xlabel="from sensitive to robust")
    ax.legend()
    figure.savefig(output / "qcomp_itse.png")


def show_observability(data, truth, output):
    values = ek.metrics.observability(truth, data.measurements[0], data.states[0])
    print("\nSingular values of the observability matrix")
    for row in (0, 29, 59):
        print(f"t = {data.t[row]:3.0f} s" + "".join(f"{v:11.2e}" for v in values[row]))
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 5.5), sharex=True, layout="constrained")
    top.semilogy(data.t, values, label=[f"SV{i}" for i in range(1, 5)])
    top.set_ylabel("singular value")
    top.legend(ncols=4)
    bottom.plot(data.t, data.states[0, :, 2] / 1000)
    bottom.set(xlabel="time (s)", ylabel="height (km)")
    figure.savefig(output / "qcomp_observability.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="30 runs instead of 1,000")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    data = ek.datasets.make_ballistic(n_series=30 if args.quick else 1000, random_state=0)
    tables, equations = find_crossings(data)
    print_crossings(tables, equations)
    RobustnessDisplay.from_estimator(tables).figure_.savefig(args.output / "qcomp_curve.png")

    truth = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R, x0=data.x0, P0=P0)
    monte_carlo(data, five_points(tables), truth, args.output)
    show_observability(data, truth, args.output)


if __name__ == "__main__":
    main()
