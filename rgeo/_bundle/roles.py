"""The functions that a problem may have, what each reads and returns, and which go together."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from rgeo._bundle import forms
from rgeo._bundle.ambient_forms import TO_AMBIENT, TO_NUMBER_AND_AMBIENT
from rgeo._bundle.batch_forms import BATCH, TO_LEDGER
from rgeo._bundle.forms import reads
from rgeo._bundle.residual_forms import (
    COMPLEX_VALUES,
    PYTHON_VALUES,
    REAL_VALUES,
    TO_JACOBIAN,
    TO_VALUES,
    VALUES,
)
from rgeo._bundle.result import snapshot
from rgeo._native import handles
from rgeo._native.adapter import Entry, Input, Span
from rgeo._native.mistakes import NOT_SCIPYS_HESS

Function = Callable[..., Any]

# What each function reads and returns, in the order of the roles in `_run.state`.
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
    "batch_egrad": ((*reads(0), (1, BATCH)), TO_LEDGER),
}


# To a solver, a vector field is the gradient of a problem that has no cost.
_FIELD_ROLES = {"field": "grad", "field_jacobian": "hess"}
_ALIASES = _FIELD_ROLES | {"constraint": "residual"}
PARTS = (*ROLES, *_ALIASES, "jac_sparsity", "fixed")  # of a problem, by keyword
_RESIDUAL_ROLES = {"residual", "jac", "jvp", "vjp"}


def _check_residual_roles(names: Mapping[str, Any]) -> None:
    if "residual" not in names:
        raise TypeError(
            "jac, jvp and vjp are derivatives of a residual, which is missing; a cost's gradient "
            "is egrad"
        )
    if others := names.keys() - _RESIDUAL_ROLES - {"callback"}:
        raise TypeError(f"a problem with a residual cannot also have {', '.join(sorted(others))}")
    if ("jvp" in names) != ("vjp" in names):
        raise TypeError("jvp and vjp come together or not at all")
    if "jac" in names and "jvp" in names:
        raise TypeError("give the Jacobian as jac or as jvp and vjp, not both")


def _check_roles(names: Mapping[str, Any]) -> None:
    if "constraint" in names:
        if names.keys() - {"constraint", "jac", "vjp"} or len(names) > 2:
            raise TypeError("a constraint is a Problem of its own, with jac or vjp and no more")
        return
    if "batch_egrad" in names:
        if names.keys() <= {"batch_egrad", "callback"}:
            return
        names = {name: value for name, value in names.items() if name != "batch_egrad"}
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
        raise TypeError(f"hess needs a gradient: egrad, grad or cost_and_egrad. {NOT_SCIPYS_HESS}")
    if euclidean and "grad" in names:
        raise TypeError("give the Euclidean gradient egrad or the Riemannian one grad, not both")
    if "ehess" in names and "hess" in names:
        raise TypeError("give the Euclidean Hessian ehess or the Riemannian one hess, not both")
    if "ehess" in names and not euclidean:
        raise TypeError("ehess needs the Euclidean gradient egrad; with grad, give hess")


def _entry(name: str, function: Function, arg_count: int) -> Entry:
    form = ROLES[_ALIASES.get(name, name)]
    if name == "vjp":
        form = (
            (*reads(0), (1, REAL_VALUES if handles.is_jitted(function) else PYTHON_VALUES)),
            form[1],
        )
    entry = handles.describe(name, function, *form, arg_count, name == "callback")
    entry = entry._replace(reads_little=name == "batch_egrad")
    has_fixed_shape = name not in ("jac", "batch_egrad")
    return entry if has_fixed_shape else entry._replace(takes_out=False)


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

    entries = {_ALIASES.get(name, name): entry(name) for name in functions}
    return tuple(map(entries.get, ROLES))


def for_complex_residual(entries: tuple[Entry | None, ...]) -> tuple[Entry | None, ...]:
    """The entries, with a complex vector for a jitted vjp."""
    inputs = *reads(0), (1, COMPLEX_VALUES)
    return tuple(e._replace(inputs=inputs) if e and e.name == "vjp" else e for e in entries)


def describe_terms(functions: Mapping[str, Function], arg_count: int) -> tuple[Entry | None, ...]:
    """Terms have bundles of their own, which leaves only the callback."""
    if others := functions.keys() - {"residual", "fixed", "callback"}:
        hint = "; each Terms takes its own jac" * ("jac" in others)
        raise TypeError(f"a problem with terms cannot also have {', '.join(sorted(others))}{hint}")
    callback = functions.get("callback")
    if arg_count and callback is None:
        raise TypeError("terms do not get the problem's args; each Terms takes its own")
    entry = None if callback is None else _entry("callback", callback, arg_count)
    return tuple(entry if name == "callback" else None for name in ROLES)


@functools.lru_cache(256)
def _derived_entry(name: str, reference: Any, data_count: int, factored: bool) -> Entry:
    inputs, output = ROLES[name]
    output = forms.TO_POINT if factored and output is TO_AMBIENT else output
    return Entry(name, reference, inputs, output, bool(reference), False, share=(0, data_count))


def describe_derived(
    functions: Mapping[str, Function], arg_count: int, data_count: int, factored: bool
) -> tuple[Entry | None, ...]:
    """For functions from autodiff. Their data come first among the arguments of jitted functions.
    With `factored`, egrad and ehess give what `taking_tangents` expects."""
    _check_roles(functions)

    def entry(name: str) -> Entry:
        if name in ("preconditioner", "callback"):
            return _entry(name, functions[name], arg_count)._replace(share=(data_count, None))
        return _derived_entry(name, handles.weakly(functions[name]), data_count, factored)

    return tuple(map({name: entry(name) for name in functions}.get, ROLES))
