"""All that conjugate gradients know of their problem: a symmetric map, and the space it acts on."""

import math
from typing import Annotated, Any

from rgeo._native.jit import helper
from rgeo._native.memory import Struct
from rgeo._native.routines import RoutineType, call, is_set
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import dot, length
from rgeo._run.budget import Budget

_Map = Annotated[Any, RoutineType(int, Vector, Vector, None)]


class Operator(metaclass=Struct):
    """Each routine takes `state` first. Only `times` must be set, and it polls the budget."""

    state: int
    times: _Map
    precondition: _Map
    project: _Map  # onto the subspace, which rounding leads out of
    inner: Annotated[Any, RoutineType(int, Vector, Vector, float)]
    budget: Budget
    is_preconditioned: bool
    blames_preconditioner: bool  # whether one that proves not to be definite is the user's mistake


@helper(lean=True)
def inner_product(operator: Operator, u: Vector, v: Vector) -> float:
    return call(operator.inner, operator.state, u, v) if is_set(operator.inner) else dot(u, v)


@helper(lean=True)
def induced_norm(operator: Operator, u: Vector) -> float:
    return math.sqrt(abs(inner_product(operator, u, u))) if is_set(operator.inner) else length(u)
