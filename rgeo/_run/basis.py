"""An orthonormal basis of the tangent space at the run's current point, for the dense methods.

Most manifolds have one in closed form. For the others it is stored, transported from point to point
and orthonormalised again. Either way it varies smoothly, so keeping coordinates fixed is an
isometric transport.
"""

from rgeo._bundle import space as _space
from rgeo._bundle.arena import matrix, new
from rgeo._bundle.space import apply, inner, norm, offers, project, transport
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Matrix, Vector
from rgeo._numerics.arguments import fail, numbers_in_memory
from rgeo._numerics.vectors import combine, copy, fill, length, scale
from rgeo._run.budget import poll
from rgeo._run.random_tangents import draw_tangent
from rgeo._run.state import Run, vector


class Basis(metaclass=Struct):
    stored: bool
    vectors: Matrix  # one in each row
    spare: Vector


@helper(lean=True)
def has_coordinates(run: Run) -> bool:
    return offers(run.space, _space.TO_COORDINATES)


@linked
def excess_gigabytes(run: Run, numbers: float) -> float:
    """What dense work on this many numbers and a basis take, if that is half of the memory."""
    space = run.space
    gigabytes = 8e-9 * (numbers + (0.0 if has_coordinates(run) else 1.0 * space.dim * space.size))
    return gigabytes if gigabytes > 0.1 and gigabytes > 4e-9 * numbers_in_memory() else 0.0


@linked
def require_room(run: Run, numbers: float, advice: str) -> None:
    gigabytes = excess_gigabytes(run, numbers)
    if gigabytes > 0.0:
        message = "in dimension {} this method's matrices take {:.0f} GB, which will not fit; {}"
        fail(message, (run.space.dim, gigabytes, advice))


@linked
def _orthonormalize_row(run: Run, basis: Basis, i: int) -> None:
    space, x, row = run.space, run.here.x, basis.vectors[i]
    for _ in range(10):
        poll(run.budget)
        before = norm(space, x, row)
        for k in range(i):
            combine(1.0, row, -inner(space, x, basis.vectors[k], row), basis.vectors[k], row)
        project(space, x, row, basis.spare)
        after = norm(space, x, basis.spare)
        scale(1.0 / after, basis.spare, row)
        if after > 0.5 * before:
            return
        if not after > 1e-8 * before:
            draw_tangent(run, 1.0, row)
    fail("the manifold's tangent space has fewer dimensions than its dim = {}", (space.dim,))


@linked
def _fill_from_axes(run: Run, basis: Basis) -> None:
    space, x, rows, found = run.space, run.here.x, basis.vectors, 0
    for k in range(space.size):
        if found == space.dim:
            return
        row = rows[found]
        fill(basis.spare, 0.0)
        basis.spare[k] = 1.0
        project(space, x, basis.spare, row)
        least = 0.3 * norm(space, x, row) / max(length(row), 1e-8) / space.size**0.5
        for i in range(found):
            combine(1.0, row, -inner(space, x, rows[i], row), rows[i], row)
        if norm(space, x, row) > least:
            _orthonormalize_row(run, basis, found)
            found += 1
    for i in range(found, space.dim):
        draw_tangent(run, 1.0, rows[i])
        _orthonormalize_row(run, basis, i)


@helper(lean=True)
def align(run: Run, basis: Basis) -> None:
    """Build a stored basis from the axes, so that it mixes no factors of a product."""
    if basis.stored:
        _fill_from_axes(run, basis)


@linked
def new_basis(run: Run) -> Basis:
    """The basis at the current point."""
    basis = new(run.arena, Basis)
    basis.stored = not has_coordinates(run)
    if basis.stored:
        basis.vectors, basis.spare = matrix(run.arena, run.space.dim, run.space.size), vector(run)
        align(run, basis)
    return basis


@linked
def _transport_rows(run: Run, basis: Basis) -> None:
    for i in range(run.space.dim):
        transport(run.space, run.trial.x, run.here.x, basis.vectors[i], basis.spare)
        copy(basis.spare, basis.vectors[i])
        _orthonormalize_row(run, basis, i)


@helper(lean=True)
def follow(run: Run, basis: Basis) -> None:
    """Move the basis along. Call it after each accepted step, when the trial is the old point."""
    if basis.stored:
        _transport_rows(run, basis)


@linked(lean=True)
def to_coordinates(run: Run, basis: Basis, u: Vector, out: Vector) -> None:
    if basis.stored:
        for i in range(run.space.dim):
            out[i] = inner(run.space, run.here.x, basis.vectors[i], u)
    else:
        apply(run.space, _space.TO_COORDINATES, run.here.x, u, None, None, out)


@linked(lean=True)
def from_coordinates(run: Run, basis: Basis, c: Vector, out: Vector) -> None:
    if basis.stored:
        fill(out, 0.0)
        for i in range(run.space.dim):
            combine(1.0, out, c[i], basis.vectors[i], out)
    else:
        apply(run.space, _space.FROM_COORDINATES, run.here.x, c, None, None, out)
