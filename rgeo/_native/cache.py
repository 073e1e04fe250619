"""The disk cache of compiled code.

Numba's own cache runs stale code after a callee changes, stores users' types and shares an index
file between racing processes. This one keys an entry on all the source that the function and the
types of its arguments can depend on, holds only types that will always unpickle, and writes one
file a signature.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import inspect
import io
import os
import pickle
import re
import shutil
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import config, types
from numba.core import sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from rgeo._native.sources import home, stamp

_BESIDE_SOURCES = Path(__file__).parent.parent / "__pycache__"
_LASTING_PACKAGES = {"builtins", "copyreg", "numba", "numpy", "rgeo"}
_TOOLS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
_SETTINGS = repr((_TOOLS, config.BOUNDSCHECK, int(config.OPT)))
_OWN_SYMBOL = re.compile(rb"NumbaEnv4rgeo|rgeo_enter")
_FORMAT = stamp(__name__)


class _Outdated(Exception):
    """A cache entry's condition no longer holds."""


@dataclasses.dataclass(frozen=True)
class Build:
    """A module as it is now. It rides in the cache entry of all code that holds some of the
    module's, a user's too, and that entry expires with it."""

    module: str
    digest: str

    def __call__(self, condition: bytes | None = None) -> None:
        """Numba calls this before it loads the entry's code. The digest has been checked by then,
        so a `condition` is safe to unpickle."""
        if condition is not None and not pickle.loads(condition)():
            raise _Outdated

    def __reduce__(self) -> tuple[Any, ...]:
        return require_build, (f"{self.module}:{self.digest}",)


@functools.cache
def build_of(module: str) -> Build:
    return Build(module, hashlib.sha256((stamp(module) + _SETTINGS).encode()).hexdigest()[:16])


@functools.cache
def require_build(build: str) -> Build:
    # Users' caches name this function, so it must never move. To Numba an OSError is a miss.
    module, _, digest = build.rpartition(":")
    with contextlib.suppress(ImportError, ValueError):
        importlib.import_module(module)  # first, so that the stamp is that of the code that runs
        if stamp(module) and build_of(module).digest == digest:
            return build_of(module)
    raise OSError("compiled against another build of rgeo")


def depend(library: Any, build: Build, condition: Callable[[], bool] | None = None) -> None:
    """Make the library's cache entry, and those of all that link it, expire with the build, and
    miss unless the condition, a function of that build's module, holds when they are loaded."""
    library._reload_init.add(build)
    if condition is not None:
        library._reload_init.add(functools.partial(build, pickle.dumps(condition)))


_numba_rebuild = CompileResult._rebuild


def _rebuild(target_context: Any, library: Any, *rest: Any) -> Any:
    """Loads every cache entry in the process. Numba's own forgets what a loaded library depends on,
    so a caller compiled against it would never expire. None is a miss."""
    (machine_code, _), steps = library[2], rest[-2]
    if not any(isinstance(step, Build) for step in steps) and _OWN_SYMBOL.search(machine_code):
        return None  # such a caller, from an earlier release
    try:
        compiled = _numba_rebuild(target_context, library, *rest)
    except _Outdated:
        return None
    compiled.library._reload_init.update(steps)
    return compiled


CompileResult._rebuild = staticmethod(_rebuild)


def folders() -> list[Path]:
    """Where entries are looked for. They are written to the first folder that allows it."""
    if config.CACHE_DIR:
        roots = [Path(config.CACHE_DIR)]
    else:
        users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        roots = [_BESIDE_SOURCES, Path(users, "numba")]
    return [root / f"rgeo-{_FORMAT}" for root in roots]


class _Inspector(pickle.Pickler):
    """Finds the modules of rgeo that define some types. It refuses types that would not mean the
    same in every process, whatever becomes of the user's code."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        is_named = isinstance(value, type) or inspect.isfunction(value)
        module = home(value if is_named else type(value))
        package = module.partition(".")[0]
        if package not in _LASTING_PACKAGES or isinstance(value, types.Dispatcher):
            raise pickle.PicklingError
        if package == "rgeo":
            self.modules.add(module)
            if isinstance(value, types.Type):
                self.modules.add(getattr(value, "declared_in", module))
        return NotImplemented


def _builds_behind(argument_types: tuple[types.Type, ...]) -> list[Build] | None:
    """The builds that give the types their meaning, or None if the types will not last."""
    inspector = _Inspector()
    try:
        inspector.dump(argument_types)
    except Exception:
        return None
    return [build_of(module) for module in sorted(inspector.modules)]


@functools.cache
def _drop_others(folder: Path) -> None:
    """Delete what other versions of the same source left beside a folder."""
    for other in folder.parent.glob(folder.name.rpartition("-")[0] + "-*"):
        if other != folder:
            shutil.rmtree(other, ignore_errors=True)


@functools.cache
def _prepare(target_context: Any) -> None:
    target_context.refresh()  # starts Numba's runtime, which loaded code calls


class PackageCache(NullCache):
    """Stands in for the cache of one of rgeo's dispatchers."""

    ignore_before = 0.0  # entries that are older than this time are compiled again

    def __init__(self, function: Callable[..., Any], by_pointer: bool = False) -> None:
        self._by_pointer = by_pointer
        self._module, self._name = function.__module__, function.__qualname__

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        argument_types = tuple(sigutils.normalize_signature(signature)[0])
        builds = _builds_behind(argument_types)
        if builds is None or not stamp(self._module):
            return []
        key = repr(([str(t) for t in argument_types], builds, _SETTINGS, codegen.magic_tuple()))
        name = f"{self._module}.{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:20]}.nbc"
        return [folder / f"{self._module}-{stamp(self._module)}" / name for folder in folders()]

    def holds(self, sig: Any, target_context: Any) -> bool:
        return any(map(os.path.exists, self._paths(sig, target_context.codegen())))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        _prepare(target_context)
        for path in self._paths(sig, target_context.codegen()):
            with contextlib.suppress(OSError):  # from `require_build` too
                if self.ignore_before and path.stat().st_mtime < self.ignore_before:
                    continue
                content = path.read_bytes()
                # LLVM aborts the process on damaged object code.
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    return _rebuild(target_context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        paths = self._paths(sig, cres.codegen)
        if not paths or cres.library.has_dynamic_globals:
            return
        bare = cres._replace(type_annotation="")  # which is slow to print
        (name, kind, (machine_code, bitcode)), *rest = bare._reduce()
        if self._by_pointer:  # no caller will link its bitcode, and reading that is most of a load
            stub = f'define void @"{cres.fndesc.llvm_func_name}"() {{ ret void }}'
            bitcode = llvmlite.binding.parse_assembly(stub).as_bitcode()
        content = dumps(((name, kind, (machine_code, bitcode)), *rest))
        for path in paths:
            draft = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                os.replace(draft, path)
            except OSError:
                with contextlib.suppress(OSError):
                    draft.unlink()
            else:
                if path.parents[2] == _BESIDE_SOURCES:  # elsewhere may serve other installations
                    _drop_others(path.parents[0])
                    _drop_others(path.parents[1])
                return
