"""A problem's cost and Riemannian derivatives at one point, exactly as solvers see them."""

from typing import Any

import numpy as np

from rgeo._bundle.forms import as_arrays
from rgeo._bundle.manifold_methods import flatten
from rgeo._bundle.problem import Problem
from rgeo._bundle.space import inner, norm, project
from rgeo._native.flat_calls import on_points
from rgeo._native.jit import linked
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.vectors import combine, fill, scale
from rgeo._solver.lifecycle import begin, start
from rgeo._solver.objective import evaluate, hessian, seems_astray
from rgeo._solver.operator_run import exported
from rgeo._solver.random_tangents import draw_tangent
from rgeo._solver.run import Run, close, vector


@linked(on_error=close)
def _evaluate(run: Run) -> float:
    evaluate(run, run.here)
    return run.here.fun


@on_points
def cost_at(problem: Any, x: Point) -> float:
    run = start(problem, x, None, 0, None, False)
    value = _evaluate(run)
    close(run)
    return value


@linked(on_error=close)
def _differentiate(run: Run, u: Vector, second: bool) -> None:
    begin(run, 1.0)
    if second:
        hessian(run, u, run.trial.grad)


@on_points
def derivative_at(problem: Any, x: Point, u: Point, second: bool) -> Point:
    """The gradient, or if `second` the Hessian applied to u."""
    direction, run = flatten(problem, u, "u"), start(problem, x, None, 0, None, False)
    _differentiate(run, direction, second)
    answer = exported(problem, run.trial.grad if second else run.here.grad)
    close(run)
    return answer


@on_points
def normal_part_at(problem: Any, x: Point) -> float:
    """How far what `grad` returns is from tangent, or 0 if that is little beside its length."""
    run = start(problem, x, None, 0, None, False)
    _differentiate(run, run.nudge, False)
    size = run.longest_normal if seems_astray(run) else 0.0
    close(run)
    return size


@linked(on_error=close)
def _lanczos(run: Run, diagonal: Vector, beside: Vector) -> int:
    """The Hessian's tridiagonal form, cut short where the Krylov space ends. Lost orthogonality
    only repeats the extreme eigenvalues, so three vectors are enough."""
    begin(run, 1.0)
    space, x, old, v, w = run.space, run.here.x, vector(run), vector(run), vector(run)
    fill(old, 0.0)
    draw_tangent(run, 1.0, v)
    beta = top = 0.0
    for k in range(len(diagonal)):
        hessian(run, v, w)
        combine(1.0, w, -beta, old, w)
        diagonal[k] = inner(space, x, v, w)
        combine(1.0, w, -diagonal[k], v, w)
        project(space, x, w, old)
        beside[k] = beta = norm(space, x, old)
        top = max(top, abs(diagonal[k]), beta)
        if not beta > 1e-13 * top:
            return k + 1
        scale(1.0 / beta, old, old)
        old, v = v, old
    return len(diagonal)


@on_points
def _tridiagonal(problem: Any, x: Point, steps: int) -> tuple[Vector, Vector]:
    diagonal, beside = np.empty(steps), np.empty(steps)
    run = start(problem, x, None, 0, None, False)
    done = _lanczos(run, diagonal, beside)
    close(run)
    return diagonal[:done], beside[: done - 1]


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a rgeo.Problem, not {type(problem).__name__}")


def hessian_extremes(problem: Problem, x: Point, *, rtol: float = 1e-8) -> tuple[float, float]:
    """The least and the greatest eigenvalue of the Riemannian Hessian at x, by Lanczos's method.

    At a critical point, a negative least one marks a saddle and a positive one a minimum. Both are
    good to about `rtol` times the greater in size, or to 1e-6 of it without an exact Hessian.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    require_problem(problem)
    x, dim = as_arrays(x, problem.manifold._form, "x"), problem.manifold.dim
    if dim == 0:
        raise ValueError("the manifold has dimension 0, so the Hessian has no eigenvalues")
    if not rtol > 0:
        raise ValueError(f"rtol must be positive, not {rtol}")
    given, steps = problem._derive(), 40

    def extremes(count: int) -> np.ndarray:
        matrix = diagonal[:count], beside[: count - 1]
        return np.ravel([eigvalsh_tridiagonal(*matrix, "i", (i, i)) for i in (0, count - 1)])

    while steps < 100 * dim + 1000:
        diagonal, beside = _tridiagonal(given, x, steps)
        exact = problem._roles & {"ehess", "hess"} and not getattr(given, "cause", "")
        tolerance = max(rtol, 1e-13 if exact else 1e-6)
        if not np.isfinite(diagonal).all():
            raise ValueError("the Hessian is NaN or infinite at x")
        ends = extremes(len(diagonal))
        if (
            len(diagonal) < steps
            or abs(ends - extremes(steps // 2)).max() <= tolerance * abs(ends).max()
        ):
            return float(ends[0]), float(ends[1])
        steps *= 2
    raise ValueError("the eigenvalues did not settle; see whether check_hessian finds it symmetric")
