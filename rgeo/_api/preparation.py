"""What the Python entry points share: cleaning input, checking options, announcing compilation."""

import contextlib
import difflib
import functools
import importlib
import inspect
import itertools
import numbers
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from rgeo._api import rebinding
from rgeo._api.progress import showing
from rgeo._autodiff.task import Occasion
from rgeo._bundle.forms import as_arrays
from rgeo._bundle.hints import for_keyword, for_method
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.options import choose
from rgeo._bundle.result import Result, Status
from rgeo._bundle.roles import Function
from rgeo._native.adapter import CompileError
from rgeo._native.handles import is_jitted
from rgeo._native.jit import is_own, on_compile
from rgeo._native.masks import unmasked
from rgeo._numerics.annotations import Point
from rgeo._numerics.cleaning import cleaned
from rgeo._numerics.given_args import as_args
from rgeo._problem.problem import Problem, bound, is_bridged

_INPUTS = {"cost": 1, "cost_and_egrad": 1, "residual": 1, "field": 1, "batch_egrad": 2}

_visit = threading.local()


def _announce(function: Any) -> None:
    if is_own(function) and getattr(_visit, "unannounced", False):
        _visit.unannounced = False
        if sys.stderr is not None and sys.stderr.isatty():
            print("rgeo: compiling; later runs will load the result from a cache", file=sys.stderr)


on_compile(_announce)


class Announcing(contextlib.ContextDecorator):
    """While it lasts, the first miss of the cache is reported on a terminal."""

    def __enter__(self) -> None:
        _visit.unannounced = True

    def __exit__(self, *error: Any) -> None:
        _visit.unannounced = False


def starting_point(x0: Any, manifold: Manifold, rng: Any) -> Point:
    given = manifold.random_point(rng) if x0 is None else x0
    return as_arrays(given, manifold._form, "x0")


def spread(args: Any, functions: Mapping[str, Any]) -> tuple[Any, ...]:
    """`as_args`, for a problem's functions."""
    if type(args) is tuple:
        return args
    role = next((name for name in _INPUTS if functions.get(name) is not None), "cost")
    return as_args(args, functions.get(role), _INPUTS[role], prefers_items=role == "residual")


def _readings(args: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    """Ways to pass `args`, best first. Only the compiler can tell indices from integer data."""
    clean = tuple(map(cleaned, args))
    yield clean
    whole = [i for i, a in enumerate(clean) if isinstance(a, np.ndarray) and a.dtype.kind in "biu"]
    subsets = (c for n in range(len(whole)) for c in itertools.combinations(whole, n + 1))
    for chosen in [*itertools.islice(subsets, 14), *[whole] * (len(whole) > 3)]:
        yield tuple(a.astype(float) if i in chosen else a for i, a in enumerate(clean))
    if any(a is not b for a, b in zip(args, clean)):
        yield args


def bind(
    manifold: Manifold,
    functions: Mapping[str, Any],
    args: Any,
    autodiff: str | None = None,
    occasion: Occasion | None = None,
) -> Problem:
    """A problem, for one call, from a tuple of arguments in any form. Problems that differ only in
    the numbers in their arguments may share an occasion."""
    given = {name: function for name, function in functions.items() if function is not None}
    derived: tuple[str, ...] = ()
    if is_bridged(autodiff):
        args, derived = tuple(map(cleaned, unmasked(args, "args"))), ("cost", "residual")
    if not any(is_jitted(function) for name, function in given.items() if name not in derived):
        return bound(manifold, given, args, autodiff, occasion or Occasion())
    errors = []
    for reading in _readings(unmasked(args, "args")):
        try:
            return bound(manifold, given, reading, autodiff, occasion or Occasion())
        except CompileError as error:
            errors.append(error.with_traceback(None))  # which would hold this frame, and the data
    raise errors[0]


def bind_to_solve(
    manifold: Manifold, functions: Mapping[str, Any], args: Any, autodiff: str | None
) -> Any:
    """`bind`, for a problem that only a solver will see. That is quicker the second time."""
    if is_bridged(autodiff):
        return bind(manifold, functions, args, autodiff)
    if problem := rebinding.rebound(manifold, functions, args, autodiff):
        return problem
    problem = bind(manifold, functions, args, autodiff)
    rebinding.note(problem, functions, args, autodiff)
    return problem


@functools.cache
def _solve_of(module: str) -> Any:
    return importlib.import_module(f"rgeo.{module}").solve


def solver(method: str, methods: Mapping[str, tuple[str, dict[str, Any]]]) -> tuple[Any, Any]:
    """A method's `solve`, imported only now, and the options that select the method."""
    if hint := isinstance(method, str) and for_method(method):
        raise ValueError(f"there is no method {method!r}; {hint}")
    module, options = choose("method", method, methods)
    return _solve_of(module), options


@functools.cache
def _parameters(solve: Any) -> dict[str, Any]:
    """A solver's options, and their annotations."""
    parameters = list(inspect.signature(solve.py_func).parameters.values())
    return {p.name: p.annotation for p in parameters if p.default is not p.empty}


def converted(name: str, value: Any, annotation: Any) -> Any:
    kinds = getattr(annotation, "__args__", (annotation,))
    if value is None and type(None) in kinds:
        return None
    if bool in kinds and isinstance(value, bool | np.bool_ | int):
        return bool(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if float in kinds:
            return float(value)
        if int in kinds and (bounded := min(float(value), 2.0**62)).is_integer():
            return int(bounded)
    if (str in kinds and isinstance(value, str)) or (Function in kinds and callable(value)):
        return value
    wanted = {bool: "True or False", float: "a number", int: "a whole number", str: "a string"}
    if kinds[0] in wanted:
        raise TypeError(f"{name} must be {wanted[kinds[0]]}, not {value!r}")
    return value


def refuse_option(method: str, name: str, known: list[str]) -> NoReturn:
    near = difflib.get_close_matches(name, known, 1)
    hint = f"did you mean {near[0]!r}?" if near else f"it takes {', '.join(known)}"
    raise TypeError(f"method {method!r} has no option {name!r}; {for_keyword(name) or hint}")


def solver_options(solve: Any, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not None, checked against a solver's signature."""
    known = _parameters(solve)
    settings = {}
    for name, value in given.items():
        if name not in known:
            refuse_option(method, name, list(known))
        if value is not None:
            is_ready = type(value) is known[name] is not int
            settings[name] = value if is_ready else converted(name, value, known[name])
    return settings


def watched(progress: Any, functions: dict[str, Any]) -> Any:
    """`Announcing`, with the callback among `functions` made to show any progress asked for."""
    return Announcing() if progress is None or progress is False else _shown(progress, functions)


@contextlib.contextmanager
def _shown(progress: Any, functions: dict[str, Any]) -> Iterator[None]:
    with Announcing(), showing(progress, functions.get("callback")) as functions["callback"]:
        yield


def refuse_bad_start(result: Result, what: str = "the cost") -> Result:
    """NaN at x0 is bad input, not a failure: nothing was tried."""
    if result.status == Status.NOT_FINITE and result.nit == 0:
        if np.isfinite(result.fun):
            is_gradient = not np.isfinite(result.grad_norm)
            what = "the gradient" if is_gradient else "the Hessian or the preconditioner"
        raise ValueError(f"{what} is NaN or infinite at x0; check the function and its args")
    return result
