"""Constraints in SciPy's forms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rgeo import euclidean
from rgeo._api import preparation
from rgeo._api.limits import as_minimize_bounds
from rgeo._bundle.forms import as_numbers
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.options import choose
from rgeo._constrained.rows import Listed
from rgeo._native.jit import public
from rgeo._native.layouts import entry_count, leaves
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.given_args import as_args, resolved
from rgeo._numerics.matmul import matmul
from rgeo._numerics.sparse import csr, is_scipy_sparse
from rgeo._problem.problem import Problem, is_bridged

_KEYS = "type", "fun", "jac", "vjp", "args"
_Constraint = tuple[Problem, Any, Any]


def listed_constraints(given: Any) -> list[Any]:
    """One constraint, or any iterable of them."""
    if given is None:
        return []
    is_one = isinstance(given, Mapping | str) or _is_triple(given)
    return [given] if is_one or not isinstance(given, Iterable) else list(given)


def solve_within(
    solve: Any, problem: Problem, x0: Point, settings: dict[str, Any], autodiff: str | None
) -> Any:
    """The augmented Lagrangian's `solve`, with bounds and a list of SciPy's constraints."""
    manifold, given = problem.manifold, settings.get("constraints", [])
    if "bounds" in settings:
        is_flat = all(part.is_flat for part in manifold._parts)
        _refuse_keeping_feasible(None if is_flat else settings["bounds"], "bounds")
        settings = settings | {"bounds": as_minimize_bounds(settings["bounds"], manifold)}
    constraints = [
        _converted(constraint, f"constraints[{j}]", manifold, autodiff)
        for j, constraint in enumerate(given)
    ]
    entries, limits = [], [np.empty(0)]
    constraints = [(own._derive(), *sides) for own, *sides in constraints]
    for j, (own, *sides) in enumerate(constraints):
        low, high = (_real(side, f"the limits of constraints[{j}]").ravel() for side in sides)
        entries += [own._address, low.size, high.size]
        limits += [low, high]
    listed = Listed(np.array(entries, np.intp), np.concatenate(limits))
    return solve(problem, x0, **settings | {"constraints": listed})


def _real(value: Any, name: str) -> Any:
    numbers = value if is_scipy_sparse(value) else as_numbers(value, name)
    if numbers.dtype.kind == "c":
        raise ValueError(f"{name} must be real")
    return numbers


def _is_triple(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 3 and isinstance(value[0], Problem)


def _refuse_keeping_feasible(given: Any, name: str) -> None:
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible, which only bounds on Euclidean spaces can have"
        )


def _converted(given: Any, name: str, manifold: Manifold, autodiff: str | None) -> _Constraint:
    if _is_triple(given):
        return given
    if isinstance(given, Mapping):
        if unknown := given.keys() - set(_KEYS):
            raise ValueError(f"{name} has the key {unknown.pop()!r}; it takes {', '.join(_KEYS)}")
        kind = str(given.get("type")).lower()
        high = choose(f"the type of {name}", kind, {"eq": 0.0, "ineq": np.inf})
        args = resolved(as_args(given.get("args", ()), given.get("fun"), prefers_items=True))
        return _bound(given, args, name, manifold, autodiff), 0.0, high
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"{name} must be a NonlinearConstraint, a LinearConstraint or a dict, not "
            f"{type(given).__name__}"
        )
    _refuse_keeping_feasible(given, name)
    if hasattr(given, "fun"):
        functions = {"fun": given.fun, "jac": given.jac}
        return _bound(functions, (), name, manifold, autodiff), given.lb, given.ub
    return _linear(getattr(given, "A", None), name, manifold), given.lb, given.ub


def _bound(
    given: Mapping[str, Any], args: Any, name: str, manifold: Manifold, autodiff: str | None
) -> Problem:
    if not callable(given.get("fun")):
        raise TypeError(f"the fun of {name} must be a function")
    # SciPy names its kinds of differences by strings.
    slopes = {k: given[k] for k in ("jac", "vjp") if not isinstance(given.get(k), str | None)}
    role = "residual" if is_bridged(autodiff) and not slopes else "constraint"
    functions = {role: given["fun"], **slopes}
    return preparation.bind(manifold, functions, args, None if slopes else autodiff)


@public
def _times(x: Vector, a: Any, transposed: Any) -> Vector:
    return matmul(a, x)


@public
def _transposed_times(x: Vector, v: Vector, a: Any, transposed: Any) -> Vector:
    return matmul(transposed, v)


def _linear(a: Any, name: str, manifold: Manifold) -> Problem:
    """The matrix, or for `Bounds` the identity, acts on all the entries of a point in turn."""
    import scipy.sparse

    parts = list(leaves(manifold._form))
    if any(leaf.dtype.kind == "c" for leaf in parts):
        raise ValueError(f"{name} is linear, which needs real points; use a NonlinearConstraint")
    count = entry_count(manifold._form)
    a = scipy.sparse.eye_array(count) if a is None else _real(a, f"the matrix of {name}")
    if a.ndim != 2 or a.shape[1] != count:
        raise ValueError(f"the matrix of {name} has shape {a.shape}, but x has {count} entries")
    args = (csr(a), csr(a.T)) if is_scipy_sparse(a) else (a, np.ascontiguousarray(a.T))
    return Problem(euclidean.manifold(count), args=args, constraint=_times, vjp=_transposed_times)
