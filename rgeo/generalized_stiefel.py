"""Real (n, p) matrices with x'Bx = I, where ' is the transpose.

A tangent u has sym(x'Bu) = 0, and the metric is trace(u'v).

Kernels take B last, as an array or a `linalg.Csr`. `manifold` also takes SciPy sparse matrices,
LinearOperators and functions, and its methods then serve as the kernels.
"""

from typing import Any

import numpy as np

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
from rgeo._numerics.factorizations import svd
from rgeo._numerics.products import add_product, gram, product, product_adjoint
from rgeo._numerics.vectors import scale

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
    """u - B x S, for the symmetric S that makes it tangent."""
    # With B x = W diag(s) V', the equation for V'SV falls apart into one for each entry.
    b_x, w, s = scratch(x.shape, x), scratch(x.shape, x), scratch((x.shape[1],), np.float64)
    v_adjoint, parts, turned = square_scratch(x), square_scratch(x), square_scratch(x)
    times_b(b, x, b_x)
    svd(b_x, w, s, v_adjoint)
    scale(1.0 / s[0], s, s)
    gram(w, u, parts)
    product_adjoint(parts, v_adjoint, turned)
    for i in range(len(s)):
        for j in range(i + 1):
            entry = (s[i] * turned[i, j] + s[j] * turned[j, i]) / (s[i] * s[i] + s[j] * s[j])
            turned[i, j], turned[j, i] = s[i] * entry, s[j] * entry
    product(turned, v_adjoint, parts)
    add_product(1.0, u, -1.0, w, parts, out)


transport, riemannian_gradient, _hessian, riemannian_hessian, random_tangent = kernels_from(project)


@constructor
def manifold(n: int, p: int, b: Any, *, retraction: str = "qr") -> Manifold:
    """The (n, p) matrices with B-orthonormal columns.

    b : symmetric and positive definite: a matrix, or an operator or function of an (n, p) block.
        A matrix is factored, and solvers use its inverse as a preconditioner where that helps.
    retraction : "qr" or "polar".
    """
    kernels = {"project": project, "riemannian_hessian": _hessian}
    return assemble("generalized_stiefel", n, p, b, retraction, False, **kernels)
