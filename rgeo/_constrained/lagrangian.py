"""The augmented Lagrangian, as an objective that wraps the user's.

Trust regions and verification then see one smooth cost, of the variables that no bound holds.
"""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._constrained import penalty
from rgeo._constrained.penalty import Penalty, levels_of
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, at
from rgeo._native.routines import routine
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy
from rgeo._objective.evaluation import (
    differentiate_plain,
    evaluate_plain,
    lacks_gradient,
    set_cost,
    wrap,
)
from rgeo._objective.second_derivatives import (
    bring_back,
    convert_ehess,
    difference_hessian,
    has_hessian,
    take_ehess,
)
from rgeo._residuals.residual import fit_of, is_differenced
from rgeo._run.bounds import confine
from rgeo._run.moves import move_probe
from rgeo._run.state import EHESS, VJP, Iterate, Objective, Run, Wrapper


@linked(lean=True)
def _evaluate(run: Run, point: Iterate) -> None:
    confine(run.bounds, point.x)
    if evaluate_plain(run, point):
        penalty.measure(run, point)
        set_cost(point, point.plain + penalty.price(run, point))


@linked(lean=True)
def _differentiate(run: Run, point: Iterate) -> None:
    differentiate_plain(run, point)
    point.grad_norm = np.nan  # that was the cost's alone
    penalty.add_gradient(run, point)


@helper(lean=True)
def _differentiate_probe(run: Run) -> None:
    if lacks_gradient(run):
        _evaluate(run, run.probe)
    else:
        confine(run.bounds, run.probe.x)
        penalty.measure(run, run.probe)
    penalty.keep_active_set(run, run.probe)
    _differentiate(run, run.probe)


@linked(lean=True)
def _gradient_change(run: Run, factor: float, direction: Vector, out: Vector) -> None:
    """What a bound cuts off the step is taken backwards instead."""
    move_probe(run, factor, direction)
    x, low, high, overshoot = (
        run.probe.x,
        run.bounds.low,
        run.bounds.high,
        penalty.of(run).overshoot,
    )
    is_cut = False
    for k in range(len(low)):
        overshoot[k] = x[k] - min(max(x[k], low[k]), high[k])
        is_cut |= overshoot[k] != 0.0 and low[k] < high[k]
    _differentiate_probe(run)
    bring_back(run, out)
    if is_cut:
        move_probe(run, -1.0, overshoot)
        _differentiate_probe(run)
    combine(1.0, out, -1.0, run.probe.grad if is_cut else run.here.grad, out)


@linked(lean=True)
def _hessian(run: Run, direction: Vector, out: Vector) -> None:
    here, u = run.here, penalty.of(run).direction
    copy(direction, u)
    penalty.drop_held(run, u)
    if has_hessian(run) and not here.is_differenced:
        levels = levels_of(run, here)
        if not here.has_terms:
            combine(1.0, here.egrad, 1.0, levels.push, out)
        take_ehess(run, out, u)
        for k in range(len(levels.rates)):
            run.ambient[k] += levels.rates[k] * u[k]
        convert_ehess(run, u, out)
    else:
        difference_hessian(run, u, out)
    penalty.drop_held(run, out)


@helper(lean=True)
def penalize(run: Run, rows: Penalty) -> None:
    wrapper = new(run.arena, Wrapper)
    wrapper.state, wrapper.others, wrapper.is_hidden = address_of(rows), rows.constraints, True
    wrapper.evaluate, wrapper.differentiate = routine(_evaluate), routine(_differentiate)
    wrapper.gradient_change, wrapper.hessian = routine(_gradient_change), routine(_hessian)
    wrapper.restrict = routine(penalty.drop_held)
    # Only that of bounds is known. Once one gradient is differenced, the sum may as well be.
    is_known = len(rows.constraints) == 0 and not run.space.is_factored
    wrapper.lacks_hessian = not (is_known and has(run.objective.problem, EHESS))
    for address in rows.constraints:
        constraint = at(Objective, address)
        is_rough = is_differenced(constraint) and not has(constraint.problem, VJP)
        wrapper.has_rough_slopes |= is_rough and not fit_of(constraint).exchange.is_empty
    wrap(run, wrapper)
