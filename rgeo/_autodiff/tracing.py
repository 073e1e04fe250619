"""The stand-in for an array that notes on a tape what NumPy is asked to do with it.

Each call is also made on an example of the right shape. So shapes, types and complaints about them
are NumPy's own. The example's numbers mean nothing, and are never shown to the function.
"""

import functools
import inspect
import operator
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from rgeo._autodiff.linear_rules import contraction_order
from rgeo._autodiff.tape import Tape
from rgeo._autodiff.task import Function
from rgeo._autodiff.vocabulary import NEED_REGULAR, RULES, name_of
from rgeo._numerics.masks import unmasked
from rgeo._numerics.sparse import csr, is_scipy_sparse

_QUERIES = {np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj}
_MOST_ENTRIES = 64  # that np.array may take an array apart into
_COMPLEX = "PyTensor cannot differentiate complex numbers; use autodiff='jax'"
_NO_VALUE = "x and the arrays and floats in args have no values while the function is traced"


@functools.cache
def _complaint(name: str, count: int, keywords: tuple[str, ...]) -> str:
    """What the rule for a function has against these arguments, if anything."""
    try:
        inspect.signature(RULES[name]).bind(*range(1 + count), **dict.fromkeys(keywords))
    except TypeError as error:
        return f"{name} is not supported with these arguments ({error})"
    return ""


class _Reading:
    """Turns the arguments of one call into operands and examples."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.varies = self.is_ragged = self.has_mask = self.has_sparse = False

    def result(self, answer: Any, name: str, operands: Any, settings: Any) -> "Traced":
        example = np.asarray(answer)
        if self.varies and example.dtype.kind != "f":
            if example.dtype.kind == "c":
                raise self.tape.refuse(_COMPLEX)
            if example.dtype.kind == "b":  # as a mask, it then leaves something
                example = np.ones_like(example)
        is_ragged = self.is_ragged and example.ndim > 0
        step = self.tape.add(name, operands, settings, example, is_ragged)
        return Traced(self.tape, step, example, self.varies, is_ragged)

    def read(self, value: Any, is_setting: bool = False) -> tuple[Any, Any]:
        """A float that `is_setting` is part of the program."""
        tape, kind = self.tape, type(value)
        if kind is Traced:
            value._require_current(tape)
            self.varies |= value._varies
            self.is_ragged |= value._is_ragged
            self.has_mask |= value._example.dtype.kind == "b"
            return ("step", value._step), value._example
        if isinstance(value, float | np.floating):
            constant = "constant", "float", float(value)
            return constant if is_setting else tape.capture_number(float(value)), float(value)
        if isinstance(value, np.integer | np.bool_):
            return self.read(value.item())
        if value is None or value is ... or kind in (int, bool, str):
            return ("constant", kind.__name__, value), value
        if kind is slice:
            operands, examples = zip(*map(self.read, (value.start, value.stop, value.step)))
            if any(operand[0] != "constant" for operand in operands):
                raise tape.refuse(f"the ends of a slice must be plain integers, but {_NO_VALUE}")
            return ("slice", *operands), slice(*examples)
        if isinstance(value, tuple | list | range):
            return self._read_sequence(value)
        if isinstance(value, np.ndarray) and not isinstance(value, np.matrix):
            return self._read_array(unmasked(value, "an array"))
        if is_scipy_sparse(value):
            return self._read_sparse(value)
        if isinstance(value, np.dtype | type):
            return self.read(np.dtype(value).name)
        if isinstance(value, complex):
            raise tape.refuse(_COMPLEX)
        raise TypeError(f"a {kind.__name__} cannot take part; make it a NumPy array")

    def _read_sequence(self, values: Any) -> tuple[Any, Any]:
        if len(values) > 8 and all(isinstance(value, int | float) for value in values):
            return self._read_array(np.array(values))
        pairs = [self.read(value) for value in values]
        tag, kind = ("tuple", tuple) if isinstance(values, tuple) else ("list", list)
        return (tag, *(pair[0] for pair in pairs)), kind(pair[1] for pair in pairs)

    def _read_array(self, array: np.ndarray) -> tuple[Any, Any]:
        if array.dtype.kind == "O":
            return self.read(stacked(self.tape, array.tolist()))
        if array.dtype.kind not in "biufc":
            raise self.tape.refuse(f"an array of {array.dtype} cannot take part")
        operand = self.tape.capture_array(array)
        return operand, array.astype(float, copy=False) if array.dtype.kind == "f" else array

    def _read_sparse(self, matrix: Any) -> tuple[Any, Any]:
        self.has_sparse = True
        is_turned = matrix.format == "csc"  # which is the transpose, stored by rows
        data, indices, indptr, shape = csr(matrix.T if is_turned else matrix)
        operands = map(self.tape.add_datum, (data, indices, indptr, shape[1]))
        return ("sparse", ("constant", "bool", is_turned), *operands), matrix


def record(tape: Tape, name: str, function: Function, *args: Any, **keywords: Any) -> Any:
    """Note the call `function(*args, **keywords)`, for which `RULES[name]` stands."""
    if complaint := _complaint(name, len(args), tuple(keywords)):
        raise TypeError(complaint)
    reading, is_norm = _Reading(tape), name == "norm"
    fixed = 1 if is_norm or name in ("power", "float_power") else -1
    operands, examples = zip(*[reading.read(value, i == fixed) for i, value in enumerate(args)])
    settings = []
    for key, value in keywords.items():
        operand, keywords[key] = reading.read(value, is_norm)
        settings.append((key, operand))
    if reading.has_sparse and name != "matmul":
        raise tape.refuse(f"a sparse matrix can take part in @, but not in {name}")
    if name in NEED_REGULAR and np.ndim(examples[0]) >= 2:
        shape = np.shape(examples[0])
        examples = np.broadcast_to(np.eye(*shape[-2:]), shape), *examples[1:]
    if name == "trace" and len(args) == 1 and not keywords and not reading.is_ragged:
        name = "square_trace" if examples[0].shape == examples[0].shape[:1] * 2 else name
    answer = function(*examples, **keywords)
    reading.is_ragged |= reading.has_mask and name == "getitem"
    if not isinstance(answer, tuple):
        made = reading.result(answer, name, operands, tuple(settings))
        base = args[-1] if name == "einsum" else args[0]
        if type(base) is Traced and (made._example.base is not None or answer is base._example):
            made._view_of(base, args[1] if name == "getitem" else None)
        return made
    whole = "step", tape.add(name, operands, tuple(settings), np.empty((), object), False)
    places = (("constant", "int", i) for i in range(len(answer)))
    parts = [
        reading.result(part, "part", (whole, place), ()) for part, place in zip(answer, places)
    ]
    return getattr(type(answer), "_make", tuple)(parts)


def stacked(tape: Tape, value: Any) -> "Traced":
    """One traced array from numbers, arrays and traced ones, in lists or in arrays of objects."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.tolist()
    return value if type(value) is Traced else record(tape, "array", np.array, value)


def _einsum(*args: Any, optimize: Any) -> Any:
    is_large = max(map(np.size, args)) > 1000  # enough to repay NumPy's own planning
    return np.einsum(*args, optimize=["einsum_path", *optimize] if is_large else False)


def _assigned(array: np.ndarray, index: Any, value: Any) -> np.ndarray:
    array = array.copy()
    array[index] = value
    return array


class Traced:
    """Like an array, a traced one can change in place. Its views share a count of such changes,
    by which one that has missed a change is refused."""

    __array_priority__ = 1000.0
    __hash__ = None  # type: ignore[assignment]

    def __init__(
        self, tape: Tape, step: int, example: np.ndarray, varies: bool, is_ragged: bool = False
    ) -> None:
        self._tape, self._step, self._example = tape, step, example
        self._varies, self._is_ragged = varies, is_ragged  # with x; in shape, as after a mask
        self._changes, self._changes_seen = [0], 0
        self._origin: tuple[Traced, Any] | None = None

    def _view_of(self, base: "Traced", index: Any) -> None:
        if self.ndim and np.may_share_memory(self._example, base._example):
            self._changes, self._changes_seen = base._changes, base._changes_seen
            self._origin = base, index

    def _require_current(self, tape: Tape) -> None:
        if tape is not self._tape:
            raise tape.refuse("it uses a value that it kept from an earlier call")
        if self._changes_seen != self._changes[0]:
            raise tape.refuse("this array was changed in place through another; copy() it first")

    def _become(self, other: "Traced") -> None:
        if self._origin is not None and self._origin[1] is not None:
            self._origin[0][self._origin[1]] = other
        elif self._origin is not None or self._tape.steps[self._step].name == "input":
            raise self._tape.refuse("it changes x, args or a reshaped array; copy() that first")
        else:
            self._changes[0] += 1
        self._step, self._varies, self._changes_seen = other._step, other._varies, self._changes[0]

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.dtype.kind != "f":
            raise self._tape.refuse("only arrays of floats can be assigned to")
        self._become(record(self._tape, "setitem", _assigned, self, index, value))

    def __getitem__(self, index: Any) -> "Traced":
        # As a tuple, so that a view by None is told from one that has no index.
        index = index if isinstance(index, tuple) else (index,)
        return record(self._tape, "getitem", operator.getitem, self, index)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        name = name_of(ufunc)
        if "out" in keywords:
            raise self._tape.refuse("a plain array cannot be written to; for a += b, use a = a + b")
        if name is None or method not in ("__call__", "outer"):
            called = f"{ufunc.__name__}.{method}".removesuffix(".__call__")
            raise self._tape.refuse(f"{called} is not supported")
        if method == "outer":
            first, second = (stacked(self._tape, arg) for arg in args)
            args = first[(..., *[None] * second.ndim)], second
        return record(self._tape, name, ufunc, *args, **keywords)

    def __array_function__(self, function: Any, kinds: Any, args: Any, keywords: Any) -> Any:
        if function in _QUERIES:
            return function(self._shaped if function is not np.ndim else self._example, *args[1:])
        name = name_of(function)
        if name is None:
            raise self._tape.refuse(f"{function.__module__}.{function.__name__} is not supported")
        if name == "einsum":
            keywords = keywords | {"optimize": self._order_for_einsum(*args)}
            function = _einsum
        return record(self._tape, name, function, *args, **keywords)

    def _order_for_einsum(self, subscripts: Any, *operands: Any) -> Any:
        if not isinstance(subscripts, str):
            raise self._tape.refuse("einsum needs its subscripts as a string")
        shapes = (np.shape(a._example if type(a) is Traced else a) for a in operands)
        return contraction_order(subscripts, *shapes)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Its entries, as objects. NumPy offers no other way to trace np.array([x[0], x[1]])."""
        # By a lone object, SciPy's sparse matrices know to leave a product to the other factor.
        is_product = sys._getframe(1).f_globals.get("__name__") == "scipy.sparse._base"
        if not is_product and (np.dtype(dtype or object).kind != "O" or self.size > _MOST_ENTRIES):
            raise self._tape.refuse(
                "it makes a plain array of a traced one, by np.array, np.asarray, an assignment or "
                "a function from outside NumPy; build arrays with np.stack or np.zeros_like(x)"
            )
        entries = np.empty(() if is_product else self.shape, object)
        for index in np.ndindex(entries.shape):
            entries[index] = self[index] if index else self
        # A write to it would not reach this array.
        entries.flags.writeable = bool(copy)
        return entries

    def __bool__(self) -> bool:
        raise self._tape.refuse(f"it branches on a value, but {_NO_VALUE}; use np.where")

    def _number(self, *_: Any) -> Any:
        raise self._tape.refuse(
            f"it asks for a plain number, but {_NO_VALUE}; use NumPy's functions in place of "
            "float() and math, and build arrays with np.stack or np.zeros_like(x)"
        )

    __float__ = __int__ = __index__ = __complex__ = __round__ = item = tolist = _number

    @property
    def _shaped(self) -> np.ndarray:
        if self._is_ragged:
            raise self._tape.refuse("it needs the shape of what a mask selects; use np.where")
        return self._example

    shape = property(lambda self: self._shaped.shape)
    size = property(lambda self: self._shaped.size)
    ndim = property(lambda self: self._example.ndim)
    dtype = property(lambda self: self._example.dtype)
    T = property(lambda self: record(self._tape, "transpose", np.ndarray.transpose, self))
    mT = property(np.matrix_transpose)
    real, imag = property(np.real), property(np.imag)

    def __len__(self) -> int:
        return len(self._shaped)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"<traced array of shape {self._example.shape}>"

    def __copy__(self, memo: Any = None) -> "Traced":
        return self.copy()

    __deepcopy__ = __copy__

    def reshape(self, *shape: Any, **keywords: Any) -> "Traced":
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **keywords)  # type: ignore[return-value]

    def transpose(self, *axes: Any) -> "Traced":
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)  # type: ignore[return-value]

    def flatten(self, order: Any = "C") -> "Traced":
        return self.ravel(order).copy()

    def sort(self, axis: int = -1) -> None:
        if self._tape.steps[self._step].name == "input":  # PyTensor's own method gives a copy
            self._changes[0] += 1
        else:
            self._become(np.sort(self, axis))  # type: ignore[arg-type]

    def astype(self, dtype: Any) -> "Traced":
        return record(self._tape, "astype", np.astype, self, np.dtype(dtype))

    def dot(self, other: Any) -> "Traced":
        return self @ other if is_scipy_sparse(other) else np.dot(self, other)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Function:
        """A method is NumPy's function of that name. Arrays of objects look for ufuncs so too."""
        function = getattr(np, name, None) if not name.startswith("_") else None
        is_method = hasattr(np.ndarray, name) or isinstance(function, np.ufunc)
        if not (is_method and callable(function) and name_of(function)):
            raise AttributeError(f"the attribute {name} is not supported")
        return functools.partial(function, self)


def _multiplies_as_matrix(value: Any) -> bool:
    """As SciPy's older sparse matrices do."""
    return type(value) is not Traced and is_scipy_sparse(value) and hasattr(value, "getH")


def _define_operator(symbol: str, ufunc: np.ufunc) -> None:
    def apply(tape: Tape, *operands: Any) -> Traced:
        if symbol == "matmul" or (symbol == "mul" and any(map(_multiplies_as_matrix, operands))):
            return record(tape, "matmul", operator.matmul, *operands)
        return record(tape, ufunc.__name__, ufunc, *operands)

    def in_place(self: Traced, other: Any) -> Traced:
        answer = apply(self._tape, self, other)
        if self.ndim == 0:  # as with NumPy's scalars
            return answer
        if (answer._example.shape, answer.dtype) != (self._example.shape, self.dtype):
            raise ValueError(f"{answer} of {answer.dtype} does not fit in {self} of {self.dtype}")
        self._become(answer)
        return self

    setattr(Traced, f"__{symbol}__", lambda self, *other: apply(self._tape, self, *other))
    if symbol in _ARITHMETIC:
        setattr(Traced, f"__r{symbol}__", lambda self, other: apply(self._tape, other, self))
        setattr(Traced, f"__i{symbol}__", in_place)


_ARITHMETIC = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
    **{"pow": np.power, "mod": np.remainder, "floordiv": np.floor_divide, "matmul": np.matmul},
    **{"and": np.bitwise_and, "or": np.bitwise_or},
}
_OTHERS = {
    **{"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal},
}
for _symbol, _ufunc in (_ARITHMETIC | _OTHERS).items():
    _define_operator(_symbol, _ufunc)  # type: ignore[arg-type]
