"""python -m rgeo.precompile [manifold or method ...]: fill the cache ahead of time, on all cores.

For images and clusters. With no names it takes all that rgeo ships.
"""

import importlib
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from typing import Any

from rgeo._api.minimize_many import EVERY_METHOD
from rgeo._native.cache import PackageCache, folders
from rgeo._native.jit import Link, link, take_unlinked
from rgeo._numerics.resources import cores, spare_memory
from rgeo._warmup import precompile_cases

__all__: list[str] = []

_MOST_WORKERS = 16
_WORKER_BYTES = 1_200_000_000  # that each may take
Job = tuple[Callable[..., Any], tuple[Any, ...]]


def _begin(start: float) -> None:
    os.environ["RGEO_COMPILE_AHEAD"] = "0"
    for name in precompile_cases.SIZES:  # which declare functions that another worker may hand over
        importlib.import_module(f"rgeo.{name}")
    # Only compiling a function reveals the rarely used ones that it can reach.
    PackageCache.ignore_before = start


def _work(function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Link]:
    function(*arguments)
    return take_unlinked()


def _jobs(names: list[str]) -> dict[str, Job]:
    manifolds = [name for name in names if name in precompile_cases.SIZES]
    methods = [name for name in names if name in EVERY_METHOD]
    jobs: dict[str, Job] = {}
    if not names or "eigenspace" in names:
        jobs["eigenspace"] = precompile_cases.eigenspaces, ()
    if names and not (manifolds or methods):
        return jobs
    manifolds, methods = manifolds or list(precompile_cases.SIZES), methods or list(EVERY_METHOD)
    # The solvers first, each by one worker, so that the last jobs find them compiled.
    plain = "sphere" if "sphere" in manifolds else manifolds[0]
    jobs |= {method: (precompile_cases.solves, (plain, [method])) for method in methods}
    jobs["traced costs"] = precompile_cases.tapes, ()
    jobs |= {name: (precompile_cases.kernels, (name,)) for name in manifolds}
    jobs |= {f"solves on {name}": (precompile_cases.solves, (name, methods)) for name in manifolds}
    if not names:
        jobs["your own solvers"] = precompile_cases.own_solvers, ()
        jobs["standard errors"] = precompile_cases.uncertainties, ()
        jobs["other functions"] = precompile_cases.others, ()
    return jobs


def _run(jobs: dict[str, Job]) -> None:
    """Do the jobs, and then compile each linked function that they can reach, once."""
    start, known = time.time(), set[Link]()
    spawning = multiprocessing.get_context("spawn")
    workers = max(min(cores(), spare_memory() // _WORKER_BYTES, _MOST_WORKERS), 1)
    pool = ProcessPoolExecutor(workers, spawning, _begin, (start,))
    try:
        pending = {pool.submit(_work, *job): name for name, job in jobs.items()}
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                fresh = set(future.result()) - known
                known |= fresh
                pending |= {pool.submit(_work, link, wanted): "" for wanted in fresh}
                if name := pending.pop(future):
                    print(f"{time.time() - start:.0f} s: {name}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"{time.time() - start:.0f} s: the rarely used functions")


def _main(names: list[str]) -> None:
    known = [*precompile_cases.SIZES, *EVERY_METHOD, "eigenspace"]
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"unknown names {unknown}; choose from {', '.join(known)}")
    _run(_jobs(names))
    filled = [folder for folder in folders() if folder.is_dir()]
    if not filled:
        sys.exit("no cache folder could be written; set NUMBA_CACHE_DIR")
    print(f"the cache is in {filled[0]}")


if __name__ == "__main__":
    _main(sys.argv[1:])
