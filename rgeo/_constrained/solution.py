"""What the augmented Lagrangian returns."""

from typing import Any, NamedTuple

from rgeo._bundle.result import Result, Status, fields_from_compiled, summary
from rgeo._native.boxing import boxed_by
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Array, Point


@pickled_as("rgeo")
class ConstrainedResult(NamedTuple):
    """The fields of a `Result`, and two more. `grad_norm` is that of the Lagrangian.

    multipliers : one for each row of each constraint, in order, and then, if there are bounds, one
        for each entry of x. The cost's gradient is their sum with the rows' gradients. So one is
        positive at a lower limit, negative at an upper, and the cost's slope as that limit moves.
    violation : the furthest that any row or entry lies outside its limits, in its own units.
    """

    x: Point
    fun: float
    grad_norm: float
    success: bool
    status: Status
    nit: int
    nfev: int
    ngev: int
    nhev: int
    history: Array
    multipliers: Array
    violation: float

    @property
    def message(self) -> str:
        """Why the run stopped, and what to try."""
        return Result._make(self[:10]).message

    def __repr__(self) -> str:
        return summary(self, ("violation", "multipliers"))


def _from_compiled(*items: Any) -> ConstrainedResult:
    return ConstrainedResult._make(fields_from_compiled(items))


returnable = boxed_by(ConstrainedResult, _from_compiled)
