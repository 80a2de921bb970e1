"""Each argument of Model and LinearModel, against a batch solution or a closed form."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, linalg, signal
from sklearn.base import clone
from support.dense import assert_close, batch_posterior, dense_system, random_covariance

import estimkit as ek

N = 12
S = dense_system(steps=N)
RNG = np.random.default_rng(3)
B, U = RNG.normal(size=(3, 2)), RNG.normal(size=(N, 2))
T = 5 + np.cumsum(RNG.uniform(0.1, 0.6, N))
T[6] = T[5]
GAPS = np.diff(T, prepend=T[0])
BLIND = np.full((N, 2), np.nan)


def assert_solves(model, F=S.F, H=S.H, Q=S.Q, R=S.R, drive=0.0, given=None, tol=1e-9, **data):
    """The smoother on `model` equals the batch solution for these matrices."""
    kf = ek.KalmanFilter(model, **{**S.noise, **(given or {})})
    result = kf.fit(S.Z, **data).smooth(S.Z, **data)
    mean, cov, log_likelihood = batch_posterior(F, H, Q, R, S.x0, S.P0, S.Z, drive)
    assert kf.backend_ == "compiled"
    assert_close(result.mean, mean[1:], tol)
    assert_close(result.cov, np.einsum("kikj->kij", cov)[1:], tol)
    assert result.log_likelihood == pytest.approx(log_likelihood, rel=tol)


def h(x):
    return S.H @ x


def test_functions_get_what_they_name_in_any_order():
    def f(x, gains, t, u, *, dt, scale):
        return scale * np.cos(t) * S.F @ x + dt * B @ (gains * u)

    def sensor(state, t, scale, unrelated=2.0):
        return (unrelated + scale * t) * S.H @ state

    model = ek.Model(f, sensor, 3, params={"scale": 0.8, "gains": [1.0, -2.0]}, dt=0.25)
    t = 0.25 * np.arange(N)[:, None, None]
    drive = 0.25 * (U * [1, -2]) @ B.T
    assert_solves(model, 0.8 * np.cos(t) * S.F, (2 + 0.8 * t) * S.H, drive=drive, u=U)


def test_keyword_catch_all_gets_the_parameters():
    assert_solves(ek.Model(lambda x, **p: p["F"] @ x, h, 3, params={"F": S.F}))


def test_a_functions_own_default_dt_holds_until_the_model_has_one():
    def f(x, dt=0.5):
        return dt * S.F @ x

    assert_solves(ek.Model(f, h, 3), 0.5 * S.F)
    assert_solves(ek.Model(f, h, 3, dt=0.2), 0.2 * S.F)


def test_one_input_may_be_used_as_a_number():
    model = ek.Model(lambda x, u: [S.F[0] @ x + u, S.F[1] @ x, S.F[2] @ x], h, 3)
    assert_solves(model, drive=np.outer(U[:, 0], [1, 0, 0]), u=U[:, 0])


@pytest.mark.parametrize("form", ["functions", "matrices", "matrix functions"])
@pytest.mark.parametrize(("hold", "weight"), [("current", 1), ("previous", 0), ("linear", 0.5)])
def test_hold_in_discrete_time(form, hold, weight):
    model = {
        "functions": ek.Model(lambda x, u: S.F @ x + B @ u, h, 3, hold=hold),
        "matrices": ek.LinearModel(S.F, S.H, B, hold=hold),
        "matrix functions": ek.LinearModel(lambda: S.F, lambda: S.H, lambda: B, hold=hold),
    }[form]
    held = weight * U + (1 - weight) * np.vstack([U[:1], U[:-1]])
    assert_solves(model, drive=held @ B.T, u=U)


def test_h_sees_the_rows_own_input_whatever_the_hold():
    model = ek.Model(lambda x: x, lambda x, u: u + 0 * x[0], 3, hold="previous")
    assert_close(ek.KalmanFilter(model, **S.noise).filter(S.Z, u=U).innovation, S.Z - U)


@pytest.mark.parametrize("form", ["functions", "matrices", "matrix functions"])
@pytest.mark.parametrize("hold", ["current", "previous", "linear"])
def test_continuous_time_on_irregular_and_repeated_stamps(form, hold):
    options = {"continuous": True, "hold": hold}
    model = {
        "functions": ek.Model(lambda x, u: S.F @ x + B @ u, h, 3, substeps=16, **options),
        "matrices": ek.LinearModel(S.F, S.H, B, **options),
        "matrix functions": ek.LinearModel(lambda k: k * S.F, S.H, B, params={"k": 1}, **options),
    }[form]
    drive = np.zeros((N, 3))
    for k in np.flatnonzero(GAPS):
        ends = {"current": U[[k, k]], "previous": U[[k - 1, k - 1]], "linear": U[[k - 1, k]]}
        drive[k] = signal.lsim((S.F, B, S.H, np.zeros((2, 2))), ends[hold], [0, GAPS[k]])[2][1]
    F = linalg.expm(GAPS[:, None, None] * S.F)
    tol = 1e-6 if form == "functions" else 1e-9
    steady = linalg.solve_continuous_lyapunov(S.F, -S.Q)
    Q = steady - F @ steady @ F.swapaxes(1, 2)
    assert_solves(model, F, Q=Q, drive=drive, tol=tol, u=U, t=T)


def test_runge_kutta_is_of_fourth_order_in_a_time_varying_field():
    def f(x, t):
        return [x[1], -np.sin(x[0]) + np.cos(3 * t)]

    times = np.array([1.0, 1.4, 2.0])
    exact = integrate.solve_ivp(
        lambda t, x: f(x, t), (1, 2), [1.0, 0.0], t_eval=times, rtol=1e-12, atol=1e-12
    ).y.T
    errors = []
    for substeps in (4, 8):
        model = ek.Model(f, lambda x: x, 2, continuous=True, substeps=substeps)
        ekf = ek.ExtendedKalmanFilter(model, Q=0.0, R=1.0, x0=[1.0, 0.0], P0=1.0)
        errors.append(np.abs(ekf.predict(BLIND[:3], t=times) - exact).max())
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


def test_Q_is_for_a_step_of_dt_and_the_first_step_is_that_long():
    gaps = np.append(0.5, GAPS[1:])[:, None, None]
    model = ek.LinearModel(S.F, S.H, continuous=True, dt=0.5)
    assert_solves(model, linalg.expm(gaps * S.F), Q=gaps / 0.5 * S.Q, t=T)


@pytest.mark.filterwarnings("ignore:The steps between the time stamps are uneven")
def test_a_repeated_stamp_makes_no_step_in_a_discrete_model():
    F = np.where(GAPS[:, None, None] > 0, S.F, np.eye(3))
    assert_solves(S.model, F, Q=GAPS[:, None, None] * S.Q, t=T)


@pytest.mark.parametrize("as_function", ["", "F", "H", "B"])
def test_stacks_alone_and_beside_functions(as_function):
    rng = np.random.default_rng(4)
    stacks = {
        name: M + 0.2 * rng.normal(size=(N, *M.shape))
        for name, M in zip("FHB", (S.F, S.H, B), strict=True)
    }
    given = dict(stacks)
    if as_function:
        M = stacks[as_function][0]
        given[as_function] = lambda t: M * np.cos(t)
        stacks[as_function] = M * np.cos(np.arange(N))[:, None, None]
    noise = {
        name: np.array([random_covariance(rng, n) for _ in range(N)])
        for name, n in (("Q", 3), ("R", 2))
    }
    drive = np.einsum("kij,kj->ki", stacks["B"], U)
    assert_solves(
        ek.LinearModel(**given), stacks["F"], stacks["H"], **noise, drive=drive, given=noise, u=U
    )


def test_a_continuous_stack():
    A = S.F + 0.2 * np.random.default_rng(5).normal(size=(N, 3, 3))
    assert_solves(ek.LinearModel(A, S.H, continuous=True, dt=0.3), linalg.expm(0.3 * A))


def test_a_stiff_matrix_function_has_an_exact_exponential():
    A = np.array([[-2e4, 2e4, 0], [0, -0.5, 1], [0, -1, -0.1]])
    model = ek.LinearModel(lambda k: k * A, S.H, params={"k": 1.0}, continuous=True, dt=1.0)
    assert_solves(model, linalg.expm(A), tol=1e-8)


def test_H_from_the_inputs_is_regression():
    y = U @ [2.0, -1.0] + 0.1 * S.Z[:, 0]
    kf = ek.KalmanFilter(ek.LinearModel(np.eye(2), lambda u: u), Q=0.0, R=1.0, x0=[0, 0], P0=1e8)
    assert_close(kf.predict(y, u=U)[-1], np.linalg.lstsq(U, y, rcond=None)[0], 1e-7)


@pytest.mark.parametrize(
    ("noise", "Q", "matrix"),
    [
        (lambda Q, x, dt: Q * dt**2 * B @ B.T, 0.7, 0.7 * np.eye(2)),
        (lambda Q, x, dt: dt**2 * B @ Q @ B.T, 0.7, 0.7 * np.eye(2)),
        (lambda Q, x, dt: dt**2 * B @ Q @ B.T, S.R, S.R),
        (lambda q, state, step: step**2 * B @ np.diag(q) @ B.T, [0.7, 2], np.diag([0.7, 2])),
        (lambda Q, dt: dt**2 * B @ Q @ B.T, [0.7, 2], np.diag([0.7, 2])),
    ],
)
def test_noise_maps_a_few_numbers_to_the_steps_covariance(noise, Q, matrix):
    model = ek.LinearModel(S.F, S.H, continuous=True, noise=noise)
    gaps = GAPS[:, None, None]
    assert_solves(
        model, linalg.expm(gaps * S.F), Q=gaps**2 * (B @ matrix @ B.T), given={"Q": Q}, t=T
    )


def test_noise_sees_the_state_before_the_step_and_R_the_state_after():
    model = ek.Model(lambda x: 2 * x, lambda x: x, 1, noise=lambda Q, x, dt: Q * x**2)
    ekf = ek.ExtendedKalmanFilter(model, Q=0.5, R=lambda x: x[0] ** 2, x0=[3.0], P0=0.0)
    result = ekf.filter([0.0])
    assert (result.predicted_cov.item(), result.innovation_cov.item()) == (4.5, 40.5)


def test_Q_and_R_as_functions():
    given = {"Q": lambda t, k: k * (1 + t) * S.Q, "R": lambda u: 1 + u**2}
    model = ek.LinearModel(S.F, S.H, params={"k": 0.3})
    Q = 0.3 * (1 + np.arange(N))[:, None, None] * S.Q
    assert_solves(model, Q=Q, R=(1 + U**2)[:, None] * np.eye(2), given=given, u=U)


@pytest.mark.parametrize("kind", [ek.ExtendedKalmanFilter, ek.UnscentedKalmanFilter])
def test_angles_give_the_unwrapped_answer_wrapped(kind):
    def wrap(a):
        return np.angle(np.exp(1j * a))

    heading = 2.5 + 0.9 * np.arange(30) + 0.1 * np.random.default_rng(0).normal(size=30)
    noise = {"Q": 1e-3, "R": 0.01, "x0": [1.6, 0.9], "P0": 0.05}
    plain = ek.Model(lambda x: [x[0] + x[1], x[1]], lambda x: x[0], ["heading", "rate"])
    circular = clone(plain).set_params(angle_states=["heading"], angle_measurements=[0])
    expected = kind(plain, **noise).smooth(heading)
    result = kind(circular, **noise).smooth(wrap(heading))
    assert_close(result.mean[:, 0], wrap(expected.mean[:, 0]))
    assert_close(result.cov, expected.cov)


def test_hand_written_jacobians_are_the_ones_used():
    model = ek.Model(np.sin, h, 3, f_jacobian=lambda x: S.F, h_jacobian=lambda x: 2 * S.H)
    result = ek.ExtendedKalmanFilter(model, **S.noise).filter(S.Z)
    P = S.F @ S.P0 @ S.F.T + S.Q
    assert_close(result.predicted_mean[0], np.sin(S.x0))
    assert_close(result.predicted_cov[0], P)
    assert_close(result.innovation_cov[0], 4 * S.H @ P @ S.H.T + S.R)


def test_a_continuous_jacobian_is_that_of_the_derivative():
    derived = ek.Model(lambda x: S.F @ np.sin(x), h, 3, continuous=True, dt=0.3, substeps=2)
    written = clone(derived).set_params(f_jacobian=lambda x: S.F * np.cos(x))
    a, b = (ek.ExtendedKalmanFilter(m, **S.noise).fit(S.Z) for m in (derived, written))
    assert b.backend_ == "compiled"
    assert_close(b.smooth(S.Z).cov, a.smooth(S.Z).cov, 1e-12)


def test_models_clone_and_pickle_with_their_lambdas():
    F = S.F
    model = ek.Model(lambda x, k: k * F @ x, h, 3, params={"k": 1.0})
    assert_solves(pickle.loads(pickle.dumps(clone(model))))


def test_bytecode_from_another_python_is_refused_but_named_functions_load(monkeypatch):
    by_name, by_value = (pickle.dumps(ek.Model(f, h, 3)) for f in (h, lambda x: x))
    monkeypatch.setattr("estimkit._data.pickling.sys", SimpleNamespace(version_info=(3, 99)))
    assert pickle.loads(by_name).f is h
    with pytest.raises(pickle.UnpicklingError, match="bytecode of Python 3"):
        pickle.loads(by_value)


def test_the_exponential_holds_over_steps_and_units_of_every_size():
    rng, units = np.random.default_rng(0), np.array([1e-6, 1.0, 1e6])
    A = rng.normal(size=(3, 3)) - 2 * np.eye(3)
    gaps = np.r_[0, np.geomspace(1e-9, 3, 25)]
    model = ek.LinearModel(A * units[:, None] / units, np.eye(3), continuous=True)
    states = ek.KalmanFilter(model, Q=0.0, R=1.0, x0=units).sample(26, t=gaps.cumsum()).states
    expected = [linalg.expm(A * t).sum(axis=1) for t in gaps.cumsum()]
    np.testing.assert_allclose(states / units, expected, rtol=1e-11)
