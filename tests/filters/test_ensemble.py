"""The ensemble filter against the textbook's dense formulas, the Kalman filter and filterpy."""

import pickle
import tracemalloc

import numpy as np
import pytest
from support.dense import assert_close, batch_posterior, dense_system, random_covariance

import estimkit as ek

MOMENTS = ["mean", "cov", "predicted_mean", "predicted_cov"]
both_forms = pytest.mark.parametrize("square_root", [False, True])
# Few members work through a matrix that mixes them, and many on the states themselves.
both_sizes = pytest.mark.parametrize("n_members", [4, 30])


def drawn_start(enkf):
    live = enkf.stream()
    return {"x0": live.mean, "P0": live.cov}


@both_sizes
@pytest.mark.parametrize("inflation", [1.0, 1.1])
def test_square_root_form_is_the_kalman_filter_when_Q_is_zero(n_members, inflation):
    d = dense_system(steps=12)
    d.Z[3, 0] = d.Z[6, 1] = np.nan
    enkf = ek.EnsembleKalmanFilter(
        d.model, **{**d.noise, "Q": 0.0},
        n_members=n_members, square_root=True, inflation=inflation, random_state=0,
    )  # fmt: skip
    kf = ek.KalmanFilter(d.model, Q=0.0, R=d.R, **drawn_start(enkf), fading=inflation)
    got, exact = enkf.filter(d.Z), kf.filter(d.Z)
    for name in ("std", "innovation", "innovation_cov", "gain", *MOMENTS):
        assert_close(getattr(got, name), getattr(exact, name))
    assert got.log_likelihood == pytest.approx(exact.log_likelihood, rel=1e-10)
    if inflation == 1:
        mean, cov, _ = batch_posterior(d.F, d.H, 0 * d.Q, d.R, kf.x0, kf.P0, d.Z)
        assert_close(enkf.smooth(d.Z).mean, mean[1:], 1e-6)
        assert_close(enkf.smooth(d.Z).cov, np.einsum("kikj->kij", cov)[1:], 1e-6)


@both_sizes
@both_forms
def test_one_nonlinear_update_is_the_dense_formula(n_members, square_root):
    def h(x):
        return np.array([x[0] * x[1], np.sin(x[2]) + x[0], x[1] ** 2])

    R, z = random_covariance(np.random.default_rng(0), 3), np.array([0.3, np.nan, 1.0])
    live = ek.EnsembleKalmanFilter(
        ek.Model(lambda x: x, h, 3), Q=0.1, R=R, x0=[1, 0, 2], P0=1.0,
        n_members=n_members, square_root=square_root, random_state=0,
    ).stream()  # fmt: skip
    live.predict()
    X = live.members
    Y = h(X.T).T[:, [0, 2]]
    joint = np.cov(np.hstack([X, Y]).T)
    S = joint[3:, 3:] + R[np.ix_([0, 2], [0, 2])]
    K = joint[:3, 3:] @ np.linalg.inv(S)
    live.update(z)
    assert_close(live.mean, X.mean(axis=0) + K @ (z[[0, 2]] - Y.mean(axis=0)))
    if square_root:
        assert_close(np.cov(live.members.T), joint[:3, :3] - K @ S @ K.T)
    else:  # each member moves by K times something
        shifts = (live.members - X).T
        assert_close(K @ np.linalg.lstsq(K, shifts, rcond=None)[0], shifts)


@both_forms
def test_kalman_limit_with_time_varying_matrices_inputs_and_gaps(square_root):
    rng, d = np.random.default_rng(1), dense_system(steps=12)
    F, H = (M + 0.1 * rng.normal(size=(12, *M.shape)) for M in (d.F, d.H))
    Q, R = (np.array([random_covariance(rng, k) for _ in range(12)]) for k in (3, 2))
    B, u = rng.normal(size=(3, 1)), rng.normal(size=(12, 1))
    d.Z[0] = d.Z[4, 0] = d.Z[7, 1] = np.nan
    smoothed = ek.EnsembleKalmanFilter(
        ek.LinearModel(F, H, B), Q=Q, R=R, x0=d.x0, P0=d.P0,
        n_members=30_000, square_root=square_root, random_state=0,
    ).smooth(d.Z, u=u)  # fmt: skip
    mean, cov, log_likelihood = batch_posterior(F, H, Q, R, d.x0, d.P0, d.Z, u @ B.T)
    assert_close(smoothed.mean, mean[1:], 0.03)
    assert_close(smoothed.cov, np.einsum("kikj->kij", cov)[1:], 0.04)
    assert smoothed.log_likelihood == pytest.approx(log_likelihood, abs=0.3)


def test_agrees_with_filterpy_on_a_nonlinear_model():
    from filterpy.kalman import EnsembleKalmanFilter

    def f(x, dt):
        return np.array([x[0] + dt * x[1], x[1] - dt * 3 * np.sin(x[0])])

    def h(x):
        return np.array([np.sin(x[0])])

    x0, P0, Q, R = np.array([1.0, 0.0]), 0.3 * np.eye(2), 0.02 * np.eye(2), 0.05 * np.eye(1)
    enkf = ek.EnsembleKalmanFilter(
        ek.Model(f, h, 2, dt=0.1), Q=Q, R=R, x0=x0, P0=P0, n_members=20_000, random_state=0
    )
    Z = enkf.sample(6, random_state=0).measurements
    np.random.seed(0)  # noqa: NPY002, since filterpy draws from the global generator
    theirs = EnsembleKalmanFilter(x0, P0, dim_z=1, dt=0.1, N=4000, hx=h, fx=f)
    theirs.Q, theirs.R = Q, R
    ours = enkf.filter(Z)
    for z, mean, std in zip(Z, ours.mean, ours.std, strict=True):
        theirs.predict()
        theirs.update(z)
        assert np.abs((theirs.x - mean) / std).max() < 0.12
        np.testing.assert_allclose(theirs.sigmas.std(axis=0), std, rtol=0.06)


@pytest.mark.parametrize("inflation", [1.0, 1.2])
def test_smoothing_with_fewer_members_than_states_is_the_pseudoinverse_formula(inflation):
    d = dense_system(n=9, m=3, steps=8)
    enkf = ek.EnsembleKalmanFilter(
        d.model, **d.noise, n_members=6, inflation=inflation, random_state=0
    )
    live, forecasts, analyses = enkf.stream(), [], []
    for z in d.Z:
        live.predict()
        forecasts.append(live.members)
        live.update(z)
        analyses.append(live.members)
    expected = [analyses[-1]]
    for Xa, Xf in zip(analyses[-2::-1], forecasts[:0:-1], strict=True):
        gain = np.linalg.pinv(Xf - Xf.mean(axis=0), 1e-10) @ (Xa - Xa.mean(axis=0)) / inflation
        expected.insert(0, Xa + (expected[0] - Xf) @ gain)
    assert_close(enkf.smooth(d.Z).members, expected, 1e-8)


def lorenz96(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8.0


def test_inflation_keeps_a_small_ensemble_on_a_chaotic_track():
    model = ek.Model(lorenz96, lambda x: x, 40, continuous=True, dt=0.05)
    enkf = ek.EnsembleKalmanFilter(model, Q=0.0, R=1.0, x0=np.full(40, 8.0), P0=1.0)
    states, Z = (each[200:] for each in enkf.sample(800, random_state=0))
    enkf.set_params(x0=Z[0], n_members=24, square_root=True, random_state=0)

    def error(inflation):
        mean = enkf.set_params(inflation=inflation).predict(Z[1:])
        return np.sqrt(np.mean((mean - states[1:])[300:] ** 2))

    assert error(1.04) < 0.3 and error(1.0) > 1


def test_inflation_does_not_pile_up_over_a_gap():
    enkf = ek.EnsembleKalmanFilter(Q=0.0, R=1.0, x0=[0], P0=1.0, inflation=1.5, random_state=0)
    std = enkf.filter([1.0, np.nan, np.nan, np.nan]).std[:, 0]
    assert_close(std[1:], np.full(3, 1.5 * std[0]))


@both_forms
@both_sizes
def test_exact_and_duplicated_sensors(square_root, n_members):
    d = dense_system(steps=10)
    model, Z = ek.LinearModel(d.F, d.H[[0, 0, 1]]), d.Z[:, [0, 0, 1]]
    enkf = ek.EnsembleKalmanFilter(
        model, **{**d.noise, "R": [0, 0, 1]},
        n_members=n_members, square_root=square_root, random_state=0,
    )  # fmt: skip
    assert_close(enkf.filter(Z).members @ d.H[0], np.tile(Z[:, :1], n_members))
    Z[4, 1] += 0.01
    with pytest.raises(ek.FilterError, match="no spread left at row 4"):
        enkf.filter(Z)


@both_sizes
def test_a_prior_of_1e10_with_R_of_1e_minus_8(n_members):
    d = dense_system(n=3, m=3)
    estimates = ek.EnsembleKalmanFilter(
        ek.LinearModel(np.eye(3), d.H), Q=0.0, R=1e-8, x0=d.x0, P0=1e10,
        n_members=n_members, square_root=True, random_state=0,
    ).filter(d.Z[:1])  # fmt: skip
    assert_close(estimates.mean[0], np.linalg.solve(d.H, d.Z[0]), 1e-8)
    assert_close(estimates.cov[0], 1e-8 * np.linalg.inv(d.H.T @ d.H), 1e-4)


def ring(n):
    return ek.Model(lambda x: 0.6 * x + 0.39 * np.roll(x, 1), lambda x: x[::2], n)


@both_forms
def test_diagonals_held_as_vectors_give_what_full_matrices_give(square_root):
    rng = np.random.default_rng(0)
    vectors = {name: rng.uniform(0.5, 2, k) for name, k in (("Q", 70), ("R", 35), ("P0", 70))}
    matrices = {name: np.diag(v) for name, v in vectors.items()}
    enkf = ek.EnsembleKalmanFilter(
        ring(70), x0=np.zeros(70), n_members=10, square_root=square_root, random_state=0
    )
    Z = rng.normal(size=(4, 35))
    Z[1, ::3] = np.nan
    compact = enkf.set_params(**vectors).fit(Z).smooth(Z)
    assert enkf.Q_.shape == (70,)
    live = enkf.stream()
    live.predict()
    with pytest.raises(ValueError, match="holds only the diagonal of R"):
        live.update(Z[0], R=np.ones((35, 35)))
    full = enkf.set_params(**matrices).smooth(Z)
    for name in ("mean", "std", "cov", "innovation_cov", "gain"):
        assert_close(getattr(compact, name), getattr(full, name))


@pytest.mark.filterwarnings("ignore::estimkit.FallbackWarning")
@both_forms
def test_no_square_matrix_is_formed_unless_asked_for(square_root):
    n = 3000

    def f(x):
        return 0.9 * np.roll(np.asarray(x, dtype=float).astype(np.float32), 1)

    Z = np.random.default_rng(0).normal(size=(3, n))
    enkf = ek.EnsembleKalmanFilter(
        ek.Model(f, f, n), x0=np.zeros(n), n_members=8, square_root=square_root, random_state=0
    )
    enkf.set_params(model__states=2, x0=[0, 0]).fit(Z[:, :2]).smooth(Z[:, :2])  # loads the kernels
    enkf.set_params(model__states=n, x0=np.zeros(n))
    tracemalloc.start()
    try:
        enkf.fit(Z).score(Z)
        filtered, smoothed, live = enkf.filter(Z), enkf.smooth(Z), enkf.stream(lag=1)
        live.predict()
        live.update(Z[0])
        assert live.std.shape == live.lagged_mean.shape == live.innovation.shape == (n,)
        assert filtered.std.shape == smoothed.std.shape == (3, n)
        pickle.dumps((enkf, filtered, smoothed, live))
        assert tracemalloc.get_traced_memory()[1] < 8 * n * n / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "argument", [{"n_members": 1}, {"inflation": 0.9}, {"square_root": "yes"}], ids=str
)
def test_refusals(argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))} must be"):
        ek.EnsembleKalmanFilter(Q=1.0, R=1.0, **argument).filter([1.0, 2.0])
