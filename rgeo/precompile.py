"""python -m rgeo.precompile [manifold or method ...]: fill the cache ahead of time.

For images and clusters. With no names it takes every method and every real manifold.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numba import njit

import rgeo
from rgeo._autodiff.task import has_factors
from rgeo._door.minimize_many import EVERY_METHOD
from rgeo._door.preparation import solver
from rgeo._native.cache import PackageCache, folders
from rgeo._native.jit import link_everything
from rgeo._native.pool import worker_code

__all__: list[str] = []

_SIZES: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("sphere", "euclidean", "orthogonal", "rotations", "unitary", "rigid"), (4,)),
    **dict.fromkeys(("spd", "unit_spd", "symmetric", "skew", "circle", "positive"), (4,)),
    **dict.fromkeys(("simplex", "doubly_stochastic", "poincare", "hyperboloid"), (4,)),
    **dict.fromkeys(("stiefel", "grassmann", "oblique", "psd"), (5, 2)),
    "fixed_rank": (5, 4, 2),
    "flag": (5, (1, 3)),
    "tucker": ((4, 4, 4), (2, 2, 2)),
}


def _compile_kernels(manifold: rgeo.Manifold) -> None:
    manifold.random_point(np.random.default_rng(0))
    for binding in manifold._bindings:
        binding.table.compile_all()


def _can_take(manifold: rgeo.Manifold, method: str) -> bool:
    (part,) = manifold._parts
    if method == "proximal":
        return (part.is_flat or part.frames[0] > 0) and part.form.dtype.kind == "f"
    return method not in ("sgd", "adam") or not has_factors(part.form)  # not with this gradient


def _solve_on(manifold: rgeo.Manifold, method: str) -> None:
    """A solve in the types that users' calls have, with and without a tolerance."""
    solve, fixed = solver(method, EVERY_METHOD)
    x0 = manifold.random_point(np.random.default_rng(0))
    if method in _OWN_KEYWORDS:
        if _can_take(manifold, method):
            rgeo.minimize(
                _constant, x0, manifold, method=method, max_iter=0, **_OWN_KEYWORDS[method]
            )
        return
    if solve is rgeo.gauss_newton.solve:
        problem = rgeo.Problem(manifold, residual=_residual)
    else:
        rgeo.Problem(manifold, _constant, _same, _second)  # compiles what takes their answers in
        problem = rgeo.Problem(manifold, _constant, grad=_same, hess=_second)
    for gtol in (None, 1.0):
        solve(problem, x0, gtol, 0, **fixed)


_constant, _residual = njit(lambda x: 0.0), njit(lambda x: np.zeros(1))
_same, _first, _second = njit(lambda x: x), njit(lambda x, u: x), njit(lambda x, u: u)
_OWN_KEYWORDS: dict[str, dict[str, Any]] = {
    "alm": {"grad": _same},
    "proximal": {"grad": _same, "l1": 1.0},
    "nelder-mead": {},
    "cma": {},
    "sgd": {"batch_egrad": _first, "samples": 1},
    "adam": {"batch_egrad": _first, "samples": 1},
}


def _eigenspaces() -> None:
    diagonal = scipy.sparse.diags_array(np.arange(1.0, 2001), format="csr")
    for b in (None, scipy.sparse.eye_array(2000, format="csr")):
        for preconditioner in ("auto", "jacobi"):
            rgeo.eigenspace(diagonal, 2, b, preconditioner=preconditioner)
    rgeo.eigenspace(diagonal.astype(complex), 2)


def _main(names: list[str]) -> None:
    known = [*_SIZES, *EVERY_METHOD, "eigenspace"]
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"unknown names {unknown}; choose from {', '.join(known)}")
    manifolds = [name for name in names if name in _SIZES] or list(_SIZES)
    methods = [name for name in names if name not in _SIZES] or known[len(_SIZES) :]
    # Only compiling reveals which rarely used functions a function can reach.
    PackageCache.write_only = True

    def step(name: str, work: Callable[[], None]) -> None:
        start = time.perf_counter()
        work()
        link_everything()
        print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)

    def prepare(name: str) -> None:
        manifold = getattr(rgeo, name).manifold(*_SIZES[name])
        _compile_kernels(manifold)
        for method in methods:
            if method in EVERY_METHOD:
                _solve_on(manifold, method)

    worker_code()
    for name in manifolds:
        step(name, lambda name=name: prepare(name))  # type: ignore[misc]
    if "eigenspace" in methods:
        step("eigenspace", _eigenspaces)
    filled = [folder for folder in folders() if folder.is_dir()]
    if not filled:
        sys.exit("no cache folder could be written; set NUMBA_CACHE_DIR")
    print(f"the cache is in {filled[0]}")


if __name__ == "__main__":
    _main(sys.argv[1:])
