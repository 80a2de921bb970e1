"""One of each public estimator, able to run on data of any width."""

import estimkit as ek


def filters(model=None, **settings):
    """Every filter that takes any linear model, by name."""
    small = {
        "ParticleFilter": {"n_particles": 100, "random_state": 0},
        "EnsembleKalmanFilter": {"n_members": 30, "random_state": 0},
    }
    found = {
        name: getattr(ek, name)(model, **settings, **small.get(name, {}))
        for name in ek.__all__
        if name.endswith(("Filter", "CQKF"))
    }
    members = [ek.KalmanFilter(model, **settings, fading=each) for each in (1.0, 1.1)]
    return found | {"MMAE": ek.MMAE(members), "IMM": ek.IMM(members, [[0.9, 0.1], [0.1, 0.9]])}


TUNERS = {name: getattr(ek, name) for name in ek.tuners.__all__}
NAMES = sorted(filters())
SAMPLED = {"ParticleFilter", "EnsembleKalmanFilter"}
