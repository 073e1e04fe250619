"""The rotation group SO(n): the component of `orthogonal` with determinant 1, and its kernels."""

import functools
from typing import Any

import numpy as np

from rgeo import orthogonal
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._geometry.frames import square
from rgeo._geometry.kernels import kernel
from rgeo._geometry.nearest_points import finite, nearest_rotation
from rgeo._geometry.tiny_rotations import determinant
from rgeo._means.compact import rotations_mean
from rgeo._native.jit import helper, public
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import shaped
from rgeo._numerics.factorizations import determinant_sign
from rgeo._numerics.square_matrices import is_tiny, read
from rgeo.orthogonal import (
    dist,
    exp,
    from_coordinates,
    inner,
    isometric_transport,
    log,
    norm,
    parallel_transport,
    project,
    random_tangent,
    retract,
    retract_cayley,
    retract_givens,
    retract_polar,
    riemannian_gradient,
    riemannian_hessian,
    to_coordinates,
    transport,
)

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
    "retract_cayley",
    "retract_givens",
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@public
def _keeps_orientation(x: Array) -> bool:
    return (determinant(read(x, 1.0)) if is_tiny(x) else determinant_sign(x)) > 0.0


@helper
def _real_square(x: Array, out: Any = None) -> Array:
    x = square(x, out)
    return shaped(x, x.shape, np.float64, "x", out)


@kernel(finite(_real_square))
def nearest(x: Array, out: Array) -> None:
    """The rotation nearest to any square x, as in Kabsch's method."""
    nearest_rotation(x, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed rotation."""
    x = orthogonal.random_point(rng, n, out)
    sign = determinant_sign(x)
    for i in range(n):
        x[i, 0] *= sign
    return x


mean = rotations_mean(__name__, project, exp, log)


@constructor
def manifold(n: int, *, retraction: str | None = None, transport: str = "projection") -> Manifold:
    """The (n, n) rotation matrices. The options are those of `orthogonal.manifold`."""
    n = size("n", n)
    return orthogonal._group(
        n,
        retraction,
        transport,
        np.float64,
        contains=_keeps_orientation,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        name=f"rotations({n})",
        requirement="have orthonormal columns and determinant 1",
    )
