"""The operators and methods of an array, in terms of NumPy's functions and of indexing."""

import math
from typing import Any

import numpy as np

from rgeo._tracing.registry import words

UNARY = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
ORDERINGS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
ORDERINGS |= {"eq": np.equal, "ne": np.not_equal}
BINARY: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
BINARY |= {"truediv": np.divide, "floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power}
BINARY |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
BINARY |= {"lshift": np.left_shift, "rshift": np.right_shift, "matmul": np.matmul}
_PYTHONS = {bool, int, float, complex}
_METHODS = words("""all any argmax argmin argsort clip cumprod cumsum diagonal dot max mean min
    nonzero prod ravel repeat round searchsorted squeeze std sum swapaxes take trace var""")


class ArrayInterface:
    """`_value` is an array or a number, and `_apply(function, args, keywords)` makes each call."""

    __slots__ = ()
    _value: Any
    _apply: Any

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **keywords: Any) -> Any:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self._apply(function, args, keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return self._apply(function, args, keywords)

    shape: Any = property(lambda self: np.shape(self._value))
    ndim: Any = property(lambda self: len(self.shape))
    size: Any = property(lambda self: math.prod(self.shape))
    dtype: Any = property(lambda self: np.asarray(self._value).dtype)
    itemsize = property(lambda self: self.dtype.itemsize)
    flags = property(lambda self: self._value.flags)
    T, mT = property(np.transpose), property(np.matrix_transpose)
    real = property(np.real, lambda self, new: self.real.fill(new))
    imag = property(np.imag, lambda self, new: self.imag.fill(new))

    @property
    def flat(self: Any) -> Any:
        entries = self.reshape(-1)
        if not np.may_share_memory(entries._value, self._value):  # a write would be lost
            entries.flags.writeable = False
        return entries

    @flat.setter
    def flat(self: Any, new: Any) -> None:
        self[...] = self._apply(np.resize, (new, self.shape), {})

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self: Any) -> Any:
        iter(self._value)
        return map(self.__getitem__, range(len(self)))

    def __round__(self: Any, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else np.round(self, digits)

    def __contains__(self, item: Any) -> bool:
        return bool(np.any(self == item))

    def __format__(self, style: str) -> str:
        return format(self._value, style)

    def __repr__(self) -> str:
        return repr(self._value)

    def __divmod__(self: Any, other: Any) -> Any:
        return self // other, self % other

    def copy(self: Any, order: Any = "C") -> Any:
        return np.copy(self, order) if type(self._value) is np.ndarray else self

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def astype(self, dtype: Any, order: Any = "K", *, copy: bool = True) -> Any:
        array = self._apply(np.array, (self, dtype), {"order": order, "copy": copy or None})
        return array if type(self._value) is np.ndarray else array[()]

    def conj(self: Any) -> Any:
        """Unlike the function, it does not copy real numbers."""
        return np.conj(self) if self.dtype.kind == "c" else self

    conjugate = conj

    def reshape(self: Any, *shape: Any, order: Any = "C") -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self: Any, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self: Any, order: Any = "C") -> Any:
        return np.ravel(self, order).copy()

    def view(self, dtype: Any = None) -> Any:
        return self._apply(np.ndarray.view, (self, self.dtype if dtype is None else dtype), {})

    def fill(self: Any, new: Any) -> None:
        self[...] = new

    def sort(self: Any, *args: Any, **keywords: Any) -> None:
        self[...] = np.sort(self, *args, **keywords)

    def item(self: Any, *index: Any) -> Any:
        self._value.item(*index)
        key = index[0] if len(index) == 1 else index or 0
        return self[key] if type(key) is tuple else self.reshape(-1)[key]

    def tolist(self: Any) -> Any:
        return [self[k].tolist() for k in range(len(self))] if self.ndim else self.item()


def _method(function: Any) -> Any:
    return lambda self, *args, **keywords: self._apply(function, (self, *args), keywords)


def _as_python_does(ufunc: np.ufunc, operands: Any) -> Any:
    """Python's own numbers stay so: its floats widen no float32, and its truths add up."""
    apply = ArrayInterface._apply
    if ufunc not in (np.bitwise_and, np.bitwise_or, np.bitwise_xor):
        operands = [apply(np.add, (n, 0), {}) if _kind(n) is bool else n for n in operands]
    result = apply(ufunc, tuple(operands), {})
    if isinstance(result, ArrayInterface):
        result._value = result._value.item()
    return result


def _kind(operand: Any) -> type:
    return type(operand._value if isinstance(operand, ArrayInterface) else operand)


def _operator(ufunc: np.ufunc, is_turned: bool = False) -> Any:
    def method(self: ArrayInterface, *others: Any) -> Any:
        operands = (*others, self) if is_turned else (self, *others)
        if type(self._value) in _PYTHONS and _PYTHONS.issuperset(map(_kind, others)):
            return _as_python_does(ufunc, operands)
        return self._apply(ufunc, operands, {})

    return method


def _in_place(ufunc: np.ufunc) -> Any:
    of_numbers = _operator(ufunc)

    def method(self: ArrayInterface, other: Any) -> Any:
        if type(self._value) is not np.ndarray:
            return of_numbers(self, other)
        return self._apply(ufunc, (self, other), {"out": self})

    return method


for _name in _METHODS:
    setattr(ArrayInterface, _name, _method(getattr(np, _name)))
for _name, _ufunc in (UNARY | ORDERINGS | BINARY).items():
    setattr(ArrayInterface, f"__{_name}__", _operator(_ufunc))
for _name, _ufunc in BINARY.items():
    setattr(ArrayInterface, f"__r{_name}__", _operator(_ufunc, True))
    setattr(ArrayInterface, f"__i{_name}__", _in_place(_ufunc))
