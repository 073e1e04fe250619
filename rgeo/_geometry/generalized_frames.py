"""What the manifolds of real matrices with x'Bx = I share. ' is the transpose.

The metric is trace(u'v), so that nothing needs the inverse of B. Where B is a matrix that inverse
serves as a preconditioner, which gives solvers the steps of the metric trace(u'Bv).
"""

import functools
import math
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.options import Kernel, choose
from rgeo._bundle.traits import along_curves, with_kernel
from rgeo._geometry import frames
from rgeo._geometry.frames import frame, frame_sizes
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, rescale
from rgeo._native.jit import belonging_to, generic, helper, linked, public
from rgeo._native.memory import at, viewed
from rgeo._native.owned import OwnedType, record
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import (
    inverse_cholesky,
    multiply_in_place,
    orthonormalize,
    polar,
    symmetrize,
)
from rgeo._numerics.matmul import matmul
from rgeo._numerics.products import add_product, gram
from rgeo._numerics.vectors import combine, copy, fill, gaussian_like, largest, unit_or_zero
from rgeo._operators.block_operator import Handle, multiply
from rgeo._operators.definiteness import is_singular
from rgeo._operators.inverses import compiled_inverse
from rgeo._operators.operator_checks import symmetric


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
    return frames.inner(x, u, v)


@public
def norm(x: Array, u: Array, b: Any) -> float:
    """The Frobenius norm of the tangent u."""
    return frames.norm(x, u)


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


@kernel(frame)
def retract(x: Array, u: Array, b: Any, out: Array) -> None:
    """The Q of x + u = Q R, where Q'BQ = I and R has a positive diagonal."""
    combine(1.0, x, 1.0, u, out)
    _orthonormalize(out, b, scratch(x.shape, x))


@helper
def _polar_factor(y: Array, b: Any, out: Array) -> None:
    """y is destroyed."""
    b_y, turn = scratch(y.shape, y), square_scratch(y)
    rescale(y, y)
    copy(y, out)
    _orthonormalize(out, b, b_y)
    gram(b_y, y, turn)
    polar(turn)
    multiply_in_place(out, turn)


@kernel(frame)
def retract_polar(x: Array, u: Array, b: Any, out: Array) -> None:
    """y inv(sqrt(y'By)), for y = x + u."""
    moved = scratch(x.shape, x)
    combine(1.0, x, 1.0, u, moved)
    _polar_factor(moved, b, out)


@kernel(finite(frame))
def nearest(x: Array, b: Any, out: Array) -> None:
    """x inv(sqrt(x'Bx)), which is nearest to any x in the norm of B."""
    given = scratch(x.shape, x)
    copy(x, given)
    _polar_factor(given, b, out)


@public
def random_point(
    rng: np.random.Generator, n: int, p: int, b: Any, out: Array | None = None
) -> Array:
    """A B-orthonormal basis of a uniformly distributed subspace."""
    x = frames.random_point(rng, n, p, np.float64, out)
    _orthonormalize(x, b, scratch(x.shape, x))
    if not largest(x) < np.inf:
        fail("b is not positive definite", ())
    return x


@public
def hessian_terms(x: Array, egrad: Array, b: Any, out: Array) -> None:
    multipliers = viewed(out, (x.shape[1], x.shape[1]), out)
    gram(x, egrad, multipliers)
    symmetrize(multipliers)


@linked
def _precondition(x: Array, u: Array, b: Handle, is_quotient: bool, out: Array) -> None:
    """Q inv(B) Q'u, where Q projects on the tangents in the metric trace(u'Bv)."""
    b_x, pulled, parts = scratch(x.shape, x), scratch(x.shape, x), square_scratch(x)
    multiply(b, x, b_x)
    gram(x, u, parts)
    if not is_quotient:
        symmetrize(parts)
    add_product(1.0, u, -1.0, b_x, parts, pulled)
    multiply(at(Handle, b.inverse), pulled, out)
    gram(b_x, out, parts)
    if not is_quotient:
        symmetrize(parts)
    add_product(1.0, out, -1.0, x, parts, out)


@public
def _precondition_subspace(x: Array, u: Array, b: Any, out: Array) -> None:
    _precondition(x, u, record(b), True, out)


@public
def _precondition_frame(x: Array, u: Array, b: Any, out: Array) -> None:
    _precondition(x, u, record(b), False, out)


def kernels_from(project: Any) -> tuple[Any, ...]:
    """The kernels that follow from a module's `project`, as that module's own."""
    own = belonging_to(project.__module__)

    @kernel(frame)
    @own
    def transport(x: Array, y: Array, u: Array, b: Any, out: Array) -> None:
        """The tangent u at x, projected to the tangent space at y."""
        project(y, u, b, Trusted(out))

    @kernel(frame)
    @own
    def riemannian_gradient(x: Array, egrad: Array, b: Any, out: Array) -> None:
        """The projection of the Euclidean gradient."""
        project(x, egrad, b, Trusted(out))

    @public
    @own
    def _hessian(x: Array, terms: Array, ehess: Array, u: Array, b: Any, out: Array) -> None:
        b_u = scratch(u.shape, u)
        times_b(b, u, b_u)
        add_product(1.0, ehess, -1.0, b_u, viewed(terms, (u.shape[1], u.shape[1]), terms), out)
        project(x, out, b, Trusted(out))

    @kernel(frame)
    @own
    def riemannian_hessian(
        x: Array, egrad: Array, ehess: Array, u: Array, b: Any, out: Array
    ) -> None:
        """project(x, ehess - B u sym(x' egrad)): the Hessian of the cost composed with the polar
        retraction. At a stationary point it is that of the metric's connection."""
        terms = square_scratch(x)
        hessian_terms(x, egrad, b, terms)
        _hessian(x, terms, ehess, u, b, out)

    @kernel(frame)
    @own
    def random_tangent(rng: np.random.Generator, x: Array, b: Any, out: Array) -> None:
        """A uniformly distributed tangent of length 1."""
        once = project(x, gaussian_like(rng, x), b, Trusted(scratch(x.shape, x)))
        unit_or_zero(project(x, once, b, Trusted(out)))

    return transport, riemannian_gradient, _hessian, riemannian_hessian, random_tangent


def assemble(
    name: str, n: int, p: int, b: Any, retraction: str, is_quotient: bool, **kernels: Kernel
) -> Manifold:
    """The manifold with the given `project` and `riemannian_hessian`, once b is checked."""
    n, p = frame_sizes(n, p)
    checked = symmetric(b, "b", n)
    if is_singular(checked):
        raise ValueError("b is not positive definite: it is singular")
    operator, matrix, inverse = checked.operator, checked.operator.matrix, None
    if matrix is not None:  # of mean eigenvalue 1, so that the two metrics agree on average
        inverse = compiled_inverse("b", matrix / matrix.diagonal().mean())
    angle = 0.5 * math.sqrt(max(min(p, n - p), 1)) if is_quotient else math.sqrt(p)
    manifold = Manifold(
        (n, p),
        p * (n - p) + (0 if is_quotient else p * (p - 1) // 2),
        retract=choose("retraction", retraction, {"qr": retract, "polar": retract_polar}),
        hessian_terms=hessian_terms,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n, p=p, b=operator),
        typical_distance=math.pi * angle / math.sqrt(checked.row_sizes.mean()),
        data=(operator if inverse is None else operator.with_inverse(inverse),),
        name=f"{name}({n}, {p})",
        requirement="have B-orthonormal columns",
        **kernels,  # type: ignore[arg-type]
    )
    if inverse is not None:
        own = _precondition_subspace if is_quotient else _precondition_frame
        manifold = with_kernel(manifold, "precondition", own)
    return along_curves(manifold, retract_polar)
