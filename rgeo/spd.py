"""Symmetric or Hermitian positive definite (n, n) matrices, with the affine-invariant metric.

The metric is trace(inv(x) u inv(x) v), and tangents are Hermitian. ' is the adjoint and x = L L' is
Cholesky's factorisation. Formulas follow Bhatia, "Positive Definite Matrices" (2007), chapter 6.

The kernels that factor a point raise ValueError if it is not Hermitian and positive definite. NaN
gives NaN, and so does a step whose end is singular to rounding. For determinant 1 see `unit_spd`.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, field, size
from rgeo._bundle.traits import with_kernel
from rgeo._geometry.definite import (
    Factored,
    colored,
    definite_or_nan,
    formula,
    is_definite,
    whitened,
)
from rgeo._geometry.frames import square
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import MARGIN, finite
from rgeo._means.geometric import mean
from rgeo._native.jit import helper, public
from rgeo._native.memory import pointer
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail, new_point
from rgeo._numerics.factorizations import eigh, scale_columns, set_identity, symmetrize
from rgeo._numerics.products import product_adjoint
from rgeo._numerics.singular_values import log_factors
from rgeo._numerics.square_matrices import (
    Square,
    contract,
    exponential,
    hermitian,
    mix,
    peak,
    scaled,
    times,
    times_turned,
    turned_times,
)
from rgeo._numerics.vectors import copy, gaussian_like, largest, normalize

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "isometric_transport",
    "log",
    "manifold",
    "mean",
    "nearest",
    "norm",
    "parallel_transport",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@formula
def _inner(x: Factored, u: Square, v: Square) -> float:
    return contract(whitened(x, u), whitened(x, v))


@kernel(square)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric trace(inv(x) u inv(x) v)."""
    return _inner((x,), (u, v), None)


@public(lean=True)
def _unchecked_inner(x: Array, u: Array, v: Array) -> float:
    return _inner((x,), (u, v), None)


@formula
def _norm(x: Factored, u: Square) -> float:
    s = whitened(x, u)
    unit = max(peak(s), 1e-300)
    s = scaled(s, 1.0 / unit)
    return unit * math.sqrt(contract(s, s))


@kernel(square)
def norm(x: Array, u: Array) -> float:
    """The length of the tangent u."""
    return _norm((x,), (u,), None)


@formula
def _project(u: Square) -> Square:
    return hermitian(u)


@kernel(square)
def project(x: Array, u: Array, out: Array) -> None:
    """(u + u') / 2."""
    _project((), (u,), out)


@helper(forceinline=True)
def _quadratic_step(x: Factored, u: Square) -> Factored:
    half = turned_times(x.white, u)
    step = mix(u, 1.0, turned_times(half, half), 0.5)
    return definite_or_nan(hermitian(mix(x.matrix, 1.0, step, 1.0)))


@formula
def _retract(x: Factored, u: Square) -> Square:
    return _quadratic_step(x, u).matrix


@kernel(square)
def retract(x: Array, u: Array, out: Array) -> None:
    """x + u + u inv(x) u / 2, which is of second order and never less than x / 2."""
    _retract((x,), (u,), out)


@helper
def _geodesic_step(x: Factored, u: Square) -> Factored:
    root = times(x.lower, exponential(scaled(hermitian(whitened(x, u)), 0.5)))
    return definite_or_nan(hermitian(times_turned(root, root)))


@formula
def _exp(x: Factored, u: Square) -> Square:
    return _geodesic_step(x, u).matrix


@kernel(square)
def exp(x: Array, u: Array, out: Array) -> None:
    """x expm(inv(x) u)."""
    _exp((x,), (u,), out)


@formula
def _log(x: Factored, y: Factored) -> Square:
    basis, weighted = log_factors(turned_times(y.lower, x.white))
    return colored(x.lower, turned_times(basis, weighted))


@kernel(square)
def log(x: Array, y: Array, out: Array) -> None:
    """x logm(inv(x) y), the tangent whose exponential is y."""
    _log((x, y), (), out)


@formula
def _dist(x: Factored, y: Factored) -> float:
    weighted = log_factors(turned_times(y.lower, x.white))[1]
    return math.sqrt(contract(weighted, weighted))


@kernel(square)
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared logarithms of the eigenvalues of inv(x) y."""
    return _dist((x, y), (), None)


@kernel(square)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u itself, for all points have the same tangents."""
    project(y, u, Trusted(out))


@formula
def _isometric_transport(x: Factored, y: Factored, u: Square) -> Square:
    return colored(y.lower, whitened(x, u))


@kernel(square)
def isometric_transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent at y with the coordinates that u has at x. Exchange x and y for its inverse."""
    _isometric_transport((x, y), (u,), out)


@formula
def _parallel_transport(x: Factored, eta: Square, u: Square) -> Square:
    return colored(times(x.lower, exponential(scaled(whitened(x, eta), 0.5))), whitened(x, u))


@kernel(square)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved to `exp(x, eta)`: E u E', for E = expm(eta inv(x) / 2)."""
    _parallel_transport((x,), (eta, u), out)


@formula
def _whiten(x: Factored, u: Square) -> Square:
    return hermitian(whitened(x, u))


@formula
def _color(x: Factored, s: Square) -> Square:
    return colored(x.lower, s)


@helper(lean=True)
def _dim(x: Array) -> int:
    return x.size if x.itemsize == 16 else len(x) * (len(x) + 1) // 2


@helper(lean=True)
def _pack(s: Array, c: Vector) -> None:
    n, width, parts, k = len(s), s.itemsize // 8, pointer(s, np.float64), 0
    for i in range(n):
        c[len(c) - n + i] = s[i, i].real
        for j in range(width * i):
            c[k], k = math.sqrt(2.0) * parts[width * i * n + j], k + 1


@helper(lean=True)
def _unpack(c: Vector, s: Array) -> None:
    """A lower triangle whose Hermitian part has the coordinates c."""
    n, width, parts, k = len(s), s.itemsize // 8, pointer(s, np.float64), 0
    for i in range(n):
        s[i, i] = c[len(c) - n + i]
        for j in range(width * i):
            parts[width * i * n + j], k = math.sqrt(2.0) * c[k], k + 1
        for j in range(i):
            s[j, i] = 0.0


@kernel(square, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """Of inv(L) u inv(L)': sqrt(2) times the entries below the diagonal, then the diagonal."""
    s = square_scratch(x)
    _whiten((x,), (u,), s)
    _pack(s, out)


@kernel(square, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    s = square_scratch(x)
    _unpack(c, s)
    _color((x,), (s,), out)


@formula
def _gradient(x: Square, egrad: Square) -> Square:
    return hermitian(times(times(x, hermitian(egrad)), x))


@kernel(square)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """x sym(egrad) x."""
    _gradient((), (x, egrad), out)


@formula
def _terms(x: Square, egrad: Square) -> Square:
    return times(x, hermitian(egrad))


@formula
def _second_derivative(x: Square, terms: Square, ehess: Square, u: Square) -> Square:
    return hermitian(mix(times(times(x, hermitian(ehess)), x), 1.0, times(terms, u), 1.0))


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    _terms((), (x, egrad), out)


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    _second_derivative((), (x, terms, ehess, u), out)


@kernel(square)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """sym(x ehess x + x sym(egrad) u), where ehess is the Euclidean Hessian applied to u."""
    terms = square_scratch(x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(finite(square))
def nearest(x: Array, out: Array) -> None:
    """(x + x') / 2 for any square x, with its eigenvalues raised to just above zero if need be."""
    copy(x, out)
    symmetrize(out)
    if not is_definite(out):
        values, vectors, left = scratch((len(x),), np.float64), square_scratch(x), square_scratch(x)
        eigh(out, values, vectors)
        least = MARGIN * (largest(values) or 1.0)
        for j in range(len(x)):
            values[j] = max(values[j], least)
        scale_columns(vectors, values, left)
        product_adjoint(left, vectors, out)
        symmetrize(out)


@public
def random_point(
    rng: np.random.Generator, n: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """The exponential of a Gaussian Hermitian matrix with eigenvalues between about -1 and 1."""
    if n < 1:
        fail("n must be at least 1, not {}", (n,))
    x = new_point((n, n), dtype, out)
    set_identity(x)
    _exp((x,), (scaled(gaussian_like(rng, x), 2.0 / math.sqrt(n * x.itemsize)),), x)
    return x


@kernel(square)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    s = hermitian(gaussian_like(rng, x))
    normalize(s)
    _color((x,), (s,), out)


@public
def _contains(x: Array) -> bool:
    return is_definite(x)


def _cone(name: str, n: int, dtype: Any, lost: int, clause: str, draw: Any, **own: Any) -> Manifold:
    """The manifold, or a totally geodesic part of it that has lost some dimensions."""
    n, dtype = size("n", n), field(dtype)
    is_real = dtype.kind == "f"
    manifold = Manifold(
        (n, n),
        (n * (n + 1) // 2 if is_real else n * n) - lost,
        inner=_unchecked_inner,
        hessian_terms=_hessian_terms,
        contains=_contains,
        log=log,
        dist=dist,
        random_point=functools.partial(draw, n=n, dtype=dtype),
        dtype=dtype,
        name=f"{name}({n})",
        requirement=f"be {'symmetric' if is_real else 'Hermitian'} and positive definite{clause}",
        **own,
    )
    if "transport_along" in own:
        return manifold
    # A tangent that is merely projected grows in the metric as x shrinks, and momentum runs away.
    return with_kernel(manifold, "carry_momentum", isometric_transport)


_TRANSPORTS: Transports = {
    "projection": (None, {}),
    "isometric": (None, {"transport": isometric_transport}),
    "parallel": ("exp", {"transport_along": parallel_transport}),
}


@constructor
def manifold(
    n: int, *, retraction: str | None = None, transport: str = "projection", dtype: Any = np.float64
) -> Manifold:
    """The positive definite (n, n) matrices.

    retraction : "quadratic" (the default) or "exp".
    transport : "projection", "isometric", or "parallel", which implies "exp".
    dtype : `np.float64` for symmetric matrices, or `np.complex128` for Hermitian ones.
    """
    return _cone(
        *("spd", n, dtype, 0, "", random_point),
        project=project,
        **choose_moves(retraction, {"quadratic": retract, "exp": exp}, transport, _TRANSPORTS),
        riemannian_gradient=riemannian_gradient,
        riemannian_hessian=_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        nearest=nearest,
    )
