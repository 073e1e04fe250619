"""Write your own solver, and get rgeo's stopping rule, history, callback, limits and Ctrl-C.

The same calls work in Python and in a plain `@njit` function.
"""

import functools
from typing import Any

from rgeo._bundle.arena import release
from rgeo._bundle.forms import as_arrays
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.result import Result
from rgeo._native.bridge import python_object
from rgeo._native.finalized import finalized
from rgeo._native.memory import in_ctypes
from rgeo._native.methods import add_member
from rgeo._native.owned import Returned, record
from rgeo._native.routines import routine
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point
from rgeo._solver import lifecycle, run_methods
from rgeo._solver.own_run import OwnRun, begin_own_run, new_own_run

__all__ = ["Run", "start"]


class Run(Returned, struct=OwnRun):
    """A solve in progress, from `start`. Arrays that it returns are the caller's own.

    An iteration makes one or more trials, with `try_step` or a line search, and ends with `accept`
    or `reject`. A method that returns a tangent takes an optional `out`.
    """

    def __init__(self) -> None:
        raise TypeError("a Run comes from iteration.start")

    def _adopt(self, kind: Any, owner: Any, address: int) -> None:
        self._manifold = python_object(in_ctypes(OwnRun).from_address(address).manifold)
        super()._adopt(kind.with_point(self._manifold._layout.point_type), owner, address)

    def _tangent(self, u: Point, name: str = "u") -> Point:
        return as_arrays(u, self._manifold._form, name)

    @property
    def x(self) -> Point:
        """The current point."""
        return run_methods.x(self)

    @property
    def fun(self) -> float:
        """The cost at x."""
        return run_methods.fun(self)

    @property
    def grad(self) -> Point:
        """The Riemannian gradient at x."""
        return run_methods.grad(self)

    @property
    def grad_norm(self) -> float:
        """Its length."""
        return run_methods.grad_norm(self)

    @property
    def nit(self) -> int:
        """The iterations so far. If automatic derivatives fail their check at the end, `finished`
        puts the run back at x0 with differences, and this is 0 again."""
        return run_methods.nit(self)

    @property
    def manifold(self) -> Manifold:
        """The problem's manifold."""
        return self._manifold

    def finished(self) -> bool:
        """Whether to stop. Call it before each iteration: it applies the stopping rule, records the
        history and calls the callback. A trial that is still open counts as rejected."""
        return run_methods.finished(self)

    def try_step(self, u: Point) -> float:
        """Retract along the tangent part of u, and return the cost at that trial point. It is
        infinite where the cost is undefined."""
        return run_methods.try_step(self, self._tangent(u))

    def accept(self) -> None:
        """End the iteration at the trial point. If the cost or the gradient is undefined there, the
        run ends where it is, as NOT_FINITE. After a line search that failed, this is `reject`."""
        run_methods.accept(self)

    def reject(self) -> None:
        """End the iteration where it began."""
        run_methods.reject(self)

    def result(self) -> Result:
        """End the run. If it had not finished, the status is STOPPED."""
        return run_methods.result(self)

    def hessian(self, u: Point, out: Point = None) -> Point:
        """The Riemannian Hessian at x, applied to the tangent part of u."""
        return run_methods.hessian(self, self._tangent(u), out)

    def precondition(self, u: Point, out: Point = None) -> Point:
        """P u for a tangent at x. P is the problem's preconditioner, or else one from the manifold
        or the variables' units, or else the identity."""
        return run_methods.precondition(self, self._tangent(u), out)

    def downhill(self, out: Point = None) -> Point:
        """-P grad, the direction of steepest descent."""
        return run_methods.downhill(self, out)

    def wolfe(self, u: Point, step: float = 0.0, c1: float = 1e-4, c2: float = 0.9) -> float:
        """Make the trial the point at t u that `linesearch.wolfe` finds. Returns t, or 0 if there
        is none. It tries `step` first, or with 0 a guess that is free of the cost's scale."""
        return run_methods.wolfe(self, self._tangent(u), step, c1, c2)

    def armijo(
        self, u: Point, step: float = 0.0, c1: float = 1e-4, ceiling: float | None = None
    ) -> float:
        """The same by halving t, as in `linesearch.armijo`. With a `ceiling`, the cost need only
        fall from that value, and up to its rounding."""
        return run_methods.armijo(self, self._tangent(u), step, c1, ceiling)

    def slope(self, u: Point) -> float:
        """The inner product of the gradient with a tangent at x."""
        return run_methods.slope(self, self._tangent(u))

    def inner(self, u: Point, v: Point, at_trial: bool = False) -> float:
        """The inner product of two tangents at x, or at the trial point."""
        return run_methods.inner(self, self._tangent(u), self._tangent(v, "v"), at_trial)

    def transport(self, u: Point, out: Point = None) -> Point:
        """A tangent moved along the last step: to the open trial point, or else from the point
        before to x. After a rejection it stays as it is."""
        return run_methods.transport(self, self._tangent(u), out)

    def gradient_change(self, out: Point = None) -> Point:
        """The gradient at the end of that step, less the transported one from its start."""
        return run_methods.gradient_change(self, out)


for _name, _member in vars(Run).items():
    if not _name.startswith("_"):
        add_member(OwnRun, _name, functools.partial(getattr, run_methods, _name), callable(_member))


@solver
def start(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 100_000,
    max_time: float | None = None,
    history: bool = False,
) -> Run:
    """A `Run` of a `Problem` at x0, where the cost and the gradient have been computed.

    The options are as for `rtr.solve`. Those that `minimize` was given take their place, unless the
    solver has parameters for them.
    """
    finalize = routine(release)
    run = lifecycle.start(problem, x0, gtol, max_iter, max_time, history)
    reference = finalized(new_own_run(run), finalize, run.arena, problem)
    begin_own_run(record(reference))
    return reference
