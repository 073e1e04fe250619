"""Optimisation on Riemannian manifolds, at the speed of compiled code."""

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
    linalg,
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
from rgeo._manifold import Manifold
from rgeo._many import minimize_many
from rgeo._minimize import minimize
from rgeo._problem import Problem
from rgeo._progress import plot_history
from rgeo._result import Result, Status
from rgeo._taylor import Check, check_gradient, check_hessian, check_manifold

__version__ = "0.1.0"

# Pickled results then name only what is public, and so open in every later release.
Eigenspace.__module__ = Result.__module__ = Status.__module__ = "rgeo"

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
