"""From "An optimization approach to adaptive Kalman filtering": OAE beside MMAE on 20,000 random
curves, and the heading of a unicycle from its positions alone.
"""

import argparse
import itertools
import math
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import estimkit as ek

CURVES = {
    "smooth": ek.datasets.make_smooth_trajectory,
    "piecewise": ek.datasets.make_piecewise_trajectory,
}
ETAS, SIGMAS = (0.05, 0.5), (0.05, 1.4)
READINGS = list(
    itertools.product(("centered", "trailing"), ("filter", "winner", "bank", "survivor"))
)


def mmae(R, **options):
    model = ek.models.ConstantVelocity(1, noise="piecewise")
    bank = [ek.KalmanFilter(model, Q=q, R=R) for q in (0.0, 0.1, 1.0, 10.0)]
    return ek.MMAE(bank, n_jobs=-1, **options)


def oae(R, **options):
    return ek.OAE(delta=5, epsilon=0.5, q_range=(0, 10), R=R, n_jobs=-1, **options)


def grid(n_series, size):
    """For each kind of curve, the paper's 100 cells if the size is 10."""
    cells = itertools.product(CURVES.values(), np.linspace(*ETAS, size), np.linspace(*SIGMAS, size))
    return [
        make(eta=eta, noise=sigma, n_series=n_series, random_state=seed)
        for seed, (make, eta, sigma) in enumerate(cells)
    ]


def errors(cells, estimate):
    """The mean of |estimate - truth| / |truth| in each cell, by kind of curve, eta and sigma."""
    found = []
    for data in cells:
        truth, mean = data.states[..., 0], estimate(data.R.item(), data.measurements)[..., 0]
        found.append(np.mean(np.linalg.norm(mean - truth, axis=1) / np.linalg.norm(truth, axis=1)))
    return np.reshape(found, (len(CURVES), -1, math.isqrt(len(cells) // len(CURVES))))


def show(name, ours, theirs):
    ratios, wins = (
        ours.mean(axis=(1, 2)) / theirs.mean(axis=(1, 2)),
        (ours < theirs).sum(axis=(1, 2)),
    )
    print(f"{name:32}" + "".join(f"{r:10.2f}{w:6}" for r, w in zip(ratios, wins, strict=True)))


def whole_grid(cells, output):
    began = time.perf_counter()
    reference = errors(cells, lambda R, Z: mmae(R).predict(Z))
    default = errors(cells, lambda R, Z: oae(R).predict(Z))
    count = sum(len(data.states) for data in cells)
    print(f"OAE and MMAE on {count:,} curves took {time.perf_counter() - began:.0f} s.\n")
    print(f"{'Error over that of MMAE':32}{'smooth':>10}{'wins':>6}{'piecewise':>10}{'wins':>6}")
    print(f"{'paper':32}{0.83:10}{99:6}{0.85:10}{87:6}")
    show("OAE", default, reference)

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, name, ratio in zip(axes, CURVES, default / reference, strict=True):
        sigmas, etas = (np.linspace(*ends, len(ratio)) for ends in (SIGMAS, ETAS))
        mesh = ax.pcolormesh(sigmas, etas, ratio, cmap="RdBu_r", vmin=0.6, vmax=1.4)
        ax.set(title=f"{name} curves", xlabel="noise σ")
    axes[0].set_ylabel("rate of change η")
    figure.colorbar(mesh, label="OAE's error over MMAE's", extend="both")
    figure.savefig(output / "oae_grid.png")


def other_readings(cells):
    print(f"\nOn {sum(len(data.states) for data in cells):,} curves")
    reference = errors(cells, lambda R, Z: mmae(R).predict(Z))
    for window, chain in READINGS:
        found = errors(cells, lambda R, Z, w=window, c=chain: oae(R, window=w, chain=c).predict(Z))
        show(f"OAE {window}, {chain}", found, reference)
    show("MMAE, floor=0.01", errors(cells, lambda R, Z: mmae(R, floor=0.01).predict(Z)), reference)
    show("MMAE, lag=5", errors(cells, lambda R, Z: mmae(R).smooth(Z, lag=5).mean), reference)


def draw_tracks(output):
    figure, axes = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
    for ax, (name, make) in zip(axes, CURVES.items(), strict=True):
        data = make(eta=0.1, noise=0.5, random_state=0)
        ax.plot(data.measurements, ".", color="0.6", markersize=4, label="measured")
        ax.plot(data.states, "k", linewidth=1, label="truth")
        for label, method in (("OAE", oae), ("MMAE", mmae)):
            ax.plot(method(0.25).predict(data.measurements)[:, 0], linewidth=1, label=label)
        ax.set_ylabel(name)
    ax.set_xlabel("step")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(output / "oae_tracks.png")


def unicycle(output):
    data = ek.datasets.make_unicycle(random_state=0)
    tuned = ek.OAE().fit(data.measurements, t=data.t)
    figure, (path, heading) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    path.plot(*data.measurements.T, ".", color="0.6", markersize=4, label="measured")
    path.plot(*data.states[:, :2].T, "k", linewidth=1, label="truth")
    heading.plot(data.t, data.states[:, 2], "k", linewidth=1)

    def rmse(positions):
        return np.sqrt(np.mean(np.sum((positions - data.states[:, :2]) ** 2, axis=1)))

    print(f"\nUnicycle. The measured positions are {rmse(data.measurements):.4f} off.")
    for name, method in (("filtered", tuned.filter), ("smoothed", tuned.smooth)):
        x, vx, y, vy = method(data.measurements, t=data.t).mean.T
        angle = np.arctan2(vy, vx)
        miss = np.degrees(np.abs(np.angle(np.exp(1j * (angle - data.states[:, 2])))))
        print(f"{name}: RMSE {rmse(np.c_[x, y]):.4f}, median heading error {np.median(miss):.1f}°")
        path.plot(x, y, linewidth=1, label=f"OAE, {name}")
        heading.plot(data.t, angle, ".", markersize=4)
    path.set(xlabel="x", ylabel="y")
    heading.set(xlabel="time (s)", ylabel="heading (rad)")
    figure.legend(loc="outside upper center", ncols=4)
    figure.savefig(output / "oae_unicycle.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="16 curves")
    parser.add_argument("--output", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    whole_grid(grid(2, 2) if args.quick else grid(100, 10), args.output)
    other_readings(grid(2, 2) if args.quick else grid(10, 10))
    draw_tracks(args.output)
    unicycle(args.output)


if __name__ == "__main__":
    main()
