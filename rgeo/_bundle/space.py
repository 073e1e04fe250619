"""A manifold as solvers see it: operations on flat vectors.

A space is a row of blocks. Each block is one bundle of kernels that serves a run of equal items,
so products and powers need no code of their own.
"""

import math
from typing import Any

import numpy as np

from rgeo._native.adapter import Bundle
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, pointer
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy, dot, length

INNER, PROJECT, RETRACT, TRANSPORT, CARRY, GRADIENT, HESSIAN_TERMS, HESSIAN = range(8)
CONTAINS, TO_COORDINATES, FROM_COORDINATES, EXP, LOG, SQUARED_DIST = range(8, 14)
NEAREST = 14  # its second slot holds zeros, since a zero step may stand in for it
FLAT_GRADIENT = 15  # GRADIENT, from slopes along the axes of a flat point
PRECONDITION = 16
CARRY_MOMENTUM = 17  # CARRY, or where that distorts lengths a transport that keeps them


class Space(metaclass=Struct):
    owner: int
    layout: int
    blocks: int  # address of the blocks' addresses
    block_count: int
    singles: int  # address of those of the same blocks for one item, which starts a flat vector
    anatomy: int  # address of, for each block: whether it is flat, its arrays' count, their sizes
    frames: int  # address of, for each block, its `Part.frames`
    items: int
    size: int  # of a flat point
    dim: int
    typical_distance: float
    euclidean_metric: bool
    is_cone: bool  # lengths are in the units of the points
    tests_membership: bool
    is_factored: bool  # a block's Euclidean derivatives are not shaped like its points
    preconditions: bool  # a block has a preconditioner of its own
    path_matters: bool  # a block has both kinds of transport, which may differ for tiny steps too


@helper(lean=True)
def block(space: Space, index: int) -> Bundle:
    return at(Bundle, pointer(space.blocks, np.intp)[index])


@helper(lean=True)
def single(space: Space, index: int) -> Bundle:
    return at(Bundle, pointer(space.singles, np.intp)[index])


@linked(lean=True)
def _apply(space: Space, role: int, a: int, b: int, c: int, d: int, out: int) -> float:
    total = 0.0
    for index in range(space.block_count):
        total += invoke(block(space, index), role, a, b, c, d, out)
    return total


@helper(lean=True)
def apply(space: Space, role: int, a: Any, b: Any, c: Any, d: Any, out: Any) -> float:
    """Run one operation on every block, and sum the numbers. Unused slots hold None."""
    if space.block_count == 1:
        return invoke(block(space, 0), role, a, b, c, d, out)
    slots = address_of(a), address_of(b), address_of(c), address_of(d), address_of(out)
    return _apply(space, role, *slots)


@linked(lean=True)
def offers(space: Space, role: int) -> bool:
    found = True
    for index in range(space.block_count):
        found &= has(block(space, index), role)
    return found


@helper(lean=True)
def contains(space: Space, x: Vector) -> bool:
    if not space.tests_membership:
        return True
    return apply(space, CONTAINS, x, None, None, None, None) == space.items


@helper(lean=True)
def inner(space: Space, x: Vector, u: Vector, v: Vector) -> float:
    return dot(u, v) if space.euclidean_metric else apply(space, INNER, x, u, v, None, None)


@helper(lean=True)
def norm(space: Space, x: Vector, u: Vector) -> float:
    return length(u) if space.euclidean_metric else math.sqrt(abs(inner(space, x, u, u)))


# In what follows `out` is never one of the inputs.


@helper(lean=True)
def project(space: Space, x: Vector, u: Vector, out: Vector) -> None:
    apply(space, PROJECT, x, u, None, None, out)


@linked(lean=True)
def precondition(space: Space, x: Vector, u: Vector, out: Vector) -> None:
    """The blocks' own preconditioners, and the identity for those that have none."""
    copy(u, out)
    for index in range(space.block_count):
        if has(block(space, index), PRECONDITION):
            invoke(block(space, index), PRECONDITION, x, u, None, None, out)


@helper(lean=True)
def retract(space: Space, x: Vector, u: Vector, out: Vector) -> None:
    apply(space, RETRACT, x, u, None, None, out)


@helper(lean=True)
def transport(space: Space, x: Vector, y: Vector, u: Vector, out: Vector) -> None:
    """Move u from x to any point y near it."""
    apply(space, TRANSPORT, x, y, u, None, out)


@helper(lean=True)
def carry(space: Space, x: Vector, step: Vector, y: Vector, u: Vector, out: Vector) -> None:
    """Move u from x to y = retract(x, step), by the transport that the manifold was built with."""
    apply(space, CARRY, x, y, u, step, out)
