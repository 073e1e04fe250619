"""What verification knows, and the one inequality by which it judges: gain <= tolerance.

The gain is the most that any step which it can find lowers the cost. The tolerance is the cost's
rounding, and for a cost that is on its way to zero a part of its fall.
"""

from rgeo._native.jit import helper
from rgeo._native.memory import Struct
from rgeo._run.state import Run
from rgeo._scaling.noise import set_noise
from rgeo._scaling.scales import Scales
from rgeo._scaling.thresholds import CLEAR, NEGLIGIBLE, VALLEY, VANISHED
from rgeo._steps.secant import Secant
from rgeo._steps.step_length import Line
from rgeo._steps.subproblem import Subproblem
from rgeo._stopping.displacement import Displacement
from rgeo._stopping.verification_step import Search

_FIRST_NEGLIGIBLE = 1e-26  # of the fall so far: thirteen digits of the way that x has come
_ROUNDINGS = 30.0  # of x, within which a cost that is computed from it cannot place its zero

# What a look at the current point came to. A run escapes from a saddle or a plateau.
MOVED, ESCAPED, STATIONARY, STUCK, UNCLEAR, CONTRADICTED = range(6)
# What the last displacement left: nothing, level directions, or soft ones that lead down
UNTESTED, NOTHING, LEVEL, SLOPING = range(4)


class Verification(metaclass=Struct):
    scales: Scales
    work: Subproblem
    search: Search
    displacement: Displacement
    secant: Secant  # these two once a basis has led down
    line: Line
    has_basis: bool  # which the search then holds
    was_success: bool  # what the solver thought
    is_at_rest: bool  # whether steps have just ceased to gain
    left: int
    tested_fun: float  # the cost at that displacement
    first_work: int  # evaluations before this verification


@helper(lean=True)
def work_done(run: Run) -> int:
    counts = run.objective.counts
    return counts.nfev + counts.ngev + counts.nhev


@helper(lean=True)
def _excused(run: Run, state: Verification, travel: float) -> float:
    """A cost that falls to zero could gain digits for ever. So a gain is also compared with the
    way that the variables have come, and by a digit more kindly after each move."""
    part = min(_FIRST_NEGLIGIBLE * CLEAR ** min(state.search.moves, 10), NEGLIGIBLE)
    return part * max(min(travel, run.path.first_fun - run.here.fun), 0.0)


@helper(lean=True)
def is_negligible(run: Run, state: Verification, gain: float, travel: float) -> bool:
    """Whether a step is not worth taking, even on the gradient's word."""
    least = NEGLIGIBLE * abs(run.here.fun) + _excused(run, state, travel)
    return run.stopping.gtol < 0.0 and gain <= least


@helper(lean=True)
def excuse_vanished(run: Run, state: Verification, travel: float, blur: float) -> bool:
    """Count as rounding what is negligible in a cost near zero. Returns whether all of it is."""
    floor = _excused(run, state, travel) + _ROUNDINGS**2 * blur
    if not (run.stopping.gtol < 0.0 and floor > VALLEY * abs(run.here.fun)):
        return False  # a far start excuses no digits of any other cost
    set_noise(run, max(run.scaling.noise, floor))
    return abs(run.here.fun) <= floor


@helper(lean=True)
def is_tested(run: Run, state: Verification) -> bool:
    """Whether the last displacement still speaks for the current point."""
    near = VANISHED * (abs(run.here.fun) + VALLEY * state.displacement.travel)
    return state.left != UNTESTED and state.tested_fun - run.here.fun <= near + run.scaling.noise
