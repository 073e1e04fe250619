"""The disk cache of compiled code.

Numba's own cache runs stale code after a callee changes, stores users' types and shares an index
file between racing processes. This one is keyed on the whole package, holds only types that will
always unpickle, and writes one file a signature.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import config, sigutils, types
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parent.parent
_LASTING_PACKAGES = {"builtins", "copyreg", "numba", "numpy", "rgeo"}


def _fingerprint() -> str:
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = hashlib.sha256(repr((tools, config.BOUNDSCHECK, int(config.OPT))).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


BUILD = _fingerprint()


class _SameBuild:
    """Rides in the cache entry of every caller of rgeo, a user's too, and expires with rgeo."""

    def __call__(self) -> None:
        """Numba calls this after loading the entry; the check is over by then."""

    def __reduce__(self) -> tuple[Any, ...]:
        return require_build, (BUILD,)


SAME_BUILD = _SameBuild()


def require_build(build: str) -> _SameBuild:
    # Users' caches name this function, so it must never move. To Numba an OSError is a miss.
    if build != BUILD:
        raise OSError("compiled against another build of rgeo")
    return SAME_BUILD


def folders() -> list[Path]:
    """Where entries are looked for. They are written to the first folder that allows it."""
    if config.CACHE_DIR:
        roots = [Path(config.CACHE_DIR)]
    else:
        roots = [_PACKAGE / "__pycache__", Path(AppDirs("numba", False).user_cache_dir)]
    return [root / f"rgeo-{BUILD}" for root in roots]


class _Inspector(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        owner = value if isinstance(value, type) else type(value)
        if owner.__module__.partition(".")[0] not in _LASTING_PACKAGES or isinstance(
            value, types.Dispatcher
        ):
            raise pickle.PicklingError
        return NotImplemented


def _is_lasting(argument_types: tuple[types.Type, ...]) -> bool:
    """Whether the types mean the same in every process, whatever becomes of the user's code."""
    try:
        _Inspector(io.BytesIO()).dump(argument_types)
    except Exception:
        return False
    return True


@functools.cache
def _drop_other_builds() -> None:
    # Only beside the sources: a shared folder may be serving other installations.
    for folder in (_PACKAGE / "__pycache__").glob("rgeo-*"):
        if folder.name != f"rgeo-{BUILD}":
            shutil.rmtree(folder, ignore_errors=True)


@functools.cache
def _prepare(target_context: Any) -> None:
    target_context.refresh()  # starts Numba's runtime, which loaded code calls


class PackageCache(NullCache):
    """Stands in for the cache of one of rgeo's dispatchers."""

    write_only = False

    def __init__(self, function: Callable[..., Any], by_pointer: bool = False) -> None:
        self._by_pointer = by_pointer
        self._name = f"{function.__module__}.{function.__name__}"
        self._identity = function.__qualname__

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        argument_types = tuple(sigutils.normalize_signature(signature)[0])
        if not _is_lasting(argument_types):
            return []
        key = repr((self._identity, [str(t) for t in argument_types], codegen.magic_tuple()))
        name = f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:20]}.nbc"
        return [folder / name for folder in folders()]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        _prepare(target_context)
        for path in [] if self.write_only else self._paths(sig, target_context.codegen()):
            try:
                content = path.read_bytes()
            except OSError:
                continue
            # LLVM aborts the process on damaged object code.
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return CompileResult._rebuild(target_context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        paths = self._paths(sig, cres.codegen)
        if not paths or cres.library.has_dynamic_globals:
            return
        (name, kind, (machine_code, bitcode)), *rest = cres._reduce()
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
                _drop_other_builds()
                return
