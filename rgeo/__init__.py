"""Optimisation on Riemannian manifolds, at the speed of compiled code."""

import importlib
from typing import TYPE_CHECKING

from rgeo._moved import forward_old_names
from rgeo._native.collector import collector_paused

forward_old_names()
with collector_paused():
    from rgeo import linalg
    from rgeo._bundle.manifold import Manifold
    from rgeo._bundle.problem import Problem
    from rgeo._bundle.result import Result, Status
    from rgeo._bundle.terms import Terms
    from rgeo._door import ahead as _ahead  # noqa: F401 (it listens for misses of the cache)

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
    from rgeo._constrained.solution import ConstrainedResult
    from rgeo._door.covariance import covariance
    from rgeo._door.eigenspace import eigenspace
    from rgeo._door.least_squares import least_squares
    from rgeo._door.minimize import minimize
    from rgeo._door.minimize_many import minimize_many
    from rgeo._door.pointwise import hessian_extremes
    from rgeo._door.progress import plot_history
    from rgeo._door.taylor_checks import Check, check_gradient, check_hessian, check_manifold
    from rgeo._door.worker_threads import Each
    from rgeo._eigen.driver import Eigenspace

__version__ = "0.1.0"

__all__ = [
    "Check",
    "ConstrainedResult",
    "Each",
    "Eigenspace",
    "Manifold",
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
    "least_squares",
    "linalg",
    "linear_cg",
    "linesearch",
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
    "simplex",
    "skew",
    "spd",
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
    "Each": "_door.worker_threads",
    "Eigenspace": "_eigen.driver",
    "covariance": "_door.covariance",
    "eigenspace": "_door.eigenspace",
    "hessian_extremes": "_door.pointwise",
    "least_squares": "_door.least_squares",
    "minimize": "_door.minimize",
    "minimize_many": "_door.minimize_many",
    "plot_history": "_door.progress",
    "Check": "_door.taylor_checks",
    **dict.fromkeys(("check_gradient", "check_hessian", "check_manifold"), "_door.taylor_checks"),
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'rgeo' has no attribute {name!r}")
    with collector_paused():
        module = importlib.import_module(f"rgeo.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return __all__
