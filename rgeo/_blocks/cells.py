"""A point as cells, each with tangent coordinates of its own.

A cell is an item of a curved manifold, or one number of a flat one. Its basis is orthonormal as a
set of arrays, whatever the metric. So the same matrix turns coordinates into a tangent and slopes
into a Euclidean gradient.
"""

from rgeo._bundle.arena import Arena, indices, new, numbers
from rgeo._bundle.space import FROM_COORDINATES, PROJECT, Space, block
from rgeo._native.adapter import Bundle
from rgeo._native.handles import has, invoke
from rgeo._native.jit import linked
from rgeo._native.memory import Struct, viewed
from rgeo._native.short_loops import short_loops, spliced
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._numerics.counting import ints, reals
from rgeo._numerics.vectors import combine, dot, fill, length, scale

FLAT = -1


class Cells(metaclass=Struct):
    space: Space
    count: int
    first_cell: Indices  # of each of the space's blocks
    first: Indices  # of each cell's positions
    positions: Indices  # in the flat point
    owner: Indices  # the cell of each position
    dims: Indices
    basis_at: Indices  # where its basis starts among the bases, a vector in each row; or FLAT
    room: int  # for all bases
    largest: int  # cell
    given: Vector
    image: Vector


@spliced
def _spanning_count(bundle: Bundle, size: int) -> int:
    """Without coordinates, a basis is chosen from the projections of all the axes."""
    return bundle.dim if has(bundle, FROM_COORDINATES) else size


@linked
def new_cells(arena: Arena, space: Space) -> Cells:
    cells, n = new(arena, Cells), space.size
    cells.space, cells.first_cell = space, indices(arena, space.block_count + 1)
    cells.first, cells.positions = indices(arena, n + 1), indices(arena, n)
    cells.owner, cells.dims = indices(arena, n), indices(arena, n)
    cells.basis_at = indices(arena, n)
    cells.given, cells.image = numbers(arena, n), numbers(arena, n)
    anatomy, word, cell, done = ints(space.anatomy), 0, 0, 0
    for index in range(space.block_count):
        bundle, is_flat, arrays = block(space, index), anatomy[word], anatomy[word + 1]
        cells.first_cell[index], start = cell, done
        for item in range(bundle.count * anatomy[word + 2] if is_flat else bundle.count):
            cells.first[cell], stack = done, start
            for array in range(arrays):
                size = 1 if is_flat else anatomy[word + 2 + array]
                for position in range(stack + item * size, stack + (item + 1) * size):
                    cells.positions[done], cells.owner[position] = position, cell
                    done += 1
                stack += bundle.count * size
            size = done - cells.first[cell]
            cells.dims[cell] = 1 if is_flat else bundle.dim
            cells.basis_at[cell] = FLAT if is_flat else cells.room
            cells.room += 0 if is_flat else size * _spanning_count(bundle, size)
            cells.largest = max(cells.largest, size)
            cell += 1
        word += 2 + arrays
    cells.count, cells.first[cell], cells.first_cell[space.block_count] = cell, done, cell
    return cells


@spliced
def is_curved(cells: Cells, index: int) -> bool:
    """Of one of the space's blocks."""
    return cells.basis_at[cells.first_cell[index]] != FLAT


@linked(lean=True)
def keep_rows(cells: Cells, index: int, k: int, point: Vector, bases: Vector) -> None:
    """Put each item of a curved block of the point in row k of its place among the bases."""
    short_loops()
    start, end = cells.first_cell[index], cells.first_cell[index + 1]
    size, source = cells.first[start + 1] - cells.first[start], reals(point)
    positions, basis_at = ints(cells.positions[cells.first[start] :]), ints(cells.basis_at)
    for item in range(end - start):
        at = basis_at[start + item] + k * size
        for j in range(size):
            reals(bases)[at + j] = source[positions[item * size + j]]


@linked(lean=True)
def _orthonormalize(rows: Matrix, dim: int) -> None:
    """Make the first rows an orthonormal basis of what all of them span."""
    for k in range(dim):
        best, most = k, length(rows[k])
        for i in range(k + 1, len(rows) if len(rows) > dim else 0):
            size = length(rows[i])
            best, most = (i, size) if size > 2.0 * most else (best, most)
        for j in range(rows.shape[1]):
            rows[k, j], rows[best, j] = rows[best, j], rows[k, j]
        for i in range(k):  # once more, against rounding
            combine(1.0, rows[k], -dot(rows[i], rows[k]), rows[i], rows[k])
        scale(1.0 / length(rows[k]), rows[k], rows[k])
        for i in range(k + 1, len(rows)):
            combine(1.0, rows[i], -dot(rows[k], rows[i]), rows[k], rows[i])


@linked(lean=True)
def find_bases(cells: Cells, x: Vector, bases: Vector) -> None:
    space, given, first = cells.space, cells.given, cells.first
    for index in range(space.block_count):
        if not is_curved(cells, index):
            continue
        bundle, start = block(space, index), cells.first_cell[index]
        size, by_axes = first[start + 1] - first[start], not has(bundle, FROM_COORDINATES)
        count = _spanning_count(bundle, size)
        for k in range(count):
            if by_axes:
                fill(given, 0.0)
                for cell in range(start, start + bundle.count):
                    given[cells.positions[first[cell] + k]] = 1.0
            else:
                fill(given[bundle.coordinates : bundle.coordinates + bundle.count * count], 0.0)
                for item in range(bundle.count):
                    given[bundle.coordinates + item * count + k] = 1.0
            role = PROJECT if by_axes else FROM_COORDINATES
            invoke(bundle, role, x, given, None, None, cells.image)
            keep_rows(cells, index, k, cells.image, bases)
        for item in range(bundle.count if by_axes or not space.euclidean_metric else 0):
            place = bases[cells.basis_at[start + item] :]
            _orthonormalize(viewed(place, (count, size), place), bundle.dim)


@linked(lean=True)
def to_tangent(cells: Cells, starts: Indices, bases: Vector, c: Vector, out: Vector) -> None:
    """`starts` has each cell's first coordinate, or -1 if it has none."""
    short_loops()
    first, positions, basis_at = ints(cells.first), ints(cells.positions), ints(cells.basis_at)
    vectors, given, target, dims = reals(bases), reals(c), reals(out), ints(cells.dims)
    for cell in range(cells.count):
        start, size, basis = starts[cell], first[cell + 1] - first[cell], basis_at[cell]
        if basis == FLAT:
            target[positions[first[cell]]] = given[start] if start >= 0 else 0.0
            continue
        for j in range(size):
            total = 0.0
            for k in range(dims[cell] if start >= 0 else 0):
                total += given[start + k] * vectors[basis + k * size + j]
            target[positions[first[cell] + j]] = total


@linked(lean=True)
def from_tangent(cells: Cells, starts: Indices, bases: Vector, u: Vector, out: Vector) -> None:
    """The adjoint of `to_tangent`, and on tangents its inverse."""
    short_loops()
    first, positions, basis_at = ints(cells.first), ints(cells.positions), ints(cells.basis_at)
    vectors, given, target, dims = reals(bases), reals(u), reals(out), ints(cells.dims)
    for cell in range(cells.count):
        start, size, basis = starts[cell], first[cell + 1] - first[cell], basis_at[cell]
        if start >= 0 and basis == FLAT:
            target[start] = given[positions[first[cell]]]
        elif start >= 0:
            for k in range(dims[cell]):
                total = 0.0
                for j in range(size):
                    total += given[positions[first[cell] + j]] * vectors[basis + k * size + j]
                target[start + k] = total


@linked(lean=True)
def spread_squares(cells: Cells, starts: Indices, bases: Vector, c: Vector, out: Vector) -> None:
    """From squared norms of columns in coordinates, about those of the columns along the axes."""
    short_loops()
    first, positions, basis_at = ints(cells.first), ints(cells.positions), ints(cells.basis_at)
    vectors, given, target, dims = reals(bases), reals(c), reals(out), ints(cells.dims)
    for cell in range(cells.count):
        start, size, basis = starts[cell], first[cell + 1] - first[cell], basis_at[cell]
        for j in range(size):
            total = given[start] if basis == FLAT and start >= 0 else 0.0
            for k in range(dims[cell] if basis != FLAT and start >= 0 else 0):
                total += given[start + k] * vectors[basis + k * size + j] ** 2
            target[positions[first[cell] + j]] = total


@linked(lean=True)
def gather_squares(
    cells: Cells, starts: Indices, bases: Vector, norms: Vector, out: Vector
) -> None:
    """For each coordinate, the mean square of the norms along the axes that it moves."""
    short_loops()
    first, positions, basis_at = ints(cells.first), ints(cells.positions), ints(cells.basis_at)
    vectors, given, dims = reals(bases), reals(norms), ints(cells.dims)
    for cell in range(cells.count):
        start, size, basis = starts[cell], first[cell + 1] - first[cell], basis_at[cell]
        for k in range(dims[cell] if start >= 0 else 0):
            total = 0.0
            for j in range(size):
                weight = 1.0 if basis == FLAT else vectors[basis + k * size + j]
                total += (weight * given[positions[first[cell] + j]]) ** 2
            reals(out)[start + k] = total
