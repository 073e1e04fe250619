"""The `mean` of `sphere`, `grassmann` and `rotations`, each made from that module's kernels."""

import math
from typing import Any

import numpy as np

from rgeo._geometry.frames import TOLERANCE, is_square, is_tall, mend_frame
from rgeo._geometry.nearest_points import nearest_rotation
from rgeo._geometry.shapes import has_entries
from rgeo._means.restarts import compact_mean
from rgeo._means.stacks import stack_check
from rgeo._native.interrupts import heed_interrupts_at
from rgeo._native.jit import belonging_to, helper, linked, public
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail, shaped
from rgeo._numerics.factorizations import determinant_sign, orthonormalize
from rgeo._numerics.products import add_product, gram
from rgeo._numerics.vectors import combine, copy, fill, flat, length, normalize


@linked
def _weighted_sum(stack: Array, weights: Vector, out: Array) -> None:
    fill(out, 0.0)
    for i in range(len(stack)):
        combine(1.0, out, weights[i], stack[i], out)


@helper
def _sphere_guess(stack: Array, weights: Vector, x: Array) -> int:
    for i in range(len(stack)):
        if not abs(length(stack[i]) - 1.0) <= TOLERANCE:
            fail("point {} of stack has length {:g} but must have length 1", (i, length(stack[i])))
        normalize(stack[i])
    _weighted_sum(stack, weights, x)
    if length(x) < 1e-14:
        copy(stack[0], x)
    normalize(x)
    return flat(x).size - 1


def sphere_mean(module: str, project: Any, exp: Any, log: Any) -> Any:
    checked = stack_check(
        None, has_entries, "(k, n) or (k, m, n), with each size at least 1", "point"
    )
    run = compact_mean(module, _sphere_guess, project, exp, log, 0.5 * math.pi)

    @public
    @belonging_to(module)
    def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
        """A unit vector x that minimises sum(weights[i] dist(x, stack[i])^2).

        It is unique if it lies within a right angle of all the points, and on a circle it is exact.
        Otherwise it is the best local minimiser that a search from many starts finds.

        stack : (k, n), or a stack of points of another shape; real or complex.
        weights : (k,), not negative and of any sum. Default: equal.
        """
        return run(checked(stack), weights, out)

    return mean


@helper
def _grassmann_guess(stack: Array, weights: Vector, x: Array) -> int:
    for i in range(len(stack)):
        heed_interrupts_at(i, x.size)
        mend_frame(stack[i], ("matrix ", i, " of stack"))
    overlap, before = square_scratch(x), scratch(x.shape, x)
    copy(stack[np.argmax(weights)], x)
    for _ in range(20):  # toward the dominant eigenspace of the average projector
        copy(x, before)
        fill(x, 0.0)
        for i in range(len(stack)):
            heed_interrupts_at(i, x.size)
            gram(stack[i], before, overlap)
            add_product(1.0, x, weights[i], stack[i], overlap, x)
        orthonormalize(x)
    return (len(x) - x.shape[1]) * flat(x[0]).size


def grassmann_mean(module: str, project: Any, exp: Any, log: Any) -> Any:
    checked = stack_check(2, is_tall, "(k, n, p), with k >= 1 and n >= p >= 1", "matrix")
    run = compact_mean(module, _grassmann_guess, project, exp, log, 0.25 * math.pi)

    @public
    @belonging_to(module)
    def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
        """A basis x that minimises sum(weights[i] dist(x, stack[i])^2).

        Its span is unique if it lies within pi / 4 of all the points, and in the plane it is exact.
        Otherwise it is the best local minimiser that a search from many starts finds.

        stack : (k, n, p), real or complex, each with orthonormal columns.
        weights : (k,), not negative and of any sum. Default: equal.
        """
        return run(checked(stack), weights, out)

    return mean


@helper
def _rotations_guess(stack: Array, weights: Vector, x: Array) -> int:
    for i in range(len(stack)):
        heed_interrupts_at(i, x.size)
        mend_frame(stack[i], ("matrix ", i, " of stack"))
        if not determinant_sign(stack[i]) > 0.0:
            fail("matrix {} of stack is not a rotation: its determinant is -1", (i,))
    _weighted_sum(stack, weights, x)
    nearest_rotation(x, x)
    return len(x) * (len(x) - 1) // 2


def rotations_mean(module: str, project: Any, exp: Any, log: Any) -> Any:
    checked = stack_check(2, is_square, "(k, n, n), with k and n at least 1", "matrix")
    run = compact_mean(module, _rotations_guess, project, exp, log, math.pi / math.sqrt(2.0))

    @public
    @belonging_to(module)
    def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
        """A rotation x that minimises sum(weights[i] dist(x, stack[i])^2).

        It is unique if it lies within a quarter turn of all the points, and in the plane it is
        exact. Otherwise it is the best local minimiser that a search from many starts finds.

        stack : (k, n, n).
        weights : (k,), not negative and of any sum. Default: equal.
        """
        stack = checked(stack)
        return run(shaped(stack, stack.shape, np.float64, "stack"), weights, out)

    return mean
