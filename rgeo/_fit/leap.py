"""The undamped step, by which a fit ends whose damped ones gain next to nothing."""

import numpy as np

from rgeo._bundle.result import Status
from rgeo._fit.linear_solvers import (
    CHOLESKY,
    has_whole_factor,
    leap,
)
from rgeo._fit.method import Method, has_clipped
from rgeo._native.jit import helper, linked
from rgeo._objective.evaluation import differentiate
from rgeo._run.course import advance, set_status
from rgeo._run.history import announce
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding
from rgeo._steps.step_length import aim, try_step
from rgeo._stopping.model_verdict import ARRIVED, NO_GAIN, UNSURE
from rgeo._stopping.stalls import slope_is_wrong

SPENT = 1e-10  # of the cost


@helper(lean=True)
def is_spent(run: Run, method: Method) -> bool:
    """A sparse factor's least damping lets variables creep along a tail for ever. Then the model's
    minimum is out of reach, no variable alone gains anything, and nor do steps."""
    is_slight = max(method.gain, method.model.fall) < SPENT * run.here.fun
    is_level = run.stopping.gtol < 0.0 and run.stopping.verdict == UNSURE and run.nit >= 50
    is_sparse = method.stepper.solver == CHOLESKY and has_whole_factor(method.stepper)
    return is_slight and is_level and is_sparse


@helper(lean=True)
def leap_if_unsure(run: Run, method: Method) -> None:
    if (
        run.stopping.verdict in (ARRIVED, NO_GAIN)
        or run.here.grad_norm == 0.0
        or run.nit >= run.request.max_iter
    ):
        return
    status = run.status
    set_status(run, Status.RUNNING.value)
    try_leap(run, method, SPENT * run.here.fun, status)
    if run.status == Status.RUNNING.value and not (run.path.accepted or run.budget.expired):
        set_status(run, Status.STALLED.value)


@linked(lean=True)
def try_leap(run: Run, method: Method, tolerance: float, status: int) -> None:
    """Steps may gain little only because they are damped. So try the undamped one, and parts of it.
    The run ends if that gains little too, unless the edge of the cost's domain was in the way."""
    line, t, change = method.line, 1.0, 0.0
    if not has_clipped(method):
        leap(run, method.stepper, line.direction)
    aim(run, line)
    least, is_taken = max(rounding(run), 0.02 * tolerance), False
    while least < -t * (1.0 - 0.5 * t) * line.slope < np.inf and not (
        is_taken or run.budget.expired
    ):
        change = try_step(run, line, t)
        if change < -least:
            differentiate(run, run.trial)
            is_taken = run.trial.grad_norm < np.inf
        t, least = t if is_taken else 0.5 * t, max(tolerance, least)
    if is_taken or np.isnan(change) or run.budget.expired:
        advance(run, t * line.length, is_taken)
        if is_taken and -change <= tolerance:
            set_status(run, status)
            announce(run)
        elif is_taken and t == 1.0 and method.stepper.solver == CHOLESKY:
            method.stepper.sparse.damping, method.radius = 0.0, np.inf
    elif t < 1.0 and slope_is_wrong(run, 0.1 * t, line.direction):
        set_status(run, Status.BAD_GRADIENT.value)
    else:
        set_status(run, status)
