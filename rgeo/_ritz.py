"""The Rayleigh-Ritz step that both eigenspace methods take, on span(X, P, W).

X holds the p Ritz vectors, P the last step and W the new directions. Products with A and B are
updated along with the vectors, so a step multiplies W alone. P is orthonormalised against X in
the small space, as by Hetmaniuk and Lehoucq, "Basis selection in LOBPCG" (2006).
"""

import math

import numpy as np

from rgeo._checks import fail
from rgeo._factor import eigh, symmetrize
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, array_at, empty, pointer, scratch
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._operator import Handle, multiply
from rgeo._products import add_product, adjoint, gram, product, row_block
from rgeo._run import Run, matrix, new, numbers, poll
from rgeo._types import Matrix, Vector
from rgeo._vectors import combine, copy, dot, fill, largest

# A direction is independent if this share of its squared length is new.
_INDEPENDENT = 1e-5
_CHUNK = 64  # rows that pass through the first-level cache together


class Search(metaclass=Struct):
    """The search space. Without B, each product with B is the block itself."""

    a: Handle
    b: Handle
    has_b: bool
    singular: bool  # whether B is only semidefinite
    row_sizes: Vector  # of A
    basis: Matrix  # (n, 2 p): X, then P, then zeros
    a_basis: Matrix
    b_basis: Matrix
    used: int  # columns of the basis
    stiffness: Matrix  # basis' A basis
    mass: Matrix  # basis' B basis
    w: Matrix
    a_w: Matrix
    b_w: Matrix
    values: Vector
    residual: Matrix  # A X - B X diag(values)
    squares: Matrix  # rows: of the columns of the residual, of B X and of row_sizes X


@linked
def new_search(run: Run, a: Handle, b: Handle, has_b: bool, p: int) -> Search:
    s, n = new(run, Search), a.size
    s.a, s.b, s.has_b = a, b, has_b
    s.basis, s.a_basis = matrix(run, n, 2 * p), matrix(run, n, 2 * p)
    s.w, s.a_w, s.residual = matrix(run, n, p), matrix(run, n, p), matrix(run, n, p)
    s.b_basis = matrix(run, n, 2 * p) if has_b else s.basis
    s.b_w = matrix(run, n, p) if has_b else s.w
    s.stiffness, s.mass = matrix(run, 2 * p, 2 * p), matrix(run, 2 * p, 2 * p)
    s.values, s.squares = numbers(run, p), matrix(run, 3, p)
    for block in (s.basis, s.a_basis, s.b_basis, s.stiffness, s.mass):
        fill(block, 0.0)
    fill(s.values, 0.0)
    return s


@helper
def with_width(block: Matrix, width: int) -> Matrix:
    """The block's memory as a block of another width."""
    return array_at(address_of(block), (len(block), width), block)


@linked
def set_width(s: Search, width: int) -> None:
    """Make room for this many new directions, which must be at most p."""
    s.w, s.a_w, s.b_w = with_width(s.w, width), with_width(s.a_w, width), with_width(s.b_w, width)


@linked(lean=True)
def copy_columns(source: Matrix, start: int, target: Matrix, to: int, count: int) -> None:
    given, written = pointer(source, np.float64), pointer(target, np.float64)
    for i in range(len(source)):
        for j in range(0, count, LANES):
            lanes = load(given, i * source.shape[1] + start + j, count - j)
            store(written, i * target.shape[1] + to + j, count - j, lanes)


@linked(lean=True)
def multiply_directions(run: Run, s: Search, w: Matrix, a_w: Matrix, b_w: Matrix) -> None:
    poll(run)
    multiply(s.a, w, a_w)
    if s.has_b:
        multiply(s.b, w, b_w)


@linked
def _congruence(form: Matrix, change: Matrix, out: Matrix) -> None:
    """out = change' form change."""
    half = empty(change.shape, change)
    product(form, change, half)
    gram(change, half, out)
    symmetrize(out)


@linked
def _extend(s: Search, known: Matrix, image: Matrix, out: Matrix) -> None:
    """The form of A or B on the used basis and W, from that on the basis and the image of W."""
    used, width = s.used, s.w.shape[1]
    cross, corner = empty((len(known), width), known), empty((width, width), known)
    gram(s.basis, image, cross)
    gram(s.w, image, corner)
    symmetrize(corner)
    copy_columns(row_block(known, 0, used), 0, out, 0, used)
    copy_columns(corner, 0, row_block(out, used, width), used, width)
    for i in range(used):
        for j in range(width):
            out[i, used + j] = out[used + j, i] = cross[i, j]


@linked
def _orthonormal_rows(form: Matrix, rows: Matrix, sound: Vector) -> int:
    """Gram-Schmidt on the coordinate axes in the inner product `form`. A row that is too dependent
    to trust gets sound = 0 and is not used further. Returns the number of sound rows."""
    m, count = len(form), 0
    images = empty((m, m), form)
    fill(rows, 0.0)
    for i in range(m):
        row, image = rows[i], images[i]
        row[i] = 1.0 / math.sqrt(form[i, i]) if form[i, i] > 1e-290 else 0.0
        combine(row[i], form[i], 0.0, form[i], image)
        for j in range(i):
            if sound[j]:
                overlap = dot(rows[j], image)
                combine(1.0, row, -overlap, rows[j], row)
                combine(1.0, image, -overlap, images[j], image)
        left, spent = dot(row, image), 0.0
        for j in range(i + 1):
            spent += row[j] * row[j] * abs(form[j, j])
        sound[i] = left > _INDEPENDENT * spent
        if sound[i]:
            combine(1.0 / math.sqrt(left), row, 0.0, row, row)
            combine(1.0 / math.sqrt(left), image, 0.0, image, image)
            count += 1
    return count


@linked
def _separate(s: Search, rows: Matrix) -> None:
    """Replace W by the combinations that its rows give, which are far more independent."""
    (n, width), used = s.w.shape, s.used
    old, own = empty((s.basis.shape[1], width), rows), empty((width, width), rows)
    fill(old, 0.0)
    for j in range(width):
        for i in range(used):
            old[i, j] = rows[used + j, i]
        for i in range(width):
            own[i, j] = rows[used + j, used + i]
    product(s.w, own, s.a_w)
    add_product(1.0, s.a_w, 1.0, s.basis, old, s.w)


@linked
def _choose(stiffness: Matrix, axes: Matrix, p: int, out: Matrix) -> int:
    """The coefficients of the next X and P, given orthonormal `axes` whose last p span X. The
    stiffest directions come first, which keeps LAPACK's small eigenvalues accurate. Returns how
    many columns of `out` are used."""
    m = axes.shape[1]
    reduced, vectors, chosen = empty((m, m), axes), empty((m, m), axes), empty((2 * p, m), axes)
    _congruence(stiffness, axes, reduced)
    eigh(reduced, empty((m,), axes), vectors)
    adjoint(vectors, reduced)
    fill(chosen, 0.0)
    copy(row_block(reduced, 0, p), row_block(chosen, 0, p))
    used = p
    for j in range(p if m > p else 0):
        step = chosen[used]
        for i in range(m):
            step[i] = chosen[j, i] if i < m - p else 0.0
        before = dot(step, step)
        for _ in range(2):
            for i in range(used):
                combine(1.0, step, -dot(step, chosen[i]), chosen[i], step)
        after = dot(step, step)
        independent = after > 1e-20 * before + 1e-290
        combine(1.0 / math.sqrt(after) if independent else 0.0, step, 0.0, step, step)
        used += independent
    columns = empty((m, 2 * p), axes)
    adjoint(chosen, columns)
    product(axes, columns, out)
    return used


@linked(lean=True)
def _measure(s: Search, start: int, count: int) -> None:
    """The residual in some rows, and their share of the squared lengths."""
    p, values, sums = len(s.values), pointer(s.values, np.float64), pointer(s.squares, np.float64)
    x, ax = pointer(s.basis, np.float64), pointer(s.a_basis, np.float64)
    bx, residual = pointer(s.b_basis, np.float64), pointer(s.residual, np.float64)
    sizes = pointer(s.row_sizes, np.float64)
    for j in range(0, p, LANES):
        width = p - j
        shift = fma(-1.0, load(values, j, width), zero())
        rr, bb, xx = load(sums, j, width), load(sums, p + j, width), load(sums, 2 * p + j, width)
        for i in range(start, start + count):
            at = 2 * p * i + j
            b = load(bx, at, width)
            r, sized = fma(shift, b, load(ax, at, width)), fma(sizes[i], load(x, at, width), zero())
            store(residual, p * i + j, width, r)
            rr, bb, xx = fma(r, r, rr), fma(b, b, bb), fma(sized, sized, xx)
        store(sums, j, width, rr)
        store(sums, p + j, width, bb)
        store(sums, 2 * p + j, width, xx)


@linked(lean=True)
def _recombine_narrow(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    """`_recombine` for rows that fit two registers, so that no draft is needed."""
    (n, wide), width = basis.shape, w.shape[1]
    old, added, c = pointer(basis, np.float64), pointer(w, np.float64), pointer(change, np.float64)
    rest = wide - LANES
    for i0 in range(0, n, 4):  # rows past the end repeat the last one
        i1, i2, i3 = min(i0 + 1, n - 1), min(i0 + 2, n - 1), min(i0 + 3, n - 1)
        l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = zero()
        source, stride, depth, first = old, wide, used, 0
        for _ in range(2):
            for k in range(depth):
                at = (first + k) * wide
                left, right = load(c, at, wide), load(c, at + LANES, rest)
                f0, f1 = source[i0 * stride + k], source[i1 * stride + k]
                f2, f3 = source[i2 * stride + k], source[i3 * stride + k]
                l0, l1, r0, r1 = fma(f0, left, l0), fma(f1, left, l1), fma(f0, right, r0), fma(f1, right, r1)
                l2, l3, r2, r3 = fma(f2, left, l2), fma(f3, left, l3), fma(f2, right, r2), fma(f3, right, r3)
            source, stride, depth, first = added, width, width, used
        for i, left, right in ((i0, l0, r0), (i1, l1, r1), (i2, l2, r2), (i3, l3, r3)):
            store(old, i * wide, wide, left)
            store(old, i * wide + LANES, rest, right)


@linked
def _recombine(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    """basis = [its used columns, w] change."""
    if basis.shape[1] <= 2 * LANES:
        _recombine_narrow(basis, used, w, change)
        return
    joined = scratch((len(basis), len(change)), basis)
    copy_columns(basis, 0, joined, 0, used)
    copy_columns(w, 0, joined, used, w.shape[1])
    product(joined, change, basis)


@linked
def _advance(run: Run, s: Search, change: Matrix) -> None:
    """Form the next basis, its products and the residual in one pass over memory."""
    n, rows = len(s.basis), max(_CHUNK, len(s.values))
    fill(s.squares, 0.0)
    for start in range(0, n, rows):
        count = min(rows, n - start)
        blocks = (s.basis, s.w), (s.a_basis, s.a_w), (s.b_basis, s.b_w)
        for i in range(2 + s.has_b):
            basis, w = blocks[i]
            _recombine(row_block(basis, start, count), s.used, row_block(w, start, count), change)
        _measure(s, start, count)
        poll(run)


@linked
def step(run: Run, s: Search) -> None:
    """Move X to the p lowest Ritz vectors in span(X, P, W)."""
    p, m = len(s.values), s.used + s.w.shape[1]
    stiffness, mass, metric = empty((m, m), s.w), empty((m, m), s.w), empty((m, m), s.w)
    rows, sound, count = empty((m, m), s.w), empty((m,), s.w), 0
    for attempt in range(4):
        if attempt:
            _separate(s, rows)
        if s.w.shape[1]:
            multiply_directions(run, s, s.w, s.a_w, s.b_w)
        _extend(s, s.stiffness, s.a_w, stiffness)
        _extend(s, s.mass, s.b_w, mass)
        if not largest(stiffness) + largest(mass) < np.inf:
            fail("A, B or the preconditioner gave NaN or infinity during the iteration", ())
        # (A, B + t A) has the same eigenvectors, and no direction without length.
        top = largest(s.values) if s.singular else 0.0
        combine(1.0, mass, 1e-3 / top if top > 0.0 else 0.0, stiffness, metric)
        count = _orthonormal_rows(metric, rows, sound)
        if count == m or not s.w.shape[1] or (attempt and count >= p):
            break
    if count < p:
        fail("B is not positive definite: its rank is below the {} vectors in use", (p,))
    axes, change, column = empty((m, count), rows), empty((m, 2 * p), rows), count
    for i in range(m):
        if sound[i]:
            column -= 1
            for j in range(m):
                axes[j, column] = rows[i, j]
    used = _choose(stiffness, axes, p, change)
    _congruence(mass, change, s.mass)
    for j in range(p):
        if not s.mass[j, j] > 1e-12:
            fail("B is not positive definite: its rank is below the {} vectors in use", (p,))
        for i in range(m):
            change[i, j] /= math.sqrt(s.mass[j, j])
    _congruence(mass, change, s.mass)
    _congruence(stiffness, change, s.stiffness)
    for j in range(p):
        s.values[j] = s.stiffness[j, j]
    _advance(run, s, change)
    s.used = used


@linked
def measure_forms(s: Search) -> None:
    """Replace the small forms, which gather rounding from step to step, by measured ones."""
    gram(s.basis, s.a_basis, s.stiffness)
    gram(s.basis, s.b_basis, s.mass)
    symmetrize(s.stiffness)
    symmetrize(s.mass)


@linked
def refresh(run: Run, s: Search, count: int) -> None:
    """Multiply the first columns of the basis afresh. The residual is then the true one."""
    p = len(s.values)
    for start in range(0, count, p):
        width = min(p, count - start)
        set_width(s, width)
        copy_columns(s.basis, start, s.w, 0, width)
        multiply_directions(run, s, s.w, s.a_w, s.b_w)
        copy_columns(s.a_w, 0, s.a_basis, start, width)
        copy_columns(s.b_w, 0, s.b_basis, start, width)
    measure_forms(s)
    for j in range(p):
        s.values[j] = s.stiffness[j, j] / s.mass[j, j]
    fill(s.squares, 0.0)
    for start in range(0, len(s.basis), _CHUNK):
        _measure(s, start, min(_CHUNK, len(s.basis) - start))
