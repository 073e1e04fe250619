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
from rgeo._manifold import Manifold
from rgeo._minimize import minimize
from rgeo._problem import Problem
from rgeo._result import Result, Status

__version__ = "0.1.0"

__all__ = [
    "Manifold",
    "Problem",
    "Result",
    "Status",
    "bfgs",
    "cg",
    "descent",
    "euclidean",
    "grassmann",
    "linalg",
    "linear_cg",
    "linesearch",
    "minimize",
    "newton",
    "orthogonal",
    "product",
    "rotations",
    "rtr",
    "sphere",
    "stiefel",
    "tcg",
]
