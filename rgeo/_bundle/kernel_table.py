"""Which kernel fills each role of a manifold, and what stands in for one that it lacks."""

import functools
from typing import Any

from rgeo._bundle import forms
from rgeo._bundle.forms import reads
from rgeo._bundle.options import Kernel
from rgeo._native import handles
from rgeo._native.jit import public
from rgeo._numerics.annotations import Point
from rgeo._numerics.vectors import tree_dot

# What each kernel reads and returns, in the order of the roles in `_bundle.space`.
ROLES = {
    "inner": (reads(0, 1, 2), forms.TO_NUMBER),
    "project": (reads(0, 1), forms.TO_POINT),
    "retract": (reads(0, 1), forms.TO_POINT),
    "transport": (reads(0, 1, 2), forms.TO_POINT),
    "transport_along": (reads(0, 3, 2), forms.TO_POINT),
    "riemannian_gradient": (reads(0, 1), forms.TO_POINT),
    "hessian_terms": (reads(0, 1), forms.TO_POINT),
    "riemannian_hessian": (reads(0, 1, 2, 3), forms.TO_POINT),
    "contains": (reads(0), forms.TO_TRUTH),
    "to_coordinates": (reads(0, 1), forms.TO_COORDINATES),
    "from_coordinates": ((*reads(0), (1, forms.COORDINATES)), forms.TO_POINT),
    "exp": (reads(0, 1), forms.TO_POINT),
    "log": (reads(0, 1), forms.TO_POINT),
    "dist": (reads(0, 1), forms.TO_SQUARE),
    "nearest": (reads(0), forms.TO_POINT),
}
_SIGNATURES = ROLES | {
    "precondition": ROLES["project"],
    "carry_momentum": ROLES["transport"],
    "project_ehess": (reads(0, 2), forms.TO_POINT),
}


@public
def same(u: Point) -> Point:
    return u


@public
def _always() -> bool:
    return True


@public
def _euclidean_inner(u: Point, v: Point) -> float:
    return tree_dot(u, v)


def table_of(
    kernels: tuple[tuple[str, Kernel], ...], data_count: int, factored: bool, trusted: bool
) -> tuple[Any, ...]:
    """The table for some kernels, with what can stand in for the missing ones."""
    given = {
        name: handles.describe(name, f, *_SIGNATURES[name], data_count)._replace(trusted=trusted)
        for name, f in kernels
    }

    def ours(name: str, kernel: Kernel, *slots: int) -> Any:
        entry = handles.describe(name, kernel, reads(*slots), ROLES[name][1], 0)
        return entry._replace(takes_args=False)

    if "project_ehess" in given:
        given["riemannian_hessian"] = given["project_ehess"]
    if "inner" not in given:
        given.setdefault("riemannian_gradient", given["project"])
    given.setdefault("inner", ours("inner", _euclidean_inner, 1, 2))
    given.setdefault("transport", given["project"]._replace(inputs=reads(1, 2)))
    given.setdefault("transport_along", given["transport"])
    given.setdefault("nearest", given["retract"])
    given.setdefault("contains", ours("contains", _always))
    given.setdefault("hessian_terms", ours("hessian_terms", same, 1))
    flat_gradient = given.get("project" if factored else "riemannian_gradient")
    carry_momentum = given.get("carry_momentum", given["transport_along"])
    return (*map(given.get, ROLES), flat_gradient, given.get("precondition"), carry_momentum)


# A user's kernels are not remembered, for that would keep all that they refer to alive.
built_in_table = functools.cache(table_of)
