"""Smooth costs where the chain rule fails. On the tape alone each derivative is right or NaN."""

import numpy as np
import pytest
from numpy.linalg import det, eigh, eigvals, eigvalsh, norm, pinv, svd
from scipy.linalg import expm, logm, sqrtm
from scipy.spatial.distance import cdist, pdist
from scipy.special import i0e, i1e, ive, logsumexp, softmax, spherical_jn, xlogy

from autodiff.tapes import Taped, gaussian

RNG = np.random.default_rng(5)
W, POINTS = RNG.standard_normal((3, 3)), RNG.standard_normal((4, 5))
ZERO, EYE, OFF = np.zeros(3), np.eye(3), ~np.eye(4, dtype=bool)
GAPS = np.array([[1.0, 2, 3], [np.nan, 1, np.nan], [2, 0, 1], [1, 1, -1]])
SEEN = ~np.isnan(GAPS)
ROWS = SEEN.all(1)


def spectral(function, x):
    values, vectors = eigh(x + x.T)
    return np.sum(W * (vectors * function(values / 2) @ vectors.T))


def distances(x):
    return np.sqrt(np.sum((x[:, None] - x) ** 2, -1))


def polar(x):
    u, _, vh = svd(x)
    return np.sum(W * (u @ vh))


def logarithm_by_svd(x):
    u, s, _ = svd(x)
    return np.sum(W * (u * np.log(s) @ u.T))


# Each has the cost, the point, and how many of its derivatives must be numbers.
CASES = {
    "squared norm": (lambda x: norm(x) ** 2, ZERO, 2),
    "squared norms of rows": (lambda x: np.sum(norm(x, axis=1) ** 2), 0 * W, 2),
    "squared norm, kept": (lambda x: np.sum(norm(x, axis=1, keepdims=True) ** 2), 0 * W, 1),
    "cosine of a norm": (lambda x: np.cos(norm(x)) + x[0], ZERO, 1),
    "sinc of a norm": (lambda x: np.sinc(norm(x)) + x[0], ZERO, 1),
    "squared modulus": (lambda x: np.sum(abs(x) ** 2), ZERO, 2),
    "squared complex modulus": (lambda x: np.sum(abs(x) ** 2), ZERO + 0j, 2),
    "cosh of a complex modulus": (lambda x: np.sum(np.cosh(abs(x))), ZERO + 0j, 1),
    "square of one modulus": (lambda x: abs(x)[0] ** 2, ZERO, 1),
    "cosh of a modulus": (lambda x: np.sum(np.cosh(abs(x))), ZERO, 1),
    "modulus of a square": (lambda x: np.sum(abs(x * x)), ZERO, 1),
    "squared deviation": (lambda x: np.std(x) ** 2, ZERO + 1, 2),
    "softplus": (lambda x: np.sum(np.maximum(x, 0) + np.log1p(np.exp(-abs(x)))), ZERO, 1),
    "both ramps": (lambda x: np.sum(np.maximum(x, 0) ** 2 + np.minimum(x, 0) ** 2), ZERO, 1),
    "floor under a square": (lambda x: np.maximum(x @ x, 0), ZERO, 1),
    "greatest of a square and 0": (lambda x: np.max(np.array([x @ x, 0])), ZERO, 1),
    "both extremes": (lambda x: np.max(x) ** 2 + np.min(x) ** 2, np.ones(2), 1),
    "shift by max": (lambda x: np.log(np.sum(np.exp(x - x.max()))) + x.max(), ZERO, 1),
    "logsumexp": (lambda x: logsumexp(x) + softmax(x)[0], ZERO, 2),
    "sorted ties": (lambda x: np.sum(np.exp(np.sort(x))), ZERO, 2),
    "product with zeros": (lambda x: np.prod(x) + np.cumprod(x)[1], np.array([0.0, 0, 2]), 2),
    "whole powers": (lambda x: np.sum(x ** np.arange(3)), ZERO, 2),
    "xlogy of 0": (lambda x: np.sum(xlogy([0, 1, 2], x)), np.arange(3.0), 2),
    "spherical Bessel": (lambda x: np.sum(spherical_jn([0, 1, 2], x)), ZERO, 2),
    "scaled Bessel": (lambda x: np.sum((i0e(x) + i1e(x) + ive(2, x)) * np.exp(abs(x))), ZERO, 1),
    "mask": (lambda x: np.sum((np.sin(x) * GAPS)[SEEN] ** 2), ZERO + 1, 2),
    "where": (lambda x: np.sum(np.where(SEEN, (x - GAPS) ** 2, 0)), ZERO, 2),
    "nansum": (lambda x: np.nansum(np.exp(x * GAPS)) + np.nanmean(x / (GAPS + 2)), ZERO, 2),
    "triangle": (lambda x: np.sum(np.triu(np.log(x))), np.triu(W**2 + 2) - 1, 2),
    "root not taken": (
        lambda x: np.sum(np.where(x > 1, np.sqrt(x), x * x)),
        np.array([-1.0, 0, 2]),
        2,
    ),
    "rows of NaN": (lambda x: np.sum(np.tanh(GAPS @ x)[ROWS] ** 2), ZERO + 0.3, 2),
    "rows of NaN, matrix": (lambda x: np.sum(np.tanh(GAPS @ x)[ROWS] ** 2), W, 2),
    "distances": (lambda x: np.sum(distances(x)), POINTS, 1),
    "distances apart": (lambda x: np.sum(1 / distances(x)[OFF]), POINTS, 2),
    "distances, where": (lambda x: np.sum(np.where(OFF, 1 / distances(x), 0)), POINTS, 2),
    "distances, triangle": (lambda x: np.sum(np.triu(distances(x) ** -6, 1)), POINTS, 2),
    "cdist": (lambda x: np.sum(cdist(x, x)) + np.sum(1 / pdist(x)), POINTS, 2),
    "kernel on data": (lambda x: np.sum(np.exp(-(cdist(x, POINTS) ** 2))), POINTS, 2),
    "equal eigenvalues": (lambda x: np.sum(np.exp(eigvalsh(x + x.T))), EYE, 1),
    "zero eigenvalues": (lambda x: np.sum(eigvalsh(x + x.T) ** 2), 0 * EYE, 1),
    "eigenvalues at their best": (lambda x: np.sum(np.log(eigvalsh(x + x.T) / 2) ** 2), EYE, 1),
    "logarithm by eigh": (lambda x: spectral(np.log, x), EYE, 0),
    "exponential by eigh": (lambda x: spectral(np.exp, x), EYE, 0),
    "vector beside a tie": (
        lambda x: (eigh(x + x.T)[1][:, -1] @ W[0]) ** 2,
        np.diag([1.0, 1, 2]),
        1,
    ),
    "equal singular values": (lambda x: norm(x, "nuc"), EYE, 1),
    "zero singular value": (lambda x: np.sum(svd(x)[1] ** 2), np.eye(4, 3) * [2, 1, 0], 1),
    "defective eigenvalues": (lambda x: np.sum(eigvals(x) ** 2).real, EYE + np.eye(3, k=1), 0),
    "polar factor": (polar, EYE, 0),
    "logarithm by svd": (logarithm_by_svd, EYE, 0),
    "pseudo-inverse": (lambda x: np.sum(W * pinv(x)), EYE, 2),
    "singular determinant": (lambda x: det(x), np.diag([1.0, 2, 0]), 2),
    "large singular determinant": (lambda x: det(x), np.diag([1.0, 2, 3, 0]), 0),
    "determinant of rank 2": (lambda x: det(x), np.diag([1.0, 2, 0, 0]), 0),
    "expm at 0": (lambda x: np.sum(W * expm(x)), 0 * EYE, 2),
    "logm at 1": (lambda x: np.sum(W * logm(x)), EYE, 2),
    "sqrtm at 1": (lambda x: np.sum(W * sqrtm(x)), EYE, 2),
    "Jordan block": (
        lambda x: np.sum(W * (logm(x) + sqrtm(x) + expm(x))),
        2 * EYE + np.eye(3, k=1),
        2,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_derivatives_are_right_or_nan(name):
    cost, x, needed = CASES[name]
    u, v = (gaussian(np.random.default_rng(seed), x) for seed in (1, 2))
    value, gradient, product = Taped(cost, x)(x, u)

    def at(s, t, h=1e-4):
        with np.errstate(all="ignore"):
            return cost(x + h * (s * u + t * v))

    assert value == pytest.approx(at(0, 0), abs=1e-12)
    slope = (at(0, 1) - at(0, -1)) / 2e-4
    curvature = (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / 4e-8
    for order, found, expected in (1, gradient, slope), (2, product, curvature):
        if order <= needed or np.isfinite(found).all():
            assert np.vdot(found, v).real == pytest.approx(expected, rel=1e-4, abs=1e-4), order
