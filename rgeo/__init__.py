"""Optimisation on Riemannian manifolds, at the speed of compiled code."""

import importlib
from typing import TYPE_CHECKING

from rgeo._native.collector import collector_paused

with collector_paused():
    from rgeo import linalg
    from rgeo._bundle.manifold import Manifold
    from rgeo._bundle.result import Result, Status
    from rgeo._native.old_caches import retire_old_entries
    from rgeo._problem.problem import Problem
    from rgeo._terms.terms import Terms
    from rgeo._warmup import ahead as _ahead  # noqa: F401 (it listens for misses of the cache)

retire_old_entries()

if TYPE_CHECKING:
    from rgeo import (
        augmented_lagrangian,
        bfgs,
        cg,
        circle,
        cma,
        descent,
        doubly_stochastic,
        euclidean,
        fixed_rank,
        flag,
        gauss_newton,
        generalized_grassmann,
        generalized_stiefel,
        grassmann,
        hyperboloid,
        iteration,
        linear_cg,
        linesearch,
        nelder_mead,
        newton,
        oblique,
        orthogonal,
        poincare,
        positive,
        product,
        proximal,
        psd,
        rigid,
        rotations,
        rtr,
        simplex,
        skew,
        spd,
        special_unitary,
        sphere,
        stiefel,
        stochastic,
        subsphere,
        sylvester,
        symmetric,
        tcg,
        tucker,
        unit_spd,
        unitary,
    )
    from rgeo._api.covariance import covariance, marginals
    from rgeo._api.eigenspace import eigenspace
    from rgeo._api.hessian_spectrum import hessian_extremes
    from rgeo._api.least_squares import least_squares
    from rgeo._api.minimize import minimize
    from rgeo._api.minimize_many import minimize_many
    from rgeo._api.progress import plot_history
    from rgeo._api.scipy_method import scipy_method
    from rgeo._api.sensitivity import sensitivity
    from rgeo._api.taylor_checks import Check, check_gradient, check_hessian, check_manifold
    from rgeo._api.worker_threads import Each
    from rgeo._constrained.solution import ConstrainedResult
    from rgeo._eigen.driver import Eigenspace
    from rgeo._uncertainty.estimate import Marginals

__version__ = "0.1.0"

__all__ = [
    "Check",
    "ConstrainedResult",
    "Each",
    "Eigenspace",
    "Manifold",
    "Marginals",
    "Problem",
    "Result",
    "Status",
    "Terms",
    "augmented_lagrangian",
    "bfgs",
    "cg",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "circle",
    "cma",
    "covariance",
    "descent",
    "doubly_stochastic",
    "eigenspace",
    "euclidean",
    "fixed_rank",
    "flag",
    "gauss_newton",
    "generalized_grassmann",
    "generalized_stiefel",
    "grassmann",
    "hessian_extremes",
    "hyperboloid",
    "iteration",
    "least_squares",
    "linalg",
    "linear_cg",
    "linesearch",
    "marginals",
    "minimize",
    "minimize_many",
    "nelder_mead",
    "newton",
    "oblique",
    "orthogonal",
    "plot_history",
    "poincare",
    "positive",
    "product",
    "proximal",
    "psd",
    "rigid",
    "rotations",
    "rtr",
    "scipy_method",
    "sensitivity",
    "simplex",
    "skew",
    "spd",
    "special_unitary",
    "sphere",
    "stiefel",
    "stochastic",
    "subsphere",
    "sylvester",
    "symmetric",
    "tcg",
    "tucker",
    "unit_spd",
    "unitary",
]

# Where the names that are not modules live. Each is imported at its first use, to start quickly.
_HOMES = {
    "ConstrainedResult": "_constrained.solution",
    "Each": "_api.worker_threads",
    "Eigenspace": "_eigen.driver",
    "Marginals": "_uncertainty.estimate",
    "covariance": "_api.covariance",
    "marginals": "_api.covariance",
    "scipy_method": "_api.scipy_method",
    "sensitivity": "_api.sensitivity",
    "eigenspace": "_api.eigenspace",
    "hessian_extremes": "_api.hessian_spectrum",
    "least_squares": "_api.least_squares",
    "minimize": "_api.minimize",
    "minimize_many": "_api.minimize_many",
    "plot_history": "_api.progress",
    "Check": "_api.taylor_checks",
    **dict.fromkeys(("check_gradient", "check_hessian", "check_manifold"), "_api.taylor_checks"),
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'rgeo' has no attribute {name!r}")
    with collector_paused():
        module = importlib.import_module(f"rgeo.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return __all__
