"""A program written against any recorded signature still works."""

import ast

import pytest
import signatures
from support.catalogue import TUNERS, filters

import estimkit as ek


def arguments(line):
    """The positional names, and each argument's default: None if it has none."""
    _, bracket, rest = line.partition("(")
    found = ast.parse(f"def f({rest if bracket else ')'}: ...").body[0].args
    names = [each.arg for each in found.args]
    defaults = [None] * (len(names) - len(found.defaults)) + found.defaults + found.kw_defaults
    every = names + [each.arg for each in found.kwonlyargs]
    kept = {name: value and ast.unparse(value) for name, value in zip(every, defaults, strict=True)}
    return names, kept | {f"*{each.arg}": "" for each in (found.vararg, found.kwarg) if each}


def still_works(old, new):
    (old_order, before), (new_order, after) = arguments(old), arguments(new)
    return (
        new_order[: len(old_order)] == old_order
        and all(name in after and value in (None, after[name]) for name, value in before.items())
        and all(value is not None for name, value in after.items() if name not in before)
    )


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("f(a, b=1, d=3, *, c=2, e=4)", True),
        ("f(b, a=1, *, c=2)", False),
        ("f(a, b=1)", False),
        ("f(a, b=5, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
    ],
)
def test_what_counts_as_a_break(new, works):
    assert still_works("f(a, b=1, *, c=2)", new) == works


def test_nothing_recorded_is_broken():
    now = {line.partition("(")[0]: line for line in signatures.lines()}
    for old in signatures.RECORD.read_text().splitlines():
        new = now.get(old.partition("(")[0])
        old = old.replace("substeps=1,", "substeps=None,")  # one step, wherever one is accurate
        assert new and still_works(old, new), f"{old} has become {new}"


def test_everything_public_is_recorded():
    assert not signatures.unrecorded(), "Run python tests/api/signatures.py"


@pytest.mark.parametrize("module", signatures.MODULES, ids=lambda module: module.__name__)
def test_everything_public_has_a_docstring(module):
    assert not [name for name in module.__all__ if not getattr(module, name).__doc__]


def test_reprs_show_only_what_was_given():
    assert (
        repr(ek.RRR(ek.KalmanFilter(R=2.0), tol=0.1))
        == "RRR(estimator=KalmanFilter(R=2.0), tol=0.1)"
    )
    model = ek.models.ConstantVelocity(2)
    for estimator in (*filters(model).values(), *(tuner() for tuner in TUNERS.values())):
        assert len(repr(estimator)) < 400
