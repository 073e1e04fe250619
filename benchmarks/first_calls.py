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


def rayleigh(n, method, gtol=1e-6, is_traced=False):
    a = np.diag(np.arange(1.0, n + 1))
    given = {"gtol": gtol}
    if not is_traced:
        given |= {"egrad": lambda x: 2 * a @ x, "ehess": lambda x, u: 2 * a @ u}
    rgeo.minimize(lambda x: x @ a @ x, None, rgeo.sphere.manifold(n), method=method, rng=0, **given)


def decay():
    t = np.linspace(0, 1, 20)
    rgeo.least_squares(lambda x: x[0] * np.exp(-x[1] * t) - np.cos(t), [1.0, 1.0])


def string():
    a = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3000, 3000))
    rgeo.eigenspace(a.tocsr(), 3)


CASES = {
    "rtr": lambda: rayleigh(5, "rtr"),
    "cg": lambda: rayleigh(4, "cg"),
    "bfgs": lambda: rayleigh(4, "lbfgs"),
    "gauss_newton": decay,
    "_eigen.convergence": string,
    "_derivation.tape_derivation": lambda: rayleigh(4, "rtr", is_traced=True),
    "_stopping.verification": lambda: [rayleigh(n, "rtr", gtol=None) for n in (4, 5)],
    "_steps.recycling": lambda: rayleigh(60, "rtr"),
}
SOLVERS = "rtr", "cg", "bfgs", "gauss_newton"  # all that they share is listed for the lifecycle
LAST = "_stopping.verification", "_steps.recycling"  # to be handed out, as not all solves need them
ADDITIONS = "_derivation.tape_derivation", *LAST  # to rtr
# Which of these is called depends on the width of the CPU's registers.
BY_CPU = "_recombine_narrow", "recombine_in_triples", "recombine_in_tiles"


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
        is_sure = function.__name__ not in BY_CPU
        if is_sure and is_annotated(function.__module__, function.__name__, signature):
            called.append(f"{function.__module__}.{function.__name__}".removeprefix("rgeo."))
        return compile_for(dispatcher, signature)

    jit.Dispatcher.compile = record
    CASES[key]()
    return list(dict.fromkeys(called))


def main():
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        order = dict(zip(CASES, pool.map(first_calls, CASES, chunksize=1)))
    shared = [name for name in order["rtr"] if all(name in order[key] for key in SOLVERS)]
    order |= {key: [name for name in order[key] if name not in order["rtr"]] for key in ADDITIONS}
    order |= {key: [name for name in order[key] if name not in shared] for key in SOLVERS}
    order["_solver.lifecycle"] = shared
    order |= {key: order.pop(key) for key in LAST}
    lines = [HEADER, "COMPILE_ORDER = {"]
    for key, names in order.items():
        wrapped = textwrap.wrap(" ".join(names), 92)
        lines += [f'    "{key}": """', *(" " * 8 + line for line in wrapped), '    """,']
    path = Path(rgeo.__file__).parent / "_warmup/compile_order.py"
    path.write_text("\n".join([*lines, "}", ""]), encoding="utf-8")


if __name__ == "__main__":
    main()
