"""The ends of the Hessian's spectrum at a point."""

from typing import Any

import numpy as np

from rgeo._bundle.forms import as_arrays
from rgeo._bundle.space import inner, norm, project
from rgeo._native.flat_calls import on_points
from rgeo._native.jit import linked
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.vectors import combine, fill, scale
from rgeo._objective.second_derivatives import hessian
from rgeo._problem.problem import Problem
from rgeo._run.random_tangents import draw_tangent
from rgeo._run.state import Run, vector
from rgeo._solver.lifecycle import begin, close, start_at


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
    run = start_at(problem, x)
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
