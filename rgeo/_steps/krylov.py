"""Two more ways to solve H eta = -g at the run's current point, beside truncated CG."""

import math

from rgeo._bundle.arena import new
from rgeo._bundle.space import inner, norm, project
from rgeo._native.jit import linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, fill, scale
from rgeo._objective.second_derivatives import hessian
from rgeo._run.state import Run, vector
from rgeo._scaling.preconditioning import precondition


class Lanczos(metaclass=Struct):
    older: Vector  # the last two Lanczos vectors, before preconditioning
    old: Vector
    preconditioned: Vector
    basis: Vector
    product: Vector
    older_direction: Vector
    old_direction: Vector


@linked
def new_lanczos(run: Run) -> Lanczos:
    work = new(run.arena, Lanczos)
    work.older, work.old, work.preconditioned = vector(run), vector(run), vector(run)
    work.basis, work.product = vector(run), vector(run)
    work.older_direction, work.old_direction = vector(run), vector(run)
    return work


@linked(lean=True)
def minres(
    run: Run, work: Lanczos, reduction: float, max_iter: int, definite: bool, eta: Vector
) -> None:
    """Paige and Saunders's MINRES, for any symmetric H, until the residual has shrunk by the
    factor `reduction` in the preconditioner's norm. If H should be `definite`, it stops where it
    proves not to be, so that eta leads downhill (Liu and Roosta's test)."""
    space, here = run.space, run.here
    older, old, z, v, hv = work.older, work.old, work.preconditioned, work.basis, work.product
    older_w, old_w = work.older_direction, work.old_direction
    for zeroed in (eta, older, older_w, old_w):
        fill(zeroed, 0.0)
    scale(-1.0 / here.grad_norm, here.grad, old)
    precondition(run, old, z)
    beta = math.sqrt(inner(space, here.x, old, z))
    old_beta, residual, target = 1.0, beta, reduction * beta
    cosine, sine, delta_bar, epsilon = -1.0, 0.0, 0.0, 0.0
    for _ in range(max_iter):
        scale(1.0 / beta, z, v)
        hessian(run, v, hv)
        combine(1.0, hv, -beta / old_beta, older, hv)
        alpha = inner(space, here.x, v, hv)
        combine(1.0, hv, -alpha / beta, old, hv)
        project(space, here.x, hv, older)
        older, old = old, older
        precondition(run, old, z)
        old_beta, beta = beta, math.sqrt(max(inner(space, here.x, old, z), 0.0))

        # Plane rotations keep the QR factorisation of the tridiagonal matrix.
        delta, gamma_bar = cosine * delta_bar + sine * alpha, sine * delta_bar - cosine * alpha
        old_epsilon, epsilon, delta_bar = epsilon, sine * beta, -cosine * beta
        gamma = math.hypot(gamma_bar, beta)
        if gamma == 0.0 or (definite and cosine * gamma_bar >= 0.0):
            break
        cosine, sine = gamma_bar / gamma, beta / gamma
        combine(1.0, v, -old_epsilon, older_w, older_w)
        combine(1.0 / gamma, older_w, -delta / gamma, old_w, older_w)
        older_w, old_w = old_w, older_w
        combine(1.0, eta, cosine * residual * here.grad_norm, old_w, eta)
        residual *= sine
        if not residual > target or run.budget.expired:
            break


@linked(lean=True)
def gradient_descent(run: Run, work: Lanczos, reduction: float, max_iter: int, eta: Vector) -> None:
    """Exact steps along the residual, for a positive definite H. It stops where H is not."""
    space, here = run.space, run.here
    r, z, hz, gain = work.old, work.preconditioned, work.product, 1e300
    fill(eta, 0.0)
    scale(-1.0 / here.grad_norm, here.grad, r)
    for _ in range(max_iter):
        precondition(run, r, z)
        hessian(run, z, hz)
        curvature = inner(space, here.x, z, hz)
        slope = inner(space, here.x, r, z)
        alpha = slope / curvature
        # For a definite H each step gains less than the last.
        if not 0.0 < alpha * slope <= gain * (1.0 + 1e-9):
            break
        gain = alpha * slope
        combine(1.0, eta, alpha * here.grad_norm, z, eta)
        combine(1.0, r, -alpha, hz, hz)
        project(space, here.x, hz, r)
        if norm(space, here.x, r) <= reduction or run.budget.expired:
            break
