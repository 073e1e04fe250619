"""Plain NumPy functions of x (4, 3), a (4, 4) and w (3,), in the manner of users."""

import numpy as np
import scipy.sparse
import scipy.special
from numpy.linalg import cholesky, det, eigh, eigvalsh, inv, matrix_power, norm, slogdet, solve

SPARSE = scipy.sparse.csr_array(np.arange(20.0).reshape(5, 4) % 3)
PLACES, MASK = np.array([2, 0, 2, 1]), np.array([True, False, True, True])


def definite(x):
    return x.T @ x + np.eye(3)


def skewed(x):
    """Not symmetric, so that it matters which triangle is read."""
    return definite(x) + np.triu(x[:3], 1) / 10


def stack_of(x):
    return np.stack([definite(x), definite(x**2)])


def in_place(x, a, w):
    y = np.zeros_like(x)
    y[0] = x[1] ** 2
    y[1:, 1] += x[1:, 0] * x[0, 0]
    y[MASK, 2] = 2.0
    alias, z = y, np.empty_like(w)
    z[:] = x[0] ** 2
    y *= x
    alias[2][0] = x[3, 1] ** 3
    z.sort()
    total = x[0, 0]
    kept = total
    total += 1
    return alias * z, total * kept


def masks_in_place(x, a, w):
    mask = x > 0
    mask &= x < 1
    mask |= x < -1
    y = x.copy()
    y @= a[:3, :3]
    y **= 2
    y /= w
    y -= np.tanh(x)
    return np.where(mask, y, 0)


def with_a_buffer(x, a, w):
    buffer, total = np.zeros(3), 0
    for i in range(3):
        buffer[i] = i + 1
        total = total + (x[i] @ buffer) ** 2
    return total


def rotation(x, a, w):
    c, s = np.cos(x[0, 0]), np.sin(x[0, 0])
    return np.array([[c, -s], [s, c]]) @ x[:2], np.exp(np.array([x[0, 1], x[1, 1] * c]))


def spectral(x, a, w):
    values, vectors = eigh(skewed(x))
    return vectors @ np.diag(np.log(values)) @ vectors.T, eigh(skewed(x), "U").eigenvalues


def each(*functions):
    return lambda x, a, w: [function(np.tanh(x) / 3 + 0.5) for function in functions]


EXPRESSIONS = {
    "arithmetic": lambda x, a, w: (-x / (2 + x**2) - w * +x, 2**x, abs(x) ** w, 1 / x, x**-2),
    "remainders": lambda x, a, w: (x * (x % 0.3), x * (x // 0.3), np.float_power(x, 3)),
    "narrow numbers": lambda x, a, w: ((x > 0) * 200 * 200 * x * x, x * 0.1, np.sum(x > 0) / 7 * x),
    "exponentials": each(np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p, np.sqrt),
    "angles": each(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.deg2rad, np.degrees),
    "hyperbolic": each(np.sinh, np.cosh, np.arcsinh, np.arctanh, lambda y: np.arccosh(y + 1)),
    "special": each(scipy.special.expit, scipy.special.erf, scipy.special.erfc, np.reciprocal),
    "plain": each(np.square, np.fabs, np.conj, np.real, np.imag, np.copy, np.radians, np.rad2deg),
    "pairs": lambda x, a, w: [
        f(x, x[::-1] * w) ** 2 for f in (np.arctan2, np.hypot, np.logaddexp, np.maximum, np.minimum)
    ],
    "steps": lambda x, a, w: [
        x * x * f(x) for f in (np.sign, np.floor, np.ceil, np.isfinite, np.round, np.rint, np.trunc)
    ],
    "where": lambda x, a, w: (
        np.where((x > 0) & ~(x >= 1) | (x == 5), x**2, np.sin(x)),
        np.where(np.logical_and(x < 0, np.logical_not(x <= -1)), 1, x * x),
        np.where(np.logical_or(x != x, np.isnan(x) | np.isinf(x)), 0, np.clip(x, -0.5, None) ** 2),
        np.where(x > 0, np.log(x), 0.0),
        x.clip(-0.3, 0.4) * np.any(x > 0) * np.all(x < 9, axis=0),
    ),
    "reductions": lambda x, a, w: (
        x.sum(0) ** 2 + np.prod(x, axis=0) + x.mean() * x.max(axis=(0, 1)) + np.amin(x, 0) ** 2,
        x / np.sum(x * x, -1, keepdims=True) + x.min() * np.amax(x),
        x.var(0, ddof=1) + np.std(x),
    ),
    "running": lambda x, a, w: (x.cumsum() ** 2, np.cumprod(x, 1), np.diff(x, 2, axis=0) ** 2),
    "order": lambda x, a, w: (
        np.sort(x, axis=0) ** 2,
        x[np.argmax(x[:, 0])] * x[x[:, 1].argmin()],
        x[0][np.argsort(w)] ** 2,
    ),
    "slices": lambda x, a, w: (x[1:, ::-1] * x[:1], x[..., None, -1] * x[:, 0], x[-1, 2] ** 2),
    "indices": lambda x, a, w: (
        x[PLACES] ** 2,
        x[[0, 1, 3], [2, 2, 0]] ** 2,
        x[:, [0, 0]] ** 2,
        x[np.ix_([0, 2], [1, 2])] ** 2,
        x[np.triu_indices(3)] ** 2,
        np.take(x, PLACES, axis=-1) * x.take([1, 5, 7, 7]),
    ),
    "masks": lambda x, a, w: (x[MASK] ** 2, np.mean(x[x > 0] ** 2), (x[:, w > 1] ** 2).sum()),
    "shapes": lambda x, a, w: (
        x.reshape(-1, 2) ** 2,
        x.reshape((3, 4), order="F") * x.T,
        x.ravel() * x.flatten("F"),
        np.squeeze(x[:1]) * np.expand_dims(x, 1).transpose(1, 0, 2),
        np.moveaxis(x[None], 0, -1).swapaxes(0, 1).mT ** 2,
        np.atleast_2d(x[0]) * np.atleast_1d(x[0, 0]) * np.broadcast_to(x[1], (2, 3)),
        len(x) * x.size * x.ndim * np.ones_like(x) * x.astype(float) ** np.shape(x)[1],
    ),
    "moves": lambda x, a, w: (
        np.roll(x, 1) * np.roll(x, (5, -1), (0, 1)) * np.flip(x) * np.flip(x, 0),
        np.tile(x, 2) * np.repeat(x, 2, axis=1),
        np.triu(x) * np.tril(x, 1),
    ),
    "diagonals": lambda x, a, w: (
        np.diag(x) ** 2,
        np.diag(x[0]) @ x.T,
        np.diag(x[0], -1) * a,
        x.diagonal(1) ** 2,
        np.trace(x.T @ a @ x @ np.diag(w)) + np.trace(x * x) + np.trace(np.sin(x[1:])),
        np.trace(x[:2] @ x.T) + x.trace(-1) ** 2 + np.trace(stack_of(x), axis1=1, axis2=2),
    ),
    "joins": lambda x, a, w: (
        np.stack([x[0], w, x[1] ** 2], axis=-1) ** 2,
        np.concatenate((x, a), 1) ** 2,
        np.concatenate([x[0], [1.0, x[1, 1]], x], axis=None) ** 2,
        np.hstack([x[0], x[0, 0], 2]) ** 2,
        np.vstack([x, x[0]]) ** 2,
        np.column_stack([x, x[:, 0]]) ** 2,
        np.append(x[0], 1.0) ** 2,
    ),
    "products": lambda x, a, w: (
        x.T @ a @ x,
        x @ x.T,
        (x @ w) @ a * (a.T @ x[:, 0]),
        x[0] @ x[1] + np.vdot(x, x) + np.dot(x[0, 0], x[1, 1]),
        np.inner(x, x) + x.dot(x.T) + np.outer(x[:, 0], x[:, 1]),
        np.subtract.outer(x[0], x[1]) ** 2,
        np.vecdot(x, x),
        np.cross(x, x[0]),
    ),
    "stacked products": lambda x, a, w: (
        stack_of(x) @ x.T,
        stack_of(x) @ x[0],
        np.dot(x, stack_of(x)),
        np.tensordot(stack_of(x), x, ([1], [1])),
    ),
    "einsum": lambda x, a, w: (
        np.einsum("ij,ik,kj,j->", x, a, x, w),
        np.einsum("ji,jk", x, x * x, optimize=True),
        np.einsum("ii->i", x @ x.T) + np.einsum("ii", x @ x.T),
        np.einsum("...j,...j->...", x, x[:1]),
        np.einsum("ij,kj->ik", x[:, :1], x),
        np.einsum("i,j->ji", x[0], x[:, 0]),
    ),
    "stacked einsum": lambda x, a, w: (
        np.einsum("bij,bkj->bki", stack_of(x), stack_of(x) * w),
        np.einsum("bij,kj,bii->k", stack_of(x), x, stack_of(x)),
        np.einsum("...ij,kj", stack_of(x), x),
    ),
    "sparse": lambda x, a, w: (
        (SPARSE @ x) ** 2,
        x.T @ SPARSE.T @ (2 * SPARSE).dot(x[:, 0]),
        x[:, 0] @ SPARSE[:4].tocoo() @ x,
        (scipy.sparse.csr_matrix(SPARSE) * x[:, :1]) ** 2,
    ),
    "norms": lambda x, a, w: (
        norm(x) + norm(x, "fro") + norm(x[0], 2) + norm(x[0], 1) ** 2 + norm(x[1], np.inf) ** 2,
        x / norm(x, axis=1, keepdims=True) + norm(x, 3, axis=0) + norm(x, 1) ** 2,
    ),
    "singular values": lambda x, a, w: (norm(x, 2), norm(x, "nuc")),
    "solve": lambda x, a, w: (solve(skewed(x), w), solve(a, x) ** 2, solve(skewed(x), x.T)),
    "inverse": lambda x, a, w: (inv(skewed(x)), matrix_power(x[1:], 3), matrix_power(x[1:], -1)),
    "determinants": lambda x, a, w: (
        det(x[1:]),
        slogdet(x[:3]).sign * slogdet(x[:3])[1],
        slogdet(1e200 * definite(x))[1] - 1380,
    ),
    "cholesky": lambda x, a, w: (cholesky(skewed(x)), cholesky(skewed(x), upper=True)),
    "eigh": spectral,
    "stacked linalg": lambda x, a, w: [
        f(stack_of(x))
        for f in (inv, cholesky, eigvalsh, lambda s: slogdet(s)[1], lambda s: solve(s, w))
    ],
    "in place": in_place,
    "masks in place": masks_in_place,
    "buffer": with_a_buffer,
    "arrays of entries": rotation,
}


def as_cost(expression):
    """A sum in which each entry of each result has a weight of its own."""

    def cost(x, a, w):
        results = expression(x, a, w)
        results = results if isinstance(results, tuple | list) else [results]
        weights = (np.exp(1j * np.arange(np.size(r))).reshape(np.shape(r)) for r in results)
        return sum(np.sum(r * weight).real for r, weight in zip(results, weights))

    return cost


def example(kind=float):
    rng = np.random.default_rng(3)
    x, a = rng.standard_normal((4, 3)), rng.standard_normal((4, 4))
    if kind is complex:
        x, a = x + 0.5j * rng.standard_normal((4, 3)), a + 0.5j * rng.standard_normal((4, 4))
    return x, a, np.array([1.5, 0.5, 2.0])
