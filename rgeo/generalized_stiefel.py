"""Real (n, p) matrices with x'Bx = I, where ' is the transpose.

A tangent u has sym(x'Bu) = 0, and the metric is trace(u'v).

Kernels take B last, as an array or a `linalg.Csr`. `manifold` also takes SciPy sparse matrices,
LinearOperators and functions, and its methods then serve as the kernels.
"""

from typing import Any

import numpy as np

from rgeo._b_frames import (
    assemble,
    bend,
    hessian_terms,
    inner,
    norm,
    random_point,
    retract,
    retract_polar,
    times_b,
)
from rgeo._checks import like, output
from rgeo._factor import svd
from rgeo._frames import frame
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, public
from rgeo._native.memory import scratch, square_scratch
from rgeo._products import add_product, gram, product, product_adjoint
from rgeo._types import Array
from rgeo._vectors import gaussian_like, scale, unit_or_zero

__all__ = [
    "inner",
    "manifold",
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


@helper
def _project(x: Array, u: Array, b: Any, out: Array) -> None:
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


@public
def project(x: Array, u: Array, b: Any, out: Array | None = None) -> Array:
    """u - B x S, for the symmetric S that makes it tangent."""
    x = frame(x, out)
    u, tangent = like(x, u, "u", out), output(x, out)
    _project(x, u, b, tangent)
    return tangent


@public
def transport(x: Array, y: Array, u: Array, b: Any, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    x = frame(x, out)
    return project(like(x, y, "y", out), like(x, u, "u", out), b, out)


@public
def riemannian_gradient(x: Array, egrad: Array, b: Any, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    x = frame(x, out)
    return project(x, like(x, egrad, "egrad", out), b, out)


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, b: Any, out: Array) -> None:
    bend(terms, ehess, u, b, out)
    _project(x, out, b, out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, b: Any, out: Array | None = None
) -> Array:
    """project(x, ehess - B u sym(x' egrad)): the Hessian of the cost composed with
    the polar retraction. At a stationary point it is that of the metric's connection."""
    x = frame(x, out)
    terms, result = square_scratch(x), output(x, out)
    hessian_terms(x, like(x, egrad, "egrad"), b, terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), b, result)
    return result


@public
def random_tangent(rng: np.random.Generator, x: Array, b: Any, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    x = frame(x, out)
    return unit_or_zero(project(x, project(x, gaussian_like(rng, x), b), b, out))


@constructor
def manifold(n: int, p: int, b: Any, *, retraction: str = "qr") -> Manifold:
    """The (n, p) matrices with B-orthonormal columns.

    b : symmetric and positive definite: a matrix, or an operator or function of an (n, p) block.
    retraction : "qr" or "polar".
    """
    kernels = {"project": project, "riemannian_hessian": _hessian}
    return assemble("generalized_stiefel", n, p, b, retraction, False, **kernels)
