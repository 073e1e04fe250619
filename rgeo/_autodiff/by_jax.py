"""Derivatives by JAX, as Python functions."""

import functools
import itertools
from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from rgeo._autodiff import kept_hessian
from rgeo._autodiff.jax_precision import apart_in_float64
from rgeo._autodiff.jax_program import Program
from rgeo._autodiff.programs import remembered
from rgeo._autodiff.task import AtLastPoint, Derived, Function, Task
from rgeo._autodiff.through_factors import on_manifold
from rgeo._native.layouts import leaves, mapped
from rgeo._numerics.extras import optional
from rgeo._numerics.sparse import is_scipy_sparse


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


def _jax() -> Any:
    return optional("jax", "jax", "autodiff='jax'")


def _traced_places(args: tuple[Any, ...]) -> list[int]:
    return [i for i, arg in enumerate(args) if not (isinstance(arg, int | str) or callable(arg))]


@functools.cache
def _jitted_type() -> type:
    return type(_jax().jit(lambda: None))


def _widened(leaf: Any) -> Any:
    """In double precision. A NumPy array becomes a view, of which JAX remembers no conversion."""
    wide = {"f": np.float64, "c": np.complex128}.get(getattr(getattr(leaf, "dtype", 0), "kind", ""))
    if isinstance(leaf, np.ndarray | np.generic) or (wide and leaf.dtype != wide):
        return np.asarray(leaf, wide).view()
    return leaf


def _data(args: tuple[Any, ...]) -> list[Any]:
    """The leaves of the arguments that are traced."""
    return list(map(_widened, _jax().tree.leaves([args[i] for i in _traced_places(args)])))


def _call(task: Task, args: tuple[Any, ...], x: Any, data: Any) -> Any:
    """The function, with stand-ins for `_data(args)`."""
    tree, places = _jax().tree, _traced_places(args)
    given = tree.unflatten(tree.structure([args[i] for i in places]), data)
    chosen = dict(zip(places, given, strict=True))
    return task.call(x, *(chosen.get(i, arg) for i, arg in enumerate(args)))


def _original(task: Task) -> Function:
    jax, read = _jax(), task.reading()

    def original(x: Any) -> Any:
        with apart_in_float64(jax):
            args = read()
            x, data = jax.tree.map(jax.numpy.array, (x, _data(args)))
            parts = jax.tree.leaves(_call(task, args, x, data))
            return task.as_value(np.concatenate([np.asarray(part).ravel() for part in parts]))

    return original


def _trace(task: Task) -> tuple[Program, list[Any]]:
    """The program, and the arrays that the function closes over."""
    jax = _jax()

    def function(x: Any, data: Any) -> Any:  # a new function, of which JAX has no old trace
        return _call(task, task.args, x, data)

    x = mapped(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), task.form)
    closed = jax.make_jaxpr(function)(x, _data(task.args))
    kinds = closed.out_avals
    is_scalar = len(kinds) == 1 and kinds[0].size == 1 and kinds[0].dtype.kind != "c"
    if task.role == "cost" and not is_scalar:
        raise ValueError(f"what cost returned must be a real scalar, not {kinds}")
    key = task.form, _content(closed.jaxpr)
    program = remembered(key, lambda: Program(jax, closed.jaxpr, task.form))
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


def _of_cost(task: Task, program: Program, run: Function, shaped: Function) -> Derived:
    n, is_whole = program.size, program.has_small_hessian

    def expansion(x: Any) -> tuple[float, Any, Any]:
        terms = run("second_order" if is_whole else "first_order", x)
        return terms[0], shaped(terms[1 : n + 1]), terms[n + 1 :].reshape(-1, n)

    at = AtLastPoint(expansion).at

    def ehess(x: Any, u: Any) -> Any:
        return shaped(at(x)[2].dot(_flat(u)) if is_whole else run("ehess", x, _flat(u)))

    raw: dict[str, Function] = {"cost_and_egrad": lambda x: at(x, anew=True)[:2], "ehess": ehess}
    # A problem that the user holds may be solved on several threads at once.
    if is_whole and task.occasion.is_brief and task.is_real and not isinstance(task.form, tuple):
        kept = kept_hessian.KeptHessian(task.form.shape, lambda x: at(x)[2])
        return Derived(raw | {"ehess": kept_hessian.ehess}, kept.data, kept)
    return Derived(on_manifold(task.form, raw))


def derive(task: Task) -> Derived:
    if any(map(is_scipy_sparse, leaves(task.args))):
        raise TypeError(
            "args holds a SciPy sparse matrix, which JAX cannot take; write the function in NumPy "
            "and leave autodiff out"
        )
    if type(task.function) is _jitted_type():  # whose old trace may hold old data
        task = task._replace(function=cast(Any, task.function).__wrapped__)
    return _from_trace(task)._replace(original=_original(task))


def _from_trace(task: Task) -> Derived:
    jax = _jax()

    def parted(data: list[Any], packed: list[bool], are_fixed: bool) -> tuple[list[Any], list[Any]]:
        small = [np.asarray(datum).ravel() for datum in itertools.compress(data, packed)]
        large = [datum for datum, is_packed in zip(data, packed, strict=True) if not is_packed]
        # JAX may copy what it is given for good, and would then miss a change.
        return small, list(map(jax.device_put, large)) if are_fixed else large

    with apart_in_float64(jax):
        program, constants = task.traced(_trace)
        count, packed, is_brief = len(constants), program.is_packed, task.occasion.is_brief
        small, large = parted(constants, packed[:count], True)
        read = task.reading(lambda args: parted(_data(args), packed[count:], is_brief))

    def run(name: str, x: Any, *vector: Any) -> np.ndarray:
        small_args, large_args = read()
        return program.run(name, (_flat(x), *small, *small_args, *vector), large + large_args)

    shaped = _shaper(task.form)
    if task.role == "cost":
        return _of_cost(task, program, run, shaped)
    raw: dict[str, Function] = {"residual": lambda x: run("values", x)}
    if task.wants_jacobian:
        raw["jac"] = lambda x: shaped(run("jac", x))
    else:
        raw["jvp"] = lambda x, u: run("jvp", x, _flat(u))
        raw["vjp"] = lambda x, w: shaped(run("vjp", x, w))
    return Derived(on_manifold(task.form, raw))
