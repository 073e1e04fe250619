"""rgeo as a `method` of `scipy.optimize.minimize`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from rgeo._api.constraints import listed_constraints
from rgeo._api.limits import as_entry_bounds
from rgeo._api.minimize import minimize
from rgeo._api.operator_jacobians import once_a_point
from rgeo._bundle.forms import as_numbers
from rgeo._bundle.manifold import Manifold, require_manifold
from rgeo._native.layouts import entries_of, entry_count, has_factors, on_entries, split_like

Function = Callable[..., Any]

# SciPy's options that mean the same as one of rgeo's.
_OPTIONS = {"tol": "gtol", "maxiter": "max_iter"}


def scipy_method(manifold: Manifold, method: str | None = None, **options: Any) -> Function:
    """A `method` for `scipy.optimize.minimize`, which then minimises over the manifold.

    As always in SciPy, x is one vector: all the entries of a point in turn, by rows. `jac`, `hess`
    and `hessp` are Euclidean, and without them the derivatives are derived. `tol` is `gtol`. The
    `OptimizeResult` has the fields of a `Result`, with `njev`, and `point` in the manifold's shape.

    Parameters
    ----------
    method, options : as for `minimize`. SciPy's `options` may hold those too, and `maxiter` and
        `disp`.
    """
    if has_factors(require_manifold(manifold)._form):
        raise TypeError(f"a point of {manifold._name} is no vector of entries; use rgeo.minimize")
    return functools.partial(_minimize, manifold, {"method": method, **options})


def _is_vector(form: Any) -> bool:
    return len(getattr(form, "shape", ())) == 1


def _on_points(function: Any, form: Any) -> Any:
    """A function of SciPy's vector, as one of points."""
    if not callable(function):  # SciPy names its kinds of differences
        return None
    return function if _is_vector(form) else functools.partial(on_entries, function)


def _derivative(function: Any, form: Any, inputs: int = 1) -> Any:
    """The same for one of so many vectors that returns one."""
    if not callable(function) or _is_vector(form):
        return _on_points(function, form)

    def on_points(*given: Any) -> Any:
        answer = function(*map(entries_of, given[:inputs]), *given[inputs:])
        return split_like(as_numbers(answer, "a derivative"), form)

    return on_points


def _product_with(hess: Function) -> Function:
    matrix_at = once_a_point(hess)
    return lambda x, u, *args: np.asarray(matrix_at(x, *args) @ u).ravel()


def _constraint(given: Any, form: Any) -> Any:
    if isinstance(given, Mapping):
        return {**given, **{k: _on_points(given[k], form) for k in ("fun", "jac") if k in given}}
    if not hasattr(given, "fun"):
        return given
    functions = {name: _on_points(getattr(given, name), form) for name in ("fun", "jac")}
    return SimpleNamespace(**vars(given) | functions)


def _optimize_result(result: Any) -> Any:
    from scipy.optimize import OptimizeResult

    fields = result._asdict() | {"x": entries_of(result.x), "point": result.x}
    return OptimizeResult(fields, message=result.message, njev=result.ngev)


def _callback(callback: Function) -> Function:
    """SciPy tells its two kinds by the name of the parameter, and heeds only `StopIteration`."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in that does not say
        wants_result = False

    def show(state: Any) -> None:
        if wants_result:
            callback(intermediate_result=_optimize_result(state))
        else:
            callback(entries_of(state.x))

    return show


def _minimize(
    manifold: Manifold,
    own: dict[str, Any],
    fun: Any,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    form, x0 = manifold._form, as_numbers(x0, "x0")
    if x0.size != entry_count(form):
        raise ValueError(
            f"x0 has {x0.size} entries, but a point of {manifold._name} has {entry_count(form)}"
        )
    if hasattr(fun, "derivative") and jac == fun.derivative:  # jac=True
        own = own | {"cost_and_egrad": _pair_on_points(fun.fun, form)}
        fun = jac = None
    hessp = _product_with(hess) if callable(hess) else hessp
    has_gradient = callable(jac) or "cost_and_egrad" in own
    result = minimize(
        _on_points(fun, form),
        split_like(x0, form),
        manifold,
        egrad=_derivative(jac, form),
        ehess=_derivative(hessp, form, 2) if has_gradient else None,
        args=args,
        bounds=None if bounds is None else as_entry_bounds(bounds),
        constraints=[_constraint(given, form) for given in listed_constraints(constraints)],
        callback=callback and _callback(callback),
        **own | {_OPTIONS.get(name, name): value for name, value in options.items()},
    )
    if disp:
        print(result)
    return _optimize_result(result)


def _pair_on_points(function: Function, form: Any) -> Function:
    def on_points(x: Any, *args: Any) -> Any:
        cost, gradient = function(entries_of(x), *args)
        return cost, split_like(as_numbers(gradient, "the gradient"), form)

    return on_points
