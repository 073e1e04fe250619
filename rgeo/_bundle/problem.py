"""A cost and its derivatives, bound to a manifold and to their extra arguments."""

import ctypes
import functools
from collections.abc import Callable, Mapping
from typing import Any

from rgeo._bundle import forms
from rgeo._bundle.ambient_forms import TO_AMBIENT, TO_NUMBER_AND_AMBIENT
from rgeo._bundle.forms import reads
from rgeo._bundle.manifold import Manifold, require_manifold
from rgeo._bundle.residual_forms import TO_JACOBIAN, TO_VALUES, VALUES
from rgeo._bundle.result import snapshot
from rgeo._native import handles
from rgeo._native.adapter import Bundle, Entry, Input, Span
from rgeo._native.owned import owned_type, problem_twin
from rgeo._numerics.sparse import for_compiled_code

Function = Callable[..., Any]

# What each function reads and returns, in the order of the roles in `_solver.objective` and
# `_solver.residual`.
ROLES = {
    "cost": (reads(0), forms.TO_NUMBER),
    "egrad": (reads(0), TO_AMBIENT),
    "ehess": (reads(0, 1), TO_AMBIENT),
    "grad": (reads(0), forms.TO_POINT),
    "hess": (reads(0, 1), forms.TO_POINT),
    "cost_and_egrad": (reads(0), TO_NUMBER_AND_AMBIENT),
    "preconditioner": (reads(0, 1), forms.TO_POINT),
    "callback": (((0, Input(Span.POINT, snapshot, 1)),), forms.TO_TRUTH),
    "residual": (reads(0), TO_VALUES),
    "jac": (reads(0), TO_JACOBIAN),
    "jvp": (reads(0, 1), TO_VALUES),
    "vjp": ((*reads(0), (1, VALUES)), forms.TO_POINT),
}


# To a solver, a vector field is the gradient of a problem that has no cost.
_FIELD_ROLES = {"field": "grad", "field_jacobian": "hess"}
FUNCTIONS = (*ROLES, *_FIELD_ROLES)
_RESIDUAL_ROLES = {"residual", "jac", "jvp", "vjp"}


def _check_residual_roles(names: Mapping[str, Any]) -> None:
    if "residual" not in names:
        raise TypeError("jac, jvp and vjp are derivatives of a residual, which is missing")
    if others := names.keys() - _RESIDUAL_ROLES - {"callback"}:
        raise TypeError(f"a problem with a residual cannot also have {', '.join(sorted(others))}")
    if ("jvp" in names) != ("vjp" in names):
        raise TypeError("jvp and vjp come together or not at all")
    if "jac" in names and "jvp" in names:
        raise TypeError("give the Jacobian as jac or as jvp and vjp, not both")


def _check_roles(names: Mapping[str, Any]) -> None:
    if names.keys() & _RESIDUAL_ROLES:
        _check_residual_roles(names)
        return
    if names.keys() & _FIELD_ROLES:
        if "field" not in names or names.keys() - {*_FIELD_ROLES, "callback"}:
            raise TypeError(
                "a vector field is given by field, with field_jacobian and callback alone"
            )
        return
    euclidean = "egrad" in names or "cost_and_egrad" in names
    if "cost" not in names and "cost_and_egrad" not in names:
        raise TypeError("the problem needs cost, or cost_and_egrad, or residual")
    if "hess" in names and not (euclidean or "grad" in names):
        raise TypeError("hess needs a gradient: egrad, grad or cost_and_egrad")
    if euclidean and "grad" in names:
        raise TypeError("give the Euclidean gradient egrad or the Riemannian one grad, not both")
    if "ehess" in names and "hess" in names:
        raise TypeError("give the Euclidean Hessian ehess or the Riemannian one hess, not both")
    if "ehess" in names and not euclidean:
        raise TypeError("ehess needs the Euclidean gradient egrad; with grad, give hess")


def _entry(name: str, function: Function, arg_count: int) -> Entry:
    form = ROLES[_FIELD_ROLES.get(name, name)]
    entry = handles.describe(name, function, *form, arg_count, name == "callback")
    return entry._replace(takes_out=False) if name == "jac" else entry  # it has no fixed shape


@functools.cache
def _jitted_entry(name: str, reference: Callable[[], Function], arg_count: int) -> Entry:
    """By weak reference, since remembering a function would keep all that it refers to alive."""
    return _entry(name, reference(), arg_count)


def describe(functions: Mapping[str, Function], arg_count: int) -> tuple[Entry | None, ...]:
    _check_roles(functions)

    def entry(name: str) -> Entry:
        if reference := handles.weakly(functions[name]):
            return _jitted_entry(name, reference, arg_count)
        return _entry(name, functions[name], arg_count)

    entries = {_FIELD_ROLES.get(name, name): entry(name) for name in functions}
    return tuple(map(entries.get, ROLES))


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
    residual : `(x)`, in place of a cost: m real numbers, half of whose sum of squares is the cost.
        `gauss_newton.solve` makes the most of it, but every solver takes it.
    jac : `(x)`, whose row i is the Euclidean gradient of residual i: an array of shape
        `(m, *x.shape)` or `(m, x.size)`, a tuple of such for a tuple x, or one sparse matrix with a
        column for each entry of x (a `linalg.Csr` if jitted). Default: central differences.
    jvp, vjp : `(x, u)` and `(x, v)`, in place of jac: the residual's derivative along u, and the
        Euclidean gradient of `v @ residual` for v of shape `(m,)`.
    """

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
        residual: Function | None = None,
        jac: Function | None = None,
        jvp: Function | None = None,
        vjp: Function | None = None,
    ) -> None:
        given = locals()
        functions = {name: given[name] for name in FUNCTIONS if given[name] is not None}
        self.__setstate__((manifold, functions, args))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._manifold, self._functions, self._args

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._manifold, self._functions, self._args = manifold, functions, args = state
        require_manifold(manifold)
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, as in args=(a,), not {type(args).__name__}")
        entries = describe(functions, len(args))
        for role, kernel in _NEEDS.items():
            if role in functions and not manifold._offers(kernel):
                raise TypeError(f"{role} cannot be used, because the manifold has no {kernel}")
        native = any(entry and entry.function and entry.takes_args for entry in entries)
        placement = handles.Placement(manifold._layout)
        binding = handles.Binding(
            entries, functions, args, for_compiled_code(args) if native else (), placement
        )
        binding.table.compile_all()
        binding.record.owner, binding.record.space = id(self), manifold._address
        self._binding, self._address = binding, ctypes.addressof(binding.record)
        self._numba_type_ = owned_type(Bundle.numba_type, manifold._layout.point_type)

    @property
    def manifold(self) -> Manifold:
        return self._manifold

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args

    def _may_be_parallel(self) -> bool:
        """Whether a solve may start Numba's threads."""
        return self._binding.table.may_be_parallel() or self._manifold._may_be_parallel()

    def __repr__(self) -> str:
        return f"<Problem with {', '.join(self._functions)} on {self._manifold._name}>"


_NEEDS = {
    "egrad": "riemannian_gradient",
    "cost_and_egrad": "riemannian_gradient",
    "residual": "riemannian_gradient",
    "ehess": "riemannian_hessian",
}

problem_twin(Problem, describe)
