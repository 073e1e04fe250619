"""The user's functions, run on stand-ins for all that they read from outside.

A function is copied with globals, cells and defaults of its own, so nothing changes for other code.
In the copy, library functions go through `apply`, arrays are stand-ins, and the user's other
functions and objects are treated alike. Each read is noted, so that a trace can be used again for as
long as they would all give the same.
"""

import builtins
import enum
import functools
import operator
import sys
import sysconfig
from collections.abc import Callable
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.handles import is_jitted
from rgeo._native.jit import is_own
from rgeo._numerics.sparse import Csr
from rgeo._tape.kernels import LOADED
from rgeo._tape.matrices import Pair
from rgeo._tracing import substitutes
from rgeo._tracing.buffers import memory_order
from rgeo._tracing.dtypes import EXACT
from rgeo._tracing.recorder import current
from rgeo._tracing.registry import FALLBACKS, Unsupported
from rgeo._tracing.stand_ins import Traced, apply

_ROUTED = {"numpy", "scipy", "math", "cmath", "rgeo"}  # whose functions go through `apply`
# Others that read nothing but their arguments.
_PURE = {
    "builtins",
    "collections",
    "copy",
    "functools",
    "itertools",
    "numba",
    "numbers",
    "operator",
}
_PURE |= {"_functools", "_operator", "dataclasses", "typing", "warnings"}
_READERS = {"load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "open", "input"}
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")})
_VALUES = bool, int, float, complex, str, bytes, np.number, np.bool_, np.dtype, range, enum.Enum
_DTYPES = set(map(np.dtype, [*LOADED, "complex64", "complex128"]))
_MOST_ITEMS = 10_000  # of a list or dict whose items are watched
_MOST_COPIED = 100_000  # entries of an array that the function may also write to
_MISSING = object()


class Read(NamedTuple):
    """`getter(an earlier read's value, key)` gave a value with this signature."""

    parent: int
    getter: Callable[[Any, Any], Any]
    key: Any
    signature: Any  # or the place of an earlier read that gave the very same object
    slot: int  # of the data, or -1


def signature_of(value: Any, is_datum: bool) -> Any:
    """All that a trace takes from a value, apart from further reads."""
    kind = type(value)
    if kind is np.ndarray:
        return value.dtype, value.shape, value.strides, value.flags.aligned
    if kind is FunctionType:
        return value.__code__, len(value.__defaults__ or ()), tuple(value.__kwdefaults__ or ())
    if is_datum:
        return (kind,)
    if kind is ModuleType or value is None or value is _MISSING:
        return (value,)
    if isinstance(value, _VALUES) or kind is slice or value is ...:
        return kind, repr(value)
    if isinstance(value, tuple | list):
        return kind, len(value)
    if kind is dict:
        return kind, *map(repr, value)
    is_named = isinstance(value, type | np.ufunc | BuiltinFunctionType) or is_own(value)
    return (value if is_named or _package(kind) == "numpy" else kind,)


def replayed(reads: list[Read], roots: tuple[Any, ...], data: list[Any]) -> bool:
    """Whether the reads still give the same. If so, their arrays are now in `data`."""
    values = [roots]
    try:
        for parent, getter, key, signature, slot in reads:
            value = getter(values[parent], key)
            values.append(value)
            if type(signature) is int:
                if value is not values[signature]:
                    return False
            elif signature_of(value, slot >= 0) != signature:
                return False
            elif slot >= 0:
                data[slot] = np.asarray(value)
    except Exception:  # such as an attribute that is gone
        return False
    return True


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return str(name).partition(".")[0]


def is_installed(module: str) -> bool:
    """Whether it belongs to Python or to a library."""
    package = module.partition(".")[0]
    if package in _ROUTED or package in sys.stdlib_module_names or package.startswith("_cython_"):
        return package != "__main__"
    path = getattr(sys.modules.get(package), "__file__", None)
    return package != "__main__" and str(path).startswith(_INSTALLED)


def _global(scope: dict[str, Any], name: str) -> Any:
    return scope.get(name, _MISSING)


def _in_cell(function: FunctionType, place: int) -> Any:
    try:
        return function.__closure__[place].cell_contents  # type: ignore[index]
    except ValueError:
        return _MISSING


def _default(function: Any, key: Any) -> Any:
    return (function.__defaults__ if isinstance(key, int) else function.__kwdefaults__)[key]


class _Globals(dict):
    def __init__(self, outside: "Outside", scope: dict[str, Any], read: int) -> None:
        super().__init__(__name__=scope.get("__name__"), __builtins__=outside.builtins)
        self["__package__"] = scope.get("__package__")
        self._source = outside, scope, read

    def __missing__(self, name: str) -> Any:
        outside, scope, read = self._source
        value = outside.read(read, scope, _global, name)
        if value is _MISSING:
            outside.recorder.is_opaque |= name in _READERS
            value = outside.builtins[name]
        self[name] = value
        return value


class _Routed:
    """A library's function."""

    original = operator.attrgetter("_function")

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        return apply(self._function, args, keywords)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._function, name)
        return _Routed(value) if callable(value) else value


class _Library:
    """A module of one."""

    original = operator.attrgetter("_module")

    def __init__(self, outside: "Outside", module: ModuleType) -> None:
        self._outside, self._module = outside, module

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = self._outside.from_library(getattr(self._module, name))
        return value


class _Object:
    """One of the user's, whose attributes are read as globals are. What is set stays here."""

    original = operator.attrgetter("_rgeo_target")

    def __init__(self, outside: "Outside", target: Any, read: int) -> None:
        vars(self).update(_rgeo_outside=outside, _rgeo_target=target, _rgeo_read=read)

    __class__ = property(lambda self: type(self._rgeo_target))  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        outside, target = self._rgeo_outside, self._rgeo_target
        if isinstance(getattr(type(target), name, None), property):
            return outside.read(self._rgeo_read, target, _getter_of, name)(self)
        value = vars(self)[name] = outside.read(self._rgeo_read, target, getattr, name)
        return value


def _getter_of(target: Any, name: str) -> Any:
    return getattr(type(target), name).fget


@functools.lru_cache(256)
def _object_class(names: tuple[str, ...]) -> type:
    def forwarding(name: str) -> Any:
        return lambda self, *args, **keywords: self.__getattr__(name)(*args, **keywords)

    return type("Object", (_Object,), {name: forwarding(name) for name in names})


def _special_methods(kind: type) -> tuple[str, ...]:
    kept = "init", "new", "del", "getattr", "getattribute", "setattr", "delattr", "post_init"
    names = (name for name in dir(kind) if name.startswith("__") and name.strip("_") not in kept)
    return tuple(name for name in names if isinstance(getattr(kind, name, None), FunctionType))


class Outside:
    """What one trace reads from outside. Read 0 is that of its roots."""

    def __init__(self, home: str = "", is_watched: bool = True) -> None:
        """Functions of the package `home` count as the user's, wherever it lies."""
        self.recorder, self.home, self.is_watched = current(), home, is_watched
        self.reads: list[Read] = []
        self._seen: dict[int, tuple[int, Any, Any]] = {}
        self._cells: dict[int, CellType] = {}
        self._scopes: dict[int, _Globals] = {}
        self.builtins = vars(builtins) | substitutes.BUILT_INS | {"__import__": self._import}

    def _import(self, *args: Any, **keywords: Any) -> Any:
        module = __import__(*args, **keywords)
        self.recorder.is_opaque |= self._is_users(module)
        return self.from_library(module)

    def _is_users(self, thing: Any) -> bool:
        package = _package(thing)
        return (package == self.home and package not in _ROUTED) or not is_installed(package)

    def read(self, parent: int, source: Any, getter: Any, key: Any, is_datum: bool = False) -> Any:
        """What the function gets for `getter(source, key)`. `is_datum` makes a number data."""
        value = getter(source, key)
        if id(value) in self._seen:
            place, _, adapted = self._seen[id(value)]
            self.reads.append(Read(parent, getter, key, place, -1))
            return adapted
        is_datum = (
            self.is_watched and (is_datum or type(value) is np.ndarray) and _is_numbers(value)
        )
        slot = len(self.recorder.graph.data) if is_datum else -1
        self.reads.append(Read(parent, getter, key, signature_of(value, is_datum), slot))
        place = len(self.reads)
        adapted = _datum(value) if is_datum else self._adapted(value, place)
        if adapted is not value and not isinstance(value, _VALUES):
            self._seen[id(value)] = place, value, adapted
        return adapted

    def _adapted(self, value: Any, place: int) -> Any:
        def part(getter: Any, key: Any) -> Any:
            return self.read(place, value, getter, key)

        kind = type(value)
        if (
            value is None
            or value is _MISSING
            or value is ...
            or isinstance(value, (*_VALUES, slice))
        ):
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
            self.recorder.is_opaque = True
            return substitutes.as_scipy(value)
        is_tuple = kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make"))
        if (is_tuple or kind in (list, dict)) and len(value) <= _MOST_ITEMS:
            if kind is dict:
                return {key: part(operator.getitem, key) for key in value}
            items = [part(operator.getitem, k) for k in range(len(value))]
            return getattr(kind, "_make", kind)(items)
        is_plain = all(
            base is object or self._is_users(base) or _package(base) in ("abc", "typing")
            for base in kind.__mro__
        )
        if (
            kind is SimpleNamespace
            or (kind is ModuleType and self._is_users(value))
            or (is_plain and kind is not object)
        ):
            return _object_class(_special_methods(kind))(self, value, place)  # type: ignore[call-arg]
        return self.from_library(value)

    def from_library(self, value: Any) -> Any:
        if value is None or isinstance(value, _VALUES):
            return value
        substitute = substitutes.substitute_for(value)
        if substitute is not None:
            return substitute
        package = "numpy" if isinstance(value, np.ufunc) else _package(value)
        name = getattr(value, "__name__", "")
        home = name if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        is_function = isinstance(value, FunctionType | np.ufunc) or is_own(value)
        is_function |= type(value).__name__ in ("_ArrayFunctionDispatcher", "_Function")
        if isinstance(value, BuiltinFunctionType):  # unless it is bound to some object
            is_function = isinstance(value.__self__, ModuleType | None)
        is_named = is_function or isinstance(value, type | ModuleType)
        is_pure = is_named and package in _ROUTED | _PURE and name not in _READERS
        self.recorder.is_opaque |= not is_pure or ".random" in home or ".io" in home
        if package in _ROUTED and isinstance(value, ModuleType):
            return _Library(self, value)
        return _Routed(value) if is_function and package in _ROUTED else value

    def rebound(self, function: FunctionType, place: int) -> FunctionType:
        def part(getter: Any, key: Any) -> Any:
            return self.read(place, function, getter, key)

        scope = function.__globals__
        if id(scope) not in self._scopes:
            self.reads.append(Read(place, _namespace, None, (_Namespace,), -1))
            self._scopes[id(scope)] = _Globals(self, _Namespace(scope), len(self.reads))  # type: ignore[arg-type]
        given = list(map(id, function.__closure__ or ()))
        fresh = [k for k, cell in enumerate(given) if cell not in self._cells]
        cells = tuple(self._cells.setdefault(cell, CellType()) for cell in given)
        copy = FunctionType(function.__code__, self._scopes[id(scope)], None, None, cells)
        self._seen[id(function)] = place, function, copy  # before its cells, which may hold it
        for k in fresh:
            if (value := part(_in_cell, k)) is not _MISSING:
                cells[k].cell_contents = value
        copy.__defaults__ = tuple(
            part(_default, k) for k in range(len(function.__defaults__ or ()))
        )
        copy.__kwdefaults__ = {key: part(_default, key) for key in function.__kwdefaults__ or ()}
        vars(copy).update(vars(function))
        self.recorder.is_opaque |= bool(vars(function).keys() - {"__wrapped__"})
        return copy


class _Namespace:
    """A module's globals, which unlike a dict are not read whole."""

    __slots__ = ("get",)

    def __init__(self, scope: dict[str, Any]) -> None:
        self.get = scope.get


def _namespace(function: FunctionType, _: None) -> _Namespace:
    return _Namespace(function.__globals__)


def _is_numbers(value: Any) -> bool:
    array = np.asarray(value)
    if array.dtype not in _DTYPES or array.size == 0:
        return False
    is_long = array.dtype.kind in "iu" and array.itemsize == 8
    return not is_long or -EXACT <= array.min() <= array.max() <= EXACT


def _datum(value: Any) -> Traced:
    """The function's writes must not reach the user's array, whose plain calls will see to them."""
    pair = Pair(*current().graph.datum(np.asarray(value)))
    if type(value) is np.ndarray:
        has_gaps = memory_order(value) is None  # then its copy has other views than it has
        is_writeable = value.size <= _MOST_COPIED and not has_gaps
        value = value.copy("K") if is_writeable or has_gaps else value.view()
        value.flags.writeable = is_writeable
    return Traced(value, pair)


def _through_source(function: Any, args: Any, keywords: Any) -> Any:
    """Many of NumPy's functions are written in Python, in terms of others that have rules."""
    source = getattr(function, "_implementation", function)
    if type(source) is not FunctionType or _package(source) != "numpy":
        return None
    recorder = current()
    before = recorder.refusal, recorder.is_opaque
    try:
        return _NumpySource(is_watched=False).rebound(source, 0)(*args, **keywords)
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        raise Unsupported from error
    finally:
        recorder.refusal, recorder.is_opaque = before


class _NumpySource(Outside):
    def _is_users(self, thing: Any) -> bool:
        is_helper = type(thing) is FunctionType and thing.__name__.startswith("_")
        return is_helper and _package(thing) == "numpy"


FALLBACKS.append(_through_source)
