"""What the user's function gets in place of arrays and numbers, and what a call on them does.

A stand-in holds the very value that NumPy would have, so shapes, types, views and errors are
NumPy's own. Beside it is the node that computes the value. A constant has no node.
"""

import operator
import sys
from typing import Any, ClassVar

import numpy as np

from rgeo._numerics.sparse import is_scipy_sparse
from rgeo._tape.graph import FIXED, Node, joined, reshaped
from rgeo._tape.pairs import Pair, as_complex
from rgeo._tracing.array_interface import ArrayInterface
from rgeo._tracing.buffers import Buffer, memory_order
from rgeo._tracing.dtypes import cast, fitted, is_exact, is_wide
from rgeo._tracing.recorder import MOST_STEPS, Recorder, current, is_current, refuse
from rgeo._tracing.registry import (
    IN_PLACE,
    MOVES,
    RULES,
    Unsupported,
    by_rule,
    name_of,
    place_of_out,
)

_MOST_OBJECTS = 20_000  # entries that code which cannot be followed may take one by one
_SPARSE_OPERATORS = {np.matmul: operator.matmul, np.multiply: operator.mul}
_NOT_GIVEN = np._NoValue  # type: ignore[attr-defined]


class Traced(ArrayInterface):
    __slots__ = "_buffer", "_pair", "_recorder", "_value", "_version"
    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, value: Any, pair: Pair | None, buffer: Buffer | None = None) -> None:
        self._value, self._pair, self._buffer, self._version = value, pair, buffer, 0
        self._recorder: Recorder = current()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        caller = str(sys._getframe(1).f_globals.get("__name__"))
        if caller.startswith("scipy.sparse._base") and is_moving(self):
            return np.array(None)  # on which a sparse matrix leaves its product to this class
        if not is_moving(self) or self.dtype.kind in "biu":
            return np.array(pinned(self), dtype, copy=copy)
        if (dtype is not None and dtype != np.dtype(object)) or self.size > _MOST_OBJECTS:
            refuse("it makes a plain array of values that depend on x")
        entries = np.empty(self.shape, object)
        for index in np.ndindex(self.shape):
            entries[index] = self[index] if index else self
        return entries

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not hasattr(self._value, name) and isinstance(getattr(np, name, None), np.ufunc):
            # It is how NumPy takes the sine, say, of an array of objects.
            return lambda *others: getattr(np, name)(self, *others)
        getattr(self._value, name)
        if is_moving(self):
            refuse(f"ndarray.{name} is not supported")
        return getattr(pinned(self), name)

    def __getitem__(self, key: Any) -> Any:
        index = key if type(key) is tuple else (key,)
        is_entry = type(self._value) is np.ndarray and len(index) == self._value.ndim
        if is_entry and all(isinstance(i, np.integer) or type(i) is int for i in index):
            value = self._value[key]
            if is_constant(self):
                return value
            return Traced(value, buffer_of(self).entry(self._value, tuple(map(int, index))))
        return apply(operator.getitem, (self, key), {})

    def __setitem__(self, key: Any, new: Any) -> None:
        assign(self, key, new)

    def __bool__(self) -> bool:
        answer = bool(self._value)
        pinned(self if self.dtype == bool else self != 0)
        return answer

    def __index__(self) -> int:
        operator.index(self._value)
        return operator.index(pinned(self))

    def __int__(self) -> int:
        return int(pinned(self if self.dtype.kind in "biu" else self.astype(int)))

    def __float__(self) -> float:
        return float(pinned(self))

    def __complex__(self) -> complex:
        return complex(pinned(self))

    def __hash__(self) -> int:
        return hash(pinned(self))

    def __reduce__(self) -> Any:
        return np.asarray(pinned(self)).__reduce__()

    def tolist(self) -> Any:
        return self._value.tolist() if is_constant(self) else super().tolist()


class Table:
    """One of pandas' objects, with a stand-in for its entries unless they are constants."""

    handle: ClassVar[Any] = None  # takes the place of `apply` where an argument is pandas'
    _table: Any
    _entries: Traced | None


def is_table(value: Any) -> bool:
    return hasattr(value, "__pandas_priority__") and hasattr(type(value), "iloc")


def is_constant(thing: Traced) -> bool:
    """One that has outlasted its trace is."""
    pair = thing._pair if thing._buffer is None else thing._buffer.pair
    return pair is None or not thing._recorder.is_open


def is_moving(thing: Any) -> bool:
    """Whether it depends on x."""
    if type(thing) is not Traced or is_constant(thing):
        return False
    return any(part.level != FIXED for part in pair_of(thing).parts)


def buffer_of(thing: Traced) -> Buffer:
    if thing._buffer is None:
        thing._buffer = Buffer(thing._value, thing._pair)
        thing._version = thing._buffer.version
    return thing._buffer


def _rebuilt(model: Any, items: Any) -> Any:
    return model._make(items) if hasattr(model, "_make") else type(model)(items)


def concrete(thing: Any, found: list[Traced] | None = None) -> Any:
    """With values in place of stand-ins, which are listed in `found`."""
    kind = type(thing)
    if kind is Traced:
        if found is not None:
            found.append(thing)
        return thing._value
    if kind is float or kind is int:
        return thing
    if isinstance(thing, list | tuple):
        return _rebuilt(thing, [concrete(item, found) for item in thing])
    if kind is slice:
        return slice(*map(pinned, (thing.start, thing.stop, thing.step)))
    if kind is np.ndarray and thing.dtype == object:
        return np.array(concrete(thing.tolist(), found))
    if isinstance(thing, Table):
        concrete(thing._entries, found)
        return thing._table
    return getattr(kind, "original", lambda same: same)(thing)


def pair_of(thing: Any) -> Pair:
    """Of a stand-in, of numbers, or of nested lists of either."""
    if type(thing) is Traced:
        if is_constant(thing):
            return current().constant(thing._value)
        buffer = thing._buffer
        if buffer is not None and thing._version != buffer.version:
            thing._pair = buffer.read(thing._value)
            thing._version = buffer.version
        return thing._pair  # type: ignore[return-value]
    if type(thing) is Pair:
        return thing
    if isinstance(thing, Table) and thing._entries is not None:
        return pair_of(thing._entries)
    if isinstance(thing, np.ma.MaskedArray | np.matrix) or is_scipy_sparse(thing):
        raise Unsupported
    found: list[Traced] = []
    values = concrete(thing, found)
    if not found:
        return current().constant(values)
    if isinstance(thing, np.ndarray):
        return pair_of(thing.tolist())
    items = [pair_of(item) for item in thing]
    parts = zip(*(as_complex(p).parts if np.iscomplexobj(values) else p.parts for p in items))
    return Pair(*(joined([reshaped(n, (1, *n.shape)) for n in nodes], 0) for nodes in parts))


def node_of(thing: Any) -> Node:
    """For a rule that has only real numbers."""
    pair = pair_of(thing)
    if pair.imag is not None:
        raise Unsupported
    return pair.real


def pinned(thing: Any) -> Any:
    """The values themselves, under a guard that they stay as they are."""
    found: list[Traced] = []
    values = concrete(thing, found)
    for item in (item for item in found if not is_constant(item)):
        if is_moving(item) and item.dtype.kind in "fc":
            refuse("it asks for a plain number that depends on x")
        current().pin(pair_of(item), item._value)
    return values


def array_of(thing: Any, dtype: Any = None) -> Any:
    if dtype is None and type(thing) is Traced and type(thing._value) is np.ndarray:
        return thing
    return apply(np.asarray, (thing, dtype), {})


def widened(thing: Any) -> Any:
    """An array of doubles, in which a rule's own steps neither round nor overflow."""
    array = array_of(thing)
    return (
        array if array.dtype.char in "dD" else array_of(array, np.result_type(array.dtype, float))
    )


def assign(target: Any, key: Any, new: Any) -> None:
    if type(target) is not Traced:
        target[key] = pinned(new)
        return
    key, found, array = pinned(key), list[Traced](), target._value
    values = concrete(new, found)
    if target._buffer is not None and target._buffer.has_lost_view:
        refuse("it writes to an array that has a view which cannot be followed")
    if not target.size or (is_constant(target) and all(map(is_constant, found))):
        array[key] = values
        return
    if not (isinstance(array, np.ndarray) and array.flags.writeable):
        refuse("it writes to an array that it may only read")
    if getattr(key, "dtype", None) == np.bool_ and np.may_share_memory(array, values):
        # NumPy then reads entries that it has just written.
        refuse("it assigns part of an array to itself through a mask")
    source = np.asarray(values).dtype
    if not is_wide(array.dtype):
        if any(map(is_moving, found)):
            refuse(f"it rounds values that depend on x to {array.dtype}")
        new, source = np.asarray(pinned(new)).astype(array.dtype), array.dtype
    pair, buffer = cast(pair_of(new), source, array.dtype), buffer_of(target)
    if key is ... and pair.shape == array.shape and buffer.is_whole(array):
        buffer.replace(array, pair)
    else:
        buffer.write(array, key, pair)
    array[key] = values


def _viewed(value: Any, sources: list[Traced]) -> Traced | None:
    """The source, if any, in whose memory a value lies."""
    if type(value) is np.ndarray and value.size:
        for source in sources:
            is_view = value.base is not None and type(source._value) is np.ndarray
            if value is source._value or (is_view and buffer_of(source).contains(value)):
                return source
    return None


def _shared(value: Any, sources: list[Traced]) -> Traced | None:
    """A stand-in for a view of one of the sources, if it stays the same view."""
    source = _viewed(value, sources)
    if source is None or not buffer_of(source).can_follow(value):
        return None
    indices = [s for s in sources if s is not source and not s.ndim and not is_constant(s)]
    indices = [index for index in indices if index.dtype.kind in "iu"]
    if indices and (current().varies or any(map(is_moving, indices))):
        return None
    pinned(indices)
    return source if value is source._value else Traced(value, None, source._buffer)


def _apart(made: Traced, value: Any, sources: list[Traced]) -> Traced:
    """Where NumPy's value is a view and its stand-in is not, neither side may change."""
    if (source := _viewed(value, sources)) is not None:
        buffer_of(source).has_lost_view, made.flags.writeable = True, False
    return made


def as_constant(value: Any, sources: list[Traced]) -> Any:
    """An array becomes a stand-in, so that values which depend on x can be put in it."""
    if isinstance(value, list | tuple):
        return _rebuilt(value, [as_constant(item, sources) for item in value])
    if type(value) is not np.ndarray or value.dtype.kind not in "biufc":
        return value
    if (view := _shared(value, sources)) is not None:
        return view
    own = value if memory_order(value) is not None else value.copy("K")
    return _apart(Traced(own, None), value, sources)


def _paired(value: Any, result: Any, sources: list[Traced]) -> Any:
    """NumPy's value with a rule's result."""
    if isinstance(value, list | tuple):
        return _rebuilt(
            value, [_paired(*both, sources) for both in zip(value, result, strict=True)]
        )
    if value is None or result is None:
        return as_constant(value, [])
    if type(value) is not np.ndarray:
        number = value if isinstance(value, np.generic) else np.asarray(value)[()]
        return Traced(value if type(value) is float else number, fitted(pair_of(result), number))
    if (view := _shared(value, sources)) is not None:
        return view
    own = value if value.base is None else value.copy("K")
    return _apart(Traced(own, fitted(pair_of(result), own)), value, sources)


def _evaluated(function: Any, values: Any, options: Any) -> Any:
    if function in _SPARSE_OPERATORS and not options and any(map(is_scipy_sparse, values)):
        function = _SPARSE_OPERATORS[function]
    try:
        return function(*values, **options)
    except (ArithmeticError, ValueError) as error:
        # If the user's code goes on, it takes a branch that no guard records.
        current().refusal = current().refusal or error
        raise


def _into(out: Any, function: Any, args: Any, keywords: Any) -> Any:
    (out,) = out if type(out) is tuple else (out,)
    rest = {key: arg for key, arg in keywords.items() if key != "out"}
    mask = rest.pop("where", True) if isinstance(function, np.ufunc) else True
    result = apply(function, args, rest)
    assign(out, ..., result if mask is True else np.where(mask, result, out))
    return out


def _matters(key: str, arg: Any) -> bool:
    """Leave to overwrite is not taken, since a rule reads the values after its function has."""
    return not (arg is _NOT_GIVEN or (key == "out" and arg is None) or key.startswith("overwrite_"))


def apply(function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """`function(*args, **keywords)`, on stand-ins."""
    found: list[Traced] = []
    values, options = [concrete(arg, found) for arg in args], {}
    if keywords:
        keywords = {key: arg for key, arg in keywords.items() if _matters(key, arg)}
        options = {key: concrete(arg, found) for key, arg in keywords.items()}
    for value in (*values, *options.values()):
        if is_table(value):
            return Table.handle(function, args, keywords)
    if all(map(is_constant, found)):
        value = function(*values, **options)
        return as_constant(value, found) if not found or found[0]._recorder.is_open else value
    recorder = found[0]._recorder
    if recorder.is_open and not is_current(recorder):
        recorder.refusal = error = RuntimeError("it hands x to another thread or solve")
        raise error
    if len(current().graph.nodes) > MOST_STEPS:
        refuse(f"it takes over {MOST_STEPS} steps; use operations on whole arrays")
    if len(args) - 1 == place_of_out(function):
        return apply(function, args[:-1], keywords | {"out": args[-1]})
    if "out" in keywords:
        return _into(keywords["out"], function, args, keywords)
    name = name_of(function)
    if name in IN_PLACE:
        return RULES[name](*args, **keywords)
    value = _evaluated(function, values, options)
    if name in MOVES and (view := _shared(value, found)) is not None:
        return view
    try:
        if not (name in MOVES or type(value) is np.float64 or is_exact(value)):
            raise Unsupported
        result = by_rule(function, name, args, keywords)
        return value if result is value else _paired(value, result, found)
    except (Unsupported, TypeError):
        if any(is_moving(item) and item.dtype.kind in "fc" for item in found):
            refuse(f"{name} is not supported" + " with these arguments" * (name in RULES))
    pinned(found)
    return as_constant(value, found)


ArrayInterface._apply = staticmethod(apply)
