"""A user's operator and preconditioner, bound for conjugate gradients to work on alone."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle import forms
from rgeo._bundle.arena import Arena, close_arena, new, open_arena
from rgeo._bundle.manifold import ambient
from rgeo._native import handles
from rgeo._native.adapter import Bundle, Entry
from rgeo._native.handles import has, invoke
from rgeo._native.jit import generic, helper, linked
from rgeo._native.layouts import Placement
from rgeo._native.masks import unmasked
from rgeo._native.memory import Struct, address_of
from rgeo._native.owned import OwnedType, owned_type
from rgeo._native.routines import routine
from rgeo._native.twins import problem_twin
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail, point_check
from rgeo._numerics.sparse import for_compiled_code
from rgeo._numerics.vectors import flat, largest
from rgeo._run.budget import Budget, new_budget, poll, start_clock
from rgeo._steps.subproblem import Subproblem, new_subproblem
from rgeo._steps.symmetric_operator import Operator

_ROLES = "operator", "preconditioner"
_OPERATOR, _PRECONDITIONER = range(2)
_array = point_check(None)


def _operators(manifold: Any, operator: Any, preconditioner: Any, args: Any) -> Any:
    raise TypeError("for compiled code only")


def _describe(functions: Mapping[str, Any], arg_count: int) -> tuple[Entry | None, ...]:
    def entry(role: str) -> Entry:
        return handles.describe(role, functions[role], forms.reads(1), forms.TO_POINT, arg_count)

    return tuple(entry(role) if role in functions else None for role in _ROLES)


problem_twin(_operators, _describe)


def _as_function(name: str, given: Any, vector: Array) -> Any:
    shape = getattr(given, "shape", None)
    if shape is None:
        return given
    if tuple(shape) != (len(vector),) * 2 or vector.ndim > 2:
        raise ValueError(f"{name} has shape {shape}, and cannot multiply one of {vector.shape}")
    matrix = np.asarray(unmasked(given, name)) if isinstance(given, np.ndarray) else given
    return lambda u, *args: matrix @ u


class _Bound:
    """What `_operators` is in compiled code, for functions of any kind."""

    def __init__(self, functions: Mapping[str, Any], args: Any, vector: Array) -> None:
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, as in args=(a,), not {type(args).__name__}")
        self._space = space = ambient(vector.shape, vector.dtype.type)
        native = for_compiled_code(args) if any(map(handles.is_jitted, functions.values())) else ()
        entries, place = _describe(functions, len(args)), Placement(space._layout)
        self._binding = binding = handles.Binding(entries, functions, args, native, place)
        binding.record.owner, binding.record.space = id(self), space._address
        self._address = ctypes.addressof(binding.record)
        self._numba_type_ = owned_type(Bundle.numba_type, space._layout.point_type)


def bind_operators(name: str, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """Arguments for a solver in place of those given, unless its operators are all jitted. `name`
    is that of its vector."""
    present = {role: given[role] for role in _ROLES if given[role] is not None or role == _ROLES[0]}
    if isinstance(given["operator"], _Bound) or all(map(handles.is_jitted, present.values())):
        return None
    vector = np.atleast_1d(forms.as_numbers(given[name], name))
    functions = {role: _as_function(role, value, vector) for role, value in present.items()}
    bound = _Bound(functions, given["args"], vector)
    return {"operator": bound, "preconditioner": None, "args": (), name: vector}


@generic
def bound_system(operator: Any, preconditioner: Any, args: Any, vector: Any, name: Any) -> Any:
    """A problem to keep until the end, and the flat vector, which may be the caller's own."""
    dtype = np.complex128 if isinstance(vector.dtype, types.Complex) else np.float64

    def as_given(operator: Any, preconditioner: Any, args: Any, vector: Any, name: str) -> Any:
        return operator, _finite(flat(_array(vector)), name)

    def binding(operator: Any, preconditioner: Any, args: Any, vector: Any, name: str) -> Any:
        problem = _operators(ambient(vector.shape, dtype), operator, preconditioner, args)
        return problem, _finite(flat(_array(vector)), name)

    return as_given if isinstance(operator, OwnedType) else binding


@helper
def _finite(vector: Vector, name: str) -> Vector:
    if not largest(vector) < np.inf:
        fail("{} holds NaN or infinity", (name,))
    return vector


class System(metaclass=Struct):
    arena: Arena
    problem: Bundle
    budget: Budget
    products: int


@linked(lean=True)
def multiply(system: System, u: Vector, out: Vector) -> None:
    poll(system.budget)
    system.products += 1
    invoke(system.problem, _OPERATOR, None, u, None, None, out)


@linked(lean=True)
def _precondition(system: System, u: Vector, out: Vector) -> None:
    invoke(system.problem, _PRECONDITIONER, None, u, None, None, out)


@linked
def open_system(problem: Bundle) -> System:
    arena = open_arena()
    system = new(arena, System)
    system.arena, system.problem = arena, problem
    system.budget = new_budget(arena, np.inf)
    return system


@linked
def close_system(system: System) -> None:
    close_arena(system.arena)


@helper(lean=True)
def subproblem_of(system: System, size: int) -> Subproblem:
    operator = new(system.arena, Operator)
    operator.state, operator.budget = address_of(system), system.budget
    operator.times = routine(multiply)
    if has(system.problem, _PRECONDITIONER):
        operator.precondition = routine(_precondition)
        operator.is_preconditioned = operator.blames_preconditioner = True
    start_clock(system.budget)
    return new_subproblem(system.arena, operator, size)
