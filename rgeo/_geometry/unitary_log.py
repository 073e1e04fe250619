"""The logarithm of a unitary matrix Q, at the eigenvalue -1 too. ' is the adjoint.

Multiplying Q by a phase moves the widest gap in its spectrum to 1. Cayley's transform then gives a
well-scaled Hermitian matrix with the eigenvectors of Q, and with distinct eigenvalues kept apart.
"""

import cmath
import math
from typing import Any

import numpy as np
from numba import types

from rgeo._geometry.rotation_log import log_rotation
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.factorizations import add_identity, antisymmetrize, eigh, invert, symmetrize
from rgeo._numerics.products import product, product_adjoint
from rgeo._numerics.vectors import copy


@helper
def _free_angle(cosines: Vector) -> float:
    """An angle far from all that have one of the rising cosines."""
    best, widest, previous = 0.0, -1.0, math.pi
    for i in range(len(cosines) + 1):
        angle = math.acos(min(max(cosines[i], -1.0), 1.0)) if i < len(cosines) else 0.0
        if previous - angle > widest:
            best, widest = 0.5 * (previous + angle), previous - angle
        previous = angle
    return best


@linked
def log_unitary(q: Array, is_special: bool, out: Array) -> bool:
    """With `is_special`, the least of those whose trace is 0."""
    n = len(q)
    work, basis, values = empty(q.shape, q), empty(q.shape, q), empty((n,), np.float64)
    copy(q, work)
    symmetrize(work)
    eigh(work, values, basis)
    phase = cmath.rect(1.0, -_free_angle(values))
    for i in range(n):
        for j in range(n):
            work[i, j] = 1j * phase * q[i, j]
    add_identity(work, -1j)
    invert(work, out)
    symmetrize(out)  # what this drops is a multiple of the identity
    eigh(out, values, basis)
    product(q, basis, work)
    for j in range(n):
        eigenvalue = 0j
        for i in range(n):
            eigenvalue += basis[i, j].conjugate() * work[i, j]
        values[j] = math.atan2(eigenvalue.imag, eigenvalue.real)
    turns = (
        round(values.sum() / (2.0 * math.pi)) if is_special and abs(values.sum()) < np.inf else 0
    )
    for _ in range(abs(turns)):
        furthest = np.argmax(values) if turns > 0 else np.argmin(values)
        values[furthest] -= math.copysign(2.0 * math.pi, turns)
    for j in range(n):
        for i in range(n):
            work[i, j] = 1j * values[j] * basis[i, j]
    product_adjoint(work, basis, out)
    antisymmetrize(out)
    return True


@generic
def log_in_group(q: Any, out: Any) -> Any:
    """A skew logarithm of least norm. Returns False, with none, if q is a real reflection."""
    if isinstance(q.dtype, types.Complex):
        return lambda q, out: log_unitary(q, False, out)
    return lambda q, out: log_rotation(q, out)
