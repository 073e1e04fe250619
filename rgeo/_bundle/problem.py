"""A cost and its derivatives, bound to a manifold and to their extra arguments."""

import ctypes
from typing import Any

import numpy as np

from rgeo._autodiff.task import Derived, Occasion
from rgeo._bundle.habits import pointing_out_keywords
from rgeo._bundle.manifold import Manifold, require_manifold
from rgeo._bundle.options import choose
from rgeo._bundle.roles import (
    PARTS,
    Function,
    describe,
    describe_derived,
    describe_terms,
    for_complex_residual,
)
from rgeo._bundle.sparsity import BoundSparsity
from rgeo._bundle.term_binding import BoundTerms
from rgeo._bundle.terms import kinds_in
from rgeo._bundle.traits import taking_tangents
from rgeo._native import handles
from rgeo._native.adapter import Bundle
from rgeo._native.layouts import Placement, has_factors, leaves
from rgeo._native.owned import owned_type, problem_twin
from rgeo._numerics.sparse import for_compiled_code, is_scipy_sparse

# A Python function is taken to cost no less than reading so many numbers, which it may close over.
_UNSEEN_DATA = 100_000


def _size_in_python(args: tuple[Any, ...]) -> int:
    """`handles.data_size` for Python functions, whose arguments compiled code never sees."""
    arrays = (a for a in leaves(args) if isinstance(a, np.ndarray) or is_scipy_sparse(a))
    return max(sum(a.size for a in arrays if a.dtype.kind in "fc"), _UNSEEN_DATA)


class Problem:
    """A cost on a manifold, ready for any solver. The same call works inside `@njit` functions.

    Every function gets `*args` last. The arrays that a jitted one gets are only lent to it: it must
    keep none, and not change x or u. One that returns an array shaped like x may take
    a further parameter named `out`, and fill that instead.

    Parameters
    ----------
    manifold : what a manifold module's `manifold(...)` returns, or your own `Manifold`.
    cost : `(x)`, a real number.
    egrad : `(x)`, the Euclidean gradient, shaped like x. For complex x it is d/dRe + i d/dIm.
        Default: differences of the cost, for points of up to 1000 numbers.
    ehess : `(x, u)`, the Euclidean Hessian applied to u. Default: differences of the gradient.
    args : a tuple of the functions' data. It is referred to, not copied. A SciPy sparse matrix
        reaches jitted functions as a `linalg.Csr`.
    grad, hess : `(x)` and `(x, u)`, the Riemannian derivatives, in place of egrad and ehess.
    cost_and_egrad : `(x)`, the pair of both, where they share work. `cost` may then be None.
    preconditioner : `(x, u)`, a positive definite approximation of the Hessian's inverse.
    callback : `(state)` or `(state, *args)`, called after each iteration with a `Result`. It
        stops the run by returning True.
    field, field_jacobian : `(x)` and `(x, u)`, in place of a cost: a vector field whose zero
        `newton.solve` is to find, and its derivative along u. Both are made tangent.
    residual : `(x)`, in place of a cost: m numbers, half of whose squared moduli sum to the cost.
        `gauss_newton.solve` makes the most of it, but every solver takes it. It may also be
        `Terms`, or a list of them.
    fixed : with terms, a list of the variables to hold as they are in x0. Each entry is as in the
        `variables` of `Terms`. From Python only.
    jac : `(x)`, whose row i is the Euclidean gradient of residual i: an array of shape
        `(m, *x.shape)` or `(m, x.size)`, a tuple of such for a tuple x, or one sparse matrix with a
        column for each entry of x (a `linalg.Csr` if jitted). Default: central differences.
    jvp, vjp : `(x, u)` and `(x, v)`, in place of jac: the residual's derivative along u, and the
        Euclidean gradient of `v @ residual` for v of shape `(m,)`.
    jac_sparsity : in place of jac, a sparse or dense matrix of its shape, which is nonzero wherever
        jac may be. Differences are then taken along many variables at once. From Python only.
    batch_egrad : `(x, indices)`, for `stochastic.solve`: the mean Euclidean gradient of those terms
        of a finite sum. In place of any array it may return `(rows, values)`, which adds
        `values[i]` to row `rows[i]` of zeros. A cost is then optional.
    constraint : `(x)`, in place of a cost: m real numbers, for `augmented_lagrangian.solve` to keep
        within limits. Its derivative is `jac`, or `vjp` alone.
    autodiff : "pytensor", "jax", "torch" or "autograd", to derive the rest from the cost or the
        residual alone. "pytensor" takes plain NumPy and gives compiled functions; the others take
        their library's operations. The first two trace the function now, so make a new problem
        after changing anything that it reads but the dense arrays in args. From Python only.
    """

    @pointing_out_keywords
    def __init__(
        self,
        manifold: Manifold,
        cost: Function | None = None,
        egrad: Function | None = None,
        ehess: Function | None = None,
        args: tuple[Any, ...] = (),
        *,
        grad: Function | None = None,
        hess: Function | None = None,
        cost_and_egrad: Function | None = None,
        preconditioner: Function | None = None,
        callback: Function | None = None,
        field: Function | None = None,
        field_jacobian: Function | None = None,
        residual: Any = None,
        jac: Function | None = None,
        jvp: Function | None = None,
        vjp: Function | None = None,
        autodiff: str | None = None,
        jac_sparsity: Any = None,
        fixed: list[Any] | None = None,
        batch_egrad: Function | None = None,
        constraint: Function | None = None,
    ) -> None:
        given = locals()
        functions = {name: given[name] for name in PARTS if given[name] is not None}
        if autodiff is not None and functions.keys() == {"constraint"}:
            functions = {"residual": constraint}
        self.__setstate__((manifold, functions, args, autodiff))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._manifold, self._given, self._args, self._autodiff

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        manifold, functions, args = state[:3]
        autodiff = state[3] if len(state) > 3 else None  # older pickles have three parts
        self._bind(manifold, functions, args, autodiff, Occasion(is_brief=False))

    def _bind(
        self,
        manifold: Manifold,
        functions: dict[str, Function],
        args: tuple[Any, ...],
        autodiff: str | None,
        occasion: Occasion,
    ) -> None:
        self._manifold, self._given, self._args = require_manifold(manifold), functions, args
        self._space, self._autodiff, derived = manifold, autodiff, Derived({})
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, as in args=(a,), not {type(args).__name__}")
        self._terms, kinds = None, kinds_in(functions.get("residual"))
        self._sparsity = None
        if "jac_sparsity" in functions and not kinds:
            if autodiff or functions.keys() & {"jac", "jvp"} or "residual" not in functions:
                raise TypeError("jac_sparsity is for a residual that has no derivative or autodiff")
            functions = dict(functions)
            self._sparsity = BoundSparsity(manifold, functions.pop("jac_sparsity"))
        if kinds:
            entries = describe_terms(functions, len(args))
            self._terms = BoundTerms(manifold, kinds, functions.get("fixed"), autodiff)
        elif "fixed" in functions:
            raise TypeError("fixed needs a residual that is given as Terms; otherwise use bounds")
        elif autodiff is None:
            entries = describe(functions, len(args))
        else:
            from rgeo._autodiff.backends import BACKENDS, differentiate

            derive = choose("autodiff", autodiff, BACKENDS)
            bridged = differentiate(derive, functions, manifold._form, args, occasion)
            if bridged is None:
                raise TypeError("autodiff='pytensor' needs a function in PyTensor's operations")
            derived = bridged
            others = {n: f for n, f in functions.items() if n not in ("cost", "residual")}
            functions = derived.functions | others
            if not manifold._offers("riemannian_hessian"):
                functions.pop("ehess", None)
            factored = has_factors(manifold._form)
            self._space = taking_tangents(manifold) if factored else manifold
            entries = describe_derived(functions, len(args), len(derived.data), factored)
        for role, kernel in _NEEDS.items():
            if role in functions and not manifold._offers(kernel):
                raise TypeError(f"{role} cannot be used, because the manifold has no {kernel}")
        users = (entry for entry in entries if entry and entry.name not in derived.functions)
        needed = any(entry.function and entry.takes_args for entry in users)
        native = for_compiled_code(args) if needed else ()
        # For each argument of the jitted functions, its place in args if it has one.
        self._functions, self._sources = functions, (*derived.sources, *range(len(native)))
        self._derived = derived
        if autodiff is None and "residual" in functions and handles.is_jitted(functions.get("vjp")):
            kinds_given = manifold._layout.point_type, native
            if handles.gives_complex(functions["residual"], *kinds_given):
                entries = for_complex_residual(entries)
        self._link(entries, derived.data + native)

    def _link(self, entries: Any, native: tuple[Any, ...]) -> None:
        layout = self._manifold._layout
        binding = handles.Binding(entries, self._functions, self._args, native, Placement(layout))
        binding.table.compile_all()
        binding.record.owner, binding.record.space = id(self), self._space._address
        if any(e and not e.function and e.name != "callback" for e in entries):
            binding.record.data_size = _size_in_python(self._args)
        binding.record.is_derived = self._autodiff is not None
        binding.record.terms = self._terms.address if self._terms else 0
        binding.record.sparsity = self._sparsity.address if self._sparsity else 0
        self._binding, self._address = binding, ctypes.addressof(binding.record)
        self._numba_type_ = owned_type(Bundle.numba_type, layout.point_type)

    def _taking(self, native: tuple[Any, ...]) -> "Problem":
        """The same jitted functions, with other values for the arguments that they take."""
        twin = Problem.__new__(Problem)
        twin.__dict__.update(self.__dict__)
        twin._link(self._binding.table.entries, native)
        return twin

    @property
    def manifold(self) -> Manifold:
        """The manifold that was given."""
        return self._manifold

    @property
    def args(self) -> tuple[Any, ...]:
        """The functions' data, as given."""
        return self._args

    def _may_be_parallel(self) -> bool:
        """Whether a solve may start Numba's threads."""
        in_terms = self._terms is not None and self._terms.may_be_parallel()
        in_table = in_terms or self._binding.table.may_be_parallel()
        return in_table or self._manifold._may_be_parallel()

    def __repr__(self) -> str:
        return f"<Problem with {', '.join(self._functions)} on {self._manifold._name}>"


def bound(
    manifold: Manifold,
    functions: dict[str, Function],
    args: tuple[Any, ...],
    autodiff: str | None,
    occasion: Occasion,
) -> Problem:
    """A problem that is made for an occasion."""
    problem = Problem.__new__(Problem)
    problem._bind(manifold, functions, args, autodiff, occasion)
    return problem


_NEEDS = {
    "egrad": "riemannian_gradient",
    "cost_and_egrad": "riemannian_gradient",
    "residual": "riemannian_gradient",
    "constraint": "riemannian_gradient",
    "batch_egrad": "riemannian_gradient",
    "ehess": "riemannian_hessian",
}

problem_twin(Problem, describe)
