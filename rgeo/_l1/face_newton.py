"""A Newton step among the entries that are not zero, where the l1 term is linear.

As in Huang and Si's proximal Newton-CG, conjugate gradients work in the tangents that keep the
zeros. An entry that would change its sign becomes zero, and the rest are solved for again.
They work in the entries' scales, in which the region is a ball.
"""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._l1.absolute_sum import weight_of
from rgeo._l1.entry_scales import EntryScales, curve, stretch
from rgeo._l1.normals import Normals, add_normal, factorise, make_tangent
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._native.routines import routine
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale
from rgeo._objective.evaluation import lacks_gradient
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run, vector
from rgeo._steps.forcing import default_limit
from rgeo._steps.steihaug import truncated_cg
from rgeo._steps.subproblem import Stop, Subproblem, new_subproblem
from rgeo._steps.symmetric_operator import Operator

_ROUNDS = 8
_LEVEL, _ROUGHLY_LEVEL = 1e-7, 1e-4  # curvatures that differences cannot tell from none
_UNLIKELY = 1e-3  # that a random vector's part along one direction is as short as this


class Face(metaclass=Struct):
    run: Run
    normals: Normals
    scales: EntryScales
    work: Subproblem
    radius: float
    shift: float  # added to the Hessian, in the scales
    signs: Vector  # of the entries that may move, and 0 for the others
    old_signs: Vector
    multiplier: Vector  # that of the proximal step
    start: Vector  # the step before and after a round of conjugate gradients
    goal: Vector
    slope: Vector
    step: Vector
    product: Vector
    spare: Vector
    is_on_boundary: bool


@linked(lean=True)
def _project(run: Run, face: Face, u: Vector) -> None:
    for k in range(len(u)):
        u[k] = u[k] if face.signs[k] != 0.0 else 0.0
    make_tangent(face.normals, run.here.x, face.signs, face.spare, u)


@linked(lean=True)
def _times(face: Face, u: Vector, out: Vector) -> None:
    run, scales, plain = face.run, face.scales, u
    if scales.is_uneven:
        plain = face.spare
        copy(u, plain)
        stretch(scales, plain)
    curve(run, scales, face.multiplier, plain, out)
    stretch(scales, out)
    if face.shift:
        combine(1.0, out, face.shift, u, out)
    _project(run, face, out)


@linked
def new_face(run: Run, scales: EntryScales, multiplier: Vector) -> Face:
    face, operator = new(run.arena, Face), new(run.arena, Operator)
    operator.state, operator.times, operator.budget = address_of(face), routine(_times), run.budget
    face.run, face.scales, face.normals, face.multiplier = run, scales, scales.normals, multiplier
    face.work = new_subproblem(run.arena, operator, run.space.size)
    face.old_signs, face.start, face.goal = vector(run), vector(run), face.work.step
    face.signs, face.slope, face.step = vector(run), vector(run), vector(run)
    face.product, face.spare, face.work.offset = face.work.product, vector(run), vector(run)
    return face


@helper(lean=True)
def _find_goal(face: Face, residual: Vector, target: float, limit: int) -> None:
    """Go on from the start, until the residual is that short or the step as long as the radius."""
    if not length(residual) > target:
        copy(face.start, face.goal)
        return
    for k in range(len(residual)):
        face.work.offset[k] = face.start[k] / face.scales.sizes[k]
    truncated_cg(face.work, residual, face.radius, target, limit)
    stretch(face.scales, face.work.step)
    combine(1.0, face.start, 1.0, face.work.step, face.goal)
    face.is_on_boundary = face.work.stop in (Stop.BOUNDARY.value, Stop.NEGATIVE_CURVATURE.value)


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
    curve(run, face.scales, face.multiplier, step, face.product)
    model = dot(face.slope, step) + 0.5 * dot(step, face.product)
    for k in range(len(x)):
        model += 2.0 * weight_of(run) * max(-face.signs[k] * (x[k] + step[k]), 0.0)
    return model


@linked(lean=True)
def newton_step(run: Run, face: Face, accuracy: float) -> float:
    """Set the face's step, to a residual of about this part of the slope. Returns the fall in the
    cost that the model promises."""
    x, count, model = run.here.x, 0, 0.0
    for k in range(len(x)):
        face.signs[k] = np.sign(x[k])
        face.slope[k] = run.here.grad[k] + weight_of(run) * face.signs[k]
        count += x[k] != 0.0
    add_normal(face.normals, x, -1.0, face.multiplier, face.slope)
    factorise(face.normals, x, face.signs, 0.0)
    fill(face.step, 0.0)
    fill(face.product, 0.0)
    target, face.is_on_boundary = -1.0, False
    for _ in range(_ROUNDS):
        copy(face.step, face.start)
        residual = face.step  # whose room is free until `_model_at`
        combine(1.0, face.slope, 1.0, face.product, residual)
        stretch(face.scales, residual)
        _project(run, face, residual)
        _project(run, face, residual)  # the first leaves the rounding of a long normal
        target = accuracy * length(residual) if target < 0.0 else target
        copy(face.signs, face.old_signs)
        _find_goal(face, residual, target, default_limit(count))
        first, part, before = _first_crossing(run, face), 1.0, model
        while True:
            model = _model_at(run, face, part)
            if not model > before or part <= first:
                break
            part = max(0.3 * part, first) if part > 1e-3 else first
        if model > before:  # the entries that are left cannot stay orthogonal without that one
            copy(face.start, face.step)
            return -before
        if first > 1.0 or run.budget.expired:
            break
    return -model


@linked(lean=True)
def find_negative_curvature(run: Run, face: Face) -> bool:
    """Among the entries that have `signs`. If there is any, the face's step is a unit along it.

    Conjugate gradients cannot shrink the part of a residual that lies along such a direction, so
    from a random one they either converge or meet it. A shift lets them pass level directions.
    """
    work, residual, count = face.work, face.step, int(dot(face.signs, face.signs))
    factorise(face.normals, run.here.x, face.signs, 0.0)
    draw_uniform(run, residual)
    _project(run, face, residual)
    _project(run, face, residual)
    if not length(residual) > _LEVEL:  # the face is a single point
        return False
    fill(work.offset, 0.0)
    face.shift = face.scales.curvature * (_ROUGHLY_LEVEL if lacks_gradient(run) else _LEVEL)
    truncated_cg(work, residual, np.inf, _UNLIKELY, default_limit(count))
    face.shift = 0.0
    scale(1.0 / length(work.direction), work.direction, face.step)
    stretch(face.scales, face.step)
    return work.stop == Stop.NEGATIVE_CURVATURE.value
