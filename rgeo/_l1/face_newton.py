"""A Newton step among the entries that are not zero, where the l1 term is linear.

As in Huang and Si's proximal Newton-CG, conjugate gradients work in the tangents that keep the
zeros. An entry that would change its sign becomes zero, and the rest are solved for again.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._l1.normals import Normals, add_normal, factorise, make_tangent
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale
from rgeo._solver.objective import hessian
from rgeo._solver.run import Run, vector

_ROUNDS = 8


class Face(metaclass=Struct):
    normals: Normals
    radius: float
    signs: Vector  # of the entries that may move, and 0 for the others
    old_signs: Vector
    multiplier: Vector  # that of the proximal step
    start: Vector  # the step before and after a round of conjugate gradients
    goal: Vector
    slope: Vector
    step: Vector
    residual: Vector
    direction: Vector
    product: Vector
    spare: Vector
    is_on_boundary: bool


@linked
def new_face(run: Run, normals: Normals, multiplier: Vector) -> Face:
    face = new(run.arena, Face)
    face.normals, face.multiplier = normals, multiplier
    face.old_signs, face.start, face.goal = vector(run), vector(run), vector(run)
    face.signs, face.slope, face.step = vector(run), vector(run), vector(run)
    face.residual, face.direction = vector(run), vector(run)
    face.product, face.spare = vector(run), vector(run)
    return face


@linked(lean=True)
def _project(run: Run, face: Face, u: Vector) -> None:
    for k in range(len(u)):
        u[k] = u[k] if face.signs[k] != 0.0 else 0.0
    make_tangent(face.normals, run.here.x, face.signs, face.spare, u)


@helper(lean=True)
def _bend(run: Run, face: Face, u: Vector, out: Vector) -> None:
    """The cost's Hessian, and the l1 term's, which comes from the manifold's curvature alone."""
    hessian(run, u, out)
    add_normal(face.normals, u, -1.0, face.multiplier, out)


@linked(lean=True)
def _conjugate_gradients(run: Run, face: Face, target: float, limit: int) -> None:
    """Go on from the step, until the residual is that short or the step as long as the radius."""
    step, r, d, product = face.step, face.residual, face.direction, face.product
    size = length(r)
    scale(-1.0 / size, r, d)  # like the residual over its length, so that no product overflows
    for _ in range(limit):
        if not size > target or run.expired:
            return
        _bend(run, face, d, product)
        _project(run, face, product)
        curvature, cross, squares = dot(d, product), dot(step, d), dot(d, d)
        gap = max(face.radius**2 - dot(step, step), 0.0)
        furthest = (math.sqrt(cross * cross + squares * gap) - cross) / squares
        if not abs(curvature) < np.inf:
            return
        face.is_on_boundary = not size < furthest * curvature
        alpha = furthest if face.is_on_boundary else size / curvature
        combine(1.0, step, alpha, d, step)
        if face.is_on_boundary:
            return
        combine(1.0, r, alpha, product, r)
        before, size = size, length(r)
        combine(-1.0 / size, r, size / before, d, d)


@helper(lean=True)
def _first_crossing(run: Run, face: Face) -> float:
    """The part of the way from `start` to `goal` at which an entry first reaches zero."""
    x, first = run.here.x, np.inf
    for k in range(len(x)):
        if face.signs[k] * (x[k] + face.goal[k]) < 0.0:
            first = min(first, (x[k] + face.start[k]) / (face.start[k] - face.goal[k]))
    return max(first, 0.0)


@linked(lean=True)
def _model_at(run: Run, face: Face, part: float) -> float:
    """Make the step that part of the way, with the entries that have crossed zero held there."""
    x, step = run.here.x, face.step
    combine(1.0 - part, face.start, part, face.goal, step)
    copy(face.old_signs, face.signs)
    for _ in range(3):
        has_crossed = False
        for k in range(len(x)):
            if face.signs[k] != 0.0 and face.signs[k] * (x[k] + step[k]) <= 1e-9 * abs(x[k]):
                step[k], face.signs[k], has_crossed = -x[k], 0.0, True
        if not has_crossed:
            break
        factorise(face.normals, x, face.signs, 0.0)
        make_tangent(face.normals, x, face.signs, face.spare, step)
    _bend(run, face, step, face.product)
    model = dot(face.slope, step) + 0.5 * dot(step, face.product)
    for k in range(len(x)):
        model += 2.0 * run.l1 * max(-face.signs[k] * (x[k] + step[k]), 0.0)
    return model


@linked(lean=True)
def newton_step(run: Run, face: Face, accuracy: float) -> float:
    """Set the face's step, to a residual of about this part of the slope. Returns the fall in the
    cost that the model promises."""
    x, count, model = run.here.x, 0, 0.0
    for k in range(len(x)):
        face.signs[k] = np.sign(x[k])
        face.slope[k] = run.here.grad[k] + run.l1 * face.signs[k]
        count += x[k] != 0.0
    add_normal(face.normals, x, -1.0, face.multiplier, face.slope)
    factorise(face.normals, x, face.signs, 0.0)
    fill(face.step, 0.0)
    fill(face.product, 0.0)
    target, face.is_on_boundary = -1.0, False
    for _ in range(_ROUNDS):
        combine(1.0, face.slope, 1.0, face.product, face.residual)
        _project(run, face, face.residual)
        _project(run, face, face.residual)  # the first leaves the rounding of a long normal
        target = accuracy * length(face.residual) if target < 0.0 else target
        copy(face.step, face.start)
        copy(face.signs, face.old_signs)
        _conjugate_gradients(run, face, target, 4 * count + 10)
        copy(face.step, face.goal)
        first, part, before = _first_crossing(run, face), 1.0, model
        while True:
            model = _model_at(run, face, part)
            if not model > before or part <= first:
                break
            part = max(0.3 * part, first) if part > 1e-3 else first
        if model > before:  # the entries that are left cannot stay orthogonal without that one
            copy(face.start, face.step)
            return -before
        if first > 1.0 or run.expired:
            break
    return -model
