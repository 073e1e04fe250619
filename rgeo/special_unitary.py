"""The special unitary group SU(n): the part of `unitary` with determinant 1, and its metric.

A tangent at x is the (n, n) array x W, where W is skew-Hermitian and has trace 0. The geodesics are
those of `unitary`, so most kernels only remove the direction i x from what that module gives.
"""

import cmath
import functools
import math

import numpy as np

from rgeo import orthogonal, unitary
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, size
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite
from rgeo._geometry.unitary_log import log_unitary
from rgeo._native.jit import helper, linked, public
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.factorizations import determinant_phase, svd
from rgeo._numerics.products import gram, product
from rgeo._numerics.vectors import copy, fill_gaussian, length, unit_or_zero
from rgeo.unitary import _point, inner, isometric_transport, norm, parallel_transport

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "isometric_transport",
    "log",
    "manifold",
    "nearest",
    "norm",
    "parallel_transport",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "retract_cayley",
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@linked(lean=True)
def _remove_trace(x: Array, u: Array) -> None:
    """Take from a tangent of `unitary` its part along i x."""
    along = 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            along += (x[i, j].conjugate() * u[i, j]).imag
    for i in range(len(x)):
        for j in range(len(x)):
            u[i, j] -= 1j * along / len(x) * x[i, j]


@linked
def _remove_phase(y: Array) -> None:
    """Bring a unitary matrix to determinant 1, by the least common phase."""
    turn = cmath.rect(1.0, -cmath.phase(determinant_phase(y)) / len(y))
    for i in range(len(y)):
        for j in range(len(y)):
            y[i, j] *= turn


@kernel(_point)
def project(x: Array, u: Array, out: Array) -> None:
    """x (W - trace(W) I / n), for W = skew(x'u)."""
    _remove_trace(x, orthogonal.project(x, u, Trusted(out)))


@kernel(_point)
def retract(x: Array, u: Array, out: Array) -> None:
    """The Q of x + u = Q R, times the phase that gives it determinant 1."""
    _remove_phase(orthogonal.retract(x, u, Trusted(out)))


@kernel(_point)
def retract_polar(x: Array, u: Array, out: Array) -> None:
    """The same of the unitary matrix nearest to x + u. A second-order retraction."""
    _remove_phase(orthogonal.retract_polar(x, u, Trusted(out)))


@kernel(_point)
def retract_cayley(x: Array, u: Array, out: Array) -> None:
    """The same of x (I + W / 2) inv(I - W / 2), for u = x W."""
    _remove_phase(orthogonal.retract_cayley(x, u, Trusted(out)))


@kernel(_point)
def exp(x: Array, u: Array, out: Array) -> None:
    """x expm(W), for u = x W."""
    _remove_phase(orthogonal.exp(x, u, Trusted(out)))


@linked
def _relative_log(x: Array, y: Array, out: Array) -> None:
    turn = square_scratch(x)
    gram(x, y, turn)
    log_unitary(turn, True, out)


@kernel(_point)
def log(x: Array, y: Array, out: Array) -> None:
    """x times the least logarithm of x'y whose trace is 0: a shortest tangent that leads to y."""
    skew = square_scratch(x)
    _relative_log(x, y, skew)
    product(x, skew, out)


@kernel(_point)
def dist(x: Array, y: Array) -> float:
    """The length of `log(x, y)`. It may exceed the distance in `unitary`."""
    skew = square_scratch(x)
    _relative_log(x, y, skew)
    return length(skew)


@kernel(_point)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    project(y, u, Trusted(out))


@linked(lean=True)
def _reflect(c: Vector, n: int) -> None:
    """In the coordinates of `unitary`, exchange the direction of the trace with the last. That of
    diagonal entry k is at k (k + 2)."""
    root, along = 1.0 / math.sqrt(n), c[-1]
    for k in range(n):
        along += root * c[k * (k + 2)]
    along /= 1.0 + root
    for k in range(n):
        c[k * (k + 2)] -= root * along
    c[-1] -= along


@helper
def _dim(x: Array) -> int:
    return x.size - 1


@kernel(_point, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The n^2 - 1 real coordinates of the tangent u in an orthonormal basis."""
    whole = orthogonal.to_coordinates(x, u, Trusted(scratch((x.size,), out)))
    _reflect(whole, len(x))
    copy(whole[:-1], out)


@kernel(_point, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    whole = scratch((x.size,), c)
    copy(c, whole[:-1])
    whole[-1] = 0.0
    _reflect(whole, len(x))
    orthogonal.from_coordinates(x, whole, Trusted(out))


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    orthogonal._hessian(x, terms, ehess, u, out)
    _remove_trace(x, out)


@kernel(_point)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    _remove_trace(x, orthogonal.riemannian_hessian(x, egrad, ehess, u, Trusted(out)))


@helper(lean=True)
def _share_of_turn(values: Vector, last: float, j: int) -> float:
    """The angle of singular direction j, if that of the least is `last`."""
    if j == len(values) - 1:
        return last
    return math.asin(values[-1] / values[j] * math.sin(last)) if values[j] > 0.0 else 0.0


@kernel(finite(_point))
def nearest(x: Array, out: Array) -> None:
    """The point nearest to any square x = U S V'. It is U D V' for a diagonal D of phases, whose
    sines are as the inverses of the singular values."""
    n, left, right = len(x), square_scratch(x), square_scratch(x)
    values = scratch((n,), np.float64)
    svd(x, left, values, right)
    excess = cmath.phase(determinant_phase(left) * determinant_phase(right))
    low, high = 0.0, abs(excess)
    for _ in range(60):  # halvings, which leave rounding
        middle, total = 0.5 * (low + high), 0.0
        for j in range(n):
            total += _share_of_turn(values, middle, j)
        low, high = (middle, high) if total < abs(excess) else (low, middle)
    for j in range(n):
        turn = cmath.rect(1.0, -math.copysign(_share_of_turn(values, high, j), excess))
        for i in range(n):
            left[i, j] *= turn
    product(left, right, out)
    _remove_phase(out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed special unitary matrix."""
    x = unitary.random_point(rng, n, out)
    turn = determinant_phase(x).conjugate()
    for i in range(n):
        x[i, 0] *= turn
    return x


@kernel(_point)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    c = scratch((_dim(x),), np.float64)
    fill_gaussian(rng, c)
    unit_or_zero(from_coordinates(x, c, Trusted(out)))


@constructor
def manifold(n: int, *, retraction: str | None = None, transport: str = "projection") -> Manifold:
    """The unitary (n, n) matrices of determinant 1.

    retraction : "qr" (the default), "polar", "cayley" or "exp".
    transport : "projection", "isometric", or "parallel", which implies "exp".
    """
    n = size("n", n)
    retractions = {"qr": retract, "polar": retract_polar, "cayley": retract_cayley, "exp": exp}
    transports: Transports = {
        "projection": (None, {}),
        "isometric": (None, {"transport": isometric_transport}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    return Manifold(
        (n, n),
        n * n - 1,
        project=project,
        **choose_moves(retraction, retractions, transport, transports),
        hessian_terms=orthogonal._hessian_terms,
        riemannian_hessian=_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        typical_distance=math.pi * math.sqrt(n),
        dtype=np.complex128,
        name=f"special_unitary({n})",
        requirement="have orthonormal columns and determinant 1",
    )
