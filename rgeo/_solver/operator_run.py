"""Sets up a run whose Hessian is a user's operator, so that the inner solvers can work alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle import forms
from rgeo._bundle.manifold import ambient
from rgeo._bundle.roles import ROLES
from rgeo._native import handles
from rgeo._native.adapter import Entry
from rgeo._native.jit import generic, helper
from rgeo._native.memory import empty
from rgeo._native.owned import as_point, problem_twin
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail, point_check
from rgeo._numerics.vectors import copy, flat, largest
from rgeo._solver.lifecycle import start
from rgeo._solver.run import start_clock

_array = point_check(None)


def _operators(manifold: Any, hess: Any, preconditioner: Any, args: Any) -> Any:
    raise TypeError("for compiled code only")


def _describe(functions: Mapping[str, Any], arg_count: int) -> tuple[Entry | None, ...]:
    def entry(role: str) -> Entry:
        name = "operator" if role == "hess" else role
        return handles.describe(name, functions[role], forms.reads(1), forms.TO_POINT, arg_count)

    return tuple(entry(role) if role in functions else None for role in ROLES)


problem_twin(_operators, _describe)


@generic
def open_linear(operator: Any, preconditioner: Any, args: Any, vector: Any, name: Any) -> Any:
    """A problem, and a run on it whose gradient is `vector`. Keep the problem until the end."""
    dtype = np.complex128 if isinstance(vector.dtype, types.Complex) else np.float64

    def implementation(
        operator: Any, preconditioner: Any, args: Any, vector: Any, name: str
    ) -> Any:
        clean = _array(vector)
        if not largest(clean) < np.inf:
            fail("{} holds NaN or infinity", (name,))
        problem = _operators(ambient(clean.shape, dtype), operator, preconditioner, args)
        run = start(problem, clean, None, 0, None, False)
        copy(flat(clean), run.here.grad)
        start_clock(run)
        return problem, run

    return implementation


@helper
def exported(problem: Any, vector: Vector) -> Array:
    """A copy of a flat vector that outlives the run, in the shape that the user gave."""
    kept = empty(vector.shape, vector)
    copy(vector, kept)
    return as_point(problem, kept)
