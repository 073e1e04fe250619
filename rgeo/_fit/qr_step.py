"""The Gauss-Newton model as a matrix in a tangent basis, solved by QR."""

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._fit.damped_qr import Factors, correct, factorize, new_factors, solve_within, take_side
from rgeo._fit.model import Model, least_scale, weigh
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, copy, fill, largest, length, scale
from rgeo._residuals.residual import (
    fit_of,
    has_robust_terms,
    is_differenced,
    jacobian_error,
    jacobian_times,
    sample_of,
)
from rgeo._run.basis import Basis, from_coordinates, new_basis, require_room
from rgeo._run.budget import poll
from rgeo._run.state import Run


class Dense(metaclass=Struct):
    basis: Basis
    factors: Factors
    lengths: Vector  # of the columns
    leap_size: float  # in the scaled variables


@linked
def new_dense(run: Run, model: Model) -> Dense:
    dense, m, n = new(run.arena, Dense), len(model.side), run.space.dim
    require_room(run, (m + 3.0 * min(m, n)) * n, "use linear_solver='lsqr'")
    dense.basis, dense.factors = new_basis(run), new_factors(run, m, n)
    dense.lengths = numbers(run.arena, n)
    return dense


@helper(lean=True)
def _column(run: Run, model: Model, dense: Dense, k: int, out: Vector) -> float:
    """The image of basis vector k, normalised. Returns the length that it had."""
    fill(model.z, 0.0)
    model.z[k] = 1.0
    from_coordinates(run, dense.basis, model.z, model.tangent)
    for position in model.held:
        model.tangent[position] = 0.0
    jacobian_times(run, model.tangent, out)
    weigh(model, out)
    size, noise = length(out), 0.0
    for i in range(len(model.norms)):
        noise += 4.0 * EPS * model.norms[i] * abs(model.tangent[i])
    # Along a direction that the residual ignores, what is left is rounding.
    if size <= max(noise, 1e-300):
        size = 0.0
    scale(1.0 / size if size > 0.0 else 0.0, out, out)
    return size


@helper(lean=True)
def _free_count(run: Run, model: Model) -> int:
    return (
        fit_of(run.objective).blocks.pattern.dim if run.objective.problem.terms else run.space.dim
    ) - len(model.held)


@linked(lean=True)
def assemble(run: Run, model: Model, dense: Dense, scaled: bool) -> None:
    """Take note of the model. Unless `scaled`, only very uneven variables are, so that the
    shortest solution is that of the pseudo-inverse."""
    lengths = dense.lengths
    for k in range(len(lengths)):
        poll(run.budget)
        lengths[k] = _column(run, model, dense, k, dense.factors.first.columns[k])
    if not largest(lengths) < np.inf:
        model.promise = dense.leap_size = np.nan
        return
    least = least_scale(run, largest(lengths))
    top = max(largest(lengths), least)
    for k in range(len(lengths)):
        size = max(lengths[k], least)
        # Larger columns of the past are forgotten only slowly.
        model.scales[k] = max(size, 0.5 * model.scales[k]) if scaled else min(1e4 * size, top)
    for k in range(len(lengths)):
        lengths[k] /= model.scales[k]
        if lengths[k] < 1e-50:  # powers of its inverse would overflow
            fill(dense.factors.first.columns[k], 0.0)
    floor = 8.0 * EPS * len(lengths) ** 0.5
    if is_differenced(run.objective):
        floor = 1e2 * jacobian_error(run.objective)
    factorize(run, dense.factors, lengths, model.side, max(floor, model.least_image))
    rank, pivots = dense.factors.rank, dense.factors.first.diagonal
    least_pivot = 1e-5 if is_differenced(run.objective) else 1e-7
    model.sees_all = rank == _free_count(run, model) and abs(pivots[rank - 1]) > least_pivot
    _solve(run, model, dense, np.inf, model.leap)
    model.promise, dense.leap_size = model.fall, model.size


@linked(lean=True)
def _solve(run: Run, model: Model, dense: Dense, radius: float, out: Vector) -> None:
    model.fall = solve_within(run, dense.factors, radius, model.z)
    model.size = length(model.z)
    _to_step(run, model, dense, out)


@linked(lean=True)
def _to_step(run: Run, model: Model, dense: Dense, out: Vector) -> None:
    z = model.z
    for k in range(len(z)):
        z[k] /= model.scales[k]
    from_coordinates(run, dense.basis, z, out)


@helper(lean=True)
def dense_step(run: Run, model: Model, dense: Dense, radius: float, out: Vector) -> None:
    """Propose a step."""
    if dense.leap_size > radius:
        _solve(run, model, dense, radius, out)
    else:
        model.fall, model.size = model.promise, dense.leap_size
        copy(model.leap, out)


@linked(lean=True)
def keep_soft_part(run: Run, model: Model, dense: Dense, u: Vector) -> None:
    """Take from a tangent what the factors can see."""
    jacobian_times(run, u, model.side)
    weigh(model, model.side)
    take_side(dense.factors, model.side)
    _solve(run, model, dense, np.inf, model.leap)
    combine(1.0, u, 1.0, model.leap, u)


@linked(lean=True)
def correct_step(run: Run, model: Model, dense: Dense, step: Vector) -> bool:
    """Correct a step that fell short, if that promises to make up for much of it.

    The residual at the trial point shows its own second derivative along the step. Allowing for
    that follows a curved valley several times as far, with no further Jacobian.
    """
    if has_robust_terms(run):
        return False
    shortfall = model.fall - (run.here.fun - run.trial.fun)
    combine(1.0, sample_of(run.trial).residual, -1.0, sample_of(run.here).residual, model.image)
    weigh(model, model.image)
    gain = correct(dense.factors, model.image, model.z)
    if not (gain > 0.5 * shortfall and length(model.z) <= 0.5 * model.size):
        return False
    _to_step(run, model, dense, model.tangent)
    combine(1.0, step, 1.0, model.tangent, step)
    return True
