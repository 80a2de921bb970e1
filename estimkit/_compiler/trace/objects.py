"""Modules, classes and objects as a traced function sees them, with their functions rebound."""

import functools
import inspect
import sys
import types
from typing import Any, NamedTuple

from estimkit._compiler.trace.graph import Untraceable

_BINARY = "add sub mul matmul truediv floordiv mod pow and or xor".split()  # noqa: SIM905
_OTHERS = "neg pos abs invert lt le gt ge eq ne bool len iter next contains getitem call enter exit"
_OPERATORS = [
    f"__{name}__"
    for name in (
        *(prefix + name for prefix in ("", "r", "i") for name in _BINARY),
        *_OTHERS.split(),
        *("setitem", "delitem", "float", "int", "index"),
    )
]


class Link(NamedTuple):
    """`is_local` says that the traced function made the target, and so may change it."""

    target: Any
    rebinder: Any
    is_local: bool


class Proxy:
    """Stands for its target. Methods and properties run as rebound copies, on the proxy."""

    __slots__ = ("__dict__", "link")

    def __getattribute__(self, name: str) -> Any:
        target, rebinder, is_local = link_of(self)
        if name == "__class__":
            return type(target)
        if is_local and name in (own := attributes_of(self)):
            return own[name]
        if not isinstance(target, type | types.ModuleType):
            member = inspect.getattr_static(type(target), name, None)
            if isinstance(member, property) and rebinder.is_users(type(target)):
                return rebinder.rebind(member.fget)(self)
            if isinstance(member, functools.cached_property) and name not in vars(target):
                return rebinder.rebind(member.func)(self)
            if is_local and isinstance(member, types.FunctionType):
                return types.MethodType(rebinder.rebind(member), self)
            if is_local and (member is None or inspect.isdatadescriptor(member)):
                return getattr(target, name)
        return rebinder.member(target, name)

    def __setattr__(self, name: str, value: Any) -> None:
        target, rebinder, is_local = link_of(self)
        if not is_local:
            raise Untraceable(f"it changes the attribute {name!r} as it runs")
        if isinstance(member := inspect.getattr_static(type(target), name, None), property):
            rebinder.rebind(member.fset)(self, value)
        else:
            setattr(target, name, value)

    def __delattr__(self, name: str) -> None:
        raise Untraceable(f"it deletes the attribute {name!r} as it runs")

    def __eq__(self, other: Any) -> Any:
        return target_of(self) == target_of(other)

    def __hash__(self) -> int:
        return hash(target_of(self))


class _ClassProxy(Proxy):
    def __call__(self, *args: Any, **options: Any) -> Any:
        kind, rebinder, _ = link_of(self)
        if not rebinder.is_users(kind):
            return rebinder.library_call(kind)(*args, **options)
        if kind.__new__ is not object.__new__ or type(kind).__call__ is not type.__call__:
            made = kind(*args, **options)
            return proxy(made, rebinder, is_local=True) if rebinder.needs_proxy(made) else made
        made = proxy(object.__new__(kind), rebinder, is_local=True)
        if kind.__init__ is not object.__init__ or args or options:
            rebinder.rebind(kind.__init__)(made, *args, **options)
        return made

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, target_of(self))


def link_of(value: Proxy) -> Link:
    return object.__getattribute__(value, "link")


def attributes_of(value: Proxy) -> dict[str, Any]:
    """Those of an object that the traced function made."""
    return object.__getattribute__(value, "__dict__")


def is_proxy(value: Any) -> bool:
    return issubclass(type(value), Proxy)


def target_of(value: Any) -> Any:
    return link_of(value).target if is_proxy(value) else value


def _forward(name: str) -> Any:
    return lambda self, *args, **options: getattr(self, name)(*args, **options)


@functools.lru_cache(maxsize=256)
def _with_operators(names: tuple[str, ...]) -> type[Proxy]:
    """Python looks for operators on the class."""
    return type("Proxy", (Proxy,), {"__hash__": Proxy.__hash__, **{n: _forward(n) for n in names}})


def proxy(target: Any, rebinder: Any, is_local: bool = False) -> Proxy:
    if isinstance(target, type):
        kind: type[Proxy] = _ClassProxy
    else:
        defined = {name for base in type(target).__mro__[:-1] for name in vars(base)}
        kind = _with_operators(tuple(name for name in _OPERATORS if name in defined))
    result = object.__new__(kind)
    object.__setattr__(result, "link", Link(target, rebinder, is_local))
    if is_local and hasattr(target, "__dict__"):
        object.__setattr__(result, "__dict__", target.__dict__)
    return result


class Super:
    """Stands for `super`."""

    def __init__(self, *args: Any) -> None:
        if not args:
            frame = sys._getframe(1)
            args = (frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]])
        self.state = (target_of(args[0]), args[1])

    def __getattribute__(self, name: str) -> Any:
        kind, owner = object.__getattribute__(self, "state")
        if not is_proxy(owner):
            return getattr(super(kind, owner), name)
        target, rebinder, _ = link_of(owner)
        if not isinstance(target, type):
            later = type(target).__mro__[type(target).__mro__.index(kind) + 1 :]
            member = next((vars(base)[name] for base in later if name in vars(base)), None)
            if isinstance(member, property):
                return rebinder.rebind(member.fget)(owner)
            if isinstance(member, types.FunctionType):
                return types.MethodType(rebinder.rebind(member), owner)
        return rebinder.rebind(getattr(super(kind, target), name))
