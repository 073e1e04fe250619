"""PyTensor's factorisations, with gradients that hold in more cases. This imports PyTensor."""

from types import SimpleNamespace
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import node_rewriter
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.numba import introduce_explicit_core_shape_blockwise


class SignAndLogDet(pt.linalg.summary.SLogDet):
    """PyTensor differentiates slogdet by way of the determinant, which overflows."""

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> Any:
        if isinstance(weights[1].type, DisconnectedType):
            return [pt.zeros_like(inputs[0])]
        return [weights[1] * pt.linalg.inv(inputs[0]).T]


def _lower_half(size: Any) -> Any:
    """The mask that folds a symmetric gradient into the lower triangle, which alone is read."""
    return pt.tri(size, dtype="float64") - pt.eye(size, dtype="float64") / 2


class Eigenpairs(pt.linalg.decomposition.eigen.Eigh):
    """PyTensor's own gradient divides by each eigenvalue's gap to itself, and by the other gaps
    where the eigenvectors play no part."""

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> Any:
        values, vectors = outputs
        size, (by_values, by_vectors) = values.shape[0], weights
        own, inner = pt.eye(size, dtype="float64"), pt.zeros_like(vectors)
        if not isinstance(by_values.type, DisconnectedType):
            inner = own * by_values
        if not isinstance(by_vectors.type, DisconnectedType):
            inner += (1 - own) * pt.dot(vectors.T, by_vectors) / (values - values[:, None] + own)
        whole = pt.dot(pt.dot(vectors, inner), vectors.T)
        return [(whole + whole.T) * _lower_half(size)]


class LowerFactor(pt.linalg.decomposition.cholesky.Cholesky):
    """PyTensor's own gradient does not compile for a stack. This is that of Murray (2016)."""

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> Any:
        (factor,), half = outputs, _lower_half(inputs[0].shape[0])
        whole = half * pt.dot(factor.T, weights[0])
        for _ in range(2):
            whole = pt.linalg.solve_triangular(factor.T, whole.T, lower=False, b_ndim=2)
        return [(whole + whole.T) * half]


@node_rewriter([Blockwise])
def compile_stacks(graph: Any, node: Any) -> Any:
    """For the operations on stacks that PyTensor would leave to Python, because it seeks their
    shapes too late and too far back. Shown only the inputs, it takes the shapes from them."""
    inputs_alone = SimpleNamespace(variables=set(node.inputs))
    return introduce_explicit_core_shape_blockwise.fn(inputs_alone, node)


stacked_slogdet = Blockwise(SignAndLogDet())
stacked_cholesky = Blockwise(LowerFactor(lower=True))
stacked_eigh = Blockwise(Eigenpairs(), signature="(m,m)->(m),(m,m)")
