"""A fixed suite of smooth problems with exact Hessians, on which trust regions count their work.

Each takes a generator, and returns a manifold, the cost, its gradient and its Hessian product.
"""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import rgeo
from rgeo import circle, euclidean, grassmann, oblique, product, rotations, spd, sphere, stiefel


def gaussian_symmetric(rng, n):
    g = rng.standard_normal((n, n))
    return g + g.T


def quadratic(manifold, a, w=1.0):
    def cost(x):
        return np.vdot(x, (a @ x) * w).real

    return manifold, cost, lambda x: 2 * (a @ x) * w, lambda x, u: 2 * (a @ u) * w


def brockett(n, p):
    weights = np.arange(1.0, p + 1)
    return lambda rng: quadratic(stiefel.manifold(n, p), gaussian_symmetric(rng, n), weights)


def string(rng):
    a = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200))
    return quadratic(sphere.manifold(200), a.tocsr())


def principal_subspace(rng):
    samples = rng.standard_normal((400, 200))
    return quadratic(grassmann.manifold(200, 5), -samples.T @ samples / 400)


def singular_vectors(rng):
    a, w = rng.standard_normal((60, 40)), np.arange(1.0, 5)

    def egrad(x):
        return -(a @ x[1]) * w, -(a.T @ x[0]) * w

    manifold = product.manifold((stiefel.manifold(60, 4), stiefel.manifold(40, 4)))
    return manifold, lambda x: np.vdot(x[0], egrad(x)[0]), egrad, lambda x, u: egrad(u)


def joint_diagonalisation(rng):
    basis = np.linalg.qr(rng.standard_normal((12, 12)))[0]
    noise = np.array([gaussian_symmetric(rng, 12) for _ in range(8)])
    stack = (basis * rng.standard_normal((8, 1, 12))) @ basis.T + 0.05 * noise

    def diagonals(x, u):
        return np.sum(x * (stack @ u), axis=1, keepdims=True)

    def egrad(x):
        return -4 * np.sum(stack @ x * diagonals(x, x), axis=0)

    def ehess(x, u):
        return -4 * np.sum(stack @ u * diagonals(x, x) + 2 * stack @ x * diagonals(x, u), axis=0)

    return rotations.manifold(12), lambda x: -np.sum(diagonals(x, x) ** 2), egrad, ehess


def student_precision(rng):
    z = rng.standard_t(3, (60, 10)) * np.geomspace(1, 10, 10)

    def forms(x):
        return np.sum(z @ x * z, axis=1)

    def cost(x):
        return 13 * np.mean(np.log(3 + forms(x))) - np.linalg.slogdet(x)[1]

    def egrad(x):
        return 13 / 60 * (z.T / (3 + forms(x))) @ z - np.linalg.inv(x)

    def ehess(x, u):
        inverse = np.linalg.inv(x)
        return inverse @ u @ inverse - 13 / 60 * (z.T * forms(u) / (3 + forms(x)) ** 2) @ z

    return spd.manifold(10), cost, egrad, ehess


def logistic_regression(rng):
    z = rng.standard_normal((300, 40)) * np.geomspace(1, 0.05, 40)
    z *= np.sign(z @ rng.standard_normal(40) + rng.logistic(size=300))[:, None]

    def ehess(x, u):
        chance = scipy.special.expit(z @ x)
        return z.T @ (chance * (1 - chance) * (z @ u))

    def egrad(x):
        return -z.T @ scipy.special.expit(-z @ x)

    return euclidean.manifold(40), lambda x: np.logaddexp(0, -z @ x).sum(), egrad, ehess


def rosenbrock(rng):
    functions = scipy.optimize.rosen, scipy.optimize.rosen_der, scipy.optimize.rosen_hess_prod
    return euclidean.manifold(20), *functions


def random_graph(rng, n, degree):
    half = scipy.sparse.csr_array(np.triu(rng.random((n, n)) < degree / n, 1).astype(float))
    return half + half.T


def max_cut(rng):
    return quadratic(oblique.manifold(300, 14), random_graph(rng, 300, 8))


def subspace_as_frame(rng):
    return quadratic(stiefel.manifold(100, 5), gaussian_symmetric(rng, 100))


def phases(rng):
    truth = np.exp(2j * np.pi * rng.random(200))
    noise = np.triu(np.exp(0.5j * rng.standard_normal((200, 200))), 1)
    a = np.outer(truth, truth.conj()) * (noise + noise.conj().T) * random_graph(rng, 200, 10)
    return quadratic(circle.manifold(200), -a.toarray())


def low_rank_factors(rng):
    whole = rng.standard_normal((60, 3)) * [3, 2, 1] @ rng.standard_normal((3, 50))
    whole, seen = whole + 0.1 * rng.standard_normal((60, 50)), rng.random((60, 50)) < 0.4

    def misfit(x):
        return seen * (x[0] @ x[1].T - whole)

    def ehess(x, u):
        change, error = seen * (u[0] @ x[1].T + x[0] @ u[1].T), misfit(x)
        return change @ x[1] + error @ u[1], change.T @ x[0] + error.T @ u[0]

    def egrad(x):
        return misfit(x) @ x[1], misfit(x).T @ x[0]

    manifold = product.manifold((euclidean.manifold((60, 3)), euclidean.manifold((50, 3))))
    return manifold, lambda x: 0.5 * np.sum(misfit(x) ** 2), egrad, ehess


REGULAR = {
    "Brockett, 20 x 3": brockett(20, 3),
    "Brockett, 100 x 5": brockett(100, 5),
    "a string's lowest mode": string,
    "principal subspace": principal_subspace,
    "singular vectors": singular_vectors,
    "joint diagonalisation": joint_diagonalisation,
    "Student's precision matrix": student_precision,
    "logistic regression": logistic_regression,
    "Rosenbrock, 20": rosenbrock,
}
# A symmetry leaves the cost unchanged, so the Hessian is singular at the minimum.
SINGULAR = {
    "max-cut": max_cut,
    "a subspace as a frame": subspace_as_frame,
    "phase synchronisation": phases,
    "low-rank factors": low_rank_factors,
}
PROBLEMS = REGULAR | SINGULAR


def counts(name, seeds=range(8), **options):
    """The geometric means of the Hessian products and of the iterations."""
    logarithms = []
    for rng in map(np.random.default_rng, seeds):
        manifold, *functions = PROBLEMS[name](rng)
        problem = rgeo.Problem(manifold, *functions)
        result = rgeo.rtr.solve(problem, manifold.random_point(rng), **options)
        assert result.success, name
        logarithms.append(np.log([result.nhev, result.nit]))
    return np.exp(np.mean(logarithms, axis=0))
