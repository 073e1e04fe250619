"""Non-negative PCA, against SciPy's solvers with the sphere as one more constraint."""

import functools
import operator
import time

import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks import nonnegative_pca as pca
from benchmarks.compare import best_seconds, duration, figure, print_table


def scipy_solve(a, x0, method):
    """With exact derivatives, of second order where the method takes them."""
    identity, options = scipy.sparse.eye_array(len(a), format="csr"), {"maxiter": 5000}
    unit_length = scipy.optimize.NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    settings = {"options": options | {"ftol": 1e-12}}
    if method == "trust-constr":
        unit_length.jac = lambda x: scipy.sparse.csr_array(2 * x[None])
        unit_length.hess = lambda x, weights: 2 * weights[0] * identity
        settings = {"hessp": pca.ehess.py_func, "options": options | {"gtol": 1e-10}}
    bounds = scipy.optimize.Bounds(0, np.inf)
    return scipy.optimize.minimize(
        pca.cost, x0, (a,), method, pca.egrad, bounds=bounds, constraints=unit_length, **settings
    )


def timed_once(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def main():
    rows = []
    for n in 20, 100, 500:
        a, x0 = pca.data(n)
        forms = operator.attrgetter("py_func"), lambda function: function
        calls = [functools.partial(pca.solve, a, x0, form) for form in forms]
        plain, jitted = best_seconds(*calls)
        ours, row = calls[1](), [n, duration(jitted), duration(plain)]
        assert ours.success
        for method in "SLSQP", "trust-constr":
            call = functools.partial(scipy_solve, a, x0, method)
            theirs, seconds = timed_once(call)
            seconds = min(seconds, *best_seconds(call)) if seconds < 1 else seconds
            excess = pca.cost(theirs.x / np.linalg.norm(theirs.x), a) - ours.fun
            row += [f"{duration(seconds)} ({excess:.0e})", figure(seconds / jitted)]
        rows.append(row)
    print_table(
        "Non-negative PCA. In brackets, how far the peer's cost ends above rgeo's.",
        ("n", "rgeo", "rgeo, Python functions", "SLSQP", "ratio", "trust-constr", "ratio"),
        rows,
    )
