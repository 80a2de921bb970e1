"""The public names and their arguments, as text.

Running this file appends what is new to signatures.txt. No line there is ever changed or removed.
"""

import inspect
from pathlib import Path

import estimkit as ek

RECORD = Path(__file__).with_suffix(".txt")
# Users are handed these, and never make one.
RESULTS = (ek.Estimates, ek.Stream, ek.metrics.Diagnosis, ek.metrics.ModelCheck)
MODULES = (ek, ek.datasets, ek.metrics, ek.models, ek.plotting)


def _call(function):
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(bare))


def _members(cls):
    arguments = () if cls in RESULTS else inspect.signature(cls).parameters
    for name in sorted({*dir(cls), *inspect.get_annotations(cls)}):
        owner = next((base for base in cls.__mro__ if name in vars(base)), cls)
        if name.startswith("_") or not owner.__module__.startswith("estimkit"):
            continue
        member = getattr(cls, name, None)
        if name.endswith("_request") or name in arguments:
            continue
        yield name + (_call(member) if callable(member) else "")


def lines():
    for module in MODULES:
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(thing):
                yield path + (_call(thing) if inspect.isfunction(thing) else "")
            elif issubclass(thing, BaseException):
                yield f"{path} is a {thing.__base__.__name__}"
            else:
                yield path + ("" if thing in RESULTS else _call(thing))
                yield from (f"{path}.{member}" for member in _members(thing))


def unrecorded():
    recorded = set(RECORD.read_text().splitlines())
    return [line for line in lines() if line not in recorded]


if __name__ == "__main__":
    RECORD.write_text(RECORD.read_text() + "".join(f"{line}\n" for line in unrecorded()))
