"""python -m benchmarks.first_calls: write `rgeo/_warmup/compile_order.py` from recorded solves."""

import multiprocessing
import textwrap
from pathlib import Path

import numpy as np
import scipy.sparse

import rgeo
from rgeo._native import jit

HEADER = '''"""What a first solve nearly always calls, so that `ahead` can compile it sooner.

Each key is a module whose import foretells these linked functions. They stand in the order of their
first calls, and their annotations give their types. A gap here costs only time.

Written by `python -m benchmarks.first_calls`.
"""
'''


def rayleigh(n, method, is_traced=False):
    a = np.diag(np.arange(1.0, n + 1))
    given = {} if is_traced else {"egrad": lambda x: 2 * a @ x}
    rgeo.minimize(lambda x: x @ a @ x, None, rgeo.sphere.manifold(n), method=method, rng=0, **given)


def decay():
    t = np.linspace(0, 1, 20)
    rgeo.least_squares(lambda x: x[0] * np.exp(-x[1] * t) - np.cos(t), [1.0, 1.0])


def string():
    a = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3000, 3000))
    rgeo.eigenspace(a.tocsr(), 3)


CASES = {
    "rtr": lambda: [rayleigh(n, "rtr") for n in (4, 5, 60)],
    "cg": lambda: rayleigh(4, "cg"),
    "bfgs": lambda: rayleigh(4, "lbfgs"),
    "gauss_newton": decay,
    "_eigen.convergence": string,
    "_derivation.tape_derivation": lambda: rayleigh(4, "rtr", is_traced=True),
}
# What these cases have in common is foretold for other solvers too.
SHARED = {
    "_solver.lifecycle": ("rtr", "cg", "bfgs", "gauss_newton"),
    "_stopping.verification_schedule": ("rtr", "cg", "bfgs"),
}


def is_annotated(module, name, signature):
    try:
        return jit.annotated(module, name)[2] == signature
    except (AttributeError, KeyError, TypeError):  # its types depend on its caller
        return False


def first_calls(key):
    """In a process that has linked nothing yet."""
    called, compile_for = [], jit.Dispatcher.compile

    def record(dispatcher, signature):
        function = dispatcher.py_func
        if is_annotated(function.__module__, function.__name__, signature):
            called.append(f"{function.__module__}.{function.__name__}".removeprefix("rgeo."))
        return compile_for(dispatcher, signature)

    jit.Dispatcher.compile = record
    CASES[key]()
    return list(dict.fromkeys(called))


def main():
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        order = dict(zip(CASES, pool.map(first_calls, CASES, chunksize=1)))
    traced = "_derivation.tape_derivation"
    order[traced] = [name for name in order[traced] if name not in order["rtr"]]
    for shared, keys in SHARED.items():
        order[shared] = [name for name in order["rtr"] if all(name in order[key] for key in keys)]
        order |= {key: [name for name in order[key] if name not in order[shared]] for key in keys}
    lines = [HEADER, "COMPILE_ORDER = {"]
    for key, names in order.items():
        wrapped = textwrap.wrap(" ".join(names), 92)
        lines += [f'    "{key}": """', *(" " * 8 + line for line in wrapped), '    """,']
    path = Path(rgeo.__file__).parent / "_warmup/compile_order.py"
    path.write_text("\n".join([*lines, "}", ""]), encoding="utf-8")


if __name__ == "__main__":
    main()
