"""Twenty costs as people write them, in plain NumPy and SciPy. Each maker returns the arguments of
`minimize`: a new function, a start and a manifold."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from scipy.spatial.distance import cdist

from rgeo import (
    circle,
    euclidean,
    fixed_rank,
    grassmann,
    oblique,
    product,
    rotations,
    simplex,
    spd,
    sphere,
    stiefel,
    unitary,
)

MAKERS = {}


def maker(function):
    def made():
        rng = np.random.default_rng(7)
        cost, manifold, *start = function(rng)
        return cost, start[0] if start else manifold.random_point(rng), manifold

    MAKERS[function.__name__] = made
    return made


def symmetric(rng, n):
    g = rng.standard_normal((n, n))
    return g + g.T


def definite(rng, n):
    g = rng.standard_normal((n, 2 * n))
    return g @ g.T / n


@maker
def brockett(rng):
    a, n = symmetric(rng, 40), np.diag([3.0, 2, 1])
    return lambda x: np.trace(x.T @ a @ x @ n), stiefel.manifold(40, 3)


@maker
def sparse_subspace(rng):
    a = scipy.sparse.random_array((500, 500), density=0.02, random_state=rng)
    a = (a + a.T).tocsr()
    return lambda x: -np.sum(x * (a @ x)), grassmann.manifold(500, 2)


@maker
def logistic_regression(rng):
    data = rng.standard_normal((2000, 30))
    labels = data @ rng.standard_normal(30) + 3 * rng.standard_normal(2000) > 0

    def cost(w):
        z = data @ w
        return np.mean(np.logaddexp(0, z) - labels * z) + 1e-3 * np.linalg.norm(w) ** 2

    return cost, euclidean.manifold(30), np.zeros(30)


@maker
def softmax_regression(rng):
    data, labels = rng.standard_normal((300, 5)), rng.integers(4, size=300)

    def cost(w):
        scores = data @ w
        chosen = scores[np.arange(300), labels]
        return np.sum(scipy.special.logsumexp(scores, axis=1) - chosen) + np.sum(w**2)

    return cost, euclidean.manifold((5, 4)), np.zeros((5, 4))


@maker
def student_scatter(rng):
    data = rng.standard_t(4, (200, 5)) @ definite(rng, 5)

    def cost(s):
        squares = np.einsum("ij,ji->i", data, np.linalg.solve(s, data.T))
        return np.linalg.slogdet(s)[1] + 9 * np.mean(np.log1p(squares / 4))

    return cost, spd.manifold(5), np.eye(5)


@maker
def karcher_mean(rng):
    matrices = [definite(rng, 4) for _ in range(10)]
    return lambda x: sum(spd.dist(x, m) ** 2 for m in matrices), spd.manifold(4), np.eye(4)


@maker
def log_euclidean_fit(rng):
    target = symmetric(rng, 3) / 4
    return lambda x: np.sum((scipy.linalg.logm(x) - target) ** 2), spd.manifold(3), np.eye(3)


@maker
def gaussian_process(rng):
    t = np.sort(rng.uniform(0, 5, (40, 1)), axis=0)
    y = np.sin(2 * t[:, 0]) + 0.1 * rng.standard_normal(40)

    def cost(p):
        scale, height, noise = np.exp(p)
        k = height * np.exp(-cdist(t / scale, t / scale, "sqeuclidean") / 2) + noise * np.eye(40)
        factor = scipy.linalg.cho_factor(k, lower=True)
        return y @ scipy.linalg.cho_solve(factor, y) / 2 + np.log(np.diag(factor[0])).sum()

    return cost, euclidean.manifold(3), np.array([0.0, 0, -2])


@maker
def mixture_weights(rng):
    densities = rng.uniform(0.1, 1, (300, 6)) ** 3
    return lambda w: -np.log(densities @ w).sum() - np.log(w).sum(), simplex.manifold(6)


@maker
def gamma_likelihood(rng):
    data = rng.gamma(3.0, 2.0, 500)

    def cost(p):
        shape, scale = math.exp(p[0]), math.exp(p[1])
        terms = scipy.special.xlogy(shape - 1, data) - data / scale
        return float(scipy.special.gammaln(shape) + shape * math.log(scale) - terms.mean())

    return cost, euclidean.manifold(2), np.zeros(2)


@maker
def von_mises_fisher(rng):
    mean = np.array([0.5, 0.3, 0.2, 0.4])

    def cost(x):
        direction, concentration = x[0], np.exp(x[1][0])
        constant = np.log(scipy.special.iv(1, concentration) / concentration)
        return constant - concentration * direction @ mean

    manifold = product.manifold((sphere.manifold(4), euclidean.manifold(1)))
    return cost, manifold, (np.full(4, 0.5), np.zeros(1))


@maker
def thomson(rng):
    pairs = np.triu_indices(12, 1)

    def cost(x):
        return np.sum(1 / np.linalg.norm(x[:, None] - x, axis=-1)[pairs])

    return cost, product.power(sphere.manifold(3), 12)


@maker
def source_separation(rng):
    mixed = np.linalg.qr(rng.laplace(size=(1000, 4)))[0] * 1000**0.5
    return lambda w: np.log(np.cosh(mixed @ w)).mean(), stiefel.manifold(4, 4)


@maker
def correlation_fit(rng):
    target = np.corrcoef(rng.standard_normal((12, 8)))
    manifold = oblique.manifold(12, 3)
    gram = (lambda x: x @ x.T) if manifold.shape[0] == 12 else lambda x: x.T @ x
    return lambda x: np.sum(np.triu(gram(x) - target, 1) ** 2), manifold


@maker
def gate_synthesis(rng):
    gate = unitary.random_point(rng, 4)
    return lambda u: 1 - abs(np.trace(gate.conj().T @ u)) ** 2 / 16, unitary.manifold(4)


@maker
def low_sidelobes(rng):
    def cost(code):
        power = abs(np.fft.fft(code, 32)) ** 2
        return np.sum(abs(np.fft.ifft(power)[1:]) ** 2)

    return cost, circle.manifold(16)


@maker
def matrix_completion(rng):
    whole = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 20))
    seen = np.where(rng.random(whole.shape) < 0.6, whole, np.nan)
    mask = ~np.isnan(seen)
    return lambda x: np.sum((x.u @ x.s @ x.v.T - seen)[mask] ** 2), fixed_rank.manifold(30, 20, 2)


@maker
def rotation_averaging(rng):
    turns = [scipy.linalg.expm(np.cross(np.eye(3), v)) for v in rng.normal(0.3, 0.2, (20, 3))]

    def cost(r):
        return sum(np.sum(rotations.log(r, turn) ** 2) for turn in turns)

    return cost, rotations.manifold(3), np.eye(3)


@maker
def robust_line(rng):
    t = np.linspace(0, 1, 30)
    y = 2 * t + 1 + 0.05 * rng.standard_normal(30) + 3 * (np.arange(30) % 10 == 0)

    def huber(r):
        if abs(r) < 0.5:
            return r * r / 2
        return abs(r) / 2 - 0.125

    def cost(p):
        losses = np.zeros(30)
        for i in range(30):
            losses[i] = huber(p[0] * t[i] + p[1] - y[i])
        return losses.sum()

    return cost, euclidean.manifold(2), np.zeros(2)


@maker
def loop_of_1000_turns(rng):
    def swings(stiffness, damping):
        angle, speed = 1.0, 0.0
        for _ in range(1000):
            speed = speed - 0.002 * (stiffness * np.sin(angle) + damping * speed)
            angle = angle + 0.002 * speed
            yield angle

    seen = np.array(list(swings(4.0, 0.3))) + 0.01 * rng.standard_normal(1000)

    def cost(p):
        return sum((angle - y) ** 2 for angle, y in zip(swings(*p), seen))

    return cost, euclidean.manifold(2), np.array([3.0, 0.5])
