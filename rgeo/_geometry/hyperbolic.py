"""What the two models of hyperbolic space share, in the coordinates of the Poincaré ball.

A geodesic from p to q is described by the chord q - p and by the vector p / (1 - |p|^2), which is
passed as `weight` times `x`. No formula here cancels for nearby points.
"""

from rgeo._native.jit import helper, linked
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, dot, length, normalize, scale

_NEGLIGIBLE = 1e-300  # a chord whose inverse could overflow


@linked(lean=True)
def heading(weight: float, x: Vector, chord: Vector, out: Vector) -> None:
    """The unit vector along which the geodesic leaves p, or zero. `out` may be the chord."""
    size = length(chord)
    if size < _NEGLIGIBLE:
        scale(0.0, chord, out)
    else:
        combine(1.0 / size, chord, -size * weight, x, out)
        normalize(out)


@helper(lean=True)
def _reflect(normal: Vector, c: Vector) -> None:
    combine(1.0, c, -2.0 * dot(normal, c), normal, c)


@linked
def turn(weight: float, x: Vector, chord: Vector, c: Vector) -> None:
    """Turn c as parallel transport from p to q does.

    Reflection in the bisector of p and q is an isometry that transports every direction but the
    geodesic's own, which it reverses. Its derivative at p reflects along the chord.
    """
    normal = scratch(x.shape, x)
    heading(weight, x, chord, normal)
    _reflect(normal, c)
    heading(0.0, x, chord, normal)
    _reflect(normal, c)
