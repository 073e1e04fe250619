"""Operations that rgeo adds to PyTensor's. Importing this imports PyTensor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot

from rgeo._native.sources import stamp
from rgeo._numerics.annotations import Array
from rgeo._numerics.matmul import matmul
from rgeo._numerics.sparse import Csr

_VERSION = int(stamp(__name__) or "0", 16)  # for PyTensor's own cache
_jitted = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)


class ThinProduct(Op):
    """A product of matrices by `matmul`. It takes the place of PyTensor's once all is derived."""

    __props__ = ()

    def make_node(self, a: Any, b: Any) -> Any:  # type: ignore[override]
        return Apply(self, [a, b], [pt.dtensor3().type.clone(shape=_shape(a, b))()])

    def infer_shape(self, graph: Any, node: Any, shapes: Any) -> Any:
        return [(shapes[0][0], shapes[1][1])]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0] @ inputs[1]


def _shape(a: Any, b: Any) -> tuple[Any, Any]:
    return a.type.shape[0], b.type.shape[1]


@_jitted
def _thin_product(a: Array, b: Array) -> Array:
    if 4 * len(a) < b.shape[1] and b.size > 1000:  # the left factor is the thin one
        return np.ascontiguousarray(matmul(b.T, a.T).T)
    return matmul(a, b)


@register_funcify_default_op_cache_key(ThinProduct)
def _compiled_thin_product(op: Any, **_: Any) -> Any:
    return _thin_product, _VERSION


@node_rewriter([Dot])
def use_matmul(graph: Any, node: Any) -> Any:
    """BLAS stays for a product with a vector, at which it is the quicker."""
    (a, b), (result,) = node.inputs, node.outputs
    if not (a.dtype == b.dtype == "float64" and a.ndim == b.ndim == 2) or 1 in _shape(a, b):
        return None
    return [ThinProduct()(a, b)] if result.ndim == 2 else None


class SparseProduct(Op):
    """A `Csr`, or if `is_turned` its transpose, times a vector or a matrix."""

    __props__ = ("is_turned",)

    def __init__(self, is_turned: bool) -> None:
        self.is_turned = is_turned

    def make_node(self, *inputs: Any) -> Any:
        """The data, indices, indptr and number of columns, and then the other factor."""
        shape = None, *inputs[-1].type.shape[1:]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, graph: Any, node: Any, shapes: Any) -> Any:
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
        outputs[0][0] = (_turned_product if self.is_turned else _product).py_func(*inputs)


@_jitted
def _product(data: Array, indices: Array, indptr: Array, columns: Array, x: Array) -> Array:
    return matmul(Csr(data, indices, indptr, (len(indptr) - 1, columns.item())), x)


@_jitted
def _turned_product(data: Array, indices: Array, indptr: Array, columns: Array, x: Array) -> Array:
    return matmul(Csr(data, indices, indptr, (len(indptr) - 1, columns.item())).T, x)  # type: ignore[attr-defined]


@register_funcify_default_op_cache_key(SparseProduct)
def _compiled_sparse_product(op: Any, **_: Any) -> Any:
    return _turned_product if op.is_turned else _product, _VERSION


class SignAndLogDet(pt.linalg.summary.SLogDet):
    """PyTensor differentiates slogdet by way of the determinant, which overflows."""

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> Any:
        if isinstance(weights[1].type, DisconnectedType):
            return [pt.zeros_like(inputs[0])]
        return [weights[1] * pt.linalg.inv(inputs[0]).T]


stacked_slogdet = Blockwise(SignAndLogDet())
stacked_eigh = Blockwise(pt.linalg.decomposition.eigen.Eigh(), signature="(m,m)->(m),(m,m)")
