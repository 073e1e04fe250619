"""The Python entry point for minimising a cost."""

from collections.abc import Callable, Mapping
from typing import Any

from rgeo._api import preparation
from rgeo._api.own_method import own_solver
from rgeo._bundle.manifold import Manifold, require_manifold
from rgeo._native.mistakes import generator
from rgeo._numerics.given_args import resolved

Function = Callable[..., Any]

# Each method's module, and the options that select it there.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "rtr": ("rtr", {}),
    "cg": ("cg", {}),
    "lbfgs": ("bfgs", {"dense": False}),
    "bfgs": ("bfgs", {"dense": True}),
    "descent": ("descent", {}),
    "newton": ("newton", {}),
    "alm": ("augmented_lagrangian", {}),
    "proximal": ("proximal", {}),
    "sgd": ("stochastic", {"method": "sgd"}),
    "adam": ("stochastic", {"method": "adam"}),
    "nelder-mead": ("nelder_mead", {}),
    "cma": ("cma", {}),
}
# The keywords that only one solver takes, and its method.
_CLAIMS = {"constraints": "alm", "bounds": "alm", "l1": "proximal", "batch_egrad": "adam"}
_GRADIENTS = {"egrad", "grad", "cost_and_egrad"}
_OF_EVERY_METHOD = {"cost", "callback", "gtol", "max_iter", "max_time", "history"}
_FEW_VARIABLES = 30  # in about so many, the two methods take as many evaluations


def method_for(method: str | None, given: Mapping[str, Any], manifold: Manifold) -> str:
    """The method that was named, or else the one that the keywords call for."""
    method = method.lower() if isinstance(method, str) and method.lower() in METHODS else method
    claims = {name: owner for name, owner in _CLAIMS.items() if given.get(name) is not None}
    if len(set(claims.values())) > 1:
        raise TypeError(f"no method takes {' and '.join(claims)} together")
    for name, owner in claims.items():
        if method in (None, "rtr"):
            return owner
        if method in METHODS and METHODS[method][0] != METHODS[owner][0]:
            raise TypeError(f"method {method!r} cannot take {name}; use {owner!r}, or leave it out")
    return method or ("bfgs" if _suits_bfgs(given, manifold) else "rtr")


def _suits_bfgs(given: Mapping[str, Any], manifold: Manifold) -> bool:
    """Without a Hessian, a few variables take it about half the evaluations of trust regions."""
    names = {name for name, value in given.items() if value is not None}
    is_flat = all(part.is_flat for part in require_manifold(manifold)._parts)
    is_first_order = bool(names & _GRADIENTS) and names <= _GRADIENTS | _OF_EVERY_METHOD
    return is_first_order and manifold.dim <= _FEW_VARIABLES and is_flat


def autodiff_for(method: str, autodiff: str | None) -> str | None:
    """A method without derivatives calls the user's own function."""
    return "differences" if autodiff is None and method in ("cma", "nelder-mead") else autodiff


def uses_chance(method: Any, settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("randomize")) or method in ("sgd", "adam", "cma")


def minimize(
    cost: Function | None,
    x0: Any,
    manifold: Manifold,
    *,
    egrad: Function | None = None,
    ehess: Function | None = None,
    args: Any = (),
    method: str | Function | None = None,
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
    constraints: Any = None,
    bounds: Any = None,
    l1: float | None = None,
    batch_egrad: Function | None = None,
    **options: Any,
) -> Any:
    """Minimise `cost(x, *args)` over a manifold, from x0.

    The functions are as for `Problem`. The cost alone is enough, in plain NumPy or jitted. It
    returns a `Result`, or with constraints or bounds a `ConstrainedResult`.

    Parameters
    ----------
    x0 : anything array-like, or a tuple of such for a product. One that is off by rounding, as
        to three decimals, is moved to the nearest point. With None the start is drawn at random.
    args : the functions' data. For jitted functions, lists become arrays, floating-point arrays
        become C-ordered and of double precision, and integer arrays become floating-point if the
        functions would not compile otherwise. Python functions get them untouched.
    method : "rtr", "cg", "lbfgs", "bfgs", "descent" or "newton"; without derivatives, "nelder-mead"
        or "cma"; over mini-batches, "adam" or "sgd". It may also be your own function
        `(problem, x0)`, jitted or not: see `iteration`. The default is "rtr", or "bfgs" for a
        gradient alone and up to 30 Euclidean variables. `constraints` and `bounds` choose "alm",
        `l1` chooses "proximal", and `batch_egrad` chooses "adam".
    gtol : stop when the Riemannian gradient's norm is at most this. Default: go on to a local
        minimum, whatever the cost's scale and the variables' units and origins.
    max_iter, max_time : limits on the iterations and on the seconds.
    history : whether to record each iteration in the result.
    rng : a `numpy.random.Generator` or a seed, for `x0=None` and for methods that use chance.
    autodiff : by default a NumPy cost without a gradient is traced, which gives exact derivatives
        and a compiled solve. If that fails, or with "differences", those serve points of up to 1000
        numbers. "jax", "torch", "autograd" and "pytensor" take a cost in their own operations.
    progress : "bar" or True for a tqdm bar, or "table" for a line each iteration.
    constraints : SciPy's `NonlinearConstraint`, `LinearConstraint` or dict, or an iterable of them.
        As in SciPy they do not get `args`. A missing Jacobian is derived. A dict may have "vjp" in
        place of "jac".
    bounds : SciPy's `Bounds`, a pair `(min, max)` for each entry of x, or `(low, high)` for all.
    l1 : adds this times the sum of the absolute entries of x to the cost.
    batch_egrad : see `Problem`. It needs the option `samples`.
    options : further keywords of the method's `solve`.
    """
    if constraints is not None:
        from rgeo._api.constraints import listed_constraints

        constraints = listed_constraints(constraints) or None  # SciPy's default is empty
    special = {"constraints": constraints, "bounds": bounds, "l1": l1}
    limits = {"gtol": gtol, "max_iter": max_iter, "max_time": max_time, "history": history or None}
    given = {name: value for name, value in (limits | special).items() if value is not None}
    functions = {
        "cost": cost,
        "egrad": egrad,
        "ehess": ehess,
        "grad": grad,
        "hess": hess,
        "cost_and_egrad": cost_and_egrad,
        "preconditioner": preconditioner,
        "callback": callback,
        "batch_egrad": batch_egrad,
    }
    if callable(method):
        solve, settings = own_solver(method, given | options), {}
    else:
        method = method_for(method, functions | given | options | {"autodiff": autodiff}, manifold)
        solve, fixed = preparation.solver(method, METHODS)
        autodiff = autodiff_for(method, autodiff)
        settings = fixed | preparation.solver_options(solve, method, given | options)
        if uses_chance(method, settings):
            settings["rng"] = rng = generator(rng)
    with preparation.watched(progress, functions):
        is_seen = callable(method) or method == "alm"  # by more than a solver of rgeo's
        bind = preparation.bind if is_seen else preparation.bind_to_solve
        problem = bind(manifold, functions, resolved(preparation.spread(args, functions)), autodiff)
        x0 = preparation.starting_point(x0, manifold, rng)
        if method == "alm":
            from rgeo._api.constraints import solve_within

            result = solve_within(solve, problem, x0, settings, autodiff)
        else:
            result = solve(problem, x0, **settings)
    return preparation.refuse_bad_start(
        result, "the cost" if cost or cost_and_egrad else "batch_egrad"
    )
