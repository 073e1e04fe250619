"""Optimisation on Riemannian manifolds, at the speed of compiled code."""

import importlib
from typing import TYPE_CHECKING

from rgeo._native.collector import collector_paused

with collector_paused():
    from rgeo import linalg
    from rgeo._manifold import Manifold
    from rgeo._problem import Problem
    from rgeo._result import Result, Status

if TYPE_CHECKING:
    from rgeo import (
        bfgs,
        cg,
        circle,
        descent,
        euclidean,
        fixed_rank,
        gauss_newton,
        generalized_grassmann,
        generalized_stiefel,
        grassmann,
        hyperboloid,
        linear_cg,
        linesearch,
        newton,
        oblique,
        orthogonal,
        poincare,
        positive,
        product,
        psd,
        rigid,
        rotations,
        rtr,
        simplex,
        skew,
        spd,
        sphere,
        stiefel,
        subsphere,
        sylvester,
        symmetric,
        tcg,
        unit_spd,
        unitary,
    )
    from rgeo._batch import Each
    from rgeo._eigensolver import Eigenspace
    from rgeo._eigenspace import eigenspace
    from rgeo._inspect import hessian_extremes
    from rgeo._least_squares import least_squares
    from rgeo._many import minimize_many
    from rgeo._minimize import minimize
    from rgeo._progress import plot_history
    from rgeo._taylor import Check, check_gradient, check_hessian, check_manifold

__version__ = "0.1.0"

__all__ = [
    "Check",
    "Each",
    "Eigenspace",
    "Manifold",
    "Problem",
    "Result",
    "Status",
    "bfgs",
    "cg",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "circle",
    "descent",
    "eigenspace",
    "euclidean",
    "fixed_rank",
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
    "newton",
    "oblique",
    "orthogonal",
    "plot_history",
    "poincare",
    "positive",
    "product",
    "psd",
    "rigid",
    "rotations",
    "rtr",
    "simplex",
    "skew",
    "spd",
    "sphere",
    "stiefel",
    "subsphere",
    "sylvester",
    "symmetric",
    "tcg",
    "unit_spd",
    "unitary",
]

# Where the names that are not modules live. Each is imported at its first use, to start quickly.
_HOMES = {
    "Each": "_batch",
    "Eigenspace": "_eigensolver",
    "eigenspace": "_eigenspace",
    "hessian_extremes": "_inspect",
    "least_squares": "_least_squares",
    "minimize": "_minimize",
    "minimize_many": "_many",
    "plot_history": "_progress",
    **dict.fromkeys(("Check", "check_gradient", "check_hessian", "check_manifold"), "_taylor"),
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'rgeo' has no attribute {name!r}")
    with collector_paused():
        module = importlib.import_module(f"rgeo.{_HOMES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return __all__
