"""The Rayleigh-Ritz step that both eigenspace methods take, on span(X, P, W).

X holds the p Ritz vectors, P the last step and W the new directions. Products with A and B are
updated along with the vectors, so a step multiplies W alone. P is orthonormalised against X in
the small space, as by Hetmaniuk and Lehoucq, "Basis selection in LOBPCG" (2006).

The small matrices are real or complex, and the code that handles them is compiled for each at
first use. ' is the adjoint, and a matrix of `rows` holds the adjoints of coefficient vectors.
"""

import math
from typing import Any

import numpy as np

from rgeo._eigen.coefficients import (
    add_combination,
    as_form,
    crossed_forms,
    inner_products,
    real_change,
    side_by_side,
    subtract,
    vdot,
)
from rgeo._eigen.jacobi import graded_eigenvectors
from rgeo._eigen.residuals import measure, value_rounding
from rgeo._eigen.search import Search, multiply_directions, set_width
from rgeo._eigen.tall_blocks import CHUNK, copy_columns, recombine
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, empty
from rgeo._numerics.annotations import EPS, Array, Matrix, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import eigh, symmetrize
from rgeo._numerics.products import adjoint, gram, product, row_block
from rgeo._numerics.vectors import combine, copy, dot, fill, largest
from rgeo._operators.block_operator import multiply
from rgeo._run.budget import poll

_BRIEF = 1e9  # multiplications for which Ctrl-C waits, so as to find whole vectors
# A direction is independent if this share of its squared length is new.
_INDEPENDENT = 1e-7
# Errors in the products of P grow each step by the multiple of the basis that cancels in W.
_HARMLESS_MULTIPLE, _LARGEST_MULTIPLE = 5.0, 300.0
# A further vector of X's own eigenvalue mixes into X by rounding over the bias, and brings its
# residual along. That leaves X at rounding only if the bias is near the square root of rounding.
_DAMPING = 1e6
_NO_MASS = (
    "B is not positive definite: it is singular to rounding, and A is not positive definite where "
    "B vanishes"
)


@helper(lean=True)
def _square(number: complex) -> float:
    return (number * number.conjugate()).real


@linked
def _congruence(form: Array, change: Array, out: Array) -> None:
    """out = change' form change."""
    half = empty(change.shape, change)
    product(form, change, half)
    gram(change, half, out)
    symmetrize(out)


@linked
def _extend(known: Array, used: int, crossed: Array, out: Array) -> None:
    """The form of A or B on the used basis and W, from that on the basis and from `overlaps`."""
    for i in range(used):
        copy(known[i, :used], out[i, :used])
    for j in range(len(crossed)):
        for i in range(used + j + 1):
            entry = crossed[j, i if i < used else len(known) + i - used]
            out[i, used + j], out[used + j, i] = entry.conjugate(), entry
        out[used + j, used + j] = out[used + j, used + j].real


@linked
def _measure_form(block: Matrix, images: Matrix, out: Array) -> None:
    """out = block' images, made Hermitian from its lower half: from P'(A X), as in `step`."""
    inner_products(block, images, out)
    for i in range(len(out)):
        out[i, i] = out[i, i].real
        for j in range(i):
            out[j, i] = out[i, j].conjugate()


@linked
def _orthonormal_rows(form: Array, rows: Array, sound: Vector) -> int:
    """Gram-Schmidt on the coordinate axes in the inner product `form`. A row that is too dependent
    to trust gets sound = 0 and is not used further. Returns the number of sound rows."""
    m, count = len(form), 0
    images = empty((m, m), form)
    fill(rows, 0.0)
    for i in range(m):
        row, image = rows[i], images[i]
        row[i] = 1.0 / math.sqrt(form[i, i].real) if form[i, i].real > 1e-290 else 0.0
        combine(row[i].real, form[i], 0.0, form[i], image)
        for j in range(i):
            if sound[j]:
                overlap = vdot(rows[j], image)
                subtract(overlap, rows[j], row)
                subtract(overlap, images[j], image)
        left, spent = dot(row, image), 0.0
        for j in range(i + 1):
            spent += _square(row[j]) * abs(form[j, j].real)
        sound[i] = left > _INDEPENDENT * spent
        if sound[i]:
            combine(1.0 / math.sqrt(left), row, 0.0, row, row)
            combine(1.0 / math.sqrt(left), image, 0.0, image, image)
            count += 1
    return count


@linked
def _separate(s: Search, rows: Array) -> None:
    """Replace W by the combinations that its rows give, which are far more independent."""
    width, used = s.w.shape[1], s.used
    old, own = empty((s.basis.shape[1], width), rows), empty((width, width), rows)
    fill(old, 0.0)
    for j in range(width):
        for i in range(used):
            old[i, j] = rows[used + j, i].conjugate()
        for i in range(width):
            own[i, j] = rows[used + j, used + i].conjugate()
    add_combination(0.0, s.a_w, 1.0, s.w, own, s.a_w)
    add_combination(1.0, s.a_w, 1.0, s.basis, old, s.w)


@linked
def _remove_basis(s: Search, weight: float, dtype: Any) -> None:
    """Make W orthogonal to the basis in the inner product of B + weight A."""
    shape = s.basis.shape[1], s.w.shape[1]
    parts, more = empty(shape, dtype), empty(shape, dtype)
    inner_products(s.b_basis, s.w, parts)
    if weight:
        inner_products(s.a_basis, s.w, more)
        combine(1.0, parts, weight, more, parts)
    add_combination(1.0, s.w, -1.0, s.basis, parts, s.w)


@linked(lean=True)
def _largest_multiple(rows: Array, used: int) -> float:
    top = 0.0
    for i in range(used, len(rows)):
        for j in range(used):
            top = max(top, abs(rows[i, j].real), abs(rows[i, j].imag))
    return top


@linked
def _choose(s: Search, stiffness: Array, axes: Array, out: Array) -> int:
    """The coefficients of the next X and P, given orthonormal `axes` whose last p span X. The
    stiffest directions come first, which keeps LAPACK's small eigenvalues accurate. Returns how
    many columns of `out` are used."""
    m, p, bias = axes.shape[1], len(s.values), value_rounding(s) if s.used else 0.0
    bias *= _DAMPING if s.is_damped else 1.0
    reduced, vectors, chosen = empty((m, m), axes), empty((m, m), axes), empty((2 * p, m), axes)
    _congruence(stiffness, axes, reduced)
    # New directions must win by more than rounding. Or X would drift at random within a multiple
    # eigenvalue, and stiff directions that cancel would pass for a low one.
    for i in range(m - p):
        spent = 0.0
        for j in range(len(axes)):
            spent += _square(axes[j, i]) * abs(stiffness[j, j].real)
        reduced[i, i] += max(bias, 16.0 * EPS * spent)
    fill(chosen, 0.0)
    lowest = row_block(chosen, 0, p)
    if EPS * largest(reduced) > s.resolution:
        graded_eigenvectors(reduced, vectors)
    else:
        eigh(reduced, empty((m,), np.float64), vectors)
    adjoint(vectors, lowest)
    used = p
    for j in range(p if m > p else 0):
        step = chosen[used]
        for i in range(m):
            step[i] = chosen[j, i] if i < m - p else 0.0
        before = dot(step, step)
        for _ in range(2):
            for i in range(used):
                subtract(vdot(chosen[i], step), chosen[i], step)
        after = dot(step, step)
        independent = after > 1e-20 * before + 1e-290
        combine(1.0 / math.sqrt(after) if independent else 0.0, step, 0.0, step, step)
        used += independent
    columns = empty((m, 2 * p), axes)
    adjoint(chosen, columns)
    product(axes, columns, out)
    return used


@linked
def _advance(s: Search, change: Matrix) -> None:
    """Form the next basis, its products and the residual in one pass over memory."""
    n, rows = len(s.basis), s.parts * max(CHUNK, len(s.values))
    used = len(change) - s.parts * s.w.shape[1]
    fill(s.squares, 0.0)
    for start in range(0, n, rows):
        count = min(rows, n - start)
        blocks = (s.basis, s.w), (s.a_basis, s.a_w), (s.b_basis, s.b_w)
        for i in range(2 + s.has_b):
            basis, w = row_block(blocks[i][0], start, count), row_block(blocks[i][1], start, count)
            recombine(side_by_side(basis, s.parts), used, side_by_side(w, s.parts), change)
        measure(s, start, count)
        s.is_torn = start + count < n
        if not s.is_torn or n * change.size > _BRIEF:
            poll(s.budget)


@helper
def step(s: Search) -> None:
    """Move X to the p lowest Ritz vectors in span(X, P, W)."""
    if s.is_p_outdated:
        measure_forms(s)
    if s.parts == 1:
        _step(s, np.float64)
    else:
        _step(s, np.complex128)


@linked
def _step(s: Search, dtype: Any) -> None:
    p, width = len(s.values), s.w.shape[1]
    m = s.used + width
    stiffness, mass, metric = empty((m, m), dtype), empty((m, m), dtype), empty((m, m), dtype)
    rows, sound, count = empty((m, m), dtype), empty((m,), s.w), 0
    shape = width, 2 * p + width
    a_crossed, b_crossed = empty(shape, dtype), empty(shape, dtype)
    kept_stiffness, kept_mass = as_form(s.stiffness, dtype), as_form(s.mass, dtype)
    # (A, B + weight A) has the same eigenvectors, and no direction without length.
    weight = 1e-3 / largest(s.values) if s.singular and largest(s.values) > 0.0 else 0.0
    if s.wary:
        _remove_basis(s, weight, dtype)
    for attempt in range(4):
        if attempt:
            _separate(s, rows)
        if address_of(s.confine):
            multiply(s.confine, s.w, s.a_w)
            copy(s.a_w, s.w)
        multiply_directions(s, s.w, s.a_w, s.b_w)
        if s.used:
            # W'(A X) agrees with the residual to the last digit, which X'(A W) does not.
            crossed_forms(s.w, (s.a_basis, s.a_w), (s.b_basis, s.b_w), a_crossed, b_crossed)
            _extend(kept_stiffness, s.used, a_crossed, stiffness)
            _extend(kept_mass, s.used, b_crossed, mass)
        else:
            _measure_form(s.w, s.a_w, stiffness)
            _measure_form(s.w, s.b_w, mass)
        if not largest(stiffness) + largest(mass) < np.inf:
            fail("A, B or the preconditioner gave NaN or infinity during the iteration", ())
        combine(1.0, mass, weight, stiffness, metric)
        count = _orthonormal_rows(metric, rows, sound)
        multiple = _largest_multiple(rows, s.used)
        s.wary |= multiple > _HARMLESS_MULTIPLE
        if (count == m and multiple < _LARGEST_MULTIPLE) or (attempt and count >= p):
            break
    if count < p:
        fail(_NO_MASS, ())
    axes, change, column = empty((m, count), rows), empty((m, 2 * p), rows), count
    for i in range(m):
        if sound[i]:
            column -= 1
            for j in range(m):
                axes[j, column] = rows[i, j].conjugate()
    used = _choose(s, stiffness, axes, change)
    _congruence(mass, change, kept_mass)
    for j in range(p):
        if not kept_mass[j, j].real > 1e-12:
            fail(_NO_MASS, ())
        for i in range(m):
            change[i, j] /= math.sqrt(kept_mass[j, j].real)
    _congruence(mass, change, kept_mass)
    _congruence(stiffness, change, kept_stiffness)
    for j in range(p):
        s.values[j] = kept_stiffness[j, j].real
    _advance(s, real_change(change, s.used))
    s.used = used


@linked
def _measure_forms_of_x(s: Search, dtype: Any) -> None:
    """Measure the forms on X alone, while W and its products are a copy of X and of its own."""
    p = len(s.values)
    form = empty((p, p), dtype)
    for images, storage in (s.a_w, s.stiffness), (s.b_w, s.mass):
        _measure_form(s.w, images, form)
        kept = as_form(storage, dtype)
        for i in range(p):
            for j in range(p):
                kept[i, j] = form[i, j]


@linked
def _measure_forms(s: Search, dtype: Any) -> float:
    stiffness, mass = as_form(s.stiffness, dtype), as_form(s.mass, dtype)
    drift = empty(mass.shape, mass)
    copy(mass, drift)
    if s.used > len(s.values):
        _measure_form(s.basis, s.a_basis, stiffness)
        _measure_form(s.basis, s.b_basis, mass)
    else:
        set_width(s, s.used)
        blocks = (s.basis, s.w), (s.a_basis, s.a_w), (s.b_basis, s.b_w)
        for i in range(2 + s.has_b):
            copy_columns(blocks[i][0], 0, blocks[i][1], 0, s.used)
        _measure_forms_of_x(s, dtype)
    combine(1.0, drift, -1.0, mass, drift)
    s.is_p_outdated = False
    return largest(drift)


@helper
def measure_forms(s: Search) -> float:
    """Replace the small forms, which gather rounding from step to step, by measured ones. Returns
    how far that of B had drifted. If there is no P, it overwrites W."""
    return _measure_forms(s, np.float64) if s.parts == 1 else _measure_forms(s, np.complex128)


@linked
def refresh(s: Search, count: int) -> None:
    """Multiply the first columns of the basis afresh. The residual is then the true one."""
    p = len(s.values)
    for start in range(0, count, p):
        width = min(p, count - start)
        set_width(s, width)
        copy_columns(s.basis, start, s.w, 0, width)
        multiply_directions(s, s.w, s.a_w, s.b_w)
        copy_columns(s.a_w, 0, s.a_basis, start, width)
        if s.has_b:
            copy_columns(s.b_w, 0, s.b_basis, start, width)
    if count > p:
        measure_forms(s)
    elif s.parts == 1:
        _measure_forms_of_x(s, np.float64)
    else:
        _measure_forms_of_x(s, np.complex128)
    s.is_p_outdated = count <= p < s.used  # most often the run ends here, and never needs P again
    for j in range(p):
        s.values[j] = s.stiffness[j, s.parts * j] / s.mass[j, s.parts * j]
    fill(s.squares, 0.0)
    for start in range(0, len(s.basis), CHUNK):
        measure(s, start, min(CHUNK, len(s.basis) - start))
