"""filterpy's IMM and MMAE, over members that are its own filters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from estimkit._data.types import Array
from estimkit._kernels.sweep import DT
from estimkit.baseline._peer import Belief, Peer, Start


class _Member:
    """What filterpy's banks see of a filter, whose steps are taken outside them."""

    z = None

    def __init__(self, belief: Belief, likelihood: float = 1.0) -> None:
        self.x, self.P = belief
        self.likelihood = likelihood

    def predict(self, *args: Any) -> None:
        pass

    update = predict


def mixture(beliefs: Sequence[Belief], weights: Array) -> Belief:
    """By IMMEstimator, since MMAEFilterBank's own covariance is wrong."""
    from filterpy.kalman import IMMEstimator

    count = len(weights)
    merged = IMMEstimator([_Member(b) for b in beliefs], weights, np.ones((count, count)) / count)
    return Belief(merged.x, merged.P)


class BankPeer:
    def __init__(self, plan: Any, members: Sequence[Peer]) -> None:
        self.plan, self.members = plan, members
        self.transition = plan.options.transition
        self.name = "MMAEFilterBank" if self.transition is None else "IMMEstimator"
        self.probabilities = plan.options.prior
        self._steps = 0.0

    @property
    def belief(self) -> Belief:
        return mixture([member.belief for member in self.members], self.probabilities)

    def begin(self, series: int, end: Start | None) -> None:
        self.probabilities = self.plan.options.prior if end is None else end("probabilities")
        for i, member in enumerate(self.members):
            member.begin(series, end and (lambda name, i=i: end(f"{i}.{name}")))  # type: ignore[misc]

    def move_to(self, row: int, now: Array) -> None:
        self._steps = now[DT] / (self.plan.dt or 1.0)
        for member in self.members:
            member.move_to(row, now)

    def predict(self) -> None:
        if self.transition is not None and self._steps:
            self._interact()
        for member in self.members:
            member.predict()

    def _interact(self) -> None:
        from filterpy.kalman import IMMEstimator

        whole, part = divmod(self._steps, 1.0)
        last = (1 - part) * np.eye(len(self.members)) + part * self.transition
        transition = np.linalg.matrix_power(self.transition, int(whole)) @ last
        mixed = [_Member(member.belief) for member in self.members]
        imm = IMMEstimator(mixed, self.probabilities, transition)
        imm.predict()
        self.probabilities = imm.cbar
        for member, each in zip(self.members, mixed, strict=True):
            member.believe(Belief(each.x, each.P))

    def update(self, z: Array, seen: Array) -> float:
        """Bayes' rule over the members, which IMM and MMAE share. Gives the log-likelihood."""
        from filterpy.kalman import MMAEFilterBank

        if not len(seen):
            for member in self.members:
                member.pass_over()
            return 0.0
        logs = np.array([member.update(z, seen).log_likelihood for member in self.members])
        total = float(special.logsumexp(logs, b=self.probabilities))
        # Relative likelihoods, since the plain ones that filterpy multiplies can underflow.
        ratios = np.exp(np.minimum(logs - total, 700.0))
        weighed = [_Member(m.belief, r) for m, r in zip(self.members, ratios, strict=True)]
        bank = MMAEFilterBank(weighed, self.probabilities.copy(), len(weighed[0].x))
        bank.update(z)
        self.probabilities = bank.p
        return total
