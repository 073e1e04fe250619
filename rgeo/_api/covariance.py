"""The Python entry points for standard errors."""

import inspect
import math
import numbers
from typing import Any

from rgeo._api import preparation
from rgeo._api.hessian_spectrum import require_problem
from rgeo._api.least_squares import given_jacobian, on_manifold
from rgeo._api.limits import as_bounds, as_minimize_bounds
from rgeo._api.operator_jacobians import taking_operators
from rgeo._bundle.forms import as_arrays
from rgeo._bundle.hints import pointing_out_keywords
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.roles import Function
from rgeo._numerics.annotations import Array
from rgeo._numerics.given_args import resolved
from rgeo._numerics.loss import loss_code
from rgeo._problem.problem import Problem
from rgeo._terms.terms import kinds_in
from rgeo._uncertainty.estimate import Marginals, require_near_minimum
from rgeo._uncertainty.expansion import open_expansion
from rgeo._uncertainty.of_costs import invert_hessian
from rgeo._uncertainty.of_fits import marginals_of_fit, without_losses

_FUNCTIONS = "residual", "jac", "jvp", "vjp", "jac_sparsity", "fixed"


@pointing_out_keywords
def marginals(
    residual: Any,
    x: Any,
    manifold: Manifold | None = None,
    *,
    variables: list[Any] | None = None,
    variance: float | None = None,
    jac: Function | None = None,
    jvp: Function | None = None,
    vjp: Function | None = None,
    jac_sparsity: Any = None,
    args: Any = (),
    bounds: Any = None,
    fixed: list[Any] | None = None,
    loss: str | Function = "linear",
    f_scale: float = 1.0,
    autodiff: str | None = None,
) -> Marginals:
    """The uncertainty of an estimate x, as a `Marginals`, which keeps what it has factorised.

    For least squares the covariance is the variance times the inverse of J'J, and under a robust
    loss Huber's estimate. It is an error if x is no minimum.

    Parameters
    ----------
    residual : as for `least_squares`; or a `Problem`, which brings its own manifold, functions and
        args. If that has a cost, such as a negative log-likelihood, the covariance is the inverse
        of its Riemannian Hessian.
    variables : those that `joint()` is to give by default, in place of all.
    variance : of one real residual, outliers apart. Give 1 if the weights are true inverse
        variances. Default: estimated from the residuals.
    manifold and the rest : as for `least_squares`. For a cost, `bounds` are as for `minimize`.
    """
    given = locals()
    if isinstance(residual, Problem):
        given |= _parts_of(require_cost(residual), given)
    if given["residual"] is None and residual is not None:
        return _of_cost(residual, x, bounds, variables)
    return _of_fit(given, quoted=True, is_strict=True)


@pointing_out_keywords
def covariance(
    residual: Any,
    x: Any,
    manifold: Manifold | None = None,
    *,
    variables: list[Any] | None = None,
    variance: float | None = None,
    jac: Function | None = None,
    jvp: Function | None = None,
    vjp: Function | None = None,
    jac_sparsity: Any = None,
    args: Any = (),
    bounds: Any = None,
    fixed: list[Any] | None = None,
    loss: str | Function = "linear",
    f_scale: float = 1.0,
    autodiff: str | None = None,
) -> Array:
    """The covariance of an estimate x from `least_squares`, in the coordinates of `to_coordinates`.

    But for those coordinates, it is `marginals(...).joint(variables)`. It is an error to ask for a
    variable that the residual does not determine. If `variance` is given x may be any point, as in
    the design of an experiment.

    Parameters
    ----------
    variables : a list of those wanted, each entry as in the `variables` of `Terms`. The matrix has
        their items in turn. Default: all coordinates.
    residual, variance and the rest : as for `marginals`, but not a `Problem`.
    """
    found = _of_fit(locals(), quoted=False, is_strict=variance is None)
    chosen = found._chosen
    if names := found._coordinates.variables_of(chosen[found._is_open[chosen]][:1]):
        raise ValueError(
            f"the residual does not determine {names[0]}, so it has no covariance; marginals gives "
            "the free directions. If all variables can move together, hold some with fixed"
        )
    return found.joint()


def require_cost(problem: Any) -> Problem:
    require_problem(problem)
    if not problem._given.keys() & {"cost", "cost_and_egrad", "residual"}:
        raise TypeError("problem must have a cost or a residual")
    return problem


def _parts_of(problem: Problem, given: dict[str, Any]) -> dict[str, Any]:
    """What a problem says in place of the arguments, which must then be left out."""
    parts: dict[str, Any] = {name: problem._given.get(name) for name in _FUNCTIONS}
    parts |= {"manifold": problem.manifold, "args": problem.args, "autodiff": problem._autodiff}
    defaults = inspect.unwrap(marginals).__kwdefaults__ or {}
    unused = [*parts][1:] + ["variance", "loss", "f_scale"] * (parts["residual"] is None)
    for name in unused:
        default = defaults.get(name)
        if not (isinstance(given[name], type(default)) and given[name] == default):
            raise TypeError(f"{name} cannot be given with this Problem")
    return parts


def _require_coordinates(manifold: Manifold) -> None:
    if not manifold._offers("to_coordinates"):
        raise TypeError(f"a covariance needs to_coordinates, which {manifold._name} lacks")


def _of_cost(problem: Problem, x: Any, bounds: Any, variables: list[Any] | None) -> Marginals:
    manifold = problem.manifold
    _require_coordinates(manifold)
    x = as_arrays(x, manifold._form, "x")
    limits = None if bounds is None else as_minimize_bounds(bounds, manifold)
    with preparation.Announcing(), open_expansion(problem, x, limits, quoted=True) as near:
        inverse = invert_hessian(near, lambda _, square: require_near_minimum(square, near.dim))
        return Marginals(inverse, near.coordinates, 1.0, variables)


def _of_fit(given: dict[str, Any], quoted: bool, is_strict: bool) -> Marginals:
    """`given` has the arguments of `marginals`."""
    for name in "variance", "f_scale":
        value = given[name]
        is_left_out = value is None and name == "variance"
        if not (is_left_out or (isinstance(value, numbers.Real) and 0 < float(value) < math.inf)):
            raise ValueError(f"{name} must be positive and finite, not {value!r}")
    loss = loss_code(given["loss"]), float(given["f_scale"])
    x, manifold = on_manifold(given["residual"], given["x"], given["manifold"])
    _require_coordinates(manifold)
    x, terms = as_arrays(x, manifold._form, "x"), kinds_in(given["residual"])
    limits = None if given["bounds"] is None else as_bounds(given["bounds"], manifold)
    functions = {name: given[name] for name in _FUNCTIONS}
    functions |= {
        "residual": without_losses(given["residual"]),
        "jac": given_jacobian(given["jac"]),
    }
    args = resolved(preparation.spread(given["args"], functions))

    def find(functions: Any) -> Marginals:
        problem = preparation.bind(manifold, functions, args, given["autodiff"])
        with open_expansion(problem, x, limits, quoted) as near:
            variance, variables = given["variance"], given["variables"]
            return marginals_of_fit(near, terms, loss, variance, variables, quoted, is_strict)

    with preparation.Announcing():
        return taking_operators(find, functions, manifold)
