"""The Rayleigh-Ritz step that both eigenspace methods take, on span(X, P, W).

X holds the p Ritz vectors, P the last step and W the new directions. Products with A and B are
updated along with the vectors, so a step multiplies W alone. P is orthonormalised against X in
the small space, as by Hetmaniuk and Lehoucq, "Basis selection in LOBPCG" (2006).
"""

import math

import numpy as np

from rgeo._eigen.jacobi import graded_eigenvectors
from rgeo._eigen.residuals import measure, value_rounding
from rgeo._eigen.search import Search, multiply_directions, set_width
from rgeo._eigen.tall_blocks import CHUNK, copy_columns, overlaps, recombine
from rgeo._native.jit import linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import EPS, Matrix, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import eigh, symmetrize
from rgeo._numerics.products import add_product, adjoint, gram, product, row_block
from rgeo._numerics.vectors import combine, copy, dot, fill, largest
from rgeo._solver.run import Run, poll

# A direction is independent if this share of its squared length is new.
_INDEPENDENT = 1e-7
# Errors in the products of P grow each step by the multiple of the basis that cancels in W.
_HARMLESS_MULTIPLE, _LARGEST_MULTIPLE = 5.0, 300.0
NO_MASS = (
    "B is not positive definite: it is singular to rounding, and A is not positive definite where "
    "B vanishes, or the two have a null vector in common"
)


@linked
def _congruence(form: Matrix, change: Matrix, out: Matrix) -> None:
    """out = change' form change."""
    half = empty(change.shape, change)
    product(form, change, half)
    gram(change, half, out)
    symmetrize(out)


@linked
def _extend(known: Matrix, used: int, crossed: Matrix, out: Matrix) -> None:
    """The form of A or B on the used basis and W, from that on the basis and from `overlaps`."""
    copy_columns(row_block(known, 0, used), 0, out, 0, used)
    for j in range(len(crossed)):
        for i in range(used + j + 1):
            out[i, used + j] = out[used + j, i] = crossed[
                j, i if i < used else len(known) + i - used
            ]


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
    width, used = s.w.shape[1], s.used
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
def _remove_basis(s: Search, weight: float) -> None:
    """Make W orthogonal to the basis in the inner product of B + weight A."""
    shape = s.basis.shape[1], s.w.shape[1]
    parts, more = empty(shape, s.w), empty(shape, s.w)
    gram(s.b_basis, s.w, parts)
    if weight:
        gram(s.a_basis, s.w, more)
        combine(1.0, parts, weight, more, parts)
    add_product(1.0, s.w, -1.0, s.basis, parts, s.w)


@linked(lean=True)
def _largest_multiple(rows: Matrix, used: int) -> float:
    top = 0.0
    for i in range(used, len(rows)):
        for j in range(used):
            top = max(top, abs(rows[i, j]))
    return top


@linked
def _choose(s: Search, stiffness: Matrix, axes: Matrix, out: Matrix) -> int:
    """The coefficients of the next X and P, given orthonormal `axes` whose last p span X. The
    stiffest directions come first, which keeps LAPACK's small eigenvalues accurate. Returns how
    many columns of `out` are used."""
    m, p, bias = axes.shape[1], len(s.values), value_rounding(s) if s.used else 0.0
    reduced, vectors, chosen = empty((m, m), axes), empty((m, m), axes), empty((2 * p, m), axes)
    _congruence(stiffness, axes, reduced)
    # New directions must win by more than rounding. Or X would drift at random within a multiple
    # eigenvalue, and stiff directions that cancel would pass for a low one.
    for i in range(m - p):
        spent = 0.0
        for j in range(len(axes)):
            spent += axes[j, i] * axes[j, i] * abs(stiffness[j, j])
        reduced[i, i] += max(bias, 16.0 * EPS * spent)
    if EPS * largest(reduced) > s.resolution:
        graded_eigenvectors(reduced, vectors)
    else:
        eigh(reduced, empty((m,), axes), vectors)
    fill(chosen, 0.0)
    adjoint(vectors, row_block(chosen, 0, p))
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


@linked
def _advance(run: Run, s: Search, change: Matrix) -> None:
    """Form the next basis, its products and the residual in one pass over memory."""
    n, rows = len(s.basis), max(CHUNK, len(s.values))
    fill(s.squares, 0.0)
    for start in range(0, n, rows):
        count = min(rows, n - start)
        blocks = (s.basis, s.w), (s.a_basis, s.a_w), (s.b_basis, s.b_w)
        for i in range(2 + s.has_b):
            basis, w = blocks[i]
            recombine(row_block(basis, start, count), s.used, row_block(w, start, count), change)
        measure(s, start, count)
        poll(run)


@linked
def step(run: Run, s: Search) -> None:
    """Move X to the p lowest Ritz vectors in span(X, P, W)."""
    p, width = len(s.values), s.w.shape[1]
    m = s.used + width
    stiffness, mass, metric = empty((m, m), s.w), empty((m, m), s.w), empty((m, m), s.w)
    rows, sound, count = empty((m, m), s.w), empty((m,), s.w), 0
    shape = width, 2 * p + width
    a_crossed, b_crossed = empty(shape, s.w), empty(shape, s.w)
    # (A, B + weight A) has the same eigenvectors, and no direction without length.
    weight = 1e-3 / largest(s.values) if s.singular and largest(s.values) > 0.0 else 0.0
    if s.wary:
        _remove_basis(s, weight)
    for attempt in range(4):
        if attempt:
            _separate(s, rows)
        multiply_directions(run, s, s.w, s.a_w, s.b_w)
        # W'(A X) agrees with the residual to the last digit, which X'(A W) does not.
        overlaps(s.w, (s.a_basis, s.a_w), (s.b_basis, s.b_w), a_crossed, b_crossed)
        _extend(s.stiffness, s.used, a_crossed, stiffness)
        _extend(s.mass, s.used, b_crossed, mass)
        if not largest(stiffness) + largest(mass) < np.inf:
            fail("A, B or the preconditioner gave NaN or infinity during the iteration", ())
        combine(1.0, mass, weight, stiffness, metric)
        count = _orthonormal_rows(metric, rows, sound)
        multiple = _largest_multiple(rows, s.used)
        s.wary |= multiple > _HARMLESS_MULTIPLE
        if (count == m and multiple < _LARGEST_MULTIPLE) or (attempt and count >= p):
            break
    if count < p:
        fail(NO_MASS, ())
    axes, change, column = empty((m, count), rows), empty((m, 2 * p), rows), count
    for i in range(m):
        if sound[i]:
            column -= 1
            for j in range(m):
                axes[j, column] = rows[i, j]
    used = _choose(s, stiffness, axes, change)
    _congruence(mass, change, s.mass)
    for j in range(p):
        if not s.mass[j, j] > 1e-12:
            fail(NO_MASS, ())
        for i in range(m):
            change[i, j] /= math.sqrt(s.mass[j, j])
    _congruence(mass, change, s.mass)
    _congruence(stiffness, change, s.stiffness)
    for j in range(p):
        s.values[j] = s.stiffness[j, j]
    _advance(run, s, change)
    s.used = used


@linked
def measure_forms(s: Search) -> float:
    """Replace the small forms, which gather rounding from step to step, by measured ones. Returns
    how far that of B had drifted."""
    drift = empty(s.mass.shape, s.mass)
    copy(s.mass, drift)
    gram(s.basis, s.a_basis, s.stiffness)
    gram(s.basis, s.b_basis, s.mass)
    combine(1.0, drift, -1.0, s.mass, drift)
    for i in range(len(drift)):  # from P'(A X), as in `step`
        for j in range(i):
            s.stiffness[j, i], s.mass[j, i] = s.stiffness[i, j], s.mass[i, j]
    return largest(drift)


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
    for start in range(0, len(s.basis), CHUNK):
        measure(s, start, min(CHUNK, len(s.basis) - start))
