"""Derivatives by JAX or Autograd, as Python callables, and the choice of a backend."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.options import choose
from rgeo._door import pytensor_graphs
from rgeo._door.extras import optional
from rgeo._native.layouts import Factors, leaves, mapped

Function = Callable[..., Any]


def _conjugate(tree: Any) -> Any:
    """Both libraries give d/dRe - i d/dIm."""
    return mapped(np.conj, tuple(tree) if isinstance(tree, list) else tree)


def _jacobian_functions(
    jacobian: Function, forward: Function, backward: Function, dense: bool
) -> Any:
    if dense:
        return {"jac": lambda x, *args: _conjugate(jacobian(x, *args))}
    return {"jvp": forward, "vjp": lambda x, w, *args: _conjugate(backward(x, w, *args))}


@functools.lru_cache(32)
def _traced(role: str, function: Function, fixed: tuple[int, ...], dense: bool) -> Any:
    """JAX's compiled functions. The arguments at the places `fixed` are constants to it."""
    jax = optional("jax", "jax", "autodiff='jax'")
    x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

    def compiled(raw: Function, inputs: int) -> Function:
        fast = jax.jit(raw, static_argnums=[inputs + i for i in fixed])

        def in_float64(*values: Any) -> Any:
            with x64(True):  # for this call alone: the user's own setting stays
                return jax.device_get(fast(*values))

        return in_float64

    def along(raw: Function) -> Function:
        return compiled(lambda x, u, *args: jax.jvp(lambda y: raw(y, *args), (x,), (u,))[1], 2)

    if role == "cost":
        egrad, ehess = compiled(jax.grad(function), 1), along(jax.grad(function))
        derivatives = {
            "egrad": lambda *values: _conjugate(egrad(*values)),
            "ehess": lambda *values: _conjugate(ehess(*values)),
        }
    else:
        back = compiled(lambda x, w, *args: jax.vjp(lambda y: function(y, *args), x)[1](w)[0], 2)
        jacobian = compiled(jax.jacfwd(function), 1)
        derivatives = _jacobian_functions(jacobian, along(function), back, dense)
    return {role: compiled(function, 1)} | derivatives, x64


def _by_jax(role: str, function: Function, manifold: Manifold, args: Any, dense: bool) -> Any:
    fixed = tuple(i for i, arg in enumerate(args) if isinstance(arg, int | str) or callable(arg))
    functions, x64 = _traced(role, function, fixed, dense)
    jax = optional("jax", "jax", "")
    with x64(True):  # once, not at every call
        placed = [jax.device_put(a) if isinstance(a, np.ndarray) else a for a in args]
    return functions, tuple(placed)


def _by_autograd(role: str, function: Function, manifold: Manifold, args: Any, dense: bool) -> Any:
    autograd = optional("autograd", "autograd", "autodiff='autograd'")
    if role != "cost":
        derivatives = _jacobian_functions(
            autograd.jacobian(function),
            lambda x, u, *args: autograd.make_jvp(function)(x, *args)(u)[1],
            lambda x, w, *args: autograd.make_vjp(function)(x, *args)[0](w),
            dense and not isinstance(manifold._form, tuple),
        )
        return {role: function} | derivatives, args
    gradient = autograd.grad(function)
    traced: list[Any] = [None, None]

    def ehess(x: Any, u: Any, *args: Any) -> Any:
        key = [leaf.tobytes() for leaf in leaves(x)]
        if key != traced[0]:  # one trace serves every product at a point
            traced[:] = key, autograd.make_vjp(gradient)(x, *args)[0]
        return _conjugate(traced[1](u))

    derivatives = {"egrad": lambda x, *args: _conjugate(gradient(x, *args)), "ehess": ehess}
    return {role: function} | derivatives, args


def differentiate(
    backend: str, functions: dict[str, Any], manifold: Manifold, args: tuple[Any, ...]
) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """The functions with their derivatives filled in, and the arguments that they then take."""
    backends = {"pytensor": pytensor_graphs.differentiate, "jax": _by_jax, "autograd": _by_autograd}
    derive = choose("autodiff", backend, backends)
    role = "residual" if "residual" in functions else "cost"
    if others := functions.keys() - {role, "preconditioner", "callback"}:
        raise TypeError(f"autodiff makes the derivatives, so leave out {', '.join(sorted(others))}")
    if not callable(functions.get(role)):
        raise TypeError(f"autodiff needs a function as {role}")
    if any(isinstance(part.form, Factors) for part in manifold._parts):
        raise TypeError("autodiff cannot give the whole-matrix derivatives that fixed_rank needs")
    parts = list(leaves(manifold._form))
    dense = sum(leaf.doubles for leaf in parts) <= 500 and all(p.dtype.kind == "f" for p in parts)
    source = getattr(functions[role], "py_func", functions[role])
    derived, own_args = derive(role, source, manifold, args, dense)
    return functions | derived, own_args
