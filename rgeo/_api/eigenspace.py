"""The Python entry point for the extreme eigenpairs of a Hermitian pencil."""

import numbers
from typing import Any

import numpy as np

from rgeo._api.preparation import Announcing
from rgeo._bundle.forms import as_numbers
from rgeo._bundle.hints import pointing_out_keywords
from rgeo._bundle.options import choose, size
from rgeo._bundle.result import Status, attach_result
from rgeo._eigen.driver import Eigenspace, Solver
from rgeo._native.mistakes import generator
from rgeo._numerics.annotations import Array
from rgeo._numerics.given_args import as_args, resolved
from rgeo._numerics.resources import require_memory
from rgeo._operators.block_operator import size_of_operator
from rgeo._operators.operator_checks import hermitian

_DEFAULT_TOL = 1e-8
_BLOCKS = 8  # of vectors, which every search keeps at least


@pointing_out_keywords
@Announcing()
def eigenspace(
    A: Any,
    k: int,
    B: Any = None,
    *,
    largest: bool = False,
    x0: Any = None,
    preconditioner: Any = "auto",
    tol: float | None = None,
    method: str = "locg",
    max_iter: int | None = None,
    guard: int | None = None,
    rng: Any = 0,
    n: int | None = None,
    args: tuple[Any, ...] = (),
) -> Eigenspace:
    """The k lowest or highest eigenpairs of A x = lambda B x, for Hermitian A and B.

    Parameters
    ----------
    A, B : arrays, sparse matrices, LinearOperators, or functions `(x, *args)`, jitted or not, that
        multiply an (n, m) block. B is positive definite, and the identity by default. For the
        lowest eigenvalues it may be semidefinite, if A is positive definite where B vanishes.
        Null vectors that the two share are left out.
        Either may be real or complex. A real function is only ever given real blocks.
    largest : whether to find the highest eigenvalues, rather than the lowest. Signs count.
    x0 : a start, of shape (n, m) for any m. Missing columns are drawn at random.
    preconditioner : "auto", which factorises A - shift B where that pays; "jacobi"; "ichol";
        None; or your own positive definite approximation of inv(A - shift B), as an operator, an
        object with `solve` or a PyAMG solver. With `largest`, it approximates inv(shift B - A).
    tol : bound on |A x - lambda B x| / |lambda B x|. Rounding in that residual is about 7e-15 T,
        where T is the size of the terms that cancel in it, for that pair alone. An eigenvalue
        1e10 times smaller than its terms counts as zero, and its residual need only fall to that
        rounding. Default: 1e-8, or rounding wherever that is larger.
    method : "locg", locally optimal conjugate gradients, or "rtr", trust regions.
    max_iter : limit on Rayleigh-Ritz steps. Default: 30 n + 5000.
    guard : further vectors, which speed up clusters and find eigenvalues that x0 misses.
        Default: k / 5, and at least 2. With 0, x0 is trusted.
    rng : a Generator or a seed, for the start.
    n : the size, needed only if A and B are functions and there is no x0.
    """
    trust_region = choose("method", method, {"locg": False, "rtr": True})
    if not (tol is None or (isinstance(tol, numbers.Real) and 0.0 <= tol < 1.0)):
        raise ValueError(f"tol must be a number from 0 up to but not including 1, not {tol!r}")
    if not isinstance(largest, bool | np.bool_ | int):
        raise TypeError(f"largest must be True or False, not {largest!r}")
    x0 = None if x0 is None else _clean_start(x0)
    n, k, rng = _dimension(A, B, x0, n), size("k", k), generator(rng)
    if k > n:
        raise ValueError(f"k = {k} exceeds the size of A, which is {n}")
    guard = max(2, k // 5) if guard is None else size("guard", guard, 0)
    require_memory(
        f"a search in n = {n} with k = {k} and guard = {guard}", _BLOCKS, n, min(k + guard, n)
    )
    limit = 30 * n + 5000 if max_iter is None else min(size("max_iter", max_iter, 0), 2**62)
    args = resolved(as_args(args, A if callable(A) and not hasattr(A, "shape") else B))

    a, b = hermitian(A, "A", n, args), None if B is None else hermitian(B, "B", n, args)
    is_complex = np.iscomplexobj(x0) or any(m.operator.is_complex for m in (a, b) if m is not None)
    solver = Solver(a, b, k, bool(largest), limit, is_complex)
    solver.task.tol, solver.task.strict = _DEFAULT_TOL if tol is None else tol, tol is not None
    solver.task.trust_region = trust_region
    try:
        solver.run(x0, guard, preconditioner, args, rng)
    except KeyboardInterrupt as interrupt:
        if hasattr(solver, "x"):  # the iteration has begun
            solver.task.status = Status.INTERRUPTED
            attach_result(interrupt, solver.result())
        raise
    return solver.result()


def _clean_start(x0: Any) -> Array:
    x0 = as_numbers(x0, "x0")
    if x0.ndim not in (1, 2) or x0.size == 0:
        raise ValueError(f"x0 has shape {x0.shape} but must have shape (n, m)")
    if not np.isfinite(x0).all():
        raise ValueError("x0 holds NaN or infinity")
    return x0.reshape(len(x0), -1)


def _dimension(A: Any, B: Any, x0: Array | None, n: int | None) -> int:
    given = {
        "A has size {}": size_of_operator(A, "A"),
        "B has size {}": None if B is None else size_of_operator(B, "B"),
        "x0 has {} rows": None if x0 is None else len(x0),
        "n is {}": None if n is None else size("n", n),
    }
    known = {text.format(value): value for text, value in given.items() if value is not None}
    if not known:
        raise ValueError("A is a function, so its size must come from n or x0")
    if len(set(known.values())) > 1:
        raise ValueError(f"the sizes do not match: {', '.join(known)}")
    return next(iter(known.values()))
