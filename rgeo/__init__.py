"""Optimisation on Riemannian manifolds, at the speed of compiled code."""

from rgeo import (
    euclidean,
    grassmann,
    linalg,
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
    "euclidean",
    "grassmann",
    "linalg",
    "minimize",
    "orthogonal",
    "product",
    "rotations",
    "rtr",
    "sphere",
    "stiefel",
    "tcg",
]
