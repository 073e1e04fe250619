"""Derivatives by PyTensor, as Python functions, of a function that is written in its operations."""

import atexit
import contextlib
import dis
import os
import shutil
import sys
import tempfile
import threading
import traceback
import warnings
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from rgeo._autodiff.programs import remembered
from rgeo._autodiff.task import Derived, Function, Task, mapped_within
from rgeo._autodiff.through_factors import on_manifold
from rgeo._native.layouts import leaves, mapped
from rgeo._numerics.extras import optional

_SAME_VALUE = 1e-4  # relative; PyTensor may take a plain float in single precision
_probing = threading.RLock()  # two threads that set the filters of warnings would leave them set


def _pytensor() -> Any:
    """Its import fails unless it can make a folder, by default in the home folder."""
    flags, home = os.environ.get("PYTENSOR_FLAGS"), os.path.expanduser("~")
    if "pytensor" not in sys.modules and not os.access(home, os.W_OK):
        folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags or ''}"  # the last counts
    try:
        return optional("pytensor.tensor", "pytensor", "autodiff='pytensor'")
    finally:
        if flags is None:
            os.environ.pop("PYTENSOR_FLAGS", None)
        else:
            os.environ["PYTENSOR_FLAGS"] = flags


def _example(form: Any) -> Any:
    """A point without zeros or ties."""
    rng = np.random.default_rng(0)
    return mapped(lambda leaf: rng.uniform(0.25, 0.75, leaf.shape).astype(leaf.dtype), form)


def _is_pytensors(thing: Any) -> bool:
    if isinstance(thing, list | tuple):
        return any(map(_is_pytensors, thing))
    home = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return isinstance(home, str) and home.partition(".")[0] == "pytensor"


def _uses_pytensor(frame: FrameType) -> bool:
    scope, steps = frame.f_globals, dis.get_instructions(frame.f_code)
    named = [scope.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"]
    named += frame.f_locals.values()
    return _is_pytensors([sys.modules.get(scope.get("__name__", "")), *named])


def _wants_variables(error: Exception) -> bool:
    """Whether the function failed because it was given plain arrays."""
    if isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray | np.generic):
        return hasattr(_pytensor().TensorVariable, error.name or "")
    return any(_uses_pytensor(frame) for frame, _ in traceback.walk_tb(error.__traceback__))


def _probe(task: Task) -> bool:
    with _probing, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            return _is_pytensors(task.function(_example(task.form), *task.args))
        except Exception as error:
            with contextlib.suppress(Exception):  # as when PyTensor is not installed
                return _wants_variables(error)
            return False


def is_written_for(task: Task) -> bool:
    """Whether the function needs PyTensor's variables. It is tried on plain arrays alone, since a
    NumPy function may mean something else on variables, where `a == 1` is False."""
    return task.traced(_probe)


def _with_data(task: Task, args: tuple[Any, ...], convert: Function) -> list[Any]:
    """The arguments, with those converted whose numbers may change while the graph stays."""

    def converted(leaf: Any, varies: bool) -> Any:
        if isinstance(leaf, np.ndarray):
            return convert(leaf) if leaf.dtype.kind in "biufc" else leaf
        if isinstance(leaf, float | np.floating):
            return convert(np.asarray(leaf, float))
        is_number = isinstance(leaf, int | np.number | np.bool_)
        return convert(np.asarray(leaf)) if varies and is_number else leaf

    varying = task.occasion.varying
    return [mapped_within(converted, arg, i in varying) for i, arg in enumerate(args)]


def _data(task: Task, args: tuple[Any, ...]) -> list[np.ndarray]:
    data: list[np.ndarray] = []
    _with_data(task, args, data.append)
    return data


def _graph(task: Task, x: Any, args: Any) -> Any:
    pt, value = _pytensor(), task.call(x, *args)
    value = pt.stack(value) if isinstance(value, list | tuple) else pt.as_tensor(value)
    if value.dtype.startswith("complex"):
        raise TypeError(f"PyTensor cannot differentiate a complex {task.role}; use autodiff='jax'")
    if task.role == "residual":
        return value.astype("float64").ravel()
    if any(n not in (1, None) for n in value.type.shape):
        raise ValueError(
            f"what cost returned must be a real scalar, but has shape {value.type.shape}"
        )
    return value.astype("float64").reshape(())


def _require_same_meaning(task: Task, program: Any) -> None:
    """`original` is the program itself, so no later check would find that it is not what the
    function gives on plain arrays."""
    x = _example(task.form)
    try:
        plain = type(program)(_graph(task, x, task.args), [], []).run("values")[0]
        ours = program.run("values", *leaves(x), *_data(task, task.args))[0]
    except Exception:  # it takes variables alone, or is undefined there
        return
    tolerance = _SAME_VALUE * np.max(abs(plain), initial=0, where=np.isfinite(plain))
    if ours.shape != plain.shape or not np.allclose(ours, plain, 0, tolerance, equal_nan=True):
        raise TypeError(
            f"{task.role} gives one value on PyTensor's variables and another on plain arrays; "
            "write pt.eq and pt.neq in place of == and !="
        )


def _trace(task: Task) -> Any:
    pt, inputs = _pytensor(), []
    from rgeo._autodiff.pytensor_program import Program, frozen, own_settings

    def variable(like: Any) -> Any:
        inputs.append(pt.tensor(dtype=like.dtype.name, shape=like.shape))
        return inputs[-1]

    def checked() -> Program:
        program = Program(value, inputs[:count], inputs[count:])
        _require_same_meaning(task, program)
        return program

    with own_settings():
        x, count = mapped(variable, task.form), len(inputs)
        value, key = frozen(_graph(task, x, _with_data(task, task.args, variable)), inputs)
        return remembered((count, key), checked)


def derive(task: Task) -> Derived:
    if not task.is_real:
        raise TypeError("PyTensor cannot differentiate complex points; use autodiff='jax'")
    program, data = task.traced(_trace), task.reading(lambda args: _data(task, args))

    def run(name: str, x: Any, vector: Any = ()) -> list[np.ndarray]:
        return program.run(name, *leaves(x), *data(), *leaves(vector))

    def value(x: Any) -> Any:
        return task.as_value(run("values", x)[0])

    def as_point(parts: list[np.ndarray]) -> Any:
        arrays = iter(parts)
        return mapped(lambda _: next(arrays), task.form)

    raw: dict[str, Function] = {task.role: value}
    if task.role == "cost":
        raw["egrad"] = lambda x: as_point(run("egrad", x))
        raw["ehess"] = lambda x, u: as_point(run("ehess", x, u))
    else:
        raw["jvp"] = lambda x, u: run("jvp", x, u)[0]
        raw["vjp"] = lambda x, w: as_point(run("vjp", x, w))
    return Derived(on_manifold(task.form, raw), original=value)
