"""A cost and its derivatives, bound to a manifold and to their extra arguments."""

import ctypes
import functools
from typing import Any

import numpy as np

from rgeo._autodiff.task import Occasion
from rgeo._bundle.forms import as_arrays
from rgeo._bundle.hints import pointing_out_keywords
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
from rgeo._bundle.space import Space
from rgeo._bundle.traits import taking_tangents
from rgeo._native import handles
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import python_object
from rgeo._native.layouts import Placement, has_factors, leaves
from rgeo._native.memory import in_ctypes
from rgeo._native.methods import add_member
from rgeo._native.owned import Returned, owned_type
from rgeo._native.sources import pickled_as
from rgeo._native.twins import problem_twin
from rgeo._numerics.annotations import Point
from rgeo._numerics.given_args import resolved
from rgeo._numerics.sparse import for_compiled_code, is_scipy_sparse
from rgeo._terms.sparsity import BoundSparsity
from rgeo._terms.term_binding import BoundTerms
from rgeo._terms.terms import Terms, kinds_in

# A Python function is taken to cost no less than reading so many numbers, which it may close over.
_UNSEEN_DATA = 100_000
_CHOICES = dict.fromkeys(("differences", "jax", "torch", "autograd", "pytensor"))
_DERIVED_ROLES = "cost", "residual", "constraint"


def is_bridged(autodiff: str | None) -> bool:
    """Whether it names another library."""
    return autodiff not in (None, "differences")


@functools.cache
def _derivations() -> dict[str, type]:
    """Imported only now, since a program that gives its derivatives needs none of the tracer."""
    from rgeo._derivation.derivations import ByBridge, Renewed
    from rgeo._derivation.tape_derivation import ByTape
    from rgeo._derivation.term_derivation import OfTerms

    return {"tape": ByTape, "terms": OfTerms, "bridge": ByBridge, "lasting": Renewed}


def _size_in_python(args: tuple[Any, ...]) -> int:
    """`handles.data_size` for Python functions, whose arguments compiled code never sees."""
    arrays = (a for a in leaves(args) if isinstance(a, np.ndarray) or is_scipy_sparse(a))
    return max(sum(a.size for a in arrays if a.dtype.kind in "fc"), _UNSEEN_DATA)


@functools.cache
def _compiled(name: str) -> Any:
    """Imported only now, so that a program starts without the solvers."""
    from rgeo._solver import pointwise

    return getattr(pointwise, name)


@pickled_as("rgeo")
class Problem:
    """A cost on a manifold, ready for any solver. The same call works inside `@njit` functions.

    Every function gets `*args` last. It may change x and u, which does not reach the solver. The
    arrays that a jitted one gets are only lent to it, and it must keep none. One that returns an
    array shaped like x may take a further parameter named `out`, and fill that instead.

    Parameters
    ----------
    manifold : what a manifold module's `manifold(...)` returns, or your own `Manifold`.
    cost : `(x)`, a real number.
    egrad : `(x)`, the Euclidean gradient, shaped like x. For complex x it is d/dRe + i d/dIm.
        Default: derived from the cost, with the Hessian.
    ehess : `(x, u)`, the Euclidean Hessian applied to u. Default, if a gradient is given: its
        differences.
    args : a tuple or list of the functions' data. It is referred to, not copied. A SciPy sparse
        matrix reaches jitted functions as a `linalg.Csr`.
    grad, hess : `(x)` and `(x, u)`, the Riemannian derivatives, in place of egrad and ehess.
    cost_and_egrad : `(x)`, the pair of both, where they share work. `cost` may then be None.
    preconditioner : `(x, u)`, a positive definite approximation of the Hessian's inverse.
    callback : `(state)` or `(state, *args)`, called after each iteration with a `Result`. It
        stops the run by returning True, or by raising `StopIteration`.
    field, field_jacobian : `(x)` and `(x, u)`, in place of a cost: a vector field whose zero
        `newton.solve` is to find, and its derivative along u. Both are made tangent.
    residual : `(x)`, in place of a cost: m numbers, half of whose squared moduli sum to the cost.
        `gauss_newton.solve` makes the most of it, but every solver takes it. It may also be
        `Terms`, or a list of them.
    fixed : with terms, a list of the variables to hold as they are in x0. Each entry is as in the
        `variables` of `Terms`. From Python only.
    jac : `(x)`, whose row i is the Euclidean gradient of residual i: an array of shape
        `(m, *x.shape)` or `(m, x.size)`, a tuple of such for a tuple x, or one sparse matrix with a
        column for each entry of x (a `linalg.Csr` if jitted). Default: derived.
    jvp, vjp : `(x, u)` and `(x, v)`, in place of jac: the residual's derivative along u, and the
        Euclidean gradient of `v @ residual` for v of shape `(m,)`.
    jac_sparsity : in place of jac, a sparse or dense matrix of its shape, which is nonzero wherever
        jac may be. Differences are then taken along many variables at once. From Python only.
    batch_egrad : `(x, indices)`, for `stochastic.solve`: the mean Euclidean gradient of those terms
        of a finite sum. In place of any array it may return `(rows, values)`, which adds
        `values[i]` to row `rows[i]` of zeros. A cost is then optional.
    constraint : `(x)`, in place of a cost: m real numbers, for `augmented_lagrangian.solve` to keep
        within limits. Its derivative is `jac`, or `vjp` alone.
    autodiff : where missing derivatives come from. By default a NumPy function is traced, and if
        that fails differences serve. "differences" forces those. "jax", "torch", "autograd" and
        "pytensor" take a function in their library's operations. From Python only: a problem that
        is made in jitted code has differences.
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
        if is_bridged(autodiff) and functions.keys() == {"constraint"}:
            functions = {"residual": constraint}
        args = resolved(tuple(args) if type(args) is list else args)
        self.__setstate__((manifold, functions, args, autodiff))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._manifold, self._given, self._args, self._autodiff

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        manifold, functions, args, autodiff = state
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
        self._autodiff, self._occasion, self._first_bridge = autodiff, occasion, None
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, as in args=(a,), not {type(args).__name__}")
        if autodiff is not None:
            choose("autodiff", autodiff, _CHOICES)
        self._terms: Any = None
        self._sparsity: Any = None
        self._derivation: str | None = None
        if kinds := kinds_in(functions.get("residual")):
            entries = describe_terms(functions, len(args))
            self._bind_terms(kinds)
        else:
            functions = self._choose_derivation(functions)
            entries = describe(functions, len(args))
        self._require_kernels(functions)
        needed = any(entry and entry.function and entry.takes_args for entry in entries)
        self._functions, native = functions, for_compiled_code(args) if needed else ()
        if "vjp" in functions and "residual" in functions and handles.is_jitted(functions["vjp"]):
            kinds_given = manifold._layout.point_type, native
            if handles.gives_complex(functions["residual"], *kinds_given):
                entries = for_complex_residual(entries)
        self._link(entries, native)

    def _bind_terms(self, kinds: list[Terms]) -> None:
        if self._autodiff not in (None, "pytensor", "differences"):
            raise ValueError(f"terms are compiled, so autodiff cannot be {self._autodiff!r}")
        self._terms = BoundTerms(self._manifold, kinds, self._given.get("fixed"))
        self._derived_role = "residual"
        for kind in self._terms.kinds:
            if kind.terms._jac is None and self._autodiff != "differences":
                self._derivation = "terms"
            else:
                kind.compile()

    def _choose_derivation(self, functions: dict[str, Function]) -> dict[str, Function]:
        """Returns the functions to bind, which are those that serve without it."""
        autodiff = self._autodiff
        if "fixed" in functions:
            raise TypeError("fixed needs a residual that is given as Terms; otherwise use bounds")
        role = next((name for name in _DERIVED_ROLES if name in functions), "")
        is_alone = functions.keys() - {"preconditioner", "callback"} == {role}
        is_alone &= self._manifold._offers("riemannian_gradient") or is_bridged(autodiff)
        self._derived_role = role
        self._derivation = "tape" if is_alone and autodiff != "differences" else None
        if "jac_sparsity" in functions:
            if (
                is_bridged(autodiff)
                or functions.keys() & {"jac", "jvp"}
                or "residual" not in functions
            ):
                raise TypeError("jac_sparsity is for a residual that has no derivative or autodiff")
            functions = dict(functions)
            self._sparsity = BoundSparsity(self._manifold, functions.pop("jac_sparsity"))
        if not is_bridged(autodiff):
            return functions
        self._first_bridge = self._bridge()
        if self._first_bridge is None:
            return functions | {role: getattr(functions[role], "py_func", functions[role])}
        original, self._derivation = self._first_bridge[0].original, "bridge"
        return functions | {role: lambda x, *args: original(x)}

    def _bridge(self) -> Any:
        """What another library derives, and its binding; or None for a NumPy cost and PyTensor."""
        from rgeo._autodiff.backends import BACKENDS, differentiate

        manifold, given, args = self._manifold, self._given, self._args
        if self._first_bridge is not None and self._occasion.is_brief:
            return self._first_bridge
        occasion = self._occasion if self._occasion.is_brief else Occasion(is_brief=False)
        derived = differentiate(
            BACKENDS[str(self._autodiff)], given, manifold._form, args, occasion
        )
        if derived is None:
            return None
        others = {n: f for n, f in given.items() if n not in ("cost", "residual")}
        functions = derived.functions | others
        if not manifold._offers("riemannian_hessian"):
            functions.pop("ehess", None)
        self._require_kernels(functions)
        entries = describe_derived(
            functions, len(args), len(derived.data), has_factors(manifold._form)
        )
        native = for_compiled_code(args) if any(map(handles.is_jitted, others.values())) else ()
        return derived, self._bound(entries, functions, derived.data + native, self._space)

    def _require_kernels(self, functions: dict[str, Function]) -> None:
        for role, kernel in _NEEDS.items():
            if role in functions and not self._manifold._offers(kernel):
                raise TypeError(f"{role} cannot be used, because the manifold has no {kernel}")

    def _bound(self, entries: Any, functions: Any, native: Any, space: Manifold) -> handles.Binding:
        binding = handles.Binding(entries, functions, self._args, native, Placement(space._layout))
        binding.table.compile_all()
        binding.record.owner, binding.record.space = id(self), space._address
        if any(e and not e.function and e.name != "callback" for e in entries):
            binding.record.data_size = _size_in_python(self._args)
        return binding

    def _link(self, entries: Any, native: tuple[Any, ...]) -> None:
        binding = self._bound(entries, self._functions, native, self._manifold)
        binding.record.is_derivable = self._is_derivable = self._derivation is not None
        binding.record.terms = self._terms.address if self._terms else 0
        binding.record.sparsity = self._sparsity.address if self._sparsity else 0
        self._binding, self._address = binding, ctypes.addressof(binding.record)
        self._numba_type_ = owned_type(Bundle.numba_type, self._manifold._layout.point_type)

    def _taking(self, native: tuple[Any, ...]) -> "Problem":
        """The same jitted functions without automatic derivatives, and with other values for the
        arguments that they take."""
        twin = Problem.__new__(Problem)
        twin.__dict__.update(self.__dict__, _derivation=None)
        twin._link(self._binding.table.entries, native)
        return twin

    def _leave_settings(self, settings: Any) -> None:
        """For the runs that will be started on it: see `lifecycle.SETTINGS`."""
        self._settings, self._binding.record.settings = settings, ctypes.addressof(settings)

    def _derive(self, is_lasting: bool = False) -> Any:
        """What compiled code gets in this problem's place, for one call or for good."""
        if self._derivation is None:
            return self
        return _derivations()["lasting" if is_lasting else self._derivation](self)

    @functools.cached_property
    def _space(self) -> Manifold:
        """The manifold that takes automatic derivatives."""
        manifold = self._manifold
        return taking_tangents(manifold) if has_factors(manifold._form) else manifold

    @property
    def _function_args(self) -> tuple[Any, ...]:
        """As the cost or the residual gets them."""
        is_jitted = handles.is_jitted(self._functions[self._derived_role])
        return self._binding.native_args if is_jitted else self._args

    @property
    def _subject(self) -> str:
        return f"the {self._derived_role}"

    @property
    def _roles(self) -> set[str]:
        """Those of the functions that were given, or will be derived."""
        derived = ["egrad", "ehess"] if self._derived_role == "cost" else ["jac"]
        if not self._manifold._offers("riemannian_hessian"):
            derived = derived[:1]
        has_jac = self._terms is not None and any(kind.terms._jac for kind in self._terms.kinds)
        return {*self._functions, *derived * (self._is_derivable or has_jac)}

    @property
    def manifold(self) -> Manifold:
        """The manifold that was given."""
        return self._manifold

    @property
    def args(self) -> tuple[Any, ...]:
        """The functions' data, as given."""
        return self._args

    def cost(self, x: Point) -> float:
        """The cost at x. For a residual it is half the sum of squares, or of the terms' losses."""
        return _compiled("cost_at")(self, as_arrays(x, self._manifold._form, "x"))

    def gradient(self, x: Point) -> Point:
        """The Riemannian gradient at x, or the field there, however it was given or derived."""
        return _compiled("gradient_at")(self, as_arrays(x, self._manifold._form, "x"))

    def hessian(self, x: Point, u: Point) -> Point:
        """The Riemannian Hessian at x, applied to the tangent part of u. Each call also computes
        the gradient, which an `iteration.Run` does once for all the products at a point."""
        form = self._manifold._form
        return _compiled("hessian_at")(self, as_arrays(x, form, "x"), as_arrays(u, form, "u"))

    def _may_be_parallel(self) -> bool:
        """Whether a solve may start Numba's threads."""
        in_terms = self._terms is not None and self._terms.may_be_parallel()
        in_table = in_terms or self._binding.table.may_be_parallel()
        return in_table or self._manifold._may_be_parallel()

    def __repr__(self) -> str:
        return f"<Problem with {', '.join(self._functions)} on {self._manifold._name}>"


class _JittedProblem(Returned, struct=Bundle):
    """One that a jitted function made and returned. Its functions and data stay hidden."""

    manifold, cost = Problem.manifold, Problem.cost
    gradient, hessian = Problem.gradient, Problem.hessian

    def _adopt(self, kind: Any, owner: Any, address: int) -> None:
        space = in_ctypes(Bundle).from_address(address).space
        self._manifold = python_object(in_ctypes(Space).from_address(space).owner)
        super()._adopt(kind, owner, address)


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
for _name in "cost", "gradient", "hessian":
    add_member(Bundle, _name, functools.partial(_compiled, f"{_name}_at"), is_method=True)
add_member(Bundle, "manifold", functools.partial(_compiled, "manifold_of"), is_method=False)
