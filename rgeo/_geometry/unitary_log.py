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
def _log_unitary(q: Array, out: Array) -> bool:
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
        angle = math.atan2(eigenvalue.imag, eigenvalue.real)
        for i in range(n):
            work[i, j] = 1j * angle * basis[i, j]
    product_adjoint(work, basis, out)
    antisymmetrize(out)
    return True


@generic
def log_in_group(q: Any, out: Any) -> Any:
    """A skew logarithm of least norm. Returns False, with none, if q is a real reflection."""
    log = _log_unitary if isinstance(q.dtype, types.Complex) else log_rotation
    return lambda q, out: log(q, out)
