"""Names that the users of Pymanopt and SciPy reach for, and what to tell them.

No compiled code depends on this module.
"""

import functools
import inspect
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


_SCIPY_KEYWORDS = {
    "fun": "cost, or residual, as the first argument",
    "jac": "egrad",
    "hessp": "ehess",
    "tol": "gtol",
    "options": "keywords, such as max_iter=100",
    "maxiter": "max_iter",
    **dict.fromkeys(("max_nfev", "maxfev", "maxfun"), "max_iter and max_time, but no such count"),
    **dict.fromkeys(
        ("xtol", "xatol", "xrtol"), "no such option: by default x is found to rounding"
    ),
    "ftol": "gtol",
    "fatol": "ftol",
    **dict.fromkeys(("disp", "verbose", "iprint"), "progress"),
    "return_all": "history, or a callback for the points",
    "x_scale": "no such option: it measures the scales of the variables",
    **dict.fromkeys(
        ("diff_step", "eps", "finite_diff_rel_step"), "no such option: it adapts its differences"
    ),
    "tr_solver": "linear_solver",
    "tr_options": "max_inner",
    "kwargs": "args alone; bind keywords with functools.partial",
    "maxcor": "memory",
    "initial_trust_radius": "radius",
    "initial_tr_radius": "radius",
    "max_trust_radius": "max_radius",
    "initial_simplex": "step",
    "seed": "rng",
    "M": "B",
    "v0": "x0",
    "which": "largest",
    "sigma": "no such option: it finds the ends of the spectrum, and its own shift",
    "OPinv": "preconditioner",
}
_SCIPY_METHODS = {
    "l-bfgs-b": "lbfgs, and chooses alm itself if there are bounds",
    **dict.fromkeys(("slsqp", "trust-constr", "cobyla", "cobyqa", "tnc"), "alm"),
    **dict.fromkeys(("trust-ncg", "trust-krylov", "trust-exact", "dogleg"), "rtr"),
    "newton-cg": "newton",
    "powell": "cma",
    **dict.fromkeys(("trf", "dogbox"), "lm, which takes bounds"),
}
_SCIPY_ATTRIBUTES = {
    "Result": {
        "njev": "ngev",
        "optimality": "grad_norm",
        "jac": "grad_norm, or problem.gradient(x)",
        "hess_inv": "rgeo.marginals",
    }
}


def _pointer(name: str, of_pymanopt: dict[str, str], of_scipy: dict[str, str]) -> str:
    for owner, table in ("Pymanopt", of_pymanopt), ("SciPy", of_scipy):
        if name in table:
            return f"for {owner}'s {name}, rgeo has {table[name]}"
    return ""


def for_keyword(name: str) -> str:
    return _pointer(name, _KEYWORDS, _SCIPY_KEYWORDS)


def for_method(name: str) -> str:
    return _pointer(name, _METHODS, {}) or _pointer(name.lower(), {}, _SCIPY_METHODS)


def missing_attribute(owner: Any, name: str) -> AttributeError:
    kind = type(owner).__name__
    hint = _pointer(name, _ATTRIBUTES.get(kind, {}), _SCIPY_ATTRIBUTES.get(kind, {}))
    return AttributeError(f"{kind!r} object has no attribute {name!r}" + f"; {hint}" * bool(hint))


def pointing_out_keywords(function: _Function) -> _Function:
    """Makes a function answer another library's keyword with its own."""
    known = {*_KEYWORDS, *_SCIPY_KEYWORDS} - inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords.keys() & known:
            raise TypeError(f"there is no argument {name!r}; {for_keyword(name)}")
        return function(*args, **keywords)

    return checked  # type: ignore[return-value]
