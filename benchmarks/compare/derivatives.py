"""Brockett's problem through `minimize`, by each way of giving its derivatives."""

import importlib.util

import numpy as np

import rgeo
from benchmarks import brockett
from benchmarks.compare import best_seconds, duration, figure, print_table
from benchmarks.door.python_functions import PYTHON, replay
from rgeo import stiefel

SIZES = [(20, 3), (100, 5), (1000, 5)]


def by_trace(x, a, w):
    return np.trace(x.T @ a @ x @ np.diag(w))


def by_sum(x, a, w):
    return (x * (a @ x) * w).sum()


def ways(a, w):
    def closure(x, *_):
        return (x * (a @ x) * w).sum()

    roles = "cost", "egrad", "ehess"
    yield "jitted derivatives", dict(zip(roles, brockett.PLAIN))
    yield "Python derivatives", dict(zip(roles, PYTHON))
    for backend, remark, cost in (
        ("pytensor", "", by_sum),
        ("pytensor", ", with `np.trace`", by_trace),
        ("pytensor", ", data outside `args`", closure),
        ("jax", "", by_sum),
        ("jax", ", data outside `args`", closure),
        ("torch", "", by_sum),
        ("autograd", "", by_sum),
    ):
        if importlib.util.find_spec(backend):
            yield f'`"{backend}"`{remark}', {"cost": cost, "autodiff": backend}


def solver(n, p, **functions):
    a, w, x0 = brockett.data(n, p)
    return lambda: rgeo.minimize(x0=x0, manifold=stiefel.manifold(n, p), args=(a, w), **functions)


def main():
    rows = {}
    for n, p in SIZES:
        named = dict(ways(*brockett.data(n, p)[:2]))
        calls = [solver(n, p, **functions) for functions in named.values()]
        results = [call() for call in calls]
        assert all(r.success and np.isclose(r.fun, results[0].fun, rtol=1e-12) for r in results)
        times = best_seconds(*calls, seconds=8, rounds=1)
        for name, time in zip(named, times):
            cell = figure(time / times[0]) if time is not times[0] else duration(time)
            rows.setdefault(name, [name]).append(cell)
    header = ["the user gives", *(f"{n} x {p}" for n, p in SIZES)]
    print_table("A solve, and each other way as a multiple of it", header, rows.values())

    jitted, python = (solver(20, 3, **functions) for _, functions in list(ways(0, 0))[:2])
    result = python()
    whole, own, compiled = best_seconds(python, lambda: replay(result), jitted, seconds=5)
    count = result.nfev + result.ngev + result.nhev
    cells = [duration(time / count) for time in (whole, own, whole - own, compiled)]
    header = ["with Python functions", "in the functions", "all else", "with jitted functions"]
    print_table("A solve's time for each call, at 20 x 3", header, [cells])
