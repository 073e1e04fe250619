"""The manifolds under test. Each module here lists some in `CASES`."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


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
    def manifold(self):
        if self.build:
            return self.build()
        return self.module.manifold(*self.sizes, *self.data, **self.options)

    def has(self, *kernels):
        return all(hasattr(self.module, kernel) for kernel in kernels)

    def call(self, kernel, *arrays, **keywords):
        return getattr(self.module, kernel)(*arrays, *self.data, **keywords)


def orthonormality(x):
    return np.abs(x.conj().T @ x - np.eye(x.shape[1])).max()


def all_cases():
    modules = [
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    ]
    return [case for module in modules for case in module.CASES]
