"""The state of truncated CG, and two refinements that watch its path: rungs and the average."""

import enum
import math

from rgeo._bundle.arena import new
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, fill
from rgeo._solver.objective import is_preconditioned
from rgeo._solver.recycling import Pairs
from rgeo._solver.run import Run, vector


@pickled_as("rgeo.tcg")
class Stop(enum.IntEnum):
    """Why truncated CG stopped."""

    RESIDUAL = 0
    BOUNDARY = 1
    NEGATIVE_CURVATURE = 2
    MODEL_ROSE = 3
    MAX_ITER = 4
    NOT_FINITE = 5


class Rung(metaclass=Struct):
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
    step: Vector
    residual: Vector  # g + H step
    direction: Vector
    product: Vector  # H direction
    preconditioned: Vector
    upper: Rung
    lower: Rung
    average: Average
    averages: bool  # whether the answer may be the average; `residual` is then not its residual
    pairs: Pairs
    records: bool  # whether the path is noted for the pairs
    recycles: bool  # whether they precondition this solve. The region stays a ball
    bend: float  # the model's gradient at eta may be off by bend |eta|^2; 0 to ignore that
    weight: float  # the region is weight <eta, inv(P) eta> <= radius^2; zero until chosen
    reduction: float  # of the residual in the norm of P, which also ends the iteration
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
def new_subproblem(run: Run) -> Subproblem:
    work = new(run.arena, Subproblem)
    work.step, work.residual = vector(run), vector(run)
    work.direction, work.product = vector(run), vector(run)
    work.preconditioned = vector(run) if is_preconditioned(run) else work.residual
    work.upper, work.lower = new(run.arena, Rung), new(run.arena, Rung)
    work.upper.step, work.lower.step = vector(run), vector(run)
    return work


@linked
def allow_average(run: Run, work: Subproblem) -> None:
    if not is_preconditioned(run):
        work.average, work.averages = new(run.arena, Average), True
        work.average.step = vector(run)


@helper(lean=True)
def crossing(work: Subproblem, radius: float, curvature: float) -> tuple[float, float]:
    """The t >= 0 at which step + t direction has this size, and the model's value there."""
    gap, cross = radius * radius - work.eta_eta, work.eta_d
    t = gap / (cross + math.sqrt(cross * cross + work.d_d * gap)) if gap > 0.0 else 0.0
    return t, work.model + t * (0.5 * t * curvature - work.rz)


@helper(lean=True)
def set_rungs(work: Subproblem, radius: float) -> None:
    work.upper.radius, work.lower.radius = radius / 4.0, radius / 16.0
    work.upper.reached = work.lower.reached = False


@linked(lean=True)
def _mark(rung: Rung, work: Subproblem, curvature: float) -> None:
    t, rung.model = crossing(work, rung.radius, curvature)
    combine(1.0, work.step, t, work.direction, rung.step)
    rung.reached = True


@helper(lean=True)
def mark_rungs(work: Subproblem, reached: float, curvature: float) -> None:
    """Keep each rung that the path passes on its way to this squared size."""
    for rung in (work.lower, work.upper):
        if not rung.reached and reached > rung.radius * rung.radius:
            _mark(rung, work, curvature)


@linked(lean=True)
def retreat(work: Subproblem, radius: float) -> bool:
    """After a rejection, go back to a rung near the new radius if there is one. It costs nothing,
    since the solution for a smaller radius lies on the same path."""
    for rung in (work.upper, work.lower):
        if rung.reached and 0.5 * radius <= rung.radius <= 2.0 * radius:
            copy(rung.step, work.step)
            work.model, work.size, work.stop = rung.model, rung.radius, Stop.BOUNDARY.value
            rung.reached = False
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
