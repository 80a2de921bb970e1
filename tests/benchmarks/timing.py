"""Checking that contenders agree, timing them in turn, and comparing them with a target."""

import time
from dataclasses import dataclass, field

import numpy as np

OURS, FASTEST = "estimkit", "the fastest peer"
# dynamax adds 1e-9 to each diagonal that it factors, where a variance here can be 1e-4.
TOLERANCES = {"dynamax": 1e-4}
SECONDS_A_TURN = 0.15


class Clock:
    read = time.perf_counter


def assert_agree(ours, theirs, tolerance):
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(np.asarray(b), a, rtol=0, atol=tolerance * np.abs(a).max())


@dataclass
class Race:
    """`runs` are functions by name; `targets` are the speed-ups wanted over some of them."""

    title: str
    runs: dict
    targets: dict
    check: object = assert_agree
    rounds: int = 5
    paired: bool = False  # whether to give the turn with the median ratio, and not the best times
    seconds: dict = field(default_factory=dict)

    def run(self):
        ours = self.runs[OURS]()
        for name, function in self.runs.items():
            result = function()
            try:
                self.check(ours, result, TOLERANCES.get(name, 1e-7))
            except AssertionError as error:
                raise AssertionError(f"{self.title}: {name} disagrees.") from error
        del ours, result
        if self.paired:
            turns = [{n: _once(f) for n, f in self.runs.items()} for _ in range(self.rounds)]
            turns.sort(key=lambda turn: sum(turn.values()) / turn[OURS])
            self.seconds = turns[len(turns) // 2]
            return self
        self.seconds = dict.fromkeys(self.runs, np.inf)
        # Turns alternate, so a change in the machine's speed reaches every contender.
        for turn in range(self.rounds):
            for name, function in self.runs.items():
                if turn < 2 or self.seconds[name] < 1:
                    self.seconds[name] = min(self.seconds[name], _best(function))
        return self

    def lines(self):
        peers = {name: seconds for name, seconds in self.seconds.items() if name != OURS}
        for against, target in self.targets.items():
            name = min(peers, key=peers.get) if against == FASTEST else against
            ratio = peers[name] / self.seconds[OURS]
            wanted = "none" if target is None else f"{target:g}×"
            wanted += " **missed**" * (ratio < (target or 0))
            yield (
                f"| {self.title} | {show(self.seconds[OURS])} | {name}"
                f"{' (fastest)' * (against == FASTEST)} | {show(peers[name])} | "
                f"{ratio:.{0 if ratio > 20 else 1 if ratio > 1.5 else 2}f}× | {wanted} |"
            )


HEADER = "| work | estimkit | peer | its time | speed-up | target |\n|---|--:|---|--:|--:|--:|"


def _once(function):
    began = Clock.read()
    function()
    return Clock.read() - began


def _best(function):
    best, stop = np.inf, Clock.read() + SECONDS_A_TURN
    while (began := Clock.read()) < stop:
        function()
        best = min(best, Clock.read() - began)
    return best


def show(seconds):
    unit, size = next(
        pair for pair in (("µs", 1e-6), ("ms", 1e-3), ("s", 1)) if seconds < 1e3 * pair[1]
    )
    return f"{seconds / size:.3g} {unit}"
