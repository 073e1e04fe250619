"""The normal space of a manifold that is made of frames, as a set of nonzero entries sees it.

At a frame x the normals are N s = x S, for symmetric S whose distinct entries are s. With M the
mask of the entries, the matrix N'MN serves both the proximal step and the projection onto tangents
that keep zeros.
"""

import math

import numpy as np

from rgeo._bundle.arena import indices, new, numbers
from rgeo._bundle.selection import item_at
from rgeo._bundle.space import block
from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, array_at
from rgeo._native.short_loops import spliced
from rgeo._numerics.annotations import EPS, Indices, Matrix, Vector
from rgeo._numerics.counting import ints
from rgeo._numerics.products import add_product, gram
from rgeo._numerics.vectors import combine, dot, fill, largest, scale
from rgeo._run.basis import require_room
from rgeo._run.state import Run

DEFECT = 16.0 * EPS  # the most that rounding leaves in the products of a frame's columns


class Normals(metaclass=Struct):
    frames: Indices  # for each: its start in a point, its shape, and its start in s and in factors
    count: int
    size: int  # of s
    width: int  # the most columns in a frame
    square: Vector
    factors: Vector  # of N'MN, by Cholesky
    spare: Vector  # like s


def _refuse(owner: int, position: int) -> None:
    raise ValueError(
        f"l1 cannot take x{item_at(python_object(owner), position)}: it needs Euclidean spaces, "
        "spheres, or oblique, Stiefel or orthogonal matrices"
    )


_refuse_in_python = in_python(_refuse)


@linked
def new_normals(run: Run) -> Normals:
    space, normals, room = run.space, new(run.arena, Normals), 0
    anatomy, shapes = ints(space.anatomy), ints(space.frames)
    for is_counted in range(2):
        word = start = normals.count = normals.size = room = 0
        for index in range(space.block_count):
            n, p = shapes[2 * index], shapes[2 * index + 1]
            end = start + block(space, index).count * anatomy[word + 2]
            if p == 0 and not anatomy[word]:
                _refuse_in_python(space.owner, start)
            for first in range(start, end if p else start, max(n * p, 1)):
                if is_counted:
                    row = normals.frames[5 * normals.count :]
                    row[0], row[1], row[2], row[3], row[4] = first, n, p, normals.size, room
                normals.count, normals.width = normals.count + 1, max(normals.width, p)
                normals.size, room = normals.size + _pairs(p), room + _pairs(p) ** 2
            word, start = word + 2 + anatomy[word + 1], end
        if not is_counted:
            normals.frames = indices(run.arena, 5 * normals.count)
    require_room(run, float(room), "l1 needs frames of fewer columns")
    normals.factors, normals.spare = numbers(run.arena, room), numbers(run.arena, normals.size)
    normals.square = numbers(run.arena, normals.width**2)
    return normals


@helper(lean=True)
def _pairs(p: int) -> int:
    return p * (p + 1) >> 1


@helper(lean=True)
def _place(j: int, k: int) -> int:
    """Of S[j, k] in s."""
    return _pairs(max(j, k)) + min(j, k)


@spliced
def _frame(normals: Normals, f: int) -> tuple[int, int, int, int, int]:
    row = ints(normals.frames)
    return row[5 * f], row[5 * f + 1], row[5 * f + 2], row[5 * f + 3], row[5 * f + 4]


@helper(spliced=True)
def _matrix_at(flat: Vector, start: int, rows: int, columns: int) -> Matrix:
    return array_at(address_of(flat) + 8 * start, (rows, columns), np.float64)


@linked(lean=True)
def add_normal(normals: Normals, x: Vector, alpha: float, s: Vector, out: Vector) -> None:
    """out += alpha x S. Any flat vector may stand for x."""
    for f in range(normals.count):
        start, n, p, first, _ = _frame(normals, f)
        square, target = _matrix_at(normals.square, 0, p, p), _matrix_at(out, start, n, p)
        if p == 1:
            combine(1.0, target, alpha * s[first], _matrix_at(x, start, n, p), target)
            continue
        for j in range(p):
            for k in range(p):
                square[j, k] = s[first + _place(j, k)]
        add_product(1.0, target, alpha, _matrix_at(x, start, n, p), square, target)


@linked(lean=True)
def normal_part(normals: Normals, x: Vector, u: Vector, out: Vector) -> None:
    """out = N'u."""
    for f in range(normals.count):
        start, n, p, first, _ = _frame(normals, f)
        square, frame = _matrix_at(normals.square, 0, p, p), _matrix_at(x, start, n, p)
        if p == 1:
            out[first] = dot(frame, _matrix_at(u, start, n, p))
            continue
        gram(frame, _matrix_at(u, start, n, p), square)
        for j in range(p):
            for k in range(j + 1):
                out[first + _place(j, k)] = square[j, k] + square[k, j] * (j != k)


@linked(lean=True)
def pool_frames(normals: Normals, least: float, sizes: Vector, curvatures: Vector) -> None:
    """Give each frame's entries their mean curvature, plus one of `least` before any scaling."""
    for f in range(normals.count):
        start, n, p, _, _ = _frame(normals, f)
        part, total = curvatures[start : start + n * p], 0.0
        for curvature in part:
            total += curvature
        fill(part, total / (n * p) + least * sizes[start] ** 2)


@linked(lean=True)
def divide_by_squares(normals: Normals, sizes: Vector, s: Vector) -> None:
    """Each frame's part of s, by the square of the size that its entries share."""
    for f in range(normals.count):
        start, _, p, first, _ = _frame(normals, f)
        for i in range(first, first + _pairs(p)):
            s[i] /= sizes[start] ** 2


@linked(lean=True)
def _cholesky(a: Matrix) -> None:
    """The lower factor in place, with the inverse of its diagonal. A row that depends on the
    earlier ones gets zero there, and so no part in a solution."""
    for i in range(len(a)):
        for j in range(i):
            a[i, j] = (a[i, j] - dot(a[i, :j], a[j, :j])) * a[j, j]
        pivot = a[i, i] - dot(a[i, :i], a[i, :i])
        a[i, i] = 1.0 / math.sqrt(pivot) if pivot > 1e-13 * a[i, i] + 1e-200 else 0.0


@linked(lean=True)
def factorise(normals: Normals, x: Vector, mask: Vector, damping: float) -> None:
    """N'MN + damping, where M keeps the entries at which the mask is not zero."""
    for f in range(normals.count):
        start, n, p, _, room = _frame(normals, f)
        a = _matrix_at(normals.factors, room, _pairs(p), _pairs(p))
        fill(a, 0.0)
        for row in range(start, start + n * p, p):
            for j in range(p):
                for k in range(p if mask[row + j] != 0.0 else 0):
                    weight, line = x[row + k], _place(j, k)
                    for other in range(k + 1 if weight != 0.0 else 0):
                        a[line, _place(j, other)] += weight * x[row + other]
        for i in range(len(a)):
            a[i, i] += damping
        _cholesky(a)


@linked(lean=True)
def solve(normals: Normals, s: Vector) -> None:
    """Divide s by what was factorised."""
    a = normals.factors
    for f in range(normals.count):
        _, _, p, first, room = _frame(normals, f)
        m = _pairs(p)
        for i in range(m):
            row = a[room + m * i :]
            s[first + i] = (s[first + i] - dot(row[:i], s[first:])) * row[i]
        for i in range(m - 1, -1, -1):
            row = a[room + m * i :]
            s[first + i] *= row[i]
            for j in range(i):
                s[first + j] -= row[j] * s[first + i]


@linked(lean=True)
def make_tangent(normals: Normals, x: Vector, mask: Vector, spare: Vector, u: Vector) -> None:
    """By the least change in the masked entries, which `factorise` must have been given."""
    if normals.count:
        normal_part(normals, x, u, normals.spare)
        solve(normals, normals.spare)
        fill(spare, 0.0)
        add_normal(normals, x, 1.0, normals.spare, spare)
        for k in range(len(u)):
            u[k] -= spare[k] if mask[k] != 0.0 else 0.0


@linked(lean=True)
def drop_rounding(normals: Normals, y: Vector) -> None:
    """Make zeros of the entries that are too small to show in the products of columns."""
    for f in range(normals.count):
        start, n, p, _, _ = _frame(normals, f)
        for k in range(start, start + n * p):
            y[k] = 0.0 if abs(y[k]) < DEFECT else y[k]


@linked(lean=True)
def find_defect(normals: Normals, y: Vector, out: Vector) -> float:
    """y + v has orthonormal columns, to first order, if N'v = -out. Returns the size of that. It
    first drops entries that are mere rounding."""
    drop_rounding(normals, y)
    normal_part(normals, y, y, out)
    for f in range(normals.count):
        _, _, p, first, _ = _frame(normals, f)
        for j in range(p):
            out[first + _place(j, j)] -= 1.0
    scale(0.5, out, out)
    return largest(out)
