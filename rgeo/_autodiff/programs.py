"""What autodiff libraries have compiled lately, by the whole content of the traced program."""

import functools
from collections.abc import Callable, Hashable
from typing import Any


@functools.lru_cache(256)
def _shelf(program: Hashable) -> list[Any]:
    return []


def remembered(program: Hashable, compile_it: Callable[[], Any]) -> Any:
    """`compile_it()`, or what that gave for an equal program."""
    shelf = _shelf(program)
    if not shelf:
        shelf.append(compile_it())
    return shelf[0]
