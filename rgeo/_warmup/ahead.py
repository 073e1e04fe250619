"""Compiling on idle cores. While a first solve waits for one function, other processes put those
that it will need next into the cache. Nothing ever waits for them, or depends on their success."""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numba import config

from rgeo._native.cache import folders
from rgeo._native.jit import Link, annotated, is_cached, is_own, link, on_compile
from rgeo._numerics.resources import cores, spare_memory
from rgeo._warmup.compile_order import COMPILE_ORDER

_MOST_PROCESSES = 3
_PROCESS_BYTES = 300_000_000  # that each may take
_FEWEST_FUNCTIONS = 8  # for each, to repay its start
_PROGRAM = """
import importlib, os, sys
os.nice(19)
parent, names, *sys.path[:] = sys.argv[1:]
importlib.import_module("rgeo._warmup.ahead").work(int(parent), names.split())
"""
_processes: list[subprocess.Popen[bytes]] = []
_seen: set[str] = set()


def _allowed() -> int:
    # In a frozen or an embedding program, `sys.executable` would start that program again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if os.name != "posix" or not is_python or getattr(sys, "frozen", False):
        return 0
    limit = os.environ.get("RGEO_COMPILE_AHEAD", "")
    if limit.isdecimal():
        return int(limit)
    # Half of what is spare stays for this process, whose data and code may be yet to come.
    return min(cores() - 1, spare_memory() // (2 * _PROCESS_BYTES), _MOST_PROCESSES)


@contextlib.contextmanager
def _turn() -> Iterator[int]:
    """A lock on the cache, which lasts while any process holds the descriptor. So a pool of workers
    that all miss the cache starts no more processes than one does."""
    import fcntl

    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            break
    else:
        raise OSError("no cache can be written")
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield descriptor
    finally:
        os.close(descriptor)


def job(name: str) -> Link:
    return annotated(*f"rgeo.{name}".rsplit(".", 1))


def _start(missing: list[str], count: int) -> None:
    settings = {"RGEO_COMPILE_AHEAD": "0", "OPENBLAS_NUM_THREADS": "1"}
    environment = os.environ | settings | {"NUMBA_CACHE_DIR": str(config.CACHE_DIR)}
    with contextlib.suppress(OSError, RuntimeError), _turn() as lock:
        for names in (" ".join(missing[i::count]) for i in range(count)):
            command = [sys.executable, "-c", _PROGRAM, str(os.getpid()), names, *map(str, sys.path)]
            silent: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            _processes.append(subprocess.Popen(command, env=environment, pass_fds=[lock], **silent))
            threading.Thread(target=_processes[-1].wait, daemon=True).start()  # or it is a zombie


def _notice(function: Any) -> None:
    """At a miss of rgeo's cache, hand out what the solvers imported so far will need."""
    _processes[:] = [process for process in _processes if process.returncode is None]
    if _processes or not is_own(function) or not (allowed := _allowed()):
        return
    fresh = [key for key in COMPILE_ORDER if f"rgeo.{key}" in sys.modules and key not in _seen]
    _seen.update(fresh)
    # From the far end of each list, since this process starts at the near one.
    names = dict.fromkeys(name for key in fresh for name in reversed(COMPILE_ORDER[key].split()))
    missing = [name for name in names if not is_cached(job(name))]
    if count := min(allowed, len(missing) // _FEWEST_FUNCTIONS):
        _start(missing, count)


def work(parent: int, names: list[str]) -> None:
    """What each of the other processes does."""
    for wanted in map(job, names):
        if os.getppid() == parent and not is_cached(wanted):
            link(*wanted)
    os._exit(0)  # Numba is slow to tidy up


@atexit.register
def _dismiss() -> None:
    for process in _processes:
        process.kill()
        process.wait()


on_compile(_notice)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_processes.clear)  # they are not its children
