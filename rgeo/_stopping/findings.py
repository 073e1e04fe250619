"""What verification has at hand, and what it has found so far."""

from rgeo._native.jit import helper
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._objective.second_derivatives import has_hessian
from rgeo._run.state import Run
from rgeo._scaling.scales import Scales
from rgeo._scaling.thresholds import VALLEY, VANISHED
from rgeo._steps.secant import Secant
from rgeo._steps.step_length import Line
from rgeo._steps.subproblem import Subproblem
from rgeo._stopping.displacement import Displacement
from rgeo._stopping.tolerance import is_vanishing
from rgeo._stopping.verification_step import Search

# The least curvature, beside the variables' own, that an exact and a differenced product show
_NARROW, _NARROW_DIFFERENCED = 1e-14, 1e-8

# What a look at the current point came to. A run escapes from a saddle or a plateau.
MOVED, ESCAPED, STATIONARY, STUCK, UNCLEAR, CONTRADICTED, UNRESOLVED = range(7)
# What the last displacement left: nothing, level directions, or soft ones that lead down
UNTESTED, NOTHING, LEVEL, SLOPING = range(4)


class Verification(metaclass=Struct):
    scales: Scales
    work: Subproblem
    search: Search
    displacement: Displacement
    secant: Secant  # these two once a basis has led down
    line: Line
    profile: int  # its address, once a level valley has been followed
    has_basis: bool  # which the search then holds
    was_success: bool  # what the solver thought
    is_at_rest: bool  # whether steps have just ceased to gain
    left: int
    tested_fun: float  # the cost at that displacement
    valley: Vector  # what it left, once a valley has been too narrow for products
    is_one_valley: bool  # whether the displacement before left the same
    first_work: int  # evaluations before this verification


@helper(lean=True)
def work_done(run: Run) -> int:
    counts = run.objective.counts
    return counts.nfev + counts.ngev + counts.nhev


@helper(lean=True)
def is_tested(run: Run, state: Verification) -> bool:
    """Whether the last displacement still speaks for the current point."""
    near = VANISHED * (abs(run.here.fun) + VALLEY * state.displacement.travel)
    return (
        state.left != UNTESTED
        and state.tested_fun - run.here.fun <= near + state.displacement.noise + run.scaling.floor
    )


@helper(lean=True)
def is_too_narrow(run: Run, state: Verification) -> bool:
    """Whether the run has gone down a valley whose curvature is lost in a product's rounding."""
    # Around a singular minimum valleys narrow as the cost falls to zero, and hide nothing.
    least = _NARROW if has_hessian(run) or is_vanishing(run) else _NARROW_DIFFERENCED
    return state.search.narrowness < least
