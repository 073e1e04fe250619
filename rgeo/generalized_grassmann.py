"""The p-dimensional subspaces of R^n, held as bases with x'Bx = I, where ' is the transpose.

A cost must not depend on the choice of basis. A tangent u has x'Bu = 0 and the metric is
trace(u'v): (56) and (57) of Absil, Baker and Gallivan, "Trust-region methods on Riemannian
manifolds" (2004).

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
from rgeo._factor import orthonormalize
from rgeo._frames import frame
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, public
from rgeo._native.memory import scratch, square_scratch
from rgeo._products import add_product, gram
from rgeo._types import Array
from rgeo._vectors import gaussian_like, unit_or_zero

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
    normals, parts = scratch(x.shape, x), square_scratch(x)
    times_b(b, x, normals)
    orthonormalize(normals)
    gram(normals, u, parts)
    add_product(1.0, u, -1.0, normals, parts, out)


@public
def project(x: Array, u: Array, b: Any, out: Array | None = None) -> Array:
    """u less its part in the span of B x."""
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
    """project(x, ehess - B u sym(x' egrad)), as in (61): the Hessian of the cost composed with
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
    """The p-dimensional subspaces of n dimensions, with B-orthonormal bases.

    b : symmetric and positive definite: a matrix, or an operator or function of an (n, p) block.
    retraction : "qr" or "polar".
    """
    kernels = {"project": project, "riemannian_hessian": _hessian}
    return assemble("generalized_grassmann", n, p, b, retraction, True, **kernels)
