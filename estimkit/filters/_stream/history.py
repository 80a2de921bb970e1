"""A stream's recent rows, which it runs again when it learns something about their past.

That is a late reading; the next reading of an input, which `hold` spreads back over a gap; or a
sensor's first reading, from which the default start is found; or an early reading that is so far
off that it puts the default start in doubt.
"""

import bisect
import copy
import operator
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.reading.merge import hold_inputs
from estimkit._data.rows import Rows
from estimkit._data.types import Array
from estimkit._kernels.sweep import INPUTS, T
from estimkit._runtime.problem import Problem
from estimkit.filters._stream.cursor import Cursor, Mark

_MOST_ROWS = 100_000  # however little time they span
_FIRST_ROWS = 1000  # in which a sensor's first reading still moves the start
_SURPRISE = 16.0  # the NIS for each channel at which the default start is tried again
_OF_UPDATE = ("innovation", "measurement_cov", "outlier")
_TIME = operator.attrgetter("time")


class Reading(NamedTuple):
    """The arguments of an update."""

    z: Array
    u: Array | None = None
    R: Any = None


class Row(NamedTuple):
    time: float
    dt: float | None  # dt and t are as they were given
    t: float | None
    given: Array | None  # the inputs, with NaN in their gaps
    reading: Reading | None
    has_gaps: bool
    u: Array | None = None  # the inputs that it was last run with
    before: Mark | None = None

    @property
    def is_blank(self) -> bool:
        return self.reading is None or bool(np.isnan(self.reading.z).all())


def is_same_time(t: float, time: float, step: float) -> bool:
    """`step` is that which led to `time`, if steps were added up to it, with their rounding."""
    return abs(t - time) <= 1e-6 * step + 4e-16 * abs(time)


class History:
    """Each call either succeeds, or leaves the cursor and the rows as they were.

    Attributes
    ----------
    span : how late a reading may be. With None, rows are kept only until the start is final.
    first_seen : the time of each channel's first reading, while the start may yet move.
    open : the row that the last prediction made, if no update has followed it.
    shown : the outputs of the last update, if later rows have been run since.
    on_trial : how many more rows may put the default start in doubt.
    """

    on_trial = 0

    def __init__(self, span: float | None, hold: str | None, n_channels: int | None) -> None:
        """`n_channels` is None if the start does not come from the data."""
        self.span, self.hold = span, "linear" if hold == "smooth" else hold
        self.first_seen = None if n_channels is None else np.full(n_channels, np.inf)
        self.rows: list[Row] = []
        self.open: int | None = None
        self.shown: dict[str, Array] = {}

    def __copy__(self) -> "History":
        other = object.__new__(History)
        vars(other).update(vars(self), rows=list(self.rows), first_seen=copy.copy(self.first_seen))
        return other

    @property
    def is_spent(self) -> bool:
        return self.span is None and self.first_seen is None and not self.on_trial

    def forget(self) -> None:
        self.rows, self.open, self.first_seen, self.on_trial = [], None, None, 0

    def add(
        self, cursor: Cursor, u: Any, dt: float | None, t: float | None, reading: Reading | None
    ) -> None:
        """A new row, at the present or after it."""
        has_gaps = u is not None and bool(np.isnan(u).any())
        row = Row(cursor._next_row(dt, t)[1], dt, t, u, reading, has_gaps)
        self._run(cursor, len(self.rows), [row])

    def insert(self, cursor: Cursor, u: Any, t: float, reading: Reading | None) -> None:
        """A row before the present."""
        rows, at = self.rows, bisect.bisect_right(self.rows, t, key=_TIME)
        for i in range(max(at - 1, 0), min(at + 1, len(rows))):
            step = (rows[i].dt or cursor._step) * (rows[i].t is None)
            if is_same_time(t, rows[i].time, step):
                t = rows[i].time
        at = bisect.bisect_right(rows, t, key=_TIME)
        self._require_within(cursor, t)
        shares = at > 0 and rows[at - 1].time == t
        if shares and reading and rows[at - 1].is_blank:
            self._fill_in(cursor, at - 1, reading._replace(u=u))
            return
        dt, stamp = (0.0, None) if shares else (None, t)
        row = Row(t, dt, stamp, u, reading, u is not None and bool(np.isnan(u).any()))
        after = rows[at] if shares else rows[at]._replace(dt=None, t=rows[at].time)
        self._run(cursor, at, [row, after, *rows[at + 1 :]])

    def measure(self, cursor: Cursor, reading: Reading) -> None:
        """An update, for the row that was predicted last."""
        last = len(self.rows) - 1
        at = last if self.open is None else self.open
        if at >= 0 and (at < last or self._moves_start(self.rows[at].time, reading)):
            self._fill_in(cursor, at, reading)
            return
        cursor._measure(*reading)
        self.open, self.shown = None, {}
        if at >= 0:
            self.rows[at] = self.rows[at]._replace(reading=reading)
            self._note(self.rows[at])

    def try_start(self, cursor: Cursor) -> None:
        """After an update: if it was a surprise, start as a batch of the rows so far would."""
        outputs, self.on_trial = cursor._connected.outputs, self.on_trial - 1
        is_outlier = "outlier" in outputs and outputs["outlier"]
        if len(self.rows) < 2 or not (is_outlier or outputs["nis"] > _SURPRISE * len(cursor._z)):
            return
        old, new = cursor._settings, Problem(cursor._plan, _head(self.rows, cursor)).settings
        if not (np.array_equal(new.x0, old.x0) and np.array_equal(new.P0, old.P0)):
            self._run(cursor, len(self.rows) - 1, self.rows[-1:], new)

    def _fill_in(self, cursor: Cursor, at: int, reading: Reading) -> None:
        self._run(cursor, at, [self.rows[at]._replace(reading=reading), *self.rows[at + 1 :]])

    def _require_within(self, cursor: Cursor, t: float) -> None:
        assert self.span is not None
        present, first = cursor._clock[T], self.rows[0].before if self.rows else None
        if present - t > self.span and not is_same_time(t + self.span, present, 1e-3 * self.span):
            raise ValueError(
                f"This reading is {present - t:g} older than the stream's present, but its history "
                f"is {self.span:g}. Drop the reading, or give stream() a longer history."
            )
        if first is None or ((first.row or cursor._resume) and t < first.now[T]):
            raise ValueError(
                f"This reading is {present - t:g} older than the stream's present, which is before "
                f"all that it remembers. That ends where its state was set, where fit ended, or "
                f"{_MOST_ROWS:,} rows back."
            )

    def _moves_start(self, time: float, reading: Reading | None) -> bool:
        """The first reading of all has already given the start."""
        seen = self.first_seen
        if seen is None or reading is None or np.isinf(seen).all():
            return False
        return bool((time < seen[~np.isnan(reading.z)]).any())

    def _note(self, row: Row) -> None:
        seen = self.first_seen
        if seen is not None and row.reading:
            np.minimum(seen, row.time, out=seen, where=~np.isnan(row.reading.z))
            if self.span is None and np.isfinite(seen).all():
                self.first_seen = None

    def _run(self, cursor: Cursor, at: int, tail: list[Row], start: Any = None) -> None:
        """Put `tail` in place of the rows from `at` on. The first of them is the news.

        With `start`, all the rows run again from those settings.
        """
        rows, news = self.rows, tail[0]
        restarts = start is not None or self._moves_start(news.time, news.reading)
        first = 0 if restarts else self._first_affected(at)
        rollback, shown = cursor._mark() if self.span is not None or restarts else None, {}
        try:
            tail = self._with_inputs(cursor, first, rows[first:at] + tail, rollback)
            if restarts:
                cursor._begin(cursor._plan, _head(tail, cursor), start)
            else:
                while first < at and np.array_equal(tail[0].u, rows[first].u):  # type: ignore[arg-type]
                    first, tail = first + 1, tail[1:]
                if first < len(rows):
                    cursor._return_to(rows[first].before)  # type: ignore[arg-type]
            for i, row in enumerate(tail):
                if self.span is not None:
                    is_there = first + i == len(rows) and not (i or restarts or cursor._predicted)
                    cursor._close_row()
                    tail[i] = row._replace(before=rollback if is_there else cursor._mark())
                cursor._move(row.u, row.dt, row.t)
                if row.reading:
                    cursor._measure(*row.reading)
                    if first + i == at and i < len(tail) - 1:
                        shown = _outputs(cursor)
        except BaseException:
            if rollback:
                cursor._return_to(rollback)
            raise
        rows[first:] = tail
        self.open, self.shown = None if news.reading else at, shown
        self._note(news)
        self._trim(cursor._clock[T])

    def _first_affected(self, at: int) -> int:
        """A row changes the inputs of those in a gap before it, back to the last whole row."""
        first = at
        while self.span is not None and first and self.rows[first - 1].has_gaps:
            first -= 1
        return first

    def _with_inputs(self, cursor: Cursor, first: int, tail: list[Row], mark: Any) -> list[Row]:
        if not any(row.has_gaps for row in tail):
            return [row if row.u is row.given else row._replace(u=row.given) for row in tail]
        if self.span is None:
            return [r._replace(u=cursor._held(r.given)) if r.u is None else r for r in tail]  # type: ignore[arg-type]
        u, t = [row.given for row in tail], [row.time for row in tail]
        before = self.rows[first].before if first < len(self.rows) else mark
        assert before is not None
        if before.row or before.predicted or cursor._resume:
            u.insert(0, before.now[INPUTS : INPUTS + cursor._n_inputs])
            t.insert(0, before.now[T])
        elif np.isnan(u).all(axis=0).any():  # type: ignore[arg-type]
            raise ValueError("The first row needs all of its inputs, since none can be held yet.")
        gappy = Rows.of(np.zeros((len(u), 0)), np.array(u), np.array(t))
        filled = hold_inputs(gappy, self.hold or "previous").u[-len(tail) :]
        return [row._replace(u=each) for row, each in zip(tail, filled, strict=True)]

    def _trim(self, present: float) -> None:
        rows, seen = self.rows, self.first_seen
        awaits_channel = seen is not None and np.isinf(seen).any()
        if (self.on_trial or awaits_channel) and len(rows) < _FIRST_ROWS:
            return
        self.on_trial = 0
        if self.span is None:
            self.first_seen = None
            return
        # One older row stays, since a reading at its very time may still fill it in.
        old = bisect.bisect_left(rows, present - self.span, key=_TIME) - 1
        if (old := max(old, len(rows) - _MOST_ROWS)) > 0:
            del rows[:old]
            self.first_seen = None
            self.open = None if self.open is None else self.open - old


def _outputs(cursor: Cursor) -> dict[str, Array]:
    engine = cursor._connected
    return {n: cursor._plan.live_output(engine, n) for n in _OF_UPDATE if n in engine.outputs}


def _head(rows: list[Row], cursor: Cursor) -> Rows:
    blank = np.full(len(cursor._z), np.nan)
    z = np.array([row.reading.z if row.reading else blank for row in rows])
    u = np.array([row.u for row in rows]) if cursor._n_inputs else None
    return Rows.of(
        z, u, np.array([row.time for row in rows]) if cursor._plan.shape.stamped else None
    )
