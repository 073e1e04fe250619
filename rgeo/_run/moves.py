"""Putting the trial or the probe where a step leads."""

from rgeo._bundle.space import project, retract
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import scale
from rgeo._run.state import Iterate, Run


@linked(lean=True)
def shift(run: Run, x: Vector, step: Vector, to: Iterate) -> None:
    """Put `to` where a step from x leads. Nothing is known there yet."""
    retract(run.space, x, step, to.x)
    to.has_egrad = to.has_residual = to.has_noise = to.has_terms = False


@helper(lean=True)
def move(run: Run, step: Vector, to: Iterate) -> None:
    shift(run, run.here.x, step, to)


@linked(lean=True)
def move_probe(run: Run, factor: float, direction: Vector) -> None:
    scale(factor, direction, run.nudge)
    move(run, run.nudge, run.probe)


@linked(lean=True)
def is_straight(run: Run, step: Vector, end: Iterate) -> bool:
    """Whether the retraction did no more than add the step."""
    x, y, straight = run.here.x, end.x, True
    for k in range(len(x)):
        straight &= y[k] == x[k] + step[k]
    return straight


@linked(lean=True)
def way_come(run: Run, out: Vector) -> None:
    """From the run's start, as a tangent. No entry counts above 1, which may be only an origin."""
    x, way = run.here.x, run.ambient
    for k in range(len(x)):
        way[k] = min(max(x[k] - run.path.origin[k], -1.0), 1.0)
    project(run.space, x, way, out)
