"""What a traced function gets for pandas' series and frames, which rgeo knows only by sight.

pandas makes each call on the values, and so decides labels, shapes and errors. The entries are then
found again on arrays, and the call is refused unless both agree.
"""

import functools
import operator
from typing import Any

import numpy as np

from rgeo._tracing.array_interface import BINARY, ORDERINGS, UNARY
from rgeo._tracing.recorder import refuse
from rgeo._tracing.reduction_rules import variance
from rgeo._tracing.registry import Unsupported, words
from rgeo._tracing.stand_ins import (
    Table,
    Traced,
    apply,
    array_of,
    as_constant,
    concrete,
    is_constant,
    is_moving,
    is_table,
    pinned,
    widened,
)

_AGREEMENT = 1e-8  # beside the largest entry. It is far above rounding, and tells other meanings.
_INDEXERS = words("loc iloc at iat")
_OF_FORM = words("index columns axes shape ndim size name dtype dtypes empty keys")
_SELECTIONS = words("""__getitem__ copy drop head reindex rename shift sort_index squeeze
    tail take to_frame transpose""")
_REDUCTIONS = words("sum mean prod min max var std")


def wrapped(value: Any) -> Any:
    """A constant, such that stand-ins can meet it."""
    if is_table(value):
        return Labelled(value, None)
    return as_constant(value.copy() if type(value) is np.ndarray else value, [])


def _entries(thing: Any) -> Any:
    if type(thing) is Labelled and thing._entries is not None:
        return thing._entries
    table = concrete(thing)
    if not is_table(table):
        return thing
    values = table.to_numpy()
    return array_of(table.to_numpy(float, na_value=np.nan) if values.dtype == object else values)


def _along_labels(table: Any, entries: Any, axis: int, labels: Any) -> Any:
    """The entries in the order of these labels, with NaN for one that the table lacks."""
    if table.axes[axis].equals(labels):
        return entries
    places = table.axes[axis].get_indexer_for(labels)
    found = np.moveaxis(np.take(entries, places, axis), axis, -1)
    return np.moveaxis(np.where(places < 0, np.nan, found), -1, axis)


def _aligned(thing: Any, result: Any, axis: Any = None) -> Any:
    """An operand's entries, to broadcast into the result's. A series goes along `axis`."""
    table, entries = concrete(thing), _entries(thing)
    is_column = axis in (0, "index") and np.ndim(table) == 1 < result.ndim
    if is_table(table):
        for k, labels in enumerate(result.axes[:1] if is_column else result.axes[-table.ndim :]):
            entries = _along_labels(table, entries, k, labels)
    return array_of(entries)[:, None] if is_column else entries


def _product(a: Any, b: Any) -> Any:
    left, right, entries = concrete(a), concrete(b), _entries(b)
    if is_table(left) and is_table(right):
        entries = _along_labels(right, entries, 0, left.axes[-1])
    return apply(np.matmul, (_entries(a), entries), {})


def _selected(thing: "Labelled", select: Any) -> Any:
    """By the same selection among the entries' numbers."""
    table = thing._table
    numbers = np.arange(float(table.size)).reshape(table.shape)
    places = np.asarray(select(type(table)(numbers, *table.axes)), float)
    are_new = np.isnan(places)
    found = _entries(thing).ravel()[np.where(are_new, 0, places).astype(int)]
    return np.where(are_new, np.nan, found) if are_new.any() else found


def _reduced(name: str, a: Any, axis: Any, skipna: bool = True, ddof: int = 1) -> Any:
    a = widened(a)
    are_known = ~np.isnan(a) if skipna else np.ones(a.shape, bool)
    if name in ("min", "max"):
        return getattr(np, "nan" * skipna + name)(a, axis)
    if name in ("sum", "prod"):
        return getattr(np, name)(np.where(are_known, a, float(name == "prod")), axis)
    if name == "mean":
        return np.mean(a, axis, where=are_known)
    found = variance(a, axis, ddof=ddof, where=are_known)
    return np.sqrt(found) if name == "std" else found


def _axis(axis: Any) -> int:
    return int(axis in (1, "columns"))


def _cumulated(thing: Any, axis: Any = 0) -> Any:
    a = widened(_entries(thing))
    return np.where(np.isnan(a), np.nan, np.cumsum(np.where(np.isnan(a), 0.0, a), _axis(axis)))


def _without_gaps(thing: Any) -> Any:
    a = _entries(thing)
    return a[~np.isnan(a).reshape(len(a), -1).any(1)]


_OTHERS: dict[str, Any] = {
    "abs": lambda t: abs(_entries(t)),
    "astype": lambda t, dtype: _entries(t).astype(dtype),
    "clip": lambda t, lower=None, upper=None: np.clip(_entries(t), lower, upper),
    "count": lambda t: np.sum(~np.isnan(_entries(t)), 0),
    "cumsum": _cumulated,
    "diff": lambda t, periods=1: _entries(t) - _entries(t.shift(periods)),
    "dot": _product,
    "dropna": _without_gaps,
    "fillna": lambda t, value: np.where(np.isnan(_entries(t)), value, _entries(t)),
    "isna": lambda t: np.isnan(_entries(t)),
    "notna": lambda t: ~np.isnan(_entries(t)),
    "to_numpy": lambda t, dtype=None, copy=False: array_of(_entries(t), dtype).copy(),
}
_ARITHMETIC = BINARY | ORDERINGS | {"div": np.divide, "divide": np.divide, "multiply": np.multiply}
_ARITHMETIC |= {"subtract": np.subtract}


def _by_method(name: str, value: Any, thing: Any, *args: Any, **options: Any) -> Any:
    if name in _SELECTIONS:
        keywords = {key: pinned(option) for key, option in options.items()}
        return _selected(thing, operator.methodcaller(name, *pinned(args), **keywords))
    if name in _REDUCTIONS and len(args) < 2:
        axis = _axis(args[0] if args else options.pop("axis", 0))
        return _reduced(name, _entries(thing), axis if np.ndim(value) else None, **options)
    if name in _OTHERS:
        return _OTHERS[name](thing, *args, **options)
    word = name.strip("_")
    is_turned = word not in _ARITHMETIC and word.startswith("r")
    ufunc = (UNARY | _ARITHMETIC).get(word[is_turned:])
    if ufunc is None or len(args) != ufunc.nin - 1 or options.keys() - {"axis"}:
        raise Unsupported
    return _by_ufunc(ufunc, value, (*args, thing) if is_turned else (thing, *args), **options)


def _by_ufunc(ufunc: np.ufunc, value: Any, args: Any, axis: Any = None) -> Any:
    if ufunc is np.matmul:
        return _product(*args)
    return apply(ufunc, tuple(_aligned(arg, value, axis) for arg in args), {})


def _by_function(function: Any, value: Any, *args: Any, **options: Any) -> Any:
    name = function.__name__
    if isinstance(function, np.ufunc) and not options:
        return _by_ufunc(function, value, args)
    if function is getattr(np, name, None) and is_table(concrete(args[0])):
        name = {"amin": "min", "amax": "max"}.get(name, name)
        if name in (*_REDUCTIONS, "cumsum"):  # which NumPy leaves to pandas, and so skip NaN
            usual = {"ddof": 0} if name in ("var", "std") else {}
            return _by_method(name, value, *args, **usual | options)
    return apply(function, tuple(map(_entries, args)), {k: _entries(v) for k, v in options.items()})


def _agree(value: Any, entries: Any) -> bool:
    theirs, ours = np.asarray(value), np.asarray(concrete(entries))
    if theirs.dtype == object:
        theirs = value.to_numpy(float, na_value=np.nan)
    size = np.max(abs(ours * 1.0), initial=1.0, where=np.isfinite(ours))
    return theirs.shape == ours.shape and np.allclose(theirs, ours, 0, _AGREEMENT * size, True)


def _called(name: str, function: Any, follow: Any, args: Any, options: Any) -> Any:
    """`follow(value, *args, **options)` finds the entries of the value that pandas gives."""
    found: list[Traced] = []
    value = function(*concrete(args, found), **{k: concrete(v, found) for k, v in options.items()})
    if all(map(is_constant, found)):
        return wrapped(value)
    try:
        if value is None or "out" in options:
            raise Unsupported
        entries = follow(value, *args, **options)
        if isinstance(value, tuple | list):
            return entries
        if _agree(value, entries):
            return Labelled(value, array_of(entries).copy()) if is_table(value) else entries
    except (Unsupported, TypeError):
        pass
    if any(is_moving(item) and item.dtype.kind in "fc" for item in found):
        refuse(f"{name} is not supported on pandas' objects in this way")
    pinned(found)
    return wrapped(value)


def _call_method(name: str, thing: Any, *args: Any, **options: Any) -> Any:
    def function(table: Any, *given: Any, **keywords: Any) -> Any:
        return getattr(table, name)(*given, **keywords)

    if options.get("inplace") and thing._entries is not None:
        refuse("it changes one of pandas' objects in place")
    return _called(name, function, functools.partial(_by_method, name), (thing, *args), options)


def _call_function(function: Any, args: Any, options: Any) -> Any:
    name = getattr(function, "__name__", "this function")
    return _called(name, function, functools.partial(_by_function, function), args, options)


class _Indexer:
    def __init__(self, thing: "Labelled", name: str) -> None:
        self._thing, self._name = thing, name

    def __getitem__(self, key: Any) -> Any:
        return self._thing._select(
            self._name, lambda table: getattr(table, self._name)[pinned(key)]
        )

    def __setitem__(self, key: Any, new: Any) -> None:
        getattr(self._thing._changeable(), self._name)[pinned(key)] = pinned(new)


class Labelled(Table):
    __array_priority__ = __pandas_priority__ = 20_000

    def __init__(self, table: Any, entries: Traced | None) -> None:
        vars(self).update(_table=table, _entries=entries)

    __class__ = property(lambda self: type(self._table))  # type: ignore[assignment]

    def _select(self, name: str, select: Any) -> Any:
        return _called(name, select, lambda value, thing: _selected(thing, select), (self,), {})

    def _changeable(self) -> Any:
        if self._entries is not None:
            refuse("it changes one of pandas' objects in place")
        return self._table

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__array"):  # which would hand out the values unguarded
            raise AttributeError(name)
        value = getattr(self._table, name)
        if name in _INDEXERS:
            return _Indexer(self, name)
        if name in _OF_FORM:
            return value
        if name == "values":
            return self.to_numpy()
        if is_table(value):
            return self._select(name, operator.attrgetter(name))
        if callable(value) and not name.startswith("_"):
            return functools.partial(_call_method, name, self)
        return getattr(pinned(self), name)

    def __setattr__(self, name: str, new: Any) -> None:
        setattr(self._changeable(), name, pinned(new))

    def __setitem__(self, key: Any, new: Any) -> None:
        self._changeable()[pinned(key)] = pinned(new)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return apply(function, args, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._table if self._entries is None else self._entries, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Any:
        return iter(self._table if self._entries is None or self.ndim == 2 else self._entries)

    def __contains__(self, label: Any) -> bool:
        return label in self._table

    def __bool__(self) -> bool:
        return bool(self._table)

    def __repr__(self) -> str:
        return repr(self._table)


def _operator(name: str) -> Any:
    return lambda self, *others: _call_method(name, self, *others)


def _in_place(name: str) -> Any:
    def method(self: Labelled, other: Any) -> Labelled:
        result = _call_method(name, self, other)
        if not all(new.equals(old) for new, old in zip(result.axes, self.axes)):
            result = result.reindex(**dict(zip(("index", "columns"), self.axes)))
        vars(self).update(vars(result))
        return self

    return method


for _name in (*UNARY, *ORDERINGS, *BINARY, *(f"r{name}" for name in BINARY), "getitem"):
    setattr(Labelled, f"__{_name}__", _operator(f"__{_name}__"))
for _name in BINARY.keys() - {"matmul"}:
    setattr(Labelled, f"__i{_name}__", _in_place(f"__{_name}__"))
Table.handle = _call_function
