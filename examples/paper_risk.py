"""Swati and Bhaumik, "Nonlinear estimation using risk sensitive formulation of cubature
quadrature Kalman filter": the paper's study, then when risk sensitivity pays.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

import estimkit as ek
from estimkit.plotting import RMSEDisplay

PAPER_RISK = 7e-9
RISKS = (1e-9, 3e-9, 5e-9)
FRACTIONS = (0.03, 0.1, 0.2, 0.3, 0.5)
Q_FACTORS = (10, 100, 1e3, 1e4, 1e5)
# The true q, and the filter's q and ballistic coefficient. The true coefficient is 40,000.
MODELS = (
    (1, 1, 40e3),
    (1, 0.01, 40e3),
    (100, 0.01, 40e3),
    (1000, 0.01, 40e3),
    (1, 1, 36e3),
    (1, 1, 20e3),
    (1, 1, 80e3),
)
STEP_NOISE = np.kron(np.eye(2), [[8 / 3, 2], [2, 2]])  # for q = 1 and scans 2 s apart


def simulate(n_series, q=1):
    return ek.datasets.make_ballistic(sensor="position", q=q, n_series=n_series, random_state=0)


def two_point_filter(data, q, printed_velocity=False, printed_P0=False):
    """The risk-neutral filter, started from each run's first two rows. It runs on the rest."""
    Z, T = data.measurements, data.model.dt
    R = data.R.reshape(*Z.shape, 2)
    velocity = (Z[:, 1] - Z[:, 0]) / T * (-1 if printed_velocity else 1)
    cross = (-1 if printed_P0 else 1) / T
    return ek.RiskSensitiveCQKF(
        data.model,
        Q=q * STEP_NOISE,
        R=R[:, 2:].reshape(-1, 2, 2),
        x0=np.stack([Z[:, 1], velocity], axis=2).reshape(-1, 4),
        P0=np.kron(R[:, 1], [[1, cross], [cross, 2 / T**2]]),
    )


def errors(estimator, data, **changes):
    """The RMSE of position and of velocity, over all the runs and steps."""
    changed = clone(estimator).set_params(**changes)
    rmse = ek.metrics.rmse_over_time(changed, data.measurements[:, 2:], data.states[:, 2:])
    return np.sqrt(np.mean(rmse[:, :2] ** 2 + rmse[:, 2:] ** 2, axis=0))


def first_step_limit(estimator, data):
    """The largest μ that leaves P⁻¹ - 2 μ I positive definite at every run's first step."""
    first = estimator.filter(data.measurements[:, 2:]).predicted_cov[:, 0]
    return 0.5 / np.linalg.eigvalsh(first).max()


def papers_study(data, output):
    print(f"The filter has q = 0.01 and the truth q = 1; {len(data.states)} runs.")
    print(f"{'start':22}{'μ':>7}{'position RMSE (m)':>21}{'velocity RMSE (m/s)':>21}")
    corrected = two_point_filter(data, 0.01)
    printed_P0 = two_point_filter(data, 0.01, printed_P0=True)
    for name, estimator, risk in (
        ("corrected", corrected, 3e-9),
        ("printed P0", printed_P0, PAPER_RISK),
    ):
        plain, risky = errors(estimator, data), errors(estimator, data, risk=risk)
        print(f"{name:22}{0:7}" + "".join(f"{v:13.1f}{'':8}" for v in plain))
        changes = zip(risky, risky / plain - 1, strict=True)
        print(f"{'':22}{risk:7.0e}" + "".join(f"{v:13.1f}{c:+8.1%}" for v, c in changes))
    as_printed = errors(two_point_filter(data, 0.01, printed_velocity=True, printed_P0=True), data)
    print(f"{'printed P0, velocity':22}{0:7}" + "".join(f"{v:13.1f}{'':8}" for v in as_printed))
    print(f"\nFrom the corrected start μ must be below {first_step_limit(corrected, data):.2e}:")
    try:
        errors(corrected, data, risk=PAPER_RISK)
    except ek.FilterError as error:
        print(f"  {error}")

    runs = {"X": data.measurements[:, 2:], "y": data.states[:, 2:], "t": data.t[2:]}
    display = RMSEDisplay.from_estimator(printed_P0, **runs, name="CQKF")
    risky = clone(printed_P0).set_params(risk=PAPER_RISK)
    RMSEDisplay.from_estimator(
        risky, **runs, ax=display.axes_, name="RSCQKF, μ = 7e-9", linestyle="--"
    )
    for ax in display.axes_:
        ax.set(yscale="log", xlabel="time (s)")
    display.figure_.savefig(output / "risk_rmse.png")


def sweep(n_series, models, output):
    print("\nPosition RMSE as a share of the risk-neutral filter's; - is infeasible.")
    print(
        f"{'true':>5}{'filter':>13}{'neutral':>9}{'risk':>7}{'risk_fraction':>29}{'larger Q':>30}"
    )
    settings = "".join(f"{v:7.2g}" for v in RISKS + FRACTIONS)
    print(f"{'q':>5}{'q':>6}{'beta':>7}{'(m)':>9}{settings}{'best':>7}")
    figure, ax = plt.subplots(figsize=(8.5, 4.5), layout="constrained")
    for true_q, q, beta in models:
        data = simulate(n_series, true_q)
        estimator = clone(two_point_filter(data, q)).set_params(model__params={"beta": beta})
        neutral = errors(estimator, data)[0]
        trials = [{"risk": v} for v in RISKS] + [{"risk_fraction": v} for v in FRACTIONS]
        shares = [share(estimator, data, neutral, trial) for trial in trials]
        larger = {f: share(estimator, data, neutral, {"Q": f * estimator.Q}) for f in Q_FACTORS}
        best = min(larger, key=larger.get)
        cells = "".join(f"{v:7.3f}" if np.isfinite(v) else f"{'-':>7}" for v in shares)
        print(f"{true_q:5g}{q:6g}{beta:7.0f}{neutral:9.0f}{cells}{larger[best]:7.3f} at {best:g} Q")
        label = f"{true_q}, {q}, {beta:.0f}"
        ax.plot([0, *FRACTIONS], [1, *shares[len(RISKS) :]], "o-", label=label)
    ax.axhline(1, color="k", linewidth=0.7)
    ax.set(xlabel="risk_fraction", ylabel="position RMSE over the risk-neutral filter's")
    figure.legend(title="true q; filter's q and β", loc="outside right upper")
    figure.savefig(output / "risk_sweep.png")


def share(estimator, data, neutral, changes):
    try:
        return errors(estimator, data, **changes)[0] / neutral
    except ek.FilterError:
        return np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 runs instead of 500, two models")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    n_series = 10 if args.quick else 500
    papers_study(simulate(n_series), args.output)
    sweep(n_series, MODELS[::5] if args.quick else MODELS, args.output)


if __name__ == "__main__":
    main()
