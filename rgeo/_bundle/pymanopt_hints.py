"""Names that Pymanopt's users reach for, and what to tell them.

No compiled code depends on this module.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

_KEYWORDS = {
    "euclidean_gradient": "egrad",
    "euclidean_hessian": "ehess",
    "riemannian_gradient": "grad",
    "riemannian_hessian": "hess",
    "initial_point": "x0",
    "min_gradient_norm": "gtol",
    "max_iterations": "max_iter",
    "verbosity": "progress",
    "log_verbosity": "history",
    "beta_rule": "beta",
    "Delta0": "radius",
    "Delta_bar": "max_radius",
    "maxinner": "max_inner",
    "use_rand": "randomize",
}
_METHODS = {"TrustRegions": "rtr", "ConjugateGradient": "cg", "SteepestDescent": "descent"}
_ATTRIBUTES = {
    "Manifold": {
        "inner_product": "inner",
        "projection": "project",
        "to_tangent_space": "project",
        "retraction": "retract",
        "euclidean_to_riemannian_gradient": "riemannian_gradient",
        "euclidean_to_riemannian_hessian": "riemannian_hessian",
        "random_tangent_vector": "random_tangent",
        "typical_dist": "typical_distance",
    },
    "Result": {
        "point": "x",
        "cost": "fun",
        "gradient_norm": "grad_norm",
        "iterations": "nit",
        "cost_evaluations": "nfev",
        "stopping_criterion": "message",
        "log": "history",
    },
}


def _pointer(name: str, table: dict[str, str]) -> str:
    return f"for Pymanopt's {name}, rgeo has {table[name]}" if name in table else ""


def for_keyword(name: str) -> str:
    return _pointer(name, _KEYWORDS)


def for_method(name: str) -> str:
    return _pointer(name, _METHODS)


def missing_attribute(owner: Any, name: str) -> AttributeError:
    kind = type(owner).__name__
    hint = _pointer(name, _ATTRIBUTES.get(kind, {}))
    return AttributeError(f"{kind!r} object has no attribute {name!r}" + f"; {hint}" * bool(hint))


def pointing_out_keywords(function: _Function) -> _Function:
    """For a function that takes none of Pymanopt's keywords."""

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords.keys() & _KEYWORDS.keys():
            raise TypeError(f"there is no argument {name!r}; {for_keyword(name)}")
        return function(*args, **keywords)

    return checked  # type: ignore[return-value]
