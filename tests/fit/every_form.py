"""One least-squares problem on any manifold, with its Jacobian in every form."""

import itertools

import numpy as np
import scipy.sparse
from support.trees import each, gaussian, leaves, plus, ravel

from rgeo import least_squares


def fit_in_every_form(manifold, is_quotient, rng):
    best = manifold.random_point(rng)
    x0 = manifold.retract(best, each(lambda u: 0.2 * u, manifold.random_tangent(rng, best)))
    rows = [gaussian(rng, best) for _ in range(2 * len(ravel(best)) + 3)]
    stacked, a = each(lambda *parts: np.array(parts), *rows), np.array([ravel(r) for r in rows])
    forms = {
        "shaped": {"jac": lambda x: stacked},
        "flat": {"jac": lambda x: each(lambda j: j.reshape(len(a), -1), stacked)},
        "sparse": {"jac": lambda x: scipy.sparse.coo_array(a)},
        "differences": {},
        "groups": {"jac_sparsity": np.ones(a.shape)},
        "products": {
            "jvp": lambda x, u: (a.conj() @ ravel(u)).real,
            "vjp": lambda x, v: each(lambda j: np.tensordot(v, j, 1), stacked),
        },
    }

    # On a quotient this residual also sees which representative the steps lead to, so that it need
    # not reach zero; but the gradient must.
    def residual(x):
        return (a.conj() @ ravel(plus(x, best, -1.0))).real

    for form, given in forms.items():
        solvers = {"sparse": ("qr", "lsqr", "cholesky"), "groups": ("cholesky",)}
        for method, solver in itertools.product(("lm", "gn"), solvers.get(form, ("qr", "lsqr"))):
            result = least_squares(
                residual, x0, manifold, method=method, linear_solver=solver, **given
            )
            egrad = each(lambda j, x=result.x: np.tensordot(residual(x), j, 1), stacked)
            size = manifold.norm(result.x, manifold.riemannian_gradient(result.x, egrad))
            assert result.success and size < 1e-7 and result.nit < 20, (form, method, solver)
            assert result.fun < (0.05 if is_quotient else 1e-20)
            assert [p.shape for p in leaves(result.x)] == [p.shape for p in leaves(x0)]
