"""The Newton equation as a matrix in a tangent basis."""

import numpy as np

from rgeo._bundle import space as _space
from rgeo._bundle.arena import matrix, new, numbers
from rgeo._bundle.space import Space, apply, inner, retract
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, viewed
from rgeo._numerics.annotations import EPS, Matrix, Vector
from rgeo._numerics.factorizations import eigh, solve_in_place, svd, symmetrize
from rgeo._numerics.vectors import combine, dot, fill, largest
from rgeo._objective.second_derivatives import hessian
from rgeo._run.basis import Basis, from_coordinates, new_basis, require_room, to_coordinates
from rgeo._run.budget import poll
from rgeo._run.state import Run, reach, vector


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


@linked
def new_jacobian(run: Run) -> Jacobian:
    n, jacobian = run.space.dim, new(run.arena, Jacobian)
    require_room(run, 7.0 * n * n, "for a cost, use linear_solver='cg' or 'minres'")
    jacobian.basis, jacobian.transposed = new_basis(run), matrix(run.arena, n, n)
    jacobian.left, jacobian.right = matrix(run.arena, n, n), matrix(run.arena, n, n)
    jacobian.values, jacobian.side = numbers(run.arena, n), numbers(run.arena, n)
    jacobian.coordinates = numbers(run.arena, n)
    jacobian.tangent, jacobian.image = vector(run), vector(run)
    return jacobian


@helper(lean=True)
def _basis_vector(run: Run, jacobian: Jacobian, i: int, j: int) -> None:
    """Set `tangent` to basis vector i, plus basis vector j if that is another."""
    fill(jacobian.coordinates, 0.0)
    jacobian.coordinates[i] = jacobian.coordinates[j] = 1.0
    from_coordinates(run, jacobian.basis, jacobian.coordinates, jacobian.tangent)


@linked(lean=True)
def assemble(run: Run, jacobian: Jacobian) -> bool:
    """Fill in the matrix at the current point. Returns whether it is finite."""
    for i in range(run.space.dim):
        _basis_vector(run, jacobian, i, i)
        hessian(run, jacobian.tangent, jacobian.image)
        to_coordinates(run, jacobian.basis, jacobian.image, jacobian.transposed[i])
    to_coordinates(run, jacobian.basis, run.here.grad, jacobian.side)
    return largest(jacobian.transposed) < np.inf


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
            _basis_vector(run, jacobian, i, j)
            term = _acceleration_term(run, chart, jacobian.tangent, jacobian.image)
            if i == j:
                diagonal[i] = term
                h[i, i] += term
            else:
                h[i, j] += 0.5 * (term - diagonal[i] - diagonal[j])
                h[j, i] += 0.5 * (term - diagonal[i] - diagonal[j])


@linked
def exact_step(run: Run, jacobian: Jacobian, out: Vector) -> None:
    """Solve J eta = -field. Where J is singular, give the shortest least-squares solution."""
    n, step, left, right = run.space.dim, jacobian.coordinates, jacobian.left, jacobian.right
    for i in range(n):
        step[i] = -jacobian.side[i]
        for j in range(n):
            left[i, j] = jacobian.transposed[j, i]
    solve_in_place(left, viewed(step, (n, 1), step))
    floor = n * EPS * largest(jacobian.transposed)
    if not largest(step) * floor < largest(jacobian.side):
        svd(jacobian.transposed, left, jacobian.values, right)
        fill(step, 0.0)
        for k in range(n):
            if jacobian.values[k] > floor:
                weight = dot(right[k], jacobian.side) / jacobian.values[k]
                for i in range(n):
                    step[i] -= weight * left[i, k]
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
