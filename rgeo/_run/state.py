"""The state of one solve. Any package may read it, but each part is written by the one it names."""

from typing import Annotated, Any

from rgeo._bundle.arena import Arena, new, numbers
from rgeo._bundle.result import Standing
from rgeo._bundle.space import Space
from rgeo._native.adapter import Bundle
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.routines import RoutineType
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._run.budget import Budget

COST, EGRAD, EHESS, GRAD, HESS, COST_AND_EGRAD, PRECONDITIONER, CALLBACK = range(8)
RESIDUAL, JAC, JVP, VJP, BATCH_EGRAD = range(8, 13)


class Iterate(metaclass=Struct):
    """A point and what is known there. Whoever evaluates something at it fills that in."""

    x: Vector
    egrad: Vector
    grad: Vector
    fun: float
    plain: float  # `fun` without what a wrapper adds
    grad_norm: float
    egrad_norm: float
    sample: int  # address of the residual and its Jacobian, if the problem has them
    levels: int  # address of what a wrapper knows here
    has_egrad: bool
    is_differenced: bool  # whether differences stand in for a derived gradient
    has_residual: bool
    has_noise: bool  # whether the cost's noise was measured here
    has_terms: bool  # whether the objective's Hessian terms belong to this point


class Request(metaclass=Struct):
    """What the caller asked for. Written by `_solver`."""

    problem: Bundle
    gtol: float  # negative for the default rule
    max_iter: int
    keeps_history: bool
    seed: int
    is_solve: bool  # or else work at one point
    has_begun: bool
    is_repeated: bool  # whether the run has begun again, without automatic derivatives


class Path(metaclass=Struct):
    """The way that the run has come. Written by `_run`."""

    origin: Vector
    first_fun: float
    step: float  # length of the last one tried
    accepted: bool
    extent: float  # of the current point, in the metric
    largest_extent: float
    marked_extent: float  # where it last grew tenfold
    marked_fun: float
    earlier_fun: float  # at the mark before that
    earliest_fun: float  # and at the one before that
    arrival: Vector  # the first point from which the cost has hardly changed
    arrival_fun: float


class History(metaclass=Struct):
    """What the user is shown. Written by `_run`."""

    rows: Matrix
    count: int  # of those that are written
    standing: Standing
    is_asked_to_stop: bool  # by the callback


class Bounds(metaclass=Struct):
    """Those on a flat point. Written by `_run`."""

    low: Vector  # empty if there are none
    high: Vector
    is_on_face: bool  # whether a point beyond them has no cost, unless its variable is fixed
    hold_slopes: bool  # whether a residual's gradient leaves out what pushes against them


class Counts(metaclass=Struct):
    """Calls of the user's functions. Written by `_run`."""

    nfev: int
    ngev: int
    nhev: int


class Differences(metaclass=Struct):
    """Their steps. Written by `_objective`."""

    length: float  # of those of the gradient, or 0 for the default
    is_in_units: bool  # whether that is a `size_in_units`
    spacing: Vector  # the cost's last step along each axis; empty if it is not differenced
    stretch: Vector  # the same, over the usual step
    kept_spacing: Vector  # `spacing`, between the points at which they stand in for derivatives
    have_stood_in: bool
    is_fine: bool  # whether a residual's are to be as exact as they can, whatever that costs


class Wrapper(metaclass=Struct):
    """An objective that adds to the user's, as a penalty does. Its maker fills it in.

    Each routine takes the run first. One that is set replaces the function of that name, and calls
    the plain form of it in turn.
    """

    evaluate: Annotated[Any, RoutineType(int, Iterate, None)]
    differentiate: Annotated[Any, RoutineType(int, Iterate, None)]
    gradient_change: Annotated[Any, RoutineType(int, float, Vector, Vector, None)]
    hessian: Annotated[Any, RoutineType(int, Vector, Vector, None)]
    restrict: Annotated[Any, RoutineType(int, Vector, None)]  # a tangent, to the free variables
    state: int  # address of its own
    others: Indices  # addresses of further objectives, whose residuals it evaluates
    is_hidden: bool  # whether results leave out what it adds
    lacks_hessian: bool
    has_rough_slopes: bool  # whether it differences its own gradient
    has_one_unit: bool  # whether it gives all entries of x the same


class Objective(metaclass=Struct):
    """A cost or a residual, with its derivatives. Written by `_objective`."""

    problem: Bundle
    plain: Bundle  # the same without automatic derivatives
    space: Space  # the one that converts the problem's Euclidean derivatives
    bounds: Bounds
    counts: Counts
    differences: Differences
    wrapper: Wrapper
    fit: int  # address of what a residual needs, if the problem has one
    terms: Vector  # what the Hessian needs of the current point
    is_derived: bool
    checks_slope: bool  # at the next gradient
    longest_given: float  # of the Riemannian gradients that the user's function returned
    longest_normal: float  # of their parts that are not tangent


class InverseHessian(metaclass=Struct):
    """A solver's own approximation P at the current point. Its maker fills it in.

    Each routine takes `state` first.
    """

    state: int
    is_whole: bool  # whether it is a secant model of every direction
    times: Annotated[Any, RoutineType(int, Vector, Vector, None)]
    draw: Annotated[Any, RoutineType(int, Vector, None)]  # a tangent of covariance P, or else 0
    length: Annotated[Any, RoutineType(int, Vector, float)]  # in inv(P), after a draw


class Scaling(metaclass=Struct):
    """What has been measured of the cost and its variables. Written by `_scaling`."""

    noise: float  # in the cost
    floor: float  # a change that is too small to count, once the cost is near zero
    first_length: float  # of a step to try when nothing is known
    scales: Vector  # of the variables; empty unless they have been measured
    is_rescaled: bool  # whether the scales precondition
    prefers_scales: bool  # to the user's preconditioner
    model: InverseHessian  # if the solver offers one
    uses_model: bool  # whether that preconditions
    whitening: Matrix  # two tangents, if the manifold's preconditioner may be used
    is_whitened: bool  # whether it is
    next_choice: int  # the work after which that is chosen again
    parabola: int  # address of the last one fitted


class Progress(metaclass=Struct):
    """What the latest steps gained, and the next may. Written by `_stopping`."""

    promise: float  # what the solver's next step would gain, if it gives no verdict
    travel: float  # how its model would curve over the way from the start
    overtime: int  # like steps in a row, since the gradient reached its target
    last_fun: float  # after the last of them
    last_fall: float
    has_valley: bool  # whether a long step has followed a very narrow one
    reviews: int  # of a slow run, so far
    reviewed_fun: float


class Stopping(metaclass=Struct):
    """The stopping rule's. Written by `_stopping`."""

    gtol: float  # negative under the default rule
    target: float  # the gradient norm that the solver is aiming for
    best_fun: float
    best_grad_norm: float
    idle: float  # iterations since the last progress
    patience: float
    verdict: int  # of the solver's model on the current point; see `model_verdict`
    is_trusted: bool  # whether that model sees every direction
    longest_step: float  # that verification may take
    may_restart: bool  # whether the solver can go on from where verification leaves it
    progress: Progress
    verification: int  # its address, once there is one


class Run(metaclass=Struct):
    """Written by `_run`."""

    arena: Arena
    space: Space
    here: Iterate
    trial: Iterate
    probe: Iterate  # for finite differences and diagnoses
    nudge: Vector  # the step to the probe
    ambient: Vector  # what a user's function returned, on its way to the tangent space
    status: int
    nit: int
    seed: int
    request: Request
    path: Path
    budget: Budget
    history: History
    bounds: Bounds
    objective: Objective
    scaling: Scaling
    stopping: Stopping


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
    scale = max(run.path.extent, min(run.path.largest_extent, 1.0))
    return scale if scale > 0.0 else 1.0


@helper(lean=True)
def count_calls(
    objective: Objective, costs: int = 0, gradients: int = 0, products: int = 0
) -> None:
    counts = objective.counts
    counts.nfev += costs
    counts.ngev += gradients
    counts.nhev += products
