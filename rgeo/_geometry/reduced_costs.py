"""The gradient on doubly stochastic matrices, which must tell a minimiser from any other vertex.

It is x z, for the reduced costs z[i, j] = egrad[i, j] - a[i] - b[j] that make it a tangent, and so
fades at every vertex. The conditions of Karush, Kuhn and Tucker tell more: for some a and b, z is
zero where x is not, and nowhere negative. On the boundary the gradient measures what they lack.
"""

import numpy as np

from rgeo._geometry.marginals import SMALLEST, cancel_sums
from rgeo._native.jit import helper, linked
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import EPS, Matrix
from rgeo._numerics.vectors import copy, fill, largest

_ZERO = 1e-12  # an entry up to this size is at its bound
_SLACK = 1e-8  # the part of its weight that an entry keeps while it is pressed against its bound
_MOST_ROUNDS = 50


@helper(lean=True)
def _is_on_boundary(x: Matrix, z: Matrix) -> bool:
    """Whether the entries at their bounds matter to the gradient x z. Until they do, all entries
    are best left to shrink together. Those that can hardly shrink further matter sooner."""
    top, excess = largest(z), 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            weight = 1e3 if x[i, j] <= 0.01 * _ZERO else 10.0 if x[i, j] <= _ZERO else -1.0
            excess += weight * x[i, j] * (z[i, j] / top) ** 2
    return excess > 0.0


@linked(lean=True)
def _rounding(egrad: Matrix, z: Matrix) -> float:
    """The error in z, which goes by the size of a + b."""
    top = 0.0
    for i in range(len(z)):
        for j in range(len(z)):
            top = max(top, abs(egrad[i, j] - z[i, j]))
    return 4.0 * EPS * len(z) * top


@helper(lean=True)
def _is_swamped(x: Matrix, egrad: Matrix, z: Matrix) -> bool:
    """Whether huge costs, such as those that forbid an entry, have leaked into a and b and rounded
    away the differences between the costs that count."""
    top = 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            top = max(top, abs(egrad[i, j])) if x[i, j] > _ZERO else top
    return _rounding(egrad, z) > 1e-10 * top


@linked
def _respect_bounds(x: Matrix, egrad: Matrix, z: Matrix, grad: Matrix) -> None:
    """Fit a and b to the entries that are not pressed against their bounds, until nothing changes.
    Any a and b would do as a proof, so running out of rounds errs towards too large a gradient."""
    n, weights, force = len(x), scratch(x.shape, x), scratch(x.shape, x)
    fill(weights, np.inf)
    if _is_swamped(x, egrad, z):
        copy(egrad, z)
    worst = np.inf
    for _ in range(_MOST_ROUNDS):
        noise, is_settled, before, worst = _rounding(egrad, z), True, worst, 0.0
        for i in range(n):
            for j in range(n):
                is_pressed = x[i, j] <= _ZERO and z[i, j] > noise
                was_pressed, is_level = weights[i, j] < x[i, j], abs(z[i, j]) <= noise
                is_settled &= is_level or is_pressed == was_pressed
                worst = worst if is_pressed else max(worst, abs(z[i, j]))
                weights[i, j] = _SLACK * x[i, j] if is_pressed else x[i, j]
                force[i, j] = 0.0 if is_pressed else x[i, j] * z[i, j]
        if worst <= noise:
            fill(grad, 0.0)  # exactly, because nothing smooth is left for a solver to examine
            return
        if is_settled and worst > 0.5 * before:
            break
        cancel_sums(weights, force, grad)
        for i in range(n):
            for j in range(n):
                z[i, j] += (grad[i, j] - force[i, j]) / weights[i, j]
    cancel_sums(x, grad, grad)


@helper(lean=True)
def _bounds_count_in_cost(x: Matrix, egrad: Matrix) -> bool:
    """Whether an entry at its bound is so dear that it, or its rounding, shows in the cost."""
    at_bound = elsewhere = 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            if x[i, j] <= _ZERO:
                at_bound = max(at_bound, (x[i, j] - SMALLEST * (1.0 - 1e2 * EPS)) * egrad[i, j])
            else:
                elsewhere = max(elsewhere, abs(egrad[i, j]))
    return at_bound > 1e-9 * elsewhere


@linked
def _ignore_bounds(x: Matrix, egrad: Matrix, z: Matrix, grad: Matrix) -> None:
    for i in range(len(x)):
        for j in range(len(x)):
            grad[i, j] = x[i, j] * egrad[i, j]
    cancel_sums(x, grad, grad)
    cancel_sums(x, grad, grad)  # near a critical point, the first one's rounding is most of it
    for i in range(len(x)):
        for j in range(len(x)):
            z[i, j] = grad[i, j] / x[i, j]


@linked
def reduce_gradient(x: Matrix, egrad: Matrix, z: Matrix, grad: Matrix) -> None:
    """Fill in the reduced costs z and the Riemannian gradient."""
    _ignore_bounds(x, egrad, z, grad)
    if _is_on_boundary(x, z):
        _respect_bounds(x, egrad, z, grad)
        # Changes in the cost that the gradient leaves out would pass for rounding.
        if largest(grad) > 0.0 and _bounds_count_in_cost(x, egrad):
            _ignore_bounds(x, egrad, z, grad)
