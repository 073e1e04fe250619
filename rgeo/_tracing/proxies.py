"""What a traced function gets in place of modules, library functions, objects and classes.

Each has an `original`, by which `concrete` finds what it stands for.
"""

import functools
import sys
from operator import attrgetter
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from rgeo._native.jit import is_own
from rgeo._numerics.sparse import csr, is_scipy_sparse
from rgeo._tracing import reads
from rgeo._tracing.stand_ins import apply, concrete

_NOT_FORWARDED = "new", "del", "getattr", "getattribute", "setattr", "delattr"
_MANIFOLD_METHODS = "dist", "log", "exp", "inner", "norm", "project", "retract"


class Routed:
    """A library's function, whose calls go through `apply`."""

    original = attrgetter("_function")

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        if is_own(self._function):  # a `Csr` was made SciPy's, for the sake of its operators
            args = tuple(csr(arg) if is_scipy_sparse(arg) else arg for arg in args)
        return apply(self._function, args, keywords)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._function, name)
        return Routed(value) if callable(value) else value


class Library:
    original = attrgetter("_module")

    def __init__(self, outside: Any, module: ModuleType) -> None:
        self._outside, self._module = outside, module

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = self._outside.from_library(getattr(self._module, name))
        return value


class Geometry:
    """A manifold whose points are arrays. Its methods call its kernels, which have rules."""

    original = attrgetter("_manifold")

    def __init__(self, manifold: Any) -> None:
        self._manifold = manifold

    def __getattr__(self, name: str) -> Any:
        own, part = getattr(self._manifold, name), self._manifold._parts[0]
        kernel = dict(part.kernels).get(name)
        if name not in _MANIFOLD_METHODS or not is_own(kernel) or part.data:
            return own

        def method(*args: Any) -> Any:
            shape = own(*concrete(args)).shape if name not in ("dist", "norm", "inner") else ()
            stacks = (apply(np.reshape, (arg, (-1, *part.form.shape)), {}) for arg in args)
            found = apply(np.array, ([apply(kernel, item, {}) for item in zip(*stacks)],), {})
            if shape or len(found) == 1:
                return found.reshape(shape)[()]
            return np.sum(found) if name == "inner" else np.linalg.norm(found)

        return method


class Object:
    """One of the user's. Its attributes are read as globals are, and any that is set stays here."""

    original = attrgetter("_rgeo_target")

    def __new__(cls, outside: Any, target: Any, place: int) -> Any:
        names = (name for name in dir(type(target)) if name.strip("_") not in _NOT_FORWARDED)
        special = (name for name in names if name.startswith("__") and name != "__init__")
        own = (n for n in special if isinstance(getattr(type(target), n, None), FunctionType))
        return super().__new__(_with_special_methods(tuple(own)))

    def __init__(self, outside: Any, target: Any, place: int) -> None:
        vars(self).update(_rgeo_read=functools.partial(outside.read, place, target))
        vars(self).update(_rgeo_target=target)

    __class__ = property(lambda self: type(self._rgeo_target))  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        if isinstance(getattr(type(self._rgeo_target), name, None), property):
            return self._rgeo_read(reads.in_property, name)(self)
        value = vars(self)[name] = self._rgeo_read(getattr, name)
        return value


@functools.lru_cache(256)
def _with_special_methods(names: tuple[str, ...]) -> Any:
    def forwarding(name: str) -> Any:
        return lambda self, *args, **keywords: self.__getattr__(name)(*args, **keywords)

    return type("Object", (Object,), {name: forwarding(name) for name in names})


class Class:
    """One of the user's, whose new instances are proxies too."""

    original = attrgetter("_kind")

    def __init__(self, outside: Any, kind: type, place: int) -> None:
        self._outside, self._kind, self._place = outside, kind, place

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        instance = self._outside.read(self._place, self._kind, _blank, None)
        if isinstance(self._kind.__init__, FunctionType):  # type: ignore[misc]
            instance._rgeo_read(getattr, "__init__")(*args, **keywords)
        return instance

    def __getattr__(self, name: str) -> Any:
        return self._outside.read(self._place, self._kind, getattr, name)


def _blank(kind: type, key: None) -> Any:
    return object.__new__(kind)


class Super:
    """`super()`, whose methods are to be the traced function's too."""

    def __init__(self, *given: Any) -> None:
        frame = sys._getframe(1)
        names = given or ("__class__", frame.f_code.co_varnames[0])
        kind, self._rgeo_self = given or (frame.f_locals[name] for name in names)
        self._rgeo_kind = concrete(kind)

    def __getattribute__(self, name: str) -> Any:
        state = object.__getattribute__(self, "__dict__")
        kind, instance = state["_rgeo_kind"], state["_rgeo_self"]
        if not issubclass(type(instance), Object):
            return getattr(super(kind, concrete(instance)), name)
        return instance._rgeo_read(reads.in_superclass, (kind, name))
