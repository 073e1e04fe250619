"""The inverse of J'J, from the factor at hand, for verification to displace x by.

J'J lacks the residual's own curvature, which alone can make a saddle, and it takes J on trust.
With this inverse, one or two products show whether either matters.
"""

import math

from rgeo._blocks import multiply
from rgeo._blocks.cells import from_tangent, to_tangent
from rgeo._bundle.arena import new, numbers
from rgeo._cholesky.substitution import solve
from rgeo._fit.linear_solvers import QR, Stepper
from rgeo._fit.model import least_scale
from rgeo._fit.sparse_step import scaled_square
from rgeo._fit.sparse_system import factorize
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._native.routines import routine
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, dot, fill, length
from rgeo._residuals.residual import fit_of
from rgeo._run.basis import from_coordinates, to_coordinates
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import InverseHessian, Run
from rgeo._scaling.thresholds import SLIGHT


class Inverse(metaclass=Struct):
    run: Run
    stepper: Stepper
    offered: InverseHessian
    least_image: float  # beside its columns, that a direction is given if J does not see them all
    # For QR: the lengths of the columns, and the triangle's diagonal, in the order of the pivots
    lengths: Vector
    diagonal: Vector
    y: Vector


@linked
def new_inverse(run: Run, stepper: Stepper) -> Inverse:
    inverse, offered, dim = new(run.arena, Inverse), new(run.arena, InverseHessian), run.space.dim
    inverse.run, inverse.stepper, inverse.offered = run, stepper, offered
    offered.state, offered.times = address_of(inverse), routine(_times)
    offered.draw, offered.length = routine(_draw), routine(_length)
    if stepper.solver == QR:
        inverse.lengths, inverse.y = numbers(run.arena, dim), numbers(run.arena, dim)
        inverse.diagonal = numbers(run.arena, dim)
    return inverse


@linked(lean=True)
def invert(run: Run, inverse: Inverse) -> None:
    """At the point whose model the stepper has taken."""
    stepper, model = inverse.stepper, inverse.stepper.model
    inverse.least_image = 0.0 if model.sees_all else SLIGHT
    if stepper.solver != QR:
        if stepper.sparse.factored != inverse.least_image**2:
            factorize(run, model, stepper.sparse, inverse.least_image**2)
        return
    qr, longest = stepper.dense.factors.first, 0.0
    for j, k in enumerate(qr.order):
        inverse.lengths[j] = stepper.dense.lengths[k] * model.scales[k]
        longest = max(longest, inverse.lengths[j])
    for j, size in enumerate(inverse.lengths):
        pivot = size * qr.diagonal[j] if j < stepper.dense.factors.rank else 0.0
        least = inverse.least_image * max(size, least_scale(run, longest or math.inf))
        inverse.diagonal[j] = math.copysign(max(abs(pivot), least), pivot)


@helper(lean=True)
def _add_column(inverse: Inverse, j: int, factor: float) -> None:
    """To `y`, the part of the triangle's column that is above its diagonal."""
    qr, y = (
        inverse.stepper.dense.factors.first,
        inverse.y[: min(j, inverse.stepper.dense.factors.rank)],
    )
    combine(1.0, y, factor * inverse.lengths[j], qr.columns[qr.order[j], : len(y)], y)


@linked(lean=True)
def _substitute_back(inverse: Inverse, out: Vector) -> None:
    """From `y` for QR, and else from the sparse work's remainder."""
    run, stepper, y = inverse.run, inverse.stepper, inverse.y
    if stepper.solver == QR:
        z, order = stepper.model.z, stepper.dense.factors.first.order
        for j in range(len(y) - 1, -1, -1):
            z[order[j]] = y[j] / inverse.diagonal[j] if inverse.diagonal[j] else 0.0
            _add_column(inverse, j, -z[order[j]])
        from_coordinates(run, stepper.dense.basis, z, out)
    else:
        work, pattern = stepper.sparse, stepper.sparse.pattern
        solve(work.normal.factor, work.remainder, work.pulled)
        to_tangent(pattern.cells, pattern.cell_starts, work.bases, work.pulled, out)
    for k in stepper.model.held:
        out[k] = 0.0
    if run.objective.problem.terms:
        for k in fit_of(run.objective).blocks.fixed:
            out[k] = 0.0


@linked(lean=True)
def _encode(inverse: Inverse, u: Vector) -> None:
    stepper = inverse.stepper
    if stepper.solver == QR:
        to_coordinates(inverse.run, stepper.dense.basis, u, stepper.model.z)
    else:
        work, pattern = stepper.sparse, stepper.sparse.pattern
        from_tangent(pattern.cells, pattern.cell_starts, work.bases, u, work.remainder)


@linked(lean=True)
def _times(inverse: Inverse, u: Vector, out: Vector) -> None:
    stepper, y = inverse.stepper, inverse.y
    _encode(inverse, u)
    for j in range(len(y)):
        k, count = stepper.dense.factors.first.order[j], min(j, stepper.dense.factors.rank)
        column = stepper.dense.factors.first.columns[k, :count]
        left = stepper.model.z[k] - inverse.lengths[j] * dot(column, y[:count])
        y[j] = left / inverse.diagonal[j] if inverse.diagonal[j] else 0.0
    _substitute_back(inverse, out)


@linked(lean=True)
def _draw(inverse: Inverse, out: Vector) -> None:
    run, work, image = inverse.run, inverse.stepper.sparse, inverse.stepper.model.image
    if inverse.stepper.solver == QR:
        draw_signs(run, inverse.y)
    elif run.budget.expired or not run.space.euclidean_metric:
        fill(out, 0.0)  # the factor is unfinished, or its bases are not orthonormal in the metric
        return
    else:
        draw_signs(run, image)
        multiply.pull_back(work.pattern, work.values, image, work.remainder, work.remainder[:0])
        draw_signs(run, work.pulled)
        for k in range(len(work.pulled)):
            work.remainder[k] += inverse.least_image * math.sqrt(work.squares[k]) * work.pulled[k]
    _substitute_back(inverse, out)


@linked(lean=True)
def _length(inverse: Inverse, u: Vector) -> float:
    stepper, y = inverse.stepper, inverse.y
    _encode(inverse, u)
    if stepper.solver != QR:
        work, image = stepper.sparse, stepper.model.image
        multiply.times(work.pattern, work.values, work.remainder, image)
        damped = inverse.least_image**2 * scaled_square(work.squares, work.remainder)
        return math.sqrt(dot(image, image) + damped)
    for j, k in enumerate(stepper.dense.factors.first.order):
        _add_column(inverse, j, stepper.model.z[k])
        y[j] = stepper.model.z[k] * inverse.diagonal[j]
    return length(y)
