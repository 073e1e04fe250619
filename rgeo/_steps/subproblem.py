"""The state of truncated CG, and two refinements that watch its path: crossings and an average."""

import enum
import math
from typing import Annotated, Any

from rgeo._bundle.arena import Arena, new, numbers
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.routines import RoutineType
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, fill
from rgeo._steps.recycling import Pairs
from rgeo._steps.symmetric_operator import Operator

_CANCELLED = 1e-8  # a sum beside its terms, at which it has lost half its digits


@pickled_as("rgeo.tcg")
class Stop(enum.IntEnum):
    """Why truncated CG stopped."""

    RESIDUAL = 0
    BOUNDARY = 1
    NEGATIVE_CURVATURE = 2
    MODEL_ROSE = 3
    MAX_ITER = 4
    NOT_FINITE = 5


class Crossing(metaclass=Struct):
    """Where the path crossed a smaller radius: the answer if the step is rejected."""

    step: Vector
    radius: float
    model: float
    reached: bool


class Average(metaclass=Struct):
    """The steps so far, weighted by their inverse squared residuals. The residuals are orthogonal,
    so this is the step of least residual, and meets a target some iterations before CG's own."""

    step: Vector
    weight: float  # the total, which is also its own inverse squared residual
    excess: float  # of its model value over that of the last step


class Subproblem(metaclass=Struct):
    operator: Operator
    offset: Vector  # from the region's centre to the model's origin, if not empty. It needs P = I
    step: Vector
    residual: Vector  # g + H step
    direction: Vector
    product: Vector  # H direction
    preconditioned: Vector
    upper: Crossing
    lower: Crossing
    average: Average
    averages: bool  # whether the answer may be the average; `residual` is then not its residual
    pairs: Pairs
    records: bool  # whether the path is noted for the pairs
    recycles: bool  # whether they precondition this solve. The region stays a ball
    model_error: float  # the gradient at eta may be off by this times |eta|^2; 0 to ignore that
    loosest: float  # the largest residual which that may excuse
    weight: float  # the region is weight <eta, inv(P) eta> <= radius^2; zero until chosen
    reduction: float  # of the residual in the norm of P, which also ends the iteration
    # Told of each step's factor, if `watcher` is set. It ends the iteration by returning 0
    watch: Annotated[Any, RoutineType(int, float, float)]
    watcher: int
    least_rz: float
    model: float
    size: float  # of the step, in the region's norm
    iterations: int
    stop: int
    unit: float  # scales the directions, so that no product overflows with the cost's scale
    unit_weight: float  # unit times the region's weight
    rz: float  # unit <r, P r>, which is minus the model's slope along the direction
    eta_eta: float  # these three are products in the region's norm, kept by recurrence
    eta_d: float
    d_d: float


@linked
def new_subproblem(arena: Arena, operator: Operator, size: int) -> Subproblem:
    work = new(arena, Subproblem)
    work.operator, work.step, work.residual = operator, numbers(arena, size), numbers(arena, size)
    work.direction, work.product = numbers(arena, size), numbers(arena, size)
    work.preconditioned = numbers(arena, size) if operator.is_preconditioned else work.residual
    work.upper, work.lower = new(arena, Crossing), new(arena, Crossing)
    return work


@helper
def allow_crossings(arena: Arena, work: Subproblem) -> None:
    size = len(work.step)
    work.upper.step, work.lower.step = numbers(arena, size), numbers(arena, size)


@helper
def allow_average(arena: Arena, work: Subproblem) -> None:
    if not work.operator.is_preconditioned:
        work.average, work.averages = new(arena, Average), True
        work.average.step = numbers(arena, len(work.step))


@helper(lean=True)
def boundary_crossing(work: Subproblem, radius: float, curvature: float) -> tuple[float, float]:
    """The t >= 0 at which step + t direction has this size, and the model's value there."""
    gap, cross = radius * radius - work.eta_eta, work.eta_d
    root = math.sqrt(cross * cross + work.d_d * max(gap, 0.0))
    if cross + root < -_CANCELLED * cross:  # it starts on the boundary, and leads inwards
        t = (root - cross) / work.d_d
    else:
        t = gap / (cross + root) if gap > 0.0 else 0.0
    return t, work.model + t * (0.5 * t * curvature - work.rz)


@helper(lean=True)
def reset_crossings(work: Subproblem, radius: float) -> None:
    work.upper.radius, work.lower.radius = radius / 4.0, radius / 16.0
    work.upper.reached = work.lower.reached = False


@linked(lean=True)
def _mark(crossing: Crossing, work: Subproblem, curvature: float) -> None:
    t, crossing.model = boundary_crossing(work, crossing.radius, curvature)
    combine(1.0, work.step, t, work.direction, crossing.step)
    crossing.reached = True


@helper(lean=True)
def mark_crossings(work: Subproblem, reached: float, curvature: float) -> None:
    """Keep each crossing that the path passes on its way to this squared size."""
    for crossing in (work.lower, work.upper):
        if (
            len(crossing.step)
            and not crossing.reached
            and reached > crossing.radius * crossing.radius
        ):
            _mark(crossing, work, curvature)


@linked(lean=True)
def retreat(work: Subproblem, radius: float) -> bool:
    """After a rejection, go back to a crossing near the new radius if there is one. It costs
    nothing, since the solution for a smaller radius lies on the same path."""
    for crossing in (work.upper, work.lower):
        if crossing.reached and 0.5 * radius <= crossing.radius <= 2.0 * radius:
            copy(crossing.step, work.step)
            work.model, work.size, work.stop = crossing.model, crossing.radius, Stop.BOUNDARY.value
            crossing.reached = False
            return True
    return False


@helper(lean=True)
def start_average(work: Subproblem, rr: float) -> None:
    if work.averages:
        fill(work.average.step, 0.0)
        work.average.weight, work.average.excess = 1.0 / rr, 0.0


@helper(lean=True)
def settle_for_average(work: Subproblem, rr: float, alpha: float, target: float) -> bool:
    """Take in a step of alpha directions. If the average will now do, adopt it."""
    if not work.averages or work.records:
        return False
    average, gain = work.average, 0.5 * alpha * work.rz
    average.weight += 1.0 / rr
    share = 1.0 / (rr * average.weight)
    combine(1.0 - share, average.step, share, work.step, average.step)
    average.excess = (1.0 - share) ** 2 * (average.excess + gain)
    if average.weight * target * target < 1.0:
        return False
    copy(average.step, work.step)
    work.model += average.excess
    return True
