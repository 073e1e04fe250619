"""Symmetric starts, from which the gradient leads to a saddle or a maximum, or nowhere at all."""

import numpy as np

from benchmarks.awkward import costs
from benchmarks.awkward.costs import Case
from benchmarks.awkward.units import draw_units
from rgeo import euclidean, grassmann, rotations, sphere, unitary

SIZES = 2, 3, 6, 12, 31, 60, 210


def _rayleigh(rng):
    """From a basis vector, or from a start that lacks only the lowest one."""
    n = rng.choice(SIZES[1:])
    d = rng.permutation(np.linspace(1, 2, n) ** rng.choice([1, 4, 10]))
    x0 = np.eye(n)[rng.choice(np.argsort(d)[1:])] if rng.random() < 0.5 else 1.0 * (d > 1)
    return Case(
        lambda x: x @ (d * x),
        lambda x: 2 * d * x,
        x0 / np.linalg.norm(x0),
        sphere.manifold(n),
        lambda x: 1 - abs(x[d.argmin()]),
    )


def _subspace(rng):
    """From the first columns of the identity, which span the wrong invariant subspace."""
    n = rng.choice(SIZES[2:5])
    d = np.r_[n, rng.permutation(np.arange(1.0, n))]
    return Case(
        lambda x: d @ (x * x).sum(1),
        lambda x: 2 * d[:, None] * x,
        np.eye(n, 2),
        grassmann.manifold(n, 2),
        lambda x: np.abs(x[d > 2]).max(),
    )


def _gate(rng):
    """From the identity, which has no overlap with the gate. The global phase is level."""
    n = rng.integers(2, 5)
    gate = np.roll(np.eye(n), 1, 0) * np.exp(2j * np.pi * rng.random(n))

    def infidelity(u):
        return 1 - abs(np.vdot(gate, u)) ** 2 / n**2

    return Case(
        infidelity,
        lambda u: -2 * np.vdot(gate, u) * gate / n**2,
        np.eye(n, dtype=complex),
        unitary.manifold(n),
        lambda u: abs(infidelity(u)) ** 0.5,
    )


def _half_turn(rng):
    """Alignment with a rotation by 180 degrees, from the identity."""
    axis = np.eye(3)[rng.integers(3)]
    turn, weights = 2 * np.outer(axis, axis) - np.eye(3), rng.uniform(1, 3, 3)
    return Case(
        lambda r: np.sum(weights * (r - turn) ** 2),
        lambda r: 2 * weights * (r - turn),
        np.eye(3),
        rotations.manifold(3),
        lambda r: np.abs(r - turn).max(),
    )


def _wells(rng):
    """Some variables start on the ridge between two wells, in awkward units."""
    n = rng.choice(SIZES)
    units, z0 = draw_units(rng, n), rng.uniform(0.5, 2, n) * (rng.random(n) < rng.choice([0, 0.9]))
    z0[0] = 0
    return Case(
        lambda x: np.sum((units.plain(x) ** 2 - 1) ** 2),
        lambda x: 4 * (units.plain(x) ** 2 - 1) * units.plain(x) / units.unit,
        units.awkward(z0),
        euclidean.manifold(n),
        lambda x: np.abs(np.abs(units.plain(x)) - 1).max(),
    )


def _factors(rng):
    """A matrix of low rank from zero factors. With three of them the Hessian is zero too."""
    n, rank, count = rng.choice(SIZES[:4]), rng.integers(1, 3), rng.integers(2, 4)
    a = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))

    def parts(x):
        weights = x[2, 0] if count == 3 else np.ones(rank)
        return x[0] * weights @ x[1].T - a, weights

    def egrad(x):
        (miss, weights), out = parts(x), np.zeros_like(x)
        out[0], out[1] = miss @ x[1] * weights, miss.T @ x[0] * weights
        out[2:, 0] = np.sum(x[0] * (miss @ x[1]), 0)
        return out

    return Case(
        lambda x: 0.5 * np.sum(parts(x)[0] ** 2),
        egrad,
        np.zeros((count, n, rank)),
        euclidean.manifold((count, n, rank)),
        lambda x: np.abs(parts(x)[0]).max(),
    )


def _factors_in_units(rng):
    """A constant and a matrix of rank one, whose factors start at zero."""
    n = rng.choice([3, 8, 20])
    data, unit = np.outer(*rng.standard_normal((2, n))), 2.0 ** rng.integers(-20, 21, 2 * n + 1)

    def miss(x):
        z = x / unit
        return np.outer(z[:n], z[n:-1]) - data, z[-1] - 1

    def egrad(x):
        z, (entries, constant) = x / unit, miss(x)
        return np.r_[entries @ z[n:-1], z[:n] @ entries, constant] / unit

    return Case(
        lambda x: 0.5 * (np.sum(miss(x)[0] ** 2) + miss(x)[1] ** 2),
        egrad,
        np.zeros(2 * n + 1),
        euclidean.manifold(2 * n + 1),
        lambda x: max(np.abs(miss(x)[0]).max(), abs(miss(x)[1])),
    )


KINDS = _rayleigh, _subspace, _gate, _half_turn, _wells, _factors, _factors_in_units


def draw(seed):
    return costs.disguised(KINDS, seed)


SOLVERS = costs.ours(costs.METHODS[:5], (True,)) | costs.ours(("rtr",), (False,))
