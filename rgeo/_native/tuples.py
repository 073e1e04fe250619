"""Loops over tuples whose parts differ in type.

Recursion on the rest of a tuple would compile a function for each length, and soon overflow
Python's stack. Here each type of part compiles once.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import WORD


def _loop(function: Any, count: int, result: Callable[..., Any], carries: bool) -> Any:
    def typer(typing_context: Any, *kinds: types.Type) -> Any:
        kinds, callee = (
            tuple(map(types.unliteral, kinds)),
            typing_context.resolve_value_type(function),
        )
        rows = [(*parts, types.intp, *kinds[count:]) for parts in zip(*kinds[:count], strict=True)]
        calls = {row: callee.get_call_type(typing_context, row, {}) for row in dict.fromkeys(rows)}
        answer = result(kinds, [calls[row].return_type for row in rows])

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given, answers = cgutils.unpack_tuple(builder, values[0], len(kinds)), []
            for i, row in enumerate(rows):
                parts = [builder.extract_value(whole, i) for whole in given[:count]]
                call = context.get_function(callee, calls[row])
                answers.append(call(builder, [*parts, WORD(i), *given[count:]]))
                if carries:
                    given[-1] = answers[-1]
            return given[-1] if carries else context.make_tuple(builder, answer, answers)

        return answer(types.StarArgTuple(kinds)), emit

    return intrinsic(typer)


def mapping(function: Any, count: int = 1) -> Any:
    """Takes `count` tuples of one length, and more arguments. Gives the tuple of
    `function(*parts, place, *more)`."""
    return _loop(function, count, lambda _, answers: types.BaseTuple.from_types(answers), False)


def folding(function: Any, count: int = 1) -> Any:
    """The same, but each answer is the last argument of the next call, and the last is returned."""
    return _loop(function, count, lambda kinds, _: kinds[-1], True)
