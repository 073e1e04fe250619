"""Pymanopt on the benchmark problem, used as well as it can be. Nothing here imports rgeo."""

import numpy as np


def pymanopt_brockett(a, w, x0, optimizer="TrustRegions"):
    """A call that solves the problem to a gradient of 1e-6, or as near as Pymanopt gets."""
    import pymanopt

    manifold, last = pymanopt.manifolds.Stiefel(*x0.shape), [None, None]
    numpy = pymanopt.function.numpy(manifold)

    def egrad(x):  # Pymanopt asks for it again in every Hessian product
        if last[0] is not x:
            last[:] = x, (a @ x) * (2 * w)
        return last[1]

    problem = pymanopt.Problem(
        manifold,
        numpy(lambda x: np.sum(x * (a @ x) * w)),
        euclidean_gradient=numpy(egrad),
        euclidean_hessian=numpy(lambda x, u: (a @ u) * (2 * w)),
    )
    settings = {"min_gradient_norm": 1e-6, "max_iterations": 10_000, "verbosity": 0}
    solver = getattr(pymanopt.optimizers, optimizer)(**settings)
    return lambda: solver.run(problem, initial_point=x0.copy())
