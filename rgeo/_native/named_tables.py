"""How a jitted caller finds the table of its problem, in this process and in a later one.

Its cache entry names each function. The names are looked up as the entry is loaded, when it can
still be refused, and on the thread that is importing their module, if one is.
"""

import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from numba import types

from rgeo._native.adapter import CompileError
from rgeo._native.bridge import WORD, emit_lazy_address
from rgeo._native.cache import build_of, depend
from rgeo._native.handles import is_jitted
from rgeo._native.tables import Table, table

# Callers last as long as the process, and so must their tables and the functions in those.
_tables: dict[str, tuple[Table, Mapping[str, Any]]] = {}


def _digest(module: str) -> bytes | None:
    loaded = sys.modules.get(module)
    try:
        return hashlib.sha256(loaded.__loader__.get_data(loaded.__file__)).digest()  # type: ignore[union-attr]
    except (AttributeError, OSError):  # as in a notebook
        return None


def _origin(module: str) -> tuple[bytes | None, bool]:
    """What a module's name stands for now. `__main__` is another file in each program, and a file
    that runs as a script may also have been imported, as a second copy."""
    digest = _digest(module)
    return digest, digest == _digest("__main__")


def _named(module: str, name: str) -> Any:
    return getattr(sys.modules.get(module), name, None)


def _restore(token: str, recipe: bytes) -> bool:
    """Make the table of a cached caller, unless its names have come to mean something else."""
    try:
        origins, names, rest = pickle.loads(recipe)
        if any(_origin(module) != origin for module, origin in origins.items()):
            return False
        describe, point, args = pickle.loads(rest)
    except (AttributeError, ImportError):  # a type of the user's is gone
        return False
    functions = {role: _named(*name) for role, name in names.items()}
    if not all(map(is_jitted, functions.values())):
        return False
    restored = table(describe(functions, len(args)), point, args, False)
    try:
        restored.compile_all()
    except CompileError:  # compiling the caller will say so
        return False
    _tables[token] = restored, functions
    return True


def _address(token: str) -> int:
    return _tables[token][0].address


def emit_table(
    context: Any,
    builder: Any,
    describe: Callable[..., Any],
    functions: Mapping[str, Any],
    point: types.Type,
    args: types.Type,
) -> Any:
    """The address of the table whose entries are `describe(functions, len(args))`."""
    token = uuid.uuid4().hex
    _tables[token] = table(describe(functions, len(args)), point, args, False), functions
    names = {role: (f.__module__, f.__qualname__) for role, f in functions.items()}
    try:
        if any(_named(*names[role]) is not f for role, f in functions.items()):
            raise LookupError
        origins = {module: _origin(module) for module, _ in names.values()}
        recipe = pickle.dumps((origins, names, pickle.dumps((describe, point, args))))
    except Exception:
        # Closures have no name in another process, so this caller cannot be cached.
        return builder.ptrtoint(context.add_dynamic_addr(builder, _address(token), "table"), WORD)
    condition = functools.partial(_restore, token, recipe)
    depend(context.active_code_library, build_of(__name__), condition)
    return emit_lazy_address(context, builder, functools.partial(_address, token))
