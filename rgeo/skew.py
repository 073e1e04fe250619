"""Skew-symmetric (n, n) matrices, or skew-Hermitian ones, with the metric Re trace(u'v).

They are a flat space, so they take from `euclidean` whatever involves no projection.
"""

from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._geometry.mirrored import SKEW
from rgeo._geometry.mirrored_spaces import assemble, kernels_for
from rgeo.euclidean import dist, inner, log, norm, parallel_transport, transport

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "log",
    "manifold",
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


(
    project,
    retract,
    to_coordinates,
    from_coordinates,
    riemannian_gradient,
    riemannian_hessian,
    nearest,
    random_point,
    random_tangent,
) = kernels_for(__name__, SKEW)
exp = retract


@constructor
def manifold(n: int, *, dtype: Any = np.float64) -> Manifold:
    """The skew-symmetric (n, n) matrices.

    dtype : `np.float64`, or `np.complex128` for the skew-Hermitian ones.
    """
    return assemble(__name__, SKEW, n, dtype)
