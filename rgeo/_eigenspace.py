"""The Python entry point for the extreme eigenpairs of a symmetric pencil."""

import ctypes
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from rgeo import _preconditioners
from rgeo._door import Announcing, generator
from rgeo._forms import as_numbers
from rgeo._manifold import choose, size
from rgeo._native.memory import in_ctypes
from rgeo._operator import Operator, size_of_operator
from rgeo._preconditioners import Pencil
from rgeo._result import Status
from rgeo._ritz_iteration import Task, iterate
from rgeo._ritz_region import Model
from rgeo._symmetric import Symmetric, is_singular, symmetric
from rgeo._types import Array

_DEFAULT_TOL = 1e-8
_STAGE = 30  # iterations that "auto" gives a preconditioner, at least, before it seeks a better one

_MESSAGES = {
    Status.CONVERGED: "Converged: every residual is within the tolerance.",
    Status.ROUNDING: "Converged: every residual is within 1e-8, or as small as rounding allows.",
    Status.MAX_ITER: (
        "Stopped at the iteration limit. Raise max_iter, start again from vectors, or use a "
        "stronger preconditioner."
    ),
    Status.STALLED: (
        "Stopped because the residuals no longer fall. If tol is below their rounding, raise it "
        "or leave it out. Otherwise use a stronger preconditioner, which must be positive definite."
    ),
}


class Eigenspace(NamedTuple):
    """What `eigenspace` found.

    values : (k,), ascending.
    vectors : (n, k), with B-orthonormal columns.
    residuals : (k,), |A x - lambda B x| / |lambda B x| from fresh products, with a floor near zero.
    success, status : whether the residuals meet the tolerance; `message` puts the status in words.
    nit : Rayleigh-Ritz steps.
    a_products, b_products, preconditioner_products : vectors that each was applied to.
    """

    values: Array
    vectors: Array
    residuals: Array
    success: bool
    status: Status
    nit: int
    a_products: int
    b_products: int
    preconditioner_products: int

    @property
    def message(self) -> str:
        return _MESSAGES[self.status]

    def __repr__(self) -> str:
        rows = {"message": self.message, "success": self.success, "status": self.status.name}
        for name, digits in ("values", 8), ("residuals", 1):
            numbers = getattr(self, name)
            rows[name] = np.array2string(numbers, 88, digits, prefix=" " * 11, threshold=30)
        rows |= {"vectors": f"array of shape {self.vectors.shape}", "nit": self.nit}
        counts = self.a_products, self.b_products, self.preconditioner_products
        rows["products"] = "{} with A, {} with B, {} with the preconditioner".format(*counts)
        return "\n".join(f"{name:>9}: {value}" for name, value in rows.items())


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
    """The k lowest or highest eigenpairs of A x = lambda B x, for real symmetric A and B.

    Parameters
    ----------
    A, B : arrays, sparse matrices, LinearOperators, or functions `(x, *args)`, jitted or not, that
        multiply an (n, m) block. B is positive definite, and the identity by default. For the
        lowest eigenvalues it may be semidefinite, if A is positive definite where B vanishes.
    largest : whether to find the highest eigenvalues, rather than the lowest. Signs count.
    x0 : a start, of shape (n, m) for any m. Missing columns are drawn at random.
    preconditioner : "auto", which factorises A - shift B where that pays; "jacobi"; "ichol";
        None; or your own positive definite approximation of inv(A - shift B), as an operator, an
        object with `solve` or a PyAMG solver. With `largest`, it approximates inv(shift B - A).
    tol : bound on |A x - lambda B x| / |lambda B x|. Rounding in that residual is about 7e-15 T,
        where T is the size of the terms that cancel in it. An eigenvalue with |lambda B x| below
        1e-10 T counts as zero, and its residual need only fall to that rounding. Default: 1e-8,
        or rounding wherever that is larger.
    method : "locg", locally optimal conjugate gradients, or "rtr", trust regions.
    max_iter : limit on Rayleigh-Ritz steps. Default: 20 n + 1000.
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
    limit = 20 * n + 1000 if max_iter is None else min(size("max_iter", max_iter, 0), 2**62)
    args = args if type(args) is tuple else (args,)

    a, b = symmetric(A, "A", n, args), None if B is None else symmetric(B, "B", n, args)
    solver = _Solver(a, b, k, bool(largest), limit)
    solver.task.tol, solver.task.strict = _DEFAULT_TOL if tol is None else tol, tol is not None
    solver.task.trust_region = trust_region
    p = min(max(k, 0 if x0 is None else x0.shape[1]) + guard, solver.rank)
    solver.use(preconditioner, p, args)
    if 4 * p > n and not solver.task.singular:
        solver.solve(solver.whole_space(p))
    elif x0 is None or guard == 0:
        solver.solve(_padded(x0, n, p, rng))
    else:
        solver.solve_warily(x0, p, rng)
    return solver.result()


def _clean_start(x0: Any) -> Array:
    x0 = as_numbers(x0, "x0")
    if x0.dtype.kind == "c":
        raise ValueError("x0 is complex but must be real")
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


def _padded(x0: Array | None, n: int, p: int, rng: np.random.Generator) -> Array:
    """p independent columns: those of x0, then random ones."""
    if x0 is None:
        return rng.standard_normal((n, p))
    x0 = x0[:, :p]
    tops = np.abs(x0).max(axis=0)
    frame, triangle = np.linalg.qr(x0 / np.where(tops > 0.0, tops, 1.0))
    kept = frame[:, np.abs(triangle.diagonal()) > 1e-12]
    return np.hstack([kept, rng.standard_normal((n, p - kept.shape[1]))])


def _unit(row_sizes: Array) -> float:
    """A power of 4 that brings a matrix to where no square overflows. Usually 1."""
    exponent = math.frexp(row_sizes.max())[1]
    return 1.0 if abs(exponent) < 64 else math.ldexp(1.0, -2 * (max(exponent, -1000) // 2))


class _Solver:
    """Runs the compiled iteration, in stages if the preconditioner is to improve on the way."""

    def __init__(
        self, a: Symmetric, b: Symmetric | None, k: int, largest: bool, limit: int
    ) -> None:
        self.a, self.b, self.limit = a.operator, b and b.operator, limit
        self.task = in_ctypes(Task)(a=self.a._address, k=k)
        self.rank, self.b_sizes, self.b_unit = self.a.n, np.ones(self.a.n), 1.0
        if b is not None:
            self.task.b, self.task.singular = b.operator._address, is_singular(b)
            self.rank, self.b_unit = int(np.count_nonzero(b.row_sizes)), _unit(b.row_sizes)
            b.operator.handle.factor, self.b_sizes = self.b_unit, self.b_unit * b.row_sizes
        if self.task.singular and (largest or k > self.rank):
            raise ValueError(
                "B is not positive definite: it is singular, so some of the wanted eigenvalues "
                "are infinite"
            )
        self.a.handle.factor = _unit(a.row_sizes) * (-1.0 if largest else 1.0)
        sizes = abs(self.a.handle.factor) * a.row_sizes
        self.row_sizes = np.where(sizes > 0.0, sizes, sizes[sizes > 0.0].min(initial=sizes.max()))
        if not sizes.any():
            self.row_sizes[:] = 1.0
        self.pencil = None
        if self.a.matrix is not None:
            self.pencil = Pencil(self.a, self.row_sizes, self.b, self.b_sizes)
            if self.task.singular:
                self.pencil.jacobi()  # checks A where B vanishes
        self.preconditioner: Operator | None = None
        self.applied, self.stage, self.shift = 0, math.inf, -math.inf

    def _switch_to(self, preconditioner: Operator | None) -> None:
        self.applied += self.preconditioner.handle.columns if self.preconditioner else 0
        self.preconditioner = preconditioner
        self.task.preconditioner = preconditioner._address if preconditioner else 0

    def use(self, choice: Any, p: int, args: tuple[Any, ...]) -> None:
        if choice is None:
            return
        if not isinstance(choice, str):
            self._switch_to(_preconditioners.users(choice, self.a.n, args))
            return
        makers = {"auto": None, "jacobi": Pencil.jacobi, "ichol": Pencil.incomplete_cholesky}
        make = choose("preconditioner", choice, makers)
        if self.pencil is not None:
            self._switch_to(make(self.pencil) if make else self._first_choice(self.pencil, p))
        elif make:
            raise ValueError(f"preconditioner {choice!r} needs the entries of A, not an operator")

    def _first_choice(self, pencil: Pencil, p: int) -> Operator:
        """Factorise at once if that is cheap, and else after spending as much on iterations."""
        cost = pencil.factorisation_cost(p) if pencil.is_known else math.inf
        self.stage = max(cost, _STAGE)
        if cost <= _STAGE and (exact := pencil.exact(pencil.tiny_shift)):
            self.shift = pencil.tiny_shift
            return exact
        if cost > _STAGE and pencil.has_positive_diagonal and not pencil.is_dense:
            return pencil.incomplete_cholesky()
        return pencil.jacobi()

    def _factorise_nearer(self, pencil: Pencil) -> None:
        """Move the shift up towards the lowest Ritz value, as far as leaves a definite matrix."""
        lowest = self.values[0]
        distance = max(self.values[-1] - lowest, -pencil.tiny_shift, 1e-12 * abs(lowest))
        for _ in range(20):
            if distance > 0.25 * (lowest - self.shift):
                return
            try:
                exact = pencil.exact(lowest - distance)
            except MemoryError:
                self.stage = math.inf
                return
            if exact:
                self.shift = lowest - distance
                self._switch_to(exact)
                return
            distance *= 8.0

    def whole_space(self, p: int) -> Array:
        """The start when p is near n: Rayleigh-Ritz on all there is."""
        import scipy.linalg

        identity = np.eye(self.a.n)
        try:
            vectors = scipy.linalg.eigh(self.a @ identity, self.b and self.b @ identity)[1]
        except np.linalg.LinAlgError as error:
            raise ValueError(f"B is not positive definite: {error}") from error
        return np.array(vectors[:, :p], order="C")

    def solve(self, x: Array) -> None:
        task, p = self.task, x.shape[1]
        self.x, self.values, self.residuals = np.ascontiguousarray(x), np.empty(p), np.empty(p)
        while True:
            model = Model(x.size, self.preconditioner is not None)
            task.model, task.max_iter = model.address, int(min(self.limit, task.nit + self.stage))
            iterate(ctypes.addressof(task), self.row_sizes, self.x, self.values, self.residuals)
            if task.status != Status.MAX_ITER or task.nit >= self.limit or self.pencil is None:
                return
            self._factorise_nearer(self.pencil)
            self.stage *= 1.5

    def _times_b(self, x: Array) -> Array:
        return x if self.b is None else self.b @ x

    def solve_warily(self, x0: Array, p: int, rng: np.random.Generator) -> None:
        """Solve from a start that may lie in the wrong invariant subspace.

        Noise in proportion to its residual gives it a part along every eigenvector at little cost.
        Exact vectors get none, but the random guards find what they miss. If one of them is then
        pushed out among the guards, there may be more to find, and new guards look again.
        """
        k = self.task.k
        while True:
            x = _padded(x0, self.a.n, p, rng)
            given = np.ascontiguousarray(x[:, : x0.shape[1]])
            a_given, b_given = self.a @ given, self._times_b(given)
            inverse = np.linalg.pinv(given.T @ b_given, hermitian=True)
            error = np.linalg.norm(a_given - b_given @ (inverse @ (given.T @ a_given)))
            noise = 0.1 * min(error / np.linalg.norm(self.row_sizes), 1.0 / math.sqrt(len(x)))
            x[:, : x0.shape[1]] += noise * rng.uniform(-1.0, 1.0, given.shape)
            before = self.values[:k] if self.task.min_iter else None
            self.task.min_iter = self.task.nit + 3
            del given, a_given
            self.solve(x)
            overlaps = b_given.T @ self.x[:, k:]
            displaced = np.trace(overlaps.T @ inverse @ overlaps) > 0.25
            slack = max(self.task.tol, 1e-12) * np.abs(self.values).max()
            fell = before is None or (self.values[:k] < before - slack).any()
            if self.task.status != Status.CONVERGED or not (displaced and fell):
                return
            x0 = self.x[:, :k]

    def result(self) -> Eigenspace:
        task, status = self.task, Status(self.task.status)
        values = self.values[: task.k] * (self.b_unit / self.a.handle.factor)
        order = np.argsort(values)
        vectors, residuals = self.x[:, order] * math.sqrt(self.b_unit), self.residuals[order]
        success = status == Status.CONVERGED
        if success and not task.strict and residuals.max() > task.tol:
            status = Status.ROUNDING
        self._switch_to(None)
        counts = self.a.handle.columns, self.b.handle.columns if self.b else 0, self.applied
        return Eigenspace(values[order], vectors, residuals, success, status, task.nit, *counts)
