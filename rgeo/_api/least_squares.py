"""The Python entry point for least squares."""

import functools
import math
from typing import Any

from rgeo import euclidean, gauss_newton
from rgeo._api import preparation
from rgeo._api.limits import as_bounds
from rgeo._api.operator_jacobians import taking_operators
from rgeo._bundle.forms import as_numbers
from rgeo._bundle.hints import for_method
from rgeo._bundle.manifold import Manifold, require_manifold
from rgeo._bundle.result import Result, Status
from rgeo._bundle.roles import Function
from rgeo._numerics.given_args import resolved
from rgeo._terms.terms import kinds_in


def least_squares(
    residual: Any,
    x0: Any,
    manifold: Manifold | None = None,
    *,
    jac: Function | str | None = None,
    jvp: Function | None = None,
    vjp: Function | None = None,
    jac_sparsity: Any = None,
    args: Any = (),
    bounds: Any = None,
    fixed: list[Any] | None = None,
    method: str = "lm",
    loss: str | Function = "linear",
    f_scale: float = 1.0,
    gtol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    history: bool = False,
    rng: Any = None,
    autodiff: str | None = None,
    progress: bool | str = False,
    callback: Function | None = None,
    **options: Any,
) -> Result:
    """Minimise half the sum of squares of `residual(x, *args)` over a manifold, from x0.

    The functions are as for `Problem`. Without jac, or jvp and vjp, the Jacobian is derived from
    the residual, which may be plain NumPy or jitted.

    Parameters
    ----------
    residual : a function; or `Terms`, or a list of them.
    x0, args, rng, autodiff, progress : as for `minimize`.
    manifold : default: all arrays of the shape of x0, real or complex as it is.
    jac : as for `Problem`, but it may also return a `LinearOperator`.
    jac_sparsity, fixed : as for `Problem`.
    bounds : `(low, high)` or SciPy's `Bounds`, for real Euclidean variables. Each side is None, a
        number, or an array that broadcasts to x; for a tuple x, it may be a tuple of those.
    method : "lm" for Levenberg-Marquardt, or "gn" for Gauss-Newton with a line search.
    loss, f_scale : "linear"; or "huber", "soft_l1", "cauchy" or "arctan" to discount residuals
        larger than f_scale. As in SciPy it may be a function of an array z, which returns rho(z)
        and its first two derivatives as the rows of an array.
    gtol, max_iter, max_time, history, options : as for `gauss_newton.solve`, which has `ftol`.
    """
    if hint := isinstance(method, str) and for_method(method):
        raise ValueError(f"there is no method {method!r}; {hint}")
    given: dict[str, Any] = {"method": method, "loss": loss, "f_scale": f_scale, "history": history}
    given |= {"gtol": gtol, "max_iter": max_iter, "max_time": max_time}
    settings = preparation.solver_options(gauss_newton.solve, method, given | options)
    x0, manifold = on_manifold(residual, x0, manifold)
    if bounds is not None:
        settings["bounds"] = as_bounds(bounds, manifold)
    functions = {"residual": residual, "jac": given_jacobian(jac), "jvp": jvp, "vjp": vjp}
    functions |= {"callback": callback, "jac_sparsity": jac_sparsity, "fixed": fixed}
    args = resolved(preparation.spread(args, functions))
    start = preparation.starting_point(x0, manifold, rng)

    def fit(functions: Any) -> Result:
        problem = preparation.bind_to_solve(manifold, functions, args, autodiff)
        return gauss_newton.solve(problem, start, **settings)

    with preparation.watched(progress, functions):
        result = taking_operators(fit, functions, manifold)
    if result.status == Status.NOT_FINITE and result.nit == 0:
        what = "the Jacobian" if math.isfinite(result.fun) else "the residual, or its square,"
        raise ValueError(f"{what} is NaN or infinite at x0; check the function and its args")
    return result


def given_jacobian(jac: Any) -> Any:
    """SciPy's names for its differences ask for no more than leaving `jac` out does."""
    return None if isinstance(jac, str) and jac in ("2-point", "3-point", "cs") else jac


@functools.lru_cache(256)
def _flat(shape: Any, is_complex: bool) -> Manifold:
    return euclidean.manifold(shape, dtype=complex if is_complex else float)


def on_manifold(residual: Any, x0: Any, manifold: Manifold | None) -> tuple[Any, Manifold]:
    """The point and its manifold, which by default is flat."""
    if not (callable(residual) or kinds_in(residual)):
        raise TypeError(f"residual must be a function or Terms, not {type(residual).__name__}")
    if manifold is not None:
        return x0, require_manifold(manifold)
    if x0 is None:
        raise TypeError("x0 can be None only with a manifold to draw it from")
    x = as_numbers(x0, "x0")
    if x.size == 0:
        raise ValueError("x0 is empty")
    return x.reshape(x.shape or 1), _flat(x.shape or 1, x.dtype.kind == "c")
