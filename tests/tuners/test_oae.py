import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from support.adaptive import assert_runs_any_data, streamed, with_gaps
from support.dense import assert_close, batch_posterior, dense_system

import estimkit as ek
from estimkit.datasets import make_piecewise_trajectory, make_smooth_trajectory

S = dense_system(3)
Z = with_gaps(S.Z)
CURVES = make_smooth_trajectory(60, n_series=2, random_state=0).measurements[..., 0].T
WINDOWS = ["centered", "trailing"]


def plain_oae(F, H, Q, R, x0, P0, Z, t, qs, delta, epsilon, window, chain):
    """The method as the paper gives it, with every matrix a per-step stack."""
    N = len(Z)
    F, H, Q, R = (np.broadcast_to(M, (N, *np.shape(M)[-2:])) for M in (F, H, Q, R))

    def run(state, rows, q):
        (x, P), states = state, {}
        for k in rows:
            x, P, seen = F[k] @ x, F[k] @ P @ F[k].T + q * Q[k], ~np.isnan(Z[k])
            C = H[k][seen]
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R[k][np.ix_(seen, seen)])
            states[k] = x, P = x + K @ (Z[k, seen] - C @ x), P - K @ C @ P
        return states

    def cost(states, rows):
        total, last = 0.0, max(k for k in rows if not np.isnan(Z[k]).all())
        for j in range(Z.shape[1]):
            if seen := [k for k in rows if not np.isnan(Z[k, j])]:
                powers = np.vander(t[seen] - t[seen[0]], 3)
                K, h = powers @ np.linalg.pinv(powers), [H[k][j] @ states[k][0] for k in seen]
                a, b = np.sum((K @ h - h) ** 2), np.sum((K @ (h - Z[seen, j])) ** 2)
                total += (epsilon * a + (1 - epsilon) * b) / R[last][j, j]
        return total

    bank = [run((x0, P0), range(N), q) for q in qs]
    done, chosen, best = {-1: (x0, P0)}, [], len(qs) // 2
    starts = dict(done) if chain == "survivor" else done
    for k in range(N):
        stop = k + 1 + delta * (window == "centered")
        rows = range(max(stop - 2 * delta - 1, 0), min(stop, N))
        runs = bank if chain == "bank" else [run(starts[rows[0] - 1], rows, q) for q in qs]
        if measured := not np.isnan(Z[k]).all():
            best = np.argmin([cost(each, rows) for each in runs])
        if chain == "survivor":
            starts[rows[0]] = runs[best][rows[0]]
        own = measured and chain != "filter"
        done[k] = (runs[best] if own else run(done[k - 1], [k], qs[best]))[k]
        chosen.append(qs[best])
    return np.array(chosen), *(np.array([done[k][i] for k in range(N)]) for i in range(2))


def varying():
    rng = np.random.default_rng(0)
    F, H = (M + 0.1 * rng.normal(size=(len(Z), *M.shape)) for M in (S.F, S.H))
    Q, R = (M * rng.uniform(0.5, 2, (len(Z), 1, 1)) for M in (S.Q, S.R))
    return F, H, Q, R


def adapting(**options):
    return ek.OAE(ek.KalmanFilter(S.model, **S.noise), **options)


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("chain", ["filter", "winner", "bank", "survivor"])
def test_matches_plain_numpy_on_a_time_varying_filter(window, chain):
    F, H, Q, R = varying()
    kf = ek.KalmanFilter(ek.LinearModel(F, H), Q=Q, R=R, x0=S.x0, P0=S.P0)
    options = {"delta": 3, "epsilon": 0.7, "window": window, "chain": chain}
    ours = ek.OAE(kf, q_range=(0.01, 10), n_candidates=5, **options).filter(Z)
    qs, t = np.geomspace(0.01, 10, 5), np.arange(len(Z))
    q, mean, cov = plain_oae(F, H, Q, R, S.x0, S.P0, Z, t, qs, **options)
    assert len(set(q)) > 2
    assert_close(ours.q[:, 0], q)
    assert_close(ours.mean, mean)
    assert_close(ours.cov, cov)


def test_by_default_each_channel_has_its_own_filter_and_q():
    t = np.random.default_rng(0).uniform(0.3, 2, len(CURVES)).cumsum()
    z, R, ranges = with_gaps(CURVES), [0.25, 0.5], [(0, 10), (0, 1)]
    frame = pd.DataFrame({"a": z[:, 0], "when": t, "b": z[:, 1], "other": 0.0})
    oae = ek.OAE(R=R, q_range=ranges, n_candidates=7, measurements=["a", "b"], time="when")
    ours = oae.fit(frame).filter(frame)
    assert ours.state_names == ("a", "a_rate", "b", "b_rate")
    assert not ours.cov[:, :2, 2:].any()
    steps = np.diff(t, prepend=t[0])
    F = np.array([[[1, dt], [0, 1]] for dt in steps])
    Q = np.array([np.outer([dt**2 / 2, dt], [dt**2 / 2, dt]) for dt in steps])
    for j, own in enumerate((slice(0, 2), slice(2, 4))):
        qs = ranges[j][1] * np.array([0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1])
        start = np.array([z[0, j], 0]), ours.predicted_cov[0, own, own]
        q, mean, _ = plain_oae(
            F, [[1, 0]], Q, [[R[j]]], *start, z[:, [j]], t, qs, 5, 0.5, "centered", "filter"
        )
        assert_close(oae.q_[:, j], q)
        assert_close(ours.mean[:, own], mean, 1e-7)
    assert_close(oae.Q_, np.diag(oae.q_.mean(axis=0)))
    assert oae.best_estimator_.filter(frame).state_names == ours.state_names


@pytest.mark.parametrize("window", WINDOWS)
def test_smoother_and_likelihood_are_those_of_the_chosen_noise(window):
    F, H, Q, R = varying()
    kf = ek.KalmanFilter(ek.LinearModel(F, H), Q=Q, R=R, x0=S.x0, P0=S.P0)
    oae = ek.OAE(kf, window=window, q_range=(0.01, 100))
    ours, rows = oae.smooth(Z), np.arange(1, len(Z) + 1)
    mean, cov, score = batch_posterior(F, H, ours.q[..., None] * Q, R, S.x0, S.P0, Z)
    assert_close(ours.mean, mean[1:], 1e-7)
    assert_close(ours.cov, cov[rows, :, rows], 1e-7)
    assert_close(ours.log_likelihood, score)
    assert_close(oae.score(Z), score / len(Z))
    errors = oae.predict(Z) - S.states
    assert_close(oae.score(Z, S.states), -np.sqrt(np.mean(errors**2, axis=0)).mean())


@pytest.mark.parametrize(("window", "reach"), [("centered", 4), ("trailing", 0)])
def test_how_far_each_window_looks_ahead(window, reach):
    oae, moved = ek.OAE(delta=4, window=window).fit(CURVES), CURVES.copy()
    moved[30:] += 20
    differs = (oae.predict(moved) != oae.predict(CURVES)).any(axis=1)
    assert differs.argmax() == 30 - reach


@pytest.mark.parametrize("window", WINDOWS)
def test_streaming_equals_batch(window):
    rng, late = np.random.default_rng(1), 5 * (window == "centered")
    u, t = rng.normal(size=(len(Z) + late, 1)), rng.uniform(0, 0.6, len(Z) + late).cumsum()
    padded, n = np.vstack([Z, np.full((late, 2), np.nan)]), len(Z)
    model = ek.LinearModel(S.F - np.eye(3), S.H, [1.0, 2.0, 3.0], continuous=True)
    oae = ek.OAE(ek.KalmanFilter(model, **S.noise), window=window).fit(Z, u=u[:n], t=t[:n])
    batch = oae.filter(Z, u=u[:n], t=t[:n])
    for name in ("mean", "cov", "innovation"):
        assert_close(streamed(oae, padded, u, t, name)[late:], getattr(batch, name))
    default = ek.OAE(window=window).fit(Z)
    assert_close(streamed(default, padded)[late:], default.predict(Z))


def test_a_stream_takes_a_lag_and_a_rows_own_R():
    R = varying()[3]
    live = adapting(window="trailing").stream(lag=3)
    for z, own in zip(Z, R, strict=True):
        live.predict()
        live.update(z, R=own)
    stacked = adapting(window="trailing").set_params(estimator__R=R)
    assert_close(live.lagged_mean, stacked.smooth(Z).mean[-4])


@pytest.mark.parametrize("window", WINDOWS)
def test_series_threads_pickles_and_continuing(window):
    assert_runs_any_data(adapting(window=window, chain="bank"), Z)
    assert_runs_any_data(ek.OAE(R=0.25, q_range=(0, 10), window=window), CURVES)
    frame = pd.DataFrame({"z": CURVES.ravel(), "run": np.tile([0, 1], len(CURVES))})
    oae = ek.OAE(window=window).fit(CURVES.T[..., None])
    assert_close(clone(oae).set_params(series="run").fit(frame).q_[1::2], oae.q_[1])


@pytest.mark.parametrize("window", WINDOWS)
def test_forecast_goes_on_with_the_last_q(window):
    oae = adapting(window=window)
    now, ahead = oae.filter(S.Z), oae.forecast(S.Z, 2)
    assert_close(ahead.mean[0], S.F @ now.mean[-1])
    assert_close(ahead.cov[0], S.F @ now.cov[-1] @ S.F.T + now.q[-1] * S.Q)


@pytest.mark.parametrize(
    "kind", [ek.ExtendedKalmanFilter, ek.CubatureKalmanFilter, ek.InformationFilter]
)
def test_any_gaussian_filter_and_a_function_for_Q(kind):
    F, H, Q = S.F, S.H, S.Q
    model = ek.Model(lambda x: F @ x, lambda x: H @ x, 3)
    other = ek.OAE(kind(model, **{**S.noise, "Q": lambda t: Q})).fit(Z)
    assert_close(other.predict(Z), adapting().predict(Z), 1e-7)
    assert_close(other.Q_(0.0), adapting().fit(Z).Q_)


def test_a_nonlinear_filter_recovers_from_too_small_a_Q():
    angle = np.r_[np.zeros(30), 0.02 * np.arange(40) ** 1.3]
    truth = np.c_[np.cos(angle), np.sin(angle)]
    z = truth + 0.02 * np.random.default_rng(0).normal(size=truth.shape)
    model = ek.Model(lambda x: x, lambda x: [np.cos(x[0]), np.sin(x[0])], 1)
    ekf = ek.ExtendedKalmanFilter(model, Q=1e-5, R=4e-4, x0=[0.0], P0=0.01)
    assert -ek.OAE(ekf).score(z, angle) < 0.02 < 0.1 < -ekf.score(z, angle)


def test_angles_cross_the_cut():
    heading = 0.2 * CURVES[:, 0]
    oae = ek.OAE(ek.KalmanFilter(ek.models.RandomWalk(angle_states=[0])))
    plain, turned = clone(oae).fit(heading), clone(oae).fit(np.angle(-np.exp(1j * heading)))
    assert_close(turned.R_, plain.R_)
    assert_close(turned.q_, plain.q_)


def test_the_default_follows_units_and_offsets():
    t = np.arange(len(CURVES), dtype=float)
    plain = ek.OAE().fit_transform(CURVES, t=t)
    moved = ek.OAE().fit_transform(CURVES * [1e6, 1e-6] + [0, 1e-3], t=100 * t)
    assert_close((moved - [0, 0, 1e-3, 0]) / [1e6, 1e4, 1e-6, 1e-8], plain, 1e-6)


def test_R_is_estimated_through_curves_jumps_gaps_and_uneven_time():
    rng = np.random.default_rng(0)
    t = rng.uniform(0.1, 2, 3000).cumsum()
    steps = make_piecewise_trajectory(3000, eta=0.01, noise=0.1, random_state=0).measurements
    z = with_gaps(np.c_[30 * np.sin(t / 8) + 0.5 * rng.normal(size=3000), steps])
    R = ek.OAE(n_candidates=2).fit(z, t=t).R_
    np.testing.assert_allclose(np.sqrt(R.diagonal()), [0.5, 0.1], rtol=0.1)


@pytest.mark.parametrize("z", [[1.0], [2.0] * 20, np.arange(20) // 7, [np.nan] * 9 + [1.0]])
def test_degenerate_channels(z):
    result = ek.OAE().fit(z).filter(z)
    assert np.isfinite(result.mean).all() and np.isfinite(result.std).all()
    assert abs(result.mean[-1, 0] - z[-1]) < 0.3


def test_wraps_another_tuner_and_adapts_afresh():
    inner = ek.MaximumLikelihood(ek.KalmanFilter(S.model))
    with pytest.raises(NotFittedError, match="MaximumLikelihood"):
        ek.OAE(inner).predict(Z)
    oae, tuned = ek.OAE(inner).fit(Z), clone(inner).fit(Z)
    assert_close(oae.predict(3 * Z), ek.OAE(tuned.best_estimator_).predict(3 * Z))
    assert_close(oae.Q_, oae.q_.mean() * tuned.Q_)
    assert oae.filter(3 * Z).q.shape == oae.q_.shape
    assert oae.sample(4).states.shape == (4, 3)
    assert not hasattr(inner, "Q_")


def test_R_may_be_given_beside_a_filter_that_has_none():
    beside = ek.OAE(ek.KalmanFilter(S.model, **{**S.noise, "R": None}), R=S.R)
    assert_close(beside.predict(Z), adapting().predict(Z))
    assert_close(beside.fit(Z).R_, S.R)


@pytest.mark.parametrize(
    ("oae", "message"),
    [
        (ek.OAE(delta=0), "delta must be"),
        (ek.OAE(epsilon=2), "epsilon must be"),
        (ek.OAE(q_range=(2, 1)), "q_range must be"),
        (ek.OAE(n_candidates=1), "n_candidates must be"),
        (ek.OAE(window="centred"), "window must be"),
        (ek.OAE(chain="best"), "chain must be"),
        (ek.OAE(R=S.R), "give OAE a filter"),
        (adapting(R=1.0), "Give it once"),
        (ek.OAE(ek.KalmanFilter(Q=0.0)), "must not be zero"),
        (ek.OAE(ek.KalmanFilter(P0="diffuse")), "finite P0"),
        (ek.OAE(ek.SteadyStateKalmanFilter()), "gain that follows"),
        (ek.OAE(ek.MMAE([ek.KalmanFilter()])), "Gaussian filter"),
    ],
)
def test_refusals(oae, message):
    with pytest.raises(ValueError, match=message):
        oae.fit(Z)
    assert not hasattr(oae, "q_")


def test_smoothers_refuse_what_they_cannot_do():
    with pytest.raises(ValueError, match='Use chain="filter"'):
        adapting(chain="bank").smooth(Z)
    with pytest.raises(ValueError, match="trailing"):
        adapting().stream(lag=2).update(Z[0])
