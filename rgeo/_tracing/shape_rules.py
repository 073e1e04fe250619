"""Rules for functions that make arrays, or move their entries about."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import Node, interleaved, reshaped
from rgeo._tape.matrices import Pair
from rgeo._tracing.buffers import Sources
from rgeo._tracing.recorder import current
from rgeo._tracing.registry import RULES, Unsupported, add_rule, rule
from rgeo._tracing.stand_ins import (
    IN_PLACE,
    MOVES,
    Traced,
    apply,
    as_complex,
    assign,
    cast,
    concrete,
    is_constant,
    is_moving,
    node_of,
    pair_of,
    pinned,
)


def array_of(thing: Any) -> Any:
    """Nested lists as an array."""
    return apply(np.asarray, (thing,), {}) if isinstance(thing, list | tuple) else thing


def _numbered(sources: Sources, thing: Any, is_nested: bool) -> Any:
    if is_nested and isinstance(thing, list | tuple):
        return type(thing)(_numbered(sources, item, True) for item in thing)
    numbers, value = sources.add(pair_of(thing)), concrete(thing)
    if type(value) is np.ndarray and not value.flags.c_contiguous:  # for orders such as "K"
        twin = np.empty_like(value, np.intp)
        twin[...] = numbers
        return twin
    return numbers


def _move(function: Any, places: tuple[int, ...] | None, is_nested: bool = False) -> Any:
    """`places` has those of the arguments whose entries move, or is None for all."""

    def move_rule(*args: Any, **keywords: Any) -> Any:
        sources = Sources()
        if "dtype" in keywords:
            raise Unsupported
        given = [
            _numbered(sources, arg, is_nested) if places is None or k in places else pinned(arg)
            for k, arg in enumerate(args)
        ]
        if len(args) <= max(places or (0,)):
            raise Unsupported
        numbers = function(*given, **{key: pinned(value) for key, value in keywords.items()})
        if isinstance(numbers, list | tuple):
            return [sources.collect(part) for part in numbers]
        return sources.collect(numbers)

    return move_rule


_OF_ONE = """broadcast_to delete diag diagflat diagonal expand_dims flip fliplr flipud
    matrix_transpose moveaxis ravel repeat reshape resize roll rollaxis rot90 squeeze swapaxes tile
    transpose split array_split hsplit vsplit unstack fft.fftshift fft.ifftshift linalg.diagonal
    linalg.matrix_transpose lib.stride_tricks.sliding_window_view"""
_OF_LISTS = "block column_stack concatenate dstack hstack stack vstack"
_OF_ALL = "atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid"
_PLACES = {"append": (0, 1), "insert": (0, 2), "compress": (1,), "take_along_axis": (0,)}
_PLACES |= dict.fromkeys((_OF_ONE + " take " + _OF_LISTS).split(), (0,))


def _late(name: str) -> Any:
    """NumPy's function, whose module may not be imported yet."""
    return lambda *args, **options: functools.reduce(getattr, name.split("."), np)(*args, **options)


for _name, _places in (_PLACES | dict.fromkeys(_OF_ALL.split())).items():
    add_rule(f"numpy.{_name}", _move(_late(_name), _places, _name in _OF_LISTS.split()))
    MOVES.add(f"numpy.{_name}")


def scipy_move(name: str, places: tuple[int, ...] | None) -> None:
    """For SciPy's makers of structured matrices, which it has been imported to call."""

    def function(*args: Any, **keywords: Any) -> Any:
        import scipy.linalg

        return getattr(scipy.linalg, name)(*args, **keywords).astype(np.intp)

    add_rule(f"scipy.linalg.{name}", _move(function, places))


for _name in "block_diag", "circulant", "hankel":
    scipy_move(_name, None)


@rule("numpy.array")
def _array(thing: Any, dtype: Any = None, **layout: Any) -> Pair:
    source = np.asarray(concrete(thing)).dtype
    target = source if dtype is None else np.dtype(concrete(dtype))
    is_wide = target.kind == "b" or target.itemsize == (16 if target.kind == "c" else 8)
    if (
        ("ndmin" in layout
        and layout.keys() - {"ndmin", "copy", "order"})
        or target.kind not in "biufc"
    ):
        raise Unsupported
    if target != source and not (is_wide and target.kind != "u"):
        raise Unsupported
    return cast(pair_of(thing), source, target)


for _name in "asarray", "asanyarray", "ascontiguousarray", "asfortranarray", "asarray_chkfinite":
    add_rule(f"numpy.{_name}", _array)
    MOVES.add(f"numpy.{_name}")
add_rule("numpy.astype", _array)
add_rule("numpy.copy", lambda a, order="K", subok=False: pair_of(a))
add_rule("numpy.real", lambda a: Pair(pair_of(a).real))
add_rule("numpy.imag", lambda a: Pair(as_complex(pair_of(a)).parts[1]))
add_rule("numpy.full", lambda shape, fill_value, dtype=None: _array(fill_value, dtype))
MOVES.update(f"numpy.{name}" for name in ("array", "copy", "real", "imag", "ndarray.view"))


@rule("numpy.ndarray.view")
def _view(a: Any, dtype: Any) -> Pair:
    kinds = a.dtype, np.dtype(concrete(dtype))
    if kinds == (complex, float):
        return Pair(interleaved(as_complex(pair_of(a)).parts))
    if kinds != (float, complex):
        raise Unsupported
    return Pair(node_of(a[..., ::2]), node_of(a[..., 1::2]))


def _of_form(function: Any) -> None:
    """It reads only shapes and types."""

    def form_rule(*args: Any, **keywords: Any) -> Any:
        return apply(function, concrete(args), {k: concrete(v) for k, v in keywords.items()})

    add_rule(f"numpy.{function.__name__}", form_rule)
    IN_PLACE.add(f"numpy.{function.__name__}")


for _name in ["zeros_like", "ones_like", "empty_like", "shape", "ndim", "size", "isscalar", "iscomplexobj", "isrealobj", "result_type", "iterable", "diag_indices_from", "triu_indices_from", "tril_indices_from"]:
    _of_form(getattr(np, _name))


def _in_place(*names: str) -> Any:
    IN_PLACE.update(names)
    return rule(*names)


@_in_place("numpy.full_like")
def _full_like(a: Any, fill_value: Any, *args: Any, **keywords: Any) -> Any:
    made = apply(np.zeros_like, (a, *args), keywords)
    made[...] = fill_value
    return made


@_in_place("numpy.fill_diagonal")
def _fill_diagonal(a: Any, val: Any) -> None:
    places = np.arange(min(a.shape))
    values = np.resize(array_of(val), len(places)) if np.ndim(concrete(val)) else val
    assign(a, (places,) * a.ndim, values)


@_in_place("numpy.copyto")
def _copy_to(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    assign(dst, ..., src if where is True else np.where(where, src, dst))


def _added_at(shape: tuple[int, ...], key: Any, values: Any) -> Any:
    size = math.prod(shape)
    places = np.arange(size).reshape(shape)[pinned(key)]
    indices = current().graph.array(np.ravel(places))
    rows = pair_of(apply(np.broadcast_to, (array_of(values), np.shape(places)), {}))
    added = rows.each(lambda part: op.scattered(reshaped(part, (part.size, 1)), indices, size))
    total = np.zeros(shape, np.asarray(concrete(values)).dtype)
    np.add.at(total, concrete(key), concrete(values))
    return Traced(total, added.each(lambda part: reshaped(part, shape)))


@_in_place("numpy.add.at")
def _add_at(a: Any, key: Any, values: Any) -> None:
    assign(a, ..., a + _added_at(a.shape, key, values))


@_in_place("numpy.subtract.at")
def _subtract_at(a: Any, key: Any, values: Any) -> None:
    assign(a, ..., a - _added_at(a.shape, key, values))


@rule("numpy.bincount")
def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    return _added_at((max(np.max(pinned(x)) + 1, pinned(minlength)),), x, weights)


@rule("numpy.triu")
def _triu(m: Any, k: int = 0) -> Any:
    return np.where(np.tri(*np.shape(m)[-2:], k=pinned(k) - 1, dtype=bool), 0, m)


@rule("numpy.tril")
def _tril(m: Any, k: int = 0) -> Any:
    return np.where(np.tri(*np.shape(m)[-2:], k=pinned(k), dtype=bool), m, 0)


@rule("numpy.pad")
def _pad(array: Any, pad_width: Any, mode: str = "constant", **options: Any) -> Pair:
    sources = Sources()
    numbers = sources.add(pair_of(array))
    if mode == "constant" and "constant_values" in options:
        options = {"constant_values": sources.add(pair_of(options["constant_values"]))}
    elif mode not in ("constant", "edge", "reflect", "symmetric", "wrap") or options:
        raise Unsupported
    return sources.collect(np.pad(numbers, pinned(pad_width), mode, **options))  # type: ignore[call-overload]


@rule("numpy.linspace")
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    parts = np.linspace(0.0, 1.0, pinned(num), endpoint)
    return start + np.multiply.outer(parts, np.subtract(stop, start))


def _is_whole(key: Any) -> bool:
    value = concrete(key)
    is_numbers = isinstance(value, list | int | np.integer | np.ndarray)
    return is_numbers and np.asarray(value).dtype.kind in "iu"


def _is_dynamic(key: Any) -> bool:
    """Whether an index is best read as the program runs. One number in the data is not, for in a
    loop each would have the gradient visit the whole array."""
    if type(key) is not Traced or is_constant(key):
        return np.ndim(concrete(key)) > 0
    return key.ndim > 0 or is_moving(key) or current().varies


def checked_index(index: Node, count: int) -> Node:
    """From 0 up. Out of range it fails a guard, so that Python raises the error."""
    index = op.where(op.entrywise("less", index, 0.0), op.add(index, count), index)
    is_inside = op.mul(op.entrywise("less", index, count), op.entrywise("less", op.neg(index), 1.0))
    index.graph.guard(is_inside, index.graph.constant(1.0, index.shape))
    return index


def _rows(a: Any, keys: tuple[Any, ...]) -> Pair:
    index = current().graph.constant(0.0)
    for key, n in zip(keys, a.shape):
        is_known = type(key) is not Traced or is_constant(key)
        own = node_of(np.mod(concrete(key), n)) if is_known else checked_index(node_of(key), n)
        index = op.add(op.mul(index, n), own)
    count, flat = math.prod(a.shape[: len(keys)]), reshaped(index, (index.size,))
    return pair_of(a).each(lambda p: op.gathered(reshaped(p, (count, p.size // count)), flat))


@rule("_operator.getitem")
def _get_item(a: Any, key: Any) -> Any:
    keys = key if type(key) is tuple else (key,)
    lead = next((k for k, item in enumerate(keys) if not _is_whole(item)), len(keys))
    is_basic = all(item is None or item is ... or type(item) is slice for item in keys[lead:])
    if is_basic and any(map(_is_dynamic, keys[:lead])) and a.size:
        return _rows(a[(slice(None),) * lead + keys[lead:]], keys[:lead])
    sources = Sources()
    return sources.collect(sources.add(pair_of(a))[pinned(key)])


MOVES.add("_operator.getitem")
_take_by_numbers = RULES["numpy.take"]


@rule("numpy.take")
def _take(a: Any, indices: Any, axis: int | None = None, **options: Any) -> Any:
    if options or axis not in (None, 0):
        return _take_by_numbers(a, indices, axis, **options)
    a = apply(np.asarray, (a,), {})
    return (a.ravel() if axis is None else a)[array_of(indices)]
