"""The members of `iteration.Run`, which turn points of any form into flat vectors and back.

They borrow their arguments, since counting references would take most of a small iteration's time.
"""

from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.manifold_methods import deliver, flatten
from rgeo._bundle.result import Result
from rgeo._native.flat_calls import on_points
from rgeo._native.jit import generic, helper, public
from rgeo._native.memory import borrowed, empty, owned_by, owner_of
from rgeo._native.owned import as_point, lent, part_of, record
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import like, output
from rgeo._numerics.vectors import fill, flat
from rgeo._solver import own_run
from rgeo._solver.given_options import given_or
from rgeo._solver.lifecycle import exported, result_of
from rgeo._solver.own_run import has_failed

# In the caller's loop, most checks of an array fold away, and its description stays in registers.
_in_line = on_points(forceinline=True)


@generic
def _input(run: Any, u: Any, name: Any, out: Any = None) -> Any:
    """A clean array is used where it lies, unless `out` overlaps it."""
    if isinstance(run.point, types.BaseTuple):
        return lambda run, u, name, out=None: flatten(run, u, name)
    return lambda run, u, name, out=None: flat(like(_example(run), u, name, out))


@helper
def _example(run: Any) -> Point:
    return as_point(run, record(run).run.here.x)


@generic
def _lent_out(out: Any) -> Any:
    """A tuple keeps its owners, since `owned_by` can give back only one."""
    return (lambda out: borrowed(out)) if isinstance(out, types.Array) else lambda out: out


@generic
def _room(run: Any, out: Any) -> Any:
    if isinstance(run.point, types.BaseTuple):
        return lambda run, out: empty(record(run).run.here.x.shape, np.float64)
    return lambda run, out: flat(output(_example(run), out))


@generic
def _output(run: Any, room: Any, out: Any) -> Any:
    if isinstance(run.point, types.BaseTuple):
        return lambda run, room, out: deliver(_as_answer(run, room), out)
    return lambda run, room, out: _as_answer(run, room)


@helper
def _as_answer(run: Any, room: Vector) -> Point:
    if has_failed(record(run)):
        fill(room, np.nan)
    return as_point(run, room)


@on_points
def x(run: Any) -> Point:
    return exported(run, record(run).run.here.x)


@on_points
def fun(run: Any) -> float:
    return record(run).run.here.fun


@on_points
def grad(run: Any) -> Point:
    return exported(run, record(run).run.here.grad)


@on_points
def grad_norm(run: Any) -> float:
    return record(run).run.here.grad_norm


@on_points
def nit(run: Any) -> int:
    return record(run).run.nit


@public
def manifold(run: Any) -> Any:
    return part_of(run, record(run).run.space)


@on_points
def finished(run: Any) -> bool:
    run = lent(run)
    is_over = own_run.is_finished(record(run))
    return has_failed(record(run)) or is_over


@_in_line
def try_step(run: Any, u: Point) -> float:
    run, u = lent(run), borrowed(u)
    cost = own_run.try_tangent(record(run), _input(run, u, "u"))
    return np.inf if has_failed(record(run)) else cost


@on_points
def accept(run: Any) -> None:
    own_run.decide(record(run), True)


@on_points
def reject(run: Any) -> None:
    own_run.decide(record(run), False)


@on_points
def result(run: Any) -> Result:
    own_run.end(record(run))
    return result_of(run, record(run).run)


@_in_line
def hessian(run: Any, u: Point, out: Point = None) -> Point:
    run, u = lent(run), borrowed(u)
    owner, out = owner_of(out), _lent_out(out)
    room = _room(run, out)
    own_run.apply_hessian(record(run), _input(run, u, "u", out), room)
    return owned_by(_output(run, room, out), owner)


@_in_line
def precondition(run: Any, u: Point, out: Point = None) -> Point:
    run, u = lent(run), borrowed(u)
    owner, out = owner_of(out), _lent_out(out)
    room = _room(run, out)
    own_run.apply_preconditioner(record(run), _input(run, u, "u", out), room)
    return owned_by(_output(run, room, out), owner)


@_in_line
def downhill(run: Any, out: Point = None) -> Point:
    run = lent(run)
    owner, out = owner_of(out), _lent_out(out)
    room = _room(run, out)
    own_run.find_downhill(record(run), room)
    return owned_by(_output(run, room, out), owner)


@_in_line
def wolfe(run: Any, u: Point, step: float = 0.0, c1: float = 1e-4, c2: float = 0.9) -> float:
    run, u = lent(run), borrowed(u)
    options = float(step), float(c1), float(c2), np.nan
    t = own_run.search_line(record(run), _input(run, u, "u"), False, *options)
    return 0.0 if has_failed(record(run)) else t


@_in_line
def armijo(
    run: Any, u: Point, step: float = 0.0, c1: float = 1e-4, ceiling: float | None = None
) -> float:
    run, u = lent(run), borrowed(u)
    options = float(step), float(c1), np.nan, given_or(ceiling, np.nan)
    t = own_run.search_line(record(run), _input(run, u, "u"), True, *options)
    return 0.0 if has_failed(record(run)) else t


@_in_line
def slope(run: Any, u: Point) -> float:
    run, u = lent(run), borrowed(u)
    value = own_run.inner_at(record(run), record(run).run.here.grad, _input(run, u, "u"), False)
    return np.nan if has_failed(record(run)) else value


@_in_line
def inner(run: Any, u: Point, v: Point, at_trial: bool = False) -> float:
    run, u, v = lent(run), borrowed(u), borrowed(v)
    value = own_run.inner_at(record(run), _input(run, u, "u"), _input(run, v, "v"), bool(at_trial))
    return np.nan if has_failed(record(run)) else value


@_in_line
def transport(run: Any, u: Point, out: Point = None) -> Point:
    run, u = lent(run), borrowed(u)
    owner, out = owner_of(out), _lent_out(out)
    room = _room(run, out)
    own_run.carry_along(record(run), _input(run, u, "u", out), room)
    return owned_by(_output(run, room, out), owner)


@_in_line
def gradient_change(run: Any, out: Point = None) -> Point:
    run = lent(run)
    owner, out = owner_of(out), _lent_out(out)
    room = _room(run, out)
    own_run.find_gradient_change(record(run), room)
    return owned_by(_output(run, room, out), owner)
