"""The clock of a run, by which it notices its time limit and Ctrl-C."""

import numpy as np

from rgeo._bundle.arena import Arena, new
from rgeo._native.bridge import clock, in_python
from rgeo._native.interrupts import heed_interrupts
from rgeo._native.jit import helper, linked, linking_microseconds
from rgeo._native.memory import Struct

# Seconds in which a run that has seen its time expire may wind up. Most loops look at `expired`
# and end at once. Work that is of no use unless whole, such as a Jacobian, is left by an exception.
_GRACE = 0.3


class Budget(metaclass=Struct):
    """Written by `_run`."""

    max_time: float
    expired: bool
    is_overdue: bool  # whether the grace has passed too
    deadline: float  # of the grace, in the run's time, or 0 before it begins
    started: float
    linked_before: float
    polled: float
    polls_to_skip: int
    poll_stride: int


def _time_out() -> None:
    raise TimeoutError


_linking_microseconds, _time_out_in_python = in_python(linking_microseconds), in_python(_time_out)


@helper(lean=True)
def new_budget(arena: Arena, max_time: float) -> Budget:
    budget = new(arena, Budget)
    budget.max_time = max_time
    return budget


@linked(lean=True)
def start_clock(budget: Budget) -> None:
    if budget.max_time < np.inf:
        budget.linked_before = 1e-6 * _linking_microseconds()
    budget.started = budget.polled = clock()


@linked(lean=True)
def _read_clock(budget: Budget) -> None:
    now = clock()
    # A fast loop reads the clock rarely, and a slow one at every turn.
    budget.poll_stride = min(2 * budget.poll_stride + 1, 15) if now - budget.polled < 1e-4 else 0
    budget.polls_to_skip, budget.polled = budget.poll_stride, now
    if now - budget.started >= budget.max_time:
        compiling = 1e-6 * _linking_microseconds() - budget.linked_before
        budget.started += compiling
        budget.linked_before += compiling
        budget.expired = now - budget.started >= budget.max_time
    heed_interrupts(now)
    if budget.expired and not budget.is_overdue:
        budget.deadline = budget.deadline or now - budget.started + _GRACE
        budget.is_overdue = now - budget.started > budget.deadline
        if budget.is_overdue:
            _time_out_in_python()


@helper(lean=True)
def renew_grace(budget: Budget) -> None:
    """Before a call that the result needs."""
    budget.deadline = 0.0


@helper(lean=True)
def poll(budget: Budget) -> None:
    """Every loop of unbounded cost passes here."""
    budget.polls_to_skip -= 1
    if budget.polls_to_skip < 0:
        _read_clock(budget)
