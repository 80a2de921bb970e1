"""A bank of filters, checked against each other and wired to one clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.checks import listing
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._kernels.banks import bank
from estimkit._kernels.banks.mixture import Mixture, MixturePart
from estimkit._kernels.noise import Noise
from estimkit._kernels.tape import tape
from estimkit._kernels.time.crossing import Walk, walk
from estimkit._kernels.time.window import CURRENT, StepWindow
from estimkit._runtime.engine import Backward, Clock, Engine, Plan
from estimkit._runtime.members import addresses, numbered, numbered_names
from estimkit._runtime.unmixing import with_unmixing
from estimkit._runtime.wiring import RowValues, Steps

_MOST_MIXES = 10_000  # within one gap; the members cross the rest of it on their own


@dataclass(frozen=True)
class BankOptions:
    prior: Array
    floor: float = 0.0
    most_probable: bool = False
    transition: Array | None = None


class BankPlan(Plan):
    """The bank's states are all of its members', matched by name, in order of appearance.

    Its settings are a tuple of theirs. A tuner may put another transition after them.
    """

    def __init__(self, members: Sequence[Plan], options: BankOptions) -> None:
        super().__init__()
        self.members, self.options = list(members), options
        first = members[0]
        self.shape, self.measurement_space = first.shape, first.measurement_space
        self.dt = first.dt
        self.state_names = tuple(dict.fromkeys(n for each in members for n in each.state_names))
        hidden = dict.fromkeys(name for each in members for name in each.hidden_names)
        self.hidden_names = tuple(hidden)
        self.state_space = _joint_space(members, _names(self))
        self.takes_inputs = any(each.takes_inputs for each in members)
        self.has_stacks = any(each.has_stacks for each in members)
        for i, member in enumerate(members):
            self._check_member(f"estimators[{i}]", member)

    def __reduce__(self) -> Any:
        return BankPlan, (self.members, self.options)

    def _check_member(self, name: str, member: Plan) -> None:
        unstamped = None if self.shape.stamped else 1.0
        if (member.dt or unstamped) != (self.dt or unstamped):
            raise ValueError(
                f"{name} has dt={member.dt}, but estimators[0] has dt={self.dt}. Give every "
                "model the same dt."
            )
        ours = self.state_space.select([_names(self).index(name) for name in _names(member)])
        if ours != member.state_space:
            kinds = (each.kinds() for each in (ours, member.state_space))
            plain = np.array(_names(member))[np.not_equal(*kinds)]
            raise ValueError(
                f"{listing(sorted(plain.tolist()))} is an angle in one model, but not in that of "
                f"{name}. Add it to angle_states, or quaternion_states, there."
            )
        if member.measurement_space != self.measurement_space:
            raise ValueError(f"Give {name} the same angle_measurements as estimators[0].")
        if member.infinite_parts:
            raise ValueError(
                f'{name} has P0="diffuse", under which likelihoods cannot be compared. Give it a '
                "finite P0, or none."
            )

    def build(self, clock: Clock) -> "BankEngine":
        return BankEngine(self, clock)

    def settings(self, problem: Any) -> tuple[Any, ...]:
        return tuple(each.settings(problem) for each in self.members)

    def settled(self, problem: Any, settings: Any) -> tuple[Any, ...]:
        pairs = zip(self.members, settings, strict=False)
        parts = tuple(member.settled(problem, own) for member, own in pairs)
        return parts + tuple(settings[len(parts) :])

    def part_of(self, settings: Any, first: int, stop: int) -> tuple[Any, ...]:
        pairs = zip(self.members, settings, strict=False)
        parts = tuple(member.part_of(own, first, stop) for member, own in pairs)
        return parts + settings[len(parts) :]

    @property
    def backend(self) -> str:
        return "python" if any(each.backend == "python" for each in self.members) else "compiled"

    def warn_of_fallback(self) -> None:
        for each in self.members:
            each.warn_of_fallback()

    def starts_from_data(self) -> bool:
        return any(each.starts_from_data() for each in self.members)

    def steps_matter(self) -> bool:
        return any(each.steps_matter() for each in self.members)

    def check_live_smoothing(self) -> None:
        for i, member in enumerate(self.members):
            try:
                member.check_live_smoothing()
            except ValueError as error:
                raise ValueError(
                    f"A bank smooths its members together in one backward pass, which "
                    f"estimators[{i}] cannot do. Smooth that filter on its own."
                ) from error


def _names(plan: Plan) -> tuple[str, ...]:
    return plan.state_names + plan.hidden_names


def _joint_space(members: Sequence[Plan], names: tuple[str, ...]) -> Space:
    places = ([names.index(name) for name in _names(each)] for each in members)
    return Space.union(len(names), zip((each.state_space for each in members), places, strict=True))


class BankEngine(Engine):
    def __init__(self, plan: BankPlan, clock: Clock) -> None:
        super().__init__(clock)
        self.plan, options = plan, plan.options
        self.engines = engines = [member.build(clock) for member in plan.members]
        self.members = [_member(engine) for engine in engines]
        self._parts: list[MixturePart] = []
        self._backward: Backward | None = None
        self.route: Walk | None = None
        outputs, m = [engine.outputs for engine in engines], len(clock.z)
        space = plan.measurement_space
        vectors = ("log_prior", "log_posterior", "log_floored", "probabilities", "weights")
        self.bank = s = bank.Bank(
            members=addresses(self.members),
            z=clock.z,
            floor=options.floor,
            most_probable=options.most_probable,
            prior=self._of_states(outputs, "predicted_"),
            posterior=self._of_states(outputs, ""),
            expected=self._mixture(
                outputs, "measurement_", [range(space.size)] * len(engines), space
            ),
            innovation=np.zeros(m),
            L=np.zeros((m, m)),
            work=np.zeros((4, m)),
            **{name: np.zeros(len(engines)) for name in vectors},
        )
        self.begin = bank.begin_bank.bind(s)
        self.predict, self.update = bank.predict_bank.bind(s), bank.update_bank.bind(s)
        self.state = {
            **numbered(engine.state for engine in engines),
            **{name: getattr(s, name) for name in ("log_posterior", "log_floored")},
            "probabilities": s.probabilities,
            "mean": s.posterior.x,
            "cov": s.posterior.P,
        }
        self.pending = {
            **numbered(engine.pending for engine in engines),
            "log_prior": s.log_prior,
            "predicted_mean": s.prior.x,
            "predicted_cov": s.prior.P,
        }
        self.resets = [reset for engine in engines for reset in engine.resets]
        self.outputs = {
            **self.state,
            **self.pending,
            **numbered(outputs),
            "measurement_mean": s.expected.x,
            "measurement_cov": s.expected.P,
            "innovation": s.innovation,
            "nis": s.view("nis"),
            "outlier": s.view("outlier"),
            "row_log_likelihood": s.view("log_likelihood"),
        }
        if options.transition is not None:
            self._wire_interaction(options.transition)

    def _mixture(
        self, groups: list[dict[str, Array]], prefix: str, places: Any, space: Space
    ) -> Mixture:
        parts = [MixturePart(x=each[f"{prefix}mean"], P=each[f"{prefix}cov"]) for each in groups]
        self._parts += parts
        places = np.array(places, dtype=np.int64)
        size, n = space.size, space.n_dims
        return Mixture(
            parts=addresses(parts),
            places=places,
            dims=np.array([space.dims_among(each) for each in places]),
            partial=(places < 0).any(),
            space=space.code,
            stand_in=MixturePart(x=np.zeros(size), P=np.zeros((n, n))),
            x=np.zeros(size),
            P=np.zeros((n, n)),
            points=np.zeros((len(parts), size)),
            deviations=np.zeros((len(parts), n)),
            step=np.zeros(n),
        )

    def _of_states(
        self, groups: list[dict[str, Array]], prefix: str, whose: Plan | None = None
    ) -> Mixture:
        """The mixture of the members' states, over the bank's states or over one member's."""
        whose = whose or self.plan
        places = [
            [own.index(name) if name in own else -1 for name in _names(whose)]
            for own in map(_names, self.plan.members)
        ]
        return self._mixture(groups, prefix, places, whose.state_space)

    def _wire_interaction(self, transition: Array) -> None:
        states = [engine.state for engine in self.engines]
        for member, engine, own in zip(self.members, self.engines, self.plan.members, strict=True):
            member.mixed = self._of_states(states, "", own)
            member.mixed.stand_in = MixturePart(x=engine.state["mean"], P=engine.state["cov"])
            member.resets = tape(engine.resets)
            if engine.refresh is not None:
                member.refresh = engine.refresh
        self.interaction = s = bank.Interaction(
            bank=self.bank,
            now=self.clock.now,
            transition=transition.copy(),
            per=self.plan.dt or 1.0,
            **{name: np.zeros_like(transition) for name in ("log_step", "power", "product")},
        )
        self.bank.interact = bank.interact.bind(s)
        if self.plan.shape.stamped and self.plan.dt and not self.plan.has_stacks:
            self._wire_gaps()

    def _wire_gaps(self) -> None:
        """The members mix at every step of dt, so a gap is a run of blank rows for them all."""
        s, first = self.bank, self.engines[0]
        s.update, s.kept_z = self.update, np.zeros_like(s.z)
        window = StepWindow(now=self.clock.now, whole=self.clock.now.copy(), place=np.zeros(2))
        window.hold = first.wiring.window().hold if hasattr(first, "wiring") else CURRENT
        self.route = Walk(
            window=window,
            dt=self.plan.dt,
            noise=Noise(),
            step=self.predict,
            between=bank.pass_blank_row.bind(s),
            limit=_MOST_MIXES,
            leap=self.predict,
        )
        self.predict = walk.bind(self.route)

    def load(self, settings: Any, steps: Steps) -> list[RowValues]:
        if self.plan.options.transition is not None:
            (transition,) = settings[len(self.engines) :] or (self.plan.options.transition,)
            self.interaction.transition[...], self.interaction.last_dt = transition, 0.0
        pairs = zip(self.engines, settings, strict=False)
        return [table for engine, own in pairs for table in engine.load(own, steps)]

    def initial(self, settings: Any) -> dict[str, Array]:
        with np.errstate(divide="ignore"):
            log_prior = np.log(self.plan.options.prior)[None]
        return {
            **numbered(e.initial(own) for e, own in zip(self.engines, settings, strict=False)),
            **dict.fromkeys(("log_posterior", "log_floored"), log_prior),
            **{n: np.zeros((1, *self.state[n].shape)) for n in ("probabilities", "mean", "cov")},
        }

    def backward(self) -> Backward:
        if self._backward is None:
            self.plan.check_live_smoothing()
            inner = [engine.backward() for engine in self.engines]
            for member, each in zip(self.members, inner, strict=True):
                member.start_smoothing, member.smooth_step = each.begin, each.step
            s = bank.BankSmoother(
                bank=self.bank,
                at=self._of_states([each.outputs for each in inner], "smoothed_"),
                before=self._of_states([each.first for each in inner], ""),
                **{n: np.zeros(len(inner)) for n in ("probabilities", "log_at", "log_before")},
            )
            filtered = numbered_names(each.filtered for each in inner)
            self._backward = Backward(
                bank.start_smoothing_bank.bind(s),
                bank.smooth_step_bank.bind(s),
                filtered=(*filtered, "log_posterior", "log_floored"),
                replayed=numbered_names(each.replayed for each in inner),
                outputs={
                    "smoothed_mean": s.at.x,
                    "smoothed_cov": s.at.P,
                    "probabilities": s.probabilities,
                },
                first={"mean": s.before.x, "cov": s.before.P},
            )
            if self.plan.options.transition is not None:
                self._backward = with_unmixing(self, self._backward, s, inner)
        return self._backward

    def failure(self, status: int, where: str) -> BaseException:
        i = self.bank.culprit
        return self.engines[i].failure(status, f"{where}, in estimators[{i}]")

    def override_R(self, R: Any) -> Callable[[], None]:
        undo: list[Callable[[], None]] = []

        def restore() -> None:
            for each in undo:
                each()

        try:
            undo.extend(engine.override_R(R) for engine in self.engines)
        except BaseException:
            restore()
            raise
        return restore


def _member(engine: Engine) -> bank.BankMember:
    member = bank.BankMember(
        begin=engine.begin,
        predict=engine.predict,
        update=engine.update,
        log_likelihood=engine.outputs["row_log_likelihood"].reshape(1),
    )
    if "outlier" in engine.outputs:
        member.outlier = engine.outputs["outlier"].reshape(1)
    return member
