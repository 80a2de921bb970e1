"""The header and the source file."""

import textwrap
from collections.abc import Sequence

import numpy as np

from estimkit._compiler.emit import c
from estimkit._kernels import status
from estimkit.export._names import comment, identifiers
from estimkit.export._routines import BAD_INPUT, GAVE_UP, Routines

STATUSES = {
    status.OK: ("OK", ""),
    BAD_INPUT: ("BAD_INPUT", "an argument is NULL, infinite or out of range"),
    status.BAD_TRANSITION: ("BAD_TRANSITION", "the prediction is not finite"),
    status.BAD_MEASUREMENT: ("BAD_MEASUREMENT", "the predicted measurement is not finite"),
    status.BAD_Q: ("BAD_Q", "the function Q gave no covariance"),
    status.BAD_NOISE: ("BAD_NOISE", "the model's noise function gave no covariance"),
    status.BAD_R: ("BAD_R", "the function R gave no covariance"),
    status.SINGULAR: ("SINGULAR", "a measurement with no noise contradicts what is known"),
    status.PRECISION: ("PRECISION", "P ran out of digits: export with square_root=True"),
    status.OVERFLOW: ("OVERFLOW", "the update is not finite"),
    status.INFEASIBLE_RISK: ("INFEASIBLE_RISK", "risk is too large for P"),
    status.INFEASIBLE_GAMMA: ("INFEASIBLE_GAMMA", "gamma is too small for P"),
    status.NO_INFORMATION_FORM: ("NO_INFORMATION_FORM", "R or P cannot be inverted"),
    status.TOO_MANY_STEPS: ("TOO_MANY_STEPS", "the step could not be integrated"),
}
_GROUPS = {
    "The estimate, after either call. If you change x or P, call {name}_refresh.": {
        "x": "the mean",
        "P": "its covariance",
        "P_infinite": "not zero where the variance is still infinite",
    },
    "Settings, which you may change between calls.": {
        "Q": "the process noise, as in Python",
        "R": "the measurement noise",
        "Q_factor": "multiplies the function Q",
        "R_factor": "multiplies the function R",
        "params": "the model's parameters",
        "gain": "it does not follow Q and R",
        "t": "the time: set it before the first row",
    },
    "Of the last update.": {
        "innovation": "z less its prediction; NaN where missing",
        "nis": "the innovation's squared length, in deviations",
        "outlier": "1 if the row was rejected or trusted less",
    },
}
_HEADER = """\
/* {name}: {kind}, in {dtype}.
 *
 *     {name}_state s;
 *     {name}_init(&s);{start_usage}
 *     then, for each row:
 *         {name}_predict(&s, {u}, {dt});
 *         {name}_update(&s, z, {u});
 *     and the estimate is in s.x[{first}], ...
 *
{usage}
 */
#ifndef {NAME}_H
#define {NAME}_H

#ifdef __cplusplus
extern "C" {{
#endif

typedef {real} {name}_real;
{step}
{enums}

typedef struct {{
{members}
}} {name}_state;

/* With the start and the settings that the filter had when it was exported. */
void {name}_init({name}_state *s);
{start}
/* Move on by dt, to a row whose inputs are u. */
int {name}_predict({name}_state *s, const {real} *u, {real} dt);

/* Take in that row's measurements z. If u is NULL, the last inputs still hold. */
int {name}_update({name}_state *s, const {real} *z, const {real} *u);

/* Accept an x or a P that you have set. */
int {name}_refresh({name}_state *s);

#ifdef __cplusplus
}}
#endif

#endif
"""
_START = """
/* Take the start from the first row instead, before its predict and update. If a reading that this
 * needs is missing, it returns {NAME}_BAD_INPUT: try the next row. */
int {name}_start({name}_state *s, const {real} *z, const {real} *u, {real} dt);
"""
_SOURCE = """\
#include "{name}.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "{name}.c relies on NaN. Compile it without -ffast-math and -ffinite-math-only."
#endif

{parts}
"""


def _enum(title: str, entries: Sequence[tuple[str, int, str]]) -> str:
    texts = [f"{word} = {value}," for word, value, _ in entries]
    texts[-1] = texts[-1][:-1]
    lines = _with_comments(texts, [remark for *_, remark in entries])
    return "\n".join([f"/* {title} */", "enum {", *lines, "};"])


def _with_comments(texts: Sequence[str], remarks: Sequence[str]) -> list[str]:
    width = max(map(len, texts))
    return [
        f"    {text:{width}} /* {remark} */" if remark else f"    {text}"
        for text, remark in zip(texts, remarks, strict=True)
    ]


class Text:
    def __init__(self, routines: Routines, name: str) -> None:
        self.routines, self.name, self.NAME = routines, name, name.upper()
        self.plan, self.real = routines.subject.plan, routines.subject.real
        views = {f"s->{k}": view for k, view in routines.fields.items()} | routines.arguments
        self.given = {view.buffer: c.Given(text, view.shape) for text, view in views.items()}
        statuses = {code: f"{self.NAME}_{word}" for code, (word, _) in STATUSES.items()}
        self.writer = c.Source(name, self.real, self.given, statuses)

    def _indices(self, letter: str, names: Sequence[str]) -> list[tuple[str, int, str]]:
        return [
            (f"{self.NAME}_{letter}_{word}", i, comment(name) * (word != name.upper()))
            for i, (word, name) in enumerate(zip(identifiers(names), names, strict=True))
        ]

    def _enums(self) -> list[str]:
        plan, shape, lowered = self.plan, self.plan.shape, self.plan.lowered
        space, m = plan.state_space, plan.measurement_space.size
        states = self._indices("X", [*plan.state_names, *plan.hidden_names])
        channels = shape.column_names or shape.channel_names or [str(j) for j in range(m)]
        inputs = shape.input_names or [str(j) for j in range(shape.n_inputs)]
        sizes = [
            ("STATES", len(plan.state_names), "the model's own, which come first in x"),
            ("X", space.size, "with those for sensor errors and noises" * bool(plan.hidden_names)),
            ("P", space.n_dims, ""),
            ("Z", m, ""),
            ("U", shape.n_inputs, ""),
        ]  # fmt: skip
        found = [_enum("Sizes.", [(f"{self.NAME}_N_{k}", n, remark) for k, n, remark in sizes])]
        if len(space.turns):
            rows = [
                states[i][0].replace(f"{self.NAME}_X", f"{self.NAME}_P", 1) for i in space.entries
            ]
            title = "Places in P. A quaternion has three: a small turn about the body's axes."
            found.append(_enum("Places in x.", states))
            found.append(_enum(title, [(word, i, "") for i, word in enumerate(rows)]))
        else:
            found.append(_enum("Places in x and P.", states))
        for title, letter, names in (
            ("Places in z.", "Z", channels),
            ("Places in u.", "U", inputs),
            ("Places in params.", "PARAM", lowered.params.labels()),
        ):
            if len(names):
                found.append(_enum(title, self._indices(letter, list(map(str, names)))))
        statuses = [(f"{self.NAME}_{k}", code, remark) for code, (k, remark) in STATUSES.items()]
        return [*found, _enum("What the functions return.", statuses)]

    def _members(self) -> str:
        fields, groups = self.routines.fields, []
        own = {name: "" for name in fields if not any(name in each for each in _GROUPS.values())}
        sizes = {"x": ["N_X"], "P": ["N_P", "N_P"], "u": ["N_U"], "u_before": ["N_U"]}
        for title, remarks in (*_GROUPS.items(), ("The filter's own.", own)):
            names = [name for name in remarks if name in fields]
            texts = [
                c.declaration(
                    self.real if fields[name].buffer.kind == "f" else "int",
                    name,
                    [f"{self.NAME}_{k}" for k in sizes.get(name, ())] or fields[name].shape,
                )
                for name in names
            ]
            lines = _with_comments(texts, [remarks[name] for name in names])
            groups.append("\n".join([f"    /* {title.format(name=self.name)} */", *lines]))
        return "\n\n".join(groups)

    def header(self) -> str:
        plan, subject = self.plan, self.routines.subject
        has_step = plan.dt is not None or not subject.stamped
        if not plan.shape.stamped:
            timing = f"dt must be {self.NAME}_DT, which is one row."
        elif plan.dt is not None:
            timing = f"dt is the time since the row before, or {self.NAME}_DT at the first row."
        elif has_step:
            timing = f"dt is the time since the row before: {self.NAME}_DT, with no time stamps."
        else:
            timing = "dt is the time since the row before, or 0 at the first row."
        if self.routines.engine.crosses:
            timing += f" It must be less than {self.routines.most_steps:,.0f} steps."
        usage = (
            f"{timing} NaN in z marks a missing channel. A function that does not return "
            f"{self.NAME}_OK leaves s as it was. Nothing is allocated or shared, so any number of "
            "filters can run at once."
        )
        step = c.literal(float(plan.lowered.step), self.real)
        starts, dt = "start" in self.routines.codes, "dt" if subject.stamped else f"{self.NAME}_DT"
        return _HEADER.format(
            start=_START.format(name=self.name, NAME=self.NAME, real=self.real) * starts,
            start_usage=f"\n *     {self.name}_start(&s, z, u, {dt}); with the first row" * starts,
            name=self.name,
            NAME=self.NAME,
            kind=comment(type(subject.estimator).__name__),
            dtype="float32" if self.real == "float" else "float64",
            real=self.real,
            u="u" if plan.shape.n_inputs else "NULL",
            dt=dt,
            first=self._indices("X", [*plan.state_names, *plan.hidden_names])[0][0],
            usage=textwrap.fill(usage, 96, initial_indent=" * ", subsequent_indent=" * "),
            step=f"\n#define {self.NAME}_DT {step}\n" * has_step,
            enums="\n\n".join(self._enums()),
            members=self._members(),
        )

    def source(self) -> str:
        routines, writer, name, real = self.routines, self.writer, self.name, self.real
        plan = self.plan
        state, refuse = f"{name}_state *s", f"return {self.NAME}_BAD_INPUT;"
        start, lines = routines.start(0), []
        for field, view in routines.fields.items():
            values = dict(enumerate(np.ravel(start[field]).tolist()))
            lines += writer.fill(view.buffer, self.given[view.buffer], values)
        writer.parts.append(c.function(f"void {name}_init({state})", lines))

        def add(head: str, routine: str, *first: str) -> None:
            *usual, general = routines.codes[routine]
            lines = writer.routine(routine, general)
            if usual:
                arguments = "s, u, dt" if routine == "predict" else "s, z, u"
                writer.statuses[GAVE_UP] = f"{name}_any_{routine}({arguments})"
                rare = f"static int {name}_any_{routine}{head[head.index('(') :]}"
                unused = ["(void)u;"] * (not plan.shape.n_inputs)
                writer.parts.append(c.function(rare, [*unused, *lines, f"return {self.NAME}_OK;"]))
                lines = writer.routine(f"usual_{routine}", usual[0])
                del writer.statuses[GAVE_UP]
            writer.parts.append(c.function(head, [*first, *lines, f"return {self.NAME}_OK;"]))

        takes_u = bool(plan.shape.n_inputs)
        checks = [f"if (!u) {refuse}"] if takes_u else ["(void)u;"]
        add(f"int {name}_predict({state}, const {real} *u, {real} dt)", "predict", *checks)
        checks = [f"if (!z) {refuse}", "(void)u;"]
        if takes_u:
            checks = [f"if (!z || (!u && !s->started)) {refuse}", "if (!u) u = s->u;"]
        update = f"int {name}_update({state}, const {real} *z, const {real} *u)"
        if "predicted" not in routines.fields:
            add(update, "update", *checks)
        else:
            add(f"static {update.replace('_update(', '_absorb(')}", "update", "(void)u;")
            again = [
                f"if (s->predicted) return {name}_absorb(s, z, u);",
                "/* A step of no length gives the sensor's noise a new draw. */",
                f"{name}_state next = *s;",
                f"int status = {name}_predict(&next, u, 0);",
                f"if (!status) status = {name}_absorb(&next, z, u);",
                "if (!status) *s = next;",
                "return status;",
            ]
            writer.parts.append(c.function(update, [*checks, *again]))
        add(f"int {name}_refresh({state})", "refresh")
        if "start" in routines.codes:
            head = f"int {name}_start({state}, const {real} *z, const {real} *u, {real} dt)"
            add(head, "start", f"if (!z || !u) {refuse}")
        return _SOURCE.format(name=name, parts="\n\n".join(writer.parts))
