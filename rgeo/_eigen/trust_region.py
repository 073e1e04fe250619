"""The trust-region step for the Rayleigh quotient of a pencil, on the shared truncated CG.

Algorithm 3 of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004).
X holds Ritz vectors, so the Hessian Z -> project(A Z - B Z diag(values)) treats each column alone,
and those that have converged are left out. Tangents are B-orthogonal to all of X. The model
is in balanced variables, so that neither its region nor its stopping rule depends on units.
Complex vectors are real ones of twice the length, for which X stands as [X, i X].
"""

import math

from rgeo._bundle.arena import Arena, matrix, new, numbers
from rgeo._eigen.residuals import BALANCED, is_even, row_size
from rgeo._eigen.search import Search, multiply_directions
from rgeo._eigen.tall_blocks import copy_columns, with_width
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, array_at
from rgeo._native.routines import routine
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import EPS, Matrix, Vector
from rgeo._numerics.factorizations import orthonormalize, scale_columns
from rgeo._numerics.products import add_product, gram
from rgeo._numerics.vectors import combine, copy, dot, flat, largest, length
from rgeo._operators.block_operator import Handle, multiply
from rgeo._operators.split_blocks import beside_quarter_turn
from rgeo._steps.forcing import forcing
from rgeo._steps.steihaug import truncated_cg
from rgeo._steps.subproblem import Subproblem, new_subproblem
from rgeo._steps.symmetric_operator import Operator

_KAPPA, _THETA = 0.1, 1.0
_MAX_INNER = 500


class Region(metaclass=Struct):
    """The model at X."""

    search: Search
    preconditioner: Handle
    work: Subproblem
    weights: Vector  # the caller's variables are these times the model's; empty if all are 1
    x: Matrix
    b_x: Matrix
    normals: Matrix  # an orthonormal basis of B X
    gradient: Matrix
    weighed: Matrix  # a tangent in the caller's variables
    shifts: Vector  # the Ritz values of the columns being solved for
    radius: float  # beside the length of those columns
    promised: float  # the decrease in the trace that the model foresees
    at_boundary: bool


@helper
def _block(region: Region, tangent: Vector) -> Matrix:
    return array_at(address_of(tangent), (len(region.x), len(region.shifts)), tangent)


@linked(lean=True)
def _weigh(region: Region, block: Matrix, divide: bool) -> None:
    for i in range(len(region.weights)):
        factor = 1.0 / region.weights[i] if divide else region.weights[i]
        for j in range(block.shape[1]):
            block[i, j] *= factor


@linked
def _remove(along: Matrix, measured_by: Matrix, u: Matrix, out: Matrix) -> None:
    """out = u - along measured_by' u."""
    parts = scratch((along.shape[1], u.shape[1]), u)
    gram(measured_by, u, parts)
    add_product(1.0, u, -1.0, along, parts, out)


@linked
def _project(region: Region, u: Vector, out: Vector) -> None:
    _remove(region.normals, region.normals, _block(region, u), _block(region, out))


@linked
def _hessian(region: Region, u: Vector, out: Vector) -> None:
    s, z, a_z = region.search, _block(region, u), _block(region, out)
    b_z = with_width(s.a_w, z.shape[1])
    if len(region.weights):
        weighed = with_width(region.weighed, z.shape[1])
        copy(z, weighed)
        z = weighed
        _weigh(region, z, False)
    multiply_directions(s, z, a_z, b_z)
    scale_columns(b_z if s.has_b else z, region.shifts, b_z)
    combine(1.0, a_z, -1.0, b_z, a_z)
    _weigh(region, a_z, False)
    _project(region, out, out)


@linked
def _precondition(region: Region, u: Vector, out: Vector) -> None:
    """The preconditioner between B-orthogonal projections, which keep it symmetric."""
    r, z = with_width(region.search.a_w, len(region.shifts)), _block(region, out)
    _remove(region.b_x, region.x, _block(region, u), r)
    _weigh(region, r, True)
    multiply(region.preconditioner, r, z)
    is_definite = dot(r, z) >= 0.0
    _weigh(region, z, True)
    _remove(region.x, region.b_x, z, z)
    if is_definite and dot(u, out) <= 0.0:  # the projections left nothing but rounding
        copy(u, out)
    _project(region, out, out)


@linked
def new_region(arena: Arena, s: Search, preconditioner: Handle) -> Region:
    region, operator, (n, p) = new(arena, Region), new(arena, Operator), s.residual.shape
    region.search, region.preconditioner, region.radius = s, preconditioner, 1.0
    region.x, region.b_x = matrix(arena, n, s.parts * p), matrix(arena, n, s.parts * p)
    region.normals, region.gradient = matrix(arena, n, s.parts * p), matrix(arena, n, p)
    uneven = 0 if is_even(s) else n
    region.shifts, region.weights = numbers(arena, p), numbers(arena, uneven)
    region.weighed = matrix(arena, max(uneven, 1), p)
    operator.state, operator.budget = address_of(region), s.budget
    operator.times, operator.project = routine(_hessian), routine(_project)
    if address_of(preconditioner):
        operator.precondition = routine(_precondition)
        operator.is_preconditioned = operator.blames_preconditioner = True
    region.work = new_subproblem(arena, operator, n * p)
    return region


@helper
def _resized(numbers: Vector, size: int) -> Vector:
    return array_at(address_of(numbers), (size,), numbers)


@linked
def propose(region: Region, residual: Matrix, columns: Vector, count: int, needed: float) -> None:
    """Put the steps for the first `count` of `columns` into W. `residual` holds theirs first, and
    no inner solve need aim below `needed`."""
    s, work, (n, p) = region.search, region.work, region.x.shape
    region.shifts = _resized(region.shifts, count)
    work.step, work.residual = _resized(work.step, n * count), _resized(work.residual, n * count)
    work.direction = _resized(work.direction, n * count)
    work.product = _resized(work.product, n * count)
    work.preconditioned = _resized(work.preconditioned, n * count)
    for block, span in ((s.basis, region.x), (s.b_basis, region.b_x)):
        if s.parts == 1:
            copy_columns(block, 0, span, 0, p)
        else:
            beside_quarter_turn(block, len(s.values), span)
    for i in range(len(region.weights)):
        region.weights[i] = 1.0 / math.sqrt(row_size(s, i, s.values[int(columns[0])]))
    _weigh(region, region.x, True)
    _weigh(region, region.b_x, False)
    copy(region.b_x, region.normals)
    orthonormalize(region.normals)
    gradient, reference = with_width(region.gradient, count), 0.0
    copy_columns(residual, 0, gradient, 0, count)
    _weigh(region, gradient, False)
    for _ in range(2):  # the normal part may be far the larger
        _remove(region.normals, region.normals, gradient, gradient)
    for j in range(count):
        region.shifts[j] = s.values[int(columns[j])]
        reference += s.squares[BALANCED + 1, int(columns[j])]
    reference = largest(s.values) * math.sqrt(reference)
    target = max(forcing(length(gradient), reference, _KAPPA, _THETA), needed)
    radius = region.radius * length(region.x) * math.sqrt(count / p)
    work.weight = 0.0
    truncated_cg(work, flat(gradient), radius, target, _MAX_INNER)
    region.promised, region.at_boundary = -2.0 * work.model, work.size >= 0.999 * radius
    _weigh(region, _block(region, work.step), False)
    copy_columns(_block(region, work.step), 0, s.w, 0, count)


@linked(lean=True)
def resize(region: Region, decrease: float) -> None:
    """Adapt the radius. No step is rejected, for Rayleigh-Ritz never raises the trace."""
    rounding = 1e3 * EPS * largest(region.search.values)
    rho = (decrease + rounding) / (region.promised + rounding)
    if rho < 0.25 and region.at_boundary:
        region.radius *= 0.25
    elif rho > 0.75 and region.at_boundary:
        region.radius = min(2.0 * region.radius, 4.0)
