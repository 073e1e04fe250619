"""The state of one solve: its points, limits, counts and clock."""

import numpy as np

from rgeo._bundle.arena import Arena, new, new_arena, numbers, release
from rgeo._bundle.result import Standing
from rgeo._bundle.space import Space
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import clock, in_python
from rgeo._native.jit import helper, linked, linking_microseconds
from rgeo._native.memory import Struct
from rgeo._native.scratch import count_runs
from rgeo._numerics.annotations import Matrix, Vector

COST, EGRAD, EHESS, GRAD, HESS, COST_AND_EGRAD, PRECONDITIONER, CALLBACK = range(8)
RESIDUAL, JAC, JVP, VJP, BATCH_EGRAD = range(8, 13)

_SIGNAL_INTERVAL = 0.1  # seconds


class Iterate(metaclass=Struct):
    """A point and what is known there."""

    x: Vector
    egrad: Vector
    grad: Vector
    fun: float
    plain: float  # `fun` without a penalty or an l1 term
    grad_norm: float
    egrad_norm: float
    sample: int  # address of the residual and its Jacobian, if the problem has them
    levels: int  # address of what is known of the constraints, if there are any
    has_egrad: bool
    is_differenced: bool  # whether differences stand in for a derived gradient
    has_residual: bool
    has_noise: bool  # whether the cost's noise was measured here
    has_terms: bool  # whether the run's Hessian terms belong to this point


class Run(metaclass=Struct):
    arena: Arena
    problem: Bundle
    space: Space
    here: Iterate
    trial: Iterate
    probe: Iterate  # for finite differences and diagnoses
    terms: Vector
    ambient: Vector  # what a user's function returned, on its way to the tangent space
    nudge: Vector  # the step to the probe
    origin: Vector  # the start
    # Finite differences
    difference: float  # the length of those of the gradient, or 0 for the default
    spacing: Vector  # the cost's last step along each axis; empty if it is not differenced
    stretch: Vector  # the same, over the usual step
    first_fun: float
    # Automatic derivatives
    plain: Bundle  # the problem without them, once `problem` has them
    is_derived: bool
    checks_slope: bool  # at the next gradient
    kept_spacing: Vector  # `spacing`, between the points at which differences stand in
    initial: int  # address of a copy of the run as it was at first
    is_repeated: bool  # whether it has begun again, without them
    # The survey
    sounding: int  # the address of the last one
    survey: int  # its address, once there is one
    reviews: int  # of a slow run, so far
    reviewed_fun: float
    scales: Vector  # of the variables; empty unless they have been measured
    is_rescaled: bool  # whether the scales precondition
    prefers_scales: bool  # to the user's preconditioner
    whitening: Matrix  # two tangents, if the manifold's preconditioner may be used
    is_whitened: bool  # whether it is
    next_choice: int  # the work after which that is chosen again
    seed: int
    fit: int  # address of what a residual needs, if the problem has one
    penalty: int  # address of that on the constraints, if there are any
    has_rough_slopes: bool  # whether one of those is differenced, or a derived gradient was
    l1: float  # the weight of that term
    # Limits
    gtol: float  # negative under the default rule
    max_iter: int
    max_time: float
    low: Vector  # the bounds on a flat point, or empty
    high: Vector
    is_on_face: bool  # whether those are for a survey
    longest_step: float
    first_length: float  # of a step to try when nothing is known
    is_asked_to_stop: bool
    # Progress
    status: int
    nit: int
    nfev: int
    ngev: int
    nhev: int
    step: float  # length of the last step tried
    accepted: bool
    extent: float  # of the current point, in the metric
    largest_extent: float
    target: float  # the gradient norm that the solver is aiming for
    longest_given: float  # of the Riemannian gradients that the user's function returned
    longest_normal: float  # of their parts that are not tangent
    noise: float  # measured rounding in the cost
    best_fun: float
    best_grad_norm: float
    idle: float  # iterations since the last progress
    patience: float
    outlook: int  # what the solver's model says of the current point; see `_solver.stopping`
    is_trusted: bool  # whether that model sees every direction
    standing: Standing
    history: Matrix
    keeps_history: bool
    # Time
    started: float
    linked_before: float
    expired: bool
    polled: float
    signalled: float
    polls_to_skip: int
    poll_stride: int


@linked
def new_run() -> Run:
    arena = new_arena()
    run = new(arena, Run)
    run.arena, run.standing = arena, new(arena, Standing)
    count_runs(1)
    return run


@linked
def close(run: Run) -> None:
    """Free the run and all that was claimed from its arena."""
    release(run.arena)
    count_runs(-1)


@helper
def vector(run: Run) -> Vector:
    """Room for a flat point or tangent."""
    return numbers(run.arena, run.space.size)


@linked
def new_iterate(run: Run) -> Iterate:
    iterate = new(run.arena, Iterate)
    iterate.x, iterate.egrad, iterate.grad = vector(run), vector(run), vector(run)
    return iterate


@helper(lean=True)
def reach(run: Run) -> float:
    """The length beside which a step counts as short. It stays positive as x nears the origin."""
    scale = max(run.extent, min(run.largest_extent, 1.0))
    return scale if scale > 0.0 else 1.0


@helper(lean=True)
def shown_fun(run: Run) -> float:
    """The cost that the user set out to minimise."""
    return run.here.plain if run.penalty else run.here.fun


@helper(lean=True)
def standing(run: Run) -> Standing:
    """What a result would say now."""
    now = run.standing
    now.fun, now.grad_norm, now.status = shown_fun(run), run.here.grad_norm, run.status
    now.nit, now.nfev, now.ngev, now.nhev = run.nit, run.nfev, run.ngev, run.nhev
    return now


def _run_signal_handlers() -> None:
    """Entering Python is enough: it runs them before this body."""


_enter_python = in_python(_run_signal_handlers)
_linking_microseconds = in_python(linking_microseconds)


@linked(lean=True)
def start_clock(run: Run) -> None:
    if run.max_time < np.inf:
        run.linked_before = 1e-6 * _linking_microseconds()
    run.started = run.polled = run.signalled = clock()


@linked(lean=True)
def _read_clock(run: Run) -> None:
    now = clock()
    # A fast loop reads the clock rarely, and a slow one at every turn.
    run.poll_stride = min(2 * run.poll_stride + 1, 15) if now - run.polled < 1e-4 else 0
    run.polls_to_skip, run.polled = run.poll_stride, now
    if now - run.started > run.max_time:
        compiling = 1e-6 * _linking_microseconds() - run.linked_before
        run.started, run.linked_before = run.started + compiling, run.linked_before + compiling
        run.expired = now - run.started > run.max_time
    # Only for problems made in Python: under prange a KeyboardInterrupt would be lost.
    if run.problem.owner and now - run.signalled > _SIGNAL_INTERVAL:
        run.signalled = now
        _enter_python()


@helper(lean=True)
def poll(run: Run) -> None:
    """Notice the time limit and Ctrl-C. Every loop of unbounded cost passes here."""
    run.polls_to_skip -= 1
    if run.polls_to_skip < 0:
        _read_clock(run)
