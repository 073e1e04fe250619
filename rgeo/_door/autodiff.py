"""Derivatives by JAX or Autograd, as Python callables, and the choice of a backend."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.options import choose
from rgeo._door import pytensor_graphs
from rgeo._door.extras import optional
from rgeo._door.programs import remembered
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


def _in_float64(jax: Any) -> Any:
    """For one call alone: the user's own setting stays."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


def _executable(lowered: Any) -> Any:
    text = lowered.as_text()
    if "callback" in text:  # the text does not say which Python function that is
        return lowered.compile()
    program = hashlib.sha256(text.encode()).digest(), lowered.in_tree, lowered.out_tree
    return remembered(program, lowered.compile)


def _traced(role: str, function: Function, fixed: dict[int, Any], dense: bool) -> Any:
    """JAX's compiled functions. `fixed` has the arguments that are constants to it, by place."""
    jax = optional("jax", "jax", "")

    def of_arrays(x: Any, *args: Any) -> Any:  # a new function, of which JAX has no old trace
        return function(x, *(fixed.get(i, arg) for i, arg in enumerate(args)))

    def compiled(raw: Function, inputs: int) -> Function:
        executables: list[Any] = []

        def run(*given: Any) -> Any:
            values = [None if i - inputs in fixed else value for i, value in enumerate(given)]
            with _in_float64(jax):
                if not executables:
                    executables.append(_executable(jax.jit(raw, keep_unused=True).lower(*values)))
                return jax.device_get(executables[0](*values))

        return run

    def along(raw: Function) -> Function:
        return compiled(lambda x, u, *args: jax.jvp(lambda y: raw(y, *args), (x,), (u,))[1], 2)

    if role == "cost":
        egrad, ehess = compiled(jax.grad(of_arrays), 1), along(jax.grad(of_arrays))
        derivatives = {
            "egrad": lambda *values: _conjugate(egrad(*values)),
            "ehess": lambda *values: _conjugate(ehess(*values)),
        }
    else:
        back = compiled(lambda x, w, *args: jax.vjp(lambda y: of_arrays(y, *args), x)[1](w)[0], 2)
        jacobian = compiled(jax.jacfwd(of_arrays), 1)
        derivatives = _jacobian_functions(jacobian, along(of_arrays), back, dense)
    return {role: compiled(of_arrays, 1)} | derivatives


def _by_jax(
    role: str, function: Function, manifold: Manifold, args: Any, dense: bool, traces: Any
) -> Any:
    jax = optional("jax", "jax", "autodiff='jax'")
    fixed = {i: arg for i, arg in enumerate(args) if isinstance(arg, int | str) or callable(arg)}
    if role not in traces:
        traces[role] = _traced(role, function, fixed, dense)
    with _in_float64(jax):  # once, not at every call
        placed = [jax.device_put(a) if isinstance(a, np.ndarray) else a for a in args]
    return traces[role], tuple(placed)


def _by_autograd(
    role: str, function: Function, manifold: Manifold, args: Any, dense: bool, traces: Any
) -> Any:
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
    backend: str,
    functions: dict[str, Any],
    manifold: Manifold,
    args: tuple[Any, ...],
    traces: dict[Any, Any],
) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """The functions with their derivatives filled in, and the arguments that they then take.
    The cost is traced anew, since what it reads may have changed, unless `traces` has it."""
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
    derived, own_args = derive(role, source, manifold, args, dense, traces)
    return functions | derived, own_args
