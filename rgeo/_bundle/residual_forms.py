"""How residuals and Jacobians pass through handles. Their sizes are known only once they arrive."""

import ctypes
import math
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.arena import Arena, indices, matrix, numbers
from rgeo._bundle.forms import as_numbers, real_number
from rgeo._native.adapter import Input, Output, Span
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.layouts import WRONG_SHAPE, leaves
from rgeo._native.masks import unmasked
from rgeo._native.memory import Struct, at, empty, in_ctypes, pointer, viewed
from rgeo._native.python_calls import field_view, stored
from rgeo._native.tuples import folding
from rgeo._numerics.annotations import Array, Indices, Matrix, Vector
from rgeo._numerics.arguments import PartOf, fail, shaped, store
from rgeo._numerics.sparse import Csr, check_structure, csr, is_csr_type, is_scipy_sparse
from rgeo._numerics.vectors import copy, flat


class OperatorReturned(TypeError):
    """A Jacobian is not a matrix."""


class Sample(metaclass=Struct):
    """The residual at one point, and its Jacobian with respect to the flat point."""

    residual: Vector
    is_sparse: bool
    transposed: Matrix
    data: Vector  # these three may be longer than the matrix needs
    indices: Indices
    indptr: Indices
    is_in_blocks: bool  # then `data` holds those, in tangent coordinates
    bases: Vector
    squares: Vector  # of the columns' norms


class Exchange(metaclass=Struct):
    """Where the next call of a user's function reads and writes."""

    arena: Arena
    size: int  # of a flat point
    count: int  # of real residuals, or 0 before the first call
    may_be_empty: bool  # as a constraint may
    is_empty: bool
    is_complex: bool  # then each real part is followed by its imaginary part
    values: Vector
    sample: Sample
    point: Vector  # shows `jac` the shapes of a point; this struct's address lies just before it
    places: Indices  # where each entry of a point starts in the flat point


@linked
def expect(exchange: Exchange, count: int, is_complex: bool, name: str) -> None:
    if count == 0 and not exchange.may_be_empty:
        fail("{} is empty", (name,))
    if exchange.count == 0 and not exchange.is_empty:
        exchange.count, exchange.values = count, numbers(exchange.arena, count)
        exchange.is_complex, exchange.is_empty = is_complex, count == 0
    if count != exchange.count and (exchange.is_complex or is_complex):
        message = "{} has {} real numbers, but the residual at x0 had {}; a complex number is two"
        fail(message, (name, count, exchange.count))
    if count != exchange.count:
        message = "{} has length {}, but the residual at x0 had length {}"
        fail(message, (name, count, exchange.count))


@generic
def _take_values(answer: Any, exchange: Any, name: Any) -> Any:
    def take_number(answer: float, exchange: Exchange, name: str) -> None:
        expect(exchange, 1, False, name)
        exchange.values[0] = real_number(answer, name)

    def take_array(answer: Array, exchange: Exchange, name: str) -> None:
        expect(exchange, answer.size, False, name)
        store(answer, viewed(exchange.values, answer.shape, np.float64), name)

    def take_complex(answer: Array, exchange: Exchange, name: str) -> None:
        expect(exchange, 2 * answer.size, True, name)
        store(answer, viewed(exchange.values, answer.shape, np.complex128), name)

    def take_sequence(answer: Any, exchange: Exchange, name: str) -> None:
        _take_values(np.array(answer), exchange, name)

    if isinstance(answer, types.Array):
        return take_complex if isinstance(answer.dtype, types.Complex) else take_array
    if isinstance(answer, types.Complex):
        return lambda answer, exchange, name: _take_values((answer,), exchange, name)
    if isinstance(answer, types.Number):
        return take_number
    if isinstance(answer, types.List | types.UniTuple) and answer.dtype in types.number_domain:
        return take_sequence
    message = f"{{}} must be an array of real numbers, or of complex ones, not {answer}"
    return lambda answer, exchange, name: fail(message, (name,))


@public
def _store_values(answer: Any, target: None, address: int, name: str) -> float:
    _take_values(answer, at(Exchange, address), name)
    return 0.0


@public
def _copy_values(view: None, address: int) -> Vector:
    values = at(Exchange, address).values
    given = empty(values.shape, values)
    copy(values, given)
    return given


@public
def _copy_real_values(view: None, address: int) -> Vector:
    if at(Exchange, address).is_complex:
        fail(
            "a jitted vjp of a complex residual needs it jitted too, and a Problem from Python",
            (),
        )
    return _copy_values(view, address)


@public
def _copy_complex_values(view: None, address: int) -> Array:
    given = _copy_values(view, address)
    return viewed(given, (len(given) // 2,), np.complex128)


def _values_for_python(view: None, address: int) -> Array:
    given = _copy_values(view, address)
    return given.view(complex) if _exchange_at(address).is_complex else given


@linked
def make_dense(exchange: Exchange, sample: Sample) -> None:
    sample.is_sparse = False
    if sample.transposed.size == 0:
        sample.transposed = matrix(exchange.arena, exchange.size, exchange.count)


@linked(lean=True)
def _transpose(rows: Matrix, out: Matrix, first: int) -> None:
    for start in range(0, len(rows), 64):  # in strips that stay in the cache
        strip = rows[start : start + 64]
        for k in range(rows.shape[1]):
            column = out[first + k, start:]
            for i in range(len(strip)):
                column[i] = strip[i, k]


@helper(lean=True)
def _real_row(derivative: complex, is_imaginary: bool) -> complex:
    """The Euclidean gradient of one part of a residual that has this complex derivative."""
    real, imaginary = derivative.real, derivative.imag
    return complex(imaginary, real) if is_imaginary else complex(real, -imaginary)


@linked
def _take_complex_rows(
    answer: Array, doubles: int, exchange: Exchange, first: int, name: str
) -> int:
    clean, out = shaped(answer, answer.shape, np.complex128, name), exchange.sample.transposed
    rows = viewed(clean, (exchange.count // 2, 2 * answer.size // exchange.count), clean)
    for i in range(exchange.count):
        for k in range(rows.shape[1]):
            gradient = _real_row(rows[i >> 1, k], i & 1 == 1)
            out[first + doubles * k + doubles - 1, i] = gradient.imag
            out[first + doubles * k, i] = gradient.real
    return first + doubles * rows.shape[1]


@helper(lean=True)
def _ends_with(shape: tuple[int, ...], end: tuple[int, ...]) -> bool:
    same = len(shape) >= len(end)
    for i in range(len(end) if same else 0):
        same &= shape[len(shape) - len(end) + i] == end[i]
    return same


@generic
def _take_dense(answer: Any, point: Any, exchange: Any, first: Any, name: Any) -> Any:
    """Fill the Jacobian's columns from `first` on, and return where they end."""

    def take_parts(answer: Any, point: Any, exchange: Exchange, first: int, name: str) -> int:
        return _take_parts(answer, point, exchange, name, first)

    def take_array(answer: Array, point: Array, exchange: Exchange, first: int, name: str) -> int:
        m, n, shape = exchange.count, point.size, answer.shape
        is_halved = exchange.is_complex and answer.size != m * n
        m = m // 2 if is_halved else m
        as_matrix = len(shape) <= 2 and shape[0] == m
        if not (answer.size == m * n and (as_matrix or _ends_with(shape, point.shape))):
            fail(WRONG_SHAPE, (name, shape, (m,) + point.shape))
        if is_halved:
            return _take_complex_rows(answer, point.itemsize // 8, exchange, first, name)
        clean = flat(shaped(answer, shape, point, name))
        width = len(clean) // m
        _transpose(viewed(clean, (m, width), clean), exchange.sample.transposed, first)
        return first + width

    def refuse(answer: Any, point: Any, exchange: Exchange, first: int, name: str) -> int:
        fail(message, (name,))
        return first

    if isinstance(point, types.BaseTuple):
        if isinstance(answer, types.BaseTuple) and len(answer) == len(point):
            return take_parts
        message = f"{{}} must be a tuple of {len(point)} arrays, one for each part of a point"
    elif isinstance(answer, types.Array) and answer.ndim > 0:
        return take_array
    else:
        message = f"{{}} must be a matrix with a row for each residual, not {answer}"
    return refuse


@helper
def _take_part(answer: Any, point: Any, place: int, exchange: Any, name: Any, first: int) -> int:
    return _take_dense(answer, point, exchange, first, PartOf(name, place))


_take_parts = folding(_take_part, 2)


@generic
def _list_places(point: Any, part: Any, places: Any, count: Any) -> Any:
    """Note where each entry of the point ends in the flat point. Returns the new count."""

    def of_array(point: Array, part: int, places: Indices, count: int) -> int:
        for j in range(count, count + point.size):
            places[j + 1] = places[j] + point.itemsize // 8
        return count + point.size

    if not isinstance(point, types.BaseTuple):
        return of_array
    return lambda point, part, places, count: _list_places_of_parts(point, places, count)


_list_places_of_parts = folding(_list_places)


@linked
def _take_sparse(a: Csr, point: Any, exchange: Exchange, name: str) -> None:
    """The column of a complex entry of the point becomes two real ones."""
    arena, sample, m = exchange.arena, exchange.sample, exchange.count
    if len(exchange.places) == 0:
        places = indices(arena, exchange.size + 1)
        places[0] = 0
        exchange.places = places[: _list_places(point, 0, places, 0) + 1]
    places = exchange.places
    times = 1 + exchange.is_complex
    if a.shape != (m // times, len(places) - 1):
        fail(WRONG_SHAPE, (name, a.shape, (m // times, len(places) - 1)))
    check_structure(a, name)
    if len(sample.indptr) == 0:
        sample.indptr = indices(arena, m + 1)
    needed = times * np.intp(a.indptr[m // times]) * (2 if len(places) <= exchange.size else 1)
    if needed > len(sample.data):
        room = max(needed, 2 * len(sample.data))
        sample.data, sample.indices = numbers(arena, room), indices(arena, room)
    sample.is_sparse, data, columns, count = True, sample.data, sample.indices, 0
    sample.indptr[0] = 0
    for i in range(m):
        row = i >> (times - 1)
        for k in range(np.intp(a.indptr[row]), np.intp(a.indptr[row + 1])):
            j, gradient = np.intp(a.indices[k]), complex(a.data[k])
            gradient = _real_row(gradient, i & 1 == 1) if times == 2 else gradient
            data[count], columns[count] = gradient.real, places[j]
            if places[j + 1] - places[j] == 2:
                count += 1
                data[count], columns[count] = gradient.imag, places[j] + 1
            elif gradient.imag != 0 and times == 1:
                fail("{} is complex but must be real", (name,))
            count += 1
        sample.indptr[i + 1] = count


@generic
def _take_jacobian(answer: Any, point: Any, exchange: Any, name: Any) -> Any:
    def take_dense(answer: Any, point: Any, exchange: Exchange, name: str) -> None:
        make_dense(exchange, exchange.sample)
        _take_dense(answer, point, exchange, 0, name)

    if is_csr_type(answer):
        return lambda answer, point, exchange, name: _take_sparse(answer, point, exchange, name)
    return take_dense


@public
def _store_jacobian(answer: Any, point: Any, address: int, name: str) -> float:
    _take_jacobian(answer, point, at(Exchange, pointer(address - 8, np.intp)[0]), name)
    return 0.0


def _values_from_python(answer: Any, target: None, name: str) -> Array:
    return as_numbers(answer, f"what {name} returned").ravel()


def _jacobian_from_python(answer: Any, point: Any, name: str) -> Any:
    answer = unmasked(answer, f"what {name} returned")
    if isinstance(answer, Csr):
        return answer
    if is_scipy_sparse(answer):
        return csr(answer)
    if hasattr(answer, "rmatvec"):
        raise OperatorReturned(
            f"{name} returned a LinearOperator, which only least_squares, marginals and covariance "
            "take; give its products as jvp and vjp"
        )
    if not isinstance(point, tuple):
        return np.atleast_1d(as_numbers(answer, f"what {name} returned"))
    if not isinstance(answer, tuple | list) or len(answer) != len(point):
        return None
    parts = tuple(answer)
    if any(map(is_scipy_sparse, leaves(parts))):
        return csr(_side_by_side(parts, point, name))
    return tuple(_jacobian_from_python(*pair, name) for pair in zip(parts, point, strict=True))


def _side_by_side(parts: tuple[Any, ...], point: tuple[Any, ...], name: str) -> Any:
    from scipy import sparse  # already loaded, since the user made such a matrix

    blocks = [
        block if is_scipy_sparse(block) else sparse.csr_array(np.reshape(block, (len(block), -1)))
        for block in leaves(parts)
    ]
    given = [block.shape for block in blocks]
    wanted = [(given[0][0], math.prod(leaf.shape)) for leaf in leaves(point)]
    if given != wanted:
        raise ValueError(f"what {name} returned has shapes {given} but must have shapes {wanted}")
    return sparse.hstack(blocks)


_exchange_at, _sample_at = in_ctypes(Exchange).from_address, in_ctypes(Sample).from_address


def _values_stored(answer: Any, target: None, address: int) -> float | None:
    exchange = _exchange_at(address)
    if type(answer) is not np.ndarray or not exchange.count:
        return None
    return stored(answer.ravel(), field_view(exchange.values))


def _jacobian_stored(answer: Any, point: Any, address: int) -> float | None:
    sample = _sample_at(_exchange_at(ctypes.c_ssize_t.from_address(address - 8).value).sample)
    is_plain = type(answer) is type(point) is np.ndarray and point.itemsize == 8
    if not is_plain or sample.is_sparse or not 0 < answer.size < 10_000:  # or NumPy is slower
        return None
    return stored(answer.T, field_view(sample.transposed))


VALUES, PYTHON_VALUES = Input(Span.NONE, _copy_values), Input(Span.NONE, _values_for_python)
REAL_VALUES = Input(Span.NONE, _copy_real_values)
COMPLEX_VALUES = Input(Span.NONE, _copy_complex_values)
TO_VALUES = Output(Span.NONE, _store_values, _values_from_python, shortcut=_values_stored)
TO_JACOBIAN = Output(Span.POINT, _store_jacobian, _jacobian_from_python, shortcut=_jacobian_stored)
