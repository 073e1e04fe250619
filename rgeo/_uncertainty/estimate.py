"""The uncertainty of an estimate, as users get it."""

import functools
from typing import Any, Protocol

import numpy as np

from rgeo._native.layouts import mapped
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.long_calls import interruptibly
from rgeo._uncertainty.coordinates import Coordinates

SADDLE = "the cost curves downward there, as at a saddle or a maximum"
_NEAR = 0.1  # standard errors in a usual coordinate, which no conclusion would notice
_NAMED = 4  # variables in a message


class Inverse(Protocol):
    """Of a curvature, with the free directions taken out in any way."""

    rank: int

    @property
    def is_open(self) -> Array: ...
    def free(self) -> Matrix: ...
    def solve(self, slopes: Vector) -> Vector: ...
    def variances(self) -> Vector: ...
    def joint(self, chosen: Array) -> Matrix: ...
    def blocks(self, items: Array) -> Array: ...


def no_minimum(cause: str) -> ValueError:
    return ValueError(f"x is no minimum: {cause}. Give the x of a solve that has succeeded")


def is_near_minimum(square: float, dim: int) -> bool:
    """`square` is that of Newton's step, in standard errors."""
    return square <= _NEAR**2 * max(dim, 1)


def require_near_minimum(square: float, dim: int) -> None:
    if not is_near_minimum(square, dim):
        errors = np.sqrt(square / max(dim, 1))
        raise no_minimum(f"the cost's least value lies about {errors:.2g} standard errors away")


@pickled_as("rgeo")
class Marginals:
    """What `marginals` returns.

    Coordinates are radians about x, y and z for a rotation, and for a pose its twist in its own
    axes. All others are those of `to_coordinates`. A coordinate that is fixed, or held by a bound,
    has zeros. One that is undetermined has infinity in all its row and column.

    variance : of one residual, as given or estimated. Under a robust loss an estimate may include
        the loss's inefficiency. For a cost it is 1.
    """

    def __init__(
        self,
        inverse: Inverse,
        coordinates: Coordinates,
        variance: float,
        variables: list[Any] | None,
        symmetries: tuple[Matrix, Array] | None = None,
    ) -> None:
        self._inverse, self._coordinates, self.variance = inverse, coordinates, variance
        self._chosen = coordinates.chosen(variables)
        self._symmetries = symmetries or (np.zeros((0, coordinates.dim)), False)

    @functools.cached_property
    def _is_open(self) -> Array:
        return self._inverse.is_open | self._symmetries[1]

    def _finished(self, matrices: Array, chosen: Array) -> Array:
        matrices, is_open = self.variance * matrices, self._is_open[chosen]
        matrices[is_open[..., None] | is_open[..., None, :]] = np.inf
        return matrices

    def blocks(self) -> Any:
        """The covariance of each item of a stack, such as `(n, 6, 6)` for n poses.

        The items of a Euclidean array are its rows, or the numbers of a vector. For a product it is
        a tuple, with such a stack or one matrix for each factor.
        """

        def of_stack(items: Array) -> Array:
            blocks = self._inverse.blocks(np.atleast_2d(items))
            return self._finished(blocks if items.ndim == 2 else blocks[0], items)

        return mapped(of_stack, self._coordinates.stacks())

    def joint(self, variables: list[Any] | None = None) -> Matrix:
        """The covariance of some variables, with their items in turn, or of all coordinates.

        variables : a list, each of whose entries is as in the `variables` of `Terms`.
        """
        chosen = self._chosen if variables is None else self._coordinates.chosen(variables)
        return self._finished(self._inverse.joint(chosen), chosen)

    @functools.cached_property
    def free(self) -> Matrix:
        """The undetermined directions, as orthonormal rows in the coordinates of `joint()`."""
        rows = np.vstack([self._inverse.free(), self._symmetries[0]]) * self._is_open
        return interruptibly(np.linalg.qr, rows.T)[0].T

    @functools.cached_property
    def undetermined(self) -> list[str]:
        """The variables that those move, such as "x[1][20]"."""
        return self._coordinates.variables_of(self._is_open)

    @property
    def message(self) -> str:
        """Says whether all is determined, and if not what to do."""
        names = self.undetermined
        if not names:
            return "All variables are determined."
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        return (
            f"The data do not determine {', '.join(names[:_NAMED])}{more}: the cost does not curve "
            "along the directions in free. Hold some with fixed or bounds, or add a prior."
        )

    def __repr__(self) -> str:
        return f"<Marginals of {self._coordinates.dim} coordinates. {self.message}>"
