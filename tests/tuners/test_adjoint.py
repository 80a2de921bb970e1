"""The slope in every variance from one backward pass, against central differences."""

import numpy as np
import pytest
from support.dense import dense_system

import estimkit as ek
from estimkit._runtime.problem import Problem
from estimkit.filters._base.access import Access
from estimkit.tuners._learning.task import Task
from estimkit.tuners._optimize.adjoint import noise_slopes

D = dense_system(n=3, m=4, steps=40)
GAPPY = np.where(np.random.default_rng(0).random(D.Z.shape) < 0.4, np.nan, D.Z)
LOGS, TIMES = [GAPPY[:25], GAPPY[25:]], [np.r_[0:9, 8:24] * 0.7, np.arange(15.0)]


def bent(**more):
    return ek.Model(
        lambda x: D.F @ x + 0.3 * np.sin(x[::-1]),
        lambda x: D.H @ x + 0.2 * np.cos(x[0] * x[1]),
        3,
        **more,
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("structure", ["diagonal", "full", "scale"])
@pytest.mark.parametrize(
    "model",
    [D.model, bent(), bent(noise=lambda Q, x: Q * (1 + np.sin(x[0]) ** 2))],
    ids=["linear", "bent", "noise function"],
)
def test_the_slope_is_that_of_the_filters_likelihood(model, structure):
    ekf = ek.ExtendedKalmanFilter(model, Q=0.1 * D.Q, R=D.R, x0=D.x0, P0=0.1 * D.P0)
    tuner = ek.MaximumLikelihood(Q_structure=structure, R_structure=structure)
    task = Task(tuner, ekf, Access(ekf).read_to_fit(LOGS, None, TIMES), ("Q", "R", "params"))
    unknowns, vector = task.unknowns, task.unknowns.vector(task.unknowns.start)

    def value(point):
        found = task.arguments(unknowns.settings(point))
        return ekf.set_params(**found).filter(LOGS, t=TIMES).log_likelihood

    slope = noise_slopes(task, task.problem, unknowns, unknowns.start, False)[0]
    expected = [(value(vector + h) - value(vector - h)) / 2e-7 for h in 1e-7 * np.eye(len(vector))]
    np.testing.assert_allclose(slope, expected, atol=2e-3 * np.abs(expected).max())


def ranging(n_beacons, kind=ek.ExtendedKalmanFilter):
    beacons = 10 * np.exp(2j * np.pi * np.arange(n_beacons) / n_beacons)
    model = ek.Model(
        lambda x: 0.98 * x, lambda x: np.hypot(x[0] - beacons.real, x[1] - beacons.imag), 2
    )
    truth = kind(model, Q=0.1, R=np.linspace(0.1, 1, n_beacons), x0=[0, 0], P0=1.0)
    return kind(model, x0=[0, 0], P0=1.0), truth.sample(300, random_state=0).measurements


def test_many_variances_cost_few_passes_and_reach_the_same_top(monkeypatch):
    ekf, Z = ranging(24)
    passes, run = [], Problem.run
    monkeypatch.setattr(Problem, "run", lambda *a, **k: passes.append(1) or run(*a, **k))
    monkeypatch.setattr(Problem, "run_each", lambda p, s, keep=(): (p.run(e, keep) for e in s))
    fast, n_fast = ek.MaximumLikelihood(ekf).fit(Z), len(passes)
    monkeypatch.setattr("estimkit.tuners._optimize.adjoint.pays", lambda *a: False)
    slow = ek.MaximumLikelihood(ekf).fit(Z)
    assert len(passes) - n_fast > 3 * n_fast
    assert np.abs((fast.R_ - slow.R_).diagonal() / slow.R_std_.diagonal()).max() < 0.005
    np.testing.assert_allclose(fast.R_std_, slow.R_std_, rtol=1e-3)


def test_a_filter_that_the_backward_pass_does_not_describe_is_found_out(monkeypatch):
    ekf, Z = ranging(14)
    tuner = ek.MaximumLikelihood(ekf.set_params(fading=1.2))
    tried = tuner.fit(Z).log_likelihood_
    monkeypatch.setattr("estimkit.tuners._optimize.adjoint.pays", lambda *a: False)
    assert tried == pytest.approx(tuner.fit(Z).log_likelihood_, abs=1e-5)
