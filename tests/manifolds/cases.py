"""How a manifold is described to the conformance suite, and what several descriptions share."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest
from support.trees import dot, each, gaussian, plus, size, times

COMPLEX = {"dtype": np.complex128}
TINY = 2.0**-30
E1, E2, _ = np.eye(3)


def choices(build, option):
    """The names that an option takes, as its refusal of any other lists them."""
    with pytest.raises(ValueError, match=f"{option} must be one of") as refusal:
        build(**{option: "?"})
    return re.findall(r"'(\w+)'", str(refusal.value))


@dataclass(frozen=True)
class Case:
    """`module.manifold(*sizes, *data, **options)`, whose kernels take `data` last."""

    name: str
    module: Any
    sizes: tuple
    defect: Callable  # how far a point is off the manifold, in plain NumPy
    data: tuple = ()
    options: dict = field(default_factory=dict)
    twin: Callable | None = None  # of pymanopt.manifolds: the same geometry
    quotient: Callable | None = None  # (x, y): zero if both stand for the same point
    cost: Callable | None = None  # of rng and x: cost, egrad and ehess, if not any cost will do
    longest_step: float = 1e200  # that must still land on the manifold
    embedded: bool = True  # whether tangents are the velocities of curves of points
    skip: tuple = ()  # kernels whose conventions differ from the twin's
    build: Callable | None = None  # makes the Manifold, if the call above does not
    injectivity: Callable | None = None  # of x: how far geodesics stay shortest, if less than 1

    @property
    def is_nearest(self):
        """Whether `nearest` goes by the Euclidean distance of the entries."""
        return not re.search("unit_spd|doubly_stochastic|generalized|tucker", self.manifold._name)

    @property
    def manifold(self):
        if self.build:
            return self.build()
        return self.module.manifold(*self.sizes, *self.data, **self.options)

    def with_each_retraction(self):
        """The case's manifold, and the others that its module's `retraction` chooses."""
        if not self.offers("retraction"):
            return [self.manifold]
        build = self.build or functools.partial(self.module.manifold, *self.sizes, *self.data)
        options = {key: value for key, value in self.options.items() if key != "transport"}
        names = choices(build, "retraction")
        return [self.manifold, *(build(**options | {"retraction": name}) for name in names)]

    def with_each(self, option):
        """The manifold for each name that the option takes, all else being left at its default."""
        build = self.build or functools.partial(
            self.module.manifold, *self.sizes, *self.data, **self.options
        )
        return {name: build(**{option: name}) for name in choices(build, option)}

    def offers(self, option):
        return option in inspect.signature(self.module.manifold).parameters

    def has(self, *kernels):
        return all(hasattr(self.module, kernel) for kernel in kernels)

    def call(self, kernel, *arrays, **keywords):
        return getattr(self.module, kernel)(*arrays, *self.data, **keywords)


def orthonormality(x):
    return np.abs(x.conj().T @ x - np.eye(x.shape[1])).max()


def unit_length(x):
    return abs(np.linalg.norm(x) - 1)


def rotation_defect(x):
    return max(orthonormality(x), abs(np.linalg.det(x) - 1) / 10)


def subspace_gap(x, y):
    return np.linalg.norm(x @ x.conj().T - y @ y.conj().T)


def definite_defect(x):
    if not np.linalg.eigvalsh(x)[0] > 0:
        return np.inf
    return np.abs(x - x.conj().T).max()


def mirrored(sign):
    return lambda x: np.abs(x - sign * x.conj().T).max()


def holds(condition):
    return 0.0 if np.all(condition) else np.inf


def positivity(x):
    return holds((x > 0) & (x < np.inf))


def smooth_cost(case, rng, x):
    """A cost with nothing special about it, so that x is far from critical."""
    if case.cost:
        return case.cost(rng, x)
    a, b = gaussian(rng, x), gaussian(rng, x)
    a, b = times(1 / size(a), a), times(1 / size(b), b)
    weights = each(lambda leaf: rng.uniform(0.5, 2, leaf.shape), x)

    def weighted(u):
        return each(np.multiply, weights, u)

    return (
        lambda x: np.sin(dot(a, x)) + dot(b, x) + 0.5 * dot(x, weighted(x)),
        lambda x: plus(plus(b, weighted(x)), a, np.cos(dot(a, x))),
        lambda x, u: plus(weighted(u), a, -np.sin(dot(a, x)) * dot(a, u)),
    )


def subspace_cost(rng, x):
    """trace(M + M M) for M = x'Ax, which depends on the span alone."""
    a = rng.standard_normal((len(x), len(x)))
    a = (a + a.T) / len(x)

    def cost(x):
        m = x.conj().T @ a @ x
        return np.trace(m + m @ m).real

    def egrad(x):
        return 2 * a @ x + 4 * a @ x @ (x.conj().T @ a @ x)

    def ehess(x, u):
        change = u.conj().T @ a @ x + x.conj().T @ a @ u
        return 2 * a @ u + 4 * a @ u @ (x.conj().T @ a @ x) + 4 * a @ x @ change

    return cost, egrad, ehess


def barrier_cost(rng, x):
    """trace(Ax) + trace(B inv(x)), summed over any stack. Its minimiser is positive definite."""
    g = rng.standard_normal((2, *x.shape))
    if np.iscomplexobj(x):
        g = g + 1j * rng.standard_normal(g.shape)
    a, b = (g @ g.conj().mT / x.shape[-1] + np.eye(x.shape[-1])) / 4

    def cost(x):
        return np.vdot(a, x).real + np.vdot(b, np.linalg.inv(x)).real

    def egrad(x):
        inverse = np.linalg.inv(x)
        return a - inverse @ b @ inverse

    def ehess(x, u):
        inverse = np.linalg.inv(x)
        half = inverse @ u @ inverse @ b @ inverse
        return half + half.conj().mT

    return cost, egrad, ehess


def bowl(rng, x):
    """sum(w (x - c)^2) / 2 for a nearby c, since a wilder cost may fall for ever."""
    weights, centre = rng.uniform(0.5, 2, x.shape), x * rng.uniform(0.3, 0.9, x.shape)
    return (
        lambda x: 0.5 * np.sum(weights * (x - centre) ** 2),
        lambda x: weights * (x - centre),
        lambda x, u: weights * u,
    )


SUBSPACES = {"quotient": subspace_gap, "cost": subspace_cost}
CONE = {"cost": barrier_cost, "longest_step": 8.0}
