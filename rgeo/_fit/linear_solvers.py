"""The choice among the ways to minimise the model, and one face for all of them."""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._fit.lsqr import Lsqr, lsqr, new_lsqr, prepare
from rgeo._fit.model import Model, new_model
from rgeo._fit.qr_step import Dense, assemble, dense_step, new_dense
from rgeo._fit.sparse_step import sparse_step, undamped_step
from rgeo._fit.sparse_system import (
    CHEAPER,
    FIRST_DAMPING,
    PARTIAL,
    WHOLE,
    Sparse,
    new_sparse,
    take_point,
    take_side,
)
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._numerics.annotations import Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import copy, fill
from rgeo._residuals.residual import sample_of
from rgeo._run.basis import follow, has_coordinates
from rgeo._run.state import JVP, Run
from rgeo._stopping.verification import LARGEST_BASIS

LINEAR_SOLVERS = "auto, qr, lsqr, cholesky, cg"
AUTO, QR, LSQR, CHOLESKY, CG = range(5)


class Stepper(metaclass=Struct):
    model: Model
    solver: int  # QR, LSQR, or CHOLESKY, which stands for CG too
    is_damped: bool  # whether the method is Levenberg-Marquardt
    max_inner: int
    dense: Dense
    iterative: Lsqr
    sparse: Sparse


@helper(lean=True)
def _is_sparse(run: Run) -> bool:
    return sample_of(run.here).is_sparse or sample_of(run.here).is_in_blocks


@helper(lean=True)
def _suits_qr(run: Run) -> bool:
    dim, rows = run.space.dim, len(sample_of(run.here).residual)
    if has(run.objective.problem, JVP) or _is_sparse(run):
        return dim <= 100 and dim * (run.space.size + rows) <= 1 << 20
    # A stored basis is dear to keep orthonormal, and any basis is dear beside a few rows.
    return dim <= 200 or (has_coordinates(run) and 4 * rows >= dim)


@linked
def new_stepper(run: Run, wanted: int, is_damped: bool, max_inner: int) -> Stepper:
    stepper, solver = new(run.arena, Stepper), min(wanted, CHOLESKY)
    if wanted == AUTO:
        solver = QR if _suits_qr(run) else CHOLESKY if _is_sparse(run) else LSQR
    elif solver == CHOLESKY and not _is_sparse(run) and run.here.fun < np.inf:
        fail("linear_solver 'cholesky' and 'cg' need terms, a sparse jac or jac_sparsity", ())
    stepper.solver, stepper.is_damped, stepper.max_inner = solver, is_damped, max_inner
    stepper.model = model = new_model(run, run.space.dim if solver == QR else run.space.size)
    if solver == QR:
        stepper.dense = new_dense(run, model)
    elif solver == LSQR:
        stepper.iterative = new_lsqr(run, model, max_inner)
    else:
        factor = CHEAPER if wanted == AUTO else WHOLE if wanted == CHOLESKY else PARTIAL
        stepper.sparse = new_sparse(run, factor, is_damped, max_inner)
    return stepper


@helper(lean=True)
def start_afresh(stepper: Stepper) -> None:
    """Forget the scales and the damping of earlier points."""
    fill(stepper.model.scales, 0.0)
    if stepper.solver == CHOLESKY:
        stepper.sparse.damping = FIRST_DAMPING if stepper.is_damped else 0.0


@helper(lean=True)
def has_whole_factor(stepper: Stepper) -> bool:
    if stepper.solver != CHOLESKY:
        return stepper.solver == QR
    return address_of(stepper.sparse.normal) != 0 and stepper.sparse.normal.factor.is_whole


@helper(lean=True)
def outdoes_verification(run: Run, stepper: Stepper) -> bool:
    """In a large problem it has only Hessian products, which see less than a whole factor."""
    is_large = stepper.solver == CHOLESKY and run.space.dim > LARGEST_BASIS
    return is_large and has_whole_factor(stepper)


@linked(lean=True)
def take_model(run: Run, stepper: Stepper, is_new: bool) -> None:
    """Take note of the model at a new point, or else of its new side and held variables."""
    model = stepper.model
    if stepper.solver == CHOLESKY and not is_new:
        take_side(model, stepper.sparse)
    elif stepper.solver == CHOLESKY and not take_point(run, model, stepper.sparse):
        stepper.solver, stepper.iterative = LSQR, new_lsqr(run, model, stepper.max_inner)
        model.sees_all = False
    if stepper.solver == QR:
        if is_new and run.nit > 0:
            follow(run, stepper.dense.basis)
        assemble(run, model, stepper.dense, stepper.is_damped)
    elif stepper.solver == LSQR and is_new:
        prepare(run, model, stepper.iterative)


@linked(lean=True)
def minimise(run: Run, stepper: Stepper, radius: float, out: Vector) -> None:
    """Propose a step within the radius."""
    if stepper.solver == QR:
        dense_step(run, stepper.model, stepper.dense, radius, out)
    elif stepper.solver == LSQR:
        lsqr(run, stepper.model, stepper.iterative, radius, out)
    else:
        if not stepper.is_damped:
            stepper.sparse.damping = 0.0
        sparse_step(run, stepper.model, stepper.sparse, radius, out)


@linked(lean=True)
def leap(run: Run, stepper: Stepper, out: Vector) -> None:
    """The step to the model's minimum, or the nearest thing that comes cheaply."""
    if stepper.model.promise < np.inf:
        copy(stepper.model.leap, out)
    elif stepper.solver == CHOLESKY:
        undamped_step(run, stepper.model, stepper.sparse, 1, out)
    else:
        minimise(run, stepper, np.inf, out)


@linked(lean=True)
def solve_closely(run: Run, stepper: Stepper, out: Vector) -> None:
    """The step to the minimum of a model with a new side and held variables."""
    take_model(run, stepper, False)
    if stepper.solver == CHOLESKY:
        undamped_step(run, stepper.model, stepper.sparse, stepper.max_inner, out)
        return
    if stepper.solver == LSQR:
        stepper.iterative.reduction = 1e-12
    minimise(run, stepper, np.inf, out)
