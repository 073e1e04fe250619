"""The state of a fit from one iteration to the next."""

from rgeo._fit.box import Box, enter
from rgeo._fit.influence import Influence
from rgeo._fit.inverse_hessian import Inverse
from rgeo._fit.linear_solvers import Stepper
from rgeo._fit.model import Model
from rgeo._native.jit import helper
from rgeo._native.memory import Struct, address_of
from rgeo._numerics.annotations import Vector
from rgeo._run.state import Run
from rgeo._steps.step_length import Line


class Method(metaclass=Struct):
    model: Model
    stepper: Stepper
    box: Box  # if there are bounds or fences
    line: Line  # its direction is the step proposed
    influence: Influence
    inverse: Inverse  # once the run has been challenged
    radius: float  # in the scaled variables
    least_promise: float
    gain: float  # of the last step that was accepted
    sharpened_fun: float  # where soft directions were last sought
    is_fresh: bool  # whether the run is at its start, or has gone back to try again
    is_stale: bool  # whether the model must be made again, at the same point
    # The first of the latest steps that failed alike
    failed_length: float
    failed_excess: float  # of the cost over the model
    failed_fun: float  # at its start
    # The plateaus that the run has left
    retreats: int
    last_look: int  # the iteration at which a slow run last looked for one
    best: Vector
    best_fun: float


@helper(lean=True)
def is_boxed(method: Method) -> bool:
    return address_of(method.box) != 0


@helper(lean=True)
def has_clipped(method: Method) -> bool:
    """Whether a bound or a fence was in the way of the step proposed."""
    return is_boxed(method) and method.box.has_clipped


@helper(lean=True)
def is_fenced(method: Method) -> bool:
    """Whether a fence was, which unlike a bound says nothing of what is left to gain."""
    step, is_found = method.line.direction, False
    for k in range(len(step) if has_clipped(method) else 0):
        is_found |= not -method.box.fences.down[k] < step[k] < method.box.fences.up[k]
    return is_found


@helper(lean=True)
def release_fences(run: Run, method: Method) -> None:
    """A step that was clipped leaves the model holding every variable that it stopped."""
    if is_boxed(method) and method.box.is_spoilt:
        enter(run, method.stepper, method.box, False)
