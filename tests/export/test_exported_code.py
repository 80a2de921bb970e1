"""Exported code, compiled and run, gives what Python gives."""

import functools
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import firmware
from support.exported import CASES, DENSE, F3, H3, N

import estimkit as ek

# The compilers' slower modes each take some of the cases.
OPTIMISED = {"linear", "sensor_errors"}
SANITIZED = {"linear_with_long_gaps", "tables_and_bounds"}


def step_lengths(kf, Z, t):
    step = kf.model.dt or float(t is None)
    return np.full(len(Z), step) if t is None else np.diff(t, prepend=t[0] - step)


def run(folder, kf, Z, u, t, each_row="", **options):
    if t is not None and " t; " in (folder / "kf.h").read_text():
        each_row += f"if (k == 0) s.t = (kf_real){t[0]};"
    status, x, P = firmware.run(folder, Z, step_lengths(kf, Z, t), u, each_row, **options)
    assert not status.any()
    return x, P


def errors(x, P, result):
    """Of the states and of the covariances, in deviations, once those are finite."""
    size, n = result.mean.shape[1], result.cov.shape[1]
    std = np.sqrt(result.cov.diagonal(axis1=1, axis2=2))
    std[std == 0] = 1.0  # a state that is only computed
    known = np.isfinite(std).all(axis=1)
    assert known.mean() > 0.9
    space = result._posterior.problem.plan.spec.state_space
    off = np.abs(space.minus(x[known, :size], result.mean[known]) / std[known])
    scale = std[known, :, None] * std[known, None]
    return off.max(), np.abs((P[known, :n, :n] - result.cov[known]) / scale).max()


def flags_for(name):
    if name in SANITIZED:
        return "-std=c99", *firmware.SANITIZED
    return "-std=c99", "-O2" if name in OPTIMISED else "-O0"


@pytest.mark.parametrize("name", CASES)
def test_float64(name, tmp_path):
    kf, Z, u, t = CASES[name]()
    ek.export_c(kf.fit(Z, u=u, t=t), tmp_path, "kf")
    x, P = run(tmp_path, kf, Z, u, t, flags=flags_for(name))
    result = kf.filter(Z, u=u, t=t)
    assert max(errors(x, P, result)) < 1e-9
    assert_allclose(x[5:, : result.mean.shape[1]], result.mean[5:], rtol=1e-10, atol=1e-10)


IN_FLOAT32 = [
    "continuous_linear", "steady_state", "diffuse", "default_start", "turning_gated", "stiff",
    "continuous_without_dt", "tables_and_bounds", "converging_loop", "sensor_errors",
    "measured_quaternion",
]  # fmt: skip


@pytest.mark.parametrize("name", IN_FLOAT32)
def test_float32(name, tmp_path):
    kf, Z, u, t = CASES[name]()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "In float32")
        ek.export_c(kf.fit(Z, u=u, t=t), tmp_path, "kf", "float32")
    x, P = run(tmp_path, kf, Z, u, t, flags=flags_for(name))
    assert max(errors(x, P, kf.filter(Z, u=u, t=t))) < 0.01


@pytest.mark.filterwarnings("ignore:In float32")
@pytest.mark.parametrize("offset", [0.0, 5e6])
def test_the_report_is_what_the_c_code_does(offset, tmp_path):
    kf, Z, u, t = CASES["default_start"]()
    Z = Z + offset
    done = ek.export_c(kf, tmp_path, "kf", np.float32, X=Z, u=u, t=t)
    found = errors(*run(tmp_path, kf, Z, u, t, flags=["-O0"]), kf.filter(Z, u=u, t=t))[0]
    assert found / 3 < done.deviation < found * 3
    assert f"{done.deviation:.2g} standard deviations" in str(done)


def test_large_coordinates_give_a_warning_in_float32(tmp_path):
    kf, Z, _, t = CASES["default_start"]()
    far = Z + np.array([0, 5e6])
    with pytest.warns(match="strays from Python's float64 by .* in 'v?y'"):
        assert ek.export_c(kf, tmp_path, dtype="float32", X=far, t=t).deviation > 0.1
    with pytest.warns(match="'y' moves in steps of"):
        ek.export_c(clone(kf).fit(far, t=t), tmp_path, dtype="float32")
    with warnings.catch_warnings(action="error"):
        assert ek.export_c(kf, tmp_path, X=far, t=t).deviation < 1e-7
        assert ek.export_c(kf, tmp_path, dtype="float32", X=[Z, Z + 9], t=[t, t]).deviation < 1e-3


@pytest.mark.parametrize(
    ("name", "dtype"), [("noise_inside", "float64"), ("continuous_with_dt", "float32")]
)
def test_the_self_test_passes_as_cpp_and_can_fail(name, dtype, tmp_path):
    kf, Z, u, t = CASES[name]()
    ek.export_c(kf, tmp_path, "kf", dtype, X=Z, u=u, t=t, self_test=True)

    def status(**options):
        return subprocess.call([firmware.build(tmp_path, "kf.c", "kf_test.c", **options)])

    assert status(flags=["-std=c++11", "-x", "c++"], name="c++") == 0
    ek.export_c(clone(kf).set_params(R=2e-3).fit(Z, u=u, t=t), tmp_path, "kf", dtype)
    assert status(flags=["-std=c99"]) == 1


def test_settings_can_change_at_run_time(tmp_path):
    kf, Z, u, t = CASES["sensor_errors"]()
    ek.export_c(kf.fit(Z, u=u, t=t), tmp_path, "kf")
    change = (
        "s.Q[1][1] = 0.02; s.R[KF_Z_0][KF_Z_0] = 0.5; s.params[KF_PARAM_ERRORS_0_LOG_TAU_0] = 0;"
    )
    errors_now = [clone(kf.model.errors[0]).set_params(tau=1.0), *kf.model.errors[1:]]
    kf.set_params(Q=[0.01, 0.02], R=[0.5, 0.04, 0.01], model__errors=errors_now)
    found = run(tmp_path, kf, Z, u, t, change)
    assert max(errors(*found, kf.filter(Z, u=u, t=t))) < 1e-10

    kf, Z, u, t = CASES["continuous_with_dt"]()
    ek.export_c(kf.fit(Z, u=u, t=t), tmp_path, "kf")
    kf.set_params(model__params={"length": 0.5, "damping": 0.4})
    found = run(tmp_path, kf, Z, u, t, "s.params[KF_PARAM_DAMPING] = 0.4;", flags=["-O0"])
    assert max(errors(*found, kf.filter(Z, u=u, t=t))) < 1e-10


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_start_can_be_set_at_run_time(dtype, tmp_path):
    kf, Z, u, t = CASES["linear"]()
    ek.export_c(kf, tmp_path, "kf", dtype)
    change = """if (k == 0) {
        s.P[0][0] = -1;
        if (kf_refresh(&s) != KF_BAD_INPUT) return 3;
        s.x[1] = 4; s.P[0][0] = 9; s.P[0][1] = s.P[1][0] = 1;
        if (kf_refresh(&s)) return 4;
    }"""
    kf.set_params(x0=[1, 4, 0.5], P0=[[9, 1, 0], [1, 2, 0], [0, 0, 2]])
    assert max(errors(*run(tmp_path, kf, Z, u, t, change), kf.filter(Z, u=u))) < 1e-4


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_failure_leaves_the_state_as_it_was(dtype, tmp_path):
    model = ek.Model(lambda x, u: x + np.log(u[0]), lambda x, u: x * np.sqrt(u[1]), 1, dt=1.0)
    kf = ek.ExtendedKalmanFilter(model, Q=1.0, R=1.0, x0=[0.0], P0=1.0)
    ek.export_c(kf.fit([1.0], u=[[1, 1]]), tmp_path, "kf", dtype)
    nan, inf = np.nan, np.inf
    rows = {  # dt, u, z
        (1, 1, 1, 1): 0, (-1, 1, 1, 1): 1, (nan, 1, 1, 1): 1, (inf, 1, 1, 1): 1, (1e30, 1, 1, 1): 1,
        (1, nan, 1, 1): 1, (1, 1, 1, inf): 1, (1, -1, 1, 1): 3, (5, -1, 1, 1): 3, (1, 1, -1, 1): 4,
        (1, 1, -1, nan): 0, (1, 1, 1, 2): 0,
    }  # fmt: skip
    table = np.array(list(rows))
    nulls = "if (kf_predict(&s, NULL, 1) != 1 || kf_update(&s, NULL, u) != 1) return 3;"
    flags = ["-O1", *firmware.SANITIZED]
    status, x, _ = firmware.run(tmp_path, table[:, 3:], table[:, 0], table[:, 1:3], nulls, flags)
    assert status.tolist() == list(rows.values()) and np.isfinite(x).all()


@pytest.mark.parametrize("name", ["linear", "noise_inside"])
def test_two_updates_in_a_row_are_two_rows_at_one_time(name, tmp_path):
    kf, Z, u, _ = CASES[name]()
    ek.export_c(kf, tmp_path, "kf")
    dt = np.where(np.arange(N) % 3 == 2, firmware.NO_PREDICT, 1.0)
    x = firmware.run(tmp_path, Z, dt, u)[1]
    live, expected = kf.stream(), []
    for k, z in enumerate(Z):
        live.predict(None if u is None else u[k], max(dt[k], 0.0))
        live.update(z)
        expected.append(live.mean)
    assert_allclose(x[:, : len(live.mean)], expected, rtol=0, atol=1e-10)


def test_it_goes_on_from_the_end_of_fit(tmp_path):
    kf, Z, u, _ = CASES["linear"]()
    ek.export_c(kf.set_params(start="fitted").fit(Z[:40], u=u[:40]), tmp_path, "kf")
    found = run(tmp_path, kf, Z[40:], u[40:], None)
    assert max(errors(*found, kf.filter(Z[40:], u=u[40:]))) < 1e-10


def test_a_start_too_wide_for_plain_covariances_gets_factors(tmp_path):
    Z = CASES["linear"]()[1]
    kf = ek.KalmanFilter(ek.LinearModel(F3, H3), **DENSE | {"P0": 1e18})
    ek.export_c(kf, tmp_path, "kf")
    assert max(errors(*run(tmp_path, kf, Z, None, None), kf.filter(Z))) < 1e-6


@pytest.mark.parametrize("tuner", [ek.MaximumLikelihood, ek.AutoTune])
def test_a_tuners_result(tuner, tmp_path):
    rng = np.random.default_rng(0)
    Z = np.cumsum(np.cumsum(rng.normal(0, 0.1, (300, 1)), 0), 0) + rng.normal(size=(300, 1))
    Z[::37] += 40
    tuned = tuner(ek.KalmanFilter(ek.models.ConstantVelocity(1))).fit(Z)
    ek.export_c(tuned, tmp_path, "kf")
    found = run(tmp_path, tuned.best_estimator_, Z, None, None)
    assert max(errors(*found, tuned.filter(Z))) < 1e-9


def test_a_filter_of_15_states_is_small_and_needs_only_the_maths_library(tmp_path):
    kf, Z, u, t = CASES["inertial"]()
    ek.export_c(kf.fit(Z, u=u, t=t), tmp_path, "kf", "float32")
    output = functools.partial(subprocess.check_output, cwd=tmp_path, text=True)
    output([firmware.compiler(), "-Os", "-fno-stack-protector", "-c", "kf.c"])
    if sys.platform != "linux":
        pytest.skip("the rest reads the output of GNU's size and nm")
    code, data, zeros = map(int, output([firmware.compiler("size"), "kf.o"]).split()[6:9])
    assert code < 64_000 and data == zeros == 0
    needed = set(output([firmware.compiler("nm"), "-u", "-j", "kf.o"]).split())
    maths = {"sinf", "cosf", "sincosf", "sqrtf", "powf", "logf", "atan2f"}
    assert needed <= maths | {"memset", "memcpy", "memmove"}  # which compilers make of loops


@pytest.mark.parametrize("name", ["mower", "imu_fast_rotation"])
def test_real_logs(name, shared_data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(shared_data.parent)
    logs = pytest.importorskip("real_logs")
    file = shared_data / f"{name}.{'mat' if name == 'mower' else 'npz'}"
    log = logs.mower(file) if name == "mower" else logs.imu(np.load(file))
    kf, u, t = log.guessed().fit(log.Z, **log.given), log.given["u"], log.given.get("t")
    result = kf.filter(log.Z, **log.given)
    ek.export_c(kf, tmp_path, "kf")
    assert_allclose(run(tmp_path, kf, log.Z, u, t)[0], result.mean, rtol=0, atol=1e-10)
    ek.export_c(kf, tmp_path, "kf", "float32")
    # As four plain states, a quaternion has an entry whose variance is all but zero.
    states, covariances = errors(*run(tmp_path, kf, log.Z, u, t), result)
    assert states < 0.01 and covariances < (0.01 if name == "mower" else 0.1)


def test_attitude_on_a_real_log_and_from_another_start(shared_data, tmp_path):
    log = np.load(shared_data / "imu_fast_rotation.npz")
    Z = np.hstack([log["accelerometer"], log["magnetometer"]]).astype(float)
    u, step = log["gyro"].astype(float), float(log["dt"])
    kf = ek.ExtendedKalmanFilter(ek.models.Attitude(step)).fit(Z, u=u)
    ek.export_c(kf, tmp_path, "kf", "float32")
    assert max(errors(*run(tmp_path, kf, Z, u, None, flags=["-O1"]), kf.filter(Z, u=u))) < 0.01

    Z, u = Z[3000:3005], u[3000:3005]
    start = """if (k == 0) {
        const kf_real none[6] = {0};
        if (kf_start(&s, none, u, KF_DT) != KF_BAD_INPUT || kf_start(&s, z, u, KF_DT)) return 3;
    }"""
    first = clone(kf).set_params(Q=kf.Q_, R=kf.R_).fit(Z[:1], u=u[:1])
    expected = first.set_params(x0=first.x0_, P0=first.P0_).filter(Z, u=u)
    assert errors(*run(tmp_path, kf, Z, u, None, start), expected)[0] < 0.01


def test_the_attitude_filter_on_an_emulated_cortex_m4(tmp_path, capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples/cortex_m4/run.py"))
    for tool in script["TOOLS"]:
        firmware.compiler(tool)
    script["main"](tmp_path)
    assert capsys.readouterr().out.endswith("the self-test passes\n")
