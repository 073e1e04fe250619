"""What the user's function gets in place of arrays and numbers, and what a call on them does.

A stand-in holds the very value that NumPy would have, so shapes, types, views and errors are NumPy's
own. Beside it is the node that computes the value. A constant has no node.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rgeo._numerics.sparse import is_scipy_sparse
from rgeo._tape import operations as op
from rgeo._tape.graph import FIXED, Node, broadcast, joined, reshaped
from rgeo._tape.matrices import Pair
from rgeo._tracing.buffers import Buffer, memory_order
from rgeo._tracing.recorder import MOST_STEPS, Recorder, current, refuse
from rgeo._tracing.registry import RULES, Unsupported, name_of

EXACT = 2**53  # whole numbers up to this size are floats too
_WIDE = np.dtype(float), np.dtype(complex)
_COMPARISONS = "less", "less_equal", "equal"
_MOST_OBJECTS = 20_000  # entries that code which cannot be followed may take one by one
_METHODS = """all any argmax argmin argsort clip conj conjugate cumprod cumsum diagonal dot max mean
    min nonzero prod ravel repeat round squeeze std sum swapaxes take trace var"""


class Traced:
    __slots__ = "_buffer", "_pair", "_recorder", "_value", "_version"
    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, value: Any, pair: Pair | None, buffer: Buffer | None = None) -> None:
        self._value, self._pair, self._buffer, self._version = value, pair, buffer, 0
        self._recorder: Recorder = current()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **keywords: Any) -> Any:
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), args, keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return apply(function, args, keywords)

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

    shape = property(lambda self: np.shape(self._value))
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: np.asarray(self._value).dtype)
    itemsize = property(lambda self: self.dtype.itemsize)
    flags = property(lambda self: self._value.flags)
    T, mT = property(np.transpose), property(np.matrix_transpose)
    real = property(np.real, lambda self, new: assign(self, ..., new + 1j * self.imag))
    imag = property(np.imag, lambda self, new: assign(self, ..., self.real + 1j * new))
    flat = property(lambda self: self.reshape(-1), lambda self, new: self.flat.fill(new))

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

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        iter(self._value)
        return map(self.__getitem__, range(len(self)))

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

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else np.round(self, digits)

    def __hash__(self) -> int:
        return hash(pinned(self))

    def __contains__(self, item: Any) -> bool:
        return bool(np.any(self == item))

    def __format__(self, style: str) -> str:
        return format(self._value, style)

    def __repr__(self) -> str:
        return repr(self._value)

    def __reduce__(self) -> Any:
        return np.asarray(pinned(self)).__reduce__()

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def copy(self, order: str = "C") -> Any:
        return np.copy(self, order) if type(self._value) is np.ndarray else self  # type: ignore[call-overload]

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def astype(self, dtype: Any, order: Any = "K", copy: bool = True) -> Any:
        if type(self._value) is not np.ndarray:
            return np.array(self).astype(dtype) if is_constant(self) else converted(self, dtype)[()]
        return apply(np.array, (self, dtype), {"order": order, "copy": copy or None})

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self, order: Any = "C") -> Any:
        return np.ravel(self, order).copy()

    def view(self, dtype: Any = None) -> Any:
        return apply(np.ndarray.view, (self, self.dtype if dtype is None else dtype), {})

    def fill(self, new: Any) -> None:
        assign(self, ..., new)

    def sort(self, *args: Any, **keywords: Any) -> None:
        assign(self, ..., np.sort(self, *args, **keywords))

    def item(self, *index: Any) -> Any:
        self._value.item(*index)
        return self[index] if len(index) > 1 else self.reshape(-1)[index[0] if index else 0]

    def tolist(self) -> Any:
        if is_constant(self):
            return self._value.tolist()
        return [item.tolist() for item in self] if self.ndim else self


def _define_methods() -> None:
    def forward(function: Any) -> Any:
        return lambda *args, **keywords: apply(function, args, keywords)

    def backward(ufunc: Any) -> Any:
        return lambda self, other: apply(ufunc, (other, self), {})

    def in_place(ufunc: Any) -> Any:
        def method(self: Traced, other: Any) -> Any:
            is_array = type(self._value) is np.ndarray
            return apply(ufunc, (self, other), {"out": self} if is_array else {})

        return method

    for name in _METHODS.split():
        setattr(Traced, name, forward(getattr(np, name)))
    others = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
    others |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    for name, function in (others | {"eq": np.equal, "ne": np.not_equal}).items():
        setattr(Traced, f"__{name}__", forward(function))
    pairs = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
    pairs |= {"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power}
    pairs |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
    pairs |= {"lshift": np.left_shift, "rshift": np.right_shift}
    for name, ufunc in (pairs | {"matmul": np.matmul}).items():
        setattr(Traced, f"__{name}__", forward(ufunc))
        setattr(Traced, f"__r{name}__", backward(ufunc))
        setattr(Traced, f"__i{name}__", in_place(ufunc))


_define_methods()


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


def as_complex(pair: Pair) -> Pair:
    return Pair(pair.real, pair.imag or pair.real.graph.constant(0.0, pair.shape))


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
        for part, known in zip(pair_of(item).parts, current().constant(item._value).parts):
            if part is not known:
                current().graph.guard(part, known)
    return values


def cast(pair: Pair, source: np.dtype, target: np.dtype) -> Pair:
    if target.kind == "c" or source == target:
        return as_complex(pair) if target.kind == "c" else pair
    if target.kind == "b":
        size = pair.real if pair.imag is None else op.entrywise(np.hypot, *pair.parts)
        return Pair(op.entrywise("equal", op.entrywise("equal", size, 0.0), 0.0))
    is_cut = target.kind in "iu" and source.kind in "fc"
    return Pair(op.entrywise(np.trunc, pair.real) if is_cut else pair.real)


def converted(thing: Any, dtype: Any) -> Any:
    return apply(np.array, (thing, dtype), {})


def assign(target: Any, key: Any, new: Any) -> None:
    if type(target) is not Traced:
        target[key] = pinned(new)
        return
    key, found, array = pinned(key), list[Traced](), target._value
    values = concrete(new, found)
    if is_constant(target) and all(map(is_constant, found)):
        array[key] = values
        return
    if not (isinstance(array, np.ndarray) and array.flags.writeable):
        refuse("it writes to an array that it may only read")
    source = np.asarray(values).dtype
    if array.dtype.kind != "b" and array.itemsize < (16 if array.dtype.kind == "c" else 8):
        if any(map(is_moving, found)):
            refuse(f"it rounds values that depend on x to {array.dtype}")
        new, source = np.asarray(pinned(new)).astype(array.dtype), array.dtype
    pair, buffer = cast(pair_of(new), source, array.dtype), buffer_of(target)
    if key is ... and pair.shape == array.shape and buffer.is_whole(array):
        buffer.replace(array, pair)
    else:
        buffer.write(array, key, pair)
    array[key] = values


def shared(value: Any, sources: list[Traced]) -> Traced | None:
    """A stand-in for a value that is a view of one of the sources."""
    if type(value) is not np.ndarray or value.size == 0:
        return None
    for source in sources:
        if value is source._value:
            return source
        if value.base is not None and type(source._value) is np.ndarray:
            buffer = buffer_of(source)
            if buffer.holds(value):
                return Traced(value, None, buffer)
    return None


def as_constant(value: Any, sources: list[Traced]) -> Any:
    """An array becomes a stand-in, so that values which depend on x can be put in it."""
    if isinstance(value, list | tuple):
        return _rebuilt(value, [as_constant(item, sources) for item in value])
    if type(value) is not np.ndarray or value.dtype.kind not in "biufc":
        return value
    if (view := shared(value, sources)) is not None:
        return view
    return Traced(value if memory_order(value) is not None else value.copy("K"), None)


def _is_exact(value: Any) -> bool:
    """Whether the machine's float64 arithmetic gives what NumPy's own type does."""
    if isinstance(value, list | tuple):
        return all(map(_is_exact, value))
    if value is None or isinstance(value, float | complex):
        return True
    dtype = np.asarray(value).dtype
    if dtype.kind == "i" and dtype.itemsize == 8:
        return bool(np.all(abs(value) <= EXACT))
    return dtype in _WIDE or dtype.kind == "b"


def _paired(value: Any, result: Any) -> Any:
    """NumPy's value with a rule's result."""
    if isinstance(value, list | tuple):
        return _rebuilt(value, [_paired(*both) for both in zip(value, result, strict=True)])
    if value is None or result is None:
        return as_constant(value, [])
    pair = pair_of(result)
    if type(value) is not np.ndarray:
        value = value if isinstance(value, np.generic) else np.asarray(value)[()]
    elif value.base is not None:
        value = value.copy("K")
    if pair.shape != value.shape:
        fit = reshaped if math.prod(pair.shape) == value.size else broadcast
        pair = pair.each(lambda part: fit(part, value.shape))
    if value.dtype.kind == "c":
        pair = as_complex(pair)
    elif value.dtype.kind == "b" and pair.real.op not in _COMPARISONS:
        pair = cast(pair, _WIDE[0], value.dtype)
    elif pair.imag is not None:
        pair = Pair(pair.real)
    return Traced(value, pair)


def _evaluated(function: Any, values: Any, options: Any) -> Any:
    if len(values) == 2 and not options and any(map(is_scipy_sparse, values)):
        function = _SPARSE_OPERATORS.get(function, function)
    try:
        return function(*values, **options)
    except (ArithmeticError, ValueError) as error:
        # If the user's code goes on, it takes a branch that no guard records.
        current().refusal = current().refusal or error
        raise


_SPARSE_OPERATORS = {np.matmul: operator.matmul, np.multiply: operator.mul}
# Rules for functions that have none of their own. Each may raise `Unsupported`.
FALLBACKS: list[Callable[[Any, Any, Any], Any]] = []
IN_PLACE = set[str]()  # rules that do their function's work, by assignments
MOVES = set[str]()  # rules of functions that may return views, and that round nothing
OUT_PLACES: dict[str, int] = {}  # where functions other than ufuncs take `out` by position


def _by_rule(function: Any, name: str, args: Any, keywords: Any) -> Any:
    if name in RULES:
        return RULES[name](*args, **keywords)
    for fallback in FALLBACKS:
        if (result := fallback(function, args, keywords)) is not None:
            return result
    raise Unsupported


def apply(function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """`function(*args, **keywords)`, on stand-ins."""
    found: list[Traced] = []
    values = [concrete(arg, found) for arg in args]
    options = {key: concrete(arg, found) for key, arg in keywords.items()} if keywords else {}
    if all(map(is_constant, found)):
        value = function(*values, **options)
        return as_constant(value, found) if not found or found[0]._recorder.is_open else value
    if found[0]._recorder.is_open and found[0]._recorder is not _recorder_here():
        found[0]._recorder.refusal = error = RuntimeError("it hands x to another thread or solve")
        raise error
    if len(current().graph.nodes) > MOST_STEPS:
        refuse(f"it takes over {MOST_STEPS} steps; use operations on whole arrays")
    name, out = name_of(function), keywords.get("out")
    count = function.nin if isinstance(function, np.ufunc) else OUT_PLACES.get(name, len(args))
    if len(args) > count:
        args, out = args[:count], None if args[count] is None else args[count:]
    if out is not None:
        (out,) = out if type(out) is tuple else (out,)
        mask = keywords.get("where", True) if isinstance(function, np.ufunc) else True
        rest = {k: v for k, v in keywords.items() if k != "out" and (k != "where" or mask is True)}
        result = apply(function, args, rest)
        assign(out, ..., result if mask is True else np.where(mask, result, out))
        return out
    if name in IN_PLACE:
        return RULES[name](*args, **keywords)
    value = _evaluated(function, values, options)
    if name in MOVES and (view := shared(value, found)) is not None and all(
        is_constant(item) or item is view or (item._buffer is not None and item._buffer is view._buffer) for item in found):
        return view
    try:
        if not (name in MOVES or type(value) is np.float64 or _is_exact(value)):
            raise Unsupported
        result = _by_rule(function, name, args, keywords)
        return value if result is value else _paired(value, result)
    except (Unsupported, TypeError):
        if any(is_moving(item) and item.dtype.kind in "fc" for item in found):
            refuse(f"{name} is not supported" + " with these arguments" * (name in RULES))
    pinned(found)
    return as_constant(value, found)


def _recorder_here() -> Recorder | None:
    try:
        return current()
    except AttributeError:
        return None
