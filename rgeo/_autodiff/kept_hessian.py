"""Products with a whole Hessian in compiled code, which asks Python for it once at each point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import public
from rgeo._numerics.annotations import Array


class KeptHessian:
    """For one solve, which `ehess` serves with its `data`."""

    def __init__(self, shape: tuple[int, ...], compute: Callable[[Array], Array]) -> None:
        self.point, self.compute = np.full(shape, np.nan), compute
        self.matrix = np.empty((self.point.size, self.point.size))
        self.data: tuple[Any, ...] = self.point, self.matrix, id(self)


def _renew(owner: int) -> None:
    kept = python_object(owner)
    kept.matrix[...] = kept.compute(kept.point)


_renew_in_python = in_python(_renew)


@public
def ehess(x: Array, u: Array, point: Array, matrix: Array, owner: int) -> Array:
    here, known, has_moved = x.ravel(), point.ravel(), False
    for k in range(len(here)):
        has_moved |= known[k] != here[k]
        known[k] = here[k]
    if has_moved:
        _renew_in_python(owner)
    return (matrix @ u.ravel()).reshape(u.shape)
