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

from rgeo._algebra import (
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
from rgeo._checks import coordinates, fail, like, new_point, output, output_of_shape
from rgeo._definite import Factored, colored, definite_or_nan, formula, is_definite, whitened
from rgeo._factor import set_identity
from rgeo._frames import is_square, square
from rgeo._jacobi import log_factors
from rgeo._manifold import Manifold, constructor
from rgeo._mean import deliver, shares, stack_check
from rgeo._native.jit import helper, public
from rgeo._native.memory import empty, pointer, square_scratch
from rgeo._options import Transports, choose_moves, field, size
from rgeo._spd_mean import geometric_mean
from rgeo._types import Array, Vector
from rgeo._vectors import gaussian_like, normalize

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "isometric_transport",
    "log",
    "manifold",
    "mean",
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

_stack = stack_check(2, is_square, "(k, n, n), with k and n at least 1", "matrix")


@formula
def _inner(x: Factored, u: Square, v: Square) -> float:
    return contract(whitened(x, u), whitened(x, v))


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric trace(inv(x) u inv(x) v)."""
    x = square(x)
    return _inner((x,), (like(x, u, "u"), like(x, v, "v")), None)


@public(lean=True)
def _unchecked_inner(x: Array, u: Array, v: Array) -> float:
    return _inner((x,), (u, v), None)


@formula
def _norm(x: Factored, u: Square) -> float:
    s = whitened(x, u)
    unit = max(peak(s), 1e-300)
    s = scaled(s, 1.0 / unit)
    return unit * math.sqrt(contract(s, s))


@public
def norm(x: Array, u: Array) -> float:
    """The length of the tangent u."""
    x = square(x)
    return _norm((x,), (like(x, u, "u"),), None)


@formula
def _project(u: Square) -> Square:
    return hermitian(u)


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """(u + u') / 2."""
    x = square(x, out)
    tangent = output(x, out)
    _project((), (like(x, u, "u", out),), tangent)
    return tangent


@helper(forceinline=True)
def _quadratic_step(x: Factored, u: Square) -> Factored:
    half = turned_times(x.white, u)
    step = mix(u, 1.0, turned_times(half, half), 0.5)
    return definite_or_nan(hermitian(mix(x.matrix, 1.0, step, 1.0)))


@formula
def _retract(x: Factored, u: Square) -> Square:
    return _quadratic_step(x, u).matrix


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """x + u + u inv(x) u / 2, which is of second order and never less than x / 2."""
    x = square(x, out)
    y = output(x, out)
    _retract((x,), (like(x, u, "u", out),), y)
    return y


@helper
def _geodesic_step(x: Factored, u: Square) -> Factored:
    root = times(x.lower, exponential(scaled(hermitian(whitened(x, u)), 0.5)))
    return definite_or_nan(hermitian(times_turned(root, root)))


@formula
def _exp(x: Factored, u: Square) -> Square:
    return _geodesic_step(x, u).matrix


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """x expm(inv(x) u)."""
    x = square(x, out)
    y = output(x, out)
    _exp((x,), (like(x, u, "u", out),), y)
    return y


@formula
def _log(x: Factored, y: Factored) -> Square:
    basis, weighted = log_factors(turned_times(y.lower, x.white))
    return colored(x.lower, turned_times(basis, weighted))


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """x logm(inv(x) y), the tangent whose exponential is y."""
    x = square(x, out)
    u = output(x, out)
    _log((x, like(x, y, "y", out)), (), u)
    return u


@formula
def _dist(x: Factored, y: Factored) -> float:
    weighted = log_factors(turned_times(y.lower, x.white))[1]
    return math.sqrt(contract(weighted, weighted))


@public
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared logarithms of the eigenvalues of inv(x) y."""
    x = square(x)
    return _dist((x, like(x, y, "y")), (), None)


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u itself, for all points have the same tangents."""
    x = square(x, out)
    return project(like(x, y, "y", out), like(x, u, "u", out), out)


@formula
def _isometric_transport(x: Factored, y: Factored, u: Square) -> Square:
    return colored(y.lower, whitened(x, u))


@public
def isometric_transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent at y with the coordinates that u has at x. Exchange x and y for its inverse."""
    x = square(x, out)
    v = output(x, out)
    _isometric_transport((x, like(x, y, "y", out)), (like(x, u, "u", out),), v)
    return v


@formula
def _parallel_transport(x: Factored, eta: Square, u: Square) -> Square:
    return colored(times(x.lower, exponential(scaled(whitened(x, eta), 0.5))), whitened(x, u))


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u, moved to `exp(x, eta)`: E u E', for E = expm(eta inv(x) / 2)."""
    x = square(x, out)
    v = output(x, out)
    _parallel_transport((x,), (like(x, eta, "eta", out), like(x, u, "u", out)), v)
    return v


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


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """Of inv(L) u inv(L)': sqrt(2) times the entries below the diagonal, then the diagonal."""
    x = square(x, out)
    s, c = square_scratch(x), output_of_shape((_dim(x),), np.float64, out)
    _whiten((x,), (like(x, u, "u", out),), s)
    _pack(s, c)
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = square(x, out)
    s, u = square_scratch(x), output(x, out)
    _unpack(coordinates(c, _dim(x), out), s)
    _color((x,), (s,), u)
    return u


@formula
def _gradient(x: Square, egrad: Square) -> Square:
    return hermitian(times(times(x, hermitian(egrad)), x))


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """x sym(egrad) x."""
    x = square(x, out)
    grad = output(x, out)
    _gradient((), (x, like(x, egrad, "egrad", out)), grad)
    return grad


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


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """sym(x ehess x + x sym(egrad) u), where ehess is the Euclidean Hessian applied to u."""
    x = square(x, out)
    terms, result = square_scratch(x), output(x, out)
    _hessian_terms(x, like(x, egrad, "egrad"), terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), result)
    return result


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


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    x = square(x, out)
    s, u = hermitian(gaussian_like(rng, x)), output(x, out)
    normalize(s)
    _color((x,), (s,), u)
    return u


@public
def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
    """The x that minimises sum(weights[i] dist(x, stack[i])^2), to rounding. It is unique.

    stack : (k, n, n), real or complex.
    weights : (k,), not negative and of any sum. Default: equal.
    """
    stack = _stack(stack)
    x = empty(stack.shape[1:], stack)
    geometric_mean(stack, shares(weights, len(stack)), x)
    return deliver(x, out)


@public
def _contains(x: Array) -> bool:
    return is_definite(x)


def _cone(name: str, n: int, dtype: Any, lost: int, clause: str, draw: Any, **own: Any) -> Manifold:
    """The manifold, or a totally geodesic part of it that has lost some dimensions."""
    n, dtype = size("n", n), field(dtype)
    is_real = dtype.kind == "f"
    return Manifold(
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
    )
