"""Derivatives by JAX, as Python functions.

Even a trivial call of JAX takes as long as some twenty of a small jitted gradient. So the cost
comes with its gradient, and a small Hessian is computed whole, once at each point.
"""

import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import numpy as np

from rgeo._autodiff.programs import remembered
from rgeo._autodiff.task import AtLastPoint, Derived, Function, Task
from rgeo._autodiff.through_factors import on_manifold
from rgeo._native.layouts import leaves, mapped
from rgeo._native.mistakes import require_parameters
from rgeo._numerics.extras import optional

_WHOLE_SIZE, _WHOLE_FLOPS = 128, 1e6  # up to which a Hessian takes no longer than a few calls
_PLACED_BYTES = 32_000  # below this, handing an array over at each call is the quicker way


def _in_float64(jax: Any) -> Any:
    """For one call alone: the user's own setting stays."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


def _content(jaxpr: Any) -> Hashable:
    """A key that no other program has. Inner programs count by identity, so an equal program may
    have another."""
    places = {variable: i for i, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    steps: list[Any] = [variable.aval for variable in places]

    def name(atom: Any) -> Hashable:
        return (atom.aval, np.asarray(atom.val).tobytes()) if hasattr(atom, "val") else places[atom]

    for equation in jaxpr.eqns:
        steps.append((equation.primitive, *map(name, equation.invars), *equation.params.items()))
        places |= {variable: (len(steps), i) for i, variable in enumerate(equation.outvars)}
    key = len(jaxpr.constvars), *steps, *map(name, jaxpr.outvars)
    try:
        hash(key)
    except TypeError:
        return object()
    return key


class _Program:
    """What is compiled of one traced function. Each method takes a flat point first, in which a
    complex number is two real ones, and then the traced constants and arguments."""

    def __init__(self, jax: Any, jaxpr: Any, form: Any) -> None:
        self.jax, self.jaxpr, self.form = jax, jaxpr, form
        self.executables: dict[str, Any] = {}
        self.has_loops = False

    def values(self, flat: Any, data: Any) -> Any:
        jnp, parts, start, count = self.jax.numpy, [], 0, len(self.jaxpr.constvars)
        for leaf in leaves(self.form):
            part, start = flat[start : start + leaf.doubles], start + leaf.doubles
            part = self.jax.lax.complex(part[::2], part[1::2]) if leaf.dtype.kind == "c" else part
            parts.append(part.reshape(leaf.shape))
        outputs = self.jax.core.eval_jaxpr(self.jaxpr, data[:count], *parts, *data[count:])
        return jnp.concatenate([jnp.ravel(output) for output in outputs])

    def cost(self, flat: Any, data: Any) -> Any:
        return self.values(flat, data)[0].astype(float)

    def cost_and_egrad(self, flat: Any, data: Any) -> Any:
        return self.jax.numpy.hstack(self.jax.value_and_grad(self.cost)(flat, data))

    def hessian(self, flat: Any, data: Any) -> Any:
        return self.jax.hessian(self.cost)(flat, data)

    def ehess(self, flat: Any, u: Any, data: Any) -> Any:
        return self.jax.jvp(lambda y: self.jax.grad(self.cost)(y, data), (flat,), (u,))[1]

    def jac(self, flat: Any, data: Any) -> Any:
        return self.jax.jacfwd(self.values)(flat, data)

    def jvp(self, flat: Any, u: Any, data: Any) -> Any:
        return self.jax.jvp(lambda y: self.values(y, data), (flat,), (u,))[1]

    def vjp(self, flat: Any, w: Any, data: Any) -> Any:
        return self.jax.vjp(lambda y: self.values(y, data), flat)[1](w)[0]

    def _compile(self, name: str, given: tuple[Any, ...]) -> Any:
        function = functools.partial(getattr(self, name))  # of which JAX has no old trace
        lowered = self.jax.jit(function, keep_unused=True).lower(*given)
        text = lowered.as_text()
        self.has_loops |= "while" in text
        if "callback" in text:  # the text does not say which Python function that is
            return lowered.compile()
        return remembered(hashlib.sha256(text.encode()).digest(), lowered.compile)

    def run(self, name: str, *given: Any) -> np.ndarray:
        with _in_float64(self.jax):
            if name not in self.executables:
                self.executables[name] = self._compile(name, given)
            return np.asarray(self.executables[name](*given))

    @functools.cached_property
    def has_small_hessian(self) -> bool:
        """To be asked after the first gradient."""
        work = self.executables["cost_and_egrad"].cost_analysis()
        flops = work.get("flops", 0) + 20 * work.get("transcendentals", 0) if work else np.inf
        size = sum(leaf.doubles for leaf in leaves(self.form))
        return size <= _WHOLE_SIZE and size * flops <= _WHOLE_FLOPS and not self.has_loops


def _trace(jax: Any, task: Task, traced: list[int]) -> tuple[_Program, list[Any]]:
    """The program, and the arrays that the function closes over."""

    def function(x: Any, *given: Any) -> Any:  # a new function, of which JAX has no old trace
        chosen = dict(zip(traced, given, strict=True))
        try:
            return task.function(x, *(chosen.get(i, arg) for i, arg in enumerate(task.args)))
        except TypeError:
            require_parameters(task.role, task.function, 1, len(task.args), isinstance(x, tuple))
            raise

    x = mapped(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), task.form)
    closed = jax.make_jaxpr(function)(x, *(task.args[i] for i in traced))
    kinds = closed.out_avals
    is_scalar = len(kinds) == 1 and kinds[0].size == 1 and kinds[0].dtype.kind != "c"
    if task.role == "cost" and not is_scalar:
        raise ValueError(f"what cost returned must be a real scalar, not {kinds}")
    key = task.form, _content(closed.jaxpr)
    program = remembered(key, lambda: _Program(jax, closed.jaxpr, task.form))
    return program, [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]


def _flat(x: Any) -> np.ndarray:
    if isinstance(x, tuple):
        return np.concatenate([_flat(part) for part in x])
    return x.ravel() if x.itemsize == 8 else x.ravel().view(float)


def _shaper(form: Any) -> Function:
    """From an array whose last axis is a flat point to a point, or to a tuple of its columns."""
    if not isinstance(form, tuple) and form.dtype.kind == "f":
        return lambda flat: flat.reshape(form.shape) if flat.ndim == 1 else flat
    ends = np.cumsum([leaf.doubles for leaf in leaves(form)])

    def shaped(flat: np.ndarray) -> Any:
        parts, rows = iter(np.split(flat, ends, axis=-1)), flat.shape[:-1]
        return mapped(lambda leaf: next(parts).view(leaf.dtype).reshape(*rows, *leaf.shape), form)

    return shaped


def derive(task: Task) -> Derived:
    jax, args = optional("jax", "jax", "autodiff='jax'"), task.args
    traced = [i for i, arg in enumerate(args) if not (isinstance(arg, int | str) or callable(arg))]

    def placed(value: Any) -> Any:
        is_large = isinstance(value, np.ndarray) and value.nbytes > _PLACED_BYTES
        return jax.device_put(value) if is_large else value

    with _in_float64(jax):
        program, constants = task.occasion.traced(lambda: _trace(jax, task, traced))
        given = jax.tree.leaves([args[i] for i in traced])
        data = *map(placed, constants), *(map(placed, given) if task.occasion.is_brief else given)
    run, shaped = program.run, _shaper(task.form)
    hessian = AtLastPoint(lambda x: run("hessian", _flat(x), data))

    def cost_and_egrad(x: Any) -> tuple[float, Any]:
        both = run("cost_and_egrad", _flat(x), data)
        return both[0], shaped(both[1:])

    def ehess(x: Any, u: Any) -> Any:
        if program.has_small_hessian:
            return shaped(hessian(x).dot(_flat(u)))
        return shaped(run("ehess", _flat(x), _flat(u), data))

    raw: dict[str, Function] = {"residual": lambda x: run("values", _flat(x), data)}
    if task.role == "cost":
        raw = {"cost_and_egrad": hessian.forgetting(cost_and_egrad), "ehess": ehess}
    elif task.wants_jacobian:
        raw["jac"] = lambda x: shaped(run("jac", _flat(x), data))
    else:
        raw["jvp"] = lambda x, u: run("jvp", _flat(x), _flat(u), data)
        raw["vjp"] = lambda x, w: shaped(run("vjp", _flat(x), w, data))
    return Derived(on_manifold(task.form, raw))
