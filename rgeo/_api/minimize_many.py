"""The Python entry point for many problems at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from rgeo import product
from rgeo._api import preparation
from rgeo._api.cluster import solve_on_cluster
from rgeo._api.limits import as_bounds
from rgeo._api.minimize import METHODS, autodiff_for, method_for, uses_chance
from rgeo._api.own_method import own_solver
from rgeo._api.worker_threads import Batch, Each, solve_here
from rgeo._bundle.forms import as_arrays
from rgeo._bundle.manifold import Manifold, require_manifold
from rgeo._bundle.options import size
from rgeo._bundle.result import Result, Status
from rgeo._bundle.roles import PARTS
from rgeo._native.layouts import leaves, mapped, named_leaves
from rgeo._native.masks import unmasked
from rgeo._native.mistakes import generator
from rgeo._numerics.annotations import Point
from rgeo._numerics.given_args import resolved
from rgeo._numerics.resources import require_memory

EVERY_METHOD = METHODS | {name: ("gauss_newton", {"method": name}) for name in ("lm", "gn")}
_MOST_WORKERS = 4096  # threads: more than any machine has cores


def minimize_many(
    cost: Callable[..., Any] | None,
    x0: Any,
    manifold: Manifold,
    *,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    count: int | None = None,
    rng: Any = None,
    autodiff: str | None = None,
    workers: int | None = None,
    client: Any = None,
    **options: Any,
) -> Result:
    """Minimise a stack of problems, or one problem from many starts, on all cores.

    Each field of the result has a first axis over the items. An item that raises an exception gets
    the status `ERROR`, NaN for x and infinity for `fun`; only if all do is the first exception
    raised. Results do not depend on `workers` or `client`. Functions that are neither traced nor
    jitted hold the GIL.

    Parameters
    ----------
    x0 : one start for all items, a stack of starts, or None for random ones.
    args : as for `minimize`. Wrap an array in `Each` to give every item its own slice of it.
        Dask's futures stand for their results.
    method : as for `minimize`; or "lm" or "gn", with `residual=` and no cost. Your own solver is
        called from Python for each item, so under `@njit` give it `nogil=True`.
    count : the number of items, if neither x0 nor args tells.
    rng : a `numpy.random.Generator` or a seed, for `x0=None` and for methods that use chance. Each
        item gets random numbers of its own. With a given x0 the default is a fixed seed.
    autodiff : as for `minimize`.
    workers : threads. Default: `NUMBA_NUM_THREADS`, which is all cores, as is -1.
    client : a `dask.distributed.Client`, to solve on its cluster in chunks.
    options : the functions and options that `minimize` takes, but for `history`, `progress`,
        `constraints` and, outside least squares, `bounds`.
    """
    if not callable(method):
        method = method_for(method, options | {"autodiff": autodiff}, manifold)
    if method == "alm":
        raise TypeError(
            "minimize_many takes no constraints, and bounds only for least squares; call "
            "augmented_lagrangian.solve in a prange loop"
        )
    given = {"cost": cost} | {name: options.pop(name) for name in PARTS if name in options}
    if options.pop("history", False):
        raise TypeError("minimize_many keeps no history; solve one item alone for that")
    if callable(method):
        solve, settings = own_solver(method, options), {}
    else:
        solve, fixed = preparation.solver(method, EVERY_METHOD)
        settings = fixed | preparation.solver_options(solve, method, options)
        autodiff = autodiff_for(method, autodiff)
    require_manifold(manifold)
    if "bounds" in settings:
        settings["bounds"] = as_bounds(settings["bounds"], manifold)
    functions = {name: function for name, function in given.items() if function is not None}
    args = (args,) if isinstance(args, Each) else preparation.spread(args, functions)
    args = tuple(_checked(arg, f"args[{i}]") for i, arg in enumerate(args))
    x0 = resolved(x0)
    count = _count(x0, manifold, args, count)
    require_memory(
        f"the number of items, {count},", count, manifold._layout.end + len(Result._fields)
    )
    source = generator(0 if rng is None and x0 is not None else rng)
    starts, seeds = _starts(x0, manifold, source, count), np.zeros(count, np.int64)
    if uses_chance(method, settings):
        seeds = source.integers(1, 2**62, count)
    batch = Batch(manifold, functions, solve, settings, autodiff)
    with preparation.Announcing():
        if client is None:
            result, error = solve_here(batch, starts, seeds, resolved(args), _threads(workers))
        else:
            result, error = solve_on_cluster(client, batch, starts, seeds, args)
    if error is not None and np.all(result.status == Status.ERROR):
        try:
            raise error
        finally:
            del error  # or this frame and the traceback would keep each other
    return result


def _threads(workers: Any) -> int:
    if workers is None or (type(workers) is int and workers == -1):  # as in SciPy
        return numba.config.NUMBA_NUM_THREADS
    if size("workers", workers) > _MOST_WORKERS:
        raise ValueError(f"workers must be at most {_MOST_WORKERS}, not {workers}")
    return size("workers", workers)


def _checked(arg: Any, name: str) -> Any:
    if not isinstance(arg, Each):
        return arg
    stack = np.asarray(unmasked(resolved(arg.stack), name))
    if stack.ndim == 0 or stack.dtype.kind not in "biufc":
        raise TypeError("Each needs an array of numbers, with a first axis over the problems")
    return Each(stack)


def _stack_length(x0: Point, manifold: Manifold) -> int | None:
    first, form = next(leaves(x0)), next(leaves(manifold._form))
    return len(first) if first.ndim == len(form.shape) + 1 else None


def _count(x0: Any, manifold: Manifold, args: Sequence[Any], count: int | None) -> int:
    claims = {f"args[{i}]": len(arg.stack) for i, arg in enumerate(args) if isinstance(arg, Each)}
    stacked = None if x0 is None else _stack_length(as_arrays(x0, manifold._form, "x0"), manifold)
    claims |= {name: n for name, n in {"x0": stacked, "count": count}.items() if n is not None}
    if not claims:
        raise ValueError("nothing varies: give a stack as x0, an Each in args, or count")
    if len(set(claims.values())) > 1:
        raise ValueError(f"the numbers of items disagree: {claims}")
    return size("the number of items", next(iter(claims.values())))


def _starts(x0: Any, manifold: Manifold, rng: np.random.Generator, count: int) -> Point:
    if x0 is None:
        x0 = product.power(manifold, count).random_point(rng)
    given = named_leaves(as_arrays(x0, manifold._form, "x0"), "x0")

    def stack(leaf: Any) -> Any:
        name, array = next(given)
        if array.shape not in (leaf.shape, (count, *leaf.shape)):
            raise ValueError(
                f"{name} has shape {array.shape} but must have shape {leaf.shape}, "
                f"or {(count, *leaf.shape)} as a stack"
            )
        if not np.can_cast(array.dtype, leaf.dtype):
            raise ValueError(f"{name} is complex but must be real")
        return np.broadcast_to(array.astype(leaf.dtype, copy=False), (count, *leaf.shape))

    return mapped(stack, manifold._form)
