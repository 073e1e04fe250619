"""Doubly stochastic matrices: (n, n), with positive entries, and rows and columns that sum to 1.

The metric is Fisher's, sum(u v / x), and a tangent's rows and columns sum to 0. Products and
quotients of matrices are entrywise here. All kernels but the metric take O(n^3) operations.

A minimiser may lie on the boundary. No step takes an entry below 1e-15, and those below 1e-12
stand for zero: see `riemannian_gradient`.

See Douik and Hassibi, "Manifold optimization over the set of doubly stochastic matrices: a
second-order geometry" (2019).
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import simplex
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._bundle.traits import along_curves
from rgeo._geometry.frames import square
from rgeo._geometry.kernels import kernel
from rgeo._geometry.marginals import SMALLEST, balance, cancel_sums
from rgeo._geometry.nearest_points import MARGIN, finite, rescale
from rgeo._geometry.reduced_costs import reduce_gradient
from rgeo._geometry.shapes import check_size, gaussian
from rgeo._native.jit import helper, public
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import shaped
from rgeo._numerics.vectors import fill_gaussian, flat, scale

__all__ = [
    "inner",
    "manifold",
    "nearest",
    "norm",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "transport",
]

# An entry this near its bound goes there unless it is growing, or a huge cost on it would change
# with every scaling.
_PINNED = 2.0 * SMALLEST


@helper
def _point(x: Array, out: Any = None) -> Array:
    x = square(x, out)
    return shaped(x, x.shape, np.float64, "x", out)


@public
def _contains(x: Array) -> bool:
    positive = True
    for entry in flat(x):
        positive &= entry > 0.0
    return positive


@kernel(_point)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric sum(u v / x)."""
    return simplex.inner(flat(x), flat(u), flat(v))


@kernel(_point)
def norm(x: Array, u: Array) -> float:
    """|u / sqrt(x)|."""
    return simplex.norm(flat(x), flat(u))


@kernel(_point)
def project(x: Array, u: Array, out: Array) -> None:
    """u[i, j] - x[i, j] (a[i] + b[j]), the tangent nearest to u in the metric."""
    cancel_sums(x, u, out)


@helper(lean=True)
def _growth(t: float) -> float:
    """1 + t + t^2 / 4 to second order. The simplex's reflection would bring some entries near zero
    long before the others, and here those would block each cycle of entries that they lie on."""
    t = -1e150 if t < -1e150 else 1e150 if t > 1e150 else t
    return (1.0 + 0.5 * t) ** 2 if t > 0.0 else 1.0 / (1.0 - t + 0.75 * t * t)


@kernel(_point)
def retract(x: Array, u: Array, out: Array) -> None:
    """x f(u / x), with its rows and columns scaled to sum to 1. A second-order retraction.

    f(t) is (1 + t / 2)^2 for t > 0, and otherwise 1 / (1 - t + 3 t^2 / 4).
    """
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = x[i, j] * _growth(u[i, j] / x[i, j])
    balance(out)
    for i in range(len(x)):
        for j in range(len(x)):
            if out[i, j] < _PINNED and u[i, j] < 0.1 * x[i, j]:
                out[i, j] = SMALLEST


@kernel(_point)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """project(y, u sqrt(y / x)). The factor keeps the length of u as entries shrink."""
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = u[i, j] * math.sqrt(y[i, j] / x[i, j])
    cancel_sums(y, out, out)


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """project(x, x egrad).

    Once entries below 1e-12 make up a fair part of that, they count as bounds that x has met, and
    those that the cost presses against zero are left out. So the gradient vanishes at a minimiser
    on the boundary, but not at the other vertices, where the plain formula fades just as much.
    """
    reduce_gradient(x, egrad, scratch(x.shape, x), out)


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    reduce_gradient(x, egrad, out, scratch(x.shape, x))


@public
def _hessian(x: Array, reduced: Array, ehess: Array, u: Array, out: Array) -> None:
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = x[i, j] * ehess[i, j] + 0.5 * reduced[i, j] * u[i, j]
    cancel_sums(x, out, out)


@kernel(_point)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, x ehess + z u / 2), where ehess is the Euclidean Hessian applied to u, and
    z = project(x, x egrad) / x."""
    reduced = scratch(x.shape, x)
    _hessian_terms(x, egrad, reduced)
    _hessian(x, reduced, ehess, u, out)


@kernel(finite(_point))
def nearest(x: Array, out: Array) -> None:
    """Any square x, raised to above zero and with its rows and columns scaled to sum to 1. That is
    nearest in relative entropy."""
    rescale(x, out)
    entries = flat(out)
    for k in range(len(entries)):
        entries[k] = entries[k] if entries[k] > 0.0 else MARGIN
    balance(out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """Exponentially distributed entries, with the rows and columns scaled to sum to 1."""
    check_size(n)
    x = gaussian(rng, (n, n), np.float64, out)
    entries = flat(x)
    for k in range(n * n):
        entries[k] = entries[k] ** 2 + rng.standard_normal() ** 2
    balance(x)
    return x


@kernel(_point)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    fill_gaussian(rng, out)
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] *= math.sqrt(x[i, j])
    cancel_sums(x, out, out)
    scale(1.0 / norm(x, out) if len(x) > 1 else 0.0, out, out)


@constructor
def manifold(n: int) -> Manifold:
    """The (n, n) matrices of positive entries whose rows and columns each sum to 1."""
    n = size("n", n)
    bundle = Manifold(
        (n, n),
        (n - 1) ** 2,
        inner=inner,
        project=project,
        retract=retract,
        transport=transport,
        riemannian_gradient=riemannian_gradient,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        contains=_contains,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        typical_distance=math.pi * math.sqrt(n),
        name=f"doubly_stochastic({n})",
        requirement="have positive entries, and rows and columns that sum to 1",
    )
    return along_curves(bundle, retract)
