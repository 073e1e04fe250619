"""Optimisation on Riemannian manifolds, at the speed of compiled code."""

from rgeo import (
    bfgs,
    cg,
    descent,
    euclidean,
    grassmann,
    linalg,
    linear_cg,
    linesearch,
    newton,
    orthogonal,
    product,
    rotations,
    rtr,
    sphere,
    stiefel,
    tcg,
)
from rgeo._batch import Each
from rgeo._inspect import hessian_extremes
from rgeo._manifold import Manifold
from rgeo._many import minimize_many
from rgeo._minimize import minimize
from rgeo._problem import Problem
from rgeo._progress import plot_history
from rgeo._result import Result, Status
from rgeo._taylor import Check, check_gradient, check_hessian, check_manifold

__version__ = "0.1.0"

__all__ = [
    "Check",
    "Each",
    "Manifold",
    "Problem",
    "Result",
    "Status",
    "bfgs",
    "cg",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "descent",
    "euclidean",
    "grassmann",
    "hessian_extremes",
    "linalg",
    "linear_cg",
    "linesearch",
    "minimize",
    "minimize_many",
    "newton",
    "orthogonal",
    "plot_history",
    "product",
    "rotations",
    "rtr",
    "sphere",
    "stiefel",
    "tcg",
]
