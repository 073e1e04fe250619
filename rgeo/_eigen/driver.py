"""What `eigenspace` does around its compiled loop: the start, the preconditioner, the result."""

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np

from rgeo._bundle.options import choose
from rgeo._bundle.result import Status
from rgeo._eigen import preconditioners
from rgeo._eigen.accuracy import Task
from rgeo._eigen.balance import Balance, bulk_of_spectrum, mass_rows, probed, stiffness_rows, unit
from rgeo._eigen.cancellation import Cancellation
from rgeo._eigen.convergence import iterate
from rgeo._eigen.null_space import confinement
from rgeo._eigen.preconditioners import Pencil
from rgeo._eigen.starts import FAINT, Starts
from rgeo._native.memory import in_ctypes
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Array
from rgeo._numerics.long_calls import interruptibly
from rgeo._operators.block_operator import Operator
from rgeo._operators.definiteness import SINGULAR, definiteness
from rgeo._operators.operator_checks import Symmetric
from rgeo._operators.split_blocks import joined, split

_STAGE = 30  # iterations that "auto" gives a preconditioner, at least, before it seeks a better one
_LONG = 2000  # iterations, after which any run is looked at once for cancellation
_GRADED = 1e8  # a spread of stiffness over mass at which a dense solver loses the low values
# Of a Ritz value, and for one near zero of a typical value: more than rounding explains.
_RISE, _RISE_AT_ZERO = 1e-8, 1e-10

_MESSAGES = {
    Status.CONVERGED: "Converged: every residual is within the tolerance.",
    Status.ROUNDING: "Converged: every residual is within 1e-8, or as small as rounding allows.",
    Status.MAX_ITER: (
        "Stopped at the iteration limit. Raise max_iter, start again from vectors, or use a "
        "stronger preconditioner."
    ),
    Status.INTERRUPTED: "Stopped by Ctrl-C. To go on, start again from vectors.",
    Status.STALLED: (
        "Stopped because the residuals no longer fall. If tol is below their rounding, raise it "
        "or leave it out. Otherwise use a stronger preconditioner, which must be positive "
        "definite. If a penalty ties variables together, make it smaller, or eliminate them."
    ),
}


@pickled_as("rgeo")
class Eigenspace(NamedTuple):
    """What `eigenspace` found.

    values : (k,), ascending.
    vectors : (n, k), with B-orthonormal columns. They are complex if A, B or x0 is.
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
        """Why the run stopped, and what to try."""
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


class Solver:
    """Runs the compiled iteration, in stages if the preconditioner is to improve on the way."""

    x: Array
    values: Array
    residuals: Array

    def __init__(
        self, a: Symmetric, b: Symmetric | None, k: int, largest: bool, limit: int, is_complex: bool
    ) -> None:
        self.is_complex = is_complex
        self.a, self.b, self.limit = a.operator, b and b.operator, limit
        self.task = in_ctypes(Task)(a=self.a._address, k=k)
        self.a.handle.factor = unit(a.row_sizes) * (-1.0 if largest else 1.0)
        self.b_unit = 1.0 if b is None else unit(b.row_sizes)
        if b is not None:
            self.task.b, b.operator.handle.factor = b.operator._address, self.b_unit
        mass = mass_rows(b, self.a.n)
        least_mass = 1.0 if b is None else definiteness(b, mass.sizes)
        self.balance = Balance(stiffness_rows(a, mass), mass)
        self.confine = None
        if self.b is not None and least_mass < SINGULAR:
            self.confine = confinement(self.a, self.b, self.balance, largest)
        if self.confine:
            self.task.confine = self.confine._address
        elif least_mass < SINGULAR and largest:
            raise ValueError(
                "B is not positive definite: it is singular, so some of the wanted eigenvalues "
                "are infinite"
            )
        self.task.singular = least_mass < FAINT and not largest
        self.lacks_mass = bool(self.task.singular or self.confine)
        self._checked = a, b
        self.starts = Starts(self.balance, self.b if self.lacks_mass else None, is_complex)
        self.pencil = None
        if self.a.matrix is not None:
            self.pencil = Pencil(self.a, self.b, self.balance, bool(self.confine))
            if self.task.singular:
                self.pencil.jacobi()  # checks A where B vanishes
        self.preconditioner: Operator | None = None
        self.applied, self.stage, self.shift = 0, math.inf, -math.inf
        self.was_blurred = False
        self.least = np.full(k, np.inf)  # Ritz values at the ends of stages

    def _switch_to(self, preconditioner: Operator | None) -> None:
        self.applied += self.preconditioner.handle.columns if self.preconditioner else 0
        self.preconditioner = preconditioner
        self.task.preconditioner = preconditioner._address if preconditioner else 0

    def _use(self, choice: Any, p: int, args: tuple[Any, ...]) -> None:
        if choice is None:
            return
        if not isinstance(choice, str):
            self._switch_to(preconditioners.users(choice, self.a.n, args, self.is_complex))
            return
        makers = {"auto": None, "jacobi": Pencil.jacobi, "ichol": Pencil.incomplete_cholesky}
        make = choose("preconditioner", choice, makers)
        if self.pencil is not None:
            self._switch_to(make(self.pencil) if make else self._first_choice(self.pencil, p))
        elif make:
            raise ValueError(f"preconditioner {choice!r} needs the entries of A, not an operator")
        elif not self.balance.is_even:
            self.task.by_sizes, self.stage = True, _STAGE

    def _refine_sizes(self) -> None:
        """Sizes that serve as a preconditioner are worth more products, if the run is long."""
        a, b = self.balance.a, self.balance.b
        if self.b is not None and self.b.matrix is None:
            b = probed(self.b, b, 16, 4.0, 3)
        self.balance = Balance(probed(self.a, a, 16, 4.0, 3), b)
        self.stage = math.inf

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
        reach = min(self.values[-1] - lowest, max(abs(lowest), self.balance.typical_value))
        distance = max(reach, -pencil.tiny_shift, 1e-12 * abs(lowest))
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

    def run(self, x0: Array | None, guard: int, preconditioner: Any, args: Any, rng: Any) -> None:
        k, n = self.task.k, self.a.n
        if not self.task.strict:  # a given tolerance does not depend on it
            self.task.centre, self.task.width = bulk_of_spectrum(*self._checked, self.balance)
        p = self.starts.width(k, min(max(k, 0 if x0 is None else x0.shape[1]) + guard, n))
        self._use(preconditioner, p, args)
        is_wide = (16 if p > 32 else 4) * p > n
        if is_wide and not self.lacks_mass and self.balance.grading < _GRADED:
            self._solve(self._whole_space(p))
        elif x0 is None:  # the guards do not lean, since they look for what is not expected
            self._solve(self.starts.noise(p, rng, leaning=k if p > k else 0))
        elif guard == 0:
            self._solve(self.starts.padded(x0, p, rng))
        else:
            self._solve_warily(x0, p, rng)
        if p > k and self._has_lost_a_vector():
            self._solve_warily(self.x[:, :k], p, rng)

    def _has_lost_a_vector(self) -> bool:
        """Beside huge values, rounding can drop one from the block. Each Ritz value is an upper
        bound, so an answer above an earlier one shows that."""
        values = self.values[: self.task.k]
        slack = _RISE * np.abs(values) + _RISE_AT_ZERO * self.balance.typical_value
        is_claimed = self.task.status == Status.CONVERGED and not self.was_blurred
        return is_claimed and bool((values > self.least + slack).any())

    def _undo_cancellation(self, is_over: bool) -> bool:
        """Finish a run whose values rounding has blurred, and return True, if that can be done.
        Such a run may never stop by itself, so this is tried once before it is over."""
        task = self.task
        if self.was_blurred and not is_over:
            return False
        loss = Cancellation(self.a, self.b, self.balance, self.x, self.values, task.k)
        self.was_blurred = loss.matters()
        if not self.was_blurred:
            return False
        is_settled = task.status == Status.CONVERGED
        is_refined = loss.refine(self.confine, self.limit - task.nit, task.tol, is_settled)
        task.nit += loss.steps
        if is_refined:
            self.x, self.values = loss.x, loss.values
            self.residuals[: len(loss.residuals)] = loss.residuals
            is_met = not task.strict or self.residuals[: task.k].max() <= task.tol
            task.status = Status.CONVERGED if is_met else Status.STALLED
            return True
        if is_settled and not loss.is_harmless():
            task.status = Status.STALLED
        return False

    def _whole_space(self, p: int) -> Array:
        """The start when p is near n: Rayleigh-Ritz on all there is."""
        import scipy.linalg

        identity = np.eye(self.a.n)
        try:
            dense = self.a @ identity, self.b and self.b @ identity
            vectors = interruptibly(scipy.linalg.eigh, *dense)[1]
        except np.linalg.LinAlgError as error:
            raise ValueError(f"B is not positive definite: {error}") from error
        return np.array(vectors[:, :p], order="C")

    def _solve(self, x: Array) -> None:
        task, p = self.task, x.shape[1]
        self.values, self.residuals = np.full(p, np.nan), np.full(p, np.nan)
        x = split(x) if self.is_complex else np.ascontiguousarray(x)
        while True:
            rows = self.balance.table(1 + self.is_complex)
            stage = self.stage if self.stage < math.inf or task.nit >= _LONG else _LONG
            task.max_iter = int(min(self.limit, task.nit + stage))
            try:
                iterate(ctypes.addressof(task), rows, x, self.values, self.residuals)
            finally:
                self.x = joined(x) if self.is_complex else x
            is_over = task.status != Status.MAX_ITER or task.nit >= self.limit
            if self._undo_cancellation(is_over) or is_over:
                return
            self.least = np.minimum(self.least, np.sort(self.values)[: task.k])
            if self.stage == math.inf:
                continue
            if self.pencil is None:
                self._refine_sizes()
            else:
                self._factorise_nearer(self.pencil)
            self.stage *= 1.5

    def _times_b(self, x: Array) -> Array:
        return x if self.b is None else self.b @ x

    def _solve_warily(self, x0: Array, p: int, rng: np.random.Generator) -> None:
        """Solve from a start that may lie in the wrong invariant subspace.

        Noise in proportion to its residual gives it a part along every eigenvector at little cost.
        Exact vectors get none, but the random guards find what they miss. They can find no more
        copies of one eigenvalue than there are guards, so after any find new guards look again.
        """
        k, scales = self.task.k, self.starts.scales
        sizes = np.linalg.norm(scales[:, 0] ** 2 * self.balance.a.sizes)
        while True:
            x = self.starts.padded(x0, p, rng)
            given = np.ascontiguousarray(x[:, : x0.shape[1]])
            a_given, b_given = self.a @ given, self._times_b(given)
            inverse = np.linalg.pinv(given.conj().T @ b_given, hermitian=True)
            error = scales * (a_given - b_given @ (inverse @ (given.conj().T @ a_given)))
            noise = 0.1 * min(float(np.linalg.norm(error) / sizes), len(x) ** -0.5)
            x[:, : x0.shape[1]] += noise * self.starts.noise(given.shape[1], rng)
            before = self.values[:k] if self.task.min_iter else None
            self.task.min_iter = self.task.nit + 3
            del given, a_given, error
            self._solve(x)
            overlaps = b_given.conj().T @ self.x[:, :k]
            kept = np.trace(overlaps.conj().T @ inverse @ overlaps).real
            misled = noise * math.sqrt(len(x)) < 1e-3 and kept < min(x0.shape[1], k) - 0.25
            slack = max(self.task.tol, 1e-12) * np.abs(self.values[:k])
            fell = before is None or (self.values[:k] < before - slack).any()
            if self.task.status != Status.CONVERGED or not (misled and fell):
                return
            x0 = self.x[:, :k]

    def result(self) -> Eigenspace:
        task, status = self.task, Status(self.task.status)
        values = self.values[: task.k] * (self.b_unit / self.a.handle.factor)
        order = np.argsort(values)
        vectors, residuals = self.x[:, order], self.residuals[order]
        if self.b_unit != 1.0:
            vectors *= math.sqrt(self.b_unit)
        success = status == Status.CONVERGED
        if success and not task.strict and residuals.max() > task.tol:
            status = Status.ROUNDING
        self._switch_to(None)
        counts = self.a.handle.columns, self.b.handle.columns if self.b else 0, self.applied
        return Eigenspace(values[order], vectors, residuals, success, status, task.nit, *counts)
