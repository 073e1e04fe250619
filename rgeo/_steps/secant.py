"""The BFGS approximation H of the inverse Hessian, and the search along -H grad."""

import numpy as np

from rgeo._bundle.arena import matrix, new, numbers
from rgeo._bundle.space import carry, inner
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._native.routines import routine
from rgeo._numerics.annotations import Matrix, Pair, Vector
from rgeo._numerics.arguments import require_fit
from rgeo._numerics.factorizations import inverse_cholesky
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale
from rgeo._run.basis import (
    Basis,
    align,
    follow,
    from_coordinates,
    has_coordinates,
    new_basis,
    to_coordinates,
)
from rgeo._run.moves import is_straight, way_come
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import InverseHessian, Run, vector
from rgeo._scaling.noise import rounding
from rgeo._scaling.preconditioning import is_preconditioned, offer_model, precondition
from rgeo._scaling.thresholds import FAINT, MARGIN, SAFETY
from rgeo._steps.step_length import Line, aim, aim_downhill, first_step, wolfe

# A whole matrix corrects an H that is too large in one step, and one that is too small only slowly.
# But that is a step for each dimension, so in more than a few the inflation fades.
_INFLATION, _FEW = 1e3, 25.0
_STRIDE = 3.0  # on the longest step so far. A longer first trial may leap into another basin
_LEAP = 3.0  # on the last fall: a first trial promises no more, since H may be far too large
_MOST_GROWTH = 3.0  # of H in one step, since a line search must cut back any excess


class Secant(metaclass=Struct):
    """Its vectors are coordinates, except for limited memory on a manifold that has none in closed
    form. There they are tangents, and the pairs are transported after all."""

    run: Run
    dense: bool
    in_coordinates: bool
    basis: Basis
    pairs: int  # (s, y) taken in since the last reset
    scale: float  # of the first approximation, which is this times the preconditioner
    inverse: Matrix  # dense
    root: Matrix  # R with R' H R = I, for verification
    steps: Matrix  # limited memory: rings of s, of y, and of 1 / <s, y>
    changes: Matrix
    weights: Vector
    alphas: Vector
    last_length: float  # of the last step
    last_fall: float
    longest: float  # of any step
    curvature: float  # along it
    is_cut: bool  # whether the retraction turned back long before t = 1
    grad: Vector
    direction: Vector
    change: Vector
    spare: Vector
    tangent: Vector


@linked
def new_secant(run: Run, memory: int) -> Secant:
    """With a memory of 0 it is dense."""
    model, arena = new(run.arena, Secant), run.arena
    model.run, model.dense = run, memory == 0
    model.in_coordinates = model.dense or has_coordinates(run)
    n = run.space.dim if model.in_coordinates else run.space.size
    if model.in_coordinates:
        model.basis = new_basis(run)
    if model.dense:
        model.inverse = matrix(arena, n, n)
    else:
        require_fit(2.0 * memory * (n + 1), "memory = {}", (memory,))
        model.steps, model.changes = matrix(arena, memory, n), matrix(arena, memory, n)
        model.weights, model.alphas = numbers(arena, memory), numbers(arena, memory)
    model.grad, model.direction = numbers(arena, n), numbers(arena, n)
    model.change, model.spare, model.tangent = numbers(arena, n), numbers(arena, n), vector(run)
    return model


@linked(lean=True)
def forget(run: Run, model: Secant) -> None:
    """Begin at the current point, with nothing learned."""
    if model.in_coordinates and run.nit > 0:
        align(run, model.basis)
    model.pairs, model.last_length, model.last_fall, model.is_cut = 0, 0.0, 0.0, False
    _encode(run, model, run.here.grad, model.grad)


@linked(lean=True)
def add_direction(run: Run, model: Secant, v: Vector, curvature: float) -> None:
    """Build a dense H from conjugate directions and the cost's curvatures over them."""
    h, c = model.inverse, model.spare
    _encode(run, model, v, c)
    if not model.pairs:
        fill(h, 0.0)
    for i in range(len(c)):
        combine(1.0, h[i], c[i] / curvature, c, h[i])
    model.pairs += 1


@linked(lean=True)
def search_secant(run: Run, line: Line, model: Secant) -> float:
    """`wolfe`, from the step that is likeliest to do."""
    t = 1.0
    if not model.pairs:
        t = model.last_length / line.length or first_step(run, line)
    elif model.is_cut:
        t = min(model.last_length / line.length, 1.0)
    elif model.dense and _is_visible(run, model.last_fall):
        longest = _STRIDE * model.longest
        t = min(-_LEAP * model.last_fall / line.slope, longest / line.length, 1.0)
    t = wolfe(run, line, t)
    is_short = model.pairs > 0 and t < 0.1 and not model.dense
    model.is_cut = is_short and not is_straight(run, line.step, run.trial)
    if t > 0.0 or not model.pairs:
        model.last_length, model.last_fall = t * line.length, run.here.fun - run.trial.fun
        model.longest = max(model.longest, model.last_length)
    return t


@helper(lean=True)
def _is_visible(run: Run, change: float) -> bool:
    return FAINT * change > rounding(run)


@helper(lean=True)
def aim_secant(run: Run, line: Line, model: Secant) -> bool:
    """Aim along -H grad. If that does not lead downhill, forget H."""
    if model.pairs:
        _apply(run, model, model.grad, model.direction)
        scale(-1.0, model.direction, model.direction)
        _decode(run, model, model.direction, line.direction)
        model.pairs *= aim(run, line)
    return model.pairs > 0


@helper(lean=True)
def aim_afresh(run: Run, line: Line, model: Secant) -> bool:
    """`aim_downhill`, for a model that knows nothing."""
    if not aim_downhill(run, line):
        return False
    _encode(run, model, line.direction, model.direction)
    return True


@helper(lean=True)
def _encode(run: Run, model: Secant, u: Vector, out: Vector) -> None:
    if model.in_coordinates:
        to_coordinates(run, model.basis, u, out)
    else:
        copy(u, out)


@helper(lean=True)
def _decode(run: Run, model: Secant, c: Vector, out: Vector) -> None:
    if model.in_coordinates:
        from_coordinates(run, model.basis, c, out)
    else:
        copy(c, out)


@helper(lean=True)
def _product(run: Run, model: Secant, a: Vector, b: Vector) -> float:
    return dot(a, b) if model.in_coordinates else inner(run.space, run.here.x, a, b)


@linked(lean=True)
def _precondition(run: Run, model: Secant, c: Vector) -> None:
    if is_preconditioned(run):
        _decode(run, model, c, model.tangent)
        precondition(run, model.tangent, run.nudge)
        _encode(run, model, run.nudge, c)


@linked(lean=True)
def _apply(run: Run, model: Secant, c: Vector, out: Vector) -> None:
    """out = H c: a product, or Nocedal's two loops."""
    if model.dense:
        for i in range(len(c)):
            out[i] = dot(model.inverse[i], c)
        return
    ring = len(model.weights)
    oldest = max(model.pairs - ring, 0)
    copy(c, out)
    for k in range(model.pairs - 1, oldest - 1, -1):
        i = k % ring
        model.alphas[i] = model.weights[i] * _product(run, model, model.steps[i], out)
        combine(1.0, out, -model.alphas[i], model.changes[i], out)
    _precondition(run, model, out)
    scale(model.scale, out, out)
    for k in range(oldest, model.pairs):
        i = k % ring
        beta = model.weights[i] * _product(run, model, model.changes[i], out)
        combine(1.0, out, model.alphas[i] - beta, model.steps[i], out)


@linked(lean=True)
def _carry_all(run: Run, line: Line, model: Secant) -> None:
    """Transport every stored tangent along the step that was just accepted."""
    for i in range(min(model.pairs, len(model.weights))):
        for stored in (model.steps[i], model.changes[i]):
            carry(run.space, run.trial.x, line.step, run.here.x, stored, model.spare)
            copy(model.spare, stored)
    carry(run.space, run.trial.x, line.step, run.here.x, run.trial.grad, model.grad)
    copy(line.carried, model.direction)


@linked(lean=True)
def learn_step(run: Run, line: Line, model: Secant, t: float) -> None:
    """Take in the step s and the gradient's change y over it."""
    if model.in_coordinates:
        follow(run, model.basis)
    else:
        _carry_all(run, line, model)
    s, y = model.direction, model.change
    scale(t, s, s)
    copy(model.grad, y)
    _encode(run, model, run.here.grad, model.grad)
    combine(1.0, model.grad, -1.0, y, y)
    s_y = _product(run, model, s, y)
    # Cautious: a pair without clearly positive curvature would spoil H's definiteness.
    if not s_y > -1e-8 * t * line.slope:
        return
    if not (model.dense and model.pairs):
        copy(y, model.spare)
        _precondition(run, model, model.spare)
        model.scale = s_y / _product(run, model, y, model.spare)
    if model.dense:
        ratio = _end_curvature(run, line, model, t, s_y)
        scale(ratio, y, y)
        model.curvature = ratio * s_y / dot(s, s)
        if model.pairs:  # the curvature that H foretold over the real one (Al-Baali, 1998)
            scale(
                min(max(-t * t * line.slope / (ratio * s_y), 1.0), _MOST_GROWTH),
                model.inverse,
                model.inverse,
            )
        _update_matrix(run, model, s, y, ratio * s_y)
    else:
        i = model.pairs % len(model.weights)
        copy(s, model.steps[i])
        copy(y, model.changes[i])
        model.weights[i] = 1.0 / s_y
    model.pairs += 1


@linked(lean=True)
def _update_matrix(run: Run, model: Secant, s: Vector, y: Vector, s_y: float) -> None:
    """H = (I - s y' / <s, y>) H (I - y s' / <s, y>) + s s' / <s, y>."""
    h, w = model.inverse, model.spare
    for i in range(0 if model.pairs else len(s)):
        fill(h[i], 0.0)
        h[i, i] = model.scale * _INFLATION ** min((_FEW / len(s)) ** 2, 1.0)
        _precondition(run, model, h[i])
    _apply(run, model, y, w)
    combine(0.5 * (1.0 + dot(y, w) / s_y) / s_y, s, -1.0 / s_y, w, w)
    for i in range(len(s)):
        combine(1.0, h[i], s[i], w, h[i])
        combine(1.0, h[i], w[i], s, h[i])


@helper(lean=True)
def _end_curvature(run: Run, line: Line, model: Secant, t: float, s_y: float) -> float:
    """The curvature at the end of a straight step over its mean, by the cubic through both costs
    and slopes (Biggs, 1971). It follows a curvature that falls, as near a singular minimum."""
    x, before, straight = run.here.x, run.trial.x, _is_visible(run, s_y)
    for k in range(len(x)):
        straight &= x[k] == before[k] + line.step[k]
    ratio = 4.0 + 6.0 * (model.last_fall + t * line.slope) / s_y
    return min(max(ratio, SAFETY), MARGIN) if straight else 1.0


@linked(lean=True)
def promise_of(run: Run, model: Secant) -> Pair:
    """What a dense model's next step would gain, and the run's travel."""
    if not model.pairs:
        return 0.0, 0.0
    _apply(run, model, model.grad, model.spare)
    way_come(run, model.tangent)
    travel = model.curvature * inner(run.space, run.here.x, model.tangent, model.tangent)
    return 0.5 * dot(model.grad, model.spare), travel


@linked
def offer_secant(run: Run, model: Secant) -> None:
    """Let verification use a dense H."""
    offered = new(run.arena, InverseHessian)
    offered.state, offered.times = address_of(model), routine(_times)
    offered.draw, offered.length, offered.is_whole = routine(_draw), routine(_length), True
    model.root = matrix(run.arena, 2 * run.space.dim, run.space.dim)
    offer_model(run, offered)


@linked(lean=True)
def _times(model: Secant, u: Vector, out: Vector) -> None:
    _encode(model.run, model, u, model.spare)
    _apply(model.run, model, model.spare, model.change)
    _decode(model.run, model, model.change, out)


@linked(lean=True)
def _draw(model: Secant, out: Vector) -> None:
    n, c = len(model.spare), model.change
    root, spare = model.root[:n], model.root[n:]
    copy(model.inverse, spare)
    if not (model.pairs and inverse_cholesky(spare, root) < np.inf):
        fill(out, 0.0)
        return
    draw_signs(model.run, c)
    for i in range(n):
        model.spare[i] = dot(root[i], c)
    _apply(model.run, model, model.spare, c)
    _decode(model.run, model, c, out)


@linked(lean=True)
def _length(model: Secant, u: Vector) -> float:
    _encode(model.run, model, u, model.spare)
    fill(model.change, 0.0)
    for i in range(len(model.spare)):
        combine(1.0, model.change, model.spare[i], model.root[i], model.change)
    return length(model.change)
