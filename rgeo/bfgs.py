"""BFGS, dense and with limited memory.

Section 8.2.2 of Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds" (2008).

Both forms work in the coordinates of an orthonormal basis that follows the point. Keeping
coordinates fixed is an isometric transport, so nothing that is stored has to be moved.
"""

# `_iterate` is the algorithm: `_apply` multiplies by the inverse Hessian, and `_learn` updates it.

from typing import Any

from rgeo._bundle.arena import matrix, new, numbers
from rgeo._bundle.result import Result
from rgeo._bundle.space import carry, inner
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Matrix, Point, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, scale
from rgeo._run.basis import (
    Basis,
    follow,
    from_coordinates,
    has_coordinates,
    new_basis,
    require_room,
    to_coordinates,
)
from rgeo._run.course import advance, stumble
from rgeo._run.moves import is_straight
from rgeo._run.state import Run, vector
from rgeo._scaling.preconditioning import is_preconditioned, precondition
from rgeo._solver.given_options import count_or
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._steps.step_length import (
    SLOW_PATIENCE,
    Line,
    aim,
    aim_downhill,
    first_step,
    give_up,
    new_line,
    wolfe,
)
from rgeo._stopping.verification_schedule import choose_units, finished

__all__ = ["solve"]


class _Model(metaclass=Struct):
    """An approximation H of the inverse Hessian.

    Its vectors are coordinates, except for limited memory on a manifold that has none in closed
    form. There they are tangents, and the pairs are transported after all.
    """

    dense: bool
    in_coordinates: bool
    basis: Basis
    pairs: int  # (s, y) taken in since the last reset
    scale: float  # of the first approximation, which is this times the preconditioner
    inverse: Matrix  # dense
    steps: Matrix  # limited memory: rings of s, of y, and of 1 / <s, y>
    changes: Matrix
    weights: Vector
    alphas: Vector
    grad: Vector
    direction: Vector
    change: Vector
    spare: Vector
    tangent: Vector


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 20_000,
    max_time: float | None = None,
    history: bool = False,
    memory: int = 10,
    dense: bool = False,
    c1: float = 1e-4,
    c2: float = 0.9,
) -> Result:
    """Minimise a `Problem` from x0 by BFGS. A preconditioner serves as the first approximation.

    Parameters
    ----------
    gtol, max_iter, max_time, history : as for `rtr.solve`.
    memory : the pairs of steps and gradient changes that L-BFGS keeps.
    dense : keep the whole dim by dim matrix instead, which converges superlinearly.
    c1, c2 : as for `linesearch.wolfe`.
    """
    pairs = count_or("memory", float(memory), 0)
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _minimize(run, min(pairs, run.request.max_iter + 1), bool(dense), float(c1), float(c2))
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(run: Run, memory: int, dense: bool, c1: float, c2: float) -> None:
    line, model, dim = new_line(run, False, c1, c2), new(run.arena, _Model), run.space.dim
    if dense:
        require_room(run, float(dim) * dim, "use L-BFGS: method='lbfgs', or dense=False")
    begin(run, SLOW_PATIENCE)
    choose_units(run)
    model.dense, model.in_coordinates = dense, dense or has_coordinates(run)
    n = dim if model.in_coordinates else run.space.size
    if model.in_coordinates:
        model.basis = new_basis(run)
    if dense:
        model.inverse = matrix(run.arena, n, n)
    else:
        model.steps, model.changes = matrix(run.arena, memory, n), matrix(run.arena, memory, n)
        model.weights, model.alphas = numbers(run.arena, memory), numbers(run.arena, memory)
    model.grad, model.direction = numbers(run.arena, n), numbers(run.arena, n)
    model.change, model.spare, model.tangent = (
        numbers(run.arena, n),
        numbers(run.arena, n),
        vector(run),
    )
    _iterate(run, line, model)


@linked(lean=True)
def _iterate(run: Run, line: Line, model: _Model) -> None:
    """Search along -H grad, then make H agree with the gradient's change over that step."""
    _encode(run, model, run.here.grad, model.grad)
    guess, is_cut = 0.0, False
    while not finished(run):
        if not _aim(run, line, model):
            give_up(run)
            continue
        if not model.pairs:
            t = guess / line.length or first_step(run, line)
        else:  # after a deep cut, the retraction may again turn back long before t = 1
            t = min(guess / line.length, 1.0) if is_cut else 1.0
        t = wolfe(run, line, t)
        is_cut = model.pairs > 0 and t < 0.1 and not is_straight(run, line.step, run.trial)
        if t == 0.0 and model.pairs:
            model.pairs = 0
            stumble(run)
            continue
        guess = t * line.length
        advance(run, guess, t > 0.0)
        if t > 0.0:
            _learn(run, line, model, t)


@helper(lean=True)
def _aim(run: Run, line: Line, model: _Model) -> bool:
    """Aim along -H grad. If that does not lead downhill, forget H and `aim_downhill`."""
    if model.pairs:
        _apply(run, model, model.grad, model.direction)
        scale(-1.0, model.direction, model.direction)
        _decode(run, model, model.direction, line.direction)
        if aim(run, line):
            return True
        model.pairs = 0
    if not aim_downhill(run, line):
        return False
    _encode(run, model, line.direction, model.direction)
    return True


@helper(lean=True)
def _encode(run: Run, model: _Model, u: Vector, out: Vector) -> None:
    if model.in_coordinates:
        to_coordinates(run, model.basis, u, out)
    else:
        copy(u, out)


@helper(lean=True)
def _decode(run: Run, model: _Model, c: Vector, out: Vector) -> None:
    if model.in_coordinates:
        from_coordinates(run, model.basis, c, out)
    else:
        copy(c, out)


@helper(lean=True)
def _product(run: Run, model: _Model, a: Vector, b: Vector) -> float:
    return dot(a, b) if model.in_coordinates else inner(run.space, run.here.x, a, b)


@linked(lean=True)
def _precondition(run: Run, model: _Model, c: Vector) -> None:
    if is_preconditioned(run):
        _decode(run, model, c, model.tangent)
        precondition(run, model.tangent, run.nudge)
        _encode(run, model, run.nudge, c)


@linked(lean=True)
def _apply(run: Run, model: _Model, c: Vector, out: Vector) -> None:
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
def _carry_all(run: Run, line: Line, model: _Model) -> None:
    """Transport every stored tangent along the step that was just accepted."""
    for i in range(min(model.pairs, len(model.weights))):
        for stored in (model.steps[i], model.changes[i]):
            carry(run.space, run.trial.x, line.step, run.here.x, stored, model.spare)
            copy(model.spare, stored)
    carry(run.space, run.trial.x, line.step, run.here.x, run.trial.grad, model.grad)
    copy(line.carried, model.direction)


@linked(lean=True)
def _learn(run: Run, line: Line, model: _Model, t: float) -> None:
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
        _update_matrix(run, model, s, y, s_y)
    else:
        i = model.pairs % len(model.weights)
        copy(s, model.steps[i])
        copy(y, model.changes[i])
        model.weights[i] = 1.0 / s_y
    model.pairs += 1


@linked(lean=True)
def _update_matrix(run: Run, model: _Model, s: Vector, y: Vector, s_y: float) -> None:
    """H = (I - s y' / <s, y>) H (I - y s' / <s, y>) + s s' / <s, y>."""
    h, w = model.inverse, model.spare
    for i in range(0 if model.pairs else len(s)):
        fill(h[i], 0.0)
        h[i, i] = model.scale
        _precondition(run, model, h[i])
    _apply(run, model, y, w)
    combine(0.5 * (1.0 + dot(y, w) / s_y) / s_y, s, -1.0 / s_y, w, w)
    for i in range(len(s)):
        combine(1.0, h[i], s[i], w, h[i])
        combine(1.0, h[i], w[i], s, h[i])
