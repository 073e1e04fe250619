"""What the `nearest` of several manifolds share. Where many points are nearest, any one serves."""

from typing import Any

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import determinant_sign, polar, scale_columns, svd
from rgeo._numerics.products import product
from rgeo._numerics.vectors import flat, largest, normalize

# An open set has no point nearest to one outside. The answer is this far in, beside its size.
MARGIN = 1e-10


@helper
def require_finite(x: Array) -> Array:
    if not largest(x) < np.inf:
        fail("x holds NaN or infinity", ())
    return x


def finite(point: Any) -> Any:
    """A check of points for `kernel`, which also refuses NaN and infinity."""

    @helper
    def finite_point(x: Array, out: Any = None) -> Array:
        return require_finite(point(x, out))

    return finite_point


@linked(lean=True)
def rescale(x: Array, out: Array) -> None:
    """A multiple of x whose largest number is 1, or for zero the first axis. `out` may be x."""
    top, given, entries = largest(x), flat(x), flat(out)
    for i in range(len(entries)):
        entries[i] = given[i] / top if top != 0.0 else i == 0


@helper(lean=True)
def nearest_unit(x: Array, out: Array) -> None:
    rescale(x, out)
    normalize(out)


@helper
def nearest_frame(x: Array, out: Array) -> None:
    rescale(x, out)
    polar(out)


@linked
def nearest_rotation(x: Array, out: Array) -> None:
    """`out` may be x."""
    left, right = square_scratch(x), square_scratch(x)
    svd(x, left, scratch((len(x),), np.float64), right)
    sign = determinant_sign(left) * determinant_sign(right)
    for j in range(len(x)):
        right[-1, j] *= sign
    product(left, right, out)


@linked
def raise_rank(a: Array) -> None:
    """Give a tall matrix independent columns."""
    left, values, right = scratch(a.shape, a), scratch(a.shape[1:], np.float64), square_scratch(a)
    svd(a, left, values, right)
    for j in range(len(values) - 1, -1, -1):
        values[j] = max(values[j], MARGIN * (values[0] or 1.0))
    scale_columns(left, values, left)
    product(left, right, a)
