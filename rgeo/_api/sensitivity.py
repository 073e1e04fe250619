"""The derivative of a minimum with respect to the data."""

from typing import Any

import numpy as np

from rgeo._api import preparation
from rgeo._api.argument_slopes import Arguments
from rgeo._api.covariance import require_cost
from rgeo._api.limits import as_minimize_bounds
from rgeo._bundle.ambient_forms import as_ambient
from rgeo._bundle.forms import as_arrays
from rgeo._bundle.manifold_methods import flat_copy
from rgeo._native.layouts import has_factors, leaves, named_leaves, unflattened
from rgeo._numerics.annotations import Point
from rgeo._problem.problem import Problem
from rgeo._uncertainty.adjoint import solve_adjoint
from rgeo._uncertainty.expansion import open_expansion


def sensitivity(problem: Problem, x: Point, v: Any, *, bounds: Any = None) -> tuple[Any, ...]:
    """The gradient of <v, x> with respect to the problem's `args`, where x is its minimum.

    At a minimum the gradient g stays zero, so a change of the data moves x by -inv(H) dg. That
    takes one solve with the Hessian H, however many numbers the data have.

    Parameters
    ----------
    problem : a `Problem` with a cost or a residual function.
    v : shaped like x, as `egrad` is. To differentiate a function of the minimum, give its Euclidean
        gradient.
    bounds : those of the solve, as for `minimize`. A variable that they hold does not move.

    Returns a tuple with an entry for each of `args`, in its shape, and for complex numbers
    d/dRe + i d/dIm. Tuples and dicts are followed. Integers and all other objects get None.
    """
    manifold = require_cost(problem).manifold
    if problem._terms:
        raise TypeError("a problem of Terms has no args; state its residual as one function")
    x, v = as_arrays(x, manifold._form, "x"), as_ambient(v, manifold._form, "v")
    for (name, part), leaf in zip(named_leaves(v, "v"), leaves(manifold._form), strict=False):
        if not has_factors(manifold._form) and part.shape != leaf.shape:
            raise ValueError(f"{name} has shape {part.shape} but must have shape {leaf.shape}")
    limits = None if bounds is None else as_minimize_bounds(bounds, manifold)
    with preparation.Announcing():
        arguments = Arguments(problem, x)
        with open_expansion(arguments.exact_problem(), x, limits) as near:
            gradient = manifold.riemannian_gradient(unflattened(near.x, manifold._form), v)
            slopes = near.slopes_of(flat_copy(gradient, manifold))
            if not np.isfinite(slopes).all():
                raise ValueError("v holds NaN or infinity")
            w = solve_adjoint(near, slopes)
            return arguments.shaped(arguments.slopes(near, -w))
