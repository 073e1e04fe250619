"""The user's functions, run on stand-ins for all that they read from outside.

A function is copied with globals, cells and defaults of its own, so nothing changes for other
code. In the copy, library functions go through `apply`, arrays are stand-ins, and the user's other
functions and objects are treated alike. Each read is noted, so that the trace can serve again for
as long as all would give the same. A read of anything else makes the trace opaque.
"""

import builtins
import functools
import sys
import sysconfig
from operator import getitem
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from rgeo._native.handles import is_jitted
from rgeo._native.jit import is_own
from rgeo._numerics.sparse import Csr
from rgeo._tape.instructions import LOADED
from rgeo._tape.pairs import Pair
from rgeo._tracing import proxies, reads, substitutes
from rgeo._tracing.buffers import memory_order
from rgeo._tracing.dtypes import EXACT
from rgeo._tracing.reads import MISSING, VALUES, Namespace, Read, package_of, signature_of
from rgeo._tracing.recorder import Untraceable, current
from rgeo._tracing.registry import FALLBACKS, Unsupported
from rgeo._tracing.stand_ins import Traced

_ROUTED = {"numpy", "scipy", "math", "cmath", "rgeo"}  # whose functions go through `apply`
# The packages whose functions read nothing but their arguments, and the exceptions in them.
_PURE = _ROUTED | {"builtins", "collections", "copy", "dataclasses", "itertools", "numba"}
_PURE |= {"functools", "_functools", "operator", "_operator", "numbers", "typing", "warnings"}
_READERS = {"load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "open", "input"}
_READERS |= {"random", "io", "stats", "eval", "exec", "globals", "vars"}
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")})
_DTYPES = set(map(np.dtype, [*LOADED, "complex64", "complex128"]))
_MOST_ITEMS = 10_000  # of a list or dict whose items are watched
_MOST_COPIED = 100_000  # entries of an array that the function may also write to


def is_installed(module: str) -> bool:
    """Whether it belongs to Python or to a library."""
    package = module.partition(".")[0]
    path = str(getattr(sys.modules.get(package), "__file__", None))
    is_known = package in _ROUTED or package in sys.stdlib_module_names
    is_known |= package.startswith("_cython_")  # the home of compiled functions' type
    return package != "__main__" and (is_known or path.startswith(_INSTALLED))


def _is_numbers(value: Any) -> bool:
    """Whether the machine can read it in place, and exactly."""
    array = np.asarray(value)
    if array.dtype not in _DTYPES or array.size == 0:
        return False
    is_long = array.dtype.kind in "iu" and array.itemsize == 8
    return not is_long or bool(-EXACT <= array.min() <= array.max() <= EXACT)


def _datum(value: Any) -> Traced:
    """The function's writes must not reach the user's array, whose plain calls will see to them."""
    pair = Pair(*current().graph.datum(np.asarray(value)))
    if type(value) is np.ndarray:
        has_gaps = memory_order(value) is None  # then its copy has other views than it has
        is_writeable = value.size <= _MOST_COPIED and not has_gaps
        value = value.copy("K") if is_writeable or has_gaps else value.view()
        value.flags.writeable = is_writeable
    return Traced(value, pair)


def _is_function(value: Any) -> bool:
    if isinstance(value, BuiltinFunctionType):  # unless it is bound to some object
        return isinstance(value.__self__, ModuleType | None)
    if type(value).__name__ == "_Function":  # a multimethod, as in `scipy.fft`
        return True
    return isinstance(value, FunctionType | np.ufunc | type(np.sum)) or is_own(value)


def _has_methods(kind: type) -> bool:
    """Whether a named tuple has code of the user's, which would run unwatched."""
    members = (m for base in kind.__mro__[:-2] for m in vars(base).values())
    codes = (m for m in members if isinstance(m, FunctionType | property | classmethod))
    return any(package_of(code) != "collections" for code in codes)


class _Globals(dict):
    def __init__(self, outside: "Outside", scope: Namespace, place: int) -> None:
        super().__init__({name: scope.get(name) for name in ("__name__", "__package__")})
        self["__builtins__"], self._source = outside.builtins, (outside, scope, place)

    def __missing__(self, name: str) -> Any:
        outside, scope, place = self._source
        value = outside.read(place, scope, reads.in_globals, name)
        if value is MISSING:
            outside.recorder.is_opaque |= name in _READERS
            value = outside.builtins[name]
        self[name] = value
        return value


class Outside:
    """What one trace reads from outside."""

    def __init__(self, home: str = "", is_watched: bool = True) -> None:
        """Functions of the package `home` count as the user's, wherever it lies."""
        self.recorder, self.home, self.is_watched = current(), home, is_watched
        self.reads: list[Read] = []
        self._seen: dict[int, tuple[int, Any, Any]] = {}
        self._cells: dict[int, CellType] = {}
        self._scopes: dict[int, _Globals] = {}
        self.builtins = vars(builtins) | substitutes.BUILT_INS
        self.builtins |= {"__import__": self._import, "super": proxies.Super}

    def clear(self) -> None:
        """The copies refer to this, and would keep the user's data until garbage is collected."""
        self._seen, self._cells, self._scopes, self.builtins = {}, {}, {}, {}

    def _import(self, *args: Any, **keywords: Any) -> Any:
        return self.from_library(__import__(*args, **keywords))

    def _is_users(self, thing: Any) -> bool:
        package = package_of(thing)
        return (package == self.home and package not in _ROUTED) or not is_installed(package)

    def _is_users_class(self, kind: type) -> bool:
        """Whether its instances are attributes and methods, and nothing else."""
        bases = (base for base in kind.__mro__[:-1] if package_of(base) not in ("abc", "typing"))
        return kind is not object and all(map(self._is_users, bases))

    def read(self, parent: int, source: Any, getter: Any, key: Any, is_datum: bool = False) -> Any:
        """What the function gets for `getter(source, key)`. `is_datum` makes a number data."""
        value = getter(source, key)
        if id(value) in self._seen:
            place, _, adapted = self._seen[id(value)]
            self.reads.append(Read(parent, getter, key, place, -1))
            return adapted
        is_datum |= type(value) is np.ndarray
        is_datum = is_datum and self.is_watched and _is_numbers(value)
        slot = len(self.recorder.graph.data) if is_datum else -1
        self.reads.append(Read(parent, getter, key, signature_of(value, is_datum), slot))
        place = len(self.reads)
        adapted = _datum(value) if is_datum else self._adapted(value, place)
        if adapted is not value and not isinstance(value, VALUES):
            self._seen[id(value)] = place, value, adapted
        return adapted

    def _adapted(self, value: Any, place: int) -> Any:
        kind, part = type(value), functools.partial(self.read, place, value)
        if value is MISSING or isinstance(value, VALUES):
            return value
        if kind is FunctionType and self._is_users(value):
            return self.rebound(value, place)
        if is_jitted(value) and not is_own(value):
            return part(getattr, "py_func")
        if kind is MethodType and self._is_users(value):
            return MethodType(part(getattr, "__func__"), part(getattr, "__self__"))
        if kind is functools.partial:
            return kind(part(getattr, "func"), *part(getattr, "args"), **part(getattr, "keywords"))
        if kind is Csr:
            return self.from_library(substitutes.as_scipy(value))
        if kind is dict and len(value) <= _MOST_ITEMS:
            return {key: part(getitem, key) for key in value}
        is_sequence = kind in (tuple, list) or (isinstance(value, tuple) and hasattr(kind, "_make"))
        if is_sequence and len(value) <= _MOST_ITEMS:
            self.recorder.is_opaque |= kind not in (tuple, list) and _has_methods(kind)
            return getattr(kind, "_make", kind)([part(getitem, k) for k in range(len(value))])
        if isinstance(value, type) and self._is_users_class(value):
            is_usual = value.__new__ is object.__new__
            return proxies.Class(self, value, place) if is_usual else self.from_library(value)
        is_module = kind is ModuleType and self._is_users(value)
        if is_module or kind is SimpleNamespace or self._is_users_class(kind):
            return proxies.Object(self, value, place)
        return self.from_library(value)

    def from_library(self, value: Any) -> Any:
        if isinstance(value, VALUES):
            return value
        substitute = substitutes.substitute_for(value)
        if substitute is not None:
            return substitute
        package = "numpy" if isinstance(value, np.ufunc) else package_of(value)
        names = f"{getattr(value, '__module__', '')}.{getattr(value, '__name__', '')}".split(".")
        is_named = _is_function(value) or isinstance(value, type | ModuleType)
        self.recorder.is_opaque |= not (
            is_named and package in _PURE and _READERS.isdisjoint(names)
        )
        if package not in _ROUTED:
            return value
        if isinstance(value, ModuleType):
            return proxies.Library(self, value)
        if type(value).__name__ == "Manifold" and not isinstance(value._form, tuple):
            return proxies.Geometry(value)
        return proxies.Routed(value) if _is_function(value) else value

    def rebound(self, function: FunctionType, place: int) -> FunctionType:
        part, scope = functools.partial(self.read, place, function), id(function.__globals__)
        if scope not in self._scopes:
            self.reads.append(Read(place, Namespace, None, (Namespace,), -1))
            self._scopes[scope] = _Globals(self, Namespace(function), len(self.reads))
        given = list(map(id, function.__closure__ or ()))
        fresh = [k for k, cell in enumerate(given) if cell not in self._cells]
        cells = tuple(self._cells.setdefault(cell, CellType()) for cell in given)
        copy = FunctionType(function.__code__, self._scopes[scope], None, None, cells)
        self._seen[id(function)] = place, function, copy  # before its cells, which may hold it
        for k in fresh:
            if (value := part(reads.in_cell, k)) is not MISSING:
                cells[k].cell_contents = value
        places, names = range(len(function.__defaults__ or ())), function.__kwdefaults__ or ()
        copy.__defaults__ = tuple(part(reads.in_defaults, k) for k in places)
        copy.__kwdefaults__ = {name: part(reads.in_defaults, name) for name in names}
        vars(copy).update(vars(function))
        self.recorder.is_opaque |= bool(vars(function).keys() - {"__wrapped__"})
        return copy


class _NumpySource(Outside):
    def _is_users(self, thing: Any) -> bool:
        is_helper = type(thing) is FunctionType and thing.__name__.startswith("_")
        return is_helper and package_of(thing) == "numpy"


def _through_source(function: Any, args: Any, keywords: Any) -> Any:
    """Many of NumPy's functions are written in Python, in terms of others that have rules."""
    source = getattr(function, "_implementation", function)
    if type(source) is not FunctionType or package_of(source) != "numpy":
        return None
    recorder = current()
    before = recorder.refusal, recorder.is_opaque
    try:
        return _NumpySource(is_watched=False).rebound(source, 0)(*args, **keywords)
    except (Exception, Untraceable) as error:
        raise Unsupported from error
    finally:
        recorder.refusal, recorder.is_opaque = before


FALLBACKS.append(_through_source)
