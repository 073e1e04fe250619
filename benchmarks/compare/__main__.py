"""python -m benchmarks.compare [topic ...]: print the tables against peers, on one thread."""

import importlib
import os
import pkgutil
import subprocess
import sys

from benchmarks import compare

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
ONE_THREAD["NUMBA_NUM_THREADS"] = "1"


def main(chosen):
    topics = [m.name for m in pkgutil.iter_modules(compare.__path__) if m.name != "__main__"]
    if unknown := set(chosen) - set(topics):
        sys.exit(f"unknown topics {sorted(unknown)}; choose from {topics}")
    if any(os.environ.get(name) != "1" for name in ONE_THREAD):  # they are read once, at import
        command = [sys.executable, "-m", "benchmarks.compare", *chosen]
        sys.exit(subprocess.call(command, env=os.environ | ONE_THREAD))
    for topic in chosen or topics:
        importlib.import_module(f"benchmarks.compare.{topic}").main()


if __name__ == "__main__":
    main(sys.argv[1:])
