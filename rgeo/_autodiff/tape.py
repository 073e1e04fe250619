"""The record of the NumPy calls that a function makes, as plain tuples.

It is quick to make and to compare, where a graph of PyTensor's takes ten times a small solve.
Numbers and arrays that the function takes from elsewhere become inputs, and sizes are left out. So
equal records are the same program, whatever the data.
"""

import functools
import linecache
import sys
import warnings
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

_LIBRARIES = {"rgeo", "numpy", "scipy", "numba", "pytensor"}
_LONG, _TOO_LONG = 300, 5000  # steps; the compiler takes about a second for every ten
_MOST_NUMBERS = 100  # further ones become part of the program

Place = tuple[str, int]  # a file and a line


class Untraceable(TypeError):
    """What the function did cannot be differentiated."""


class Step(NamedTuple):
    """A call, or with the name "input" the next of the inputs. An operand is ("step", index),
    ("constant", its type's name, value), or "tuple", "list", "slice" or "sparse" and operands."""

    name: str
    operands: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    dtype: str  # its letter
    pattern: tuple[bool, ...]  # whether each axis has length 1, which changes broadcasting


@functools.cache
def _is_users_module(name: str | None) -> bool:
    return str(name).partition(".")[0] not in _LIBRARIES


def is_users(frame: FrameType) -> bool:
    return _is_users_module(frame.f_globals.get("__name__"))


def users_place() -> Place:
    frame = sys._getframe(4)
    while not _is_users_module(frame.f_globals.get("__name__")) and frame.f_back:
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


def refusal(role: str, place: Place, cause: Any) -> TypeError:
    source = linecache.getline(*place).strip()
    where = f"line {place[1]} of {place[0]}" + f", `{source}`" * bool(source)
    return TypeError(f"autodiff='pytensor' cannot differentiate {role} at {where}: {cause}")


class Tape:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.places: list[Place] = []
        self.data: list[Any] = []  # the inputs that follow the point's, or None for one of args
        self.sources: list[int | None] = []  # their places in args
        self.refused: Untraceable | None = None  # NumPy may put an error of its own in its place
        self._captured: dict[int, tuple[Any, np.ndarray, Any]] = {}

    def refuse(self, cause: str) -> Untraceable:
        self.refused = Untraceable(cause)
        return self.refused

    def add(self, name: str, operands: Any, keywords: Any, example: Any, is_ragged: bool) -> int:
        count = len(self.steps)
        if count == _TOO_LONG:
            raise self.refuse(f"it takes over {count} steps; write its loops as array operations")
        place = ("", 0) if name == "input" else users_place()
        if count == _LONG:
            advice = "this compiles slowly; write its loops as array operations"
            message = f"autodiff='pytensor' has traced {count} steps, and {advice}"
            warnings.warn_explicit(message, RuntimeWarning, *(place if place[1] else users_place()))
        pattern = (False,) * example.ndim
        if 1 in example.shape and not is_ragged:
            pattern = tuple(n == 1 for n in example.shape)
        self.steps.append(Step(name, operands, keywords, example.dtype.char, pattern))
        self.places.append(place)
        return count

    def add_datum(self, value: Any, source: int | None = None) -> tuple[str, int]:
        self.data.append(value if source is None else None)
        self.sources.append(source)
        return "step", self.add("input", (), (), np.asarray(value), False)

    def capture_number(self, value: float) -> Any:
        if len(self.data) < _MOST_NUMBERS:
            return self.add_datum(float(value))
        return "constant", "float", float(value)

    def capture_array(self, array: np.ndarray) -> Any:
        """A copy is kept, since the function may go on to change it."""
        _, kept, operand = self._captured.get(id(array), (None, None, None))
        if kept is None or kept.shape != array.shape or not (kept == array).all():
            wide = {"f": np.float64, "c": np.complex128, "b": bool}.get(array.dtype.kind, np.int64)
            kept = np.array(array, wide, order="C")
            operand = self.add_datum(kept)
            self._captured[id(array)] = array, kept, operand
        return operand
