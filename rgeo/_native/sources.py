"""Which source a module's compiled code can depend on: its own, and all that it imports in turn.

That covers callees, inlined helpers, the layouts of structs and constants alike. It leaves out the
modules that say that they are for Python alone, which a test holds them to.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

_SITE = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
_LOADER: Any = sys.modules[__name__].__loader__  # it reads from archives too

# Parsing would add a tenth of a second to every process. A test holds this to what `ast` finds.
_IMPORT = re.compile(rb"\n *(?:from (rgeo[\w.]*) import (\([^)]*\)|.*)|import (rgeo[\w.]*))")

_PYTHON_ONLY = b"\nNo compiled code depends on this module.\n"

_homes: dict[Any, str] = {}


@functools.cache
def _read(module: str) -> bytes | None:
    """The source of a module that is not a package."""
    with contextlib.suppress(OSError):
        return _LOADER.get_data(os.path.join(_SITE, *module.split(".")) + ".py")
    return None


def imports(module: str) -> Iterator[str]:
    """The modules of rgeo that a module imports."""
    for origin, names, whole in _IMPORT.findall(b"\n" + (_read(module) or b"")):
        base = (origin or whole).decode()
        if _read(base) is not None:
            yield base
        else:
            inside = (f"{base}.{name}" for name in re.findall(r"\w+", names.decode()))
            yield from (name for name in inside if _read(name) is not None)


@functools.cache
def is_python_only(module: str) -> bool:
    return _PYTHON_ONLY in (_read(module) or b"").replace(b"\r", b"")


@functools.cache
def stamp(module: str) -> str:
    """A digest of that source, or "" if there is none to read.

    The first answer stands, and the decorators ask while the module is being imported. So it
    describes the code that this process runs, whatever is edited later.
    """
    source = _read(module)
    if source is None:
        return ""
    below = "".join(stamp(other) for other in imports(module) if not is_python_only(other))
    return hashlib.sha256(source + below.encode()).hexdigest()[:16]


def pickled_as(module: str) -> Callable[[_Class], _Class]:
    """Makes a class pickle under the public module that exports it, and so outlast any move."""

    def decorate(cls: _Class) -> _Class:
        _homes[cls], cls.__module__ = cls.__module__, module
        return cls

    return decorate


def home(thing: Any) -> str:
    """The module that defines a class or function."""
    return _homes.get(thing, thing.__module__)
