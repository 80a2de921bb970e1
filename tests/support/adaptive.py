"""Checks that every adaptive estimator has to pass."""

import pickle

import numpy as np
from sklearn.base import clone

from support.dense import assert_close


def with_gaps(Z, seed=0):
    Z = np.where(np.random.default_rng(seed).random(Z.shape) < 0.15, np.nan, Z)
    Z[0], Z[12:15] = 0.3, np.nan
    return Z


def streamed(estimator, Z, u=None, t=None, name="mean"):
    """A stream's attribute after each row. It is pickled on the way, in and between rows."""
    live, seen = estimator.stream(), []
    for k, z in enumerate(Z):
        live.predict(None if u is None else u[k], t=None if t is None else t[k])
        if k == 17:
            live = pickle.loads(pickle.dumps(live))
        live.update(z)
        if k == 23:
            live = pickle.loads(pickle.dumps(live))
        seen.append(getattr(live, name))
    return np.array(seen)


def assert_runs_any_data(estimator, Z, start="start", n_jobs="n_jobs"):
    """Several series, threads, a pickle and a continued run all give the rows of a plain one."""
    parts = [Z[:25], Z[25:27], Z[27:]]
    alone = [estimator.filter(part) for part in parts]
    together = clone(estimator).set_params(**{n_jobs: 2}).filter(parts)
    for i, each in enumerate(alone):
        assert_close(together.mean[i], each.mean)
        assert_close(together.cov[i], each.cov)
    assert_close(together.log_likelihood, sum(each.log_likelihood for each in alone))

    resumed = clone(estimator).set_params(**{start: "fitted"}).fit(Z[:25])
    later, whole = pickle.loads(pickle.dumps(resumed)).filter(Z[25:]), estimator.filter(Z)
    assert_close(later.mean, whole.mean[25:])
    assert_close(later.cov, whole.cov[25:])
