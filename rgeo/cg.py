"""Nonlinear conjugate gradients.

Algorithm 13 of Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds" (2008).
"""

# `_iterate` is the algorithm, and `_beta` has its rules.

from typing import Any

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Result, Status
from rgeo._bundle.space import carry, inner
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import choice, fail
from rgeo._numerics.vectors import combine, copy
from rgeo._objective.second_derivatives import hessian
from rgeo._run.course import advance, stumble
from rgeo._run.state import Run, vector
from rgeo._scaling.preconditioning import is_preconditioned
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._steps.step_length import (
    LINE_SEARCHES,
    SLOW_PATIENCE,
    Line,
    aim,
    aim_downhill,
    first_step,
    give_up,
    new_line,
    search,
)
from rgeo._stopping.rule import allow_restarts
from rgeo._stopping.verification_schedule import choose_units, finished

__all__ = ["solve"]

_RULES = (
    "hager-zhang, fletcher-reeves, polak-ribiere, hestenes-stiefel, dai-yuan, hessian, liu-storey"
)
_HAGER_ZHANG, _FLETCHER_REEVES, _POLAK_RIBIERE, _HESTENES_STIEFEL = range(4)
_DAI_YUAN, _HESSIAN, _LIU_STOREY = range(4, 7)


class _Memory(metaclass=Struct):
    """The options, and what beta needs of the last iteration."""

    rule: int
    restart: int
    step: float  # the t that every search starts from, or 0 to estimate it
    steepest: Vector  # -P grad
    old_steepest: Vector  # transported, like old_grad
    old_grad: Vector
    steepest_slope: float  # <grad, steepest>
    old_steepest_slope: float
    old_slope: float  # along the last direction
    curvature: float  # along it too


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 20_000,
    max_time: float | None = None,
    history: bool = False,
    beta: str = "dai-yuan",
    restart: int | None = None,
    line_search: str = "wolfe",
    step: float | None = None,
    c1: float = 1e-4,
    c2: float = 0.1,
) -> Result:
    """Minimise a `Problem` from x0 by conjugate gradients, preconditioned if they can be.

    Parameters
    ----------
    gtol, max_iter, max_time, history : as for `rtr.solve`.
    beta : "dai-yuan", "hager-zhang", "fletcher-reeves", "polak-ribiere", "hestenes-stiefel",
        "liu-storey", or "hessian", which makes directions conjugate with one Hessian product an
        iteration (8.27).
    restart : go back to steepest descent after this many iterations. That also happens whenever
        the direction would not lead downhill or beta is undefined.
    line_search : "wolfe" or "armijo". See `linesearch`, also for c1 and c2.
    step : the multiple of the direction that each search tries first. Default: an estimate.
    """
    rule = choice(beta, _RULES, "beta")
    armijo = choice(line_search, LINE_SEARCHES, "line_search") == 1
    period, first = count_or("restart", given_or(restart, np.inf), 1 << 62), given_or(step, 0.0)
    if step is not None and not 0.0 < first < np.inf:
        fail("step must be positive and finite, not {}", (first,))
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _minimize(run, rule, period, armijo, first, float(c1), float(c2))
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(
    run: Run, rule: int, restart: int, armijo: bool, step: float, c1: float, c2: float
) -> None:
    line, memory = new_line(run, armijo, c1, c2), new(run.arena, _Memory)
    memory.rule, memory.restart, memory.step = rule, restart, step
    begin(run, SLOW_PATIENCE)
    allow_restarts(run)
    choose_units(run)
    memory.steepest, memory.old_grad = vector(run), vector(run)
    memory.old_steepest = vector(run) if is_preconditioned(run) else memory.old_grad
    while run.status == Status.RUNNING.value:
        _iterate(run, line, memory)


@linked(lean=True)
def _iterate(run: Run, line: Line, memory: _Memory) -> None:
    """Search along d = -P grad + beta d, with the last d transported to the current point."""
    t = 0.0
    while not finished(run):
        conjugate = t > 0.0 and run.nit % memory.restart != 0
        if conjugate:
            _carry_memory(run, line, memory)
        if not _aim_steepest(run, line, memory):
            give_up(run)
            continue
        if conjugate:
            combine(1.0, memory.steepest, _beta(run, line, memory), line.carried, line.direction)
            conjugate = _aim_or_restart(run, line, memory)

        t = _search(run, line, memory, t > 0.0)
        if t == 0.0 and conjugate:
            stumble(run)
        else:
            advance(run, t * line.length, t > 0.0)


@helper(lean=True)
def _aim_steepest(run: Run, line: Line, memory: _Memory) -> bool:
    """`aim_downhill`, keeping what beta will need."""
    memory.old_slope, memory.old_steepest_slope = line.slope, memory.steepest_slope
    if not aim_downhill(run, line):
        return False
    memory.steepest_slope = line.slope
    copy(line.direction, memory.steepest)
    return True


@helper(lean=True)
def _aim_or_restart(run: Run, line: Line, memory: _Memory) -> bool:
    """Whether the direction leads downhill. If not, the steepest takes its place."""
    if aim(run, line):
        return True
    copy(memory.steepest, line.direction)
    aim(run, line)
    return False


@helper(lean=True)
def _search(run: Run, line: Line, memory: _Memory, has_moved: bool) -> float:
    """The line search, from a guess that the curvature is like that along the last line."""
    squared = line.length**2
    guess = -line.slope / (memory.curvature * squared) if has_moved else first_step(run, line)
    t = search(run, line, memory.step or guess * (2.0 if line.armijo else 1.0))
    if t > 0.0:
        memory.curvature = -line.slope / (t * squared)
    return t


@helper(lean=True)
def _carry_memory(run: Run, line: Line, memory: _Memory) -> None:
    space, old, x = run.space, run.trial, run.here.x
    if line.armijo:
        carry(space, old.x, line.step, x, line.direction, line.carried)
    carry(space, old.x, line.step, x, old.grad, memory.old_grad)
    if is_preconditioned(run):
        carry(space, old.x, line.step, x, memory.steepest, memory.old_steepest)


@helper(lean=True)
def _beta(run: Run, line: Line, memory: _Memory) -> float:
    """With z = P grad, d the transported direction and y the change in the gradient. A zero
    denominator gives NaN or infinity, and so a restart."""
    space, x, grad, rule = run.space, run.here.x, run.here.grad, memory.rule
    if rule == _HESSIAN:
        hessian(run, line.carried, line.step)
        curvature = inner(space, x, line.carried, line.step)
        return (
            -inner(space, x, memory.steepest, line.step) / curvature if curvature > 0.0 else np.nan
        )
    z_grad, z_old_grad = -memory.steepest_slope, -inner(space, x, memory.steepest, memory.old_grad)
    z_y, d_grad = z_grad - z_old_grad, inner(space, x, line.carried, grad)
    d_y, old_steepest_slope = d_grad - memory.old_slope, memory.old_steepest_slope
    if rule == _POLAK_RIBIERE:
        return z_y / -old_steepest_slope
    if rule == _HESTENES_STIEFEL:
        return z_y / d_y
    if rule == _LIU_STOREY:  # capped by conjugate descent's, as in Sato's (2022) hybrid
        return max(min(z_y, z_grad) / -memory.old_slope, 0.0)
    if rule == _HAGER_ZHANG:
        y_p_y = z_y - z_old_grad - old_steepest_slope
        return max((z_y - 2.0 * y_p_y * (d_grad / d_y)) / d_y, 0.0)
    if abs(z_old_grad) > 0.2 * z_grad:  # Powell's test: these two rules never restart themselves
        return 0.0
    return z_grad / (d_y if rule == _DAI_YUAN else -old_steepest_slope)
