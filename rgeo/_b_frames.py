"""What the manifolds of real matrices with x'Bx = I share. ' is the transpose.

The metric is trace(u'v), so that nothing needs the inverse of B.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import types

from rgeo import _frames
from rgeo._checks import fail, like, output
from rgeo._factor import (
    inverse_cholesky,
    multiply_in_place,
    orthonormalize,
    polar,
    symmetrize,
)
from rgeo._frames import frame, frame_sizes
from rgeo._manifold import Manifold, along_curves
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.memory import scratch, square_scratch, viewed
from rgeo._native.owned import OwnedType, record
from rgeo._operator import multiply
from rgeo._options import Kernel, choose
from rgeo._pencil import is_singular, symmetric
from rgeo._products import add_product, gram
from rgeo._types import Array
from rgeo._vectors import combine, copy, fill, largest, scale
from rgeo.linalg import matmul


@generic
def times_b(b: Any, x: Any, out: Any) -> Any:
    """out = B x, for an array, a `Csr` or the operator that a manifold holds."""
    if isinstance(x.dtype, types.Complex):
        return lambda b, x, out: fail("x is complex but must be real", ())

    def by_matrix(b: Any, x: Array, out: Array) -> None:
        if b.shape[0] != len(x) or b.shape[1] != len(x):
            fail("b has shape {} but x has shape {}", (b.shape, x.shape))
        matmul(b, x, out)

    def by_operator(b: Any, x: Array, out: Array) -> None:
        multiply(record(b), x, out)

    return by_operator if isinstance(b, OwnedType) else by_matrix


@public
def inner(x: Array, u: Array, v: Array, b: Any) -> float:
    """The metric trace(u'v)."""
    return _frames.inner(x, u, v)


@public
def norm(x: Array, u: Array, b: Any) -> float:
    """The Frobenius norm of the tangent u."""
    return _frames.norm(x, u)


@linked
def _normalize(y: Array, b_y: Array) -> None:
    """Make y B-orthonormal by two Cholesky passes, or NaN if B is not definite on it."""
    square, inverse = square_scratch(y), square_scratch(y)
    for _ in range(2):
        gram(y, b_y, square)
        if not inverse_cholesky(square, inverse) < np.inf:
            fill(y, np.nan)
            return
        multiply_in_place(y, inverse)
        multiply_in_place(b_y, inverse)


@helper
def _orthonormalize(y: Array, b: Any, b_y: Array) -> None:
    """Replace y by the Q of y = Q R with Q'BQ = I, and put B Q in b_y. It takes one product."""
    orthonormalize(y)  # so that however long the step was, only B's own condition counts
    times_b(b, y, b_y)
    _normalize(y, b_y)


@public
def retract(x: Array, u: Array, b: Any, out: Array | None = None) -> Array:
    """The Q of x + u = Q R, where Q'BQ = I and R has a positive diagonal."""
    x = frame(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    combine(1.0, x, 1.0, u, y)
    _orthonormalize(y, b, scratch(x.shape, x))
    return y


@public
def retract_polar(x: Array, u: Array, b: Any, out: Array | None = None) -> Array:
    """y inv(sqrt(y'By)), for y = x + u."""
    x = frame(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    moved, b_y, turn = scratch(x.shape, x), scratch(x.shape, x), square_scratch(x)
    combine(1.0, x, 1.0, u, moved)
    scale(1.0 / largest(moved), moved, moved)
    copy(moved, y)
    _orthonormalize(y, b, b_y)
    gram(b_y, moved, turn)
    polar(turn)
    multiply_in_place(y, turn)
    return y


@public
def random_point(
    rng: np.random.Generator, n: int, p: int, b: Any, out: Array | None = None
) -> Array:
    """A B-orthonormal basis of a uniformly distributed subspace."""
    x = _frames.random_point(rng, n, p, np.float64, out)
    _orthonormalize(x, b, scratch(x.shape, x))
    if not largest(x) < np.inf:
        fail("b is not positive definite", ())
    return x


@public
def hessian_terms(x: Array, egrad: Array, b: Any, out: Array) -> None:
    multipliers = viewed(out, (x.shape[1], x.shape[1]), out)
    gram(x, egrad, multipliers)
    symmetrize(multipliers)


@helper
def bend(terms: Array, ehess: Array, u: Array, b: Any, out: Array) -> None:
    """out = ehess - B u sym(x' egrad): the Hessian, before it is projected."""
    b_u = scratch(u.shape, u)
    times_b(b, u, b_u)
    add_product(1.0, ehess, -1.0, b_u, viewed(terms, (u.shape[1], u.shape[1]), terms), out)


def assemble(
    name: str, n: int, p: int, b: Any, retraction: str, is_quotient: bool, **kernels: Kernel
) -> Manifold:
    """The manifold with the given `project` and `riemannian_hessian`, once b is checked."""
    n, p = frame_sizes(n, p)
    checked = symmetric(b, "b", n)
    if is_singular(checked):
        raise ValueError("b is not positive definite: it is singular")
    angle = 0.5 * math.sqrt(max(min(p, n - p), 1)) if is_quotient else math.sqrt(p)
    manifold = Manifold(
        (n, p),
        p * (n - p) + (0 if is_quotient else p * (p - 1) // 2),
        retract=choose("retraction", retraction, {"qr": retract, "polar": retract_polar}),
        hessian_terms=hessian_terms,
        random_point=functools.partial(random_point, n=n, p=p, b=checked.operator),
        typical_distance=math.pi * angle / math.sqrt(checked.row_sizes.mean()),
        data=(checked.operator,),
        name=f"{name}({n}, {p})",
        requirement="have B-orthonormal columns",
        **kernels,  # type: ignore[arg-type]
    )
    return along_curves(manifold, retract_polar)
