"""Whether a derived function's values are those of the user's own, up to rounding."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._numerics.annotations import EPS, Array

RELATIVE = 1e-11  # what another order of a long sum may change
_SAFETY = 100.0  # over the rounding that a few trials show
_TRIALS = 4


def as_reals(answer: Any) -> Array:
    """A cost or a residual, flat, with each real part before its imaginary part."""
    array = np.ravel(answer)
    return array.astype(complex).view(float) if array.dtype.kind == "c" else array.astype(float)


def _rounding(function: Callable[[Array], Array], x: Array, value: Array) -> Any:
    """What the last digits of x do to a value, and how it jumps over steps too short to curve it.
    That is far more than its own last digit where it is a small difference of large terms."""
    rng, noise = np.random.default_rng(0), np.zeros(len(value))
    for _ in range(_TRIALS):
        step = np.where(x == 0.0, 1.0, x) * rng.uniform(-1.0, 1.0, len(x))
        near, ahead, behind = (function(x + t * step) for t in (8 * EPS, 1e-9, -1e-9))
        if len(near) == len(ahead) == len(behind) == len(value):
            change = np.fmax(abs(near - value), abs(ahead - 2.0 * value + behind))
            noise = np.fmax(noise, np.where(np.isfinite(change), change, 0.0))
    return noise


def agree(ours: Array, theirs: Array, derived: Callable[[Array], Array], x: Array) -> bool:
    """`ours` is `derived(x)`, for a flat x."""
    if ours.shape != theirs.shape:
        return False
    with np.errstate(all="ignore"):
        gaps = np.where(np.isfinite(ours) | np.isfinite(theirs), abs(ours - theirs), 0.0)
        allowed = RELATIVE * np.minimum(abs(ours), abs(theirs))
        if ((gaps == 0.0) | (gaps <= allowed)).all():
            return True
        allowed = allowed + _SAFETY * _rounding(derived, x, ours)
        return bool(((gaps == 0.0) | (gaps <= allowed)).all())
