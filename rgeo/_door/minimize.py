"""The Python entry point for minimising a cost."""

from collections.abc import Callable
from typing import Any

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.result import Result
from rgeo._door import preparation
from rgeo._native.mistakes import generator

Function = Callable[..., Any]

# Each method's module, and the options that select it there.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "rtr": ("rtr", {}),
    "cg": ("cg", {}),
    "lbfgs": ("bfgs", {"dense": False}),
    "bfgs": ("bfgs", {"dense": True}),
    "descent": ("descent", {}),
    "newton": ("newton", {}),
}


def minimize(
    cost: Function | None,
    x0: Any,
    manifold: Manifold,
    *,
    egrad: Function | None = None,
    ehess: Function | None = None,
    args: Any = (),
    method: str = "rtr",
    gtol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    history: bool = False,
    rng: Any = None,
    autodiff: str | None = None,
    progress: bool | str = False,
    grad: Function | None = None,
    hess: Function | None = None,
    cost_and_egrad: Function | None = None,
    preconditioner: Function | None = None,
    callback: Function | None = None,
    **options: Any,
) -> Result:
    """Minimise `cost(x, *args)` over a manifold, from x0.

    The functions are as for `Problem`. Jitted ones are fastest; plain Python ones work too.

    Parameters
    ----------
    x0 : anything array-like, or a tuple of such for a product. Rounding up to that of float32 is
        mended. With None the start is drawn at random.
    args : the functions' data. For jitted functions, lists become arrays, floating-point arrays
        become C-ordered and of double precision, and integer arrays become floating-point if the
        functions would not compile otherwise. Python functions get them untouched.
    method : "rtr", "cg", "lbfgs", "bfgs", "descent" or "newton".
    gtol : stop when the Riemannian gradient's norm is at most this. Default: go on until no
        descent is left, whatever the cost's scale and the variables' units and origins.
    max_iter, max_time : limits on the iterations and on the seconds.
    history : whether to record each iteration in the result.
    rng : a `numpy.random.Generator` or a seed, for `x0=None` and for `randomize=True`.
    autodiff : "pytensor" derives the gradient and Hessian from a cost in plain NumPy, and compiles
        the whole solve. "jax", "torch" and "autograd" take a cost in their library's operations.
        With neither this nor a gradient, finite differences serve points of up to 1000 numbers.
    progress : "bar" or True for a tqdm bar, or "table" for a line each iteration.
    options : further keywords of the method's `solve`.
    """
    solve, fixed = preparation.solver(method, METHODS)
    limits = {"gtol": gtol, "max_iter": max_iter, "max_time": max_time, "history": history}
    settings = fixed | preparation.solver_options(solve, method, limits | options)
    if settings.get("randomize"):
        settings["rng"] = rng = generator(rng)
    functions = {
        "cost": cost,
        "egrad": egrad,
        "ehess": ehess,
        "grad": grad,
        "hess": hess,
        "cost_and_egrad": cost_and_egrad,
        "preconditioner": preconditioner,
        "callback": callback,
    }
    with preparation.watched(progress, functions):
        problem = preparation.bind(manifold, functions, args, autodiff)
        result = solve(problem, preparation.starting_point(x0, manifold, rng), **settings)
    return preparation.refuse_bad_start(result)
