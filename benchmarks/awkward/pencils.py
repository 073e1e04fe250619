"""Pencils whose eigenvalues have closed forms, for `eigenspace`.

Each is put in random units D A D, D B D, with every variable's from 1e-9 to 1e9, shifted to
A + s B, and scaled. It comes as arrays, as sparse matrices or as operators. An answer is right if
its values are, and its vectors are B-orthonormal and have those values as Rayleigh quotients.

`HERMITIAN` is the same family in complex numbers: the units have random phases too, full matrices
have complex eigenvectors, and a magnetic field crosses the ring.
"""

import functools
import types
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import linalg

import rgeo


class Pencil(NamedTuple):
    kind: str
    form: str
    a: np.ndarray
    b: np.ndarray
    k: int
    largest: bool
    values: np.ndarray  # the wanted ones, ascending
    errors: np.ndarray  # that they may have
    beyond: float  # a shift just outside the wanted end of the spectrum


def _chain(n, beside=-1.0, diagonal=2.0):
    return diagonal * np.eye(n) + beside * (np.eye(n, k=1) + np.eye(n, k=-1))


def _chain_values(n):
    return 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def _basis(rng, n, dtype):
    def frame():
        return np.linalg.qr(rng.standard_normal((n, n * (1 + (dtype is complex)))).view(dtype))[0]

    return frame() * rng.uniform(0.5, 2, n) @ frame()


def string(rng, n):
    """Linear finite elements with a consistent mass."""
    values = _chain_values(n)
    return _chain(n), _chain(n, 1.0, 4.0), values / (6 - values)


def ring(rng, n):
    """A free structure: one zero, then pairs."""
    a = _chain(n)
    a[0, -1] = a[-1, 0] = -1
    return a, np.eye(n), 4 * np.sin(np.pi * np.arange(n) / n) ** 2


def magnetic_ring(rng, n):
    """Whole and half quanta of flux leave the values in pairs."""
    a, flux = _chain(n).astype(complex), rng.choice([0, 0.5, rng.random()])
    a[0, -1], a[-1, 0] = -np.exp(2j * np.pi * flux), -np.exp(-2j * np.pi * flux)
    return a, np.eye(n), 4 * np.sin(np.pi * (np.arange(n) + flux) / n) ** 2


def membrane(rng, n):
    side = int(n**0.5) + 1
    line, values, one = _chain(side), _chain_values(side), np.eye(side)
    return np.kron(line, one) + np.kron(one, line), np.eye(side**2), np.add.outer(values, values)


def full(rng, n, dtype=float):
    """Indefinite, with some values repeated."""
    basis = _basis(rng, n, dtype)
    values = rng.choice(rng.standard_normal(2 * n), n)
    return basis * values @ basis.conj().T, basis @ basis.conj().T, values


def outlier(rng, n):
    """A chain beside a few lone variables, whose values are huge and of either sign."""
    huge = rng.choice([-1, 1], 2) * 10 ** rng.uniform(8, 30, 2)
    return scipy.linalg.block_diag(_chain(n), *huge), np.eye(n + 2), [*_chain_values(n), *huge]


def penalty(rng, n):
    """A chain whose ends are held by huge springs."""
    a, springs = _chain(n + 2), 10 ** rng.uniform(12, 30, 2)
    a[0, 0], a[-1, -1] = springs
    return a, np.eye(n + 2), [*_chain_values(n), *springs]


def light_masses(rng, n):
    """A few beads, evenly spaced on a chain whose other nodes have a token mass or none."""
    beads = rng.integers(2, 9)
    gap = max(2, n // beads)
    masses = np.full((beads + 1) * gap - 1, rng.choice([0, 10 ** rng.uniform(-30, -14)]))
    masses[gap - 1 :: gap] = 1
    return _chain(len(masses)), np.diag(masses), _chain_values(beads) / gap


def low_rank_mass(rng, n, dtype=float):
    basis = _basis(rng, n, dtype)
    values, rank = 10 ** rng.uniform(-1, 1, n), min(rng.integers(1, 13), n - 1)
    heavy = basis[:, :rank]
    return basis * values @ basis.conj().T, heavy @ heavy.conj().T, values[:rank]


KINDS = string, ring, membrane, full, outlier, penalty, light_masses, low_rank_mass
_COMPLEX_KINDS = {kind: functools.partial(kind, dtype=complex) for kind in (full, low_rank_mass)}
_COMPLEX_KINDS[ring] = magnetic_ring


def draw(seed, is_complex=False):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    make = _COMPLEX_KINDS.get(kind, kind) if is_complex else kind
    a, b, values = make(rng, int(np.exp(rng.uniform(np.log(6), np.log(150)))))
    values, n = np.sort(np.ravel(values)), len(a)
    largest = len(values) == n and bool(rng.integers(2))  # else the top is infinite or unknown
    k = int(rng.integers(1, min(6, len(values), n - 2) + 1))
    size = np.median(np.abs(values))
    shift = size * rng.choice([0, -1, 1]) * 10 ** rng.uniform(-3, 6)
    a_scale, b_scale = 10 ** rng.uniform(-9, 9, 2)
    units = 10 ** (rng.choice([0, 3, 9, 9]) * rng.uniform(-1, 1, n))
    if is_complex:
        units = units * np.exp(2j * np.pi * rng.random(n))
    congruence, ratio = np.outer(units, units.conj()), a_scale / b_scale
    a, b = a_scale * congruence * (a + shift * b), b_scale * congruence * b
    wanted = values[-k:] if largest else values[:k]
    # The shift is forgiven only the digits that it takes from the data.
    errors = 1e-6 * np.abs(wanted) + 1e-10 * size + 1e-12 * abs(shift)
    end = wanted[-1] if largest else wanted[0]
    beyond = end + (0.01 if largest else -0.01) * max(abs(end), 0.01 * size)
    form = rng.choice(["dense", "sparse", "operator"])
    answer = ratio * (wanted + shift), ratio * errors, ratio * (beyond + shift)
    a, b = ((m + m.conj().T) / 2 for m in (a, b))
    b = b if b.imag.any() else b.real.copy()
    return Pencil(kind.__name__, str(form), a, b, k, largest, *answer)


def in_form(problem, matrix):
    forms = {"dense": np.asarray, "sparse": sp.csr_array, "operator": linalg.aslinearoperator}
    return forms[problem.form](matrix)


def is_right(problem, values, vectors):
    order = np.argsort(values)
    values, x = values[order], vectors[:, order]
    quotients = np.vecdot(x, problem.a @ x, axis=0) / np.vecdot(x, problem.b @ x, axis=0)
    return bool(
        np.allclose(x.conj().T @ problem.b @ x, np.eye(problem.k), 0, 1e-5)
        and (np.abs([values, quotients] - problem.values) <= problem.errors).all()
    )


def by_rgeo(problem, **options):
    a, b = in_form(problem, problem.a), in_form(problem, problem.b)
    try:
        result = rgeo.eigenspace(a, problem.k, b, largest=problem.largest, **options)
    except ValueError:
        return False, False
    return result.success, is_right(problem, result.values, result.vectors)


def by_eigsh(problem):
    """Shift and invert, told a shift that a user would have to guess. An operator cannot be
    factorised, so it gets the plain mode, and the inverse of B that this needs."""
    a, b = in_form(problem, problem.a), in_form(problem, problem.b)
    options = {"sigma": problem.beyond}
    start = np.random.default_rng(0).standard_normal(len(problem.a))
    try:
        if problem.form == "operator":
            solve = functools.partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(problem.b))
            inverse = linalg.LinearOperator(b.shape, solve, dtype=problem.a.dtype)
            options = {"which": "LA" if problem.largest else "SA", "maxiter": 300, "Minv": inverse}
        with warnings.catch_warnings(action="ignore"):
            values, vectors = linalg.eigsh(a, problem.k, b, v0=start, **options)
    except (RuntimeError, ValueError):
        return False, False
    return True, is_right(problem, values, vectors)


def by_lobpcg(problem):
    """Told the same shift for an exact preconditioner, unless it has operators, and the size of
    lambda B x for its absolute tolerance. It claims success by giving no warning of failure."""
    a, b, n = in_form(problem, problem.a), in_form(problem, problem.b), len(problem.a)
    start = np.random.default_rng(0).standard_normal((n, problem.k)).astype(problem.a.dtype)
    tol = 1e-8 * max(abs(problem.beyond), *np.abs(problem.values)) * problem.b.real.max() ** 0.5
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            inverse = None
            if problem.form != "operator":
                shifted = (problem.a - problem.beyond * problem.b) * (-1 if problem.largest else 1)
                factor = scipy.linalg.cho_factor(shifted)
                inverse = functools.partial(scipy.linalg.cho_solve, factor)
            values, vectors = linalg.lobpcg(a, start, b, inverse, None, tol, 500, problem.largest)
        except Exception:  # its dense branch raises nothing narrower
            return False, False
    claimed = not any("tolerance" in str(warning.message) for warning in caught)
    return claimed, is_right(problem, values, vectors)


SOLVERS = {
    "rgeo, default": by_rgeo,
    "rgeo, rtr": functools.partial(by_rgeo, method="rtr", max_iter=300),
    "SciPy eigsh": by_eigsh,
    "SciPy lobpcg": by_lobpcg,
}
HERMITIAN = types.SimpleNamespace(draw=functools.partial(draw, is_complex=True), SOLVERS=SOLVERS)
