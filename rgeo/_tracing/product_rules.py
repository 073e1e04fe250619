"""Rules for products of dense and sparse matrices, for convolutions and for Fourier transforms."""

import functools
import itertools
import math
import string
from typing import Any

import numpy as np

from rgeo._numerics.sparse import Csr, csr, is_scipy_sparse
from rgeo._tape import operations as op
from rgeo._tape.graph import (
    FIXED,
    Node,
    c_strides,
    geometry,
    interleaved,
    moved,
    reshaped,
    strided,
    transposed,
)
from rgeo._tape.matrices import Pair
from rgeo._tracing.recorder import current
from rgeo._tracing.reduction_rules import axes_of
from rgeo._tracing.registry import RULES, Unsupported, add_rule, rule
from rgeo._tracing.shape_rules import array_of
from rgeo._tracing.stand_ins import Traced, apply, as_complex, concrete, pair_of, pinned
from rgeo._tracing.substitutes import as_scipy

_LEAST_SYMMETRIC = 3  # rows


def _note_symmetry(matrix: Any, pair: Pair) -> None:
    """If the data's matrix is symmetric, its product with x also serves for its transpose's."""
    base, offset, _ = geometry(pair.real)
    n, graph = pair.shape[-1], current().graph
    is_whole = pair.shape == base.shape == (n, n) and not offset and base.op in ("datum", "load")
    is_whole &= pair.real is base or pair.real is transposed(base)
    if is_whole and pair.imag is None and n >= _LEAST_SYMMETRIC and base not in graph.symmetric:
        values = np.asarray(concrete(matrix))
        is_symmetric = bool((values == values.T).all())
        if not np.isnan(values).any():
            graph.guard(base, transposed(base), is_symmetric)
            graph.symmetric.update([base] * is_symmetric)


def _sparse_product(matrix: Any, block: Pair) -> Pair:
    is_transposed, graph = matrix.format == "csc", current().graph
    rows = csr(matrix.T if is_transposed else matrix)
    current().is_opaque = True
    if rows.indices.dtype != rows.indptr.dtype or not len(rows.data):
        raise Unsupported

    def times(values: np.ndarray) -> Pair:
        stored = rows.shape, len(graph.data), rows.indices.dtype.name
        graph.data += [np.ascontiguousarray(values), rows.indices, rows.indptr]
        return block.each(lambda part: op.sparse_product(stored, is_transposed, part))

    if rows.data.dtype.kind != "c":
        return times(rows.data)
    return times(rows.data.real) + times(rows.data.imag) * pair_of(1j)


def _with_sparse(a: Any, b: Any) -> Pair:
    if is_scipy_sparse(a):
        block = pair_of(b)
        shape = block.shape + (1,) * (2 - len(block.shape))
        return _sparse_product(a, block.each(lambda part: reshaped(part, shape)))
    return _with_sparse(b.T, array_of(a).T).mT


@rule("numpy.matmul", "numpy.linalg.matmul")
def _matmul(a: Any, b: Any) -> Pair:
    if is_scipy_sparse(a) or is_scipy_sparse(b):
        return _with_sparse(a, b)
    p, q = pair_of(a), pair_of(b)
    for matrix, own, other in (a, p, q), (b, q, p):
        if own.real.level == FIXED < other.real.level and len(own.shape) == 2:
            _note_symmetry(matrix, own)
    if len(p.shape) == 1:
        p = p.each(lambda part: reshaped(part, (1, *part.shape)))
    if len(q.shape) == 1:
        q = q.each(lambda part: reshaped(part, (*part.shape, 1)))
    return p.each(_as_known) @ q.each(_as_known)


def _as_known(node: Node) -> Node:
    """A view that was taken before its base proved symmetric."""
    return transposed(transposed(node))


_dense_multiply = RULES["numpy.multiply"]


@rule("numpy.multiply")
def _multiply(a: Any, b: Any) -> Pair:
    """For SciPy's matrices, though not for its arrays, `*` is the matrix product."""
    if type(a) is Traced and type(b) is Traced:
        return _dense_multiply(a, b)
    matrix, other = (a, b) if is_scipy_sparse(a) else (b, a)
    if is_scipy_sparse(matrix) and type(matrix).__name__.endswith("_matrix") and other.ndim:
        return _with_sparse(a, b)
    return _dense_multiply(a, b)


@rule("rgeo.linalg.matmul")
def _own_matmul(a: Any, x: Any) -> Pair:
    return _matmul(as_scipy(a) if isinstance(a, Csr) else a, x)


def _operand(thing: Any) -> Any:
    return apply(np.asarray, (thing,), {})


@rule("numpy.tensordot", "numpy.linalg.tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b, axes = _operand(a), _operand(b), pinned(axes)
    left, right = (range(-axes, 0), range(axes)) if np.isscalar(axes) else axes  # type: ignore[arg-type,operator]
    left, right = (
        axes_of(k if np.isscalar(k) else tuple(k), t.ndim) for k, t in ((left, a), (right, b))
    )
    a = np.moveaxis(a, left, range(a.ndim - len(left), a.ndim))
    b = np.moveaxis(b, right, range(len(right)))
    depth = math.prod(b.shape[: len(right)])
    m, n = math.prod(a.shape[: a.ndim - len(left)]), math.prod(b.shape[len(right) :])
    return a.reshape(m, depth) @ b.reshape(depth, n)


@rule("numpy.dot")
def _dot(a: Any, b: Any) -> Any:
    ranks = np.ndim(concrete(a)), np.ndim(concrete(b))
    if 0 in ranks:
        return _multiply(a, b)
    return _matmul(a, b) if ranks[1] <= 2 else _tensordot(a, b, (-1, -2))


@rule("numpy.inner")
def _inner(a: Any, b: Any) -> Any:
    is_scaling = 0 in (np.ndim(concrete(a)), np.ndim(concrete(b)))
    return _multiply(a, b) if is_scaling else _tensordot(a, b, (-1, -1))


@rule("numpy.vecdot", "numpy.linalg.vecdot")
def _vecdot(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = np.moveaxis(_operand(a), axis, -1), np.moveaxis(_operand(b), axis, -1)
    return np.sum(np.conj(a) * b, -1)


add_rule("numpy.vdot", lambda a, b: np.sum(np.conj(_operand(a)).ravel() * _operand(b).ravel()))
add_rule("numpy.matvec", lambda a, b: _matmul(a, _operand(b)[..., None]))
add_rule("numpy.vecmat", lambda a, b: _matmul(np.conj(_operand(a))[..., None, :], b))
rule("numpy.outer", "numpy.linalg.outer")(
    lambda a, b: _operand(a).reshape(-1, 1) * _operand(b).ravel()
)
add_rule("numpy.linalg.multi_dot", lambda arrays: functools.reduce(np.dot, arrays))


@rule("numpy.kron", "scipy.linalg.kron")
def _kron(a: Any, b: Any) -> Any:
    a, b = _operand(a), _operand(b)
    rank = max(a.ndim, b.ndim)
    left, right = ((1,) * (rank - t.ndim) + t.shape for t in (a, b))
    a = a.reshape([k for n in left for k in (n, 1)])
    return a * b.reshape([k for n in right for k in (1, n)])


@rule("numpy.cross", "numpy.linalg.cross")
def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: Any = None
) -> Any:
    axisa, axisb, axisc = (axisa, axisb, axisc) if axis is None else (axis,) * 3
    a, b = np.moveaxis(_operand(a), axisa, 0), np.moveaxis(_operand(b), axisb, 0)
    if len(a) == len(b) == 2:
        return a[0] * b[1] - a[1] * b[0]
    p, q = [*a, 0.0], [*b, 0.0]
    parts = [p[i] * q[j] - p[j] * q[i] for i, j in ((1, 2), (2, 0), (0, 1))]
    return np.stack(np.broadcast_arrays(*parts), axisc)


def _labels(subscripts: str, arrays: list[Any]) -> tuple[list[str], str]:
    """With spare letters in place of each ellipsis."""
    given, arrow, result = subscripts.replace(" ", "").partition("->")
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)
    terms, most = [], 0
    for term, array in zip(given.split(","), arrays):
        count = array.ndim - len(term) + 3 if "..." in term else 0
        terms.append(term.replace("...", spare[:count][::-1]))
        most = max(most, count)
    if not arrow:
        result = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    return terms, result.replace("...", spare[:most][::-1])


def _without_repeats(labels: str, array: Any) -> tuple[str, Any]:
    """Also without axes of length 1, which broadcast."""
    for label in set(labels):
        while labels.count(label) > 1:
            i, j = labels.index(label), labels.rindex(label)
            array = np.diagonal(array, 0, i, j)
            labels = labels[:i] + labels[i + 1 : j] + labels[j + 1 :] + label
    return "".join(c for c, n in zip(labels, array.shape) if n != 1), np.squeeze(array)


def _arranged(labels: str, array: Any, *groups: list[str]) -> Any:
    """With an axis for each group of labels, and summed over all others."""
    kept = [c for group in groups for c in group]
    if gone := tuple(k for k, c in enumerate(labels) if c not in kept):
        array, labels = np.sum(array, gone), "".join(c for c in labels if c in kept)
    sizes = dict(zip(labels, np.shape(array)))
    array = np.transpose(array, [labels.index(c) for c in kept])
    return np.reshape(array, [math.prod(sizes[c] for c in group) for group in groups])


@rule("numpy.einsum")
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    """Two at a time, and first the two whose product is smallest."""
    if not isinstance(subscripts, str):
        raise Unsupported
    arrays = list(map(_operand, operands))
    names, result = _labels(subscripts, arrays)
    terms = list(map(_without_repeats, names, arrays))
    sizes = {c: n for labels, array in terms for c, n in zip(labels, np.shape(array))}

    def kept(pair: tuple[int, int]) -> list[str]:
        later = result + "".join(t[0] for k, t in enumerate(terms) if k not in pair)
        return [c for c in dict.fromkeys(terms[pair[0]][0] + terms[pair[1]][0]) if c in later]

    while len(terms) > 1:
        pairs = itertools.combinations(range(len(terms)), 2)
        i, j = min(pairs, key=lambda pair: math.prod(sizes[c] for c in kept(pair)))
        labels, (q, b), (p, a) = kept((i, j)), terms.pop(j), terms.pop(i)
        stack, inner = (
            [c for c in labels if c in p and c in q],
            [c for c in p if c in q and c not in labels],
        )
        left, right = [c for c in labels if c not in q], [c for c in labels if c not in p]
        lead = [stack] * bool(stack)
        product = _arranged(p, a, *lead, left, inner) @ _arranged(q, b, *lead, inner, right)
        labels = stack + left + right
        terms.append(("".join(labels), np.reshape(product, [sizes[c] for c in labels])))
    return _arranged(*terms[0], [c for c in result if c in sizes])


@rule("numpy.correlate")
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = _operand(a), np.conj(_operand(v))
    if len(a) < len(v):
        return np.convolve(a[::-1], v, mode)[::-1]  # type: ignore[call-overload]
    return np.convolve(a, v[::-1], mode)  # type: ignore[call-overload]


@rule("numpy.convolve")
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = sorted((np.atleast_1d(_operand(a)), np.atleast_1d(_operand(v))), key=lambda t: -len(t))
    k = len(v)
    padded = np.pad(a, {"full": (k - 1, k - 1), "same": (k // 2, (k - 1) // 2), "valid": 0}[mode])
    windows = pair_of(padded).each(lambda p: strided(p, 0, (len(padded) - k + 1, k), (1, 1)))
    weights = pair_of(v[::-1])
    # As sums of entrywise products, which the machine takes without forming the windows.
    return windows.bilinear(weights, lambda p, q: op.summed(op.mul(p, q), [-1]))


def _fitted(a: Any, n: int, axis: int) -> Any:
    """Cut or padded with zeros along an axis, which becomes the last."""
    a = np.moveaxis(_operand(a), axis, -1)[..., :n]
    return a if a.shape[-1] == n else np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, n - a.shape[-1])])


def _transform(is_inverse: bool) -> Any:
    def transform_rule(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Pair:
        n = np.shape(concrete(a))[axis] if n is None else pinned(n)
        pairs = op.fourier(interleaved(as_complex(pair_of(_fitted(a, n, axis))).parts), is_inverse)
        shape, strides = pairs.shape[:-1], c_strides(pairs.shape)[:-1]
        found = Pair(*(moved(strided(pairs, k, shape, strides), -1, axis) for k in (0, 1)))
        is_scaled = is_inverse != (norm == "forward")
        return found / (math.sqrt(n) if norm == "ortho" else n if is_scaled else 1.0)

    return transform_rule


def _rfft(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    whole = np.moveaxis(np.fft.fft(_operand(a), n, axis, norm), axis, 0)
    return np.moveaxis(whole[: len(whole) // 2 + 1], 0, axis)


def _irfft(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    n = 2 * (np.shape(concrete(a))[axis] - 1) if n is None else pinned(n)
    places = np.arange(n // 2 + 1)
    halves = _fitted(a, len(places), axis) * np.where((places == 0) | (2 * places == n), 1.0, 2.0)
    return np.moveaxis(np.fft.ifft(halves, n, -1, norm).real, -1, axis)


def _over_axes(name: str, usual: Any) -> Any:
    """A transform along several axes. That of real numbers is halved along the last."""

    def transform_rule(a: Any, s: Any = None, axes: Any = usual, norm: Any = None) -> Any:
        a = _operand(a)
        axes = range(-(a.ndim if s is None else len(s)), 0) if axes is None else axes
        whole = np.fft.ifft if name.startswith("i") else np.fft.fft
        plan = [(whole, n, axis) for n, axis in zip([None] * len(axes) if s is None else s, axes)]
        plan[-1] = getattr(np.fft, name), *plan[-1][1:]
        for function, n, axis in plan[:: -1 if name == "rfft" else 1]:
            a = function(a, n, axis, norm)
        return a

    return transform_rule


_TURNED = {None: "forward", "backward": "forward", "forward": "backward", "ortho": "ortho"}
_TRANSFORMS = {"fft": _transform(False), "ifft": _transform(True), "rfft": _rfft, "irfft": _irfft}
for _name, _usual in itertools.product(list(_TRANSFORMS), ((-2, -1), None)):
    _TRANSFORMS[_name + ("2" if _usual else "n")] = _over_axes(_name, _usual)
_TRANSFORMS["hfft"] = lambda a, n=None, axis=-1, norm=None: _irfft(
    np.conj(a), n, axis, _TURNED[norm]
)
_TRANSFORMS["ihfft"] = lambda a, n=None, axis=-1, norm=None: np.conj(
    _rfft(a, n, axis, _TURNED[norm])
)
for _name, _rule in _TRANSFORMS.items():
    rule(f"numpy.fft.{_name}", f"scipy.fft.{_name}")(_rule)
