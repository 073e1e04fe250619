"""The state of one solve, and the memory that it works in.

Everything a solver allocates comes from the run's arena and is freed with it. So solvers count no
references, and an exception leaks nothing.
"""

from typing import Any

import numpy as np

from rgeo._native.adapter import Bundle
from rgeo._native.bridge import clock, in_python
from rgeo._native.jit import helper, linked, linking_microseconds
from rgeo._native.memory import Struct, address_of, allocate, array_at, at, free, pointer, size_of
from rgeo._space import Space
from rgeo._types import Matrix, Vector

_CHUNK = 8192  # bytes: all that a small solve needs
_SIGNAL_INTERVAL = 0.1  # seconds


class Iterate(metaclass=Struct):
    """A point and what is known there."""

    x: Vector
    egrad: Vector
    grad: Vector
    fun: float
    grad_norm: float
    egrad_norm: float
    sample: int  # address of the residual and its Jacobian, if the problem has them
    has_egrad: bool
    has_residual: bool
    has_noise: bool  # whether the cost's noise was measured here
    has_terms: bool  # whether the run's Hessian terms belong to this point


class Run(metaclass=Struct):
    problem: Bundle
    space: Space
    here: Iterate
    trial: Iterate
    probe: Iterate  # for finite differences and diagnoses
    terms: Vector
    ambient: Vector  # what a user's function returned, on its way to the tangent space
    nudge: Vector  # the step to the probe
    difference: float  # the length of a finite difference, or 0 for the default
    seed: int
    shelves: int  # address of the first matrix that `_ambient` keeps
    fit: int  # address of what a residual needs, if the problem has one
    # Limits
    gtol: float  # negative under the default rule
    max_iter: int
    max_time: float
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
    noise: float  # measured rounding in the cost
    best_fun: float
    best_grad_norm: float
    idle: float  # iterations since the last progress
    patience: float
    outlook: int  # what the solver's model says of the current point; see `_stopping`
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
    # Arena
    chunks: int
    cursor: int
    room: int


@helper(lean=True)
def _aligned(address: int) -> int:
    return (address + 63) & -64


@linked
def new_run() -> Run:
    chunk = allocate(_CHUNK)
    words = pointer(chunk, np.intp)
    for i in range(8 + size_of(Run) // 8):
        words[i] = 0
    run = at(Run, chunk + 64)
    run.chunks, run.cursor = chunk, _aligned(address_of(run) + size_of(Run))
    run.room = chunk + _CHUNK - run.cursor
    return run


@linked
def close(run: Run) -> None:
    """Free the run and all that was claimed from it."""
    chunk = run.chunks
    while chunk:
        previous = pointer(chunk, np.intp)[0]
        free(chunk)
        chunk = previous


@linked
def claim(run: Run, size: int) -> int:
    """The address of `size` uninitialised bytes that last as long as the run."""
    size = _aligned(size)
    if size > run.room:
        total = max(size + 128, _CHUNK)
        chunk = allocate(total) if size < 1 << 60 else 0
        if chunk == 0:
            raise MemoryError("the solver's work arrays do not fit in memory")
        pointer(chunk, np.intp)[0] = run.chunks
        run.chunks, run.cursor = chunk, _aligned(chunk + 8)
        run.room = chunk + total - run.cursor
    run.cursor += size
    run.room -= size
    return run.cursor - size


@linked(lean=True)
def _claim_zeros(run: Run, size: int) -> int:
    address = claim(run, size)
    for i in range((size + 7) // 8):
        pointer(address, np.intp)[i] = 0
    return address


@helper(lean=True)
def new(run: Run, struct: Any) -> Any:
    """A struct of zeros."""
    return at(struct, _claim_zeros(run, size_of(struct)))


@helper
def numbers(run: Run, count: int) -> Vector:
    return array_at(claim(run, 8 * count), (count,), np.float64)


@helper
def vector(run: Run) -> Vector:
    """Room for a flat point or tangent."""
    return numbers(run, run.space.size)


@helper
def matrix(run: Run, rows: int, columns: int) -> Matrix:
    size = 8 * rows * columns if float(rows) * columns < 1e17 else 1 << 60
    return array_at(claim(run, size), (rows, columns), np.float64)


@linked
def new_iterate(run: Run) -> Iterate:
    iterate = new(run, Iterate)
    iterate.x, iterate.egrad, iterate.grad = vector(run), vector(run), vector(run)
    return iterate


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
