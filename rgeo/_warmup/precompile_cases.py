"""A small use of everything that ships, in the types that users' calls have, to fill the cache."""

import importlib
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numba import njit, typeof

from rgeo import iteration, linalg, linesearch, product, stochastic, sylvester
from rgeo._api.covariance import marginals
from rgeo._api.eigenspace import eigenspace
from rgeo._api.least_squares import least_squares
from rgeo._api.minimize import minimize
from rgeo._api.sensitivity import sensitivity
from rgeo._bundle import manifold_methods
from rgeo._bundle.manifold import Manifold
from rgeo._derivation import evaluator, term_evaluator
from rgeo._native.flat_calls import flat_twin
from rgeo._native.jit import is_own, link, linked_in
from rgeo._native.layouts import Factors, has_factors
from rgeo._native.pool import worker_code
from rgeo._problem.problem import Problem
from rgeo._solver import run_methods
from rgeo._tape import instructions

SIZES: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("spd", "unit_spd", "rotations", "orthogonal", "unitary", "rigid"), (4,)),
    **dict.fromkeys(("stiefel", "grassmann", "oblique", "psd"), (5, 2)),
    **dict.fromkeys(("generalized_stiefel", "generalized_grassmann"), (5, 2, np.eye(5) + 0.1)),
    **dict.fromkeys(("sphere", "euclidean", "symmetric", "skew", "circle", "positive"), (4,)),
    **dict.fromkeys(("simplex", "doubly_stochastic", "poincare", "hyperboloid"), (4,)),
    "special_unitary": (4,),
    "subsphere": (np.eye(5, 3),),
    "fixed_rank": (5, 4, 2),
    "flag": (5, (1, 3)),
    "tucker": ((4, 4, 4), (2, 2, 2)),
    "product": (),
}

_constant, _residual = njit(lambda x: 0.0), njit(lambda x: np.zeros(1))
_same, _first, _second = njit(lambda x: x), njit(lambda x, u: x), njit(lambda x, u: u)
_KEYWORDS: dict[str, dict[str, Any]] = {
    "proximal": {"grad": _same, "l1": 1.0},
    "sgd": {"batch_egrad": _first, "samples": 1},
    "adam": {"batch_egrad": _first, "samples": 1},
}


def _module(name: str) -> Any:
    return importlib.import_module(f"rgeo.{name}")


def _variants(name: str) -> Iterator[tuple[Manifold, dict[str, Any]]]:
    """A module's manifold in each field, with the arguments that made it."""
    if name == "product":
        for dtype in float, complex:
            ball = _module("sphere").manifold(4, dtype=dtype)
            yield product.manifold((ball, ball)), {}
            yield product.power(_module("stiefel").manifold(4, 2, dtype=dtype), 2), {}
        return
    make = _module(name).manifold
    parameters = inspect.signature(make).parameters
    for extra in [{}, {"dtype": np.complex128}][: 1 + ("dtype" in parameters)]:
        yield make(*SIZES[name], **extra), dict(zip(parameters, SIZES[name])) | extra


def _compile(function: Any, samples: dict[str, Any]) -> None:
    """For the samples that its parameters name: without the optional ones, and with them."""
    parameters = inspect.signature(function.py_func).parameters.values()
    fewest = [samples[p.name] if p.default is p.empty else p.default for p in parameters]
    most = [samples.get(p.name, p.default) for p in parameters]
    if "dtype" in samples and "dtype" in [p.name for p in parameters]:
        fewest = most
    for values in fewest, most:
        function.compile(tuple(map(typeof, values)))


def _compile_module(module: Any, x: Any, samples: dict[str, Any]) -> None:
    ambient = x.u @ x.v.T if isinstance(x, Factors) else x
    points = dict.fromkeys(("x", "y", "u", "v", "eta"), x) | {"egrad": ambient, "ehess": ambient}
    for function in filter(is_own, (getattr(module, public) for public in module.__all__)):
        out = np.zeros(1) if function.__name__ == "to_coordinates" else x
        _compile(function, samples | points | {"out": out})


def kernels(name: str) -> None:
    """A manifold's public functions, and the forms of them that solvers and its methods call."""
    module, rng = _module(name), np.random.default_rng(0)
    for manifold, samples in _variants(name):
        for binding in manifold._bindings:
            binding.table.compile_all()
        x = manifold.random_point(rng)
        flat = manifold_methods.flat_copy(x, manifold)
        manifold._gap(x)
        samples |= {"c": np.zeros(1), "weights": np.zeros(1), "rng": rng, "manifold": manifold}
        samples["factor"] = 1.0
        if isinstance(x, np.ndarray):
            samples["stack"] = x[None]
        if name == "subsphere":
            samples["space"] = manifold._parts[0].data[0]
        if module is not product:
            _compile_module(module, x, samples)
        if type(x) is tuple:  # as Python passes it
            x, samples["manifold"] = flat, flat_twin(manifold, manifold._form)
        _compile_module(product, x, samples)


def _can_take(manifold: Manifold, method: str) -> bool:
    if method == "proximal":
        parts = manifold._parts
        return all((p.is_flat or p.frames[0] > 0) and p.form.dtype.kind == "f" for p in parts)
    return method not in ("sgd", "adam") or not has_factors(manifold._form)  # with this gradient


def solves(name: str, methods: list[str]) -> None:
    """Each method on a manifold, and what takes in the answers of a user's functions there."""
    for manifold, _ in _variants(name):
        x0 = manifold.random_point(np.random.default_rng(0))
        derivatives = (_same, _second) if manifold._offers("riemannian_hessian") else (_same,)
        problem = Problem(manifold, _constant, *derivatives, callback=_constant)
        problem.cost(x0)
        if not has_factors(manifold._form):  # this gradient would be refused
            problem.hessian(x0, problem.gradient(x0))
        for method in methods:
            if method in ("lm", "gn"):
                least_squares(_residual, x0, manifold, method=method, max_iter=0)
            elif _can_take(manifold, method):
                keywords = _KEYWORDS.get(method, {"grad": _same})
                keywords = {} if method in ("cma", "nelder-mead") else keywords
                minimize(_constant, x0, manifold, method=method, max_iter=0, **keywords)


def tapes() -> None:
    """All that a traced function can need."""
    for module in instructions, evaluator, term_evaluator:
        for wanted in linked_in(module.__name__):
            link(*wanted)
    _compile(evaluator.values_for_python, {"bundle": 0, "x": np.zeros(1)})
    _compile(term_evaluator.values_for_python, {"bundle": 0, "words": np.zeros(1, np.intp)})


def eigenspaces() -> None:
    diagonal = scipy.sparse.diags_array(np.arange(1.0, 2001), format="csr")
    band = diagonal + scipy.sparse.diags_array([0.1, 0.1], offsets=[-1, 1], shape=diagonal.shape)
    for a in band, band.astype(complex):
        for preconditioner in ("auto", "jacobi", "ichol"):
            eigenspace(a, 2, preconditioner=preconditioner)
            eigenspace(a, 2, a + diagonal, preconditioner=preconditioner, max_iter=1)
        far = scipy.sparse.diags_array([0.1, 0.1], offsets=[-50, 50], shape=a.shape)
        eigenspace(a + far, 2)  # too wide a band to keep its order
        eigenspace(a[:200, :200].toarray(), 2)
        eigenspace(a, 2, diagonal, method="rtr", max_iter=1)


def own_solvers() -> None:
    """The members of a run, for points that are vectors, matrices or tuples."""
    for name in "sphere", "stiefel", "product":
        for manifold, _ in _variants(name):
            problem = Problem(manifold, _constant, grad=_same)
            x = manifold.random_point(np.random.default_rng(0))
            run = iteration.start(problem, x)
            if type(x) is tuple:  # as Python passes it
                x, run = manifold_methods.flat_copy(x, manifold), flat_twin(run, manifold._form)
            for member in vars(iteration.Run).keys() & vars(run_methods).keys():
                if is_own(function := getattr(run_methods, member)):
                    _compile(function, {"run": run, "u": x, "v": x, "out": x})


def uncertainties() -> None:
    """The differences of 200 numbers leave one direction free, which needs the longer factor."""
    chain = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(199, 200), format="csr")
    for a in chain, chain[:, 1:]:
        given = {"jac_sparsity": a, "variance": 1.0, "loss": "huber"}
        marginals(a.__matmul__, np.zeros(a.shape[1]), **given).blocks()
    for x in np.zeros(4), np.zeros((2, 2)):
        marginals(lambda x: np.append(x, 1.0), x, autodiff="differences")
        flat = _module("euclidean").manifold(x.shape)
        sensitivity(Problem(flat, lambda x, y: np.sum((x - y) ** 2), args=(x,)), x, x + 1.0)


def others() -> None:
    """Products, sparse fits, bounds, and the functions that are neither kernels nor methods."""
    worker_code()
    vector, matrix = np.ones(4), np.eye(4)
    for dtype in float, complex:
        dense = matrix.astype(dtype)
        for a in dense, dense.T, linalg.csr(scipy.sparse.csr_array(dense)):
            for x in dense, dense[0]:
                _compile(linalg.matmul, {"a": a, "x": x, "out": x})
    _compile(sylvester.refine, {"a": matrix, "x0": matrix})
    for x in vector, matrix:
        flat = _module("euclidean").manifold(x.shape)
        samples: dict[str, Any] = dict.fromkeys(("x", "direction", "egrad"), x)
        samples |= {"problem": Problem(flat, _constant, _same), "manifold": flat}
        samples |= {"state": vector, "learning_rate": 1.0}
        searches = linesearch.armijo, linesearch.wolfe
        for function in (
            *searches,
            stochastic.new_state,
            stochastic.sgd_step,
            stochastic.adam_step,
        ):
            _compile(function, samples)
        minimize(_constant, x, flat, egrad=_same, bounds=(0.0, 2.0), max_iter=0)
        least_squares(_residual, x, bounds=(0.0, 2.0), max_iter=0)
    least_squares(_same, vector, jac=njit(lambda x: np.eye(4)), max_iter=0)
    least_squares(_same, vector, jac=lambda x: scipy.sparse.eye_array(4), max_iter=0)
    least_squares(_same, vector, jac_sparsity=matrix, max_iter=0)
