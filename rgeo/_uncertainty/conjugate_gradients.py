"""Conjugate gradients whose caller judges each step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rgeo._numerics.annotations import Vector

Operator = Callable[[Vector], Vector]


class Turn(NamedTuple):
    point: Vector
    remainder: Vector  # the right side, less the product with that point
    square: float  # of the remainder, as the preconditioner sees it
    direction: Vector  # to be taken next
    curvature: float  # along it


def turns(multiply: Operator, precondition: Operator, side: Vector, most: int) -> Iterator[Turn]:
    """They end after a curvature that is not positive."""
    point, direction, remainder, last = np.zeros(len(side)), np.zeros(len(side)), side, np.inf
    for _ in range(most):
        scaled = precondition(remainder)
        square = float(remainder @ scaled)
        direction, last = scaled + square / last * direction, square
        image = multiply(direction) if square > 0.0 else direction
        curvature = float(direction @ image)
        yield Turn(point, remainder, square, direction, curvature)
        if not curvature > 0.0:
            return
        t = square / curvature
        point, remainder = point + t * direction, remainder - t * image
