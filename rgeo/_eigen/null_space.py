"""The null vectors that A and B share, which the iteration must keep out of.

Any number is an eigenvalue of theirs, so rounding would make them up as it went. On any complement
of their span the pencil is an ordinary one, with the same finite values. They are the null space of
B + t A, for a t > 0 that is small enough to leave that semidefinite.
"""

import numpy as np

from rgeo._eigen.balance import Balance
from rgeo._numerics.annotations import Array
from rgeo._operators.block_operator import Operator
from rgeo._operators.definiteness import NEGATIVE, SINGULAR, Form

_SHARES = 1e-1, 1e-3, 1e-5  # t, times a typical eigenvalue
_STEPS = 500  # of conjugate gradients, to find a null vector if nothing can be factorised
_NULL = 1e-10  # the image of a null vector. Two variables that a penalty ties leave a larger one.
_LARGEST_BASIS = 2**26  # entries


def confinement(a: Operator, b: Operator, balance: Balance, largest: bool) -> Operator | None:
    """The projection that removes the common null vectors, or None if there are none. For the
    largest values they must be all the null vectors of B."""
    for share in _SHARES:
        t = share / balance.typical_value
        sizes = balance.b.sizes + t * balance.a.sizes
        sizes = (np.full_like(sizes, sizes.max()) if balance.is_even else sizes) * ~balance.is_empty
        form = Form(sizes, (1.0, b)) if largest else Form(sizes, (1.0, b), (t, a))
        least = form.least_eigenvalue(2000 + 2 * a.n if largest else _STEPS)
        if least >= SINGULAR:
            break
        if least < NEGATIVE or form.solve is None:
            continue
        z = _null_part(form, form.noise(1))
        images = Form(sizes, (1.0, b)) @ z, Form(sizes, (_SHARES[0] / balance.typical_value, a)) @ z
        if np.linalg.norm(images) < _NULL * np.linalg.norm(z):
            return _projection(form, *_basis(form))
        break
    if not balance.is_empty.any() or (largest and least < SINGULAR):
        return None
    return _projection(form, np.empty((a.n, 0)), True)


def _null_part(form: Form, x: Array) -> Array:
    assert form.solve is not None
    for _ in range(6):  # each leaves of an eigenvector the form's rounding over its value
        x = x - form.solve(form @ x)
    return x


def _basis(form: Form) -> tuple[Array, bool]:
    """An orthonormal basis of the null space or of the range, whichever is the smaller, and whether
    it is the first. Random vectors span either once they turn out to be dependent."""
    n, width = len(form.weights), 4
    while n * width <= _LARGEST_BASIS:
        x = form.noise(min(width, n + 2))
        for is_null in False, True:
            block, floor = (_null_part(form, x), 1e-4) if is_null else (form @ x, form.rounding)
            frame, values, _ = np.linalg.svd(block, full_matrices=False)
            rank = np.count_nonzero(values > floor * x.shape[1] ** 0.5)
            if rank <= x.shape[1] - 2:
                return frame[:, :rank], is_null
        width *= 2
    raise ValueError(
        f"A and B have over {width // 2 - 2} null vectors in common, too many to hold: remove them"
    )


def _projection(form: Form, basis: Array, is_null: bool) -> Operator:
    weights, adjoint = form.weights, basis.conj().T
    roots = np.divide(1.0, weights, np.zeros_like(weights), where=weights > 0.0)

    def project(x: Array) -> Array:
        x = roots * x
        for _ in range(2):  # the null part may be far the larger
            along = basis @ (adjoint @ x)
            x = x - along if is_null else along
        return weights * x

    return Operator("projection", len(basis), project, is_complex=np.iscomplexobj(basis))
