"""python -m benchmarks.once: run every asv benchmark once, so that none rots.

All share one process, where `asv run --quick` would start one for each set of parameters.
"""

import importlib
import inspect
import itertools
import pkgutil

import benchmarks


def suites():
    for found in pkgutil.walk_packages(benchmarks.__path__, "benchmarks."):
        if found.name.startswith("benchmarks.compare"):
            continue
        module = importlib.import_module(found.name)
        for name, suite in inspect.getmembers(module, inspect.isclass):
            if suite.__module__ == module.__name__ and not name.startswith("_"):
                yield suite


def combinations(params):
    is_nested = params and isinstance(params[0], list | tuple)
    return itertools.product(*(params if is_nested or not params else [params]))


def main():
    for suite in suites():
        for name in dir(suite):
            if name.startswith(("time_", "track_", "peakmem_")):
                print(f"{suite.__module__}.{suite.__name__}.{name}", flush=True)
                params = getattr(getattr(suite, name), "params", getattr(suite, "params", ()))
                for arguments in combinations(params):
                    instance = suite()
                    try:
                        if hasattr(instance, "setup"):
                            instance.setup(*arguments)
                    except NotImplementedError:  # how asv skips a combination
                        continue
                    getattr(instance, name)(*arguments)


if __name__ == "__main__":
    main()
