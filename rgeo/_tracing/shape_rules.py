"""Rules for functions that make arrays, or move their entries about."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import interleaved, reshaped
from rgeo._tape.pairs import Pair, as_complex
from rgeo._tracing.buffers import Sources, memory_order
from rgeo._tracing.dtypes import cast, is_wide
from rgeo._tracing.recorder import current, refuse
from rgeo._tracing.registry import IN_PLACE, MOVES, Unsupported, add_rule, named, rule, words
from rgeo._tracing.stand_ins import (
    Traced,
    apply,
    array_of,
    assign,
    concrete,
    node_of,
    pair_of,
    pinned,
    widened,
)


def _numbered(sources: Sources, thing: Any, is_nested: bool) -> Any:
    if is_nested and isinstance(thing, list | tuple):
        return type(thing)(_numbered(sources, item, True) for item in thing)
    numbers, value = sources.add(pair_of(thing)), concrete(thing)
    if type(value) is np.ndarray and not value.flags.c_contiguous:  # for orders such as "K"
        twin = np.empty_like(value, np.intp)
        twin[...] = numbers
        return twin
    return numbers


def moving(name: str, places: tuple[int, ...] | None, is_nested: bool = False) -> Any:
    """`places` has those of the arguments whose entries move, or is None for all."""

    def move_rule(*args: Any, **keywords: Any) -> Any:
        sources = Sources()
        if "dtype" in keywords or len(args) <= max(places or (0,)):
            raise Unsupported
        if is_nested and len(args) > 2:  # a place for the result
            raise Unsupported
        orders = {arg.upper() for arg in (*args, *keywords.values()) if type(arg) is str}
        if orders & {"A", "K"} and memory_order(concrete(array_of(args[0]))) is None:
            raise Unsupported  # the numbers would have no gaps, and so perhaps another order
        given = [
            _numbered(sources, arg, is_nested) if places is None or k in places else pinned(arg)
            for k, arg in enumerate(args)
        ]
        numbers = named(name)(*given, **{key: pinned(value) for key, value in keywords.items()})
        if isinstance(numbers, list | tuple):
            return [sources.collect(part) for part in numbers]
        return sources.collect(np.asarray(numbers, np.intp))

    return move_rule


_OF_ONE = """broadcast_to delete diag diagflat diagonal expand_dims flip fliplr flipud
    matrix_transpose moveaxis ravel repeat reshape resize roll rollaxis rot90 squeeze swapaxes tile
    transpose split array_split hsplit vsplit unstack fft.fftshift fft.ifftshift linalg.diagonal
    linalg.matrix_transpose lib.stride_tricks.sliding_window_view"""
_OF_LISTS = "block column_stack concatenate dstack hstack stack vstack"
_OF_ALL = "atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid"
_PLACES: dict[str, Any] = {"append": (0, 1), "compress": (1,), "take_along_axis": (0,)}
_PLACES |= dict.fromkeys(words(f"{_OF_ONE} {_OF_LISTS}"), (0,)) | dict.fromkeys(words(_OF_ALL))

for _name, _places in _PLACES.items():
    add_rule(f"numpy.{_name}", moving(f"numpy.{_name}", _places, _name in words(_OF_LISTS)))
    MOVES.add(f"numpy.{_name}")
for _name in "fft.fftshift", "fft.ifftshift":
    add_rule(f"scipy.{_name}", moving(f"scipy.{_name}", (0,)))
for _name in "block_diag", "circulant", "hankel":
    add_rule(f"scipy.linalg.{_name}", moving(f"scipy.linalg.{_name}", None))


@rule("scipy.linalg.toeplitz")
def _toeplitz(c: Any, r: Any = None) -> Pair:
    return moving("scipy.linalg.toeplitz", None)(c, array_of(c).conj() if r is None else r)


@rule("numpy.insert")
def _insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Pair:
    return moving("numpy.insert", (0, 2))(arr, obj, array_of(values, array_of(arr).dtype), axis)


@rule("numpy.array")
def _array(thing: Any, dtype: Any = None, **layout: Any) -> Pair:
    source = np.asarray(concrete(thing)).dtype
    target = source if dtype is None else np.dtype(concrete(dtype))
    if target.kind not in "biufc" or (target != source and not is_wide(target)):
        raise Unsupported
    return cast(pair_of(thing), source, target)


for _name in "asarray", "asanyarray", "ascontiguousarray", "asfortranarray", "asarray_chkfinite":
    add_rule(f"numpy.{_name}", _array)
    MOVES.add(f"numpy.{_name}")
add_rule("numpy.astype", _array)
add_rule("numpy.copy", lambda a, order="K", subok=False: pair_of(a))
add_rule("numpy.real", lambda a: Pair(pair_of(a).real))
add_rule("numpy.imag", lambda a: Pair(as_complex(pair_of(a)).parts[-1]))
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


_OF_FORM = """zeros_like ones_like empty_like shape ndim size isscalar iscomplexobj isrealobj
    result_type iterable diag_indices_from triu_indices_from tril_indices_from"""
for _name in words(_OF_FORM):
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
    places = np.arange(min(a.shape) if np.size(concrete(val)) else 0)
    values = np.resize(array_of(val), len(places)) if np.ndim(concrete(val)) else val
    assign(a, (places,) * a.ndim, values)


@_in_place("numpy.copyto")
def _copy_to(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    assign(dst, ..., src if where is True else np.where(where, src, dst))


def _added_at(shape: tuple[int, ...], key: Any, values: Any) -> Any:
    size = math.prod(shape)
    values = widened(values)
    places = np.arange(size).reshape(shape)[pinned(key)]
    indices = current().graph.array(np.ravel(places))
    rows = pair_of(np.broadcast_to(values, np.shape(places)))
    added = rows.each(lambda part: op.scattered(reshaped(part, (part.size, 1)), indices, size))
    total = np.zeros(shape, values.dtype)
    np.add.at(total, concrete(key), concrete(values))
    return Traced(total, added.each(lambda part: reshaped(part, shape)))


def _add_at(sign: float, a: Any, key: Any, values: Any) -> None:
    is_count = a.dtype == np.int64 and array_of(values).dtype.kind in "biu"
    if not (a.dtype in (float, complex) or is_count):  # NumPy would round after each term
        refuse(f"it accumulates in an array of {a.dtype}")
    assign(a, ..., a + sign * _added_at(a.shape, key, values))


_in_place("numpy.add.at")(functools.partial(_add_at, 1.0))
_in_place("numpy.subtract.at")(functools.partial(_add_at, -1.0))


@rule("numpy.bincount")
def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    return _added_at((max(np.max(pinned(x)) + 1, pinned(minlength)),), x, weights)


def _below(m: Any, k: int) -> np.ndarray:
    """A mask for diagonal k and all below it."""
    shape = widened(m).shape
    return np.tri(shape[-min(len(shape), 2)], shape[-1], k, dtype=bool)


add_rule("numpy.triu", lambda m, k=0: np.where(_below(m, pinned(k) - 1), 0.0, widened(m)))
add_rule("numpy.tril", lambda m, k=0: np.where(_below(m, pinned(k)), widened(m), 0.0))


@rule("numpy.pad")
def _pad(array: Any, pad_width: Any, mode: str = "constant", **options: Any) -> Pair:
    sources = Sources()
    numbers = sources.add(pair_of(array))
    if mode == "constant" and "constant_values" in options:
        filling = array_of(options["constant_values"], array_of(array).dtype)
        options = {"constant_values": sources.add(pair_of(filling))}
    elif mode not in ("constant", "edge", "reflect", "symmetric", "wrap") or options:
        raise Unsupported
    return sources.collect(np.pad(numbers, pinned(pad_width), mode, **options))  # type: ignore[call-overload]


@rule("numpy.linspace")
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    parts = np.linspace(0.0, 1.0, pinned(num), endpoint)
    return widened(start) + np.multiply.outer(parts, widened(stop) - widened(start))
