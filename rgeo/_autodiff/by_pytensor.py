"""Derivatives by PyTensor, as jitted functions, so that the whole solve stays compiled.

rgeo's cache keeps them under a digest of the tape. A graph is built only if they are not there.
"""

import functools
import hashlib
import importlib.metadata
import importlib.util
import itertools
import traceback
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core.errors import TypingError

from rgeo._autodiff.programs import remembered
from rgeo._autodiff.tape import Tape, Untraceable, is_users, refusal
from rgeo._autodiff.task import Derived, Function, Task, kinds
from rgeo._autodiff.tracing import Traced, stacked
from rgeo._native.jit import generic, public
from rgeo._native.layouts import leaves, mapped, named_leaves
from rgeo._numerics.extras import optional
from rgeo._numerics.sparse import Csr

_INPUTS = {"cost": 1, "egrad": 1, "ehess": 2, "residual": 1, "jvp": 2, "vjp": 2}
_ROLES = {"cost": ("cost", "egrad", "ehess"), "residual": ("residual", "jvp", "vjp")}
_MISTAKES = TypeError, ValueError, AttributeError, IndexError, NotImplementedError, TypingError


def _pytensor() -> Any:
    return optional("pytensor.tensor", "pytensor", "autodiff='pytensor'")


@functools.cache
def _version() -> str:
    return importlib.metadata.version("pytensor")


def _spelled(tree: Any) -> str:
    return f"({''.join(f'{_spelled(p)}, ' for p in tree)})" if isinstance(tree, tuple) else tree


def _defined(name: str, parameters: str, lines: list[str], **names: Any) -> Function:
    scope = {"__name__": __name__, **names}
    exec("\n    ".join([f"def {name}({parameters}):", *lines]), scope)
    return scope[name]


def _caller(function: Any, inputs: list[Any], output: Any) -> Function:
    """A function of one tuple of inputs, since PyTensor's own takes and gives flat lists."""
    places = itertools.count()
    answer = mapped(lambda leaf: f"out[{next(places)}]" + ".item()" * (leaf.ndim == 0), output)
    given = named_leaves(tuple(inputs), "given")
    values = (name if leaf.ndim else f"np.asarray({name})" for name, leaf in given)
    call = f"out = graph({', '.join(values)})"
    return _defined("call", "given", [call, f"return {_spelled(answer)}"], graph=function, np=np)


def _cached(role: str, content: Any, count: int, caller: Callable[[], Function]) -> Any:
    """A jitted function of its role's inputs and `count` data. Only compiling calls `caller`."""
    # PyTensor's own such filter is lost if it is first imported in the middle of a compilation.
    warnings.filterwarnings("ignore", ".* faster on contiguous", module="<string>|.*pytensor")
    name = f"{role}_{hashlib.sha256(repr((content, _version())).encode()).hexdigest()[:32]}"
    parameters = "".join(f"a{i}, " for i in range(_INPUTS[role] + count))
    body = generic(lambda given: caller())
    return public(_defined(name, parameters, [f"return body(({parameters}))"], body=body))


def _from_tape(role: str, form: Any, tape: Tape, content: Any) -> dict[str, Any]:
    if importlib.util.find_spec("pytensor") is None:
        _pytensor()
    steps, places, result = tape.steps, tape.places, content[-1]  # but not the data

    @functools.cache
    def derived() -> tuple[Any, list[Any]]:
        from rgeo._autodiff.graphs import derivatives
        from rgeo._autodiff.replay import replay

        inputs, values = replay(role, steps, places)
        queue = iter(inputs)
        return derivatives(role, values[result], mapped(lambda _: next(queue), form)), list(queue)

    def caller(name: str) -> Function:
        from rgeo._autodiff.graphs import jitted

        graphs, data = derived()
        inputs, output = graphs[name]
        return _caller(jitted(inputs + data, output)[0], inputs + data, output)

    count = len(tape.data)
    return {n: _cached(n, content, count, functools.partial(caller, n)) for n in _ROLES[role]}


def _is_data(arg: Any, varies: bool) -> bool:
    if isinstance(arg, np.ndarray):
        return arg.dtype.kind in "biufc"
    return isinstance(arg, float | np.floating) or varies


def _argument(tape: Tape, arg: Any, place: int, varies: bool) -> Any:
    if isinstance(arg, Csr):
        import scipy.sparse

        return scipy.sparse.csr_array(arg[:3], arg.shape)
    if not _is_data(arg, varies):
        return arg
    return Traced(tape, tape.add_datum(arg, place)[1], np.asarray(arg), False)


def _require_value(role: str, shape: tuple[int, ...]) -> None:
    if role == "cost" and any(n != 1 for n in shape):
        raise ValueError(f"what cost returned must be a real scalar, but has shape {shape}")


def _failure(task: Task, error: Exception, cause: Any) -> TypeError:
    """The error, at the last line of the user's that it passed."""
    frames = [pair for pair in traceback.walk_tb(error.__traceback__) if is_users(pair[0])]
    if frames:
        return refusal(task.role, (frames[-1][0].f_code.co_filename, frames[-1][1]), cause)
    task.require_parameters()
    return TypeError(f"autodiff='pytensor' cannot differentiate what {task.role} returned: {cause}")


def _involves_pytensor(error: BaseException) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [str(frame.f_globals.get("__name__")) for frame in frames]
    return any(name.startswith("pytensor") for name in modules) or "TensorVariable" in str(error)


def _trace(task: Task) -> Derived:
    tape, varying = Tape(), task.occasion.varying

    def part(leaf: Any) -> Traced:
        example = np.ones(leaf.shape)
        return Traced(tape, tape.add("input", (), (), example, False), example, True)

    x = mapped(part, task.form)
    args = [_argument(tape, arg, i, i in varying) for i, arg in enumerate(task.args)]
    try:
        with np.errstate(all="ignore"):
            value = stacked(tape, task.function(x, *args))
            value._require_current(tape)
    except _MISTAKES as error:
        cause, is_theirs = tape.refused or error, _involves_pytensor(error)
        if isinstance(error, TypingError):
            cause = Untraceable("a jitted function cannot be traced; call its py_func")
        # It may be written for PyTensor's variables, which have methods and options of their own.
        is_final = isinstance(cause, Untraceable | ValueError | IndexError)
        if is_theirs or (not is_final and importlib.util.find_spec("pytensor")):
            try:
                return _trace_in_pytensor(task)
            except _MISTAKES as other:
                if is_theirs:
                    raise _failure(task, other, other) from other
        raise _failure(task, error, cause) from error
    _require_value(task.role, value._example.shape)
    content = task.role, kinds(task.form), tuple(tape.steps), value._step
    functions = remembered(content, lambda: _from_tape(task.role, task.form, tape, content))
    return Derived(functions, tuple(tape.data), tuple(tape.sources))


def _trace_in_pytensor(task: Task) -> Derived:
    """For a function that is written with PyTensor's own operations, and so needs its variables."""
    pt, role = _pytensor(), task.role
    from rgeo._autodiff.graphs import derivatives, frozen, jitted

    def variable(dtype: Any, shape: tuple[int, ...]) -> Any:
        return pt.tensor(dtype=dtype.name, shape=[1 if n == 1 else None for n in shape])

    x = mapped(lambda leaf: variable(leaf.dtype, leaf.shape), task.form)
    data = {
        i: variable(np.asarray(arg).dtype, np.shape(arg))
        for i, arg in enumerate(task.args)
        if _is_data(arg, i in task.occasion.varying)
    }
    value = task.function(x, *(data.get(i, arg) for i, arg in enumerate(task.args)))
    value = pt.stack(value) if isinstance(value, list | tuple) else pt.as_tensor(value)
    _require_value(role, value.type.shape)
    value, key = frozen(value, [*leaves(x), *data.values()])

    def compiled(name: str, inputs: list[Any], output: Any) -> Any:
        function, digest = jitted([*inputs, *data.values()], output)
        caller = _caller(function, [*inputs, *data.values()], output)
        return _cached(name, digest or uuid.uuid4(), len(data), lambda: caller)

    def compile_all() -> dict[str, Any]:
        return {name: compiled(name, *pair) for name, pair in derivatives(role, value, x).items()}

    functions = remembered((role, kinds(task.form), key), compile_all)
    return Derived(functions, (None,) * len(data), tuple(data))


def derive(task: Task) -> Derived:
    if not task.is_real:
        raise TypeError("PyTensor cannot differentiate complex points; use autodiff='jax'")
    functions, data, sources, _ = task.traced(_trace)
    own = [datum if i is None else task.args[i] for datum, i in zip(data, sources, strict=True)]
    return Derived(functions, tuple(own), sources)
