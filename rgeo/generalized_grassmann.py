"""The p-dimensional subspaces of R^n, held as bases with x'Bx = I, where ' is the transpose.

A cost must not depend on the choice of basis. A tangent u has x'Bu = 0 and the metric is
trace(u'v): (56) and (57) of Absil, Baker and Gallivan, "Trust-region methods on Riemannian
manifolds" (2004). The Hessian is their (61).

Kernels take B last, as an array or a `linalg.Csr`. `manifold` also takes SciPy sparse matrices,
LinearOperators and functions, and its methods then serve as the kernels.
"""

from typing import Any

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._geometry.frames import frame
from rgeo._geometry.generalized_frames import (
    assemble,
    inner,
    kernels_from,
    nearest,
    norm,
    random_point,
    retract,
    retract_polar,
    times_b,
)
from rgeo._geometry.kernels import kernel
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.factorizations import orthonormalize
from rgeo._numerics.products import add_product, gram

__all__ = [
    "inner",
    "manifold",
    "nearest",
    "norm",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "transport",
]


@kernel(frame)
def project(x: Array, u: Array, b: Any, out: Array) -> None:
    """u less its part in the span of B x."""
    normals, parts = scratch(x.shape, x), square_scratch(x)
    times_b(b, x, normals)
    orthonormalize(normals)
    gram(normals, u, parts)
    add_product(1.0, u, -1.0, normals, parts, out)


transport, riemannian_gradient, _hessian, riemannian_hessian, random_tangent = kernels_from(project)


@constructor
def manifold(n: int, p: int, b: Any, *, retraction: str = "qr") -> Manifold:
    """The p-dimensional subspaces of n dimensions, with B-orthonormal bases.

    b : symmetric and positive definite: a matrix, or an operator or function of an (n, p) block.
        A matrix is factored, and solvers use its inverse as a preconditioner where that helps.
    retraction : "qr" or "polar".
    """
    kernels = {"project": project, "riemannian_hessian": _hessian}
    return assemble("generalized_grassmann", n, p, b, retraction, True, **kernels)
