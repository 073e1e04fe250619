"""Rules for products of dense and sparse matrices."""

import functools
import itertools
import math
import string
from typing import Any

import numpy as np

from rgeo._numerics.sparse import Csr, csr, is_scipy_sparse
from rgeo._tape import operations as op
from rgeo._tape.graph import FIXED, Node, geometry, reshaped, transposed
from rgeo._tape.pairs import Pair
from rgeo._tracing.recorder import current
from rgeo._tracing.reduction_rules import axes_of
from rgeo._tracing.registry import RULES, Unsupported, add_rule, rule
from rgeo._tracing.stand_ins import Traced, concrete, pair_of, pinned, widened
from rgeo._tracing.substitutes import as_scipy

_LEAST_SYMMETRIC = 3  # rows, below which a shared product saves less than its guard costs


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
    return _with_sparse(b.T, widened(a).T).mT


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
    return p.each(_as_known) @ q.each(_as_known) if current().graph.symmetric else p @ q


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
    if (
        is_scipy_sparse(matrix)
        and type(matrix).__name__.endswith("_matrix")
        and np.ndim(concrete(other))
    ):
        return _with_sparse(a, b)
    return _dense_multiply(a, b)


@rule("rgeo.linalg.matmul")
def _own_matmul(a: Any, x: Any) -> Pair:
    return _matmul(as_scipy(a) if isinstance(a, Csr) else a, x)


@rule("numpy.tensordot", "numpy.linalg.tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b, axes = widened(a), widened(b), pinned(axes)
    given = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = (axes_of(np.ravel(k).tolist(), t.ndim) for k, t in zip(given, (a, b)))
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
def _vecdot(a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = np.moveaxis(widened(a), axis, -1), np.moveaxis(widened(b), axis, -1)
    return np.sum(np.conj(a) * b, -1)


add_rule("numpy.vdot", lambda a, b: np.sum(np.conj(widened(a)).ravel() * widened(b).ravel()))
add_rule("numpy.matvec", lambda a, b: _matmul(a, widened(b)[..., None]))
add_rule("numpy.vecmat", lambda a, b: _matmul(np.conj(widened(a))[..., None, :], b))
rule("numpy.outer", "numpy.linalg.outer")(
    lambda a, b: widened(a).reshape(-1, 1) * widened(b).ravel()
)
add_rule("numpy.linalg.multi_dot", lambda arrays: functools.reduce(np.dot, map(widened, arrays)))


@rule("numpy.kron", "scipy.linalg.kron")
def _kron(a: Any, b: Any) -> Any:
    a, b = widened(a), widened(b)
    rank = max(a.ndim, b.ndim)
    left, right = ((1,) * (rank - t.ndim) + t.shape for t in (a, b))
    a = a.reshape([k for n in left for k in (n, 1)])
    return a * b.reshape([k for n in right for k in (1, n)])


@rule("numpy.cross", "numpy.linalg.cross")
def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: Any = None
) -> Any:
    axisa, axisb, axisc = (axisa, axisb, axisc) if axis is None else (axis,) * 3
    a, b = np.moveaxis(widened(a), axisa, 0), np.moveaxis(widened(b), axisb, 0)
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
    arrays = list(map(widened, operands))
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
        stack = [c for c in labels if c in p and c in q]
        inner = [c for c in p if c in q and c not in labels]
        left, right = [c for c in labels if c not in q], [c for c in labels if c not in p]
        lead = [stack] * bool(stack)
        product = _arranged(p, a, *lead, left, inner) @ _arranged(q, b, *lead, inner, right)
        labels = stack + left + right
        terms.append(("".join(labels), np.reshape(product, [sizes[c] for c in labels])))
    return _arranged(*terms[0], [c for c in result if c in sizes])
