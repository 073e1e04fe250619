"""From derivatives with respect to the factors of u s v' to those on the manifold of fixed rank.

The tangent (a, c, b) moves the factors by p = a inv(s), c and q = b inv(s)' at first order. The
second order is that of the orthographic retraction (Absil and Malick, 2012), with its bases made
orthonormal: u gains -p c inv(s) - u p'p / 2, v the like, and s gains (p'p s + s q'q) / 2. So no
(m, n) matrix is formed, and the cost need only be right where the bases are orthonormal.

The results still need projecting.
"""

from typing import Any

import numpy as np

from rgeo._autodiff.task import AtLastPoint, Function
from rgeo._native.layouts import Factors, has_factors


def _adjoint(a: Any) -> Any:
    return a.conj().mT


def _on_factors(formula: Function) -> Function:
    """Extends `formula(inverse of s, x, value, ...)` to any point. Other parts keep their value."""

    def extended(invert: Function, x: Any, value: Any, *more: Any) -> Any:
        if isinstance(x, Factors):
            return formula(invert(x.s), x, *(Factors(*tree) for tree in (value, *more)))
        if not isinstance(x, tuple):
            return value
        return tuple(extended(invert, *parts) for parts in zip(x, value, *more, strict=True))

    return extended


@_on_factors
def lifted(inverse: Any, x: Factors, tangent: Factors) -> Factors:
    return Factors(tangent.u @ inverse, tangent.s, tangent.v @ _adjoint(inverse))


@_on_factors
def lowered(inverse: Any, x: Factors, gradient: Factors) -> Factors:
    """The adjoint of `lifted`."""
    return Factors(gradient.u @ _adjoint(inverse), gradient.s, gradient.v @ inverse)


@_on_factors
def curved(inverse: Any, x: Factors, product: Factors, gradient: Factors, move: Factors) -> Factors:
    """The Hessian's product with a lifted tangent, plus what the second order adds to it."""
    (gu, gs, gv), (p, c, q) = gradient, move
    left, right = gs @ _adjoint(x.s) - _adjoint(x.u) @ gu, _adjoint(gs) @ x.s - _adjoint(x.v) @ gv
    return Factors(
        product.u - gu @ _adjoint(c @ inverse) + p @ (left + _adjoint(left)) / 2,
        product.s - _adjoint(p) @ gu @ _adjoint(inverse) - _adjoint(inverse) @ (_adjoint(gv) @ q),
        product.v - gv @ (inverse @ c) + q @ (right + _adjoint(right)) / 2,
    )


def on_manifold(form: Any, raw: dict[str, Function]) -> dict[str, Function]:
    """The same for a backend's Python functions."""
    if not has_factors(form):
        return raw
    invert = np.linalg.inv
    if "residual" in raw:
        return raw | {
            "jvp": lambda x, u: raw["jvp"](x, lifted(invert, x, u)),
            "vjp": lambda x, w: lowered(invert, x, raw["vjp"](x, w)),
        }
    gradient_of = raw.get("egrad") or (lambda x: raw["cost_and_egrad"](x)[1])
    gradient = AtLastPoint(gradient_of).at

    def egrad(x: Any) -> Any:
        return lowered(invert, x, gradient(x, anew=True))

    def ehess(x: Any, u: Any) -> Any:
        move, slopes = lifted(invert, x, u), gradient(x)
        return lowered(invert, x, curved(invert, x, raw["ehess"](x, move), slopes, move))

    cost = raw.get("cost") or (lambda x: raw["cost_and_egrad"](x)[0])
    return {"cost": cost, "egrad": egrad, "ehess": ehess}
