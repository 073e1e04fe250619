"""rgeo's products and inverse as operations of PyTensor. Importing this imports PyTensor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot
from scipy.sparse import csr_array

from rgeo._native.sources import stamp
from rgeo._numerics.annotations import Array
from rgeo._numerics.factorizations import invert
from rgeo._numerics.matmul import matmul
from rgeo._numerics.sparse import Csr

_VERSION = int(stamp(__name__) or "0", 16)  # for PyTensor's own cache
_jitted = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Product(Op):
    """Takes the place of PyTensor's product of matrices once all is derived. That one would copy a
    transposed factor at every call."""

    __props__ = ("is_row", "is_column")

    def __init__(self, is_row: bool, is_column: bool) -> None:
        self.is_row, self.is_column = is_row, is_column

    def make_node(self, a: Any, b: Any) -> Any:  # type: ignore[override]
        shape = a.type.shape[0], b.type.shape[1]
        return Apply(self, [a, b], [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, *given: Any) -> Any:
        *_, shapes = given  # an older PyTensor passes a graph before the node and these
        return [(shapes[0][0], shapes[1][1])]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0] @ inputs[1]


@_jitted
def _block_product(a: Array, b: Array) -> Array:
    if 4 * len(a) < b.shape[1] and b.size > 1000:  # the left factor is the thin one
        return np.ascontiguousarray(matmul(b.T, np.ascontiguousarray(a.T)).T)
    return matmul(a, np.ascontiguousarray(b))


@_jitted
def _column_product(a: Array, b: Array) -> Array:
    """By BLAS, which is the quicker for one column."""
    vector = np.ascontiguousarray(b[:, 0])
    if a.flags.f_contiguous and not a.flags.c_contiguous:
        return (vector @ np.ascontiguousarray(a.T)).reshape(-1, 1)
    return (np.ascontiguousarray(a) @ vector).reshape(-1, 1)


@_jitted
def _row_product(a: Array, b: Array) -> Array:
    return _column_product(b.T, a.T).reshape(1, -1)


@register_funcify_default_op_cache_key(Product)
def _compiled_product(op: Any, **_: Any) -> Any:
    chosen = _column_product if op.is_column else _row_product if op.is_row else _block_product
    return chosen, _VERSION


@node_rewriter([Dot])
def use_own_product(graph: Any, node: Any) -> Any:
    a, b = node.inputs
    if not (a.dtype == b.dtype == "float64" and a.ndim == b.ndim == 2):
        return None
    return [Product(a.broadcastable[0], b.broadcastable[1])(a, b)]


class SparseProduct(Op):
    """A `Csr`, or if `is_turned` its transpose, times a vector or a matrix."""

    __props__ = ("is_turned",)

    def __init__(self, is_turned: bool) -> None:
        self.is_turned = is_turned

    def make_node(self, *inputs: Any) -> Any:
        """The data, indices, indptr and number of columns, and then the other factor."""
        shape = None, *inputs[-1].type.shape[1:]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, *given: Any) -> Any:
        *_, node, shapes = given
        return [(node.inputs[3] if self.is_turned else shapes[2][0] - 1, *shapes[4][1:])]

    def connection_pattern(self, node: Any) -> Any:
        return [[False]] * 4 + [[True]]

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> Any:
        back = SparseProduct(not self.is_turned)(*inputs[:4], weights[0])
        return [
            *(DisconnectedType()() for _ in range(4)),
            pt.specify_shape(back, inputs[4].type.shape),
        ]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        matrix = csr_array(tuple(inputs[:3]), (len(inputs[2]) - 1, inputs[3]))
        outputs[0][0] = (matrix.T if self.is_turned else matrix) @ inputs[4]


@_jitted
def _product(data: Array, indices: Array, indptr: Array, columns: Array, x: Array) -> Array:
    return matmul(Csr(data, indices, indptr, (len(indptr) - 1, columns.item())), x)


@_jitted
def _turned_product(data: Array, indices: Array, indptr: Array, columns: Array, x: Array) -> Array:
    return matmul(Csr(data, indices, indptr, (len(indptr) - 1, columns.item())).T, x)  # type: ignore[attr-defined]


@register_funcify_default_op_cache_key(SparseProduct)
def _compiled_sparse_product(op: Any, **_: Any) -> Any:
    return _turned_product if op.is_turned else _product, _VERSION


class Inverse(Op):
    """Of a small matrix, and not to be differentiated. PyTensor would turn each product with its
    own into a factorisation and solves, which take far longer to compile."""

    __props__ = ()
    gufunc_signature = "(m,m)->(m,m)"

    def make_node(self, a: Any) -> Any:
        return Apply(self, [a], [a.type()])

    def infer_shape(self, *given: Any) -> Any:
        return given[-1]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.linalg.inv(inputs[0])


@_jitted
def _inverse(a: Array) -> Array:
    inverse = np.empty(a.shape)
    invert(np.ascontiguousarray(a), inverse)
    return inverse


@register_funcify_default_op_cache_key(Inverse)
def _compiled_inverse(op: Any, **_: Any) -> Any:
    return _inverse, _VERSION


stacked_inverse = Blockwise(Inverse())
