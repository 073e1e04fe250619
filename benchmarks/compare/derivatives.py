"""Each way of giving derivatives: its speed, the wait for a new cost, and memory."""

import importlib.util
import subprocess
import sys

import numpy as np

import rgeo
from benchmarks import brockett
from benchmarks.api.python_functions import PYTHON, replay
from benchmarks.autodiff.traced import BundleJacobians, by_sum, memory_ratio
from benchmarks.compare import best_seconds, duration, figure, print_table
from benchmarks.plain_costs import MAKERS
from rgeo import stiefel

SIZES = [(20, 3), (100, 5), (1000, 5)]
# The first solve, with a gradient, leaves out the time that Numba takes to start.
FIRST_ANSWER = """
import sys, time
import rgeo
from benchmarks.plain_costs import MAKERS
rgeo.minimize(lambda x: x[0], None, rgeo.sphere.manifold(2), egrad=lambda x: [1.0, 0.0], rng=0)
given, start = MAKERS[sys.argv[1]](), time.perf_counter()
assert "Differences" not in rgeo.minimize(*given).message
print(time.perf_counter() - start)
"""


def by_trace(x, a, w):
    return np.trace(x.T @ a @ x @ np.diag(w))


def ways(a, w):
    def closure(x, *_):
        return (x * (a @ x) * w).sum()

    roles = "cost", "egrad", "ehess"
    yield "jitted derivatives", dict(zip(roles, brockett.PLAIN))
    yield "Python derivatives", dict(zip(roles, PYTHON))
    yield "the cost alone", {"cost": by_sum}
    yield "the cost alone, with `np.trace`", {"cost": by_trace}
    yield "the cost alone, data outside `args`", {"cost": closure}
    for backend in filter(importlib.util.find_spec, ("jax", "torch", "autograd")):
        yield f'`"{backend}"`', {"cost": by_sum, "autodiff": backend}


def solver(n, p, **functions):
    a, w, x0 = brockett.data(n, p)
    return lambda: rgeo.minimize(x0=x0, manifold=stiefel.manifold(n, p), args=(a, w), **functions)


def solves():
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


def first_answers():
    def seconds(name):
        command = sys.executable, "-c", FIRST_ANSWER, name
        return min(float(subprocess.check_output(command)) for _ in range(3))

    times = sorted((seconds(name), name) for name in MAKERS)
    rows = [(name, duration(time)) for time, name in times]
    print_table("The first answer in a process", ["cost", "time"], rows)


def jacobians():
    suites = {way: BundleJacobians() for way in BundleJacobians.params[0]}
    for way, suite in suites.items():
        suite.setup(way)
    calls = [lambda s=suite, n=n: s.run(n) for suite in suites.values() for n in (10, 110)]
    times = np.diff(np.reshape(best_seconds(*calls, seconds=15), (-1, 2)))[:, 0]
    cells = [figure(1e7 * time / suite.count) for time, suite in zip(times, suites.values())]
    print_table("Nanoseconds for the Jacobian of a bundle's term", list(suites), [cells])


def memory():
    rows = [(n, *(figure(b / 1e6) for b in memory_ratio(n))) for n in (10**5, 10**6)]
    print_table("Peak megabytes", ["rows of data", "a solve", "one call of the cost"], rows)


def main():
    solves()
    first_answers()
    jacobians()
    memory()
