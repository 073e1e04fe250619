"""Pencils at the edge of what `eigenspace` takes: null vectors that A and B share, a B that is
barely indefinite, and variables that a penalty ties together.

They come in the forms and units of `pencils`, but the units are powers of two, so that a penalty's
rows are stored exactly. An indefinite B is solved by refusing it.
"""

import functools
import types

import numpy as np
import scipy.linalg

import rgeo
from benchmarks.awkward.pencils import Pencil, _basis, _chain, _chain_values, in_form

# Each kind gives A, B, the finite values, and whether those are all the values.


def covariances(rng, n, dtype):
    """Of too few samples, so that both vanish on the same vectors."""
    basis = _basis(rng, n, dtype)[:, : rng.integers(2, n)]
    values = rng.standard_normal(basis.shape[1]) + rng.choice([0, 4])
    return basis * values @ basis.conj().T, basis @ basis.conj().T, values, True


def nested_covariances(rng, n, dtype):
    """B has further null vectors of its own."""
    basis = _basis(rng, n, dtype)[:, : rng.integers(3, n)]
    values, rank = 10 ** rng.uniform(-1, 1, basis.shape[1]), rng.integers(2, basis.shape[1])
    heavy = basis[:, :rank]
    return basis * values @ basis.conj().T, heavy @ heavy.conj().T, values[:rank], False


def laplacians(rng, n, dtype):
    """Of two forests with the same edges, whose weights' ratios are the values. Some nodes are
    alone, and their rows are empty."""
    children = np.flatnonzero(np.r_[False, True, True, rng.random(n - 3) < rng.choice([0.7, 1])])
    edges = np.eye(n)[:, children] - np.eye(n)[:, rng.integers(children)]
    above, below = 10 ** rng.uniform(-1, 1, (2, len(children)))
    return edges * above @ edges.T, edges * below @ edges.T, above / below, True


def indefinite_mass(rng, n, dtype):
    """A beam's stiffness, less a little more than its lowest value."""
    first, second = _chain_values(n)[:2] ** 2
    return np.eye(n), _chain(n) @ _chain(n) - (first + second) / 2 * np.eye(n), [np.nan], True


def ties(rng, n, dtype):
    """A chain, held or free, with a few pairs of nodes tied, or all. Some may have no mass."""
    a, pairs = _chain(n), rng.permutation(n)[: 2 * rng.choice([1, 2, n // 2])].reshape(2, -1)
    a[0, 0] = a[-1, -1] = rng.choice([1, 2])
    b = np.diag(np.where(np.arange(n) % rng.choice([1, 1, 2]), 0.0, 1.0))
    links = np.eye(n)[pairs[0]] - np.eye(n)[pairs[1]]
    free = scipy.linalg.null_space(links)
    masses = scipy.linalg.eigvalsh(free.T @ b @ free, free.T @ (a + b) @ free)
    penalty = np.round(10 ** rng.uniform(9, 15))
    return a + penalty * links.T @ links, b, 1 / masses[masses > 1e-6] - 1, False


KINDS = covariances, nested_covariances, laplacians, indefinite_mass, ties


def draw(seed, is_complex=False):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    n = int(np.exp(rng.uniform(np.log(6), np.log(150)))) * (5 if kind is indefinite_mass else 1)
    a, b, values, has_top = kind(rng, n, complex if is_complex else float)
    values, largest = np.sort(values), has_top and bool(rng.integers(2))
    k = int(rng.integers(1, min(6, len(values)) + 1))
    a_scale, b_scale = 2.0 ** rng.integers(-30, 31, 2)
    units = 2.0 ** np.round(rng.choice([0, 10, 30]) * rng.uniform(-1, 1, n))
    if is_complex:
        units = units * rng.choice([1, 1j, -1, -1j], n)
    congruence, ratio = np.outer(units, units.conj()), a_scale / b_scale
    a, b = ((m + m.conj().T) / 2 * congruence for m in (a_scale * a, b_scale * b))
    wanted = ratio * (values[-k:] if largest else values[:k])
    errors = 1e-6 * np.maximum(abs(wanted), ratio * np.sort(abs(values))[:2].max())  # a zero's too
    form = str(rng.choice(["dense", "sparse", "operator"]))
    return Pencil(kind.__name__, form, a, b, k, largest, wanted, errors, np.nan)


def is_right(problem, values, x):
    """Under a penalty, a Rayleigh quotient is known only to its rounding."""
    quotients = np.vecdot(x, problem.a @ x, axis=0).real
    rounding = 1e-15 * np.vecdot(abs(x), abs(problem.a) @ abs(x), axis=0)
    return bool(
        np.allclose(x.conj().T @ problem.b @ x, np.eye(problem.k), 0, 1e-5)
        and (abs(values - problem.values) <= problem.errors).all()
        and (abs(quotients - problem.values) <= problem.errors + rounding).all()
    )


def by_rgeo(problem, **options):
    a, b = in_form(problem, problem.a), in_form(problem, problem.b)
    try:
        result = rgeo.eigenspace(a, problem.k, b, largest=problem.largest, **options)
    except ValueError as error:
        is_due = problem.kind == "indefinite_mass" and "negative eigenvalue" in str(error)
        return is_due, is_due
    return result.success, is_right(problem, result.values, result.vectors)


SOLVERS = {
    "rgeo, default": by_rgeo,
    "rgeo, rtr": functools.partial(by_rgeo, method="rtr", max_iter=300),
}
HERMITIAN = types.SimpleNamespace(draw=functools.partial(draw, is_complex=True), SOLVERS=SOLVERS)
