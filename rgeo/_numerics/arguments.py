"""Argument checks for compiled code, where an unchecked shape is a crash.

The opening of a kernel is `point`, `like` for each further array, and `output`. They hand back
C-ordered float64 or complex128 arrays, copying an input only if it is something else or overlaps
`out`. On the solvers' path `out` is `Trusted`, and they compile to nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._native import simd
from rgeo._native.bridge import in_python
from rgeo._native.jit import generic, helper, linked
from rgeo._native.layouts import WRONG_SHAPE, Factors
from rgeo._native.libraries import is_trusted
from rgeo._native.memory import address_of, characters, empty, pointer, present, viewed
from rgeo._native.tuples import mapping
from rgeo._numerics.annotations import Array
from rgeo._numerics.resources import bytes_of_memory, too_large

_SURE_TO_FIT = 1e7  # numbers, for which the GIL need not be taken to ask
_REAL = types.Integer | types.Float | types.Boolean


class InputError(ValueError):
    """Formats its message in Python, because compiled code is slow to learn how."""

    def __init__(self, message: str, values: tuple[Any, ...] = ()) -> None:
        super().__init__(message.format(*values) if values else message)


class SizeError(ValueError):
    """The same, for something that takes so many numbers."""

    def __init__(self, subject: str, values: tuple[Any, ...] = (), count: float = 0.0) -> None:
        super().__init__(too_large(subject.format(*values), count) if count else subject)


class PartOf(NamedTuple):
    """Stands for the name of one part of a tuple, where compiled code would be slow to spell it."""

    whole: Any
    place: int

    def __format__(self, style: str) -> str:
        whole = f"{self.whole}"
        return f"part {self.place} of {whole}" if " " in whole else f"{whole}[{self.place}]"


SINGULAR_VALUES = (
    "{} must be a k x k matrix, not a vector: Pymanopt's (u, s, vt) is (u, np.diag(s), vt.T) here"
)
WHOLE_MATRIX = (
    "{} must be a tuple of three factors; to make a whole matrix a tangent, use riemannian_gradient"
)


@linked
def fail(message: str, values: tuple[Any, ...]) -> None:
    """Raise ValueError(message.format(*values))."""
    raise InputError(message, values)


_bytes_of_memory = in_python(bytes_of_memory)


@helper(lean=True)
def numbers_in_memory() -> float:
    return _bytes_of_memory() / 8.0


@linked
def _refuse_size(count: float, subject: str, values: tuple[Any, ...]) -> None:
    if count > numbers_in_memory():
        raise SizeError(subject, values, count)


@helper(lean=True)
def require_fit(count: float, subject: str, values: tuple[Any, ...]) -> None:
    """Refuse more float64 numbers than memory holds, as `subject.format(*values)` would take."""
    if count > _SURE_TO_FIT:
        _refuse_size(count, subject, values)


def _numeric(kind: Any) -> bool:
    return isinstance(kind, types.Array) and isinstance(kind.dtype, _REAL | types.Complex)


def _is_complex(kind: Any) -> bool:
    return isinstance(kind.dtype, types.Complex)


def _is_clean(kind: Any, dtype: Any) -> bool:
    return kind.layout == "C" and kind.dtype == dtype and kind.aligned


@linked
def _copy_strided(source: Array, target: Array) -> None:
    flat = viewed(target, (target.size,), target)
    for i, value in enumerate(source.flat):
        flat[i] = value


@helper(lean=True)
def _copy_bytes(source: int, target: int, count: int) -> None:
    given, written = pointer(source, np.float64), pointer(target, np.float64)
    count = count if source != target else 0
    whole = count - count % simd.LANES
    for i in range(0, whole, simd.LANES):
        simd.store(written, i, simd.LANES, simd.load(given, i, simd.LANES))
    if whole < count:
        simd.store(written, whole, count - whole, simd.load(given, whole, count - whole))


@generic(lean=True)
def store(value: Any, target: Any, name: Any) -> Any:
    """Copy an array or tuple of arrays, whatever its order and type, into a clean one."""
    if isinstance(target, types.BaseTuple):
        count, is_factored = len(target), getattr(target, "instance_class", None) is Factors
        if not isinstance(value, types.BaseTuple) or len(value) != count:
            message = f"{{}} must be a tuple of {count} parts, one for each part of a point"
            message = WHOLE_MATRIX if is_factored and _numeric(value) else message
            return lambda value, target, name: fail(message, (name,))
        if is_factored and getattr(value[1], "ndim", 0) == 1:
            return lambda value, target, name: fail(SINGULAR_VALUES, (PartOf(name, 1),))

        def store_parts(value: Any, target: Any, name: Any) -> None:
            _store_parts(value, target, name)

        return store_parts
    if not _numeric(value):
        message = f"{{}} must be an array of shape {{}}, not {value}"
        return lambda value, target, name: fail(message, (name, target.shape))
    if _is_complex(value) and not _is_complex(target):
        return lambda value, target, name: fail("{} is complex but must be real", (name,))
    if value.ndim != target.ndim:
        return lambda value, target, name: _wrong_shape(name, value.shape, target.shape)
    doubles = target.dtype.bitwidth // 64

    def store_clean(value: Array, target: Array, name: str) -> None:
        if value.shape != target.shape:
            _wrong_shape(name, value.shape, target.shape)
        _copy_bytes(address_of(value), address_of(target), doubles * target.size)

    def store_other(value: Array, target: Array, name: str) -> None:
        if value.shape != target.shape:
            _wrong_shape(name, value.shape, target.shape)
        _copy_strided(value, target)

    return store_clean if _is_clean(value, target.dtype) else store_other


@linked(lean=True)
def _store_part(value: Any, target: Any, place: int, name: Any) -> None:
    store(value, target, PartOf(name, place))


_store_parts = mapping(_store_part, 2)


@linked
def _wrong_shape(name: str, given: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    raise InputError(WRONG_SHAPE, (name, given, wanted))


@helper(lean=True)
def _overlap(a: Array, b: Array) -> bool:
    start, other = address_of(a), address_of(b)
    return start < other + b.size * b.itemsize and other < start + a.size * a.itemsize


@linked(result=lambda array, shape, dtype, name: types.Array(dtype.dtype, len(shape), "C"))
def _clean_copy(array: Any, shape: Any, dtype: Any, name: str) -> Array:
    clean = empty(shape, dtype)
    store(array, clean, name)
    return clean


@linked(result=lambda array, shape, name, out: types.Array(array.dtype, array.ndim, "C"))
def _apart(array: Array, shape: Any, name: str, out: Array) -> Array:
    """A clean array, checked to have the shape, and copied if it overlaps `out`."""
    if array.shape == shape and not _overlap(array, out):
        return viewed(array, shape, array)
    return _clean_copy(array, shape, array, name)


@generic
def shaped(array: Any, shape: Any, dtype: Any, name: Any, out: Any = None) -> Any:
    """`array`, checked to have the shape, clean, of the type of the array `dtype` and not `out`."""
    if is_trusted(out):
        return lambda array, shape, dtype, name, out=None: array

    if not (_numeric(array) and array.ndim == len(shape) and _is_clean(array, dtype.dtype)):
        return lambda array, shape, dtype, name, out=None: _clean_copy(array, shape, dtype, name)

    def check(array: Any, shape: Any, dtype: Any, name: str, out: Any = None) -> Array:
        if array.shape != shape:
            _wrong_shape(name, array.shape, shape)
        return viewed(array, shape, array)

    if isinstance(out, types.Array):
        return lambda array, shape, dtype, name, out=None: _apart(array, shape, name, out)
    return check


@generic
def like(x: Any, array: Any, name: Any, out: Any = None) -> Any:
    """`array`, checked and cleaned to match the clean point `x`."""
    if is_trusted(out):
        return lambda x, array, name, out=None: array
    return lambda x, array, name, out=None: shaped(array, x.shape, x, name, out)


@helper(lean=True)
def _any_shape(shape: tuple[int, ...]) -> bool:
    return True


def point_check(ndim: int | None, accepts: Any = None, requirement: str = "") -> Any:
    """Makes `point(x, out=None)` for a manifold whose points have `ndim` dimensions, or any number.
    `accepts(shape)` is a compiled test, and `requirement` says what it asks of x."""

    @generic
    def point(x: Any, out: Any = None) -> Any:
        if is_trusted(out):
            return lambda x, out=None: x
        if not _numeric(x):
            raise TypingError(f"x must be an array of numbers, not {x}")
        dtype = np.complex128 if _is_complex(x) else np.float64
        if ndim is not None and x.ndim != ndim:
            nothing = (0,) * ndim

            def refuse(x: Array, out: Any = None) -> Array:
                fail("x has shape {} but must be {}-dimensional", (x.shape, ndim))
                return empty(nothing, dtype)

            return refuse
        message = f"x has shape {{}} but must {requirement}"
        test = accepts or _any_shape

        def check(x: Array, out: Any = None) -> Array:
            if not test(x.shape):
                fail(message, (x.shape,))
            return shaped(x, x.shape, dtype, "x", out)

        return check

    return point


@generic
def output_of_shape(shape: Any, dtype: Any, out: Any, name: Any = "out") -> Any:
    """The array to write a result to: `out` once checked, or a new one."""
    if is_trusted(out):
        return lambda shape, dtype, out, name="out": out[0]
    if isinstance(out, types.NoneType):
        return lambda shape, dtype, out, name="out": empty(shape, dtype)
    if isinstance(out, types.Optional):
        return lambda shape, dtype, out, name="out": (
            empty(shape, dtype)
            if out is None
            else output_of_shape(shape, dtype, present(out), name)
        )
    if _numeric(out) and out.ndim == len(shape) and out.mutable and _is_clean(out, dtype.dtype):
        return lambda shape, dtype, out, name="out": shaped(out, shape, dtype, name)
    message = f"{{}} must be a writable, C-ordered {dtype.dtype} array of shape {{}}"

    def refuse(shape: Any, dtype: Any, out: Any, name: str = "out") -> Array:
        fail(message, (name, shape))
        return empty(shape, dtype)

    return refuse


@generic
def output(x: Any, out: Any) -> Any:
    """The array to write a result shaped like the clean point `x` to."""
    if is_trusted(out):
        return lambda x, out: out[0]
    return lambda x, out: output_of_shape(x.shape, x, out)


@generic
def new_point(shape: Any, dtype: Any, out: Any) -> Any:
    """`output_of_shape` for positive sizes and a dtype that come straight from the user."""
    if getattr(dtype, "dtype", None) not in (types.float64, types.complex128):
        raise TypingError(f"dtype must be np.float64 or np.complex128, not {dtype}")

    def allocate(shape: Any, dtype: Any, out: None) -> Array:
        count = 1.0 * width
        for extent in shape:
            count *= extent
        require_fit(count, "a point of shape {}", (shape,))
        return empty(shape, dtype)

    width = dtype.dtype.bitwidth // 64
    if isinstance(out, types.NoneType):
        return allocate
    return lambda shape, dtype, out: output_of_shape(shape, dtype, out)


@generic
def coordinates(c: Any, dim: Any, out: Any) -> Any:
    """Tangent coordinates, checked and cleaned."""
    return lambda c, dim, out: shaped(c, (dim,), np.float64, "c", out)


@linked
def choice(value: str, options: str, name: str) -> int:
    """The position of `value` among `options`, which are separated by a comma and a space."""
    start, length, width = characters(value)
    given, (listed_start, listed_length, _) = pointer(start, np.uint8), characters(options)
    listed, index, first = pointer(listed_start, np.uint8), 0, 0
    for end in range(listed_length + 1):
        if end == listed_length or listed[end] == 44:
            same = width == 1 and end - first == length
            for i in range(length if same else 0):
                same &= given[i] == listed[first + i]
            if same:
                return index
            index, first = index + 1, end + 2
    fail("{} must be one of {}, not {!r}", (name, options, value))
    return -1
