"""The Newton equation as a matrix in a tangent basis."""

from rgeo._bundle import space as _space
from rgeo._bundle.arena import matrix, new, numbers
from rgeo._bundle.space import Space, apply, inner, retract
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, viewed
from rgeo._numerics.annotations import EPS, Matrix, Vector
from rgeo._numerics.factorizations import eigh, solve_in_place, svd, symmetrize
from rgeo._numerics.vectors import combine, fill, largest
from rgeo._objective.second_derivatives import hessian
from rgeo._run.basis import Basis, from_coordinates, new_basis, require_room, to_coordinates
from rgeo._run.budget import poll
from rgeo._run.state import Run, reach, vector

_SWEEPS = 50  # of equilibration. A full matrix needs two, and a sparse one more
_UNEVEN = 1e3  # a spread of scales, up to which a matrix is left as it is


class Jacobian(metaclass=Struct):
    basis: Basis
    transposed: Matrix  # row i holds the image of basis vector i
    left: Matrix
    right: Matrix
    values: Vector
    side: Vector
    coordinates: Vector
    tangent: Vector
    image: Vector
    row_scales: Vector
    column_scales: Vector


@linked
def new_jacobian(run: Run) -> Jacobian:
    n, jacobian = run.space.dim, new(run.arena, Jacobian)
    require_room(run, 7.0 * n * n, "for a cost, use linear_solver='cg' or 'minres'")
    jacobian.basis, jacobian.transposed = new_basis(run), matrix(run.arena, n, n)
    jacobian.left, jacobian.right = matrix(run.arena, n, n), matrix(run.arena, n, n)
    jacobian.values, jacobian.side = numbers(run.arena, n), numbers(run.arena, n)
    jacobian.coordinates = numbers(run.arena, n)
    jacobian.tangent, jacobian.image = vector(run), vector(run)
    jacobian.row_scales, jacobian.column_scales = numbers(run.arena, n), numbers(run.arena, n)
    return jacobian


@helper(lean=True)
def basis_vector(run: Run, jacobian: Jacobian, i: int, j: int) -> None:
    """Set `tangent` to basis vector i, plus basis vector j if that is another."""
    fill(jacobian.coordinates, 0.0)
    jacobian.coordinates[i] = jacobian.coordinates[j] = 1.0
    from_coordinates(run, jacobian.basis, jacobian.coordinates, jacobian.tangent)


@linked(lean=True)
def assemble(run: Run, jacobian: Jacobian) -> None:
    """Fill in the matrix at the current point."""
    for i in range(run.space.dim):
        basis_vector(run, jacobian, i, i)
        hessian(run, jacobian.tangent, jacobian.image)
        to_coordinates(run, jacobian.basis, jacobian.image, jacobian.transposed[i])
    to_coordinates(run, jacobian.basis, run.here.grad, jacobian.side)


@linked(lean=True)
def _acceleration_term(run: Run, chart: Space, u: Vector, work: Vector) -> float:
    """<grad, the acceleration of t -> chart.retract(x, t u)>, by central differences."""
    space, here, point, total = run.space, run.here, run.probe.x, 0.0
    h = 1e-4 * reach(run)
    for t in (h, -h):
        combine(t, u, 0.0, u, run.nudge)
        retract(chart, here.x, run.nudge, point)
        if space.euclidean_metric:
            combine(1.0, point, -1.0, here.x, work)
        else:
            apply(space, _space.LOG, here.x, point, None, None, work)
        total += inner(space, here.x, here.grad, work)
    return total / (h * h)


@linked(lean=True)
def pull_back(run: Run, jacobian: Jacobian, chart: Space) -> None:
    """Turn the Riemannian Hessian into the Hessian of the cost composed with a parametrisation."""
    h, diagonal = jacobian.transposed, jacobian.values
    for i in range(run.space.dim):
        poll(run.budget)
        for j in range(i, -1, -1):
            basis_vector(run, jacobian, i, j)
            term = _acceleration_term(run, chart, jacobian.tangent, jacobian.image)
            if i == j:
                diagonal[i] = term
                h[i, i] += term
            else:
                h[i, j] += 0.5 * (term - diagonal[i] - diagonal[j])
                h[j, i] += 0.5 * (term - diagonal[i] - diagonal[j])


@linked(lean=True)
def _equilibrate(jacobian: Jacobian) -> None:
    """Sinkhorn and Knopp's scales, with which each row and column of |J| sums to about 1."""
    a, rows, columns = jacobian.transposed, jacobian.row_scales, jacobian.column_scales
    n = len(rows)
    fill(columns, 1.0)
    for _ in range(_SWEEPS):
        fill(rows, 0.0)
        for j in range(n):
            for i in range(n):
                rows[i] += abs(a[j, i]) * columns[j]
        for i in range(n):
            rows[i] = 1.0 / rows[i] if rows[i] > 1e-300 else 0.0
        has_settled = True
        for j in range(n):
            total = 0.0
            for i in range(n):
                total += abs(a[j, i]) * rows[i]
            if total > 1e-300:
                has_settled &= 0.7 < total * columns[j] < 1.4
                columns[j] = 1.0 / total
        if has_settled:
            break
    is_even, top_row, top_column = True, largest(rows), largest(columns)
    for i in range(n):
        is_even &= not 0.0 < _UNEVEN * rows[i] < top_row and _UNEVEN * columns[i] >= top_column
    if is_even:
        fill(rows, 1.0)
        fill(columns, 1.0)


@helper(lean=True)
def _scale_equation(jacobian: Jacobian, a: Matrix, side: Vector) -> None:
    rows, columns = jacobian.row_scales, jacobian.column_scales
    for i in range(len(rows)):
        side[i] = -rows[i] * jacobian.side[i]
        for j in range(len(rows)):
            a[i, j] = rows[i] * jacobian.transposed[j, i] * columns[j]


@linked
def exact_step(run: Run, jacobian: Jacobian, out: Vector) -> None:
    """Solve J eta = -field. Where J is singular, give the shortest least-squares solution. Both
    are judged in the units of J's own rows and columns, if those are uneven."""
    n, step, left, right = run.space.dim, jacobian.coordinates, jacobian.left, jacobian.right
    _equilibrate(jacobian)
    _scale_equation(jacobian, left, step)
    floor, top = n * EPS * largest(left), largest(step)
    solve_in_place(left, viewed(step, (n, 1), step))
    if not largest(step) * floor < top:
        side = jacobian.image[:n]
        _scale_equation(jacobian, left, side)
        svd(left, left, jacobian.values, right)
        fill(step, 0.0)
        for k in range(n):
            if jacobian.values[k] > floor:
                weight = 0.0
                for i in range(n):
                    weight += left[i, k] * side[i]
                combine(1.0, step, weight / jacobian.values[k], right[k], step)
    for j in range(n):
        step[j] *= jacobian.column_scales[j]
    from_coordinates(run, jacobian.basis, step, out)


@linked
def downhill_step(run: Run, jacobian: Jacobian, out: Vector) -> None:
    """The Newton step with each eigenvalue replaced by its size, which saddles then repel."""
    n, step, vectors = run.space.dim, jacobian.coordinates, jacobian.left
    symmetrize(jacobian.transposed)
    eigh(jacobian.transposed, jacobian.values, vectors)
    floor = 1e2 * EPS * largest(jacobian.values)
    fill(step, 0.0)
    for k in range(n if floor > 0.0 else 0):
        weight = 0.0
        for i in range(n):
            weight += vectors[i, k] * jacobian.side[i]
        for i in range(n):
            step[i] -= vectors[i, k] * weight / max(abs(jacobian.values[k]), floor)
    from_coordinates(run, jacobian.basis, step, out)
