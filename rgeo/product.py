"""Products and powers of any manifolds.

The kernels take the manifold as their last argument before `out`, and serve any `Manifold`.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rgeo._bundle.forms import as_arrays
from rgeo._bundle.manifold import Manifold, assemble, constructor, require_manifold
from rgeo._bundle.manifold_methods import (
    add,
    dist,
    exp,
    from_coordinates,
    inner,
    log,
    nearest,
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
from rgeo._native.layouts import Leaf, leaves, mapped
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
    "nearest",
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


def _draw_stack(base: Manifold, k: int, rng: np.random.Generator) -> Point:
    """k random points."""
    stacks = mapped(lambda leaf: np.empty((k, *leaf.shape), leaf.dtype), base._form)
    for i in range(k):
        point = as_arrays(base.random_point(rng), base._form, "what random_point returned")
        for stack, array in zip(leaves(stacks), leaves(point), strict=True):
            if array.shape != stack.shape[1:] or not np.can_cast(array.dtype, stack.dtype):
                raise ValueError(f"what random_point returned is no point of {base._name}")
            stack[i] = array
    return stacks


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
        functools.partial(_draw_stack, base, k),
    )
