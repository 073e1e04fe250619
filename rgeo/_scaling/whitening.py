"""Whether to use a manifold's own preconditioner, which stands for a second metric.

It helps if the cost is soft where that metric is, and harms as much if it is not. That can change
on the way to the answer, so the choice is renewed as the work grows.
"""

import math

from rgeo._bundle.arena import matrix
from rgeo._bundle.space import inner, norm, precondition
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._objective.second_derivatives import hessian
from rgeo._run.random_tangents import draw_tangent
from rgeo._run.state import Run

# Of the work before each choice, so that its two Hessian products are a small part of that
_FIRST_CHOICE, _GROWTH = 30, 3


@linked
def start_whitening(run: Run) -> None:
    """The first length is then meant in the second metric."""
    here, direction = run.here, run.nudge
    precondition(run.space, here.x, here.grad, direction)
    size = math.sqrt(inner(run.space, here.x, here.grad, direction))
    if size > 0.0:
        run.scaling.first_length *= norm(run.space, here.x, direction) / size
    run.scaling.whitening = matrix(run.arena, 2, run.space.size)
    run.scaling.is_whitened, run.scaling.next_choice = True, _FIRST_CHOICE


@helper(lean=True)
def _curvature(run: Run, u: Vector, image: Vector) -> float:
    hessian(run, u, image)
    return abs(inner(run.space, run.here.x, u, image)) / inner(run.space, run.here.x, u, u)


@linked(lean=True)
def _choose(run: Run) -> None:
    """Compare a random tangent with its preconditioned self. The second metric is the better one
    if their curvatures differ more nearly as it says than not at all."""
    x, usual, soft = run.here.x, run.scaling.whitening[0], run.scaling.whitening[1]
    draw_tangent(run, 1.0, usual)
    precondition(run.space, x, usual, soft)
    foretold = inner(run.space, x, soft, usual) / inner(run.space, x, soft, soft)
    along_soft = _curvature(run, soft, usual)
    draw_tangent(run, 1.0, usual)
    run.scaling.is_whitened = along_soft <= math.sqrt(foretold) * _curvature(run, usual, soft)


@helper(lean=True)
def review_whitening(run: Run) -> None:
    scaling, counts = run.scaling, run.objective.counts
    if len(scaling.whitening) and run.nit + counts.nhev + counts.ngev >= scaling.next_choice:
        _choose(run)
        scaling.next_choice = _GROWTH * (run.nit + counts.nhev + counts.ngev)
