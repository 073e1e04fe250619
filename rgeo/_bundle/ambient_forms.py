"""Euclidean derivatives on their way into flat vectors.

Nearly all are shaped like the point. That of a point held as `Factors` is a whole matrix, usually
sparse, for which a flat vector has no room. It is copied into the run's arena, and the vector keeps
its norm and a note of where it went.
"""

import math
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.arena import Arena, claim, new
from rgeo._bundle.forms import as_arrays, as_numbers, plain_number, real_number
from rgeo._native.adapter import Output, Span
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.layouts import WRONG_SHAPE, Factors
from rgeo._native.masks import unmasked
from rgeo._native.memory import Struct, address_of, array_at, at
from rgeo._native.python_calls import stored
from rgeo._native.tuples import mapping
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import PartOf, fail, store
from rgeo._numerics.sparse import Csr, check_structure, csr, is_csr_type, is_scipy_sparse
from rgeo._numerics.vectors import fill, length

_NOTE_SCALE = 2.0**-500  # an address is exact as a float, and at this scale adds nothing to a norm
_NO_MATRIX = "{} must be a {} matrix, sparse or dense, of shape {}"
_BY_FACTORS = (
    ": the derivative with respect to u s v', not to each factor as in Pymanopt. "
    "A cost in the factors is enough, without derivatives"
)


class _Shelf(metaclass=Struct):
    """Room for the matrix of one place in one flat vector."""

    place: int
    next: int
    capacity: int  # nonzeros
    memory: int


@helper
def _matrix_on(shelf: _Shelf, like: Factors) -> Csr:
    indices, m = shelf.memory + like.s.itemsize * shelf.capacity, len(like.u)
    return Csr(
        array_at(shelf.memory, (shelf.capacity,), like.s),
        array_at(indices, (shelf.capacity,), np.int64),
        array_at(indices + 8 * shelf.capacity, (m + 1,), np.int64),
        (m, len(like.v)),
    )


@helper
def noted_matrix(note: Factors) -> Csr:
    """The matrix that `store_ambient` left a note of."""
    return _matrix_on(at(_Shelf, int(note.v[0, 0].real / _NOTE_SCALE)), note)


@linked
def _shelf_for(arena: Arena, place: int, rows: int, nonzeros: int, itemsize: int) -> _Shelf:
    address = arena.shelves
    while address and at(_Shelf, address).place != place:
        address = at(_Shelf, address).next
    shelf = at(_Shelf, address) if address else new(arena, _Shelf)
    if not address:
        shelf.place, shelf.next, arena.shelves = place, arena.shelves, address_of(shelf)
    if not shelf.memory or shelf.capacity < nonzeros:
        shelf.capacity = max(nonzeros, 2 * shelf.capacity)
        shelf.memory = claim(arena, (itemsize + 8) * shelf.capacity + 8 * (rows + 1))
    return shelf


@helper
def _copy_sparse(value: Csr, kept: Csr) -> None:
    for i in range(len(kept.indptr)):
        kept.indptr[i] = value.indptr[i]
    for k in range(kept.indptr[-1]):
        kept.data[k], kept.indices[k] = value.data[k], value.indices[k]


@helper
def _copy_dense(value: Array, kept: Csr) -> None:
    m, n = value.shape
    for i in range(m + 1):
        kept.indptr[i] = i * n
    for i in range(m):
        for j in range(n):
            kept.data[i * n + j], kept.indices[i * n + j] = value[i, j], j


@generic
def _shelve(value: Any, target: Any, arena: Any, name: Any) -> Any:
    sparse = is_csr_type(value)
    numbers = value[0] if sparse else value
    field = "complex" if isinstance(target[0].dtype, types.Complex) else "real"
    if not (sparse or getattr(value, "ndim", 0) == 2):
        message = _NO_MATRIX + _BY_FACTORS * (isinstance(value, types.BaseTuple) and not sparse)
        return lambda value, target, arena, name: fail(
            message, (name, field, (len(target.u), len(target.v)))
        )
    if isinstance(numbers.dtype, types.Complex) and field == "real":
        return lambda value, target, arena, name: fail("{} is complex but must be real", (name,))
    copy = _copy_sparse if sparse else _copy_dense

    def shelve(value: Any, target: Factors, arena: Arena, name: str) -> None:
        m, n = len(target.u), len(target.v)
        if value.shape != (m, n):
            fail(WRONG_SHAPE, (name, value.shape, (m, n)))
        shelf = _shelf_for(
            arena, address_of(target.u), m, _nonzeros(value, name), target.s.itemsize
        )
        kept = _matrix_on(shelf, target)
        copy(value, kept)
        for part in (target.u, target.s, target.v):
            fill(part, 0.0)
        target.u[0, 0] = length(kept.data[: kept.indptr[m]])
        target.v[0, 0] = address_of(shelf) * _NOTE_SCALE

    return shelve


@generic
def _nonzeros(value: Any, name: Any) -> Any:
    def checked(value: Csr, name: str) -> int:
        check_structure(value, name)
        return int(np.intp(value.indptr[-1]))

    return checked if is_csr_type(value) else lambda value, name: value.size


def _has_factors(kind: Any) -> bool:
    if getattr(kind, "instance_class", None) is Factors:
        return True
    return isinstance(kind, types.BaseTuple) and any(map(_has_factors, kind))


@generic(lean=True)
def store_ambient(value: Any, target: Any, arena: Any, name: Any) -> Any:
    """`store` for a Euclidean derivative."""

    def each_item(value: Any, target: Factors, arena: Arena, name: str) -> None:
        if len(value) != len(target.u):
            fail("{} must hold {} matrices", (name, len(target.u)))
        for i in range(len(target.u)):
            store_ambient(value[i], Factors(target.u[i], target.s[i], target.v[i]), arena, name)

    def each_part(value: Any, target: Any, arena: Arena, name: str) -> None:
        _store_parts(value, target, arena, name)

    if getattr(target, "instance_class", None) is Factors:
        if target[0].ndim > 2 and not is_csr_type(value):
            return each_item
        return lambda value, target, arena, name: _shelve(value, target, arena, name)
    if _has_factors(target) and isinstance(value, types.BaseTuple) and len(value) == len(target):
        return each_part
    return lambda value, target, arena, name: store(value, target, name)


@helper(lean=True)
def _store_part(value: Any, target: Any, place: int, arena: Arena, name: Any) -> None:
    store_ambient(value, target, arena, PartOf(name, place))


_store_parts = mapping(_store_part, 2)


def as_ambient(value: Any, model: Any, name: Any) -> Any:
    """`as_arrays` for a Euclidean derivative."""
    if isinstance(model, Factors):
        if isinstance(value, tuple | list) and value and is_scipy_sparse(value[0]):
            return tuple(map(csr, value))
        if isinstance(value, Csr):
            return unmasked(value, name)
        is_triple = isinstance(value, tuple | list) and len(value) == 3
        if is_triple and np.ndim(value[0]) == len(model.u.shape):
            shape = model.u.shape[-2], model.v.shape[-2]
            field = "complex" if model.u.dtype.kind == "c" else "real"
            raise ValueError((_NO_MATRIX + _BY_FACTORS).format(name, field, shape))
        return csr(value) if is_scipy_sparse(value) else as_numbers(value, name)
    if isinstance(model, tuple) and isinstance(value, tuple | list) and len(value) == len(model):
        return tuple(as_ambient(value[i], part, PartOf(name, i)) for i, part in enumerate(model))
    return as_arrays(value, model, name)


@public
def _store(answer: Any, target: Any, arena: int, name: str) -> float:
    store_ambient(answer, target, at(Arena, arena), name)
    return 0.0


@generic
def _unpack(answer: Any, target: Any, arena: Any, name: Any) -> Any:
    def unpack(answer: Any, target: Any, arena: Arena, name: str) -> float:
        store_ambient(answer[1], target, arena, name)
        return real_number(answer[0], name)

    def refuse(answer: Any, target: Any, arena: Arena, name: str) -> float:
        fail("{} must be a pair of the cost and its gradient", (name,))
        return math.nan

    return unpack if isinstance(answer, types.BaseTuple) and len(answer) == 2 else refuse


@public
def _store_pair(answer: Any, target: Any, arena: int, name: str) -> float:
    return _unpack(answer, target, at(Arena, arena), name)


def _from_python(answer: Any, target: Any, name: str) -> Any:
    return as_ambient(answer, target, f"what {name} returned")


def _pair_from_python(answer: Any, target: Any, name: str) -> Any:
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        return None
    return as_numbers(answer[0], f"what {name} returned")[()], _from_python(answer[1], target, name)


def _pair_stored(answer: Any, target: Any, arena: int) -> float | None:
    is_stored = type(answer) is tuple and len(answer) == 2 and stored(answer[1], target) is not None
    return plain_number(answer[0]) if is_stored else None


# Both find the arena in the slot before the output.
TO_AMBIENT = Output(Span.POINT, _store, _from_python, -1, stored, np.ndarray)
TO_NUMBER_AND_AMBIENT = Output(Span.POINT, _store_pair, _pair_from_python, -1, _pair_stored)
