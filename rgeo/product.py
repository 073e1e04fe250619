"""Products and powers of any manifolds.

The kernels take the manifold as their last argument before `out`, and serve any `Manifold`.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rgeo._bundle.manifold import Manifold, assemble, constructor, draw_stack, require_manifold
from rgeo._bundle.manifold_methods import (
    add,
    dist,
    exp,
    from_coordinates,
    inner,
    log,
    norm,
    project,
    random_tangent,
    retract,
    riemannian_gradient,
    riemannian_hessian,
    scale,
    to_coordinates,
    transport,
)
from rgeo._bundle.options import size
from rgeo._native.layouts import Leaf, mapped
from rgeo._numerics.annotations import Point
from rgeo._numerics.resources import require_memory

__all__ = [
    "add",
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "log",
    "manifold",
    "norm",
    "power",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "scale",
    "to_coordinates",
    "transport",
]


def random_point(rng: np.random.Generator, manifold: Manifold) -> Point:
    """A point with each factor drawn by its own `random_point`. For Python callers only."""
    return require_manifold(manifold).random_point(rng)


def _draw_each(factors: Sequence[Manifold], rng: np.random.Generator) -> Point:
    return tuple(factor.random_point(rng) for factor in factors)


@constructor
def manifold(factors: Sequence[Manifold]) -> Manifold:
    """The product of a tuple of manifolds. A point is the tuple of their points."""
    if not isinstance(factors, tuple | list) or not factors:
        raise TypeError("factors must be a tuple of manifolds, as in product.manifold((m1, m2))")
    factors = [require_manifold(factor, f"factor {i}") for i, factor in enumerate(factors)]
    return assemble(
        f"product({', '.join(factor._name for factor in factors)})",
        [replace(part, depth=part.depth + 1) for factor in factors for part in factor._parts],
        tuple(factor._form for factor in factors),
        math.hypot(*(factor.typical_distance for factor in factors)),
        functools.partial(_draw_each, factors),
    )


@constructor
def power(base: Manifold, k: int) -> Manifold:
    """The product of k copies of a manifold. A point is a stack of shape (k, ...), or a tuple of
    such stacks if the base's points are tuples."""
    base, k = require_manifold(base, "base"), size("k", k)
    require_memory(f"a stack of k = {k} points", k, base._layout.end)
    return assemble(
        f"power({base._name}, {k})",
        [replace(part, count=k * part.count, depth=0) for part in base._parts],
        mapped(lambda leaf: Leaf((k, *leaf.shape), leaf.dtype), base._form),
        math.sqrt(k) * base.typical_distance,
        functools.partial(draw_stack, base, k),
    )
