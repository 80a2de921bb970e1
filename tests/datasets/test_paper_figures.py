"""The papers' figures, and those of independent NumPy implementations, through the examples."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support.dense import assert_close

import estimkit as ek


def example(name):
    path = Path(__file__).parents[2] / "examples" / f"paper_{name}.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


qcomp, risk, range_rate, rrr = map(example, ("qcomp", "risk", "range_rate", "rrr"))


def test_the_ballistic_crossing_is_the_papers():
    tables, equations = qcomp.find_crossings(ek.datasets.make_ballistic(n_series=1, random_state=0))
    for search, reference in ((tables, 2.07), (equations, 2.09)):
        assert search.n_q_ == pytest.approx(2.11, abs=0.1)
        assert search.n_q_ == pytest.approx(reference, abs=0.02)
        assert search.J1_ == pytest.approx(1.49, abs=0.05)
    assert [tables.curve_[J].max() for J in ("J1", "J2")] == pytest.approx([2.76, 2.96], abs=0.01)


def test_the_crossing_is_best_for_velocity_but_not_for_position():
    data = ek.datasets.make_ballistic(n_series=200, random_state=0)
    points = qcomp.five_points(qcomp.find_crossings(data)[0]).values()
    itse = [ek.metrics.itse(ekf, data.measurements, data.states) for _, ekf in points]
    x, vx, y, vy = np.argmin(itse, axis=0)
    assert vx == vy == 2 and max(x, y) < 2


def test_two_rows_of_the_rate_sensor_do_not_give_the_range():
    data = ek.datasets.make_ballistic(random_state=0)
    ekf = ek.ExtendedKalmanFilter(data.model, Q=data.Q, R=data.R, x0=qcomp.X0)
    with pytest.raises(ValueError, match="determine every state"):
        ek.QCompSearch(ekf, two_point=True).fit(data.measurements)


def test_the_papers_risk_is_feasible_only_with_its_printed_P0_and_gains_little():
    data = risk.simulate(100)
    assert_close(risk.STEP_NOISE, data.Q)
    corrected = risk.two_point_filter(data, 0.01)
    assert risk.first_step_limit(corrected, data) == pytest.approx(5.3e-9, rel=0.1)
    with pytest.raises(ek.FilterError, match="infeasible at row 0"):
        risk.errors(corrected, data, risk=7e-9)
    printed = risk.two_point_filter(data, 0.01, printed_P0=True)
    plain = risk.errors(printed, data)
    position, velocity = risk.errors(printed, data, risk=7e-9) / plain
    assert 0.95 < position < 1 < velocity < 1.1
    assert (risk.errors(risk.two_point_filter(data, 0.01, True, True), data) > 10 * plain).all()


@pytest.mark.parametrize("name", range_rate.FILTERS)
def test_range_rate_gains_have_their_closed_forms(name):
    case = range_rate.Case(40, P=(2, 3, 50, 17), V=(0.7, 1.3, 5))
    assert_close(range_rate.update(name, case).gain[0], range_rate.closed_form_gains(case)[name])


@pytest.mark.parametrize(("case", "usual"), [("example 2", 0.7945), ("example 3", 1.7895)])
def test_the_usual_linearisation_moves_away_from_the_measurement(case, usual):
    x = [
        range_rate.update(f, range_rate.CASES[case], (-1, 50)).mean[0, 0] for f in ("OEKF", "AEKF")
    ]
    assert x == pytest.approx([usual, -0.6667], abs=5e-5)


def test_table_one_and_the_slow_convergence():
    before, after = range_rate.table_one()
    assert min(after.values()) > before
    usual, alternative = (
        range_rate.noise_free_errors(name, (2, 2, 10, 10), (1, 1, 5), 50)
        for name in ("OEKF", "AEKF")
    )
    assert_close(alternative, 1 / (1 + 2 * np.arange(1, 51)))
    assert (usual > 10 * alternative).all()


def test_the_alternative_wins_in_a_turn_and_loses_in_straight_flight():
    straight, turn = (range_rate.track_errors(angle, 1, 30) for angle in (0.0, np.pi / 2))
    assert straight["OEKF"][:, 0].mean() < straight["AEKF"][:, 0].mean()
    assert turn["AEKF"][:, 0].mean() < turn["OEKF"][:, 0].mean()


@pytest.mark.slow
def test_rrr_on_the_spring_has_honest_error_bars_from_any_start():
    data = ek.datasets.make_spring(n_series=100, random_state=0)
    fits = rrr.fit_springs(data)
    table = rrr.summarize(data, fits)
    assert ((table["95% cover"] >= 0.9) & (table["95% cover"] <= 0.99)).all()
    np.testing.assert_allclose(table["reported"], [0.249, 0.068, 0.507], rtol=0.1)
    np.testing.assert_allclose(list(rrr.noise_ratios(data, fits).values()), 1, atol=0.15)
    assert np.max(list(rrr.distant_starts(data, fits[:3], (1e-3, 1e3)).values())) < 0.01


def test_rrr_without_process_noise_is_least_squares():
    gaps, misfits = rrr.against_least_squares(2)
    assert gaps.max() < 0.2 and misfits.max() < 0.03


def test_rrr_recovers_the_aircraft():
    data = ek.datasets.make_aircraft(n_series=2, random_state=0)
    table = rrr.summarize(data, rrr.fit_aircraft(data))
    assert (np.abs(table["mean"] - table["truth"]) < 3.5 * table["reported"] / np.sqrt(2)).all()
    assert np.sum(table["reported"] < 0.1 * np.abs(table["truth"])) == 9  # all but the bias
